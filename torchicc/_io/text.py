"""The text of a parity-check file as lines of words, and the form that they show."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from torchicc.limits import TooLargeError, check_memory

_UNPACKED = 2**24  # bytes that any gzip file may give
_RATIO = 32  # a larger one may give so many times its own size
_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|\Z)")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,5}[!?])")  # not a spreadsheet's error value
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?|-|[01]{3}.*")
_PADDING = " \t\xa0,;[]\"'\x1a\ufeff"
_MOST_TITLES = 8
_BASE_GRAPH_ENTRIES = (316, 197)  # in the two base graphs of 5G


def integer(word: str) -> int:
    """The value of a word in any notation, −1 for a dash, and −2 if it is no whole number."""
    if word == "-":
        return -1
    try:
        value = float(word)
    except ValueError:
        return -2
    if "_" in word or not value.is_integer() or abs(value) >= 2**31:
        return -2
    return int(value)


class Line(NamedTuple):
    """A line and its number in the file, counted from 1."""

    number: int
    text: str


class Text:
    """The lines that hold something, without comments and without the titles above them."""

    def __init__(self, path: str | os.PathLike[str], kind: str = "code") -> None:
        self.name = f"{kind} file {path}"
        if not Path(path).is_file():
            raise FileNotFoundError(f"{self.name} is not a file")
        content = self._read(Path(path))
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
        if "\0" in text:
            raise ValueError(f"{self.name} is not text; it must be plain or gzipped text")
        self.lines: list[Line] = []
        for number, match in enumerate(_LINE.finditer(text), 1):
            line = _COMMENT.split(match[1], maxsplit=1)[0]
            line = line.replace("−", "-").strip(_PADDING)
            if line.strip():
                self.lines.append(Line(number, line))
        for _ in range(_MOST_TITLES):
            if len(self) > 1 and self._starts_with_title():
                del self.lines[0]

    def _starts_with_title(self) -> bool:
        """Whether at most half of the first line's words are numbers."""
        words = self.words(0)[:100]
        numbers = [word for word in words if _NUMBER.fullmatch(word)]
        return 2 * len(numbers) <= len(words)

    def _read(self, path: Path) -> bytes:
        size = path.stat().st_size
        self._check_memory(size)
        with path.open("rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                return file.read()
            most = max(_UNPACKED, _RATIO * size)
            content = bytearray()
            try:
                with gzip.open(file) as unpacked:
                    while len(content) <= most:
                        part = unpacked.read(2**22)
                        if not part:
                            break
                        content += part
                        self._check_memory(len(content))
            except (OSError, EOFError, zlib.error) as error:
                raise ValueError(f"{self.name} is a damaged gzip file: {error}") from None
        if len(content) > most:
            raise TooLargeError(
                f"{self.name} unpacks to over {most} bytes, far more than its own size; "
                "if you trust it, unpack it with gunzip"
            )
        return bytes(content)

    def _check_memory(self, size: int) -> None:
        check_memory(f"reading {self.name}", 70 * size, "write the code as an alist file")

    def __len__(self) -> int:
        return len(self.lines)

    def words(self, index: int) -> list[str]:
        """The entries of a line, between semicolons, commas or blanks. Past the end, none."""
        if index >= len(self):
            return []
        line = self.lines[index].text
        if ";" in line:
            cells = line.split(";")
        elif "," in line and "\t" not in line:
            cells = line.split(",")
        elif '"' in line:
            cells = line.split()
        else:
            return line.split()
        words = [cell.strip(_PADDING) for cell in cells]
        return [word for word in words if word]

    def error(self, index: int, problem: str) -> ValueError:
        """An error at a line, or at the last if the file ends before it."""
        number = 1
        if self.lines:
            number = self.lines[min(index, len(self) - 1)].number
        return ValueError(f"{self.name}, line {number}: {problem}")

    def has_set_indices(self) -> bool:
        """Whether the first line is the heading 0 to 7 of a 5G base graph."""
        return [integer(word) for word in self.words(0)[:9]] == list(range(8))

    def form(self) -> str:
        """One of `alist`, `quasi-cyclic`, `5G` and `matrix`."""
        first = self.words(0)
        second = self.words(1)
        if self.has_set_indices() and len(second) == 10:
            return "5G"
        if len(first) == 10 and first[:2] == ["0", "0"] and len(self) in _BASE_GRAPH_ENTRIES:
            return "5G"  # the entries of the two base graphs, with no header
        if len(first) == 3 and first[0] not in ("0", "1", "-1", "-"):
            # Three sizes: columns, rows and the lift, or the first line of an alist over F_q.
            if len(second) == 2:
                has_shifts = len(self) <= 3
            else:
                has_shifts = len(second) > 3 or first[0] == "3"
            if has_shifts:
                return "quasi-cyclic"
            return "alist" if len(second) < 3 else "matrix"
        if len(first) == 2 and len(second) <= 2 and len(self) > 2:
            return "alist"
        return "matrix"
