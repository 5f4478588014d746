"""The systems of a sweep as lines along one of its settings, and their plot."""

import dataclasses
import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchicc._io.spreadsheets import write_rows
from torchicc.results import plots, style
from torchicc.results.comparison.naming import as_typed, describe, differing, ends
from torchicc.results.merging import Run, Settings, Variant
from torchicc.results.metrics import describe_metric
from torchicc.results.points import Point, any_weighted, as_text
from torchicc.results.style import plain, setting_label, settings_in_words
from torchicc.results.verdict import check_targets, gaps_to_targets, required_snr

log = logging.getLogger(__name__)

_TARGET = "._target_"

Value = float | str


class Line(NamedTuple):
    """One system along the setting."""

    system: str
    detail: str
    """The other settings that tell it from the system's other lines."""
    curves: dict[Value, str]
    """For each value of the setting, the name of its curve against SNR."""


class _Job(NamedTuple):
    value: Value
    curve: str
    settings: Settings


def swept_key(runs: Sequence[Run], ending: str) -> str:
    """The whole name of the setting that ends in `ending` and differs between `runs`."""
    varied = sorted(differing(run.settings for run in runs), key=_depth)
    keys = [key for key in varied if ends(key.removesuffix(_TARGET), ending) or key == ending]
    if not keys:
        known = ", ".join(varied[:8]) or "none does"
        raise ValueError(f"against must be a setting that differs ({known}), got {ending!r}")
    columns = {tuple(as_typed(run.settings.get(key)) for run in runs) for key in keys}
    if len(columns) > 1 and keys[0].removesuffix(_TARGET) != ending.removesuffix(_TARGET):
        raise ValueError(f"against={ending} may mean {' or '.join(keys)}; give the whole name")
    return keys[0]


def lines_along(variants: Mapping[str, Variant], key: str) -> list[Line]:
    """A line for each system and for each choice of the other settings that change it."""
    systems: dict[tuple[str, str, str], list[_Job]] = {}
    for curve, variant in variants.items():
        own = variant.identity
        runs = [run for run in variant.runs if key in run.settings]
        if not runs:
            log.warning("%s has no %s, and is left out of the plots against it", curve, key)
        for run in runs:
            value = _value(key, own.link.get(key, run.settings[key]))  # a system may set its own
            settings = {**run.settings, "seed": run.seed, "torchicc": own.release}
            family = own.name, own.link.get("experiment", ""), own.snr_axis
            systems.setdefault(family, []).append(_Job(value, curve, settings))
    several = len({experiment for _, experiment, _ in systems}) > 1
    lines = []
    for (name, experiment, _), jobs in systems.items():
        others = _other_keys(name, jobs, key)
        groups: dict[str, list[_Job]] = {}
        for job in jobs:
            shown = {"experiment": experiment} if several else {}
            shown |= {other: job.settings[other] for other in others if other in job.settings}
            groups.setdefault(describe(shown, {}), []).append(job)
        for detail, group in groups.items():
            if _clash(group, lambda job: job.value):
                raise ValueError(f"two runs of {name} differ at one value of {key}; leave one out")
            _warn_of_companions(name, group, key)
            lines.append(Line(name, detail, {job.value: job.curve for job in group}))
    return lines


def _depth(key: str) -> tuple[bool, int, bool]:
    return key in ("seed", "torchicc"), key.count("."), not key.endswith(_TARGET)


def _value(key: str, value: Any) -> Value:
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return value
    return str(value).rpartition(".")[2] if key.endswith(_TARGET) else as_typed(value)


def _clash(jobs: Sequence[_Job], place: Callable[[_Job], Any]) -> int:
    """How many pairs of jobs have one place and different curves."""
    places = [(place(job), job.curve) for job in jobs]
    return sum(a == b and one < other for a, one in places for b, other in places)


