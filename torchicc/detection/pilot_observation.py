"""What a receiver holds when it must find the channel itself: samples, pilots and a prior."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, batch_shape, check_finite, check_variance, warn_unless
from torchicc._core.correlation import correlation_basis
from torchicc._core.tensors import energy, has_values, resolution
from torchicc.modulation.demapping import check_signal

_MISFIT = 30.0  # a ratio of powers that no fading explains


class PilotObservation(NamedTuple):
    """Blocks of Y = H·[pilots, X] + W."""

    y: Tensor
    """`[..., N, P + T]`, the pilots first."""
    pilots: Tensor
    """`[..., K, P]`."""
    noise_var: Tensor
    """`[...]`."""
    gain: Tensor
    """The prior variance of each gain, `[..., N or 1, K]`."""
    correlation: Tensor | None
    """E[h_t·conj(h_s)]/E|h|² in the order of `y`, `[P + T, P + T]`, or None for block fading."""

    @property
    def num_users(self) -> int:
        """K."""
        return self.pilots.shape[-2]

    @property
    def data(self) -> Tensor:
        """The samples of the data slots, `[..., N, T]`."""
        return self.y[..., self.pilots.shape[-1] :]


def observe_pilots(
    y: Tensor,
    pilots: Tensor,
    noise_var: float | Tensor,
    gain: float | Tensor = 1.0,
    correlation: Tensor | None = None,
) -> PilotObservation:
    """The arguments of an estimator, checked, in one dtype and with one batch shape."""
    y, pilots = check_signal("y", y, "N", "P + T"), as_tensor("pilots", pilots)
    antennas, slots = y.shape[-2:]
    if pilots.ndim < 2 or 0 in pilots.shape[-2:] or pilots.shape[-1] > slots:
        raise ValueError(
            f"pilots must be [K, P] for y [..., N, P + T], got {list(pilots.shape)} and "
            f"{list(y.shape)}"
        )
    if pilots.is_complex() and not y.is_complex():
        raise TypeError("y must be a complex tensor, since pilots is; or give real pilots")
    check_finite("pilots", pilots)
    noise, users = check_variance("noise_var", noise_var, y), pilots.shape[-2]
    prior: Tensor = torch.atleast_2d(check_variance("gain", as_tensor("gain", gain), y))
    if prior.shape[-2] not in (1, antennas) or prior.shape[-1] not in (1, users):
        raise ValueError(
            f"gain must be a number, [K] or [..., N or 1, K] with N = {antennas} and "
            f"K = {users}, got {list(prior.shape)}"
        )
    batch = batch_shape(
        y=y.shape[:-2], pilots=pilots.shape[:-2], noise_var=noise.shape, gain=prior.shape[:-2]
    )
    if correlation is not None:
        correlation = as_tensor("correlation", correlation)
        if correlation.shape != (slots, slots):
            raise ValueError(
                f"correlation must be [P + T, P + T] = {[slots, slots]}, "
                f"got {list(correlation.shape)}"
            )
    gain = prior.expand(*batch, -1, users)
    return PilotObservation(
        y.expand(*batch, -1, -1), pilots.to(y), noise.expand(batch), gain, correlation
    )


def slot_basis(seen: PilotObservation) -> Tensor:
    """U with U·Uᴴ = correlation, `[P + T, r]` in double precision, or `[1, 1]` for block fading.

    A gain is then h_t = Σ_j U[t, j]·g_j, for r white coefficients g that hold over the block.
    """
    if seen.correlation is None:
        return seen.y.new_ones(1, 1, dtype=torch.promote_types(seen.y.dtype, torch.float64))
    return correlation_basis(seen.correlation, seen.y)


def floored_noise(seen: PilotObservation, basis: Tensor) -> Tensor:
    """The noise variance `[...]` in double precision, with what the basis leaves out.

    It is at least the precision's share of the received power, as in the detectors.
    """
    received = _received_power(seen)
    left_out = (1 - energy(basis).sum(-1).mean()).clamp_min(0)
    floor = (resolution(seen.y.dtype) * received).clamp_min(1e-150)
    return torch.maximum(seen.noise_var + left_out * received, floor)


def _received_power(seen: PilotObservation) -> Tensor:
    """The signal's power `[...]` in a pilot's sample: the prior's, unless far less arrived."""
    expected = _expected_power(seen)
    measured = _measured_power(seen)
    return torch.where((measured > 0) & (measured < expected / _MISFIT), measured, expected)


def _expected_power(seen: PilotObservation) -> Tensor:
    per_user = seen.gain.double() * energy(seen.pilots).mean(-1)[..., None, :]
    return per_user.sum(-1).mean(-1).detach()


def _measured_power(seen: PilotObservation) -> Tensor:
    samples = seen.y.detach()[..., : seen.pilots.shape[-1]]
    return energy(samples.to(torch.promote_types(samples.dtype, torch.float64))).mean((-2, -1))


def check_prior_fits(seen: PilotObservation) -> None:
    """Warn if the pilots arrive with a power that `gain` and `noise_var` cannot explain."""
    blocks = seen.noise_var.numel()
    if not has_values(seen.y) or not blocks:
        return
    measured, expected = _measured_power(seen), _expected_power(seen)
    noise = seen.noise_var.detach().double().clamp_min(1e-300)
    # The bounds leave room for what so few blocks can do by chance.
    deepest_fade = min(1e-6 ** (1 / blocks) / math.e, 1 / _MISFIT)
    least = deepest_fade * (expected + noise)
    most = _MISFIT * expected + (2 + 15 / blocks) * noise
    warn_unless(
        ((measured / least).mean() > 1) & ((measured / most).mean() < 1),
        "the pilots arrive with a power far from what gain and noise_var give, so the prior does "
        "not fit; give the channel's mean |h|² as gain=",
    )
