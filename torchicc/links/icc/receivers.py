"""Receivers of the ICC links: from an observation to data and computing symbols."""

import math
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchicc._core.call import check_on_host
from torchicc._core.checks import check_call, check_count, check_stage, takes_argument, takes_prior
from torchicc._core.tensors import apply, energy, has_values, one_hot, resolution
from torchicc.aircomp import ClosedFormCombiner
from torchicc.detection import LMMSE, BilinearGaBP, ChannelEstimate, Detection, Detector
from torchicc.detection.adapter import as_detection, check_detector, detect, estimates_channel
from torchicc.detection.detector import takes_cells
from torchicc.detection.exhaustive import combinations
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.hardware.converter import Cells
from torchicc.limits import check_memory
from torchicc.links.icc.leak import ChannelLeak
from torchicc.links.icc.paper import decode_cosets, equalize, nearest_block
from torchicc.links.icc.transmitters import DirtyPaper, Superposition, Transmitter, given_data
from torchicc.links.precoding import for_slots, whitened
from torchicc.links.reception import Observation, apply_estimate
from torchicc.modulation import Constellation, symbol_logits
from torchicc.modulation.constellation import label_bits
from torchicc.stage import Stage
from torchicc.streams import uniform

_DOUBTFUL = 1e-3  # the size of an LLR whose decision the posterior does not share


class Estimate(NamedTuple):
    """What a receiver makes of a block."""

    llr: Tensor
    """Of the data bits, `[..., K, T, bits]`."""
    computing: Tensor
    """The probability of each computing symbol, `[..., K, S]`."""
    linear: Tensor | None = None
    """From a linear receiver, weights like `computing` that turn the alphabet into its estimate
    of s. They serve for sums of the symbols themselves."""


def accepts_prior(receiver: nn.Module) -> bool:
    """Whether a prior on the data bits reaches the receiver's detector."""
    if isinstance(receiver, TwoStageReceiver) and not takes_prior(receiver.detector):
        return False
    return takes_prior(receiver)


def accepts_points(receiver: nn.Module) -> bool:
    """Whether the receiver detects any table of points that it is given."""
    is_joint = estimates_channel(getattr(receiver, "detector", None))
    return takes_argument(receiver, "points") and not is_joint


def accepts_cells(receiver: nn.Module) -> bool:
    """Whether the cells of a converter reach a detector that takes them."""
    return takes_argument(receiver, "cells") and takes_cells(getattr(receiver, "detector", None))


class BlockReceiver(Stage):
    """Joint detection of the data and the computing symbols, for any transmitter.

    With `GaBP` or `EP` the cost is polynomial in K. With `MaximumLikelihood` it is exact MAP.
    The function estimate is the posterior mean of the sums. With `BilinearGaBP` it finds the
    channel too. Like the other receivers, it takes LLRs `prior [..., K, T, bits]` of the data.
    A caller who has `transmitter.points(dither)` already can pass them as `points=`. The `cells` of
    a converter go to the detector.
    """

    def __init__(self, detector: Detector | BilinearGaBP) -> None:
        super().__init__()
        if not estimates_channel(detector):
            check_stage("detector", detector, Detector)
        self.detector = detector

    def forward(
        self,
        seen: Observation,
        transmitter: Transmitter,
        dither: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        prior: Tensor | None = None,
        points: Tensor | None = None,
        cells: Cells | None = None,
    ) -> Estimate:
        y, h, noise_var = seen
        if points is None:
            points = transmitter.points(dither)
        detector = cast(Detector, self.detector)
        if cells is not None:
            detection = detector.block(
                y, h, noise_var, points, per_slot=True, prior=prior, cells=cells
            )
        elif prior is None:  # a subclass need not take one
            detection = detector.block(y, h, noise_var, points, per_slot=True)
        else:
            detection = detector.block(y, h, noise_var, points, per_slot=True, prior=prior)
        return Estimate(detection.llr, detection.computing_logits.softmax(-1))

    def jointly(
        self,
        seen: PilotObservation,
        transmitter: Transmitter,
        dither: Tensor | None,
        prior: Tensor | None,
    ) -> tuple[Estimate, ChannelEstimate]:
        """The same from pilots, with `BilinearGaBP` as the detector."""
        y, pilots, noise_var, gain, correlation = seen
        points = transmitter.points(dither)
        joint = cast(BilinearGaBP, self.detector).block(
            y, pilots, noise_var, points, gain=gain, correlation=correlation, prior=prior
        )
        estimate = Estimate(joint.llr, joint.computing_logits.softmax(-1))
        return estimate, ChannelEstimate(joint.channel, joint.error_var)


