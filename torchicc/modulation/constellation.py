"""Constellations whose index is the label read as a binary number, first bit highest."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc.checks import check_bits, check_count, has_values
from torchicc.stage import Stage, maker


def label_bits(order: int, device: torch.device | None = None) -> Tensor:
    """The bits of every label, `[order, log2(order)]`."""
    shifts = torch.arange(order.bit_length() - 2, -1, -1, device=device)
    return (torch.arange(order, device=device)[:, None] >> shifts) & 1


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
        given = torch.as_tensor(points).detach()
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
        self.normalize = normalize
        self.separable = False  # set by qam(): even bits choose Re x and odd bits Im x
        precise = given.dtype in (torch.float64, torch.complex128)
        pairs = pairs.to(torch.float64 if precise else torch.get_default_dtype(), copy=True)
        if trainable:
            self.pairs = nn.Parameter(pairs)
        else:
            self.register_buffer("pairs", pairs)
        self.register_buffer("labels", label_bits(self.order), persistent=False)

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
        return f"order={self.order}"


def qam_grid(order: int) -> Tensor:
    """The odd integer coordinates `[order, 2]` of square QAM with the labels of 3GPP TS 38.211."""
    check_count("order", order, 4)
    if order != 4 ** ((order.bit_length() - 1) // 2):
        raise ValueError(f"order must be a power of 4 (4, 16, 64, ...), got {order}")
    signs = (1 - 2 * label_bits(order)).view(order, -1, 2)
    level = signs[:, -1]
    for depth in range(1, signs.shape[1]):
        level = signs[:, -1 - depth] * (2**depth - level)
    return level


@maker
def qam(order: int) -> Constellation:
    """Square QAM with unit energy and the Gray labels of 3GPP TS 38.211.

    >>> qam(16).points[0b0011] * 10**0.5
    tensor(3.+3.j)
    """
    constellation = Constellation(qam_grid(order))
    constellation.separable = True
    return constellation


@maker
def psk(order: int, *, phase: float = 0.0) -> Constellation:
    """Gray-labelled PSK on the unit circle, with label 0 at the angle `phase`."""
    position = torch.arange(check_count("order", order, 2))
    if order & (order - 1):
        raise ValueError(f"order must be a power of 2, got {order}")
    angle = phase + 2 * math.pi / order * (position ^ (position >> 1)).argsort().double()
    return Constellation(torch.stack((angle.cos(), angle.sin()), -1).to(torch.get_default_dtype()))
