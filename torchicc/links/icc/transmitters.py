"""Transmitters that put a computing symbol s and a data symbol v into one point x."""

import cmath
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc._core.call import cached_per_call
from torchicc._core.checks import (
    batch_shape,
    check_count,
    check_indices,
    check_number,
    check_numbers,
    check_option,
    check_stage,
)
from torchicc._core.overrides import is_overridden
from torchicc._core.tensors import energy
from torchicc.lattices import A2, Cubic
from torchicc.limits import check_memory
from torchicc.links.icc.roles import check_roles, role_masks
from torchicc.modulation import qam
from torchicc.modulation.constellation import qam_grid
from torchicc.parameters import Bounded
from torchicc.stage import Stage
from torchicc.streams import stream

PAPER_SCALE = 2.0
MOST_SYMBOLS = 1024  # a table holds the square of this
_TRIALS = 32  # permutations for each slot of a relabelled table
_PERIOD = 64  # slots after which those repeat


class Transmitter(Stage):
    """Base of the transmitters. A new one implements `unscaled`, as docs/own-detector.md shows.

    Calling it with computing symbols `[..., K]` and data symbols `[..., K, T]`, both indices
    below `order`, gives `x [..., K, T]`. Each user's mean power is 1. A caller who has
    `points(dither)` already can pass them as `points=`.

    Args:
        order: M, the size of both alphabets, a power of 2.
        roles: For each user `both`, `data` or `computing`. None means `both` for all.
    """

    grid: Tensor
    dithered = False
    num_slots: int | None = None
    """The length of a block, if the points differ by slot."""

    def __init__(self, order: int = 4, *, roles: Sequence[str] | None = None) -> None:
        super().__init__()
        self.register_buffer("grid", qam(order).pairs, persistent=False)
        self.order, self.roles = order, check_roles(roles)

    @property
    def cell(self) -> Tensor:
        """Gray-labelled QAM `[M]` that fills the unit square around zero."""
        return torch.view_as_complex(self.grid) / (2 * math.sqrt(self.order))

    @property
    @cached_per_call
    def alphabet(self) -> Tensor:
        """The computing symbols `[M]`: the data points at Δ = 2, turned by 45°."""
        return PAPER_SCALE * cmath.exp(0.25j * math.pi) * self.cell

    def masks(self) -> tuple[Tensor, Tensor]:
        """Who sends data and who a computing symbol, each shaped `[K or 1, 1, 1, 1]`."""
        data, computing = role_masks(self.roles, self.grid)
        return data.view(-1, 1, 1, 1), computing.view(-1, 1, 1, 1)

    def check_users(self, num_users: int) -> None:
        """Refuse settings that were given per user, but for another number of users."""
        if is_overridden(self, "unscaled"):  # a user's parameters may have any name and shape
            return
        for name, setting in self.named_parameters():
            if name == "table":
                users = len(setting)
            elif name.endswith(".raw"):
                users = len(setting) // (self.num_slots or 1)
            else:
                continue  # a layer of a user's network
            if users not in (1, num_users):
                raise ValueError(
                    f"the transmitter's {name.removesuffix('.raw')} is given for {users} "
                    f"users, but num_users is {num_users}"
                )

    def check_slots(self, num_slots: int) -> None:
        """Refuse settings that were given per slot, but for another number of slots."""
        if self.num_slots not in (None, 1, num_slots):
            raise ValueError(
                f"the transmitter is made for blocks of {self.num_slots} slots, "
                f"but num_slots is {num_slots}"
            )

    def unscaled(self, dither: Tensor | None) -> Tensor:
        """The points `[..., K or 1, T or 1, S, V]` before the power is set."""
        raise TypeError(f"{type(self).__name__} must implement unscaled(dither)")

    def gain(self) -> Tensor:
        """The factor c, `[K or 1]`, that gives each user unit true power."""
        return _unit_power_gain(self.unscaled(None))

    def points(self, dither: Tensor | None = None) -> Tensor:
        """What is sent for each pair of symbols, `[..., K or 1, T or 1, S, V]`."""
        check_count("order of a table of pairs", self.order, 2, MOST_SYMBOLS)
        if self.dithered != (dither is not None):
            raise ValueError("dither must be given exactly when the transmitter has dither=True")
        unscaled = self.unscaled(dither)
        if unscaled.ndim < 4 or unscaled.shape[-2:] != (self.order, self.order):
            raise ValueError(
                f"{type(self).__name__}.unscaled must return complex points [users or 1, "
                f"slots or 1, {self.order}, {self.order}], got {list(unscaled.shape)}"
            )
        return _scaled(unscaled, self.gain())

    def symbol_power(self) -> Tensor:
        """The mean power `[K or 1, S]` with which each computing symbol is sent."""
        return energy(self.unscaled(None)).mean((1, 3)) * self.gain()[:, None].square()

    def forward(
        self,
        computing: Tensor,
        data: Tensor,
        dither: Tensor | None = None,
        *,
        points: Tensor | None = None,
    ) -> Tensor:
        computing = check_indices("computing", computing, self.order)
        data = check_indices("data", data, self.order)
        self.check_slots(data.shape[-1] if data.ndim else 1)
        points = self.points(dither) if points is None else points
        batch_shape(computing=(*computing.shape, 1), data=data.shape, users=points.shape[:-2])
        index = data.add(computing[..., None], alpha=self.order)
        tables = math.prod(points.shape[:-2])
        if tables > 1:
            table = torch.arange(tables, device=index.device).view(points.shape[:-2])
            index = index.add(table, alpha=math.prod(points.shape[-2:]))
        return points.flatten().gather(0, index.flatten()).view(index.shape)


