"""A receiver's side information: the equations S·w = u over F_p."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchicc._core.tensors import has_values
from torchicc.algebra import PrimeField
from torchicc.lattices.nested import as_symbols
from torchicc.limits import TooLargeError

_MOST_ROWS = 1024

FieldMatrix = Tensor | np.ndarray | Sequence[Sequence[int]]
"""A matrix over F_p, in any form in which a user may give it."""


def identity(size: int) -> Tensor:
    """The identity matrix over any field. Like all of a code's tables, it is on the CPU."""
    return torch.eye(size, dtype=torch.int64, device="cpu")


class Equations:
    """The solutions of S·w = u as a coset, (21), for `matrix [M, K]` of any rank.

    Attributes:
        matrix: S. None or an empty list gives M = 0.
        null: A basis `[K − rank, K]` of the messages that S maps to zero.
    """

    def __init__(self, matrix: FieldMatrix | None, field: PrimeField, num_messages: int) -> None:
        if matrix is None:
            matrix = []
        rows = as_symbols("side_information", matrix, bits=field.p == 2).cpu()
        if rows.numel() == 0:
            rows = rows.view(0, num_messages)
        if rows.ndim != 2 or rows.shape[1] != num_messages:
            raise ValueError(
                f"side_information must have shape [M, {num_messages}], one row per known "
                f"equation, got {list(rows.shape)}"
            )
        if len(rows) > _MOST_ROWS:
            raise TooLargeError(
                f"side_information takes up to {_MOST_ROWS} rows, got {len(rows)}; at most "
                f"{num_messages} can be independent, so leave the others out"
            )
        self.field = field
        self.matrix = rows % field.p
        self.null = field.null_space(self.matrix)
        self.rank = num_messages - len(self.null)
        # Beside S, elimination records which sums of equations isolate a message or cancel out.
        reduced, pivots = field.row_reduce(torch.cat((self.matrix, identity(len(rows))), 1))
        self._solver = rows.new_zeros(num_messages, len(rows))
        self._solver[pivots[: self.rank]] = reduced[: self.rank, num_messages:]
        self._redundant = reduced[self.rank :, num_messages:]

    def evaluate(self, messages: Tensor) -> Tensor:
        """(19): the values `[..., M, ℓ]` of the equations for `messages [..., K, ℓ]`."""
        return self.field.matmul(self.matrix.to(messages.device), messages)

    def solve(self, values: Tensor) -> Tensor:
        """The coset leader v `[..., K, ℓ]`: one solution for `values [..., M, ℓ]`."""
        syndrome = self.field.matmul(self._redundant.to(values.device), values)
        if has_values(syndrome) and syndrome.any():
            rows = self._redundant[syndrome.nonzero()[0, -2]].nonzero()[:, 0].tolist()
            raise ValueError(
                f"the side information contradicts itself: rows {rows} of the matrix are "
                f"dependent over F_{self.field.p}, but their values are not"
            )
        return self.field.matmul(self._solver.to(values.device), values)

    def free(self, length: int) -> Tensor:
        """The transpose of A_S, `[(K − rank)·ℓ, K·ℓ]`."""
        return torch.kron(self.null.contiguous(), identity(length))
