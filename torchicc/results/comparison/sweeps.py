"""The systems of a sweep as lines along one of its settings, and their plot."""

import dataclasses
import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from torchicc._io.files import file_name
from torchicc._io.spreadsheets import write_rows
from torchicc.results import plots, style
from torchicc.results.comparison.curves import Comparison
from torchicc.results.comparison.naming import (
    as_typed,
    class_name,
    describe,
    differing,
    ends,
    select,
)
from torchicc.results.merging import Run, Settings, Variant
from torchicc.results.metrics import describe_metric
from torchicc.results.points import (
    Point,
    as_text,
    interval_cells,
    interval_columns,
    marked,
    needs_marks,
)
from torchicc.results.style import Handles, Style, plain, setting_label, settings_in_words
from torchicc.results.verdict import End, check_targets, gaps_to_targets, required_snr

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

_TARGET = "._target_"
_TICK_LETTERS = 48  # that fit along the horizontal axis of one column
_UPRIGHT_LETTERS = 44  # and along its vertical axis

Value = float | str
"""What the swept setting is in one run."""


class Line(NamedTuple):
    """One system along the setting."""

    system: str
    detail: str
    """The other settings that tell it from the system's other lines."""
    curves: dict[Value, str]
    """For each value of the setting, the name of its curve against SNR."""


class _Family(NamedTuple):
    """What the curves on one line must have in common."""

    system: str
    experiment: str
    snr_axis: str


class _Job(NamedTuple):
    """One system in one run."""

    value: Value
    curve: str
    settings: Settings


class _Entry(NamedTuple):
    """One point of a plot against the setting."""

    line: str
    value: Value
    point: Point


def swept_key(runs: Sequence[Run], ending: str) -> str:
    """The whole name of the setting that ends in `ending` and differs between `runs`."""
    varied = sorted(differing(run.settings for run in runs), key=_generality)
    keys = [key for key in varied if ends(key.removesuffix(_TARGET), ending) or key == ending]
    if not keys:
        choices = ", ".join(varied[:8]) or "none does"
        raise ValueError(f"against must be a setting that differs ({choices}), got {ending!r}")
    columns = {tuple(as_typed(run.settings.get(key)) for run in runs) for key in keys}
    if len(columns) > 1 and keys[0].removesuffix(_TARGET) != ending.removesuffix(_TARGET):
        raise ValueError(f"against={ending} may mean {' or '.join(keys)}; give the whole name")
    return keys[0]


def lines_along(variants: Mapping[str, Variant], key: str) -> list[Line]:
    """A line for each system and for each choice of the other settings that change it."""
    families = _jobs_by_family(variants, key)
    several_experiments = len({family.experiment for family in families}) > 1
    lines = []
    for family, jobs in families.items():
        name = family.system
        other_keys = _other_keys(name, jobs, key)
        groups: dict[str, list[_Job]] = {}
        for job in jobs:
            shown = select(job.settings, other_keys)
            if several_experiments:
                shown = {"experiment": family.experiment, **shown}
            groups.setdefault(describe(shown, {}), []).append(job)
        for detail, group in groups.items():
            if _count_clashes(group, []):
                raise ValueError(f"two runs of {name} differ at one value of {key}; leave one out")
            _warn_of_companions(name, group, key)
            lines.append(Line(name, detail, {job.value: job.curve for job in group}))
    return lines


def _jobs_by_family(variants: Mapping[str, Variant], key: str) -> dict[_Family, list[_Job]]:
    families: dict[_Family, list[_Job]] = {}
    for curve, variant in variants.items():
        identity = variant.identity
        family = _Family(identity.name, identity.link.get("experiment", ""), identity.snr_axis)
        runs = [run for run in variant.runs if key in run.settings]
        if not runs:
            log.warning("%s has no %s, and is left out of the plots against it", curve, key)
        for run in runs:
            setting = identity.link.get(key, run.settings[key])  # a system may set its own
            settings = {**run.settings, "seed": run.seed, "torchicc": identity.release}
            families.setdefault(family, []).append(_Job(_value(key, setting), curve, settings))
    return families


def _generality(key: str) -> tuple[bool, int, bool]:
    """Sorts outer keys first, a class before its settings, and the seed and the release last."""
    return key in ("seed", "torchicc"), key.count("."), not key.endswith(_TARGET)


def _value(key: str, setting: object) -> Value:
    """A finite number as it is, and anything else as the text of a tick."""
    if (
        isinstance(setting, int | float)
        and not isinstance(setting, bool)
        and math.isfinite(setting)
    ):
        return setting
    if key.endswith(_TARGET):
        return class_name(setting)
    return as_typed(setting)


