"""A user's bits or symbols as the messages of a code over q symbols, and back."""

import math
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchicc._core.checks import as_tensor, check_bits, check_integers


class Delivery(NamedTuple):
    """What arrived."""

    data: Tensor
    """The decided bits or symbols, as int64."""
    failed: Tensor
    """Like `data`: True where it is known to be lost. Other errors can go unnoticed."""
    channel_uses: int
    """What one entry of the batch took, with the padding of its last block."""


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
        self.shape, self.order = data.shape, order
        self.base, self.group, self.width = (order, 1, 1) if symbols else (2, *_best(order, length))
        entries = length // self.group * self.width
        self.blocks = -(-data.shape[-1] // entries)
        filled = pad(data, (0, self.blocks * entries - data.shape[-1]))
        cut = filled.reshape(math.prod(data.shape[:-2]), rows, self.blocks, entries).transpose(1, 2)
        numbers = _number(cut.flatten(0, 1).unflatten(-1, (-1, self.width)), self.base)
        self.messages = _digits(numbers, order, self.group).flatten(-2)

    def snr_db(self, snr_db: object) -> Tensor:
        """One SNR, which may be infinite, for each of the blocks."""
        value = as_tensor("snr_db", snr_db).item() if hasattr(snr_db, "shape") else snr_db
        if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > -math.inf:
            raise ValueError(f"snr_db must be one number, or infinity for no noise; got {value!r}")
        return self.messages.new_full(self.messages.shape[:1], float(value), dtype=torch.float64)

    def join(self, messages: Tensor, lost: Tensor | bool, uses: int) -> Delivery:
        """The data in decided `messages [blocks, K, length]`, of which some blocks are `lost`.

        A block is also known to be wrong if it holds a number that no bits give.
        """
        numbers = _number(messages.unflatten(-1, (-1, self.group)), self.order)
        lost = (numbers >= self.base**self.width).flatten(1).any(1) | lost
        data = _digits(numbers, self.base, self.width).flatten(-2)
        parts = data, lost[:, None, None].expand_as(data)
        shape = *self.shape[:-2], self.blocks, *data.shape[1:]
        data, lost = (
            part.reshape(shape).transpose(-3, -2).flatten(-2)[..., : self.shape[-1]]
            for part in parts
        )
        return Delivery(data, lost, self.blocks * uses)


def _best(order: int, length: int) -> tuple[int, int]:
    """The symbols and the bits of the group that wastes least, divides `length` and fits int64."""
    sizes = [size for size in range(1, 63) if length % size == 0 and order**size < 2**63]
    options = [(size, (order**size).bit_length() - 1) for size in sizes]
    return max(options, key=lambda option: option[1] / option[0])


def _powers(base: int, count: int, like: Tensor) -> Tensor:
    return like.new_tensor([base**place for place in range(count)])


def _number(digits: Tensor, base: int) -> Tensor:
    """The numbers with these `digits [..., count]`, the lowest first."""
    return (digits * _powers(base, digits.shape[-1], digits)).sum(-1)


def _digits(numbers: Tensor, base: int, count: int) -> Tensor:
    return numbers[..., None] // _powers(base, count, numbers) % base
