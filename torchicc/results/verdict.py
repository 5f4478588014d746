"""The required SNR, at which a system meets all its targets, and the SNR gain over another."""

import enum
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

    @property
    def doubtful(self) -> bool:
        """Whether it is derived from a doubtful point, so that its interval may be too narrow."""
        return False


class DoubtfulDecibels(Decibels):
    """A figure that is derived from a doubtful point. It unpacks into three numbers too."""

    __slots__ = ()

    @property
    def doubtful(self) -> bool:
        return True


def decibels(value: float, low: float, high: float, *, doubtful: bool) -> Decibels:
    """A figure with its mark."""
    kind = DoubtfulDecibels if doubtful else Decibels
    return kind(value, low, high)


class ErrorInterval(NamedTuple):
    """A point on a scale where lower is better and zero is perfect."""

    value: float
    low: float
    high: float


class End(enum.IntEnum):
    """Which figure of a point counts: its value, or an end of its `ErrorInterval`."""

    VALUE = 0
    LOW = 1
    HIGH = 2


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


def errors(point: Point) -> ErrorInterval:
    """A point's error, and the lower and upper end of its interval."""
    low, high = sorted(as_error(point.metric, end) for end in (point.ci_low, point.ci_high))
    return ErrorInterval(as_error(point.metric, point.value), low, high)


def gaps_to_targets(
    points: Iterable[Point], targets: Mapping[str, float], end: int = End.VALUE
) -> list[float]:
    """log10(error / target) of each target, from the points of one system at one SNR.

    `end` is an `End`. A target is met where its gap is zero or less.
    """
    by_metric = {point.metric: errors(point)[end] for point in points}
    for metric in targets:
        if metric not in by_metric:
            raise ValueError(f"targets has {metric}, but the points have {', '.join(by_metric)}")
    ratios = [by_metric[metric] / as_error(metric, level) for metric, level in targets.items()]
    return [math.log10(ratio) if ratio > 0 else -math.inf for ratio in ratios]


def required_snr(points: Iterable[Point], system: str, targets: Mapping[str, float]) -> Decibels:
    """The least SNR at which `system` meets every one of `targets`, such as `{"ber": 1e-3}`.

    Errors are interpolated in their logarithm, so the points should be about 1 dB apart. The
    interval is where the ends of the points' intervals meet the targets. A figure is +inf if no
    point meets them, and −inf if the first one does. It is `doubtful` if a point is, from the last
    one below its interval to the first one above.

    >>> a, b = Point("x", 4, "ber", 1e-2, 8e-3, 2e-2, 9, 99), Point("x", 6, "ber", 1e-4, 0, 1, 1, 9)
    >>> required_snr([a, b], "x", {"ber": 1e-3})
    Decibels(value=5.0, low=4, high=inf)
    """
    targets = check_targets(targets)
    of_system = [point for point in points if point.system == system]
    by_snr: dict[float, list[Point]] = {}
    for point in sorted(of_system, key=lambda point: point.snr_db):
        by_snr.setdefault(point.snr_db, []).append(point)
    if not (by_snr and targets):
        raise ValueError(f"required_snr needs a target, and points of the system {system!r}")

    def first_met(end: End) -> float:
        gaps = [gaps_to_targets(at_snr, targets, end) for at_snr in by_snr.values()]
        return _zero_crossing(list(by_snr), gaps, early=end == End.LOW)

    value, low, high = first_met(End.VALUE), first_met(End.LOW), first_met(End.HIGH)
    first = max((snr for snr in by_snr if snr < low), default=-math.inf)
    last = min((snr for snr in by_snr if snr >= high), default=math.inf)
    decisive = [p for p in of_system if first <= p.snr_db <= last and p.metric in targets]
    return decibels(value, low, high, doubtful=any(point.doubtful for point in decisive))


def _zero_crossing(snrs: Sequence[float], gaps: Sequence[Sequence[float]], *, early: bool) -> float:
    """The SNR at which all gaps have reached zero. An endless step is taken `early`, or late."""
    first = next((index for index, at_snr in enumerate(gaps) if max(at_snr) <= 0), None)
    if first is None:
        return math.inf
    if first == 0:
        return -math.inf
    shares: list[float] = []  # of the step before `first`, for each target that is met in it
    for before, after in zip(gaps[first - 1], gaps[first], strict=True):
        if before <= 0:
            continue
        if math.isfinite(before - after):
            shares.append(before / (before - after))
        else:
            shares.append(0 if early else 1)
    return snrs[first - 1] + max(shares) * (snrs[first] - snrs[first - 1])


def gain(system: Decibels, baseline: Decibels) -> Decibels | None:
    """How much less SNR `system` requires than `baseline`; None unless both figures are finite.

    The two count as independent. Common draws correlate them, so the interval errs on the wide
    side. It is `doubtful` if one of them is.

    >>> gain(Decibels(7.0, 6.5, 7.75), Decibels(9.0, 8.0, 9.0))
    Decibels(value=2.0, low=0.75, high=2.5)
    """
    value = baseline.value - system.value
    if not math.isfinite(value):
        return None
    below = math.hypot(baseline.value - baseline.low, system.high - system.value)
    above = math.hypot(baseline.high - baseline.value, system.value - system.low)
    doubtful = system.doubtful or baseline.doubtful
    return decibels(value, value - below, value + above, doubtful=doubtful)
