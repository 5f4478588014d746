"""Parity-check matrices in MacKay's alist format."""

import codecs
import os
import re
from pathlib import Path

import torch

from torchicc.algebra import is_prime
from torchicc.coding.ldpc import LDPC
from torchicc.coding.matrices import check_dense
from torchicc.files import atomic
from torchicc.limits import check_memory

_NUMBER = re.compile(r"[0-9]{1,18}")


class _Numbers:
    """The integers of a file, read one at a time, with errors that name the line."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not Path(path).is_file():
            raise FileNotFoundError(f"alist file {path} is not a file")
        size = Path(path).stat().st_size
        check_memory(f"reading alist file {path}", 70 * size, "no code that fits is this long")
        content = Path(path).read_bytes()
        if content.startswith(b"\x1f\x8b"):
            raise ValueError(f"alist file {path} is compressed; unpack it with gunzip")
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        self.path, self.position, self.line = path, 0, 1
        self.words = [
            (number, word)
            for number, line in enumerate(text.splitlines(), 1)
            for word in line.partition("#")[0].split()
        ]

    def error(self, problem: str) -> ValueError:
        return ValueError(f"alist file {self.path}, line {self.line}: {problem}")

    def take(self, what: str, low: int, high: int | None = None) -> int:
        if self.position == len(self.words):
            raise self.error(f"the file ends before {what}")
        self.line, word = self.words[self.position]
        self.position += 1
        if (
            not _NUMBER.fullmatch(word)
            or int(word) < low
            or (high is not None and int(word) > high)
        ):
            allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
            raise self.error(f"{what} must be an integer {allowed}, got {word[:20]!r}")
        return int(word)

    def skip_padding(self) -> None:
        while self.position < len(self.words) and self.words[self.position][1] == "0":
            self.position += 1

    def left_on_line(self) -> bool:
        return self.position < len(self.words) and self.words[self.position][0] == self.line


def _lists(
    numbers: _Numbers, kind: str, weights: list[int], size: int, q: int | None
) -> dict[tuple[int, int], int]:
    """The entries that the lists of all columns, or of all rows, give, by (list, index) from 1."""
    entries = {}
    for own, weight in enumerate(weights, 1):
        for count in range(1, weight + 1):
            index = numbers.take(f"index {count} of {kind} {own}", 1, size)
            if (own, index) in entries:
                raise numbers.error(f"{kind} {own} has the index {index} twice")
            value = 1 if q is None else numbers.take(f"value {count} of {kind} {own}", 1, q - 1)
            entries[own, index] = value
        numbers.skip_padding()
    return entries


def read_alist(path: str | os.PathLike[str], q: int | None = None, seed: int = 0) -> LDPC:
    """The code in an alist file, binary or not, with or without zeros as padding.

    A non-binary file has q as the third number of its first line, and a value after each index.

    Args:
        q: The field. Above 2, it gives a binary file's ones random non-zero values from `seed`.
    """
    numbers = _Numbers(path)
    n, m = numbers.take("the number of columns", 1), numbers.take("the number of rows", 1)
    own_q = numbers.take("q", 2) if numbers.left_on_line() else None
    if numbers.left_on_line():
        raise numbers.error("the first line must be 'columns rows' or 'columns rows q'")
    if own_q is not None and not is_prime(own_q):
        raise numbers.error(f"q must be a prime, got {own_q}; extension fields are not supported")
    if own_q not in (None, 2) and q not in (None, own_q):
        raise numbers.error(f"the file has q={own_q}, and q={q} was asked for")
    most = numbers.take("the largest column weight", 1), numbers.take("the largest row weight", 1)
    column_weights = [numbers.take(f"the weight of column {i + 1}", 0, most[0]) for i in range(n)]
    row_weights = [numbers.take(f"the weight of row {i + 1}", 0, most[1]) for i in range(m)]
    check_dense(m, n)
    numbers.skip_padding()
    by_column = _lists(numbers, "column", column_weights, m, own_q)
    entries = _lists(numbers, "row", row_weights, n, own_q)
    if numbers.position < len(numbers.words):
        numbers.line, word = numbers.words[numbers.position]
        raise numbers.error(f"the file must end after the last row, got {word[:20]!r}")
    mirrored = {(row, column): value for (column, row), value in by_column.items()}
    if differing := entries.items() ^ mirrored.items():
        (row, column), _ = min(differing)
        raise ValueError(
            f"alist file {path}: the lists of row {row} and of column {column} disagree"
        )
    if m > n:
        raise ValueError(
            f"alist file {path} has {n} columns and {m} rows, so it seems to be transposed; "
            "the first line and the first lists must be those of the columns"
        )
    matrix = torch.zeros(m, n, dtype=torch.int64, device="cpu")
    rows, columns = matrix.new_tensor(list(entries)).view(-1, 2).T - 1
    matrix[rows, columns] = matrix.new_tensor(list(entries.values()))
    if own_q is None or own_q == 2:
        return LDPC.from_pattern(matrix, 2 if q is None else q, seed=seed)
    return LDPC(matrix, own_q)


def write_alist(path: str | os.PathLike[str], code: LDPC) -> None:
    """Write `code.parity_check` as a padded alist file, with values if q > 2."""
    matrix, fields = code.parity_check.cpu(), 1 if code.q == 2 else 2
    weights = [(matrix != 0).sum(axis).tolist() for axis in (0, 1)]
    lines = [[code.n, len(matrix), code.q][: 1 + fields], [max(w) for w in weights], *weights]
    for vectors, own in zip((matrix.T, matrix), weights, strict=True):
        size = fields * max(own)
        for vector in vectors:
            at = vector.nonzero()[:, 0]
            line = torch.stack((at + 1, vector[at])[:fields], 1).flatten().tolist()
            lines.append(line + [0] * (size - len(line)))
    with atomic(path) as partial:
        partial.write_text("".join(" ".join(map(str, line)) + "\n" for line in lines), "ascii")
