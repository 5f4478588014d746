"""The curves of several runs side by side, and the files that show them."""

import json
import logging
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
from torchicc.results.points import Point, any_weighted, as_text, of_metric, write_results
from torchicc.results.published import Published
from torchicc.results.style import WIDTHS, check_label, label_of, settings_in_words

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
INDEX = "curves.json"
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
    shown: Mapping[str, Any]
    """The settings that tell it from the others."""
    axis_mark: str = ""
    """Which SNR axis it has, if there are several."""

    def detail(self, without: Collection[str] = ()) -> str:
        """The shown settings in words."""
        parts = {key: value for key, value in self.shown.items() if key not in without}
        return describe(parts, self.variant.identity.link)

    def label(self, without: Collection[str] = ()) -> str:
        """The system's name, and its shown settings in brackets."""
        detail = self.detail(without)
        return self.variant.identity.name + f" ({detail})" * bool(detail) + self.axis_mark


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
        found = variants(runs)
        if not found:
            raise ValueError("the runs have no finished point yet")
        names = dict.fromkeys(variant.identity.name for variant in found)
        kept = {check_option("only", name, names) for name in only} or names
        found = [variant for variant in found if variant.identity.name in kept]
        axes = {v.identity.snr_axis: v.identity.snr_axis for v in found if not ebn0}
        self.snr_axis, marks = numbered(axes)
        if any(marks.values()):
            log.warning("The curves have different SNR axes, which their labels number.")
        titles = {run.title for run in runs}
        self.title = title or (titles.pop() if len(titles) == 1 and not width else "")
        self.width = None if width is None else check_option("width", width, WIDTHS)
        self.curves: dict[str, Curve] = {}
        for variant, shown in zip(found, distinctions(found), strict=True):
            curve = Curve(variant, shown, marks.get(variant.identity.snr_axis, ""))
            if curve.label() in self.curves:  # the values differ beyond their printed digits
                curve = Curve(variant, shown | {"run": str(variant.runs[0].path)}, curve.axis_mark)
            self.curves[curve.label()] = curve
        self.points = [p for label, c in self.curves.items() for p in c.variant.points(label)]
        self.metrics = check_metrics(point.metric for point in self.points)
        known = dict.fromkeys([*(v.identity.name for v in found), *self.curves])
        for name in rates or ():
            check_option("the name of a rate", name, known)
        self.offsets = {name: self._offset(name, rates or {}) for name in self.curves if ebn0}
        self._check_rates(rates or {})
        self.published = self._comparable(published)
        known |= dict.fromkeys(other.name for other in published)
        self.labels = {
            check_option("the name of a label", name, known): check_label(name, label)
            for name, label in (labels or {}).items()
        }
        self._legend = {name: self._curve_label(name) for name in self.curves}

    def _offset(self, name: str, rates: Mapping[str, float]) -> float:
        """Eb/N0 minus SNR of one curve."""
        variant = self.curves[name].variant
        system = variant.identity.name
        if (recorded := _recorded_offset(variant)) is not None:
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
            takers = [
                curve.variant.identity.link
                for name, curve in self.curves.items()
                if key == (name if name in rates else curve.variant.identity.name)
                and _recorded_offset(curve.variant) is None
            ]
            if not takers:
                raise ValueError(f"every run of {key} has its rate already; leave out its --rate")
            if found := [name for name in differing(takers) if re.search(_SETS_RATE, name)]:
                log.warning(
                    "The curves of %s differ in %s, but have one --rate; give each curve its own.",
                    key,
                    found[0],
                )

    def _comparable(self, published: Sequence[Published]) -> list[Published]:
        check_axes(published, bool(self.offsets))
        usable = [other for other in published if other.metric in self.metrics]
        for other in published:
            if all(other.name != kept.name for kept in usable):
                ours = ", ".join(self.metrics)
                raise ValueError(f"{other.name} has {other.metric}, but the runs have only {ours}")
        return list(published)

    def system_label(self, system: str) -> str:
        """What legends call a system: as given here, or as in its first run that has a label."""
        runs = (run for curve in self.curves.values() for run in _described(curve.variant))
        own = next((run.labels for run in runs if system in run.labels), {})
        try:
            return label_of(system, {**own, **self.labels})
        except TypeError as error:
            raise ValueError(f"a run.json is damaged: {error}") from None

    def _curve_label(self, name: str) -> str:
        system = self.curves[name].variant.identity.name
        if name in self.labels:
            return self.labels[name] + self.curves[name].axis_mark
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
        scope = "Eb is counted at one receive antenna. The table and its exports stay against SNR."
        return notes + [scope] * bool(self.offsets)

    def front(
        self, x: str, y: str, snr_db: float, along: str | None
    ) -> dict[str, list[TradeoffPoint]]:
        """Each system's metrics `x` and `y` at one SNR.

        Systems that differ in the setting `along` alone form a line, in the order of its values.
        By default that is `training.function_weight`, if it differs.
        """
        if x == y:
            raise ValueError(f"a front needs two different metrics, got {x} twice")
        both = [*of_metric(self.points, x), *of_metric(self.points, y)]
        here = {(p.system, p.metric): p for p in both if math.isclose(p.snr_db, snr_db)}
        usable = {k: c for k, c in self.curves.items() if (k, x) in here and (k, y) in here}
        if not usable:
            snrs = ", ".join(f"{snr:g}" for snr in sorted({point.snr_db for point in both}))
            raise ValueError(f"no system has {x} and {y} at {snr_db:g} dB; the SNRs are {snrs}")
        if missing := [label for label in self.curves if label not in usable]:
            log.warning("Without %s and %s at %g dB: %s", x, y, snr_db, "; ".join(missing))
        varied = dict.fromkeys(key for curve in usable.values() for key in curve.shown)
        keys = [key for key in varied if ends(key, along or "training.function_weight")]
        if along and not keys:
            known = ", ".join(varied) or "none does"
            raise ValueError(f"along must be a setting that differs ({known}), got {along!r}")
        lines: dict[str, list[tuple[Any, TradeoffPoint]]] = {}
        for label, curve in usable.items():
            key = next((key for key in keys if key in curve.shown), None)
            value = curve.shown[key] if key else None
            name, _, note = describe({key: value} if key else {}, {}).partition("=")
            line = lines.setdefault(curve.label(keys) + f", by {name}" * bool(key), [])
            line.append((value, TradeoffPoint(here[label, x], here[label, y], note)))
        return {
            name: [trade for _, trade in sorted(line, key=_rank)] for name, line in lines.items()
        }

    def write(self, folder: Path) -> None:
        """The table in each format, one plot per metric, and where each curve came from."""
        index = {
            label: {
                "system": curve.variant.identity.name,
                "settings": curve.shown,
                "snr_axis": curve.variant.identity.snr_axis,
                "runs": [
                    {"path": str(r.path.resolve()), "seed": r.seed} for r in curve.variant.runs
                ],
            }
            | ({"ebn0_offset_db": self.offsets[label]} if self.offsets else {})
            for label, curve in self.curves.items()
        }
        with atomic(folder / INDEX) as partial:
            content = {"format_version": FORMAT_VERSION, "curves": index}
            partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
        write_results(folder / "results.csv", self.points)
        write_mat(folder / "results.mat", self.points)
        looks = _looks(self.curves)
        thresholds = {
            label: c.variant.runs[0].thresholds.get(c.variant.identity.name)
            for label, c in self.curves.items()
        }
        marks = {label: snr for label, snr in thresholds.items() if snr is not None}
        theirs = {c.name: label_of(c.name, self.labels) for c in self.published}
        for metric in self.metrics:
            write_pgfplots(folder / f"{metric}.dat", self.points, metric)
            figure = plot_curves(
                self.points,
                metric,
                snr_axis=self.snr_axis,
                title=self.title,
                marks=marks,
                looks=looks,
                labels=theirs | self._legend,
                width=self.width,
                ebn0=self.offsets or None,
                published=self.published,
            )
            save_figure(figure, folder / metric)

    def write_front(self, folder: Path, lines: Mapping[str, Sequence[TradeoffPoint]]) -> None:
        """A front's plot, and its points as a table."""
        first = next(iter(lines.values()))[0]
        metrics, snr = (first.x.metric, first.y.metric), f"{first.x.snr_db:g}"
        stem = folder / f"{metrics[1]}_against_{metrics[0]}_at_{snr}_db"
        curves = {name: self.curves[line[0].x.system] for name, line in lines.items()}
        title = f"{self.title}, " * bool(self.title) + f"SNR {snr} dB"
        systems = {name: curve.variant.identity.name for name, curve in curves.items()}
        labels = {
            name: self._legend.get(name)
            or self.system_label(s) + settings_in_words(name.removeprefix(s))
            for name, s in systems.items()
        }
        looks = _looks(curves)
        figure = plot_front(lines, title=title, looks=looks, labels=labels, width=self.width)
        save_figure(figure, stem)
        columns = (as_text(m + suffix) for m in metrics for suffix in ("", "_low", "_high"))
        weighted = any_weighted(p for line in lines.values() for t in line for p in (t.x, t.y))
        rows = [
            [as_text(name), as_text(trade.x.system), *_interval(trade.x), *_interval(trade.y)]
            + [str(int(trade.x.doubtful or trade.y.doubtful))] * weighted
            for name, line in lines.items()
            for trade in line
        ]
        write_rows(f"{stem}.csv", [["line", "system", *columns] + ["doubtful"] * weighted, *rows])


def _described(variant: Variant) -> list[DescribedRun]:
    return [run for run in variant.runs if isinstance(run, DescribedRun)]


def _recorded_offset(variant: Variant) -> float | None:
    name = variant.identity.name
    return next((run.offsets[name] for run in _described(variant) if name in run.offsets), None)


def _looks(curves: Mapping[str, Curve]) -> dict[str, dict[str, Any]]:
    return family_styles(
        {name: (c.variant.identity.name, c.detail()) for name, c in curves.items()}
    )


def _rank(entry: tuple[Any, TradeoffPoint]) -> float:
    return entry[0] if isinstance(entry[0], int | float) else math.inf


def _interval(point: Point) -> list[str]:
    return [f"{number:.9g}" for number in (point.value, point.ci_low, point.ci_high)]
