"""The mean power that a user spends on inverting its fading gain, up to a limit."""

import math
import warnings

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.channels import Channel, Kronecker, PathLoss, Rayleigh, Rician
from torchicc.streams import stream

_DRAWS = 2**21
_FEWEST_BLOCKS = 64
_NODES = 2**16
_STRONGEST_SIGHT = 1e5  # the nodes resolve a Rician density up to this K-factor
_TOLERANCE = 0.01


def inversion_power(h: Tensor, limit: float) -> Tensor:
    """1/|h|² where that is within `limit`, and else 0."""
    power = 1 / energy(h)
    return power.where(power <= limit, 0.0)


def mean_cost(fading: Channel, num_users: int, limit: float, split: str) -> float:
    """The mean of `inversion_power` for the user who spends most."""
    inner, gains = fading, [1.0]
    if type(fading) is PathLoss:
        inner, gains = fading.channel, [10 ** (-loss / 10) for loss in set(fading.loss_db)]
    k_factor = inner.k_factor if type(inner) is Rician else 0.0
    if type(inner) in (Rayleigh, Kronecker, Rician) and k_factor <= _STRONGEST_SIGHT:
        return max(rician_cost(k_factor, limit * gain) / gain if gain else 0.0 for gain in gains)
    return measured_cost(fading, num_users, limit, split)


def rician_cost(k_factor: float, limit: float) -> float:
    """∫ f(x)/x dx from 1/limit, for the density f of |h|². Rayleigh fading gives E₁(1/limit)."""
    start = -math.log(limit)
    if start > math.log(50):  # a gain so strong has a probability below 1e-21
        return 0.0
    log_x = torch.linspace(start, math.log(100), _NODES, dtype=torch.float64, device="cpu")
    radius, sight = ((k_factor + 1) * log_x.exp()).sqrt(), math.sqrt(k_factor)
    density = (k_factor + 1) * (-((radius - sight) ** 2)).exp()
    return torch.trapezoid(density * torch.special.i0e(2 * sight * radius), log_x).item()


def measured_cost(fading: Channel, num_users: int, limit: float, split: str) -> float:
    """`mean_cost` from two million draws. It warns if rare deep fades leave it uncertain."""
    blocks = max(_DRAWS // num_users, _FEWEST_BLOCKS)
    h = fading((blocks, 1, num_users), generator=stream(0, "inversion"), split=split)
    power = inversion_power(h[:, 0], limit).double()
    means, errors = power.mean(0), power.std(0) / math.sqrt(blocks)
    # The largest of many equal means is too large by chance, so equal users are pooled.
    unequal = (means - power.mean()).abs().max() > 6 * errors.square().mean().sqrt()
    samples = power[:, means.argmax()] if unequal else power.mean(1)
    cost, error = samples.mean().item(), samples.std().item() / math.sqrt(blocks)
    if error > _TOLERANCE * cost:
        warnings.warn(
            f"the SNR axis is uncertain: rare deep fades of {type(fading).__name__} decide the "
            f"power of the inversion, which was measured as {cost:.3g} ± {error:.2g} and may be "
            "well above that; lower power_limit_db",
            stacklevel=2,
        )
    return cost
