"""Expectation propagation on the real form of y = Hx + w."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
from torchicc.detection.quantized import (
    LEAST_SLACK,
    NARROW,
    Intervals,
    QuantizedProblem,
    real_vector,
    sample_cavities,
    sample_sites,
    tail_start,
)
from torchicc.hardware.converter import OPEN_END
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


class Likelihood(NamedTuple):
    """The Gaussian log-likelihood xᵀ·matched − xᵀ·gram·x/2 of the real symbols."""

    gram: Tensor
    matched: Tensor
    samples: Belief | None = None
    """If the samples are quantised, the sites `[B, T, 2N]` that stand for their cells."""


def _of_sites(h: Tensor, samples: Belief) -> Likelihood:
    gram = (h.mT * samples.precision[..., None, :]) @ h
    return Likelihood(gram, apply(h.mT, samples.shift), samples)


def match_cells(
    h: Tensor, cells: Intervals, noise: Tensor, likelihood: Likelihood | None, site: Belief
) -> Likelihood:
    """Match the moments of each sample's cavity times its cell. The first cavity is the prior."""
    precision, shift = _as_vectors(site.precision), _as_vectors(site.shift)
    if likelihood is None or likelihood.samples is None:
        mean, variance = apply(h, shift / precision), apply(h.square(), precision.reciprocal())
    else:
        covariance = regularized_inverse(likelihood.gram, precision)
        symbols = (covariance * (likelihood.matched + shift)[..., None, :]).sum(-1)
        mean, variance = sample_cavities(h, symbols, covariance, likelihood.samples)
    return _of_sites(h, sample_sites(cells, noise[:, None, None] / 2, mean, variance))


def expect(
    problem: Problem, denoiser: Denoiser, schedule: Tensor, run: Callable[..., Any] = operator.call
) -> Belief:
    """All iterations, each through `run`."""
    h = real_matrix(problem.h)
    prior = prior_moments(denoiser, h)
    shape = 2, 1, problem.h.shape[-1], *problem.y.shape[1::-1]
    precision = (prior.variance + SMALLEST_VARIANCE).reciprocal().expand(shape).contiguous()
    site = Belief(precision * prior.mean, precision)
    cells = problem.intervals() if isinstance(problem, QuantizedProblem) else None
    if cells is None:
        weighted = h.mT * (2 / problem.noise)[:, None, None, None]
        likelihood = Likelihood(weighted @ h, apply(weighted, real_vector(problem.y)))
    else:
        likelihood = run(match_cells, h, cells, problem.noise, None, site)
    *updates, last = schedule.to(h)
    for settings in updates:
        site = run(ep_iteration, likelihood.gram, likelihood.matched, denoiser, site, settings)
        if cells is not None:
            likelihood = run(match_cells, h, cells, problem.noise, likelihood, site)
    return cavity(likelihood.gram, likelihood.matched, site).scaled(1 / last[1])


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


def _expect_quantized(problem: QuantizedProblem, denoiser: Denoiser, settings: Tensor) -> Tensor:
    from torchicc.kernels.detection import quantized

    near, far = problem.cells
    if far is None:
        far = torch.full_like(near, complex(OPEN_END, OPEN_END))
    limits = quantized.Limits(SMALLEST_VARIANCE, tail_start(settings.dtype), NARROW, LEAST_SLACK)
    return quantized.expect(problem, near, far, denoiser.alphabet(), settings, limits)


class EP(Detector):
    """Unrolled expectation propagation (Céspedes et al., 2014). An iteration costs O(K³) per slot.

    Each real and imaginary part has a Gaussian site. The last iteration stops at the cavities,
    which are the output. So `variance_scale` is one number or `iterations` numbers, and the
    other settings are one number or `iterations` − 1.

    Given the `cells` of a converter, each part of each sample has a site too, which is renewed
    in every iteration (Wen et al., 2016). Two or three iterations then suffice with many antennas.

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
    _quantized_kernel = True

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

    def _takes_cells(self) -> bool:
        return inherits(self, EP, ("forward", "block", "posterior", "solve", "belief"))

    def belief(self, problem: Problem, denoiser: Denoiser) -> Belief:
        return expect(problem, denoiser, self.settings(), self.iterate)

    def footprint(self, problem: Problem, denoiser: Denoiser) -> int:
        matrices = problem.y.shape[1] * (2 * problem.h.shape[-1]) ** 2
        if isinstance(problem, QuantizedProblem):
            matrices = max(matrices, 2 * problem.y.shape[1] * problem.h.shape[-2:].numel())
        return max(matrices, super().footprint(problem, denoiser))

    def _fused(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, ...]:
        settings, alphabet = self.settings().to(problem.noise), denoiser.alphabet()
        if isinstance(problem, QuantizedProblem):
            return conclude(_expect_quantized(problem, denoiser, settings), table)
        options = *alphabet[2:], SMALLEST_VARIANCE
        beliefs = _expect(*problem, *alphabet[:2], settings, *options, borrowed=3)
        return conclude(beliefs, table)