def _other_keys(name: str, jobs: Sequence[_Job], key: str) -> list[str]:
    """The settings that tell apart the system's curves at one value of `key`."""

    def clashes(keys: Sequence[str]) -> int:
        return _clash(jobs, lambda job: (job.value, [job.settings.get(k) for k in keys]))

    varied = sorted(differing(job.settings for job in jobs), key=_depth)
    chosen: list[str] = []
    for other in (k for k in varied if k != key and _concerns(k, name)):
        if clashes([*chosen, other]) < clashes(chosen):
            chosen.append(other)
    for other in chosen.copy():  # one that only seemed to matter, before the true cause was found
        if not clashes([k for k in chosen if k != other]):
            chosen.remove(other)
    return chosen


def _concerns(key: str, name: str) -> bool:
    return not key.startswith("systems.") or key.startswith(f"systems.{name}.")


def _warn_of_companions(name: str, jobs: Sequence[_Job], key: str) -> None:
    """Name the settings that change along a line together with `key`, and are no copy of it."""
    found = []
    for other in sorted(differing((job.settings for job in jobs), absent=False), key=_depth):
        pairs = {(as_typed(j.settings[key]), as_typed(j.settings.get(other))) for j in jobs}
        follows = len(pairs) == len(dict(pairs)) and any(a != b for a, b in pairs)
        if follows and other != "seed" and _concerns(other, name):
            found.append(other)
    if found:
        log.warning("Along the line of %s, not only %s changes but also %s", name, key, found[0])


if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchicc.results.comparison.curves import Comparison

log = logging.getLogger(__name__)

_TICK_LETTERS = 48  # that fit along the horizontal axis of one column
_UPRIGHT_LETTERS = 44  # and along its vertical axis


@dataclasses.dataclass(frozen=True)
class Trend:
    """What one figure against a setting shows."""

    stem: str
    """The name of its files."""
    quantity: str
    y_label: str
    found: Mapping[str, Point]
    """For each curve against SNR, the one point that stands for it."""


