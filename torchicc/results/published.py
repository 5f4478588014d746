"""Reading published curves, which have values but no intervals, from a table in a text file."""

import csv
import dataclasses
import functools
import logging
import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchicc._core.allowance import within_allowance
from torchicc._core.checks import check_option
from torchicc._io.spreadsheets import decimal_mark, parse_number
from torchicc._io.tables import Row, Table, find_tables, is_counter, is_gap, is_number, read_lines
from torchicc.results import headers
from torchicc.results.metrics import check_metric, describe_metric

log = logging.getLogger(__name__)

AXES = ("snr", "ebn0")
_MOST_BYTES = 2**24
_OVERSHOOT = 0.05  # by which a digitised value may miss the top of its range
_UNDERSHOOT = 0.01  # and the bottom
_CURVE_COLUMNS = ("system", "curve", "name", "label", "series", "scheme", "metric", "variable")

Choice = str | int | Sequence[str | int] | None
"""Columns by name, or by number from 1."""


class Published(NamedTuple):
    """Someone else's curve."""

    name: str
    metric: str
    axis: str
    """`snr` or `ebn0`."""
    db: tuple[float, ...]
    values: tuple[float, ...]


class _Request(NamedTuple):
    """The arguments of `read_published`."""

    path: Path
    metric: str | None
    axis: str | None
    columns: list[str]
    x: list[str]


@dataclasses.dataclass(eq=False)
class _Column:
    number: int
    name: str
    group: str
    cells: list[str]

    def __str__(self) -> str:
        return f"{self.group} {self.name}".strip() or f"column {self.number}"

    @functools.cached_property
    def is_text(self) -> bool:
        filled = [cell for cell in self.cells if not is_gap(cell)]
        has_words = 2 * sum(map(is_number, filled)) < len(filled)
        return has_words and not headers.is_ordinate(self.name)

    @property
    def is_index(self) -> bool:
        return headers.word(self.name) in ("", "index", "unnamed0") and is_counter(self.cells)

    def is_called(self, name: str) -> bool:
        names = (str(self), self.name, self.group)
        return name.casefold() in (known.casefold() for known in names)


@dataclasses.dataclass(eq=False)
class _Series:
    """The cells that may become one curve."""

    label: str
    metric: str | None
    """As the file names it."""
    x: _Column
    y: _Column
    rows: list[Row]
    is_auxiliary: bool


def read_published(
    path: str | os.PathLike[str],
    *,
    metric: str | None = None,
    axis: str | None = None,
    columns: Choice = None,
    x: Choice = None,
) -> list[Published]:
    """The curves in a table of values against dB. docs/figures.md lists the forms that are read.

    A file's only curve has the file's name, and each of several the name that the file gives it.
    Empty cells, `nan` and `#N/A` are gaps. A digitised value up to 0.05 above its metric's range,
    or 0.01 below it, is taken as the range's end, with a warning.

    Args:
        metric: The metric to take. If no header such as `BER` or `FER` tells, what the values are.
        axis: `snr` or `ebn0`, likewise, for a header such as `SNR (dB)` or `Eb/N0`.
        columns: The curves to take, by their names, or their columns' names or numbers from 1.
        x: The column with the dB, or one for each curve, if the header does not tell.
    """
    path = Path(path)
    if metric is not None:
        metric = headers.METRICS.get(headers.word(metric)) or check_metric(metric)
    if axis is not None:
        axis = check_option("axis", axis, AXES)
    size = path.stat().st_size
    if size > _MOST_BYTES:
        raise ValueError(f"{path} has more than {_MOST_BYTES} bytes, too many for a curve")
    request = _Request(path, metric, axis, _names(columns), _names(x))
    lines = read_lines(path)
    try:
        return within_allowance(lambda: _read(lines, request), size)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _names(choice: Choice) -> list[str]:
    if choice is None:
        return []
    if isinstance(choice, str | int):
        return [str(choice)]
    return [str(name) for name in choice]


