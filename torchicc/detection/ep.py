"""Expectation propagation on the real form of y = Hx + w."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc._core.overrides import inherits
from torchicc._core.tensors import apply, real_matrix
from torchicc.detection.denoisers import (
    Belief,
    BlockDenoiser,
    Denoiser,
    from_alphabet,
    prior_moments,
)
from torchicc.detection.detector import Detector
from torchicc.detection.gabp import damp
from torchicc.detection.linear import regularized_inverse
from torchicc.detection.operators import Operator
from torchicc.detection.outputs import conclude, empty_beliefs
from torchicc.detection.problem import Problem
from torchicc.modulation import Constellation
from torchicc.parameters import Bounded, schedule

SMALLEST_VARIANCE = 1e-6


def _as_vectors(planes: Tensor) -> Tensor:
    """From `[2, 1, K, T, B]` to `[B, T, 2K]`."""
    return planes[:, 0].flatten(0, 1).permute(2, 1, 0)


def _as_planes(vectors: Tensor) -> Tensor:
    """From `[B, T, 2K]` to `[2, 1, K, T, B]`."""
    return vectors.permute(2, 1, 0).unflatten(0, (2, 1, -1)).contiguous()


def cavity(gram: Tensor, matched: Tensor, site: Belief) -> Belief:
    """The marginals of the Gaussian posterior under the sites, each without its own site.

    With Σ = (gram + diag λ)⁻¹ and site means a, the precision 1/Σ_kk − λ_k is computed as
    (Σ·gram)_kk/Σ_kk, which loses no digits when a site is sharp.
    """
    mean = _as_vectors(site.shift / site.precision)
    covariance = regularized_inverse(gram, _as_vectors(site.precision))
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-20)
    precision = ((covariance * gram).sum(-1) / variance).clamp_min(0)
    correction = (covariance * (matched - apply(gram, mean))[..., None, :]).sum(-1)
    return Belief(_as_planes(correction / variance + precision * mean), _as_planes(precision))


def ep_iteration(
    gram: Tensor, matched: Tensor, denoiser: Denoiser, site: Belief, settings: Tensor
) -> Belief:
    """Match the moments of each cavity times the prior.

    A site below `min_precision` is raised to it and matches the mean alone. Where that leaves
    no precision, the old site stays.
    """
    damping, variance_scale, min_precision = settings.unbind()
    belief = cavity(gram, matched, site).scaled(1 / variance_scale)
    mean, variance = denoiser.moments(belief, belief)
    precision = torch.maximum(1 / (variance + SMALLEST_VARIANCE) - belief.precision, min_precision)
    step = damping * (precision > 0)
    return Belief(
        damp(site.shift, mean * (precision + belief.precision) - belief.shift, step),
        damp(site.precision, precision, step),
    )


def expect(
    problem: Problem, denoiser: Denoiser, schedule: Tensor, run: Callable[..., Any] = operator.call
) -> Belief:
    """All iterations, each through `run`."""
    h = real_matrix(problem.h)
    weighted = h.mT * (2 / problem.noise)[:, None, None, None]
    gram, matched = (
        weighted @ h,
        apply(weighted, torch.cat((problem.y.real, problem.y.imag), -1)),
    )
    prior = prior_moments(denoiser, h)
    shape = 2, 1, problem.h.shape[-1], *matched.shape[1::-1]
    precision = (prior.variance + SMALLEST_VARIANCE).reciprocal().expand(shape).contiguous()
    site = Belief(precision * prior.mean, precision)
    *updates, last = schedule.to(h)
    for settings in updates:
        site = run(ep_iteration, gram, matched, denoiser, site, settings)
    return cavity(gram, matched, site).scaled(1 / last[1])


def _defined(*inputs: Any) -> Tensor:
    y, h, noise, points, prior, settings, separable, real, _ = inputs
    denoiser = from_alphabet(points, prior, separable, real)
    return expect(Problem(y, h, noise).normalized(), denoiser, settings).packed()


_expect = Operator(
    "expect(Tensor y, Tensor h, Tensor noise, Tensor points, Tensor prior, Tensor settings, "
    "bool separable, bool real, float smallest_variance) -> Tensor",
    "ep",
    _defined,
    empty_beliefs,
)


class EP(Detector):
    """Unrolled expectation propagation (Céspedes et al., 2014). An iteration costs O(K³) per slot.

    Each real and imaginary part has a Gaussian site. The last iteration stops at the cavities,
    which are the output. So `variance_scale` is one number or `iterations` numbers, and the
    other settings are one number or `iterations` − 1.

    Args:
        damping: The weight of the new site, in [0, 1].
        variance_scale: Multiplies the cavity variances; above 1 it tempers them.
        min_precision: If given, a site that would have less precision gets this much. By
            default a site that would turn negative keeps its old value, as published. That rule
            jumps, which hides part of the gradient, so set this for training.
        tied: Share each setting among the iterations.
        trainable: Whether the settings get gradients.
    """

    _adjoint = True

    def __init__(
        self,
        constellation: Constellation | None = None,
        iterations: int = 10,
        *,
        damping: float | Sequence[float] = 0.1,
        variance_scale: float | Sequence[float] = 1.0,
        min_precision: float | Sequence[float] | None = None,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations)
        setting = functools.partial(Bounded, size=iterations - 1, tied=tied, trainable=trainable)
        self.damping = setting("damping", damping, high=1)
        self.variance_scale = setting("variance_scale", variance_scale, size=iterations)
        self.min_precision = (
            None if min_precision is None else setting("min_precision", min_precision)
        )

    def settings(self) -> Tensor:
        """Damping, variance scale and least precision of each iteration, `[iterations, 3]`."""
        return schedule(self.iterations, self.damping, self.variance_scale, self.min_precision)

    def _scheduled(self) -> int | None:
        return self.variance_scale.size if inherits(self, EP, ["settings"]) else None

    def belief(self, problem: Problem, denoiser: Denoiser) -> Belief:
        return expect(problem, denoiser, self.settings(), self.iterate)

    def footprint(self, problem: Problem, denoiser: Denoiser) -> int:
        matrices = problem.y.shape[1] * (2 * problem.h.shape[-1]) ** 2
        return max(matrices, super().footprint(problem, denoiser))

    def _fused(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, ...]:
        settings, alphabet = self.settings().to(problem.noise), denoiser.alphabet()
        options = *alphabet[2:], SMALLEST_VARIANCE
        beliefs = _expect(*problem, *alphabet[:2], settings, *options, borrowed=3)
        return conclude(beliefs, table)
