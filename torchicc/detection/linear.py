"""The linear MMSE detector."""

from typing import Any

import torch
from torch import Tensor

from torchicc._core.tensors import apply, resolution, to_planes
from torchicc.detection.denoisers import (
    Belief,
    BlockDenoiser,
    Denoiser,
    from_alphabet,
    prior_moments,
)
from torchicc.detection.detector import Detector
from torchicc.detection.operators import Operator
from torchicc.detection.outputs import conclude, empty_beliefs
from torchicc.detection.problem import Problem


def regularized_inverse(gram: Tensor, ridge: Tensor) -> Tensor:
    """(gram + diag(ridge))⁻¹ for `gram [..., K, K]` and `ridge [..., K]`, real or complex.

    The ridge is kept above the rounding error of `gram`, so a singular one does no harm.
    """
    rounding = resolution(gram.dtype) * gram.detach().diagonal(dim1=-2, dim2=-1).real
    return torch.linalg.inv_ex(gram + torch.diag_embed(torch.maximum(ridge, 2 * rounding)))[0]


def equalize(problem: Problem, denoiser: Denoiser) -> Belief:
    """The unbiased linear estimate of each symbol, as a belief."""
    y, h, noise = problem
    prior = prior_moments(denoiser, noise)
    mean = torch.complex(*prior.mean[:, 0]).permute(2, 1, 0).expand(-1, -1, h.shape[-1])
    variance = prior.variance.sum(0)[0].permute(2, 1, 0).clamp_min(resolution(h.dtype))
    gram = h.mH @ h
    inverse = regularized_inverse(gram, noise[:, None, None] / variance)
    matched = apply(h.mH, y - apply(h, mean))
    error = inverse.diagonal(dim1=-2, dim2=-1).real.clamp_min(resolution(h.dtype))
    weight = 2 / (error * noise[:, None, None])
    precision = (inverse * gram.mT).real.sum(-1).clamp_min(0) * weight
    shift = apply(inverse, matched) * weight + precision * mean
    precision = precision.expand(shift.shape).permute(2, 1, 0)
    return Belief(to_planes(shift, 2, 1, 0)[:, None], precision[None, None])


def _defined(y: Tensor, h: Tensor, noise: Tensor, *alphabet: Any) -> Tensor:
    return equalize(Problem(y, h, noise).normalized(), from_alphabet(*alphabet)).packed()


_equalize = Operator(
    "equalize(Tensor y, Tensor h, Tensor noise, Tensor points, Tensor prior, "
    "bool separable, bool real) -> Tensor",
    "ep",
    _defined,
    empty_beliefs,
)


class LMMSE(Detector):
    """Linear MMSE estimation, made unbiased and demapped as a scalar Gaussian channel.

    x̂ = m + (HᴴH + noise_var·V⁻¹)⁻¹·Hᴴ(y − Hm), where m and V are the prior means and
    variances of the symbols. With prior LLRs this is soft interference cancellation.

    >>> from torchicc.modulation import qam
    >>> h = torch.tensor([[1, 0.5j], [0.2, -1]])
    >>> LMMSE(qam(16))(h @ qam(16).points[[3, 9]], h, 0.0).logits.argmax(-1)
    tensor([3, 9])
    """

    _adjoint = True

    def belief(self, problem: Problem, denoiser: Denoiser) -> Belief:
        return equalize(problem, denoiser)

    def _working_set(self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser) -> int:
        slots = problem.h.shape[1] if denoiser.prior is None else problem.y.shape[1]
        matrices = 10 * slots * problem.h.shape[-1] ** 2
        return matrices + super()._working_set(problem, denoiser, table)

    def _fused(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, ...]:
        return conclude(_equalize(*problem, *denoiser.alphabet(), borrowed=3), table)
