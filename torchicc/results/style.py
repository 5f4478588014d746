"""How a figure looks: its size and fonts, its legend, and what the legend calls each curve.

A label is Matplotlib's text, with mathematics between `$`.
"""

import contextlib
import logging
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from torchicc._core.checks import check_option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine
    from matplotlib.legend import Legend
    from matplotlib.lines import Line2D

log = logging.getLogger(__name__)

Style = dict[str, Any]
"""Keyword arguments for Matplotlib, such as `color` and `marker`."""
Handle: TypeAlias = "Line2D | ErrorbarContainer"
Handles = dict[str | tuple[str, str | int], Handle]
"""What a legend is to show. A handle without a label of its own has that text as its key."""

WIDTHS = {"column": (3.5, 2.8), "page": (7.16, 3.4)}
"""The width and height in inches of a figure over one IEEE column, and over both."""
_PRINT_FONTS: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times, and a part of Matplotlib
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.linewidth": 0.6,
}
_LETTERS = 58  # of an axis label, on one line
_TITLE_LETTERS = {None: 72, "column": 58, "page": 130}
_LEGEND_LETTERS = 15  # of a legend, on one line, for each inch of the figure

_SYSTEMS = {
    "analog": "Analog",
    "beamspace": "Beamspace",
    "classical": "Classical map",
    "bussgang": "Linear (Bussgang)",
    "closed_form": "Closed form",
    "coded": "Coded",
    "constant": "Constant",
    "covariance": "One covariance",
    "data_known": "Data known (bound)",
    "digital": "Digital",
    "digital_base_3": "Digital, base 3",
    "dirty_paper": "Dirty paper",
    "dirty_paper_map": "Dirty paper, MAP",
    "ep_fixed": "EP, fixed",
    "ep_tuned": "EP, tuned",
    "equal": "Equal spacing",
    "free_table": "Free table",
    "full_power": "Full power",
    "gabp_fixed": "GaBP, fixed",
    "gabp_qr": "GaBP with QR",
    "hierarchical_tuned": "Hierarchical QAM, tuned",
    "histogram": "Histogram",
    "hold": "Estimate held",
    "ignoring": "Radios ignored",
    "independent": "Independent",
    "interpolate": "Estimate interpolated",
    "inversion": "Channel inversion",
    "joint_mmse": "Joint MMSE",
    "known_channel": "Channel known",
    "learned": "Learned",
    "learned_closed_form": "Learned, exact combiner",
    "learned_ep": "Learned EP",
    "learned_receiver": "Learned receiver",
    "learned_slots": "Learned per slot",
    "learned_table": "Learned table",
    "learned_transmitter": "Learned transmitter",
    "lmmse": "LMMSE",
    "matched_filter_bound": "Matched-filter bound",
    "mixture": "Mixture",
    "ml": "Maximum likelihood",
    "more_pilots": "A pilot for each user",
    "max_min": "Max-min design",
    "one_pass": "One pass",
    "optimal": "Optimal",
    "orthogonal": "One axis per user",
    "outage_bound": "Outage bound",
    "outage_bound_complex": "Outage bound, complex rank",
    "outage_bound_selected": "Outage bound, selected",
    "paper": "As published",
    "pilot_only": "Pilots only",
    "published": "As published",
    "qam": "QAM",
    "qam_adaptive": "QAM, adaptive",
    "qam_nearest": "QAM, nearest pair",
    "repetition": "Repetition",
    "signal_code": "Signal code",
    "signal_code_selected": "Signal code, selected",
    "sum_product": "Sum-product",
    "superposition": "Superposition",
    "superposition_tuned": "Superposition, tuned",
    "relabelled_tuned": "Relabelled, tuned",
    "theta_30_d1": "Θ = 30°, D = 1",
    "time_division": "Time division",
    "time_division_equal_power": "Time division, equal power",
    "time_sharing": "Time sharing",
    "time_sharing_selected": "Time sharing, selected",
    "track": "Estimate tracked",
    "tuned": "Tuned",
    "turbo": "Turbo",
    "uncoded": "Uncoded",
    "uncoded_cancelled": "Uncoded, values cancelled",
    "unfolded": "Unfolded",
    "uniform_forcing": "Uniform forcing",
    "unprecoded": "No precoder",
    "wrapped": "Wrapped",
}
_FAMILIES = {
    r"(\d+)_users": r"\1 users",
    r"p(\d+)_d(\d+)": r"p = \1, D = \2",
    r"p(\d+)_d(\d+)_centered": r"p = \1, D = \2, centred",
    r"rank(\d+)": r"Rank \1",
    r"theta_(\d+)": r"Θ = \1°",
}
_COUNT = (
    r"(?<![^ (])(?:num_)?((?:decoder[._]|detector\.)?"
    r"(?:user|antenna|slot|pilot|relay|iteration|turn))s=(\d+)(?=[,)]|$)"
)


