"""How a figure looks: its size and fonts, its legend, and what the legend calls each curve.

A label is Matplotlib's text, with mathematics between `$`.
"""

import contextlib
import logging
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from torchicc._core.checks import check_option

_SYSTEMS = {
    "analog": "Analog",
    "closed_form": "Closed form",
    "coded": "Coded",
    "constant": "Constant",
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
    "hold": "Estimate held",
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
    "one_pass": "One pass",
    "optimal": "Optimal",
    "outage_bound": "Outage bound",
    "outage_bound_complex": "Outage bound, complex rank",
    "outage_bound_selected": "Outage bound, selected",
    "paper": "As published",
    "pilot_only": "Pilots only",
    "qam": "QAM",
    "qam_adaptive": "QAM, adaptive",
    "qam_nearest": "QAM, nearest pair",
    "signal_code": "Signal code",
    "signal_code_selected": "Signal code, selected",
    "sum_product": "Sum-product",
    "superposition": "Superposition",
    "superposition_tuned": "Superposition, tuned",
    "relabelled_tuned": "Relabelled, tuned",
    "theta_30_d1": "Θ = 30°, D = 1",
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
        if match := re.fullmatch(pattern, name):
            return match.expand(words)
    return _SYSTEMS.get(name, plain(name))


def settings_in_words(settings: str) -> str:
    """Settings as a label shows them.

    >>> settings_in_words("num_users=3, num_antennas=1, damping=0.5")
    '3 users, 1 antenna, damping=0.5'
    """
    return plain(re.sub(_COUNT, _counted, settings))


def _counted(match: re.Match[str]) -> str:
    return f"{match[2]} {re.sub('[._]', ' ', match[1])}" + "s" * (match[2] != "1")


def setting_label(key: str) -> str:
    """The name of a setting on an axis.

    >>> setting_label("link.num_users"), setting_label("training.function_weight")
    ('Number of users', 'Function weight')
    """
    name = key.removesuffix("._target_").rpartition(".")[2]
    words = re.sub("^num_", "number of ", name).replace("_", " ")
    return plain(re.sub(" db$", " in dB", words[:1].upper() + words[1:]))


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

WIDTHS = {"column": (3.5, 2.8), "page": (7.16, 3.4)}
"""The width and height in inches of a figure over one IEEE column, and over both."""
_PRINT: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times, and a part of Matplotlib
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.linewidth": 0.6,
}
_LETTERS = 58  # of an axis label, on one line
_TITLE_LETTERS = {None: 72, "column": 58, "page": 130}
_LEGEND_LETTERS = 15  # of a legend, on one line, for each inch of the figure


