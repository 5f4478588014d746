"""The ICC link of Computing on Dirty Paper, where each user holds one of M computing symbols."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, cached_per_call, one_call, within_call
from torchicc._core.checks import batch_shape, check_call, check_count, check_stage, warn_unless
from torchicc._core.overrides import is_overridden
from torchicc._core.tensors import energy, has_values
from torchicc.aircomp import Nomographic, Streams, Sum, WeightedSum
from torchicc.channels import Channel, noise_variance
from torchicc.detection import EP, BilinearGaBP, Detector
from torchicc.detection.adapter import estimates_channel
from torchicc.hardware.chain import Modules
from torchicc.links.error_floor import warn_of_floor
from torchicc.links.frame import FrameFormat
from torchicc.links.icc.leak import channel_leak
from torchicc.links.icc.quantization import (
    add_up,
    fit_levels,
    nearest,
    score_estimate,
    soft_rounding,
    terms_of,
)
from torchicc.links.icc.receivers import (
    BlockReceiver,
    Estimate,
    PaperReceiver,
    accepts_cells,
    accepts_points,
    accepts_prior,
)
from torchicc.links.icc.roles import as_streams, check_block_values, check_range, data_users
from torchicc.links.icc.soft_detectors import DiscreteSoftDetector
from torchicc.links.icc.transmitters import MOST_SYMBOLS, DirtyPaper, Transmitter, given_data
from torchicc.links.interface import TRUE_POWER, check_snr
from torchicc.links.payload import Delivered, Received, check_values, per_user
from torchicc.links.pilots import Pilots
from torchicc.links.radios import Assumptions
from torchicc.links.scoring import Outcome, joined, wants_losses
from torchicc.links.segmentation import (
    SIGNALS,
    SUMS,
    Segmentation,
    Transmission,
    in_shape,
    transceived,
)
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import ChannelRealization, Code, Uplink
from torchicc.stage import derived
from torchicc.streams import integers, seed_from, stream, uniform


class PayloadScaling(NamedTuple):
    """How `send` fits a user's values to the link. Both ends are told it."""

    levels: Tensor
    """The value that each user's computing symbols stand for, `[M, K]`."""
    amplitude: Tensor | None
    """The factor of the data slots that leaves the strongest user at unit power."""


