"""The ICC link for continuous computing values, superposed on QAM data."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, cached_per_call, one_call, within_call
from torchicc._core.checks import batch_shape, check_count, check_stage
from torchicc._core.overrides import is_overridden
from torchicc.aircomp import Mean, Nomographic, Streams, Sum, WeightedSum
from torchicc.aircomp.codes.code import FunctionCode, as_function_code
from torchicc.aircomp.codes.function_set import Functions, FunctionSet
from torchicc.aircomp.codes.sources import Source
from torchicc.aircomp.codes.task import Task
from torchicc.channels import Channel, noise_variance
from torchicc.detection import GaBP
from torchicc.detection.adapter import estimates_channel
from torchicc.hardware.chain import Modules
from torchicc.limits import check_memory
from torchicc.links import function_coding, precoding
from torchicc.links.conditioning import Spreading, coherent_scale, pair, payload_moments, unpair
from torchicc.links.error_floor import warn_of_floor
from torchicc.links.icc import coded_layer
from torchicc.links.icc.coded_layer import CodedLayer
from torchicc.links.icc.leak import channel_leak
from torchicc.links.icc.receivers import TwoStageReceiver, accepts_prior
from torchicc.links.icc.roles import as_streams, check_block_values, check_range, data_users
from torchicc.links.icc.soft_detectors import AnalogSoftDetector
from torchicc.links.icc.standardization import (
    NUM_PROBES,
    Scale,
    Standardization,
    check_power,
    fit_payload,
    quantiles,
    standardize_by_law,
    standardize_by_scale,
    with_coherence,
)
from torchicc.links.icc.time_division import TimeDivision, TimeDivisionDetector
from torchicc.links.icc.transmitters import Superposition
from torchicc.links.interface import TRUE_POWER, check_snr
from torchicc.links.payload import Delivered, Received, check_values, per_user
from torchicc.links.pilots import Pilots
from torchicc.links.radios import Assumptions
from torchicc.links.scoring import Outcome, joined, score_function, wants_losses
from torchicc.links.segmentation import (
    FILLER,
    SIGNALS,
    SUMS,
    Segmentation,
    Transmission,
    in_shape,
    transceived,
)
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import ChannelRealization, Code, Uplink
from torchicc.modulation import qam
from torchicc.stage import Arguments, derived
from torchicc.streams import integers, normal, seed_from, uniform

_PAYLOAD_SCALE: CallLocal[Standardization] = CallLocal()
"""The scale that `send` chose, for which `transceive` has no argument."""


class AnalogDraw(NamedTuple):
    """The randomness of B blocks."""

    propagation: ChannelRealization
    values: Tensor  # [B, K]
    data: Tensor  # indices, [B, K, T]


class AnalogLink(Uplink):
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
    _has_code = False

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
        if function_code is not None or coded_layer.needs_code(function):
            self._code_slots = coded_layer.code_slots(computing_slots, num_slots, time_division)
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

    def _add_function_code(
        self,
        function: Functions | None,
        code: nn.Module | None,
        value_range: Sequence[float] | None,
        num_levels: int | None,
        source: Source | None,
        peak_power: float | None,
    ) -> None:
        self._has_code = True
        self._wrapped = ("function", "source")
        self._computing_users = as_streams(None, self.transmitter.roles, self.num_users).users[0]
        self.add_module("function", FunctionSet("sum" if function is None else function))
        self.function_code: FunctionCode = as_function_code(code)
        self.source = function_coding.choose_source(
            self.function_code, source, value_range, num_levels
        )
        self.value_range = self.source.value_range
        self.num_levels = num_levels
        self.peak_power = function_coding.check_peak_power(peak_power)
        coded_layer.prepare(self.function_code, self.task)

    def _add_time_division(self, computing_slots: int | None) -> None:
        components = self._unchecked_standardization(None).num_components
        slots = components
        if computing_slots is not None:
            slots = check_count("computing_slots", computing_slots)
        if slots % components:
            raise ValueError(
                f"computing_slots must be a multiple of the function's {components} components, "
                f"got {slots}"
            )
        self.division = TimeDivision(self.receiver, self.transmitter.order, self.num_slots, slots)

    def _saved_arguments(self, arguments: Arguments) -> Arguments:
        if self._has_code and type(self) is AnalogLink:
            return arguments | {"function_code": self.function_code}
        return arguments

    def _on_assign(self, name: str, value: object) -> object:
        if name == "function_code" and self._has_code and isinstance(value, nn.Module):
            value = as_function_code(value)
            coded_layer.prepare(value, self.task)
        elif name in ("function", "source") and self._has_code:
            raise ValueError(f"{name} cannot be changed under a function code; build a new link")
        elif name in ("function_code", "source") and type(self) is AnalogLink:
            raise ValueError(f"{name} cannot be added or removed later; build a new link")
        elif name in ("transmitter", "receiver") and self._division is not None:
            raise ValueError(f"time division is built for its {name}; build a new link")
        return super()._on_assign(name, value)

    @derived
    def task(self) -> Task:
        """What the function code has to do. Its methods take this as their first argument."""
        if not self._has_code:
            raise ValueError("this link has no function code; build it with one")
        return self._coded_layer().task

    @cached_per_call
    def _coded_layer(self) -> CodedLayer:
        like, users = self.transmitter.grid.real, self._computing_users
        function = cast(FunctionSet, self.function)
        sizes = len(users), self._code_slots
        task = Task(function, self.source, *sizes, self.peak_power, like.dtype, like.device)
        return CodedLayer(self.function_code, task, users, self.num_users)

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
        weights = self._weights(self._standardization(scale)).to(noise)
        noise = noise * len(weights) / self.num_slots  # a value is held over its slots
        if self._has_code:  # all its symbols are summed alike, so one design serves them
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
        standard = self._standardization(scale)
        s = self._computing_symbols(values, standard, is_scaled=scale is not None)
        frame = self._frame_format(None)
        symbols = frame.data_symbols(bits)
        batch_shape(bits=symbols.shape[:-2], values=values.shape[:-1])
        data, computing = (amplitude[:, None] for amplitude in self.transmitter.amplitudes())
        coefficients = self._check_coefficients(coefficients, standard)
        division, constellation = self._division, self.transmitter.constellation
        slots = self.num_slots
        if division is not None:
            slots = division.computing_slots
            coefficients = division.in_computing_slots(coefficients)
        if coefficients is not None:
            computing = computing * precoding.for_slots(coefficients, slots).mT
        layer = computing * s.repeat_interleave(slots // standard.num_components, -1)
        if division is not None:
            return frame.insert_pilots(division.arrange(symbols, constellation, data, layer))
        return frame.insert_pilots(data * constellation.points[symbols] + layer)

    def _computing_symbols(
        self, values: Tensor, standard: Standardization, *, is_scaled: bool
    ) -> Tensor:
        """s `[..., K, D]`, of unit power."""
        if self._has_code:
            return self._coded_layer().encode(values)
        check_block_values(values, self.function, None if is_scaled else self.value_range)
        if not is_scaled and self.value_range is None:
            check_power(values, self.function)
        return (self.function.pre(values) - standard.mean) / standard.deviation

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
        standard = self._standardization(scale)
        frame = self._frame_format(None)
        filler = FILLER.get(self)
        if bits is None:
            bits = filler
        known_bits = None if bits is None else frame.encode(bits)
        coefficients = self._check_coefficients(coefficients, standard)
        equivalent = self._radios.equivalent(
            frame, self._split_frame(frame, y, h, noise_var, per_slot, gain)
        )
        superposed = AnalogSoftDetector(
            self.receiver,
            self.transmitter,
            standard.num_components,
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
        sums = self._sums(combine, self._weights(standard).to(output.llr), standard)
        function = self._function_of(sums, standard)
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
        The gradient is exact, that of the scale included.

        With a function code, the values must lie within `value_range`, and are not scaled: their
        layer has its stated power only if they follow the link's source.
        """
        values = check_values(per_user("values", values, self.num_users), self.transmitter.grid)
        rows = values.reshape(self.num_users, -1)
        is_linear = all(type(f) in (Sum, Mean, WeightedSum) for f in self.function.functions)
        is_linear = is_linear and not self._has_code
        send_rows = self._send_spread if is_linear and rows.numel() else self._send_entries
        seed = seed_from(generator)
        llr, function, power = send_rows(bits, rows, snr_db, seed, split)

        def send_again(bits: Tensor, rows: Tensor, snr_db: float) -> Tensor:
            return send_rows(bits, rows, snr_db, seed, split).function

        hint = "try a lower split, cancel_values=True, more antennas, or a precoder"
        exact: Callable[[Tensor], Tensor] = self.function
        if self._has_code:
            layer = self._coded_layer()
            function_coding.warn_of_payload_power(layer.code, layer.task, rows[layer.users])
            hint = f"give the link the law of these values as its source, or {hint}"
            exact = layer.exact
        warn_of_floor(self, bits, rows, snr_db, function, exact, send_again, hint)
        return Delivered(llr, in_shape(function, values), power)

    def _send_spread(
        self, bits: Tensor | None, rows: Tensor, snr_db: float | Tensor, seed: int, split: str
    ) -> Delivered:
        """`_send_entries` for a linear function, whose values may be mixed with each other."""
        offset = payload_moments(rows).offset
        is_paired = not rows.is_complex() and self.value_range is None
        centred = pair(rows - offset) if is_paired else rows - offset
        num_bits = per_user("bits", bits, self.num_users)[0].numel()
        beside_data = math.ceil(num_bits / self.bits_per_block)
        spreading = Spreading(centred.shape[1], centred, seed, beside_data)
        delivered = self._send_entries(bits, spreading.spread(centred), snr_db, seed, split, True)
        function = spreading.despread(delivered.function.T)
        if is_paired:
            function = unpair(function.contiguous(), rows.shape[1])
        elif not rows.is_complex():
            function = function.real
        return delivered._replace(function=function.T + self.function(offset.T))

    def _send_entries(
        self,
        bits: Tensor | None,
        rows: Tensor,
        snr_db: float | Tensor,
        seed: int,
        split: str,
        is_centred: bool = False,
    ) -> Delivered:
        """Send one entry of `rows [K, n]` in each block. The function is `[n, F]`."""
        entries = rows.T
        segmentation = Segmentation(self, bits, len(entries), knows_filler=True)
        if self._has_code or not len(entries):
            standard = self._standardization(None)._replace(is_real=not rows.is_complex())
        else:
            standard = self._fit(entries, segmentation.entries)
        if is_centred:
            standard = with_coherence(standard, self.function, entries)

        def send_blocks(bits: Tensor, blocks: slice, draw: AnalogDraw) -> Transmission:
            if len(entries):
                draw = draw._replace(values=entries[segmentation.entries[blocks]])
            if is_overridden(self, "transceive"):
                _PAYLOAD_SCALE.set(self, standard)
                return transceived(self, self._transceive(draw._replace(data=self._data_of(bits))))
            return self._transmit_and_receive(bits, draw, standard)

        def function_of(sums: Tensor) -> Tensor:
            if self._has_code:  # the evidence of a value's repeats adds up
                sums = sums * segmentation.entries.bincount()[:, None, None]
            return self._function_of(sums, standard)

        if self._has_code and len(entries) in (0, segmentation.num_blocks):  # nothing repeats
            return segmentation.deliver(self.draw, send_blocks, snr_db, seed, split)
        return segmentation.deliver(self.draw, send_blocks, snr_db, seed, split, function_of)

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
        if self._has_code:
            outcomes.append(self._coded_layer().score(received.function, draw.values))
        else:
            exact = self.function(draw.values)
            outcomes.append(score_function(received.function, exact, wants_losses()))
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

    def _check_coefficients(
        self, coefficients: Tensor | None, standard: Standardization
    ) -> Tensor | None:
        if coefficients is None and self.precoder is None:
            return None
        return precoding.check_coefficients(
            coefficients, self.num_users, standard.num_components, self.num_slots
        )

    def _weights(self, standard: Standardization) -> Tensor:
        """The weight `[D, K, Q]` of each standardised value in each stream's sum."""
        if self._has_code:
            return self._coded_layer().weights()
        return standard.deviation.T[..., None] * self.function.membership(standard.deviation).T

    @cached_per_call
    def _standardization(self, scale: Scale) -> Standardization:
        """How the values are brought to unit power: by the link's source, or by `scale`."""
        standard = self._unchecked_standardization(scale)
        if self._division is None and self.num_slots % standard.num_components:
            raise ValueError(
                f"num_slots must be a multiple of the function's {standard.num_components} "
                f"components, got {self.num_slots}"
            )
        return standard

    def _unchecked_standardization(self, scale: Scale) -> Standardization:
        like, is_real = self.transmitter.grid, self.value_range is not None
        if isinstance(scale, Standardization):
            return scale
        if self._has_code:
            if scale is not None:
                raise ValueError("a function code scales its own symbols; leave out scale")
            ones = like.real.new_ones(self.num_users, self._code_slots)
            return Standardization(torch.zeros_like(ones), ones, None, is_real=False)
        if scale is None:
            return standardize_by_law(self.function, self.probes(), is_real)
        return standardize_by_scale(self.function, self.probes, scale, like, is_real)

    def _fit(self, values: Tensor, entries: Tensor) -> Standardization:
        """How to send `values [n, K]` in blocks that carry these `entries` of them."""
        law = None
        if self.value_range is not None and not values.is_complex():
            low, high = self.value_range
            inside = (values >= low) & (values <= high)
            if inside[:, self.function.present(values)].all():
                law = self._standardization(None)
        return fit_payload(self.function, self.function.pre(values)[entries], law)

    def _sums(
        self,
        combine: Callable[[Tensor], tuple[Tensor, Tensor]],
        weights: Tensor,
        standard: Standardization,
    ) -> Tensor:
        """The sums `[..., Q, D]` with these `weights`, or for a function code their evidence."""
        if self._has_code:
            estimate, explained = combine(weights)
            return self._coded_layer().evidence(estimate[..., 0], explained[..., 0])
        unit = weights.detach().amax(1, keepdim=True)
        weights = weights / unit
        standardized, explained = combine(weights)
        if standard.coherence is not None:
            share = explained / weights.square().sum(1)
            standardized = standardized * coherent_scale(share, standard.coherence)
        members = self.function.membership(standard.mean)  # [Q, K]
        return members @ standard.mean + (standardized * unit[:, 0]).mT

    def _function_of(self, sums: Tensor, standard: Standardization) -> Tensor:
        """Cut real sums to the range that the users can reach, which keeps φ in its domain."""
        if self._has_code:
            return self._coded_layer().decode(sums)
        if standard.ends is not None:
            low, high = (self.function.membership(standard.ends) @ standard.ends).to(sums.real)
            sums = sums.real.clamp(low, high)
        elif standard.is_real:
            sums = sums.real
        function: Tensor = self.function.post(sums)
        return function
