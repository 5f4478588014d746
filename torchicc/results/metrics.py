"""The kinds of metric. A metric's name decides its range, its interval and its axis."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal


@dataclasses.dataclass(frozen=True)
class Metric:
    """What is known about a metric from its name."""

    label: str
    kind: Literal["rate", "squared_error", "mean"] = "mean"
    """A rate is in [0, 1], a squared error is at least 0, and a mean is any real number."""
    higher_is_better: bool | None = None
    """None where the name does not tell."""

    @property
    def logarithmic(self) -> bool:
        """Whether it is an error, which is drawn and interpolated in its logarithm."""
        return self.higher_is_better is False

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest value that a block can have."""
        if self.kind == "rate":
            return 0.0, 1.0
        if self.kind == "squared_error":
            return 0.0, math.inf
        return -math.inf, math.inf


_KNOWN = {
    "ber": Metric("Bit error rate", "rate", False),
    "ser": Metric("Symbol error rate", "rate", False),
    "bler": Metric("Block error rate", "rate", False),
    "mse": Metric("Mean squared error", "squared_error", False),
    "nmse": Metric("Normalised mean squared error", "squared_error", False),
    "throughput": Metric("Throughput", "rate", True),
    "accuracy": Metric("Accuracy", "rate", True),
}
_ENDINGS = _KNOWN.keys() - {"throughput"}  # a sum_throughput may well be in bits per second
_NAME_BYTES = 80
_RESERVED = r"constellation|.*_against_.*_at_.*_db|(con|prn|aux|nul|com\d|lpt\d)(\..*)?"


def describe_metric(name: str) -> Metric:
    """The metric called `name`. One that ends in a known name, as `channel_nmse`, is of its kind.

    >>> [describe_metric(name).kind for name in ("accuracy", "channel_nmse", "psnr_db")]
    ['rate', 'squared_error', 'mean']
    """
    if name.lower() in _KNOWN:
        return _KNOWN[name.lower()]
    ending = name.lower().rpartition("_")[2]
    if ending in _ENDINGS:
        return dataclasses.replace(_KNOWN[ending], label=name)
    return Metric(name)


def check_metric(name: object) -> str:
    """Return a metric's name if it can name its plot's file. Known names go into lower case."""
    if not isinstance(name, str):
        raise TypeError(f"a metric's name must be text, got {name!r:.60}")
    if not _can_name_a_file(name):
        raise ValueError(
            f"the metric {name!r:.100} needs a name that a file can have: 1 to {_NAME_BYTES} bytes "
            'of printable text, none of /\\:*?"<>|, and no space or dot at either end'
        )
    if re.fullmatch(_RESERVED, name, re.IGNORECASE):
        raise ValueError(f"the metric {name!r} needs another name, since another file has this one")
    lower_case = unicodedata.normalize("NFKC", name).lower()
    return lower_case if lower_case in _KNOWN else name


def _can_name_a_file(name: str) -> bool:
    if not name.isprintable() or name != name.strip(" ."):
        return False
    if re.search(r'[/\\:*?"<>|]', name):
        return False
    return 0 < len(name.encode()) <= _NAME_BYTES


def check_metrics(names: Iterable[object]) -> list[str]:
    """The distinct names, if their files are distinct too where a disk ignores case."""
    by_folded: dict[str, str] = {}
    for name in map(check_metric, dict.fromkeys(names)):
        if name.casefold() in by_folded:
            raise ValueError(
                f"the metrics {by_folded[name.casefold()]!r} and {name!r} differ only in case; "
                "rename one of them"
            )
        by_folded[name.casefold()] = name
    return list(by_folded.values())
