"""What digital and analog AirComp share: blocks of values, and the call that sums tensors."""

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_bits,
    check_count,
    check_finite,
    check_number,
    check_variance,
)
from torchicc._core.tensors import has_values
from torchicc.execution import chunks
from torchicc.limits import check_memory
from torchicc.links.digital_aircomp.alignment import AlignedChannel, Alignment
from torchicc.links.digital_aircomp.blocks import DitheredDraw
from torchicc.links.interface import TRUE_POWER, check_one_snr, check_snr
from torchicc.links.payload import per_user
from torchicc.links.scoring import Outcome
from torchicc.stage import Stage
from torchicc.streams import uniform

_BLOCKS_AT_ONCE = 1024
_ENTRIES_AT_ONCE = 2**24


class AirSum(NamedTuple):
    """The aggregate that one `send` delivers. The flattened values fill the blocks in order."""

    total: Tensor
    """The sum, with the shape of one user's tensor."""
    failed: Tensor
    """Whether the decoder found no codeword, `[blocks]`. Without a code it is never set."""
    active: Tensor
    """Whether each user is in the block's sum, `[blocks, K]`. Only fading silences a user."""
    valid: Tensor
    """For each entry of `total`, whether its block was decoded and holds all users."""

    @property
    def function(self) -> Tensor:
        """`total`, under the name that every link gives to what it computes."""
        return self.total


class SumDraw(NamedTuple):
    """The randomness of B blocks."""

    values: Tensor  # [B, K, values per block]
    alignment: Alignment


class _BlockSums(NamedTuple):
    """What arrives of the B blocks of one `send`."""

    total: Tensor  # [B, values per block]
    failed: Tensor  # [B]
    active: Tensor  # [B, K]


