"""The soft detectors that the ICC links bring to the `IterativeReceiver`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, cast

import torch
from torch import Tensor, nn

from torchicc._core.checks import takes_argument, takes_prior
from torchicc._core.tensors import apply, energy, resolution
from torchicc.detection import ChannelEstimate, Detection
from torchicc.detection.adapter import as_detection, by_slot, by_user
from torchicc.detection.data_aided import Symbols
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.hardware.converter import Cells
from torchicc.links.frame import bits_to_symbols
from torchicc.links.icc.leak import ChannelLeak
from torchicc.links.icc.receivers import Estimate, TwoStageReceiver
from torchicc.links.icc.transmitters import Superposition, Transmitter
from torchicc.links.precoding import for_components, for_slots
from torchicc.links.reception import Observation, table_moments
from torchicc.modulation import symbol_logits
from torchicc.modulation.demapping import CERTAIN


@dataclass(frozen=True)
class DiscreteSoftDetector:
    """For `ICCLink`. Its posterior is the `Estimate` of the link's receiver."""

    computes: ClassVar[bool] = True

    receiver: nn.Module
    transmitter: Transmitter
    dither: Tensor | None
    generator: torch.Generator | None
    leak: ChannelLeak | None
    points: Tensor | None = None
    """Those that leave a transmit chain, in place of the transmitter's."""
    cells: Cells | None = None

    def detect(self, observation: Observation, prior: Tensor | None) -> tuple[Tensor, Estimate]:
        # A user's own receiver gets only the optional arguments that it has.
        options: dict[str, Tensor | ChannelLeak | Cells] = {}
        if prior is not None and takes_prior(self.receiver):
            options["prior"] = self._by_symbol(prior)
        if self.leak is not None and takes_argument(self.receiver, "leak"):
            options["leak"] = self.leak
        if self.points is not None:
            options["points"] = self.points
        if self.cells is not None:
            options["cells"] = self.cells
        estimate = self.receiver(
            observation, self.transmitter, self.dither, generator=self.generator, **options
        )
        llr = estimate.llr.flatten(-2)
        if prior is not None and "prior" not in options:
            llr = llr + prior
        return llr, estimate

    def detect_jointly(
        self, observation: PilotObservation, prior: Tensor | None
    ) -> tuple[Tensor, Estimate, ChannelEstimate]:
        if prior is not None:
            prior = self._by_symbol(prior)
        jointly = cast(Callable[..., tuple[Estimate, ChannelEstimate]], self.receiver.jointly)
        if takes_argument(jointly, "leak"):
            jointly = partial(jointly, leak=self.leak)
        estimate, channel = jointly(observation, self.transmitter, self.dither, prior=prior)
        return estimate.llr.flatten(-2), estimate, channel

    def soft_symbols(self, observation: Observation, llr: Tensor, posterior: Estimate) -> Symbols:
        """The bits and the computing symbol are taken as independent."""
        data = symbol_logits(self._by_symbol(llr)).exp()
        weights = posterior.computing[..., None, :, None] * data[..., None, :]
        points = self.transmitter.points(self.dither) if self.points is None else self.points
        return table_moments(weights.flatten(-2), points.flatten(-2))

    def _by_symbol(self, llr: Tensor) -> Tensor:
        """From `[..., K, T·b]` to `[..., K, T, b]`."""
        return llr.unflatten(-1, (-1, self.transmitter.order.bit_length() - 1))