def _read(lines: list[str], request: _Request) -> list[Published]:
    title = request.path.stem
    if any(map(_is_aff3ct_header, lines)):
        tables = _aff3ct_tables(lines, request)
        if len(tables) == 1:
            title = tables[0].title or title
    else:
        tables = find_tables(request.path, lines, headers.is_abscissa, headers.is_ordinate)
    series = []
    for number, table in enumerate(tables, 1):
        in_table = _series(table, request)
        if len(tables) > 1:
            _name_after_table(in_table, table, number)
        series += in_table
    if not series:
        raise ValueError("it holds no table with two or more columns of numbers")
    _restore_systems(series, lines)
    chosen = _choose(series, request)
    named = series if request.columns else chosen
    has_several = len({entry.label for entry in named if not entry.is_auxiliary}) > 1

    curves = []
    copies: Counter[tuple[str, str]] = Counter()
    for entry in chosen:
        name = entry.label if has_several and entry.label else title
        curve = _curve(name, entry, request)
        copies[name, curve.metric] += 1
        if copies[name, curve.metric] > 1:
            curve = curve._replace(name=f"{name} ({copies[name, curve.metric]})")
        curves.append(curve)
    if not any(any(curve.values) for curve in curves):
        raise ValueError(f"it has no {curves[0].metric} other than zero")
    return curves


def _aff3ct_cells(line: str) -> list[str]:
    return [cell.strip(" \t#") for cell in re.split(r"\|+", line)]


def _is_aff3ct_header(line: str) -> bool:
    return "|" in line and {"fra", "ber", "fer"} <= set(map(headers.word, _aff3ct_cells(line)))


def _aff3ct_tables(lines: list[str], request: _Request) -> list[Table]:
    """The tables in AFF3CT's output, with the columns Eb/N0, BER and FER alone."""
    tables: list[Table] = []
    header: list[str] = []
    title = ""
    is_after_header = False
    for number, line in enumerate(lines, 1):
        cells = _aff3ct_cells(line)
        if line.startswith("title="):
            title = line.removeprefix("title=").strip()
        elif _is_aff3ct_header(line):
            header = [headers.word(cell) for cell in cells]
            is_after_header = True
            if "ebn0" not in header or request.axis == "snr":
                raise ValueError(
                    "AFF3CT's table is read by its column Eb/N0, and on that axis alone"
                )
        elif header and "|" in line and not line.lstrip().startswith("#"):
            if len(cells) != len(header):
                raise ValueError(f"line {number} has {len(cells)} cells, the header {len(header)}")
            row = Row(number, [cells[header.index(name)] for name in ("ebn0", "ber", "fer")])
            if not tables or (is_after_header and _starts_again(tables[-1], title, row)):
                tables.append(Table([], ["Eb/N0", "BER", "FER"], ["", "", ""], title))
            tables[-1].rows.append(row)
            is_after_header = False
    return tables


def _starts_again(table: Table, title: str, row: Row) -> bool:
    """Whether `row`, under a further header, is of another simulation than `table`."""
    if title != table.title:
        return True
    last = table.rows[-1].cells[0]
    mark = decimal_mark([last, row.cells[0]])
    return parse_number(row.cells[0], mark) <= parse_number(last, mark)


def _series(table: Table, request: _Request) -> list[_Series]:
    """Each column of values with its abscissa, split where another column names the curves."""
    columns = []
    for index, (name, group) in enumerate(zip(table.names, table.groups, strict=True)):
        column = _Column(index + 1, name, group, [row.cells[index] for row in table.rows])
        if any(column.cells) or name:
            columns.append(column)
    numeric = [column for column in columns if not column.is_text]
    if len(numeric) < 2:
        first = table.rows[0]
        raise ValueError(f"line {first.line}: a row must be two numbers, got {first.cells!r:.60}")
    abscissas = _abscissas(numeric, request)
    numbers = {column.number for column in abscissas}
    others = [column for column in columns if column.number not in numbers]
    if len(numeric) > 2 and others[0].is_index and others[0].number < abscissas[0].number:
        del others[0]
    keys = _key_columns(others, abscissas[0])
    numbers |= {column.number for column in keys}
    values = [column for column in others if column.number not in numbers]
    names = {column.name for column in values}

    keys = [key for key in keys if len(set(key.cells)) > 1 or key.name.lower() in _CURVE_COLUMNS]
    parts: dict[tuple[str, ...], list[Row]] = {}
    for index, row in enumerate(table.rows):
        parts.setdefault(tuple(key.cells[index] for key in keys), []).append(row)
    series = []
    for y in values:
        if not any(map(is_number, y.cells)) and (y.is_text or len(values) > 1):
            continue
        x = _abscissa_of(y, abscissas, values, request)
        is_auxiliary = y.is_text or (len(values) > 1 and headers.is_auxiliary(y.name, names))
        for cells, rows in parts.items():
            heading = _heading(y, x, names, dict(zip(map(str, keys), cells, strict=True)), request)
            label = heading.rest
            if not label and not heading.term and len(values) > 1:
                label = f"{request.path.stem}, column {y.number}"
            series.append(_Series(label, heading.term, x, y, rows, is_auxiliary))
    _warn_of_lone_abscissas(series, request)
    return series


