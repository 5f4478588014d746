"""Reading a published curve, which has values but no intervals: two columns, or AFF3CT's table."""

import csv
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchicc._core.checks import check_option
from torchicc._io.spreadsheets import decimal_mark, decode, parse_number
from torchicc.results.metrics import check_metric, describe_metric

AXES = ("snr", "ebn0")
_MOST_BYTES = 2**24
_AXES = {"snr": "snr", "ebn0": "ebn0", "ebno": "ebn0"}
_METRICS = {name: name for name in ("ber", "ser", "bler", "mse", "nmse", "accuracy", "throughput")}
_METRICS |= dict.fromkeys(("fer", "wer", "frameerrorrate", "blockerrorrate"), "bler")
_METRICS |= {"biterrorrate": "ber", "symbolerrorrate": "ser"}
_DELIMITERS = ";\t|, "

Rows = dict[int, list[str]]
"""Cells by line number."""


class Published(NamedTuple):
    """Someone else's curve."""

    name: str
    metric: str
    axis: str
    """`snr` or `ebn0`."""
    db: tuple[float, ...]
    values: tuple[float, ...]


def read_published(
    path: str | os.PathLike[str], *, metric: str | None = None, axis: str | None = None
) -> list[Published]:
    """The curve in a CSV file of two columns, dB and value, or the two in AFF3CT's table.

    Args:
        metric: What the values are, unless a header such as `BER` or `FER` tells.
        axis: `snr` or `ebn0`, unless a header such as `SNR (dB)` or `Eb/N0` tells.
    """
    path = Path(path)
    if metric is not None:
        metric = _METRICS.get(_word(metric)) or check_metric(metric)
    if axis is not None:
        axis = check_option("axis", axis, AXES)
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} has more than {_MOST_BYTES} bytes, too many for a curve")
    lines = _read_lines(path)
    try:
        if any(_is_aff3ct_header(line) for line in lines.values()):
            return _read_aff3ct(path.stem, lines, metric, axis)
        return [_read_two_columns(path.stem, lines, metric, axis)]
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _read_lines(path: Path) -> dict[int, str]:
    """The lines that are not blank, by number."""
    lines = {}
    for number, line in enumerate(re.split(r"\r\n|\r|\n", decode(path)), 1):
        text = line.strip(" \xa0\ufeff")
        if text:
            lines[number] = text
    return lines


def _word(header: str) -> str:
    """A header's letters and digits, without the unit dB."""
    return re.sub(r"(in)?db$", "", re.sub(r"[\W_]", "", header.lower()))


def _aff3ct_cells(line: str) -> list[str]:
    return [cell.strip() for cell in re.split(r"\|+", line)]


def _is_aff3ct_header(line: str) -> bool:
    return {"fra", "ber", "fer"} <= {_word(cell) for cell in _aff3ct_cells(line)}


def _read_aff3ct(
    name: str, lines: dict[int, str], metric: str | None, axis: str | None
) -> list[Published]:
    header: list[str] = []
    rows: Rows = {}
    for number, line in lines.items():
        words = [_word(cell) for cell in _aff3ct_cells(line)]
        if line.startswith("title=") and not header:
            name = line.removeprefix("title=").strip() or name
        elif _is_aff3ct_header(line):
            if rows and words != header:
                raise ValueError(f"line {number} starts another table; keep one in a file")
            header = words
        elif header and "|" in line and not line.lstrip().startswith("#"):
            if len(words) != len(header):
                raise ValueError(f"line {number} has {len(words)} cells, the header {len(header)}")
            rows[number] = _aff3ct_cells(line)
    if "ebn0" not in header or axis == "snr":
        raise ValueError("AFF3CT's table is read by its column Eb/N0, and on that axis alone")
    columns = {"ber": header.index("ber"), "bler": header.index("fer")}
    metrics = list(columns)
    if metric:
        metrics = [check_option("the metric of AFF3CT's table", metric, columns)]
    db_column = header.index("ebn0")
    curves = []
    for kept in metrics:
        pairs = {number: [row[db_column], row[columns[kept]]] for number, row in rows.items()}
        curves.append(_curve(name, kept, "ebn0", pairs))
    return curves


