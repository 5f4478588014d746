"""The values of `AnalogLink`: their law, and how they are brought to unit power."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, check_entries, warn_unless
from torchicc._core.tensors import energy, root_mean_square
from torchicc.aircomp import Streams

NUM_PROBES = 2048


class Standardization(NamedTuple):
    """A user sends (ψ(value) − mean)/deviation, for each of the function's D components."""

    mean: Tensor  # [K, D]
    deviation: Tensor  # [K, D]
    ends: Tensor | None  # the least and the largest ψ, where they are real and known, [2, K, D]
    is_real: bool  # whether the receiver may drop the imaginary part of the sums
    coherence: Tensor | None = None  # how alike each stream's users are, if that is known, [Q]


Scale = float | Tensor | Standardization | None


def quantiles(value_range: tuple[float, float] | None, like: Tensor) -> Tensor:
    """Equally likely values of the uniform law on `value_range`, or else of CN(0, 1)."""
    steps = torch.arange(NUM_PROBES, dtype=like.dtype, device=like.device)
    quantile = (steps + 0.5) / NUM_PROBES
    if value_range is not None:
        low, high = value_range
        return low + (high - low) * quantile
    power = -quantile.log()
    phases = 2 * math.pi * steps[:8, None] / 8
    return ((power / power.mean()).sqrt() * torch.exp(1j * phases)).flatten()


def standardize_by_law(function: Streams, probes: Tensor, is_real: bool) -> Standardization:
    """For values that follow the law of the equally likely `probes [n]`."""
    features = function.pre(probes[:, None].expand(-1, len(function.assignment)))
    mean = features.mean(0)
    ends = None
    if not features.is_complex():
        ends = torch.stack(tuple(features.detach().aminmax(dim=0)))
    return Standardization(mean, root_mean_square(features - mean), ends, is_real)


def standardize_by_scale(
    function: Streams,
    probes: Callable[[], Tensor],
    scale: float | Tensor,
    like: Tensor,
    is_real: bool,
) -> Standardization:
    """For values whose ψ has the root mean square `scale`, one number or `[K, D]`."""
    users = len(function.assignment)
    deviation = as_tensor("scale", scale).to(like)
    valid = (deviation > 0) & deviation.isfinite()
    check_entries(deviation, valid, "scale must be positive and finite")
    if deviation.ndim == 2:
        deviation = deviation.expand(users, -1)
    else:  # only a trial tells the number of components
        deviation = deviation.expand(function.pre(probes()[:, None].expand(-1, users)).shape[1:])
    return Standardization(torch.zeros_like(deviation), deviation, None, is_real)


def check_power(values: Tensor, function: Streams) -> None:
    """Warn of values that are not of unit power, as CN(0, 1) is, and so make the SNR untrue."""
    senders = [user for users in function.users for user in users]
    power = energy(values.detach()[..., senders])
    if not power.numel():
        return
    tolerance = 0.2 + 6 / math.sqrt(power.numel())
    excess = power.mean() - 1
    warn_unless(
        (excess > -tolerance) & (excess < tolerance + 30 / power.numel()),
        "the values are far from the mean power of 1 that the SNR assumes; "
        "use send, which scales them",
    )
