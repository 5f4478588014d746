"""One metric against another at one SNR: the trade between data and function."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from torchicc.results import plots, style
from torchicc.results.metrics import describe_metric
from torchicc.results.plots import is_bound, plotted_value
from torchicc.results.points import Point
from torchicc.results.style import Handles, Style, label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


class TradeoffPoint(NamedTuple):
    """Two metrics of one system at one SNR."""

    x: Point
    y: Point
    note: str = ""
    """What is written beside the point."""

    @property
    def position(self) -> tuple[float, float]:
        """Where it is drawn."""
        return plotted_value(self.x), plotted_value(self.y)

    @property
    def doubtful(self) -> bool:
        """Whether one of its metrics is doubtful."""
        return self.x.doubtful or self.y.doubtful


Trade = TradeoffPoint  # released programs import this name from `simulation.fronts`


def plot_front(
    lines: Mapping[str, Sequence[TradeoffPoint]],
    *,
    title: str = "",
    looks: Mapping[str, Mapping[str, object]] | None = None,
    labels: Mapping[str, str] | None = None,
    width: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Each named sequence as a line, or as a lone point, with 95% intervals both ways.

    A metric without errors stands at its upper bound, as an arrow that points lower.
    `looks`, `labels`, `width` and `ax` are as in `plot_curves`.
    """
    if not any(lines.values()):
        raise ValueError("lines must hold at least one point, got none")
    with style.new_axes(width, ax) as axes:
        handles = _draw_lines(axes, lines, looks or {}, labels or {})
        return style.finish(axes, handles, title, width, is_callers=ax is not None)


def _draw_lines(
    axes: "Axes",
    lines: Mapping[str, Sequence[TradeoffPoint]],
    line_styles: Mapping[str, Mapping[str, object]],
    labels: Mapping[str, str],
) -> Handles:
    handles: Handles = {}
    held_x, held_y = plots.held_range(axes, "x"), plots.held_range(axes, "y")
    for (name, line), default_style in zip(lines.items(), plots.unused_styles(axes), strict=False):
        line_style: Style = default_style | {"markersize": 5, **line_styles.get(name, {})}
        handles[name] = style.named(_draw_line(axes, line, line_style), label_of(name, labels))
        for point in line:
            _draw_details(axes, point, line_style["color"])

    points = [point for line in lines.values() for point in line]
    x_points = [point.x for point in points]
    y_points = [point.y for point in points]
    plots.explain_bounds(axes, handles, x_points + y_points)
    plots.ring_doubtful(axes, handles, [point.position for point in points if point.doubtful])

    x_metric = describe_metric(x_points[0].metric)
    axes.set_xlabel(x_metric.label, parse_math=False)
    if x_metric.logarithmic:
        axes.set_xscale("log")
        axes.set_xlim(*plots.log_limits(x_points, held_x))
    y_metric = describe_metric(y_points[0].metric)
    axes.set_ylabel(y_metric.label, parse_math=False)
    if y_metric.logarithmic:
        axes.set_yscale("log")
        axes.set_ylim(*plots.log_limits(y_points, held_y))
    axes.grid(which="both", linewidth=0.4, alpha=0.4)
    return handles


def _draw_line(axes: "Axes", line: Sequence[TradeoffPoint], line_style: Style) -> "Line2D":
    """The line through the points, with a marker on those that are no bound."""
    if len(line) == 1:
        line_style = line_style | {"linestyle": "none"}
    x = [plotted_value(point.x) for point in line]
    y = [plotted_value(point.y) for point in line]
    marked = [i for i, point in enumerate(line) if not (is_bound(point.x) or is_bound(point.y))]
    (handle,) = axes.plot(x, y, markevery=marked, linewidth=1.2, **line_style)
    return handle


def _draw_details(axes: "Axes", point: TradeoffPoint, color: str) -> None:
    """A point's bars, the arrows of its bounds, and its note."""
    x, y = point.position
    axes.errorbar(
        [x],
        [y],
        yerr=_bars(point.y),
        xerr=_bars(point.x),
        fmt="none",
        color=color,
        **plots.ERRORBAR,
    )
    if is_bound(point.x):
        plots.draw_bounds(axes, [x], [y], color, leftwards=True)
    if is_bound(point.y):
        plots.draw_bounds(axes, [x], [y], color)
    text = axes.annotate(point.note, (x, y), (4, 4), textcoords="offset points")
    text.set(fontsize=7, color=color, parse_math=False)


def _bars(point: Point) -> list[list[float]] | None:
    return None if is_bound(point) else plots.error_bars([point])
