"""Network codes from any lattice partition, and the construction of Nazer and Gastpar."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc._core.tensors import energy
from torchicc.algebra import LatticePartition, MessageSpace, PrimeField
from torchicc.coding.signal import MAX_SYMBOLS, Decision, check_dither, check_received
from torchicc.lattices import Lattice
from torchicc.lattices.precision import check_resolution
from torchicc.lattices.search import MAX_DIMENSION
from torchicc.stage import Stage, maker
from torchicc.streams import integers, stream

_POWER_SAMPLES = 2**16

GeneratorMatrix = Tensor | np.ndarray | Sequence[Sequence[complex]]


class LatticeCode(Stage):
    """The encoder (3) and decoder (5) of a lattice partition, with unit mean power.

    Decoding is an exact closest-point search, for up to 40 real dimensions per block. Neither
    direction passes a gradient.

    A user sends c·(φ⁻¹(w) + λ) + v, where φ labels the fine points with messages, the coarse point
    λ keeps the power low, c is `scale`, and v is an optional dither.

    Args:
        fine: The generator of Λ, as for `LatticePartition`.
        coarse: The generator of Λ′. The partition must be a vector space.
        ring: `gaussian`, `eisenstein` or `integers`, for which words are real.
        blocks: The number of independent uses of the partition in one word.
        shaping: Send the point of the coset that is nearest to the origin, and not φ⁻¹(w) itself.
        dithered: Whether a link adds a dither.

    Attributes:
        scale: The factor that brings the true mean power to 1. The power is exact for a small
            code without dither, and otherwise comes from seeded words, to about 0.02 dB.

    >>> hexagonal = LatticeCode([[1]], [[2]], "eisenstein", blocks=3)  # uncoded, over F_4
    >>> hexagonal.decode(hexagonal.encode(torch.tensor([3, 0, 2])), 0.0).message.tolist()
    [3, 0, 2]
    """

    like: Tensor

    def __init__(
        self,
        fine: GeneratorMatrix,
        coarse: GeneratorMatrix,
        ring: str = "gaussian",
        *,
        blocks: int = 1,
        shaping: bool = True,
        dithered: bool = False,
    ) -> None:
        super().__init__()
        partition = LatticePartition(fine, coarse, ring)
        self.partition = partition
        self.blocks = check_count("blocks", blocks, 1, MAX_SYMBOLS // partition.fine.shape[1])
        self.shaping = bool(shaping)
        self.dithered = bool(dithered)
        parts = zip(partition.space.fields, partition.space.sizes, strict=True)
        self.space = MessageSpace([(field, size * blocks) for field, size in parts])
        self.length = blocks * partition.fine.shape[1]
        name = partition.ring.name if partition.ring.is_complex else "gaussian"  # ignored if real
        self.fine = Lattice(partition.fine, ring=name)
        self.coarse = Lattice(partition.coarse, ring=name)
        self.register_buffer("like", torch.empty(0), persistent=False)  # follows .to()
        self._growth = float(self.space.fields[0].p)  # of φ⁻¹(w) before shaping
        self.scale = self._power() ** -0.5

    def dither(self, *shape: int, generator: torch.Generator | None = None) -> Tensor:
        """Dithers `[*shape, n]`, uniform over the Voronoi cell of Λ′."""
        points = self.coarse.dither(*shape, self.blocks, generator=generator)
        return self._to_signal(points).to(self.like.device)

    def encode(self, message: Tensor, dither: Tensor | None = None) -> Tensor:
        """The codeword `[..., n]` of `message [..., k]`, shifted by `dither` before shaping."""
        message = torch.cat([part for _, part in self.space.split(message)], -1)
        check_resolution(self._distance(), 2.0, 4 * self._growth, self.like.dtype)
        points = self.partition.point(message.unflatten(-1, (-1, self.blocks)).mT).flatten(-2)
        points = points + check_dither(self, dither, message) / self.scale
        return self._to_signal(self._shape(points.unflatten(-1, (self.blocks, -1))))

    def decode(self, y: Tensor, noise_var: float | Tensor = 0.0) -> Decision:
        """φ(Q_Λ(y)) for `y [..., n]`, from which dithers are removed. It needs no `noise_var`."""
        y = check_received(self, y)
        blocks = y.unflatten(-1, (self.blocks, -1)) / self.scale
        nearest = self.fine.closest(blocks)[..., 0, :]
        if self.fine.is_complex:
            labels = self.partition.label_coordinates(nearest[..., 0::2], nearest[..., 1::2])
        else:
            labels = self.partition.label_coordinates(nearest, torch.zeros_like(nearest))
        message = labels.mT.flatten(-2)
        return Decision(message, message.new_zeros(y.shape[:-1], dtype=torch.bool))

    def extra_repr(self) -> str:
        sizes = f"F_{self.space.order}, k={self.space.dimension}, n={self.length}"
        options = f"blocks={self.blocks}, shaping={self.shaping}, dithered={self.dithered}"
        return f"{sizes}, ring={self.partition.ring.name}, {options}"

    def _distance(self) -> float:
        """A lower bound on the distance between two words."""
        return self.scale * self.fine._spacing()

    def _shape(self, points: Tensor) -> Tensor:
        return self.coarse.mod(points) if self.shaping else points

    def _to_signal(self, points: Tensor) -> Tensor:
        """Points `[..., blocks, n]` as one word of unit power, in the code's precision."""
        least = torch.complex64 if points.is_complex() else torch.float32
        dtype = torch.promote_types(self.like.dtype, least)
        return (self.scale * points).flatten(-2).to(dtype)

    def _power(self) -> float:
        """The mean power of the shaped points before scaling, over all words or a sample."""
        space = self.partition.space
        generator = stream(0, "power")
        words = math.ceil(_POWER_SAMPLES / self.fine.length)
        if self.partition.index <= words and not self.dithered:
            symbols = [torch.arange(space.order, device="cpu")] * space.dimension
            messages = torch.cartesian_prod(*symbols).view(-1, space.dimension)
        else:
            shape = words, space.dimension
            messages = integers(space.order, shape, self.coarse.like, generator=generator)
        points = self.partition.point(messages)
        if self.dithered:
            points = points + self.coarse.dither(words, generator=generator)
        return float(energy(self._shape(points)).mean())


