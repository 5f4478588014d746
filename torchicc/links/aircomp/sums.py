"""Analog AirComp over fading: the users precode their symbols, and a beam reads off the sum."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc._core.call import cached_per_call, one_call
from torchicc._core.checks import batch_shape, check_number, check_variance
from torchicc._core.tensors import energy
from torchicc.aircomp import OptimalPower, Precoding
from torchicc.aircomp.codes.function_set import Functions, FunctionSet
from torchicc.aircomp.codes.modulo import COHERENCE, ModuloCode, Repetition, SumCode, weight_of_sum
from torchicc.aircomp.codes.sources import Source
from torchicc.aircomp.codes.task import Task
from torchicc.channels import Channel
from torchicc.hardware.chain import Modules
from torchicc.links import function_coding
from torchicc.links.aircomp.air import AirCompBase, AirDraw, AirTransmission, Computed
from torchicc.links.aircomp.alignment import aligned
from torchicc.links.aircomp.coded_sums import score_with_wraps
from torchicc.links.aircomp.radios import antenna_power, rescaled
from torchicc.links.conditioning import Conditioning, coherence, coherent_scale
from torchicc.links.error_floor import warn_of_floor
from torchicc.links.function_coding import FunctionUplink
from torchicc.links.payload import as_values, per_user
from torchicc.links.precoding import check_coefficients, check_precoder
from torchicc.links.radios import Assumptions
from torchicc.links.scoring import Outcome, score_function, wants_losses
from torchicc.links.segmentation import in_shape
from torchicc.links.uplink import coherent_slots
from torchicc.streams import seed_from

_PROBE_NOISE = 0.01  # which a function code is told while its transmit chain is measured


class AirCompLink(FunctionUplink, AirCompBase):
    """f̂ = mᴴ(Σ h_k·b_k·s_k + w) for the sum of one value s_k per user and slot.

    Reports the `mse` of the sum of CN(0, 1) values. The SNR is that of the power limit.

    With a `function`, a block of `num_slots` slots carries one value of each user. A function code
    makes its symbols, and reads the function from their sums. The link then reports `nmse` too.

    Args:
        precoder: Gives b and m from the channel estimate; `OptimalPower` by default.
        estimate_error: The variance of the error in the gains that users and receiver know,
            relative to the mean gain.
        max_phase_deg: Θ, up to 90. Each user's signal turns by an unknown angle that is uniform
            in ±Θ and holds for a block. The receiver's scale allows for its mean effect.
        function: "max", "min", "median", "trimmed_mean", "variance", "product", the name of another
            nomographic function, any function from `[..., K]` to `[...]`, or a list of those.
        function_code: A `FunctionCode`, or just the encoder of a `MapCode`, which is the default.
        value_range: The values are uniform in [low, high], by default in [0, 1].
        num_levels: They take only so many values, evenly spaced over that range.
        source: Any other law of the values, as `Levels` or `Continuous`.
        peak_power: A limit on the code's |x|² in any slot, where the mean is limited to 1.
        transmit_chain: As in `ICCLink`, like `receive_chain` and `assumptions`. The receiver's
            scale allows for the chains too.

    >>> link = AirCompLink(num_users=2, num_antennas=4)
    >>> link.send(torch.tensor([[1.0], [2.0]]), snr_db=80).function.round().tolist()
    [3.0]
    """

    _in_phase = 1.0  # the share of noise and estimate error that disturbs the result
    function: FunctionSet

    def __init__(
        self,
        num_users: int = 20,
        num_antennas: int = 1,
        num_slots: int = 1,
        *,
        precoder: nn.Module | None = None,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
        max_phase_deg: float = 0.0,
        function: Functions | None = None,
        function_code: nn.Module | None = None,
        value_range: Sequence[float] | None = None,
        num_levels: int | None = None,
        source: Source | None = None,
        peak_power: float | None = None,
        transmit_chain: Modules = None,
        receive_chain: Modules = None,
        assumptions: Assumptions | None = None,
    ) -> None:
        check_number("max_phase_deg", max_phase_deg, 0.0, 90.0)
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error, max_phase_deg)
        self.precoder = OptimalPower() if precoder is None else check_precoder(precoder)
        if function is not None or function_code is not None:
            self._add_function_code(
                function, function_code, value_range, num_levels, source, peak_power
            )
        elif any(value is not None for value in (value_range, num_levels, source, peak_power)):
            raise ValueError(
                "value_range, num_levels, source and peak_power are those of a function code; "
                'give a function too, such as function="max"'
            )
        self._add_radios(transmit_chain, receive_chain, assumptions)

    @cached_per_call
    def _task(self) -> Task:
        return self._task_of(self.num_users, self.num_slots, self.channel.like)

    @property
    def values_per_block(self) -> int:
        """The values that one user sends in a block: one in each slot, or as many as its code."""
        if self._has_code:
            return function_coding.values_per_block(self.function_code, self.task)
        return self.num_slots

    def precode(self, h: Tensor, noise_var: float | Tensor, *, per_slot: bool = False) -> Precoding:
        """The design for the known `h [..., N, K]`, or `[..., T, N, K]` if `per_slot`.

        Its fields have an axis for the slots, of length 1 or T, after the batch dimensions. With a
        function code, the beam gives the users a mean weight of 1, and `mse` is the effective
        noise of the sums. Under `Repetition`, both suit the mean over the slots, in which
        misalignment does not average out: `mse` is T times the noise of that mean.
        """
        h = self._observe_channel(h, 0.0, per_slot).h
        noise = self._radios.assumed_noise(check_variance("noise_var", noise_var, h))[..., None]
        error = self.estimate_error * self.channel.mean_gain(self.num_users)
        if not self._radios.has_chains:
            return self._design(h, noise, error)
        transmitters = self._transmitters()
        h, noise, error, amplitude = transmitters.for_precoder(h, noise, error)
        design = self._design(h, noise, error)
        design = design._replace(beam=design.beam / amplitude)
        if self._radios.assumed == "ideal":
            return design
        leak = (error * energy(design.coefficients)).sum(-1)
        h, noise = amplitude * h, amplitude.square() * (noise + leak)
        chain = self._radios.receive_chain
        unbiased = self._has_code or getattr(self.precoder, "unbiased", False)
        return rescaled(design, h, noise, transmitters, chain, self.num_slots, unbiased)

    def _design(self, h: Tensor, noise: Tensor, error: Tensor) -> Precoding:
        """That for ideal radios."""
        share = self._in_phase
        repeats: float | Tensor = 1
        if self._has_code and isinstance(self.function_code, Repetition):
            repeats = coherent_slots(self.channel, self.num_slots)
        design = self.precoder(h, share * noise / repeats, weights=None, error_var=share * error)
        if not isinstance(design, Precoding):
            raise TypeError(f"precoder must return a Precoding, got {type(design).__name__}")
        if self._has_code:
            design = aligned(design, h, noise / repeats, error, self.max_phase_deg)
            design = design._replace(mse=repeats * design.mse)
        elif self.max_phase_deg:
            design = self._allow_for_phase(design, h)
        return design

    def transmit(self, values: Tensor, precoding: Precoding) -> Tensor:
        """The signals `[..., K, T]` of `values [..., K, T]`, whose mean power should be 1.

        With a function code, the values are `[..., K, values_per_block]`, and it makes the symbols.
        """
        values = self._check_block(values)
        b = check_coefficients(
            _check_precoding(precoding).coefficients, self.num_users, 1, self.num_slots
        )
        batch_shape(values=values.shape[:-2], precoding=b.shape[:-2])
        if self._has_code:
            values = function_coding.encode(self.function_code, self.task, values, precoding.mse)
        return b.mT * values

    def receive(self, y: Tensor, precoding: Precoding) -> Tensor:
        """The estimates `[..., T]` of the sums in `y [..., N, T]`.

        With a function code they are those of its F results, `[..., values_per_block, F]`.
        """
        y, beam = self._check_samples(y), _check_precoding(precoding).beam
        if beam.shape[-2:] not in ((1, self.num_antennas), (self.num_slots, self.num_antennas)):
            raise ValueError(f"precoding must come from precode, got a beam {list(beam.shape)}")
        batch_shape(y=y.shape[:-2], precoding=beam.shape[:-2])
        sums = (beam.conj() * y.mT).sum(-1)
        if self._has_code:
            return function_coding.decode(self.function_code, self.task, sums, precoding.mse)
        return sums

    def send(
        self,
        values: Tensor,
        snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Computed:
        """The sum of `values [K, *shape]` of any size, through the link's channel.

        Real values go two to a slot. The receiver is told each user's mean, which is not sent, the
        one scale that gives the strongest user unit power, and how alike the users' values are.
        The gradient is exact.

        With a function code, the result is the function entry by entry, with a last axis if it has
        several results. The values must lie within `value_range`, and are not scaled: the power is
        1 only if they follow the link's source, and the link warns of more. `Repetition` and
        `ModuloCode` take any values, as the plain sum does, and spread them to look Gaussian.
        """
        values = as_values(per_user("values", values, self.num_users), self.channel.like.real)
        rows = values.reshape(self.num_users, values[0].numel())
        seed = seed_from(generator)
        send_rows = self._send_coded if self._has_code else self._send_sums
        function, power = send_rows(rows, snr_db, seed, split)

        def send_again(bits: Tensor, rows: Tensor, snr_db: float) -> Tensor:
            return send_rows(rows, snr_db, seed, split).function

        hint = "use a precoder that aligns every user, or lower the errors of estimates and radios"
        if self._has_code and self.value_range is not None:
            function_coding.warn_of_payload_power(self.function_code, self.task, rows)
            hint = f"give the link the law of these values as its source, use more slots, {hint}"
        warn_of_floor(self, None, rows, snr_db, function, self._exact, send_again, hint)
        if self._has_code:
            return Computed(in_shape(function, values), power)
        return Computed(function.view(values.shape[1:]), power)

    def _exact(self, values: Tensor) -> Tensor:
        """The sum `[n]` of `values [n, K]`, or with a code their function `[n, F]`."""
        if not self._has_code:
            return values.sum(1)
        function: Tensor = self.function(self.source.admit(values))
        return function

    def _send_coded(self, rows: Tensor, snr_db: float | Tensor, seed: int, split: str) -> Computed:
        """The function `[n, F]` of `rows [K, n]`."""
        if not isinstance(self.function_code, SumCode):
            return self._deliver(rows, snr_db, seed, split)
        if not rows.numel():
            return Computed(rows.sum(0)[:, None], rows.real.new_zeros(len(rows)))
        sent = self._send_sums(rows, snr_db, seed, split)
        return sent._replace(function=sent.function[:, None])

    def _send_sums(self, rows: Tensor, snr_db: float | Tensor, seed: int, split: str) -> Computed:
        """The sum `[n]` of `rows [K, n]`, or their mean if a code computes that."""
        spreadings, weight = 0, 1.0
        if self._has_code:  # a modulo has its stated power only for Gaussian values
            spreadings, weight = 2, weight_of_sum(self.task)
        elif self._radios.has_chains:  # they would clip a large entry
            spreadings = 1
        conditioning = Conditioning(rows, seed, spreadings=spreadings)
        alike = coherence(rows, conditioning.offset, conditioning.deviation)

        def announce(values: Tensor) -> Tensor:
            COHERENCE.set(self._sets_scale, alike)
            return values

        def prepare(piece: Tensor) -> Tensor:
            return announce(conditioning.apply(piece))

        if spreadings:
            sent = self._deliver(conditioning.apply(rows), snr_db, seed, split, announce)
        else:  # piece by piece, with no copy of the payload
            sent = self._deliver(rows, snr_db, seed, split, prepare, conditioning.entries_per_value)
        total = conditioning.restore(sent.function.flatten()) + weight * conditioning.offset.sum()
        return sent._replace(function=total)

    @property
    def _sets_scale(self) -> nn.Module:
        """The stage that scales the estimate, and so must know how alike the users are."""
        return self.function_code if self._has_code else self

    @one_call
    def forward(self, draw: AirDraw) -> Outcome:
        if self._has_code and isinstance(self.function_code, ModuloCode):
            return self._score_with_wraps(self.function_code, draw)
        estimate = self._transmit_and_receive(draw).function
        if self._has_code:
            return function_coding.score(self.task, estimate, draw.values)
        return score_function(estimate, draw.values.sum(1), wants_losses())

    def _score_with_wraps(self, code: ModuloCode, draw: AirDraw) -> Outcome:
        def estimate(tilted: AirDraw) -> Tensor:
            return self._transmit_and_receive(tilted).function

        design = self.precode(draw.propagation.estimate, draw.propagation.noise_var, per_slot=True)
        is_ideal = not (self.estimate_error or self.max_phase_deg or self._radios.has_chains)
        return score_with_wraps(code, self.task, draw, design, estimate, is_noise_thermal=is_ideal)

    def _draw_values(self, blocks: int, generator: torch.Generator | None) -> Tensor:
        if not self._has_code:
            return super()._draw_values(blocks, generator)
        shape = blocks, self.num_users, self.values_per_block
        values: Tensor = self.source(shape, self.channel.like.real, generator=generator)
        return values

    def _probe(self, blocks: int, generator: torch.Generator) -> Tensor:
        if not self._has_code:
            return super()._probe(blocks, generator)
        values = self._draw_values(blocks, generator)
        noise_var = values.real.new_full((blocks, 1), _PROBE_NOISE)
        return function_coding.encode(self.function_code, self.task, values, noise_var)

    def _padding(self) -> float:
        if self._has_code and self.value_range is not None:
            return self.value_range[0]
        return 0.0

    def _transmit_and_receive(self, draw: AirDraw) -> AirTransmission:
        design = self.precode(draw.propagation.estimate, draw.propagation.noise_var, per_slot=True)
        alike = COHERENCE.get(self._sets_scale)
        is_unbiased = self._has_code or getattr(self.precoder, "unbiased", False)
        if alike is not None and not is_unbiased:
            factor = coherent_scale(1 - design.mse / self.num_users, alike)
            design = design._replace(beam=factor[..., None] * design.beam)
        x = self.transmit(draw.values, design)
        power = None
        if self._radios.has_chains:  # the gain control follows what the precoder lets arrive
            h = draw.propagation.h * self._transmitters().power.sqrt()
            power = antenna_power(design, h, draw.propagation.noise_var[:, None], alike)
        return AirTransmission(x, self.receive(self._arrive(x, draw, power), design))

    def _allow_for_phase(self, design: Precoding, h: Tensor) -> Precoding:
        """A user arrives with μ = E[cos θ] of its weight in the mean.

        The scale of least error is then μ times as large, and the unbiased one 1/μ times.
        """
        angle = math.radians(self.max_phase_deg)
        mean = math.sin(angle) / angle
        factor = 1 / mean if getattr(self.precoder, "unbiased", False) else mean
        weights = ((design.beam.conj()[..., None] * h).sum(-2) * design.coefficients).real.sum(-1)
        received = design.mse + 2 * weights - self.num_users
        mse = factor**2 * received - 2 * factor * mean * weights + self.num_users
        return Precoding(design.coefficients, factor * design.beam, mse.clamp_min(0))


def _check_precoding(precoding: Precoding) -> Precoding:
    if not isinstance(precoding, Precoding):
        raise TypeError(
            f"precoding must be link.precode(h, noise_var), got {type(precoding).__name__}"
        )
    return precoding
