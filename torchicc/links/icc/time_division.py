"""Time division between data and computing: the rival of superposition in `AnalogLink`.

A block keeps its T slots, its bits and each layer's energy. The first C slots carry only the
values. Each of the next C carries the bits of two data symbols, and the rest carry one.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchicc._core.overrides import is_ours
from torchicc.detection import ChannelEstimate, Detection, Detector
from torchicc.detection.adapter import as_detection, by_slot, by_user, detect
from torchicc.detection.data_aided import Symbols
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.limits import TooLargeError
from torchicc.links.icc.receivers import TwoStageReceiver
from torchicc.links.icc.soft_detectors import AnalogSoftDetector
from torchicc.links.precoding import for_slots
from torchicc.links.reception import Observation, table_moments
from torchicc.modulation import Constellation, qam, symbol_logits


class TimeDivision(nn.Module):
    """The slots of a block, and the denser QAM with a detector like the `receiver`'s.

    Both QAMs are sent with the same distance between their points. The second detector is built
    from the arguments of the first and trained apart, so it cannot be `BilinearGaBP` or a user's.
    """

    def __init__(
        self, receiver: TwoStageReceiver, order: int, num_slots: int, computing_slots: int
    ) -> None:
        super().__init__()
        if 2 * computing_slots > num_slots:
            raise TooLargeError(
                f"time division with {computing_slots} slots for computing needs num_slots of at "
                f"least {2 * computing_slots}, got {num_slots}"
            )
        detector = receiver.detector
        are_ours = is_ours(type(receiver)) and is_ours(type(detector))
        if not (are_ours and isinstance(detector, Detector)):
            raise TooLargeError(
                f"time division sends {order**2} points in some slots, and can extend only "
                "TwoStageReceiver with one of the library's Detectors to those"
            )
        self.num_slots = num_slots
        self.computing_slots = computing_slots
        self.constellation = qam(order**2)
        maker, arguments, assigned = detector.recipe()
        self.detector = maker(**(arguments | assigned | {"constellation": qam(order**2)}))
        ratio = (_spacing(qam(order)) / _spacing(self.constellation)) ** 2
        # The power of each kind of slot, over the block's mean of that layer.
        self.plain_power = num_slots / (num_slots + computing_slots * (ratio - 2))
        self.dense_power = ratio * self.plain_power
        self.computing_power = num_slots / computing_slots

    def extra_repr(self) -> str:
        return f"computing_slots={self.computing_slots}"

    def arrange(
        self, symbols: Tensor, constellation: Constellation, data: Tensor, layer: Tensor
    ) -> Tensor:
        """The slots `[..., K, T]`.

        Args:
            symbols: The indices `[..., K, T]` of the data in `constellation`.
            data: The amplitude of each user's data, `[K or 1, 1]`.
            layer: The computing signal at its power in superposition, `[..., K, C]`.
        """
        paired = 2 * self.computing_slots
        pairs = symbols[..., :paired:2] * constellation.order + symbols[..., 1:paired:2]
        dense = self.dense_power**0.5 * self.constellation.points[pairs]
        plain = self.plain_power**0.5 * constellation.points[symbols[..., paired:]]
        data_slots = data * torch.cat((dense, plain), -1)
        computing = nn.functional.pad(self.computing_power**0.5 * layer, (0, data_slots.shape[-1]))
        return computing + nn.functional.pad(data_slots, (self.computing_slots, 0))

    def in_computing_slots(self, coefficients: Tensor | None) -> Tensor | None:
        """The rows of `coefficients [..., 1, D or T, K]` that are used."""
        return None if coefficients is None else coefficients[..., : self.computing_slots, :]


def _spacing(constellation: Constellation) -> float:
    points = constellation.points.detach()
    return float((points[1:] - points[0]).abs().min())


@dataclass(frozen=True)
class _DataSlots:
    """Slots of one kind, and the data symbols of the block that they carry."""

    slots: slice
    symbols: slice
    constellation: Constellation
    detector: nn.Module
    power: float


@dataclass(frozen=True)
class TimeDivisionDetector:
    """The `SoftDetector` under time division. It combines the values as `superposed` does."""

    computes: ClassVar[bool] = True  # decoded words can improve the channel estimate

    superposed: AnalogSoftDetector
    division: TimeDivision

    def detect(self, observation: Observation, prior: Tensor | None) -> tuple[Tensor, Detection]:
        if self.superposed.filler is not None:
            return self.superposed.detect(observation, prior)
        data, _ = self.superposed.transmitter.amplitudes()
        parts = []
        for kind in self._data_slots():
            y, h, noise_var = self._part(observation, kind.slots, kind.power * data.square())
            h = h * (kind.power**0.5 * data)
            slot_prior = None if prior is None else self._by_slot(prior, kind)
            noise_var = noise_var[..., None]
            detection = detect(kind.detector, kind.constellation, y.mT, h, noise_var, slot_prior)
            parts.append(by_user(detection.llr))
        llr = torch.cat(parts, -1)
        points = self.superposed.transmitter.constellation.points_like(observation.y)
        return llr, as_detection(by_slot(llr, self.division.num_slots), points)

    def detect_jointly(
        self, observation: PilotObservation, prior: Tensor | None
    ) -> tuple[Tensor, Detection, ChannelEstimate]:
        raise TypeError("time division has no detector that estimates the channel too")

    def soft_symbols(self, observation: Observation, llr: Tensor, posterior: Detection) -> Symbols:
        """The linear estimate of each user's value in the computing slots, and the soft data."""
        data, computing = self.superposed.transmitter.amplitudes()
        each_user = torch.eye(llr.shape[-2], dtype=llr.dtype, device=llr.device)
        estimate, explained = self.sums(observation, posterior, None, each_user)
        shape = *llr.shape[:-2], self.division.computing_slots, -1
        amplitude = self.division.computing_power**0.5 * computing
        means = [amplitude * for_slots(estimate, shape[-2]).expand(shape)]
        error_var = for_slots((1 - explained).clamp_min(0), shape[-2]).expand(shape)
        variances = [amplitude.square() * error_var]
        for kind in self._data_slots():
            weights = symbol_logits(self._by_slot(llr, kind)).exp()
            mean, variance = table_moments(weights, kind.constellation.points_like(observation.y))
            means.append(kind.power**0.5 * data * mean)
            variances.append(kind.power * data.square() * variance)
        return torch.cat(means, -2).mT, torch.cat(variances, -2).mT

    def sums(
        self, observation: Observation, data: Detection, known_bits: Tensor | None, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As in `AnalogSoftDetector`, from slots that hold no data."""
        count, boost = self.division.computing_slots, self.division.computing_power
        coefficients = self.division.in_computing_slots(self.superposed.coefficients)
        detector = replace(self.superposed, coefficients=coefficients)
        y, h, noise_var = self._part(observation, slice(count), boost * detector.held_power())
        lasting = detector.for_combiner(observation, count).noise_var - observation.noise_var
        computing = Observation(y / boost**0.5, h, noise_var / boost + lasting)
        no_data = y.new_zeros(*y.shape[:-2], count, h.shape[-1])
        return detector.combine(computing, no_data, no_data.real, weights)

    def _data_slots(self) -> list[_DataSlots]:
        division, superposed = self.division, self.superposed
        first, paired = division.computing_slots, 2 * division.computing_slots
        dense = division.constellation, division.detector, division.dense_power
        kinds = [_DataSlots(slice(first, paired), slice(paired), *dense)]
        if paired < division.num_slots:
            plain = superposed.transmitter.constellation, superposed.receiver.detector
            rest = slice(paired, None)
            kinds.append(_DataSlots(rest, rest, *plain, division.plain_power))
        return kinds

    def _by_slot(self, llr: Tensor, kind: _DataSlots) -> Tensor:
        """The LLRs `[..., slots, K, bits]` of these slots, from the block's `[..., K, T·b]`."""
        llr = llr.unflatten(-1, (self.division.num_slots, -1))[..., kind.symbols, :].flatten(-2)
        return by_slot(llr, llr.shape[-1] // kind.constellation.num_bits)

    def _part(self, observation: Observation, slots: slice, power: Tensor) -> Observation:
        """Some slots, in which the users send with this `power [..., K or 1]`."""
        y, h, noise_var = observation
        if self.superposed.leak is not None:
            data, _ = self.superposed.transmitter.amplitudes()
            excess = power - data.square() - self.superposed.held_power()
            noise_var = self.superposed.leak.noise_with(observation, excess)
        return Observation(y[..., slots], h if h.shape[-3] == 1 else h[..., slots, :, :], noise_var)
