"""Figures for a paper. They use no pyplot state, and show names as plain text."""

import dataclasses
import itertools
import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from torchicc._core.checks import check_number, check_option
from torchicc._io.files import atomic
from torchicc.results.metrics import describe_metric
from torchicc.results.points import Point, curve, of_metric
from torchicc.results.published import Published
from torchicc.results.style import Handles, Style, finish, label_of, named, new_axes, wrapped
from torchicc.results.style import new_figure as new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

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
_PUBLISHED_MARKERS = "x+1234"
_MARGIN = 1.5  # the factor by which a logarithmic axis reaches past its values
_ARROW = 0.05  # the share of a logarithmic axis that the arrow of a bound takes
_PUBLISHED: Style = {"color": "0.25", "linewidth": 0.9, "markersize": 4.5, "zorder": 3}
_BOUND: Style = {
    "linestyle": "none",
    "markersize": 17,
    "markerfacecolor": "none",
    "markeredgewidth": 0.9,
}
ERRORBAR: Style = {"markersize": 4, "linewidth": 1.2, "elinewidth": 0.7, "capsize": 2}


def styles() -> Iterable[Style]:
    """Colours that suit colour-blind readers, with markers that tell them apart in grey."""
    pairs = zip(itertools.cycle(_COLORS), itertools.cycle(_MARKERS))
    return ({"color": color, "marker": marker} for color, marker in pairs)


def unused_styles(axes: "Axes") -> Iterable[Style]:
    """The `styles`, without those that a curve in `axes` has already."""
    used = [{"color": line.get_color(), "marker": line.get_marker()} for line in axes.lines]
    first_round = itertools.islice(styles(), len(_COLORS))
    later_rounds = itertools.islice(styles(), len(_COLORS), None)
    return itertools.chain([style for style in first_round if style not in used], later_rounds)


def held_range(axes: "Axes", axis: str) -> list[float]:
    """The least positive and the largest `x` or `y` of each panel that has this axis of `axes`."""
    ends: list[float] = []
    if axis == "x":
        for panel in axes.get_shared_x_axes().get_siblings(axes):
            ends += [panel.dataLim.minposx, panel.dataLim.xmax]
    else:
        for panel in axes.get_shared_y_axes().get_siblings(axes):
            ends += [panel.dataLim.minposy, panel.dataLim.ymax]
    return [float(end) for end in ends if 0 < end < math.inf]


def family_styles(families: Mapping[str, tuple[str, str]]) -> dict[str, Style]:
    """For curves that each have a family and a variant: a colour by the one, a shape by the other.

    A single family is left to the default styles, which tell its variants apart better.
    """
    names = list(dict.fromkeys(name for name, _ in families.values()))
    variants = list(dict.fromkeys(variant for _, variant in families.values()))
    if not 1 < len(names) <= len(_COLORS):
        return {}
    by_label = {}
    for label, (name, variant) in families.items():
        color = names.index(name)
        if variant:
            marker = dash = variants.index(variant)
        else:
            marker, dash = color, 0
        by_label[label] = {
            "color": _COLORS[color],
            "marker": _MARKERS[marker % len(_MARKERS)],
            "linestyle": _DASHES[dash % len(_DASHES)],
        }
    return by_label


def plot_curves(
    points: Iterable[Point],
    metric: str,
    *,
    snr_axis: str | Mapping[str, str] = "",
    title: str = "",
    marks: Mapping[str, float] | None = None,
    looks: Mapping[str, Mapping[str, object]] | None = None,
    labels: Mapping[str, str] | None = None,
    width: str | None = None,
    ebn0: Mapping[str, float] | None = None,
    published: Iterable[Published] = (),
    ax: "Axes | None" = None,
) -> "Figure":
    """One curve per system against SNR, with 95% intervals. A notebook shows the figure.

    A point without errors is an arrow that hangs from its upper bound, and so is one whose value
    is less than a thousandth of that bound. A doubtful point has a ring.

    Args:
        snr_axis: What the SNR is the ratio of: one text, or one for each system.
        marks: An SNR to mark by a dotted line for some systems, such as a capacity threshold.
        looks: The styles of some systems: Matplotlib's `color`, `marker` or `linestyle`.
        labels: What the legend calls some systems or published curves, with TeX between `$`.
        width: `column` or `page` for an IEEE paper, with the legend inside or below.
        ebn0: Each system's `ebn0_offset`, to draw against Eb/N0.
        published: Curves from `read_published`. Those of another metric are passed over.
        ax: Axes to draw into, in place of a new figure. What they hold stays, in the legend too.
    """
    points = list(points)
    published = list(published)
    systems = dict.fromkeys(point.system for point in of_metric(points, metric))
    if labels:
        names = [point.system for point in points] + [other.name for other in published]
        for name in labels:
            check_option("a key of labels", name, dict.fromkeys(names))
    published = [other for other in published if other.metric == metric]
    check_axes(published, ebn0 is not None)

    marks = {name: snr for name, snr in (marks or {}).items() if name in systems}
    if ebn0 is not None:
        points = shifted([point for point in points if point.system in systems], ebn0)
        marks = {name: snr + ebn0[name] for name, snr in marks.items()}

    axis_text = ""
    axis_marks: dict[str, str] = {}
    if isinstance(snr_axis, str):
        axis_text = snr_axis
    elif ebn0 is None:
        axis_text, axis_marks = numbered({name: snr_axis.get(name, "") for name in systems})
    system_labels = {name: label_of(name, labels) + axis_marks.get(name, "") for name in systems}

    with new_axes(width, ax) as axes:
        labelled = []
        for other in published:
            label = label_of(other.name, labels)
            if other.name in systems:
                label += " (published)"
            labelled.append((other, label))
        handles = draw_curves(axes, points, metric, system_labels, looks or {}, marks, labelled)
        if ebn0 is None:
            text = f"SNR in dB ({axis_text})" if axis_text else "SNR in dB"
            axes.set_xlabel(wrapped(text), parse_math=False)
        else:
            axes.set_xlabel(f"{EBN0} in dB")
        axes.set_ylabel(describe_metric(metric).label, parse_math=False)
        return finish(axes, handles, title, width, is_callers=ax is not None)


