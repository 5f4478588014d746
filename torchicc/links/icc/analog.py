"""The ICC link for continuous computing values, superposed on QAM data."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, cached_per_call, one_call, within_call
from torchicc._core.checks import batch_shape, check_count, check_stage
from torchicc._core.overrides import is_overridden
from torchicc.aircomp import Nomographic, Streams
from torchicc.aircomp.codes.function_set import Functions
from torchicc.aircomp.codes.modulo import SumCode
from torchicc.aircomp.codes.sources import Source
from torchicc.aircomp.codes.task import Task
from torchicc.channels import Channel, noise_variance
from torchicc.detection import GaBP
from torchicc.detection.adapter import estimates_channel
from torchicc.hardware.chain import Modules
from torchicc.limits import check_memory
from torchicc.links import precoding
from torchicc.links.function_coding import FunctionUplink, values_per_block
from torchicc.links.icc.analog_payload import PayloadSender
from torchicc.links.icc.computing_layer import (
    CodedLayer,
    ComputingLayer,
    PlainLayer,
    code_slots,
    needs_code,
)
from torchicc.links.icc.leak import channel_leak
from torchicc.links.icc.receivers import TwoStageReceiver, accepts_prior
from torchicc.links.icc.roles import as_streams, check_range, data_users
from torchicc.links.icc.soft_detectors import AnalogSoftDetector
from torchicc.links.icc.standardization import NUM_PROBES, Scale, Standardization, quantiles
from torchicc.links.icc.time_division import TimeDivision, TimeDivisionDetector
from torchicc.links.icc.transmitters import Superposition
from torchicc.links.interface import TRUE_POWER, check_snr
from torchicc.links.payload import Delivered, Received, check_values, per_user
from torchicc.links.pilots import Pilots
from torchicc.links.radios import Assumptions
from torchicc.links.scoring import Outcome, joined
from torchicc.links.segmentation import FILLER, SIGNALS, SUMS, Transmission, in_shape, transceived
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import ChannelRealization, Code
from torchicc.modulation import qam
from torchicc.stage import derived
from torchicc.streams import integers, normal, seed_from, uniform

_PAYLOAD_SCALE: CallLocal[Standardization | None] = CallLocal()
"""The scale that `send` chose, for which `transceive` has no argument."""


class AnalogDraw(NamedTuple):
    """The randomness of B blocks."""

    propagation: ChannelRealization
    values: Tensor  # [B, K]
    data: Tensor  # indices, [B, K, T]


class AnalogLink(FunctionUplink):
    """Analog ICC: continuous values, superposed on QAM data. Reports `ber` and `mse`.

    A user sends x = sqrt(1 − ρ)·d + sqrt(ρ)·s, where s is its standardised, pre-processed value.
    A function of D components sends each in T/D slots. With a function code, the
    components are the code's symbols, its decoder is told the block's effective noise, and the link
    reports `nmse` too.

    Args:
        transmitter: A `Superposition`, which holds ρ and the data's QAM.
        receiver: A `TwoStageReceiver`; by default GaBP and the closed-form combiner.
        function: What is computed of the users' values, or its name; `Sum` by default. One that is
            not nomographic, such as "max", gets a function code.
        value_range: Draw real values uniformly from [low, high]. By default they are CN(0, 1), or
            with a function code from [0, 1].
        known_data: Give the combiner the true data. This bounds the MSE, and reports no `ber`.
        precoder: Aligns the computing layer, such as `JointMMSE`: each s is sent times a
            coefficient of size at most 1, so the SNR is that of a power limit.
        cancel_values: Estimate the users' values first, and take them off before detecting the
            data. This suits long blocks, and is always done with pilots or a code.
        function_code: As in `AirCompLink`, like `num_levels`, `source` and `peak_power`.
        time_division: Send the values and the data in separate slots, with the same bits, slots
            and energy ρ. For each slot of the values, another carries two data symbols' bits.
        computing_slots: The symbols of a function code, by default up to four. Under time division
            it is also the number of slots for the values, which without a code is D by default.

    The other arguments are those of `ICCLink`.
    """

    _wrapped: tuple[str, ...] = ("function",)

    def __init__(
        self,
        num_users: int = 8,
        num_antennas: int = 32,
        num_slots: int = 4,
        *,
        transmitter: Superposition | None = None,
        receiver: TwoStageReceiver | None = None,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
        function: Functions | None = None,
        value_range: Sequence[float] | None = None,
        known_data: bool = False,
        precoder: nn.Module | None = None,
        cancel_values: bool = False,
        num_pilots: int = 0,
        pilots: Pilots | None = None,
        estimator: nn.Module | None = None,
        known_channel: bool = False,
        code: Code = None,
        turbo: Turbo | None = None,
        transmit_chain: Modules = None,
        receive_chain: Modules = None,
        assumptions: Assumptions | None = None,
        function_code: nn.Module | None = None,
        num_levels: int | None = None,
        source: Source | None = None,
        peak_power: float | None = None,
        time_division: bool = False,
        computing_slots: int | None = None,
    ) -> None:
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error)
        self.transmitter = Superposition(split=0.1) if transmitter is None else transmitter
        order = check_stage("transmitter", self.transmitter, Superposition).order
        self.receiver = TwoStageReceiver(GaBP(qam(order))) if receiver is None else receiver
        check_stage("receiver", self.receiver, TwoStageReceiver).check_transmitter(self.transmitter)
        check_memory(f"the moments of {num_users} users", 256 * NUM_PROBES * num_users, "use fewer")
        if function_code is not None or needs_code(function):
            self._code_slots = code_slots(computing_slots, num_slots, time_division)
            self._computing_users = as_streams(None, self.transmitter.roles, num_users).users[0]
            self._add_function_code(
                function, function_code, value_range, num_levels, source, peak_power
            )
        elif any(value is not None for value in (num_levels, source, peak_power)):
            raise ValueError(
                "num_levels, source and peak_power are those of a function code; give a "
                'function_code too, or a function such as "max"'
            )
        else:
            nomographic = cast(Nomographic | Streams | str | None, function)
            self.function = as_streams(nomographic, self.transmitter.roles, num_users)
            self.value_range = check_range(value_range)
        self.known_data = known_data
        self.transmitter.check_users(num_users)
        self.cancel_values = cancel_values
        self.precoder = None if precoder is None else precoding.check_precoder(precoder)
        joint = estimates_channel(self.receiver.detector)
        self._add_pilots(num_pilots, pilots, estimator, known_channel, joint=joint)
        self._add_code(code, turbo, accepts_prior=accepts_prior(self.receiver))
        if precoder is not None and num_pilots:
            raise ValueError(
                "a precoder needs the channel before a block is sent, which its own pilots cannot "
                "give; in place of num_pilots, model the users' knowledge with estimate_error"
            )
        if time_division:
            self._add_time_division(computing_slots)
        elif computing_slots is not None and not self._has_code:
            raise ValueError("computing_slots needs time_division=True, or a function code")
        self._add_radios(transmit_chain, receive_chain, assumptions)

    def _prepare_code(self, code: nn.Module) -> None:
        if isinstance(code, SumCode):
            raise ValueError(
                f"{type(code).__name__} is for AirCompLink, whose users know the effective noise. "
                "Without a function_code, AnalogLink repeats a sum's values"
            )
        super()._prepare_code(code)
        if values_per_block(code, self.task) != 1:
            raise ValueError("beside data, a function_code must take one value in each block")

    def _add_time_division(self, computing_slots: int | None) -> None:
        components = self._layer(None).num_components
        slots = components
        if computing_slots is not None:
            slots = check_count("computing_slots", computing_slots)
        if slots % components:
            raise ValueError(
                f"computing_slots must be a multiple of the function's {components} components, "
                f"got {slots}"
            )
        self.division = TimeDivision(self.receiver, self.transmitter.order, self.num_slots, slots)

    def _on_assign(self, name: str, value: object) -> object:
        if name in ("transmitter", "receiver") and self._division is not None:
            raise ValueError(f"time division is built for its {name}; build a new link")
        return super()._on_assign(name, value)

    @cached_per_call
    def _task(self) -> Task:
        return self._task_of(len(self._computing_users), self._code_slots, self.transmitter.grid)

    @cached_per_call
    def _layer(self, scale: Scale) -> ComputingLayer:
        """What turns values into symbols, and their sums into the function, in one call."""
        if not self._has_code:
            like = self.transmitter.grid
            return PlainLayer(self.function, self.value_range, self.probes, scale, like)
        if scale is not None:
            raise ValueError("a function code scales its own symbols; leave out scale")
        return CodedLayer(self.function_code, self._task(), self._computing_users, self.num_users)

    def _num_components(self, layer: ComputingLayer) -> int:
        """D, if the block can be shared equally among the components."""
        components = layer.num_components
        if self._division is None and self.num_slots % components:
            raise ValueError(
                f"num_slots must be a multiple of the function's {components} components, "
                f"got {self.num_slots}"
            )
        return components

    @property
    def _division(self) -> TimeDivision | None:
        division = self._modules.get("division")
        return division if isinstance(division, TimeDivision) else None

    @derived
    def snr_axis(self) -> str:
        """What `snr_db` is the ratio of."""
        return TRUE_POWER if self.precoder is None else precoding.POWER_LIMIT

    @derived
    def bits_per_symbol(self) -> int:
        return self.transmitter.constellation.num_bits

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> AnalogDraw:
        """One block for each entry of `snr_db [B]`."""
        like = self.transmitter.grid
        propagation = self.draw_propagation(
            noise_variance(check_snr(snr_db, like)), generator, split
        )
        shape = len(snr_db), self.num_users, self.num_slots
        if self._has_code:
            values = self.source(shape[:2], like, generator=generator)
        elif self.value_range is None:
            values = normal(shape[:2], like, generator=generator)
        else:
            low, high = self.value_range
            values = low + (high - low) * uniform(shape[:2], like, generator=generator)
        data = integers(self.transmitter.order, shape, like, generator=generator)
        return AnalogDraw(propagation, values, data)

    def probes(self) -> Tensor:
        """Equally likely values that stand for the source when its moments are taken."""
        if self._has_code and self.value_range is not None:
            return self.source.quantile(quantiles((0.0, 1.0), self.transmitter.grid))
        return quantiles(self.value_range, self.transmitter.grid)

    def precode(
        self, h: Tensor, noise_var: float | Tensor, *, per_slot: bool = False, scale: Scale = None
    ) -> Tensor:
        """The precoder's `coefficients [..., 1 or more, K]`, for `transmit` and `receive`."""
        if self.precoder is None:
            raise ValueError("this link has no precoder; build it with precoder=JointMMSE()")
        _, h, noise = self._observe_channel(h, noise_var, per_slot)
        noise = self._radios.assumed_noise(noise)
        error = self.estimate_error * self.channel.mean_gain(self.num_users)
        if self._radios.has_chains:
            h, noise, error, _ = self._transmitters().for_precoder(h, noise, error)
        layer = self._layer(scale)
        noise = noise * self._num_components(layer) / self.num_slots  # a value fills its slots
        weights = layer.weights().to(noise)
        if isinstance(layer, CodedLayer):  # all its symbols are summed alike, so one design serves
            weights = weights[:1]
        _, amplitude = self.transmitter.amplitudes()
        return precoding.design(self.precoder, h, noise, error, amplitude, weights)

    def transmit(
        self,
        bits: Tensor,
        values: Tensor,
        *,
        scale: Scale = None,
        coefficients: Tensor | None = None,
    ) -> Tensor:
        """The signals `[..., K, P + T]` for `bits [..., K, bits_per_block]` and `values [..., K]`.

        The values are standardised as if they followed the link's source, and only then is the
        power 1. For others, give `scale`: the root mean square of what the function's ψ makes of
        them, as one number or `[K, D]`. The receiver needs the same `scale`, and the same
        `coefficients`, which come from `precode`.
        """
        values = check_values(values, self.transmitter.grid)
        layer = self._layer(scale)
        components = self._num_components(layer)
        s = layer.encode(values)
        frame = self._frame_format(None)
        symbols = frame.data_symbols(bits)
        batch_shape(bits=symbols.shape[:-2], values=values.shape[:-1])
        data, computing = (amplitude[:, None] for amplitude in self.transmitter.amplitudes())
        coefficients = self._check_coefficients(coefficients, components)
        division, constellation = self._division, self.transmitter.constellation
        slots = self.num_slots
        if division is not None:
            slots = division.computing_slots
            coefficients = division.in_computing_slots(coefficients)
        if coefficients is not None:
            computing = computing * precoding.for_slots(coefficients, slots).mT
        held = computing * s.repeat_interleave(slots // components, -1)
        if division is not None:
            return frame.insert_pilots(division.arrange(symbols, constellation, data, held))
        return frame.insert_pilots(data * constellation.points[symbols] + held)

    def receive(
        self,
        y: Tensor,
        h: Tensor | None = None,
        noise_var: float | Tensor | None = None,
        *,
        per_slot: bool = False,
        scale: Scale = None,
        bits: Tensor | None = None,
        coefficients: Tensor | None = None,
        gain: float | Tensor | None = None,
    ) -> Received:
        """The bits' LLRs and the function `[..., F]`, as in `ICCLink.receive`.

        Args:
            scale: What `transmit` was given, like `coefficients`.
            bits: Data that are known. They are cancelled exactly.
        """
        if self.known_data and bits is None:
            raise ValueError("a link with known_data=True needs the data: give bits=")
        layer = self._layer(scale)
        components = self._num_components(layer)
        frame = self._frame_format(None)
        filler = FILLER.get(self)
        if bits is None:
            bits = filler
        known_bits = None if bits is None else frame.encode(bits)
        coefficients = self._check_coefficients(coefficients, components)
        equivalent = self._radios.equivalent(
            frame, self._split_frame(frame, y, h, noise_var, per_slot, gain)
        )
        superposed = AnalogSoftDetector(
            self.receiver,
            self.transmitter,
            components,
            coefficients,
            cancel_values=bool(self.cancel_values or self._num_pilots or self._code),
            filler=None if filler is None else known_bits,
            leak=channel_leak(self, equivalent.observation),
        )
        detector: AnalogSoftDetector | TimeDivisionDetector = superposed
        if self._division is not None:
            detector = TimeDivisionDetector(superposed, self._division)
        # Recover the data.
        output = self._iterative_receiver(detector).run(equivalent.observation, known_bits)
        # Cancel them, and combine what is left.
        combine = partial(detector.sums, output.observation, output.posterior, known_bits)
        sums = layer.sums(combine, output.llr)
        function = layer.decode(sums)
        SUMS.set(function, sums)
        return Received(
            output.llr, function, frame.without_data_gain(equivalent.channel(output.channel))
        )

    def send(
        self,
        bits: Tensor | None,
        values: Tensor | None,
        snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Delivered:
        """Send `bits [K, any]` and `values [K, *shape]` through the link's channel.

        The values may have any size, whatever `value_range` is: one scale gives the strongest user
        unit power, and the receiver is told it. For a sum or a mean, it is also told each user's
        mean and how alike the users are, and the values are spread so that they look Gaussian. Each
        entry then takes one block, or half of one if it is real and the link has no `value_range`.
        The gradient is exact, that of the scale included. Single precision takes magnitudes from
        1e-30 to 1e30. Each stream, and each component of a function, has a scale of its own.

        Blocks beyond those that the bits need carry filler, which the receiver knows and cancels.
        The values go weaker in the others, to spare the data. The bits of a user whose role is
        `computing` are left out, and so are the values of one whose role is `data`.

        With a function code, the values must lie within `value_range`, and are not scaled: their
        layer has its stated power only if they follow the link's source.
        """
        values = check_values(per_user("values", values, self.num_users), self.transmitter.grid)
        rows = values.reshape(self.num_users, -1)
        sender = PayloadSender(self, seed_from(generator), split)
        llr, function, power = sender.send(bits, rows, snr_db)
        return Delivered(llr, in_shape(function, values), power)

    def _send_blocks(
        self, bits: Tensor, draw: AnalogDraw, scale: Standardization | None
    ) -> Transmission:
        """Some blocks of a payload, through a subclass's own `transceive` if there is one."""
        if not is_overridden(self, "transceive"):
            return self._transmit_and_receive(bits, draw, scale)
        _PAYLOAD_SCALE.set(self, scale)
        return transceived(self, self._transceive(draw._replace(data=self._data_of(bits))))

    @within_call
    def transceive(self, draw: AnalogDraw) -> tuple[Tensor, Tensor]:
        """The data LLRs `[B, K, T, bits]` and the function estimate `[B, F]` of the blocks.

        With a code, the LLRs are those of the W messages, `[B, K, W, k]`.
        """
        scale = _PAYLOAD_SCALE.get(self)
        received = self._transmit_and_receive(self.bits_of(draw), draw, scale).received
        width = self.bits_per_symbol if self._code is None else self._code.k
        return received.llr.unflatten(-1, (-1, width)), received.function

    @one_call
    def forward(self, draw: AnalogDraw) -> Outcome:
        bits = self.bits_of(draw)
        if is_overridden(self, "transceive"):
            received = self._transceive(draw)
        else:
            received = self._transmit_and_receive(bits, draw, None).received
        outcomes = []
        if not self.known_data:
            users = data_users(self.transmitter.roles)
            outcomes.append(self._score_data(received.llr, bits, users))
        outcomes.append(self._layer(None).score(received.function, draw.values))
        outcomes.append(self._score_channel(received.channel, draw.propagation))
        return joined(*outcomes)

    def _transceive(self, draw: AnalogDraw) -> Received:
        """The result of a subclass's own `transceive`, which holds no channel estimate."""
        llr, function = self.transceive(draw)
        return Received(self._check_transceived(llr), function, draw.propagation.h)

    def _transmit_and_receive(
        self, bits: Tensor, draw: AnalogDraw, scale: Standardization | None
    ) -> Transmission:
        """The one way of `forward` and `send`.

        An override of `transmit` or `receive` gets only the arguments that its link needs.
        """
        realization = draw.propagation
        coefficients = None
        power: float | Tensor = 1.0
        if self.precoder is None:
            x = self.transmit(bits, draw.values, scale=scale)
        else:
            coefficients = self.precode(
                realization.estimate, realization.noise_var, per_slot=True, scale=scale
            )
            x = self.transmit(bits, draw.values, scale=scale, coefficients=coefficients)
            gain = self.channel.mean_gain(self.num_users)
            power = precoding.mean_power(self.transmitter.amplitudes(), coefficients, gain)
        y, h, noise_var = self._through_channel(x, realization, power)
        receive = self.receive if scale is None else partial(self.receive, scale=scale)
        known = bits if self.known_data else None
        received = receive(y, h, noise_var, per_slot=True, bits=known, coefficients=coefficients)
        SIGNALS.set(self, x)
        return Transmission(x, received)

    def _probe(self, blocks: int, generator: torch.Generator) -> Tensor:
        probes = self.probes()
        rank = uniform((blocks, self.num_users), probes, generator=generator).argsort(0)
        values = probes[(2 * rank + 1) * len(probes) // (2 * blocks)]
        bits = self._probe_bits(blocks, generator)
        if self.precoder is None:
            return self.transmit(bits, values, scale=None)
        full_power = self.transmitter.grid.new_ones(1, self.num_users)
        return self.transmit(bits, values, scale=None, coefficients=full_power)

    def _check_coefficients(self, coefficients: Tensor | None, components: int) -> Tensor | None:
        if coefficients is None and self.precoder is None:
            return None
        return precoding.check_coefficients(
            coefficients, self.num_users, components, self.num_slots
        )
