"""Analog AirComp over fading: the users precode their values, and a beam reads off the sum."""

import math

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, one_call
from torchicc._core.checks import batch_shape, check_number, check_variance
from torchicc.aircomp import OptimalPower, Precoding
from torchicc.channels import Channel
from torchicc.links.aircomp.air import AirCompBase, AirDraw, AirTransmission, Computed
from torchicc.links.conditioning import coherence, coherent_scale, pair, payload_moments, unpair
from torchicc.links.error_floor import warn_of_floor
from torchicc.links.payload import as_values, per_user
from torchicc.links.precoding import check_coefficients, check_precoder
from torchicc.links.scoring import Outcome, score_function, wants_losses
from torchicc.streams import seed_from

_COHERENCE: CallLocal[Tensor] = CallLocal()
"""How alike the users' values are in a `send`."""


class AirCompLink(AirCompBase):
    """f̂ = mᴴ(Σ h_k·b_k·s_k + w) for the sum of one value s_k per user and slot.

    Reports the `mse` of the sum of CN(0, 1) values. The SNR is that of the power limit.

    Args:
        precoder: Gives b and m from the channel estimate; `OptimalPower` by default.
        estimate_error: The variance of the error in the gains that users and receiver know,
            relative to the mean gain.
        max_phase_deg: Θ, up to 90. Each user's signal turns by an unknown angle that is uniform
            in ±Θ and holds for a block. The receiver's scale allows for its mean effect.

    >>> link = AirCompLink(num_users=2, num_antennas=4)
    >>> link.send(torch.tensor([[1.0], [2.0]]), snr_db=80).function.round().tolist()
    [3.0]
    """

    _in_phase = 1.0  # the share of noise and estimate error that disturbs the result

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
    ) -> None:
        check_number("max_phase_deg", max_phase_deg, 0.0, 90.0)
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error, max_phase_deg)
        self.precoder = OptimalPower() if precoder is None else check_precoder(precoder)

    def precode(self, h: Tensor, noise_var: float | Tensor, *, per_slot: bool = False) -> Precoding:
        """The design for the known `h [..., N, K]`, or `[..., T, N, K]` if `per_slot`.

        Its fields have an axis for the slots, of length 1 or T, after the batch dimensions.
        """
        h = self._observe_channel(h, 0.0, per_slot).h
        noise = check_variance("noise_var", noise_var, h)[..., None]
        error = self.estimate_error * self.channel.mean_gain(self.num_users)
        share = self._in_phase
        design = self.precoder(h, share * noise, weights=None, error_var=share * error)
        if not isinstance(design, Precoding):
            raise TypeError(f"precoder must return a Precoding, got {type(design).__name__}")
        return self._allow_for_phase(design, h) if self.max_phase_deg else design

    def transmit(self, values: Tensor, precoding: Precoding) -> Tensor:
        """The signals `[..., K, T]` of `values [..., K, T]`, whose mean power should be 1."""
        values = self._check_block(values)
        b = check_coefficients(
            _check_precoding(precoding).coefficients, self.num_users, 1, self.num_slots
        )
        batch_shape(values=values.shape[:-2], precoding=b.shape[:-2])
        return b.mT * values

    def receive(self, y: Tensor, precoding: Precoding) -> Tensor:
        """The estimates `[..., T]` of the sums in `y [..., N, T]`."""
        y, beam = self._check_samples(y), _check_precoding(precoding).beam
        if beam.shape[-2:] not in ((1, self.num_antennas), (self.num_slots, self.num_antennas)):
            raise ValueError(f"precoding must come from precode, got a beam {list(beam.shape)}")
        batch_shape(y=y.shape[:-2], precoding=beam.shape[:-2])
        return (beam.conj() * y.mT).sum(-1)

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
        """
        values = as_values(per_user("values", values, self.num_users), self.channel.like.real)
        rows = values.reshape(self.num_users, values[0].numel())
        seed = seed_from(generator)
        total, power = self._send_sums(rows, snr_db, seed, split)

        def send_again(bits: Tensor, rows: Tensor, snr_db: float) -> Tensor:
            return self._send_sums(rows, snr_db, seed, split).function

        hint = "use a precoder that aligns every user, or lower the estimate and phase errors"
        warn_of_floor(self, None, rows, total, lambda values: values.sum(1), send_again, hint)
        return Computed(total.view(values.shape[1:]), power)

    def _send_sums(self, rows: Tensor, snr_db: float | Tensor, seed: int, split: str) -> Computed:
        """The sum `[n]` of `rows [K, n]`."""
        count, is_real = rows.shape[1], not rows.is_complex()
        offset, deviation = payload_moments(rows)
        unit = deviation.amax()
        alike = coherence(rows, offset, unit)
        entries_per_value = 2 if is_real else 1
        num_values = max(math.ceil(count / entries_per_value), 1)
        scale = unit * math.sqrt(max(count, 1) / num_values)
        inverse_scale = scale.reciprocal()

        def prepare(piece: Tensor) -> Tensor:
            _COHERENCE.set(self, alike)
            standardized = (piece - offset).mul_(inverse_scale)
            return pair(standardized) if is_real else standardized

        total, power = self._deliver(rows, snr_db, seed, split, prepare, entries_per_value)
        if is_real:
            total = unpair(total, count)
        return Computed(scale * total + offset.sum(), power)

    @one_call
    def forward(self, draw: AirDraw) -> Outcome:
        estimate = self._transmit_and_receive(draw).function
        return score_function(estimate, draw.values.sum(1), wants_losses())

    def _transmit_and_receive(self, draw: AirDraw) -> AirTransmission:
        design = self.precode(draw.propagation.estimate, draw.propagation.noise_var, per_slot=True)
        alike = _COHERENCE.get(self)
        if alike is not None and not getattr(self.precoder, "unbiased", False):
            factor = coherent_scale(1 - design.mse / self.num_users, alike)
            design = design._replace(beam=factor[..., None] * design.beam)
        x = self.transmit(draw.values, design)
        return AirTransmission(x, self.receive(self._arrive(x, draw), design))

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
