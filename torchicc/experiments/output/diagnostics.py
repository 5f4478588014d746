"""What a reader of a run's curves should not overlook, in sentences that give a hint."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from torch import nn

from torchicc.detection import AMP, GaBP
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.values import AUTO
from torchicc.experiments.output.folder import Choice
from torchicc.experiments.output.report import format_decibels
from torchicc.experiments.systems.dry_run import DryRun
from torchicc.experiments.systems.spec import SystemSpec
from torchicc.experiments.tuning.required_snr import Role, Verdict, read_decibels
from torchicc.experiments.tuning.scoring import (
    curve_range,
    range_points,
    rough_required_snr,
    training_range,
)
from torchicc.links import Link, TwoStageReceiver
from torchicc.results import Point
from torchicc.results.metrics import describe_metric
from torchicc.results.points import curve, marked
from torchicc.results.verdict import Decibels, as_error, errors

_GUESSING = 0.3  # an error rate from which on a link tells next to nothing
_FLAT = 0.04  # decades per dB; one antenna in Rayleigh fading gives 0.1
_SPAN = 4.0  # dB over which that slope is taken
_AVOIDED = 5.0  # the factor by which another system must be below a floor
_NO_ERRORS = "no errors"
_ONLY_ERRORS = "only errors"


class _Error(NamedTuple):
    """A point on a scale where lower is better, with its interval."""

    value: float
    low: float
    high: float


class _Pair(NamedTuple):
    """Two systems' points of one metric at one SNR."""

    learned: Point
    fixed: Point


def on_ranges(
    dry_runs: Mapping[str, DryRun],
    links: Mapping[str, Link],
    points: list[Point],
    config: RunConfig,
    choices: Collection[str],
) -> Iterator[str]:
    """SNR ranges that show nothing. `choices` are the systems that were tuned or trained."""
    fault = _range_fault(points)
    if fault and config.evaluation.snr_db != AUTO:
        snrs = curve_range(dry_runs, links, config)
        yield (
            f"Every system has {fault} at evaluation.snr_db. {snrs[0]:g}:2:{snrs[-1]:g} would do, "
            "and evaluation.snr_db=auto finds such a range."
        )
    chosen = [name for name in links if name in choices]
    if not chosen:
        return
    if config.aims_at_targets:
        yield from _on_rare_targets(config)
        return
    if config.training.snr_db != AUTO:
        yield from _on_training_range(links[chosen[-1]], dry_runs[chosen[-1]], config)
    if config.targets:
        yield (
            "Tuning and training did not use the targets. They do with training.snr_db=auto "
            "and training.function_weight=auto."
        )


def _on_training_range(link: Link, dry_run: DryRun, config: RunConfig) -> Iterator[str]:
    fault = _range_fault(range_points(link, config))
    if fault is None:
        return
    low, high = config.training.snr_range
    required = rough_required_snr([(link, dry_run)], config)
    if fault == _ONLY_ERRORS and not required.is_met and required.snr_db <= high:
        hint = "A higher SNR does not help it either; try more steps or another start."
    else:
        first, last = training_range(required)
        hint = f"[{first:g},{last:g}] would do, and training.snr_db=auto finds such a range."
    yield (
        f"{dry_run.spec.name} has {fault} in training.snr_db=[{low:g},{high:g}], so tuning "
        f"and training had nothing to go by. {hint}"
    )


def _on_rare_targets(config: RunConfig) -> Iterator[str]:
    """Target rates below one over the number of validation blocks."""
    blocks = config.training.validation_blocks
    for metric, level in config.targets.items():
        if _is_rate(metric) and as_error(metric, level) * blocks < 1:
            yield (
                f"Tuning and training had the target {metric} {level:g}, which {blocks} blocks can "
                "hardly tell from no errors; raise training.validation_blocks to "
                f"{10 / as_error(metric, level):.0f} or more."
            )


def _range_fault(points: Sequence[Point]) -> str | None:
    rates = [_error(point).value for point in points if _is_rate(point.metric)]
    if not rates:
        return None
    if max(rates) == 0:
        return _NO_ERRORS
    if min(rates) > _GUESSING:
        return _ONLY_ERRORS
    return None


