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
from torchicc.links.compute_forward.destination import all_tuples

# Adaptive relays try every equation on every difference of two tuples.
_MOST_TUPLES = {"nearest": 2**13, "adaptive": 9**3}


def check_uncoded(code: SignalCode | LatticeCode, decision: str) -> None:
    """Refuse a code whose symbols cannot be decided one at a time."""
    if not isinstance(code, SignalCode) or len(code.taps) > 1 or code.dithered:
        raise ValueError(f"decision={decision!r} needs SignalCode(taps=[1]), without a dither")


def _check_tuples(code: SignalCode, num_users: int, decision: str) -> None:
    """Refuse too large a search when it is run, so that an experiment can go on without it."""
    limit = _MOST_TUPLES[decision]
    if code.space.order**num_users > limit:
        raise TooLargeError(
            f"decision={decision!r} compares {code.space.order}^{num_users} tuples of symbols, and "
            f"the limit is {limit}; use fewer users, or decision='lattice'"
        )


def nearest_equation(code: SignalCode, y: Tensor, h: Tensor, a: Tensor) -> Tensor:
    """Σ σ(a_l)·w_l `[..., k]`, for the symbols w whose Σ h_l·x_l is nearest to `y [..., k]`.

    The gains `h` and the coefficients `a` are `[..., L]`. No gradient passes.
    """
    _check_tuples(code, h.shape[-1], "nearest")
    y = check_received(code, y)
    points = code.scale * _points(code, h.device)
    tuples = all_tuples(len(points), h.shape[-1], h.device)
    batch = batch_shape(y=y.shape[:-1], h=h.shape[:-1])

    def as_rows(tensor: Tensor) -> Tensor:
        return tensor.detach().to(points.dtype).expand(*batch, -1).reshape(-1, tensor.shape[-1])

    words = as_rows(y)
    gains = as_rows(h)
    nearest = []
    for part in chunks(len(words), code.length * len(tuples), y.device):
        superpositions = gains[part] @ points[tuples].T
        nearest.append(_nearest(words[part], superpositions))
    symbols = tuples[torch.cat(nearest).view(*batch, code.length)]  # [..., k, L]
    return code.space.combine(a, symbols.mT)


def safest_equations(
    code: SignalCode, h: Tensor, noise_var: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The `count` equations `[..., count, L]` that `nearest_equation` gets wrong least often.

    Mistaking one tuple for another is harmless if both give the same equation, so the union bound
    sums over the other differences alone. Beside the equations come positive levels
    `[..., count]` that grow with that bound.
    """
    _check_tuples(code, h.shape[-1], "adaptive")
    points = _points(code, h.device)
    differences, log_multiplicity = _tuple_differences(points, h.shape[-1])
    equations = _distinct_equations(code, h.shape[-1], h.device)
    harmful = (code.field.reduce(differences @ equations.T) != 0).double()
    batch = batch_shape(h=h.shape[:-1], noise_var=noise_var.shape)
    spread = (2 * noise_var.detach().double()).sqrt().clamp_min(1e-100)[..., None]
    gains = (code.scale * h.detach().to(points.dtype) / spread).flatten(0, -2)
    log_bounds = []
    for part in chunks(len(gains), len(differences), h.device):
        # Chernoff's bound on each pairwise error, relative to the largest that can do harm.
        log_terms = log_multiplicity - energy(gains[part] @ differences.T) / 2
        log_terms = log_terms.where(harmful.any(1), -math.inf)
        largest = log_terms.amax(1, keepdim=True)
        relative = (log_terms - largest).clamp_min(-600).exp()
        log_bounds.append(largest + (relative @ harmful + 1e-300).log())
    levels = 1 / torch.nn.functional.softplus(-torch.cat(log_bounds))
    levels, order = levels.view(*batch, len(equations)).sort(dim=-1, stable=True)
    return equations[order[..., :count]].to(h.dtype), levels[..., :count]


def _tuple_differences(points: Tensor, num_users: int) -> tuple[Tensor, Tensor]:
    """The differences `[D, L]` of two tuples of `points`, and the log of the pairs behind each."""
    pairwise = torch.view_as_real(points[:, None] - points).flatten(0, 1)
    steps, multiplicity = pairwise.unique(dim=0, return_counts=True)
    index = all_tuples(len(steps), num_users, points.device)
    return torch.view_as_complex(steps)[index], multiplicity.double().log()[index].sum(1)


def _distinct_equations(code: SignalCode, num_users: int, device: torch.device) -> Tensor:
    """Of each equation's multiples `[E, L]`, the one whose first nonzero coefficient is 1."""
    rows = all_tuples(code.field.order, num_users, device)
    first_nonzero = (rows != 0).int().argmax(1, keepdim=True)
    leading = rows.gather(1, first_nonzero)[:, 0]
    return code.field.lift(rows[leading == 1])


def _points(code: SignalCode, device: torch.device) -> Tensor:
    """The Gaussian integer that is sent for each label."""
    return code._shape(code.field.lift(torch.arange(code.field.order, device=device)), 0.0)


def _nearest(y: Tensor, sums: Tensor) -> Tensor:
    """The index `[B, k]` of the nearest of `sums [B, tuples]` to each of `y [B, k]`."""
    candidates = torch.view_as_real(sums).mT
    indices = []
    for symbols in torch.view_as_real(y).split(1024, 1):
        # |y − s|² without |y|², which all candidates share.
        distances = torch.baddbmm(energy(sums)[:, None], symbols, candidates, alpha=-2)
        indices.append(distances.min(-1).indices)
    return torch.cat(indices, 1)
