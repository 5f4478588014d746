"""Scalings and products of lattices, which keep the fast rules of their parts."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_number
from torchicc.lattices.lattice import Lattice
from torchicc.lattices.reduction import MAX_LENGTH, check_size, to_complex
from torchicc.parameters import Bounded


def check_lattice(name: str, value: object) -> Lattice:
    """Return `value` if it is a lattice."""
    if not isinstance(value, Lattice):
        raise TypeError(f"{name} must be a Lattice, such as E8(), got {value!r}")
    return value


class Derived(Lattice):
    """A lattice whose `basis` is computed from that of others, and so follows their learning."""

    _known_regular = True

    def __init__(self, basis: Tensor, model: Lattice) -> None:
        rows = basis.detach()
        super().__init__(to_complex(rows[::2]) if model.is_complex else rows, ring=model.ring)
        self.like, self._tolerance = model.like.clone(), model._tolerance


class Scaled(Derived):
    """`lattice` times a positive number.

    Args:
        trainable: Learn the scale, which then stays positive.

    >>> from torchicc.lattices import Cubic
    >>> Scaled(Cubic(2), 4.0).mod(torch.tensor([5.0, -2.5]))
    tensor([1.0000, 1.5000])
    """

    def __init__(self, lattice: Lattice, scale: float, *, trainable: bool = False) -> None:
        if not check_number("scale", scale) > 0:
            raise ValueError(f"scale must be positive, got {scale}")
        super().__init__(check_lattice("lattice", lattice).basis(), lattice)
        self.lattice, self._fixed = lattice, float(scale)
        self.scale = Bounded("scale", scale) if trainable else None

    def _factor(self) -> Tensor | float:
        return self._fixed if self.scale is None else self.scale()[0]

    def _value(self) -> float:
        return self._fixed if self.scale is None else float(self.scale().detach())

    def basis(self) -> Tensor:
        return self._times(self.lattice.basis())

    def _is_skewed(self) -> bool:
        return self.lattice._is_skewed()

    def _short_basis(self) -> Tensor:
        return self._times(self.lattice._short_basis())

    def _times(self, basis: Tensor) -> Tensor:
        return self._factor() * (basis if self.scale is None else basis.to(self.like.device))

    def extra_repr(self) -> str:
        return super().extra_repr() + f", scale={self._fixed:.4g}" * (self.scale is None)

    @property
    def volume(self) -> float:
        try:
            return self._value() ** self.dimension * self.lattice.volume
        except OverflowError:
            return super().volume

    @property
    def minimum_distance(self) -> float:
        return self._value() * self.lattice.minimum_distance

    @property
    def kissing_number(self) -> int:
        return self.lattice.kissing_number

    @property
    def covering_radius(self) -> float | None:
        radius = self.lattice.covering_radius
        return None if radius is None else self._value() * radius

    @property
    def normalized_second_moment(self) -> float:
        return self.lattice.normalized_second_moment

    def _quantize(self, x: Tensor, straight: bool) -> Tensor:
        scale = self._factor()
        return scale * self.lattice._quantize(x / scale, straight)

    def _soften(self, x: Tensor, temperature: Tensor, count: int) -> Tensor:
        scale = self._factor()
        return scale * self.lattice._soften(x / scale, temperature / scale**2, count)


def _block_diagonal(bases: Sequence[Tensor]) -> Tensor:
    """A fixed basis stays on the CPU, so the result goes where any learned one is."""
    device = next((basis.device for basis in bases if not basis.is_cpu), bases[0].device)
    return torch.block_diag(*(basis.to(device) for basis in bases))


class Product(Derived):
    """The Cartesian product of lattices. Each quantises its own stretch of a vector.

    >>> from torchicc.lattices import E8
    >>> Product([E8(), E8()]).kissing_number
    480
    """

    def __init__(self, factors: Sequence[Lattice]) -> None:
        if not isinstance(factors, Sequence) or not factors:
            raise ValueError(f"factors must be a list of at least one lattice, got {factors!r}")
        parts = tuple(check_lattice("each of factors", factor) for factor in factors)
        if len({part.is_complex and part.ring for part in parts}) > 1:
            raise ValueError("factors must be all real, or all complex over one ring")
        check_size("the length of a Product", sum(part.length for part in parts), MAX_LENGTH)
        super().__init__(torch.block_diag(*(part.basis().cpu() for part in parts)), parts[0])
        self.factors, self._parts = nn.ModuleList(parts), parts
        self._widths = [part.basis().shape[1] for part in parts]

    def basis(self) -> Tensor:
        return _block_diagonal([part.basis() for part in self._parts])

    def _is_skewed(self) -> bool:
        return any(part._is_skewed() for part in self._parts)

    def _short_basis(self) -> Tensor:
        return _block_diagonal([part._short_basis() for part in self._parts])

    @property
    def volume(self) -> float:
        return math.prod(part.volume for part in self._parts)

    @property
    def minimum_distance(self) -> float:
        return min(part.minimum_distance for part in self._parts)

    @property
    def kissing_number(self) -> int:
        bound = self.minimum_distance * (1 + max(part._tolerance for part in self._parts))
        return sum(part.kissing_number for part in self._parts if part.minimum_distance < bound)

    @property
    def covering_radius(self) -> float | None:
        radii = [part.covering_radius for part in self._parts]
        return None if None in radii else math.hypot(*filter(None, radii))

    @property
    def normalized_second_moment(self) -> float:
        total = sum(part.dimension * part.power for part in self._parts)
        return total / self.dimension / math.exp(2 * self._log_volume().item() / self.dimension)

    def _quantize(self, x: Tensor, straight: bool) -> Tensor:
        pairs = zip(self._parts, x.split(self._widths, -1), strict=True)
        return torch.cat([part._quantize(piece, straight) for part, piece in pairs], -1)

    def _soften(self, x: Tensor, temperature: Tensor, count: int) -> Tensor:
        pairs = zip(self._parts, x.split(self._widths, -1), strict=True)
        return torch.cat([part._soften(piece, temperature, count) for part, piece in pairs], -1)
