"""Figures for a paper. They use no pyplot state, and show names as plain text."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchicc.files import atomic
from torchicc.results.metrics import describe_metric
from torchicc.results.points import Point, curve, of_metric

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLORS = (
    "#0072B2",
    "#E69F00",
    "#000000",
    "#009E73",
    "#56B4E9",
    "#CC79A7",
    "#D55E00",
    "#7B3294",
    "#808080",
)
_MARKERS = "osD^P*Xhp<>"
_DASHES = ("-", "--", "-.", ":")
ERRORBAR: dict[str, Any] = {"markersize": 4, "linewidth": 1.2, "elinewidth": 0.7, "capsize": 2}


def new_figure(width: float = 6.6, height: float = 4.0) -> "Figure":
    """An empty figure, in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def styles() -> Iterable[dict[str, Any]]:
    """Colours that suit colour-blind readers, with markers that tell them apart in grey."""
    pairs = zip(itertools.cycle(_COLORS), itertools.cycle(_MARKERS))
    return ({"color": color, "marker": marker} for color, marker in pairs)


def family_looks(families: Mapping[str, tuple[str, str]]) -> dict[str, dict[str, Any]]:
    """For curves that each have a family and a variant: a colour by the one, a shape by the other.

    A single family is left to the default styles, which tell its variants apart better.
    """
    names, variants = ([*dict.fromkeys(part)] for part in zip(*families.values(), strict=True))
    if not 1 < len(names) <= len(_COLORS):
        return {}
    looks = {}
    for label, (name, variant) in families.items():
        family, shape = names.index(name), variants.index(variant)
        looks[label] = {
            "color": _COLORS[family],
            "marker": _MARKERS[(shape if variant else family) % len(_MARKERS)],
            "linestyle": _DASHES[shape % len(_DASHES) if variant else 0],
        }
    return looks


def add_legend(axes: "Axes", handles: Mapping[str, Any]) -> None:
    """A legend beside `axes` that shows each name as it is. The figure grows to hold it."""
    legend = axes.legend(
        list(handles.values()),
        [" "] * len(handles),
        fontsize=8,
        frameon=False,
        handlelength=3,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=name, parse_math=False)
    figure: Any = axes.figure
    width, height = figure.get_size_inches()
    box = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted())
    figure.set_size_inches(width + max(box.width - 2.0, 0), max(height, box.height + 0.9))


def plot_curves(
    points: Iterable[Point],
    metric: str,
    *,
    snr_axis: str = "",
    title: str = "",
    marks: Mapping[str, float] | None = None,
    looks: Mapping[str, Mapping[str, Any]] | None = None,
) -> "Figure":
    """One curve per system against SNR, with 95% intervals.

    A point without errors is an open triangle at its upper bound, and a doubtful one has a ring.

    Args:
        snr_axis: What the SNR is the ratio of.
        marks: An SNR to mark by a dotted line for some systems, such as a capacity threshold.
        looks: Matplotlib's `color`, `marker` or `linestyle` for some systems.
    """
    points = list(points)
    shown = of_metric(points, metric)
    figure = new_figure()
    axes, logarithmic = figure.subplots(), describe_metric(metric).logarithmic
    handles: dict[str, Any] = {}
    for system, style in zip(dict.fromkeys(p.system for p in points), styles(), strict=False):
        own = curve(points, system, metric)
        if not own:
            continue
        style = ERRORBAR | style | dict((looks or {}).get(system, {}))
        seen = [p for p in own if p.value > 0 or not logarithmic]
        handles[system] = axes.errorbar(
            [p.snr_db for p in seen], [p.value for p in seen], error_bars(seen), **style
        )
        bounds = [p for p in own if p not in seen and math.isfinite(p.ci_high)]
        axes.plot(
            [p.snr_db for p in bounds],
            [p.ci_high for p in bounds],
            "v",
            color=style["color"],
            markerfacecolor="none",
        )
        if marks and system in marks:
            axes.axvline(marks[system], color=style["color"], linestyle=":", linewidth=1)
    ring_doubtful(axes, handles, [(p.snr_db, p.value) for p in shown if p.doubtful])
    if logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(*log_limits(shown))
        if any(p.value == 0 for p in shown):
            (handles["no error: upper bound"],) = axes.plot([], [], "kv", markerfacecolor="none")
    if marks:
        (handles["threshold"],) = axes.plot([], [], "k:", linewidth=1)
    axes.set_xlabel(f"SNR in dB ({snr_axis})" if snr_axis else "SNR in dB", parse_math=False)
    axes.set_ylabel(describe_metric(metric).label, parse_math=False)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.grid(which="major", linewidth=0.5, alpha=0.5)
    add_legend(axes, handles)
    return figure


def ring_doubtful(
    axes: "Axes", handles: dict[str, Any], places: Sequence[tuple[float, float]]
) -> None:
    """Draw a ring around each of these places, and explain it in the legend."""
    if places:
        look: dict[str, Any] = {"markersize": 10, "markerfacecolor": "none", "color": "0.3"}
        (handles["few effective errors"],) = axes.plot(*zip(*places, strict=True), "o", **look)


def error_bars(points: Sequence[Point]) -> list[list[float]]:
    """How far each interval reaches below and above its value. An endless side has no bar."""
    sides = [p.value - p.ci_low for p in points], [p.ci_high - p.value for p in points]
    return [[reach if 0 < reach < math.inf else 0.0 for reach in side] for side in sides]


def log_limits(points: Sequence[Point]) -> tuple[float | None, float | None]:
    """Stop a logarithmic axis a little below the best-known point, not at a far lower bound."""
    tops = [p.ci_high for p in points if 0 < p.ci_high < math.inf]
    if not tops:
        return None, None
    lows = [max(p.ci_low, p.value / 3) for p in points if p.value > 0]
    return max(min(lows + tops) / 1.5, min(tops) / 1000), max(tops) * 1.5


def plot_constellations(tables: Mapping[str, Tensor]) -> "Figure":
    """One panel for each named table of points `[S, V]`: colour for s, marker for v."""
    lines = math.ceil(len(tables) / 2)
    figure = new_figure(6.4, 3.1 * lines + 0.6)
    panels = figure.subplots(lines, 2, sharex=True, sharey=True).flat
    for axes, (name, table) in zip(panels, tables.items(), strict=False):
        rows = table.detach().cpu().tolist()
        for index, (row, color) in enumerate(zip(rows, itertools.cycle(_COLORS))):
            size = 5 + 9 * (1 - index / len(rows))  # nested, so that shared points show
            for point, marker in zip(row, itertools.cycle(_MARKERS)):
                axes.plot(
                    point.real,
                    point.imag,
                    marker,
                    color=color,
                    markersize=size,
                    markerfacecolor="none",
                )
        axes.set_title(name, fontsize=10, parse_math=False)
        axes.set(aspect="equal", xlabel="In-phase", ylabel="Quadrature")
        axes.label_outer()
        axes.margins(0.1)
        axes.grid(linewidth=0.5, alpha=0.5)
    figure.suptitle("Transmit points. Colour: computing symbol. Shape: data symbol.", fontsize=9)
    return figure


def save_figure(figure: "Figure", stem: str | os.PathLike[str]) -> None:
    """Write `stem`.png and `stem`.pdf, the latter with TrueType fonts as publishers ask."""
    import matplotlib

    for kind in ("png", "pdf"):
        with atomic(Path(f"{stem}.{kind}")) as partial, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(partial, format=kind, dpi=170)
