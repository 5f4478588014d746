"""What `send` does for the uplinks with data: any payload, cut into blocks and joined again."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, one_call
from torchicc._core.checks import check_bits
from torchicc._core.tensors import energy
from torchicc.execution import chunks
from torchicc.links.interface import check_one_snr
from torchicc.links.payload import Delivered, Received, per_user
from torchicc.links.uplink import DataDraw, Uplink
from torchicc.streams import stream

Draw = TypeVar("Draw", bound=DataDraw)

SUMS: CallLocal[Tensor] = CallLocal()
"""The sums `[..., Q, D]` from which `receive` found a function. The function holds them."""
FILLER: CallLocal[Tensor] = CallLocal()
"""The bits of blocks that carry none of the payload's. Both ends of the link know them."""
SIGNALS: CallLocal[Tensor] = CallLocal()
"""What a link last sent, which the result of `transceive` has no place for."""


class Transmission(NamedTuple):
    """B blocks on their one way through `transmit`, the channel and `receive`."""

    x: Tensor
    received: Received


class _Part(NamedTuple):
    """What arrived of some of the blocks."""

    llr: Tensor  # [B, K, bits_per_block]
    function: Tensor  # [B, F]
    sums: Tensor | None  # None if a user's `receive` gave a function of its own
    power: Tensor  # [B, K]


class Segmentation:
    """Any number of bits and of values per user, laid out over whole blocks of a link.

    The bits are scrambled with a sequence that both ends know, so that their power and error rate
    are those of random bits. Where the bits need more blocks than the values, the values repeat.
    Where they need fewer, that sequence alone is sent, as filler. A link that `knows_filler` is
    told so, for the blocks that hold nothing else.
    """

    def __init__(
        self, link: Uplink, bits: Tensor | None, num_values: int, *, knows_filler: bool = False
    ) -> None:
        bits = check_bits("bits", per_user("bits", bits, link.num_users))
        self.link = link
        self.shape = bits.shape
        self.num_bits = math.prod(bits.shape[1:])
        self.num_values = num_values
        width = link.bits_per_block
        data_blocks = math.ceil(self.num_bits / width)
        self.num_blocks = max(data_blocks, num_values, 1)
        if not knows_filler:
            data_blocks = self.num_blocks
        rows = bits.reshape(link.num_users, self.num_bits).to(link.channel.like.device)
        padded = nn.functional.pad(rows, (0, data_blocks * width - self.num_bits))
        self.bits = padded.unflatten(1, (data_blocks, width)).transpose(0, 1)
        self.entries = torch.arange(self.num_blocks, device=rows.device) % max(num_values, 1)
        """The value that each block carries."""

    def deliver(
        self,
        draw_blocks: Callable[..., Draw],
        send_blocks: Callable[[Tensor, slice, Draw], Transmission],
        snr_db: float | Tensor,
        seed: int,
        split: str,
        function_of: Callable[[Tensor], Tensor] | None = None,
    ) -> Delivered:
        """The LLRs, the function `[n, F]` of each of the n values, and each user's power.

        Long payloads go in parts, which are recomputed in the backward pass to bound the memory.

        Args:
            draw_blocks: The link's `draw`.
            send_blocks: Sends the bits `[B, K, bits_per_block]` of these blocks with this draw.
            function_of: From sums to the function. The repeats of a value are averaged before it.
        """
        from torch.utils.checkpoint import checkpoint

        link, snr = self.link, check_one_snr(snr_db)

        @one_call
        def send_part(blocks: slice) -> _Part:
            source = stream(seed, "send", step=blocks.start)
            draw = draw_blocks(
                snr.expand(blocks.stop - blocks.start), generator=source, split=split
            )
            scrambler = link.bits_of(draw)
            if blocks.start < len(self.bits):
                x, received = send_blocks(self.bits[blocks] ^ scrambler, blocks, draw)
                llr = received.llr * (1 - 2 * scrambler)
            else:
                FILLER.set(link, scrambler)
                x, received = send_blocks(scrambler, blocks, draw)
                llr = received.llr[:0].clone()
            power = energy(link._radiated(x).detach()).mean(-1)
            return _Part(llr, received.function, SUMS.get(received.function), power)

        footprint = 2 * link.num_slots * link.num_antennas * link.num_users
        at_once = chunks(1, footprint, self.bits.device)[0].stop
        slices = _cut(0, len(self.bits), at_once) + _cut(len(self.bits), self.num_blocks, at_once)
        if self.num_blocks > at_once and torch.is_grad_enabled():
            parts = [checkpoint(send_part, blocks, use_reentrant=False) for blocks in slices]
        else:
            parts = [send_part(blocks) for blocks in slices]

        llr = torch.cat([part.llr for part in parts]).transpose(0, 1).flatten(1)
        sums = [part.sums for part in parts if part.sums is not None]
        if function_of is not None and len(sums) == len(parts):
            function = function_of(self._mean_of_repeats(sums))
        else:
            function = self._mean_of_repeats([part.function for part in parts])
        power = torch.cat([part.power for part in parts]).mean(0)
        return Delivered(llr[:, : self.num_bits].reshape(self.shape), function, power)

    def _mean_of_repeats(self, pieces: list[Tensor]) -> Tensor:
        """From one result for each block to one for each value."""
        results = torch.cat(pieces)
        if self.num_values in (0, self.num_blocks):
            return results[: self.num_values]
        total = results.new_zeros(self.num_values, *results.shape[1:])
        total = total.index_add(0, self.entries, results)
        repeats = self.entries.bincount()
        return total / repeats.view(-1, *[1] * (results.ndim - 1))


def _cut(start: int, stop: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def transceived(link: Uplink, received: Received) -> Transmission:
    """What a subclass's own `transceive` has `received`, with the signals that were sent for it."""
    x = SIGNALS.get(link)
    if x is None:
        raise TypeError(
            "send scales and measures the signals, but this link's transceive makes its own; call "
            "super().transceive in it, or override transmit and receive in its place"
        )
    return Transmission(x, received)


def in_shape(function: Tensor, values: Tensor) -> Tensor:
    """Estimates `[n, F]` in the shape of one user's `values [K, ...]`."""
    return function.reshape((*values.shape[1:], function.shape[-1])).squeeze(-1)
