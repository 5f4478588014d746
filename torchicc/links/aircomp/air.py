"""What the sums and the votes share: blocks of values, and phases that the users do not control."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, one_call
from torchicc._core.checks import as_tensor, check_number
from torchicc.channels import Channel, noise_variance
from torchicc.execution import chunks
from torchicc.links.conditioning import total_energy
from torchicc.links.interface import check_one_snr, check_snr
from torchicc.links.payload import check_values
from torchicc.links.precoding import POWER_LIMIT
from torchicc.links.uplink import ChannelRealization, Uplink
from torchicc.streams import normal, stream, uniform

_KEPT_BYTES = 30 * 10**6

_PAYLOAD: CallLocal[Tensor] = CallLocal()
"""The values of the blocks that `send` draws, which spares it drawing random ones."""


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
        """One block for each entry of `snr_db [B]`, with the link's own random values."""
        like = self.channel.like
        noise_var = noise_variance(check_snr(snr_db, like))
        propagation = self.draw_propagation(noise_var, generator, split)
        blocks, users = len(noise_var), self.num_users
        phases = self.num_slots if self._phase_per_slot else 1
        centred = 2 * uniform((blocks, users, phases), like, generator=generator) - 1
        phase = math.radians(self.max_phase_deg) * centred
        values = _PAYLOAD.get(self)
        if values is None:
            values = self._draw_values(blocks, generator)
        return AirDraw(propagation, phase, values)

    def _draw_values(self, blocks: int, generator: torch.Generator | None) -> Tensor:
        """CN(0, 1) values `[B, K, values_per_block]`."""
        shape = blocks, self.num_users, self.values_per_block
        return normal(shape, self.channel.like, generator=generator)

    def _padding(self) -> float:
        """The value that fills up the last block of a payload."""
        return 0.0

    def _transmit_and_receive(self, draw: AirDraw) -> AirTransmission:
        """The one way of `forward` and `send`."""
        raise NotImplementedError

    def _arrive(self, x: Tensor, draw: AirDraw, antenna_power: Tensor | None = None) -> Tensor:
        """What the antennas receive, `[B, N, T]`."""
        realization, turn = draw.propagation, torch.exp(1j * draw.phase)
        if turn.shape[-1] == 1 and realization.h.is_complex():  # far fewer gains than symbols
            realization = realization._replace(h=realization.h * turn.mT[:, :, None])
        else:
            x = x * turn
        return self._through_channel(x, realization, antenna_power=antenna_power).y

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
        self,
        rows: Tensor,
        snr_db: float | Tensor,
        seed: int,
        split: str,
        prepare: Callable[[Tensor], Tensor] | None = None,
        entries_per_value: int = 1,
    ) -> Computed:
        """Send `rows [K, n]` over as many blocks as they need. The last one is padded.

        Args:
            prepare: Makes the link's values `[K, m]` of some of the entries, so that no copy of
                the whole payload is needed. It runs within the call that sends them.
            entries_per_value: How many entries `prepare` takes for one value.
        """
        snr, width = check_one_snr(snr_db), self.values_per_block

        @one_call
        def send_part(piece: Tensor, first_block: int) -> AirTransmission:
            values = piece if prepare is None else prepare(piece)
            num_blocks = max(math.ceil(values.shape[1] / width), 1)
            if num_blocks * width > values.shape[1]:
                missing = num_blocks * width - values.shape[1]
                values = nn.functional.pad(values, (0, missing), value=self._padding())
            values = values.unflatten(1, (num_blocks, width)).transpose(0, 1)
            _PAYLOAD.set(self, values)
            source = stream(seed, "send", step=first_block)
            draw = self.draw(snr.expand(num_blocks), generator=source, split=split)
            transmission = self._transmit_and_receive(draw._replace(values=values))
            return transmission._replace(x=self._radiated(transmission.x))

        blocks_at_once = self._blocks_at_once(rows.device)
        if rows.is_cpu and rows.numel() * rows.element_size() > _KEPT_BYTES:
            # Once glibc has freed a block this large, it keeps that much between the parts.
            # Otherwise it returns their memory to the system, and each part faults it in again,
            # which takes up to 1.6 times as long. Smaller parts are slower still.
            torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")
        results = []
        spent = rows.real.new_zeros(self.num_users)
        for index, piece in enumerate(rows.split(blocks_at_once * width * entries_per_value, 1)):
            x, function = send_part(piece, index * blocks_at_once)
            results.append(function.flatten(0, 1))
            spent = spent + total_energy(x.detach()).sum(0)
        count = math.ceil(rows.shape[1] / entries_per_value)
        slots = max(count, 1) * self.num_slots / width
        return Computed(torch.cat(results)[:count], spent / slots)

    def _blocks_at_once(self, device: torch.device) -> int:
        """A precoder passes over the gains many times, so those should fit the cache.

        The symbols are passed over only a few times, and may take more room.
        """
        gains = 2 * self.num_antennas * self.num_users
        if self.channel.varies:
            gains *= self.num_slots
        symbols = 2 * (self.num_antennas + self.num_users) * self.num_slots
        return chunks(1, max(gains, symbols // 4), device)[0].stop
