"""The multi-antenna uplink Y = HX + W that the ICC, MIMO and AirComp links share."""

from pathlib import Path
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, cached_per_call, one_call
from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_complex,
    check_count,
    check_number,
    check_stage,
    check_variance,
)
from torchicc._core.overrides import inherits
from torchicc._core.tensors import apply, energy
from torchicc.channels import Channel, PathLoss, Rayleigh, TimeVarying, estimate_channel
from torchicc.channels.impairments import check_estimate_fits
from torchicc.coding import LDPC, as_code
from torchicc.detection import DataAidedEstimator
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.hardware.chain import Chain, Modules, as_module
from torchicc.limits import check_memory
from torchicc.links.calibration import Transmitters, calibrate, probe_blocks
from torchicc.links.frame import (
    FrameFormat,
    bits_to_symbols,
    check_whole_words,
    refuse_without_pilots,
    resolve_estimator,
    resolve_turbo,
    symbols_to_bits,
)
from torchicc.links.pilots import Pilots
from torchicc.links.radios import (
    Assumptions,
    Radios,
    chain_generator,
    check_receive_chain,
    saturation_axis,
)
from torchicc.links.reception import IterativeReceiver, Posterior, SoftDetector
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
from torchicc.streams import integers, normal, seed_from, stream

Code = LDPC | int | str | Path | None

_OPTIONAL_STAGES = ("pilots", "estimator", "code", "turbo")
_CHAINS = ("transmit_chain", "receive_chain")

_RADIATED: CallLocal[Tensor] = CallLocal()
"""What left a link's transmit chain, for the power that `send` reports."""


class ChannelRealization(NamedTuple):
    """One draw of the uplink for each of B blocks. T counts the pilots too."""

    h: Tensor  # [B, T or 1, N, K]
    estimate: Tensor  # like h
    noise: Tensor  # of unit variance, [B, T, N]
    noise_var: Tensor  # [B]


class ChannelOutput(NamedTuple):
    """The first arguments of a link's `receive`."""

    y: Tensor  # [B, N, P + T]
    h: Tensor | None  # [B, P + T or 1, N, K], or None if the receiver must estimate it
    noise_var: Tensor  # [B]


class DataDraw(Protocol):
    """The draw of a link that sends data."""

    @property
    def data(self) -> Tensor:
        """The indices of the data symbols, `[B, K, T]`."""


def error_correlation(channel: Channel, num_slots: int) -> Tensor | None:
    """How an estimate's error is correlated between slots: as the channel is, if that changes.

    A user's channel that does not state its correlation has a new error in each slot.
    """
    if not channel.varies:
        return None
    model = channel
    while isinstance(model, PathLoss | TimeVarying):
        model = model.channel
    if model.varies and inherits(model, Channel, ["correlate", "slot_correlation"]):
        return None
    return channel.slot_correlation(num_slots)


def coherent_slots(channel: Channel, num_slots: int) -> float | Tensor:
    """Over how many of these slots an error that follows the channel lasts, in effect."""
    if not channel.varies:
        return num_slots
    correlation = error_correlation(channel, num_slots)
    if correlation is None:
        return 1
    return energy(correlation).sum() / num_slots


