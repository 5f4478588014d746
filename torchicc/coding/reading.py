"""A code from a parity-check file of any form."""

import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from torchicc._core.checks import check_count
from torchicc._io.text import Text, integer
from torchicc.coding.alist import alist_code
from torchicc.coding.ldpc import LDPC, Columns
from torchicc.coding.matrices import Sparse, check_size, from_entries

_BASE_GRAPHS = {(46, 68): 316, (42, 52): 197}  # the shapes and entries of 3GPP TS 38.212, 5.3.2
_EMPTY_CELL = re.compile(r"[,;] *[,;]")
_SET_OF_LIFT = {
    factor << power: index
    for index, factor in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if factor << power <= 384
}


class _Base(NamedTuple):
    """A quasi-cyclic code, and its block columns that are not sent."""

    shifts: Any
    lift: int
    punctured: Any


def read_code(
    path: str | os.PathLike[str],
    q: int | None = None,
    seed: int = 0,
    *,
    lift: int | None = None,
    punctured: Columns | None = None,
    rows_first: bool | None = None,
) -> LDPC:
    """The code in a file, whose form is known by its content. The file may be gzipped.

    The forms are alist, `.qc`, the table of a 5G base graph, and a matrix of entries or of shifts.
    The manual's page on LDPC codes describes each. An error names the line at fault.

    Args:
        q: The field. Above 2, it gives a binary file's ones random non-zero values from `seed`.
        lift: The size of the blocks, for a 5G base graph or a matrix of shifts.
        punctured: The columns that are not sent, in place of those that the file implies.
        rows_first: Whether an alist file lists the checks first. By default they are the fewer.
    """
    if rows_first not in (None, True, False):
        raise TypeError(f"rows_first must be true or false, got {rows_first!r}")
    text, lift = Text(path), None if lift is None else check_count("lift", lift, 1, 2**20)
    form, given = text.form(), () if punctured is None else punctured
    if rows_first is not None and form != "alist":
        raise ValueError(f"rows_first is for alist files, and {text.name} is none")
    if lift is not None and form == "alist":
        raise ValueError(f"lift has no effect on {text.name}, which is an alist file")
    if form == "alist":
        code = alist_code(text, q, seed, given, rows_first)
    elif form == "matrix" and lift is None:
        code = _dense_code(text, 2 if q is None else q, seed, given)
    else:
        read = {"quasi-cyclic": _quasi_cyclic, "5G": _base_graph, "matrix": _shifts}[form]
        shifts, lift, blocks = read(text, lift)
        check_size(*(lift * size for size in shifts.shape))
        own: Any = (lift * np.array(blocks, np.int64)[:, None] + np.arange(lift)).ravel()
        q, given = 2 if q is None else q, own if punctured is None else punctured
        code = LDPC.from_base_matrix(shifts, lift, q, seed=seed, punctured=given)
    code._source = os.fspath(path)
    return code


def _integers(text: Text, line: int, what: str, low: int, count: int | None = None) -> np.ndarray:
    """The whole numbers of a line, each at least `low`."""
    if line >= len(text):
        raise text.error(line, f"the file ends before {what}")
    words = text.words(line)
    if len(words) == 1 and count != 1 and not words[0].strip("01"):
        words = list(words[0])  # bits with nothing between them
    if count not in (None, len(words)):
        raise text.error(line, f"{what} must have {count} entries, got {len(words)}")
    values = {word: integer(word) for word in dict.fromkeys(words)}
    for word, value in values.items():
        if value < low:
            raise text.error(line, f"{what} must hold integers from {low}, got {word[:20]!r}")
    return np.fromiter(map(values.__getitem__, words), np.int64, len(words))


def _matrix(text: Text) -> Sparse:
    """Lines of equal length, below an optional line with the two sizes."""
    header = len(text.words(0)) == 2 and len(text) > 1
    sizes = _integers(text, 0, "the sizes", 1).tolist() if header else None
    width = len(_integers(text, int(header), "a row of the matrix", -1))
    shape = len(text) - header, width
    if sizes is not None and sorted(sizes) != sorted(shape):
        raise text.error(0, f"the sizes {sizes} are not those of the matrix below, {list(shape)}")
    check_size(*shape)
    parts = []
    for row in range(shape[0]):
        if _EMPTY_CELL.search(text.lines[row + header][1]):
            raise text.error(row + header, "a cell of the matrix is empty; fill in its number")
        values = _integers(text, row + header, "a row of the matrix", -1, width)
        at = values.nonzero()[0]
        parts.append(np.stack((np.full_like(at, row), at, values[at])))
    return from_entries(shape, *np.hstack(parts))


