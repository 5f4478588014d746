"""What a function code has to do, and what follows from that whatever the code is."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import warn
from torchicc._core.tensors import energy, has_values
from torchicc.aircomp.codes.function_set import FunctionSet
from torchicc.aircomp.codes.sources import Continuous, Levels, Source
from torchicc.limits import check_memory
from torchicc.streams import stream

P = ParamSpec("P")
T = TypeVar("T")

MOST_SETS = 8192
"""The most sets of values that are counted one by one."""
NUM_KNOTS = 65
"""Those of a map for continuous values."""

_NUM_DRAWN = 2**15  # sets that stand for all, where those cannot be counted
_MOST_COUNTED_VALUES = 2**22
_PART = 2**20  # values that are drawn at once
_EVEN_SHARE = 0.125  # of the knots, which are spread over all values whatever the function is
_MOST_DOUBT = 0.05  # the relative standard error of a sampled variance


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """The `function` of `num_users` values from `source`, in a block of `num_slots` slots.

    A link makes it from its arguments, and hands it to its code with every call.
    """

    function: FunctionSet
    source: Source
    num_users: int
    num_slots: int
    peak_power: float | None
    """The limit on |x|² in any slot. The limit on its mean is 1."""
    dtype: torch.dtype
    """The link's real precision."""
    device: torch.device

    def tensor(self, values: object) -> Tensor:
        """Real `values` with the link's precision and device."""
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    @functools.cached_property
    def _function_key(self) -> Hashable:
        """A user's function may read a setting that changes, so some results are part of this."""
        if self.function.is_known_by_arguments():
            return self.function.key()
        count = min(max(2**14 // self.num_users, 16), 256)
        with _apart_from_the_caller():
            results = self.function(next(_drawn(self, count, "key"))).flatten()
        return self.function.key(), tuple(results.tolist()) if has_values(results) else None


class _Statistics:
    """A task as a key, which holds all that its values and its function depend on."""

    def __init__(self, task: Task) -> None:
        self.task = task
        law = type(task.source), task.source.points, task.source.probabilities
        self.key = task._function_key, law, task.num_users, task.dtype, task.device

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Statistics) and self.key == other.key


class Moments(NamedTuple):
    """Of each of the function's F results."""

    names: list[str]
    mean: Tensor  # [F]
    variance: Tensor  # [F]
    least: Tensor  # [F]
    largest: Tensor  # [F]
    miss: list[float]  # the squared error of a typical wrong decision; 0 for continuous values
    relative_miss: list[float]  # the same over the variance


class Knots(NamedTuple):
    """The n values at which a map is tabulated, with a rule for the means over the source."""

    values: Tensor  # [n]
    nodes: Tensor  # values [m], on which the mean of a map or of its square is exact
    weights: Tensor  # [m]


class Sets(NamedTuple):
    """S sets of K values that stand for all: either every possible one, or random ones."""

    values: Tensor  # [S, K]
    function: Tensor  # [S, F]
    probability: Tensor  # [S]
    complete: bool


def once_per_task(
    compute: Callable[Concatenate[Task, P], T],
) -> Callable[Concatenate[Task, P], T]:
    """Keep the last few results, as constants. Tasks that differ in slots or peak share them."""

    @functools.lru_cache(maxsize=8)
    def cached(key: _Statistics, *arguments: P.args, **options: P.kwargs) -> T:
        with _apart_from_the_caller():
            return compute(key.task, *arguments, **options)

    @functools.wraps(compute)
    def run(task: Task, /, *arguments: P.args, **options: P.kwargs) -> T:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(run)(task, *arguments, **options)
        return cached(_Statistics(task), *arguments, **options)  # type: ignore[arg-type]

    return run


@contextlib.contextmanager
def _apart_from_the_caller() -> Iterator[None]:
    """Leave inference mode and any checkpoint, which would spoil a result for later calls."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
    ):
        yield


def _drawn(task: Task, count: int, purpose: str) -> Iterator[Tensor]:
    """`count` random sets `[part, K]`, from a stream that no simulation or training uses."""
    generator = stream(0, f"function code {purpose}")
    size = max(_PART // task.num_users, 1)
    for start in range(0, count, size):
        shape = min(size, count - start), task.num_users
        yield task.source(shape, task.tensor(0.0), generator=generator)


def _exact(task: Task, values: Tensor) -> Tensor:
    function: Tensor = task.function(values)
    if not energy(function).isfinite().all():
        raise ValueError(
            f"the function and its square must be finite in {task.dtype} for all values of the "
            "source; narrow value_range, or use double precision"
        )
    return function


@once_per_task
def is_symmetric(task: Task) -> bool:
    """Whether the order of the users is of no account to the function, on random sets."""
    values = next(_drawn(task, 4096, "symmetry"))
    function = _exact(task, values)
    change = function - _exact(task, values.sort().values)
    spread = (function - function.mean(0)).abs().amax(0)
    rounding = 16 * torch.finfo(task.dtype).eps * function.abs().amax(0)
    return bool((change.abs().amax(0) <= 1e-4 * spread + rounding).all())


@once_per_task
def counted_sets(task: Task, ordered: bool) -> Sets | None:
    """Every multiset of levels, or every tuple if `ordered`; None if they are too many."""
    source, users = task.source, task.num_users
    if not isinstance(source, Levels):
        return None
    levels = range(len(source.points))
    if ordered or not is_symmetric(task):
        if users * math.log(len(levels)) > math.log(MOST_SETS + 0.5):
            return None
        indices = torch.tensor(list(itertools.product(levels, repeat=users)))
        log_orders = torch.zeros(len(indices), dtype=torch.float64)
    else:
        count = math.comb(users + len(levels) - 1, users)
        if count > MOST_SETS or count * users > _MOST_COUNTED_VALUES:
            return None
        indices = torch.tensor(list(itertools.combinations_with_replacement(levels, users)))
        counts = torch.zeros(len(indices), len(levels), dtype=torch.float64)
        counts.scatter_add_(1, indices, torch.ones_like(indices, dtype=torch.float64))
        log_orders = -(counts + 1).lgamma().sum(1)
    log_level = torch.tensor(source.probabilities, dtype=torch.float64).log()
    probability = (log_orders + log_level[indices].sum(1)).softmax(0)
    values = task.tensor(source.points)[indices.to(task.device)]
    return Sets(values, _exact(task, values), task.tensor(probability), complete=True)


@once_per_task
def drawn_sets(task: Task) -> Sets:
    """Random sets, which are the same in every run."""
    size = 2 * _NUM_DRAWN * task.num_users * task.dtype.itemsize
    check_memory(f"the decoder's random sets of {task.num_users} values", size, "use fewer users")
    parts = list(_drawn(task, _NUM_DRAWN, "sets"))
    function = torch.cat([_exact(task, part) for part in parts])
    probability = task.tensor(1 / _NUM_DRAWN).expand(_NUM_DRAWN)
    return Sets(torch.cat(parts), function, probability, complete=False)


@once_per_task
def moments(task: Task) -> Moments:
    """Exact where the sets can be counted, and else from 2^15 to 2^20 random ones.

    The variance of a maximum is then good to 0.3% with 20 users, and to 2% with 1,000.
    """
    sets = counted_sets(task, False)
    if sets is None:
        count = min(max(2**24 // task.num_users, _NUM_DRAWN), 2**20)
        function = torch.cat([_exact(task, part) for part in _drawn(task, count, "moments")])
        probability = task.tensor(1 / count).expand(count)
    else:
        function, probability = sets.function, sets.probability
    mean = (probability[:, None] * function).sum(0)
    variance = (probability[:, None] * energy(function - mean)).sum(0)
    least, largest = function.real.aminmax(dim=0)
    names = task.function.result_names(next(_drawn(task, 2, "names")))
    is_constant = (least == largest) | (variance <= 1e-30 * (largest - least).square())
    if is_constant.any():
        name = names[int(is_constant.nonzero()[0])]
        raise ValueError(
            f"the function {name} of {task.num_users} such values is all but constant, so it has "
            "no nmse; use more levels, or fewer users"
        )
    if sets is None:
        _warn_of_rare_sets(names, energy(function - mean) / variance)
    miss = [0.0] * len(names)
    if isinstance(task.source, Levels):
        miss = [_typical_step(result) ** 2 for result in function.T]
    relative_miss = (task.tensor(miss) / variance).tolist()
    return Moments(names, mean, variance, least, largest, miss, relative_miss)


def _typical_step(results: Tensor) -> float:
    """The median distance between neighbours among `results [S]`, where not from rounding alone."""
    gaps = results.unique().diff()
    rounding = 16 * torch.finfo(results.dtype).eps * results.abs().max()
    return float(gaps[gaps >= rounding.clamp_max(gaps.max())].median())


def _warn_of_rare_sets(names: list[str], squares: Tensor) -> None:
    """`squares [S, F]` are the squared deviations of random sets, over their mean."""
    doubt, worst = (squares.std(0) / math.sqrt(len(squares))).max(0)
    if doubt > _MOST_DOUBT:
        warn(
            f"a few rare sets of values carry the variance of the function {names[int(worst)]}, so "
            f"its nmse may be off by {float(doubt):.0%} or more beyond the interval; read its mse, "
            "or use fewer users"
        )


@once_per_task
def knots(task: Task) -> Knots:
    """The levels, or for continuous values a grid that is dense where the function looks."""
    source = task.source
    if isinstance(source, Levels):
        levels = task.tensor(source.points)
        return Knots(levels, levels, task.tensor(source.probabilities))
    if not isinstance(source, Continuous):
        raise ValueError("a map needs real values; give value_range, num_levels or source")
    shares = _knot_shares(task)
    values = task.tensor(source.quantile(torch.from_numpy(shares))).unique()
    # A map is linear between these shares, so Gauss's rule of two points is exact for its square.
    edges = np.union1d(shares, np.linspace(0, 1, len(source.points)))
    middle, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    offset = width / math.sqrt(12)
    nodes = source.quantile(torch.from_numpy(np.concatenate((middle - offset, middle + offset))))
    return Knots(values, task.tensor(nodes), task.tensor(np.tile(width / 2, 2)))


def _knot_shares(task: Task) -> np.ndarray:
    """The knots as shares of the source's values, dense where E|∂f/∂s| is large.

    Their density follows the cube root of that, as in a quantiser of least squared error. For a
    maximum, most are therefore among the top few K-ths of the values, whatever K is.
    """
    even = np.linspace(0, 1, NUM_KNOTS)
    shape = max(2**22 // max(task.num_users, 64), 256), task.num_users
    shares = torch.rand(shape, generator=stream(0, "function code knots"), dtype=torch.float64)
    slope = _slopes(task, task.tensor(task.source.quantile(shares))).cpu().double()
    if not slope.any():
        return even
    shares, order = shares[slope > 0].sort()
    influence = slope[slope > 0][order].cumsum(0)
    edges = np.interp(even, (influence / influence[-1]).numpy(), shares.numpy())
    gathered = np.r_[0, np.cumsum(np.diff(edges) ** (2 / 3) + 1e-12)]  # between equal influences
    mixed = _EVEN_SHARE * edges + (1 - _EVEN_SHARE) * gathered / gathered[-1]
    return np.interp(even, np.r_[0, mixed, 1], np.r_[0, edges, 1])


def _slopes(task: Task, values: Tensor) -> Tensor:
    """|∂f/∂s| `[S, K]`, summed over results of equal weight. Zero where f has no gradient."""
    total = torch.zeros_like(values)
    with torch.enable_grad():
        values = values.requires_grad_()
        try:
            function = task.function(values)
        except RuntimeError:  # as from a function that goes through NumPy
            return total
        if not function.requires_grad:
            return total
        for result in function.unbind(-1):
            (slope,) = torch.autograd.grad(
                result.sum(), values, retain_graph=True, materialize_grads=True
            )
            slope = slope.abs().nan_to_num(0.0, 0.0)
            total += slope / slope.sum().clamp_min(torch.finfo(slope.dtype).tiny)
    return total
