"""The ICC link for continuous computing values, superposed on QAM data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import as_tensor, batch_shape, check_stage
from torchicc._core.overrides import has_our_methods
from torchicc.aircomp import Nomographic, Streams
from torchicc.channels import Channel, noise_variance
from torchicc.detection import GaBP
from torchicc.limits import check_memory
from torchicc.links import precoding
from torchicc.links.icc.receivers import TwoStageReceiver, listens
from torchicc.links.icc.roles import as_streams, check_block_values, check_range, data_users
from torchicc.links.icc.soft_detectors import AnalogDemodulator
from torchicc.links.icc.standardization import (
    PROBES,
    Scale,
    Source,
    cheaper,
    check_power,
    feasible,
    quantiles,
    standardization,
    strongest_user,
)
from torchicc.links.icc.transmitters import Superposition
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
from torchicc.links.scoring import Outcome, joined, score_function, wants_losses
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import ChannelRealization, Code, Uplink
from torchicc.modulation import qam
from torchicc.stage import derived
from torchicc.streams import integers, normal, uniform


class AnalogDraw(NamedTuple):
    """The randomness of B blocks."""

    propagation: ChannelRealization
    values: Tensor  # [B, K]
    data: Tensor  # indices, [B, K, T]


class AnalogLink(Uplink):
    """x = sqrt(1 − ρ)·d + sqrt(ρ)·s, where s is a user's standardised, pre-processed value.

    Reports `ber` and `mse`. A function of D components sends each in T/D slots.

    Args:
        transmitter: A `Superposition`, which holds ρ and the data's QAM.
        receiver: A `TwoStageReceiver`; by default GaBP and the closed-form combiner.
        function: What is computed of the users' values, or its name; `Sum` by default.
        value_range: Draw real values uniformly from [low, high]. By default they are CN(0, 1).
        known_data: Give the combiner the true data. This bounds the MSE, and reports no `ber`.
        precoder: Aligns the computing layer, such as `JointMMSE`: each s is sent times a
            coefficient of size at most 1, so the SNR is that of a power limit.
        cancel_values: Estimate the users' values first, and take them off before detecting the
            data. This suits long blocks, and is always done with pilots or a code.

    The other arguments are those of `ICCLink`.
    """

    _wrapped = ("function",)

    def __init__(
        self,
        num_users: int = 8,
        num_antennas: int = 32,
        num_slots: int = 4,
        *,
        transmitter: Superposition | None = None,
        receiver: TwoStageReceiver | None = None,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
        function: Nomographic | Streams | str | None = None,
        value_range: Sequence[float] | None = None,
        known_data: bool = False,
        precoder: nn.Module | None = None,
        cancel_values: bool = False,
        num_pilots: int = 0,
        pilots: Pilots | None = None,
        estimator: nn.Module | None = None,
        known_channel: bool = False,
        code: Code = None,
        turbo: Turbo | None = None,
    ) -> None:
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error)
        self.transmitter = Superposition(split=0.1) if transmitter is None else transmitter
        order = check_stage("transmitter", self.transmitter, Superposition).order
        self.receiver = TwoStageReceiver(GaBP(qam(order))) if receiver is None else receiver
        check_stage("receiver", self.receiver, TwoStageReceiver).check_transmitter(self.transmitter)
        check_memory(f"the moments of {num_users} users", 256 * PROBES * num_users, "use fewer")
        self.function = as_streams(function, self.transmitter.roles, num_users)
        self.value_range, self.known_data = check_range(value_range), known_data
        self.transmitter.check_users(num_users)
        self.cancel_values = cancel_values
        self.precoder = precoding.check_precoder(precoder)
        self._compose(
            num_pilots, pilots, estimator, known_channel, code, turbo, listens(self.receiver)
        )
        if precoder is not None and num_pilots:
            raise ValueError(
                "a precoder needs the channel before a block is sent, which its own pilots cannot "
                "give; in place of num_pilots, model the users' knowledge with estimate_error"
            )

    @derived
    def snr_axis(self) -> str:
        """What `snr_db` is the ratio of."""
        return TRUE_POWER if self.precoder is None else precoding.POWER_LIMIT

    @derived
    def bits_per_symbol(self) -> int:
        return self.transmitter.constellation.num_bits

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> AnalogDraw:
        """One block for each entry of `snr_db [B]`."""
        like = self.transmitter.grid
        propagation = self.draw_propagation(
            noise_variance(check_snr(snr_db, like)), generator, split
        )
        shape = len(snr_db), self.num_users, self.num_slots
        if self.value_range is None:
            values = normal(shape[:2], like, generator=generator)
        else:
            low, high = self.value_range
            values = low + (high - low) * uniform(shape[:2], like, generator=generator)
        data = integers(self.transmitter.order, shape, like, generator=generator)
        return AnalogDraw(propagation, values, data)

    def probes(self) -> Tensor:
        """Equally likely values that stand for the source when its moments are taken."""
        return quantiles(self.value_range, self.transmitter.grid)

    def precode(
        self, h: Tensor, noise_var: float | Tensor, *, per_slot: bool = False, scale: Scale = None
    ) -> Tensor:
        """The precoder's `coefficients [..., 1 or more, K]`, for `transmit` and `receive`."""
        if self.precoder is None:
            raise ValueError("this link has no precoder; build it with precoder=JointMMSE()")
        silence = as_tensor("h", h).new_zeros(self.num_antennas, self.num_slots) * 1j
        _, h, noise = self.observe(silence, h, noise_var, per_slot)
        weights = self._weights(self._source(scale)).to(noise)
        error = self.estimate_error * self.channel.mean_gain(self.num_users)
        noise = noise * len(weights) / self.num_slots  # a value is held over its slots
        amplitude = self.transmitter.amplitudes()[1]
        return precoding.design(self.precoder, h, noise, error, amplitude, weights)

    def transmit(
        self,
        bits: Tensor,
        values: Tensor,
        *,
        scale: Scale = None,
        coefficients: Tensor | None = None,
    ) -> Tensor:
        """The signals `[..., K, P + T]` for `bits [..., K, bits_per_block]` and `values [..., K]`.

        The values are standardised as if they followed the link's source, and only then is the
        power 1. For others, give `scale`: the root mean square of what the function's ψ makes of
        them, as one number or `[K, D]`. The receiver needs the same `scale`, and the same
        `coefficients`, which come from `precode`.
        """
        values = check_values(values, self.transmitter.grid)
        check_block_values(values, self.function, self.value_range if scale is None else None)
        if scale is None:
            check_power(values, self.function, self.value_range)
        source = self._source(scale)
        s = (self.function.pre(values) - source.mean) / source.deviation
        d = self._data_points(bits)
        batch_shape(bits=d.shape[:-2], values=values.shape[:-1])
        data, computing = (amplitude[:, None] for amplitude in self.transmitter.amplitudes())
        if (b := self._coefficients(coefficients, source)) is not None:
            computing = computing * precoding.for_slots(b, self.num_slots).mT
        held = s.repeat_interleave(self.num_slots // s.shape[-1], -1)
        return self._frame(data * d + computing * held)

    def receive(
        self,
        y: Tensor,
        h: Tensor | None = None,
        noise_var: float | Tensor | None = None,
        *,
        per_slot: bool = False,
        scale: Scale = None,
        bits: Tensor | None = None,
        coefficients: Tensor | None = None,
        gain: float | Tensor | None = None,
    ) -> Received:
        """The bits' LLRs and the function `[..., F]`, as in `ICCLink.receive`.

        Args:
            scale: What `transmit` was given, like `coefficients`.
            bits: Data that are known. They are cancelled exactly.
        """
        if self.known_data and bits is None:
            raise ValueError("a link with known_data=True needs the data: give bits=")
        source = self._source(scale)
        b = self._coefficients(coefficients, source)
        llr, sums, channel = self._separate((y, h, noise_var), source, bits, b, per_slot, gain)
        sums = feasible(self.function, sums, source, real=self.value_range is not None)
        return Received(llr, self.function.post(sums), channel)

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

        Each entry of the values takes one block. They may have any size, whatever `value_range`
        is: one scale gives the strongest user unit power, and the receiver is told it. The
        gradient is exact, that of the scale included.
        """
        values = check_values(per_user("values", values, self.num_users), self.transmitter.grid)
        rows = values.reshape(self.num_users, -1).T
        frames, features = Segmentation(self, bits, len(rows)), self.function.pre(rows)
        source = self._fit(rows, features[frames.entries]) if len(rows) else self._source(None)

        def step(bits: Tensor, part: slice, draw: AnalogDraw) -> tuple[Tensor, Tensor, Tensor]:
            own = rows[frames.entries[part]] if len(rows) else draw.values
            x, heard, b = self._over_the_air(bits, own, draw.propagation, source)
            llr, sums, _ = self._separate(heard, source, bits if self.known_data else None, b)
            return x, llr, sums

        llr, sums, power = frames.deliver(step, snr_db, generator, split)
        sums = sums if features.is_complex() else feasible(self.function, sums, source, real=True)
        function = self.function.post(sums)
        return Delivered(llr, in_shape(function, values), power)

    def transceive(self, draw: AnalogDraw) -> tuple[Tensor, Tensor]:
        """The data LLRs `[B, K, T, bits]` and the function estimate `[B, F]` of the blocks.

        With a code, the LLRs are those of the W messages, `[B, K, W, k]`.
        """
        out = self._run(draw)
        width = self.bits_per_symbol if self._code is None else self._code.k
        return out.llr.unflatten(-1, (-1, width)), out.function

    def forward(self, draw: AnalogDraw) -> Outcome:
        if has_our_methods(self, "transceive"):
            out = self._run(draw)
        else:  # a subclass runs the blocks in its own way
            llr, estimate = self.transceive(draw)
            out = Received(self._own_llr(llr), estimate, draw.propagation.h)
        users = data_users(self.transmitter.roles)
        return joined(
            *([] if self.known_data else [self._score_data(out.llr, self.bits_of(draw), users)]),
            score_function(out.function, self.function(draw.values), wants_losses()),
            self._score_channel(out.channel, draw.propagation),
        )

    def _run(self, draw: AnalogDraw) -> Received:
        bits = self.bits_of(draw)
        shared: dict[str, Any] = {}
        if has_our_methods(self, "precode", "transmit", "receive"):
            shared["scale"] = self._source(None)  # or each of them would find it again
            check_block_values(draw.values, self.function, self.value_range)
            check_power(draw.values, self.function, self.value_range)
        _, heard, b = self._over_the_air(bits, draw.values, draw.propagation, **shared)
        known = bits if self.known_data else None
        return self.receive(*heard, per_slot=True, bits=known, coefficients=b, **shared)

    def _over_the_air(
        self, bits: Tensor, values: Tensor, draw: ChannelRealization, scale: Scale = None
    ) -> tuple[Tensor, Any, Tensor | None]:
        """Precode, transmit and propagate: x, what the receiver sees, and the coefficients."""
        if self.precoder is None:
            x = self.transmit(bits, values, scale=scale)
            return x, self._heard(x, draw), None
        b = self.precode(draw.estimate, draw.noise_var, per_slot=True, scale=scale)
        x = self.transmit(bits, values, scale=scale, coefficients=b)
        gain = self.channel.mean_gain(self.num_users)
        power = precoding.mean_power(self.transmitter.amplitudes(), b, gain)
        return x, self._heard(x, draw, power), b

    def _coefficients(self, given: Tensor | None, source: Source) -> Tensor | None:
        if given is None and self.precoder is None:
            return None
        sizes = *source.mean.shape, self.num_slots
        return precoding.check_coefficients(given, *sizes)

    def _weights(self, source: Source) -> Tensor:
        """The weight `[D, K, Q]` of each standardised value in each stream's sum."""
        return source.deviation.T[..., None] * self.function.membership(source.deviation).T

    def _data_points(self, bits: Tensor) -> Tensor:
        return self.transmitter.constellation.points[self._data(bits)]

    def _source(self, scale: Scale) -> Source:
        source = standardization(self.function, self.probes, scale, self.transmitter.grid)
        if self.num_slots % (components := source.mean.shape[-1]):
            raise ValueError(
                f"num_slots must be a multiple of the function's {components} components, "
                f"got {self.num_slots}"
            )
        return source

    def _fit(self, values: Tensor, features: Tensor) -> Source:
        """How to send `features [n, K, D]`: about zero, or about the middle of `value_range`."""
        plain = self._source(strongest_user(self.function, features))
        if self.value_range is None or values.is_complex():
            return plain
        low, high = self.value_range
        inside = ((values >= low) & (values <= high))[:, self.function.present(values)].all()
        return cheaper(self.function, features, plain, self._source(None)) if inside else plain

    def _separate(
        self, heard: Any, source: Source, bits: Tensor | None, b: Tensor | None, *view: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Recover the data, cancel them, combine the rest: LLRs, sums `[..., Q, D]` and channel."""
        long = bool(self.cancel_values or self._lead or self._code)
        demodulator = AnalogDemodulator(
            self.receiver, self.transmitter, source.mean.shape[-1], b, long
        )
        llr, last = self._recover(demodulator, heard, *view, known=bits)
        seen, mean, variance = last.seen, last.soft.detail.mean, last.soft.detail.variance
        if bits is not None:
            mean, variance = self._data_points(bits).mT.to(mean), torch.zeros_like(variance)
        if heard[1] is None:
            seen = demodulator.with_lasting_error(seen, heard[2], self.channel)
        members = self.function.membership(source.deviation)  # [Q, K]
        weights = self._weights(source).to(variance)
        unit = weights.detach().amax(1, keepdim=True)
        sums = demodulator.combine(seen, mean, variance, weights / unit)[0]
        return llr, members.to(source.mean) @ source.mean + (sums * unit[:, 0]).mT, last.channel
