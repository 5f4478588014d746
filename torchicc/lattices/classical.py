"""Lattices with a nearest-point rule of their own, after Conway and Sloane.

Each rule breaks ties alike in every cell, so that quantize(x + λ) = quantize(x) + λ.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc.lattices.lattice import Lattice, attach, boltzmann
from torchicc.lattices.reduction import MAX_LENGTH

_HEIGHT = math.sqrt(3) / 2


def round_half_up(x: Tensor) -> Tensor:
    """The nearest integer. floor(x + ½) would miss it wherever that sum is itself rounded."""
    below = torch.floor(x)
    return below + (x - below >= 0.5)


class Named(Lattice):
    """A fixed lattice with known constants. A subclass gives them, and implements `_nearest`."""

    _known_regular = True

    def __init__(
        self, rows: np.ndarray, *, volume: float, distance: float, covering: float, moment: float
    ) -> None:
        super().__init__(rows)
        self._volume, self._distance = volume, distance
        self._covering, self._moment = covering, moment

    @property
    def volume(self) -> float:
        return self._volume

    @property
    def minimum_distance(self) -> float:
        return self._distance

    @property
    def covering_radius(self) -> float:
        return self._covering

    @property
    def normalized_second_moment(self) -> float:
        return self._moment

    def _is_skewed(self) -> bool:
        return False

    def _nearest(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _quantize(self, x: Tensor, straight: bool) -> Tensor:
        return attach(self._nearest(x.detach()), x, straight)


class Cubic(Named):
    """The integer lattice Zⁿ. Ties round up.

    >>> Cubic(3).quantize(torch.tensor([0.5, -0.5, 1.2]))
    tensor([1., 0., 1.])
    """

    def __init__(self, n: int) -> None:
        rows = np.eye(check_count("n", n, 1, MAX_LENGTH))
        super().__init__(rows, volume=1.0, distance=1.0, covering=math.sqrt(n) / 2, moment=1 / 12)

    @property
    def kissing_number(self) -> int:
        return 2 * self.dimension

    def _nearest(self, x: Tensor) -> Tensor:
        return round_half_up(x)

    def _soften(self, x: Tensor, temperature: Tensor, count: int) -> Tensor:
        """The weights factor, so each coordinate has its own `count` nearest integers."""
        first = torch.floor(x.detach() + 1 - count / 2)[..., None]
        points = first + torch.arange(count, dtype=x.dtype, device=x.device)
        weights = boltzmann((points - x[..., None]).square(), temperature[..., None, None])
        return (weights * points).sum(-1)


class A2(Named):
    """The hexagonal lattice with minimum distance 1: two cosets of a rectangular lattice."""

    def __init__(self) -> None:
        super().__init__(
            np.array([[1, 0], [0.5, _HEIGHT]]),
            volume=_HEIGHT,
            distance=1.0,
            covering=1 / math.sqrt(3),
            moment=5 / (36 * math.sqrt(3)),
        )

    def _nearest(self, x: Tensor) -> Tensor:
        across, up = x.unbind(-1)
        row = torch.floor(up / _HEIGHT)  # the nearest point is in this row or the next
        candidates = []
        for line in (row, row + 1):
            shift = line.remainder(2) / 2
            place = round_half_up(across - shift) + shift
            candidates.append(torch.stack((place, line * _HEIGHT), -1))
        lower, upper = ((x - point).square().sum(-1, keepdim=True) for point in candidates)
        return torch.where(lower < upper, candidates[0], candidates[1])


def checkerboard(x: Tensor) -> Tensor:
    """The nearest point of Dₙ: round, and if the sum is odd round the worst entry the other way."""
    rounded = round_half_up(x)
    error = x - rounded
    worst = error.abs().argmax(-1, keepdim=True)
    odd = rounded.remainder(2).sum(-1, keepdim=True).remainder(2)
    return rounded.scatter_add(-1, worst, torch.where(error.gather(-1, worst) >= 0, odd, -odd))


def gosset(x: Tensor) -> Tensor:
    """The nearest point of E8: the better of those in D8 and in D8 + (½, ..., ½)."""
    whole, half = checkerboard(x), checkerboard(x - 0.5) + 0.5
    lead = ((x - half).square() - (x - whole).square()).sum(-1, keepdim=True)
    return torch.where((lead > 0) | ((lead == 0) & (whole[..., :1] > half[..., :1])), whole, half)


def _fused(x: Tensor, glued: bool) -> Tensor:
    from torchicc.kernels.lattices.checkerboard import nearest
    from torchicc.kernels.runtime import run_parallel

    rows = x.reshape(-1, x.shape[-1]).to(torch.promote_types(x.dtype, torch.float32)).contiguous()
    out = torch.empty_like(rows)
    run_parallel(nearest, len(rows), rows.numpy(), glued, out.numpy(), grain=4096)
    return out.view(x.shape).to(x.dtype)


def _checkerboard_rows(n: int) -> np.ndarray:
    rows = np.eye(n) - np.eye(n, k=-1)
    rows[0, 0] = 2
    return rows


class D(Named):
    """The checkerboard lattice Dₙ, n ≥ 2: the integer vectors whose sum is even."""

    def __init__(self, n: int) -> None:
        super().__init__(
            _checkerboard_rows(check_count("n", n, 2, MAX_LENGTH)),
            volume=2.0,
            distance=math.sqrt(2),
            covering=max(1.0, math.sqrt(n) / 2),
            moment=(1 / 12 + 1 / (2 * n * (n + 1))) / 2 ** (2 / n),
        )

    @property
    def kissing_number(self) -> int:
        return 2 * self.dimension * (self.dimension - 1)

    def _nearest(self, x: Tensor) -> Tensor:
        return _fused(x, False) if self.takes_kernel(x) else checkerboard(x)


class E8(Named):
    """The Gosset lattice with volume 1: the union of D8 and D8 + (½, ..., ½).

    >>> E8().quantize(torch.full((8,), 0.4))
    tensor([0.5000, 0.5000, 0.5000, 0.5000, 0.5000, 0.5000, 0.5000, 0.5000])
    """

    def __init__(self) -> None:
        rows = _checkerboard_rows(8)
        rows[-1] = 0.5
        super().__init__(rows, volume=1.0, distance=math.sqrt(2), covering=1.0, moment=929 / 12960)

    def _nearest(self, x: Tensor) -> Tensor:
        return _fused(x, True) if self.takes_kernel(x) else gosset(x)
