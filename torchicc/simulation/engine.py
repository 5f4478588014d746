"""The Monte Carlo loop."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number, check_numbers, check_option, whole
from torchicc.links import Link
from torchicc.results.intervals import Tally
from torchicc.results.metrics import check_metric, check_metrics, describe_metric
from torchicc.results.points import Point
from torchicc.simulation import batches
from torchicc.simulation.batches import evaluating
from torchicc.simulation.importance.mixture import can_weigh
from torchicc.simulation.ranks import current_ranks
from torchicc.simulation.sampler import Batch, PointSampler
from torchicc.streams import default_stream

log = logging.getLogger(__name__)

Levels = float | Mapping[str, float] | None
SAMPLINGS = ("plain", "importance")
_REFRESH_EVERY = 32  # batches, for the text of the progress bar


class _Task(NamedTuple):
    """One system at one SNR."""

    system: str
    snr_db: float


class _Start(NamedTuple):
    """What the rank that begins a point hands to the others."""

    shares: Tensor | None
    """Those of the proposal, or None for plain draws."""
    first_batch: Batch


def simulate(
    systems: Mapping[str, Link],
    snr_db: Sequence[float],
    *,
    seed: int = 0,
    min_errors: int = 200,
    min_blocks: int = 1,
    max_blocks: int = 100_000,
    batch_size: int = 8192,
    purpose: str = "test",
    progress: bool = True,
    finished: Iterable[Point] = (),
    on_point: Callable[[list[Point]], None] | None = None,
    sampling: str = "plain",
    stop_below: Levels = None,
) -> list[Point]:
    """Simulate each system at each SNR, one batch at a time, all on the same draws.

    A point stops when it has `min_blocks` blocks and each of its metrics has `min_errors`
    erroneous blocks, unless a few blocks dominate a mean, or else at `max_blocks`. Its draws depend
    on the seed, the purpose, the SNR and the batch size alone, so links whose draws have the same
    shapes and precision share them.

    Args:
        batch_size: Lowered for all systems if one draws large blocks, so that memory stays bounded.
        purpose: Names the random stream. Only `test` draws from a channel's test split.
        finished: Points from an interrupted call, which are kept and not simulated again.
        on_point: Called with all the points so far, whenever one is finished.
        sampling: `importance` draws deep fades and strong noise more often, and weighs each block
            so that the estimate stays unbiased. An adaptation run chooses the proposal for each
            system and SNR, so their gains and noise differ, and `min_errors` counts effective
            errors.
        stop_below: A level for all error metrics, or levels such as `{"ber": 1e-9}`. A system
            skips the SNRs above the first at which it is below them.

    >>> from torchicc.links import ICCLink
    >>> points = simulate({"paper": ICCLink()}, [4], max_blocks=2000, progress=False)
    >>> points[0].metric, round(points[0].value, 2)
    ('ber', 0.08)
    """
    from torchicc._core.progress import tqdm

    snrs = _check_snrs(snr_db)
    seed = _check_count("seed", seed, 0)
    min_errors = _check_count("min_errors", min_errors)
    min_blocks = _check_count("min_blocks", min_blocks)
    max_blocks = _check_count("max_blocks", max_blocks)
    batch_size = _check_count("batch_size", batch_size)
    if min_blocks > max_blocks:
        log.warning("Points stop at max_blocks=%d, before min_blocks=%d.", max_blocks, min_blocks)
    _check_systems(systems)
    check_option("sampling", sampling, SAMPLINGS)
    levels = check_levels(stop_below)
    if levels is not None:
        snrs.sort()

    batch_size, part_sizes = _bounded_sizes(systems, min(batch_size, max_blocks))
    weighted: set[str] = set()
    if sampling == "importance":
        weighted = {name for name, link in systems.items() if _can_weigh(name, link)}

    points = list(finished)
    done = {(point.system, point.snr_db) for point in points}
    tasks = [_Task(name, snr) for name in systems for snr in snrs if (name, snr) not in done]
    samplers = {
        task: PointSampler(
            systems[task.system], task.snr_db, part_sizes[task.system], seed, purpose
        )
        for task in tasks
    }

    def begin(task: _Task) -> _Start:
        sampler = samplers[task]
        if task.system in weighted:
            sampler.choose_proposal(max_blocks)
        return _Start(sampler.shares, sampler.tallies(batch_size, 0))

    def is_needed(task: _Task) -> bool:
        return not _reached_at_lower_snr(points, task, levels)

    # Several ranks begin one point each, and then share the further batches of each in turn.
    positions = {task: index for index, task in enumerate(tasks)}
    with tqdm(
        total=len(tasks), unit="point", leave=False, disable=not progress, mininterval=0.5
    ) as bar:
        for task, start in current_ranks().map(begin, tasks, wanted=is_needed):
            bar.update(positions[task] - bar.n)
            name, snr = task
            sampler = samplers.pop(task)
            sampler.shares = start.shares
            totals = _running_totals(name, sampler, start.first_batch, batch_size, max_blocks)
            for batch_count, (blocks, tallies) in enumerate(totals, 1):
                events = min(tally.events(metric) for metric, tally in tallies.items())
                status = f"{name} at {snr:g} dB: {events:.0f} errors in {blocks} blocks"
                bar.set_description_str(status, refresh=batch_count % _REFRESH_EVERY == 0)
                dominated = any(tally.is_dominated(metric) for metric, tally in tallies.items())
                if events >= min_errors and blocks >= min_blocks and not dominated:
                    break
            points += [Point.of(name, snr, metric, tally) for metric, tally in tallies.items()]
            check_metrics(point.metric for point in points)
            if on_point is not None:
                on_point(points)
    return points


def _running_totals(
    name: str, sampler: PointSampler, first: Batch, batch_size: int, max_blocks: int
) -> Iterator[tuple[int, dict[str, Tally]]]:
    """The blocks and the tallies of a point so far, after its `first` batch and after each next."""

    def run_batch(start: int) -> Batch:
        return sampler.tallies(min(batch_size, max_blocks - start), start // batch_size)

    tallies: dict[str, Tally] = {}
    further = current_ranks().map(run_batch, range(batch_size, max_blocks, batch_size))
    for start, batch in itertools.chain([(0, first)], further):
        for part in batch:
            tallies = _add_tallies(name, tallies, part)
        yield min(start + batch_size, max_blocks), tallies


def _check_count(name: str, value: object, minimum: int = 1) -> int:
    """A count, which may be written as 1e6."""
    return check_count(name, whole(value), minimum)


def _check_snrs(snr_db: object) -> list[float]:
    """The SNRs that a results file can tell apart."""
    if isinstance(snr_db, Iterator):
        snr_db = list(snr_db)
    by_text: dict[str, float] = {}
    for snr in check_numbers("snr_db", snr_db):
        snr += 0.0  # turns −0 into 0
        by_text.setdefault(f"{snr:.12g}", snr)
    return list(by_text.values())


def _check_systems(systems: Mapping[str, Link]) -> None:
    if not isinstance(systems, Mapping):
        kind = type(systems).__name__
        raise TypeError(f"systems must name its links, as in {{'mine': link}}, got a {kind}")
    for name, link in systems.items():
        if isinstance(link, type) or not (callable(link) and hasattr(link, "draw")):
            raise TypeError(f"the system {name} must be a built link with draw(), got {link!r:.60}")
    precisions = {batches.snr_tensor(link, 0.0, 1).dtype for link in systems.values()}
    if len(precisions) > 1:
        log.warning("The systems differ in precision, so they do not see the same draws.")


def _bounded_sizes(systems: Mapping[str, Link], batch_size: int) -> tuple[int, dict[str, int]]:
    """The blocks of a batch, and how many of them each system runs at a time."""
    part_sizes = {}
    with torch.no_grad(), default_stream(0, "size/global"):
        for link in systems.values():
            batch_size = min(batch_size, batches.largest_batch(link))
        for name, link in systems.items():
            with evaluating(link):
                part_sizes[name] = batches.largest_part(link, batch_size)
    return batch_size, part_sizes


def _can_weigh(name: str, link: Link) -> bool:
    with torch.no_grad(), evaluating(link), default_stream(0, "size/global"):
        return can_weigh(name, link)


def _reached_at_lower_snr(points: Sequence[Point], task: _Task, levels: Levels) -> bool:
    """Whether the task's system is below its levels at some lower SNR."""
    if levels is None:
        return False
    by_snr: dict[float, list[Point]] = {}
    for point in points:
        if point.system == task.system and point.snr_db < task.snr_db:
            by_snr.setdefault(point.snr_db, []).append(point)
    return any(reached(at_snr, levels) for at_snr in by_snr.values())


