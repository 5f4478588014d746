"""Receivers of the ICC links: from an observation to data and computing symbols."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc.aircomp import ClosedFormCombiner
from torchicc.checks import check_count, check_stage, has_values
from torchicc.detection import LMMSE, Detection, Detector
from torchicc.detection.exhaustive import combinations
from torchicc.detection.linear import regularized_inverse
from torchicc.execution import chunks
from torchicc.limits import check_memory
from torchicc.links.demodulation import check_call, check_detector, detect
from torchicc.links.icc.precoding import for_slots, whitened
from torchicc.links.icc.transmitters import DirtyPaper, Superposition, Transmitter
from torchicc.links.uplink import Observation
from torchicc.modulation.constellation import label_bits
from torchicc.planes import apply, energy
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


class BlockReceiver(Stage):
    """Joint detection of the data and the computing symbols, for any transmitter.

    With `GaBP` or `EP` the cost is polynomial in K. With `MaximumLikelihood` it is exact MAP.
    The function estimate is the posterior mean of the sums.
    """

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.detector = check_stage("detector", detector, Detector)

    def forward(
        self,
        seen: Observation,
        transmitter: Transmitter,
        dither: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Estimate:
        out = self.detector.block(*seen, transmitter.points(dither), per_slot=True)
        return Estimate(out.llr, out.computing_logits.softmax(-1))


class PaperReceiver(Stage):
    """The receiver of Computing on Dirty Paper: LMMSE, modulo, quantiser and estimator (8).

    It passes no gradient, and is matched to α = 1. Ties in (8), which are common, are broken at
    random with `generator`. The sign of each LLR is the paper's decision, and its size is the
    posterior given the LMMSE estimate of that slot, so that a decoder can use it.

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
    ) -> Estimate:
        transmitter = self.check_transmitter(transmitter)
        order, users = transmitter.order, seen.h.shape[-1]
        candidates = combinations(order, users, self.max_candidates, seen.h.device)
        data = decode_cosets(equalize(seen, transmitter.gain()), transmitter, dither)
        table = transmitter.points(dither)
        points = table.expand(*data.shape, order, order)
        given_data = points.gather(-1, data[..., None, None].expand(*data.shape, order, 1))[..., 0]
        priority = uniform((*data.shape[:-1], order), seen.y, generator=generator)
        computing = nearest_block(seen, given_data, candidates, priority)
        sign = 2.0 * label_bits(order, data.device)[data].to(priority) - 1
        llr = sign * (sign * self._slot_llr(seen, table)).clamp_min(_DOUBTFUL)
        return Estimate(llr, nn.functional.one_hot(computing, order).to(priority))

    def _slot_llr(self, seen: Observation, table: Tensor) -> Tensor:
        """LLRs `[..., K, T, bits]`, with each slot as a block of its own."""
        shared = table.ndim == 4 and table.shape[1] == 1
        table = table if shared else table.transpose(-4, -3)[..., None, :, :]
        out = self.demapper.block(seen.y.mT[..., None], seen.h, seen.noise_var[..., None], table)
        return out.llr[..., 0, :].transpose(-3, -2)


def equalize(seen: Observation, gain: Tensor) -> Tensor:
    """x̂ = (HᴴH + σ²I)⁻¹Hᴴy in the paper's units, where H includes the gain c; `[..., K, T]`."""
    h = seen.h * gain
    ridge = seen.noise_var[..., None, None].expand(*seen.noise_var.shape, 1, h.shape[-1])
    inverse = regularized_inverse(h.mH @ h, ridge.clamp_min(1e-30))
    return apply(inverse, apply(h.mH, seen.y.mT)).mT


def decode_cosets(estimate: Tensor, transmitter: DirtyPaper, dither: Tensor | None) -> Tensor:
    """The data labels `[..., K, T]`: the nearest fine-lattice point, modulo the coarse lattice.

    The fine lattice is shifted by a data point, which is the offset ε at any scale.
    """
    side, cosets = math.isqrt(transmitter.order), transmitter.cosets
    z = estimate / transmitter.scale()[:, None]
    if dither is not None:
        z = z + transmitter.span(dither)
    to_basis = torch.linalg.inv(transmitter.lattice.generator.to(z.real))

    def residue(point: Tensor) -> Tensor:
        fine = transmitter.quantize(side * (point - cosets[0]))
        digits = (torch.view_as_real(fine) @ to_basis).round().long() % side
        return digits[..., 0] * side + digits[..., 1]

    return residue(cosets).argsort()[residue(z)]


