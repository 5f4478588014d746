"""What the name of a column in a published table says: an axis, a metric, a curve, or none."""

import re
from typing import NamedTuple

METRICS = {name: name for name in ("ber", "ser", "bler", "mse", "nmse", "accuracy", "throughput")}
METRICS |= dict.fromkeys(("fer", "wer", "per", "frameerrorrate", "blockerrorrate"), "bler")
METRICS |= {"worderrorrate": "bler", "packeterrorrate": "bler"}
METRICS |= {"biterrorrate": "ber", "symbolerrorrate": "ser", "meansquarederror": "mse"}
_AXES = {"snr": "snr", "signaltonoiseratio": "snr", "ebn0": "ebn0", "ebno": "ebn0"}
_AXES |= {"snrperbit": "ebn0", "esn0": "esn0", "esno": "esn0"}
_LONGEST_TERM = 5  # words
_WORD = re.compile(r"[^\W_]+")
_DECIBELS = re.compile(r"(?<![a-z\d])(?<!\d )db(?![a-z])|(?<=[a-z])db$", re.IGNORECASE)
_AUXILIARY = re.compile(
    r"(num|n|no|total)?(bit|frame|block|symbol)?(errors|errs|frames|blocks|bits|trials|samples)"
    r"|fra|be|fe|time|seconds|seed|index|unnamed\d+|(ci)?(low|high|lower|upper)|ci|std|stderr"
    r"|doubtful|effective\w*|[xy](err|error|delta|low|high)"
)
_SPREAD = re.compile(
    r"(.+?)[ _](?:ci[ _])?(low|high|lower|upper|std|err|ci|min|max|doubtful)", re.I
)


class Heading(NamedTuple):
    """A column's name, taken apart."""

    term: str | None
    """The metric or the axis that it names."""
    rest: str
    """Its other words, which name a curve."""


def word(name: str) -> str:
    """A name's letters and digits, without TeX's commands and the unit dB."""
    bare = re.sub(r"\\[a-z]+|[\W_]", "", name.lower().replace("₀", "0"))
    return re.sub(r"(in)?db$", "", bare)


def _find(name: str, terms: dict[str, str]) -> Heading:
    """The first of `terms` that whole words of `name` spell, and what is left of the name."""
    if word(name) in terms:
        return Heading(terms[word(name)], "")
    words = list(_WORD.finditer(name[:200]))
    for start, first in enumerate(words):
        for last in reversed(words[start : start + _LONGEST_TERM]):
            spelled = name[first.start() : last.end()]
            if word(spelled) in terms and spelled not in ("per", "Per"):  # "bits per symbol"
                rest = f"{name[: first.start()]} {name[last.end() :]}"
                return Heading(terms[word(spelled)], _tidy(rest))
    return Heading(None, name)


def _tidy(rest: str) -> str:
    rest = re.sub(r"[(\[]\s*%?\s*[)\]]|%", " ", rest)
    rest = " ".join(rest.split()).strip(" _-:,/")
    return re.sub(r"^[(\[]([^()\[\]]*)[)\]]$", r"\1", rest)


def metric_in(name: str) -> Heading:
    """The metric in a name such as `BER (ZF)` or `zf_fer`."""
    return _find(name, METRICS)


def axis_in(name: str) -> str | None:
    """`snr`, `ebn0` or `esn0`, for a name such as `Eb/N0 (dB)` that is no metric's."""
    heading = _find(name, _AXES)
    if metric_in(name).term or re.search(r"[=@]|\d ?db", heading.rest, re.IGNORECASE):
        return None  # a curve for one SNR
    return heading.term


def is_bare_axis(name: str) -> bool:
    """Whether it names an axis and no curve. Repeated names may have been numbered."""
    return word(re.sub(r"[ _.]\d+$", "", name)) in _AXES


def is_abscissa(name: str) -> bool:
    """Whether it names an axis, or is a plotting tool's `x`."""
    return bool(axis_in(name) or re.fullmatch(r"(?i)x[ _.]?\d*|.+[ _]x|x ?[(\[]db[)\]]", name))


def is_ordinate(name: str) -> bool:
    """Whether it names a metric."""
    return metric_in(name).term is not None


def is_in_decibels(name: str) -> bool:
    """Whether it has the unit dB. In `clipped at 3 dB`, that is the number's."""
    return bool(_DECIBELS.search(name))


def is_auxiliary(name: str, names: set[str]) -> bool:
    """Whether it holds counts, or the interval of another column among `names`."""
    spread = _SPREAD.fullmatch(name)
    return bool(_AUXILIARY.fullmatch(word(name)) or (spread and spread[1] in names))
