"""Simulated points, and `results.csv`."""

import itertools
import logging
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchicc._io.spreadsheets import decimal_mark, parse_number, read_rows, write_rows
from torchicc.results.intervals import FEW_ERRORS, Tally
from torchicc.results.metrics import check_metric, describe_metric

log = logging.getLogger(__name__)

COLUMNS = ("system", "snr_db", "metric", "value", "ci_low", "ci_high", "errors", "blocks")
WEIGHTED_COLUMNS = ("effective_errors", "doubtful")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_REAL_COLUMNS = ("snr_db", "value", "ci_low", "ci_high")
_WIDE = 3  # an interval that reaches so many times the value is printed with it
_ROUNDING = 0.01  # a spreadsheet may keep only three digits of some cells


@dataclass(frozen=True)
class Point:
    """One row of `results.csv`: a metric of a system at an SNR, with its 95% interval."""

    system: str
    snr_db: float
    metric: str
    value: float
    ci_low: float
    ci_high: float
    errors: int
    """The number of blocks with an error."""
    blocks: int
    tally: Tally | None = None
    """The raw counts. A point read from a CSV file has none."""

    @classmethod
    def of(cls, system: str, snr_db: float, metric: str, tally: Tally) -> "Point":
        """The point that `tally` gives."""
        value, low, high = tally.estimate(metric)
        row = system, snr_db, metric, value, low, high, tally.errors, tally.blocks, tally
        dominated = tally.is_dominated(metric)
        if tally.weighted:
            effective = tally.events(metric)
            dominated = dominated and effective >= FEW_ERRORS
            return WeightedPoint(*row, effective_errors=effective, dominated=dominated)
        if dominated:
            return DominatedPoint(*row)
        return cls(*row)

    @property
    def doubtful(self) -> bool:
        """Whether it rests on too few blocks for its interval to be trusted."""
        return False


@dataclass(frozen=True)
class DominatedPoint(Point):
    """A plain point whose mean a few blocks dominate. The true mean may be far higher."""

    @property
    def doubtful(self) -> bool:
        return True


@dataclass(frozen=True)
class WeightedPoint(Point):
    """A point from importance sampling, whose `errors` were made more frequent on purpose."""

    effective_errors: float = 0.0
    """The number of equal errors that would be as informative."""
    dominated: bool = False
    """Whether a few blocks dominate its mean, although it has enough effective errors."""

    @property
    def doubtful(self) -> bool:
        return self.dominated or (self.errors > 0 and self.effective_errors < FEW_ERRORS)


def needs_marks(points: Iterable[Point]) -> bool:
    """Whether a file of these points needs the columns of format version 2."""
    return any(isinstance(point, WeightedPoint) or point.doubtful for point in points)


def marked(text: str, doubtful: bool) -> str:
    """A figure's text, after a question mark if it is doubtful."""
    return "?" + text if doubtful else text


def as_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula, or trim."""
    if text.startswith(_FORMULA_STARTS) or text != text.strip():
        return "'" + text
    return text


def interval_cells(point: Point) -> list[str]:
    """A point's value and the two ends of its interval, as a CSV file holds them."""
    return [f"{number:.9g}" for number in (point.value, point.ci_low, point.ci_high)]


def interval_columns(quantity: str) -> list[str]:
    """The header of `interval_cells` in a table with several quantities."""
    return [as_text(quantity + suffix) for suffix in ("", "_low", "_high")]


def write_results(path: str | os.PathLike[str], points: Iterable[Point]) -> None:
    """Write `points` as a UTF-8 CSV file, atomically."""
    points = list(points)
    has_marks = needs_marks(points)
    header = COLUMNS + WEIGHTED_COLUMNS if has_marks else COLUMNS
    rows: list[Sequence[object]] = [header]
    for point in points:
        row: list[object] = [
            as_text(str(point.system)),
            f"{point.snr_db:.12g}",
            as_text(point.metric),
        ]
        row += [*interval_cells(point), point.errors, point.blocks]
        if isinstance(point, WeightedPoint):
            row += [f"{point.effective_errors:.9g}", int(point.doubtful)]
        elif has_marks:
            row += ["", int(point.doubtful)]
        rows.append(row)
    write_rows(path, rows)


def read_results(path: str | os.PathLike[str]) -> list[Point]:
    """The points of a `results.csv`, also after a spreadsheet has saved it in any locale.

    A row whose numbers contradict each other, as a spreadsheet can leave them, is refused.
    """
    rows = read_rows(path, COLUMNS, WEIGHTED_COLUMNS)
    mark = decimal_mark(row[column] for row in rows.values() for column in _REAL_COLUMNS)
    points: dict[tuple[str, float, str], Point] = {}
    for line, row in rows.items():
        try:
            point = _parse(row, mark)
            key = point.system, point.snr_db, point.metric
            if key in points:
                raise ValueError(f"{point.system} has a second {point.metric} at this SNR")
            points[key] = point
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    return list(points.values())


