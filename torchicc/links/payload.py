"""A user's own bits and values: their checks, bytes as bits, and what arrives of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, check_bits, check_finite, public


class Received(NamedTuple):
    """The output of an uplink's `receive`: what it makes of a block."""

    llr: Tensor
    """log P(1)/P(0) of each bit, in the shape of the bits that were sent."""
    function: Tensor
    """The estimate of the function, `[..., F]`. A link that computes nothing has F = 0."""
    channel: Tensor
    """The gains of the data slots as the receiver took them, `[..., T or 1, N, K]`."""


class Delivered(NamedTuple):
    """The output of an uplink's `send`: what arrives of a whole payload."""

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


def as_values(values: Tensor, like: Tensor) -> Tensor:
    """Real or complex values, with the precision and device of `like`."""
    values = as_tensor("values", values)
    dtype = like.dtype
    if values.is_complex():
        dtype = torch.promote_types(dtype, torch.complex64)
    return values.to(like.device, dtype)


def check_values(values: Tensor, like: Tensor) -> Tensor:
    """`as_values`, if all are finite."""
    return check_finite("values", as_values(values, like))


def per_user(name: str, payload: Tensor | None, num_users: int) -> Tensor:
    """What each user has to send, `[K, ...]`. None is nothing."""
    payload = torch.zeros(num_users, 0) if payload is None else as_tensor(name, payload)
    if payload.shape[:1] != (num_users,):
        raise ValueError(
            f"{name} must have one row for each of the {num_users} users, "
            f"got shape {list(payload.shape)}"
        )
    return payload
