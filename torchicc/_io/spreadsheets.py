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

from torchicc._io.files import atomic

log = logging.getLogger(__name__)

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_WINDOWS = bytes(range(256)).decode("cp1252", errors="replace")
_SPACE = r"[ \xa0\u202f]"


class MissingColumnsError(ValueError):
    """A file has no header with the columns that were asked for."""


def write_rows(path: str | os.PathLike[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a UTF-8 CSV file, atomically."""
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        minimal = csv.writer(file, lineterminator="\n")
        quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for row in rows:
            # csv leaves a lone carriage return unquoted, where every reader ends the row.
            if any("\r" in str(cell) for cell in row):
                quoted.writerow(row)
            else:
                minimal.writerow(row)


def read_rows(
    path: str | os.PathLike[str], columns: Sequence[str], optional: Sequence[str] = ()
) -> dict[int, dict[str, str]]:
    """The cells under `columns`, and under those of `optional` that exist, by line number.

    Lines above the header, empty rows, repeated headers and other columns are passed over.
    """
    text = unicodedata.normalize("NFC", decode(path))  # macOS may split off accents
    for delimiter in _DELIMITERS:
        lines = _split_cells(path, text, delimiter)
        if any(_is_header(row, columns) for row in lines.values()):
            break
    else:
        raise MissingColumnsError(
            f"{path} must be a CSV file with the columns {', '.join(columns)}"
        )
    rows = {}
    header: list[str] = []
    for line, row in lines.items():
        if _is_header(row, columns):
            header = [cell.lower() for cell in row]
            for name in columns:
                if header.count(name) > 1:
                    raise ValueError(f"{path}, line {line}: the column {name} appears twice")
        elif header and any(row):
            cells = dict(zip(header, row, strict=False))
            too_long = any(row[len(header) :])
            too_short = any(name not in cells for name in columns)
            if too_long or too_short:
                raise ValueError(
                    f"{path}, line {line}: the row has {len(row)} cells, the header {len(header)}"
                )
            rows[line] = {name: cells[name] for name in (*columns, *optional) if name in cells}
    return rows


def _split_cells(path: str | os.PathLike[str], text: str, delimiter: str) -> dict[int, list[str]]:
    """The cells of each row, by the number of the line in which it ends."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines = {}
    try:
        for row in reader:
            lines[reader.line_num] = [_trim(cell) for cell in row]
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file: {error}") from None
    return lines


def _is_header(row: Sequence[str], columns: Sequence[str]) -> bool:
    return {cell.lower() for cell in row}.issuperset(columns)


def _trim(cell: str) -> str:
    """A cell without its padding. Text after an apostrophe is meant as it stands."""
    return cell if cell.startswith("'") else cell.strip(" \xa0\ufeff")


def decode(path: str | os.PathLike[str]) -> str:
    """A file's text, by its byte-order mark, or as UTF-8, or else as Windows-1252."""
    content = Path(path).read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save the sheet as CSV")
    try:
        return content.decode(_encoding(content))
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8 and is read as Windows-1252; check the names in it.", path)
    # Only the bytes at fault, since one edit in another program can leave the rest as UTF-8.
    text = content.decode("utf-8-sig", errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda byte: _WINDOWS[ord(byte[0]) - 0xDC00], text)


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    return "utf-8-sig"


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
    other_mark = "," if mark == "." else "."
    separator = rf"[{other_mark}'\u2019]|{_SPACE}"
    with_thousands = rf"-?[1-9]\d{{0,2}}(({separator})\d{{3}})+([{mark}]\d*)?"
    if not re.fullmatch(with_thousands, plain):
        plain = plain.replace(other_mark, mark)
    elif grouped:
        plain = re.sub(separator, "", plain)
    plain, is_percentage = re.subn(rf"{_SPACE}?%$", "", plain)
    number = rf"[+-]?((\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?|inf)"
    if not re.fullmatch(number, plain, re.IGNORECASE):
        raise ValueError(f"{text!r} is not a number with the decimal mark {mark!r}")
    value = float(plain.replace(mark, "."))
    return value / 100 if is_percentage else value
