"""The level at which a curve stops."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchicc.checks import check_number
from torchicc.results.metrics import check_metric, describe_metric
from torchicc.results.points import Point

Levels = float | Mapping[str, float] | None


def check_levels(levels: Any) -> Levels:
    """`stop_below`, if it is None, a positive number, or such numbers by error metric."""
    if not isinstance(levels, Mapping):
        return None if levels is None else _positive(levels)
    for name in levels:
        if not describe_metric(check_metric(name)).logarithmic:
            raise ValueError(f"stop_below must name error metrics such as ber, got {name!r}")
    return {check_metric(name): _positive(level) for name, level in levels.items()} or None


def _positive(level: Any) -> float:
    if (number := check_number("stop_below", level)) <= 0:
        raise ValueError(f"stop_below must be above 0, got {number:g}")
    return number


def reached(points: Sequence[Point], levels: Levels) -> bool:
    """Whether the points of one system at one SNR are all below their levels.

    A point without errors, or with too few effective ones, counts by its upper bound.
    """
    if levels is None or not points:
        return False
    own = {point.metric: point for point in points if describe_metric(point.metric).logarithmic}
    wanted = levels if isinstance(levels, Mapping) else dict.fromkeys(own, levels)
    if not (shared := own.keys() & wanted.keys()) or shared != wanted.keys():
        raise ValueError(
            f"stop_below needs {', '.join(wanted) or 'an error metric'}, but {points[0].system} "
            f"reports {', '.join(point.metric for point in points)}"
        )
    return all(
        (p.value if p.errors and not p.doubtful else p.ci_high) < wanted[name]
        for name, p in own.items()
        if name in wanted
    )
