"""Noise and channel-estimate error."""

from collections.abc import Sequence
from numbers import Real
from typing import overload

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, check_number, check_variance, public, warn_unless
from torchicc._core.correlation import correlation_basis
from torchicc._core.tensors import energy, has_values
from torchicc.streams import normal


def _signal(name: str, value: object) -> Tensor:
    """`value` in at least single precision, since integers and halves would round noise away."""
    x = as_tensor(name, value)
    if x.is_floating_point() or x.is_complex():
        dtype = x.dtype
    else:
        dtype = torch.get_default_dtype()
    return x.to(torch.promote_types(dtype, torch.float32))


def _expands_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `target`, with their first axes aligned."""
    if len(shape) > len(target):
        return False
    return all(size in (1, wanted) for size, wanted in zip(shape, target, strict=False))


@overload
def noise_variance(snr_db: Tensor) -> Tensor: ...
@overload
def noise_variance(snr_db: float) -> float: ...
@public
def noise_variance(snr_db: Tensor | float) -> Tensor | float:
    """The noise variance at which a unit-power signal has this SNR. Infinite SNR gives 0."""
    if isinstance(snr_db, Real):
        return noise_variance(torch.tensor(snr_db, dtype=torch.float64, device="cpu")).item()
    snr = _signal("snr_db", snr_db)
    if snr.is_complex():
        raise TypeError(f"snr_db must be real, got {snr.dtype}")
    variance = 10 ** (-snr / 10)
    if has_values(variance) and not variance.isfinite().all():
        invalid = snr[~variance.isfinite()]
        raise ValueError(
            f"snr_db must be a number whose noise variance is finite in {snr.dtype}, "
            f"got {invalid[0].item():g}"
        )
    return variance


@public
def add_noise(
    x: Tensor, noise_var: float | Tensor, *, generator: torch.Generator | None = None
) -> Tensor:
    """x + w, with w white Gaussian, complex if `x` is, and of total variance `noise_var`.

    `noise_var` is a float, or a tensor over the leading dimensions of `x`. The result has at
    least single precision.
    """
    x = _signal("x", x)
    if isinstance(noise_var, list | tuple):
        noise_var = as_tensor("noise_var", noise_var)
    variance = check_variance("noise_var", noise_var, x)
    if not _expands_to(variance.shape, x.shape):
        raise ValueError(
            f"noise_var {list(variance.shape)} must match the leading dimensions of "
            f"x {list(x.shape)}"
        )
    variance = variance.reshape(variance.shape + (1,) * (x.ndim - variance.ndim))
    # The clamp keeps the root's gradient finite at a variance of 0.
    root = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
    deviation = torch.where(variance > 0, root, 0)
    return x + deviation * normal(x.shape, x, generator=generator, real=not x.is_complex())


@public
def estimate_channel(
    h: Tensor,
    error_var: float,
    *,
    gain: Tensor | float = 1.0,
    correlation: Tensor | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Simulate imperfect CSI: degrade the true `h` to what an MMSE estimator would give.

    It estimates nothing from a signal. `gain` is the mean power of `h`, a float or `[K]`.
    ĥ = (1 − ε)·h + sqrt(ε(1 − ε))·e with e ~ CN(0, gain) and ε = `error_var`, so that the error
    h − ĥ has the variance ε·gain and is uncorrelated with ĥ. A real `h` has a real estimate.

    Args:
        correlation: Between the slots of `h [..., T, N, K]`, as `[T, T]`. The error then changes as
            slowly as the channel does. By default each entry has an error of its own.
    """
    h = _signal("h", h)
    if check_number("error_var", error_var, 0.0, 1.0) == 0:
        return h
    if isinstance(gain, list | tuple):
        gain = as_tensor("gain", gain)
    power = check_variance("gain", gain, h)
    if not _expands_to(power.shape[::-1], h.shape[::-1]):
        raise ValueError(
            f"gain {list(power.shape)} must be one number, or one per user of h {list(h.shape)}"
        )
    if isinstance(gain, Tensor):  # a float keeps its double precision
        gain = power
    deviation = (error_var * (1 - error_var) * gain) ** 0.5
    return (1 - error_var) * h + deviation * _unit_error(h, correlation, generator)


def check_estimate_fits(estimate: Tensor, error_var: float, gain: Tensor) -> None:
    """Warn of an `estimate [..., T, N, K]` in other units than its channel's mean `gain [K]`.

    A receiver takes the size of the error from that gain.
    """
    if error_var == 1 or not estimate.numel():
        return
    expected = (1 - error_var) * gain.mean().to(estimate.real)
    power = energy(estimate.detach()).mean((-3, -2, -1)) / expected
    deepest_fade = min(1e-6 ** (1 / power.numel()), 1e-3)  # of so many blocks at once
    warn_unless(
        (power.amax() > deepest_fade) & (power.mean() < 100),
        "h is far from the mean gain of the link's channel, to which estimate_error is relative; "
        "scale y, h and noise_var to that gain, or build the link with a PathLoss",
    )


def _unit_error(h: Tensor, correlation: Tensor | None, generator: torch.Generator | None) -> Tensor:
    """Gaussian entries of unit variance in the shape of `h`, with this correlation along T."""
    is_real = not h.is_complex()
    if correlation is None or h.is_meta:
        return normal(h.shape, h, generator=generator, real=is_real)
    correlation = as_tensor("correlation", correlation)
    if h.ndim < 3 or correlation.shape != (h.shape[-3],) * 2:
        raise ValueError(
            f"correlation must be [T, T] for h [..., T, N, K], got {list(correlation.shape)} and "
            f"{list(h.shape)}"
        )
    basis = correlation_basis(correlation, h)
    basis = (basis / basis.norm(dim=1, keepdim=True)).to(h.dtype)
    shape = *h.shape[:-3], basis.shape[1], h.shape[-2] * h.shape[-1]
    return (basis @ normal(shape, h, generator=generator, real=is_real)).view(h.shape)
