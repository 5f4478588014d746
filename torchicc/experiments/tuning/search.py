"""Tuning a fixed system: its grid, and then a search between and beyond the grid's values."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import nn

from torchicc._core.progress import tqdm
from torchicc.experiments.config.tree import Config, leaves, merge, nested
from torchicc.experiments.output.folder import Choice
from torchicc.experiments.systems.building import build_link
from torchicc.experiments.systems.spec import SystemSpec
from torchicc.experiments.tuning.required_snr import FAILED
from torchicc.experiments.tuning.scoring import Validator
from torchicc.parameters import Bounded
from torchicc.simulation.ranks import current_ranks

_ROUNDS = 3  # of the grid or the search, each where the last one's winner meets the targets
_NEAR = 1.0  # dB within which another round is not needed
_FAMILIES = 2  # those whose best grid point is refined
_FURTHER_STARTS = 2  # other grid points that are refined, of any family
_EDGE = 0.02  # the share of a bounded range by which a search starts inside it


class Axis(NamedTuple):
    """A setting's range, stretched over all real numbers so that no search can leave it."""

    low: float
    high: float

    def stretch(self, value: float) -> float:
        """The logit between two bounds, the logarithm above one, or else the value."""
        if math.isfinite(self.high):
            share = (value - self.low) / (self.high - self.low)
            share = min(max(share, _EDGE), 1 - _EDGE)
            return math.log(share / (1 - share))
        if math.isfinite(self.low):
            return math.log(max(value - self.low, 1e-3))
        return value

    def setting(self, x: float) -> float:
        """The inverse of `stretch`, to the three digits that a reader is shown."""
        value = x
        if math.isfinite(self.low):
            offset = math.exp(min(x, 50.0))
            span = self.high - self.low
            if math.isfinite(span):
                offset = span * offset / (1 + offset)
            value = self.low + offset
        return float(f"{value:.3g}")


def tune(system: SystemSpec, validator: Validator) -> Choice:
    """The record of the best candidate, with the values that a search `refined`."""
    config = validator.config
    label = f"tuning {system.name}"
    indices = range(len(system.candidates))
    share = 0.25 if system.searched else 1.0

    def quick_score(index: int) -> float:
        return validator.quick_score(build_link(system, config, index), share)

    for _ in range(_ROUNDS):
        scored = current_ranks().map(quick_score, indices, divisible=True)
        bar = tqdm(scored, label, len(indices), leave=False, disable=not config.progress)
        scores = [score for _, score in bar]
        best = int(np.argmin(np.nan_to_num(scores, nan=FAILED)))
        if validator.follow(build_link(system, config, best)) <= _NEAR:
            break
    tied = len(set(scores)) == 1
    choice = Choice(candidate=best, objectives=scores, tied=tied)
    if tied or not system.searched:
        return choice

    if system.families:
        system, choice["candidate"], settings = _best_family(system, scores, validator)
        if not system.searched:
            return choice
    else:
        settings = system.candidates[best]
    for _ in range(_ROUNDS):
        choice["refined"] = _refine(system, settings, validator)
        settings = merge(settings, nested(choice["refined"]))
        if validator.follow(build_link(system.with_only(settings), config)) <= _NEAR:
            break
    return choice


class _Finalist(NamedTuple):
    family: SystemSpec
    candidate: int
    """A point of its grid, counted among the candidates of all families."""
    settings: Config


def _starts(system: SystemSpec, scores: list[float]) -> list[_Finalist]:
    """The best grid point of each leading family, and then the best of all other points."""
    family_of = [family for family in system.families for _ in family.candidates]
    ranking = np.argsort(np.nan_to_num(scores, nan=FAILED), kind="stable").tolist()
    leaders: list[int] = []
    for index in ranking:
        is_new_family = all(family_of[index] is not family_of[leader] for leader in leaders)
        if is_new_family and len(leaders) < _FAMILIES:
            leaders.append(index)
    others = [index for index in ranking if index not in leaders]
    chosen = leaders + others[:_FURTHER_STARTS]
    return [_Finalist(family_of[index], index, system.candidates[index]) for index in chosen]


def _best_family(system: SystemSpec, scores: list[float], validator: Validator) -> _Finalist:
    """Refine from several points, since a grid can hide the best family, or its best valley."""
    finalists = []
    for family, candidate, settings in _starts(system, scores):
        if family.searched:
            settings = merge(settings, nested(_refine(family, settings, validator)))
        finalists.append(_Finalist(family, candidate, settings))

    def score(finalist: _Finalist) -> float:
        link = build_link(system.with_only(finalist.settings), validator.config)
        return validator.quick_score(link)

    return min(finalists, key=score)


def _refine(system: SystemSpec, start: Config, validator: Validator) -> dict[str, float]:
    config = validator.config
    lists = system.searched
    link = build_link(system.with_only(start), config)
    axes = {key: _axis(link, key, values) for key, values in lists.items()}
    bar = tqdm(desc=f"refining {system.name}", leave=False, disable=not config.progress)

    def score(values: dict[str, float]) -> float:
        bar.update()
        candidate = system.with_only(merge(start, nested(values)))
        try:
            return validator.quick_score(build_link(candidate, config))
        except ValueError:  # a value that the stage refuses
            return FAILED

    first = {key: value for key, value in leaves(start) if key in lists}
    with bar:
        return search(score, first, lists, axes, config.training.search_steps * len(lists))


def search(
    score: Callable[[dict[str, float]], float],
    start: dict[str, float],
    lists: dict[str, list[float]],
    axes: dict[str, Axis],
    steps: int,
) -> dict[str, float]:
    """The best settings that Nelder and Mead's simplex finds from `start` in `steps` trials.

    The first simplex is as wide as the lists' spacing, and points outwards at a list's edge. It
    grows for as long as that pays, so the lists do not confine it.
    """
    from scipy.optimize import minimize

    keys = list(start)
    scores = {tuple(start.values()): score(start)}

    def stretched_score(x: np.ndarray) -> float:
        values = tuple(axes[key].setting(entry) for key, entry in zip(keys, x, strict=True))
        if values not in scores:
            scores[values] = score(dict(zip(keys, values, strict=True)))
        return scores[values]

    origin = np.array([axes[key].stretch(start[key]) for key in keys])
    widths = [_first_step(axes[key], lists[key], start[key]) for key in keys]
    simplex = np.vstack([origin, origin + np.diag(widths)])
    options = {"initial_simplex": simplex, "maxfev": steps + 1, "xatol": 0.03, "fatol": math.inf}
    if steps:
        minimize(stretched_score, origin, method="Nelder-Mead", options=options)
    best = min(scores, key=lambda values: scores[values])
    return dict(zip(keys, best, strict=True))


def _first_step(axis: Axis, values: list[float], start: float) -> float:
    """The mean spacing of `values` on the stretched axis, downwards from the lowest of them."""
    span = axis.stretch(max(values)) - axis.stretch(min(values))
    spacing = max(span / (len(values) - 1), 0.1)
    return -spacing if start == min(values) else spacing


def _axis(link: nn.Module, key: str, values: list[float]) -> Axis:
    """The range of a learnable setting. Any other keeps its sign if all its values are positive."""
    setting = dict(link.named_modules()).get(key)
    if isinstance(setting, Bounded):
        return Axis(setting.low, setting.high)
    if min(values) > 0:
        return Axis(0.0, math.inf)
    return Axis(-math.inf, math.inf)
