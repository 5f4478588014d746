"""The fields with p and p² elements."""

import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc._core.tensors import has_values
from torchicc.algebra.linear import FiniteField
from torchicc.algebra.primes import is_prime

_LIMIT = 2**31  # a product of two labels, plus one more, fits in int64
_MANTISSA = 53
_LONGEST_SUM = 2**16


class PrimeField(FiniteField):
    """The integers modulo a prime p below 2^31. Any integer is taken modulo p.

    >>> field = PrimeField(5)
    >>> field.inverse(torch.tensor([[1, 2], [3, 4]])).tolist()
    [[3, 1], [4, 2]]
    """

    def __init__(self, p: int) -> None:
        self.p = self.order = check_count("p", p, 2)
        if self.p >= _LIMIT or not is_prime(self.p):
            raise ValueError(f"p must be a prime below 2^31, got {p}")

    def __repr__(self) -> str:
        return f"PrimeField({self.p})"

    def _labels(self, name: str, a: Tensor) -> Tensor:
        if a.numel() and a.device.type == "cpu" and has_values(a):
            low, high = a.aminmax()  # far cheaper than an integer division
            if low >= 0 and high < self.p:
                return a
        return a % self.p

    def _sum(self, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
        return torch.add(a, b, alpha=sign) % self.p

    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b % self.p

    def _accumulate(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        return torch.addcmul(a, b, c) % self.p

    def _matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """Multiply in float64, with `a` cut into digits so short that every sum is exact."""
        length = a.shape[-1]
        if length > _LONGEST_SUM:
            halves = zip(a.chunk(2, -1), b.chunk(2, -min(2, b.ndim)), strict=True)
            first, second = (self._matmul(*half) for half in halves)
            return self._sum(first, second)
        bits = (self.p - 1).bit_length()
        digit = _MANTISSA - bits - length.bit_length()
        right = b.double()
        if digit >= bits:
            return (a.double() @ right).long() % self.p
        total = a.new_zeros(())
        for shift in reversed(range(0, bits, digit)):
            part = ((a >> shift) & ((1 << digit) - 1)).double() @ right
            total = ((total << digit) + part.long()) % self.p
        return total


class QuadraticField(FiniteField):
    """F_p[θ] with θ² = trace·θ - 1. The element x + y·θ has the label x + y·p.

    With trace 0, θ is i, and with trace -1 it is ω. `ResidueField` builds these.
    """

    def __init__(self, p: int, trace: int) -> None:
        self._base = PrimeField(p)
        self.p, self.order, self.trace = self._base.p, self._base.p**2, trace
        splits = trace % 2 == 0 if p == 2 else pow(trace**2 - 4, (p - 1) // 2, p) != p - 1
        if splits:
            raise ValueError(f"θ² = {trace}·θ - 1 has a root modulo {p}, so it gives no field")

    def __repr__(self) -> str:
        return f"QuadraticField({self.p}, trace={self.trace})"

    def _labels(self, name: str, a: Tensor) -> Tensor:
        if has_values(a) and (bad := (a < 0) | (a >= self.order)).any():
            raise ValueError(
                f"{name} must hold labels of F_{self.order}, from 0 to {self.order - 1}; "
                f"got {int(a[bad][0])}"
            )
        return a

    def _split(self, a: Tensor) -> tuple[Tensor, Tensor]:
        high = a // self.p
        return a - high * self.p, high

    def _join(self, low: Tensor, high: Tensor) -> Tensor:
        return low % self.p + high % self.p * self.p

    def _sum(self, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
        (x, y), (u, v) = self._split(a), self._split(b)
        return self._join(x + sign * u, y + sign * v)

    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        (x, y), (u, v) = self._split(a), self._split(b)
        return self._join(x * u - y * v, x * v + y * ((u + self.trace * v) % self.p))

    def _matmul(self, a: Tensor, b: Tensor) -> Tensor:
        (x, y), (u, v) = self._split(a), self._split(b)
        times = self._base._matmul
        square = times(y, v)
        return self._join(times(x, u) - square, times(x, v) + times(y, u) + self.trace * square)
