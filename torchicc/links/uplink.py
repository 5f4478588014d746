"""The multi-antenna uplink Y = HX + W that the ICC and MIMO links share."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.channels import Channel, Rayleigh, TimeVarying, estimate_channel
from torchicc.checks import check_count, check_number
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
    noise: Tensor  # CN(0, 1), [B, T, N]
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
        self.channel = Rayleigh() if channel is None else channel
        if not isinstance(self.channel, Channel):
            raise TypeError(f"channel must be a Channel, got {channel!r:.40}")

    def draw_propagation(
        self, noise_var: Tensor, generator: torch.Generator | None, split: str
    ) -> Propagation:
        """Gains and noise for the blocks that `noise_var [B]` describes."""
        blocks = len(noise_var)
        slots = self.num_slots if isinstance(self.channel, TimeVarying) else 1
        shape = blocks, slots, self.num_antennas, self.num_users
        h = self.channel(shape, generator=generator, split=split)
        noise = normal((blocks, self.num_slots, self.num_antennas), h, generator=generator)
        gain = self.channel.mean_gain(self.num_users)
        estimate = estimate_channel(h, self.estimate_error, gain=gain, generator=generator)
        return Propagation(h, estimate, noise, noise_var)

    def propagate(self, x: Tensor, draw: Propagation) -> Observation:
        """Send `x [B, K, T]`, of unit mean power, through the channel."""
        y = apply(draw.h, x.mT) + draw.noise_var.sqrt()[:, None, None] * draw.noise
        leak = self.estimate_error * self.channel.mean_gain(self.num_users).sum()
        return Observation(y.mT, draw.estimate, draw.noise_var + leak)