class AlignedSumLink(Stage):
    """K users who each send `values_per_block` values in `block_length` real symbols."""

    snr_axis = TRUE_POWER
    block_length: int
    values_per_block: int

    def __init__(self, num_users: int, channel: AlignedChannel | None) -> None:
        super().__init__()
        if not isinstance(channel, AlignedChannel | None):
            raise TypeError(
                f"channel must be an AlignedChannel, got {type(channel).__name__}; "
                "for fading, use AlignedChannel(fading=...)"
            )
        self.num_users = check_count("num_users", num_users)
        self.channel = AlignedChannel() if channel is None else channel

    @property
    def _footprint(self) -> int:
        """The entries of one block's largest tensor."""
        return self.num_users * self.block_length

    def _parts(self, blocks: int, device: torch.device) -> list[slice]:
        """The blocks that are run at a time."""
        return chunks(blocks, self._footprint, device)

    @property
    def _like(self) -> Tensor:
        """An empty tensor with the link's precision and device."""
        like = self.channel.like
        if like.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"the link must be in float32 or float64, got {like.dtype}")
        return like

    def _draw_values(self, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
        """Values uniform in [−1, 1]."""
        return 2 * uniform(shape, self._like, generator=generator) - 1

    def _check_values(self, values: Tensor) -> Tensor:
        """Return `values` as the reals or integers that this scheme sends."""
        if values.is_complex():
            raise TypeError(f"values must be real, got {values.dtype}; send takes complex ones")
        return values if values.is_floating_point() else values.to(self._like.dtype)

    def _check_blocks(self, values: object) -> Tensor:
        """Return the `values [..., K, values_per_block]` of `transmit`."""
        blocks = as_tensor("values", values)
        if blocks.shape[-2:] != (self.num_users, self.values_per_block):
            raise ValueError(
                f"values must have shape [..., {self.num_users}, {self.values_per_block}], got "
                f"{list(blocks.shape)}; send takes any shape"
            )
        size = 8 * math.prod(blocks.shape[:-1]) * self.block_length
        check_memory("the signals", size, "transmit fewer blocks at a time")
        return check_finite("values", self._check_values(blocks))

    def _check_received(
        self, y: object, length: int, noise_var: float | Tensor, active: object
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `receive` with one batch shape: `[..., n]`, `[...]` and `[..., K]`."""
        y = as_tensor("y", y)
        if not y.is_floating_point():
            raise TypeError(f"y must hold real floating-point symbols, got {y.dtype}")
        if y.shape[-1:] != (length,):
            raise ValueError(f"y must have shape [..., {length}], got {list(y.shape)}")
        y = check_finite("y", y.to(torch.promote_types(y.dtype, torch.float32)))
        if isinstance(noise_var, list | tuple):
            noise_var = as_tensor("noise_var", noise_var)
        variance = check_variance("noise_var", noise_var, y)
        flags = y.new_ones(self.num_users) if active is None else check_bits("active", active)
        if flags.shape[-1:] != (self.num_users,):
            raise ValueError(
                f"active must have shape [..., {self.num_users}], got {list(flags.shape)}"
            )
        batch = batch_shape(y=y.shape[:-1], noise_var=variance.shape, active=flags.shape[:-1])
        flags = flags.to(y.device, torch.bool).expand(*batch, self.num_users)
        return y.expand(*batch, length), variance.expand(batch), flags

    def _dither(self, values: Tensor, generator: torch.Generator | None) -> Tensor:
        """`values` after whatever is random in the transmitter, so that `transmit` can repeat."""
        return values

    def _transmit_blocks(self, blocks: Tensor, generator: torch.Generator | None) -> Tensor:
        """Call `transmit` for `send`, on `blocks [B, K, values_per_block]` of reals or integers."""
        raise TypeError(f"{type(self).__name__} must implement _transmit_blocks")

    def _receive_blocks(
        self, y: Tensor, noise_var: Tensor, active: Tensor, real: bool
    ) -> tuple[Tensor, Tensor]:
        """Call `receive` for `send`. It gives the sums `[B, values]` and the failures `[B]`."""
        raise TypeError(f"{type(self).__name__} must implement _receive_blocks")

    def _run(self, draw: SumDraw | DitheredDraw) -> Outcome:
        """Transmit, propagate, receive and score a few blocks."""
        raise TypeError(f"{type(self).__name__} must implement _run(draw)")

    def forward(self, draw: SumDraw | DitheredDraw) -> Outcome:
        """Run the blocks of `draw` a few at a time, which keeps their tensors in the cache."""
        outcomes = []
        for part in self._parts(len(draw.values), draw.values.device):
            outcomes.append(self._run(tree_map(itemgetter(part), draw)))
        return Outcome(
            metrics=_concatenate([outcome.metrics for outcome in outcomes]),
            losses=_concatenate([outcome.losses for outcome in outcomes]),
            miss=outcomes[0].miss,
        )

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> SumDraw | DitheredDraw:
        """One block for each entry of `snr_db [B]`."""
        snr_db = check_snr(snr_db, self._like)
        size = 16 * len(snr_db) * (self.num_users * self.values_per_block + self.block_length)
        check_memory(f"a draw of {len(snr_db)} blocks", size, "use a smaller batch_size")
        values = self._draw_values((len(snr_db), self.num_users, self.values_per_block), generator)
        alignment = self.channel.draw(
            snr_db, self.num_users, self.block_length, generator=generator, split=split
        )
        return SumDraw(values, alignment)

    def send(
        self,
        values: Tensor | Sequence[Tensor],
        snr_db: float,
        *,
        clip: float | None = None,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> AirSum:
        """Send K tensors of any one shape through the link's channel, and receive their sum.

        One scale, which the receiver knows, serves the whole call. It gives the strongest user
        the power that `snr_db` states, for any data. The gradient is straight-through: that of
        the exact sum of what was sent, and thus zero for a clipped value or a silent user.

        Args:
            values: K tensors, or one tensor `[K, ...]`. A complex value is sent as two reals.
            snr_db: `math.inf` gives no noise.
            clip: Real values beyond ±clip are clipped. By default it is the largest magnitude of
                all, which clips nothing and takes the users to have agreed on that one number.
                If all values are zero, that number alone tells the receiver the sum.
            split: The part of a recorded channel to draw from, `train` or `test`.
        """
        stacked = per_user("values", as_tensor("values", values), self.num_users)
        snr_db = _check_snr(snr_db)
        if stacked.is_complex():
            pairs = torch.view_as_real(stacked.resolve_conj())
            out = self.send(pairs, snr_db, clip=clip, generator=generator, split=split)
            real, imaginary = out.total.unbind(-1)
            return out._replace(total=torch.complex(real, imaginary), valid=out.valid.all(-1))
        shape = stacked.shape[1:]
        size = math.prod(shape)
        flat = self._check_values(stacked).reshape(self.num_users, size)
        normalized, scale = _normalize(flat, clip)
        blocks = self._segment(normalized)
        total, failed, active = self._send_blocks(blocks, snr_db, generator, split)
        total = total.flatten()[:size]
        entry_active = active.T.repeat_interleave(self.values_per_block, 1)[:, :size]
        entry_failed = failed.repeat_interleave(self.values_per_block)[:size]
        if flat.is_floating_point():
            unclipped = flat.double().abs() <= scale
            summed = flat.where(entry_active & unclipped, 0.0)
            straight_through = (summed - summed.detach()).sum(0)
            total = (total.double() * scale).to(flat.dtype) + straight_through
        valid = entry_active.all(0) & ~entry_failed
        return AirSum(total.view(shape), failed, active, valid.view(shape))

    def sum(
        self,
        values: Tensor | Sequence[Tensor],
        snr_db: float,
        *,
        clip: float | None = None,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> AirSum:
        """Another name for `send`."""
        return self.send(values, snr_db, clip=clip, generator=generator, split=split)

    def _segment(self, values: Tensor) -> Tensor:
        """The blocks `[B, K, values_per_block]` of `values [K, size]`."""
        size = values.shape[1]
        blocks = math.ceil(size / self.values_per_block)
        # The last block is filled up with copies, which leaves its power that of the data.
        index = torch.arange(blocks * self.values_per_block, device=values.device) % max(size, 1)
        return values[:, index].view(len(values), blocks, self.values_per_block).transpose(0, 1)

    @torch.no_grad()
    def _send_blocks(
        self, blocks: Tensor, snr_db: float, generator: torch.Generator | None, split: str
    ) -> _BlockSums:
        """Transmit, propagate and receive `blocks [B, K, values_per_block]`, a few at a time.

        The noise follows from the power of all blocks. So that their signals need not all be
        kept, each is made twice: once to be measured, and once to be sent.
        """
        like = self._like.to(blocks.device)
        real = blocks.is_floating_point()
        at_once = min(_BLOCKS_AT_ONCE, max(1, _ENTRIES_AT_ONCE // self._footprint))
        parts = self._dither(blocks, generator).split(at_once)
        powers = [self._transmit_blocks(part, generator).square().mean(2) for part in parts]
        power = strongest_power(powers)
        totals = []
        failures = []
        active = []
        for part in parts:
            snr = like.new_full((len(part),), snr_db)
            alignment = self.channel.draw(
                snr, self.num_users, self.block_length, generator=generator, split=split
            )
            x = self._transmit_blocks(part, generator)
            y, _ = self.channel(x, power.expand(len(part)), alignment)
            noise_var = alignment.noise_var.to(power.dtype) * power
            total, failed = self._receive_blocks(y, noise_var, alignment.active, real)
            totals.append(total)
            failures.append(failed)
            active.append(alignment.active)
        return _BlockSums(torch.cat(totals), torch.cat(failures), torch.cat(active))


def _concatenate(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The values of all parts' blocks, by name."""
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def strongest_power(powers: Sequence[Tensor]) -> Tensor:
    """The largest of the users' mean powers over all blocks `[B, K]`, or 1 if nobody has any."""
    power = torch.cat(tuple(powers)).mean(0).max()
    return power.where(power > 0, 1.0)


def _check_snr(snr_db: float | Tensor) -> float:
    """One SNR, which may be infinite."""
    number = check_one_snr(as_tensor("snr_db", snr_db).squeeze()).item()
    if number == math.inf:
        return math.inf
    return check_number("snr_db", number, -200.0)


def _normalize(values: Tensor, clip: float | None) -> tuple[Tensor, float]:
    """Reals as doubles in [−1, 1], and the magnitude that became ±1. Integers stay as they are."""
    if not values.is_floating_point():
        if clip is not None:
            raise ValueError("clip applies to real values only, and these are integers")
        return values, 1.0
    values = values.detach().double()
    if clip is not None:
        clip = check_number("clip", clip, 0.0)
        if clip == 0:
            raise ValueError("clip must be above 0, got 0")
        return check_finite("values", values.clamp(-clip, clip)) / clip, clip
    check_finite("values", values)
    if values.numel() == 0 or not has_values(values):
        return values, 1.0
    scale = values.abs().max().item()
    if scale == 0:
        scale = 1e-300  # so small that the sum is zero whatever the noise
    return values / scale, scale
