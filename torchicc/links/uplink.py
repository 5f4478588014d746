"""The multi-antenna uplink Y = HX + W that the ICC and MIMO links share."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_bits,
    check_count,
    check_number,
    check_stage,
    check_variance,
)
from torchicc._core.tensors import apply
from torchicc.channels import Channel, Rayleigh, estimate_channel
from torchicc.coding import LDPC, as_code
from torchicc.detection.pilot_observation import PilotObservation, observe_pilots
from torchicc.limits import check_memory
from torchicc.links.composition import finds_channel, fitting_pilots, fitting_turbo
from torchicc.links.payload import bits_to_symbols, symbols_to_bits
from torchicc.links.pilots import Layout, Pilots
from torchicc.links.reception import Demodulator, Pass, Reception
from torchicc.links.reception import Observation as Observation
from torchicc.links.scoring import (
    Outcome,
    joined,
    score_channel,
    score_llr,
    score_words,
    wants_losses,
)
from torchicc.links.turbo import Turbo
from torchicc.stage import Stage, derived
from torchicc.streams import normal

Code = LDPC | int | str | Path | None

_STAGES = ("pilots", "estimator", "code", "turbo")


class ChannelRealization(NamedTuple):
    """One draw of the uplink for each of B blocks. T counts the pilots too."""

    h: Tensor  # [B, T or 1, N, K]
    estimate: Tensor  # like h
    noise: Tensor  # of unit variance, [B, T, N]
    noise_var: Tensor  # [B]


class Uplink(Stage):
    """K single-antenna users, N receive antennas and blocks of P pilots and T data slots.

    A link brings its own symbols and its `Demodulator`. The pilots and the code around them are
    the same for all: see `ICCLink` for their arguments.
    """

    carries_bits = True
    num_pilots: int
    known_channel: bool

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
        self._compose(0, None, None, False, None, None, False)

    def _compose(
        self,
        num_pilots: int,
        pilots: Pilots | None,
        estimator: nn.Module | None,
        known_channel: bool,
        code: Code,
        turbo: Turbo | None,
        listens: bool,
    ) -> None:
        """Add the pilots and the code to a link whose receiver, if it `listens`, takes priors."""
        self.num_pilots = check_count("num_pilots", num_pilots, 0, 2**20)
        self.known_channel = known_channel
        size = 32 * self.num_users * self.num_antennas * self.num_pilots
        check_memory(f"one block with {num_pilots} pilots", size, "lower num_pilots")
        self.pilots, self.estimator = fitting_pilots(self, pilots, estimator)
        self.code = None if code is None else as_code(code, 2)
        self.turbo = fitting_turbo(self, turbo, listens)

    def __setattr__(self, name: str, value: Any) -> None:
        built = name in _STAGES and "_recipe" in vars(self)
        if built and (value is None) != (getattr(self, name) is None):
            raise ValueError(f"{name} cannot be added or removed later; build a new link")
        super().__setattr__(name, value)

    # A user's subclass may keep things of its own under the names `num_pilots` and `code`.
    @property
    def _lead(self) -> int:
        return self.num_pilots if isinstance(self.pilots, Pilots) else 0

    @property
    def _code(self) -> LDPC | None:
        return self.code if isinstance(self.turbo, Turbo) else None

    @derived
    def bits_per_symbol(self) -> int:
        """b, the bits in one user's data symbol."""
        raise TypeError(f"{type(self).__name__} must implement bits_per_symbol")

    @derived
    def bits_per_block(self) -> int:
        """The information bits that one user sends in a block: T·b, times the code's rate."""
        sent = self.num_slots * self.bits_per_symbol
        return sent if self._code is None else sent // self._code.num_sent * self._code.k

    @derived
    def rate(self) -> float:
        """Information bits per user and channel use, with the code and the pilots counted."""
        return self.bits_per_block / (self._lead + self.num_slots)

    @derived
    def is_real(self) -> bool:
        """Whether the link's signals are real, so that real gains make a real channel."""
        return False

    def bits_of(self, draw: Any) -> Tensor:
        """The information bits `[B, K, bits_per_block]` that were drawn."""
        return symbols_to_bits(draw.data, 2**self.bits_per_symbol)[..., : self.bits_per_block]

    def draw_propagation(
        self, noise_var: Tensor, generator: torch.Generator | None, split: str
    ) -> ChannelRealization:
        """Gains and noise for the blocks that `noise_var [B]` describes."""
        blocks, slots = len(noise_var), self._lead + self.num_slots
        shape = blocks, slots if self.channel.varies else 1, self.num_antennas, self.num_users
        h = self.channel(shape, generator=generator, split=split)
        samples, real = (blocks, slots, self.num_antennas), not h.is_complex() and self.is_real
        noise = normal(samples, h, generator=generator, real=real)
        gain = self.channel.mean_gain(self.num_users)
        estimate = estimate_channel(h, self.estimate_error, gain=gain, generator=generator)
        if not (real or h.is_complex()):  # real gains under complex signals
            h, estimate = h.to(noise.dtype), estimate.to(noise.dtype)
        return ChannelRealization(h, estimate, noise, noise_var)

    def propagate(self, x: Tensor, draw: ChannelRealization) -> Observation:
        """Send `x [B, K, P + T]`, of unit mean power, through the channel."""
        x = x.to(draw.h.dtype) if draw.h.is_complex() else x.real
        y = apply(draw.h, x.mT) + draw.noise_var.sqrt()[:, None, None] * draw.noise
        leak = self._leak() if self.estimate_error else 0.0
        return Observation(y.mT, draw.estimate, draw.noise_var + leak)

    def observe(
        self, y: Tensor, h: Tensor, noise_var: float | Tensor, per_slot: bool
    ) -> Observation:
        """The arguments of `receive`, checked and in one dtype."""
        y, h = as_tensor("y", y), as_tensor("h", h)
        antennas, users, slots = self.num_antennas, self.num_users, self._lead + self.num_slots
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
        if y.shape[:-2] == h.shape[:-3] == noise.shape:
            return Observation(y, h, noise)
        return Observation(
            y.expand(*batch, -1, -1), h.expand(*batch, -1, -1, -1), noise.expand(batch)
        )

    def _leak(self) -> Tensor:
        """The power that signals of unit power leak through the error of the channel estimate."""
        return self.estimate_error * self.channel.mean_gain(self.num_users).sum()

    def _symbol_power(self) -> float | Tensor:
        """The mean energy of a data symbol, which the pilots are scaled to."""
        return 1.0

    def _layout(self) -> Layout | None:
        if not self._lead or self.pilots is None:
            return None
        layout: Layout = self.pilots(self.num_users, self._lead, self.num_slots, real=self.is_real)
        return layout._replace(pilots=layout.pilots * self._symbol_power() ** 0.5)

    def _encode(self, bits: Tensor) -> Tensor:
        """The bits `[..., K, T·b]` that carry these information bits."""
        if self._code is None or self.turbo is None:
            return bits
        if (bits := check_bits("bits", bits)).shape[-2:] != (self.num_users, self.bits_per_block):
            raise ValueError(
                f"bits must have shape [..., {self.num_users}, {self.bits_per_block}], the users "
                f"and their information bits; got {list(bits.shape)}. send takes any number"
            )
        return self.turbo.encode(self._code, bits)

    def _data(self, bits: Tensor) -> Tensor:
        """The indices `[..., K, T]` of the data symbols for these information bits."""
        order = 2**self.bits_per_symbol
        return bits_to_symbols(self._encode(bits), order, self.num_users, self.num_slots)

    def _frame(self, x: Tensor) -> Tensor:
        """The block that holds the data slots `x [..., K, T]`."""
        return x if (layout := self._layout()) is None else layout.insert(x)

    def _heard(self, x: Tensor, draw: ChannelRealization, power: float | Tensor = 1.0) -> Any:
        """`propagate` at this mean `power`, without the channel if the receiver must find it."""
        y, h, noise_var = self.propagate(x, draw)
        if self.estimate_error:
            noise_var = (noise_var + self._leak() * (power - 1)).clamp_min(0)
        return y, None if self._lead and not self.known_channel else h, noise_var

    def _recover(
        self,
        demodulator: Demodulator,
        heard: Any,
        per_slot: bool = True,
        gain: float | Tensor | None = None,
        *,
        scale: float | Tensor | None = None,
        known: Tensor | None = None,
    ) -> tuple[Tensor, Pass]:
        """The information bits' LLRs and the last pass, from `heard` = (y, h or None, noise_var).

        `scale` is a further factor of the data slots, and `known` holds information bits.
        """
        if (layout := self._layout()) is not None:
            scale = layout.amplitude * (1.0 if scale is None else scale)
        y, h, noise_var = heard
        seen = self._view(y, h, noise_var, per_slot, gain, layout, scale)
        shape = self.num_users, self.num_slots * self.bits_per_symbol
        stages = self.estimator, self._code, self.turbo
        reception = Reception(demodulator, *stages, self._symbol_power(), shape)
        known = None if known is None else self._encode(check_bits("bits", known))
        llr, last = reception.run(seen, hasattr(self, "function"), known)
        return llr, last if scale is None else last._replace(channel=last.channel / scale)

    def _view(
        self,
        y: Tensor,
        h: Tensor | None,
        noise_var: float | Tensor | None,
        per_slot: bool,
        gain: float | Tensor | None,
        layout: Layout | None,
        scale: Any,
    ) -> Observation | PilotObservation:
        """What the receiver starts from, with the data's `scale` as a part of the channel."""
        if noise_var is None:
            raise TypeError("receive needs noise_var; without h, give it by name")
        if h is None and layout is not None and not self.known_channel:
            return self._sounding(y, noise_var, gain, layout, scale)
        if h is None:
            raise ValueError("h must be given, since this link does not estimate it from pilots")
        if gain is not None or finds_channel(self):
            unused = "BilinearGaBP" if gain is None else "gain"
            raise ValueError(f"{unused} serves to estimate the channel from pilots; leave out h")
        y, h, noise = self.observe(y, h, noise_var, per_slot)
        if layout is not None:
            y, h = y[..., layout.slots[self._lead :]], self._of_data(h, layout)
        return Observation(y, h if scale is None else scale * h, noise)

    def _sounding(
        self, y: Tensor, noise_var: Any, gain: Any, layout: Layout, scale: Tensor
    ) -> PilotObservation:
        y, slots = as_tensor("y", y), layout.slots
        if y.shape[-2:] != (self.num_antennas, len(slots)):
            raise ValueError(
                f"y must be [..., N, P + T] = [..., {self.num_antennas}, {len(slots)}], "
                f"got {list(y.shape)}"
            )
        if not (y.is_complex() or self.is_real):
            raise TypeError(f"y must be complex, as the link's signals are; got {y.dtype}")
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        gain = self.channel.mean_gain(self.num_users) if gain is None else gain
        correlation = None
        if self.channel.varies:
            correlation = self.channel.slot_correlation(len(slots))[slots][:, slots]
        seen = observe_pilots(y[..., slots], layout.pilots / scale, noise_var, gain, correlation)
        return seen._replace(gain=seen.gain * scale.square())

    def _of_data(self, h: Tensor, layout: Layout) -> Tensor:
        """The gains of the data slots, from those of a block, `[..., P + T or 1, N, K]`."""
        return h if h.shape[-3] == 1 else h[..., layout.slots[self._lead :], :, :]

    def _own_llr(self, llr: Tensor) -> Tensor:
        """The LLRs `[B, K, bits_per_block]` of a subclass's own `transceive`."""
        if self._lead or (llr := llr.flatten(2)).shape[2] != self.bits_per_block:
            raise ValueError("with pilots or a code, override receive in place of transceive")
        return llr

    def _score_data(self, llr: Tensor, bits: Tensor, users: Any = slice(None)) -> Outcome:
        """`ber` of these users, and with a code `bler`."""
        if users != slice(None):
            llr, bits = llr[:, users], bits[:, users]
        words = [] if self._code is None else [score_words(llr, bits, self._code.k)]
        return joined(score_llr(llr, bits, wants_losses()), *words)

    def _score_channel(self, estimate: Tensor, draw: ChannelRealization) -> Outcome:
        """`channel_nmse`, where the receiver has to find the channel."""
        if (layout := self._layout()) is None or self.known_channel:
            return Outcome({}, {})
        gain = self.channel.mean_gain(self.num_users)
        return score_channel(estimate, self._of_data(draw.h, layout), gain)
