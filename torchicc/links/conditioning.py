"""How `send` brings a user's values to the law that a link's own curve assumes.

That law has no offset, unit power, independent users, and for a link that is not linear a Gaussian
shape. Every step here is linear and the same at all users, so the sum can be taken back through it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_finite
from torchicc._core.tensors import as_complex, energy, has_values, root_mean_square
from torchicc.execution import chunks
from torchicc.streams import integers, stream

FEWEST_ENTRIES = 64
"""Of a payload whose statistics the receiver is told. Those of fewer would give the sum away."""
_BACK_OFF_COST = 0.05  # the most that `_Spreading` adds to the MSE to protect the data
_RUN = 32  # neighbouring entries of a sample, which share their lines of the cache
_SAMPLE = 4096  # entries that stand for a longer payload


class Conditioning:
    """The way of one payload `rows [K, n]` to a link's values, and of their sum back.

    Each user's mean is taken off, and the rest is scaled, paired and spread.

    Args:
        may_pair: Two real entries make one complex value.
        scales: The strongest user gets unit power. Otherwise that is left to the link.
        spreadings: How often the values are spread. Once turns a lone peak into a tone, so a link
            that needs Gaussian values for its power to hold asks for two.
        beside_data: How many of the first values share their block with data. These are sent
            weaker, since a large one can flip the decisions of all users at once if they are alike.
    """

    def __init__(
        self,
        rows: Tensor,
        seed: int,
        *,
        may_pair: bool = True,
        scales: bool = True,
        spreadings: int = 0,
        beside_data: int = 0,
    ) -> None:
        self.count = rows.shape[1]
        self.is_real = not rows.is_complex()
        self.is_paired = self.is_real and may_pair
        self.entries_per_value = 2 if self.is_paired else 1
        num_values = max(math.ceil(self.count / self.entries_per_value), 1)
        self.offset, deviation = _payload_moments(rows)
        self.deviation = deviation.amax()
        """That of the strongest user."""
        self.scale = torch.ones_like(self.deviation)
        if scales:
            self.scale = self.deviation * math.sqrt(max(self.count, 1) / num_values)
        self.spreadings: list[_Spreading] = []
        if spreadings and self.count:
            self.spreadings = [_Spreading(num_values, rows, seed, beside_data)] * spreadings

    def apply(self, rows: Tensor) -> Tensor:
        """The values `[K, m]` of the payload, or if it is not spread, of any piece of it."""
        values = (rows - self.offset).mul_(self.scale.reciprocal())
        if self.is_paired:
            values = _pair(values)
        for spreading in self.spreadings:
            values = spreading.spread(values)
        return values

    def restore(self, sums: Tensor) -> Tensor:
        """From complex `sums [..., m]` of the values to those of the entries less their offsets."""
        for spreading in self.spreadings:
            sums = spreading.despread(sums)
        if self.is_paired:
            sums = torch.view_as_real(sums).flatten(-2)[..., : self.count]
        elif self.is_real:
            sums = sums.real
        return self.scale * sums


class _Moments(NamedTuple):
    """Of each user's values, `[K, 1]`."""

    offset: Tensor
    """What the user subtracts, and tells the receiver."""
    deviation: Tensor
    """The root mean square of the rest. It is never quite zero."""


def _payload_moments(rows: Tensor) -> _Moments:
    """The moments of `rows [K, n]`, which must be finite.

    The offset is the user's mean. It is zero for a short payload, and for one in which every user
    is constant, since nothing of that would go over the air.
    """
    no_offset = rows.new_zeros(len(rows), 1)
    if not rows.numel():
        return _Moments(no_offset, torch.ones_like(no_offset.real))
    is_long = rows.shape[1] >= FEWEST_ENTRIES
    if is_long and has_values(rows):
        moments = _moments_in_one_pass(rows)
        if moments is not None:
            return moments
    check_finite("values", rows)
    is_constant = (rows == rows[:, :1]).all()
    offset = (rows / rows.shape[1]).sum(1, keepdim=True) * (is_long & ~is_constant)
    return _Moments(offset, root_mean_square((rows - offset).T)[:, None])