def _dense_code(text: Text, q: int, seed: int, punctured: Columns) -> LDPC:
    matrix = _matrix(text)
    low, high = matrix.min(), matrix.max()
    if low < 0 or high >= check_count("q", q, 2):
        raise ValueError(
            f"{text.name} holds {low if low < 0 else high}, which is not in F_{q}; pass "
            "read_code the lift if these are shifts, or q if they are of a larger field"
        )
    if high > 1:
        return LDPC(matrix, q, punctured=punctured)
    return LDPC.from_pattern(matrix, q, seed=seed, punctured=punctured)


def _shifts(text: Text, lift: Any) -> _Base:
    matrix = _matrix(text)
    if matrix.min() == 0 and matrix.max() <= 1:
        raise ValueError(f"lift is for a matrix of shifts, and {text.name} holds only 0 and 1")
    shifts = matrix.toarray()
    of_5g = _BASE_GRAPHS.get(shifts.shape) == (shifts >= 0).sum()
    if shifts.max() >= lift and not of_5g:
        warnings.warn(
            f"{text.name} has shifts up to {shifts.max()}, which are taken modulo lift={lift}; if "
            "the table is for a larger lift, pass that, or scale it first as WiMAX does",
            stacklevel=3,
        )
    return _Base(shifts, lift, [0, 1] if of_5g else [])


def _quasi_cyclic(text: Text, lift: int | None) -> _Base:
    """Columns, rows and lift; the shifts; and perhaps a line that marks the columns sent."""
    columns, rows, own = _integers(text, 0, "'columns rows lift'", 1).tolist()
    if lift not in (None, own):
        raise text.error(0, f"the file has lift={own}, and lift={lift} was asked for")
    if rows > columns:
        raise text.error(0, f"'columns rows lift' must have more columns, got {columns} {rows}")
    check_size(rows * own, columns * own)
    shifts = [_integers(text, i, f"row {i} of the shifts", -1, columns) for i in range(1, rows + 1)]
    sent = np.ones(columns)
    if len(text) > rows + 1:
        sent = _integers(text, rows + 1, "the puncturing line", -1, columns)
    if not np.isin(sent, (0, 1)).all() or len(text) > rows + 2:
        raise text.error(rows + 1, f"only one line of 0 and 1 may follow the {rows} rows of shifts")
    return _Base(np.stack(shifts), own, np.flatnonzero(sent == 0))


def _base_graph(text: Text, lift: int | None) -> _Base:
    """Lines of a row (or none, for the same), a column, and a shift for each set of lifts."""
    if lift is None or lift not in _SET_OF_LIFT:
        raise ValueError(
            f"{text.name} is a 5G base graph, so read_code needs a lift of 2, 3, 5, 7, 9, 11, 13 "
            f"or 15 times a power of two, up to 384; got {lift}"
        )
    table, row, count = np.full(max(_BASE_GRAPHS), -1), 0, 0
    for line in range(text.has_set_indices(), len(text)):
        values = _integers(text, line, "an entry of the base graph", 0).tolist()
        if len(values) not in (9, 10):
            raise text.error(line, f"an entry is a row, a column and 8 shifts, got {len(values)}")
        row, column, *shifts = [row, *values][-10:]
        if row >= table.shape[0] or column >= table.shape[1] or table[row, column] >= 0:
            raise text.error(line, f"row {row}, column {column} is repeated or beyond 46 × 68")
        table[row, column], count = shifts[_SET_OF_LIFT[lift]], count + 1
    height, width = (int(at.max()) + 1 for at in np.nonzero(table >= 0))
    if _BASE_GRAPHS.get((height, width)) != count:
        warnings.warn(
            f"{text.name} has {count} entries in {height} × {width} blocks, so it is neither "
            "base graph of 5G in full",
            stacklevel=3,
        )
    return _Base(table[:height, :width], lift, [0, 1])
