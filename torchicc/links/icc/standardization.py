"""The values of `AnalogLink`: their law, and how they are brought to unit power."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor
from torchicc._core.tensors import energy, has_values
from torchicc.aircomp import Streams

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


def cheaper(function: Streams, features: Tensor, plain: Source, law: Source) -> Source:
    """`plain`, or the `features [n, K, D]` less the mean of their `law` if that saves power."""
    centred = strongest_user(function, features - law.mean)
    saves = (centred.log() - plain.deviation.log()).sum() < 0
    return Source(law.mean, centred, law.ends) if saves else plain


def feasible(function: Streams, sums: Tensor, source: Source, *, real: bool) -> Tensor:
    """Cut real sums to the range that the users can reach, which keeps φ in its domain."""
    if source.ends is None:
        return sums.real if real else sums
    low, high = (function.membership(source.ends) @ source.ends).to(sums.real)
    return sums.real.clamp(low, high)


def check_power(values: Tensor, function: Streams, value_range: tuple[float, float] | None) -> None:
    """Warn of values that do not follow the source, and so make the SNR untrue."""
    if value_range is None and values.numel() and has_values(values):
        sent = energy(values.detach()[..., function.present(values)])
        chance = 0.2 + 6 / math.sqrt(sent.numel())
        if not -chance < float(sent.mean()) - 1 < chance + 30 / sent.numel():
            warnings.warn(
                "the values are far from the mean power of 1 that the SNR assumes; "
                "use send, which scales them",
                stacklevel=4,
            )


def root_mean_square(features: Tensor) -> Tensor:
    """Over the first axis, without overflow or underflow, and never quite zero."""
    tiny = torch.finfo(features.dtype).tiny
    planes = torch.view_as_real(features) if features.is_complex() else features[..., None]
    peak = planes.detach().abs().amax((0, -1)).clamp_min(tiny**0.75)
    return peak * energy(features / peak).mean(0).clamp_min(1e-12).sqrt()