def _count_clashes(jobs: Sequence[_Job], keys: Sequence[str]) -> int:
    """How many pairs of jobs have different curves, though their values and `keys` are equal."""
    count = 0
    for a, b in itertools.combinations(jobs, 2):
        if a.curve == b.curve or a.value != b.value:
            continue
        if [a.settings.get(key) for key in keys] == [b.settings.get(key) for key in keys]:
            count += 1
    return count


def _other_keys(name: str, jobs: Sequence[_Job], key: str) -> list[str]:
    """The settings that tell apart the system's curves at one value of `key`."""

    chosen: list[str] = []
    for other in sorted(differing(job.settings for job in jobs), key=_generality):
        if other == key or not _concerns(other, name):
            continue
        if _count_clashes(jobs, [*chosen, other]) < _count_clashes(jobs, chosen):
            chosen.append(other)
    for other in chosen.copy():  # one that only seemed to matter, before the true cause was found
        rest = [kept for kept in chosen if kept != other]
        if _count_clashes(jobs, rest) == 0:
            chosen = rest
    return chosen


def _concerns(key: str, name: str) -> bool:
    """Whether a setting is the system's own, or one that all systems share."""
    return not key.startswith("systems.") or key.startswith(f"systems.{name}.")


def _warn_of_companions(name: str, jobs: Sequence[_Job], key: str) -> None:
    """Name a setting that changes along a line together with `key`, and is no copy of it."""
    varied = differing((job.settings for job in jobs), absent=False)
    for other in sorted(varied, key=_generality):
        if other == "seed" or not _concerns(other, name):
            continue
        pairs = {(as_typed(job.settings[key]), as_typed(job.settings.get(other))) for job in jobs}
        follows_key = len(pairs) == len({swept for swept, _ in pairs})
        is_copy = all(swept == companion for swept, companion in pairs)
        if follows_key and not is_copy:
            log.warning("Along the line of %s, not only %s changes but also %s", name, key, other)
            return


@dataclasses.dataclass(frozen=True)
class Trend:
    """What one figure against a setting shows."""

    stem: str
    """The name of its files."""
    quantity: str
    y_label: str
    points: Mapping[str, Point]
    """For each curve against SNR, the one point that stands for it."""


