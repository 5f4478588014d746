"""The checked, flattened and whitened input that every detector works on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import batch_shape, check_variance
from torchicc._core.tensors import as_complex, energy, has_values, resolution, to_planes
from torchicc.detection.denoisers import AxisDenoiser, BlockDenoiser
from torchicc.execution import check_room
from torchicc.modulation import symbol_logits
from torchicc.modulation.constellation import label_bits
from torchicc.modulation.demapping import check_signal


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
    if len(batch) == 1 and tensor.shape == (*batch, *tail):
        return tensor
    return tensor.expand((*batch, *tail)).reshape((math.prod(batch), *tail))


def prepare(
    y: Tensor,
    h: Tensor,
    noise_var: float | Tensor,
    noise_cov: Tensor | None,
    error_var: float | Tensor,
    power: Tensor | float,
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
    if noise_cov is not None or (has_values(h) and 1 < h.shape[:-3].numel() < batch.numel()):
        entries = 2 * math.prod((*batch, *h.shape[-3:]))
        check_room("a copy of h for each problem", entries, y, "pass fewer problems at a time")
    if has_values(h) and _is_ordinary(h):
        if isinstance(error_var, Tensor) or error_var:  # or the noise would need a gradient too
            noise = noise + error * users * power
    else:
        y, h, noise, noise_cov = _rescale(y, h, noise_var, noise_cov, error_var, users * power)
    if noise_cov is not None:
        y, h, noise = _whiten(y, h, noise, noise_cov.to(y.dtype))
    if not y.is_complex():
        y, h, noise = as_complex(y), as_complex(h), 2 * noise
    y, h = y.resolve_conj(), h.resolve_conj()
    return Problem(flatten(y, batch, 2), flatten(h, batch, 3), flatten(noise, batch, 0)), batch


def _is_ordinary(h: Tensor) -> bool:
    """Whether the gains can be squared in single precision, judging by the first antenna."""
    if not h.numel():
        return True
    low, high = energy(h.detach()[..., 0, 0, :]).sum(-1).aminmax()
    return bool((low > 1e-16) & (high < 1e16))


def _rescale(
    y: Tensor,
    h: Tensor,
    noise_var: float | Tensor,
    noise_cov: Tensor | None,
    error_var: float | Tensor,
    total_power: Tensor | float,
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """y, h and the noise with gains near 1. The factor is a power of two, so no digit changes.

    Gains more than 240 dB below the noise are raised to that level, where they still say nothing.
    """
    wide = y.real.new_zeros((), dtype=torch.float32 if y.is_mps else torch.float64)
    noise = check_variance("noise_var", noise_var, wide)
    error = check_variance("error_var", error_var, wide) * total_power
    top = h.detach().abs().amax((-3, -2, -1))
    top = torch.where(top > 0, top, 1.0).clamp_min(torch.finfo(top.dtype).tiny)
    gain = torch.exp2(-top.log2().floor())
    scale = torch.minimum(gain, 1e12 * (noise + error).detach().rsqrt().to(gain.dtype))
    noise = (noise * scale * scale + error * scale * scale).to(gain.dtype)
    scale = scale[..., None, None]
    noise_cov = None if noise_cov is None else noise_cov * scale * scale
    return y * scale, h * gain[..., None, None, None], noise, noise_cov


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


def unflatten(tensor: Tensor, batch: torch.Size) -> Tensor:
    """From `[B, ...]` to a contiguous `[*batch, ...]`."""
    tensor = tensor.contiguous()
    return tensor if len(batch) == 1 else tensor.view((*batch, *tensor.shape[1:]))


def block_denoiser(points: Tensor, prior: Tensor | None, real: bool) -> BlockDenoiser:
    """From `points [B, K, T, S, V]` and LLRs `[B, K, T, bits]`."""
    logits = None if prior is None else symbol_logits(prior).permute(3, 1, 2, 0).contiguous()
    return BlockDenoiser(to_planes(points, 3, 4, 1, 2, 0), logits, real)


def axis_denoiser(points: Tensor, prior: Tensor | None) -> AxisDenoiser:
    """From the `points [M]` of square QAM and LLRs `[B, K, 1, bits]`."""
    depth = (len(points).bit_length() - 1) // 2
    place = 2 * 4 ** torch.arange(depth - 1, -1, -1, device=points.device)
    levels = points.real[(label_bits(2**depth, points.device) * place).sum(-1)]
    if prior is None:
        return AxisDenoiser(levels, None)
    logits = symbol_logits(prior.unflatten(-1, (depth, 2)).mT)  # [B, K, 1, 2, L]
    return AxisDenoiser(levels, logits.permute(4, 3, 1, 2, 0)[:, :, None].contiguous())


def check_table(points: Tensor, y: Tensor, users: int, slots: int) -> Tensor:
    """The `points` of a block's call as `[..., K or 1, T or 1, S, V]`, in the dtype of `y`."""
    if check_signal("points", points, "S", "V").is_complex() and not y.is_complex():
        raise TypeError("y must be a complex tensor, since points is; or give real points")
    check_room("the table of points", 12 * math.prod(points.shape), y, "use fewer points")
    if points.ndim == 2:
        points = points[None, None]
    if points.ndim < 4 or points.shape[-4] not in (1, users) or points.shape[-3] not in (1, slots):
        raise ValueError(
            f"points must be [S, V] or [..., {users} or 1, {slots} or 1, S, V], "
            f"got {list(points.shape)}"
        )
    order = points.shape[-1]
    if order < 2 or order & (order - 1):
        raise ValueError(f"points must hold 2^bits data symbols, got V = {order}")
    return points.to(y.dtype)