# Both ends of a link ask for the points. A user's own methods run each time, and ours once.
@cached_per_call
def _unit_power_gain(unscaled: Tensor) -> Tensor:
    return energy(unscaled).mean((1, 2, 3)).clamp_min(1e-12).rsqrt()


@cached_per_call
def _scaled(unscaled: Tensor, gain: Tensor) -> Tensor:
    return unscaled * gain.view(-1, 1, 1, 1)


def given_data(points: Tensor, data: Tensor) -> Tensor:
    """The `points [..., K, T, S]` of a table that go with the symbols `data [..., K, T]`."""
    order = points.shape[-1]
    columns = data[..., None, None].expand(*data.shape, order, 1)
    return points.expand(*data.shape, order, order).gather(-1, columns)[..., 0]


def setting_per_user(
    name: str,
    value: float | Sequence[float],
    num_users: int | None,
    low: float = 0.0,
    high: float = math.inf,
) -> Bounded:
    """One value for all users, or one each if `num_users` or several numbers are given."""
    size = len(check_numbers(name, value)) if num_users is None else num_users
    return Bounded(name, value, size=check_count("num_users", size), low=low, high=high)


def setting_per_slot(
    name: str,
    value: float | Sequence[float],
    num_users: int | None,
    num_slots: int,
    low: float = 0.0,
) -> Bounded:
    """A value for each slot, user after user. One number or one block's serve for all."""
    values = check_numbers(name, value)
    users = check_count("num_users", num_users or 1)
    if len(values) == num_slots:
        values = values * users
    return Bounded(name, values, size=users * num_slots, low=low)


