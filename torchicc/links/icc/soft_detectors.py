"""How the ICC links take part in the shared `Reception`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_variance, takes_prior
from torchicc._core.tensors import apply, energy, resolution
from torchicc.channels import Channel
from torchicc.detection import ChannelEstimate
from torchicc.detection.adapter import by_slot, by_user
from torchicc.detection.data_aided import Symbols
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.links.icc.receivers import TwoStageReceiver
from torchicc.links.icc.transmitters import Superposition, Transmitter
from torchicc.links.precoding import for_components, for_slots
from torchicc.links.reception import Observation, Soft, table_moments
from torchicc.modulation import symbol_logits


class DiscreteDemodulator(NamedTuple):
    """For `ICCLink`. The detail of a detection is the receiver's `Estimate`."""

    receiver: Any
    transmitter: Transmitter
    dither: Tensor | None
    generator: torch.Generator | None
    points: Tensor | None = None  # the transmitter's, for a receiver that takes them

    def detect(self, seen: Observation, prior: Tensor | None) -> Soft:
        own = prior is not None and takes_prior(self.receiver)
        given = {"prior": self._by_symbol(prior)} if own else {}
        given |= {} if self.points is None else {"points": self.points}
        out = self.receiver(seen, self.transmitter, self.dither, generator=self.generator, **given)
        llr = out.llr.flatten(-2)
        return Soft(llr if own or prior is None else llr + prior, out)

    def jointly(self, seen: PilotObservation, prior: Tensor | None) -> tuple[Soft, ChannelEstimate]:
        given = self._by_symbol(prior)
        out, estimate = self.receiver.jointly(seen, self.transmitter, self.dither, prior=given)
        return Soft(out.llr.flatten(-2), out), estimate

    def symbols(self, seen: Observation, soft: Soft) -> Symbols:
        """The bits and the computing symbol are taken as independent."""
        data = symbol_logits(self._by_symbol(soft.llr)).exp()
        weights = soft.detail.computing[..., None, :, None] * data[..., None, :]
        return table_moments(weights.flatten(-2), self.transmitter.points(self.dither).flatten(-2))

    def _by_symbol(self, llr: Tensor | None) -> Any:
        width = self.transmitter.order.bit_length() - 1
        return None if llr is None else llr.unflatten(-1, (-1, width))


class AnalogDemodulator(NamedTuple):
    """For `AnalogLink`. The detail of a detection is the `Detection` of the data.

    Blocks with pilots or a code are `long`: the mean over their slots tells the held values well
    before the data are known. That estimate is cancelled first, since a large value would
    otherwise shift all of a user's symbols the same way, which no code can mend.
    """

    receiver: TwoStageReceiver
    transmitter: Superposition
    components: int
    coefficients: Tensor | None
    long: bool

    def detect(self, seen: Observation, prior: Tensor | None) -> Soft:
        precoded = [] if self.coefficients is None else [self.coefficients.to(seen.y)]
        if self.long:
            seen, precoded = self._without_values(seen, prior, *precoded)
        given = {} if prior is None else {"prior": by_slot(prior, seen.y.shape[-1])}
        out = self.receiver.detect(seen, self.transmitter, *precoded, **given)
        return Soft(by_user(out.llr), out)

    def jointly(self, seen: PilotObservation, prior: Tensor | None) -> tuple[Soft, ChannelEstimate]:
        given = None if prior is None else prior.unflatten(-1, (seen.data.shape[-1], -1))
        out, estimate = self.receiver.detect_jointly(seen, self.transmitter, prior=given)
        return Soft(by_user(out.llr), out), estimate

    def symbols(self, seen: Observation, soft: Soft) -> Symbols:
        """The soft data plus the linear estimate of each user's own value."""
        mean, variance = self._data(seen, soft.llr)
        s, doubt = (
            for_slots(field, mean.shape[-2]) for field in self._values(seen, mean, variance)
        )
        data, computing = self.transmitter.amplitudes()
        return (data * mean + computing * s).mT, (data**2 * variance + computing**2 * doubt).mT

    def _data(self, seen: Observation, llr: Tensor | None) -> Symbols:
        """The moments of the data symbols, `[..., T, K]`."""
        slots, constellation = seen.y.shape[-1], self.transmitter.constellation
        if llr is None:
            llr = seen.noise_var.new_zeros(seen.h.shape[-1], slots * constellation.num_bits)
        weights = symbol_logits(by_slot(llr, slots)).exp()
        return table_moments(weights, constellation.points_like(seen.y))

    def _values(self, seen: Observation, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate of each user's standardised values and its error variance, `[..., D, K]`."""
        each = torch.eye(seen.h.shape[-1], dtype=variance.dtype, device=variance.device)
        s, explained = self.combine(seen, mean, variance, each)
        return s, (1 - explained).clamp_min(resolution(variance.dtype))

    def _without_values(
        self, seen: Observation, prior: Tensor | None, b: Tensor | None = None
    ) -> tuple[Observation, list[Tensor]]:
        """The samples less the values' estimate, and the coefficients of what is left of them."""
        slots, found = seen.y.shape[-1], self._values(seen, *self._data(seen, prior))
        s, doubt = (for_slots(field, slots) for field in found)
        factor = 1.0 if b is None else for_slots(b, slots)
        layer = apply(seen.h, self.transmitter.amplitudes()[1] * factor * s)
        return seen._replace(y=seen.y - layer.mT), [factor * doubt.sqrt()]

    def with_lasting_error(
        self, seen: Observation, noise_var: float | Tensor, channel: Channel
    ) -> Observation:
        """For the combiner: a held value leaks through the estimate's error alike in many slots.

        That part of the leak does not average out over the slots in which the channel stays.
        """
        slots = seen.y.shape[-1] // self.components
        lasting = energy(channel.slot_correlation(slots)).sum() / slots if channel.varies else slots
        leak = (seen.noise_var - check_variance("noise_var", noise_var, seen.y)).clamp_min(0)
        share = self.transmitter.amplitudes()[1].square().mean()
        return seen._replace(noise_var=seen.noise_var + leak * share * (lasting - 1))

    def combine(
        self, seen: Observation, mean: Tensor, variance: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`TwoStageReceiver.combine` on the slots of each component, `[..., D, Q]`."""
        count, b = self.components, self.coefficients
        options: dict[str, Any] = {"stack": True} if self.long else {}
        return self.receiver.combine(
            _by_component(seen, count),
            self.transmitter,
            mean.unflatten(-2, (count, -1)),
            variance.unflatten(-2, (count, -1)),
            weights,
            *([] if b is None else [for_components(b.to(seen.y), count)]),
            **options,
        )


def _by_component(seen: Observation, components: int) -> Observation:
    """Make each component's slots a block of its own: a new last batch dimension D."""
    h = seen.h.unflatten(-3, (1 if seen.h.shape[-3] == 1 else components, -1))
    y = seen.y.unflatten(-1, (components, -1)).transpose(-3, -2)
    return Observation(y, h, seen.noise_var[..., None])
