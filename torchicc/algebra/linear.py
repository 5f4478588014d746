"""Exact linear algebra over any finite field whose elements are labelled 0 to order - 1."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchicc._core import checks
from torchicc._core.checks import batch_shape, public
from torchicc._core.tensors import has_values

_PANEL = 64


def check_integers(name: str, value: object, *axes: str) -> Tensor:
    """Return `value` as int64 if it is an integer tensor that ends in the named axes."""
    value = checks.check_integers(name, value)
    if value.ndim < len(axes):
        raise ValueError(
            f"{name} must have shape [..., {', '.join(axes)}], got {list(value.shape)}"
        )
    return value


class FiniteField(ABC):
    """Arithmetic and elimination on int64 tensors of labels. Label 0 is zero and label 1 is one.

    Attributes:
        p: The characteristic.
        order: The number of elements.
    """

    p: int
    order: int

    @abstractmethod
    def _labels(self, name: str, a: Tensor) -> Tensor:
        """Bring int64 values into 0 to order - 1, or refuse them."""

    @abstractmethod
    def _sum(self, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
        """a + sign·b."""

    @abstractmethod
    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        """a·b, element by element."""

    @abstractmethod
    def _matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """The matrix product."""

    @public
    def check(self, name: str, a: object, *axes: str) -> Tensor:
        """Return the argument `a`, which must end in the named axes, as int64 labels."""
        a = checks.as_tensor(name, a)
        if self.order == 2 and a.is_floating_point():
            a = checks.check_bits(name, a)
        return self._labels(name, check_integers(name, a, *axes))

    @public
    def add(self, a: Tensor, b: Tensor) -> Tensor:
        """a + b, element by element."""
        return self._sum(*self._pair(a, b))

    @public
    def subtract(self, a: Tensor, b: Tensor) -> Tensor:
        """a - b, element by element."""
        return self._sum(*self._pair(a, b), -1)

    @public
    def multiply(self, a: Tensor, b: Tensor) -> Tensor:
        """a·b, element by element."""
        return self._product(*self._pair(a, b))

    @public
    def reciprocal(self, a: Tensor) -> Tensor:
        """1/a, element by element. Zero raises `ValueError`."""
        a = self.check("a", a)
        if has_values(a) and not a.all():
            raise ValueError(f"a holds zero, which has no reciprocal in F_{self.order}")
        return self._reciprocal(a)

    @public
    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """The product `a @ b`, with the shapes and broadcasting of `torch.matmul`."""
        a, b = self.check("a", a, "k"), self.check("b", b, "k")
        if a.shape[-1] != b.shape[-min(2, b.ndim)]:
            raise ValueError(
                f"a [..., m, k] and b [..., k, n] must agree in k, "
                f"got {list(a.shape)} and {list(b.shape)}"
            )
        batch_shape(a=a.shape[:-2], b=b.shape[:-2])
        return self._matmul(a, b)

    @public
    def row_reduce(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """The reduced row echelon form [m, n] of one matrix, and its pivot columns [rank]."""
        reduced, pivots = self._eliminate(self._matrix(a))
        return reduced, pivots.nonzero()[:, 0]

    @public
    def rank(self, a: Tensor) -> int:
        """The rank of one matrix. For a batch, sum `independent_rows`."""
        return int(self._eliminate(self._matrix(a))[1].sum())

    @public
    def independent_rows(self, a: Tensor) -> Tensor:
        """Mark [..., m] each row of `a` [..., m, n] that is outside the span of those above it."""
        return self._eliminate(self.check("a", a, "m", "n").mT)[1]

    @public
    def null_space(self, a: Tensor) -> Tensor:
        """A basis [n - rank, n], in rows, of the vectors x with a·x = 0, for one matrix [m, n]."""
        reduced, pivots = self._eliminate(self._matrix(a))
        basis = torch.eye(len(pivots), dtype=torch.int64, device=pivots.device)[~pivots]
        rest = reduced[: int(pivots.sum()), ~pivots].T
        basis[:, pivots] = self._sum(torch.zeros_like(rest), rest, -1)
        return basis

    @public
    def solve(self, a: Tensor, b: Tensor) -> Tensor:
        """The one x with a·x = b.

        Args:
            a: [..., m, n] of rank n. There may be more equations than unknowns.
            b: [..., m, r], or one vector [m].

        Returns:
            [..., n, r], or [..., n] for a vector. No solution, or several, raises `ValueError`.
        """
        a, b = self.check("a", a, "m", "n"), self.check("b", b, "m")
        if b.ndim == 1:
            return self.solve(a, b[:, None])[..., 0]
        rows, unknowns = a.shape[-2:]
        if b.shape[-2] != rows:
            raise ValueError(f"b must have the {rows} rows of a, got shape {list(b.shape)}")
        batch = batch_shape(a=a.shape[:-2], b=b.shape[:-2])
        joined = torch.cat([a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)], -1)
        reduced, pivots = self._eliminate(joined, unknowns)
        if has_values(a) and not pivots.all():
            raise ValueError(
                f"a is singular over F_{self.order}: its rank is {int(pivots.sum(-1).min())}, "
                f"and {unknowns} is needed"
            )
        if has_values(a) and reduced[..., unknowns:, :].any():
            raise ValueError(f"the equations a·x = b contradict each other over F_{self.order}")
        return reduced[..., :unknowns, unknowns:]

    @public
    def inverse(self, a: Tensor) -> Tensor:
        """The inverse of `a` [..., n, n]. A singular matrix raises `ValueError`."""
        a = self.check("a", a, "n", "n")
        if a.shape[-1] != a.shape[-2]:
            raise ValueError(f"a must be square, got shape {list(a.shape)}")
        return self.solve(a, torch.eye(a.shape[-1], dtype=torch.int64, device=a.device))

    def _pair(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        a, b = self.check("a", a), self.check("b", b)
        batch_shape(a=a.shape, b=b.shape)
        return a, b

    def _matrix(self, a: Tensor) -> Tensor:
        a = self.check("a", a)
        if a.ndim != 2:
            raise ValueError(f"a must be one matrix [m, n], got shape {list(a.shape)}")
        return a

    def _reciprocal(self, a: Tensor) -> Tensor:
        """a^(order - 2), by repeated squaring."""
        power = a.clone()
        for bit in bin(self.order - 2)[3:]:
            power = self._product(power, power)
            if bit == "1":
                power = self._product(power, a)
        return power

    def _eliminate(self, a: Tensor, columns: int | None = None) -> tuple[Tensor, Tensor]:
        """Gauss-Jordan elimination of [..., m, n], with pivots in the first `columns` columns.

        It works on a narrow panel, and then applies all of the panel's row operations as one
        matrix product. Returns the reduced matrix and a mask [..., columns] of the pivots.
        """
        *batch, rows, width = a.shape
        columns = width if columns is None else columns
        a = a.clone(memory_format=torch.contiguous_format)
        pivots = a.new_zeros((*batch, columns), dtype=torch.bool)
        leads = a.new_full((*batch, rows, 1), columns)  # the pivot column of each row, once chosen
        for start in range(0, columns if rows else 0, _PANEL):
            if has_values(a) and (leads < columns).all():
                break
            panel = a[..., start : min(start + _PANEL, columns)].clone()
            sources = []
            for offset in range(panel.shape[-1]):
                panel, source, chosen = self._pivot(panel, offset, leads == columns)
                leads = leads.masked_fill(chosen, start + offset)
                pivots[..., start + offset] = chosen[..., 0].any(-1)
                sources.append(source)
            rest = a[..., start:]
            update = self._matmul(panel, _take_rows(rest, torch.cat(sources, -2)))
            a[..., start:] = self._sum(rest, update)
        return _take_rows(a, leads.argsort(dim=-2, stable=True)), pivots

    def _pivot(self, panel: Tensor, offset: int, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Clear one column, and store in its place how much of the pivot row each row gains."""
        column = panel[..., offset, None].clone()
        found, source = (free & (column != 0)).max(-2, keepdim=True)
        chosen = torch.zeros_like(free).scatter(-2, source, found)
        scale = self._reciprocal(column.gather(-2, source)) * found
        gains = self._product(self._sum(chosen.long(), column, -1), scale)
        row = _take_rows(panel, source)
        row[..., offset], panel[..., offset] = 1, 0
        return self._accumulate(panel, gains, row), source, chosen

    def _accumulate(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        """a + b·c."""
        return self._sum(a, self._product(b, c))


def _take_rows(a: Tensor, rows: Tensor) -> Tensor:
    return a.gather(-2, rows.expand(*rows.shape[:-1], a.shape[-1]))