def plain(text: str) -> str:
    """The label that shows `text` as it is."""
    return text.replace("$", r"\$")


def has_mathematics(label: str) -> bool:
    """Whether `label` has a dollar sign without a backslash."""
    return label.count("$") > label.count(r"\$")


def check_label(name: str, label: object) -> str:
    """Return `label` if it is text whose mathematics Matplotlib can set."""
    if not isinstance(label, str):
        raise TypeError(f"the label of {name} must be text, got {label!r:.60}")
    if not label.strip():
        raise ValueError(f"the label of {name} is empty")
    if has_mathematics(label):
        from matplotlib.mathtext import MathTextParser

        try:
            for line in label.split("\n"):
                MathTextParser("path").parse(line)
        except (ValueError, RecursionError):
            raise ValueError(
                f"the label of {name}, {label!r:.80}, is not valid mathematics; put TeX between "
                r"two dollar signs, and write \$ for the sign itself"
            ) from None
    return label


def label_of(name: str, labels: Mapping[str, str] | None = None) -> str:
    """The label given for `name`, or that of a shipped system, or else the name as plain text.

    >>> [label_of(name) for name in ("learned_ep", "theta_20", "my_net")]
    ['Learned EP', 'Θ = 20°', 'my_net']
    """
    if labels and name in labels:
        return check_label(name, labels[name])
    for pattern, words in _FAMILIES.items():
        match = re.fullmatch(pattern, name)
        if match:
            return match.expand(words)
    return _SYSTEMS.get(name, plain(name))


def settings_in_words(settings: str) -> str:
    """Settings as a label shows them.

    >>> settings_in_words("num_users=3, num_antennas=1, damping=0.5")
    '3 users, 1 antenna, damping=0.5'
    """
    return plain(re.sub(_COUNT, _counted, settings))


def _counted(match: re.Match[str]) -> str:
    noun = re.sub("[._]", " ", match[1])
    count = match[2]
    if count == "1":
        return f"1 {noun}"
    return f"{count} {noun}s"


def setting_label(key: str) -> str:
    """The name of a setting on an axis.

    >>> setting_label("link.num_users"), setting_label("training.function_weight")
    ('Number of users', 'Function weight')
    """
    name = key.removesuffix("._target_").rpartition(".")[2]
    words = re.sub("^num_", "number of ", name).replace("_", " ")
    words = words[:1].upper() + words[1:]
    return plain(re.sub(" db$", " in dB", words))


def new_figure(width: float = 6.6, height: float = 4.0) -> "Figure":
    """An empty figure, in inches. A notebook shows it as the value of a cell."""
    from torchicc.results.figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained")


@contextlib.contextmanager
def new_axes(width: str | None, ax: "Axes | None" = None) -> Iterator["Axes"]:
    """The axes of a new figure, or else `ax`. What the block draws has the fonts of `width`."""
    import matplotlib

    if ax is not None:
        if width is not None:
            raise ValueError("width sizes a new figure, so give either width or ax")
        yield check_axes_object("ax", ax)
    elif width is None:
        with matplotlib.rc_context():
            yield new_figure().subplots()
    else:
        size = WIDTHS[check_option("width", width, WIDTHS)]
        with matplotlib.rc_context(_PRINT_FONTS):
            yield new_figure(*size).subplots()


def check_axes_object(name: str, ax: object) -> "Axes":
    """Return `ax` if it is one of Matplotlib's axes."""
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise TypeError(f"{name} must be one Axes of Matplotlib, got {type(ax).__name__}")
    return ax


def wrapped(label: str, letters: int = _LETTERS) -> str:
    """An axis label in lines that fit, with a new one after each semicolon."""
    parts = re.split(r"(?<=;)\s+", label)
    return "\n".join(line for part in parts for line in textwrap.wrap(part, letters))


def named(handle: Handle, label: str) -> Handle:
    """`handle` with its label. Matplotlib would hide one that starts with an underscore."""
    if label.startswith("_"):
        label = " " + label
    handle.set_label(label)
    return handle


def figure_of(axes: "Axes") -> "Figure":
    """The whole figure, also of axes in a subfigure."""
    return cast("Figure", axes.figure.figure)


