"""The ICC link of Computing on Dirty Paper, where each user holds one of M computing symbols."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import batch_shape, check_call, check_count, check_stage
from torchicc._core.overrides import has_our_methods
from torchicc._core.tensors import energy, has_values
from torchicc.aircomp import Nomographic, Streams, Sum, WeightedSum
from torchicc.channels import Channel, noise_variance
from torchicc.detection import EP, BilinearGaBP, Detector
from torchicc.links.icc.quantization import (
    add_up,
    fit_levels,
    nearest,
    score_estimate,
    soft_rounding,
    terms_of,
)
from torchicc.links.icc.receivers import BlockReceiver, Estimate, PaperReceiver, listens
from torchicc.links.icc.roles import as_streams, check_block_values, check_range, data_users
from torchicc.links.icc.soft_detectors import DiscreteDemodulator
from torchicc.links.icc.transmitters import MOST_SYMBOLS, DirtyPaper, Transmitter
from torchicc.links.interface import TRUE_POWER, check_snr
from torchicc.links.payload import (
    Delivered,
    Received,
    Segmentation,
    check_values,
    in_shape,
    per_user,
)
from torchicc.links.pilots import Pilots
from torchicc.links.reception import Pass
from torchicc.links.scoring import Outcome, joined, wants_losses
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import ChannelRealization, Code, Uplink
from torchicc.stage import derived
from torchicc.streams import integers, seed_from, stream, uniform


class ICCDraw(NamedTuple):
    """The randomness of B blocks."""

    propagation: ChannelRealization
    computing: Tensor  # indices, [B, K]
    data: Tensor  # indices, [B, K, T]
    ties: int  # seeds a receiver's tie-breaks
    dither: Tensor | None  # [B, K, T, 2]


class ICCLink(Uplink):
    """Each user sends T data symbols and one computing symbol. Reports `ber` and `mse`.

    The defaults are the paper's system. `mse` is the mean of |f̂ − f|² over the function's outputs.

    Args:
        transmitter: `DirtyPaper` by default.
        receiver: By default `PaperReceiver` for `DirtyPaper`, and block EP for the others.
        channel: `Rayleigh` by default, constant over the block.
        estimate_error: The variance of the channel estimate's error, relative to the mean gain.
        function: What is computed of the users' values, or its name; `Sum` by default.
        value_range: Let the computing symbols stand for M evenly spaced real values from low to
            high. By default a symbol's value is the complex symbol itself.
        num_pilots: P slots of pilots beside the T of data. The receiver then estimates the
            channel, and the link reports `channel_nmse`.
        pilots: Their sequences, power and places; `Pilots` by default.
        estimator: `LMMSEEstimator` by default. `BilinearGaBP` as the detector needs none.
        known_channel: Send the pilots, but hand the receiver the true channel. This is a bound.
        code: A binary `LDPC`, an 802.11n length or a file's name. Each user sends whole words in
            a block, and the link reports `bler` for each word.
        turbo: How the detector and the decoder take turns; `Turbo` by default.

    >>> link = ICCLink()
    >>> link(link.draw(torch.full((3,), 60.0), generator=stream(0, "test"))).metrics["ber"]
    tensor([0., 0., 0.])
    """

    _wrapped = ("function",)

    def __init__(
        self,
        num_users: int = 2,
        num_antennas: int = 5,
        num_slots: int = 5,
        *,
        transmitter: Transmitter | None = None,
        receiver: nn.Module | None = None,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
        function: Nomographic | Streams | str | None = None,
        value_range: Sequence[float] | None = None,
        num_pilots: int = 0,
        pilots: Pilots | None = None,
        estimator: nn.Module | None = None,
        known_channel: bool = False,
        code: Code = None,
        turbo: Turbo | None = None,
    ) -> None:
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error)
        self.transmitter = DirtyPaper() if transmitter is None else transmitter
        check_stage("transmitter", self.transmitter, Transmitter)
        check_count("the transmitter's order", self.transmitter.order, 2, MOST_SYMBOLS)
        self.receiver = _fitting(receiver, self.transmitter)
        self.function = as_streams(function, self.transmitter.roles, num_users)
        self.value_range = check_range(value_range)
        self.transmitter.check_users(num_users)
        self.transmitter.check_slots(num_slots)
        self._compose(
            num_pilots, pilots, estimator, known_channel, code, turbo, listens(self.receiver)
        )
        if value_range is not None and has_values(self.values) and not self.values.diff().all():
            raise ValueError(
                f"value_range {list(value_range)} is too narrow for {self.values.dtype} to tell "
                "its levels apart; subtract the values' offset"
            )

    @derived
    def snr_axis(self) -> str:
        """What `snr_db` is the ratio of."""
        nominal = getattr(self.transmitter, "power", None) == "nominal"
        return "the paper's nominal power / noise variance" if nominal else TRUE_POWER

    @property
    def values(self) -> Tensor:
        """The value that each computing symbol stands for, `[M]`."""
        grid = self.transmitter.grid
        if self.value_range is None:
            return self.transmitter.alphabet
        return torch.linspace(*self.value_range, len(grid), dtype=grid.dtype, device=grid.device)

    @derived
    def bits_per_symbol(self) -> int:
        return self.transmitter.order.bit_length() - 1

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> ICCDraw:
        """One block for each entry of `snr_db [B]`."""
        like, order = self.transmitter.grid, self.transmitter.order
        propagation = self.draw_propagation(
            noise_variance(check_snr(snr_db, like)), generator, split
        )
        shape = len(snr_db), self.num_users, self.num_slots
        return ICCDraw(
            propagation,
            integers(order, shape[:2], like, generator=generator),
            integers(order, shape, like, generator=generator),
            seed_from(generator),
            uniform((*shape, 2), like, generator=generator) if self.transmitter.dithered else None,
        )

    def transmit(self, bits: Tensor, values: Tensor, dither: Tensor | None = None) -> Tensor:
        """The signals `[..., K, P + T]` for `bits [..., K, bits_per_block]` and `values [..., K]`.

        Each value is rounded to the nearest of `self.values`, and passes the gradient of a soft
        rounding (straight-through). A dithered transmitter needs `dither [..., K, T, 2]`.
        """
        return self._frame(self._modulate(bits, values, dither))

    def receive(
        self,
        y: Tensor,
        h: Tensor | None = None,
        noise_var: float | Tensor | None = None,
        *,
        per_slot: bool = False,
        dither: Tensor | None = None,
        generator: torch.Generator | None = None,
        gain: float | Tensor | None = None,
    ) -> Received:
        """The bits' LLRs and the function `[..., F]`. Batch dimensions broadcast.

        Args:
            y: `[..., N, P + T]` complex.
            h: The channel as the receiver knows it: `[..., N, K]`, or `[..., P + T, N, K]` if
                `per_slot`. Without it, a link with pilots estimates the channel.
            noise_var: Of all that disturbs y, errors in h included; a float or `[...]`.
            dither: The transmitter's.
            generator: For a receiver that breaks ties at random.
            gain: For the estimator, the mean |h|² of your channel: a float, `[K]` or
                `[..., N or 1, K]`. By default it is that of the link's channel.
        """
        demodulator = DiscreteDemodulator(self.receiver, self.transmitter, dither, generator)
        llr, last = self._recover(demodulator, (y, h, noise_var), per_slot, gain)
        function = self._function_of(last.soft.detail, terms_of(self.function, self.values))
        return Received(llr, function, last.channel)

    def send(
        self,
        bits: Tensor | None,
        values: Tensor | None,
        snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Delivered:
        """Send `bits [K, any]` and `values [K, *shape]` through the link's channel.

        Each entry of the values takes one block. They are rounded to the alphabet at the one scale
        that suits them best, which the receiver is told. Their gradient is that of the exact
        function (straight-through). No user sends more than unit mean power.
        """
        values = check_values(per_user("values", values, self.num_users), self.transmitter.grid)
        rows = values.reshape(self.num_users, -1).T
        if rows.is_complex() and self.value_range is not None:
            raise TypeError("values must be real, since the link has a value_range")
        frames = Segmentation(self, bits, len(rows))
        levels, symbols = fit_levels(self.function, rows, self.values)
        sent = symbols[frames.entries] if len(rows) else None
        gain = 1.0 if sent is None else self._relative_power(sent).amax().rsqrt()

        def step(bits: Tensor, part: slice, draw: ICCDraw) -> tuple[Tensor, Tensor, Tensor]:
            own = self.values[draw.computing if sent is None else sent[part]]
            x = self._frame(gain * self._modulate(bits, own, draw.dither))
            llr, last = self._estimate(x, draw, gain)
            return x, llr, self._sums(last.soft.detail, terms_of(self.function, levels))

        llr, sums, power = frames.deliver(step, snr_db, generator, split)
        exact = self.function(levels.gather(0, symbols) + (rows - rows.detach()))
        function = self.function.post(sums) + (exact - exact.detach())
        return Delivered(llr, in_shape(function, values), power)

    def transceive(self, draw: ICCDraw) -> Estimate:
        """The receiver's own view of the blocks, with each user's computing symbol."""
        estimate: Estimate = self._run(draw, self.bits_of(draw))[1].soft.detail
        return estimate

    def forward(self, draw: ICCDraw) -> Outcome:
        bits, terms = self.bits_of(draw), terms_of(self.function, self.values)
        if has_our_methods(self, "transmit", "receive", "transceive"):
            llr, last = self._run(draw, bits)
            out = Received(llr, self._function_of(last.soft.detail, terms), last.channel)
        else:
            out = self._run_overridden(draw, bits, terms)
        return joined(
            self._score_data(out.llr, bits, data_users(self.transmitter.roles)),
            score_estimate(self.function, terms, out.function, draw.computing, wants_losses()),
            self._score_channel(out.channel, draw.propagation),
        )

    def _run(self, draw: ICCDraw, bits: Tensor) -> tuple[Tensor, Pass]:
        """`transmit`, the channel and `receive`, for symbols that need no rounding or checks."""
        as_drawn = self._code is None and has_our_methods(self, "bits_of")
        data = draw.data if as_drawn else self._data(bits)
        shared = {"points": self.transmitter.points(draw.dither)} if self._shares_points() else {}
        x = self.transmitter(draw.computing, data, draw.dither, **shared)
        return self._estimate(self._frame(x), draw, **shared)

    def _run_overridden(self, draw: ICCDraw, bits: Tensor, terms: Tensor) -> Received:
        """The blocks through the public methods, of which a subclass has its own."""
        if not has_our_methods(self, "transceive"):
            own = self.transceive(draw)
            return Received(
                self._own_llr(own.llr), self._function_of(own, terms), draw.propagation.h
            )
        x = self.transmit(bits, self.values[draw.computing], draw.dither)
        heard = self._heard(x, draw.propagation, self._symbol_power())
        ties = stream(draw.ties, "ties")
        return self.receive(*heard, per_slot=True, dither=draw.dither, generator=ties)

    def _shares_points(self) -> bool:
        """Whether both ends take one table. A user's method or hook may give each its own."""
        sender, receiver = self.transmitter, self.receiver
        if not isinstance(receiver, BlockReceiver):
            return False
        for end in (sender, receiver):
            wrapped = end._forward_pre_hooks or type(end).__call__ is not nn.Module.__call__
            if wrapped or not has_our_methods(end, "forward"):
                return False
        return has_our_methods(sender, "points", "unscaled", "gain")

    def _modulate(self, bits: Tensor, values: Tensor, dither: Tensor | None) -> Tensor:
        """The data slots `[..., K, T]`."""
        transmitter, values = self.transmitter, check_values(values, self.transmitter.grid)
        check_block_values(values, self.function, self.value_range)
        if self.value_range is None and has_values(values) and (energy(values.detach()) > 9).any():
            warnings.warn("values far beyond the alphabet are cut; use send", stacklevel=4)
        data = self._data(bits)
        batch_shape(bits=data.shape[:-2], values=values.shape[:-1])
        x: Tensor = transmitter(nearest(values, self.values), data, dither)
        if not values.requires_grad:
            return x
        order, table = transmitter.order, transmitter.points(dither).detach()
        columns = data.expand(x.shape)[..., None, None].expand(*x.shape, order, 1)
        options = table.expand(*x.shape, order, order).gather(-1, columns)[..., 0]
        return x + (soft_rounding(values, self.values)[..., None, :] * options).sum(-1)

    def _symbol_power(self) -> float | Tensor:
        return 1.0 if self.snr_axis == TRUE_POWER else self.transmitter.symbol_power().mean()

    def _estimate(
        self, x: Tensor, draw: ICCDraw, scale: Any = None, points: Tensor | None = None
    ) -> tuple[Tensor, Pass]:
        """The bits' LLRs and the receiver's last pass over `x`, whose data have this `scale`."""
        ties = stream(draw.ties, "ties") if points is None else None  # `BlockReceiver` has none
        demodulator = DiscreteDemodulator(
            self.receiver, self.transmitter, draw.dither, ties, points
        )
        heard = self._heard(x, draw.propagation, self._symbol_power())
        return self._recover(demodulator, heard, scale=scale)

    def _sums(self, estimate: Estimate, terms: Tensor) -> Tensor:
        """The estimated sums `[..., Q, D]` of these `terms`."""
        sums = all(isinstance(f, Sum | WeightedSum) for f in self.function.functions)
        linear = estimate.linear if sums and self.value_range is None else None
        return add_up(estimate.computing if linear is None else linear, terms)

    def _function_of(self, estimate: Estimate, terms: Tensor) -> Tensor:
        return self.function.post(self._sums(estimate, terms))

    def _relative_power(self, symbols: Tensor) -> Tensor:
        """Each user's power `[K]` with these `symbols [n, K]`, over that with uniform ones."""
        power = self.transmitter.symbol_power().expand(self.num_users, -1)
        return power.gather(1, symbols.T).mean(1) / power.mean(1)


def _fitting(receiver: nn.Module | None, transmitter: Transmitter) -> nn.Module:
    """The link's receiver, if it is one that serves `transmitter`."""
    if receiver is None:
        paper = isinstance(transmitter, DirtyPaper)
        return PaperReceiver() if paper else BlockReceiver(EP(iterations=4, damping=0.3))
    if isinstance(receiver, Detector | BilinearGaBP):
        raise TypeError("receiver must be a receiver, got a Detector; use BlockReceiver(detector)")
    check_call("receiver", receiver, "seen", "transmitter", "dither", generator=None)
    getattr(receiver, "check_transmitter", id)(transmitter)
    return receiver
