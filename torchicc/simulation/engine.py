"""The Monte Carlo loop."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torchicc.checks import check_count, check_numbers
from torchicc.links import Link, Outcome
from torchicc.results.intervals import Tally
from torchicc.results.metrics import check_metrics, describe_metric
from torchicc.results.points import Point
from torchicc.streams import stream

_BATCH_ENTRIES = 2**22  # of the largest tensor that one batch may draw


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
) -> list[Point]:
    """Simulate each system at each SNR, one batch at a time, all on the same draws.

    A point stops when it has `min_blocks` blocks and each of its metrics has `min_errors`
    erroneous blocks, or at `max_blocks`. Its draws depend on the seed, the purpose, the SNR and
    the batch size alone.

    Args:
        batch_size: Lowered for a link whose blocks are large, so that memory stays bounded.
        purpose: Names the random stream. Only `test` draws from a channel's test split.
        finished: Points from an interrupted call, which are kept and not simulated again.
        on_point: Called with all the points so far, whenever one is finished.

    >>> from torchicc.links import ICCLink
    >>> points = simulate({"paper": ICCLink()}, [4], max_blocks=2000, progress=False)
    >>> points[0].metric, round(points[0].value, 2)
    ('ber', 0.08)
    """
    from tqdm.auto import tqdm

    snrs = list(dict.fromkeys(snr + 0.0 for snr in check_numbers("snr_db", snr_db)))
    check_count("min_errors", min_errors)
    check_count("min_blocks", min_blocks)
    check_count("max_blocks", max_blocks)
    size = min([check_count("batch_size", batch_size), *map(_largest_batch, systems.values())])
    points = list(finished)
    done = {(point.system, point.snr_db) for point in points}
    work = [(name, snr) for name in systems for snr in snrs if (name, snr) not in done]
    with tqdm(work, unit="point", leave=False, disable=not progress, mininterval=0.5) as bar:
        for name, snr in bar:
            tallies: dict[str, Tally] = {}
            for step, start in enumerate(range(0, max_blocks, size)):
                blocks = min(size, max_blocks - start)
                batch = _run(
                    systems[name], snr, blocks, stream(seed, f"{purpose}/{snr!r}", 0, step), purpose
                )
                if tallies and batch.keys() != tallies.keys():
                    raise ValueError(
                        f"{name} must report the same metrics for every batch, "
                        f"got {', '.join(tallies)} and then {', '.join(batch)}"
                    )
                tallies = {key: tallies.get(key, Tally()) + new for key, new in batch.items()}
                events = min(tally.events(metric) for metric, tally in tallies.items())
                status = f"{name} at {snr:g} dB: {events:.0f} errors in {start + blocks} blocks"
                bar.set_description_str(status, refresh=step % 32 == 31)
                if events >= min_errors and start + blocks >= min_blocks:
                    break
            points += [Point.of(name, snr, metric, tally) for metric, tally in tallies.items()]
            check_metrics(point.metric for point in points)
            if on_point is not None:
                on_point(points)
    return points


def _run(
    link: Link, snr: float, blocks: int, generator: torch.Generator, purpose: str
) -> dict[str, Tally]:
    """The tallies of one batch."""
    split = "test" if purpose == "test" else "train"
    with torch.no_grad(), evaluating(link):
        outcome = link(link.draw(torch.full((blocks,), snr), generator=generator, split=split))
    return _tallies(outcome, blocks)


def _tallies(outcome: Outcome, blocks: int) -> dict[str, Tally]:
    if not outcome.metrics:
        raise ValueError("a link must report at least one metric, got none")
    tallies = {}
    for metric, values in zip(
        check_metrics(outcome.metrics), outcome.metrics.values(), strict=True
    ):
        # `miss` is on the scale of `mse`, which other squared errors do not share.
        foreign = describe_metric(metric).kind == "squared_error" and metric != "mse"
        tallies[metric] = Tally.of(metric, values, 0.0 if foreign else float(outcome.miss))
        if tallies[metric].blocks != blocks:
            raise ValueError(
                f"the metric {metric} must have one value for each of the {blocks} blocks, "
                f"got {tallies[metric].blocks}"
            )
    return tallies


@contextlib.contextmanager
def evaluating(link: object) -> Iterator[None]:
    """Put a link in evaluation mode, and restore its modes afterwards."""
    training = [m for m in link.modules() if m.training] if isinstance(link, nn.Module) else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def _largest_batch(link: Link) -> int:
    """The largest power of two of blocks whose draws stay within the limit."""

    def entries(item: Any) -> int:
        if isinstance(item, tuple):
            return max(map(entries, item), default=1)
        return item.numel() if isinstance(item, torch.Tensor) else 1

    with torch.no_grad():
        block = entries(link.draw(torch.zeros(1), generator=stream(0, "size"), split="train"))
    return 1 << (max(1, _BATCH_ENTRIES // max(block, 1)).bit_length() - 1)