class DirtyPaper(Transmitter):
    """Dirty-paper coding in Costa's form: x = c·(modL(v − α·s − u, Δ) + s).

    The data points v grow with Δ, the computing symbols s do not, and c gives unit true power.
    The defaults are the paper's transmitter. The modulo passes its exact gradient, which treats
    the wraps as fixed. At α = 1 exactly, Δ only scales x, so its gradient is zero.

    With QPSK, Δ = 2 and α = √2 give the points of `Superposition(split=0.5)` under other labels,
    and nothing wraps for α below Δ/√8. At Δ = 2 the hexagonal lattice wraps less often than the
    square one: with `PaperReceiver` at 8 dB it lowers the BER from 1.6e-2 to 9.1e-3, and raises
    the MSE's floor from 2e-3 to 6e-2.

    Args:
        order: M, a power of 4.
        scale: Δ, the scale of the coarse lattice.
        alpha: α. If α·s is too small to wrap, the scheme is superposition.
        rotation: The angle in radians by which s is turned before it is sent. It is a setting
            only if it is given, or if `num_slots` is.
        num_users: Give each of this many users its own settings. By default they are shared.
        num_slots: Give each slot of a block its own settings, which codes s across the block.
            Each is then one number, one for each slot, or one for each slot of each user.
        lattice: `square` for the Gaussian integers, or `hexagonal` for the Eisenstein integers.
        dither: Subtract a dither u, uniform over the cell and known to the receiver. It is
            passed as `dither [..., K, T, 2]`, uniform in [0, 1).
        power: `true`, or `nominal` for the paper's SNR axis, which leaves out c.

    >>> DirtyPaper(power="nominal")(torch.tensor([1]), torch.tensor([[0, 2]]))
    tensor([[0.5000+0.5000j, 1.5000+0.5000j]], grad_fn=<ViewBackward0>)
    """

    def __init__(
        self,
        order: int = 4,
        *,
        scale: float | Sequence[float] = PAPER_SCALE,
        alpha: float | Sequence[float] = 1.0,
        rotation: float | Sequence[float] | None = None,
        num_users: int | None = None,
        num_slots: int | None = None,
        lattice: str = "square",
        dither: bool = False,
        power: str | bool = "true",
        roles: Sequence[str] | None = None,
        trainable: bool = True,
    ) -> None:
        qam_grid(order)  # only a square tiles the lattice's cell
        super().__init__(order, roles=roles)
        setting = functools.partial(setting_per_user, num_users=num_users)
        if num_slots is not None:
            self.num_slots = check_count("num_slots", num_slots)
            rotation = 0.0 if rotation is None else rotation
            setting = functools.partial(setting_per_slot, num_users=num_users, num_slots=num_slots)
        self.scale = setting("scale", scale)
        self.alpha = setting("alpha", alpha, low=-math.inf)
        self.rotation = None if rotation is None else setting("rotation", rotation, low=-math.inf)
        self.dithered = bool(dither)
        # YAML reads an unquoted true as a boolean.
        self.power = check_option("power", "true" if power is True else power, ("true", "nominal"))
        square = check_option("lattice", lattice, ("square", "hexagonal")) == "square"
        self.lattice = Cubic(2) if square else A2()
        self.requires_grad_(trainable)

    def quantize(self, z: Tensor) -> Tensor:
        """The nearest point of the lattice at unit scale."""
        return torch.view_as_complex(self.lattice.quantize(torch.view_as_real(z.detach())))

    def span(self, coordinates: Tensor) -> Tensor:
        """The point with these `[..., 2]` coordinates in the lattice's basis, at unit scale."""
        return torch.view_as_complex(coordinates @ self.lattice.generator.to(coordinates))

    @property
    def cosets(self) -> Tensor:
        """The data points v/Δ, `[M]`: a shifted fine lattice inside the coarse cell."""
        points = self.span(torch.view_as_real(self.cell))
        return points - self.quantize(points)

    def by_slot(self, setting: Bounded) -> Tensor:
        """The values of one of this transmitter's settings, `[K or 1, T or 1]`."""
        return setting().reshape(-1, self.num_slots or 1)

    @cached_per_call
    def unscaled(self, dither: Tensor | None) -> Tensor:
        sends_data, computes = self.masks()
        scale, alpha = (self.by_slot(value)[..., None, None] for value in (self.scale, self.alpha))
        s, v = computes * self.alphabet[:, None], self.cosets
        if self.rotation is not None:
            s = s * torch.exp(1j * self.by_slot(self.rotation))[..., None, None]
        if dither is not None:
            v = v - self.span(dither)[..., None, None]
        # In this order, pairs that share a point give it bit for bit, so that ties are exact.
        wrapped = scale * (v - self.quantize(v - alpha * s / scale))
        return sends_data * wrapped + (1 - sends_data * alpha) * s

    def gain(self) -> Tensor:
        if self.power == "nominal":
            return self.grid.new_ones(1)
        if not self.dithered:
            return super().gain()
        return self._dithered_power().mean(1).rsqrt()

    def symbol_power(self) -> Tensor:
        if not self.dithered:
            return super().symbol_power()
        return self._dithered_power() * self.gain()[:, None].square()

    def _dithered_power(self) -> Tensor:
        """Before c, `[K or 1, S]`. The dither makes the modulo's output uniform over the cell."""
        sends_data, computes = role_masks(self.roles, self.grid)
        cell = 2 * self.lattice.power * self.by_slot(self.scale).square().mean(1)
        return (sends_data * cell)[:, None] + computes[:, None] * energy(self.alphabet)


class Superposition(Transmitter):
    """x = sqrt(1 − ρ)·d + sqrt(ρ)·s, for QAM data d and a computing symbol s of unit energy.

    Args:
        split: ρ, the share of the power that goes to computing.
        num_users: Give each of this many users its own ρ. By default it is shared.
    """

    def __init__(
        self,
        order: int = 4,
        *,
        split: float | Sequence[float] = 0.5,
        num_users: int | None = None,
        roles: Sequence[str] | None = None,
        trainable: bool = True,
    ) -> None:
        super().__init__(order, roles=roles)
        self.split = setting_per_user("split", split, num_users, high=1.0)
        self.constellation = qam(order)
        self.requires_grad_(trainable)

    def amplitudes(self) -> tuple[Tensor, Tensor]:
        """The factors `[K or 1]` of the data and of the computing symbol."""
        sends_data, computes = role_masks(self.roles, self.grid)
        split = torch.where(sends_data * computes > 0, self.split(), computes)
        return (1 - split).clamp_min(1e-14).sqrt(), split.clamp_min(1e-14).sqrt()

    @cached_per_call
    def unscaled(self, dither: Tensor | None) -> Tensor:
        data, computing = (amplitude.view(-1, 1, 1, 1) for amplitude in self.amplitudes())
        s = self.alphabet * energy(self.alphabet).mean().rsqrt()
        return data * self.constellation.points + computing * s[:, None]


