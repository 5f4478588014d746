"""The residue fields R/πR, and message spaces over them."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchicc._core.checks import batch_shape, public
from torchicc.algebra.fields import PrimeField, QuadraticField
from torchicc.algebra.linear import FiniteField
from torchicc.algebra.rings import Ring, RingElement, as_ring
from torchicc.limits import TooLargeError

_INTEGERS = Ring("integers")


class ResidueField(FiniteField):
    """R/πR for a prime π of the ring, with all the linear algebra of `FiniteField`.

    If it has p elements its labels are those of `PrimeField(p)`. If it has p², the residue of
    x + y·θ has the label x + y·p, with x and y taken modulo p.

    It has p elements if π is a prime p of Z, or has the prime norm p, as 2 + i and 3 + ω have. It
    has p² if π is a prime p with p mod 4 = 3 in Z[i], or with p mod 3 = 2 in Z[ω].

    >>> field = ResidueField(3, "gaussian")
    >>> i = field.reduce(torch.tensor(1j))
    >>> field.order, int(i), field.lift(field.multiply(i, i)).item()
    (9, 3, (-1+0j))
    """

    def __init__(self, prime: Any, ring: Ring | str = "gaussian") -> None:
        self.ring = as_ring(ring)
        given = self.ring(prime)
        if given.norm >= 2**62:
            raise TooLargeError("prime must give a field of p or p² elements with p below 2^31")
        if not self.ring.is_prime(given):
            raise ValueError(f"prime must be a prime of {self.ring}, got {_factored(given)}")
        self.prime = given.canonical_unit() * given
        x, y, self.order = self.prime.x, self.prime.y, self.prime.norm
        self._field: FiniteField
        if self.ring.is_complex and y == 0:
            self._field = QuadraticField(x, self.ring.trace)
            self._theta = x
        else:
            self._field = PrimeField(self.order)
            self._theta = -x * pow(y, -1, self.order) % self.order if y else 0  # as x + y·θ = 0
        self.p = self._field.p

    def __repr__(self) -> str:
        return f"ResidueField({self.prime}, {self.ring.name!r})"

    @public
    def reduce(self, z: Tensor) -> Tensor:
        """The homomorphism σ: the label of each ring element in `z`."""
        return self.reduce_coordinates(*self.ring.coordinates(z))

    @public
    def reduce_coordinates(self, x: Tensor, y: Tensor) -> Tensor:
        """σ(x + y·θ) for integer tensors."""
        x, y = _INTEGERS.coordinates(x, "x")[0], _INTEGERS.coordinates(y, "y")[0]
        return (x % self.p + y % self.p * self._theta) % self.order

    @public
    def lift(self, labels: Tensor) -> Tensor:
        """σ⁻¹: for each label, a ring element with coordinates in (-p/2, p/2], as doubles."""
        labels, half = self.check("labels", labels), (self.p - 1) // 2
        x, y = ((part + half) % self.p - half for part in (labels, labels // self.p))
        return self.ring.embed(x, y)

    def _labels(self, name: str, a: Tensor) -> Tensor:
        return self._field._labels(name, a)

    def _sum(self, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
        return self._field._sum(a, b, sign)

    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        return self._field._product(a, b)

    def _matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return self._field._matmul(a, b)


def _factored(element: RingElement) -> str:
    """An element with its factors, for an error message."""
    if element.norm < 2:
        return str(element)
    powers = element.ring.factor(element)[1].items()
    factors = "".join(f"({prime})" + f"^{count}" * (count > 1) for prime, count in powers)
    return f"{element}, which is a unit times {factors}"


class MessageSpace:
    """Vectors of `dimension` labels in 0 to `order` - 1, on which the ring acts through σ.

    Mostly it is F_q^k over one residue field. Z[i]/5Z[i] has two, modulo 2+i and 1+2i: a message
    then has one part for each, and a coefficient may have a different label in each part.

    Args:
        parts: Each field with the number of symbols over it.
    """

    def __init__(self, parts: Sequence[tuple[ResidueField, int]]) -> None:
        self.fields = tuple(field for field, _ in parts)
        self.sizes = tuple(size for _, size in parts)
        self.ring, self.order = self.fields[0].ring, self.fields[0].order
        self.dimension = sum(self.sizes)

    def __repr__(self) -> str:
        return f"MessageSpace({list(zip(self.fields, self.sizes, strict=True))})"

    def split(
        self, messages: Tensor, name: str = "message"
    ) -> Iterator[tuple[ResidueField, Tensor]]:
        """Each field with its part of `messages [..., dimension]`."""
        messages = self.fields[0].check(name, messages, "k")
        if messages.shape[-1] != self.dimension:
            raise ValueError(
                f"{name} must have shape [..., {self.dimension}], got {list(messages.shape)}"
            )
        yield from zip(self.fields, messages.split(list(self.sizes), -1), strict=True)

    @public
    def combine(self, coefficients: Tensor, messages: Tensor) -> Tensor:
        """Σ σ(a_l)·w_l `[..., k]` for ring elements a `[..., L]` and messages w `[..., L, k]`."""
        x, y = self.ring.coordinates(coefficients, "coefficients")
        messages = self.fields[0].check("messages", messages, "L", "k")
        if x.shape[-1:] != messages.shape[-2:-1]:
            raise ValueError(
                f"coefficients [..., L] and messages [..., L, k] must agree in L, "
                f"got {list(x.shape)} and {list(messages.shape)}"
            )
        batch_shape(coefficients=x.shape[:-1], messages=messages.shape[:-2])
        sums = [
            field.matmul(field.reduce_coordinates(x, y)[..., None, :], part)[..., 0, :]
            for field, part in self.split(messages, "messages")
        ]
        return torch.cat(sums, -1)
