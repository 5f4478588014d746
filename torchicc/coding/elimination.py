"""Sparse linear systems over a prime field, by Richardson and Urbanke's triangulation.

Most unknowns follow one from another by substitution. The few that do not, the gap, come from a
small dense system. Right-hand sides are the columns of NumPy arrays.
"""

import heapq
import itertools
from typing import Any

import numpy as np

from torchicc.coding.matrices import Sparse, reciprocals
from torchicc.limits import TooLargeError, check_memory

_MOST_STEPS = 2**36  # a minute or so
_BLOCK = 2**24  # entries of the right-hand sides that are solved at once


def number_type(q: int) -> Any:
    """A type whose sums of products keep their value modulo q. Bytes wrap, which keeps parity."""
    return np.uint8 if q == 2 else np.int64


def modulo(x: np.ndarray, q: int) -> np.ndarray:
    return x & 1 if q == 2 else x % q


def blocks(count: int, height: int) -> list[slice]:
    """Split `count` right-hand sides of `height` entries, to bound the working memory."""
    size = max(1, _BLOCK // max(1, height))
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def check_dense(rows: int, columns: int, q: int, edges: int = 0) -> None:
    """Refuse a dense elimination that is too large, if a column takes a pass over `edges`."""
    what = f"eliminating {rows} × {columns} entries over F_{q}"
    cure = "use a shorter code, or one whose last columns are nearly triangular"
    steps = max(min(rows, columns) * rows, 8 * edges) * columns
    if steps > _MOST_STEPS * (32 if q == 2 else 1):
        raise TooLargeError(f"{what} would take too long; {cure}")
    check_memory(what, rows * columns * (6 if q == 2 else 32), cure)


def row_reduce(matrix: np.ndarray, q: int, width: int) -> tuple[np.ndarray, list[int]]:
    """Gauss-Jordan elimination with pivots in the first `width` columns, and these pivots.

    Bits are packed. Other entries are reduced only where they are read, since int64 has the room.
    """
    rows: Any = np.packbits(matrix, axis=1) if q == 2 else np.array(matrix, np.int64, order="C")
    rows, pivots = np.ascontiguousarray(rows), list[int]()
    for column in range(width):
        if (rank := len(pivots)) == len(rows):
            break
        at = column // 8 if q == 2 else column
        factors = rows[:, at] & (128 >> column % 8) if q == 2 else rows[:, at] % q
        if not factors[pivot := rank + int(factors[rank:].argmax())]:
            continue
        rows[[rank, pivot]] = rows[[pivot, rank]]
        scale, factors[pivot] = int(factors[pivot]), factors[rank]
        factors[rank] = 0
        others = factors.nonzero()[0]
        if q == 2:
            rows[others, at:] ^= rows[rank, at:]
        else:
            rows[rank] = rows[rank] % q * pow(scale, -1, q) % q
            rows[others, at:] -= factors[others, None] * rows[rank, at:]
        pivots.append(column)
    return np.unpackbits(rows, axis=1, count=matrix.shape[1]) if q == 2 else rows % q, pivots


def neighbours(matrix: Sparse) -> list[list[int]]:
    """The columns of each row's entries."""
    columns = matrix.indices.tolist()
    return [columns[start:stop] for start, stop in itertools.pairwise(matrix.indptr.tolist())]


def triangulate(matrix: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns that form a lower triangle, as large as a greedy search finds it.

    The row with the fewest unknowns gives the one that is in the fewest rows. Its others, if it
    has any, join the gap.
    """
    columns_of, rows_of = neighbours(matrix), neighbours(matrix.T.tocsr())
    unknowns, known = list(map(len, columns_of)), bytearray(len(rows_of))
    waiting = sorted((count, row) for row, count in enumerate(unknowns) if count)
    diagonal = []
    while waiting:
        count, row = heapq.heappop(waiting)
        if count != unknowns[row]:
            continue
        columns = [column for column in columns_of[row] if not known[column]]
        diagonal.append((row, min(columns, key=lambda column: len(rows_of[column]))))
        touched = set()
        for column in columns:
            known[column] = True
            for other in rows_of[column]:
                unknowns[other] -= 1
                touched.add(other)
        for other in touched:
            if unknowns[other]:
                heapq.heappush(waiting, (unknowns[other], other))
    rows, pivots = np.array(diagonal, np.int64).reshape(-1, 2).T
    return rows, pivots


class Substitution:
    """Solves T·x = b for a lower triangular T, in few vector steps.

    With a unit diagonal, x = b + N·x, and so x = (b + N·b) + N²·x. That halves the longest chain
    of dependent unknowns, and is repeated while N² is no denser than N, as in the staircase of
    DVB-S2. Then the unknowns of equal depth are solved together.
    """

    def __init__(self, triangle: Sparse, q: int) -> None:
        from scipy.sparse import tril

        scale, kind = reciprocals(triangle.diagonal(), q), number_type(q)
        self.q, self.scale = q, scale[:, None].astype(kind)
        below = self._reduced(tril(triangle, -1).multiply(-scale[:, None]))
        self.steps: list[tuple[slice | np.ndarray, Sparse]] = []
        while 0 < below.nnz >= np.diff(below.indptr)[below.indices].sum():
            self.steps.append((slice(None), below.astype(kind)))
            below = self._reduced(below @ below)
        depths: list[int] = []
        for earlier in neighbours(below):
            depths.append(1 + max((depths[column] for column in earlier), default=-1))
        order, below = np.argsort(depths, kind="stable"), below.astype(kind)
        for level in np.split(order, np.flatnonzero(np.diff(np.take(depths, order))) + 1)[1:]:
            self.steps.append((level, below[level]))

    def _reduced(self, matrix: Sparse) -> Sparse:
        matrix = matrix.tocsr()
        matrix.data %= self.q
        matrix.eliminate_zeros()
        return matrix

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = modulo(b * self.scale, self.q)
        for rows, terms in self.steps:
            x[rows] = modulo(x[rows] + terms @ x, self.q)
        return x


class Solver:
    """The rank, the null space and the solutions of a sparse matrix M over F_q.

    Reordered, M is [[T, A], [B, C]] with a triangular T. The gap obeys C − B·T⁻¹·A, which is dense.
    """

    def __init__(self, matrix: Sparse, q: int) -> None:
        self.q, (height, self.width) = q, matrix.shape
        self.rows, self.columns = triangulate(matrix)
        used = np.flatnonzero(np.diff(matrix.indptr))
        self.other_rows = np.setdiff1d(used, self.rows)
        self.gap = np.setdiff1d(np.arange(self.width), self.columns)
        count, gap = len(self.other_rows), len(self.gap)
        check_dense(count, gap + count, q, (matrix.nnz + height) * bool(count))
        self.triangle = Substitution(matrix[self.rows][:, self.columns], q)
        upper, lower = (matrix[r].astype(number_type(q)) for r in (self.rows, self.other_rows))
        self.a, self.b, c = upper[:, self.gap], lower[:, self.columns], lower[:, self.gap]
        parts = [
            modulo(c[:, at].toarray() - self.b @ self.triangle.solve(self.a[:, at].toarray()), q)
            for at in blocks(gap * bool(count), height)
        ]
        dense = np.hstack([*parts, np.eye(count, dtype=number_type(q))])
        reduced, self.pivots = row_reduce(dense, q, gap)
        self.echelon, self.inverse = np.hsplit(
            reduced[: len(self.pivots)], [dense.shape[1] - count]
        )
        self.inverse = self.inverse.astype(np.float32 if count * q * q < 2**24 else np.float64)
        self.rank = len(self.rows) + len(self.pivots)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """An x with M·x = b, for columns b that have one."""
        gap = np.zeros((len(self.gap), b.shape[1]), b.dtype)
        if self.pivots:
            rest = modulo(b[self.other_rows] - self.b @ self.triangle.solve(b[self.rows]), self.q)
            product = self.inverse @ rest.astype(self.inverse.dtype)
            gap[self.pivots] = modulo(product.astype(np.int64), self.q)
        return self._complete(gap, b[self.rows])

    def null_space(self) -> np.ndarray:
        """A basis, in columns, of the x with M·x = 0."""
        check_dense(self.width - self.rank, self.width, self.q)
        free = np.setdiff1d(np.arange(len(self.gap)), self.pivots).astype(np.int64)
        gap = np.zeros((len(self.gap), len(free)), number_type(self.q))
        gap[free, np.arange(len(free))] = 1
        if self.pivots:
            gap[self.pivots] = modulo(-self.echelon[:, free], self.q)
        return self._complete(gap, np.zeros((1, 1), gap.dtype))

    def _complete(self, gap: np.ndarray, b: np.ndarray) -> np.ndarray:
        x = np.empty((self.width, gap.shape[1]), gap.dtype)
        x[self.gap] = gap
        x[self.columns] = self.triangle.solve(modulo(b - self.a @ gap, self.q))
        return x
