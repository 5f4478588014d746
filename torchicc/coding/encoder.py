"""The systematic encoder of a sparse parity-check matrix."""

import numpy as np

from torchicc.coding.elimination import (
    Solver,
    blocks,
    check_dense,
    modulo,
    number_type,
    row_reduce,
)
from torchicc.coding.matrices import Sparse


class Encoder:
    """H, an order of its columns with the message first, and the solver for the parity symbols.

    Going from the right, each column that is independent of those after it is a parity symbol.

    Args:
        last: `last_columns(matrix, q)`, if it is at hand.
    """

    def __init__(self, matrix: Sparse, q: int, last: Solver | None = None) -> None:
        self.matrix, self.q, (checks, length) = matrix, q, matrix.shape
        self.solver = last or last_columns(matrix, q)
        parity = np.arange(length - self.solver.width, length)
        if self.solver.rank < checks:
            parity = _parity_columns(matrix, self.solver)
            self.solver = Solver(matrix[:, parity], q)
        message = np.setdiff1d(np.arange(length), parity)
        self.columns, self.k = np.concatenate((message, parity)), len(message)
        self.message_part = matrix[:, message].astype(number_type(q))

    @property
    def in_order(self) -> bool:
        return bool((np.diff(self.columns) > 0).all())

    def parity(self, messages: np.ndarray) -> np.ndarray:
        """The parity symbols `[B, n − k]` of messages `[B, k]`."""
        found = []
        for part in blocks(len(messages), 8 * max(self.matrix.shape)):
            words = np.ascontiguousarray(messages[part].astype(number_type(self.q)).T)
            found.append(self.solver.solve(modulo(-(self.message_part @ words), self.q)).T)
        return np.concatenate(found)


def last_columns(matrix: Sparse, q: int) -> Solver:
    """The solver of as many last columns as there are checks: the usual parity part."""
    return Solver(matrix[:, -min(matrix.shape) :], q)


def _parity_columns(matrix: Sparse, last: Solver) -> np.ndarray:
    """The parity symbols of a matrix whose last columns are singular."""
    q, first = last.q, matrix.shape[1] - last.width
    # A column depends on those after it where a null vector begins.
    _, dependent = row_reduce(last.null_space().T, q, last.width)
    kept = first + np.setdiff1d(np.arange(last.width), dependent).astype(np.int64)
    if not first:
        return kept
    # The sums of checks that leave out all the last columns pick the others.
    check_dense(matrix.shape[0] - last.rank, first, q)
    sums = Solver(matrix[:, first:].T.tocsr(), q).null_space()
    rest = modulo(matrix[:, :first].T.astype(sums.dtype) @ sums, q)[::-1].T
    _, pivots = row_reduce(rest[rest.any(1)], q, first)
    return np.concatenate((first - 1 - np.array(pivots[::-1], np.int64), kept))