class SweepPlot:
    """The curves of `comparison` along the setting that ends in `key`."""

    def __init__(self, comparison: "Comparison", key: str) -> None:
        self.comparison = comparison
        variants = {name: curve.variant for name, curve in comparison.curves.items()}
        runs = dict.fromkeys(run for variant in variants.values() for run in variant.runs)
        self.key = swept_key([run for run in runs if run.settings], key)
        self.name = self.key.removesuffix("._target_").rpartition(".")[2]
        self.lines = {self._name(line): line for line in lines_along(variants, self.key)}

    def at(self, snr_db: float) -> list[Trend]:
        """Each metric at one SNR."""
        points = self.comparison.points
        here = [point for point in points if math.isclose(point.snr_db, snr_db)]
        if not here:
            snrs = ", ".join(f"{snr:g}" for snr in sorted({point.snr_db for point in points}))
            raise ValueError(f"no system has a point at {snr_db:g} dB; the SNRs are {snrs}")
        if missing := self.comparison.curves.keys() - {point.system for point in here}:
            log.warning("Without a point at %g dB: %s", snr_db, "; ".join(sorted(missing)))
        return [
            Trend(
                f"{metric}_against_{self.name}_at_{snr_db:g}_db",
                metric,
                plain(f"{describe_metric(metric).label} at an SNR of {snr_db:g} dB"),
                {point.system: point for point in here if point.metric == metric},
            )
            for metric in dict.fromkeys(point.metric for point in here)
        ]

    def required(self, targets: Mapping[str, float]) -> Trend:
        """The least SNR, or Eb/N0 if the comparison has that axis, that meets all `targets`."""
        targets, found = check_targets(targets), {}
        points = self.comparison.plotted()
        axis = "ebn0" if self.comparison.offsets else "snr"
        quantity = f"required_{axis}_db"
        for name in self.comparison.curves:
            own = [point for point in points if point.system == name]
            if not targets.keys() <= {point.metric for point in own}:
                log.warning("%s lacks a metric of the target, and is left out", name)
                continue
            found[name] = _need(own, targets, quantity)
        goal = " and ".join(f"{_short(metric)} {level:g}" for metric, level in targets.items())
        if not any(math.isfinite(point.value) for point in found.values()):
            metrics = ", ".join(self.comparison.metrics)
            raise ValueError(
                f"no curve crosses {goal}; simulate other SNRs or more blocks, "
                f"or choose another target of {metrics}"
            )
        label = f"{plots.EBN0 if axis == 'ebn0' else 'SNR'} in dB for {plain(goal)}"
        return Trend(f"required_{axis}_against_{self.name}", quantity, label, found)

    def plot(self, trend: Trend) -> "Figure":
        """A line for each system, with 95% intervals. Values that are no numbers stand in a row."""
        values = [*dict.fromkeys(value for line in self.lines.values() for value in line.curves)]
        numeric = not any(isinstance(value, str) for value in values)
        points = [
            dataclasses.replace(
                point,
                system=name,
                snr_db=float(value) if numeric else values.index(value) + self._aside(name),
                value=point.value if math.isfinite(point.value) else math.nan,  # a gap in the line
            )
            for name, value, point in self._entries(trend)
        ]
        drawn = {point.system for point in points if not math.isnan(point.value)}
        points = [point for point in points if point.system in drawn]
        looks = plots.family_styles(
            {n: (line.system, line.detail) for n, line in self.lines.items()}
        )
        if not numeric:
            looks = {name: looks.get(name, {}) | {"linestyle": "none"} for name in self.lines}
        labels = {name: self._label(line) for name, line in self.lines.items()}
        with style.new_axes(self.comparison.width) as axes:
            handles = plots.draw_curves(axes, points, trend.quantity, labels, looks)
            _frame_open(axes, handles, points)
            if numeric:
                _scale(axes, sorted(map(float, values)))
            else:
                _categories(axes, [str(value) for value in values])
            x_label = setting_label(self.key)
            if any(curve.axis_mark for curve in self.comparison.curves.values()):
                x_label += "\n" + plain(style.wrapped(f"SNR: {self.comparison.snr_axis}"))
            axes.set(xlabel=x_label, ylabel=style.wrapped(trend.y_label, _UPRIGHT_LETTERS))
            return style.finish(axes, handles, self.comparison.title, self.comparison.width)

    def write(self, folder: Path, trend: Trend) -> None:
        """The plot, and its points as a table."""
        plots.save_figure(self.plot(trend), folder / trend.stem)
        weighted = any_weighted(trend.found.values())
        columns = [as_text(trend.quantity + suffix) for suffix in ("", "_low", "_high")]
        rows: list[list[Any]] = [["line", as_text(self.key), *columns] + ["doubtful"] * weighted]
        for name, value, p in self._entries(trend):
            numbers = (f"{number:.9g}" for number in (p.value, p.ci_low, p.ci_high))
            cell = as_text(value) if isinstance(value, str) else value
            rows.append([as_text(name), cell, *numbers] + [int(p.doubtful)] * weighted)
        write_rows(folder / f"{trend.stem}.csv", rows)

    def format(self, trend: Trend) -> str:
        """A line of text for each point, with its interval."""
        rows = [
            (f"{name}, {self.name}={value}", f"{p.value:.4g}", f"[{p.ci_low:.4g}, {p.ci_high:.4g}]")
            for name, value, p in self._entries(trend)
        ]
        width = max((len(row[0]) for row in rows), default=0)
        lines = (f"  {name:<{width}}  {value:>9}  {ends}" for name, value, ends in rows)
        title = trend.y_label.replace(plots.EBN0, "Eb/N0").replace(r"\$", "$")
        return "\n".join([f"{title}, with its 95% interval:", *lines])

    def _aside(self, name: str) -> float:
        """How far a line's points stand beside their category, so that no bar hides another."""
        count = len(self.lines)
        return (list(self.lines).index(name) - (count - 1) / 2) * min(0.12, 0.7 / count)

    def _entries(self, trend: Trend) -> list[tuple[str, Value, Point]]:
        return [
            (name, value, trend.found[curve])
            for name, line in self.lines.items()
            for value, curve in line.curves.items()
            if curve in trend.found
        ]

    def _rest(self, line: Line) -> str:
        mark = self.comparison.curves[next(iter(line.curves.values()))].axis_mark
        return f" ({line.detail})" * bool(line.detail) + mark

    def _name(self, line: Line) -> str:
        return line.system + self._rest(line)

    def _label(self, line: Line) -> str:
        return self.comparison.system_label(line.system) + settings_in_words(self._rest(line))


