"""Choosing the shares of a mixture by a short run, on draws that no result counts."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

TRUE_SHARE = 0.25  # at least, which bounds each weight by its inverse
_EVEN_SHARE = 0.05  # spread over all components, for errors of a kind that the pilot missed
_SHALLOWER = 0.3  # of each component's share, passed on to its next slighter fade
_LEVELLED = 0.4  # of each level's share, spread over all its components
_ROUNDS = 6  # at most
_ENOUGH = 50  # effective errors of each metric, at which the pilot ends
_STEPS = 3  # more would fit the few errors that were seen
_WORTHWHILE = 2.0  # the least gain in variance for which blocks are weighted

Trial = Callable[[Tensor, int], tuple[Tensor, Tensor]]
"""From shares `[J]` and a round to the blocks' log density ratios `[B, J]` and errors `[B, M]`."""


def choose_shares(trial: Trial, shape: tuple[int, int, int]) -> Tensor | None:
    """The shares `[J]` that give the metrics the least relative variance, or None for plain draws.

    Each round draws from the best shares so far, and all rounds inform the next choice. After the
    true law, the components have the `shape` (kinds, levels, places), with the deepest fade first.
    """
    components = 1 + math.prod(shape)
    even = torch.full((components,), 1 / components, dtype=torch.float64, device="cpu")
    shares, worthwhile = _defended(even), True
    used, logs, values = list[Tensor](), list[Tensor](), list[Tensor]()
    for step in range(_ROUNDS):
        log_ratios, errors = trial(shares, step)
        used, logs, values = [*used, shares], [*logs, log_ratios], [*values, errors.abs()]
        errors = torch.cat(values)
        wrong, blocks, seen = errors.any(1), len(errors), errors.any(0)
        if not wrong.any():
            continue
        ratios = torch.cat(logs)[wrong].double().clamp(-200, 200).exp()
        weights, errors = 1 / (ratios @ torch.stack(used).mean(0)), errors[wrong][:, seen]
        parts = (weights[:, None] * errors / (weights @ errors)).square()
        # Over the blocks, `mass` times a law's weights sums to its relative second moment.
        mass = blocks * parts.sum(1) / weights
        shares = _defended(_widened(_least_variance(ratios, mass, even), shape))
        plain, weighted = (m.sum() - errors.shape[1] for m in (mass, mass / (ratios @ shares)))
        worthwhile = bool(plain > _WORTHWHILE * weighted)
        if seen.all() and parts.sum(0).max() < 1 / _ENOUGH:
            break
    return shares if worthwhile else None


def _defended(free: Tensor) -> Tensor:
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
    return torch.cat((free[:1], table.lerp(table.mean((0, 2), keepdim=True), _LEVELLED).flatten()))


def _least_variance(ratios: Tensor, mass: Tensor, free: Tensor) -> Tensor:
    """Multiplicative descent on Σ mass/(ratios·shares), which is convex in the shares."""
    for _ in range(_STEPS):
        slope = mass / (ratios @ _defended(free)).square() @ ratios
        free = free * slope.sqrt()
        free = free / free.sum()
    return free
