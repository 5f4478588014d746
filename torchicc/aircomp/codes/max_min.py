"""ChannelComp's design (Razavikia, da Silva and Fischione, arXiv 2310.06532)."""

import math

import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc.aircomp.codes.maps import Map
from torchicc.aircomp.codes.tables import knot_counts, scaled_to_limits
from torchicc.aircomp.codes.task import Sets, Task, counted_sets, knots, moments, once_per_task
from torchicc.limits import TooLargeError, check_memory
from torchicc.streams import stream

_MOST_PAIRS = 2**23  # of multisets
_RENEWAL = 20  # steps, after which the closest pairs are sought again
_NUM_CLOSEST = 1024


class MaxMin(Map):
    """The map that maximises the least |v_i − v_j|²/|f_i − f_j| over all noiseless sums v.

    ChannelComp (arXiv 2310.06532) finds it by a semidefinite relaxation. Here, gradient ascent on a
    soft minimum runs from random tables, and the one with the largest true minimum is kept. It
    needs discrete levels, with at most 4,096 multisets.

    Args:
        starts: The number of random tables.
        steps: Those of the ascent.
        seed: Which random tables they are.
    """

    def __init__(self, starts: int = 16, steps: int = 400, seed: int = 0) -> None:
        super().__init__()
        self.starts = check_count("starts", starts, 1, 256)
        self.steps = check_count("steps", steps, 1, 10_000)
        self.seed = check_count("seed", seed, 0)

    def forward(self, task: Task) -> Tensor:
        return _design(task, task.num_slots, task.peak_power, self.starts, self.steps, self.seed)


@once_per_task
def _design(
    task: Task, num_slots: int, peak_power: float | None, starts: int, steps: int, seed: int
) -> Tensor:
    """The table `[n, 2T]`. The slots and the peak are arguments, to be part of the key."""
    sets = counted_sets(task, False)
    if sets is None or len(sets.values) ** 2 > 2 * _MOST_PAIRS:
        raise TooLargeError(
            "the max-min design compares all pairs of multisets, so it needs discrete levels with "
            f"at most {math.isqrt(2 * _MOST_PAIRS)} multisets"
        )
    num_pairs = len(sets.values) ** 2 // 2
    size = 3 * num_pairs * len(knots(task).values) * task.dtype.itemsize
    check_memory("the pairs of the max-min design", size, "use fewer levels")
    differences = _differences(task, sets)
    shape = starts, len(knots(task).values), 2 * num_slots
    tables = torch.randn(shape, generator=stream(seed, "max-min"), dtype=torch.float64)
    tables = task.tensor(tables).requires_grad_()
    optimizer = torch.optim.Adam([tables])
    for step in range(steps):
        progress = step / steps
        if step % _RENEWAL == 0:
            closest = _closest(differences, scaled_to_limits(task, tables))
        with torch.enable_grad():
            ratios = (closest @ scaled_to_limits(task, tables)).square().sum(-1)
            sharpness = 0.5 * 100**progress
            loss = (-sharpness * (ratios + 1e-12).log()).logsumexp(-1).sum() / sharpness
            (tables.grad,) = torch.autograd.grad(loss, tables)
        optimizer.param_groups[0]["lr"] = 0.1 * 0.01**progress
        optimizer.step()
    designs = scaled_to_limits(task, tables)
    least = (_closest(differences, designs) @ designs).square().sum(-1).amin(-1)
    return designs[least.argmax()]


def _differences(task: Task, sets: Sets) -> Tensor:
    """Rows d `[P, n]` such that |d·table|² is the ratio of a pair with different functions.

    Many pairs differ by the same counts. Of those, only the one of the largest gap matters.
    """
    counts = knot_counts(task)
    function = sets.function / moments(task).variance.sqrt()
    first, second = torch.triu_indices(len(counts), len(counts), 1, device=task.device)
    gaps = (function[first] - function[second]).norm(dim=-1)
    # A random sum of the counts labels each difference, in far less memory than it takes itself.
    labels = torch.randint(2**40, (counts.shape[1],), generator=stream(0, "max-min labels"))
    labels = (counts.round().long() * labels.to(task.device)).sum(1)
    distinct, group = (labels[first] - labels[second]).abs().unique(return_inverse=True)
    gap = gaps.new_zeros(len(distinct)).scatter_reduce(0, group, gaps, "amax")
    pair = torch.zeros_like(distinct).scatter(0, group, torch.arange(len(gaps), device=task.device))
    matters = (gap > 1e-5) & (distinct > 0)
    pair, gap = pair[matters], gap[matters]
    return (counts[first[pair]] - counts[second[pair]]) * gap.rsqrt()[:, None]


def _closest(differences: Tensor, tables: Tensor) -> Tensor:
    """For each of the `tables [starts, n, 2T]`, the rows of its least ratios."""
    count = min(_NUM_CLOSEST, len(differences))
    rows = []
    for table in tables:
        ratios = (differences @ table).square().sum(-1)
        rows.append(differences[ratios.topk(count, largest=False, sorted=False).indices])
    return torch.stack(rows)
