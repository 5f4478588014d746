"""A precoded computing layer: user k sends its value times a coefficient b_k with |b_k| ≤ 1.

Coefficients are `[..., S, K]`. They hold for the block (S = 1), for the slots of one of the
function's D components (S = D), or for one slot (S = T).
"""

import math

import torch
from torch import Tensor, nn

from torchicc._core.checks import as_tensor, check_call, check_count, check_entries, check_number
from torchicc._core.tensors import apply, as_complex, energy, resolution
from torchicc.stage import Stage

POWER_LIMIT = "power limit per user / noise variance"


class FixedPhases(Stage):
    """A baseline for `AnalogLink` that needs no channel knowledge at the users.

    In slot t, user k turns its value by exp(j2πtk/T). That splits the users into T orthogonal
    groups, so that the receiver has N·T samples for their values.

    Args:
        num_slots: T, as in the link.
        power: The share of the power limit that a user spends.
    """

    def __init__(self, num_slots: int, *, power: float = 1.0) -> None:
        super().__init__()
        self.num_slots = check_count("num_slots", num_slots)
        self.power = check_number("power", power, 1e-12, 1.0)

    def forward(
        self,
        h: Tensor,
        noise_var: float | Tensor,
        *,
        weights: Tensor | None = None,
        error_var: float | Tensor = 0.0,
    ) -> Tensor:
        """The coefficients `[..., T, 1, K]` for `h [..., T or 1, 1, N, K]`, as `design` asks."""
        slot = torch.arange(self.num_slots, device=h.device)[:, None, None]
        user = torch.arange(h.shape[-1], device=h.device)
        turns = (slot * user % self.num_slots).to(h.real.dtype) / self.num_slots
        coefficients = math.sqrt(self.power) * torch.exp(2j * math.pi * turns)
        return coefficients.expand(*h.shape[:-4], -1, -1, -1)


def check_precoder(precoder: nn.Module) -> nn.Module:
    """Return a module that is called like a `torchicc.aircomp.Precoder`."""
    check_call("precoder", precoder, "h", "noise_var", weights=None, error_var=0.0)
    return precoder


def design(
    precoder: nn.Module, h: Tensor, noise: Tensor, error: Tensor, amplitude: Tensor, weights: Tensor
) -> Tensor:
    """The coefficients for `h [..., T or 1, N, K]` and the sums with `weights [D, K, Q]`.

    `error [K]` is the variance of the error in `h`, and `amplitude [K or 1]` that of the layer.
    Each of the Q streams is aligned on its own. The precoder sees the gains themselves, as in
    `AirCompLink`, and the noise over the layer's power. Where that differs by user, it is the
    least one, so that a threshold silences nobody whose gain is above it.
    """
    computes = weights.sum((0, 2)) > 0
    least = amplitude.where(computes, torch.inf).amin()
    amplitude, noise = amplitude / least, noise / least.square()
    weights = weights.mT.repeat_interleave(max(h.shape[-3] // len(weights), 1), 0)
    precoding = precoder(
        (as_complex(h) * amplitude)[..., None, :, :],
        noise[..., None, None],
        weights=weights,
        error_var=error * amplitude.square(),
    )
    return (getattr(precoding, "coefficients", precoding) * (weights > 0)).sum(-2)


def check_coefficients(
    coefficients: Tensor | None, users: int, components: int, slots: int
) -> Tensor:
    """Return complex coefficients that fit a block and keep the power limit."""
    if coefficients is None:
        raise ValueError("this link has a precoder: give coefficients=link.precode(h, noise_var)")
    b = as_tensor("coefficients", coefficients)
    if b.shape[-2:] not in [(rows, users) for rows in (1, components, slots)]:
        raise ValueError(
            f"coefficients must be [..., 1, {users}], or [..., {slots}, {users}] with a row for "
            f"each slot; got {list(b.shape)}"
        )
    size = b.detach().abs()
    check_entries(
        size,
        size <= 1 + 1e-4,
        "coefficients must have a size of at most 1, which is the power limit of each block",
    )
    return b * (1 + 0j)


def for_slots(coefficients: Tensor, slots: int) -> Tensor:
    """The coefficients as `[..., T or 1, K]`."""
    rows = coefficients.shape[-2]
    return coefficients if rows == 1 else coefficients.repeat_interleave(slots // rows, -2)


def for_components(coefficients: Tensor, components: int) -> Tensor:
    """The coefficients as `[..., D or 1, T/D or 1, K]`."""
    return coefficients.unflatten(-2, (min(coefficients.shape[-2], components), -1))


def mean_power(amplitudes: tuple[Tensor, Tensor], coefficients: Tensor, gain: Tensor) -> Tensor:
    """The power `[...]` that the users send, in the mean that their path `gain [K]` weights."""
    data, computing = amplitudes
    power = data.square() + computing.square() * energy(coefficients).mean(-2)
    return (power * gain).sum(-1) / gain.sum()


def whitened(y: Tensor, h: Tensor, layer: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """`y [..., T, N]` and `h`, such that the noise plus `layer`·s has the covariance I.

    `h` and `layer` are `[..., T or 1, N, K]`, and s is white with unit power.
    """
    floor = resolution(y.dtype) * energy(layer.detach()).sum((-2, -1)) + 1e-24
    identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    noise = torch.maximum(noise_var[..., None], floor)[..., None, None] * identity
    factor = torch.linalg.cholesky_ex(layer @ layer.mH + noise)[0]
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return apply(inverse, y), inverse @ h
