"""A relay: choosing an equation, and decoding it."""

import torch
from torch import Tensor

from torchicc._core.checks import TooLargeError, as_tensor, batch_shape, public
from torchicc._core.tensors import energy
from torchicc.algebra.rings import Ring, as_ring
from torchicc.coding.signal import Decision, SignalCode, check_received
from torchicc.lattices import reduction, search
from torchicc.links.compute_forward.codes import LatticeCode
from torchicc.links.compute_forward.rates import assumed_noise, effective_noise, mmse_scaling


@public
def best_coefficients(
    h: Tensor, noise_var: float | Tensor, count: int = 1, *, ring: Ring | str = "gaussian"
) -> Tensor:
    """The `count` vectors a `[..., count, L]` of highest computation rate for `h [..., L]`.

    The search is exact, and the best comes first. Vectors whose entries share a factor are left
    out, and of a vector's multiples by units one is given: all stand for the same equation. It
    runs on the CPU for up to 20 users (40 over the integers), and passes no gradient.

    >>> best_coefficients(torch.tensor([1.0, 2.1]), 0.01, 2, ring="integers").tolist()
    [[1.0, 2.0], [1.0, 3.0]]
    """
    from torchicc.kernels.lattices import coefficients
    from torchicc.kernels.runtime import run_parallel

    h = as_tensor("h", h)
    ring = as_ring(ring)
    noise_var = assumed_noise(h, noise_var)
    users = h.shape[-1]
    degree = 2 if ring.is_complex else 1
    if h.is_complex() != ring.is_complex:
        kind = "complex" if ring.is_complex else "real"
        raise TypeError(f"h must be {kind} for ring={ring.name!r}, got {h.dtype}")
    if search.check_list("count", count) > 1 and users == 1:
        raise ValueError(f"count must be 1 for one user, who has one equation; got {count}")
    if users * degree > search.MAX_DIMENSION:
        raise TooLargeError(
            f"the exact search takes up to {search.MAX_DIMENSION // degree} users, got {users}; "
            f"choose coefficients with torchicc.lattices.lll instead"
        )
    gains = reduction.in_double(h.detach().cpu()).expand(*noise_var.shape, -1).reshape(-1, users)
    basis = _noise_basis(gains, noise_var.detach().cpu().double().flatten())
    if ring.is_complex:
        basis = reduction.real_basis(basis, ring.name)
    reduced = reduction.reduce(basis)
    collinear = _starts_collinear(reduced.transform, ring)
    inputs = reduced.mu, reduced.norms, reduced.transform, collinear
    arrays = [tensor.contiguous().numpy() for tensor in inputs]
    best = torch.zeros(len(gains), count, users, 2, dtype=torch.float64, device="cpu")
    run_parallel(coefficients.search, len(gains), *arrays, ring.trace, best.numpy(), grain=256)
    x, y = (best + 0.0).unbind(-1)  # adding zero turns −0 into 0
    return ring.embed(x, y).view(*noise_var.shape, count, users).to(h)


def _noise_basis(h: Tensor, noise_var: Tensor) -> Tensor:
    """G `[B, L, L]` such that |a·G|² is the effective noise: it shrinks the direction of h."""
    total = noise_var + energy(h).sum(-1)
    shrink = 1 / (total + (total * noise_var).sqrt())
    outer = h.conj()[:, :, None] * h[:, None, :]
    return torch.eye(h.shape[-1], dtype=h.dtype, device=h.device) - shrink[:, None, None] * outer


def _starts_collinear(transform: Tensor, ring: Ring) -> Tensor:
    """Whether the first two reduced rows are multiples of one vector. Over Z only one counts."""
    if not ring.is_complex:
        return transform.new_ones(len(transform), dtype=torch.bool)
    first, second = ring.embed(transform[:, :2, 0::2], transform[:, :2, 1::2]).unbind(1)
    products = first[:, :, None] * second[:, None, :]
    return (energy(products - products.mT) < 0.25).flatten(1).all(1)


@public
def decode_equation(
    code: SignalCode | LatticeCode,
    y: Tensor,
    h: Tensor,
    a: Tensor,
    noise_var: float | Tensor,
    *,
    dither: Tensor | None = None,
    scaling: Tensor | None = None,
) -> Decision:
    """Decode Σ σ(a_l)·w_l from α·y - Σ a_l·v_l: equations (4) and (5). It passes no gradient.

    Args:
        y: What the relay received, `[..., n]`.
        h: Its gains, `[..., L]`.
        a: Elements of the code's ring, `[..., L]`.
        dither: The users' dithers v, `[..., L, n]`, if the code is dithered.
        scaling: α, `[...]`; `mmse_scaling` by default.

    Returns:
        `message [..., k]`, and `gave_up [...]`.
    """
    y = check_received(code, y)
    h = as_tensor("h", h)
    a = as_tensor("a", a)
    if dither is not None:
        dither = as_tensor("dither", dither)
    code.space.ring.coordinates(a, "a")  # refuses what is no element of the ring
    if scaling is None:
        scaling = mmse_scaling(h, a, noise_var)
    scaling = as_tensor("scaling", scaling)
    noise = effective_noise(h, a, noise_var, scaling)
    batch_shape(y=y.shape[:-1], h=noise.shape)
    _check_dither(code, dither, h.shape[-1])
    point = scaling[..., None] * y
    if dither is not None:
        point = point - (a[..., None] * dither).sum(-2)
    return code.decode(point, noise)


def _check_dither(code: SignalCode | LatticeCode, dither: Tensor | None, num_users: int) -> None:
    """A dithered code needs each user's dither, and another code takes none."""
    expected = [num_users, code.length]
    shape = None if dither is None else list(dither.shape[-2:])
    if code.dithered and shape != expected:
        raise ValueError(f"dither must end in the shape {expected} as dithered=True, got {shape}")
    if not code.dithered and dither is not None:
        raise ValueError(f"dither must be None as dithered=False, got {shape}")
