"""The batches of one link at one SNR, drawn plainly or from a proposal."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.links import Link, Outcome
from torchicc.results.intervals import Tally, block_errors
from torchicc.results.metrics import check_metrics, describe_metric
from torchicc.simulation import batches
from torchicc.simulation.importance.adaptation import TRUE_SHARE, Round, choose_shares
from torchicc.simulation.importance.mixture import Mixture, weights_of
from torchicc.streams import default_stream, stream

_MIN_ADAPTATION_BLOCKS = 256  # in one round of the adaptation run
_MAX_ADAPTATION_BLOCKS = 4096
_ADAPTATION_STREAM = "/pilot"  # part of the seed, so another name would change every result

Batch = list[dict[str, Tally]]
"""The tallies of each part of one batch, by metric."""


class _Part(NamedTuple):
    """Blocks of a batch that were run together."""

    outcome: Outcome
    start: int
    size: int


@dataclass
class PointSampler:
    """Draws and runs the batches of one point, `part` blocks at a time."""

    link: Link
    snr_db: float
    part: int
    seed: int
    purpose: str
    shares: Tensor | None = None
    """Those of the components of the `mixture`, or None for plain draws."""

    @functools.cached_property
    def mixture(self) -> Mixture:
        """The laws that importance sampling draws from."""
        with self._drawing(_ADAPTATION_STREAM, 0):
            return Mixture(self.link, self.snr_db)

    def choose_proposal(self, max_blocks: int) -> None:
        """Make the adaptation run, which may find that plain draws serve as well."""
        with self._drawing(_ADAPTATION_STREAM, 0):
            largest = batches.largest_batch(self.link)
        blocks = max(max_blocks // 16, _MIN_ADAPTATION_BLOCKS)
        blocks = min(blocks, _MAX_ADAPTATION_BLOCKS, largest)

        def run_round(shares: Tensor, step: int) -> Round:
            ratios, errors = [], []
            with self._drawing(_ADAPTATION_STREAM, step) as generator:
                for outcome, log_ratios in self._run_mixture(shares, blocks, generator, "train"):
                    errors.append(_errors(outcome, len(log_ratios)))
                    ratios.append(log_ratios)
            return Round(torch.cat(ratios), torch.cat(errors))

        self.shares = choose_shares(run_round, self.mixture.shape)

    def tallies(self, blocks: int, step: int) -> Batch:
        """Draw and run batch number `step`."""
        split = "test" if self.purpose == "test" else "train"
        batch = []
        with self._drawing("", step) as generator:
            if self.shares is None:
                snr_db = batches.snr_tensor(self.link, self.snr_db, blocks)
                draw = self.link.draw(snr_db, generator=generator, split=split)
                for part in self._run(draw, blocks):
                    batch.append(_tallies(part.outcome, part.size, None))
            else:
                for outcome, log_ratios in self._run_mixture(self.shares, blocks, generator, split):
                    weights = weights_of(log_ratios, self.shares)
                    batch.append(_tallies(outcome, len(weights), weights))
        return batch

    def _run_mixture(
        self, shares: Tensor, blocks: int, generator: torch.Generator, split: str
    ) -> Iterator[tuple[Outcome, Tensor]]:
        """The outcome and the log density ratios of each part of a batch from the mixture.

        A block without any error adds nothing whatever its weight, so its logs are left at zero.
        """
        mixture = self.mixture
        for first in range(0, blocks, mixture.most_blocks):
            count = min(mixture.most_blocks, blocks - first)
            draw, log_ratios_of = mixture.draw(shares, count, generator, split)
            for part in self._run(draw, count):
                log_ratios = torch.zeros(part.size, len(shares), dtype=torch.float32, device="cpu")
                erroneous = _errors(part.outcome, part.size).any(1).nonzero()[:, 0]
                if len(erroneous):
                    log_ratios[erroneous] = log_ratios_of(part.start + erroneous)
                yield part.outcome, log_ratios

    @contextlib.contextmanager
    def _drawing(self, suffix: str, step: int) -> Iterator[torch.Generator]:
        """The generator of one batch. A link that ignores its generator is seeded too."""
        name = f"{self.purpose}/{self.snr_db!r}{suffix}"
        fallback = default_stream(self.seed, f"{name}/global", 0, step)
        with torch.no_grad(), batches.evaluating(self.link), fallback:
            yield stream(self.seed, name, 0, step)

    def _run(self, draw: batches.Draw, blocks: int) -> Iterator[_Part]:
        """Run a draw, whole if it is small enough and else in parts."""
        if blocks <= self.part:
            yield _Part(self.link(draw), 0, blocks)
            return
        for start in range(0, blocks, self.part):
            outcome = self.link(batches.cut(draw, start, start + self.part))
            yield _Part(outcome, start, min(self.part, blocks - start))


def _metrics(outcome: Outcome, blocks: int) -> dict[str, Tensor]:
    if not outcome.metrics:
        raise ValueError("a link must report at least one metric, got none")
    metrics = dict(zip(check_metrics(outcome.metrics), outcome.metrics.values(), strict=True))
    for metric, values in metrics.items():
        count = len(block_errors(metric, values))
        if count != blocks:
            raise ValueError(
                f"the metric {metric} must have one value for each of the {blocks} blocks, "
                f"got {count}"
            )
    return metrics


def _errors(outcome: Outcome, blocks: int) -> Tensor:
    """Each block's error in each metric, `[B, M]`."""
    metrics = _metrics(outcome, blocks)
    return torch.stack([block_errors(metric, values) for metric, values in metrics.items()], 1)


def _miss(outcome: Outcome, metric: str) -> float:
    """The cost of one wrong decision, on the scale of this metric."""
    if isinstance(outcome.miss, dict):
        return float(outcome.miss.get(metric, 0.0))
    if describe_metric(metric).kind == "squared_error" and metric != "mse":
        return 0.0
    return float(outcome.miss)


def _tallies(outcome: Outcome, blocks: int, weights: Tensor | None) -> dict[str, Tally]:
    tallies = {}
    for metric, values in _metrics(outcome, blocks).items():
        miss = _miss(outcome, metric)
        if weights is None:
            tallies[metric] = Tally.of(metric, values, miss)
        else:
            tallies[metric] = Tally.of_weighted(metric, values, weights, 1 / TRUE_SHARE, miss)
    return tallies
