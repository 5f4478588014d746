"""Min-sum decoding of a binary code as tensor ops, with the words on the last axis.

Beliefs and messages are log P(0)/P(1), for which a check multiplies the signs.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchicc.coding.sum_product import RANGE, RULED_OUT, run_sweeps, update_checks
from torchicc.coding.tanner import TannerGraph


def clipped(llr: Tensor, clip: Tensor) -> Tensor:
    """What a decoder starts from: LLRs within ±`clip`, and a large number for certainty."""
    certain = llr.abs() > torch.finfo(llr.dtype).max / 2
    return torch.where(certain, -RULED_OUT * llr.detach().sign(), llr.clamp(-clip, clip))


def check_update(incoming: Tensor, weight: Tensor, offset: Tensor) -> Tensor:
    """For each bit `[degree, ...]`, the others' sign times max(weight·min − offset, 0)."""
    sizes = incoming.abs().clamp_max(RANGE)
    least, at = sizes.min(0, keepdim=True)
    own = torch.arange(len(sizes), device=sizes.device)[:, None, None] == at
    second = sizes.masked_fill(own, RANGE).amin(0, keepdim=True)
    least, second = ((weight * x - offset).relu() for x in (least, second))
    signs = 1 - 2 * (incoming < 0).to(incoming.dtype)
    return signs.prod(0) * signs * torch.where(own, second, least)


def sweep(
    beliefs: Tensor,
    messages: list[Tensor],
    groups: list[Tensor],
    layered: bool,
    damping: Tensor,
    weight: Tensor,
    offset: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """One iteration of min-sum on `beliefs [n, B]`."""
    return update_checks(
        lambda incoming: check_update(incoming, weight, offset),
        beliefs,
        messages,
        groups,
        layered,
        damping,
    )


def is_codeword(beliefs: Tensor, groups: list[Tensor]) -> Tensor:
    """Whether no bit is tied, and the bits satisfy every check, `[B]`."""
    ones, valid = beliefs < 0, (beliefs != 0).all(0)
    for index in groups:
        valid = valid & (ones[index].sum(0) % 2 == 0).all(0)
    return valid


def propagate(
    evidence: Tensor,
    graph: TannerGraph,
    damping: Tensor,
    weight: Tensor,
    offset: Tensor,
    clip: Tensor,
    early_stop: bool,
    iterate: Callable[..., Any],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The bits, flags, posteriors and iteration counts of some words.

    `evidence` is LLRs `[B, n, 1]` or log probabilities `[B, n, 2]`, and so are the posteriors.
    """
    values = evidence.shape[-1]
    groups = [index[:, 0].to(evidence.device) for index in graph.groups()]
    channel = evidence.permute(2, 1, 0).contiguous().clamp_min(torch.finfo(evidence.dtype).min)
    beliefs = clipped(channel[0] - channel[1] if values == 2 else -channel[0], clip)
    schedule = zip(damping, weight, offset, strict=True)
    result, used = run_sweeps(
        sweep, is_codeword, beliefs, groups, graph.layered, schedule, early_stop, iterate
    )
    llr = -result.T.contiguous()
    soft = logsigmoid(torch.stack((-llr, llr), -1)) if values == 2 else llr[..., None]
    return (llr > 0).long(), is_codeword(result, groups), soft, used
