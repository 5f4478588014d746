"""The checked, flattened and whitened input that every detector works on."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.checks import batch_shape, check_variance, has_values
from torchicc.modulation.demapping import check_signal
from torchicc.planes import as_complex, energy, resolution


class Problem(NamedTuple):
    """B blocks of y = Hx + w with white noise."""

    y: Tensor  # [B, T, N] complex
    h: Tensor  # [B, T or 1, N, K] complex
    noise: Tensor  # [B]

    def part(self, chunk: slice) -> "Problem":
        return Problem(self.y[chunk], self.h[chunk], self.noise[chunk])

    def normalized(self) -> "Problem":
        """The same problem at a mean received power of 1 per antenna, with the noise floored.

        The floor keeps every precision finite at zero noise.
        """
        pairs = torch.view_as_real(self.h.detach())
        power = pairs.square().sum((1, 2, 3, 4)) / (self.h.shape[1] * self.h.shape[2])
        power = torch.where(power > 0, power, 1.0)
        scale = power.rsqrt()[:, None, None]
        noise = (self.noise / power).clamp_min(resolution(self.h.dtype))
        return Problem(self.y * scale, self.h * scale[..., None], noise)


def flatten(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """Broadcast all but the last `axes` dimensions to `batch`, and merge them into one."""
    tail = tensor.shape[tensor.ndim - axes :]
    return tensor.expand((*batch, *tail)).reshape((batch.numel(), *tail))


def prepare(
    y: Tensor,
    h: Tensor,
    noise_var: float | Tensor,
    noise_cov: Tensor | None,
    error_var: float | Tensor,
    power: Tensor,
    **other: torch.Size,
) -> tuple[Problem, torch.Size]:
    """The problem for `y [..., T, N]` and `h [..., T or 1, N, K]`, and its batch shape.

    Channel-estimate error adds `error_var`·K·`power` to the noise, for symbols of mean energy
    `power`. `other` names further batch shapes that must broadcast. A real channel becomes a
    complex one with the same noise on its idle imaginary axis, and so twice the variance.
    """
    antennas, users = h.shape[-2:]
    if y.shape[-1] != antennas:
        raise ValueError(f"y has {y.shape[-1]} antennas but h has {antennas}; h is [..., N, K]")
    if h.shape[-3] not in (1, y.shape[-2]):
        raise ValueError(f"y has {y.shape[-2]} slots but h has {h.shape[-3]}")
    noise = check_variance("noise_var", noise_var, y)
    error = check_variance("error_var", error_var, y)
    shapes = {"y": y.shape[:-2], "h": h.shape[:-3], "noise_var": noise.shape, **other}
    if error.ndim:
        shapes["error_var"] = error.shape
    if noise_cov is not None:
        shapes["noise_cov"] = check_signal("noise_cov", noise_cov, "N", "N").shape[:-2]
        if noise_cov.is_complex() and not y.is_complex():
            raise TypeError("noise_cov must be real, since y is; or make y complex")
    batch = batch_shape(**shapes)
    noise = noise + error * users * power
    if noise_cov is not None:
        y, h, noise = _whiten(y, h, noise, noise_cov.to(y.dtype))
    if not y.is_complex():
        y, h, noise = as_complex(y), as_complex(h), 2 * noise
    y, h = y.resolve_conj(), h.resolve_conj()
    return Problem(flatten(y, batch, 2), flatten(h, batch, 3), flatten(noise, batch, 0)), batch


def _whiten(y: Tensor, h: Tensor, noise: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Multiply by L⁻¹, where L·Lᴴ = cov + noise·I."""
    antennas = y.shape[-1]
    if cov.shape[-2:] != (antennas, antennas):
        raise ValueError(f"noise_cov must be [..., {antennas}, {antennas}], got {list(cov.shape)}")
    diagonal = cov.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)
    level = diagonal + energy(h.detach()).sum(-1).mean((-2, -1))
    loading = torch.maximum(noise, resolution(y.dtype) * level).clamp_min(1e-30)
    identity = torch.eye(antennas, device=y.device)
    factor, failed = torch.linalg.cholesky_ex(cov + loading[..., None, None] * identity)
    if has_values(cov):
        skew = energy(cov.detach() - cov.detach().mH).amax((-2, -1))
        if failed.any() or (skew > 1e-8 * diagonal.square()).any():
            raise ValueError("noise_cov must be Hermitian and positive semidefinite")
    y = torch.linalg.solve_triangular(factor, y.mT, upper=False).mT
    h = torch.linalg.solve_triangular(factor[..., None, :, :], h, upper=False)
    return y, h, torch.ones_like(noise)
