"""Nested lattice codes: the points of a fine lattice inside the Voronoi cell of a coarse one."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, batch_shape, check_bits
from torchicc._core.tensors import has_values
from torchicc.algebra import LatticePartition, PrimeField
from torchicc.lattices.combined import Derived, check_lattice
from torchicc.lattices.lattice import Lattice
from torchicc.lattices.precision import check_resolution
from torchicc.lattices.reduction import MAX_ROWS, check_size, in_double
from torchicc.lattices.search import as_integers
from torchicc.stage import Stage, brief

_LARGEST_MODULUS = 2**31  # the product of two symbols fits in int64


def as_symbols(name: str, value: Any, bits: bool = False) -> Tensor:
    """A tensor, an array or nested lists of integers as int64. `bits` may have any dtype."""
    try:
        symbols = as_tensor(name, value)
    except TypeError as error:
        raise TypeError(str(error).replace("an array of numbers", "an array of integers")) from None
    if bits and symbols.is_floating_point():
        return check_bits(name, symbols)
    if symbols.numel() and (symbols.is_floating_point() or symbols.is_complex()):
        raise TypeError(f"{name} must hold integers, got {symbols.dtype}")
    return symbols.long()


class VoronoiCode(Stage):
    """What nested codes share. A subclass says how messages label the cosets."""

    fine: Lattice
    coarse: Lattice
    moduli: tuple[int, ...]
    """Symbol i of a message lies in [0, moduli[i])."""
    _growth = 1
    """How many times the rounding error of the fine basis adds up in a decoded point."""

    @property
    def size(self) -> int:
        """The number of codewords."""
        return math.prod(self.moduli)

    @property
    def rate(self) -> float:
        """Bits per real dimension."""
        return math.log2(self.size) / self.coarse.dimension

    def leader(self, message: Tensor) -> Tensor:
        """A fine point `[..., n]` in the coset that `message [..., k]` labels."""
        message = as_symbols("message", message, set(self.moduli) == {2})
        if message.shape[-1:] != (len(self.moduli),):
            raise ValueError(
                f"message must have shape [..., {len(self.moduli)}], got {list(message.shape)}"
            )
        moduli = message.new_tensor(self.moduli)
        if has_values(message) and (bad := (message < 0) | (message >= moduli)).any():
            limit = moduli.expand_as(bad)[bad][0]
            raise ValueError(f"message must lie in [0, {limit}), got {message[bad][0]}")
        point = self._fractions(message) @ self.coarse.basis().to(message.device)
        return self.coarse._outward(point.to(self.coarse.like.dtype))

    def encode(self, message: Tensor, dither: Tensor | None = None) -> Tensor:
        """The codeword [leader(message) − dither] mod coarse, `[..., n]`."""
        return self.coarse.mod(self._shifted(self.leader(message), dither, -1))

    def decode(self, y: Tensor, dither: Tensor | None = None) -> Tensor:
        """The message `[..., k]` of the fine point nearest to `y [..., n]` + dither."""
        y = self.coarse._outward(self.coarse._inward(self._shifted(y, dither, 1), "y"))
        self._check_precision(y)
        return self.label(self._nearest(y))

    def label(self, coordinates: Tensor) -> Tensor:
        """The message `[..., k]` of the point with these int64 coordinates in the fine basis."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"n={self.coarse.dimension}, moduli={brief(self.moduli)}, rate={self.rate:.4g}"

    def _check_coordinates(self, given: Tensor) -> Tensor:
        coordinates = as_symbols("coordinates", given)
        if coordinates.shape[-1:] != (self.fine.dimension,):
            raise ValueError(
                f"coordinates must have shape [..., {self.fine.dimension}], "
                f"got {list(coordinates.shape)}"
            )
        return coordinates

    def _check_precision(self, y: Tensor) -> None:
        """Refuse to decode words that the encoder or `y` cannot have kept apart."""
        if self.moduli and has_values(y):
            coarser = max(y.dtype, self.coarse.like.dtype, key=lambda kind: torch.finfo(kind).eps)
            size = float(self.coarse.basis().detach().abs().sum(0).norm())
            check_resolution(self.fine._spacing(), size, self._growth, coarser)

    def _fractions(self, message: Tensor) -> Tensor:
        """The leader's coordinates in the coarse basis, as doubles."""
        raise NotImplementedError

    def _nearest(self, y: Tensor) -> Tensor:
        return self.fine.closest(y)[..., 0, :]

    def _shifted(self, x: Tensor, dither: Tensor | None, sign: int) -> Tensor:
        if dither is None:
            return x
        x, dither = self.coarse._inward(x, "y"), self.coarse._inward(dither, "dither")
        batch_shape(words=x.shape[:-1], dither=dither.shape[:-1])
        return self.coarse._outward(x + sign * dither)


