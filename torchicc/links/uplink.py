"""The multi-antenna uplink Y = HX + W that the ICC and MIMO links share."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.channels import Channel, Rayleigh, TimeVarying, estimate_channel
from torchicc.checks import (
    as_tensor,
    batch_shape,
    check_count,
    check_number,
    check_stage,
    check_variance,
)
from torchicc.limits import check_memory
from torchicc.planes import apply
from torchicc.stage import Stage
from torchicc.streams import normal


class Observation(NamedTuple):
    """What a receiver is given."""

    y: Tensor
    """`[..., N, T]`."""
    h: Tensor
    """The channel as the receiver knows it, `[..., T or 1, N, K]`."""
    noise_var: Tensor
    """`[...]`, with the power that leaks through channel-estimate error."""


class Propagation(NamedTuple):
    """One draw of the uplink for each of B blocks."""

    h: Tensor  # [B, T or 1, N, K]
    estimate: Tensor  # like h
    noise: Tensor  # of unit variance, [B, T, N]
    noise_var: Tensor  # [B]


class Uplink(Stage):
    """K single-antenna users, N receive antennas and blocks of T slots."""

    def __init__(
        self,
        num_users: int,
        num_antennas: int,
        num_slots: int,
        channel: Channel | None,
        estimate_error: float,
    ) -> None:
        super().__init__()
        self.num_users = check_count("num_users", num_users)
        self.num_antennas = check_count("num_antennas", num_antennas)
        self.num_slots = check_count("num_slots", num_slots)
        self.estimate_error = check_number("estimate_error", estimate_error, 0.0, 1.0)
        self.channel = Rayleigh() if channel is None else check_stage("channel", channel, Channel)
        check_memory(
            f"one block of {num_users} users, {num_antennas} antennas and {num_slots} slots",
            32 * num_users * num_antennas * num_slots,
            "lower num_users, num_antennas or num_slots",
        )

    @property
    def is_real(self) -> bool:
        """Whether the link's signals are real, so that real gains make a real channel."""
        return False

    def draw_propagation(
        self, noise_var: Tensor, generator: torch.Generator | None, split: str
    ) -> Propagation:
        """Gains and noise for the blocks that `noise_var [B]` describes."""
        blocks = len(noise_var)
        slots = self.num_slots if isinstance(self.channel, TimeVarying) else 1
        shape = blocks, slots, self.num_antennas, self.num_users
        h = self.channel(shape, generator=generator, split=split)
        if not (h.is_complex() or self.is_real):
            h = torch.complex(h, torch.zeros_like(h))
        samples = blocks, self.num_slots, self.num_antennas
        noise = normal(samples, h, generator=generator, real=not h.is_complex())
        gain = self.channel.mean_gain(self.num_users)
        estimate = estimate_channel(h, self.estimate_error, gain=gain, generator=generator)
        return Propagation(h, estimate, noise, noise_var)

    def propagate(self, x: Tensor, draw: Propagation, power: float | Tensor = 1.0) -> Observation:
        """Send `x [B, K, T]`, of this mean `power`, through the channel."""
        x = x.to(draw.h.dtype) if draw.h.is_complex() else x.real
        y = apply(draw.h, x.mT) + draw.noise_var.sqrt()[:, None, None] * draw.noise
        leak = self.estimate_error * self.channel.mean_gain(self.num_users).sum() * power
        return Observation(y.mT, draw.estimate, draw.noise_var + leak)

    def observe(
        self, y: Tensor, h: Tensor, noise_var: float | Tensor, per_slot: bool
    ) -> Observation:
        """The arguments of `receive`, checked and in one dtype."""
        y, h = as_tensor("y", y), as_tensor("h", h)
        antennas, users, slots = self.num_antennas, self.num_users, self.num_slots
        given, h = list(h.shape), h if per_slot or h.ndim < 2 else h[..., None, :, :]
        shapes = (1, antennas, users), (slots, antennas, users)
        if y.shape[-2:] != (antennas, slots) or h.shape[-3:] not in shapes:
            raise ValueError(
                f"y must be [..., N, T] = [..., {antennas}, {slots}] and h [..., N, K] = "
                f"[..., {antennas}, {users}], or [..., T, N, K] with per_slot=True; "
                f"got {list(y.shape)} and {given}"
            )
        if not (y.is_complex() or self.is_real):
            raise TypeError(f"y must be complex, as the link's signals are; got {y.dtype}")
        dtype = torch.promote_types(torch.promote_types(y.dtype, h.dtype), torch.float32)
        y, h = y.to(dtype), h.to(dtype)
        noise = check_variance("noise_var", noise_var, y)
        batch = batch_shape(y=y.shape[:-2], h=h.shape[:-3], noise_var=noise.shape)
        return Observation(
            y.expand(*batch, -1, -1), h.expand(*batch, -1, -1, -1), noise.expand(batch)
        )
