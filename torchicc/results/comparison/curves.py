"""The curves of several runs side by side, and the files that show them."""

import json
import logging
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torchicc._core.checks import check_option
from torchicc._io.files import atomic
from torchicc._io.spreadsheets import write_rows
from torchicc.results.comparison.naming import describe, differing, distinctions, ends
from torchicc.results.comparison.tradeoff import TradeoffPoint, plot_front
from torchicc.results.energy import offset_at_rate
from torchicc.results.exports import write_mat, write_pgfplots
from torchicc.results.merging import Run, Variant, variants
from torchicc.results.metrics import check_metrics
from torchicc.results.plots import (
    check_axes,
    family_styles,
    numbered,
    plot_curves,
    save_figure,
    shifted,
)
from torchicc.results.points import (
    Point,
    as_text,
    interval_cells,
    interval_columns,
    needs_marks,
    of_metric,
    write_results,
)
from torchicc.results.published import Published
from torchicc.results.style import WIDTHS, Style, check_label, label_of, settings_in_words

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
INDEX = "curves.json"
_DEFAULT_ALONG = "training.function_weight"
_SETS_RATE = r"\.(order|code|num_pilots)\b"


@dataclass(frozen=True, eq=False)
class DescribedRun(Run):
    """A run with what it records for figures, which plays no part in merging."""

    labels: Mapping[str, str] = field(default_factory=dict)
    offsets: Mapping[str, float] = field(default_factory=dict)
    """Eb/N0 minus SNR in dB, for the systems that have it."""


@dataclass(frozen=True)
class Curve:
    """One system of a comparison."""

    variant: Variant
    shown: Mapping[str, object]
    """The settings that tell it from the others."""
    axis_mark: str = ""
    """Which SNR axis it has, if there are several."""

    @property
    def system(self) -> str:
        """The name of its system, which other curves may share."""
        return self.variant.identity.name

    def detail(self, without: Collection[str] = ()) -> str:
        """The shown settings in words."""
        parts = {key: value for key, value in self.shown.items() if key not in without}
        return describe(parts, self.variant.identity.link)

    def label(self, without: Collection[str] = ()) -> str:
        """The system's name, and its shown settings in brackets."""
        detail = self.detail(without)
        if detail:
            return f"{self.system} ({detail}){self.axis_mark}"
        return self.system + self.axis_mark


class _FrontEntry(NamedTuple):
    order: float  # along its line
    point: TradeoffPoint


