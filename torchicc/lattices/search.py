"""Exact search for closest points and shortest vectors, with one basis or a batch of them."""

import math

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, batch_shape, check_count, public
from torchicc.lattices.precision import exact_product, integer_points
from torchicc.lattices.reduction import (
    Reduced,
    as_basis,
    check_independent,
    check_ring,
    in_double,
    real_basis,
    reduce,
    to_real,
)
from torchicc.limits import TooLargeError, check_memory

MAX_DIMENSION = 40
"""The largest number of real dimensions that the exact search accepts."""
MAX_COUNT = 4096
_FAR = 2**32  # lattice steps from the origin, beyond which a target is moved before the search


def check_searchable(dimension: int) -> None:
    """Refuse a search whose time would be out of reach."""
    if dimension > MAX_DIMENSION:
        raise TooLargeError(
            f"exact search is limited to {MAX_DIMENSION} real dimensions, got {dimension}; "
            "use Lattice.babai, or a Product of smaller lattices"
        )


def check_list(name: str, count: int) -> int:
    """Return `count` if a search can keep that many points."""
    return check_count(name, count, 1, MAX_COUNT)


def check_points(name: str, x: object, length: int, is_complex: bool) -> Tensor:
    """Return `x [..., length]` as real floating-point coordinates."""
    x = as_tensor(name, x)
    if x.is_complex() and not is_complex:
        raise TypeError(f"{name} must be real, as the lattice is, got {x.dtype}")
    if x.ndim == 0 or x.shape[-1] != length:
        raise ValueError(f"{name} must have shape [..., {length}], got {list(x.shape)}")
    if not (x.is_floating_point() or x.is_complex()):
        x = integer_points(name, x)
    return to_real(x.to(torch.promote_types(x.dtype, torch.complex64))) if is_complex else x


def enumerate_points(
    reduced: Reduced, x: Tensor | None, count: int, bound: float = math.inf
) -> Tensor:
    """The `count` points nearest to `x [..., m]`, or without `x` the shortest up to sign.

    Gives coordinates `[..., count, n]` in the reduced basis, nearest first, as doubles on the
    CPU. They are NaN where x is not finite, or too few points lie below the squared `bound`.
    """
    from torchicc.kernels.lattices import search as kernel
    from torchicc.kernels.runtime import run_parallel

    *bases, n = reduced.norms.shape
    check_searchable(n)
    queries = math.prod(bases if x is None else batch_shape(basis=bases, x=x.shape[:-1]))
    what = f"a list of {count} points for each of {queries} targets"
    check_memory(what, 24 * queries * count * n, "use a smaller batch or count")
    if x is None:
        targets, start = torch.zeros_like(reduced.norms), None
    else:
        targets, start = _targets(reduced, x.detach().to("cpu", torch.float64)[..., None, :])
    batch = targets.shape[:-1]
    which = np.broadcast_to(np.arange(math.prod(bases)).reshape(bases), batch).flatten()
    found, distances = np.full((queries, count, n), math.nan), np.full((queries, count), math.inf)
    run_parallel(
        kernel.search,
        queries,
        reduced.mu.reshape(-1, n, n).numpy(),
        reduced.norms.reshape(-1, n).numpy(),
        which,
        targets.reshape(-1, n).contiguous().numpy(),
        bound,
        x is None,
        found,
        distances,
        grain=max(1, 2**17 // (count * n**3)),
    )
    if count > 1:
        found = found[np.arange(queries)[:, None], distances.argsort(1, kind="stable")]
    points = torch.from_numpy(found).view(*batch, count, n)
    return points if start is None else points + start


def _targets(reduced: Reduced, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """`x [..., 1, m]` in Gram-Schmidt coordinates `[..., n]`, less a lattice point if it is far.

    That point's coordinates come second. Without it, projecting would round the fraction away.
    """
    targets, start = x @ reduced.projector, None
    if (targets.abs() > _FAR).any():
        start = torch.linalg.solve_triangular(reduced.mu, targets.mT, upper=True).mT.round()
        start = start.where(start.abs() < 2**53, 0)
        targets = (x - exact_product(start, reduced.basis)) @ reduced.projector
    return targets[..., 0, :], start


def nearest_plane(reduced: Reduced, x: Tensor) -> Tensor:
    """Babai's point for `x [..., m]`, as coordinates in the one reduced basis, on x's device."""
    remainder, mu = x.detach() @ reduced.projector.to(x), reduced.mu.to(x)
    columns = []
    for level in reversed(range(len(mu))):
        columns.append(torch.floor(remainder[..., level] + 0.5))
        remainder = remainder[..., :level] - columns[-1][..., None] * mu[:level, level]
    return torch.stack(columns[::-1], -1)


def as_integers(coordinates: Tensor) -> Tensor:
    """Coordinates from a search as int64."""
    if not coordinates.is_meta and not (coordinates.abs() < 2**53).all():
        raise ValueError(
            "a point to decode must be finite, and within 2^50 lattice steps of the origin"
        )
    return coordinates.long()


def _search(basis: Tensor, x: Tensor | None, count: int, ring: str) -> Tensor:
    rows = real_basis(in_double(basis.detach()), ring)
    check_searchable(rows.shape[-2])
    check_list("count", count)
    check_ring(basis, ring)
    check_independent("basis", basis)
    reduced = reduce(rows)
    found = exact_product(enumerate_points(reduced, x, count), reduced.transform)
    return as_integers(found).to(basis.device)


@public
def closest_points(basis: Tensor, x: Tensor, count: int = 1, *, ring: str = "gaussian") -> Tensor:
    """The int64 coordinates `[..., count, n]` of the lattice points nearest to `x [..., m]`.

    The nearest comes first. The batch dimensions of `basis [..., n, m]` and `x` broadcast. For a
    complex basis there are 2n coordinates: a pair (a, b) stands for the coefficient a + b·u,
    where u is j, or ω = exp(2πj/3) for `ring="eisenstein"`.

    >>> closest_points(torch.tensor([[2.0, 0.0], [1.0, 2.0]]), torch.tensor([3.2, 1.7]), 2).tolist()
    [[1, 1], [2, 1]]
    """
    basis = as_basis("basis", basis)
    return _search(basis, check_points("x", x, basis.shape[-1], basis.is_complex()), count, ring)


@public
def shortest_vectors(basis: Tensor, count: int = 1, *, ring: str = "gaussian") -> Tensor:
    """The int64 coordinates `[..., count, n]` of the shortest non-zero vectors of each basis.

    The shortest comes first, and of each pair ±v only one is given. Complex bases are treated as
    in `closest_points`; a vector's multiples by the other units count as further vectors.

    >>> shortest_vectors(torch.tensor([[5.0, 1.0], [4.0, 1.0]])).abs().tolist()
    [[1, 1]]
    """
    return _search(as_basis("basis", basis), None, count, ring)
