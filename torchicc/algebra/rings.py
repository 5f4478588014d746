"""Exact arithmetic in the Euclidean rings Z, Z[i] and Z[ω]."""

import cmath
import math
from dataclasses import dataclass
from numbers import Complex, Integral
from typing import Any

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, check_option, public
from torchicc._core.tensors import has_values
from torchicc.algebra.primes import is_prime

_SYMBOLS = {"integers": "Z", "gaussian": "Z[i]", "eisenstein": "Z[ω]"}
_TOLERANCE = 1e-3  # how far a floating-point number may lie from the element that it stands for


@dataclass(frozen=True)
class Ring:
    """The `integers`, the `gaussian` integers x + y·i or the `eisenstein` integers x + y·ω.

    ω = exp(2πi/3). `ring(x, y)` makes an element. Methods also take an integer, a complex number
    or a pair [x, y] for one. Tensors hold elements as real or complex numbers.

    A gcd or a prime factor is defined only up to a unit. The canonical one is at the least angle
    counter-clockwise from the positive real axis.

    >>> ring = Ring("gaussian")
    >>> divmod(ring(7, 2), ring(2, 1)), ring.gcd(5, 3 + 4j)
    ((3-1i, 1i), 2+1i)
    >>> ring.factor(6)
    (-1i, {1+1i: 2, 3: 1})
    """

    name: str

    def __post_init__(self) -> None:
        check_option("ring", self.name, _SYMBOLS)

    def __str__(self) -> str:
        return _SYMBOLS[self.name]

    @property
    def is_complex(self) -> bool:
        """False for Z alone."""
        return self.name != "integers"

    @property
    def trace(self) -> int:
        """θ + conj(θ), so that θ² = trace·θ - 1."""
        return -1 if self.name == "eisenstein" else 0

    @property
    def theta(self) -> complex:
        """The second basis element: ω in Z[ω], otherwise i."""
        return complex(self.trace, math.sqrt(4 - self.trace**2)) / 2

    @property
    def units(self) -> tuple["RingElement", ...]:
        """The 2, 4 or 6 invertible elements."""
        near = (self(x, y) for y in (0, 1, -1)[: 3 if self.is_complex else 1] for x in (1, 0, -1))
        return tuple(element for element in near if element.norm == 1)

    def __call__(self, x: Any, y: int = 0) -> "RingElement":
        if isinstance(x, RingElement) and x.ring == self and y == 0:
            return x
        given = x if y == 0 else [x, y]
        if isinstance(given, list | tuple) and len(given) == 2:
            x, y = given
        elif isinstance(given, Complex) and not isinstance(given, Integral):
            z = complex(given)
            if cmath.isfinite(z):
                y = round(z.imag / self.theta.imag)
                x = round(z.real - y * self.theta.real)
                x = x if abs(x + y * self.theta - z) < _TOLERANCE else None
        whole = all(isinstance(part, Integral) and not isinstance(part, bool) for part in (x, y))
        if not whole or (y and not self.is_complex):
            raise ValueError(f"{given!r} is not an element of {self}")
        return RingElement(self, int(x), int(y))

    def gcd(self, a: Any, b: Any) -> "RingElement":
        """The greatest common divisor, as its canonical associate."""
        return self.bezout(a, b)[0]

    def bezout(self, a: Any, b: Any) -> tuple["RingElement", "RingElement", "RingElement"]:
        """(g, s, t) with g = gcd(a, b) = s·a + t·b."""
        old, new = (self(a), self(1), self(0)), (self(b), self(0), self(1))
        while new[0]:
            q = old[0] // new[0]
            old, new = new, (old[0] - q * new[0], old[1] - q * new[1], old[2] - q * new[2])
        unit = old[0].canonical_unit()
        return unit * old[0], unit * old[1], unit * old[2]

    def is_prime(self, a: Any) -> bool:
        """Whether `a` is prime in this ring: 3 is in Z[i], and 5 = (2+i)(2-i) is not."""
        a = self(a)
        if is_prime(a.norm):
            return True
        p = math.gcd(a.x, a.y)
        return a.norm == p * p and is_prime(p) and self._primes_over(p) == [self(p)]

    def factor(self, a: Any) -> tuple["RingElement", dict["RingElement", int]]:
        """A unit and the multiplicities of canonical primes, whose product is `a`."""
        from sympy import primefactors

        rest, powers = self(a), {}
        if not rest:
            raise ValueError("0 has no factorisation")
        for p in primefactors(rest.norm):
            for prime in self._primes_over(int(p)):
                count = 0
                while not rest % prime:
                    rest, count = rest // prime, count + 1
                if count:
                    powers[prime] = count
        return rest, powers

    def _primes_over(self, p: int) -> list["RingElement"]:
        """The prime factors of a rational prime, one for each value that θ can take modulo p."""
        if not self.is_complex:
            return [self(p)]
        if p < 64:
            roots = [r for r in range(p) if (r * r - self.trace * r + 1) % p == 0]
        else:
            from sympy import sqrt_mod

            squares = sqrt_mod(self.trace**2 - 4, p, all_roots=True)
            roots = [(self.trace + int(s)) * pow(2, -1, p) % p for s in squares]
        return [self.gcd(p, self(-root, 1)) for root in roots] or [self(p)]

    @public
    def coordinates(self, z: Tensor, name: str = "z") -> tuple[Tensor, Tensor]:
        """The int64 tensors x and y with z = x + y·θ. Any other number raises `ValueError`."""
        z = as_tensor(name, z)
        if not (z.is_floating_point() or z.is_complex()):
            return z.long(), torch.zeros_like(z, dtype=torch.int64)
        wide = z.detach().to(torch.complex128)
        y = (wide.imag / self.theta.imag).round() * self.is_complex
        x = (wide.real - y * self.theta.real).round()
        if has_values(z):
            slack = (4 * torch.finfo(z.dtype).eps * wide.abs()).clamp(_TOLERANCE, 0.25)
            fits = ((wide - x - y * self.theta).abs() <= slack) & (wide.abs() < 2.0**53)
            if not fits.all():
                raise ValueError(f"{name} must hold elements of {self}, got {z[~fits][0].item():g}")
        return x.long(), y.long()

    @public
    def embed(self, x: Tensor, y: Tensor) -> Tensor:
        """x + y·θ in double precision; real for Z."""
        x, y = as_tensor("x", x), as_tensor("y", y)
        return x.double() + y.double() * self.theta if self.is_complex else x.double()


