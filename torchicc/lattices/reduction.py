"""Checking and reducing bases. Rows are basis vectors."""

import cmath
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, check_number, check_option, public
from torchicc.lattices.precision import exact_product, integers_as_reals
from torchicc.limits import TooLargeError

MAX_LENGTH = 4096
"""The most coordinates of a lattice's points. Its basis is held as a dense matrix."""
MAX_ROWS = 1024
"""The most rows of a basis that is checked or reduced."""
_SKEWED = 2**10  # the condition number above which rounding in a basis starts to show
_UNITS = {"gaussian": 1j, "eisenstein": cmath.exp(2j * math.pi / 3)}
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Reduced(NamedTuple):
    """A reduced basis and its Gram-Schmidt form, in double precision on the CPU."""

    basis: Tensor  # [..., n, m]
    transform: Tensor  # [..., n, n], unimodular: basis = transform @ the original
    projector: Tensor  # [..., m, n]: x @ projector is x in Gram-Schmidt coordinates
    mu: Tensor  # [..., n, n]: column i is row i of the basis in those coordinates
    norms: Tensor  # [..., n]: the squared lengths of the Gram-Schmidt vectors


def as_basis(name: str, value: Any) -> Tensor:
    """A tensor, an array or nested lists as a floating-point tensor `[..., n, m]`."""
    try:
        value = as_tensor(name, value)
    except TypeError as error:
        raise TypeError(str(error).replace("an array of numbers", "a matrix of numbers")) from None
    if value.ndim < 2 or not 0 < value.shape[-2] <= value.shape[-1]:
        raise ValueError(
            f"{name} must have n independent rows of length m ≥ n ≥ 1, got shape "
            f"{list(value.shape)}"
        )
    check_size(f"the length of {name}'s rows", value.shape[-1], MAX_LENGTH)
    if not (value.is_floating_point() or value.is_complex()):
        return integers_as_reals(name, value, 53)
    return value if value.dtype in _DTYPES else value.double()


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse a dense basis that would be too large."""
    if size > limit:
        raise TooLargeError(
            f"{what} must be at most {limit}, got {size}; cut the vectors into blocks, and give "
            f"those to a smaller lattice as a batch"
        )


def check_ring(basis: Tensor, ring: str) -> None:
    """Say so if a ring is chosen for a real basis."""
    if check_option("ring", ring, _UNITS) != "gaussian" and not basis.is_complex():
        warnings.warn(
            f"ring={ring!r} has no effect on a real basis, whose coefficients are integers; "
            f"give a complex basis, or leave ring out",
            stacklevel=4,
        )


def to_real(x: Tensor) -> Tensor:
    """Complex `[..., m]` as `[..., 2m]`, with each real part before its imaginary part."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x


def to_complex(x: Tensor) -> Tensor:
    """The inverse of `to_real`."""
    return torch.complex(x[..., 0::2], x[..., 1::2])


def real_basis(basis: Tensor, ring: str = "gaussian") -> Tensor:
    """The real `[..., 2n, 2m]` with rows b₁, u·b₁, b₂, ... of a complex basis, u = j or ω."""
    unit = _UNITS[check_option("ring", ring, _UNITS)]
    if not basis.is_complex():
        return basis
    return to_real(torch.stack((basis, unit * basis), -2).flatten(-3, -2))


def in_double(x: Tensor) -> Tensor:
    """`x` in double precision, complex if it is."""
    return x.to(torch.promote_types(x.dtype, torch.float64))


def rounding_error(basis: Tensor) -> float:
    """The relative error of the entries. Integers are taken as exact."""
    planes = to_real(basis.detach())
    return torch.finfo(torch.float64 if planes.equal(planes.round()) else planes.dtype).eps


def _singular_values(rows: Tensor) -> Tensor:
    """Those of the rows scaled to unit length, the largest first."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return torch.linalg.svdvals(rows / lengths.clamp_min(1e-300))


def is_skewed(basis: Tensor) -> bool:
    """Whether the rows are so nearly dependent that their combinations lose many digits."""
    values = _singular_values(basis.detach().cpu())
    return bool(values[0] > _SKEWED * values[-1])


def check_independent(name: str, basis: Tensor) -> None:
    """Refuse `basis [..., n, m]` if its rows are dependent to within their rounding error."""
    check_size(f"the number of {name}'s rows", basis.shape[-2], MAX_ROWS)
    rows = in_double(basis.detach().cpu())
    if not rows.isfinite().all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    values = _singular_values(rows)
    ranks = (values > 2 * rounding_error(basis) * values[..., :1]).sum(-1)
    if (ranks < basis.shape[-2]).any():
        kind = "double" if rounding_error(basis) < 1e-10 else "single"
        raise ValueError(
            f"{name} is singular, or too nearly so for {kind} precision: its {basis.shape[-2]} "
            f"rows must be linearly independent, but to within rounding have rank "
            f"{int(ranks.min())}. If they are independent, "
            + ("give them as doubles" if kind == "single" else "scale their largest columns down")
        )


def reduce(basis: Tensor, delta: float = 0.99, *, deep: bool = False) -> Reduced:
    """LLL on real bases `[..., n, m]`. Deep insertions take longer, and shorten a later search."""
    from torchicc.kernels.lattices import search as kernel
    from torchicc.kernels.runtime import run_parallel

    *batch, n, m = basis.shape
    check_size("the dimension of a basis to reduce", n, 2 * MAX_ROWS)
    rows = basis.detach().to("cpu", torch.float64).reshape(-1, n, m).numpy().copy()
    count = len(rows)
    transform = np.tile(np.eye(n), (count, 1, 1))
    stars, mu, norms = np.zeros((count, n, m)), np.zeros((count, n, n)), np.ones((count, n))
    grain = max(1, 2**14 // n**3)
    run_parallel(kernel.reduce, count, rows, transform, stars, mu, norms, delta, deep, grain=grain)
    if not (np.isfinite(norms).all() and (np.abs(transform) < 2**53).all()):
        raise ValueError("the basis is singular, or too nearly so to reduce in double precision")
    parts = rows, transform, (stars / norms[..., None]).swapaxes(1, 2), mu, norms
    return Reduced(*(torch.from_numpy(part).reshape(*batch, *part.shape[1:]) for part in parts))


@public
def lll(basis: Tensor, *, delta: float = 0.99, ring: str = "gaussian") -> tuple[Tensor, Tensor]:
    """LLL-reduce each of the bases `[..., n, m]`.

    Returns the reduced bases and unimodular int64 matrices, with reduced = transform @ basis.
    The gradient treats the transform as fixed. A complex basis is reduced over the integers, as
    the 2n vectors b₁, u·b₁, b₂, ..., where u is j, or ω = exp(2πj/3) for `ring="eisenstein"`.

    >>> lll(torch.tensor([[1.0, 0.0], [7.0, 2.0]]))[1].tolist()
    [[1, 0], [-7, 1]]
    """
    basis = as_basis("basis", basis)
    if not 0.25 < check_number("delta", delta) < 1:
        raise ValueError(f"delta must lie strictly between 0.25 and 1, got {delta}")
    check_ring(basis, ring)
    check_independent("basis", basis)
    rows = real_basis(in_double(basis), ring)
    transform = reduce(rows, float(delta)).transform.to(basis.device)
    reduced = exact_product(transform, rows)
    reduced = to_complex(reduced) if basis.is_complex() else reduced
    return reduced.to(basis.dtype), transform.long()
