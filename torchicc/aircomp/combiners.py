"""Combiners u, whose product uᴴr with r = Hx + w is the LMMSE estimate of a sum.

For independent x_k of variance p_k, and a target f with c_k = E[x_k·conj(f)], u solves

    (H·diag(p)·Hᴴ + noise_var·I)·u = H·c.

Both classes take `(h [..., N, K], power [..., K], noise_var, weights [..., K, Q])`, where
`weights` holds the c of Q targets, and return `u [..., N, Q]`. Batch dimensions broadcast.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc._core.checks import batch_shape, check_complex, check_count, check_variance
from torchicc._core.tensors import energy, real_matrix, resolution
from torchicc.execution import Accelerated
from torchicc.parameters import Bounded
from torchicc.stage import Stage


def _system(
    h: Tensor, power: Tensor, noise_var: float | Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Checked `h`, `power`, noise and `weights`, scaled so that u·scale solves the original."""
    users = check_complex("h", h, "N", "K").shape[-1]
    power = check_variance("power", power, h)
    noise = check_variance("noise_var", noise_var, h)
    if power.shape[-1:] != (users,) or weights.ndim < 2 or weights.shape[-2] != users:
        raise ValueError(
            f"power must be [..., {users}] and weights [..., {users}, Q], "
            f"got {list(power.shape)} and {list(weights.shape)}"
        )
    batch = batch_shape(
        h=h.shape[:-2], power=power.shape[:-1], noise_var=noise.shape, weights=weights.shape[:-2]
    )
    received = (energy(h).sum(-2) * power).sum(-1).detach() + noise.detach()
    level = torch.where(received > 0, received, 1.0)
    gain = level.rsqrt()[..., None, None]
    h = (h * gain).expand(*batch, -1, -1)
    return h, power, (noise / level).clamp_min(resolution(h.dtype)), weights.to(h.dtype) * gain


class ClosedFormCombiner(Stage):
    """The exact solution, by one linear solve in the smaller of the dimensions N and K.

    >>> h = torch.ones(1, 2, dtype=torch.complex64)
    >>> ClosedFormCombiner()(h, torch.ones(2), 2.0, torch.ones(2, 1))
    tensor([[0.5000+0.j]])
    """

    def forward(
        self, h: Tensor, power: Tensor, noise_var: float | Tensor, weights: Tensor
    ) -> Tensor:
        h, power, noise, weights = _system(h, power, noise_var, weights)
        antennas, users = h.shape[-2:]
        ridge = noise[..., None, None] * torch.eye(min(antennas, users), device=h.device)
        if users <= antennas:
            weights = weights.expand(*h.shape[:-2], -1, -1)
            return h @ torch.linalg.solve_ex(power[..., None] * (h.mH @ h) + ridge, weights)[0]
        return torch.linalg.solve_ex((h * power[..., None, :]) @ h.mH + ridge, h @ weights)[0]


def descend(
    h: Tensor, power: Tensor, noise: Tensor, state: tuple[Tensor, Tensor, Tensor], settings: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One damped descent step on the MSE, in real arithmetic.

    `state` holds u, the residual H·c − A·u and the search direction, each `[..., 2N, Q]`.
    """
    u, residual, direction = state
    step, damping = settings.unbind()
    direction = torch.lerp(direction, residual, damping)
    # As rows, since a batch of products with one column takes several times as long.
    image = (((direction.mT @ h) * power.mT) @ h.mT).mT + noise * direction
    slope = (direction * residual).sum(-2, keepdim=True)
    curvature = (direction * image).sum(-2, keepdim=True)
    length = step * slope / (curvature + resolution(h.dtype) ** 2.5)
    return u + length * direction, residual - length * image, direction


class UnrolledCombiner(Accelerated):
    """Descent on the MSE with products by H and Hᴴ alone: O(N·K) per iteration, no inverse.

    Each iteration moves along a damped residual by `step` times the length that minimises the
    MSE on that line. The MSE therefore falls for every setting in range, towards that of
    `ClosedFormCombiner`. The first direction is not damped, so `damping` is one number or
    `iterations` − 1 numbers, and `step` one or `iterations`.

    Args:
        step: In [0, 2].
        damping: The weight of the new residual in the direction, in [0, 1]. With 1, the
            iteration is steepest descent.
    """

    def __init__(
        self,
        iterations: int = 8,
        *,
        step: float | Sequence[float] = 1.0,
        damping: float | Sequence[float] = 0.8,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.iterations = check_count("iterations", iterations)
        self.step = Bounded("step", step, size=iterations, high=2, tied=tied)
        self.damping = Bounded("damping", damping, size=iterations - 1, high=1, tied=tied)
        self.requires_grad_(trainable)

    def forward(
        self, h: Tensor, power: Tensor, noise_var: float | Tensor, weights: Tensor
    ) -> Tensor:
        h, power, noise, weights = _system(h, power, noise_var, weights)
        target = h @ weights
        size = energy(target.detach()).sum(-2, keepdim=True).sqrt().clamp_min(1e-30)
        residual = torch.cat((target.real, target.imag), -2) / size
        system = real_matrix(h), torch.cat((power, power), -1)[..., None], noise[..., None, None]
        damping = nn.functional.pad(self.damping(), (1, 0), value=1.0)
        state = torch.zeros_like(residual), residual, residual.clone()
        for settings in torch.stack((self.step(), damping), 1).to(residual):
            state = self.iterate(descend, *system, state, settings)
        return torch.complex(*(state[0] * size).chunk(2, -2))
