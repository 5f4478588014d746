"""Numbers as base-p digits, whose sums a prime field can carry without wrapping."""

import itertools

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, check_count, check_integers, check_number, public
from torchicc._core.tensors import has_values
from torchicc.algebra import is_prime
from torchicc.stage import Stage
from torchicc.streams import uniform

__all__ = ["FixedPoint", "digit_count", "field_order", "from_digits", "to_digits"]

_INT64 = 2**63


def digit_count(size: int, p: int) -> int:
    """The fewest base-p digits that hold every integer in [0, size).

    >>> digit_count(64, 2), digit_count(65, 2)
    (6, 7)
    """
    size, p = check_count("size", size), check_count("p", p, 2)
    return next(length for length in itertools.count(1) if p**length >= size)


def field_order(num_users: int, p: int, q: int | None = None) -> int:
    """A prime q in which K digits add without wrapping: K·(p − 1) ≤ q − 1 (Lemma 1).

    Returns `q` if it is such a prime, and the smallest one if `q` is None.

    >>> [field_order(users, 2) for users in (2, 3, 4, 5)]
    [3, 5, 5, 7]
    """
    largest = check_count("num_users", num_users) * (check_count("p", p, 2) - 1)
    smallest = next(filter(is_prime, itertools.count(largest + 1)))
    if q is None:
        return smallest
    if not is_prime(check_count("q", q, 2)):
        raise ValueError(f"q must be a prime, got {q}; the smallest valid one is {smallest}")
    if q < smallest:
        raise ValueError(
            f"q={q} breaks Lemma 1: the digits of {num_users} users in base {p} add up to "
            f"{largest}, which would wrap; q must be a prime of at least {smallest}"
        )
    return int(q)


def _powers(p: int, length: int, largest: int, device: torch.device) -> Tensor:
    """p^(l − 1), ..., p, 1, if l digits of at most `largest` compose within int64."""
    if length > 63:
        raise ValueError(f"{length} digits overflow 64-bit integers")
    powers = [check_count("p", p, 2) ** place for place in reversed(range(length))]
    if largest * sum(powers) >= _INT64:
        raise ValueError(f"{length} digits of up to {largest} in base {p} overflow 64-bit integers")
    return torch.tensor(powers, dtype=torch.int64, device=device)


@public
def to_digits(values: Tensor, p: int, length: int) -> Tensor:
    """Integers `[...]` in [0, p^length) as digits `[..., length]`, the most significant first.

    >>> to_digits(torch.tensor(11), 2, 6).tolist()
    [0, 0, 1, 0, 1, 1]
    """
    values, p = as_tensor("values", values), check_count("p", p, 2)
    powers = _powers(p, check_count("length", length), p - 1, values.device)
    return check_integers("values", values, p ** int(length))[..., None] // powers % p


@public
def from_digits(digits: Tensor, p: int) -> Tensor:
    """The integers `[...]` of digits `[..., length]`. A digit may exceed p − 1, as sums do.

    >>> from_digits(to_digits(torch.tensor([11, 63]), 2, 6).sum(0), 2)
    tensor(74)
    """
    digits = check_integers("digits", digits)
    if digits.ndim == 0:
        raise ValueError("digits must have shape [..., length], got []")
    largest = int(digits.abs().max()) if digits.numel() and has_values(digits) else 0
    return (digits * _powers(p, digits.shape[-1], max(largest, 1), digits.device)).sum(-1)


class FixedPoint(Stage):
    """A uniform quantiser from [−clip, clip] to integers in [0, levels).

    Values beyond ±clip are clipped to it. Both ends and zero are exact, which leaves the last
    of an even number of levels unused. Two levels keep the sign alone. No gradient passes.

    Args:
        stochastic: Round up or down at random, so that the error has zero mean.

    >>> quantizer = FixedPoint(levels=5, clip=1.0)
    >>> integers = quantizer(torch.tensor([-0.4, 0.0, 7.0]))
    >>> integers.tolist(), quantizer.dequantize(integers.sum(), terms=3).item()
    ([1, 2, 4], 0.5)
    """

    most_levels = 2**48  # leaves a double five bits below the step

    def __init__(self, levels: int, clip: float = 1.0, *, stochastic: bool = False) -> None:
        super().__init__()
        self.levels, self.clip = check_count("levels", levels, 2), check_number("clip", clip, 0.0)
        if self.levels > self.most_levels:
            raise ValueError(f"levels must be at most 2^48 for real values, got {levels}")
        if self.clip == 0:
            raise ValueError("clip must be above 0, got 0")
        self.stochastic = stochastic
        self.largest = max(1, (self.levels - 1) // 2 * 2)
        self.step = self.clip / (self.largest / 2)

    def forward(self, values: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """The integers `[...]` of real `values [...]`."""
        values = as_tensor("values", values)
        if not values.is_floating_point():
            raise TypeError(f"values must be a real floating-point tensor, got {values.dtype}")
        if has_values(values) and values.isnan().any():
            raise ValueError("values must not hold NaN")
        position = (values.detach().double() / self.clip).clamp(-1, 1).add(1) * (self.largest / 2)
        if self.stochastic:
            position = (position + uniform(position.shape, position, generator=generator)).floor()
        return position.round().long().clamp_max(self.largest)

    def dequantize(
        self, total: Tensor, terms: int | Tensor = 1, *, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The real value of `total`, a sum of `terms` outputs of the quantiser."""
        total = as_tensor("total", total).double()
        steps = total - as_tensor("terms", terms).to(total) * (self.largest / 2)
        return (steps * self.step).to(dtype or torch.get_default_dtype())
