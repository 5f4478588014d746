"""Figures for a paper. They use no pyplot state, and show names as plain text."""

import dataclasses
import itertools
import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchicc._core.checks import check_number, check_option
from torchicc._io.files import atomic
from torchicc.results.metrics import describe_metric
from torchicc.results.points import Point, curve, of_metric
from torchicc.results.published import Published
from torchicc.results.style import add_legend as add_legend
from torchicc.results.style import finish, label_of, named, new_axes, wrapped
from torchicc.results.style import new_figure as new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

EBN0 = "$E_b/N_0$"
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
    "#B2182B",
)
_MARKERS = "osD^P*Xhp<>"
_LOOSE = 1000  # a value so many times below its upper bound says no more than the bound
_DASHES = ("-", "--", "-.", ":")
_PUBLISHED: dict[str, Any] = {"color": "0.25", "linewidth": 0.9, "markersize": 4.5, "zorder": 3}
ERRORBAR: dict[str, Any] = {"markersize": 4, "linewidth": 1.2, "elinewidth": 0.7, "capsize": 2}


def styles() -> Iterable[dict[str, Any]]:
    """Colours that suit colour-blind readers, with markers that tell them apart in grey."""
    pairs = zip(itertools.cycle(_COLORS), itertools.cycle(_MARKERS))
    return ({"color": color, "marker": marker} for color, marker in pairs)


def family_styles(families: Mapping[str, tuple[str, str]]) -> dict[str, dict[str, Any]]:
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


def plot_curves(
    points: Iterable[Point],
    metric: str,
    *,
    snr_axis: str | Mapping[str, str] = "",
    title: str = "",
    marks: Mapping[str, float] | None = None,
    looks: Mapping[str, Mapping[str, Any]] | None = None,
    labels: Mapping[str, str] | None = None,
    width: str | None = None,
    ebn0: Mapping[str, float] | None = None,
    published: Iterable[Published] = (),
) -> "Figure":
    """One curve per system against SNR, with 95% intervals.

    A point without errors is an open triangle at its upper bound, and so is one whose value is
    less than a thousandth of that bound. A doubtful point has a ring.

    Args:
        snr_axis: What the SNR is the ratio of: one text, or one for each system.
        marks: An SNR to mark by a dotted line for some systems, such as a capacity threshold.
        looks: Matplotlib's `color`, `marker` or `linestyle` for some systems.
        labels: What the legend calls some systems or published curves, with TeX between `$`.
        width: `column` or `page` for an IEEE paper, with the legend inside or below.
        ebn0: Each system's `ebn0_offset`, to draw against Eb/N0.
        published: Curves from `read_published`. Those of another metric are passed over.
    """
    points, published = list(points), list(published)
    systems = dict.fromkeys(point.system for point in of_metric(points, metric))
    for name in labels or ():
        known = dict.fromkeys([*(p.system for p in points), *(c.name for c in published)])
        check_option("a key of labels", name, known)
    published = [other for other in published if other.metric == metric]
    check_axes(published, ebn0 is not None)
    marks = {name: snr for name, snr in (marks or {}).items() if name in systems}
    if ebn0 is not None:
        points = shifted([point for point in points if point.system in systems], ebn0)
        marks = {name: snr + ebn0[name] for name, snr in marks.items()}
    tags: Mapping[str, str] = {}
    if not isinstance(snr_axis, str):
        snr_axis, tags = numbered({} if ebn0 else {n: snr_axis.get(n, "") for n in systems})
    shown = {name: label_of(name, labels) + tags.get(name, "") for name in systems}
    with new_axes(width) as axes:
        others = [
            (other, label_of(other.name, labels) + " (published)" * (other.name in systems))
            for other in published
        ]
        handles = draw_curves(axes, points, metric, shown, looks or {}, marks, others)
        if ebn0 is None:
            text = f"SNR in dB ({snr_axis})" if snr_axis else "SNR in dB"
            axes.set_xlabel(wrapped(text), parse_math=False)
        else:
            axes.set_xlabel(f"{EBN0} in dB")
        axes.set_ylabel(describe_metric(metric).label, parse_math=False)
        return finish(axes, handles, title, width)


def numbered(snr_axes: Mapping[str, str]) -> tuple[str, dict[str, str]]:
    """One text for the systems' SNR axes, and the number of each system's if there are several."""
    axes = [axis for axis in dict.fromkeys(snr_axes.values()) if axis]
    marks = {axis: f" [{n}]" for n, axis in enumerate(axes, 1) if len(axes) > 1}
    text = ";\n".join(f"{marks.get(axis, '')} {axis}".strip() for axis in axes)
    return text, {name: marks.get(axis, "") for name, axis in snr_axes.items()}