def _read_two_columns(
    name: str, lines: dict[int, str], metric: str | None, axis: str | None
) -> Published:
    table = _split_lines(lines)
    first = next((number for number, row in table.items() if _is_point(row)), None)
    if first is None:
        raise ValueError(
            "a published curve must be AFF3CT's table, or two columns of numbers and no others"
        )
    header = _header({number: row for number, row in table.items() if number < first})
    rows: Rows = {}
    for number, row in table.items():
        if number >= first and row and row != header and not _is_comment(row[0]):
            rows[number] = row

    db_header, value_header = header
    if _word(value_header) in _AXES and _word(db_header) not in _AXES:  # the values come first
        db_header, value_header = value_header, db_header
        rows = {number: row[::-1] for number, row in rows.items()}
    if re.search(r"(?i)(?<![a-z])db(?![a-z])|db$", value_header):
        raise ValueError(f"the values must be linear, but their header is {value_header!r}")
    if axis == "ebn0" and _word(db_header) in ("esn0", "esno"):
        raise ValueError("its header says that the axis is Es/N0, not Eb/N0")
    axis = _agreed("axis", axis, _AXES.get(_word(db_header)), "SNR or Eb/N0")
    metric = _agreed("metric", metric, _METRICS.get(_word(value_header)), "such as BER or FER")
    if "%" in value_header:
        for row in rows.values():
            row[-1] = row[-1].rstrip("%") + "%"
    return _curve(name, metric, axis, rows)


def _split_lines(lines: dict[int, str]) -> Rows:
    """The cells of each line, by the delimiter that gives the most pairs of numbers."""
    tables = []
    for delimiter in _DELIMITERS:
        tables.append({number: _cells(line, delimiter) for number, line in lines.items()})
    return max(tables, key=lambda table: sum(map(_is_point, table.values())))


def _header(above: Rows) -> list[str]:
    """The two names over the numbers, each with the unit that a further row gives it."""
    pairs = []
    for number, row in above.items():
        if not 0 < len(row) <= 2:
            continue
        if any(map(_is_number, row)) and not _is_comment(row[0]):
            raise ValueError(f"line {number}: a row must be two numbers, got {row!r:.60}")
        if len(row) == 2:
            pairs.append(row)
    if not pairs:
        return ["", ""]
    if _word(pairs[-1][0]):
        return pairs[-1]
    # The last row starts with nothing but dB, so it holds the units of the one before.
    db_name, value_name = pairs[-2] if len(pairs) > 1 else ("", "")
    unit = pairs[-1][1]
    if re.search("(?i)db|%", unit):
        value_name += unit
    return [db_name, value_name]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+", " ", line)
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row if cell.strip()]


def _is_comment(cell: str) -> bool:
    """A spreadsheet's error, such as #N/A or #VALUE!, is none."""
    return cell.startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", cell)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"'?[-+\u2212]?[.,]?\d[\d.,]*(e[-+\u2212]?\d+)?\s?%?", cell, re.I))


def _is_point(row: Sequence[str]) -> bool:
    return len(row) == 2 and all(map(_is_number, row))


def _agreed(what: str, argument: str | None, in_header: str | None, example: str) -> str:
    """The axis or the metric, from the caller or the header, if the two do not disagree."""
    if argument and in_header and argument != in_header:
        raise ValueError(f"its header says that the {what} is {in_header}, not {argument}")
    if argument:
        return argument
    if in_header:
        return in_header
    raise ValueError(
        f"no header names its {what} ({example}); add one, or give --published-{what} "
        f"(in Python, {what}=)"
    )


def _curve(name: str, metric: str, axis: str, rows: Rows) -> Published:
    mark = decimal_mark(cell for row in rows.values() for cell in row)
    least, most = describe_metric(metric).bounds
    points: dict[float, float] = {}
    for line, row in rows.items():
        try:
            if len(row) != 2:
                raise ValueError(f"a row must be two numbers, got {row!r:.60}")
            db, value = (parse_number(cell, mark) for cell in row)
            if not (abs(db) < 1000 and math.isfinite(value) and least <= value <= most):
                raise ValueError(f"{metric} cannot be {value:g} at {db:g} dB; dB comes first")
            if points.setdefault(db, value) != value:
                raise ValueError(f"a second value at {db:g} dB; keep one curve in a file")
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
    if not any(points.values()):
        raise ValueError(f"it has no {metric} other than zero")
    rising = tuple(sorted(points))
    return Published(name, metric, axis, rising, tuple(points[db] for db in rising))