_SCALING: CallLocal[PayloadScaling] = CallLocal()
_LAST_ESTIMATE: CallLocal[Estimate] = CallLocal()
"""What the receiver made of the blocks in `receive`, for `transceive`."""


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
        turbo: The outer iterations of detector and decoder; `Turbo` by default.
        transmit_chain: A module, or a list of them, between `transmit` and the channel, such as
            those of `torchicc.hardware`. See `radiate`.
        receive_chain: The same between the channel and `receive`. See `capture`.
        assumptions: What the receiver believes. By default it allows for both chains.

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
        transmit_chain: Modules = None,
        receive_chain: Modules = None,
        assumptions: Assumptions | None = None,
    ) -> None:
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error)
        self.transmitter = DirtyPaper() if transmitter is None else transmitter
        _check_transmitter(self.transmitter)
        check_count("the transmitter's order", self.transmitter.order, 2, MOST_SYMBOLS)
        self.receiver = _resolve_receiver(receiver, self.transmitter)
        self.function = as_streams(function, self.transmitter.roles, num_users)
        self.value_range = check_range(value_range)
        self.transmitter.check_users(num_users)
        self.transmitter.check_slots(num_slots)
        joint = estimates_channel(getattr(self.receiver, "detector", None))
        self._add_pilots(num_pilots, pilots, estimator, known_channel, joint=joint)
        self._add_code(code, turbo, accepts_prior=accepts_prior(self.receiver))
        if value_range is not None and has_values(self.values) and not self.values.diff().all():
            raise ValueError(
                f"value_range {list(value_range)} is too narrow for {self.values.dtype} to tell "
                "its levels apart; subtract the values' offset"
            )
        self._add_radios(transmit_chain, receive_chain, assumptions)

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
        computing = integers(order, shape[:2], like, generator=generator)
        data = integers(order, shape, like, generator=generator)
        ties = seed_from(generator)
        dither = None
        if self.transmitter.dithered:
            dither = uniform((*shape, 2), like, generator=generator)
        return ICCDraw(propagation, computing, data, ties, dither)

    def transmit(self, bits: Tensor, values: Tensor, dither: Tensor | None = None) -> Tensor:
        """The signals `[..., K, P + T]` for `bits [..., K, bits_per_block]` and `values [..., K]`.

        Each value is rounded to the nearest of `self.values`, and passes the gradient of a soft
        rounding (straight-through). A dithered transmitter needs `dither [..., K, T, 2]`.
        """
        values = check_values(values, self.transmitter.grid)
        check_block_values(values, self.function, self.value_range)
        if self.value_range is None:
            near_alphabet = energy(values.detach()) <= 9
            warn_unless(near_alphabet, "values far beyond the alphabet are cut; use send")
        frame = self._scaled_frame()
        data = frame.data_symbols(bits)
        batch_shape(bits=data.shape[:-2], values=values.shape[:-1])
        levels = self.values
        x: Tensor = self.transmitter(nearest(values, levels), data, dither)
        if values.requires_grad:
            alternatives = given_data(
                self.transmitter.points(dither).detach(), data.expand(x.shape)
            )
            x = x + (soft_rounding(values, levels)[..., None, :] * alternatives).sum(-1)
        return frame.insert_pilots(x)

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
        frame = self._scaled_frame()
        points = self._radiated_points(frame, dither)
        equivalent = self._radios.equivalent(
            frame,
            self._split_frame(frame, y, h, noise_var, per_slot, gain),
            takes_cells=self._radios.has_chains and accepts_cells(self.receiver),
            knows_points=points is not None,
        )
        observation = equivalent.observation
        leak = channel_leak(self, observation)
        detector = DiscreteSoftDetector(
            self.receiver, self.transmitter, dither, generator, leak, points, equivalent.cells
        )
        output = self._iterative_receiver(detector).run(observation)
        _LAST_ESTIMATE.set(self, output.posterior)  # for `transceive`
        function = self._function_of(output.posterior)
        return Received(
            output.llr, function, frame.without_data_gain(equivalent.channel(output.channel))
        )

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
        rows = values.reshape(self.num_users, -1)
        if rows.is_complex() and self.value_range is not None:
            raise TypeError("values must be real, since the link has a value_range")
        seed = seed_from(generator)
        llr, function, power = self._send_rounded(bits, rows.T, snr_db, seed, split)

        def send_again(bits: Tensor, rows: Tensor, snr_db: float) -> Tensor:
            return self._send_rounded(bits, rows.T, snr_db, seed, split).function

        hint = f"it rounds to {self.transmitter.order} symbols, which AnalogLink does not"
        warn_of_floor(self, bits, rows, snr_db, function, self.function, send_again, hint)
        return Delivered(llr, in_shape(function, values), power)

    def _send_rounded(
        self, bits: Tensor | None, rows: Tensor, snr_db: float | Tensor, seed: int, split: str
    ) -> Delivered:
        """`send` for `rows [n, K]`, with the function as `[n, F]`."""
        segmentation = Segmentation(self, bits, len(rows))
        levels, symbols = fit_levels(self.function, rows, self.values)
        computing = amplitude = None
        if len(rows):
            computing = symbols[segmentation.entries]
            amplitude = self._relative_power(computing).amax().rsqrt()

        def send_blocks(bits: Tensor, blocks: slice, draw: ICCDraw) -> Transmission:
            _SCALING.set(self, PayloadScaling(levels, amplitude))
            if computing is not None:
                draw = draw._replace(computing=computing[blocks])
            if is_overridden(self, "transceive"):
                return transceived(self, self._transceive(draw._replace(data=self._data_of(bits))))
            return self._transmit_and_receive(bits, draw)

        llr, function, power = segmentation.deliver(
            self.draw, send_blocks, snr_db, seed, split, self.function.post
        )
        exact = self.function(levels.gather(0, symbols) + (rows - rows.detach()))
        return Delivered(llr, function + (exact - exact.detach()), power)

    @within_call
    def transceive(self, draw: ICCDraw) -> Estimate:
        """The receiver's own view of the blocks, with each user's computing symbol."""
        received = self._transmit_and_receive(self.bits_of(draw), draw).received
        estimate = _LAST_ESTIMATE.get(self)
        if estimate is None:
            raise TypeError(
                "transceive needs the computing symbols that ICCLink.receive finds, but this "
                "link's receive does not call that; call super().receive, or use forward"
            )
        if self._code is None:
            return estimate._replace(llr=received.llr.reshape(estimate.llr.shape))
        return estimate

    @one_call
    def forward(self, draw: ICCDraw) -> Outcome:
        bits = self.bits_of(draw)
        if is_overridden(self, "transceive"):
            received = self._transceive(draw)
        else:
            received = self._transmit_and_receive(bits, draw).received
        return joined(
            self._score_data(received.llr, bits, data_users(self.transmitter.roles)),
            score_estimate(
                self.function, self._terms(), received.function, draw.computing, wants_losses()
            ),
            self._score_channel(received.channel, draw.propagation),
        )

    def _transceive(self, draw: ICCDraw) -> Received:
        """The result of a subclass's own `transceive`, which holds no channel estimate."""
        estimate = self.transceive(draw)
        llr = self._check_transceived(estimate.llr)
        return Received(llr, self._function_of(estimate), draw.propagation.h)

    def _transmit_and_receive(self, bits: Tensor, draw: ICCDraw) -> Transmission:
        """The one way of `forward` and `send`."""
        x = self.transmit(bits, self.values[draw.computing], draw.dither)
        y, h, noise_var = self._through_channel(x, draw.propagation, self._symbol_power())
        ties = stream(draw.ties, "ties")
        received = self.receive(y, h, noise_var, per_slot=True, dither=draw.dither, generator=ties)
        SIGNALS.set(self, x)
        return Transmission(x, received)

    def _symbol_power(self) -> float | Tensor:
        if self.snr_axis == TRUE_POWER:
            return 1.0
        return self.transmitter.symbol_power().mean()

    def _probe(self, blocks: int, generator: torch.Generator) -> Tensor:
        like, order = self.transmitter.grid, self.transmitter.order
        # Each computing symbol equally often, since there may be few blocks.
        blocks += -blocks % order
        shape = blocks, self.num_users, self.num_slots
        computing = uniform(shape[:2], like, generator=generator).argsort(0) % order
        dither = None
        if self.transmitter.dithered:
            dither = uniform((*shape, 2), like, generator=generator)
        return self.transmit(self._probe_bits(blocks, generator), self.values[computing], dither)

    def _radiated_points(self, frame: FrameFormat, dither: Tensor | None) -> Tensor | None:
        """The table that leaves the transmit chain, if there is one and the receiver takes it."""
        chain = self._radios.transmit_chain.without_rotations()
        if not (chain.stages and chain.is_memoryless and self._radios.assumed == "exact"):
            return None
        if not accepts_points(self.receiver):
            return None
        return self._transmitters().radiated_points(self.transmitter.points(dither), frame)

    def _scaled_frame(self) -> FrameFormat:
        """The frame, within `send` at the amplitude of its payload."""
        scaling = _SCALING.get(self)
        return self._frame_format(None if scaling is None else scaling.amplitude)

    @cached_per_call
    def _terms(self) -> Tensor:
        """What each user's symbols add to the sums, within `send` at the levels of its payload."""
        scaling = _SCALING.get(self)
        return terms_of(self.function, self.values if scaling is None else scaling.levels)

    def _function_of(self, estimate: Estimate) -> Tensor:
        """The function `[..., F]`, from the posterior mean of the sums or their linear estimate."""
        weights = estimate.computing
        is_linear = all(isinstance(f, Sum | WeightedSum) for f in self.function.functions)
        if is_linear and self.value_range is None and estimate.linear is not None:
            weights = estimate.linear
        sums = add_up(weights, self._terms())
        function: Tensor = self.function.post(sums)
        SUMS.set(function, sums)  # for `send`, which averages a value's repeats
        return function

    def _relative_power(self, symbols: Tensor) -> Tensor:
        """Each user's power `[K]` with these `symbols [n, K]`, over that with uniform ones."""
        power = self.transmitter.symbol_power().expand(self.num_users, -1)
        return power.gather(1, symbols.T).mean(1) / power.mean(1)


def _check_transmitter(transmitter: object) -> None:
    try:
        check_stage("transmitter", transmitter, Transmitter)
    except TypeError as error:
        if not isinstance(transmitter, nn.Module):
            raise
        raise TypeError(
            f"{error}. The receiver needs its table of points, so derive from "
            "torchicc.links.Transmitter and return that table from unscaled(dither)"
        ) from None


def _resolve_receiver(receiver: nn.Module | None, transmitter: Transmitter) -> nn.Module:
    """The link's receiver, if it is one that serves `transmitter`."""
    if receiver is None:
        if isinstance(transmitter, DirtyPaper):
            return PaperReceiver()
        return BlockReceiver(EP(iterations=4, damping=0.3))
    if isinstance(receiver, Detector | BilinearGaBP):
        raise TypeError("receiver must be a receiver, got a Detector; use BlockReceiver(detector)")
    check_call("receiver", receiver, "seen", "transmitter", "dither", generator=None)
    check_transmitter = getattr(receiver, "check_transmitter", None)
    if check_transmitter is not None:
        check_transmitter(transmitter)
    return receiver
