"""Tensor helpers: complex arithmetic on real planes `[2, ...]`, and sums in the log domain.

`torch.compile` can fuse operations on planes, but not those on complex tensors.
"""

import torch
from torch import Tensor

from torchicc._core.call import in_call

_NEGLIGIBLE = -60.0  # a logit, below the largest
_LONG_BLOCK = 64  # slots
_PARTS = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def real_dtype(like: Tensor) -> torch.dtype:
    """The dtype of `like.real`, without making that tensor."""
    return _PARTS.get(like.dtype, like.dtype)


def to_planes(z: Tensor, *order: int) -> Tensor:
    """The real and imaginary parts of `z`, stacked in front of its axes taken in `order`."""
    # The gradient of `view_as_real` fails on the strides that an empty tensor may have.
    pairs = torch.view_as_real(z.resolve_conj()) if z.numel() else torch.stack((z.real, z.imag), -1)
    return pairs.permute(z.ndim, *(order or range(z.ndim))).contiguous()


def as_complex(x: Tensor) -> Tensor:
    """A real tensor as a complex one of the same precision; a complex one as it is."""
    return x if x.is_complex() else torch.complex(x, torch.zeros_like(x))


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """a·b."""
    (a_re, a_im), (b_re, b_im) = a.unbind(), b.unbind()
    return torch.stack((a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re))


def correlate(a: Tensor, b: Tensor) -> Tensor:
    """conj(a)·b."""
    (a_re, a_im), (b_re, b_im) = a.unbind(), b.unbind()
    return torch.stack((a_re * b_re + a_im * b_im, a_re * b_im - a_im * b_re))


def energy(z: Tensor) -> Tensor:
    """|z|² of a complex or real tensor. Unlike `abs`, its gradient is finite near zero."""
    if not z.is_complex():
        return z.square()
    re, im = torch.view_as_real(z.resolve_conj()).square().unbind(-1)
    return re + im


def root_mean_square(x: Tensor) -> Tensor:
    """Over the first axis, without overflow or underflow, and never quite zero."""
    planes = torch.view_as_real(x) if x.is_complex() else x[..., None]
    peak = planes.detach().abs().amax((0, -1)).clamp_min(torch.finfo(x.dtype).tiny ** 0.75)
    return peak * energy(x / peak).mean(0).clamp_min(1e-12).sqrt()


def one_hot(indices: Tensor, size: int) -> Tensor:
    """Booleans `[..., size]`. Unlike torch's own, it does not read the indices to check them."""
    return indices[..., None] == torch.arange(size, device=indices.device)


def real_matrix(h: Tensor) -> Tensor:
    """The real `[..., 2N, 2K]` that acts on [Re x; Im x] as `h [..., N, K]` acts on x."""
    return torch.cat((torch.cat((h.real, -h.imag), -1), torch.cat((h.imag, h.real), -1)), -2)


def resolution(dtype: torch.dtype) -> float:
    """The smallest noise variance, relative to the received power, that a receiver assumes."""
    return 1e-12 if dtype in (torch.float64, torch.complex128) else 1e-6


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix [..., T or 1, N, K]` times `vectors [..., T, K]`, with no copy for each slot."""
    if matrix.shape[-3] != 1:
        return (matrix @ vectors[..., None])[..., 0]
    if vectors.shape[-2] > _LONG_BLOCK and vectors.stride(-2) == 1:  # in the order of the memory
        return (matrix[..., 0, :, :] @ vectors.mT).mT
    return vectors @ matrix[..., 0, :, :].mT


def has_values(tensor: Tensor) -> bool:
    """Whether a check can read the tensor: not on `meta`, while tracing or under `vmap`."""
    if tensor.is_meta or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        if torch._C._functorch.is_batchedtensor(tensor):
            return False
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return True


def settle_infinities(logits: Tensor) -> Tensor:
    """The same distributions `[..., values]`, with a finite largest logit each.

    +inf makes a value certain, which rules out the others, and several of them tie. Where every
    value is ruled out, nothing is known.
    """
    if not in_call() and has_values(logits) and logits.detach().sum().isfinite():
        return logits
    top = logits.detach().amax(-1, keepdim=True)
    settled = torch.zeros_like(logits).masked_fill(logits < top, -torch.inf)
    return torch.where(top.isinf(), settled, logits)


def logsumexp(logits: Tensor, dim: int, *, keepdim: bool = False) -> Tensor:
    """`torch.logsumexp`, without the underflows that slow `exp` down tenfold at high SNR."""
    if logits.shape[dim] == 1:
        return logits if keepdim else logits.squeeze(dim)
    top, limits = logits.detach().amax(dim, keepdim=True), torch.finfo(logits.dtype)
    terms = (logits - top.clamp(limits.min, limits.max)).clamp_min(_NEGLIGIBLE).exp()
    total = terms.sum(dim, keepdim=True).log() + top
    return total if keepdim else total.squeeze(dim)
