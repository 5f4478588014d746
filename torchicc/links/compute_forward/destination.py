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
    least effective `noise [..., R, C]`. If there is none, each relay keeps its own best.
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
    relay = torch.arange(relays, device=offers.device)
    choices = torch.cartesian_prod(*[torch.arange(count, device=relay.device)] * relays).view(
        -1, relays
    )
    offers, noise = offers.reshape(-1, relays, count, users), noise.reshape(-1, relays, count)
    best = []
    for part in chunks(len(offers), len(choices) * relays * users, offers.device):
        levels, order = noise[part][:, relay, choices].sort(-1)  # [B, choices, R]
        worst = torch.zeros_like(levels[..., 0])
        for field in space.fields:
            rows = field.reduce(offers[part])[:, relay, choices]
            used = field.independent_rows(rows.take_along_dim(order[..., None], -2))
            needed = (levels * used).amax(-1).masked_fill(used.sum(-1) < users, math.inf)
            worst = worst.maximum(needed)
        beaten = worst > worst.amin(-1, keepdim=True)
        best.append(levels.sum(-1).masked_fill(beaten, math.inf).argmin(-1))
    chosen = offers.take_along_dim(choices[torch.cat(best)][..., None, None], -2)
    return chosen.view(*batch, relays, users)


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
    parts = list(space.split(equations, "equations"))
    if x.ndim < 2 or equations.shape[-2:-1] != x.shape[-2:-1]:
        raise ValueError(
            f"coefficients [..., R, L] and equations [..., R, k] must agree in R, "
            f"got {list(x.shape)} and {list(equations.shape)}"
        )
    relays, users = x.shape[-2:]
    noise = torch.zeros(relays, device=x.device) if noise is None else as_tensor("noise", noise)
    shape = batch_shape(
        coefficients=x.shape[:-1], equations=equations.shape[:-1], noise=noise.shape
    )
    noise, order = noise.expand(shape).sort(dim=-1, stable=True)
    solved, messages = x.new_ones(shape[:-1], dtype=torch.bool), []
    if relays < users:
        return Recovery(x.new_zeros(*shape[:-1], users, space.dimension), ~solved)
    for field, part in parts:
        a, u = (
            rows.expand(*shape, -1).take_along_dim(order[..., None], -2)
            for rows in (field.reduce_coordinates(x, y), part)
        )
        used = field.independent_rows(a * noise.isfinite()[..., None])
        solved = solved & (used.sum(-1) == users)
        first = (~used).argsort(dim=-1, stable=True)[..., :users, None]
        identity = torch.eye(users, dtype=a.dtype, device=a.device)
        square = a.take_along_dim(first, -2).where(solved[..., None, None], identity)
        messages.append(field.solve(square, u.take_along_dim(first, -2)))
    return Recovery(torch.cat(messages, -1) * solved[..., None, None], solved)