def finish(
    axes: "Axes", handles: Handles, title: str, width: str | None, *, is_callers: bool = False
) -> "Figure":
    """Add the title and the legend, which never changes the limits of an axis.

    The legend stands beside a new figure's axes. At a fixed `width` it is inside them if it covers
    no curve, and else below. In axes that are the caller's it is inside, and the figure is theirs.
    """
    title = _filled(title, _TITLE_LETTERS[width])
    if title or not is_callers:
        axes.set_title(title, fontsize=8 if width else 10, parse_math=False)
    if is_callers:
        _legend(axes, _with_earlier(axes, handles), {"fontsize": "small", "loc": "best"})
    elif width is None:
        add_legend(axes, handles)
    else:
        legend = _printed_legend(axes, handles, {"loc": "best"})
        if not _is_clear(axes, legend):
            _put_below(axes, handles)
    return figure_of(axes)


def _with_earlier(axes: "Axes", handles: Handles) -> Handles:
    """`handles`, after what else has a label in `axes`. A mark is explained only once."""
    earlier: Handles = {}
    for index, (handle, label) in enumerate(zip(*axes.get_legend_handles_labels(), strict=True)):
        is_new = any(handle is new for new in handles.values())
        if not is_new and label not in handles:
            earlier["earlier", index] = cast(Handle, handle)
    return earlier | handles


def _filled(text: str, letters: int) -> str:
    return "\n".join(textwrap.fill(line, letters) for line in text.split("\n"))


def _printed_legend(axes: "Axes", handles: Handles, placement: Style) -> "Legend":
    """A legend in the fonts of a paper, whose plain texts are wrapped to the figure's width."""
    style: Style = {
        "fontsize": 7,
        "labelspacing": 0.25,
        "handlelength": 2.6,
        "fancybox": False,
        "edgecolor": "0.7",
        "framealpha": 0.9,
    }
    legend = _legend(axes, handles, style | placement)
    letters = round(_LEGEND_LETTERS * figure_of(axes).get_figwidth())
    for text in legend.get_texts():
        if not text.get_parse_math():
            text.set_text(_filled(text.get_text(), letters))
    legend.get_frame().set_linewidth(0.5)
    legend.set_in_layout(False)
    return legend


def add_legend(axes: "Axes", handles: Handles) -> None:
    """A legend beside `axes`. The figure grows to hold it."""
    style: Style = {"fontsize": 8, "frameon": False, "handlelength": 3}
    legend = _legend(axes, handles, style | {"loc": "upper left", "bbox_to_anchor": (1, 1)})
    figure = figure_of(axes)
    width, height = figure.get_size_inches()
    box = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted())
    figure.set_size_inches(width + max(box.width - 2.0, 0), max(height, box.height + 0.9))


def _legend(axes: "Axes", handles: Handles, style: Style) -> "Legend":
    """A handle without a label of its own gets its key, as plain text."""
    legend = axes.legend(list(handles.values()), [" "] * len(handles), **style)
    for text, (key, handle) in zip(legend.get_texts(), handles.items(), strict=True):
        label = str(handle.get_label() or "")
        if not label or label.startswith("_"):  # as Matplotlib's own labels do
            label = str(named(handle, plain(str(key))).get_label())
        label = re.sub("^ _", "_", label)
        if has_mathematics(label):
            text.set(text=label, parse_math=True)
        else:
            text.set(text=label.replace(r"\$", "$"), parse_math=False)
    return legend


def _is_clear(axes: "Axes", legend: "Legend") -> bool:
    """Whether the legend fits into the axes and covers no curve."""
    figure_of(axes).draw_without_rendering()
    box = legend.get_window_extent()
    for line in axes.lines:
        if line.get_transform() is not axes.transData:  # a threshold, and no curve
            continue
        path = axes.transData.transform_path(line.get_path())
        if len(path) and path.intersects_bbox(box.padded(3), filled=False):
            return False
    return box.width < axes.bbox.width and box.height < axes.bbox.height


def _put_below(axes: "Axes", handles: Handles) -> None:
    """The legend under the axes, in as many columns as fit. Only the figure's height grows."""
    figure = figure_of(axes)
    placement: Style = {
        "loc": "lower center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": figure.transFigure,
        "frameon": False,
        "columnspacing": 1,
    }
    for columns in range(min(len(handles), 4), 0, -1):
        legend = _printed_legend(axes, handles, placement | {"ncols": columns})
        box = legend.get_window_extent()
        if box.width <= figure.bbox.width:
            break
    if box.width > figure.bbox.width:
        log.warning("The legend is wider than the figure; shorten the labels, or take more width.")
    legend_height = box.y1 / figure.dpi
    height = figure.get_figheight() + legend_height
    figure.set_figheight(height)
    share = legend_height / height
    layout = cast("ConstrainedLayoutEngine", figure.get_layout_engine())
    layout.set(rect=(0, share, 1, 1 - share))
