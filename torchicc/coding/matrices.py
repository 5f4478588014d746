"""Parity-check matrices: the forms that they come in, and the sparse form that they are kept in."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_integers, from_numpy
from torchicc.limits import TooLargeError, check_memory

Matrix = Tensor | Sequence[Sequence[int]]
Sparse = Any
"""A SciPy CSR array of int64, with sorted columns and no stored zero."""

LONGEST, MOST_EDGES = 2**20, 2**23


def check_size(rows: int, columns: int, edges: int = 0) -> None:
    """Refuse a matrix that is beyond the limits."""
    what = f"a code with a {rows} × {columns} parity-check matrix"
    if max(rows, columns) > LONGEST or edges > MOST_EDGES:
        raise TooLargeError(
            f"{what} is over the limit of 2^20 rows, 2^20 columns and 2^23 non-zero entries; "
            "use a shorter code"
        )
    check_memory(what, 200 * (edges + rows + columns), "use a shorter code")


def from_entries(shape: Sequence[int], rows: Any, columns: Any, values: Any) -> Sparse:
    """The matrix with these entries. Those at one place add up."""
    from scipy import sparse

    check_size(shape[0], shape[1], len(values))
    matrix = sparse.csr_array((np.asarray(values, np.int64), (rows, columns)), tuple(shape))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def entries(matrix: Sparse) -> Tensor:
    """The row, column and value of each non-zero entry, `[3, E]`, row by row."""
    listed = matrix.tocoo()
    return torch.from_numpy(np.stack((listed.row, listed.col, listed.data)).astype(np.int32))


def check_matrix(name: str, matrix: Any, size: int | None = None) -> Sparse:
    """Whole numbers of any type, dense, sparse or as a mapping of `shape` and `entries`."""
    if isinstance(matrix, Mapping):
        shape, (rows, columns, values) = _listed(**matrix)
    elif hasattr(matrix, "tocoo"):
        shape = _check_shape(name, matrix.shape)
        listed = matrix.tocoo(copy=True)
        listed.sum_duplicates()
        rows, columns, values = map(from_numpy, (listed.row, listed.col, listed.data))
    else:
        tensor = _as_tensor(name, matrix)
        shape = _check_shape(name, tensor.shape)
        if tensor.layout == torch.strided:
            check_size(*shape, int(tensor.count_nonzero()))
        listed = tensor.to_sparse_coo().coalesce()
        (rows, columns), values = listed.indices(), listed.values()
    if values.is_floating_point() and (values.frac() == 0).all():
        values = values.long()
    values = check_integers(name, values, size)
    found = from_entries(shape, rows.numpy(), columns.numpy(), values.numpy())
    check_integers(name, found.data, size)
    return found


def _as_tensor(name: str, matrix: Any) -> Tensor:
    try:
        matrix = from_numpy(matrix) if isinstance(matrix, np.ndarray) else matrix
        return torch.as_tensor(matrix, device="cpu").detach()
    except (TypeError, ValueError, RuntimeError) as error:
        if "overflow" in str(error).lower():
            raise ValueError(f"the entries of {name} are too large: {error}") from None
        raise TypeError(f"{name} must be a matrix of integers: {error}") from None


def _check_shape(name: str, shape: Sequence[int]) -> tuple[int, int]:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must have shape [rows, columns], got {list(shape)}")
    check_size(*shape)
    return shape[0], shape[1]


def _listed(shape: Sequence[int], entries: Tensor) -> tuple[tuple[int, int], Sequence[Tensor]]:
    height, width = _check_shape("shape", [check_count("shape", size) for size in shape])
    rows, columns, values = check_integers("entries", entries).cpu()
    places = check_integers("rows", rows, height), check_integers("columns", columns, width)
    return (height, width), (*places, values)


def lifted(base: Any, lift: int) -> Sparse:
    """The pattern in which each shift of `base` is a shifted identity, and −1 a zero block."""
    given, lift = check_matrix("base", base), check_count("lift", lift, 1, 2**24)
    if given.min() < -1:
        raise ValueError(f"base must hold shifts from 0 or -1 for none, got {given.min()}")
    height, width = given.shape
    check_size(height * lift, width * lift, (height * width - int((given.data < 0).sum())) * lift)
    shifts, steps = given.toarray(), np.arange(lift)
    i, j = (at[:, None] for at in np.nonzero(shifts >= 0))
    rows, columns = i * lift + steps, j * lift + (steps + shifts[i, j] % lift) % lift
    shape = height * lift, width * lift
    return from_entries(shape, rows.ravel(), columns.ravel(), np.ones(rows.size))


def reciprocals(values: np.ndarray, q: int) -> np.ndarray:
    """1/value in F_q, for each of many values."""
    distinct, at = np.unique(values, return_inverse=True)
    return np.array([pow(int(v), -1, q) for v in distinct], np.int64)[at].reshape(values.shape)