def _add_tallies(name: str, tallies: dict[str, Tally], new: dict[str, Tally]) -> dict[str, Tally]:
    if tallies and new.keys() != tallies.keys():
        raise ValueError(
            f"{name} must report the same metrics for every batch, "
            f"got {', '.join(tallies)} and then {', '.join(new)}"
        )
    return {metric: tallies.get(metric, Tally()) + tally for metric, tally in new.items()}


def check_levels(levels: object) -> Levels:
    """`stop_below`, if it is None, a positive number, or such numbers by error metric."""
    if levels is None:
        return None
    if not isinstance(levels, Mapping):
        return _check_level(levels)
    if not levels:
        return None
    for name in levels:
        if not describe_metric(check_metric(name)).logarithmic:
            raise ValueError(f"stop_below must name error metrics such as ber, got {name!r}")
    return {check_metric(name): _check_level(level) for name, level in levels.items()}


def _check_level(level: object) -> float:
    number = check_number("stop_below", level)
    if number <= 0:
        raise ValueError(f"stop_below must be above 0, got {number:g}")
    return number


def reached(points: Sequence[Point], levels: Levels) -> bool:
    """Whether the points of one system at one SNR are all below their levels.

    A point without errors, or a doubtful one, counts by its upper bound.
    """
    if levels is None or not points:
        return False
    by_metric = {p.metric: p for p in points if describe_metric(p.metric).logarithmic}
    if not isinstance(levels, Mapping):
        levels = dict.fromkeys(by_metric, levels)
    if not levels or any(metric not in by_metric for metric in levels):
        raise ValueError(
            f"stop_below needs {', '.join(levels) or 'an error metric'}, but {points[0].system} "
            f"reports {', '.join(point.metric for point in points)}"
        )
    return all(_value_or_bound(by_metric[metric]) < level for metric, level in levels.items())


def _value_or_bound(point: Point) -> float:
    if point.errors and not point.doubtful:
        return point.value
    return point.ci_high
