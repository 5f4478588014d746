"""A user's own bits: from bytes, into symbols, over as many blocks as they need, and back."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core.checks import as_tensor, check_bits, check_finite, public
from torchicc._core.tensors import energy
from torchicc.execution import chunks
from torchicc.modulation.constellation import label_bits
from torchicc.streams import seed_from, stream


class Received(NamedTuple):
    """What a link's receiver makes of a block."""

    llr: Tensor
    """log P(1)/P(0) of each bit, in the shape of the bits that were sent."""
    function: Tensor
    """The estimate of the function, `[..., F]`. A link that computes nothing has F = 0."""
    channel: Tensor
    """The gains of the data slots as the receiver took them, `[..., T or 1, N, K]`."""


class Delivered(NamedTuple):
    """What arrives of one `send`."""

    llr: Tensor
    """log P(1)/P(0) of each bit, in the shape of the bits that were sent."""
    function: Tensor
    """The estimate, in the shape of one user's values, with a last axis F if F > 1."""
    power: Tensor
    """The mean power that each user sent, `[K]`. The SNR is stated for a power of 1."""


def to_bits(data: bytes | Sequence[bytes]) -> Tensor:
    """The bits `[8n]` of a byte string, or `[K, 8n]` of K equally long ones, highest bit first.

    >>> to_bits(b"A").tolist()
    [0, 1, 0, 0, 0, 0, 0, 1]
    """
    if isinstance(data, bytes | bytearray | memoryview):
        return torch.from_numpy(np.unpackbits(np.frombuffer(data, np.uint8))).long()
    if isinstance(data, str) or not isinstance(data, Sequence) or not data:
        raise TypeError(f"data must be bytes or a list of them, got {data!r:.40}; encode any text")
    rows = [to_bits(cast(bytes, row)) for row in data]
    if len({row.shape for row in rows}) > 1:
        lengths = [row.shape[-1] // 8 for row in rows]
        raise ValueError(f"the byte strings must be equally long, got {lengths}; pad with ljust")
    return torch.stack(rows)


@public
def to_bytes(bits: Tensor) -> Any:
    """The inverse of `to_bits`: a byte string for `[8n]`, and a list of them for `[K, 8n]`.

    >>> to_bytes(to_bits([b"ab", b"cd"]))
    [b'ab', b'cd']
    """
    bits = check_bits("bits", bits)
    if bits.ndim == 0 or bits.shape[-1] % 8:
        raise ValueError(f"bits must have shape [..., 8n], got {list(bits.shape)}")
    if bits.ndim > 1:
        return [to_bytes(row) for row in bits]
    return np.packbits(bits.cpu().numpy()).tobytes()


def symbols_to_bits(symbols: Tensor, order: int) -> Tensor:
    """From indices `[..., T]` below `order` to their labels `[..., T·b]`."""
    return nn.functional.embedding(symbols, label_bits(order, symbols.device)).flatten(-2)


def bits_to_symbols(bits: Tensor, order: int, *shape: int) -> Tensor:
    """From `bits [..., K, T·b]` to indices `[..., K, T]`, for `shape` = (K, T)."""
    bits, width = check_bits("bits", bits), order.bit_length() - 1
    if bits.shape[-2:] != (shape[0], shape[1] * width):
        raise ValueError(
            f"bits must have shape [..., {shape[0]}, {shape[1] * width}], for {shape[0]} users "
            f"and {shape[1]} slots of {width} bits; got {list(bits.shape)}. send takes any number"
        )
    weights = 2 ** torch.arange(width - 1, -1, -1, device=bits.device)
    return (bits.unflatten(-1, (-1, width)) * weights).sum(-1)


def check_values(values: Tensor, like: Tensor) -> Tensor:
    """Finite real or complex values, with the precision and device of `like`."""
    values = as_tensor("values", values)
    dtype = torch.promote_types(like.dtype, torch.complex64) if values.is_complex() else like.dtype
    return check_finite("values", values.to(like.device, dtype))


def per_user(name: str, payload: Tensor | None, num_users: int) -> Tensor:
    """What each user has to send, `[K, ...]`. None is nothing."""
    payload = torch.zeros(num_users, 0) if payload is None else as_tensor(name, payload)
    if payload.shape[:1] != (num_users,):
        raise ValueError(
            f"{name} must have one row for each of the {num_users} users, "
            f"got shape {list(payload.shape)}"
        )
    return payload


Step = Callable[[Tensor, slice, Any], tuple[Tensor, Tensor, Tensor]]
"""From the bits `[B, K, n]` of these blocks and their draw, to x, the LLRs and the sums."""


class Segmentation:
    """Any number of bits and of values per user, laid out over whole blocks of a link.

    The bits are scrambled with a sequence that both ends know, so that their power and error rate
    are those of random bits. Where the bits need more blocks than the values, the values repeat.
    """

    def __init__(self, link: Any, bits: Tensor | None, num_values: int) -> None:
        bits = check_bits("bits", per_user("bits", bits, link.num_users))
        self.link, self.shape, self.num_values = link, bits.shape, num_values
        self.size, width = math.prod(bits.shape[1:]), link.bits_per_block
        self.blocks = max(-(-self.size // width), num_values, 1)
        flat = bits.reshape(len(bits), self.size).to(link.channel.like.device)
        padded = nn.functional.pad(flat, (0, self.blocks * width - self.size))
        self.bits = padded.unflatten(1, (self.blocks, width)).transpose(0, 1)
        self.entries = torch.arange(self.blocks, device=flat.device) % max(num_values, 1)
        """The value that each block carries."""

    def deliver(
        self, step: Step, snr_db: float | Tensor, generator: torch.Generator | None, split: str
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The LLRs, each value's sums (the mean over its repeats), and each user's power.

        Long payloads go in parts, which are recomputed in the backward pass to bound the memory.
        """
        from torch.utils.checkpoint import checkpoint

        link, seed, snr = self.link, seed_from(generator), as_tensor("snr_db", snr_db)
        if snr.ndim:
            raise ValueError(f"snr_db must be one number, got shape {list(snr.shape)}")

        def run(part: slice) -> tuple[Tensor, Tensor, Tensor]:
            bits, source = self.bits[part], stream(seed, "send", step=part.start)
            draw = link.draw(snr.expand(len(bits)), generator=source, split=split)
            scrambler = link.bits_of(draw)
            x, llr, sums = step(bits ^ scrambler, part, draw)
            return llr * (1 - 2 * scrambler), sums, energy(x.detach()).mean(-1)

        edges = 2 * link.num_slots * link.num_antennas * link.num_users
        parts = chunks(self.blocks, edges, self.bits.device)
        recompute = len(parts) > 1 and torch.is_grad_enabled()
        results = [checkpoint(run, p, use_reentrant=False) if recompute else run(p) for p in parts]
        llr, sums, power = (torch.cat(pieces) for pieces in zip(*results, strict=True))
        llr = llr.transpose(0, 1).flatten(1)[:, : self.size].reshape(self.shape)
        return llr, self._mean_of_repeats(sums), power.mean(0)

    def _mean_of_repeats(self, sums: Tensor) -> Tensor:
        if self.num_values in (0, self.blocks):
            return sums[: self.num_values]
        total = sums.new_zeros(self.num_values, *sums.shape[1:]).index_add(0, self.entries, sums)
        return total / self.entries.bincount().view(-1, *[1] * (sums.ndim - 1))


def in_shape(function: Tensor, values: Tensor) -> Tensor:
    """Estimates `[n, F]` in the shape of one user's `values [K, ...]`."""
    return function.reshape((*values.shape[1:], function.shape[-1])).squeeze(-1)
