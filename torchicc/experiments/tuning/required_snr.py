"""The SNR at which a link meets its targets: searching for it, and measuring it on test draws.

A gap is log10(error / target), so a target is met where its gap is zero or less.
"""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple, NotRequired, TypedDict, cast

from torchicc._core.progress import tqdm
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.runtime.process import muted
from torchicc.links import Link
from torchicc.results import Point
from torchicc.results.verdict import Decibels, decibels, gain, gaps_to_targets, required_snr
from torchicc.simulation import simulate
from torchicc.simulation.importance import mixture
from torchicc.simulation.ranks import current_ranks

NAME = "candidate"
NEVER = 1000.0  # above the SNR in dB at which any link meets a target
FAILED = 1e6  # the score of a link that gives no numbers

_STRIDES = (1, 2, 4, 8, 8, 16, 16, 32, 32, 64)  # in dB; enough for any path loss
_QUICK = 16  # a first look at an SNR takes one in so many blocks
_KNEE = 0.15  # decades above an error floor
_STEEP = 0.7  # decades between two points, beyond which a further one is put between them
_HALVINGS = 4
_REACH = 4  # further points on either side, a decibel apart, to close an interval

Role = Literal["fixed", "learned", "bound"]
StoredDecibels = list[float | None]
"""[value, low, high], with null for an open end, since JSON has no infinity."""


class SystemVerdict(TypedDict):
    """One system's entry in a `Verdict`."""

    role: Role
    snr_db: StoredDecibels | None
    always: bool
    """Whether it meets the targets at every SNR."""
    doubtful: NotRequired[bool]
    """Whether `snr_db`, or its absence, is derived from a doubtful point."""
    limited_by: str | None
    points: list[dict[str, float | str | None]]
    gain_db: NotRequired[StoredDecibels | None]
    """Of a learned system over the best fixed one."""
    gain_doubtful: NotRequired[bool]


class Verdict(TypedDict):
    """The required SNR of each system on test draws, as `run.json` holds it."""

    targets: dict[str, float]
    best_fixed: str | None
    systems: dict[str, SystemVerdict]


class RequiredSNR(NamedTuple):
    """Where a link meets its targets. If it never does, where its errors stop falling."""

    snr_db: float
    gap: float = 0.0
    """The decades by which the worst error stays above its target."""

    @property
    def is_met(self) -> bool:
        """Whether the link meets its targets at some SNR."""
        return not self.gap

    @property
    def score(self) -> float:
        """Lower is better: the SNR, or `NEVER` plus the gap."""
        if self.is_met:
            return self.snr_db
        return min(NEVER + self.gap, FAILED)


class Budget(NamedTuple):
    """Which draws a point takes, and how many."""

    blocks: int
    min_errors: int | None = None
    """The erroneous blocks at which it may stop early. With None it never does."""
    purpose: str = "validation"
    sampling: str = "plain"


class _Estimate(enum.IntEnum):
    """A point's value or an end of its interval, numbered as for `gaps_to_targets`."""

    VALUE = 0
    LOW = 1
    HIGH = 2


def measure(link: Link, snr_db: list[float], config: RunConfig, budget: Budget) -> list[Point]:
    """The link's points at these SNRs."""
    run = functools.partial(
        simulate,
        {NAME: link},
        snr_db,
        seed=config.seed,
        max_blocks=budget.blocks,
        batch_size=config.evaluation.batch_size,
        purpose=budget.purpose,
        sampling=budget.sampling,
        progress=False,
    )
    if budget.min_errors is None:
        return run(min_blocks=budget.blocks)
    return run(min_errors=budget.min_errors)


