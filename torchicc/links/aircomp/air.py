"""What the sums and the votes share: blocks of values, and phases that the users do not control."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.call import one_call
from torchicc._core.checks import as_tensor, check_number
from torchicc._core.tensors import energy
from torchicc.channels import Channel, noise_variance
from torchicc.execution import chunks
from torchicc.links.interface import check_one_snr, check_snr
from torchicc.links.payload import check_values
from torchicc.links.precoding import POWER_LIMIT
from torchicc.links.uplink import ChannelRealization, Uplink
from torchicc.streams import normal, seed_from, stream, uniform


class Computed(NamedTuple):
    """The output of an AirComp link's `send`: what arrives of a whole payload."""

    function: Tensor
    """The sum or the majority, in the shape of one user's values."""
    power: Tensor
    """The mean power that each user sent, `[K]`, in units of the one that the SNR states."""


class AirDraw(NamedTuple):
    """The randomness of B blocks."""

    propagation: ChannelRealization
    phase: Tensor  # by which each user's signal turns, in radians, [B, K, 1 or T]
    values: Tensor  # [B, K, values per block]


class AirTransmission(NamedTuple):
    """B blocks on their one way through `transmit`, the channel and `receive`."""

    x: Tensor  # [B, K, T]
    function: Tensor  # [B, values per block]


class AirCompBase(Uplink):
    """An uplink whose users send `values_per_block` values each, and no data."""

    snr_axis = POWER_LIMIT
    carries_bits = False
    _phase_per_slot = False

    def __init__(
        self,
        num_users: int,
        num_antennas: int,
        num_slots: int,
        channel: Channel | None,
        estimate_error: float,
        max_phase_deg: float,
    ) -> None:
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error)
        self.max_phase_deg = check_number("max_phase_deg", max_phase_deg, 0.0, 180.0)

    @property
    def bits_per_symbol(self) -> int:
        """Zero, since there are no data."""
        return 0

    @property
    def values_per_block(self) -> int:
        """The values that one user sends in a block."""
        return self.num_slots

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> AirDraw:
        """One block for each entry of `snr_db [B]`, with CN(0, 1) values."""
        like = self.channel.like
        noise_var = noise_variance(check_snr(snr_db, like))
        propagation = self.draw_propagation(noise_var, generator, split)
        blocks, users = len(noise_var), self.num_users
        phases = self.num_slots if self._phase_per_slot else 1
        centred = 2 * uniform((blocks, users, phases), like, generator=generator) - 1
        phase = math.radians(self.max_phase_deg) * centred
        values = normal((blocks, users, self.values_per_block), like, generator=generator)
        return AirDraw(propagation, phase, values)

    def _transmit_and_receive(self, draw: AirDraw) -> AirTransmission:
        """The one way of `forward` and `send`."""
        raise NotImplementedError

    def _arrive(self, x: Tensor, draw: AirDraw) -> Tensor:
        """What the antennas receive, `[B, N, T]`."""
        return self._through_channel(x * torch.exp(1j * draw.phase), draw.propagation).y

    def _check_block(self, values: Tensor) -> Tensor:
        values = check_values(values, self.channel.like.real)
        shape = self.num_users, self.values_per_block
        if values.shape[-2:] != shape:
            raise ValueError(
                f"values must have shape [..., {shape[0]}, {shape[1]}], a row for each user, got "
                f"{list(values.shape)}; send takes any shape"
            )
        return values

    def _check_samples(self, y: Tensor) -> Tensor:
        y = as_tensor("y", y)
        shape = self.num_antennas, self.num_slots
        if y.shape[-2:] != shape:
            raise ValueError(
                f"y must be [..., N, T] = [..., {shape[0]}, {shape[1]}], got {list(y.shape)}"
            )
        return y

    def _deliver(
        self, rows: Tensor, snr_db: float | Tensor, generator: torch.Generator | None, split: str
    ) -> Computed:
        """Send `rows [K, n]` over as many blocks as they need. The last one is padded."""
        snr, seed = check_one_snr(snr_db), seed_from(generator)
        count, width = rows.shape[1], self.values_per_block
        num_blocks = max(math.ceil(count / width), 1)
        padded = nn.functional.pad(rows, (0, num_blocks * width - count))
        blocks = padded.unflatten(1, (num_blocks, width)).transpose(0, 1)

        @one_call
        def send_part(part: slice) -> AirTransmission:
            values = blocks[part]
            source = stream(seed, "send", step=part.start)
            draw = self.draw(snr.expand(len(values)), generator=source, split=split)
            return self._transmit_and_receive(draw._replace(values=values))

        footprint = 2 * self.num_slots * self.num_antennas * self.num_users
        results = []
        spent = rows.real.new_zeros(self.num_users)
        for part in chunks(num_blocks, footprint, rows.device):
            x, function = send_part(part)
            results.append(function.flatten())
            spent = spent + energy(x.detach()).sum((0, 2))
        slots = max(count, 1) * self.num_slots / width
        return Computed(torch.cat(results)[:count], spent / slots)