class Comparison:
    """The systems of `runs`, or those named in `only`, merged over seeds and labelled.

    Args:
        labels: What legends call some systems, single curves or published curves.
        width: As in `plot_curves`. The runs' own title is then left to the caption.
        ebn0: Whether the plots are against Eb/N0.
        rates: For Eb/N0, the rates of systems or single curves whose runs record none.
        published: Curves to lay over these.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        only: Collection[str] = (),
        title: str = "",
        *,
        labels: Mapping[str, str] | None = None,
        width: str | None = None,
        ebn0: bool = False,
        rates: Mapping[str, float] | None = None,
        published: Sequence[Published] = (),
    ) -> None:
        rates = rates or {}
        selected = _select_variants(runs, only)

        snr_axes = {}
        if not ebn0:
            snr_axes = {v.identity.snr_axis: v.identity.snr_axis for v in selected}
        self.snr_axis, axis_marks = numbered(snr_axes)
        if any(axis_marks.values()):
            log.warning("The curves have different SNR axes, which their labels number.")

        self.title = title
        run_titles = {run.title for run in runs}
        if not title and not width and len(run_titles) == 1:
            self.title = run_titles.pop()
        self.width = None if width is None else check_option("width", width, WIDTHS)

        self.curves = _labelled_curves(selected, axis_marks)
        self.points: list[Point] = []
        for label, curve in self.curves.items():
            self.points += curve.variant.points(label)
        self.metrics = check_metrics(point.metric for point in self.points)

        names = dict.fromkeys([*(variant.identity.name for variant in selected), *self.curves])
        for name in rates:
            check_option("the name of a rate", name, names)
        self.offsets: dict[str, float] = {}
        if ebn0:
            self.offsets = {name: self._offset(name, rates) for name in self.curves}
        self._check_rates(rates)
        self._check_published(published)
        self.published = list(published)

        names |= dict.fromkeys(other.name for other in published)
        self.labels: dict[str, str] = {}
        for name, label in (labels or {}).items():
            check_option("the name of a label", name, names)
            self.labels[name] = check_label(name, label)
        self._legend = {name: self._curve_label(name) for name in self.curves}

    def _offset(self, name: str, rates: Mapping[str, float]) -> float:
        """Eb/N0 minus SNR of one curve."""
        variant = self.curves[name].variant
        system = variant.identity.name
        recorded = _recorded_offset(variant)
        if recorded is not None:
            return recorded
        rate = rates.get(name, rates.get(system))
        try:
            offset = offset_at_rate(variant.identity, 1.0 if rate is None else rate)
        except ValueError as error:
            raise ValueError(
                f"{name} cannot be drawn against Eb/N0: {error}; leave it out by --only, "
                "or leave out --ebn0"
            ) from None
        if rate is None:
            raise ValueError(
                f"the run of {name} records no rate; give --rate {system}=BITS, the information "
                "bits per user and complex channel use, with code and pilots counted"
            )
        return offset

    def _check_rates(self, rates: Mapping[str, float]) -> None:
        """Refuse a rate that no curve takes, and warn of one that can hardly suit all that do."""
        for key in rates:
            links = []  # of the curves that take this rate
            for name, curve in self.curves.items():
                rate_key = name if name in rates else curve.system
                if rate_key == key and _recorded_offset(curve.variant) is None:
                    links.append(curve.variant.identity.link)
            if not links:
                raise ValueError(f"every run of {key} has its rate already; leave out its --rate")
            rate_settings = [
                setting for setting in differing(links) if re.search(_SETS_RATE, setting)
            ]
            if rate_settings:
                log.warning(
                    "The curves of %s differ in %s, but have one --rate; give each curve its own.",
                    key,
                    rate_settings[0],
                )

    def _check_published(self, published: Sequence[Published]) -> None:
        """Refuse a published result on another axis, or with none of the runs' metrics."""
        check_axes(published, bool(self.offsets))
        comparable = {other.name for other in published if other.metric in self.metrics}
        for other in published:
            if other.name not in comparable:
                metrics = ", ".join(self.metrics)
                raise ValueError(
                    f"{other.name} has {other.metric}, but the runs have only {metrics}"
                )

    def system_label(self, system: str) -> str:
        """What legends call a system: as given here, or as in its first run that has a label."""
        runs = (run for curve in self.curves.values() for run in _described(curve.variant))
        recorded = next((run.labels for run in runs if system in run.labels), {})
        try:
            return label_of(system, {**recorded, **self.labels})
        except TypeError as error:
            raise ValueError(f"a run.json is damaged: {error}") from None

    def _curve_label(self, name: str) -> str:
        curve = self.curves[name]
        if name in self.labels:
            return self.labels[name] + curve.axis_mark
        return self._label_in_words(name, curve.system)

    def _label_in_words(self, name: str, system: str) -> str:
        """The label of a curve or a line whose `name` is its `system` and then some settings."""
        return self.system_label(system) + settings_in_words(name.removeprefix(system))

    def plotted(self) -> list[Point]:
        """The points on the plots' horizontal axis."""
        return shifted(self.points, self.offsets) if self.offsets else self.points

    def notes(self) -> list[str]:
        """What was added, and what was repeated and counts once."""
        added: dict[str, list[str]] = {}
        for label, curve in self.curves.items():
            seeds = [run.seed for run in curve.variant.runs]
            if len(set(seeds)) > 1:
                note = f"Counts added over seeds {', '.join(map(str, dict.fromkeys(seeds)))}"
                added.setdefault(note, []).append(label)
            if len(set(seeds)) < len(seeds):
                added.setdefault("In several runs of one seed, counted once", []).append(label)
        for label, offset in self.offsets.items():
            added.setdefault(f"Plotted at Eb/N0 = SNR {offset:+.2f} dB", []).append(label)
        notes = [f"{note}: {'; '.join(labels)}" for note, labels in added.items()]
        if self.offsets:
            notes.append(
                "Eb is counted at one receive antenna. The table and its exports stay against SNR."
            )
        return notes

    def front(
        self, x: str, y: str, snr_db: float, along: str | None
    ) -> dict[str, list[TradeoffPoint]]:
        """Each system's metrics `x` and `y` at one SNR.

        Systems that differ in the setting `along` alone form a line, in the order of its values.
        By default that is `training.function_weight`, if it differs.
        """
        pairs = self._metric_pairs(x, y, snr_db)
        varied = dict.fromkeys(key for label in pairs for key in self.curves[label].shown)
        keys = [key for key in varied if ends(key, along or _DEFAULT_ALONG)]
        if along and not keys:
            choices = ", ".join(varied) or "none does"
            raise ValueError(f"along must be a setting that differs ({choices}), got {along!r}")

        lines: dict[str, list[_FrontEntry]] = {}
        for label, point in pairs.items():
            curve = self.curves[label]
            name = curve.label(without=keys)
            order = math.inf  # what is no number comes last
            key = next((key for key in keys if key in curve.shown), None)
            if key is not None:
                value = curve.shown[key]
                setting, _, note = describe({key: value}, {}).partition("=")
                name += f", by {setting}"
                point = point._replace(note=note)
                if isinstance(value, int | float):
                    order = value
            lines.setdefault(name, []).append(_FrontEntry(order, point))
        for line in lines.values():
            line.sort(key=lambda entry: entry.order)
        return {name: [entry.point for entry in line] for name, line in lines.items()}

    def _metric_pairs(self, x: str, y: str, snr_db: float) -> dict[str, TradeoffPoint]:
        """The metrics `x` and `y` of each curve that has both at this SNR."""
        if x == y:
            raise ValueError(f"a front needs two different metrics, got {x} twice")
        points = of_metric(self.points, x) + of_metric(self.points, y)
        at_snr = {(p.system, p.metric): p for p in points if math.isclose(p.snr_db, snr_db)}
        pairs = {}
        for label in self.curves:
            if (label, x) in at_snr and (label, y) in at_snr:
                pairs[label] = TradeoffPoint(at_snr[label, x], at_snr[label, y])
        if not pairs:
            snrs = ", ".join(f"{snr:g}" for snr in sorted({point.snr_db for point in points}))
            raise ValueError(f"no system has {x} and {y} at {snr_db:g} dB; the SNRs are {snrs}")
        missing = [label for label in self.curves if label not in pairs]
        if missing:
            log.warning("Without %s and %s at %g dB: %s", x, y, snr_db, "; ".join(missing))
        return pairs

    def write(self, folder: Path) -> None:
        """The table in each format, one plot per metric, and where each curve came from."""
        self._write_index(folder / INDEX)
        write_results(folder / "results.csv", self.points)
        write_mat(folder / "results.mat", self.points)
        thresholds = {}
        for label, curve in self.curves.items():
            threshold = curve.variant.runs[0].thresholds.get(curve.system)
            if threshold is not None:
                thresholds[label] = threshold
        published_labels = {
            other.name: label_of(other.name, self.labels) for other in self.published
        }
        for metric in self.metrics:
            write_pgfplots(folder / f"{metric}.dat", self.points, metric)
            figure = plot_curves(
                self.points,
                metric,
                snr_axis=self.snr_axis,
                title=self.title,
                marks=thresholds,
                looks=_styles(self.curves),
                labels=published_labels | self._legend,
                width=self.width,
                ebn0=self.offsets or None,
                published=self.published,
            )
            save_figure(figure, folder / metric)

    def _write_index(self, path: Path) -> None:
        index = {}
        for label, curve in self.curves.items():
            runs = [
                {"path": str(run.path.resolve()), "seed": run.seed} for run in curve.variant.runs
            ]
            entry: dict[str, object] = {
                "system": curve.system,
                "settings": curve.shown,
                "snr_axis": curve.variant.identity.snr_axis,
                "runs": runs,
            }
            if self.offsets:
                entry["ebn0_offset_db"] = self.offsets[label]
            index[label] = entry
        content = {"format_version": FORMAT_VERSION, "curves": index}
        with atomic(path) as partial:
            partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")

    def write_front(self, folder: Path, lines: Mapping[str, Sequence[TradeoffPoint]]) -> None:
        """A front's plot, and its points as a table."""
        first = next(iter(lines.values()))[0]
        x, y = first.x.metric, first.y.metric
        snr = f"{first.x.snr_db:g}"
        stem = folder / f"{y}_against_{x}_at_{snr}_db"
        title = f"SNR {snr} dB"
        if self.title:
            title = f"{self.title}, {title}"
        curves = {name: self.curves[line[0].x.system] for name, line in lines.items()}
        labels = {
            name: self._legend.get(name) or self._label_in_words(name, curve.system)
            for name, curve in curves.items()
        }
        figure = plot_front(
            lines, title=title, looks=_styles(curves), labels=labels, width=self.width
        )
        save_figure(figure, stem)
        write_rows(f"{stem}.csv", _front_table(lines, x, y))


