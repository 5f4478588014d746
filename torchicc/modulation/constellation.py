"""Constellations whose index is the label read as a binary number, first bit highest."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core.checks import check_bits, check_count, from_numpy
from torchicc._core.tensors import has_values
from torchicc.stage import Stage, maker


def label_bits(order: int, device: torch.device | None = None) -> Tensor:
    """The bits of every label, `[order, log2(order)]`."""
    shifts = torch.arange(int(order).bit_length() - 2, -1, -1, device=device)
    return (torch.arange(order, device=device)[:, None] >> shifts) & 1


def _on_real_axis(pairs: Tensor) -> bool:
    re, im = pairs.detach().abs().amax(0).tolist()
    return bool(im <= 1e-7 * re)


class Constellation(Stage):
    """Labelled points in the complex plane. Calling it maps bits `[..., bits]` to points `[...]`.

    Args:
        points: 2^m complex numbers, or their `[2^m, 2]` real and imaginary parts.
        normalize: Scale to unit mean energy, inside the autograd graph.
        trainable: Make the points a parameter.

    >>> Constellation([3, -3])(torch.tensor([[0], [1]]))
    tensor([ 1.+0.j, -1.+0.j])
    """

    pairs: Tensor
    labels: Tensor

    def __init__(
        self,
        points: Tensor | Sequence[complex] | Sequence[Sequence[float]],
        *,
        normalize: bool = True,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        given = torch.as_tensor(from_numpy(points) if isinstance(points, np.ndarray) else points)
        given = given.detach()
        pairs = (
            torch.view_as_real(given.to(torch.complex128).resolve_conj())
            if given.ndim == 1
            else given
        )
        if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.is_complex():
            raise ValueError(f"points must be [M] complex or [M, 2] real, got {list(given.shape)}")
        self.order = len(pairs)
        self.num_bits = self.order.bit_length() - 1
        if self.order < 2 or self.order != 2**self.num_bits:
            raise ValueError(f"points must number a power of two from 2 up, got {self.order}")
        if has_values(pairs) and not (pairs.isfinite().all() and pairs.any()):
            raise ValueError("points must be finite and not all zero")
        if normalize and has_values(pairs) and not 1e-9 < (largest := pairs.abs().max()) < 1e9:
            pairs = pairs / largest  # or their energy would leave the range of single precision
        self.normalize = normalize
        self.separable = False  # set by qam(): even bits choose Re x and odd bits Im x
        precise = given.dtype in (torch.float64, torch.complex128)
        pairs = pairs.to(torch.float64 if precise else torch.get_default_dtype(), copy=True)
        if trainable:
            self.pairs = nn.Parameter(pairs)
        else:
            self.register_buffer("pairs", pairs)
        self.register_buffer("labels", label_bits(self.order), persistent=False)
        self._built_real = has_values(pairs) and _on_real_axis(pairs)

    @property
    def is_real(self) -> bool:
        """Whether all points are real, so that a real channel can carry them as `points.real`."""
        return _on_real_axis(self.pairs) if has_values(self.pairs) else self._built_real

    @property
    def points(self) -> Tensor:
        """The points, `[order]` complex."""
        return self.points_like(self.pairs)

    def points_like(self, like: Tensor) -> Tensor:
        """The points with the precision and device of `like`."""
        pairs = self.pairs.to(like.device, like.real.dtype)
        if self.normalize:
            pairs = pairs * pairs.square().sum(-1).mean().rsqrt()
        return torch.view_as_complex(pairs.contiguous())

    def forward(self, bits: Tensor) -> Tensor:
        bits = check_bits("bits", bits)
        if bits.shape[-1:] != (self.num_bits,):
            raise ValueError(f"bits must have shape [..., {self.num_bits}], got {list(bits.shape)}")
        weights = 2 ** torch.arange(self.num_bits - 1, -1, -1, device=bits.device)
        return self.points[(bits * weights).sum(-1)]

    def extra_repr(self) -> str:
        trainable = ", trainable=True" * self.pairs.requires_grad
        return f"order={self.order}{', normalize=False' * (not self.normalize)}{trainable}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """A cast to half precision would move the points, so it leaves them in single."""

        def convert(tensor: Tensor) -> Tensor:
            cast = fn(tensor)
            half = cast.is_floating_point() and cast.itemsize < 4
            return tensor.to(cast.device, torch.float32) if half else cast

        return super()._apply(convert, recurse)


def _gray_levels(bits: Tensor) -> Tensor:
    """The odd integers that `bits [..., m]` choose on one axis, as in 3GPP TS 38.211."""
    signs = 1 - 2 * bits
    level = signs[..., -1]
    for depth in range(1, signs.shape[-1]):
        level = signs[..., -1 - depth] * (2**depth - level)
    return level


def _rectangle(order: int) -> Tensor:
    """Gray-labelled coordinates `[order, 2]`: even bits choose Re x, and odd bits Im x."""
    bits = label_bits(order)
    return torch.stack((_gray_levels(bits[:, ::2]), _gray_levels(bits[:, 1::2])), -1)


def _cross(order: int) -> Tensor:
    """The rectangle with its outer columns moved above and below it (Smith, 1975)."""
    grid, s = _rectangle(order), math.isqrt(order // 8)
    re, im = grid.abs().unbind(-1)
    corner, middle = torch.stack((re - 2 * s, 4 * s - im), -1), (4 * s - re, im + 2 * s)
    moved = torch.where(im[:, None] > s, corner, torch.stack(middle, -1))
    return torch.where(re[:, None] > 3 * s, grid.sign() * moved, grid)


def _check_order(order: int) -> int:
    order = check_count("order", order, 2)
    if order & (order - 1):
        raise ValueError(f"order must be a power of 2, got {order}")
    return order


def qam_grid(order: int) -> Tensor:
    """The odd integer coordinates `[order, 2]` of square QAM with the labels of 3GPP TS 38.211."""
    order = check_count("order", order, 4)
    if order != 4 ** ((order.bit_length() - 1) // 2):
        raise ValueError(f"order must be a power of 4 (4, 16, 64, ...), got {order}")
    return _rectangle(order)


@maker
def qam(order: int) -> Constellation:
    """Quadrature amplitude modulation with unit energy, for any power of 2.

    Orders 4, 16, 64, ... are squares with the Gray labels of 3GPP TS 38.211. Order 2 is BPSK on
    the real axis, and 8 a Gray-labelled 4×2 rectangle. Orders 32, 128, ... are crosses, which
    have no Gray labels, with Smith's quasi-Gray ones.

    >>> qam(16).points[0b0011] * 10**0.5
    tensor(3.+3.j)
    """
    if (order := _check_order(order)) == 2:
        return pam(2)
    square = order.bit_length() % 2 == 1
    constellation = Constellation(_rectangle(order) if square or order == 8 else _cross(order))
    constellation.separable = square
    return constellation


@maker
def pam(order: int) -> Constellation:
    """Real amplitudes with unit energy, labelled like one axis of square QAM.

    >>> (pam(4).points.real * 5**0.5).round()
    tensor([ 1.,  3., -1., -3.])
    """
    levels = _gray_levels(label_bits(_check_order(order)))
    constellation = Constellation(torch.stack((levels, torch.zeros_like(levels)), -1))
    constellation._built_real = True
    return constellation


@maker
def psk(order: int, *, phase: float = 0.0) -> Constellation:
    """Gray-labelled PSK on the unit circle, with label 0 at the angle `phase`."""
    position = torch.arange(_check_order(order))
    angle = phase + 2 * math.pi / order * (position ^ (position >> 1)).argsort().double()
    return Constellation(torch.stack((angle.cos(), angle.sin()), -1).to(torch.get_default_dtype()))
