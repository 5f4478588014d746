"""The known word that each user adds to its parity, so that a missing user is noticed."""

import torch
from torch import Tensor

from torchicc.streams import integers, stream


def draw_signatures(num_users: int, length: int, q: int) -> Tensor:
    """One word over F_q for each user, `[K, length]`. They are the same in every link."""
    return integers(q, (num_users, length), torch.empty(0), generator=stream(0, "signatures"))


def remove_signatures(log_probs: Tensor, signatures: Tensor, active: Tensor) -> Tensor:
    """Shift `log_probs [B, length, q]` by the signatures of the users `active [B, K]`."""
    shift, q = (active[..., None] * signatures.to(active.device)).sum(1), log_probs.shape[-1]
    return log_probs.gather(2, (shift[..., None] + torch.arange(q, device=active.device)) % q)
