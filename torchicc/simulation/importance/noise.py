"""Noise that is raised along a faded direction, and its density over the true one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import energy

# The places where the noise is raised. A mixture uses the first one, two or four.
NOWHERE = 0
ONE_SLOT = 1
SLOT_MEAN = 2
EVERY_SLOT = 3


class Tilts(NamedTuple):
    """How each block departs from the true law. All are `[B]`."""

    direction: Tensor
    level: Tensor  # λ, which is 0 for the true law
    place: Tensor
    slot: Tensor  # uniform in [0, 1), for `raise_noise`

    def only(self, chosen: Tensor) -> "Tilts":
        """The tilts of the `chosen [B]` blocks, and the true law for the others."""
        return self._replace(direction=self.direction * chosen, level=self.level * chosen)


def raise_noise(noise: Tensor, hu: Tensor, level: Tensor, place: Tensor, slot: Tensor) -> Tensor:
    """`noise [B, T, N]` with λ‖Hu‖² more energy along `hu [B, N]`.

    It widens the noise of one slot or of all slots, or shifts the mean of the slots. `slot [B]`,
    uniform in [0, 1), gives that slot, or the phase of the shift.
    """
    slots = noise.shape[1]
    place = place[:, None]
    power = energy(hu).sum(-1, keepdim=True)
    unit = hu * power.clamp_min(1e-36).rsqrt()
    extra = level[:, None].to(power) * power / torch.where(place == EVERY_SLOT, slots, 1)

    # Widening scales the noise along Hu, in the slots that the place names.
    along = (noise * unit.conj()[:, None]).sum(-1)
    is_chosen_slot = torch.arange(slots) == (slot * slots).long()[:, None]
    is_widened = torch.where(place == ONE_SLOT, is_chosen_slot, place != NOWHERE)
    along = along * is_widened
    widening = ((1 + extra).sqrt() - 1) * along

    # A shift is the same in all slots, and has a random phase or sign.
    if noise.is_complex():
        phase = (2j * math.pi * slot).exp()
    else:
        is_negative = slot < 0.5
        phase = 1 - 2 * is_negative.double()
    shift = (extra / slots).sqrt() * phase[:, None].to(along)

    change = torch.where(place == SLOT_MEAN, shift, widening)
    return noise + change[:, :, None] * unit[:, None]


def noise_ratios(noise: Tensor, hu: Tensor, levels: Tensor, places: int) -> Tensor:
    """The log density of `raise_noise` over the true one for `hu [B, D, N]`: `[P, D, L, B]`."""
    slots = noise.shape[1]
    exponent = 1.0 if noise.is_complex() else 0.5  # a real sample has half the dimensions
    power = energy(hu).sum(-1).T.contiguous()[:, None]
    along = (hu.conj() @ noise.mT).permute(2, 1, 0).contiguous()[:, :, None]  # [T, D, 1, B]
    scale = exponent / power.clamp_min(1e-36)
    slot_energy = (energy(along) * scale).float()
    extra = power.float() * levels[:, None]

    ratios = [torch.zeros_like(extra)]  # nowhere
    if places > ONE_SLOT:
        precision_lost = extra / (1 + extra)
        log_volume = exponent * (1 + extra).log()
        ratios.append(log_mean_exp(slot_energy * precision_lost, 0) - log_volume)
    if places > SLOT_MEAN:
        mean_amplitude = (energy(along.sum(0)) * scale / slots).sqrt().float()
        x = 2 * (exponent * extra).sqrt() * mean_amplitude
        # Over the phases or the signs of the shift, exp(x·cos θ) averages to I₀(x) or cosh x.
        # Both are scaled by exp(−x).
        average = torch.special.i0e(x) if noise.is_complex() else 0.5 / (2 * x).sigmoid()
        ratios.append(average.log() + x - exponent * extra)
    if places > EVERY_SLOT:
        growth = 1 + extra / slots
        ratios.append(slot_energy.sum(0) * (1 - 1 / growth) - exponent * slots * growth.log())
    return torch.stack(ratios)


def log_mean_exp(x: Tensor, dim: int) -> Tensor:
    """log mean exp(x). It overwrites `x`, and stays clear of subnormal numbers, which are slow."""
    top = x.amax(dim, keepdim=True)
    return x.sub_(top).clamp_min_(-80).exp_().mean(dim).log_().add_(top.squeeze(dim))
