"""Which runs simulated the same system, and the sum of their raw counts."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchicc.results.intervals import Tally, largest_of
from torchicc.results.points import Point

log = logging.getLogger(__name__)

Settings = Mapping[str, Any]
"""Values by dotted key, of any type that JSON has."""


@dataclass(frozen=True)
class Identity:
    """What makes a system. Counts are added only where all of it is equal."""

    name: str
    link: Settings = field(default_factory=dict)
    """The link's settings."""
    weights: str = ""
    """A digest of the weights."""
    snr_axis: str = ""
    release: str = ""
    """The version of torchicc that simulated it."""
    file: str = ""
    """The bare results file that stands for settings which are unknown."""
    tuned: tuple[str, ...] = field(default=(), compare=False)
    """The keys of `link` that the run chose itself."""
    recording: str = ""
    """A digest of a recorded channel's file."""


@dataclass(frozen=True, eq=False)
class Run:
    """A run folder, or a bare results file."""

    path: Path
    points: Sequence[Point]
    systems: Mapping[str, Identity]
    seed: int | None = None
    title: str = ""
    shared: Settings = field(default_factory=dict)
    """The settings that all its links start from."""
    settings: Settings = field(default_factory=dict)
    """All that could change some system."""
    effort: Settings = field(default_factory=dict)
    """What cannot: budgets, SNRs, threads."""
    origins: Mapping[str, Settings] = field(default_factory=dict)
    """For each learned system, how it came by its weights."""
    thresholds: Mapping[str, float] = field(default_factory=dict)
    sweep: Path | None = None


@dataclass(frozen=True, eq=False)
class Variant:
    """One system, and the runs that simulated it."""

    identity: Identity
    runs: list[Run]

    def points(self, label: str) -> list[Point]:
        """Its points under `label`, with the counts of different seeds added.

        Runs with one seed share their draws, so only one counts: a weighted one, or the longest.
        """
        repeats: dict[tuple[float, str], dict[int | None, Point]] = {}  # by SNR, metric and seed
        for run in self.runs:
            for point in run.points:
                if point.system != self.identity.name:
                    continue
                by_seed = repeats.setdefault((point.snr_db, point.metric), {})
                if run.seed not in by_seed or _precedence(point) >= _precedence(by_seed[run.seed]):
                    by_seed[run.seed] = point
        merged = [_merge_points(label, list(by_seed.values())) for by_seed in repeats.values()]
        return sorted(merged, key=lambda point: point.snr_db)


def _precedence(point: Point) -> tuple[bool, int]:
    weighted = point.tally is not None and point.tally.weighted
    return weighted, point.blocks


def _merge_points(label: str, points: Sequence[Point]) -> Point:
    first = points[0]
    if first.tally is None:
        return replace(first, system=label)
    tally = merge_tallies(first.metric, (point.tally for point in points if point.tally))
    return Point.of(label, first.snr_db, first.metric, tally)


def merge_tallies(metric: str, tallies: Iterable[Tally]) -> Tally:
    """One tally from those of independent runs, plain or weighted.

    Plain runs add, and so do weighted ones, whatever their proposals. Between the two sums, a
    block counts by the inverse of its variance, both as the weighted blocks estimate it.
    """
    plain, weighted = Tally(), Tally()
    for tally in tallies:
        if tally.weighted:
            weighted += tally
        else:
            plain += tally
    if not (plain.blocks and weighted.blocks):
        return plain + weighted

    _, plain_low, plain_high = plain.estimate(metric)
    _, weighted_low, weighted_high = weighted.estimate(metric)
    if plain_low > weighted_high or plain_high < weighted_low:
        log.warning(
            "The plain and the weighted runs disagree on a point of %s, so all their blocks count "
            "alike. The proposal may miss a kind of error; look at the runs one by one.",
            metric,
        )
        return _blend(plain, weighted, 1.0)

    squared_mean = weighted.total**2 / weighted.blocks  # summed over the blocks
    weighted_spread = weighted.squares - squared_mean
    plain_spread = weighted.plain_squares - squared_mean
    if weighted_spread > 0 and plain_spread > 0:
        return _blend(plain, weighted, weighted_spread / plain_spread)
    return _blend(plain, weighted, 1.0)


def _blend(plain: Tally, weighted: Tally, worth: float) -> Tally:
    """The tally of all blocks, if a plain one counts `worth` times as much as a weighted one."""
    blocks = plain.blocks + weighted.blocks
    weighted_scale = blocks / (worth * plain.blocks + weighted.blocks)
    plain_scale = worth * weighted_scale
    sizes = [plain_scale * size for size in plain.largest or ()]
    sizes += [weighted_scale * size for size in weighted.largest or ()]
    return Tally(
        blocks=blocks,
        errors=plain.errors + weighted.errors,
        total=plain_scale * plain.total + weighted_scale * weighted.total,
        squares=plain_scale**2 * plain.squares + weighted_scale**2 * weighted.squares,
        miss=max(plain.miss, weighted.miss),
        max_weight=max(plain_scale, weighted_scale, 1.0) * weighted.max_weight,
        plain_squares=plain_scale * plain.squares + weighted_scale * weighted.plain_squares,
        largest=largest_of(sizes),
    )


def variants(runs: Sequence[Run]) -> list[Variant]:
    """The distinct systems of `runs`, with those of one name side by side."""
    for first, second in itertools.combinations(runs, 2):
        _check_seeds(first, second)
    families: dict[str, list[Variant]] = {}
    for run in runs:
        for name in dict.fromkeys(point.system for point in run.points):
            family = families.setdefault(name, [])
            identity = run.systems[name]
            same = next((variant for variant in family if variant.identity == identity), None)
            if same is None:
                family.append(Variant(identity, [run]))
            else:
                same.runs.append(run)
    return list(itertools.chain.from_iterable(families.values()))


def _check_seeds(first: Run, second: Run) -> None:
    """Refuse a run that only repeats the draws of another.

    The jobs of a sweep repeat the systems that its key does not touch, which is no mistake.
    """
    if first.path.resolve() == second.path.resolve():
        raise ValueError(f"{second.path} is given twice, and the same seed twice adds nothing")
    if first.seed is None or first.seed != second.seed or first.settings != second.settings:
        return
    common = first.systems.keys() & second.systems.keys()
    if any(first.systems[name] != second.systems[name] for name in common):
        return
    if first.sweep is not None and first.sweep == second.sweep and first.effort != second.effort:
        return
    repeated = _simulated(first) & _simulated(second)
    if repeated:
        system, snr_db = min(repeated)
        raise ValueError(
            f"{first.path} and {second.path} both simulate {system} at "
            f"{snr_db:g} dB with seed={first.seed}, so they share their draws; "
            "leave one out, or run it with another seed"
        )


def _simulated(run: Run) -> set[tuple[str, float]]:
    """The systems and SNRs of a run's points."""
    return {(point.system, point.snr_db) for point in run.points}
