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
    ring, noise_var = as_ring(ring), assumed_noise(h, noise_var)
    users, degree = h.shape[-1], 1 + ring.is_complex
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
    reduced = reduction.reduce(reduction.real_basis(basis, ring.name) if degree > 1 else basis)
    found = torch.zeros(len(gains), count, users, 2, dtype=torch.float64, device="cpu")
    inputs = reduced.mu, reduced.norms, reduced.transform, _aligned(reduced.transform, ring)
    arrays = [part.contiguous().numpy() for part in inputs]
    run_parallel(coefficients.search, len(gains), *arrays, ring.trace, found.numpy(), grain=256)
    return ring.embed(*(found + 0.0).unbind(-1)).view(*noise_var.shape, count, users).to(h)


def _noise_basis(h: Tensor, noise_var: Tensor) -> Tensor:
    """G `[B, L, L]` such that |a·G|² is the effective noise: it shrinks the direction of h."""
    total = noise_var + energy(h).sum(-1)
    shrink = 1 / (total + (total * noise_var).sqrt())
    outer = h.conj()[:, :, None] * h[:, None, :]
    return torch.eye(h.shape[-1], dtype=h.dtype, device=h.device) - shrink[:, None, None] * outer


def _aligned(transform: Tensor, ring: Ring) -> Tensor:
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
    y, h, a = check_received(code, y), as_tensor("h", h), as_tensor("a", a)
    dither = None if dither is None else as_tensor("dither", dither)
    code.space.ring.coordinates(a, "a")
    scaling = mmse_scaling(h, a, noise_var) if scaling is None else as_tensor("scaling", scaling)
    noise = effective_noise(h, a, noise_var, scaling)
    batch_shape(y=y.shape[:-1], h=noise.shape)
    point = scaling[..., None] * y
    shape = [h.shape[-1], code.length]
    found = None if dither is None else list(dither.shape[-2:])
    if found != (shape if code.dithered else None):
        needed = f"end in the shape {shape}" if code.dithered else "be None"
        raise ValueError(f"dither must {needed} as dithered={code.dithered}, got {found}")
    if dither is not None:
        point = point - (a[..., None] * dither).sum(-2)
    return code.decode(point, noise)