def new_figure(width: float = 6.6, height: float = 4.0) -> "Figure":
    """An empty figure, in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


@contextlib.contextmanager
def new_axes(width: str | None) -> Iterator["Axes"]:
    """The axes of a new figure. What is drawn within the block has the fonts of its `width`."""
    import matplotlib

    size = () if width is None else WIDTHS[check_option("width", width, WIDTHS)]
    with matplotlib.rc_context(_PRINT if width else {}):
        yield new_figure(*size).subplots()


def wrapped(label: str, letters: int = _LETTERS) -> str:
    """An axis label in lines that fit, with a new one after each semicolon."""
    parts = re.split(r"(?<=;)\s+", label)
    return "\n".join(line for part in parts for line in textwrap.wrap(part, letters))


def named(artist: Any, label: str) -> Any:
    """`artist` with its label. Matplotlib would hide one that starts with an underscore."""
    artist.set_label(" " * label.startswith("_") + label)
    return artist


def finish(axes: "Axes", handles: Mapping[Any, Any], title: str, width: str | None) -> "Figure":
    """Add the title and the legend. At a fixed `width` that is inside the axes, or else below."""
    title = _filled(title, _TITLE_LETTERS[width])
    axes.set_title(title, fontsize=8 if width else 10, parse_math=False)
    if width is None:
        add_legend(axes, handles)
    elif not _make_room(axes, _printed_legend(axes, handles, loc="best")):
        _put_below(axes, handles)
    figure: Any = axes.figure
    return figure


def _filled(text: str, letters: int) -> str:
    return "\n".join(textwrap.fill(line, letters) for line in text.split("\n"))


def _printed_legend(axes: "Axes", handles: Mapping[Any, Any], **place: Any) -> Any:
    look = {"fontsize": 7, "labelspacing": 0.25, "handlelength": 2.6, "fancybox": False}
    legend = _legend(axes, handles, edgecolor="0.7", framealpha=0.9, **look, **place)
    figure: Any = axes.figure
    for text in legend.get_texts():
        if not text.get_parse_math():
            text.set_text(_filled(text.get_text(), round(_LEGEND_LETTERS * figure.get_figwidth())))
    legend.get_frame().set_linewidth(0.5)
    legend.set_in_layout(False)
    return legend


def add_legend(axes: "Axes", handles: Mapping[Any, Any]) -> None:
    """A legend beside `axes`. The figure grows to hold it."""
    look = {"fontsize": 8, "frameon": False, "handlelength": 3}
    legend = _legend(axes, handles, loc="upper left", bbox_to_anchor=(1, 1), **look)
    figure: Any = axes.figure
    width, height = figure.get_size_inches()
    box = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted())
    figure.set_size_inches(width + max(box.width - 2.0, 0), max(height, box.height + 0.9))


def _legend(axes: "Axes", handles: Mapping[Any, Any], **look: Any) -> Any:
    """A handle without a label of its own gets its key, as plain text."""
    legend = axes.legend(list(handles.values()), [" "] * len(handles), **look)
    for text, (key, handle) in zip(legend.get_texts(), handles.items(), strict=True):
        if (handle.get_label() or "_").startswith("_"):
            named(handle, plain(key))
        label = re.sub("^ _", "_", handle.get_label())
        mathematics = has_mathematics(label)
        text.set(text=label if mathematics else label.replace(r"\$", "$"), parse_math=mathematics)
    return legend


def _make_room(axes: "Axes", legend: Any) -> bool:
    """Lengthen the vertical axis downwards until the legend covers no curve, if that can be."""
    figure: Any = axes.figure
    figure.draw_without_rendering()
    limits, scale = axes.get_ylim(), axes.yaxis.get_transform()
    low, high = scale.transform(limits)
    curves = [line for line in axes.lines if line.get_transform() is axes.transData]
    shares = axes.get_yscale() == "linear" and 0 <= axes.dataLim.y0 <= axes.dataLim.y1 <= 1
    for step in range(9):
        bottom = low - step * (high - low) / 8
        if step and shares and bottom < 0:  # a throughput's axis has no negative part
            break
        axes.set_ylim(scale.inverted().transform([bottom, high]).tolist())
        box = legend.get_window_extent()
        paths = (axes.transData.transform_path(line.get_path()) for line in curves)
        covered = any(len(p) and p.intersects_bbox(box.padded(3), filled=False) for p in paths)
        if not covered and box.width < axes.bbox.width and box.height < axes.bbox.height:
            return True
    axes.set_ylim(limits)
    return False


def _put_below(axes: "Axes", handles: Mapping[Any, Any]) -> None:
    """The legend under the axes, in as many columns as fit. Only the figure's height grows."""
    figure: Any = axes.figure
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 0), "frameon": False}
    place["bbox_transform"] = figure.transFigure
    for columns in range(min(len(handles), 4), 0, -1):
        legend = _printed_legend(axes, handles, ncols=columns, columnspacing=1, **place)
        if (box := legend.get_window_extent()).width <= figure.bbox.width:
            break
    else:
        log.warning("The legend is wider than the figure; shorten the labels, or take more width.")
    height, extra = figure.get_figheight(), box.y1 / figure.dpi
    figure.set_figheight(height + extra)
    share = extra / (height + extra)
    figure.get_layout_engine().set(rect=(0, share, 1, 1 - share))