def as_ring(ring: Ring | str) -> Ring:
    """A ring, from itself or from its name."""
    return ring if isinstance(ring, Ring) else Ring(ring)


@dataclass(frozen=True, slots=True, eq=False)
class RingElement:
    """x + y·θ, of any size. `divmod`, `//` and `%` give the remainder of least norm."""

    ring: Ring
    x: int
    y: int

    @property
    def norm(self) -> int:
        """The number of residues modulo this element: |z|², or |z| in Z."""
        return self._energy() if self.ring.is_complex else abs(self.x)

    def conjugate(self) -> "RingElement":
        """The complex conjugate."""
        return RingElement(self.ring, self.x + self.ring.trace * self.y, -self.y)

    def canonical_unit(self) -> "RingElement":
        """The unit that turns this element to its least angle from the positive real axis."""
        for unit in self.ring.units:
            turned = unit * self
            if turned.y >= 0 and turned.x + self.ring.trace * turned.y > 0:
                return unit
        return self.ring(1)

    def _energy(self) -> int:
        return self.x**2 + self.ring.trace * self.x * self.y + self.y**2

    def __add__(self, other: Any) -> "RingElement":
        other = self.ring(other)
        return RingElement(self.ring, self.x + other.x, self.y + other.y)

    def __sub__(self, other: Any) -> "RingElement":
        other = self.ring(other)
        return RingElement(self.ring, self.x - other.x, self.y - other.y)

    def __rsub__(self, other: Any) -> "RingElement":
        return self.ring(other) - self

    def __neg__(self) -> "RingElement":
        return RingElement(self.ring, -self.x, -self.y)

    def __mul__(self, other: Any) -> "RingElement":
        other = self.ring(other)
        square = self.y * other.y
        cross = self.x * other.y + self.y * other.x + self.ring.trace * square
        return RingElement(self.ring, self.x * other.x - square, cross)

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, exponent: int) -> "RingElement":
        if exponent < 0:
            raise ValueError(f"the exponent must be at least 0, got {exponent}")
        power = self.ring(1)
        for bit in bin(exponent)[2:]:
            power = power * power * (self if bit == "1" else 1)
        return power

    def __divmod__(self, other: Any) -> tuple["RingElement", "RingElement"]:
        other = self.ring(other)
        if not other:
            raise ZeroDivisionError(f"division by zero in {self.ring}")
        top, bottom = self * other.conjugate(), other._energy()
        options = []
        # The nearest point lies on one of the two lattice rows around the exact quotient.
        for y in {top.y // bottom, -(-top.y // bottom)}:
            x = (2 * top.x + self.ring.trace * (top.y - y * bottom) + bottom) // (2 * bottom)
            quotient = RingElement(self.ring, x, y)
            options.append((quotient, self - quotient * other))
        return min(options, key=lambda option: (option[1].norm, option[0].y))

    def __floordiv__(self, other: Any) -> "RingElement":
        return divmod(self, other)[0]

    def __mod__(self, other: Any) -> "RingElement":
        return divmod(self, other)[1]

    def __bool__(self) -> bool:
        return bool(self.x or self.y)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, RingElement):
            return (self.x, self.y) == (other.x, other.y) and (
                not self.y or self.ring == other.ring
            )
        return (self.x, self.y) == (other, 0) if isinstance(other, Integral) else NotImplemented

    def __hash__(self) -> int:
        return hash((self.x, self.y) if self.y else self.x)

    def __complex__(self) -> complex:
        return self.x + self.y * self.ring.theta

    def __repr__(self) -> str:
        if not self.y:
            return str(self.x)
        symbol = "ω" if self.ring.trace else "i"
        return f"{self.x}{self.y:+}{symbol}" if self.x else f"{self.y}{symbol}"