def shifted(points: Sequence[Point], offsets: Mapping[str, float]) -> list[Point]:
    """The points with Eb/N0 in the place of their SNR."""
    for name in dict.fromkeys(point.system for point in points):
        if name not in offsets:
            raise ValueError(f"ebn0 must hold the offset of every system, and lacks {name!r}")
        check_number(f"ebn0[{name!r}]", offsets[name])
    return [dataclasses.replace(p, snr_db=p.snr_db + offsets[p.system]) for p in points]


def check_axes(published: Iterable[Published], ebn0: bool) -> None:
    """Refuse a published curve whose axis is not the plot's."""
    for other in published:
        if (other.axis == "ebn0") != ebn0:
            axis, cure = ("SNR", "leave out") if ebn0 else ("Eb/N0", "add")
            raise ValueError(
                f"the published curve {other.name!r} is against {axis}, and the plot is not; "
                f"{cure} --ebn0 (in Python, ebn0=)"
            )


def draw_curves(
    axes: "Axes",
    points: Sequence[Point],
    metric: str,
    labels: Mapping[str, str],
    looks: Mapping[str, Mapping[str, Any]],
    marks: Mapping[str, float] | None = None,
    published: Sequence[tuple[Published, str]] = (),
) -> dict[Any, Any]:
    """Draw each system against its points' `snr_db`, and return what the legend is to show."""
    shown, logarithmic = of_metric(points, metric), describe_metric(metric).logarithmic
    handles: dict[Any, Any] = {}
    for system, style in zip(dict.fromkeys(p.system for p in points), styles(), strict=False):
        if own := curve(points, system, metric):
            style = ERRORBAR | style | dict(looks.get(system, {}))
            handles["system", system] = named(_draw(axes, own, style), labels[system])
            if marks and system in marks:
                axes.axvline(marks[system], color=style["color"], linestyle=":", linewidth=1)
    theirs: list[float] = []
    for index, (other, label) in enumerate(published):
        pairs = [p for p in zip(other.db, other.values, strict=True) if p[1] > 0 or not logarithmic]
        if len(pairs) < len(other.db):
            log.warning("%s has zeros, which a logarithmic axis cannot show", other.name)
        look: Any = _PUBLISHED | {
            "marker": "x+1234"[index % 6],
            "linestyle": _DASHES[1 + index % 3],
        }
        (line,) = axes.plot([db for db, _ in pairs], [value for _, value in pairs], **look)
        handles["published", index] = named(line, label)
        theirs += [value for _, value in pairs]
    ring_doubtful(axes, handles, [(p.snr_db, place(p)) for p in shown if p.doubtful])
    if logarithmic:
        axes.set_yscale("log")
        ends = [*filter(None, log_limits(shown)), *(v * f for v in theirs for f in (1 / 1.5, 1.5))]
        axes.set_ylim(min(ends, default=None), max(ends, default=None))
        explain_bounds(axes, handles, shown)
    if marks:
        (handles["threshold"],) = axes.plot([], [], "k:", linewidth=1)
    axes.grid(which="major", linewidth=0.5, alpha=0.5)
    return handles


def _draw(axes: "Axes", own: Sequence[Point], style: dict[str, Any]) -> Any:
    seen, bounds = ([p for p in own if is_bound(p) == wanted] for wanted in (False, True))
    bars = axes.errorbar(
        [p.snr_db for p in seen], [p.value for p in seen], error_bars(seen), **style
    )
    places = [p.snr_db for p in bounds], [place(p) for p in bounds]
    axes.plot(*places, "v", color=style["color"], markerfacecolor="none")
    return bars


def is_bound(point: Point) -> bool:
    """Whether a logarithmic axis shows the point's upper bound in the place of its value."""
    loose = point.value == 0 or _LOOSE * point.value < point.ci_high < math.inf
    return loose and describe_metric(point.metric).logarithmic


def place(point: Point) -> float:
    """Where a point stands on its metric's axis, or NaN if nowhere."""
    found = point.ci_high if is_bound(point) else point.value
    return found if math.isfinite(found) else math.nan


def explain_bounds(axes: "Axes", handles: dict[str, Any], points: Iterable[Point]) -> None:
    """Explain the open triangle in the legend, if some point is drawn as one."""
    if bounds := [point for point in points if is_bound(point)]:
        text = "upper bound" if any(point.value for point in bounds) else "no error: upper bound"
        (handles[text],) = axes.plot([], [], "kv", markerfacecolor="none")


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
    """Limits that hold every point, and stop a little below the lowest, not at a far lower end."""
    tops = [top for p in points for top in (p.value, p.ci_high) if 0 < top < math.inf]
    if not tops:
        return None, None
    lows = [place(p) if is_bound(p) else max(p.ci_low, p.value / 3) for p in points]
    return min(low for low in lows if low > 0) / 1.5, max(tops) * 1.5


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