class PaperReceiver(Stage):
    """The receiver of Computing on Dirty Paper: LMMSE, modulo, quantiser and estimator (8).

    It separates the users in each slot, rounds to the data's grid continued over the plane, and
    takes the modulo. With those data it then tries all M^K computing symbols on the whole block.
    With another α than 1, a part (1 − α)·s stays as interference.

    It passes no gradient. Ties in (8), which are common, are broken at random with `generator`. The
    sign of each LLR is the paper's decision, and its size is the posterior given the LMMSE estimate
    of that slot, so that a decoder can use it. Given a `prior`, as from a decoder, that posterior
    decides the data.

    Args:
        max_candidates: The largest M^K that estimator (8) attempts.
    """

    def __init__(self, *, max_candidates: int = 2**18) -> None:
        super().__init__()
        self.max_candidates = check_count("max_candidates", max_candidates)
        self.demapper = LMMSE()

    def check_transmitter(self, transmitter: Transmitter) -> DirtyPaper:
        """Return `transmitter` if this receiver is made for it."""
        if not isinstance(transmitter, DirtyPaper):
            raise TypeError(f"PaperReceiver needs DirtyPaper, got {type(transmitter).__name__}")
        return transmitter

    @torch.no_grad()
    def forward(
        self,
        seen: Observation,
        transmitter: Transmitter,
        dither: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        prior: Tensor | None = None,
    ) -> Estimate:
        transmitter = self.check_transmitter(transmitter)
        order, users = transmitter.order, seen.h.shape[-1]
        candidates = combinations(order, users, self.max_candidates, seen.h.device)
        table = transmitter.points(dither)
        llr = self._slot_llr(seen, table, prior)
        if prior is None:
            data = decode_cosets(equalize(seen, transmitter.gain()), transmitter, dither)
            sign = 2.0 * label_bits(order, data.device)[data].to(llr) - 1
            llr = sign * (sign * llr).clamp_min(_DOUBTFUL)
        else:
            data = symbol_logits(llr).argmax(-1)
        priority = uniform((*data.shape[:-1], order), seen.y, generator=generator)
        computing = nearest_block(seen, given_data(table, data), candidates, priority)
        return Estimate(llr, one_hot(computing, order).to(priority))

    def _slot_llr(self, seen: Observation, table: Tensor, prior: Tensor | None) -> Tensor:
        """LLRs `[..., K, T, bits]`, with each slot as a block of its own."""
        differs_by_slot = table.ndim > 4 or table.shape[1] > 1
        if differs_by_slot:
            table = table.transpose(-4, -3)[..., None, :, :]
        if prior is not None:
            prior = prior.transpose(-3, -2)[..., None, :]
        y, noise_var = seen.y.mT[..., None], seen.noise_var[..., None]
        out = self.demapper.block(y, seen.h, noise_var, table, prior=prior)
        return out.llr[..., 0, :].transpose(-3, -2)