class Uplink(Stage):
    """K single-antenna users, N receive antennas and blocks of P pilots and T data slots.

    A link brings its own symbols and its `SoftDetector`. The `FrameFormat` and the
    `IterativeReceiver` around them are the same for all: see `ICCLink` for their arguments.
    """

    carries_bits = True
    transmit_chain: nn.Module | None
    receive_chain: nn.Module | None
    assumptions: Assumptions | None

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
        self.num_pilots = 0
        self.known_channel = False
        self.pilots: Pilots | None = None
        self.estimator: nn.Module | None = None
        self.code: LDPC | None = None
        self.turbo: Turbo | None = None

    def _add_pilots(
        self,
        num_pilots: int,
        pilots: Pilots | None,
        estimator: nn.Module | None,
        known_channel: bool,
        *,
        joint: bool,
    ) -> None:
        """Add the pilots and their estimator. A `joint` detector estimates the channel itself."""
        self.num_pilots = check_count("num_pilots", num_pilots, 0, 2**20)
        self.known_channel = known_channel
        if not num_pilots:
            refuse_without_pilots(
                pilots=pilots is not None,
                estimator=estimator is not None,
                BilinearGaBP=joint,
                known_channel=known_channel,
            )
            return
        size = 32 * self.num_users * self.num_antennas * num_pilots
        check_memory(f"one block with {num_pilots} pilots", size, "lower num_pilots")
        if self.estimate_error:
            raise ValueError("estimate_error stands in for pilots; with num_pilots, leave it at 0")
        self.pilots = Pilots() if pilots is None else check_stage("pilots", pilots, Pilots)
        self.pilots.check_sizes(self.num_users, num_pilots, self.num_slots, self.is_real)
        self.estimator = resolve_estimator(
            estimator, self.num_users, num_pilots, known=known_channel, joint=joint
        )

    def _add_code(self, code: Code, turbo: Turbo | None, *, accepts_prior: bool) -> None:
        """Add the code, after the pilots. `accepts_prior` is said of the link's detector."""
        if code is None:
            if turbo is not None:
                raise ValueError("turbo needs a code, such as code=648")
            return
        self.code = as_code(code, 2)
        check_whole_words(self.code, self.num_slots, self.bits_per_symbol)
        is_aided = isinstance(self.estimator, DataAidedEstimator)
        self.turbo = resolve_turbo(turbo, uses_feedback=accepts_prior or is_aided)

    def _add_radios(
        self, transmit_chain: Modules, receive_chain: Modules, assumptions: Assumptions | None
    ) -> None:
        """Add the chains and what the receiver assumes, after all else."""
        self.transmit_chain = as_module("transmit_chain", transmit_chain)
        self.receive_chain = as_module("receive_chain", receive_chain)
        self.assumptions = assumptions
        if assumptions is not None:
            check_stage("assumptions", assumptions, Assumptions)
            if assumptions.channel is not None and not self._estimates_channel:
                raise ValueError("an assumed channel serves its estimator; set num_pilots above 0")
        check_receive_chain(self.receive_chain)
        self._name_snr_axis(self.transmit_chain)

    def _name_snr_axis(self, transmit_chain: nn.Module | None) -> None:
        """Let `snr_axis` say so if it counts the amplifiers' saturation."""
        attributes = vars(self)
        if "saturation" in attributes.get("snr_axis", ""):
            del attributes["snr_axis"]
        if Chain.of("transmit_chain", transmit_chain).saturation_power() is not None:
            attributes["snr_axis"] = saturation_axis(getattr(self, "snr_axis", ""))

    def _on_assign(self, name: str, value: object) -> object:
        if name in _CHAINS:
            chain = as_module(name, cast(Modules, value))
            if name == "transmit_chain":
                self._name_snr_axis(chain)
            else:
                check_receive_chain(chain)
            return chain
        if name in _OPTIONAL_STAGES and (value is None) != (getattr(self, name) is None):
            raise ValueError(f"{name} cannot be added or removed later; build a new link")
        return super()._on_assign(name, value)

    # A user's subclass may keep things of its own under the names `num_pilots` and `code`.
    @property
    def _num_pilots(self) -> int:
        return self.num_pilots if isinstance(self.pilots, Pilots) else 0

    @property
    def _code(self) -> LDPC | None:
        return self.code if isinstance(self.turbo, Turbo) else None

    @property
    def _estimates_channel(self) -> bool:
        return self._num_pilots > 0 and not self.known_channel

    @derived
    def bits_per_symbol(self) -> int:
        """b, the bits in one user's data symbol."""
        raise TypeError(f"{type(self).__name__} must implement bits_per_symbol")

    @derived
    def bits_per_block(self) -> int:
        """The information bits that one user sends in a block: T·b, times the code's rate."""
        sent = self.num_slots * self.bits_per_symbol
        if self._code is None:
            return sent
        return sent // self._code.num_sent * self._code.k

    @derived
    def rate(self) -> float:
        """Information bits per user and channel use, with the code and the pilots counted."""
        return self.bits_per_block / (self._num_pilots + self.num_slots)

    @derived
    def is_real(self) -> bool:
        """Whether the link's signals are real, so that real gains make a real channel."""
        return False

    def bits_of(self, draw: DataDraw) -> Tensor:
        """The information bits `[B, K, bits_per_block]` that were drawn."""
        return symbols_to_bits(draw.data, self.bits_per_symbol)[..., : self.bits_per_block]

    def _data_of(self, bits: Tensor) -> Tensor:
        """The `data` of a draw whose information bits these are."""
        unused = self.num_slots * self.bits_per_symbol - self.bits_per_block
        return bits_to_symbols(nn.functional.pad(bits, (0, unused)), self.bits_per_symbol)

    def draw_propagation(
        self, noise_var: Tensor, generator: torch.Generator | None, split: str
    ) -> ChannelRealization:
        """Gains and noise for the blocks that `noise_var [B]` describes."""
        blocks = len(noise_var)
        slots = self._num_pilots + self.num_slots
        shape = blocks, slots if self.channel.varies else 1, self.num_antennas, self.num_users
        h = self.channel(shape, generator=generator, split=split)
        is_real = not h.is_complex() and self.is_real
        noise = normal((blocks, slots, self.num_antennas), h, generator=generator, real=is_real)
        gain = self.channel.mean_gain(self.num_users)
        correlation = error_correlation(self.channel, slots) if self.estimate_error else None
        estimate = estimate_channel(
            h, self.estimate_error, gain=gain, correlation=correlation, generator=generator
        )
        if noise.is_complex() and not h.is_complex():  # real gains under complex signals
            h, estimate = h.to(noise.dtype), estimate.to(noise.dtype)
        return ChannelRealization(h, estimate, noise, noise_var)

    def radiate(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """What the users radiate of `x [..., K, P + T]`, which comes from `transmit`.

        This step applies `transmit_chain`, and then restores the power that the SNR states.
        """
        if not self._radios.transmit_chain.stages:
            return x
        return self._transmitters().radiate(check_complex("x", x, "K", "T"), seed_from(generator))

    def capture(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        *,
        power: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """What `receive` is given of the antennas' signal `y [..., N, P + T]`.

        This step applies `receive_chain`.

        Args:
            noise_var: The one that `receive` gets.
            power: The mean |y|² for a converter's gain control, `[..., N or 1, 1]`. By default
                it follows from `noise_var` and the link's channel, as a detector expects.
        """
        chain = self._radios.receive_chain
        if not chain.stages:
            return y
        if not y.is_complex():
            raise ValueError("receive_chain needs complex signals, but this link's channel is real")
        if power is None:
            noise = check_variance("noise_var", noise_var, y)
            power = self._radios.antenna_power(noise)[..., None, None]
        return chain.run(check_complex("y", y, "N", "T"), seed_from(generator), power)

    def propagate(self, x: Tensor, draw: ChannelRealization) -> Observation:
        """Send `x [B, K, P + T]`, of unit mean power, through the channel.

        The chains are not in it: `radiate` comes before it, and `capture` after it.
        """
        x = x.to(draw.h.dtype) if draw.h.is_complex() else x.real
        y = apply(draw.h, x.mT) + draw.noise_var.sqrt()[:, None, None] * draw.noise
        return Observation(y.mT, draw.estimate, draw.noise_var + self._leak())

    def observe(
        self, y: Tensor, h: Tensor, noise_var: float | Tensor, per_slot: bool
    ) -> Observation:
        """The arguments of `receive`, checked and in one dtype."""
        y, h = as_tensor("y", y), as_tensor("h", h)
        antennas, users = self.num_antennas, self.num_users
        slots = self._num_pilots + self.num_slots
        given_shape = list(h.shape)
        if not per_slot and h.ndim >= 2:
            h = h[..., None, :, :]
        h_fits = h.shape[-3:] in ((1, antennas, users), (slots, antennas, users))
        if y.shape[-2:] != (antennas, slots) or not h_fits:
            raise ValueError(
                f"y must be [..., N, T] = [..., {antennas}, {slots}] and h [..., N, K] = "
                f"[..., {antennas}, {users}], or [..., T, N, K] with per_slot=True; "
                f"got {list(y.shape)} and {given_shape}"
            )
        self._check_signal_type(y)
        dtype = torch.promote_types(torch.promote_types(y.dtype, h.dtype), torch.float32)
        y, h = y.to(dtype), h.to(dtype)
        noise = check_variance("noise_var", noise_var, y)
        if y.shape[:-2] == h.shape[:-3] == noise.shape:
            return Observation(y, h, noise)
        batch = batch_shape(y=y.shape[:-2], h=h.shape[:-3], noise_var=noise.shape)
        return Observation(
            y.expand(*batch, -1, -1), h.expand(*batch, -1, -1, -1), noise.expand(batch)
        )

    # The transmitter's side.

    def _symbol_power(self) -> float | Tensor:
        """The mean energy of a data symbol, which the pilots are scaled to."""
        return 1.0

    @cached_per_call
    def _frame_format(self, amplitude: Tensor | None = None) -> FrameFormat:
        """The frame with today's pilots. `amplitude` is a further factor of its data slots."""
        layout = None
        if self._num_pilots and self.pilots is not None:
            sizes = self.num_users, self._num_pilots, self.num_slots
            layout = self.pilots(*sizes, real=self.is_real)
            layout = layout._replace(pilots=layout.pilots * self._symbol_power() ** 0.5)
        return FrameFormat(
            self.num_users,
            self.num_slots,
            self.bits_per_symbol,
            self.bits_per_block,
            self._code,
            self.turbo,
            layout,
            amplitude,
        )

    # The radios.

    @property
    def _radios(self) -> Radios:
        assumptions = self._modules.get("assumptions")
        return Radios(
            Chain.of("transmit_chain", self._modules.get("transmit_chain")),
            Chain.of("receive_chain", self._modules.get("receive_chain")),
            assumptions if isinstance(assumptions, Assumptions) else None,
            self.channel,
            self.num_users,
            self.estimator,
            self._transmitters,
            self._symbol_power,
            self._leak,
        )

    def _snr_power(self) -> float | Tensor:
        """The power of one user that the SNR counts."""
        return 1.0

    def _probe(self, blocks: int, generator: torch.Generator) -> Tensor:
        """Blocks `[B, K, P + T]` as the users send them at full power, to measure their chain."""
        shape = blocks, self.num_users, self._num_pilots + self.num_slots
        return normal(shape, self.channel.like, generator=generator)

    def _probe_bits(self, blocks: int, generator: torch.Generator) -> Tensor:
        shape = blocks, self.num_users, self.bits_per_block
        return integers(2, shape, self.channel.like, generator=generator)

    @cached_per_call
    @one_call  # of its own, so that the probe is not that of one payload of `send`
    def _transmitters(self) -> Transmitters:
        chain = self._radios.transmit_chain
        if not chain.without_rotations().stages:
            ones = self.channel.like.real.new_ones(self.num_users)
            return Transmitters(chain, ones, ones, None, None)
        blocks = probe_blocks(self.num_users, self._num_pilots + self.num_slots)
        probe = self._probe(blocks, stream(0, "probe"))
        has_limit = self._modules.get("precoder") is not None
        return calibrate(chain, probe, self._snr_power(), has_limit)

    def _radiated(self, x: Tensor) -> Tensor:
        """What left the users when `x` last went through the channel, in this call."""
        radiated = _RADIATED.get(self)
        return x if radiated is None else radiated

    # The channel.

    def _leak(self) -> float | Tensor:
        """The power that signals of unit power leak through the error of the channel estimate."""
        if not self.estimate_error:
            return 0.0
        return self.estimate_error * self.channel.mean_gain(self.num_users).sum()

    def _through_channel(
        self,
        x: Tensor,
        realization: ChannelRealization,
        power: float | Tensor = 1.0,
        antenna_power: Tensor | None = None,
    ) -> ChannelOutput:
        """What the receiver gets of signals with this mean `power`, through both chains."""
        radios = self._radios
        if radios.transmit_chain.stages:
            if not realization.h.is_complex():
                raise ValueError("transmit_chain needs complex signals, but the channel is real")
            x = self.radiate(x, generator=chain_generator(realization.noise))
            power = power * radios.radiated_share()
            _RADIATED.set(self, x)
        y, h, noise_var = self.propagate(x, realization)
        if self.estimate_error:
            noise_var = (noise_var + self._leak() * (power - 1)).clamp_min(0)
        if radios.receive_chain.stages:
            generator = chain_generator(realization.noise)
            y = self.capture(y, noise_var, power=antenna_power, generator=generator)
        return ChannelOutput(y, None if self._estimates_channel else h, noise_var)

    def _observe_channel(self, h: Tensor, noise_var: float | Tensor, per_slot: bool) -> Observation:
        """`observe` for a precoder, which has gains but no samples yet."""
        silence = as_tensor("h", h).new_zeros(self.num_antennas, self.num_slots) * 1j
        observation = self.observe(silence, h, noise_var, per_slot)
        if self.estimate_error:
            gain = self.channel.mean_gain(self.num_users)
            check_estimate_fits(observation.h, self.estimate_error, gain)
        return observation

    # The receiver's side.

    def _split_frame(
        self,
        frame: FrameFormat,
        y: Tensor,
        h: Tensor | None,
        noise_var: float | Tensor | None,
        per_slot: bool,
        gain: float | Tensor | None,
    ) -> Observation | PilotObservation:
        """From the arguments of `receive` to what the iterative receiver starts from."""
        if noise_var is None:
            raise TypeError("receive needs noise_var; without h, give it by name")
        if h is not None:
            if gain is not None:
                raise ValueError("gain serves to estimate the channel from pilots; leave out h")
            if self._estimates_channel and self.estimator is None:
                raise ValueError(
                    "BilinearGaBP serves to estimate the channel from pilots; leave out h"
                )
            return frame.data_slots(self.observe(y, h, noise_var, per_slot))
        if not self._estimates_channel:
            raise ValueError("h must be given, since this link does not estimate it from pilots")
        y = as_tensor("y", y)
        antennas, slots = self.num_antennas, self._num_pilots + self.num_slots
        if y.shape[-2:] != (antennas, slots):
            raise ValueError(
                f"y must be [..., N, P + T] = [..., {antennas}, {slots}], got {list(y.shape)}"
            )
        self._check_signal_type(y)
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        return frame.pilot_observation(y, noise_var, self._radios.assumed_channel, gain)

    def _check_signal_type(self, y: Tensor) -> None:
        if not (y.is_complex() or self.is_real):
            raise TypeError(f"y must be complex, as the link's signals are; got {y.dtype}")

    def _iterative_receiver(
        self, detector: SoftDetector[Posterior]
    ) -> IterativeReceiver[Posterior]:
        """The link's estimator and decoder around its `detector`."""
        sent_shape = self.num_users, self.num_slots * self.bits_per_symbol
        return IterativeReceiver(
            detector, self.estimator, self._code, self.turbo, self._symbol_power(), sent_shape
        )

    # Scoring.

    def _check_transceived(self, llr: Tensor) -> Tensor:
        """The LLRs `[B, K, bits_per_block]` from a subclass's own `transceive`."""
        llr = llr.flatten(2)
        if self._radios.has_chains:
            raise ValueError("with a chain, override transmit or receive in place of transceive")
        if self._num_pilots or llr.shape[2] != self.bits_per_block:
            raise ValueError("with pilots or a code, override receive in place of transceive")
        return llr

    def _score_data(self, llr: Tensor, bits: Tensor, users: list[int] | slice) -> Outcome:
        """`ber`, and with a code `bler`, of these `users`."""
        if users != slice(None):
            llr, bits = llr[:, users], bits[:, users]
        outcome = score_llr(llr, bits, wants_losses())
        if self._code is None:
            return outcome
        return joined(outcome, score_words(llr, bits, self._code.k))

    def _score_channel(self, estimate: Tensor, realization: ChannelRealization) -> Outcome:
        """`channel_nmse`, where the receiver has to estimate the channel."""
        if not self._estimates_channel:
            return Outcome({}, {})
        h = self._radios.with_rotations(realization.h, realization.noise)
        h = self._frame_format(None).data_gains(h)
        return score_channel(estimate, h, self.channel.mean_gain(self.num_users))
