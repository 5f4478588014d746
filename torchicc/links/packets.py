"""A user's bits or symbols as the messages of a code over q symbols, and back."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchicc._core.checks import as_tensor, check_bits, check_integers
from torchicc.links.interface import check_one_snr


class Delivery(NamedTuple):
    """The decoded payload of one `send`."""

    data: Tensor
    """The decided bits or symbols, as int64."""
    failed: Tensor
    """Like `data`: True where it is known to be lost. Other errors can go unnoticed."""
    channel_uses: int
    """What one entry of the batch took, with the padding of its last block."""


class _Grouping(NamedTuple):
    """So many `entries` of the data are the digits of one number, which fills so many `symbols`."""

    base: int
    entries: int
    symbols: int


class Packets:
    """Cuts `data [..., K, any]` into `messages [blocks, K, length]` of symbols below `order`.

    Bits are read in groups, as numbers whose digits are the symbols. No group spans two blocks.

    >>> Packets(torch.tensor([[1, 1, 1, 0, 1]]), 1, order=3, length=2, symbols=False).messages
    tensor([[[1, 2]],
    <BLANKLINE>
            [[2, 0]]])
    """

    def __init__(self, data: object, rows: int, order: int, length: int, symbols: bool) -> None:
        data = check_integers("data", data, order) if symbols else check_bits("data", data)
        if data.ndim < 2 or data.shape[-2] != rows:
            raise ValueError(
                f"data must have shape [..., {rows}, any], one row for each sender or message, "
                f"got {list(data.shape)}"
            )
        self.shape = data.shape
        self.order = order
        if symbols:
            self.grouping = _Grouping(base=order, entries=1, symbols=1)
        else:
            self.grouping = _densest_grouping(order, length)
        *batch, _, size = data.shape
        entries_per_block = length // self.grouping.symbols * self.grouping.entries
        self.blocks = math.ceil(size / entries_per_block)
        padded = pad(data, (0, self.blocks * entries_per_block - size))
        by_row = padded.reshape(math.prod(batch), rows, self.blocks, entries_per_block)
        by_block = by_row.transpose(1, 2).flatten(0, 1)
        groups = by_block.unflatten(-1, (-1, self.grouping.entries))
        numbers = _from_digits(groups, self.grouping.base)
        self.messages = _to_digits(numbers, order, self.grouping.symbols).flatten(-2)

    def snr_db(self, snr_db: object) -> Tensor:
        """One SNR, which may be infinite, for each of the blocks."""
        value = check_one_snr(as_tensor("snr_db", snr_db).squeeze()).item()
        if isinstance(value, bool | complex) or not value > -math.inf:
            raise ValueError(f"snr_db must be one number, or infinity for no noise; got {value!r}")
        return self.messages.new_full(self.messages.shape[:1], float(value), dtype=torch.float64)

    def join(self, messages: Tensor, lost: Tensor | bool, uses: int) -> Delivery:
        """The data in decided `messages [blocks, K, length]`, of which some blocks are `lost`.

        A block is also known to be wrong if it holds a number that no bits give.
        """
        base, entries, symbols = self.grouping
        numbers = _from_digits(messages.unflatten(-1, (-1, symbols)), self.order)
        impossible = (numbers >= base**entries).flatten(1).any(1)
        data = _to_digits(numbers, base, entries).flatten(-2)
        failed = (impossible | lost)[:, None, None].expand_as(data)
        return Delivery(self._in_data_shape(data), self._in_data_shape(failed), self.blocks * uses)

    def _in_data_shape(self, by_block: Tensor) -> Tensor:
        """From `[blocks, K, entries]` to `[..., K, any]`, without the padding."""
        *batch, _, size = self.shape
        by_row = by_block.reshape(*batch, self.blocks, *by_block.shape[1:]).transpose(-3, -2)
        return by_row.flatten(-2)[..., :size]


def _densest_grouping(order: int, length: int) -> _Grouping:
    """The grouping of bits that wastes least, divides `length` symbols and fits int64."""
    groupings = []
    for symbols in range(1, 63):
        if length % symbols == 0 and order**symbols < 2**63:
            bits = (order**symbols).bit_length() - 1
            groupings.append(_Grouping(base=2, entries=bits, symbols=symbols))
    return max(groupings, key=lambda grouping: grouping.entries / grouping.symbols)


def _place_values(base: int, count: int, like: Tensor) -> Tensor:
    return like.new_tensor([base**place for place in range(count)])


def _from_digits(digits: Tensor, base: int) -> Tensor:
    """The numbers with these `digits [..., count]`, the lowest first."""
    return (digits * _place_values(base, digits.shape[-1], digits)).sum(-1)


def _to_digits(numbers: Tensor, base: int, count: int) -> Tensor:
    return numbers[..., None] // _place_values(base, count, numbers) % base