@dataclass(frozen=True)
class AnalogSoftDetector:
    """For `AnalogLink`. Its posterior is the `Detection` of the data, `[..., T, K, ...]`.

    In a long block, the mean over the slots tells the held values well before the data are known.
    With `cancel_values` that estimate is taken off first, since a large value would otherwise
    shift all of a user's symbols the same way, which no code can mend.
    """

    computes: ClassVar[bool] = True

    receiver: TwoStageReceiver
    transmitter: Superposition
    num_components: int
    coefficients: Tensor | None
    cancel_values: bool
    filler: Tensor | None
    """The sent bits `[..., K, T·b]` of blocks that carry no data, and so need no detection."""
    leak: ChannelLeak | None

    def detect(self, observation: Observation, prior: Tensor | None) -> tuple[Tensor, Detection]:
        if self.filler is not None:
            llr = CERTAIN * (2 * self.filler.to(observation.noise_var) - 1)
            points = self.transmitter.constellation.points_like(observation.y)
            return llr, as_detection(by_slot(llr, observation.y.shape[-1]), points)
        coefficients = self._coefficients(observation)
        if self.cancel_values:
            observation, coefficients = self._without_values(observation, prior)
        # A user's own receiver gets only the optional arguments that its link needs.
        precoded = () if coefficients is None else (coefficients,)
        options = {} if prior is None else {"prior": by_slot(prior, observation.y.shape[-1])}
        detection = self.receiver.detect(observation, self.transmitter, *precoded, **options)
        return by_user(detection.llr), detection

    def detect_jointly(
        self, observation: PilotObservation, prior: Tensor | None
    ) -> tuple[Tensor, Detection, ChannelEstimate]:
        if prior is not None:
            prior = prior.unflatten(-1, (observation.data.shape[-1], -1))
        detection, channel = self.receiver.detect_jointly(
            observation, self.transmitter, prior=prior
        )
        return by_user(detection.llr), detection, channel

    def soft_symbols(self, observation: Observation, llr: Tensor, posterior: Detection) -> Symbols:
        """The soft data plus the linear estimate of each user's own value."""
        data_mean, data_variance = self._soft_data(observation, llr)
        value_mean, value_variance = self._soft_values(observation, data_mean, data_variance)
        data, computing = self.transmitter.amplitudes()
        mean = data * data_mean + computing * value_mean
        variance = data**2 * data_variance + computing**2 * value_variance
        return mean.mT, variance.mT

    def sums(
        self, observation: Observation, data: Detection, known_bits: Tensor | None, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What `combine` gives once the detected or known data are off."""
        mean, variance = data.mean, data.variance
        if known_bits is not None:
            constellation = self.transmitter.constellation
            symbols = bits_to_symbols(known_bits, constellation.num_bits)
            mean = constellation.points[symbols].mT.to(mean)
            variance = torch.zeros_like(variance)
        observation = self.for_combiner(observation, observation.y.shape[-1])
        return self.combine(observation, mean, variance, weights)

    def for_combiner(self, observation: Observation, slots: int) -> Observation:
        """The same with the leak of components that are held over their share of `slots`."""
        if self.leak is None:
            return observation
        return self.leak.for_combiner(observation, self.held_power(), slots // self.num_components)

    def combine(
        self, observation: Observation, mean: Tensor, variance: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`TwoStageReceiver.combine` on the slots of each component, `[..., D, Q]`."""
        count = self.num_components
        coefficients = self._coefficients(observation)
        precoded = () if coefficients is None else (for_components(coefficients, count),)
        combine = self.receiver.combine
        if self.cancel_values:
            combine = partial(combine, stack=True)
        return combine(
            _by_component(observation, count),
            self.transmitter,
            mean.unflatten(-2, (count, -1)),
            variance.unflatten(-2, (count, -1)),
            weights,
            *precoded,
        )

    def held_power(self) -> Tensor:
        """The power `[..., K or 1]` with which each user sends its value."""
        _, amplitude = self.transmitter.amplitudes()
        if self.coefficients is None:
            return amplitude.square()
        return amplitude.square() * energy(self.coefficients).mean(-2)

    def _coefficients(self, observation: Observation) -> Tensor | None:
        return None if self.coefficients is None else self.coefficients.to(observation.y)

    def _soft_data(self, observation: Observation, llr: Tensor | None) -> Symbols:
        """The mean and the variance of the data symbols, `[..., T, K]`."""
        users, slots = observation.h.shape[-1], observation.y.shape[-1]
        constellation = self.transmitter.constellation
        if llr is None:
            llr = observation.noise_var.new_zeros(users, slots * constellation.num_bits)
        weights = symbol_logits(by_slot(llr, slots)).exp()
        return table_moments(weights, constellation.points_like(observation.y))

    def _soft_values(self, observation: Observation, mean: Tensor, variance: Tensor) -> Symbols:
        """The estimate of each standardised value and its error variance, `[..., T or 1, K]`."""
        users, slots = observation.h.shape[-1], observation.y.shape[-1]
        each_user = torch.eye(users, dtype=variance.dtype, device=variance.device)
        estimate, explained = self.combine(observation, mean, variance, each_user)
        error_var = (1 - explained).clamp_min(resolution(variance.dtype))
        return for_slots(estimate, slots), for_slots(error_var, slots)

    def _without_values(
        self, observation: Observation, prior: Tensor | None
    ) -> tuple[Observation, Tensor]:
        """The samples less the values' estimate, and the coefficients of what is left of them."""
        estimate, error_var = self._soft_values(observation, *self._soft_data(observation, prior))
        coefficients = self._coefficients(observation)
        precoded = 1.0 if coefficients is None else for_slots(coefficients, observation.y.shape[-1])
        _, amplitude = self.transmitter.amplitudes()
        layer = apply(observation.h, amplitude * precoded * estimate)
        return observation._replace(y=observation.y - layer.mT), precoded * error_var.sqrt()


def _by_component(observation: Observation, components: int) -> Observation:
    """Make each component's slots a block of its own: a new last batch dimension D."""
    y, h, noise_var = observation
    is_constant = h.shape[-3] == 1
    h = h.unflatten(-3, (1 if is_constant else components, -1))
    y = y.unflatten(-1, (components, -1)).transpose(-3, -2)
    return Observation(y, h, noise_var[..., None])