class Probe:
    """One link's curve, simulated where it is asked for.

    `known` are points that have been simulated with the whole `budget` already.
    """

    def __init__(
        self,
        link: Link,
        targets: Mapping[str, float],
        config: RunConfig,
        budget: Budget,
        known: Iterable[Point] = (),
    ) -> None:
        self.known = [dataclasses.replace(point, system=NAME) for point in known]
        self.link = link
        self.targets = targets
        self.config = config
        self.budget = budget
        self._simulated: dict[tuple[float, Budget], list[Point]] = {}

    @property
    def points(self) -> list[Point]:
        """Those that were simulated in full, by rising SNR."""
        snrs = sorted(snr_db for snr_db, budget in self._simulated if budget == self.budget)
        return [point for snr_db in snrs for point in self._simulated[snr_db, self.budget]]

    def gap(self, snr_db: float) -> float:
        """The worst of `gaps`."""
        return max(self.gaps(snr_db))

    def gaps(self, snr_db: float) -> list[float]:
        """The gap to each target. It is infinite where the link breaks down."""
        return self._gaps(snr_db, self.budget, _Estimate.VALUE)

    def search(self, start: float) -> RequiredSNR:
        """Search outwards from the SNR `start`."""
        rough_gaps: dict[int, float] = {}

        def is_below(level: float, snr_db: int) -> bool:
            rough_gaps.setdefault(snr_db, self._rough_gap(snr_db, level))
            return rough_gaps[snr_db] <= level

        met = first_passing(functools.partial(is_below, 0.0), math.floor(start))
        if met is None:
            best = min(rough_gaps, key=lambda snr_db: rough_gaps[snr_db])
            knee = first_passing(functools.partial(is_below, rough_gaps[best] + _KNEE), best)
            return RequiredSNR(start if knee is None else knee, max(rough_gaps[best], 0.0))
        self.simulate(met - 1)
        self.simulate(met)
        crossing = math.inf
        if self.points:
            crossing = required_snr(self.points, NAME, self.targets).value
        return RequiredSNR(min(max(crossing, met - 1), met))

    def simulate(self, snr_db: float) -> None:
        """Add this SNR to `points`."""
        self._points_at(snr_db, self.budget)

    def _rough_gap(self, snr_db: int, level: float) -> float:
        """The gap, from few blocks if they tell on which side of `level` it lies."""
        blocks = self.budget.blocks // _QUICK
        if blocks < _QUICK:
            return self.gap(snr_db)
        quick = self.budget._replace(blocks=blocks, sampling="plain")  # too few to adapt
        low = max(self._gaps(snr_db, quick, _Estimate.LOW))
        high = max(self._gaps(snr_db, quick, _Estimate.HIGH))
        points = self._points_at(snr_db, quick)
        doubtful = any(point.doubtful for point in points if point.metric in self.targets)
        # A doubtful point errs on the low side, so it can show only that the level is missed.
        if low <= level and (doubtful or level <= high):
            return self.gap(snr_db)
        return max(self._gaps(snr_db, quick, _Estimate.VALUE))

    def _gaps(self, snr_db: float, budget: Budget, estimate: _Estimate) -> list[float]:
        points = self._points_at(snr_db, budget)
        if not points:
            return [math.inf] * len(self.targets)
        return gaps_to_targets(points, self.targets, estimate)

    def _points_at(self, snr_db: float, budget: Budget) -> list[Point]:
        """The points of one SNR, of which there are none where the link breaks down."""
        key = float(snr_db), budget
        known = [point for point in self.known if point.snr_db == snr_db]
        if known and budget == self.budget:
            self._simulated[key] = known
        if key not in self._simulated:
            try:
                points = measure(self.link, [float(snr_db)], self.config, budget)
            except FloatingPointError:
                points = []
            except ValueError:
                if not self._simulated:  # later it is an SNR beyond the link's precision
                    raise
                points = []
            self._simulated[key] = points
        return self._simulated[key]


def first_passing(passes: Callable[[int], bool], start: int) -> int | None:
    """The whole number that passes while the one below fails, by strides and then bisection.

    >>> first_passing(lambda snr: snr > 93.5, 0), first_passing(lambda snr: False, 0)
    (94, None)
    """
    start_passes = passes(start)
    direction = -1 if start_passes else 1
    previous = start
    for distance in itertools.accumulate(_STRIDES):
        snr = start + direction * distance
        if passes(snr) != start_passes:
            return _bisect(passes, min(previous, snr), max(previous, snr))
        previous = snr
    return None


def _bisect(passes: Callable[[int], bool], failing: int, passing: int) -> int:
    while passing - failing > 1:
        middle = (failing + passing) // 2
        if passes(middle):
            passing = middle
        else:
            failing = middle
    return passing


def decide(
    links: Mapping[str, Link], roles: Mapping[str, Role], curves: list[Point], config: RunConfig
) -> Verdict:
    """Measure the SNR that each link requires, starting from its points in `curves`."""

    def judge(name: str) -> SystemVerdict:
        curve = [point for point in curves if point.system == name]
        with muted(mixture.log):  # the curves have said which links it cannot serve
            return _system_verdict(links[name], roles[name], curve, config)

    entries = current_ranks().map(judge, links, divisible=True)
    bar = tqdm(entries, "required SNR", len(links), leave=False, disable=not config.progress)
    systems: dict[str, SystemVerdict] = dict(iter(bar))

    required = {}
    for name, entry in systems.items():
        if entry["snr_db"] is not None:
            required[name] = read_decibels(entry["snr_db"], entry["doubtful"])
    fixed = [name for name in required if roles[name] == "fixed"]
    best = min(fixed, key=lambda name: required[name].value, default=None)
    for name in required:
        if roles[name] == "learned" and best is not None:
            over_best = gain(required[name], required[best])
            systems[name]["gain_db"] = _stored(over_best)
            systems[name]["gain_doubtful"] = over_best is not None and over_best.doubtful
    return Verdict(targets=config.targets, best_fixed=best, systems=systems)


