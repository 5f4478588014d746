"""Parity-check matrices in MacKay's alist format."""

import os
import warnings
from typing import Any

import numpy as np

from torchicc._core.checks import check_stage
from torchicc._io.files import atomic
from torchicc._io.text import Text
from torchicc.algebra import is_prime
from torchicc.coding.elimination import neighbours
from torchicc.coding.ldpc import LDPC, Columns
from torchicc.coding.matrices import Sparse, check_size, from_entries


class _Numbers:
    """The integers of a file, read one at a time, with errors that name the line."""

    def __init__(self, text: Text) -> None:
        self.text, self.line = text, 0
        self.words = ((line, word) for line in range(len(text)) for word in text.words(line))
        self.coming = next(self.words, None)

    def error(self, problem: str) -> ValueError:
        return self.text.error(self.line, problem)

    def take(self, what: str, low: int, high: int | None = None) -> int:
        if self.coming is None:
            raise self.error(f"the file ends before {what}")
        (self.line, word), self.coming = self.coming, next(self.words, None)
        value = int(word) if word.isascii() and word.isdigit() and len(word) < 19 else -1
        if value < low or (high is not None and value > high):
            allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
            raise self.error(f"{what} must be an integer {allowed}, got {word[:20]!r}")
        return value

    def skip_padding(self) -> None:
        while self.coming is not None and self.coming[1] == "0":
            self.coming = next(self.words, None)

    def left_on_line(self) -> bool:
        return self.coming is not None and self.coming[0] == self.line


def _lists(numbers: _Numbers, kind: str, weights: list[int], size: int, q: int | None) -> Sparse:
    """The matrix whose rows are the lists of all columns, or of all rows."""
    indices, values = [], []
    for own, weight in enumerate(weights, 1):
        listed = set()
        for count in range(1, weight + 1):
            index = numbers.take(f"index {count} of {kind} {own}", 1, size)
            if index in listed:
                raise numbers.error(f"{kind} {own} has the index {index} twice")
            listed.add(index)
            indices.append(index - 1)
            values.append(numbers.take(f"value {count} of {kind} {own}", 1, q - 1) if q else 1)
        numbers.skip_padding()
    owners = np.repeat(np.arange(len(weights)), weights)
    return from_entries((len(weights), size), owners, np.array(indices, np.int64), values)


def _header(numbers: _Numbers, q: int | None) -> tuple[int, int, int | None]:
    """The two sizes, and the file's own q if it has one."""
    n, m = numbers.take("the number of columns", 1), numbers.take("the number of rows", 1)
    own_q = numbers.take("q", 2) if numbers.left_on_line() else None
    if numbers.left_on_line():
        raise numbers.error("the first line must be 'columns rows' or 'columns rows q'")
    if own_q is not None and not is_prime(own_q):
        raise numbers.error(f"q must be a prime, got {own_q}; extension fields are not supported")
    if own_q not in (None, 2) and q not in (None, own_q):
        raise numbers.error(f"the file has q={own_q}, and q={q} was asked for")
    return n, m, own_q


def _matrix(numbers: _Numbers, n: int, m: int, q: int | None, kinds: tuple[str, str]) -> Sparse:
    """The matrix `[m, n]` from the weights and lists of n of one kind and m of the other."""
    most = [numbers.take(f"the largest {kind} weight", 1) for kind in kinds]
    weights = [
        [numbers.take(f"the weight of {kind} {i + 1}", 0, high) for i in range(size)]
        for kind, high, size in zip(kinds, most, (n, m), strict=True)
    ]
    check_size(m, n, max(map(sum, weights)))
    numbers.skip_padding()
    first = _lists(numbers, kinds[0], weights[0], m, q)
    second = _lists(numbers, kinds[1], weights[1], n, q)
    if numbers.coming is not None:
        numbers.line, word = numbers.coming
        raise numbers.error(f"the file must end after the last {kinds[1]}, got {word[:20]!r}")
    if differing := list(zip(*(second - first.T).nonzero(), strict=True)):
        i, j = min(differing)
        pair = f"{kinds[1]} {i + 1} and of {kinds[0]} {j + 1}"
        raise ValueError(f"{numbers.text.name}: the lists of {pair} disagree")
    return second


def alist_code(
    text: Text, q: int | None, seed: int, punctured: Columns = (), rows_first: bool | None = None
) -> LDPC:
    """The code in the text of an alist file. The shorter side is the checks, unless it is said."""
    numbers = _Numbers(text)
    first, second, own_q = _header(numbers, q)
    transposed = first < second if rows_first is None else rows_first
    kinds = ("row", "column") if transposed else ("column", "row")
    matrix: Any = _matrix(numbers, first, second, own_q, kinds)
    matrix = matrix.T if transposed else matrix
    if own_q is None or own_q == 2:
        code = LDPC.from_pattern(matrix, 2 if q is None else q, seed=seed, punctured=punctured)
    else:
        code = LDPC(matrix, own_q, punctured=punctured) if len(punctured) else LDPC(matrix, own_q)
    if transposed and rows_first is None and code.k > second - first:
        warnings.warn(
            f"{text.name} was read as {first} checks on {second} symbols, but it may also be "
            f"{second} checks on {first}; say which with read_code(..., rows_first=True or False)",
            stacklevel=3,
        )
    return code


def read_alist(path: str | os.PathLike[str], q: int | None = None, seed: int = 0) -> LDPC:
    """The code in an alist file, binary or not, with or without zeros as padding.

    A non-binary file has q as the third number of its first line, and a value after each index.
    `read_code` takes the other forms too.

    Args:
        q: The field. Above 2, it gives a binary file's ones random non-zero values from `seed`.
    """
    text = Text(path, "alist")
    try:
        code = alist_code(text, q, seed)
    except ValueError:
        if (form := text.form()) not in ("quasi-cyclic", "5G"):
            raise
        raise ValueError(f"{text.name} seems to hold a {form} code; use read_code") from None
    code._source = os.fspath(path)
    return code


def write_alist(path: str | os.PathLike[str], code: LDPC) -> None:
    """Write `code.parity_check` as a padded alist file, with values if q > 2."""
    if check_stage("code", code, LDPC).num_sent < code.n:
        warnings.warn(f"alist file {path} cannot say which symbols are punctured", stacklevel=2)
    matrix = from_entries((code._checks, code.n), *code.edges.cpu().numpy())
    sides, fields = (matrix.T.tocsr(), matrix), 1 if code.q == 2 else 2
    weights = [np.diff(side.indptr).tolist() for side in sides]
    lines = [[code.n, code._checks, code.q][: 1 + fields], [max(w) for w in weights], *weights]
    for side, own in zip(sides, weights, strict=True):
        values, size = iter(side.data.tolist()), fields * max(own)
        for indices in neighbours(side):
            line = [number for index in indices for number in (index + 1, next(values))[:fields]]
            lines.append(line + [0] * (size - len(line)))
    with atomic(path) as partial:
        partial.write_text("".join(" ".join(map(str, line)) + "\n" for line in lines), "ascii")
