"""Real values in digital AirComp: their rounding, and their sum from the sums of digits."""

import torch
from torch import Tensor

from torchicc.aircomp.digits import FixedPoint


def quantizer(p: int, digits: int, stochastic: bool = False) -> FixedPoint:
    """Rounds reals in [−1, 1] to integers of so many base-p digits."""
    if p**digits > FixedPoint.most_levels:
        raise ValueError(f"p^digits must be at most 2^48 for real values, got {p}^{digits}")
    return FixedPoint(p**digits, stochastic=stochastic)


def real_sum(digits: Tensor, logits: Tensor, unsure: Tensor, senders: Tensor, p: int) -> Tensor:
    """The sums of reals in double precision. Where a block is `unsure`, posterior means."""
    length, q = logits.shape[-2:]
    symbols = torch.arange(q, dtype=logits.dtype, device=logits.device)
    means = (logits.clamp_min(-60).exp() @ symbols).where(unsure[..., None, None], digits)
    places = p ** torch.arange(length - 1, -1, -1, device=logits.device)
    rounding, terms = quantizer(p, length), senders[..., None]
    total = (means.double() @ places.double()).minimum(terms * rounding.largest)
    return rounding.dequantize(total, terms, dtype=torch.float64)


def block_power(x: Tensor) -> Tensor:
    """The measured power `[B]` of `x [B, K, n]`: rounded reals have no quite uniform digits."""
    power = x.square().mean((1, 2))
    return power.where(power > 0, 1.0)
