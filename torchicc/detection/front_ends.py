"""Rotations of the antennas that keep the noise white and lose nothing, but change the graph."""

import torch
from torch import Tensor

from torchicc._core.tensors import apply, energy, resolution
from torchicc.detection.operators import Operator
from torchicc.detection.problem import Problem


def triangular(problem: Problem) -> Problem:
    """Qᴴy = Rx + w, from H = QR. For two users the graph becomes a tree.

    Users are factorised from the weakest to the strongest, who gets a row free of interference.
    R keeps its columns in the users' order.
    R is the Cholesky factor of HᴴH, loaded by its rounding error so that any H has one.
    """
    y, h, noise = problem
    order = energy(h.detach()).sum(-2, keepdim=True).argsort(stable=True)
    h = h.gather(-1, order.expand_as(h))
    gram = h.mH @ h
    loading = (
        4 * resolution(h.dtype) * gram.diagonal(dim1=-2, dim2=-1).real + resolution(h.dtype) ** 2
    )
    lower = torch.linalg.cholesky_ex(gram + torch.diag_embed(loading))[0]
    rotation = torch.linalg.solve_triangular(lower, h.mH, upper=False)
    upper = lower.mH.gather(-1, order.argsort().expand_as(lower))
    return Problem(apply(rotation, y), upper, noise)


def _empty(y: Tensor, h: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    users = h.shape[-1]
    rotated = y.new_empty(*y.shape[:2], users), h.new_empty(*h.shape[:2], users, users)
    return *rotated, noise.new_empty(noise.shape)


triangularize = Operator(
    "triangularize(Tensor y, Tensor h, Tensor noise) -> (Tensor, Tensor, Tensor)",
    "triangular",
    lambda *problem: triangular(Problem(*problem).normalized()),
    _empty,
)


def orthogonal(problem: Problem) -> Problem:
    """Uᴴy = ΣVᴴx + w, from H = UΣVᴴ. The rows become orthogonal, whatever the correlation.

    The gradient treats U as a constant, since that of an SVD is infinite at equal singular values.
    """
    y, h, noise = problem
    rotation = torch.linalg.svd(h.detach(), full_matrices=False).U.mH
    return Problem(apply(rotation, y), rotation @ h, noise)


FRONT_ENDS = {"none": lambda problem: problem, "qr": triangular, "svd": orthogonal}