@maker
def nazer_gastpar(
    p: int,
    length: int,
    message_length: int,
    *,
    coarse: Lattice | GeneratorMatrix | None = None,
    seed: int = 0,
    blocks: int = 1,
    dithered: bool = True,
) -> LatticeCode:
    """The nested code of section IV-A: Λ = p⁻¹·[[I, B], [0, p·I]]·Λ′ over Z[i], with random B.

    For p ≡ 3 mod 4 a message is `message_length` symbols of the field with p² elements. For
    p ≡ 1 mod 4 it is twice as many symbols of F_p.

    Args:
        p: An odd prime.
        length: The complex dimension n, at most 20.
        coarse: The real Λ′, as a `Lattice` or a generator `[n, n]`; Zⁿ by default.
        seed: Chooses B.

    >>> nazer_gastpar(7, 4, 2).space.order
    49
    """
    p = PrimeField(p).p
    n = check_count("length", length, 1, MAX_DIMENSION // 2)
    k = check_count("message_length", message_length)
    if k > n:
        raise ValueError(f"message_length must be at most the length {n}, got {k}")
    if coarse is None:
        coarse = torch.eye(n, device="cpu")
    lattice = coarse if isinstance(coarse, Lattice) else Lattice(coarse)
    basis = lattice.basis().detach().cpu()
    if basis.shape != (n, n) or (isinstance(coarse, Lattice) and coarse.is_complex):
        raise ValueError(f"coarse must be a real lattice of dimension {n}, got {list(basis.shape)}")
    rows = torch.eye(n, dtype=torch.float64, device="cpu")
    rows[:k, k:] = integers(p, (k, n - k), rows, generator=stream(seed, "nazer_gastpar"))
    rows[k:] *= p
    return LatticeCode(rows @ basis / p, basis, blocks=blocks, dithered=dithered)