def numbered(snr_axes: Mapping[str, str]) -> tuple[str, dict[str, str]]:
    """One text for the systems' SNR axes, and the number of each system's if there are several."""
    axes = [axis for axis in dict.fromkeys(snr_axes.values()) if axis]
    marks = {}
    if len(axes) > 1:
        marks = {axis: f" [{number}]" for number, axis in enumerate(axes, 1)}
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
            axis = "SNR" if ebn0 else "Eb/N0"
            hint = "leave out" if ebn0 else "add"
            raise ValueError(
                f"the published curve {other.name!r} is against {axis}, and the plot is not; "
                f"{hint} --ebn0 (in Python, ebn0=)"
            )


def draw_curves(
    axes: "Axes",
    points: Sequence[Point],
    metric: str,
    labels: Mapping[str, str],
    system_styles: Mapping[str, Mapping[str, object]],
    marks: Mapping[str, float] | None = None,
    published: Sequence[tuple[Published, str]] = (),
) -> Handles:
    """Draw each system against its points' `snr_db`, and return what the legend is to show."""
    shown = of_metric(points, metric)
    logarithmic = describe_metric(metric).logarithmic
    handles: Handles = {}
    held = held_range(axes, "y")

    # A system without this metric uses up its style, and so has the same one in every plot.
    systems = dict.fromkeys(point.system for point in points)
    for system, default_style in zip(systems, unused_styles(axes), strict=False):
        curve_points = curve(points, system, metric)
        if not curve_points:
            continue
        style = ERRORBAR | default_style | dict(system_styles.get(system, {}))
        handles["system", system] = named(_draw_curve(axes, curve_points, style), labels[system])
        if marks and system in marks:
            axes.axvline(marks[system], color=style["color"], linestyle=":", linewidth=1)

    published_values: list[float] = []
    for index, (other, label) in enumerate(published):
        db, values = _drawable(other, logarithmic)
        (line,) = axes.plot(db, values, **_published_style(index))
        handles["published", index] = named(line, label)
        published_values += values

    ring_doubtful(axes, handles, [(p.snr_db, plotted_value(p)) for p in shown if p.doubtful])
    if logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(*log_limits(shown, [*published_values, *held]))
        explain_bounds(axes, handles, shown)
    if marks:
        (handles["threshold"],) = axes.plot([], [], "k:", linewidth=1)
    axes.grid(which="major", linewidth=0.5, alpha=0.5)
    return handles


def _draw_curve(axes: "Axes", points: Sequence[Point], style: Style) -> "ErrorbarContainer":
    """A line with bars through the points, and an arrow for each that is only a bound."""
    measured = [point for point in points if not is_bound(point)]
    snrs = [point.snr_db for point in measured]
    values = [point.value for point in measured]
    bars = axes.errorbar(snrs, values, error_bars(measured), **style)

    bounds = [point for point in points if is_bound(point)]
    snrs = [point.snr_db for point in bounds]
    values = [plotted_value(point) for point in bounds]
    draw_bounds(axes, snrs, values, style["color"])
    return bars


def draw_bounds(
    axes: "Axes", x: Sequence[float], y: Sequence[float], color: str, *, leftwards: bool = False
) -> "Line2D":
    """The sign of an upper limit at each place: a bar, and an arrow that points to lower values."""
    from matplotlib.path import Path as Outline

    bar = [(-0.35, 0.0), (0.35, 0.0)]
    shaft = [(0.0, 0.0), (0.0, -1.0)]
    head = [(-0.25, -0.6), (0.0, -1.0), (0.25, -0.6)]
    strokes = [bar, shaft, head]
    if leftwards:
        strokes = [[(along, across) for across, along in stroke] for stroke in strokes]
    arrow = Outline.make_compound_path(*map(Outline, strokes))
    (marks,) = axes.plot(x, y, marker=arrow, color=color, **_BOUND)
    return marks


