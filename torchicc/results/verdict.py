"""The SNR at which a system meets all of its targets, and its gain over another system."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from torchicc._core.checks import check_number
from torchicc.results.metrics import check_metric, describe_metric
from torchicc.results.points import Point

__all__ = ["Decibels", "gain", "required_snr"]


class Decibels(NamedTuple):
    """A figure in dB with its 95% interval. What the points do not bound is infinite."""

    value: float
    low: float
    high: float


def check_targets(targets: Mapping[str, float]) -> dict[str, float]:
    """Return `targets` if each is a level that its metric can have and can miss."""
    checked = {}
    for name, level in targets.items():
        metric = describe_metric(check_metric(name))
        if metric.higher_is_better is None:
            raise ValueError(
                f"targets.{name}: the name does not tell which way is better; "
                "choose a metric that ends in ber, ser, bler, mse or accuracy"
            )
        if check_number(f"targets.{name}", level, *metric.bounds) in metric.bounds:
            raise ValueError(f"targets.{name} must lie inside {metric.bounds}, got {level}")
        checked[check_metric(name)] = float(level)
    return checked


def as_error(metric: str, value: float) -> float:
    """`value` on a scale where lower is better and zero is perfect."""
    return 1 - value if describe_metric(metric).higher_is_better else value


def errors(point: Point) -> tuple[float, float, float]:
    """A point's error, and the lower and upper end of its interval."""
    low, high = sorted(as_error(point.metric, end) for end in (point.ci_low, point.ci_high))
    return as_error(point.metric, point.value), low, high


def gaps_to_targets(
    points: Iterable[Point], targets: Mapping[str, float], end: int = 0
) -> list[float]:
    """log10(error / target) of each target, from the points of one system at one SNR.

    `end` is 0 for the value, 1 for the interval's lower end and 2 for its upper end.
    """
    found = {point.metric: errors(point)[end] for point in points}
    if missing := [metric for metric in targets if metric not in found]:
        raise ValueError(f"targets has {missing[0]}, but the points have {', '.join(found)}")
    ratios = (found[metric] / as_error(metric, level) for metric, level in targets.items())
    return [math.log10(ratio) if ratio > 0 else -math.inf for ratio in ratios]


def required_snr(points: Iterable[Point], system: str, targets: Mapping[str, float]) -> Decibels:
    """The least SNR at which `system` meets every one of `targets`, such as `{"ber": 1e-3}`.

    Errors are interpolated in their logarithm, so the points should be about 1 dB apart. The
    interval is where the ends of the points' intervals meet the targets. A figure is +inf if no
    point meets them, and −inf if the first one does.

    >>> a, b = Point("x", 4, "ber", 1e-2, 8e-3, 2e-2, 9, 99), Point("x", 6, "ber", 1e-4, 0, 1, 1, 9)
    >>> required_snr([a, b], "x", {"ber": 1e-3})
    Decibels(value=5.0, low=4, high=inf)
    """
    targets = check_targets(targets)
    by_snr: dict[float, list[Point]] = {}
    for point in sorted((p for p in points if p.system == system), key=lambda p: p.snr_db):
        by_snr.setdefault(point.snr_db, []).append(point)
    if not (by_snr and targets):
        raise ValueError(f"required_snr needs a target, and points of the system {system!r}")
    curves = ([gaps_to_targets(own, targets, end) for own in by_snr.values()] for end in range(3))
    return Decibels(*(_first_met(list(by_snr), rows, end == 1) for end, rows in enumerate(curves)))


def _first_met(snrs: Sequence[float], rows: Sequence[Sequence[float]], early: bool) -> float:
    """Where all gaps_to_targets reach zero. An endless step is taken `early`, or else late."""
    first = next((index for index, row in enumerate(rows) if max(row) <= 0), None)
    if not first:
        return math.inf if first is None else -math.inf
    share = max(
        before / (before - after) if math.isfinite(before - after) else int(not early)
        for before, after in zip(rows[first - 1], rows[first], strict=True)
        if before > 0
    )
    return snrs[first - 1] + share * (snrs[first] - snrs[first - 1])


def gain(system: Decibels, baseline: Decibels) -> Decibels | None:
    """How much less SNR `system` requires than `baseline`; None unless both figures are finite.

    The two count as independent. Common draws correlate them, so the interval errs on the wide
    side.

    >>> gain(Decibels(7.0, 6.5, 7.75), Decibels(9.0, 8.0, 9.0))
    Decibels(value=2.0, low=0.75, high=2.5)
    """
    if not math.isfinite(value := baseline.value - system.value):
        return None
    below = math.hypot(baseline.value - baseline.low, system.high - system.value)
    above = math.hypot(baseline.high - baseline.value, system.value - system.low)
    return Decibels(value, value - below, value + above)
