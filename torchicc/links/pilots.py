"""Pilots: known symbols that take slots and power from a block, so that its channel is found."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import as_tensor, check_count, check_integers
from torchicc._core.tensors import as_complex, energy, has_values
from torchicc.limits import check_memory
from torchicc.parameters import Bounded
from torchicc.stage import Stage, maker
from torchicc.streams import normal, stream

_MOST_STEPS, _MOST_PRODUCTS = 600, 2**33


def pilot_sequences(num_users: int, num_pilots: int, *, real: bool = False) -> Tensor:
    """Sequences `[K, P]` of unit mean energy, in double precision and the same in every call.

    With P ≥ K they are orthogonal rows of a Fourier matrix, or of a cosine matrix if `real`. With
    fewer pilots than users they have a low coherence: the largest correlation of two is small.
    For 8 users and 6 pilots it is 0.23, against the Welch bound of 0.22.

    >>> x = pilot_sequences(2, 4)
    >>> (x @ x.mH).abs().round()
    tensor([[4., 0.],
            [0., 4.]], dtype=torch.float64)
    """
    users = check_count("num_users", num_users)
    count = check_count("num_pilots", num_pilots, 1, 2**20)
    size = 64 * users * max(users, count)
    check_memory(f"{count} pilots for {users} users", size, "lower num_users or num_pilots")
    return _sequences(users, count, real).to(torch.get_default_device(), copy=True)


@functools.lru_cache(maxsize=16)
def _sequences(users: int, count: int, real: bool) -> Tensor:
    with torch.device("cpu"), torch.inference_mode(False):
        if count < users:
            return _spread_out(users, count, real)
        # Tones as far apart as they can be stay apart under a Doppler shift.
        tone = torch.arange(users, dtype=torch.float64)[:, None] * (count // users) / count
        slot = torch.arange(count, dtype=torch.float64)
        if real:
            return _unit_energy(torch.cos(math.pi * tone * (slot + 0.5)))
        return torch.exp(2j * math.pi * tone * slot)


def _spread_out(users: int, count: int, real: bool) -> Tensor:
    """Descent on Σ|correlation|^2p over the pairs, where p grows until the largest one counts."""
    like = torch.empty(0, dtype=torch.float64)
    x = _unit_energy(normal((users, count), like, generator=stream(0, "pilots"), real=real))
    if count == 1:
        return x
    steps = max(20, min(_MOST_STEPS, _MOST_PRODUCTS // (users**2 * count)))
    for progress in torch.linspace(0, 1, steps).tolist():
        gram = (x @ x.mH / count).fill_diagonal_(0)
        weight = (energy(gram) / energy(gram).max()) ** (16 * progress)
        x = _unit_energy(x - (0.5 - 0.48 * progress) * (weight * gram) @ x / weight.sum(1).max())
    return x


def _unit_energy(sequences: Tensor) -> Tensor:
    return sequences * energy(sequences).mean(-1, keepdim=True).rsqrt()


class PilotLayout(NamedTuple):
    """How P pilots and T data slots share a block."""

    pilots: Tensor
    """What the users send, `[K, P]`."""
    amplitude: Tensor
    """The factor of the data."""
    slots: Tensor
    """The places of the pilots in the block, and then those of the data, `[P + T]`."""

    @property
    def data_slots(self) -> Tensor:
        """The places of the data, `[T]`."""
        return self.slots[self.pilots.shape[-1] :]

    def insert(self, x: Tensor) -> Tensor:
        """The block `[..., K, P + T]` that holds the data `x [..., K, T]`."""
        pilots = self.pilots.to(x).expand(*x.shape[:-1], -1)
        return torch.cat((pilots, self.amplitude * x), -1)[..., self.slots.argsort()]


class Pilots(Stage):
    """The pilots of a link with `num_pilots`. Each user's mean power over the block stays the same.

    Calling it with K, P and T gives their `PilotLayout`.

    Args:
        sequences: Your own `[K, P]`, which are scaled to unit energy and can be learned. By
            default they are `pilot_sequences` for the link's sizes, and fixed.
        boost: The power of a pilot over that of a data slot. The pilots' share of the energy is
            boost·P/(boost·P + T).
        groups: Spread the pilots in this many groups from the first slot to the last, so that an
            estimator can interpolate. A single group leads the block.
        slots: The places of the P pilots among the P + T slots, in place of `groups`.
        trainable: Whether `boost` and your own sequences get gradients.

    >>> Pilots(groups=2)(1, 4, 3).slots.tolist()
    [0, 1, 5, 6, 2, 3, 4]
    """

    def __init__(
        self,
        sequences: Tensor | None = None,
        *,
        boost: float = 1.0,
        groups: int = 1,
        slots: Sequence[int] | None = None,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.boost = Bounded("boost", boost, trainable=trainable)
        if not boost > 0:
            raise ValueError(f"boost must be above 0, got {boost}")
        self.groups = check_count("groups", groups)
        self.slots = None if slots is None else check_integers("slots", slots).flatten().tolist()
        if slots is not None and groups > 1:
            raise ValueError("give either groups or slots, since both place the pilots")
        self.table = None if sequences is None else nn.Parameter(_table(sequences), trainable)

    def check_sizes(self, num_users: int, num_pilots: int, num_slots: int, real: bool) -> None:
        """Refuse a block that these pilots do not fit."""
        if self.table is not None and self.table.shape[:2] != (num_users, num_pilots):
            raise ValueError(
                f"the pilots' sequences are [K, P] = {list(self.table.shape[:2])}, but num_users "
                f"is {num_users} and num_pilots {num_pilots}"
            )
        if real and self.table is not None and self.table.shape[2] == 2:
            raise ValueError("the pilots' sequences must be real, since the constellation is")
        if self.groups > num_pilots:
            raise ValueError(f"groups must be at most num_pilots={num_pilots}, got {self.groups}")
        length = num_pilots + num_slots
        if self.slots is not None:
            inside = {slot for slot in self.slots if 0 <= slot < length}
            if not len(inside) == len(self.slots) == num_pilots:
                raise ValueError(
                    f"slots must be num_pilots={num_pilots} different places from 0 to "
                    f"{length - 1}, got {self.slots!r:.60}"
                )

    def forward(
        self, num_users: int, num_pilots: int, num_slots: int, *, real: bool = False
    ) -> PilotLayout:
        self.check_sizes(num_users, num_pilots, num_slots, real)
        boost = self.boost()[0]
        if self.table is None:
            dtype = boost.dtype if real else torch.promote_types(boost.dtype, torch.complex64)
            x = pilot_sequences(num_users, num_pilots, real=real).to(boost.device, dtype)
        elif self.table.shape[2] == 2:
            x = _unit_energy(torch.view_as_complex(self.table))
        else:
            x = self.table[..., 0]
            x = _unit_energy(x if real else as_complex(x))
        power = (num_pilots + num_slots) / (boost * num_pilots + num_slots)
        slots = torch.tensor(self._places(num_pilots, num_slots), device=boost.device)
        return PilotLayout((boost * power).sqrt() * x, power.sqrt(), slots)

    def _places(self, num_pilots: int, num_slots: int) -> list[int]:
        gap = num_slots / max(self.groups - 1, 1)  # the data slots between two groups
        spread = [p + round(p * self.groups // num_pilots * gap) for p in range(num_pilots)]
        pilots = spread if self.slots is None else self.slots
        return [*pilots, *sorted(set(range(num_pilots + num_slots)) - set(pilots))]


def _table(sequences: Tensor) -> Tensor:
    """Checked sequences as `[K, P, 2]`, or `[K, P, 1]` if they are real."""
    x = as_tensor("sequences", sequences).detach()
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"sequences must be [K, P], got {list(x.shape)}")
    x = x.to(torch.promote_types(x.dtype, torch.float64)).resolve_conj()
    if has_values(x) and not (x.isfinite().all() and energy(x).sum(1).all()):
        raise ValueError("sequences must be finite, and no user's may be all zeros")
    x = _unit_energy(x)
    pairs = torch.view_as_real(x) if x.is_complex() else x[..., None]
    return pairs.to(torch.get_default_device(), torch.get_default_dtype()).contiguous()


@maker
def learnable_pilots(
    num_users: int,
    num_pilots: int,
    *,
    boost: float = 1.0,
    groups: int = 1,
    slots: Sequence[int] | None = None,
    real: bool = False,
) -> Pilots:
    """`Pilots` whose sequences start as `pilot_sequences`, and are learned."""
    sequences = pilot_sequences(num_users, num_pilots, real=real)
    return Pilots(sequences, boost=boost, groups=groups, slots=slots)