def _drawable(published: Published, logarithmic: bool) -> tuple[list[float], list[float]]:
    """The dB and the values of a published curve that the axis can show."""
    pairs = list(zip(published.db, published.values, strict=True))
    if logarithmic:
        pairs = [(db, value) for db, value in pairs if value > 0]
    if len(pairs) < len(published.db):
        log.warning("%s has zeros, which a logarithmic axis cannot show", published.name)
    return [db for db, _ in pairs], [value for _, value in pairs]


def _published_style(index: int) -> Style:
    """Grey, and never a solid line."""
    broken_lines = _DASHES[1:]
    return _PUBLISHED | {
        "marker": _PUBLISHED_MARKERS[index % len(_PUBLISHED_MARKERS)],
        "linestyle": broken_lines[index % len(broken_lines)],
    }


def is_bound(point: Point) -> bool:
    """Whether a logarithmic axis shows the point's upper bound in the place of its value."""
    loose = point.value == 0 or _LOOSE * point.value < point.ci_high < math.inf
    return loose and describe_metric(point.metric).logarithmic


def plotted_value(point: Point) -> float:
    """Where a point stands on its metric's axis, or NaN if nowhere."""
    value = point.ci_high if is_bound(point) else point.value
    return value if math.isfinite(value) else math.nan


def explain_bounds(axes: "Axes", handles: Handles, points: Iterable[Point]) -> None:
    """Explain the arrow in the legend, if some point is drawn as one."""
    bounds = [point for point in points if is_bound(point)]
    if bounds:
        text = "upper bound" if any(point.value for point in bounds) else "no error: upper bound"
        arrow = draw_bounds(axes, [], [], "black")
        arrow.set_markersize(12)
        handles[text] = arrow


def ring_doubtful(axes: "Axes", handles: Handles, positions: Sequence[tuple[float, float]]) -> None:
    """Draw a ring around each of these positions, and explain it in the legend."""
    if positions:
        x, y = zip(*positions, strict=True)
        (rings,) = axes.plot(x, y, "o", markersize=10, markerfacecolor="none", color="0.3")
        handles["few effective errors"] = rings


def error_bars(points: Sequence[Point]) -> list[list[float]]:
    """How far each interval reaches below and above its value. An endless side has no bar."""
    below = [_bar_length(point.value - point.ci_low) for point in points]
    above = [_bar_length(point.ci_high - point.value) for point in points]
    return [below, above]


def _bar_length(reach: float) -> float:
    return reach if 0 < reach < math.inf else 0.0


def log_limits(
    points: Sequence[Point], others: Sequence[float] = ()
) -> tuple[float | None, float | None]:
    """Limits that hold every point and the `others`, but not the far lower end of an interval."""
    tops = list(others)
    bottoms = list(others)
    bounds: list[float] = []
    for point in points:
        tops += [top for top in (point.value, point.ci_high) if 0 < top < math.inf]
        if is_bound(point):
            bounds.append(plotted_value(point))
        else:
            bottoms.append(max(point.ci_low, point.value / 3))
    if not tops:
        return None, None
    highest = max(tops)
    for bound in bounds:
        if bound > 0:  # its arrow hangs below it
            decades = math.log10(highest) - math.log10(bound)
            bottoms.append(bound / 10 ** (_ARROW * decades))
    lowest = min(bottom for bottom in bottoms if bottom > 0)
    return lowest / _MARGIN, highest * _MARGIN


def plot_constellations(tables: Mapping[str, Tensor]) -> "Figure":
    """One panel for each named table of points `[S, V]`: colour for s, marker for v."""
    columns = 4 if len(tables) % 4 == 0 else 2
    lines = math.ceil(len(tables) / columns)
    figure = new_figure(2.6 * columns + 0.6, 2.6 * lines + 0.7)
    panels = figure.subplots(lines, columns, sharex=True, sharey=True).flat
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
        axes.locator_params(nbins=4)
        axes.grid(linewidth=0.5, alpha=0.5)
    title = "The first user's points. Colour: computing symbol. Shape: data symbol."
    figure.suptitle(title, fontsize=9)
    return figure


def save_figure(figure: "Figure", stem: str | os.PathLike[str]) -> None:
    """Write `stem`.png and `stem`.pdf, the latter with TrueType fonts as publishers ask."""
    import matplotlib

    layout = figure.get_layout_engine()
    try:
        for kind in ("pdf", "png"):
            with (
                atomic(Path(f"{stem}.{kind}")) as partial,
                matplotlib.rc_context({"pdf.fonttype": 42}),
            ):
                figure.savefig(partial, format=kind, dpi=170)
            figure.set_layout_engine("none")  # the layout is slow, and serves both files
    finally:
        figure.set_layout_engine(layout or "none")