def on_choices(dry_runs: Mapping[str, DryRun], choices: Mapping[str, Choice]) -> Iterator[str]:
    """Tuning that could not choose or was confined, and training that did not work."""
    for name, choice in choices.items():
        if choice.get("tied"):
            yield f"The candidates of {name} all tie, so it has the first and is not tuned."
        elif name in dry_runs:
            yield from _on_list_edges(dry_runs[name].spec, choice)
        if choice.get("skipped_steps"):
            yield (
                f"Training {name} skipped {choice['skipped_steps']} of {choice['steps']} steps, "
                "whose loss or gradient was not finite; use fewer iterations, or GaBP's "
                "gradient_clip."
            )
        if choice.get("steps") and choice["kept_step"] == 0:
            start = "start"
            if choice["start_from"]:
                start += f" (the settings of {choice['start_from']})"
            yield (
                f"Training did not improve {name} on validation draws, so it keeps its "
                f"{start}; a larger training.batch_size or more steps may help."
            )


def _on_list_edges(system: SystemSpec, choice: Choice) -> Iterator[str]:
    if system.learned or system.searched or system.families:
        return
    for key, values in system.ranges.items():
        if len(values) > 2 and choice["settings"][key] in (min(values), max(values)):
            yield (
                f"{system.name} is best at the edge of its list for {key}; "
                f"+systems.{system.name}.refine=true searches beyond it."
            )


def on_verdict(verdict: Verdict) -> Iterator[str]:
    """Learned systems that need more SNR than the best fixed one, and figures in doubt."""
    best = verdict["best_fixed"]
    systems = verdict["systems"]
    if all(entry["snr_db"] is None and not entry.get("always") for entry in systems.values()):
        yield "No system meets the targets at any SNR; loosen them, as in targets.NAME=LEVEL."
    for name in systems:
        if not _lost(verdict, name):
            continue
        gain = _gain(verdict, name)
        if gain is None:
            yield f"{name} lost: it never meets the targets, and {best} does."
        else:
            yield f"{name} lost to {best}: its gain is {format_decibels(gain, '+')}."
    unsure = []
    for name, entry in systems.items():
        if entry["snr_db"]:
            _, _, high = entry["snr_db"]
            if high is None:
                unsure.append(name)
    if unsure:
        yield (
            f"There are too few blocks to show that {', '.join(unsure)} can meet the "
            "targets, so the true SNR may be far higher; raise evaluation.verdict_blocks."
        )
    doubtful = [name for name, entry in systems.items() if entry.get("doubtful")]
    if doubtful:
        yield (
            f"The required SNR of {', '.join(doubtful)} rests on a few blocks that dominate a "
            "mean, so the true one may be far higher; raise evaluation.verdict_blocks."
        )


def _gain(verdict: Verdict, name: str) -> Decibels | None:
    entry = verdict["systems"][name]
    stored = entry.get("gain_db")
    return read_decibels(stored, entry.get("gain_doubtful", False)) if stored else None


def _lost(verdict: Verdict, name: str) -> bool:
    """Whether a learned system is behind the best fixed one, beyond the interval."""
    entry = verdict["systems"][name]
    if entry["role"] != "learned" or verdict["best_fixed"] is None or entry.get("always"):
        return False
    if verdict["systems"][verdict["best_fixed"]].get("doubtful"):
        return False
    gain = _gain(verdict, name)
    return gain is None or gain.high < 0


def on_losses(
    points: list[Point], roles: Mapping[str, Role], verdict: Verdict | None
) -> Iterator[str]:
    """Learned systems that at some SNR are behind a fixed one in a metric, and ahead in none.

    Bounds that a real system beats are named too.
    """
    ranked = _ranked(points)
    yield from _on_beaten_bounds(ranked, roles)
    for name, role in roles.items():
        if role != "learned" or (verdict and _lost(verdict, name)):
            continue
        defeats = _defeats(name, ranked, roles)
        if not defeats:
            continue
        learned, fixed = max(defeats, key=_margin)
        how = f"lost to {fixed.system}"
        if verdict and verdict["systems"][name]["snr_db"]:
            how = f"is behind {fixed.system} away from the targets"
        yield (
            f"{name} {how}: at {learned.snr_db:g} dB its {learned.metric} is "
            f"{_format_value(learned)}, against {_format_value(fixed)}."
        )


def _defeats(name: str, points: list[Point], roles: Mapping[str, Role]) -> list[_Pair]:
    """For each fixed system and SNR at which `name` is ahead in no metric, the first it loses."""
    table: dict[tuple[str, float], dict[str, Point]] = {}
    for point in points:
        table.setdefault((point.system, point.snr_db), {})[point.metric] = point
    defeats = []
    for (rival, snr_db), rival_points in table.items():
        if roles[rival] != "fixed":
            continue
        pairs = []
        for metric, point in table.get((name, snr_db), {}).items():
            if metric in rival_points:
                pairs.append(_Pair(point, rival_points[metric]))
        is_ahead = any(_is_behind(pair.fixed, pair.learned) for pair in pairs)
        behind = [pair for pair in pairs if _is_behind(pair.learned, pair.fixed)]
        if behind and not is_ahead:
            defeats.append(behind[0])
    return defeats


