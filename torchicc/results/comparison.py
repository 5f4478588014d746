"""The curves of several runs side by side, and the files that show them."""

import json
import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchicc.checks import check_option
from torchicc.files import atomic
from torchicc.results.exports import write_mat, write_pgfplots
from torchicc.results.fronts import Trade, plot_front
from torchicc.results.labels import describe, distinctions, ends
from torchicc.results.merging import Run, Variant, variants
from torchicc.results.metrics import check_metrics
from torchicc.results.plots import family_looks, plot_curves, save_figure
from torchicc.results.points import Point, any_weighted, as_text, of_metric, write_results
from torchicc.results.spreadsheets import write_rows

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
INDEX = "curves.json"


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
    """The systems of `runs`, or those named in `only`, merged over seeds and labelled."""

    def __init__(self, runs: Sequence[Run], only: Collection[str] = (), title: str = "") -> None:
        found = variants(runs)
        if not found:
            raise ValueError("the runs have no finished point yet")
        names = dict.fromkeys(variant.identity.name for variant in found)
        kept = {check_option("only", name, names) for name in only} or names
        found = [variant for variant in found if variant.identity.name in kept]
        axes = [axis for axis in dict.fromkeys(v.identity.snr_axis for v in found) if axis]
        marks = {axis: f" [{n}]" for n, axis in enumerate(axes, 1) if len(axes) > 1}
        if marks:
            log.warning("The curves have different SNR axes, which their labels number.")
        self.snr_axis = ";\n".join((f"{marks.get(axis, '')} {axis}").strip() for axis in axes)
        titles = {run.title for run in runs}
        self.title = title or (titles.pop() if len(titles) == 1 else "")
        self.curves: dict[str, Curve] = {}
        for variant, shown in zip(found, distinctions(found), strict=True):
            curve = Curve(variant, shown, marks.get(variant.identity.snr_axis, ""))
            if curve.label() in self.curves:  # the values differ beyond their printed digits
                curve = Curve(variant, shown | {"run": str(variant.runs[0].path)}, curve.axis_mark)
            self.curves[curve.label()] = curve
        self.points = [p for label, c in self.curves.items() for p in c.variant.points(label)]
        self.metrics = check_metrics(point.metric for point in self.points)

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
        return [f"{note}: {'; '.join(labels)}" for note, labels in added.items()]

    def front(self, x: str, y: str, snr_db: float, along: str | None) -> dict[str, list[Trade]]:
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
        lines: dict[str, list[tuple[Any, Trade]]] = {}
        for label, curve in usable.items():
            key = next((key for key in keys if key in curve.shown), None)
            value = curve.shown[key] if key else None
            name, _, note = describe({key: value} if key else {}, {}).partition("=")
            line = lines.setdefault(curve.label(keys) + f", by {name}" * bool(key), [])
            line.append((value, Trade(here[label, x], here[label, y], note)))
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
        for metric in self.metrics:
            write_pgfplots(folder / f"{metric}.dat", self.points, metric)
            figure = plot_curves(
                self.points,
                metric,
                snr_axis=self.snr_axis,
                title=self.title,
                marks=marks,
                looks=looks,
            )
            save_figure(figure, folder / metric)

    def write_front(self, folder: Path, lines: Mapping[str, Sequence[Trade]]) -> None:
        """A front's plot, and its points as a table."""
        first = next(iter(lines.values()))[0]
        metrics, snr = (first.x.metric, first.y.metric), f"{first.x.snr_db:g}"
        stem = folder / f"{metrics[1]}_against_{metrics[0]}_at_{snr}_db"
        curves = {name: self.curves[line[0].x.system] for name, line in lines.items()}
        title = f"{self.title}, " * bool(self.title) + f"SNR {snr} dB"
        save_figure(plot_front(lines, title=title, looks=_looks(curves)), stem)
        columns = (as_text(m + suffix) for m in metrics for suffix in ("", "_low", "_high"))
        weighted = any_weighted(p for line in lines.values() for t in line for p in (t.x, t.y))
        rows = [
            [as_text(name), as_text(trade.x.system), *_interval(trade.x), *_interval(trade.y)]
            + [str(int(trade.x.doubtful or trade.y.doubtful))] * weighted
            for name, line in lines.items()
            for trade in line
        ]
        write_rows(f"{stem}.csv", [["line", "system", *columns] + ["doubtful"] * weighted, *rows])


def _looks(curves: Mapping[str, Curve]) -> dict[str, dict[str, Any]]:
    return family_looks({name: (c.variant.identity.name, c.detail()) for name, c in curves.items()})


def _rank(entry: tuple[Any, Trade]) -> float:
    return entry[0] if isinstance(entry[0], int | float) else math.inf


def _interval(point: Point) -> list[str]:
    return [f"{number:.9g}" for number in (point.value, point.ci_low, point.ci_high)]
