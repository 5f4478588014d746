"""The SNR at which a link meets its targets: searching for it, and a run's verdict."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from torchicc.experiments.config.tree import Config
from torchicc.experiments.runtime.process import muted
from torchicc.results import Point
from torchicc.results.verdict import Decibels, gain, gaps_to_targets, required_snr
from torchicc.simulation import simulate
from torchicc.simulation.importance import mixture
from torchicc.simulation.ranks import current_ranks

NAME = "candidate"
NEVER = 1000.0  # above the SNR in dB at which any link meets a target
FAILED = 1e6  # the score of a link that gives no numbers

_STRIDES = (1, 2, 4, 8, 8, 16, 16, 32, 32, 64)  # in dB; enough for any path loss
_GLANCE = 16  # a first look at an SNR takes one in so many blocks
_KNEE = 0.15  # decades above an error floor


class RequiredSNR(NamedTuple):
    """Where a link meets its targets. If it never does, where its errors stop falling."""

    snr_db: float
    shortfall: float = 0.0
    """The decades by which the worst error stays above its target."""

    @property
    def score(self) -> float:
        """Lower is better: the SNR, or `NEVER` plus the shortfall."""
        return min(NEVER + self.shortfall, FAILED) if self.shortfall else self.snr_db


def measure(link: Any, snr_db: list[float], config: Config, blocks: int, **how: Any) -> list[Point]:
    """The points of `blocks` validation blocks at each SNR, unless `how` says otherwise."""
    options: Config = {"purpose": "validation", "min_blocks": blocks} | how
    return simulate(
        {NAME: link},
        snr_db,
        seed=config["seed"],
        max_blocks=blocks,
        batch_size=config["evaluation"]["batch_size"],
        progress=False,
        **options,
    )


class Probe:
    """One link's curve, simulated where it is asked for. The arguments are those of `measure`."""

    def __init__(
        self, link: Any, targets: Mapping[str, float], config: Config, blocks: int, **how: Any
    ) -> None:
        self.link, self.targets, self.config = link, targets, config
        self.blocks, self.how = blocks, how
        self._seen: dict[tuple[float, int], list[Point]] = {}

    @property
    def points(self) -> list[Point]:
        """Those that were simulated in full."""
        return [p for (_, n), own in sorted(self._seen.items()) if n == self.blocks for p in own]

    def shortfall(self, snr_db: float, end: int = 0, blocks: int | None = None) -> float:
        """The worst of `shortfalls`."""
        return max(self.shortfalls(snr_db, end, blocks))

    def shortfalls(self, snr_db: float, end: int = 0, blocks: int | None = None) -> list[float]:
        """log10(error / target) of each target. It is infinite where the link breaks down."""
        key = float(snr_db), blocks or self.blocks
        if key not in self._seen:
            how = self.how | ({"sampling": "plain"} if blocks else {})  # too few to adapt
            try:
                self._seen[key] = measure(self.link, [key[0]], self.config, key[1], **how)
            except FloatingPointError:
                self._seen[key] = []
            except ValueError:
                if not self._seen:  # later it is an SNR beyond the link's precision
                    raise
                self._seen[key] = []
        if not self._seen[key]:
            return [math.inf] * len(self.targets)
        return gaps_to_targets(self._seen[key], self.targets, end)

    def place(self, start: float) -> RequiredSNR:
        """Search outwards from the SNR `start`."""
        rough: dict[int, float] = {}

        def below(level: float) -> Callable[[int], bool]:
            return lambda snr: rough.setdefault(snr, self._roughly(snr, level)) <= level

        met = first_passing(below(0.0), math.floor(start))
        if met is None:
            best = min(rough, key=lambda snr: rough[snr])
            knee = first_passing(below(rough[best] + _KNEE), best)
            return RequiredSNR(start if knee is None else knee, max(rough[best], 0.0))
        for snr in (met - 1, met):
            self.shortfall(snr)
        found = required_snr(self.points, NAME, self.targets).value if self.points else math.inf
        return RequiredSNR(min(max(found, met - 1), met))

    def _roughly(self, snr_db: int, level: float) -> float:
        """The shortfall, from few blocks if they tell on which side of `level` it lies."""
        few = self.blocks // _GLANCE
        if few >= _GLANCE:
            value, low, high = (self.shortfall(snr_db, end, few) for end in range(3))
            if not low <= level <= high:
                return value
        return self.shortfall(snr_db)