def _margin(pair: _Pair) -> float:
    """The factor between the two intervals."""
    return _error(pair.learned).low / _error(pair.fixed).high


def _on_beaten_bounds(points: list[Point], roles: Mapping[str, Role]) -> Iterator[str]:
    """The first point that is ahead of every bound, beyond the intervals."""
    bounds: dict[tuple[float, str], list[Point]] = {}
    for point in points:
        if roles[point.system] == "bound":
            bounds.setdefault((point.snr_db, point.metric), []).append(point)
    for point in points:
        if roles[point.system] == "bound":
            continue
        here = bounds.get((point.snr_db, point.metric), [])
        if here and all(_is_behind(bound, point) for bound in here):
            yield (
                f"{here[0].system} is no bound for {point.system}, whose {point.metric} at "
                f"{point.snr_db:g} dB is {_format_value(point)}, against "
                f"{_format_value(here[0])}; "
                "a bound holds only for its own transmitter and powers."
            )
            return


def on_floors(
    points: list[Point], roles: Mapping[str, Role], links: Mapping[str, nn.Module]
) -> Iterator[str]:
    """Systems whose error has stopped falling, far above that of another."""
    ranked = _ranked(points)
    real = [point for point in ranked if roles[point.system] != "bound"]
    floors: dict[tuple[Point, str], list[Point]] = {}  # by the best point and the hint
    for name in roles:
        for metric in dict.fromkeys(point.metric for point in ranked if point.system == name):
            system_curve = curve(ranked, name, metric)
            last = system_curve[-1]
            rivals = [p for p in real if p.metric == metric and p.snr_db == last.snr_db]
            trusted = [point for point in rivals if not point.doubtful]
            best = min(trusted, key=lambda point: _error(point).high, default=last)
            if _ends_flat(system_curve) and _is_behind(last, best, _AVOIDED):
                hint = _floor_hint(links[name], metric)
                floors.setdefault((best, hint), []).append(last)
                break
    for (best, hint), stuck in floors.items():
        names = ", ".join(f"{point.system} ({_format_value(point)})" for point in stuck)
        yield (
            f"The {best.metric} has a floor in {names}; {best.system} has {_format_value(best)} "
            f"at {best.snr_db:g} dB.{hint}"
        )


def _ends_flat(points: Sequence[Point]) -> bool:
    """Whether a curve hardly falls over its last `_SPAN` decibels."""
    last = points[-1]
    earlier = [point for point in points if last.snr_db - point.snr_db >= _SPAN]
    if not earlier:
        return False
    span_db = last.snr_db - earlier[-1].snr_db
    return _error(last).value > _error(earlier[-1]).value * 10 ** (-_FLAT * span_db)


def _floor_hint(link: nn.Module, metric: str) -> str:
    """For an error rate of message passing. The two-stage receiver has a floor of its own."""
    if not _is_rate(metric):
        return ""
    stages = list(link.modules())
    if any(isinstance(stage, TwoStageReceiver) for stage in stages):
        return " A two-stage receiver takes the computing signal as noise."
    detectors = [stage for stage in stages if isinstance(stage, GaBP | AMP)]
    if not detectors:
        return ""
    if any(getattr(detector, "front_end", None) == "none" for detector in detectors):
        return " Try EP, or a front_end for GaBP."
    return " Try EP."


def _is_rate(metric: str) -> bool:
    return describe_metric(metric).kind == "rate"


def _ranked(points: list[Point]) -> list[Point]:
    """The points whose metric tells which way is better."""
    return [p for p in points if describe_metric(p.metric).higher_is_better is not None]


def _error(point: Point) -> _Error:
    return _Error(*errors(point))


def _is_behind(point: Point, rival: Point, factor: float = 1.0) -> bool:
    """Whether `point` has more errors than `rival`, beyond both intervals.

    A doubtful rival may have far more errors than its interval allows, so nothing is behind it.
    """
    return not rival.doubtful and _error(point).low > factor * _error(rival).high


def _format_value(point: Point) -> str:
    if point.value == 0:
        return f"less than {point.ci_high:.1g}"
    return marked(f"{point.value:.2g}", point.doubtful)
