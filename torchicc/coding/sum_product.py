"""Sum-product decoding over a prime field as tensor ops, with the words on the last axis.

With flooding, and a weight and damping of 1, this is the decoder of the digital AirComp paper.
Its messages are log ratios to the value 0, which differ from ours only by a constant.

- (12), the box-plus operator, is `convolve`, once `TannerGraph` has applied the entries of H.
- (13), the first messages, is in `propagate`.
- (14) and (15), a check's messages, are `check_update`.
- (16) and (17), a symbol's messages and belief, are `update_checks`.
- Its stopping rule is `is_codeword`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchicc._core.tensors import has_values
from torchicc.coding.tanner import TannerGraph

RANGE = 69.0
"""How far below the best value a probability can be, in nats: a factor of 10^30. The channel is
held to the same range, or no check could overturn a symbol that is confidently wrong."""
RULED_OUT = -1e4
"""Stands in for a channel's log probability of −inf."""


def convolve(x: Tensor, y: Tensor) -> Tensor:
    """The distribution of a sum modulo q, from those of its two terms, `[q, ...]`.

    All products are positive, so small probabilities keep the precision that an FFT would lose.
    """
    q, twice = len(x), torch.cat((y, y))
    total = x[0] * y
    for value in range(1, q):
        total = torch.addcmul(total, x[value], twice[q - value : 2 * q - value])
    return total


def check_update(incoming: Tensor) -> Tensor:
    """For each term of a zero sum, log P(term) given the others' logits `[degree, q, ...]`."""
    degree = len(incoming)
    if degree == 1:
        certain = torch.zeros_like(incoming)
        certain[:, 1:] = -RANGE
        return certain
    weights = (incoming - incoming.amax(1, keepdim=True)).clamp_min(-RANGE).exp()
    terms = (weights / weights.sum(1, keepdim=True)).unbind()
    before, after = [terms[0]], [terms[-1]]
    for step in range(1, degree - 1):
        before.append(convolve(before[-1], terms[step]))
        after.append(convolve(after[-1], terms[-1 - step]))
    others = [after[-1], *map(convolve, before[:-1], after[-2::-1]), before[-1]]
    return torch.stack(others).flip(1).roll(1, 1).log()  # the term is minus the others' sum


def update_checks(
    rule: Callable[[Tensor], Tensor],
    beliefs: Tensor,
    messages: list[Tensor],
    groups: list[Tensor],
    layered: bool,
    damping: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """Update every check once by `rule`. `beliefs [rows, B]` are the channel plus `messages`."""
    start, updated = beliefs, []
    for index, old in zip(groups, messages, strict=True):
        seen = (beliefs if layered else start).index_select(0, index.flatten())
        change = damping * (rule(seen.view_as(old) - old) - old)
        beliefs = beliefs.index_add(0, index.flatten(), change.flatten(0, -2))
        updated.append(old + change)
    return beliefs, updated


def sweep(
    beliefs: Tensor,
    messages: list[Tensor],
    groups: list[Tensor],
    layered: bool,
    damping: Tensor,
    weight: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """One iteration of sum-product on `beliefs [q·n, B]`."""
    return update_checks(
        lambda incoming: weight * check_update(incoming),
        beliefs,
        messages,
        groups,
        layered,
        damping,
    )


def is_codeword(beliefs: Tensor, groups: list[Tensor]) -> Tensor:
    """Whether each symbol has one best value, and these satisfy every check, `[B]`."""
    q = groups[0].shape[1]
    table = beliefs.detach().unflatten(0, (q, -1))
    best = (table == table.amax(0)).flatten(0, 1).int()
    valid = best.sum(0) == table.shape[1]
    values = torch.arange(q, device=beliefs.device)[:, None, None]
    for index in groups:
        valid = valid & ((best[index].sum(0) * values).sum(0) % q == 0).all(0)
    return valid


def run_sweeps(
    sweep: Callable[..., Any],
    is_codeword: Callable[[Tensor, list[Tensor]], Tensor],
    beliefs: Tensor,
    groups: list[Tensor],
    layered: bool,
    schedule: Iterable[tuple[Tensor, ...]],
    early_stop: bool,
    iterate: Callable[..., Any],
) -> tuple[Tensor, Tensor]:
    """Each word's last `beliefs [..., B]` and its iterations, one for each entry of `schedule`."""
    words = beliefs.shape[-1]
    messages = [beliefs.new_zeros(*index.shape, words) for index in groups]
    result, stopped = beliefs, beliefs.new_zeros(words, dtype=torch.bool)
    used = beliefs.new_zeros(words, dtype=torch.int64)
    for settings in schedule:
        beliefs, messages = iterate(sweep, beliefs, messages, groups, layered, *settings)
        result, used = torch.where(stopped, result, beliefs), used + ~stopped
        if early_stop:
            stopped = is_codeword(result, groups)
            if has_values(stopped) and stopped.all():
                break
    return result, used


def propagate(
    log_probs: Tensor,
    graph: TannerGraph,
    damping: Tensor,
    weight: Tensor,
    clip: Tensor,
    early_stop: bool,
    iterate: Callable[..., Any],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The symbols, flags, logits and iteration counts of words `log_probs [B, n, q]`."""
    words, length, q = log_probs.shape
    groups = [index.to(log_probs.device) for index in graph.groups()]
    lowest = torch.finfo(log_probs.dtype).min
    channel = log_probs.permute(2, 1, 0).contiguous().clamp_min(lowest)
    gap = channel - channel.amax(0)
    beliefs = gap.clamp_min(-clip).masked_fill(gap < lowest / 2, RULED_OUT).flatten(0, 1)
    schedule = zip(damping, weight, strict=True)
    result, used = run_sweeps(
        sweep, is_codeword, beliefs, groups, graph.layered, schedule, early_stop, iterate
    )
    table = result.view(q, length, words)
    logits = table.log_softmax(0).permute(2, 1, 0).contiguous()
    return table.max(0).indices.T.contiguous(), is_codeword(result, groups), logits, used
