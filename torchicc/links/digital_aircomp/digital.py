"""Digital AirComp: digits, an LDPC code over F_q, a cubic lattice, and one decoder for the sum."""

import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.call import CallLocal, one_call
from torchicc._core.checks import check_count, check_entries, check_integers, check_option
from torchicc._core.tensors import has_values
from torchicc.aircomp.digits import FixedPoint, field_order, from_digits, to_digits
from torchicc.coding import LDPC, BeliefPropagation
from torchicc.execution import chunks
from torchicc.limits import check_memory
from torchicc.links.digital_aircomp.alignment import AlignedChannel
from torchicc.links.digital_aircomp.blocks import DigitalSum, DitheredDraw
from torchicc.links.digital_aircomp.encoding import (
    Powers,
    block_power,
    check_code,
    check_decoder,
    check_scale,
    draw_signatures,
    probe_values,
    quantizer,
    real_sum,
    remove_signatures,
    true_power,
)
from torchicc.links.digital_aircomp.modem import LatticeModem
from torchicc.links.digital_aircomp.sums import AlignedSumLink, SumDraw
from torchicc.links.scoring import Outcome, is_learning, score_blocks, score_function, wants_losses
from torchicc.streams import integers, stream

_GRAPH_BYTES = 200  # that the backward pass keeps of each belief in each iteration

_IN_FORWARD = CallLocal[bool]()
"""Whether `receive` serves the link's `forward`, whose loss in training is of all iterations."""


class _LatticeSignal(NamedTuple):
    """The digits or the parity of received words, in the units of their own lattice."""

    y: Tensor  # [B, symbols]
    noise_var: Tensor  # with the distortion by phase errors, [B]