def _abscissas(columns: list[_Column], request: _Request) -> list[_Column]:
    """The columns with the dB: those that were chosen or are named so, or else the first."""
    if request.x:
        return [_column(name, columns) for name in request.x]
    names = {column.name for column in columns}
    named = [column for column in columns if headers.is_abscissa(column.name)]
    if named and headers.is_bare_axis(named[0].name):
        named = [column for column in named if not _is_curve_of_odd_name(column, names)]
    if named and len(named) < len(columns):
        return named
    if _are_pairs(columns):
        return columns[::2]
    first, second = columns[:2]
    if len(columns) > 2 and not any(names):
        log.warning("%s has no header; all columns are taken against the first", request.path)
    if len(columns) > 2 and first.is_index and not headers.is_ordinate(second.name):
        if first.name:
            return [second]
        if second.name:
            raise ValueError(
                "its first column may be an index or the dB; name the column with the dB in "
                f"--published-x (in Python, x=): {first.number} or {second.name!r}"
            )
    return [first]


def _is_curve_of_odd_name(column: _Column, names: set[str]) -> bool:
    """Beside a plain `SNR`, a column such as `max SNR` is a curve if it has a curve's values."""
    if headers.is_bare_axis(column.name):
        return False
    if f"{column.name}_low" in names or headers.is_auxiliary(column.name, names):
        return True
    return _holds_rates(column)


def _holds_rates(column: _Column) -> bool:
    numbers = [parse_number(cell, decimal_mark([cell])) for cell in column.cells if is_number(cell)]
    return all(-_UNDERSHOOT <= number <= 1 + _OVERSHOOT for number in numbers)


def _are_pairs(columns: list[_Column]) -> bool:
    """Whether columns of dB and of rates alternate, with at most one name for each pair."""
    if len(columns) < 4 or len(columns) % 2:
        return False
    for x, y in zip(columns[::2], columns[1::2], strict=True):
        if y.name or _holds_rates(x) or not _holds_rates(y):
            return False
    return True


def _column(name: str, columns: list[_Column]) -> _Column:
    for column in columns:
        if column.is_called(name):
            return column
    for column in columns:
        if name == str(column.number):
            return column
    raise ValueError(f"it has no column {name!r}, but {_listing([str(c) for c in columns])}")


