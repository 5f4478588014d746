"""The text of a parity-check file as lines of words, and the form that they show."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from torchicc.limits import TooLargeError, check_memory

_UNPACKED, _RATIO = 2**24, 32  # a gzip file may give 16 MiB, or so many times its own size
_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|\Z)")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,5}[!?])")  # not a spreadsheet's error value
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?|-|[01]{3}.*")
_AROUND = " \t\xa0,;[]\"'\x1a\ufeff"
_MOST_TITLES = 8


def integer(word: str) -> int:
    """The value of a word in any notation, −1 for a dash, and −2 if it is no whole number."""
    try:
        value = -1.0 if word == "-" else float(word)
    except ValueError:
        return -2
    return int(value) if value.is_integer() and abs(value) < 2**31 and "_" not in word else -2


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
        lines = (_COMMENT.split(match[1], 1)[0] for match in _LINE.finditer(text))
        stripped = (line.replace("−", "-").strip(_AROUND) for line in lines)
        self.lines = [(number, line) for number, line in enumerate(stripped, 1) if line.strip()]
        for _ in range(_MOST_TITLES):
            words = self.words(0)[:100]
            if len(self) > 1 and 2 * sum(not _NUMBER.fullmatch(w) for w in words) >= len(words):
                del self.lines[0]

    def _read(self, path: Path) -> bytes:
        size = path.stat().st_size
        self._check_memory(size)
        with path.open("rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                return file.read()
            most, content = max(_UNPACKED, _RATIO * size), bytearray()
            try:
                with gzip.open(file) as unpacked:
                    while len(content) <= most and (part := unpacked.read(2**22)):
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
        line = self.lines[index][1] if index < len(self) else ""
        mark = ";" if ";" in line else "," if "," in line and "\t" not in line else None
        if mark is None and '"' not in line:
            return line.split()
        return [word for cell in line.split(mark) if (word := cell.strip(_AROUND))]

    def error(self, index: int, problem: str) -> ValueError:
        """An error at a line, or at the last if the file ends before it."""
        number = self.lines[min(index, len(self) - 1)][0] if self.lines else 1
        return ValueError(f"{self.name}, line {number}: {problem}")

    def has_set_indices(self) -> bool:
        """Whether the first line is the heading 0 to 7 of a 5G base graph."""
        return list(map(integer, self.words(0)[:9])) == list(range(8))

    def form(self) -> str:
        """One of `alist`, `quasi-cyclic`, `5G` and `matrix`."""
        first, second = self.words(0), self.words(1)
        if self.has_set_indices() and len(second) == 10:
            return "5G"
        if len(first) == 10 and first[:2] == ["0", "0"] and len(self) in (197, 316):
            return "5G"  # the entries of the two base graphs, with no header
        if len(first) == 3 and first[0] not in ("0", "1", "-1", "-"):
            shifts = len(self) <= 3 if len(second) == 2 else len(second) > 3 or first[0] == "3"
            return "quasi-cyclic" if shifts else "alist" if len(second) < 3 else "matrix"
        return "alist" if len(first) == 2 and len(second) <= 2 and len(self) > 2 else "matrix"
