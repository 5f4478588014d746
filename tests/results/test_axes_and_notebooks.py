"""Plots in the caller's axes and in notebooks, the mark of a bound, and the legend's place."""

import io
import pickle

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from torchicc.links import AirCompLink
from torchicc.results import Point, Tally, plot_curves, plot_function_code
from torchicc.results.comparison.tradeoff import TradeoffPoint, plot_front


def rate(name, snr, errors, metric="bler"):
    return Point.of(name, snr, metric, Tally(1000, errors, errors, errors))


def texts(axes):
    return [text.get_text() for text in axes.get_legend().texts]


def test_a_figure_gives_a_notebook_its_image_and_can_be_pickled():
    figure = pickle.loads(pickle.dumps(plot_curves([rate("a", 0, 10)], "bler")))
    assert imread(io.BytesIO(figure._repr_png_())).std() > 0


def test_the_callers_axes_keep_their_curves_title_and_size():
    figure = Figure(figsize=(5, 3))
    left, right = figure.subfigures(1, 1).subplots(1, 2)
    left.plot([0, 2], [0.9, 1e-7], label="theory")
    left.set_title("mine")
    assert plot_curves([rate("a", 0, 100), rate("a", 1, 0)], "bler", ax=left) is figure
    plot_curves([rate("b", 0, 10), rate("b", 1, 0)], "bler", ax=left)
    assert texts(left) == ["theory", "a", "b", "no error: upper bound"]
    first, second = (bars.lines[0] for bars in left.containers)
    assert first.get_color() != second.get_color() and first.get_marker() != second.get_marker()
    low, high = left.get_ylim()
    assert 1e-8 < low < 1e-7 and high > 0.9 and left.get_title() == "mine"
    assert list(figure.get_size_inches()) == [5, 3] and not right.has_data()


def test_panels_that_share_an_axis_keep_each_others_points():
    left, right = Figure().subplots(1, 2, sharey=True)
    plot_curves([rate("a", 0, 900), rate("a", 1, 2)], "bler", ax=left)
    plot_curves([rate("b", 0, 100)], "bler", ax=right)
    low, high = left.get_ylim()
    assert low < 0.002 and high > 0.9


def test_a_front_and_a_function_code_draw_into_the_callers_axes():
    figure = Figure()
    front, *panels = figure.subplots(1, 4)
    line = [TradeoffPoint(rate("a", 0, 10), rate("a", 0, 20, "ser"))]
    assert plot_front({"a": line}, ax=front) is figure
    assert plot_function_code(AirCompLink(4, function="max"), ax=panels) is figure
    assert all(axes.has_data() for axes in (front, *panels))
    with pytest.raises(ValueError, match="three axes for each of up to 1 slots, got 2"):
        plot_function_code(AirCompLink(4, function="max"), ax=panels[:2])


def test_axes_that_cannot_serve_are_refused():
    panels = Figure().subplots(1, 2)
    with pytest.raises(TypeError, match="ax must be one Axes of Matplotlib, got ndarray"):
        plot_curves([rate("a", 0, 10)], "bler", ax=panels)
    with pytest.raises(ValueError, match="either width or ax"):
        plot_curves([rate("a", 0, 10)], "bler", ax=panels[0], width="column")


def test_a_bound_is_on_no_line_and_has_no_marker_that_a_curve_can_have():
    axes = plot_curves([rate("a", 0, 100), rate("a", 1, 0)], "bler").axes[0]
    (bound,) = [line for line in axes.lines if 1 in line.get_xdata()]
    assert bound.get_linestyle() == "None" and not isinstance(bound.get_marker(), str)
    assert bound.get_marker().vertices[:, 1].max() == 0  # it hangs from its value


@pytest.mark.parametrize("width", ["column", "page"])
def test_a_legend_leaves_the_axis_as_it_is(width):
    points = [rate(f"system {n}", snr, 900 // 2**n) for n in range(6) for snr in (0, 5, 10)]
    limits = plot_curves(points, "bler").axes[0].get_ylim()
    axes = plot_curves(points, "bler", width=width).axes[0]
    assert axes.get_ylim() == limits
    axes.figure.draw_without_rendering()
    assert axes.get_legend().get_window_extent().y1 < axes.bbox.y0
