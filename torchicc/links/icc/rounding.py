"""Rounding a user's values to the M computing symbols of the discrete link."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchicc.execution import chunks
from torchicc.planes import energy

_FITTED = 2**14  # values that stand for a longer tensor
_LLOYD_STEPS = 12


def nearest(values: Tensor, levels: Tensor) -> Tensor:
    """The index `[...]` of the entry of `levels [M]` that is nearest to each of `values [...]`."""
    unit = levels.detach().abs().amax().clamp_min(torch.finfo(levels.dtype).tiny)
    flat, levels = values.detach().reshape(-1, 1) / unit, levels.detach() / unit
    parts = chunks(len(flat), len(levels), flat.device)
    return torch.cat([energy(flat[part] - levels).argmin(-1) for part in parts]).view(values.shape)


def soft_rounding(values: Tensor, levels: Tensor) -> Tensor:
    """Zeros `[..., M]` with the gradient of a softmax over the distances to the levels."""
    spread = energy(levels - levels.mean()).mean()
    weights = (-energy(values[..., None] - levels) / spread).softmax(-1)
    return weights - weights.detach()


def lloyd_scale(values: Tensor, levels: Tensor, scale: Tensor) -> Tensor:
    """From a first `scale` of the levels to one of locally least squared rounding error."""
    for _ in range(_LLOYD_STEPS):
        chosen = levels[nearest(values, scale * levels)]
        match = (values * chosen.conj()).real.sum()
        scale = torch.where(match > 0, match / energy(chosen).sum().clamp_min(1e-300), scale)
    return scale


def fit_levels(values: Tensor, alphabet: Tensor, allowed: Callable[[Tensor], bool]) -> Tensor:
    """What the M symbols should stand for, so that `values [n]` round to them with least error.

    That is the alphabet as it is, or it or its centred form times one scale. Real values see the
    real parts of a complex alphabet. `allowed` says whether the function accepts some levels.
    """
    if alphabet.is_complex() and not values.is_complex():
        alphabet = alphabet.real * (alphabet.real.abs() > 1e-6)
    wide = torch.promote_types(values.dtype, torch.float64)
    values, plain = values.detach().cpu().to(wide), alphabet.cpu().to(wide)
    peak, values = values.abs().max(), values[:: -(-len(values) // _FITTED)]
    candidates = [plain]
    for levels in (plain, plain - plain.mean()):
        starts = peak / levels.abs().max(), (energy(values).mean() / energy(levels).mean()).sqrt()
        candidates += [lloyd_scale(values, levels, start) * levels for start in starts]
    errors = [energy(values - levels[nearest(values, levels)]).sum() for levels in candidates]
    ranked = (candidates[index].to(alphabet) for index in torch.stack(errors).argsort(stable=True))
    return next(filter(allowed, ranked), alphabet)
