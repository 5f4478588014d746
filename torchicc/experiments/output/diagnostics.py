"""What a reader of a run's curves should not overlook, in sentences that name a cure."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from torchicc.detection import AMP, GaBP
from torchicc.experiments.config.schema import AUTO, is_aimed
from torchicc.experiments.config.tree import Config
from torchicc.experiments.output.folder import RunFolder
from torchicc.experiments.output.report import in_words
from torchicc.experiments.systems.spec import System
from torchicc.experiments.tuning.scoring import (
    curve_range,
    range_points,
    rough_required_snr,
    training_range,
)
from torchicc.links import TwoStageReceiver
from torchicc.results import Point
from torchicc.results.metrics import describe_metric
from torchicc.results.points import curve
from torchicc.results.verdict import as_error, errors

_GUESSING = 0.3  # an error rate from which on a link tells next to nothing
_FLAT = 0.04  # decades per dB; one antenna in Rayleigh fading gives 0.1
_SPAN = 4.0  # dB over which that slope is taken
_AVOIDED = 5.0  # the factor by which another system must be below a floor


def on_ranges(
    systems: Mapping[str, System],
    links: Mapping[str, Any],
    points: list[Point],
    config: Config,
    choices: Collection[str],
) -> Iterator[str]:
    """SNR ranges that show nothing. `choices` are the systems that were tuned or trained."""
    training, chosen = config["training"]["snr_db"], [name for name in links if name in choices]
    if config["evaluation"]["snr_db"] != AUTO and (fault := _fault(points)):
        first, *_, last = curve_range(systems, links, config)
        yield (
            f"Every system has {fault} at evaluation.snr_db. {first:g}:2:{last:g} would do, "
            "and evaluation.snr_db=auto finds such a range."
        )
    if chosen and is_aimed(config):
        yield from _too_rare(config)
    if not chosen or is_aimed(config):
        return
    name = chosen[-1]
    if training != AUTO and (fault := _fault(range_points(links[name], config))):
        place = rough_required_snr([(links[name], systems[name].metrics)], config)
        cure = "[{:g},{:g}] would do, and training.snr_db=auto finds such a range."
        if place.shortfall and fault == "only errors" and place.snr_db <= training[1]:
            cure = "A higher SNR does not help it either; try more steps or another start."
        yield (
            f"{name} has {fault} in training.snr_db=[{training[0]:g},{training[1]:g}], so tuning "
            f"and training had nothing to go by. {cure.format(*training_range(place))}"
        )
    if config["targets"]:
        yield (
            "Tuning and training did not aim at the targets. They do with training.snr_db=auto "
            "and training.function_weight=auto."
        )


def _too_rare(config: Config) -> Iterator[str]:
    """Target rates below one over the number of validation blocks."""
    blocks = config["training"]["validation_blocks"]
    for metric, level in config["targets"].items():
        if describe_metric(metric).kind == "rate" and as_error(metric, level) * blocks < 1:
            yield (
                f"Tuning and training aimed at {metric} {level:g}, which {blocks} blocks can "
                "hardly tell from no errors; raise training.validation_blocks to "
                f"{10 / as_error(metric, level):.0f} or more."
            )


def _fault(points: Sequence[Point]) -> str | None:
    rates = [errors(p)[0] for p in points if describe_metric(p.metric).kind == "rate"]
    if rates and max(rates) == 0:
        return "no errors"
    return "only errors" if rates and min(rates) > _GUESSING else None


def on_choices(systems: Mapping[str, System], folder: RunFolder) -> Iterator[str]:
    """Tuning that could not choose or was confined, and training that did not work."""
    for name, choice in folder.choices.items():
        if choice.get("tied"):
            yield f"The candidates of {name} all tie, so it has the first and is not tuned."
        elif name in systems and not (systems[name].learned or systems[name].searched):
            for key, values in systems[name].ranges.items():
                if len(values) > 2 and choice["settings"][key] in (min(values), max(values)):
                    yield (
                        f"{name} is best at the edge of its list for {key}; "
                        f"+systems.{name}.refine=true searches beyond it."
                    )
        if skipped := choice.get("skipped_steps"):
            yield (
                f"Training {name} skipped {skipped} of {choice['steps']} steps, whose loss or "
                "gradient was not finite; use fewer iterations, or GaBP's gradient_clip."
            )
        if choice.get("steps") and choice["kept_step"] == 0:
            start = f" (the settings of {choice['start_from']})" * bool(choice["start_from"])
            yield (
                f"Training did not improve {name} on validation draws, so it keeps its "
                f"start{start}; a larger training.batch_size or more steps may help."
            )


def on_verdict(verdict: Mapping[str, Any]) -> Iterator[str]:
    """Learned systems that need more SNR than the best fixed one, and figures in doubt."""
    best, systems = verdict["best_fixed"], verdict["systems"]
    if all(entry["snr_db"] is None and not entry.get("always") for entry in systems.values()):
        yield "No system meets the targets at any SNR; loosen them, as in targets.NAME=LEVEL."
    for name in (name for name in systems if _lost(verdict, name)):
        if systems[name]["snr_db"] is None:
            yield f"{name} lost: it never meets the targets, and {best} does."
        else:
            yield f"{name} lost to {best}: its gain is {in_words(systems[name]['gain_db'], '+')}."
    figures = {name: entry["snr_db"] for name, entry in systems.items() if entry["snr_db"]}
    if unsure := [name for name, (_, _, high) in figures.items() if high is None]:
        yield (
            f"The verdict has too few blocks to show that {', '.join(unsure)} can meet the "
            "targets, so the true SNR may be far higher; raise evaluation.verdict_blocks."
        )


def _lost(verdict: Mapping[str, Any], name: str) -> bool:
    entry = verdict["systems"][name]
    if entry["role"] != "learned" or verdict["best_fixed"] is None or entry.get("always"):
        return False
    return entry["snr_db"] is None or (entry["gain_db"][2] or 0) < 0


def on_losses(
    points: list[Point], roles: Mapping[str, str], verdict: Mapping[str, Any] | None
) -> Iterator[str]:
    """Learned systems that at some SNR are behind a fixed one in a metric, and ahead in none.

    Bounds that a real system beats are named too.
    """
    yield from _beaten_bounds(_ranked(points), roles)
    table: dict[tuple[str, float], dict[str, Point]] = {}
    for point in _ranked(points):
        table.setdefault((point.system, point.snr_db), {})[point.metric] = point
    for name in (name for name, role in roles.items() if role == "learned"):
        lost: list[tuple[Point, Point]] = []
        for (other, snr), theirs in table.items():
            own = table.get((name, snr), {}) if roles[other] == "fixed" else {}
            pairs = [(own[metric], theirs[metric]) for metric in own if metric in theirs]
            if not any(_behind(b, a) for a, b in pairs):
                lost += [(a, b) for a, b in pairs if _behind(a, b)][:1]
        if lost and not (verdict and _lost(verdict, name)):
            a, b = max(lost, key=lambda pair: errors(pair[0])[1] / errors(pair[1])[2])
            met = verdict and verdict["systems"][name]["snr_db"]
            how = f"is behind {b.system} away from the targets" if met else f"lost to {b.system}"
            yield (
                f"{name} {how}: at {a.snr_db:g} dB its {a.metric} is "
                f"{a.value:.2g}, against {_shown(b)}."
            )


def _beaten_bounds(points: list[Point], roles: Mapping[str, str]) -> Iterator[str]:
    """The first point that is ahead of every bound, beyond the intervals."""
    bounds: dict[tuple[float, str], list[Point]] = {}
    for point in (p for p in points if roles[p.system] == "bound"):
        bounds.setdefault((point.snr_db, point.metric), []).append(point)
    for point in (p for p in points if roles[p.system] != "bound"):
        here = bounds.get((point.snr_db, point.metric), [])
        if here and all(_behind(bound, point) for bound in here):
            yield (
                f"{here[0].system} is no bound for {point.system}, whose {point.metric} at "
                f"{point.snr_db:g} dB is {_shown(point)}, against {here[0].value:.2g}; "
                "a bound holds only for its own transmitter and powers."
            )
            return


def on_floors(
    points: list[Point], roles: Mapping[str, str], links: Mapping[str, Any]
) -> Iterator[str]:
    """Systems whose error has stopped falling, far above that of another."""
    ranked, floors = _ranked(points), dict[tuple[Point, str], list[Point]]()
    for name in roles:
        for metric in dict.fromkeys(p.metric for p in ranked if p.system == name):
            *earlier, last = curve(ranked, name, metric)
            before = [p for p in earlier if last.snr_db - p.snr_db >= _SPAN][-1:]
            here = [p for p in ranked if (p.metric, p.snr_db) == (metric, last.snr_db)]
            others = [point for point in here if roles[point.system] != "bound"]
            best = min(others, key=lambda point: errors(point)[2], default=last)
            if before and _flat(before[0], last) and _behind(last, best, _AVOIDED):
                floors.setdefault((best, _cure(links[name], metric)), []).append(last)
                break
    for (best, cure), stuck in floors.items():
        names = ", ".join(f"{point.system} ({point.value:.2g})" for point in stuck)
        yield (
            f"The {best.metric} has a floor in {names}; {best.system} has {_shown(best)} at "
            f"{best.snr_db:g} dB.{cure}"
        )


def _flat(a: Point, b: Point) -> bool:
    return errors(b)[0] > errors(a)[0] * 10 ** (-_FLAT * (b.snr_db - a.snr_db))


def _cure(link: Any, metric: str) -> str:
    """For an error rate of message passing. The two-stage receiver has a floor of its own."""
    parts = list(link.modules())
    if describe_metric(metric).kind != "rate":
        return ""
    if any(isinstance(part, TwoStageReceiver) for part in parts):
        return " A two-stage receiver takes the computing signal as noise."
    passing = [part for part in parts if isinstance(part, GaBP | AMP)]
    plain = any(getattr(part, "front_end", None) == "none" for part in passing)
    return f" Try EP{', or a front_end for GaBP' * plain}." if passing else ""


def _ranked(points: list[Point]) -> list[Point]:
    return [p for p in points if describe_metric(p.metric).higher_is_better is not None]


def _behind(a: Point, b: Point, factor: float = 1.0) -> bool:
    """Whether `a` has more errors than `b`, beyond both intervals."""
    return errors(a)[1] > factor * errors(b)[2]


def _shown(point: Point) -> str:
    return f"{point.value:.2g}" if point.value else f"less than {point.ci_high:.1g}"
