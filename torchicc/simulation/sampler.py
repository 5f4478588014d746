"""The batches of one link at one SNR, drawn plainly or from a proposal."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchicc.links import Link, Outcome
from torchicc.results.intervals import Tally, block_errors
from torchicc.results.metrics import check_metrics, describe_metric
from torchicc.simulation import batches
from torchicc.simulation.importance.adaptation import TRUE_SHARE, choose_shares
from torchicc.simulation.importance.mixture import Mixture, weights_of
from torchicc.streams import default_stream, stream

_FEWEST_PILOTS, _MOST_PILOTS = 256, 4096  # blocks in one round of the pilot run

Batch = list[dict[str, Tally]]
"""The tallies of each part of one batch, by metric."""


@dataclass
class PointSampler:
    """Draws and runs batches, `part` blocks at a time."""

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
        with self._drawing("/pilot", 0):
            return Mixture(self.link, self.snr_db)

    def choose_proposal(self, max_blocks: int) -> None:
        """Run the pilot, which may find that plain draws serve as well."""
        with self._drawing("/pilot", 0):
            largest = batches.largest_batch(self.link)
        blocks = min(max(max_blocks // 16, _FEWEST_PILOTS), _MOST_PILOTS, largest)

        def trial(shares: Tensor, step: int) -> tuple[Tensor, Tensor]:
            ratios, errors = [], []
            with self._drawing("/pilot", step) as generator:
                for outcome, logs in self._weighted(shares, blocks, generator, "train"):
                    errors.append(_errors(outcome, len(logs)))
                    ratios.append(logs)
            return torch.cat(ratios), torch.cat(errors)

        self.shares = choose_shares(trial, self.mixture.shape)

    def tallies(self, blocks: int, step: int) -> Batch:
        """Draw and run batch number `step`."""
        split = "test" if self.purpose == "test" else "train"
        with self._drawing("", step) as generator:
            if self.shares is None:
                snr = batches.snr_tensor(self.link, self.snr_db, blocks)
                draw = self.link.draw(snr, generator=generator, split=split)
                return [_tallies(out, size, None) for out, _, size in self._run(draw, blocks)]
            return [
                _tallies(outcome, len(logs), weights_of(logs, self.shares))
                for outcome, logs in self._weighted(self.shares, blocks, generator, split)
            ]

    def _weighted(
        self, shares: Tensor, blocks: int, generator: torch.Generator, split: str
    ) -> Iterator[tuple[Outcome, Tensor]]:
        """The outcome and the log density ratios of each part of a batch from the mixture.

        A block without any error adds nothing whatever its weight, so its logs are left at zero.
        """
        mixture = self.mixture
        for first in range(0, blocks, mixture.most_blocks):
            count = min(mixture.most_blocks, blocks - first)
            draw, ratios = mixture.draw(shares, count, generator, split)
            for outcome, start, size in self._run(draw, count):
                logs = torch.zeros(size, len(shares), dtype=torch.float32, device="cpu")
                if len(wrong := _errors(outcome, size).any(1).nonzero()[:, 0]):
                    logs[wrong] = ratios(start + wrong)
                yield outcome, logs

    @contextlib.contextmanager
    def _drawing(self, use: str, step: int) -> Iterator[torch.Generator]:
        """The generator of one batch. A link that ignores its generator is seeded too."""
        name = f"{self.purpose}/{self.snr_db!r}{use}"
        fallback = default_stream(self.seed, f"{name}/global", 0, step)
        with torch.no_grad(), batches.evaluating(self.link), fallback:
            yield stream(self.seed, name, 0, step)

    def _run(self, draw: Any, blocks: int) -> Iterator[tuple[Outcome, int, int]]:
        """The outcome, the first block and the size of each part."""
        for start in range(0, blocks, self.part):
            part = draw if blocks <= self.part else batches.cut(draw, start, start + self.part)
            yield self.link(part), start, min(self.part, blocks - start)


def _metrics(outcome: Outcome, blocks: int) -> dict[str, Tensor]:
    if not outcome.metrics:
        raise ValueError("a link must report at least one metric, got none")
    metrics = dict(zip(check_metrics(outcome.metrics), outcome.metrics.values(), strict=True))
    for metric, values in metrics.items():
        if (found := len(block_errors(metric, values))) != blocks:
            raise ValueError(
                f"the metric {metric} must have one value for each of the {blocks} blocks, "
                f"got {found}"
            )
    return metrics


def _errors(outcome: Outcome, blocks: int) -> Tensor:
    """Each block's error in each metric, `[B, M]`."""
    return torch.stack([block_errors(*metric) for metric in _metrics(outcome, blocks).items()], 1)


def _tallies(outcome: Outcome, blocks: int, weights: Tensor | None) -> dict[str, Tally]:
    tallies = {}
    for metric, values in _metrics(outcome, blocks).items():
        # `miss` is on the scale of `mse`, which other squared errors do not share.
        foreign = describe_metric(metric).kind == "squared_error" and metric != "mse"
        miss = 0.0 if foreign else float(outcome.miss)
        if weights is None:
            tallies[metric] = Tally.of(metric, values, miss)
        else:
            tallies[metric] = Tally.of_weighted(metric, values, weights, 1 / TRUE_SHARE, miss)
    return tallies
