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
    metric = None if metric is None else _METRICS.get(_word(metric)) or check_metric(metric)
    axis = None if axis is None else check_option("axis", axis, AXES)
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} has more than {_MOST_BYTES} bytes, too many for a curve")
    texts = re.split(r"\r\n|\r|\n", decode(path))
    lines = {n: text for n, line in enumerate(texts, 1) if (text := line.strip(" \xa0\ufeff"))}
    try:
        if any({"fra", "ber", "fer"} <= {*map(_word, _bars(line))} for line in lines.values()):
            return _aff3ct(path.stem, lines, metric, axis)
        return [_two_columns(path.stem, lines, metric, axis)]
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _word(header: str) -> str:
    """A header's letters and digits, without the unit dB."""
    return re.sub(r"(in)?db$", "", re.sub(r"[\W_]", "", header.lower()))


def _bars(line: str) -> list[str]:
    return [cell.strip() for cell in re.split(r"\|+", line)]


def _aff3ct(
    name: str, lines: dict[int, str], metric: str | None, axis: str | None
) -> list[Published]:
    header: list[str] = []
    rows: Rows = {}
    for number, line in lines.items():
        words = [_word(cell) for cell in _bars(line)]
        if line.startswith("title=") and not header:
            name = line.removeprefix("title=").strip() or name
        elif {"fra", "ber", "fer"} <= set(words):
            if rows and words != header:
                raise ValueError(f"line {number} starts another table; keep one in a file")
            header = words
        elif header and "|" in line and not line.lstrip().startswith("#"):
            if len(words) != len(header):
                raise ValueError(f"line {number} has {len(words)} cells, the header {len(header)}")
            rows[number] = _bars(line)
    if "ebn0" not in header or axis == "snr":
        raise ValueError("AFF3CT's table is read by its column Eb/N0, and on that axis alone")
    columns = {"ber": header.index("ber"), "bler": header.index("fer")}
    kept = [check_option("the metric of AFF3CT's table", metric, columns)] if metric else columns
    x = header.index("ebn0")
    return [
        _curve(name, m, "ebn0", {n: [row[x], row[columns[m]]] for n, row in rows.items()})
        for m in kept
    ]


def _two_columns(
    name: str, lines: dict[int, str], metric: str | None, axis: str | None
) -> Published:
    splits = [{n: _cells(line, mark) for n, line in lines.items()} for mark in ";\t|, "]
    rows = max(splits, key=lambda rows: sum(map(_is_point, rows.values())))
    first = next((n for n, row in rows.items() if _is_point(row)), None)
    if first is None:
        raise ValueError(
            "a published curve must be AFF3CT's table, or two columns of numbers and no others"
        )
    header = _header({n: row for n, row in rows.items() if n < first})
    rows = {
        n: row
        for n, row in rows.items()
        if n >= first and row and row != header and not _is_comment(row[0])
    }
    if _word(header[1]) in _AXES and _word(header[0]) not in _AXES:
        header, rows = header[::-1], {n: row[::-1] for n, row in rows.items()}
    if re.search(r"(?i)(?<![a-z])db(?![a-z])|db$", header[1]):
        raise ValueError(f"the values must be linear, but their header is {header[1]!r}")
    if axis == "ebn0" and _word(header[0]) in ("esn0", "esno"):
        raise ValueError("its header says that the axis is Es/N0, not Eb/N0")
    axis = _agreed("axis", axis, _AXES.get(_word(header[0])), "SNR or Eb/N0")
    metric = _agreed("metric", metric, _METRICS.get(_word(header[1])), "such as BER or FER")
    if "%" in header[1]:
        rows = {n: [*row[:-1], row[-1].rstrip("%") + "%"] for n, row in rows.items()}
    return _curve(name, metric, axis, rows)


def _header(above: Rows) -> list[str]:
    """The two names over the numbers, each with the unit that a further row gives it."""
    pairs = {n: row for n, row in above.items() if 0 < len(row) <= 2}
    for line, row in pairs.items():
        if any(map(_is_number, row)) and not _is_comment(row[0]):
            raise ValueError(f"line {line}: a row must be two numbers, got {row!r:.60}")
    *earlier, last = ["", ""], *(row for row in pairs.values() if len(row) == 2)
    if earlier and not _word(last[0]):  # nothing but dB
        return [earlier[-1][0], earlier[-1][1] + last[1] * bool(re.search("(?i)db|%", last[1]))]
    return last


def _cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"\s+", " ", line) if delimiter == " " else line
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row if cell.strip()]


def _is_comment(cell: str) -> bool:
    """A spreadsheet's error, such as #N/A or #VALUE!, is none."""
    return cell.startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", cell)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"'?[-+\u2212]?[.,]?\d[\d.,]*(e[-+\u2212]?\d+)?\s?%?", cell, re.I))


def _is_point(row: Sequence[str]) -> bool:
    return len(row) == 2 and all(map(_is_number, row))


def _agreed(what: str, given: str | None, found: str | None, example: str) -> str:
    if given and found and given != found:
        raise ValueError(f"its header says that the {what} is {found}, not {given}")
    if known := given or found:
        return known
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
    return Published(name, metric, axis, *zip(*sorted(points.items()), strict=True))
