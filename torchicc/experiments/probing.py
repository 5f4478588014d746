"""Searching the SNR axis for the place where a link meets its targets."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchicc.experiments.settings import Config
from torchicc.results import Point
from torchicc.results.verdict import gaps_to_targets, required_snr
from torchicc.simulation import simulate

NAME = "candidate"
NEVER = 1000.0  # above the SNR in dB at which any link meets a target
FAILED = 1e6  # the score of a link that gives no numbers

_STRIDES = (1, 2, 4, 8, 8, 16, 16, 32, 32, 64)  # in dB; enough for any path loss
_GLANCE = 16  # a first look at an SNR takes one in so many blocks
_KNEE = 0.15  # decades above an error floor


class Place(NamedTuple):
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
            how = self.how | ({"sampling": "plain"} if blocks else {})  # a glance needs no pilot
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

    def place(self, start: float) -> Place:
        """Search outwards from the SNR `start`."""
        rough: dict[int, float] = {}

        def below(level: float) -> Callable[[int], bool]:
            return lambda snr: rough.setdefault(snr, self._roughly(snr, level)) <= level

        met = first_passing(below(0.0), math.floor(start))
        if met is None:
            best = min(rough, key=lambda snr: rough[snr])
            knee = first_passing(below(rough[best] + _KNEE), best)
            return Place(start if knee is None else knee, max(rough[best], 0.0))
        for snr in (met - 1, met):
            self.shortfall(snr)
        found = required_snr(self.points, NAME, self.targets).value if self.points else math.inf
        return Place(min(max(found, met - 1), met))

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