class SweepPlot:
    """The curves of `comparison` along the setting that ends in `key`."""

    def __init__(self, comparison: Comparison, key: str) -> None:
        self.comparison = comparison
        variants = {name: curve.variant for name, curve in comparison.curves.items()}
        runs = dict.fromkeys(run for variant in variants.values() for run in variant.runs)
        self.key = swept_key([run for run in runs if run.settings], key)
        self.name = self.key.removesuffix(_TARGET).rpartition(".")[2]
        self.lines = {self._name(line): line for line in lines_along(variants, self.key)}

    def at(self, snr_db: float) -> list[Trend]:
        """Each metric at one SNR."""
        points = self.comparison.points
        at_snr = [point for point in points if math.isclose(point.snr_db, snr_db)]
        if not at_snr:
            snrs = ", ".join(f"{snr:g}" for snr in sorted({point.snr_db for point in points}))
            raise ValueError(f"no system has a point at {snr_db:g} dB; the SNRs are {snrs}")
        missing = self.comparison.curves.keys() - {point.system for point in at_snr}
        if missing:
            log.warning("Without a point at %g dB: %s", snr_db, "; ".join(sorted(missing)))
        return [
            Trend(
                stem=f"{metric}_against_{file_name(self.name)}_at_{snr_db:g}_db",
                quantity=metric,
                y_label=plain(f"{describe_metric(metric).label} at an SNR of {snr_db:g} dB"),
                points={point.system: point for point in at_snr if point.metric == metric},
            )
            for metric in dict.fromkeys(point.metric for point in at_snr)
        ]

    def required(self, targets: Mapping[str, float]) -> Trend:
        """The least SNR, or Eb/N0 if the comparison has that axis, that meets all `targets`."""
        targets = check_targets(targets)
        if self.comparison.offsets:
            axis, axis_label = "ebn0", plots.EBN0
        else:
            axis, axis_label = "snr", "SNR"
        quantity = f"required_{axis}_db"
        points = self.comparison.plotted()
        required = {}
        for name in self.comparison.curves:
            curve = [point for point in points if point.system == name]
            if targets.keys() <= {point.metric for point in curve}:
                required[name] = _required_point(curve, targets, quantity)
            else:
                log.warning("%s lacks a metric of the target, and is left out", name)
        goal = " and ".join(f"{_short(metric)} {level:g}" for metric, level in targets.items())
        if not any(math.isfinite(point.value) for point in required.values()):
            metrics = ", ".join(self.comparison.metrics)
            raise ValueError(
                f"no curve crosses {goal}; simulate other SNRs or more blocks, "
                f"or choose another target of {metrics}"
            )
        y_label = f"{axis_label} in dB for {plain(goal)}"
        stem = f"required_{axis}_against_{file_name(self.name)}"
        return Trend(stem, quantity, y_label, required)

    def plot(self, trend: Trend) -> "Figure":
        """A line for each system, with 95% intervals. Values that are no numbers stand in a row."""
        values = list(dict.fromkeys(value for line in self.lines.values() for value in line.curves))
        numeric = not any(isinstance(value, str) for value in values)
        points = self._points_along(trend, None if numeric else values)
        families = {name: (line.system, line.detail) for name, line in self.lines.items()}
        line_styles = plots.family_styles(families)
        if not numeric:
            for name in self.lines:
                line_styles.setdefault(name, {})["linestyle"] = "none"
        labels = {name: self._label(line) for name, line in self.lines.items()}
        with style.new_axes(self.comparison.width) as axes:
            handles = plots.draw_curves(axes, points, trend.quantity, labels, line_styles)
            _frame_open_intervals(axes, handles, points)
            if numeric:
                _set_numeric_axis(axes, sorted(map(float, values)))
            else:
                _set_category_axis(axes, [str(value) for value in values])
            x_label = setting_label(self.key)
            if any(curve.axis_mark for curve in self.comparison.curves.values()):
                x_label += "\n" + plain(style.wrapped(f"SNR: {self.comparison.snr_axis}"))
            axes.set(xlabel=x_label, ylabel=style.wrapped(trend.y_label, _UPRIGHT_LETTERS))
            return style.finish(axes, handles, self.comparison.title, self.comparison.width)

    def write(self, folder: Path, trend: Trend) -> None:
        """The plot, and its points as a table."""
        plots.save_figure(self.plot(trend), folder / trend.stem)
        has_marks = needs_marks(trend.points.values())
        header: list[object] = ["line", as_text(self.key), *interval_columns(trend.quantity)]
        if has_marks:
            header.append("doubtful")
        rows = [header]
        for name, value, point in self._entries(trend):
            cell = as_text(value) if isinstance(value, str) else value
            row: list[object] = [as_text(name), cell, *interval_cells(point)]
            if has_marks:
                row.append(int(point.doubtful))
            rows.append(row)
        write_rows(folder / f"{trend.stem}.csv", rows)

    def format(self, trend: Trend) -> str:
        """A line of text for each point, with its interval."""
        title = trend.y_label.replace(plots.EBN0, "Eb/N0").replace(r"\$", "$")
        entries = self._entries(trend)
        names = [f"{entry.line}, {self.name}={entry.value}" for entry in entries]
        width = max(map(len, names), default=0)
        lines = [f"{title}, with its 95% interval:"]
        for name, entry in zip(names, entries, strict=True):
            point = entry.point
            interval = f"[{point.ci_low:.4g}, {point.ci_high:.4g}]"
            value = marked(f"{point.value:.4g}", point.doubtful)
            lines.append(f"  {name:<{width}}  {value:>9}  {interval}")
        if any(entry.point.doubtful for entry in entries):
            lines.append("? from a doubtful point, so the interval may be too narrow")
        return "\n".join(lines)

    def _points_along(self, trend: Trend, categories: Sequence[Value] | None) -> list[Point]:
        """The points for `draw_curves`, with the line as `system` and the setting as `snr_db`."""
        points = []
        for name, value, point in self._entries(trend):
            x = float(value) if categories is None else categories.index(value) + self._aside(name)
            y = point.value if math.isfinite(point.value) else math.nan  # a gap in the line
            points.append(dataclasses.replace(point, system=name, snr_db=x, value=y))
        visible = {point.system for point in points if not math.isnan(point.value)}
        return [point for point in points if point.system in visible]

    def _aside(self, name: str) -> float:
        """How far a line's points stand beside their category, so that no bar hides another."""
        count = len(self.lines)
        return (list(self.lines).index(name) - (count - 1) / 2) * min(0.12, 0.7 / count)

    def _entries(self, trend: Trend) -> list[_Entry]:
        entries = []
        for name, line in self.lines.items():
            for value, curve in line.curves.items():
                if curve in trend.points:
                    entries.append(_Entry(name, value, trend.points[curve]))
        return entries

    def _suffix(self, line: Line) -> str:
        """What follows the system in a line's name: its other settings, and its SNR axis."""
        first_curve = next(iter(line.curves.values()))
        axis_mark = self.comparison.curves[first_curve].axis_mark
        if line.detail:
            return f" ({line.detail}){axis_mark}"
        return axis_mark

    def _name(self, line: Line) -> str:
        return line.system + self._suffix(line)

    def _label(self, line: Line) -> str:
        return self.comparison.system_label(line.system) + settings_in_words(self._suffix(line))


