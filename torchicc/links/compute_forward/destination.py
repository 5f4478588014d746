"""The destination: choosing among the relays' offers, and solving their equations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import TooLargeError, as_tensor, batch_shape, public
from torchicc.algebra import MessageSpace
from torchicc.execution import chunks

_MOST_CHOICES = 2**14


class Recovery(NamedTuple):
    """What the destination makes of the equations."""

    messages: Tensor
    """`[..., L, k]`; zeros where `solved` is False."""
    solved: Tensor
    """`[...]`: False reports a rank failure. A wrongly decoded equation goes unnoticed."""


def check_choices(offers: int, relays: int) -> None:
    """Refuse a selection among too many sets of equations."""
    if offers ** min(relays, 64) > _MOST_CHOICES:
        raise TooLargeError(
            f"{offers} offers from each of {relays} relays make {offers}^{relays} choices, and "
            f"the limit is {_MOST_CHOICES}; use fewer offers"
        )


@public
def select_equations(space: MessageSpace, offers: Tensor, noise: Tensor) -> Tensor:
    """One vector `[..., R, L]` from each relay's `offers [..., R, C, L]`, before any decoding.

    Of all C^R choices that have full rank it takes the one whose worst needed equation has the
    least effective `noise [..., R, C]`. An offer with infinite noise counts as no equation. If
    there is no such choice, each relay keeps its own best.
    """
    offers, noise = as_tensor("offers", offers), as_tensor("noise", noise)
    if offers.ndim < 3 or noise.shape != offers.shape[:-1]:
        raise ValueError(
            f"offers and noise must be [..., R, C, L] and [..., R, C], "
            f"got {list(offers.shape)} and {list(noise.shape)}"
        )
    *batch, relays, count, users = offers.shape
    check_choices(count, relays)
    if count == 1:
        return offers[..., 0, :]
    offers = offers.reshape(-1, relays, count, users)
    noise = noise.reshape(-1, relays, count)
    choices = all_tuples(count, relays, offers.device)
    parts = chunks(len(offers), len(choices) * relays * users, offers.device)
    best = torch.cat([_best_choice(space, offers[part], noise[part], choices) for part in parts])
    chosen = offers.take_along_dim(choices[best][..., None, None], -2)
    return chosen.view(*batch, relays, users)


def all_tuples(size: int, length: int, device: torch.device) -> Tensor:
    """Every tuple of `length` integers below `size`, `[size^length, length]`."""
    axes = [torch.arange(size, device=device)] * length
    return torch.cartesian_prod(*axes).view(-1, length)


def _best_choice(space: MessageSpace, offers: Tensor, noise: Tensor, choices: Tensor) -> Tensor:
    """The index `[B]` of the best of `choices [C^R, R]`. Ties go to the least total noise."""
    _, relays, _, users = offers.shape
    relay = torch.arange(relays, device=offers.device)
    sorted_noise, order = noise[:, relay, choices].sort(-1)  # [B, choices, R]
    worst_needed = torch.zeros_like(sorted_noise[..., 0])
    for field in space.fields:
        rows = field.reduce(offers)[:, relay, choices]
        needed = field.independent_rows(rows.take_along_dim(order[..., None], -2))
        singular = needed.sum(-1) < users
        worst_in_field = sorted_noise.where(needed, 0.0).amax(-1).masked_fill(singular, math.inf)
        worst_needed = worst_needed.maximum(worst_in_field)
    beaten = worst_needed > worst_needed.amin(-1, keepdim=True)
    # Infinite noise would make the totals tie, so such equations are counted first.
    is_lost = sorted_noise.isinf()
    num_lost = is_lost.sum(-1).masked_fill(beaten, relays + 1)
    beaten = num_lost > num_lost.amin(-1, keepdim=True)
    return sorted_noise.masked_fill(is_lost, 0.0).sum(-1).masked_fill(beaten, math.inf).argmin(-1)


@public
def solve_equations(
    space: MessageSpace, coefficients: Tensor, equations: Tensor, noise: Tensor | None = None
) -> Recovery:
    """The L messages behind `equations [..., R, k]`, from the first L independent ones.

    Args:
        coefficients: Ring elements, `[..., R, L]`.
        noise: `[..., R]`. If given, equations are taken from the least noise upwards, and one
            with infinite noise is never taken.

    >>> from torchicc.coding.signal import SignalCode
    >>> space, a = SignalCode(1, taps=[1]).space, torch.tensor([[1, 1], [1, 4]])
    >>> solve_equations(space, a, torch.tensor([[2], [2]])).solved  # as 4 = 1 in F_9
    tensor(False)
    """
    x, y = space.ring.coordinates(coefficients, "coefficients")
    equations = as_tensor("equations", equations)
    by_field = list(space.split(equations, "equations"))
    if x.ndim < 2 or equations.shape[-2:-1] != x.shape[-2:-1]:
        raise ValueError(
            f"coefficients [..., R, L] and equations [..., R, k] must agree in R, "
            f"got {list(x.shape)} and {list(equations.shape)}"
        )
    relays, users = x.shape[-2:]
    if noise is None:
        noise = torch.zeros(relays, device=x.device)
    noise = as_tensor("noise", noise)
    shape = batch_shape(
        coefficients=x.shape[:-1], equations=equations.shape[:-1], noise=noise.shape
    )
    noise, order = noise.expand(shape).sort(dim=-1, stable=True)
    solved = x.new_ones(shape[:-1], dtype=torch.bool)
    if relays < users:
        return Recovery(x.new_zeros(*shape[:-1], users, space.dimension), ~solved)

    def by_noise(rows: Tensor) -> Tensor:
        return rows.expand(*shape, -1).take_along_dim(order[..., None], -2)

    messages = []
    for field, labels in by_field:
        matrix = by_noise(field.reduce_coordinates(x, y))
        right_side = by_noise(labels)
        independent = field.independent_rows(matrix * noise.isfinite()[..., None])
        solved = solved & (independent.sum(-1) == users)
        taken = (~independent).argsort(dim=-1, stable=True)[..., :users, None]
        identity = torch.eye(users, dtype=matrix.dtype, device=matrix.device)
        square = matrix.take_along_dim(taken, -2).where(solved[..., None, None], identity)
        messages.append(field.solve(square, right_side.take_along_dim(taken, -2)))
    return Recovery(torch.cat(messages, -1) * solved[..., None, None], solved)