def first_passing(passes: Callable[[int], bool], start: int) -> int | None:
    """The whole number that passes while the one below fails, by strides and then bisection.

    >>> first_passing(lambda snr: snr > 93.5, 0), first_passing(lambda snr: False, 0)
    (94, None)
    """
    at_start, last = passes(start), start
    for distance in itertools.accumulate(_STRIDES):
        snr = start - distance if at_start else start + distance
        if passes(snr) != at_start:
            low, high = sorted((last, snr))
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if passes(middle) else (middle, high)
            return high
        last = snr
    return None


_STEEP = 0.7  # decades between two points, beyond which a further one is put between them
_HALVINGS = 4
_REACH = 4  # further points on either side, a decibel apart, to close an interval


def decide(
    links: Mapping[str, Any], roles: Mapping[str, str], curves: list[Point], config: Config
) -> dict[str, Any]:
    """The verdict as `run.json` holds it. `roles` are `fixed`, `learned` or `bound`."""

    def measured(name: str) -> Config:
        own = [point for point in curves if point.system == name]
        with muted(mixture.log):  # the curves have said which links it cannot serve
            return {"role": roles[name]} | _measure(links[name], own, config)

    entries = current_ranks().map(measured, links, divisible=True)
    bar = tqdm(entries, "verdict", len(links), leave=False, disable=not config["progress"])
    systems = dict[str, Config](iter(bar))
    fixed = [n for n, e in systems.items() if roles[n] == "fixed" and e["snr_db"] is not None]
    best = min(fixed, key=lambda name: systems[name]["snr_db"][0], default=None)
    for name, entry in systems.items():
        if roles[name] == "learned" and best is not None and entry["snr_db"] is not None:
            entry["gain_db"] = _stored(
                gain(read_decibels(entry["snr_db"]), read_decibels(systems[best]["snr_db"]))
            )
    return {"targets": config["targets"], "best_fixed": best, "systems": systems}


def _measure(link: Any, curve: list[Point], config: Config) -> dict[str, Any]:
    targets, budget = config["targets"], config["evaluation"]
    blocks = budget["verdict_blocks"] or budget["max_blocks"]
    stop = {"min_errors": 4 * budget["min_errors"], "min_blocks": 1}
    probe = Probe(
        link, targets, config, blocks, purpose="test", sampling=budget["sampling"], **stop
    )
    guess = required_snr(curve, curve[0].system, targets).value
    snrs = [point.snr_db for point in curve]
    place = probe.place(min(max(guess, min(snrs)), max(snrs)))
    probe.shortfall(math.ceil(place.snr_db))
    found = None if place.shortfall else _close_in(probe, math.ceil(place.snr_db))
    return {
        "snr_db": _stored(found),
        "always": found is not None and found.value == -math.inf,
        "limited_by": _limit(probe, found is not None),
        "points": [
            {key: _finite(getattr(p, key)) for key in ("snr_db", "value", "ci_low", "ci_high")}
            | {"metric": p.metric, "errors": p.errors, "blocks": p.blocks}
            for p in probe.points
            if p.metric in targets
        ],
    }


def _limit(probe: Probe, met: bool) -> str | None:
    """The target that is met last, or else the one that stays furthest away."""
    points, targets = probe.points, probe.targets
    if not points:
        return None
    if met:
        return max(targets, key=lambda m: required_snr(points, NAME, {m: targets[m]}).value)
    last = [point for point in points if point.snr_db == points[-1].snr_db]
    return max(zip(gaps_to_targets(last, targets), targets, strict=True))[1]


def _close_in(probe: Probe, met: int) -> Decibels:
    """Add points until those around the crossing are close, and its interval has both ends."""
    low, high = met - 1.0, float(met)
    for _ in range(_HALVINGS):
        if probe.shortfall(low) - probe.shortfall(high) > _STEEP:
            middle = (low + high) / 2
            low, high = (low, middle) if probe.shortfall(middle) <= 0 else (middle, high)
    for further in range(1, _REACH + 1):
        found = required_snr(probe.points, NAME, probe.targets)
        if not math.isfinite(found.low):
            probe.shortfall(met - 1 - further)
        if not math.isfinite(found.high):
            probe.shortfall(met + further)
    return required_snr(probe.points, NAME, probe.targets)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _stored(figure: Decibels | None) -> list[float | None] | None:
    """[value, low, high], with null for an open end, since JSON has no infinity."""
    if figure is None or not math.isfinite(figure.value):
        return None
    return [_finite(round(value, 4)) for value in figure]


def read_decibels(stored: list[Any]) -> Decibels:
    value, low, high = stored
    return Decibels(value, -math.inf if low is None else low, math.inf if high is None else high)