class DigitalAirComp(AlignedSumLink):
    """K users send numbers at once, and the receiver decodes their exact sum.

    The defaults are the paper's system with the best demodulator and with `signatures`. `send`
    adds real tensors, or integer tensors in [0, p^digits). In a block that fails, a real sum is
    a posterior mean.

    Sums are exact in single precision at every size that is accepted. The loss is the cross-entropy
    of the sums of digits. With 32 users, its gradient takes about 0.3 GB for each block. To receive
    without a gradient, use `send`, `torch.no_grad()` or `trainable=False`.

    Args:
        p: The base of the digits.
        q: The field, a prime above K·(p − 1). By default an `LDPC`'s, or else the smallest.
        digits: Digits per value. A block holds k // digits values.
        code: An `LDPC`, the length of an 802.11n code, or a parity-check file. A binary file gets
            seeded entries in F_q. Punctured codes are refused.
        coded: False sends the k digits of a block alone.
        demodulator: `unfolded`, `wrapped` or `paper`; see `LatticeModem`.
        center: Give the points a mean of zero, which saves power. `digit_scale` implies it.
        digit_scale: How many times wider the digits are spaced than the parity, which the paper
            fixes at 1. `auto` gives both the same power. It learns unless `trainable` is False.
        decoder: By default 20 flooding iterations of sum-product. Min-sum is for binary codes, so
            it cannot decode a sum of several users.
        channel: By default ideal inversion with D = 1.
        stochastic: Round real values at random, without bias.
        metric: `bler` draws uniform integers, and a block is wrong if any sum of digits is.
            `mse` draws reals uniform in [−1, 1]. Both compare with the sum of all K users.
        signatures: Each user adds a known word of its own to its parity symbols, and the receiver
            takes their sum off. A block that lost a user unnoticed is then no codeword, and
            fails. It costs neither rate nor power. False is the paper's transmitter.

    >>> air = DigitalAirComp(num_users=3, code=648)
    >>> air.send(torch.tensor([[1, 63], [2, 63], [4, 63]]), snr_db=20).total
    tensor([  7, 189])
    """

    _signatures: Tensor

    def __init__(
        self,
        num_users: int = 2,
        p: int = 2,
        q: int | None = None,
        *,
        digits: int = 6,
        code: LDPC | int | str | os.PathLike[str] = 1296,
        coded: bool = True,
        demodulator: str = "unfolded",
        center: bool = False,
        digit_scale: float | str | None = None,
        trainable: bool = True,
        decoder: BeliefPropagation | None = None,
        channel: AlignedChannel | None = None,
        stochastic: bool = False,
        metric: str = "bler",
        signatures: bool = True,
    ) -> None:
        super().__init__(num_users, channel)
        self.p = p
        self.coded = coded
        self.stochastic = stochastic
        self.signatures = signatures
        if q is None and isinstance(code, LDPC):
            q = code.q
        self.q = field_order(num_users, p, q)
        self.digit_scale = check_scale(digit_scale, p, self.q, coded, trainable)
        self.equal_spacing = self.digit_scale is None
        center = center or digit_scale is not None
        parity_alphabet = self.q if coded else p  # without a code there is no parity
        self.digit_modem = LatticeModem(
            num_users, self.q, p, demodulator=demodulator, center=center
        )
        self.parity_modem = LatticeModem(
            num_users, self.q, parity_alphabet, demodulator=demodulator, center=center
        )
        self.code = check_code(code, self.q, coded)
        self.digits = check_count("digits", digits)
        if digits > self.code.k or (self.q - 1) * (p**digits - 1) // (p - 1) >= 2**63:
            raise ValueError(
                f"digits must fit a block of k={self.code.k} and keep the sum below 2^63, "
                f"got {digits} in base {p}"
            )
        self.block_length = self.code.n
        self.values_per_block = self.code.k // digits
        self.metric = check_option("metric", metric, ("bler", "mse"))
        if metric == "mse":
            quantizer(p, digits)  # refuses more digits than a real value has
        self.decoder = check_decoder(decoder, self.q, coded)
        parity_length = self.code.n - self.code.k if coded else 0
        words = draw_signatures(num_users, parity_length, self.q)
        self.register_buffer("_signatures", words, persistent=False)
        self._custom_code = isinstance(code, LDPC | str | os.PathLike)
        self._powers: dict[tuple[bool, bool], Powers] = {}

    @property
    def power(self) -> float:
        """The mean power of one user's real symbols, before scaling, if the digits are uniform."""
        with torch.no_grad():
            return float(self._power(real=False))

    def transmit(
        self, values: Tensor, *, real: bool | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """The real signals `[..., K, n]` of `values [..., K, values_per_block]`.

        Without a code there are k symbols in place of n. Uniform values get unit power; `send`
        measures the power instead. For other data, measure it before you state an SNR. A gradient
        passes to `digit_scale` alone.

        Args:
            real: Whether the values are reals in [−1, 1], and not integers in [0, p^digits).
                `receive` must be told the same. By default they are reals if `metric` is `mse`.
            generator: For `stochastic` rounding. Nothing is drawn if no value needs rounding.
        """
        values = self._check_blocks(values)
        real = self._is_real(real)
        if values.is_floating_point() != real:
            raise TypeError(
                f"values must be {'reals' if real else 'integers'}, got {values.dtype}; "
                f"pass real={not real} to both transmit and receive"
            )
        if real:
            requirement = "real values must be in [−1, 1] (send scales them itself)"
            check_entries(values, values.abs() <= 1, requirement)
        return self._signal(self._quantize(values, generator), real)

    def receive(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        *,
        active: Tensor | None = None,
        real: bool | None = None,
    ) -> DigitalSum:
        """The sums in `y [..., n]`, the users' signals added up with real noise.

        The receiver allows for the phase errors of the link's `channel`, by adding each active
        user's mean `distortion` to the noise. A real sum has the precision of `y`, or double
        precision where its digits need that. Gradients pass from `logits` to `y`, `noise_var` and
        the decoder.

        Args:
            noise_var: Of one real sample, a float or `[...]`.
            active: Who transmitted, `[..., K]`; all by default. The sum is that of these users.
            real: As in `transmit`.
        """
        real = self._is_real(real)
        length = self.code.n if self.coded else self.code.k
        y, noise_var, active = self._check_received(y, length, noise_var, active)
        has_gradient = any(tensor.requires_grad for tensor in (y, noise_var, *self.parameters()))
        learns = has_gradient or bool(_IN_FORWARD.get(self))
        with torch.set_grad_enabled(learns and torch.is_grad_enabled()):  # else words stop early
            self._check_graph(noise_var.numel())
            out = self._decode_sums(y, noise_var, active, real)
        if real and self.num_users * self.p**self.digits * torch.finfo(y.dtype).eps < 1:
            return out._replace(function=out.function.to(y.dtype))
        return out

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> SumDraw | DitheredDraw:
        """One block for each entry of `snr_db [B]`."""
        draw = super().draw(snr_db, generator=generator, split=split)
        if self.stochastic and self.metric == "mse":
            rounded = self._quantizer(stochastic=True)(draw.values, generator=generator)
            return DitheredDraw(draw.values, draw.alignment, rounded)
        if self.stochastic:
            warnings.warn("stochastic has no effect on integers; set metric=mse", stacklevel=2)
        return draw

    def forward(self, draw: SumDraw | DitheredDraw) -> Outcome:
        """Transmit, receive and score the blocks."""
        self._check_graph(len(draw.values))
        return super().forward(draw)

    def _check_graph(self, blocks: int) -> None:
        """Refuse a gradient of the scale through more blocks than the memory holds."""
        learns = self.digit_scale is not None and self.digit_scale().requires_grad
        if learns and not self.code.checkpointing:
            size = _GRAPH_BYTES * blocks * self.decoder.iterations * self._footprint
            hint = "use torch.no_grad() or trainable=False, or train on fewer blocks"
            check_memory(f"the gradient of digit_scale through {blocks} blocks", size, hint)

    @one_call
    def _run(self, draw: SumDraw | DitheredDraw) -> Outcome:
        _IN_FORWARD.set(self, True)
        real = self.metric == "mse"
        alignment = draw.alignment
        values = self._values_to_send(draw)
        # The draw holds the rounding. This serves a subclass that moves values off their levels.
        generator = stream(0, "rounding") if self.stochastic else None
        x = self.transmit(values, real=real, generator=generator)
        power = block_power(x) if real else x.new_ones(len(x))
        y, _ = self.channel(x, power, alignment)
        out = self.receive(y, power * alignment.noise_var, active=alignment.active, real=real)
        outcome = self._score(out, draw.values)
        if not wants_losses():
            return outcome
        return outcome._replace(losses=self._losses(out, values, alignment.active))

    def _values_to_send(self, draw: SumDraw | DitheredDraw) -> Tensor:
        """The draw's integers, or its reals after clipping and any random rounding."""
        if isinstance(draw, DitheredDraw):
            return self._levels(draw.rounded)
        if draw.values.is_floating_point():
            return self._dither(draw.values.clamp(-1, 1), None)
        return draw.values

    def _score(self, out: DigitalSum, values: Tensor) -> Outcome:
        """The link's metric, against the sum of all users' `values [B, K, values_per_block]`."""
        dtype = out.logits.dtype
        if self.metric == "bler":
            digit_sums = to_digits(values, self.p, self.digits).sum(1)
            wrong = (out.digits != digit_sums).any(-1) | (out.function != values.sum(1))
            return score_blocks(wrong, dtype)
        mse = score_function(out.function, values.double().sum(1), False).metrics["mse"]
        miss = self.num_users / 20  # a little more than a block that just fails costs
        return Outcome({"mse": mse.to(dtype)}, {}, miss)

    def _losses(self, out: DigitalSum, values: Tensor, active: Tensor) -> dict[str, Tensor]:
        """The cross-entropy `[B]` of the sums of digits that the active users sent."""
        digits = to_digits(self._quantize(values, None), self.p, self.digits)
        digit_sums = (digits * active[..., None, None]).sum(1)
        return {"data": -out.logits.gather(3, digit_sums[..., None]).mean((1, 2, 3))}

    def _quantizer(self, stochastic: bool = False) -> FixedPoint:
        return quantizer(self.p, self.digits, stochastic)

    def _levels(self, rounded: Tensor) -> Tensor:
        """The reals in [−1, 1] that the quantiser's integers stand for."""
        return self._quantizer().dequantize(rounded, dtype=torch.float64)

    def _quantize(self, values: Tensor, generator: torch.Generator | None) -> Tensor:
        """The integers that are sent for `values`. Reals that are all levels need no dither."""
        if not values.is_floating_point():
            return values
        nearest: Tensor = self._quantizer()(values)
        if not self.stochastic:
            return nearest
        if has_values(values) and (self._levels(nearest) == values).all():
            return nearest
        rounded: Tensor = self._quantizer(stochastic=True)(values, generator=generator)
        return rounded

    def _dither(self, values: Tensor, generator: torch.Generator | None) -> Tensor:
        if not (self.stochastic and values.is_floating_point()):
            return values
        return self._levels(self._quantizer(stochastic=True)(values, generator=generator))

    def _points(self, numbers: Tensor) -> Tensor:
        """The lattice points `[..., K, n]` of integers `[..., K, values]`."""
        k = self.code.k
        digits = to_digits(numbers, self.p, self.digits).flatten(-2)
        # Copies fill the symbols that no value needs, which leaves the power that of the data.
        message = torch.cat((digits, digits[..., : k - digits.shape[-1]]), -1)
        points: Tensor = self.digit_modem(message)
        if not self.coded:
            return points
        parity = self.code.encode(message)[..., k:]
        if self.signatures:
            parity = (parity + self._signatures[: numbers.shape[-2]].to(parity.device)) % self.q
        return torch.cat((points, self.parity_modem(parity)), -1)

    def _signal(self, rounded: Tensor, real: bool) -> Tensor:
        """The signals `[..., K, n]` of integers, scaled for uniform `real` values or integers."""
        k = self.code.k
        points = self._points(rounded).to(self._like.dtype)
        if self.digit_scale is not None:
            scale = self.digit_scale()[0].to(points.device)
            points = torch.cat((scale * points[..., :k], points[..., k:]), -1)
        return points / self._power(real) ** 0.5

    def _power(self, real: bool) -> float | Tensor:
        """The power of the points of uniform values, as a function of the digits' scale."""
        powers = self._powers_at_equal_spacing(real)
        share = self.code.k / self.code.n
        if self.digit_scale is None:
            return powers.word
        scale: Tensor = self.digit_scale()[0]
        return share * scale.square() * powers.digits + (1 - share) * powers.parity

    def _powers_at_equal_spacing(self, real: bool) -> Powers:
        """The powers for uniform values: in closed form, or measured where that may not hold."""
        share = self.code.k / self.code.n if self.coded else 1.0
        digits = self.digit_modem.power
        parity = self.parity_modem.power
        nominal = Powers(digits, parity, word=share * digits + (1 - share) * parity)
        if self._like.is_meta or not (real or self._custom_code):
            return nominal
        key = real, self.signatures
        if key not in self._powers:
            self._powers[key] = self._measure_powers(nominal, real)
        return self._powers[key]

    def _measure_powers(self, nominal: Powers, real: bool) -> Powers:
        k = self.code.k
        values = probe_values(self.num_users, k, self.p, self.digits, real=real, like=self._like)
        points = self._points(values)
        return Powers(
            digits=true_power(nominal.digits, points[..., :k]),
            parity=true_power(nominal.parity, points[..., k:]),
            word=true_power(nominal.word, points),
        )

    def _to_lattice_units(
        self, y: Tensor, noise_var: Tensor, senders: Tensor, real: bool
    ) -> tuple[_LatticeSignal, _LatticeSignal]:
        """Undo the transmitter's scaling, for the digits and for the parity of `y [B, n]`."""
        k = self.code.k
        power = self._power(real)
        distortion = self.channel.distortion * senders
        y = power**0.5 * y
        if self.digit_scale is None:
            variance = power * (noise_var + distortion)
            return _LatticeSignal(y[:, :k], variance), _LatticeSignal(y[:, k:], variance)
        scale = self.digit_scale()[0]
        powers = self._powers_at_equal_spacing(real)
        noise_var = power * noise_var
        digit_var = noise_var / scale.square() + distortion * powers.digits
        parity_var = noise_var + distortion * powers.parity
        return _LatticeSignal(y[:, :k] / scale, digit_var), _LatticeSignal(y[:, k:], parity_var)

    def _decode_sums(self, y: Tensor, noise_var: Tensor, active: Tensor, real: bool) -> DigitalSum:
        """The sums in checked `y [..., n]`. Real ones are in double precision."""
        batch = y.shape[:-1]
        size = 2 * y.element_size() * batch.numel() * self.code.k * self.q
        check_memory("the posteriors", size, "receive fewer blocks at a time")
        logits, failed = self._decode_in_parts(
            y.reshape(-1, y.shape[-1]),
            noise_var.flatten(),
            active.reshape(-1, self.num_users),
            real,
        )
        logits = logits[:, : self.values_per_block * self.digits]
        logits = logits.reshape(*batch, self.values_per_block, self.digits, self.q)
        failed = failed.view(batch)
        digits = logits.max(-1).indices
        if real:
            unsure = failed if self.coded else torch.ones_like(failed)
            total = real_sum(digits, logits, unsure, active.sum(-1), self.p)
        else:
            total = from_digits(digits, self.p)
        return DigitalSum(total, failed, ~failed & active.all(-1), digits, logits)

    def _decode_in_parts(
        self, y: Tensor, noise_var: Tensor, active: Tensor, real: bool
    ) -> tuple[Tensor, Tensor]:
        """`_decode` a few blocks at a time, which keeps their tensors in the cache."""
        logits = []
        failed = []
        for part in self._parts(len(y), y.device):
            part_logits, part_failed = self._decode(y[part], noise_var[part], active[part], real)
            logits.append(part_logits)
            failed.append(part_failed)
        return torch.cat(logits), torch.cat(failed)

    def _decode(
        self, y: Tensor, noise_var: Tensor, active: Tensor, real: bool
    ) -> tuple[Tensor, Tensor]:
        """The log posteriors `[B, k, q]` of the sums of digits, and the failures `[B]`."""
        parts = chunks(len(y), self._footprint, y.device)
        log_probs = torch.cat(
            [self._demodulate(y[i], noise_var[i], active[i], real) for i in parts]
        )
        if not self.coded:
            return log_probs.mT.log_softmax(1).mT, active.new_zeros(len(y))
        # A word that stopped would give its later iterations nothing to learn from.
        early_stop = not (torch.is_grad_enabled() and is_learning(self))
        decoded = self.decoder(self.code, log_probs, early_stop=early_stop)
        return decoded.logits[:, : self.code.k], ~decoded.converged

    def _demodulate(self, y: Tensor, noise_var: Tensor, active: Tensor, real: bool) -> Tensor:
        """The log probabilities `[B, n, q]` of the sum of the codewords."""
        senders = active.sum(1)
        digits, parity = self._to_lattice_units(y, noise_var, senders, real)
        digit_log_probs = self.digit_modem.demodulate(digits.y, digits.noise_var, senders)
        if not self.coded:
            return digit_log_probs
        parity_log_probs = self.parity_modem.demodulate(parity.y, parity.noise_var, senders)
        if self.signatures:
            parity_log_probs = remove_signatures(parity_log_probs, self._signatures, active)
        return torch.cat((digit_log_probs, parity_log_probs), 1)

    def _parts(self, blocks: int, device: torch.device) -> list[slice]:
        """Up to 16 times what fits the cache, since the decoder has a word in each of its lanes."""
        footprint = self._footprint
        if self.coded and footprint > 2**15:
            footprint = max(2**15, footprint // 16)
        return chunks(blocks, footprint, device)

    def _transmit_blocks(self, blocks: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.transmit(blocks, real=blocks.is_floating_point(), generator=generator)

    def _receive_blocks(
        self, y: Tensor, noise_var: Tensor, active: Tensor, real: bool
    ) -> tuple[Tensor, Tensor]:
        out = self.receive(y, noise_var, active=active, real=real)
        return out.function, out.failed

    @property
    def _footprint(self) -> int:
        return self.code.n * self.q

    def _is_real(self, real: bool | None) -> bool:
        return self.metric == "mse" if real is None else bool(real)

    def _check_values(self, values: Tensor) -> Tensor:
        if values.is_floating_point() or values.is_complex():
            return super()._check_values(values)
        return check_integers("values", values, self.p**self.digits)

    def _draw_values(self, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
        if self.metric == "mse":
            return super()._draw_values(shape, generator)
        return integers(self.p**self.digits, shape, self._like, generator=generator)