def _listing(names: list[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(map(repr, distinct[:30])) + (", ..." if len(distinct) > 30 else "")


def _abscissa_of(
    y: _Column, abscissas: list[_Column], values: list[_Column], request: _Request
) -> _Column:
    """The nearest on the left, unless values come first. Of neighbours, that of the wanted axis."""
    ordered = sorted(abscissas, key=lambda column: column.number)
    if values[-1].number > ordered[-1].number:
        ordered.reverse()
        side = [column for column in ordered if column.number < y.number] or ordered[::-1]
    else:
        side = [column for column in ordered if column.number > y.number]
    neighbours = [side[0]]
    for column in side[1:]:
        if abs(column.number - neighbours[-1].number) == 1:
            neighbours.append(column)
    neighbours.sort(key=lambda column: column.number)
    for axis in (request.axis, *AXES):
        for column in neighbours:
            if axis and headers.axis_in(column.name) == axis:
                return column
    return neighbours[0]


def _key_columns(columns: list[_Column], x: _Column) -> list[_Column]:
    """The columns that say to which curve a row belongs, in a table with one point in a row."""
    points = [cell for cell in x.cells if not is_gap(cell)]
    has_repeats = len(set(points)) < len(points)
    keys = []
    for column in columns:
        counts = Counter(column.cells)
        is_label = column.is_text and "" not in counts and min(counts.values()) > 1
        if column.name.lower() in _CURVE_COLUMNS or is_label:
            keys.append(column)
    for column in columns:  # a setting such as the number of users, or a curve of one point
        rows = list(zip(x.cells, *(key.cells for key in keys), strict=True))
        if not has_repeats or len(set(rows)) == len(rows):
            break
        is_setting = bool(column.name) and not headers.is_ordinate(column.name)
        is_setting &= len(columns) > len(keys) + 1 and 1 < len(set(column.cells)) <= len(rows) / 2
        is_setting &= not headers.is_auxiliary(column.name, set())
        if column not in keys and (column.is_text or is_setting):
            keys.append(column)
    return keys


def _heading(
    y: _Column, x: _Column, names: set[str], keys: dict[str, str], request: _Request
) -> headers.Heading:
    """The metric and the curve that a column's names and a row's keys tell."""
    if x.name == "snr_db" and {f"{y.name}_low", f"{y.name}_high"} <= names:
        # Our own export, whose columns are systems and whose file is named after the metric.
        stem = request.path.stem
        is_metric = describe_metric(stem).kind != "mean"
        return headers.Heading(check_metric(stem) if is_metric else None, y.name)
    metric = None
    words = []
    for key, cell in keys.items():
        if key.lower() == "metric":
            metric = headers.METRICS.get(headers.word(cell)) or check_metric(cell)
        elif headers.word(cell) in headers.METRICS:
            metric = headers.METRICS[headers.word(cell)]
        elif is_number(cell):
            words.append(f"{key}={cell}")
        else:
            words.append(cell.removeprefix("'"))
    name_of_pair = x.name if not y.name and x.number == y.number - 1 else ""
    if headers.is_abscissa(name_of_pair):
        name_of_pair = ""
    for name in (y.group, y.name or name_of_pair):
        heading = headers.metric_in(name)
        if name == request.metric:
            heading = headers.Heading(name, "")
        metric = metric or heading.term
        if not re.fullmatch(r"(?i)y[ _.]?\d*|values?|", heading.rest):
            words.append(re.sub(r"(?i)[ _]y$", "", heading.rest))
    return headers.Heading(metric, " ".join(words))


def _name_after_table(series: list[_Series], table: Table, number: int) -> None:
    """Tell the curves of one table from those of the file's others."""
    title = headers.metric_in(table.title)
    for entry in series:
        entry.metric = entry.metric or title.term
        if not entry.label:
            entry.label = table.title or f"table {number}"
        elif len(series) > 1 and table.title:
            entry.label = f"{table.title}, {entry.label}"


def _restore_systems(series: list[_Series], lines: list[str]) -> None:
    """Our export for pgfplots lists the systems whose names it had to change."""
    matches = (re.fullmatch(r"# (\w+): (.+)", line) for line in lines)
    systems = {match[1]: match[2] for match in matches if match}
    for entry in series:
        if entry.x.name == "snr_db":
            entry.label = systems.get(entry.label, entry.label)


def _warn_of_lone_abscissas(series: list[_Series], request: _Request) -> None:
    with_value = set()
    with_db = set()
    for entry in series:
        for row in entry.rows:
            place = row.line, entry.x.number, row.cells[entry.x.number - 1]
            if not is_gap(place[2]):
                with_db.add(place)
            if not is_gap(row.cells[entry.y.number - 1]):
                with_value.add(place)
    lone = [f"{cell} dB in line {line}" for line, _, cell in sorted(with_db - with_value)]
    if lone:
        log.warning("%s has no value at %s", request.path, ", ".join(lone[:10]))


def _choose(series: list[_Series], request: _Request) -> list[_Series]:
    """The curves that were asked for. If none were, all, with a warning of other columns."""
    if request.columns:
        chosen = []
        for name in request.columns:
            chosen += [entry for entry in _called(name, series) if entry not in chosen]
        return _of_metric(chosen, request.metric)
    curves = [entry for entry in series if not entry.is_auxiliary] or series
    chosen = _of_metric(curves, request.metric)
    chosen = [entry for entry in chosen if entry.metric] or chosen
    chosen = [entry for entry in chosen if not headers.is_in_decibels(entry.y.name)] or chosen
    taken = {entry.y for entry in chosen}
    is_told = all(entry.metric for entry in chosen)
    left_out = []
    for entry in series:
        is_other_metric = is_told and request.metric and entry.metric not in (None, request.metric)
        if entry.y not in taken and not is_other_metric:
            left_out.append(str(entry.y))
    if left_out:
        message = "%s: leaving out %s; --published-columns (in Python, columns=) chooses the curves"
        log.warning(message, request.path, _listing(left_out))
    return chosen


def _called(name: str, series: list[_Series]) -> list[_Series]:
    """The curves with this name, or else those in the column that has this name or number."""
    curves = [entry for entry in series if not entry.is_auxiliary]
    matches = [entry for entry in curves if entry.label == name]
    matches = matches or [entry for entry in curves if entry.label.casefold() == name.casefold()]
    matches = matches or [entry for entry in series if entry.y.is_called(name)]
    matches = matches or [entry for entry in series if str(entry.y.number) == name]
    if not matches:
        names = _listing([entry.label or str(entry.y) for entry in curves])
        raise ValueError(f"it has no curve {name!r}, but {names}")
    return matches


def _of_metric(series: list[_Series], metric: str | None) -> list[_Series]:
    if metric is None:
        return series
    fitting = [entry for entry in series if entry.metric == metric]
    unnamed = [entry for entry in series if entry.metric is None]
    if not fitting and not unnamed:
        named = " and ".join(dict.fromkeys(str(entry.metric) for entry in series))
        raise ValueError(f"its header says that the metric is {named}, not {metric}")
    return [entry for entry in series if entry.metric in (None, metric)]


def _axis(x: _Column, argument: str | None) -> str:
    """The axis, from the caller or the header, if the two do not disagree."""
    in_header = headers.axis_in(x.name)
    if re.search(r"(?i)(?<![a-z])lin(ear)?(?![a-z])", x.name):
        raise ValueError(f"the axis must be in dB, but its header is {x.name!r}")
    if in_header == "esn0":
        if argument == "ebn0":
            raise ValueError("its header says that the axis is Es/N0, not Eb/N0")
        in_header = None
    if argument and in_header and argument != in_header:
        raise ValueError(f"its header says that the axis is {in_header}, not {argument}")
    return _known("axis", argument or in_header, "SNR or Eb/N0")


def _known(what: str, value: str | None, example: str) -> str:
    if value is None:
        raise ValueError(
            f"no header names its {what} ({example}); add one, or give --published-{what} "
            f"(in Python, {what}=)"
        )
    return value


def _curve(name: str, series: _Series, request: _Request) -> Published:
    x, y = series.x, series.y
    if headers.is_in_decibels(y.name):
        raise ValueError(f"the values must be linear, but their header is {y.name!r}")
    axis = _axis(x, request.axis)
    metric = _known("metric", series.metric or request.metric, "such as BER or FER")
    pairs = [(row.line, row.cells[x.number - 1], row.cells[y.number - 1]) for row in series.rows]
    mark = decimal_mark(db_cell + cell for _, db_cell, cell in pairs)
    is_percent = "%" in y.name and not re.search(r"\d ?%", y.name)
    points: dict[float, float] = {}
    for line, db_cell, cell in pairs:
        if is_gap(cell):
            continue
        try:
            if is_gap(db_cell):
                raise ValueError(f"the value {cell} has no dB beside it")
            db = parse_number(db_cell, mark)
            value = parse_number(cell.rstrip("%") + "%" if is_percent else cell, mark)
            value = _in_range(metric, db, value, f"{request.path}, line {line}")
            if points.setdefault(db, value) != value:
                raise ValueError(
                    f"a second value at {db:g} dB; give each curve a column, or a blank line above"
                )
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
    rising = tuple(sorted(points))
    return Published(name, metric, axis, rising, tuple(points[db] for db in rising))


def _in_range(metric: str, db: float, value: float, place: str) -> float:
    """`value`, or the end of the metric's range that it misses by a digitiser's error."""
    least, most = describe_metric(metric).bounds
    is_near = math.isfinite(value) and least - _UNDERSHOOT <= value <= most + _OVERSHOOT
    if not (abs(db) < 1000 and is_near):
        raise ValueError(
            f"{metric} cannot be {value:g} at {db:g} dB; values must be linear, and "
            "--published-x (in Python, x=) names the columns with the dB"
        )
    clamped = min(max(value, least), most)
    if clamped != value:
        log.warning("%s: the %s %g is taken as %g", place, metric, value, clamped)
    return clamped
