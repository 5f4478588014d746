"""The adaptation run: it chooses the shares of a mixture, on draws that no result counts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

TRUE_SHARE = 0.25  # at least, which bounds each weight by its inverse
_EVEN_SHARE = 0.05  # spread over all components, for errors of a kind that the run missed
_SHALLOWER = 0.3  # of each component's share, passed on to its next slighter fade
_LEVELLED = 0.4  # of each level's share, spread over all its components
_MAX_ROUNDS = 6
_ENOUGH_ERRORS = 50  # effective errors of each metric, at which the run ends
_DESCENT_STEPS = 3  # more would fit the few errors that were seen
_MIN_VARIANCE_GAIN = 2.0  # the least gain in variance for which blocks are weighted


class Round(NamedTuple):
    """The blocks of one round, for J components and M metrics."""

    log_ratios: Tensor  # of each component's density over the true one, [B, J]
    errors: Tensor  # [B, M]


def choose_shares(
    run_round: Callable[[Tensor, int], Round], shape: tuple[int, int, int]
) -> Tensor | None:
    """The shares `[J]` that give the metrics the least relative variance, or None for plain draws.

    Each round draws from the best shares so far, and all rounds inform the next choice. After the
    true law, the components have the `shape` (kinds, levels, places), with the deepest fade first.
    `run_round` takes the shares and the number of the round.
    """
    components = 1 + math.prod(shape)
    even = torch.full((components,), 1 / components, dtype=torch.float64, device="cpu")
    shares = _defensive(even)
    worthwhile = True
    past_shares: list[Tensor] = []
    past_log_ratios: list[Tensor] = []
    past_errors: list[Tensor] = []
    for step in range(_MAX_ROUNDS):
        log_ratios, errors = run_round(shares, step)
        past_shares.append(shares)
        past_log_ratios.append(log_ratios)
        past_errors.append(errors.abs())

        # Only the blocks and the metrics with an error tell anything.
        errors = torch.cat(past_errors)
        blocks = len(errors)
        erroneous = errors.any(1)
        metric_has_errors = errors.any(0)
        if not erroneous.any():
            continue
        errors = errors[erroneous][:, metric_has_errors]
        ratios = torch.cat(past_log_ratios)[erroneous].double().clamp(-200, 200).exp()

        # All rounds together are one sample of the mixture with their mean shares.
        weights = 1 / (ratios @ torch.stack(past_shares).mean(0))
        squared_fractions = (weights[:, None] * errors / (weights @ errors)).square()
        # Over the blocks, `mass` times a law's weights sums to its relative second moment.
        mass = blocks * squared_fractions.sum(1) / weights
        shares = _defensive(_widened(_least_variance(ratios, mass, even), shape))

        num_metrics = errors.shape[1]
        plain_variance = mass.sum() - num_metrics
        weighted_variance = (mass / (ratios @ shares)).sum() - num_metrics
        worthwhile = bool(plain_variance > _MIN_VARIANCE_GAIN * weighted_variance)
        if metric_has_errors.all() and squared_fractions.sum(0).max() < 1 / _ENOUGH_ERRORS:
            break
    return shares if worthwhile else None


def _defensive(free: Tensor) -> Tensor:
    """A defensive mixture: the `free` shares, beside fixed ones for the true law and for all."""
    shares = (1 - TRUE_SHARE - _EVEN_SHARE) * free + _EVEN_SHARE / len(free)
    shares[0] += TRUE_SHARE
    return shares


def _widened(free: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """Shares that also reach the neighbours of the errors that were seen.

    A short run misses errors in slighter fades, and in some directions and places of the noise.
    They are rare among its blocks but weigh much, and starving them makes intervals too narrow.
    """
    table = free[1:].view(shape).clone()
    passed = _SHALLOWER * table[:, :-1]
    table[:, :-1] -= passed
    table[:, 1:] += passed
    level_means = table.mean((0, 2), keepdim=True)
    table = table.lerp(level_means, _LEVELLED)
    return torch.cat((free[:1], table.flatten()))


def _least_variance(ratios: Tensor, mass: Tensor, free: Tensor) -> Tensor:
    """Multiplicative descent on Σ mass/(ratios·shares), which is convex in the shares."""
    for _ in range(_DESCENT_STEPS):
        slope = mass / (ratios @ _defensive(free)).square() @ ratios
        free = free * slope.sqrt()
        free = free / free.sum()
    return free
