"""One metric against another at one SNR: the trade between data and function."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torchicc.results import plots, style
from torchicc.results.metrics import describe_metric
from torchicc.results.plots import is_bound, place
from torchicc.results.points import Point
from torchicc.results.style import label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TradeoffPoint(NamedTuple):
    """Two metrics of one system at one SNR."""

    x: Point
    y: Point
    note: str = ""
    """What is written beside the point."""


Trade = TradeoffPoint  # released programs import this name from `simulation.fronts`


def plot_front(
    lines: Mapping[str, Sequence[TradeoffPoint]],
    *,
    title: str = "",
    looks: Mapping[str, Mapping[str, Any]] | None = None,
    labels: Mapping[str, str] | None = None,
    width: str | None = None,
) -> "Figure":
    """Each named sequence as a line, or as a lone point, with 95% intervals both ways.

    A metric without errors stands at its upper bound, as an open triangle that points lower.
    `looks`, `labels` and `width` are as in `plot_curves`.
    """
    if not any(lines.values()):
        raise ValueError("lines must hold at least one point, got none")
    with style.new_axes(width) as axes:
        return style.finish(axes, _draw(axes, lines, looks or {}, labels or {}), title, width)


def _draw(
    axes: "Axes",
    lines: Mapping[str, Sequence[TradeoffPoint]],
    looks: Mapping[str, Mapping[str, Any]],
    labels: Mapping[str, str],
) -> dict[str, Any]:
    trades = [trade for line in lines.values() for trade in line]
    handles: dict[str, Any] = {}
    for (name, line), look in zip(lines.items(), plots.styles(), strict=False):
        xs, ys = [place(t.x) for t in line], [place(t.y) for t in line]
        seen = [i for i, t in enumerate(line) if not (is_bound(t.x) or is_bound(t.y))]
        look |= {"markersize": 5, **looks.get(name, {})}
        if len(line) == 1:
            look["linestyle"] = "none"
        (handles[name],) = axes.plot(xs, ys, markevery=seen, linewidth=1.2, **look)
        style.named(handles[name], label_of(name, labels))
        bars: dict[str, Any] = plots.ERRORBAR | {"fmt": "none", "color": look["color"]}
        for x, y, trade in zip(xs, ys, line, strict=True):
            yerr, xerr = (_bars(point) for point in (trade.y, trade.x))
            axes.errorbar([x], [y], yerr, xerr, **bars)
            for point, marker in ((trade.x, "<"), (trade.y, "v")):
                if is_bound(point):
                    axes.plot(x, y, marker, color=look["color"], markerfacecolor="none")
            text = axes.annotate(trade.note, (x, y), (4, 4), textcoords="offset points")
            text.set(fontsize=7, color=look["color"], parse_math=False)
    plots.explain_bounds(axes, handles, (point for t in trades for point in (t.x, t.y)))
    doubtful = [(place(t.x), place(t.y)) for t in trades if t.x.doubtful or t.y.doubtful]
    plots.ring_doubtful(axes, handles, doubtful)
    for side in "xy":
        points = [getattr(trade, side) for trade in trades]
        known = describe_metric(points[0].metric)
        getattr(axes, f"set_{side}label")(known.label, parse_math=False)
        if known.logarithmic:
            axes.set(**{f"{side}scale": "log"})
            axes.set(**{f"{side}lim": plots.log_limits(points)})
    axes.grid(which="both", linewidth=0.4, alpha=0.4)
    return handles


def _bars(point: Point) -> list[list[float]] | None:
    return None if is_bound(point) else plots.error_bars([point])
