"""A relay for uncoded symbols, which decides all users' symbols together and then combines them."""

import math

import torch
from torch import Tensor

from torchicc._core.checks import batch_shape
from torchicc._core.tensors import energy
from torchicc.coding.signal import SignalCode, check_received
from torchicc.execution import chunks
from torchicc.limits import TooLargeError
from torchicc.links.compute_forward.codes import LatticeCode

# Adaptive relays try every equation on every difference of two tuples.
_MOST_TUPLES = {"nearest": 2**13, "adaptive": 9**3}


def check_uncoded(code: SignalCode | LatticeCode, decision: str) -> None:
    """Refuse a code whose symbols cannot be decided one at a time."""
    if not isinstance(code, SignalCode) or len(code.taps) > 1 or code.dithered:
        raise ValueError(f"decision={decision!r} needs SignalCode(taps=[1]), without a dither")


def _check_tuples(code: SignalCode, num_users: int, decision: str) -> None:
    """Refuse too large a search when it is run, so that an experiment can go on without it."""
    if code.space.order**num_users > (most := _MOST_TUPLES[decision]):
        raise TooLargeError(
            f"decision={decision!r} compares {code.space.order}^{num_users} tuples of symbols, and "
            f"the limit is {most}; use fewer users, or decision='lattice'"
        )


def nearest_equation(code: SignalCode, y: Tensor, h: Tensor, a: Tensor) -> Tensor:
    """Σ σ(a_l)·w_l `[..., k]`, for the symbols w whose Σ h_l·x_l is nearest to `y [..., k]`.

    The gains `h` and the coefficients `a` are `[..., L]`. No gradient passes.
    """
    _check_tuples(code, h.shape[-1], "nearest")
    y, points = check_received(code, y), code.scale * _points(code, h.device)
    tuples = _tuples(len(points), h.shape[-1], h.device)
    batch = batch_shape(y=y.shape[:-1], h=h.shape[:-1])
    words, gains = (
        v.detach().to(points.dtype).expand(*batch, -1).reshape(-1, v.shape[-1]) for v in (y, h)
    )
    best = [
        _nearest(words[part], gains[part] @ points[tuples].T)
        for part in chunks(len(words), code.length * len(tuples), y.device)
    ]
    return code.space.combine(a, tuples[torch.cat(best).view(*batch, code.length)].mT)


def safest_equations(
    code: SignalCode, h: Tensor, noise_var: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The `count` equations `[..., count, L]` that `nearest_equation` gets wrong least often.

    Mistaking one tuple for another is harmless if both give the same equation, so the union bound
    sums over the other differences alone. Beside the equations come positive levels
    `[..., count]` that grow with that bound.
    """
    _check_tuples(code, h.shape[-1], "adaptive")
    field, users, points = code.field, h.shape[-1], _points(code, h.device)
    steps, ways = (
        torch.view_as_real(points[:, None] - points).flatten(0, 1).unique(dim=0, return_counts=True)
    )
    index = _tuples(len(steps), users, h.device)
    differences, log_ways = torch.view_as_complex(steps)[index], ways.double().log()[index].sum(1)
    rows = _tuples(field.order, users, h.device)
    leading = rows.gather(1, (rows != 0).int().argmax(1, keepdim=True))[:, 0]
    equations = field.lift(rows[leading == 1])
    harmful = (field.reduce(differences @ equations.T) != 0).double()
    batch = batch_shape(h=h.shape[:-1], noise_var=noise_var.shape)
    spread = (2 * noise_var.detach().double()).sqrt().clamp_min(1e-100)[..., None]
    gains = (code.scale * h.detach().to(points.dtype) / spread).flatten(0, -2)
    bounds = []
    for part in chunks(len(gains), len(differences), h.device):
        # Chernoff's bound on each pairwise error, relative to the largest that can do harm.
        terms = (log_ways - energy(gains[part] @ differences.T) / 2).where(
            harmful.any(1), -math.inf
        )
        top = terms.amax(1, keepdim=True)
        bounds.append(top + ((terms - top).clamp_min(-600).exp() @ harmful + 1e-300).log())
    levels = 1 / torch.nn.functional.softplus(-torch.cat(bounds))
    levels, best = levels.view(*batch, len(equations)).sort(dim=-1, stable=True)
    return equations[best[..., :count]].to(h.dtype), levels[..., :count]


def _points(code: SignalCode, device: torch.device) -> Tensor:
    """The Gaussian integer that is sent for each label."""
    return code._shape(code.field.lift(torch.arange(code.field.order, device=device)), 0.0)


def _tuples(size: int, users: int, device: torch.device) -> Tensor:
    return torch.cartesian_prod(*[torch.arange(size, device=device)] * users).view(-1, users)


def _nearest(y: Tensor, sums: Tensor) -> Tensor:
    """The index `[B, k]` of the nearest of `sums [B, tuples]` to each of `y [B, k]`."""
    planes, candidates = torch.view_as_real(y), torch.view_as_real(sums).mT
    parts = [
        torch.baddbmm(energy(sums)[:, None], part, candidates, alpha=-2).min(-1).indices
        for part in planes.split(1024, 1)
    ]
    return torch.cat(parts, 1)
