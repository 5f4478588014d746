"""A correlation between slots, as the basis in which a gain has white coefficients."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchicc._core.tensors import resolution
from torchicc.limits import check_memory


def correlation_basis(correlation: Tensor, like: Tensor) -> Tensor:
    """U with U·Uᴴ = `correlation [T, T]` to the precision of `like`, `[T, r]` in double precision.

    It is real if `like` is, and passes no gradient.
    """
    check_memory("the slots' correlation", 96 * correlation.numel(), "use fewer slots")
    matrix = correlation.detach().cpu().to(torch.complex128).resolve_conj()
    if not like.is_complex() and matrix.imag.any():
        raise TypeError("correlation must be real, since the signals are")
    tolerance = 10 * max(resolution(like.dtype), resolution(correlation.dtype))
    basis = _karhunen_loeve(matrix.numpy().tobytes(), len(matrix), tolerance)
    wide = torch.promote_types(like.dtype, torch.float64)
    return torch.tensor(basis, dtype=wide, device=like.device)


@functools.lru_cache(maxsize=4)
def _karhunen_loeve(content: bytes, size: int, tolerance: float) -> np.ndarray:
    """The scaled eigenvectors that hold all but `tolerance` of the power."""
    matrix = np.frombuffer(content, np.complex128).reshape(size, size)
    unit = np.allclose(matrix.diagonal(), 1, atol=1e-3)
    if not (unit and np.allclose(matrix, matrix.conj().T, atol=1e-3)):
        raise ValueError("correlation must be a Hermitian matrix with ones on its diagonal")
    power, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
    if power[0] < -1e-2 * power[-1]:
        raise ValueError(f"correlation must be positive semidefinite; it has {power[0]:.3g}")
    kept = power.clip(0).cumsum() > tolerance * size
    vectors = vectors * np.exp(-1j * np.angle(vectors[0]))  # else LAPACK chooses the signs
    if not matrix.imag.any():
        vectors = vectors.real
    return vectors[:, kept] * np.sqrt(power[kept])
