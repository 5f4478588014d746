"""Tuning a fixed system: its grid, and then a search between and beyond the grid's values."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from torchicc.experiments.config.tree import Config, leaves, merge, nested
from torchicc.experiments.systems.spec import System
from torchicc.experiments.tuning.required_snr import FAILED
from torchicc.experiments.tuning.scoring import Validator
from torchicc.parameters import Bounded
from torchicc.simulation.ranks import current_ranks

_ROUNDS = 3  # of the grid or the search, each where the last one's winner meets the targets
_NEAR = 1.0  # dB within which another round is not needed
_EDGE = 0.02  # the share of a bounded range by which a search starts inside it


class Axis(NamedTuple):
    """A setting's range, stretched over all real numbers so that no search can leave it."""

    low: float
    high: float

    def stretch(self, value: float) -> float:
        """The logit between two bounds, the logarithm above one, or else the value."""
        if math.isfinite(self.high):
            share = min(max((value - self.low) / (self.high - self.low), _EDGE), 1 - _EDGE)
            return math.log(share / (1 - share))
        return math.log(max(value - self.low, 1e-3)) if math.isfinite(self.low) else value

    def setting(self, x: float) -> float:
        """The inverse of `stretch`, to the three digits that a reader is shown."""
        if math.isfinite(self.low):
            grown = math.exp(min(x, 50.0))
            span = self.high - self.low
            x = self.low + (span * grown / (1 + grown) if math.isfinite(span) else grown)
        return float(f"{x:.3g}")


def tune(system: System, validator: Validator) -> dict[str, Any]:
    """The record of the best candidate, with the values that a search `refined`."""
    config, label = validator.config, f"tuning {system.name}"
    indices = range(len(system.candidates))

    def quick_score(index: int) -> float:
        return validator.quick_score(system.build(config, index), 0.25 if system.searched else 1.0)

    for _ in range(_ROUNDS):
        glances = current_ranks().map(quick_score, indices, divisible=True)
        bar = tqdm(glances, label, len(indices), leave=False, disable=not config["progress"])
        scores = [score for _, score in bar]
        best = int(np.argmin(np.nan_to_num(scores, nan=FAILED)))
        if validator.follow(system.build(config, best)) <= _NEAR:
            break
    tied = len(set(scores)) == 1
    choice = {"candidate": best, "objectives": scores, "tied": tied}
    settings = system.candidates[best]
    for _ in range(_ROUNDS if system.searched and not tied else 0):
        choice["refined"] = found = _refine(system, settings, validator)
        settings = merge(settings, nested(found))
        if validator.follow(system.with_only(settings).build(config)) <= _NEAR:
            break
    return choice


def _refine(system: System, start: Config, validator: Validator) -> dict[str, float]:
    config, lists = validator.config, system.searched
    link = system.with_only(start).build(config)
    axes = {key: _axis(link, key, values) for key, values in lists.items()}
    bar = tqdm(desc=f"refining {system.name}", leave=False, disable=not config["progress"])

    def score(values: dict[str, float]) -> float:
        bar.update()
        try:
            return validator.quick_score(
                system.with_only(merge(start, nested(values))).build(config)
            )
        except ValueError:  # a value that the stage refuses
            return FAILED

    first = {key: value for key, value in leaves(start) if key in lists}
    with bar:
        return search(score, first, lists, axes, config["training"]["search_steps"] * len(lists))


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
    seen = {tuple(start.values()): score(start)}

    def stretched(x: Any) -> float:
        values = tuple(axes[key].setting(entry) for key, entry in zip(keys, x, strict=True))
        if values not in seen:
            seen[values] = score(dict(zip(keys, values, strict=True)))
        return seen[values]

    origin, widths = np.array([axes[key].stretch(start[key]) for key in keys]), []
    for key in keys:
        ends = [axes[key].stretch(end(lists[key])) for end in (min, max)]
        width = max((ends[1] - ends[0]) / (len(lists[key]) - 1), 0.1)
        widths.append(-width if start[key] == min(lists[key]) else width)
    simplex = np.vstack([origin, origin + np.diag(widths)])
    options = {"initial_simplex": simplex, "maxfev": steps + 1, "xatol": 0.03, "fatol": math.inf}
    if steps:
        minimize(stretched, origin, method="Nelder-Mead", options=options)
    return dict(zip(keys, min(seen, key=lambda values: seen[values]), strict=True))


def _axis(link: Any, key: str, values: list[float]) -> Axis:
    """The range of a learnable setting. Any other keeps its sign if all its values are positive."""
    setting = dict(link.named_modules()).get(key)
    if isinstance(setting, Bounded):
        return Axis(setting.low, setting.high)
    return Axis(0.0 if min(values) > 0 else -math.inf, math.inf)