def _select_variants(runs: Sequence[Run], only: Collection[str]) -> list[Variant]:
    """The variants of the systems named in `only`, or of all if it is empty."""
    every = variants(runs)
    if not every:
        raise ValueError("the runs have no finished point yet")
    if not only:
        return every
    names = dict.fromkeys(variant.identity.name for variant in every)
    kept = {check_option("only", name, names) for name in only}
    return [variant for variant in every if variant.identity.name in kept]


def _labelled_curves(
    selected: Sequence[Variant], axis_marks: Mapping[str, str]
) -> dict[str, Curve]:
    """A curve for each variant, under a label that no other has."""
    curves: dict[str, Curve] = {}
    for variant, shown in zip(selected, distinctions(selected), strict=True):
        axis_mark = axis_marks.get(variant.identity.snr_axis, "")
        curve = Curve(variant, shown, axis_mark)
        if curve.label() in curves:  # the values differ beyond their printed digits
            curve = Curve(variant, shown | {"run": str(variant.runs[0].path)}, axis_mark)
        curves[curve.label()] = curve
    return curves


def _described(variant: Variant) -> list[DescribedRun]:
    return [run for run in variant.runs if isinstance(run, DescribedRun)]


def _recorded_offset(variant: Variant) -> float | None:
    name = variant.identity.name
    for run in _described(variant):
        if name in run.offsets:
            return run.offsets[name]
    return None


def _styles(curves: Mapping[str, Curve]) -> dict[str, Style]:
    return family_styles({name: (curve.system, curve.detail()) for name, curve in curves.items()})


def _front_table(lines: Mapping[str, Sequence[TradeoffPoint]], x: str, y: str) -> list[list[str]]:
    """The header and a row for each point, for the metrics `x` and `y`."""
    has_marks = any(needs_marks((point.x, point.y)) for line in lines.values() for point in line)
    header = ["line", "system", *interval_columns(x), *interval_columns(y)]
    if has_marks:
        header.append("doubtful")
    rows = [header]
    for name, line in lines.items():
        for point in line:
            row = [as_text(name), as_text(point.x.system)]
            row += interval_cells(point.x) + interval_cells(point.y)
            if has_marks:
                row.append(str(int(point.doubtful)))
            rows.append(row)
    return rows
