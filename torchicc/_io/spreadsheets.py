"""Writing a CSV file, and reading one that a spreadsheet may have saved in any locale."""

import codecs
import csv
import io
import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchicc._io.files import atomic

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_WINDOWS = bytes(range(256)).decode("cp1252", errors="replace")


def write_rows(path: str | os.PathLike[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a UTF-8 CSV file, atomically."""
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        for row in rows:
            # csv leaves a lone carriage return unquoted, where every reader ends the row.
            broken = any("\r" in str(cell) for cell in row)
            quoting: Any = csv.QUOTE_ALL if broken else csv.QUOTE_MINIMAL
            csv.writer(file, lineterminator="\n", quoting=quoting).writerow(row)


def read_rows(
    path: str | os.PathLike[str], columns: Sequence[str], optional: Sequence[str] = ()
) -> dict[int, dict[str, str]]:
    """The cells under `columns`, and under those of `optional` that exist, by line number.

    Lines above the header, empty rows, repeated headers and other columns are passed over.
    """
    text = unicodedata.normalize("NFC", decode(path))  # macOS may split off accents
    for delimiter in _DELIMITERS:
        source = io.StringIO(text, newline="")
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            numbered = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise ValueError(f"{path} is not a CSV file: {error}") from None
        lines = {line: [_trim(cell) for cell in row] for line, row in numbered}
        names = {line: [cell.lower() for cell in row] for line, row in lines.items()}
        if headers := [line for line, row in names.items() if set(row) >= set(columns)]:
            break
    else:
        raise ValueError(f"{path} must be a CSV file with the columns {', '.join(columns)}")
    rows, header = {}, list[str]()
    for line, row in lines.items():
        if line in headers:
            header = names[line]
            if repeated := [name for name in columns if header.count(name) > 1]:
                raise ValueError(f"{path}, line {line}: the column {repeated[0]} appears twice")
        elif header and any(row):
            cells = dict(zip(header, row, strict=False))
            if any(row[len(header) :]) or not cells.keys() >= set(columns):
                raise ValueError(
                    f"{path}, line {line}: the row has {len(row)} cells, the header {len(header)}"
                )
            rows[line] = {name: cells[name] for name in (*columns, *optional) if name in cells}
    return rows


def _trim(cell: str) -> str:
    """A cell without its padding. Text after an apostrophe is meant as it stands."""
    return cell if cell.startswith("'") else cell.strip(" \xa0\ufeff")


def decode(path: str | os.PathLike[str]) -> str:
    """A file's text, by its byte-order mark, or as UTF-8, or else as Windows-1252."""
    content = Path(path).read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save the sheet as CSV")
    marked = (encoding for mark, encoding in _MARKS.items() if content.startswith(mark))
    try:
        return content.decode(next(marked, "utf-8-sig"))
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8 and is read as Windows-1252; check the names in it.", path)
    # Only the bytes at fault, since one edit in another program can leave the rest as UTF-8.
    text = content.decode("utf-8-sig", errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda byte: _WINDOWS[ord(byte[0]) - 0xDC00], text)


def decimal_mark(numbers: Iterable[str]) -> str:
    """The decimal mark that most of these ungrouped numbers are written with."""
    text = "".join(numbers)
    return "," if text.count(",") > text.count(".") else "."


def parse_number(text: str, mark: str, *, grouped: bool = False) -> float:
    """The number in a cell. Only a `grouped` one may have separators between its thousands.

    A spreadsheet leaves some cells with the other decimal mark. Those are taken where they cannot
    be a count of thousands.
    """
    plain = text.replace("\u2212", "-").removeprefix("'").strip()
    other, space = "," if mark == "." else ".", r"[ \xa0\u202f]"
    thousands = rf"[{other}'\u2019]|{space}"
    if not re.fullmatch(rf"-?[1-9]\d{{0,2}}(({thousands})\d{{3}})+([{mark}]\d*)?", plain):
        plain = plain.replace(other, mark)
    elif grouped:
        plain = re.sub(thousands, "", plain)
    plain, percent = re.subn(rf"{space}?%$", "", plain)
    if not re.fullmatch(rf"[+-]?((\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?|inf)", plain, re.I):
        raise ValueError(f"{text!r} is not a number with the decimal mark {mark!r}")
    return float(plain.replace(mark, ".")) / (100 if percent else 1)
