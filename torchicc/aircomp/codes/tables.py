"""A map as a table `[U, n, 2T]`: for U = 1 or K users, the symbols of each of the n knots.

The last axis holds the real and the imaginary part of each slot in turn. Between two knots, a map
is linear. Its mean power and its peak are therefore exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.aircomp.codes.task import Sets, Task, counted_sets, drawn_sets, knots, once_per_task

_TINY = 1e-30


class _Place(NamedTuple):
    """Where values lie among the knots."""

    below: Tensor  # the index of the knot below
    fraction: Tensor  # of the way to the next one


def _locate(task: Task, values: Tensor) -> _Place:
    grid = knots(task).values
    index = torch.bucketize(values.detach().contiguous(), grid[1:-1], right=True)
    fraction = (values - grid[index]) / grid.diff()[index]
    return _Place(index, fraction)


def look_up(task: Task, table: Tensor, values: Tensor) -> Tensor:
    """The symbols `[..., K, 2T]` of `values [..., K]`."""
    index, fraction = _locate(task, values)
    users, count, _ = table.shape
    index = index + count * torch.arange(users, device=index.device)
    rows = table.flatten(0, 1)
    below = rows.index_select(0, index.flatten()).view(*index.shape, rows.shape[1])
    above = rows.index_select(0, index.flatten() + 1).view_as(below)
    return below + fraction[..., None] * (above - below)


def _hats(task: Task, values: Tensor) -> Tensor:
    """The weight `[S, n]` of each knot in the sum of a shared map over `values [S, K]`."""
    total = values.new_zeros(len(values), len(knots(task).values))
    for rows, part in zip(total.split(1024), values.split(1024), strict=True):
        index, fraction = _locate(task, part)
        rows.scatter_add_(1, index, 1 - fraction).scatter_add_(1, index + 1, fraction)
    return total


def sets_for(task: Task, per_user: bool) -> Sets:
    """The sets on which a shared map, or one for each user, is decoded."""
    return counted_sets(task, per_user) or drawn_sets(task)


@once_per_task
def knot_counts(task: Task) -> Tensor:
    """How often each knot occurs in each set of a shared map, `[S, n]`."""
    return _hats(task, sets_for(task, False).values)


def noiseless_sums(task: Task, table: Tensor) -> Tensor:
    """What each of the `sets_for` this table adds up to, `[S, 2T]`."""
    if len(table) == 1:  # at a cost that does not grow with K
        return knot_counts(task) @ table[0]
    return look_up(task, table, sets_for(task, True).values).sum(1)


class _Rule(NamedTuple):
    """The means over the source that give those of a map and of its square."""

    single: Tensor  # of each knot's weight in a value, [n]
    square: Tensor  # of that weight's square, [n]
    neighbours: Tensor  # of its product with the next knot's, [n - 1]


@once_per_task
def _rule(task: Task) -> _Rule:
    _, nodes, weights = knots(task)
    hats = _hats(task, nodes[:, None])
    return _Rule(weights @ hats, weights @ hats.square(), weights @ (hats[:, 1:] * hats[:, :-1]))


def mean_symbols(task: Task, table: Tensor) -> Tensor:
    """The mean over the source, `[U, 1, 2T]`."""
    return (_rule(task).single @ table)[:, None]


def mean_power(task: Task, table: Tensor) -> Tensor:
    """The mean of |x|² over the source and the slots, `[U]`."""
    rule = _rule(task)
    cross = (table[:, 1:] * table[:, :-1]).sum(-1)
    return (table.square().sum(-1) @ rule.square + 2 * cross @ rule.neighbours) / task.num_slots


def slot_power(table: Tensor) -> Tensor:
    """|x|² of each knot and slot, `[U, n, T]`."""
    return table.unflatten(-1, (-1, 2)).square().sum(-1)


def scaled_to_limits(task: Task, table: Tensor, *, together: bool = False) -> Tensor:
    """The largest copy of each map that keeps a mean power of 1, and the peak limit.

    The mean carries nothing, and is taken off. Under a peak limit, an offset can lower the peak.
    The map is then centred on its mean, on the middle of its range or as it is, whichever lets it
    be the largest. The gradient passes through the scale.

    Args:
        together: Give all maps the scale of the strongest, as the users of a weighted sum need.
    """
    size = table.detach().abs().amax((1, 2), keepdim=True)
    if together:
        size = size.max()
    table = table / size.clamp_min(_TINY)
    centred = table - mean_symbols(task, table)
    if task.peak_power is None:
        load = mean_power(task, centred)
    else:
        middle = (table.amax(1, keepdim=True) + table.amin(1, keepdim=True)) / 2
        choices = torch.stack((table, table - middle, centred))
        power = mean_power(task, choices.flatten(0, 1)).view(3, -1)
        peak = slot_power(choices).amax((2, 3))
        load, best = torch.maximum(power, peak / task.peak_power).min(0)
        centred = choices[best, torch.arange(len(table), device=best.device)]
    if together:
        load = load.amax(0, keepdim=True)
    return centred * load.clamp_min(_TINY**0.5).rsqrt()[:, None, None]


def clipped_to_power(task: Task, table: Tensor) -> Tensor:
    """Shrink each map whose varying part has a power above 1, so that no other has to shrink."""
    excess = mean_power(task, table - mean_symbols(task, table)).clamp_min(1)
    return table * excess.rsqrt()[:, None, None]


def clipped_to_peak(task: Task, table: Tensor) -> Tensor:
    """Pull in the points beyond the peak limit. That trains faster than to shrink all of them."""
    if task.peak_power is None:
        return table
    excess = (slot_power(table) / task.peak_power).clamp_min(1)
    return table * excess.rsqrt().repeat_interleave(2, -1)
