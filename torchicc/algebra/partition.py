"""Lattice partitions Λ/Λ′ and their linear labelling (section III of Feng, Silva, Kschischang)."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, public
from torchicc.algebra.residues import MessageSpace, ResidueField
from torchicc.algebra.rings import Ring, RingElement, as_ring
from torchicc.algebra.smith import check_size, smith_normal_form
from torchicc.limits import TooLargeError

_TOLERANCE = 1e-4


class LatticePartition:
    """The cosets of a coarse lattice Λ′ in a fine lattice Λ, both over `ring`.

    Args:
        fine: The generator of Λ, `[n, m]` with n ≤ m independent rows. A complex entry may be
            a pair [real, imaginary], for YAML.
        coarse: The generator of Λ′, `[n, m]`.

    Attributes:
        nesting: J with coarse = J·fine, as an object array of exact elements.
        smith: The Smith normal form of J.
        invariant_factors: Its entries d₁ | ... | d_k that are not units: Λ/Λ′ ≅ ⊕ R/(d_i).
        index: The number of cosets.

    >>> partition = LatticePartition([[1, 1j], [0, 2]], [[3, 3j], [1, 2 + 1j]], "gaussian")
    >>> partition.invariant_factors, partition.space.order
    ((3,), 9)
    >>> partition.label(partition.point(torch.tensor([7]))).tolist()
    [7]
    """

    def __init__(self, fine: Any, coarse: Any, ring: Ring | str = "gaussian") -> None:
        self.ring = as_ring(ring)
        self.fine, self.coarse = self._generator("fine", fine), self._generator("coarse", coarse)
        if self.fine.shape != self.coarse.shape:
            raise ValueError(
                f"fine and coarse must have the same shape for a finite partition, "
                f"got {list(self.fine.shape)} and {list(self.coarse.shape)}"
            )
        self._dual = torch.linalg.pinv(self.fine)
        try:
            x, y = self._coordinates(self.coarse)
        except ValueError:
            raise ValueError(
                f"the lattices are not nested: some row of coarse is no combination of the rows "
                f"of fine with coefficients in {self.ring}"
            ) from None
        self.coarse = self.ring.embed(x, y) @ self.fine  # free of the input's rounding errors
        self.nesting = np.frompyfunc(self.ring, 2, 1)(x.numpy(), y.numpy())
        self.smith = smith_normal_form(self.nesting, self.ring)
        diagonal = self.smith.diagonal.diagonal()
        if not all(diagonal):
            raise ValueError("coarse must have linearly independent rows")
        self.invariant_factors: tuple[RingElement, ...] = tuple(d for d in diagonal if d.norm > 1)
        self.index = math.prod(d.norm for d in self.invariant_factors)

    def __repr__(self) -> str:
        return f"LatticePartition(ring={self.ring.name!r}, factors={self.invariant_factors})"

    @property
    def annihilator(self) -> RingElement:
        """The generator d_k of the ideal of all r with r·Λ inside Λ′."""
        return self.smith.diagonal[-1, -1]

    @property
    def is_vector_space(self) -> bool:
        """Theorem 2: whether the annihilator is a product of distinct primes of one norm."""
        return self._obstacle() is None

    @functools.cached_property
    def space(self) -> MessageSpace:
        """The messages that label the cosets. Raises `ValueError` unless `is_vector_space`."""
        return MessageSpace([(field, len(pivots)) for field, _, pivots in self._labelling])

    @public
    def label(self, points: Tensor) -> Tensor:
        """The homomorphism φ from `points [..., m]` of Λ onto messages `[..., k]`, with kernel Λ′.

        It is systematic: where the coarse lattice allows, a message is σ of the first k
        coordinates of the point. Other points raise `ValueError`.
        """
        points = as_tensor("points", points)
        if points.shape[-1:] != self.fine.shape[1:]:
            found = list(points.shape)
            raise ValueError(f"points must be a tensor [..., {self.fine.shape[1]}], got {found}")
        return self.label_coordinates(*self._coordinates(points))

    @public
    def label_coordinates(self, x: Tensor, y: Tensor) -> Tensor:
        """φ((x + y·θ)·fine) for int64 tensors `[..., n]`."""
        x, y = as_tensor("x", x), as_tensor("y", y)
        parts = [
            field.matmul(field.reduce_coordinates(x, y), rows.T.to(x.device))
            for field, rows, _ in self._labelling
        ]
        return torch.cat(parts, -1)

    @public
    def point(self, message: Tensor) -> Tensor:
        """φ⁻¹ of equation (2): a point `[..., m]` of Λ with this label, in double precision."""
        terms = []
        for (field, part), (*_, pivots) in zip(
            self.space.split(message), self._labelling, strict=True
        ):
            # The Chinese remainder theorem: this factor is 1 modulo one prime, 0 modulo the other.
            others = self.annihilator // field.prime
            factor = complex(self.ring.bezout(others, field.prime)[1] * others)
            if abs(factor) * field.p > 2**54:  # a lifted label reaches p/2
                raise ValueError(
                    f"the points that stand for messages modulo {self.annihilator} do not fit "
                    "double precision; use a smaller prime"
                )
            rows = self.fine[pivots] * (factor if self.ring.is_complex else factor.real)
            terms.append(field.lift(part) @ rows.to(part.device))
        return torch.stack(terms).sum(0)

    @functools.cached_property
    def _labelling(self) -> list[tuple[ResidueField, Tensor, Tensor]]:
        """For each prime, the columns of Q whose factor it divides, as rows in echelon form."""
        if (obstacle := self._obstacle()) is not None:
            raise ValueError(f"the partition is not a vector space: {obstacle}")
        parts = []
        for prime in self.ring.factor(self.annihilator)[1]:
            field = ResidueField(prime, self.ring)
            columns = self.smith.right.T[[not d % prime for d in self.smith.diagonal.diagonal()]]
            entries = [[(e.x % field.p, e.y % field.p) for e in c] for c in columns]
            pairs = torch.tensor(entries, device="cpu")
            parts.append((field, *field.row_reduce(field.reduce_coordinates(*pairs.unbind(-1)))))
        return parts

    def _obstacle(self) -> str | None:
        if self.annihilator.norm >= 2**80:
            raise TooLargeError("the annihilator's norm must be below 2^80 to be factored quickly")
        powers = self.ring.factor(self.annihilator)[1]
        subject = f"its annihilator {self.annihilator} has"
        if not powers:
            return "the two lattices are equal, so that it carries no message"
        if repeated := [prime for prime, count in powers.items() if count > 1]:
            return f"{subject} the repeated prime factor {repeated[0]} in {self.ring}"
        if len(sizes := sorted({prime.norm for prime in powers})) > 1:
            return f"{subject} prime factors whose fields differ in size: {sizes}"
        return None

    def _generator(self, name: str, value: Any) -> Tensor:
        dtype = torch.complex128 if self.ring.is_complex else torch.float64
        try:
            matrix = as_tensor(name, value)
        except TypeError as error:
            raise TypeError(
                str(error).replace("an array of numbers", "a matrix of numbers")
            ) from None
        check_size(*matrix.shape)
        if matrix.ndim == 3 and matrix.shape[-1] == 2 and not matrix.is_complex():
            matrix = torch.complex(*matrix.double().unbind(-1))
        if matrix.is_complex() and not self.ring.is_complex:
            raise TypeError(f"{name} must be real for ring='integers', got {matrix.dtype}")
        if matrix.ndim != 2 or not 0 < len(matrix) <= matrix.shape[1]:
            raise ValueError(f"{name} must be [n, m] with 1 ≤ n ≤ m, got {list(matrix.shape)}")
        matrix = matrix.detach().to("cpu", dtype, copy=True)
        if not matrix.isfinite().all() or torch.linalg.matrix_rank(matrix) < len(matrix):
            raise ValueError(f"{name} must be finite and have linearly independent rows")
        return matrix

    def _coordinates(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """r with points = r·fine, as its two integer parts."""
        points = points.detach().to(torch.promote_types(points.dtype, self.fine.dtype))
        r = points @ self._dual.to(points)
        outside = (points - r @ self.fine.to(points)).norm(dim=-1)
        try:
            if not (outside > _TOLERANCE * points.norm(dim=-1)).any():
                return self.ring.coordinates(r)
        except ValueError:
            pass
        far = "; if they do, rounding hides it, so move them nearer the origin by coarse points"
        raise ValueError(
            "points must lie in the fine lattice; quantise them first"
            + far * bool((r.abs() > 2**10).any())
        )
