"""Whether floating point can hold a point, or tell the words of a code apart."""

import torch
from torch import Tensor

from torchicc._core.tensors import has_values

_SMALL = 2**10  # an integer up to here leaves single precision 13 bits for the fraction


def integers_as_reals(name: str, x: Tensor, bits: int) -> Tensor:
    """Integers of at most `bits` bits as doubles, which hold them exactly."""
    x = x.long()
    if has_values(x) and (beyond := (x > 2**bits) | (x < -(2**bits))).any():
        raise ValueError(
            f"{name} holds {int(x[beyond][0])}, but double precision takes integers only up to "
            f"2^{bits} here; scale the problem down"
        )
    return x.double()


def integer_points(name: str, x: Tensor) -> Tensor:
    """Integer points in the default precision if they are all small, and otherwise as doubles."""
    x = integers_as_reals(name, x, 50)
    small = not has_values(x) or bool((x.abs() <= _SMALL).all())
    return x.to(torch.get_default_dtype()) if small else x


def exact_product(counts: Tensor, rows: Tensor) -> Tensor:
    """`counts @ rows` for whole `counts`, in doubles.

    If `rows` are whole too, it is exact even where the terms that cancel exceed 2^53.
    """
    product = counts @ rows
    if not (product.numel() and has_values(counts) and has_values(rows)):
        return product
    left, right = counts.detach().nan_to_num(0, 0, 0), rows.detach()
    if left.abs().max() * right.abs().sum(-2).max() <= 2**53:
        return product
    if not (right.equal(right.round()) and right.abs().max() <= 2**53):
        return product
    exact = (left.cpu().long() @ right.cpu().long()).to(product)  # overflows cancel too
    return torch.where(product.abs() < 2**62, exact + (product - product.detach()), product)


def check_resolution(spacing: float, size: float, growth: float, dtype: torch.dtype) -> None:
    """Refuse a code whose words rounding alone could confuse.

    Args:
        spacing: A lower bound on the distance between two words.
        size: The length of the longest point that is held in `dtype`.
        growth: How much longer than that the code's inner values get, which are doubles.
    """

    def resolves(kind: torch.dtype) -> bool:
        error = size * (torch.finfo(kind).eps + growth * torch.finfo(torch.float64).eps)
        return 4 * error < spacing

    if not resolves(dtype):
        kind, cure = (
            ("single", "call .double() on it, and give it doubles")
            if resolves(torch.float64)
            else ("double", "use a smaller prime or fewer symbols per dimension")
        )
        raise ValueError(
            f"the words of this code are about {spacing:.1e} apart, which {kind} precision "
            f"cannot resolve even without noise; {cure}"
        )
