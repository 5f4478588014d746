"""Precoders for a sum in the air, under a power limit for each user and block.

User k sends b_k·s_k with |b_k| ≤ 1, and the receiver takes mᴴy for Σ w_k·s_k. For independent
values of unit variance, and gains that are known up to an error of variance e_k, that leaves

    MSE = Σ |mᴴh_k·b_k − w_k|² + |m|²·(σ² + Σ e_k·|b_k|²).

All but `Unaligned` cancel the phase of mᴴh_k. They differ in the sizes |b_k| and in the beam m.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import (
    batch_shape,
    check_count,
    check_number,
    check_option,
    check_variance,
)
from torchicc._core.tensors import as_complex, energy
from torchicc.aircomp.beamforming import Beamformer, check_gains, check_weights
from torchicc.aircomp.combiners import ClosedFormCombiner
from torchicc.execution import exportable
from torchicc.parameters import Bounded
from torchicc.stage import Stage

_FAINT = 1e-15  # below this share of the strongest gain or weight, a user counts as absent


@exportable
class Precoding(NamedTuple):
    """What the users and the receiver do in one block."""

    coefficients: Tensor
    """b `[..., K]`, each of size at most 1."""
    beam: Tensor
    """m `[..., N]`. The estimate of the sum is mᴴy."""
    mse: Tensor
    """The error `[...]` to expect for independent values of unit variance."""


class Scene(NamedTuple):
    """A precoder's problem, scaled to a power limit, a largest gain and a largest weight of 1."""

    h: Tensor  # [..., N, K]
    weights: Tensor  # [..., K]
    noise: Tensor  # [..., 1]
    error: Tensor  # [..., K]
    level: Tensor  # what h was divided by, [..., 1]


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a/b, and 0 where b is too small to count. The gradient is finite."""
    counts = b > _FAINT**2
    return a / b.where(counts, 1.0) * counts


class Precoder(Stage):
    """Base of the precoders. A new one implements `control`, the rule for one antenna.

    Args:
        beamformer: Makes one antenna of several: a module `(h, weights) -> m`, by default
            `Beamformer()`.
        power: The share of the power limit that a user may spend. It is learnable if below 1.
    """

    unbiased = False
    """Whether the users who send arrive with exactly their weights, whatever the noise."""

    def __init__(
        self, beamformer: nn.Module | None = None, *, power: float = 1.0, trainable: bool = True
    ) -> None:
        super().__init__()
        if not isinstance(beamformer, nn.Module | None):
            raise TypeError(
                f"beamformer must be a module such as Beamformer(), got {beamformer!r:.40}"
            )
        if check_number("power", power, 0.0, 1.0) < 1e-12:
            raise ValueError(f"power must be from 1e-12 to 1, got {power}")
        self.beamformer = Beamformer(trainable=trainable) if beamformer is None else beamformer
        self.power = Bounded("power", power, high=1, trainable=trainable and power < 1)

    def forward(
        self,
        h: Tensor,
        noise_var: float | Tensor,
        *,
        weights: Tensor | None = None,
        error_var: float | Tensor = 0.0,
    ) -> Precoding:
        """The design for `h [..., N, K]`. Batch dimensions broadcast.

        Args:
            noise_var: σ² over the power limit, a float or `[...]`.
            weights: w `[..., K]`, at least 0. A user with the weight 0 is silent.
            error_var: The variance of each entry of (true channel − `h`), a float or `[..., K]`.
        """
        h = check_gains(h)
        weights, power = check_weights(weights, h), self.power().to(h.real)
        noise = check_variance("noise_var", noise_var, h)[..., None] / power
        error = check_variance("error_var", error_var, h)
        shape = batch_shape(
            h=h[..., 0, :].shape,
            noise_var=noise.shape,
            weights=weights.shape,
            error_var=error.shape,
        )
        level = _positive(h.detach().abs().amax((-2, -1)))[..., None]
        top = _positive(weights.amax(-1, keepdim=True))  # b can depend on it, so it has a gradient
        h, weights = h / level[..., None], weights / top
        weights = weights * (weights > _FAINT)
        noise, error = (noise / level / level).clamp_max(1 / _FAINT**2), error / level / level
        scene = Scene(h, weights.expand(shape), noise, error.expand(shape), level)
        b, beam, mse = self.design(scene)
        return Precoding(
            b * power.sqrt(), beam * (top / level / power.sqrt()), mse * top[..., 0] ** 2
        )

    def design(self, scene: Scene) -> Precoding:
        """The design for the scaled problem."""
        return self.align(scene, self.beamformer(scene.h, scene.weights))

    def align(self, scene: Scene, beam: Tensor) -> Precoding:
        """The design along `beam`: phases cancelled, and sizes and scale from `control`."""
        beam = ratio(beam, _root(energy(beam).sum(-1, keepdim=True)))
        heard = (beam.conj()[..., None] * scene.h).sum(-2)
        gain = _root(energy(heard))
        size, scale = self.control(gain.expand_as(scene.weights), scene)
        noise = scene.noise + (scene.error * size.square()).sum(-1, keepdim=True)
        misfit = (scale * gain * size - scene.weights).square().sum(-1)
        mse = misfit + (scale * noise * scale)[..., 0]
        return Precoding(size * ratio(heard.conj(), gain), scale * beam, mse)

    def control(self, gain: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        """The sizes |b_k| `[..., K]` and the receiver's scale `[..., 1]`, for `gain` = |mᴴh_k|."""
        raise TypeError(f"{type(self).__name__} must implement control(gain, scene)")


