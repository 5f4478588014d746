"""The steps of the receiver of Computing on Dirty Paper: LMMSE, modulo, and estimator (8)."""

import math

import torch
from torch import Tensor

from torchicc._core.tensors import apply
from torchicc.detection.linear import regularized_inverse
from torchicc.execution import chunks
from torchicc.links.icc.transmitters import DirtyPaper
from torchicc.links.reception import Observation


def equalize(observation: Observation, gain: Tensor) -> Tensor:
    """x̂ = (HᴴH + σ²I)⁻¹Hᴴy in the paper's units, where H includes the gain c; `[..., K, T]`."""
    h = observation.h * gain
    ridge = observation.noise_var[..., None, None].expand(
        *observation.noise_var.shape, 1, h.shape[-1]
    )
    inverse = regularized_inverse(h.mH @ h, ridge.clamp_min(1e-30))
    return apply(inverse, apply(h.mH, observation.y.mT)).mT


def decode_cosets(estimate: Tensor, transmitter: DirtyPaper, dither: Tensor | None) -> Tensor:
    """The data labels `[..., K, T]`: the nearest fine-lattice point, modulo the coarse lattice.

    The fine lattice is shifted by a data point, which is the offset ε at any scale.
    """
    side, cosets = math.isqrt(transmitter.order), transmitter.cosets
    z = estimate / transmitter.by_slot(transmitter.scale)
    if dither is not None:
        z = z + transmitter.span(dither)
    to_basis = torch.linalg.inv_ex(transmitter.lattice.generator.to(z.real)).inverse

    def residue(point: Tensor) -> Tensor:
        fine = transmitter.quantize(side * (point - cosets[0]))
        digits = (torch.view_as_real(fine) @ to_basis).round().long() % side
        return digits[..., 0] * side + digits[..., 1]

    return residue(cosets).argsort()[residue(z)]


def block_distances(y: Tensor, h: Tensor, x: Tensor) -> Tensor:
    """Σ_t ‖y_t − H·x_t(s)‖² − ‖y_t‖² for each choice s of all users, `[B, S^K]`, user 0 slowest.

    For `y [B, T, N]`, `h [B, T or 1, N, K]` and `x [B, K, T, S]`, the square is a sum of terms of
    one user and of two. They cancel at high SNR, so they are taken in double precision.
    """
    y, h, x = (z.to(torch.complex128) for z in (y, h, x.transpose(1, 2)))
    cross = x.conj()[:, :, :, None, :, None] * x[:, :, None, :, None, :]  # [B, T, K, K, S, S]
    pairs = ((h.mH @ h)[..., None, None] * cross).real.sum(1)
    matched = (x.conj() * apply(h.mH, y)[..., None]).real.sum(1)  # [B, K, S]
    total = matched.new_zeros(len(y), 1)
    for k in range(matched.shape[1]):
        terms = (pairs[:, k, k].diagonal(dim1=1, dim2=2) - 2 * matched[:, k])[:, None]
        for j in range(k):
            terms = (terms[:, :, None] + 2 * pairs[:, j, k, None]).flatten(1, 2)
        total = (total[..., None] + terms).flatten(1)
    return total


def nearest_block(
    observation: Observation, x: Tensor, candidates: Tensor, priority: Tensor
) -> Tensor:
    """Estimator (8): the computing symbols `[..., K]` that minimise Σ_t ‖y_t − H·x_t(s)‖².

    `x [..., K, T, S]` holds each user's points under its decided data. Among symbols that give
    a user the same block, the one with the highest `priority [..., K, S]` is returned.
    """
    users, slots, order = x.shape[-3:]
    batch = x.shape[:-3]
    y = observation.y.expand(*batch, -1, -1).reshape(-1, *observation.y.shape[-2:]).mT
    h = observation.h.expand(*batch, -1, -1, -1).reshape(-1, *observation.h.shape[-3:])
    flat = x.reshape(-1, users, slots, order)
    size = max(candidates.shape[1], slots * (users * order) ** 2)
    best = [
        block_distances(y[chunk], h[chunk], flat[chunk]).argmin(-1)
        for chunk in chunks(len(flat), size, x.device)
    ]
    symbols = candidates.T[torch.cat(best)].view(*batch, users)
    chosen = x.gather(-1, symbols[..., None, None].expand(*batch, users, slots, 1))
    return torch.where((x == chosen).all(-2), priority, -1).argmax(-1)