class NestedCode(VoronoiCode):
    """The code fine/coarse, for any lattice and a sublattice of it.

    The labelling comes from the Smith normal form and is linear: the sum of two codewords is,
    modulo the coarse lattice, the codeword of the sum of their messages modulo `moduli`.

    >>> from torchicc.lattices import E8, Scaled
    >>> code = NestedCode(E8(), Scaled(E8(), 4))
    >>> code.rate, code.decode(code.encode(torch.tensor([0, 1, 2, 3, 3, 2, 1, 0]))).tolist()
    (2.0, [0, 1, 2, 3, 3, 2, 1, 0])
    """

    def __init__(self, fine: Lattice, coarse: Lattice) -> None:
        super().__init__()
        self.fine, self.coarse = check_lattice("fine", fine), check_lattice("coarse", coarse)
        if fine.is_complex != coarse.is_complex:
            raise ValueError("fine and coarse must be both real or both complex")
        smith = LatticePartition(fine.basis(), coarse.basis(), "integers").smith
        left, diagonal, right = map(np.frompyfunc(lambda entry: entry.x, 1, 1), smith)
        kept = diagonal.diagonal() > 1
        moduli = diagonal.diagonal()[kept]
        self.moduli = tuple(moduli)
        if max(self.moduli, default=1) > _LARGEST_MODULUS:
            raise ValueError(f"a message symbol may take 2^31 values, but needs {max(moduli)}")
        self._steps = torch.from_numpy((left[kept] % moduli[:, None]).astype(np.int64))
        self._labels = torch.from_numpy((right[:, kept] % moduli).astype(np.int64))

    def label(self, coordinates: Tensor) -> Tensor:
        coordinates = self._check_coordinates(coordinates)
        moduli = coordinates.new_tensor(self.moduli)
        terms = coordinates[..., None] % moduli * self._labels.to(coordinates.device)
        return (terms % moduli).sum(-2) % moduli

    def _fractions(self, message: Tensor) -> Tensor:
        moduli = message.new_tensor(self.moduli)[:, None]
        terms = message[..., None] * self._steps.to(message.device) % moduli
        return (terms.double() / moduli).sum(-2).frac()

    def _nearest(self, y: Tensor) -> Tensor:
        """By the fine lattice's own rule, which may be faster than a search and has no limit."""
        y = in_double(y) if self.fine._is_skewed() else y  # the inverse magnifies its rounding
        points = self.fine._inward(self.fine.quantize(y)).detach().double()
        inverse = torch.linalg.pinv(self.fine.basis().detach()).to(points.device)
        return as_integers((points @ inverse).round())


def lifted_basis(codes: Tensor, field: PrimeField) -> tuple[Tensor, Tensor]:
    """A basis `[..., n, n]` of C/p + Zⁿ, for generator matrices `[..., k, n]` of rank k.

    Its first k rows are codewords over p, whose messages `[..., k, k]` are returned too.
    """
    k, n = codes.shape[-2:]
    columns = field.independent_rows(codes.mT).argsort(dim=-1, descending=True, stable=True)
    messages = field.inverse(codes.take_along_dim(columns[..., None, :k], -1))
    words = field.matmul(messages, codes).double() / field.p
    units = torch.eye(n, dtype=torch.float64, device=codes.device)
    return torch.cat((words, units[columns[..., k:]]), -2), messages


class _Superlattice(Derived):
    """The lattice with basis `weights` times that of another."""

    def __init__(self, weights: Tensor, lattice: Lattice) -> None:
        super().__init__(weights @ lattice.basis().cpu(), lattice)
        self.weights, self.lattice = weights, lattice

    def basis(self) -> Tensor:
        basis = self.lattice.basis()
        return self.weights.to(basis) @ basis


class ConstructionA(VoronoiCode):
    """The nested code whose fine lattice is (C/p + Zⁿ)·B, for a linear code C over F_p.

    B is the generator of the coarse lattice. A message w is sent as [(w·G mod p)·B/p] mod coarse.

    Args:
        matrix: G, `[k, n]` with independent rows.
        coarse: Any real lattice of dimension n.

    >>> from torchicc.lattices import Cubic
    >>> code = ConstructionA([[1, 2]], 5, Cubic(2))
    >>> code.encode(torch.tensor([2])), code.decode(torch.tensor([0.45, -0.25]))
    (tensor([ 0.4000, -0.2000]), tensor([2]))
    """

    def __init__(self, matrix: Any, p: int, coarse: Lattice) -> None:
        super().__init__()
        self.field, self.coarse = PrimeField(p), check_real("coarse", coarse)
        check_size("the dimension of coarse", coarse.dimension, MAX_ROWS)
        given = as_symbols("matrix", matrix, p == 2)
        check_size("the size of matrix", max(given.shape, default=0), MAX_ROWS)
        self.matrix, self._growth = given.cpu() % p, 4 * self.field.p
        if self.matrix.ndim != 2 or self.matrix.shape[1] != coarse.dimension:
            raise ValueError(
                f"matrix must have shape [k, {coarse.dimension}] to fit the coarse lattice, "
                f"got {list(self.matrix.shape)}"
            )
        if (rank := self.field.rank(self.matrix)) < len(self.matrix):
            raise ValueError(
                f"matrix must have independent rows over F_{p}, but its {len(self.matrix)} rows "
                f"have rank {rank}"
            )
        self.moduli = (self.field.p,) * rank
        weights, self._unmix = lifted_basis(self.matrix, self.field)
        self.fine = _Superlattice(weights, coarse)

    def label(self, coordinates: Tensor) -> Tensor:
        coordinates = self._check_coordinates(coordinates)
        unmix = self._unmix.to(coordinates.device)
        return self.field.matmul(coordinates[..., : len(unmix)], unmix)

    def _fractions(self, message: Tensor) -> Tensor:
        return self.field.matmul(message, self.matrix.to(message.device)).double() / self.field.p


def check_real(name: str, value: object) -> Lattice:
    """Return `value` if it is a real lattice."""
    lattice = check_lattice(name, value)
    if lattice.is_complex:
        raise ValueError(f"{name} must be real; Lattice({name}.basis()) is its real form")
    return lattice
