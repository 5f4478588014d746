"""The effective noise and the computation rate. All of it is differentiable.

Each user sends unit power, a relay sees y = Σ h_l·x_l + z, and wants Σ a_l·x_l.
"""

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, batch_shape, check_variance, public
from torchicc._core.tensors import energy, has_values, resolution


@public
def mmse_scaling(h: Tensor, a: Tensor, noise_var: float | Tensor) -> Tensor:
    """The α `[...]` of least effective noise, a·h† / (noise_var + |h|²), for `h, a [..., L]`."""
    h, a, noise_var = _check_arguments(h, a, noise_var)
    return (a * h.conj()).sum(-1) / (noise_var + energy(h).sum(-1))


@public
def effective_noise(
    h: Tensor, a: Tensor, noise_var: float | Tensor, scaling: Tensor | None = None
) -> Tensor:
    """The variance `[...]` of α·y - Σ a_l·x_l, which is |α·h - a|² + |α|²·noise_var.

    Args:
        h: The gains, `[..., L]`, complex or real.
        a: The coefficients, `[..., L]`.
        scaling: α, `[...]`; `mmse_scaling` by default.
    """
    h, a, noise_var = _check_arguments(h, a, noise_var)
    if scaling is None:
        scaling = mmse_scaling(h, a, noise_var)
    scaling = as_tensor("scaling", scaling)
    batch_shape(h=h.shape[:-1], a=a.shape[:-1], scaling=scaling.shape)
    return energy(scaling[..., None] * h - a).sum(-1) + energy(scaling) * noise_var


@public
def computation_rate(
    h: Tensor, a: Tensor, noise_var: float | Tensor, scaling: Tensor | None = None
) -> Tensor:
    """max(0, -log₂ `effective_noise`) in bits per channel use, `[...]`; half of that for real h.

    With the default scaling the noise is |a|² - |h·a†|² / (noise_var + |h|²). Where the rate is 0
    so is its gradient. The zero vector has rate 0.

    >>> h = torch.tensor([1 + 0j, 1j])
    >>> round(float(computation_rate(h, h, 1 / 15.5)), 4)  # log₂(1/2 + SNR)
    4.0
    """
    h, a = as_tensor("h", h), as_tensor("a", a)
    noise = effective_noise(h, a, noise_var, scaling)
    is_equation = (a != 0).any(-1)
    noise = noise.where(is_equation, 1.0).clamp(torch.finfo(noise.dtype).tiny, 1)
    rate = noise.reciprocal().log2()
    return rate if h.is_complex() else rate / 2


def rounding_noise(dtype: torch.dtype) -> float:
    """The least noise variance that a relay assumes, relative to the received power.

    A relay inverts nothing, so that only the rounding of y and α limits it. This is 20 dB or more
    above that rounding.
    """
    return resolution(dtype) ** 2


def assumed_noise(h: Tensor, noise_var: float | Tensor) -> Tensor:
    """Check `h [..., L]`, and raise `noise_var` to what its precision can resolve."""
    if not isinstance(h, Tensor) or not (h.is_complex() or h.is_floating_point()):
        kind = h.dtype if isinstance(h, Tensor) else type(h).__name__
        raise TypeError(f"h must be a complex or real floating-point tensor, got {kind}")
    if h.ndim == 0 or h.shape[-1] == 0:
        raise ValueError(f"h must have shape [..., L], got {list(h.shape)}")
    noise_var = check_variance("noise_var", noise_var, h)
    batch_shape(h=h.shape[:-1], noise_var=noise_var.shape)
    power = energy(h.detach()).sum(-1)
    if has_values(power) and not power.isfinite().all():
        raise ValueError(f"h must be finite, and so must |h|² in {h.dtype}")
    floor_without_signal = torch.finfo(h.dtype).tiny ** 0.5
    floor = torch.where(power == 0, floor_without_signal, rounding_noise(h.dtype) * power)
    return noise_var.clamp_min(floor)


def _check_arguments(
    h: Tensor, a: Tensor, noise_var: float | Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    h, a = as_tensor("h", h), as_tensor("a", a)
    noise_var = assumed_noise(h, noise_var)
    if a.shape[-1:] != h.shape[-1:]:
        raise ValueError(f"a must be a tensor [..., {h.shape[-1]}] like h, got {list(a.shape)}")
    if has_values(a) and not a.isfinite().all():
        raise ValueError("a must be finite, got NaN or infinity")
    batch_shape(h=noise_var.shape, a=a.shape[:-1])
    return h, a, noise_var
