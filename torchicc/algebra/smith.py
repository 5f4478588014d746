"""The Smith normal form over Z, Z[i] and Z[ω]."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchicc.algebra.rings import Ring, RingElement, as_ring
from torchicc.limits import TooLargeError

MAX_SIZE = 256


class SmithForm(NamedTuple):
    """P·J·Q = D, as NumPy object arrays of exact elements, on which `@` works."""

    left: np.ndarray
    """P, unimodular, `[m, m]`."""
    diagonal: np.ndarray
    """D, `[m, n]`. Each entry of its diagonal is canonical and divides the next."""
    right: np.ndarray
    """Q, unimodular, `[n, n]`."""


def check_size(*shape: int) -> None:
    """Refuse a matrix whose exact elimination would take minutes."""
    if max(shape, default=0) > MAX_SIZE:
        raise TooLargeError(
            f"a Smith normal form, and so a lattice partition, takes up to {MAX_SIZE} rows and "
            f"columns, got {list(shape)}; use a smaller lattice on several blocks"
        )


def smith_normal_form(matrix: Any, ring: Ring | str = "integers") -> SmithForm:
    """Diagonalise `matrix [m, n]`, a tensor, an array or nested lists of elements of `ring`.

    >>> form = smith_normal_form([[2, 4], [6, 8]])
    >>> form.diagonal.tolist()
    [[2, 0], [0, 4]]
    """
    ring = as_ring(ring)
    if isinstance(matrix, Tensor):
        check_size(*matrix.shape)
    entries = np.array(matrix.tolist() if isinstance(matrix, Tensor) else matrix, dtype=object)
    if entries.ndim != 2:
        raise ValueError(f"matrix must have shape [m, n], got {list(entries.shape)}")
    m, n = entries.shape
    check_size(m, n)
    # In [[J, I], [I, 0]], operations on the first m rows and n columns build P and Q as well.
    whole = np.block(
        [[entries, np.eye(m, dtype=int)], [np.eye(n, dtype=int), np.zeros((n, m), dtype=int)]]
    )
    whole = np.frompyfunc(ring, 1, 1)(whole)
    for corner in range(min(m, n)):
        _isolate(whole[corner:, corner:], m - corner, n - corner)
        whole[corner] *= whole[corner, corner].canonical_unit()
    return SmithForm(whole[:m, n:], whole[:m, :n], whole[m:, :n])


def _isolate(whole: np.ndarray, m: int, n: int) -> None:
    """Bring the gcd of the leading [m, n] block to its corner, alone in its row and column.

    Always dividing by the entry of least norm is what keeps the other entries small.
    """
    block = whole[:m, :n]
    while (place := _smallest(block)) is not None:
        row, column = place
        whole[[0, row]] = whole[[row, 0]]
        whole[:, [0, column]] = whole[:, [column, 0]]
        _subtract_first_row(whole, m)
        _subtract_first_row(whole.T, n)
        if any(block[1:, 0]) or any(block[0, 1:]):
            continue
        pivot: RingElement = block[0, 0]
        rows = range(1, m) if pivot.norm > 1 else ()
        stray = next((i for i in rows if any(entry % pivot for entry in block[i] if entry)), None)
        if stray is None:
            return
        whole[0] += whole[stray]


def _smallest(block: np.ndarray) -> tuple[int, int] | None:
    """Where the first non-zero entry of least norm is."""
    found = [(entry.norm, index) for index, entry in enumerate(block.flat) if entry]
    return divmod(min(found)[1], block.shape[1]) if found else None


def _subtract_first_row(whole: np.ndarray, rows: int) -> None:
    """Leave only remainders below the corner."""
    (support,) = whole[0].nonzero()
    for row in range(1, rows):
        if whole[row, 0]:
            whole[row, support] -= whole[0, support] * (whole[row, 0] // whole[0, 0])
