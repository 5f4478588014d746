"""What a receiver holds when it must find the channel itself: samples, pilots and a prior."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, batch_shape, check_finite, check_variance
from torchicc._core.tensors import energy, resolution
from torchicc.limits import check_memory
from torchicc.modulation.demapping import check_signal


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
    check_memory("the slots' correlation", 96 * seen.correlation.numel(), "use fewer slots")
    matrix = seen.correlation.detach().cpu().to(torch.complex128).resolve_conj()
    if not seen.y.is_complex() and matrix.imag.any():
        raise TypeError("correlation must be real, since y is")
    tolerance = 10 * max(resolution(seen.y.dtype), resolution(seen.correlation.dtype))
    basis = _karhunen_loeve(matrix.numpy().tobytes(), len(matrix), tolerance)
    wide = torch.promote_types(seen.y.dtype, torch.float64)
    return torch.tensor(basis, dtype=wide, device=seen.y.device)


@functools.lru_cache(maxsize=4)
def _karhunen_loeve(content: bytes, size: int, tolerance: float) -> np.ndarray:
    """The scaled eigenvectors that hold all but `tolerance` of the power."""
    matrix = np.frombuffer(content, np.complex128).reshape(size, size)
    unit = np.allclose(matrix.diagonal(), 1, atol=1e-3)
    if not (unit and np.allclose(matrix, matrix.conj().T, atol=1e-3)):
        raise ValueError("correlation must be a Hermitian matrix with ones on its diagonal")
    power, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
    if power[0] < -1e-2 * power[-1]:
        raise ValueError(f"correlation must be positive semidefinite; it has {power[0]:.3g}")
    kept = power.clip(0).cumsum() > tolerance * size
    return vectors[:, kept] * np.sqrt(power[kept])


def floored_noise(seen: PilotObservation, basis: Tensor) -> Tensor:
    """The noise variance `[...]` in double precision, with what the basis leaves out.

    It is at least the precision's share of the received power, as in the detectors.
    """
    received = (
        (seen.gain.double() * energy(seen.pilots).mean(-1)[..., None, :]).sum(-1).mean(-1).detach()
    )
    left_out = (1 - energy(basis).sum(-1).mean()).clamp_min(0)
    floor = (resolution(seen.y.dtype) * received).clamp_min(1e-150)
    return torch.maximum(seen.noise_var + left_out * received, floor)
