"""What digital and analog AirComp share: blocks of values, and the call that sums tensors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.checks import check_count, check_number, has_values
from torchicc.links.digital_aircomp.alignment import AlignedChannel, Alignment
from torchicc.links.interface import TRUE_POWER, check_snr
from torchicc.stage import Stage
from torchicc.streams import uniform

_BLOCKS_AT_ONCE = 1024


class AirSum(NamedTuple):
    """A sum that went over the air. The flattened values fill the blocks in order."""

    total: Tensor
    """The sum, with the shape of one user's tensor."""
    failed: Tensor
    """Whether the decoder found no codeword, `[blocks]`. Without a code it is never set."""
    active: Tensor
    """Whether each user is in the block's sum, `[blocks, K]`. Only fading silences a user."""
    valid: Tensor
    """For each entry of `total`, whether its block was decoded and holds all users."""


class SumDraw(NamedTuple):
    """The randomness of B blocks."""

    values: Tensor  # [B, K, values per block]
    alignment: Alignment


class Summing(Stage):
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

    def _draw_values(self, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
        """Values uniform in [−1, 1]."""
        return 2 * uniform(shape, self.channel.like, generator=generator) - 1

    def _check_values(self, values: Tensor) -> Tensor:
        """Return `values [K, ...]` if this scheme can send them."""
        if not values.is_floating_point():
            raise TypeError(f"values must be real floating-point tensors, got {values.dtype}")
        if has_values(values) and not values.isfinite().all():
            raise ValueError(f"values must be finite, got {values[~values.isfinite()][0].item()}")
        return values

    def _add(self, draw: SumDraw, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """The sums `[B, values]` of integers or of reals in [−1, 1], and the failures `[B]`."""
        raise TypeError(f"{type(self).__name__} must implement _add(draw, generator)")

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> SumDraw:
        """One block for each entry of `snr_db [B]`."""
        snr_db = check_snr(snr_db, self.channel.like)
        values = self._draw_values((len(snr_db), self.num_users, self.values_per_block), generator)
        shape = self.num_users, self.block_length
        return SumDraw(values, self.channel.draw(snr_db, *shape, generator=generator, split=split))

    def sum(
        self,
        values: Tensor | Sequence[Tensor],
        snr_db: float,
        *,
        clip: float | None = None,
        generator: torch.Generator | None = None,
    ) -> AirSum:
        """Send K tensors of any one shape at once, and receive their sum.

        Each block is scaled to the power that its values really need, so that `snr_db` holds for
        any data. The gradient is straight-through: that of the exact sum of what was sent, and
        thus zero for a clipped value or a silent user.

        Args:
            values: K tensors, or one tensor `[K, ...]`.
            snr_db: `math.inf` gives no noise.
            clip: Real values beyond ±clip are clipped. By default it is the largest magnitude of
                all, which clips nothing and takes the users to have agreed on that one number.
        """
        stacked = self._check_values(_stack(values, self.num_users))
        if snr_db != math.inf:
            snr_db = check_number("snr_db", snr_db, -200.0)
        flat = stacked.reshape(self.num_users, math.prod(stacked.shape[1:]))
        size, real = flat.shape[1], flat.is_floating_point()
        if clip is not None and not real:
            raise ValueError("clip applies to real values only, and these are integers")
        scale = _scale(flat, clip) if real else 1.0
        sent = (flat.detach().double() / scale).clamp(-1, 1) if real else flat
        total, failed, active = self._add_all(sent, snr_db, generator)
        total = total.flatten()[:size]
        present = active.T.repeat_interleave(self.values_per_block, 1)[:, :size]
        if real:
            kept = present if clip is None else present & (flat.abs() <= scale)
            total = (total * scale).to(flat.dtype) + ((flat - flat.detach()) * kept).sum(0)
        valid = present.all(0) & ~failed.repeat_interleave(self.values_per_block)[:size]
        return AirSum(total.view(stacked.shape[1:]), failed, active, valid.view(stacked.shape[1:]))

    @torch.no_grad()
    def _add_all(
        self, values: Tensor, snr_db: float, generator: torch.Generator | None
    ) -> list[Tensor]:
        """The sums, failures and active users of the blocks that `values [K, size]` fill."""
        like, size = self.channel.like.to(values.device), values.shape[1]
        blocks = -(-size // self.values_per_block)
        # The last block is filled up with copies, which leaves its power that of the data.
        filler = values[:, torch.arange(blocks * self.values_per_block - size) % max(size, 1)]
        table = torch.cat((values, filler), 1).view(len(values), blocks, self.values_per_block)
        results = []
        for part in table.transpose(0, 1).split(_BLOCKS_AT_ONCE):
            snr = like.new_full((len(part),), snr_db)
            alignment = self.channel.draw(snr, len(values), self.block_length, generator=generator)
            results.append((*self._add(SumDraw(part, alignment), generator), alignment.active))
        return [torch.cat(pieces) for pieces in zip(*results, strict=True)]


def _stack(values: Tensor | Sequence[Tensor], num_users: int) -> Tensor:
    if not isinstance(values, Tensor):
        if not isinstance(values, Sequence) or not all(isinstance(v, Tensor) for v in values):
            raise TypeError(f"values must be a tensor or a list of tensors, got {values!r:.60}")
        if len({value.shape for value in values}) != 1:
            raise ValueError(f"values must have one shape, got {[list(v.shape) for v in values]}")
        values = torch.stack(list(values))
    if values.shape[:1] != (num_users,):
        raise ValueError(
            f"values must hold one tensor for each of the {num_users} users, "
            f"got shape {list(values.shape)}"
        )
    return values


def _scale(values: Tensor, clip: float | None) -> float:
    """The magnitude that is sent as ±1."""
    if clip is None:
        known = values.numel() and has_values(values)
        # Where all is zero, so small a scale leaves a sum of zero.
        return max(values.detach().abs().max().item(), 1e-300) if known else 1.0
    if check_number("clip", clip, 0.0) == 0:
        raise ValueError("clip must be above 0, got 0")
    return float(clip)