class FreeTable(Transmitter):
    """A table of points over (computing symbol, data symbol), learned freely at unit power.

    Args:
        start: The transmitter whose points, order and roles the table starts from.
        num_users: Give each of this many users its own table. By default it is shared.
        num_slots: Give each slot of a block its own table, which codes the computing symbol
            across the block. By default the slots differ only if those of `start` do.
        relabel: Permute the computing symbols in each slot, so that two whose points are close
            in one slot are far apart in another. Training seldom finds such a code by itself.
        rotation_deg: Turn the computing signal, which is each point's departure from the mean
            over the computing symbols. 45 puts that of `Superposition` on the data's grid, which
            is hierarchical QAM, and keeps the points further apart.
    """

    def __init__(
        self,
        start: Transmitter | None = None,
        *,
        num_users: int | None = None,
        num_slots: int | None = None,
        relabel: bool = False,
        rotation_deg: float = 0.0,
        trainable: bool = True,
    ) -> None:
        start = DirtyPaper() if start is None else check_stage("start", start, Transmitter)
        if start.dithered:
            raise ValueError("start must be a transmitter without dither")
        super().__init__(start.order, roles=start.roles)
        points = start.points().detach()
        if check_number("rotation_deg", rotation_deg, -360, 360) != 0:
            data_signal = points.mean(-2, keepdim=True)
            turn = cmath.exp(1j * math.radians(rotation_deg))
            points = data_signal + turn * (points - data_signal)
        pairs = torch.view_as_real(points)
        if num_users is not None:
            start.check_users(check_count("num_users", num_users))
            pairs = pairs.expand(num_users, -1, -1, -1, -1)
        if num_slots is not None:
            start.check_slots(check_count("num_slots", num_slots))
            pairs = pairs.expand(-1, num_slots, -1, -1, -1)
        check_memory("the tables", 16 * pairs.numel(), "share one table")
        self.num_slots = num_slots or start.num_slots
        if relabel and self.num_slots is None:
            raise ValueError("relabel needs a table for each slot; give num_slots")
        pairs = relabelled(pairs) if relabel else pairs
        self.table = nn.Parameter(pairs.contiguous(), requires_grad=trainable)

    @cached_per_call
    def unscaled(self, dither: Tensor | None) -> Tensor:
        sends_data, computes = self.masks()
        table = torch.view_as_complex(self.table)
        table = torch.where(computes > 0, table, table[..., :1, :])
        return torch.where(sends_data > 0, table, table[..., :1])


def relabelled(tables: Tensor) -> Tensor:
    """`tables [K, T, S, V, 2]` with the S rows of each slot permuted, the same way for all users.

    Slot after slot, it takes the one of some seeded permutations that gives the least union bound
    Σ 1/d⁸ over the distances d between the symbols' blocks so far. For QPSK that is the simplex
    code, in which all symbols are equally far apart after every three slots.
    """
    if tables.is_meta:
        return tables
    slots, order = tables.shape[1:3]
    generator = stream(0, "relabel")
    chosen: list[Tensor] = []
    with torch.device("cpu"):
        total = torch.full((order, order), 1e-9, dtype=torch.float64).fill_diagonal_(torch.inf)
        for table in tables[:, :_PERIOD].cpu().double().unbind(1):
            rows = table.transpose(0, 1).flatten(1)
            squares = torch.cdist(rows, rows).square()
            trials = torch.rand(_TRIALS, order, generator=generator).argsort(1)
            trials[0] = torch.arange(order)
            parts = trials.split(math.ceil(2**16 / order**2))  # that fit into the cache
            permuted = (squares[part[:, :, None], part[:, None]] for part in parts)
            bounds = torch.cat([(total + added).pow(-4).sum((1, 2)) for added in permuted])
            # Rounding must not decide among equally good ones.
            best = trials[(bounds <= bounds.min() * (1 + 1e-4)).int().argmax()]
            total = total + squares[best][:, best]
            chosen.append(best)
        index = torch.stack(chosen)[torch.arange(slots) % len(chosen)]
    return tables.take_along_dim(index.to(tables.device)[None, :, :, None, None], 2)