def _short(metric: str) -> str:
    return metric.upper() if metric in ("ber", "ser", "bler", "mse", "nmse") else metric


def _need(curve: Sequence[Point], targets: Mapping[str, float], quantity: str) -> Point:
    """The SNR at which one curve meets `targets`. It is doubtful if a point next to it is."""
    name = curve[0].system
    need = required_snr(curve, name, targets)
    own = [point for point in curve if point.metric in targets]
    below = max((p.snr_db for p in own if p.snr_db < need.value), default=None)
    above = min((p.snr_db for p in own if p.snr_db >= need.value), default=None)
    beside = [p for p in own if p.snr_db in (below, above)]
    if any(
        not p.errors and gaps_to_targets([p], {p.metric: targets[p.metric]}, 2)[0] > 0
        for p in beside
    ):
        # So few blocks would also have had no error well above the target.
        need = need._replace(value=math.inf)
    if not all(map(math.isfinite, need)):
        part = "one end of its interval" if math.isfinite(need.value) else "it"
        cure = "lower SNRs" if need.high < math.inf else "higher SNRs or more blocks"
        log.warning("%s: the target is not enclosed, so %s needs %s", name, part, cure)
    elif any(p.doubtful or not p.errors for p in beside):
        log.warning("%s: the target lies beside a point with too few errors", name)
    weakest = max(beside, key=lambda point: point.doubtful)
    ends: Any = dict(zip(("value", "ci_low", "ci_high"), need, strict=True))
    return dataclasses.replace(weakest, metric=quantity, tally=None, **ends)


def _frame_open(axes: Any, handles: dict[Any, Any], points: Sequence[Point]) -> None:
    """Frame the points whose interval lacks an end, since a missing bar would look exact."""
    drawn = [point for point in points if math.isfinite(plots.place(point))]
    places = [(p.snr_db, p.value) for p in drawn if not math.isfinite(p.ci_high - p.ci_low)]
    if places:
        look = {"markersize": 9, "markerfacecolor": "none", "color": "0.3"}
        (handles["interval has an open end"],) = axes.plot(*zip(*places, strict=True), "s", **look)


def _categories(axes: Any, names: Sequence[str]) -> None:
    """One tick for each name, slanted if the names would run into each other."""
    crowded = len(names) * max(map(len, names)) > _TICK_LETTERS
    slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(range(len(names)), [plain(name) for name in names], **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _scale(axes: Any, values: Sequence[float]) -> None:
    """A logarithmic axis if the values span a wide range, and ticks at them if these have room."""
    above = [value for value in values if value > 0]
    wide = len(above) > 1 and above[-1] >= 16 * above[0] and above[len(above) // 2] < above[-1] / 3
    if wide and values[0] >= 0:
        if values[0]:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=above[0], linscale=0.5)
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    names = [f"{value:g}" for value in values]
    places = axes.xaxis.get_transform().transform(values)
    room = (places[-1] - places[0]) * (max(map(len, names)) + 1) / _TICK_LETTERS
    if all(b - a >= room for a, b in itertools.pairwise(places)):
        axes.set_xticks(values, names)
    elif all(value.is_integer() for value in values) and axes.get_xscale() == "linear":
        axes.locator_params(axis="x", integer=True)
