"""A lattice with any basis."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core.checks import batch_shape, check_count, check_option, check_variance
from torchicc._core.tensors import has_values
from torchicc.execution import Accelerated
from torchicc.lattices import reduction, search
from torchicc.lattices.precision import exact_product
from torchicc.limits import check_memory
from torchicc.streams import stream, uniform

_GRADIENTS = ("exact", "straight_through")
T = TypeVar("T")


class Lattice(Accelerated):
    """The integer combinations of the rows of `generator`.

    Closest points are exact: the basis is LLL-reduced once, and searched by sphere decoding on
    the CPU, in up to 40 real dimensions. Results follow the dtype and device of the input.

    Points and generators may be tensors, arrays or nested lists. Integer points with an entry
    beyond 1024 give doubles. A point that is not finite gives such a result in `quantize`, and a
    `ValueError` in the calls that return integers. A learned basis is reduced again only when its
    values have changed. A lattice that does not learn has no `state_dict` entry.

    Args:
        generator: `[n, m]`, real or complex, with rows that are independent beyond their rounding
            error. A complex row counts as two real dimensions. If it requires a gradient, gradients
            reach it.
        ring: The coefficients of a complex generator: `gaussian` or `eisenstein` integers.
        trainable: Keep a copy of the generator as a parameter.

    >>> Lattice([[2, 0], [1, 2]]).quantize(torch.tensor([3.2, 1.7]))
    tensor([3., 2.])
    """

    like: Tensor
    """Empty. It follows `.to()`, while a fixed generator stays in double precision."""
    _known_regular = False

    def __init__(self, generator: Any, *, ring: str = "gaussian", trainable: bool = False) -> None:
        super().__init__()
        given = reduction.as_basis("generator", generator)
        if given.ndim != 2:
            raise ValueError(
                f"generator must be one matrix, got shape {list(given.shape)}; "
                "closest_points and shortest_vectors take a batch"
            )
        if not self._known_regular:
            reduction.check_ring(given, ring)
            reduction.check_independent("generator", given)
        typed = isinstance(generator, Tensor) and generator.dtype == given.dtype
        like = given.real.new_empty(0) if typed else torch.empty(0)
        self.register_buffer("like", like, persistent=False)
        self.ring, self.is_complex, self.length = ring, given.is_complex(), given.shape[1]
        self.dimension = len(reduction.real_basis(given.detach(), ring))
        self._tolerance = 1e3 * reduction.rounding_error(given) + 1e-9
        self._memory: dict[str, Any] = {}
        self._paired = trainable and self.is_complex
        if trainable:
            start = reduction.to_real(given.detach()).to(like, copy=True)
            self.rows: Tensor = nn.Parameter(start)
        else:
            self.rows = given if given.requires_grad else given.cpu().clone()

    def basis(self) -> Tensor:
        """The generator over the integers as real doubles, `[dimension, m or 2m]`."""
        rows = reduction.to_complex(self.rows) if self._paired else self.rows
        return reduction.real_basis(reduction.in_double(rows), self.ring)

    @property
    def generator(self) -> Tensor:
        """The basis vectors as rows, `[n, m]`."""
        rows = self.basis().to(self.like, copy=True)
        return reduction.to_complex(rows[::2]) if self.is_complex else rows

    def quantize(self, x: Tensor, *, gradient: str = "exact") -> Tensor:
        """The lattice point nearest to `x [..., m]`.

        Args:
            gradient: `exact` holds the point's integer coordinates fixed: nothing reaches x, and
                a learnable generator or scale gets its true gradient. `straight_through` takes
                the rounding of the coordinates for the identity. See also `soft_quantize`.
        """
        straight = check_option("gradient", gradient, _GRADIENTS) != "exact"
        return self._outward(self._quantize(self._inward(x), straight))

    def forward(self, x: Tensor) -> Tensor:
        return self.quantize(x)

    def mod(self, x: Tensor) -> Tensor:
        """x − quantize(x), in the Voronoi cell. Its gradient in x is the identity."""
        x = self._inward(x)
        return self._outward(x - self._quantize(x, False))

    def babai(self, x: Tensor) -> Tensor:
        """A lattice point near `x [..., m]` by Babai's nearest plane: quick, in any dimension.

        The gradient is the `exact` one of `quantize`.
        """
        x, reduced = self._inward(x), self._reduced()
        steps = exact_product(reduced.transform, self.basis().cpu()).to(x)
        return self._outward(attach(search.nearest_plane(reduced, x) @ steps, x, False))

    def soft_quantize(self, x: Tensor, temperature: float | Tensor, *, count: int = 32) -> Tensor:
        """The mean of the `count` nearest points λ, weighted by exp(−|x − λ|²/temperature).

        It is differentiable in x, the generator and the temperature, which is a float or a
        tensor over the batch dimensions. At temperature 0 it is `quantize`. `Cubic` takes `count`
        points for each entry, and a `Product` for each of its parts.
        """
        x = self._inward(x)
        heat = check_variance("temperature", temperature, x)
        batch_shape(x=x.shape[:-1], temperature=heat.shape)
        return self._outward(self._soften(x, heat, search.check_list("count", count)))

    def closest(self, x: Tensor, count: int = 1) -> Tensor:
        """The int64 coordinates `[..., count, dimension]` of the points nearest to `x`, in order.

        A complex coefficient a + b·u is the pair (a, b), where u is j or ω.
        """
        return search.as_integers(self._closest(self._inward(x), search.check_list("count", count)))

    def dither(self, *shape: int, generator: torch.Generator | None = None) -> Tensor:
        """Points `[*shape, m]`, uniform over the Voronoi cell, differentiable in the generator."""
        sizes = shape[0] if len(shape) == 1 and isinstance(shape[0], Sequence) else shape
        batch = [check_count("shape", size, 0) for size in sizes]
        return self._outward(self._dither(batch, self.like, generator))

    def second_moment(
        self,
        samples: int = 100_000,
        *,
        normalized: bool = True,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """A differentiable Monte Carlo estimate of the dither's power per real dimension.

        If `normalized`, it is divided by volume^(2/dimension), which removes the scale.
        """
        dither = self._dither([check_count("samples", samples)], self.like, generator)
        return self._moment_of(dither, normalized)

    @property
    def volume(self) -> float:
        """The volume of the Voronoi cell."""
        return float(self._log_volume().detach().exp())

    @property
    def minimum_distance(self) -> float:
        """The length of a shortest non-zero vector."""
        search.check_searchable(self.dimension)
        reduced = self._reduced()
        return float((search.enumerate_points(reduced, None, 1) @ reduced.basis).norm())

    @property
    def kissing_number(self) -> int:
        """The number of shortest vectors, found by enumeration."""
        bound, room = self.minimum_distance**2 * (1 + self._tolerance), 128
        while True:
            found = search.enumerate_points(self._reduced(), None, room, bound)[:, 0].isfinite()
            if not found.all():
                return 2 * int(found.sum())
            room *= 32 if room < 2**17 else 2

    @property
    def covering_radius(self) -> float | None:
        """The largest distance from a point to the lattice, or None where it is not known."""
        return None

    @property
    def normalized_second_moment(self) -> float:
        """G(Λ): stored for the named lattices, and otherwise from 2¹⁶ seeded samples."""
        with torch.no_grad():
            like = torch.empty(0, dtype=self.like.dtype, device="cpu")
            return self._remember(
                "moment",
                lambda: float(self._moment_of(self._dither([2**16], like, stream(0, "moment")))),
            )

    @property
    def power(self) -> float:
        """The dither's power per real dimension: G(Λ)·volume^(2/dimension)."""
        log_volume = self._remember("volume", lambda: self._log_volume().item())
        return self.normalized_second_moment * math.exp(2 * log_volume / self.dimension)

    def extra_repr(self) -> str:
        shown = f"dimension={self.dimension}" + f", ring={self.ring}" * self.is_complex
        return shown + ", trainable=True" * ("rows" in self._parameters)

    def _dither(self, batch: list[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
        """`dither` on real coordinates."""
        size = 6 * math.prod(batch) * max(self.dimension, self.length) * like.element_size()
        check_memory(f"{math.prod(batch)} dithers", size, "draw fewer samples at a time")
        x = uniform((*batch, self.dimension), like, generator=generator)
        x = x @ self._short_basis().to(x)
        return x - self._quantize(x, False)

    def _moment_of(self, dither: Tensor, normalized: bool = True) -> Tensor:
        power = dither.square().sum(-1).mean() / self.dimension
        if not normalized:
            return power
        return power / (2 * self._log_volume() / self.dimension).exp().to(power)

    def _spacing(self) -> float:
        """A quick lower bound on `minimum_distance`: the shortest Gram-Schmidt vector."""
        return math.sqrt(self._reduced().norms.min())

    def _inward(self, x: Tensor, name: str = "x") -> Tensor:
        return search.check_points(name, x, self.length, self.is_complex)

    def _outward(self, x: Tensor) -> Tensor:
        return reduction.to_complex(x) if self.is_complex else x

    def _log_volume(self) -> Tensor:
        return torch.linalg.qr(self._short_basis().mT).R.diagonal().abs().log().sum()

    def _remember(self, name: str, compute: Callable[[], T]) -> T:
        """Keep a result for as long as the generator keeps its values."""
        basis, memory = self.basis().detach().cpu().numpy(), self._memory
        if not np.array_equal(memory.get("basis", ()), basis):
            memory = self._memory = {"basis": basis.copy()}
        if name not in memory:
            memory[name] = compute()
        return memory[name]

    def _reduced(self) -> reduction.Reduced:
        deep = self.dimension <= search.MAX_DIMENSION
        return self._remember("reduced", lambda: reduction.reduce(self.basis(), deep=deep))

    def _is_skewed(self) -> bool:
        """Whether the given basis is too far from orthogonal to compute points with."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(Lattice._is_skewed)(self)
        if self.dimension > search.MAX_DIMENSION or self.rows.is_meta or self.like.is_meta:
            return False
        return self._remember("skewed", lambda: reduction.is_skewed(self.basis()))

    def _short_basis(self) -> Tensor:
        """`basis`, or the reduced basis in its place if it is skewed."""
        basis = self.basis()
        if not self._is_skewed():
            return basis
        return exact_product(self._reduced().transform.to(basis.device), basis)

    def _closest(self, x: Tensor, count: int, short: bool = False) -> Tensor:
        """Coordinates `[..., count, dimension]` as doubles, in `_short_basis` if `short`."""
        search.check_searchable(self.dimension)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(Lattice._closest)(self, x, count, short)
        if not has_values(x):
            return x.new_empty((*x.shape[:-1], count, self.dimension), dtype=torch.float64)
        reduced = self._reduced()
        found = search.enumerate_points(reduced, x, count)
        if not (short and self._is_skewed()):
            found = exact_product(found, reduced.transform)
        return found.to(x.device)

    def _quantize(self, x: Tensor, straight: bool) -> Tensor:
        """`quantize` on real coordinates. A lattice with a rule of its own replaces it."""
        basis = self._short_basis().to(x.device)
        points = exact_product(self._closest(x, 1, True)[..., 0, :], basis).to(x.dtype)
        if straight and basis.requires_grad:  # x = u·B, and the rounding error z − u is held fixed
            moved = x.detach().double() @ torch.linalg.pinv(basis.detach()) @ basis
            points = points - (moved - moved.detach()).to(x.dtype)
        return attach(points, x, straight)

    def _soften(self, x: Tensor, temperature: Tensor, count: int) -> Tensor:
        """`soft_quantize` on real coordinates."""
        basis = self._short_basis().to(x.device)
        points = exact_product(self._closest(x, count, True), basis).to(x.dtype)
        weights = boltzmann((points - x[..., None, :]).square().sum(-1), temperature[..., None])
        return (weights[..., None] * points).sum(-2)


def attach(points: Tensor, x: Tensor, straight: bool) -> Tensor:
    """`points`, with the identity as their gradient in `x` if `straight`, and otherwise zero."""
    return points + float(straight) * (x - x.detach()) if x.requires_grad else points


def boltzmann(distances: Tensor, temperature: Tensor) -> Tensor:
    """Weights proportional to exp(−distances/temperature) over the last axis, also at zero."""
    excess = distances - distances.amin(-1, keepdim=True).detach()
    least = math.sqrt(torch.finfo(distances.dtype).tiny) * 1e6
    return torch.softmax(-excess / temperature.clamp_min(least), -1)
