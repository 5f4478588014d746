"""The Monte Carlo loop."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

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
    erroneous blocks, or at `max_blocks`. Its draws depend on the seed, the purpose, the SNR and
    the batch size alone, so links whose draws have the same shapes and precision share them.

    Args:
        batch_size: Lowered for all systems if one draws large blocks, so that memory stays bounded.
        purpose: Names the random stream. Only `test` draws from a channel's test split.
        finished: Points from an interrupted call, which are kept and not simulated again.
        on_point: Called with all the points so far, whenever one is finished.
        sampling: `importance` draws deep fades and strong noise more often, and weighs each block
            so that the estimate stays unbiased. A pilot run chooses the proposal for each system
            and SNR, so their gains and noise differ, and `min_errors` counts effective errors.
        stop_below: A level for all error metrics, or levels such as `{"ber": 1e-9}`. A system
            skips the SNRs above the first at which it is below them.

    >>> from torchicc.links import ICCLink
    >>> points = simulate({"paper": ICCLink()}, [4], max_blocks=2000, progress=False)
    >>> points[0].metric, round(points[0].value, 2)
    ('ber', 0.08)
    """
    from tqdm.auto import tqdm

    snrs, seed = _check_snrs(snr_db), _count("seed", seed, 0)
    min_errors, min_blocks = _count("min_errors", min_errors), _count("min_blocks", min_blocks)
    max_blocks, size = _count("max_blocks", max_blocks), _count("batch_size", batch_size)
    if min_blocks > max_blocks:
        log.warning("Points stop at max_blocks=%d, before min_blocks=%d.", max_blocks, min_blocks)
    _check_systems(systems)
    importance = check_option("sampling", sampling, SAMPLINGS) == "importance"
    levels = check_levels(stop_below)
    snrs = snrs if levels is None else sorted(snrs)
    size, parts = _sizes(systems, size, max_blocks)
    weighted = {name for name, link in systems.items() if importance and _weighs(name, link)}
    points = list(finished)
    done = {(point.system, point.snr_db) for point in points}
    work = [(name, snr) for name in systems for snr in snrs if (name, snr) not in done]
    samplers = {(n, snr): PointSampler(systems[n], snr, parts[n], seed, purpose) for n, snr in work}

    def begin(place: tuple[str, float]) -> tuple[Tensor | None, Batch]:
        if place[0] in weighted:
            samplers[place].choose_proposal(max_blocks)
        return samplers[place].shares, samplers[place].tallies(size, 0)

    def needed(place: tuple[str, float]) -> bool:
        return not _has_stopped(points, *place, levels)

    # Several ranks begin one point each, and then share the further batches of each in turn.
    places = {place: index for index, place in enumerate(work)}
    with tqdm(
        total=len(work), unit="point", leave=False, disable=not progress, mininterval=0.5
    ) as bar:
        for (name, snr), (shares, first) in current_ranks().map(begin, work, wanted=needed):
            bar.update(places[name, snr] - bar.n)
            sampler = samplers.pop((name, snr))
            sampler.shares = shares
            for step, (blocks, tallies) in enumerate(
                _totals(name, sampler, first, size, max_blocks)
            ):
                events = min(tally.events(metric) for metric, tally in tallies.items())
                status = f"{name} at {snr:g} dB: {events:.0f} errors in {blocks} blocks"
                bar.set_description_str(status, refresh=step % 32 == 31)
                if events >= min_errors and blocks >= min_blocks:
                    break
            points += [Point.of(name, snr, metric, tally) for metric, tally in tallies.items()]
            check_metrics(point.metric for point in points)
            if on_point is not None:
                on_point(points)
    return points


def _totals(
    name: str, sampler: PointSampler, first: Batch, size: int, max_blocks: int
) -> Iterator[tuple[int, dict[str, Tally]]]:
    """The blocks and the tallies of a point so far, after its `first` batch and after each next."""

    def batch(start: int) -> Batch:
        return sampler.tallies(min(size, max_blocks - start), start // size)

    tallies: dict[str, Tally] = {}
    further = current_ranks().map(batch, range(size, max_blocks, size))
    for start, parts in itertools.chain([(0, first)], further):
        for part in parts:
            tallies = _add(name, tallies, part)
        yield min(start + size, max_blocks), tallies


def _count(name: str, value: Any, minimum: int = 1) -> int:
    """A count, which may be written as 1e6."""
    return check_count(name, whole(value), minimum)


def _check_snrs(snr_db: Any) -> list[float]:
    """The SNRs that a results file can tell apart."""
    snrs: dict[str, float] = {}
    for snr in check_numbers("snr_db", list(snr_db) if isinstance(snr_db, Iterator) else snr_db):
        snrs.setdefault(f"{snr + 0.0:.12g}", snr + 0.0)
    return list(snrs.values())


def _check_systems(systems: Mapping[str, Link]) -> None:
    if not isinstance(systems, Mapping):
        found = type(systems).__name__
        raise TypeError(f"systems must name its links, as in {{'mine': link}}, got a {found}")
    for name, link in systems.items():
        if isinstance(link, type) or not (callable(link) and hasattr(link, "draw")):
            raise TypeError(f"the system {name} must be a built link with draw(), got {link!r:.60}")
    if len({batches.snr_tensor(link, 0.0, 1).dtype for link in systems.values()}) > 1:
        log.warning("The systems differ in precision, so they do not see the same draws.")


def _sizes(
    systems: Mapping[str, Link], batch_size: int, max_blocks: int
) -> tuple[int, dict[str, int]]:
    """The blocks of a batch, and how many of them each system runs at a time."""
    parts = {}
    with torch.no_grad(), default_stream(0, "size/global"):
        size = min([batch_size, max_blocks, *map(batches.largest_batch, systems.values())])
        for name, link in systems.items():
            with evaluating(link):
                parts[name] = batches.largest_part(link, size)
    return size, parts


def _weighs(name: str, link: Link) -> bool:
    with torch.no_grad(), evaluating(link), default_stream(0, "size/global"):
        return can_weigh(name, link)


def _has_stopped(points: list[Point], name: str, snr: float, levels: Levels) -> bool:
    """Whether a system has reached its levels at a lower SNR."""
    if levels is None:
        return False
    lower = [point for point in points if point.system == name and point.snr_db < snr]
    snrs = {point.snr_db for point in lower}
    return any(reached([p for p in lower if p.snr_db == at], levels) for at in snrs)


def _add(name: str, tallies: dict[str, Tally], new: dict[str, Tally]) -> dict[str, Tally]:
    if tallies and new.keys() != tallies.keys():
        raise ValueError(
            f"{name} must report the same metrics for every batch, "
            f"got {', '.join(tallies)} and then {', '.join(new)}"
        )
    return {metric: tallies.get(metric, Tally()) + tally for metric, tally in new.items()}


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