def _short(metric: str) -> str:
    return metric.upper() if metric in ("ber", "ser", "bler", "mse", "nmse") else metric


def _required_point(curve: Sequence[Point], targets: Mapping[str, float], quantity: str) -> Point:
    """The SNR at which one curve meets `targets`. It is doubtful as `required_snr` says."""
    name = curve[0].system
    snr = required_snr(curve, name, targets)
    neighbours = _neighbours([point for point in curve if point.metric in targets], snr.value)
    if any(_has_too_few_blocks(point, targets[point.metric]) for point in neighbours):
        snr = snr._replace(value=math.inf)
    if not all(map(math.isfinite, snr)):
        part = "one end of its interval" if math.isfinite(snr.value) else "it"
        hint = "lower SNRs" if snr.high < math.inf else "higher SNRs or more blocks"
        log.warning("%s: the target is not enclosed, so %s needs %s", name, part, hint)
    elif snr.doubtful or any(not point.errors for point in neighbours):
        log.warning("%s: the target lies beside a point with too few errors", name)
    weakest = max(neighbours, key=lambda point: point.doubtful)
    if snr.doubtful and not weakest.doubtful:  # the doubtful point bounds the interval
        weakest = next(point for point in curve if point.doubtful)
    return dataclasses.replace(
        weakest, metric=quantity, value=snr.value, ci_low=snr.low, ci_high=snr.high, tally=None
    )


def _neighbours(points: Sequence[Point], snr_db: float) -> list[Point]:
    """The points at the nearest SNR on each side of `snr_db`."""
    below = max((point.snr_db for point in points if point.snr_db < snr_db), default=None)
    above = min((point.snr_db for point in points if point.snr_db >= snr_db), default=None)
    return [point for point in points if point.snr_db in (below, above)]


def _has_too_few_blocks(point: Point, target: float) -> bool:
    """Whether a point has no error, but might also have had none well above the target."""
    if point.errors:
        return False
    (gap,) = gaps_to_targets([point], {point.metric: target}, End.HIGH)
    return gap > 0


def _frame_open_intervals(axes: "Axes", handles: Handles, points: Sequence[Point]) -> None:
    """Frame the points whose interval lacks an end, since a missing bar would look exact."""
    drawn = [point for point in points if math.isfinite(plots.plotted_value(point))]
    framed = [point for point in drawn if not math.isfinite(point.ci_high - point.ci_low)]
    if framed:
        x = [point.snr_db for point in framed]
        y = [point.value for point in framed]
        (frames,) = axes.plot(x, y, "s", markersize=9, markerfacecolor="none", color="0.3")
        handles["interval has an open end"] = frames


def _set_category_axis(axes: "Axes", names: Sequence[str]) -> None:
    """One tick for each name, slanted if the names would run into each other."""
    slant: Style = {}
    if len(names) * max(map(len, names)) > _TICK_LETTERS:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(names)), [plain(name) for name in names], **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _set_numeric_axis(axes: "Axes", values: Sequence[float]) -> None:
    """A logarithmic axis if the values span a wide range, and ticks at them if these have room."""
    positive = [value for value in values if value > 0]
    if values[0] >= 0 and _is_geometric(positive):
        if values[0] > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    names = [f"{value:g}" for value in values]
    positions = axes.xaxis.get_transform().transform(values)
    tick_width = (positions[-1] - positions[0]) * (max(map(len, names)) + 1) / _TICK_LETTERS
    if all(right - left >= tick_width for left, right in itertools.pairwise(positions)):
        axes.set_xticks(values, names)
    elif all(value.is_integer() for value in values) and axes.get_xscale() == "linear":
        axes.locator_params(axis="x", integer=True)


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether rising positive values span a wide range, and crowd at its lower end."""
    if len(values) < 2:
        return False
    median = values[len(values) // 2]
    return values[-1] >= 16 * values[0] and median < values[-1] / 3