def nearest_block(seen: Observation, x: Tensor, candidates: Tensor, priority: Tensor) -> Tensor:
    """Estimator (8): the computing symbols `[..., K]` that minimise Σ_t ‖y_t − H·x_t(s)‖².

    `x [..., K, T, S]` holds each user's points under its decided data. Among symbols that give
    a user the same block, the one with the highest `priority [..., K, S]` is returned.
    """
    users, slots, order = x.shape[-3:]
    batch = x.shape[:-3]
    y = seen.y.expand(*batch, -1, -1).reshape(-1, *seen.y.shape[-2:]).mT
    h = seen.h.expand(*batch, -1, -1, -1).reshape(-1, *seen.h.shape[-3:])
    flat, user = x.reshape(-1, users, slots, order), torch.arange(users, device=x.device)[:, None]
    best = []
    for chunk in chunks(len(flat), y.shape[1:].numel() * candidates.shape[1], x.device):
        sent = flat[chunk].transpose(1, 2)[:, :, user, candidates]  # [B, T, K, C]
        distance = torch.view_as_real(y[chunk, :, :, None] - h[chunk] @ sent).square()
        best.append(distance.sum((1, 2)).sum(-1).argmin(-1))
    found = candidates.T[torch.cat(best)].view(*batch, users)
    chosen = x.gather(-1, found[..., None, None].expand(*batch, users, slots, 1))
    return torch.where((x == chosen).all(-2), priority, -1).argmax(-1)


class TwoStageReceiver(Stage):
    """The baseline for superposition: detect the data with the computing signal as noise, then
    combine what is left, f̂ = uᴴ(y − H·d̂).

    This is a reconstruction: the paper does not give its baseline's receiver.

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
            own, data = self.detector.constellation, transmitter.constellation
            if (order := getattr(own, "order", None)) != data.order:
                raise ValueError(f"detector has order {order}, but the data {data.order}")
            fixed = has_values(own.pairs) and not own.pairs.requires_grad
            if fixed and not torch.allclose(own.points, data.points_like(own.pairs), atol=1e-5):
                raise ValueError(f"detector must have the data's constellation, qam({order})")
        return transmitter

    def detect(
        self, seen: Observation, transmitter: Superposition, coefficients: Tensor | None = None
    ) -> Detection:
        """The data, slot by slot; each field is `[..., T, K, ...]`.

        A computing layer that is precoded with `coefficients` counts with its full covariance.
        """
        data, computing = self.check_transmitter(transmitter).amplitudes()
        if coefficients is not None:
            layer = seen.h * (computing * for_slots(coefficients, seen.y.shape[-1]))[..., None, :]
            y, h = whitened(seen.y.mT, seen.h * data, layer, seen.noise_var)
            return detect(self.detector, transmitter.constellation, y, h, 1.0)
        noise = seen.noise_var[..., None, None] + (energy(seen.h) * computing.square()).sum(-1)
        whiten = noise.clamp_min(1e-24).rsqrt()
        y, h = seen.y.mT * whiten, seen.h * whiten[..., None] * data
        return detect(self.detector, transmitter.constellation, y, h, 1.0)

    def combine(
        self,
        seen: Observation,
        transmitter: Superposition,
        mean: Tensor,
        variance: Tensor,
        weights: Tensor,
        coefficients: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Estimates of Σ_k weights[k, q]·s_k and the variance that they explain, both `[..., Q]`.

        Each s has unit power and is held over the slots. `mean` and `variance`, `[..., T, K]`,
        describe the data, and `coefficients [..., T or 1, K]` the precoding of s.
        """
        data, computing = transmitter.amplitudes()
        slots, users = mean.shape[-2:]
        residual = seen.y.mT - apply(seen.h, data * mean)
        leftover, weights = data.square() * variance, computing[:, None] * weights.conj()
        layer = seen.h if coefficients is None else seen.h * coefficients[..., None, :]
        if layer.shape[-3] == 1:  # the mean over the slots is sufficient
            h, r, noise = seen.h[..., 0, :, :], residual.mean(-2), seen.noise_var / slots
            if coefficients is not None:
                weights = weights * coefficients.mT
                computing = computing * coefficients[..., 0, :]
            power = energy(computing) + leftover.mean(-2) / slots
        else:  # slots act as further antennas, and each slot's data error as further users
            entries = seen.h[..., 0, :, :].numel() * slots * (slots + 1)
            check_memory(f"a combiner over {slots} changing slots", 32 * entries, "use fewer")
            identity = torch.eye(slots, device=mean.device)[:, None, :, None]
            errors = (seen.h.expand_as(layer)[..., None, :] * identity).flatten(-2)
            h = torch.cat((layer, errors), -1).flatten(-3, -2)
            r, noise = residual.flatten(-2), seen.noise_var
            own = computing.square().expand(*leftover.shape[:-2], users)
            power = torch.cat((own, leftover.flatten(-2)), -1)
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
    ) -> Estimate:
        transmitter = self.check_transmitter(transmitter)
        out, users = self.detect(seen, transmitter), seen.h.shape[-1]
        check_memory(f"combiners for {users} users", 64 * users**2, "use AnalogLink")
        each = torch.eye(users, dtype=out.variance.dtype, device=out.variance.device)
        s, explained = self.combine(seen, transmitter, out.mean, out.variance, each)
        alphabet = transmitter.constellation.points * (1 + 1j) / math.sqrt(2)
        match, explained = 2 * (s[..., None] * alphabet.conj()).real, explained[..., None]
        # The estimate is μ·s plus noise of variance μ(1 − μ), where μ is what it explains.
        logits = (match - explained * energy(alphabet)) / (1 - explained).clamp_min(1e-6)
        circular = transmitter.order not in (2, 8)  # else these weights would not give s
        linear = (1 + match) / transmitter.order if circular else None
        return Estimate(out.llr.transpose(-3, -2), logits.softmax(-1), linear)