def _system_verdict(link: Link, role: Role, curve: list[Point], config: RunConfig) -> SystemVerdict:
    evaluation = config.evaluation
    budget = Budget(
        blocks=evaluation.verdict_blocks or evaluation.max_blocks,
        min_errors=4 * evaluation.min_errors,
        purpose="test",
        sampling=evaluation.sampling,
    )
    known = []
    if evaluation.max_blocks == budget.blocks:  # a point that took them all has the same draws
        known = [point for point in curve if point.blocks == budget.blocks]
    probe = Probe(link, config.targets, config, budget, known)
    guess = required_snr(curve, curve[0].system, config.targets).value
    snrs = [point.snr_db for point in curve]
    rough = probe.search(min(max(guess, min(snrs)), max(snrs)))
    probe.simulate(math.ceil(rough.snr_db))
    required = None
    if rough.is_met:
        required = _close_in(probe, math.ceil(rough.snr_db))
    points = [point for point in probe.points if point.metric in config.targets]
    if required is None:
        doubtful = any(point.doubtful for point in points)
    else:
        doubtful = required.doubtful
    return SystemVerdict(
        role=role,
        snr_db=_stored(required),
        always=required is not None and required.value == -math.inf,
        doubtful=doubtful,
        limited_by=_limiting_metric(probe, rough.is_met),
        points=[_stored_point(point) for point in points],
    )


def _limiting_metric(probe: Probe, is_met: bool) -> str | None:
    """The target that is met last, or else the one that stays furthest away."""
    points, targets = probe.points, probe.targets
    if not points:
        return None

    def snr_for(metric: str) -> float:
        return required_snr(points, NAME, {metric: targets[metric]}).value

    if is_met:
        return max(targets, key=snr_for)
    last = [point for point in points if point.snr_db == points[-1].snr_db]
    _, metric = max(zip(gaps_to_targets(last, targets), targets, strict=True))
    return metric


def _close_in(probe: Probe, met: int) -> Decibels:
    """Add points until those around the crossing are close, and its interval has both ends."""
    low = met - 1.0
    high = float(met)
    for _ in range(_HALVINGS):
        if probe.gap(low) - probe.gap(high) > _STEEP:
            middle = (low + high) / 2
            if probe.gap(middle) <= 0:
                high = middle
            else:
                low = middle
    for distance in range(1, _REACH + 1):
        interval = required_snr(probe.points, NAME, probe.targets)
        if not math.isfinite(interval.low):
            probe.simulate(met - 1 - distance)
        if not math.isfinite(interval.high):
            probe.simulate(met + distance)
    return required_snr(probe.points, NAME, probe.targets)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _stored_point(point: Point) -> dict[str, float | str | None]:
    return {
        "snr_db": _finite(point.snr_db),
        "value": _finite(point.value),
        "ci_low": _finite(point.ci_low),
        "ci_high": _finite(point.ci_high),
        "metric": point.metric,
        "errors": point.errors,
        "blocks": point.blocks,
        "doubtful": point.doubtful,
    }


def _stored(figure: Decibels | None) -> StoredDecibels | None:
    if figure is None or not math.isfinite(figure.value):
        return None
    return [_finite(round(value, 4)) for value in figure]


def read_decibels(stored: StoredDecibels, doubtful: bool = False) -> Decibels:
    """A stored figure, with infinity at an open end."""
    value, low, high = stored
    if low is None:
        low = -math.inf
    if high is None:
        high = math.inf
    return decibels(cast(float, value), low, high, doubtful=doubtful)


def required_snrs(verdict: Verdict | None) -> dict[str, Decibels]:
    """Each system's figure: +inf if it never meets the targets, and −inf if it always does."""
    if verdict is None:
        return {}
    figures = {}
    for name, entry in verdict["systems"].items():
        stored = entry["snr_db"]
        if stored is None:
            end = -math.inf if entry["always"] else math.inf
            stored = [end, end, end]
        figures[name] = read_decibels(stored, entry.get("doubtful", False))
    return figures
