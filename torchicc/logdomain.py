"""Sums of probabilities, kept in the log domain."""

import torch
from torch import Tensor

from torchicc.checks import has_values

_NEGLIGIBLE = -60.0


def settle_infinities(logits: Tensor) -> Tensor:
    """The same distributions `[..., values]`, with a finite largest logit each.

    +inf makes a value certain, which rules out the others, and several of them tie. Where every
    value is ruled out, nothing is known.
    """
    if has_values(logits) and logits.detach().sum().isfinite():
        return logits
    top = logits.detach().amax(-1, keepdim=True)
    settled = torch.zeros_like(logits).masked_fill(logits < top, -torch.inf)
    return torch.where(top.isinf(), settled, logits)


def logsumexp(logits: Tensor, dim: int, *, keepdim: bool = False) -> Tensor:
    """`torch.logsumexp`, without the underflows that slow `exp` down tenfold at high SNR."""
    if logits.shape[dim] == 1:
        return logits if keepdim else logits.squeeze(dim)
    top, limits = logits.detach().amax(dim, keepdim=True), torch.finfo(logits.dtype)
    terms = (logits - top.clamp(limits.min, limits.max)).clamp_min(_NEGLIGIBLE).exp()
    total = terms.sum(dim, keepdim=True).log() + top
    return total if keepdim else total.squeeze(dim)