class TwoStageReceiver(Stage):
    """The baseline for superposition: detect the data with the computing signal as noise, then
    combine what is left, f̂ = uᴴ(y − H·d̂).

    This is a reconstruction: the paper does not give its baseline's receiver. The computing signal
    counts as independent between the antennas, so antenna n has the noise σ² + ρ·Σ_k |h_nk|². In
    `ICCLink`, the second stage is linear only for sums and means of the complex symbols. For other
    functions it turns a linear estimate of each user's symbol into probabilities.

    Args:
        detector: A detector for the transmitter's QAM, or a module `(y, h, noise_var) -> llr`.
        combiner: `ClosedFormCombiner` by default.
    """

    def __init__(self, detector: nn.Module, combiner: nn.Module | None = None) -> None:
        super().__init__()
        self.detector = check_detector(detector)
        self.combiner = ClosedFormCombiner() if combiner is None else combiner
        check_call("combiner", self.combiner, "h", "power", "noise_var", "weights")

    def check_transmitter(self, transmitter: Transmitter) -> Superposition:
        """Return `transmitter` if this receiver is made for it."""
        if not isinstance(transmitter, Superposition):
            raise TypeError(
                f"TwoStageReceiver needs Superposition, got {type(transmitter).__name__}"
            )
        if hasattr(self.detector, "constellation"):
            detected = cast(Constellation, self.detector.constellation)
            _check_constellation(detected, transmitter.constellation)
        return transmitter

    def detect(
        self,
        seen: Observation,
        transmitter: Superposition,
        coefficients: Tensor | None = None,
        *,
        prior: Tensor | None = None,
    ) -> Detection:
        """The data, slot by slot; each field is `[..., T, K, ...]`, and so is `prior`.

        A computing layer that is precoded with `coefficients` counts with its full covariance.
        """
        data, computing = self.check_transmitter(transmitter).amplitudes()
        if coefficients is not None:
            layer = seen.h * (computing * for_slots(coefficients, seen.y.shape[-1]))[..., None, :]
            y, h = whitened(seen.y.mT, seen.h * data, layer, seen.noise_var)
            return detect(self.detector, transmitter.constellation, y, h, 1.0, prior)
        noise = seen.noise_var[..., None, None] + (energy(seen.h) * computing.square()).sum(-1)
        whiten = noise.clamp_min(1e-24).rsqrt()
        y, h = seen.y.mT * whiten, seen.h * whiten[..., None] * data
        return detect(self.detector, transmitter.constellation, y, h, 1.0, prior)

    def detect_jointly(
        self, seen: PilotObservation, transmitter: Superposition, prior: Tensor | None
    ) -> tuple[Detection, ChannelEstimate]:
        """The same from pilots, with `BilinearGaBP` as the detector and `prior [..., K, T, bits]`.

        The computing signal adds to the noise of the data slots alone, so the pilots are scaled up.
        """
        data, computing = self.check_transmitter(transmitter).amplitudes()
        clean = torch.maximum(seen.noise_var, resolution(seen.y.dtype) * seen.gain.mean((-2, -1)))
        noise = clean + (seen.gain * computing.square()).sum(-1).mean(-1)
        lift = (noise / clean.clamp_min(torch.finfo(clean.dtype).tiny)).sqrt()[..., None, None]
        y = torch.cat((seen.y[..., : seen.pilots.shape[-1]] * lift, seen.data), -1)
        pilots = lift * seen.pilots / data[:, None]
        gain = seen.gain * data.square()
        joint = self.detector(
            y, pilots, noise, gain=gain, correlation=seen.correlation, prior=prior
        )
        llr, logits = joint.llr.transpose(-3, -2), joint.logits.transpose(-3, -2)
        detection = as_detection(llr, transmitter.constellation.points_like(y), logits)
        return detection, ChannelEstimate(joint.channel / data, joint.error_var / data.square())

    def combine(
        self,
        seen: Observation,
        transmitter: Superposition,
        mean: Tensor,
        variance: Tensor,
        weights: Tensor,
        coefficients: Tensor | None = None,
        *,
        stack: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Estimates of Σ_k weights[k, q]·s_k and the variance that they explain, both `[..., Q]`.

        Each s has unit power and is held over the slots. `mean` and `variance`, `[..., T, K]`,
        describe the data, and `coefficients [..., T or 1, K]` the precoding of s. On a changing
        channel, `stack` whitens each slot first, so that the cost is linear in T.
        """
        data, computing = transmitter.amplitudes()
        slots, users = mean.shape[-2:]
        residual = seen.y.mT - apply(seen.h, data * mean)
        leftover, weights = data.square() * variance, computing[:, None] * weights.conj()
        layer = seen.h if coefficients is None else seen.h * coefficients[..., None, :]
        if layer.shape[-3] == 1:  # the slots are averaged, whatever their reliability
            h, r, noise = seen.h[..., 0, :, :], residual.mean(-2), seen.noise_var / slots
            if coefficients is not None:
                weights = weights * coefficients.mT
                computing = computing * coefficients[..., 0, :]
            power = energy(computing) + leftover.mean(-2) / slots
        elif stack:  # slots act as further antennas
            errors = seen.h * leftover.clamp_min(1e-20).sqrt()[..., None, :]
            r, h = whitened(residual, layer, errors, seen.noise_var)
            r, h, noise = r.flatten(-2), h.flatten(-3, -2), torch.ones_like(seen.noise_var)
            power = computing.square().expand(users)
        else:  # slots act as further antennas, and each slot's data error as further users
            entries = seen.h[..., 0, :, :].numel() * slots * (slots + 1)
            check_memory(f"a combiner over {slots} changing slots", 32 * entries, "use fewer")
            identity = torch.eye(slots, device=mean.device)[:, None, :, None]
            errors = (seen.h.expand_as(layer)[..., None, :] * identity).flatten(-2)
            h = torch.cat((layer, errors), -1).flatten(-3, -2)
            r, noise = residual.flatten(-2), seen.noise_var
            layer_power = computing.square().expand(*leftover.shape[:-2], users)
            power = torch.cat((layer_power, leftover.flatten(-2)), -1)
            weights = nn.functional.pad(weights, (0, 0, 0, slots * users))
        u = self.combiner(h, power, noise, weights).conj()
        return (u * r[..., None]).sum(-2), (u * (h @ weights.to(h.dtype))).real.sum(-2)

    def forward(
        self,
        seen: Observation,
        transmitter: Transmitter,
        dither: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        prior: Tensor | None = None,
        leak: ChannelLeak | None = None,
    ) -> Estimate:
        """Both stages. A link whose channel estimate has an error describes that as `leak`."""
        transmitter = self.check_transmitter(transmitter)
        if prior is None:
            detection = self.detect(seen, transmitter)
            return self._estimate(seen, transmitter, detection, leak, stack=False)
        detection = self.detect(seen, transmitter, prior=prior.transpose(-3, -2))
        return self._estimate(seen, transmitter, detection, leak, stack=True)

    def jointly(
        self,
        seen: PilotObservation,
        transmitter: Superposition,
        dither: Tensor | None,
        prior: Tensor | None,
        leak: ChannelLeak | None = None,
    ) -> tuple[Estimate, ChannelEstimate]:
        """The same from pilots, with `BilinearGaBP` as the detector."""
        detection, channel = self.detect_jointly(seen, transmitter, prior)
        data_slots, _ = apply_estimate(seen, channel, 1.0)
        return self._estimate(data_slots, transmitter, detection, leak, stack=True), channel

    def _estimate(
        self,
        observation: Observation,
        transmitter: Superposition,
        data: Detection,
        leak: ChannelLeak | None,
        *,
        stack: bool,
    ) -> Estimate:
        """The posterior of each user's computing symbol, from its linear estimate."""
        users = observation.h.shape[-1]
        check_memory(f"combiners for {users} users", 64 * users**2, "use AnalogLink")
        if leak is not None:
            _, amplitude = transmitter.amplitudes()
            observation = leak.for_combiner(
                observation, amplitude.square(), observation.y.shape[-1]
            )
        each_user = torch.eye(users, dtype=data.variance.dtype, device=data.variance.device)
        combine = partial(self.combine, stack=True) if stack else self.combine
        s, explained = combine(observation, transmitter, data.mean, data.variance, each_user)
        explained = explained[..., None]
        alphabet = transmitter.constellation.points * (1 + 1j) / math.sqrt(2)
        match = 2 * (s[..., None] * alphabet.conj()).real
        # The estimate is μ·s plus noise of variance μ(1 − μ), where μ is what it explains.
        logits = (match - explained * energy(alphabet)) / (1 - explained).clamp_min(1e-6)
        circular = transmitter.order not in (2, 8)  # else these weights would not give s
        linear = (1 + match) / transmitter.order if circular else None
        return Estimate(data.llr.transpose(-3, -2), logits.softmax(-1), linear)


def _check_constellation(detected: Constellation, sent: Constellation) -> None:
    """Refuse a detector for other points than are sent, unless its points are being learned."""
    order = getattr(detected, "order", None)
    if order != sent.order:
        raise ValueError(f"detector has order {order}, but the data {sent.order}")

    def judge(distance: float) -> None:
        if not distance <= 2e-5:
            raise ValueError(f"detector must have the data's constellation, qam({order})")

    if has_values(detected.pairs) and not detected.pairs.requires_grad:
        check_on_host(judge, (detected.points - sent.points_like(detected.pairs)).abs().max())
