"""What a legend calls each curve. A label is Matplotlib's text, with mathematics between `$`."""

import re
from collections.abc import Mapping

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


def in_words(settings: str) -> str:
    """Settings as a label shows them.

    >>> in_words("num_users=3, num_antennas=1, damping=0.5")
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
