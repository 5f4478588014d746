"""Whatever a figure is given stays visible, and nothing looks surer than it is."""

import math
from pathlib import Path

import pytest

from torchicc.results import Point, Published, Tally, WeightedPoint, plot_curves
from torchicc.results.comparison.curves import Comparison
from torchicc.results.comparison.sweeps import SweepPlot
from torchicc.results.merging import Identity, Run


def rate(snr, errors, blocks=1000, name="a"):
    return Point.of(name, snr, "bler", Tally(blocks, errors, errors, errors))


def sweep(curves):
    """Runs along `link.x`, from each value's points."""
    runs = []
    for x, points in curves.items():
        settings = {"link.x": x}
        systems = {p.system: Identity(p.system, settings) for p in points}
        runs.append(Run(Path(str(x)), points, systems, 0, settings=settings))
    return SweepPlot(Comparison(runs), "x")


def texts(axes):
    return [text.get_text() for text in axes.get_legend().texts]


def test_a_tiny_value_with_a_wide_interval_stands_at_its_bound():
    rows = (0, 1e-2, 9e-3, 2e-2), (1, 1e-8, 0, 7e-6), (2, 1.24e-12, 0, 7e-6), (3, 1, 0.5, math.inf)
    axes = plot_curves([Point("a", s, "mse", *row, 9, 9) for s, *row in rows], "mse").axes[0]
    assert list(axes.containers[0].lines[0].get_xdata()) == [0, 1, 3]
    assert [[2, 7e-6]] in [line.get_xydata().tolist() for line in axes.lines]
    low, high = axes.get_ylim()
    assert 1e-9 < low < 1e-8 and high > 1 and texts(axes) == ["a", "upper bound"]


@pytest.mark.slow
def test_a_legend_without_room_goes_below_and_a_long_title_is_wrapped():
    names = [f"a rather long name, {n}" for n in range(14)]
    points = [rate(s, 500 - n, name=name) for n, name in enumerate(names) for s in (0, 1)]
    figure = plot_curves(points, "bler", width="column", title="a long title " * 8)
    figure.draw_without_rendering()
    axes = figure.axes[0]
    legend, title = axes.get_legend().get_window_extent(), axes.title.get_window_extent()
    assert figure.get_figwidth() == 3.5 and texts(axes) == names
    assert figure.bbox.count_contains([*legend.corners(), *title.corners()]) == 8
    assert legend.y1 <= axes.xaxis.label.get_window_extent().y0


def test_a_published_curve_is_told_from_a_system_of_its_name():
    theirs = [Published("lmmse", "bler", "snr", (0,), (0.1,))]
    axes = plot_curves([rate(0, 9, name="lmmse")], "bler", published=theirs).axes[0]
    assert texts(axes) == ["LMMSE", "LMMSE (published)"]


def test_a_target_is_not_met_by_running_out_of_blocks():
    along = sweep(
        {
            1: [rate(0, 100), rate(1, 0, 10**6)],
            2: [rate(0, 100), rate(1, 0)],  # shows only that the rate is below 3.7e-3
            3: [rate(0, 100), rate(1, 1, 2000)],
        }
    )
    trend = along.required({"bler": 1e-3})
    axes = along.plot(trend).axes[0]
    share = math.log(0.1 / 1e-3) / math.log(0.1 / 5e-4)
    drawn = list(axes.containers[0].lines[0].get_ydata())
    assert drawn == pytest.approx([1, math.nan, share], nan_ok=True)
    assert texts(axes) == ["a", "interval has an open end"]
    assert axes.get_legend_handles_labels()[0][0].get_xdata().tolist() == [3]
    assert along.format(trend).splitlines()[2].split()[:3] == ["a,", "x=2", "inf"]


def test_a_required_snr_beside_a_doubtful_point_is_doubtful():
    def curve(effective):
        return [
            rate(0, 100),
            WeightedPoint("a", 1, "bler", 1e-5, 5e-6, 2e-5, 99, 999, None, effective),
        ]

    found = sweep({1: curve(3), 2: curve(90)}).required({"bler": 1e-3}).points.values()
    assert [(p.value, p.doubtful) for p in found] == [
        (pytest.approx(0.5), d) for d in (True, False)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("values", [(0, 0.001, 0.01, 0.1), (-50, 1, 1.1, 50), (1, 2, math.inf)])
def test_the_ticks_of_a_setting_do_not_run_into_each_other(values):
    along = sweep({x: [rate(0, 100)] for x in values})
    figure = along.plot(*along.at(0))
    figure.draw_without_rendering()
    axes = figure.axes[0]
    boxes = [text.get_window_extent() for text in axes.get_xticklabels()]
    assert len(boxes) >= 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(map(math.isfinite, axes.containers[0].lines[0].get_xdata()))