def _moments_in_one_pass(rows: Tensor) -> _Moments | None:
    """None if the squares leave the range of the dtype, or if nothing varies."""
    users, count = rows.shape
    sample = _sample(rows).detach()
    centre = sample[:, :1] + (sample - sample[:, :1]).mean(1, keepdim=True)
    # A large offset would cost the squares their digits, so it is first taken off roughly.
    is_offset = bool(centre.abs().max() > (sample - centre).abs().mean(1).max())
    centre = centre * is_offset
    totals, squares = [], []
    for piece in rows.split(chunks(count, users, rows.device)[0].stop, 1):
        centred = piece - centre if is_offset else piece
        totals.append(centred.sum(1))
        squares.append(total_energy(centred))
    mean = torch.stack(totals, 1).sum(1, keepdim=True) / count
    variance = torch.stack(squares, 1).sum(1, keepdim=True) / count - energy(mean)
    if not 1e-20 < variance.detach().max() < math.inf:
        return None
    return _Moments(centre + mean, variance.clamp_min(1e-30).sqrt())


def sample_entries(count: int, size: int, like: Tensor) -> Tensor | slice:
    """An index of at most `size` of `count` entries, from all over, and the same in every call.

    They lie in short runs at random places, since a fixed step could lock onto a tensor's column.
    """
    if count <= size:
        return slice(None)
    starts = integers(count - _RUN + 1, (size // _RUN, 1), like, generator=stream(0, "sample"))
    return (starts + torch.arange(_RUN, device=like.device)).flatten()


def _sample(rows: Tensor) -> Tensor:
    return rows[:, sample_entries(rows.shape[1], _SAMPLE, rows)]


def total_energy(x: Tensor) -> Tensor:
    """Σ|x|² over the last axis, with no temporary of the size of `x`."""
    if x.is_complex():
        x = torch.view_as_real(x.resolve_conj()).flatten(-2)
    return torch.linalg.vector_norm(x, dim=-1).square()


def coherence(rows: Tensor, offset: Tensor | float, unit: Tensor) -> Tensor:
    """How many times the sum's power is that of K independent users of the deviation `unit`.

    It is 1 unless the users' `rows [K, n]` resemble each other, and K if they are the same.
    """
    if rows.shape[1] < FEWEST_ENTRIES:
        return torch.ones_like(unit)
    total = ((_sample(rows) - offset) / unit).sum(0)
    return (energy(total).mean() / len(rows)).clamp(1, len(rows))


def coherent_scale(explained: Tensor, coherence: Tensor) -> Tensor:
    """The factor that turns the LMMSE estimate of a sum into that for users who are alike.

    The estimate holds the share `explained` of the sum, which suits independent users. For others
    that bias would add up, and so outweigh the noise.
    """
    return coherence / (1 + (coherence - 1) * explained.clamp(0, 1))


def _pair(rows: Tensor) -> Tensor:
    """Real `rows [K, n]` as complex ones `[K, ⌈n/2⌉]`."""
    if rows.shape[1] % 2:
        rows = nn.functional.pad(rows, (0, 1))
    if not rows.numel():
        return as_complex(rows)
    return torch.view_as_complex(rows.contiguous().view(len(rows), -1, 2))


class _Spreading:
    """Random signs that all users share, and a unitary Fourier transform over the whole payload.

    It makes any values look circularly Gaussian, so that a large entry does not drive the link out
    of its range.
    """

    def __init__(self, count: int, like: Tensor, seed: int, beside_data: int) -> None:
        bits = integers(2, (count,), like, generator=stream(seed, "spreading"))
        self.signs = (1 - 2 * bits).to(like.real.dtype)
        self.amplitudes = torch.ones_like(self.signs)
        if 0 < beside_data < count:
            # At equal power, the amplitude β in a share q of the entries adds q(β − 1/β)² of noise.
            half_gap = math.sqrt(_BACK_OFF_COST * count / beside_data) / 2
            self.amplitudes[:beside_data] = max(math.hypot(1, half_gap) - half_gap, 0.5)

    def spread(self, rows: Tensor) -> Tensor:
        """From `rows [..., count]` to complex ones."""
        return torch.fft.fft(rows * self.signs, norm="ortho") * self.amplitudes

    def despread(self, rows: Tensor) -> Tensor:
        """The inverse of `spread`."""
        return torch.fft.ifft(rows / self.amplitudes, norm="ortho") * self.signs
