"""The kinds of value that a configuration key can take, each as a function that checks one."""

import logging
import math
import re
from collections.abc import Callable, Collection
from fractions import Fraction
from typing import Final, cast

from torchicc._core.checks import check_count, check_number, check_numbers, check_option, whole
from torchicc.experiments.runtime.process import device_fault
from torchicc.limits import TooLargeError
from torchicc.results.verdict import check_targets
from torchicc.simulation.engine import check_levels

log = logging.getLogger("torchicc.experiments")

Check = Callable[[str, object], object]
"""Takes a key's dotted name and its value. Returns what the run uses and `run.json` stores."""

AUTO: Final = "auto"
MOST_POINTS = 10_000
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*"


def unchecked(name: str, value: object) -> object:
    """A value that is checked where it is used."""
    return value


def count(least: int = 1, most: int | None = None) -> Check:
    """An integer, which may be written as 1e6."""
    return lambda name, value: check_count(name, whole(value), least, most)


def number(low: float, high: float = math.inf) -> Check:
    """A finite number. An integer stays one."""

    def check(name: str, value: object) -> object:
        check_number(name, value, low, high)
        return value

    return check


def one_of(options: Collection[str]) -> Check:
    """One of these words."""
    return lambda name, value: check_option(name, value, options)


def or_null(check: Check) -> Check:
    """What `check` takes, or null."""
    return lambda name, value: None if value is None else check(name, value)


def or_auto(check: Check) -> Check:
    """What `check` takes, or `auto`."""
    return lambda name, value: AUTO if value == AUTO else check(name, value)


def boolean(name: str, value: object) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return value


def text(name: str, value: object) -> str:
    """Any value as text, which plots and checkpoints need. Null is empty."""
    return "" if value is None else str(value)


def usable_device(name: str, value: object) -> object:
    """A device that can run a link. `gpu` stands for `cuda`."""
    device = value
    if isinstance(value, str):
        device = re.sub("^gpu", "cuda", value)
    if device != "cpu":
        fault = device_fault(cast(str, device))
        if fault:
            raise ValueError(f"{name}={value} cannot run a link ({fault}); use cpu")
    return device


def stopping_levels(name: str, value: object) -> object:
    """Null, a level, or levels by metric."""
    check_levels(value)
    return value


def target_levels(name: str, value: object) -> dict[str, float]:
    """Levels by metric, without those that are null."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be null or like {{ber: 1e-3}}, got {value!r:.60}")
    return check_targets({metric: level for metric, level in value.items() if level is not None})


def snr_interval(name: str, value: object) -> list[float]:
    """The lowest and the highest SNR of a number, a range or a pair."""
    points = snr_points(name, value)
    is_long_list = len(points) > 2 and not isinstance(value, str)
    if is_long_list or points[0] > points[-1]:
        raise ValueError(f"{name} must be one SNR or [low, high], got {points!r:.60}")
    return [points[0], points[-1]]


def snr_points(name: str, value: object) -> list[float]:
    """The SNRs of a number, of a range `first:last` or `first:step:last`, or of a list of those."""
    points: list[object] = []
    for entry in as_list(value):
        if isinstance(entry, str):
            points.extend(_snr_range(name, entry))
        else:
            points.append(entry)
    if len(points) > MOST_POINTS:
        raise TooLargeError(f"{name} must have at most {MOST_POINTS} points, got {len(points)}")
    return check_numbers(name, points)


def _snr_range(name: str, written: str) -> list[float]:
    match = re.fullmatch(f"{_NUMBER}:(?:{_NUMBER}:)?{_NUMBER}", written)
    if match is None:
        raise TypeError(
            f"{name} must be a number, a list, first:step:last or auto, got {written!r}"
        )
    first, step, last = map(Fraction, match.groups(default="1"))
    num_points = 0
    if step != 0:
        num_points = (last - first) // step + 1
    if num_points < 1:
        raise ValueError(f"{name}={written} is empty; a range is first:step:last")
    if num_points > MOST_POINTS:
        raise TooLargeError(f"{name} must have at most {MOST_POINTS} points, got {num_points}")
    if num_points == 1 and first != last:
        log.warning("%s=%s has only one point; a range is first:step:last", name, written)
    return [float(first + index * step) for index in range(num_points)]


def check_base_60(name: str, value: object) -> None:
    """Point out SNRs that look like a range in a file, where YAML takes 2:16 for 136."""
    hint = "YAML reads a range such as 4:2:16 as one number in base 60, so put it in quotes"
    entries = as_list(value)
    for entry in entries:
        if isinstance(entry, int | float) and abs(entry) >= 3600:
            raise ValueError(f"{name} holds {entry} dB; {hint}")
    if len(entries) == 1 and isinstance(entries[0], int) and abs(entries[0]) >= 60:
        log.warning("%s is %s dB; if that was a range: %s", name, entries[0], hint)


def dotted_names(name: str, value: object) -> tuple[str, ...]:
    """One name such as `mine.Net`, or a list of them. Null is none."""
    if value is None:
        return ()
    names = []
    for entry in as_list(value):
        if not (isinstance(entry, str) and "." in entry.strip(".")):
            raise ValueError(f"{name} must name classes with their module, got {entry!r:.60}")
        names.append(entry)
    return tuple(names)


def as_list(value: object) -> list[object]:
    """A list as it is, and anything else as a list of one."""
    return value if isinstance(value, list) else [value]
