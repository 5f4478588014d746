"""The values of `AnalogLink`: their law, and how they are brought to unit power."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.aircomp import Streams
from torchicc.checks import as_tensor, has_values
from torchicc.planes import energy

PROBES = 2048


class Source(NamedTuple):
    """The law of what each user's pre-processing gives."""

    mean: Tensor  # [K, D]
    deviation: Tensor  # [K, D]
    ends: Tensor | None  # the least and the largest of real ones, [2, K, D]


Scale = float | Tensor | Source | None


def quantiles(value_range: tuple[float, float] | None, like: Tensor) -> Tensor:
    """Equally likely values of the uniform law on `value_range`, or else of CN(0, 1)."""
    steps = torch.arange(PROBES, dtype=like.dtype, device=like.device)
    quantile = (steps + 0.5) / PROBES
    if value_range is not None:
        low, high = value_range
        return low + (high - low) * quantile
    power = -quantile.log()
    turns = steps[:8, None] / 8
    return ((power / power.mean()).sqrt() * torch.exp(2j * math.pi * turns)).flatten()


def standardization(
    function: Streams, values: Callable[[], Tensor], scale: Scale, like: Tensor
) -> Source:
    """How pre-processed values are standardised: by the law of `values()`, or by `scale`."""
    if isinstance(scale, Source):
        return scale
    users = len(function.assignment)
    if scale is not None:
        scale = as_tensor("scale", scale).to(like)
        if has_values(scale) and not ((scale > 0) & scale.isfinite()).all():
            raise ValueError(f"scale must be positive and finite, got {scale.min().item()}")
    if scale is not None and scale.ndim == 2:
        probes = scale.expand(1, users, -1)
    else:
        probes = function.pre(values()[:, None].expand(-1, users))
    if scale is not None:
        deviation = scale.expand(probes.shape[1:])
        return Source(torch.zeros_like(deviation), deviation, None)
    mean = probes.mean(0)
    ends = None if probes.is_complex() else torch.stack(tuple(probes.detach().aminmax(dim=0)))
    return Source(mean, root_mean_square(probes - mean), ends)


def strongest_user(function: Streams, features: Tensor) -> Tensor:
    """For `features [n, K, D]`, the deviation `[K, D]` of each stream's strongest user."""
    own = root_mean_square(features)
    members = function.membership(own)
    strongest = (members[..., None] * own).amax(1)
    return (members.T @ strongest).clamp_min(torch.finfo(own.dtype).tiny)


def root_mean_square(features: Tensor) -> Tensor:
    """Over the first axis, without overflow or underflow, and never quite zero."""
    tiny = torch.finfo(features.dtype).tiny
    planes = torch.view_as_real(features) if features.is_complex() else features[..., None]
    peak = planes.detach().abs().amax((0, -1)).clamp_min(tiny**0.75)
    return peak * energy(features / peak).mean(0).clamp_min(1e-12).sqrt()
