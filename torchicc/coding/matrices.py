"""Parity-check matrices: the forms that they come in, and their systematic form."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchicc.algebra import PrimeField
from torchicc.boundary import from_numpy
from torchicc.checks import check_count, check_integers
from torchicc.limits import check_memory

Matrix = Tensor | Sequence[Sequence[int]]

_BYTES = 48  # for each entry of H, at the peak of the elimination


class Systematic(NamedTuple):
    """A parity-check matrix, an order of its columns, and P with codewords (m, m·P) in it."""

    matrix: Tensor
    columns: Tensor
    parity: Tensor

    @classmethod
    def of(cls, matrix: Tensor, q: int) -> "Systematic":
        length = matrix.shape[1]
        # Pivots are the parity symbols, and elimination from the right keeps them last.
        reduced, pivots = PrimeField(q).row_reduce(matrix.flip(1))
        checks = length - 1 - torch.as_tensor(pivots).flip(0)
        free = torch.arange(length)[~torch.isin(torch.arange(length), checks)]
        parity = -reduced[: len(checks)].flip(0, 1)[:, free].T % q
        return cls(matrix, torch.cat((free, checks)), parity)

    @property
    def in_order(self) -> bool:
        return bool((self.columns.diff() > 0).all())


def check_dense(rows: int, columns: int) -> None:
    """Refuse a matrix that cannot be eliminated in memory."""
    check_memory(
        f"a code with a {rows} × {columns} parity-check matrix",
        _BYTES * rows * columns + 32 * columns,
        "H and the encoder are dense, so use a shorter code",
    )


def compact(matrix: Tensor) -> dict[str, Any]:
    """A matrix as its shape, and the row, column and value of each non-zero entry, `[3, E]`."""
    rows, columns = matrix.nonzero().T
    entries = torch.stack((rows, columns, matrix[rows, columns]))
    return {"shape": list(matrix.shape), "entries": entries.int()}


def _expand(shape: Sequence[int], entries: Tensor) -> Tensor:
    """The inverse of `compact`."""
    height, width = (check_count("shape", size) for size in shape)
    check_dense(height, width)
    rows, columns, values = check_integers("entries", entries).cpu()
    matrix = values.new_zeros(height, width)
    matrix[check_integers("rows", rows, height), check_integers("columns", columns, width)] = values
    return matrix


def check_matrix(name: str, matrix: Any, size: int | None = None) -> Tensor:
    """A dense int64 matrix on the CPU, from whole numbers of any type, or from `compact`."""
    if len(shape := getattr(matrix, "shape", ())) == 2:
        check_dense(*shape)
    elif isinstance(matrix, Mapping):
        matrix = _expand(**matrix)
    try:
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = from_numpy(matrix) if isinstance(matrix, np.ndarray) else matrix
        matrix = torch.as_tensor(matrix, device="cpu").to_dense()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a matrix of integers: {error}") from None
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise ValueError(f"{name} must have shape [rows, columns], got {list(matrix.shape)}")
    if matrix.is_floating_point() and (matrix.frac() == 0).all():
        matrix = matrix.long()
    return check_integers(name, matrix, size)