def _parse(row: dict[str, str], mark: str) -> Point:
    metric = check_metric(row["metric"].removeprefix("'"))
    snr_db, value, low, high = (parse_number(row[column], mark) for column in _REAL_COLUMNS)
    errors = parse_number(row["errors"], mark, grouped=True)
    blocks = parse_number(row["blocks"], mark, grouped=True)
    if not (errors.is_integer() and blocks.is_integer() and 0 <= errors <= blocks):
        raise ValueError(
            f"errors and blocks must be counts, errors at most blocks; "
            f"got {row['errors']!r} and {row['blocks']!r}"
        )
    if not (math.isfinite(snr_db) and _is_consistent(metric, value, low, high, errors)):
        raise ValueError(
            f"{metric} cannot be {value:g} in [{low:g}, {high:g}] with {errors:.0f} errors; "
            "a spreadsheet may have rounded the numbers or misread their decimal mark"
        )
    if not row["system"]:
        raise ValueError("system is empty")
    system = row["system"].removeprefix("'")
    cells = system, snr_db, metric, value, low, high, int(errors), int(blocks)
    doubtful = bool(row.get("doubtful")) and parse_number(row["doubtful"], mark) != 0
    if not row.get("effective_errors"):
        return DominatedPoint(*cells) if doubtful else Point(*cells)
    effective = parse_number(row["effective_errors"], mark, grouped=True)
    if not 0 <= effective <= errors * (1 + _ROUNDING):
        raise ValueError(f"effective_errors must be from 0 to errors, got {effective:g}")
    dominated = doubtful and effective >= FEW_ERRORS
    return WeightedPoint(*cells, effective_errors=effective, dominated=dominated)


def _is_consistent(metric: str, value: float, low: float, high: float, errors: float) -> bool:
    """Whether a value fits its metric's range, its interval and its count of errors."""
    description = describe_metric(metric)
    least, most = description.bounds
    if not (math.isfinite(value) and least <= value <= most):
        return False
    slack = _ROUNDING * abs(value)
    if not (least <= low <= value + slack and value - slack <= high):
        return False
    rounded_to_zero = high == 0 or (value == 0 and errors > 0)
    return not (description.logarithmic and rounded_to_zero)


def curve(points: Iterable[Point], system: str, metric: str) -> list[Point]:
    """The points of one system and metric, by rising SNR."""
    matching = (point for point in points if (point.system, point.metric) == (system, metric))
    return sorted(matching, key=lambda point: point.snr_db)


def of_metric(points: Iterable[Point], metric: str) -> list[Point]:
    """The points of one metric, which must have some."""
    points = list(points)
    matching = [point for point in points if point.metric == metric]
    if not matching:
        metrics = ", ".join(dict.fromkeys(point.metric for point in points)) or "none"
        raise ValueError(f"metric must be one that the points have ({metrics}), got {metric!r}")
    return matching


def crossing(points: Iterable[Point], system: str, metric: str, level: float) -> float | None:
    """The SNR in dB at which a curve first passes `level`, or None if no two points enclose it.

    Error metrics are interpolated in their logarithm, and the others linearly. It warns if one of
    the two points is doubtful.
    """
    logarithmic = describe_metric(metric).logarithmic
    scale = math.log if logarithmic else float
    usable = [p for p in curve(points, system, metric) if p.value > 0 or not logarithmic]
    for a, b in itertools.pairwise(usable):
        if a.value != b.value and min(a.value, b.value) <= level <= max(a.value, b.value):
            if a.doubtful or b.doubtful:
                log.warning("%s crosses %s %g beside a doubtful point.", system, metric, level)
            share = (scale(level) - scale(a.value)) / (scale(b.value) - scale(a.value))
            return a.snr_db + share * (b.snr_db - a.snr_db)
    return None


def format_table(points: Iterable[Point], *, columns: int = 5) -> str:
    """A text table per metric, at up to `columns` SNRs.

    `<` marks a bound without errors, and `?` a doubtful point. Where an interval
    reaches far above its value, its upper end follows in brackets.
    """
    points = list(points)
    snrs = sorted({point.snr_db for point in points})
    if len(snrs) > columns:
        snrs = [snrs[round(i * (len(snrs) - 1) / (columns - 1))] for i in range(columns)]
    systems = dict.fromkeys(point.system for point in points)
    metrics = dict.fromkeys(point.metric for point in points)
    shown = [point for point in points if point.snr_db in snrs]
    name_width = max([10, *map(len, systems), *map(len, metrics)])
    cell_width = max([11, *(len(_cell(point)) + 2 for point in shown)])

    def row(name: str, cells: Iterable[str]) -> str:
        return name.ljust(name_width) + "".join(cell.rjust(cell_width) for cell in cells)

    lines = []
    for metric in metrics:
        lines.append(row(metric, [f"{snr:g} dB" for snr in snrs]))
        for system in systems:
            by_snr = {point.snr_db: _cell(point) for point in curve(points, system, metric)}
            if by_snr:
                lines.append(row(system, [by_snr.get(snr, "-") for snr in snrs]))
        lines.append("")
    if any(map(_is_wide, shown)):
        lines += [f"(<x) the 95% interval reaches x, more than {_WIDE} times the value", ""]
    doubtful = sum(point.doubtful for point in points)
    if doubtful:
        reason = "a few blocks dominate the mean, so the interval may be too narrow"
        lines.append(f"? {reason} ({doubtful} of all {len(points)} points); raise max_blocks")
        if any(p.doubtful and describe_metric(p.metric).kind != "rate" for p in points):
            lines.append("  A mean that keeps its mark and grows with the blocks may be infinite.")
        lines.append("")
    return "\n".join(lines)


def _is_wide(point: Point) -> bool:
    return describe_metric(point.metric).logarithmic and 0 < _WIDE * point.value < point.ci_high


def _cell(point: Point) -> str:
    text = marked(_number(point), point.doubtful)
    if _is_wide(point):
        text += f" (<{point.ci_high:.1e})"
    return text


def _number(point: Point) -> str:
    description = describe_metric(point.metric)
    if description.logarithmic:
        if point.value == 0:
            return f"<{point.ci_high:.1e}"
        return f"{point.value:.2e}"
    if description.kind == "rate":
        return f"{point.value:.3f}"
    return f"{point.value:.4g}"