def lmmse_beam(combiner: nn.Module, scene: Scene, b: Tensor) -> Tensor:
    """The beam of least error for the coefficients `b`."""
    noise = scene.noise[..., 0] + (scene.error * energy(b)).sum(-1)
    return combiner(scene.h, energy(b), noise, (b * scene.weights)[..., None])[..., 0]


class Unaligned(Precoder):
    """The baseline: the users ignore the channel, and the receiver takes the LMMSE beam.

    With more users than antennas, its error in Rayleigh fading is at least K − N in the mean.
    """

    def __init__(self, *, power: float = 1.0, trainable: bool = True) -> None:
        super().__init__(power=power, trainable=trainable)
        del self.beamformer
        self.combiner = ClosedFormCombiner()

    def design(self, scene: Scene) -> Precoding:
        b = as_complex(scene.weights)
        beam = lmmse_beam(self.combiner, scene, b)
        misfit = energy((beam.conj()[..., None] * scene.h).sum(-2) * b - b).sum(-1)
        noise = scene.noise[..., 0] + (scene.error * energy(b)).sum(-1)
        return Precoding(b, beam, misfit + energy(beam).sum(-1) * noise)


class FullPower(Precoder):
    """Everyone sends at the limit, with aligned phases, and the receiver takes the best scale.

    In a weighted sum, the sizes follow the weights.
    """

    def control(self, gain: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        share = scene.weights.square()
        received = (share * (gain.square() + scene.error)).sum(-1, keepdim=True) + scene.noise
        return scene.weights, ratio((share * gain).sum(-1, keepdim=True), received)


class UniformForcing(Precoder):
    """Everyone inverts their gain, and the weakest sends at the limit.

    The error is σ² times `noise_factor`. With one antenna in Rayleigh fading, its mean is infinite.
    """

    unbiased = True

    def control(self, gain: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        need = ratio(scene.weights, gain)
        scale = need.amax(-1, keepdim=True)
        return ratio(need, scale), scale


class TruncatedInversion(Precoder):
    """Users invert their gain, and stay silent if |mᴴh_k|² is below a threshold g.

    A user at the threshold sends at the limit. Who is silent passes no gradient. With one antenna
    and a fixed g in Rayleigh fading, the MSE is K·(1 − exp(−g)) + σ²/g, and the mean power is
    g·E₁(g). Papers that limit only the mean power to P have σ²·E₁(g)/P as the second term.

    Args:
        threshold: g. By default each block takes its best one.
        criterion: What is best: the least `mse`, which silences everyone in strong noise, or the
            largest `correlation` with the sum, for a vote or wherever the scale does not matter.

    The other arguments are those of `Precoder`.
    """

    unbiased = True

    def __init__(
        self,
        beamformer: nn.Module | None = None,
        *,
        threshold: float | None = None,
        criterion: str = "mse",
        power: float = 1.0,
        trainable: bool = True,
    ) -> None:
        super().__init__(beamformer, power=power, trainable=trainable)
        if threshold is not None and check_number("threshold", threshold, 0.0) == 0:
            raise ValueError("threshold must be above 0; UniformForcing silences nobody")
        self.threshold = threshold
        self.criterion = check_option("criterion", criterion, ("mse", "correlation"))
        if threshold is not None and criterion != "mse":
            raise ValueError("criterion chooses the threshold, so give only one of the two")

    def control(self, gain: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        need = ratio(scene.weights, gain)  # the scale at which a user sends at the limit
        if self.threshold is None:
            scale = _best_cut(need, scene, self.criterion)
        else:
            scale = (scene.level / math.sqrt(self.threshold)).expand_as(need[..., :1])
        return ratio(need * (need <= scale), scale), scale


def _best_cut(need: Tensor, scene: Scene, criterion: str) -> Tensor:
    """The best of the scales that let in the strongest 0, 1, ..., K users."""
    need, order = need.sort(-1)
    signal = (scene.weights.gather(-1, order).square() * (need > 0)).cumsum(-1)
    noise = (scene.error.gather(-1, order) * need.square()).cumsum(-1) + scene.noise * need.square()
    merit = signal - noise if criterion == "mse" else ratio(signal.square(), signal + noise)
    merit, best = merit.max(-1, keepdim=True)
    return need.gather(-1, best) * (merit > 0)


class OptimalPower(Precoder):
    """The sizes and the scale of least error: weak users send at the limit, and the rest invert.

    >>> OptimalPower()(torch.tensor([[0.5, 4.0]]), 0.25).coefficients.real
    tensor([1.0000, 0.2500])
    """

    def control(self, gain: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
        match, received = gain * scene.weights, gain.square() + scene.error
        need = ratio(match, received)
        order = need.argsort(-1, descending=True)
        # The best scale if the weakest 1, 2, ..., K users are at the limit. The largest is right.
        scales = ratio(
            match.gather(-1, order).cumsum(-1), received.gather(-1, order).cumsum(-1) + scene.noise
        )
        scale = scales.amax(-1, keepdim=True)
        return ratio(need, scale).clamp_max(1), scale


class JointMMSE(OptimalPower):
    """The beam and the powers together, so that weak users may fall short of their weights.

    From the beamformer's beam, it takes in turns `OptimalPower` for the beam and the LMMSE beam
    for those powers, carried on by `momentum`. The best design met is returned, which may be a
    local optimum. An iteration costs O(N·K·min(N, K)).

    The other arguments are those of `Precoder`.
    """

    def __init__(
        self,
        beamformer: nn.Module | None = None,
        *,
        iterations: int = 10,
        momentum: float = 0.9,
        power: float = 1.0,
        trainable: bool = True,
    ) -> None:
        super().__init__(beamformer, power=power, trainable=trainable)
        self.iterations = check_count("iterations", iterations)
        self.momentum = Bounded("momentum", momentum, high=1, trainable=trainable)
        self.combiner = ClosedFormCombiner()

    def design(self, scene: Scene) -> Precoding:
        design = super().design(scene)
        if scene.h.shape[-2] == 1:
            return design
        best, last, momentum = design, design.beam, self.momentum().to(scene.weights)
        for _ in range(self.iterations):
            beam = lmmse_beam(self.combiner, scene, design.coefficients)
            design, last = self.align(scene, beam + momentum * (beam - last)), beam
            best = _better(best, design)
        return best


def _better(a: Precoding, b: Precoding) -> Precoding:
    wins = b.mse < a.mse
    coefficients = b.coefficients.where(wins[..., None], a.coefficients)
    return Precoding(coefficients, b.beam.where(wins[..., None], a.beam), b.mse.where(wins, a.mse))


def _positive(x: Tensor) -> Tensor:
    return x.where(x >= torch.finfo(x.dtype).tiny, 1.0)


def _root(x: Tensor) -> Tensor:
    """√x, and 0 where x is too small to count. The gradient is finite."""
    return x.clamp_min(_FAINT**2).sqrt() * (x > _FAINT**2)
