"""The frame of an uplink: its code words and pilots, and which of them make sense together."""

import math
from typing import NamedTuple

from torch import Tensor, nn

from torchicc._core.checks import check_bits, check_call, check_stage
from torchicc._core.overrides import is_ours
from torchicc.channels import Channel
from torchicc.coding import LDPC
from torchicc.detection import BilinearGaBP, DataAidedEstimator, LMMSEEstimator, LSEstimator
from torchicc.detection.pilot_observation import PilotObservation, observe_pilots
from torchicc.links.pilots import PilotLayout
from torchicc.links.reception import Observation
from torchicc.links.turbo import Turbo
from torchicc.modulation.constellation import label_bits


class FrameFormat(NamedTuple):
    """How K users' bits become a block of P pilots and T data slots, and how it is split again.

    It is no module, since the link holds the stages. The link makes one for each call.
    """

    num_users: int
    num_slots: int
    bits_per_symbol: int
    bits_per_block: int
    """The information bits of one user."""
    code: LDPC | None
    turbo: Turbo | None
    """Encodes and interleaves. It is there exactly if `code` is."""
    layout: PilotLayout | None
    amplitude: Tensor | None = None
    """A factor of the data slots, beside the one that leaves the pilots their share of power."""

    @property
    def data_gain(self) -> Tensor | None:
        """The whole factor of the data slots. The receiver takes it as a part of the channel."""
        if self.layout is None:
            return self.amplitude
        if self.amplitude is None:
            return self.layout.amplitude
        return self.layout.amplitude * self.amplitude

    def encode(self, bits: Tensor) -> Tensor:
        """The bits to send, `[..., K, T·b]`, for information bits `[..., K, bits_per_block]`."""
        bits = check_bits("bits", bits)
        if bits.shape[-2:] != (self.num_users, self.bits_per_block):
            if self.code is None:
                meaning = f"{self.num_slots} slots of {self.bits_per_symbol} bits"
            else:
                meaning = "their information bits"
            raise ValueError(
                f"bits must have shape [..., {self.num_users}, {self.bits_per_block}], for "
                f"{self.num_users} users and {meaning}; got {list(bits.shape)}. "
                "send takes any number"
            )
        if self.code is None or self.turbo is None:
            return bits
        return self.turbo.encode(self.code, bits)

    def data_symbols(self, bits: Tensor) -> Tensor:
        """The indices `[..., K, T]` of the data symbols that carry these information bits."""
        return bits_to_symbols(self.encode(bits), self.bits_per_symbol)

    def insert_pilots(self, x: Tensor) -> Tensor:
        """The block `[..., K, P + T]` that holds the data slots `x [..., K, T]`."""
        if self.amplitude is not None:
            x = self.amplitude * x
        return x if self.layout is None else self.layout.insert(x)

    def data_slots(self, block: Observation) -> Observation:
        """What a detector is given of a block whose channel is known."""
        y, h, noise_var = block
        if self.layout is not None:
            y = y[..., self.layout.data_slots]
        h, data_gain = self.data_gains(h), self.data_gain
        return Observation(y, h if data_gain is None else data_gain * h, noise_var)

    def pilot_observation(
        self, y: Tensor, noise_var: float | Tensor, channel: Channel, gain: float | Tensor | None
    ) -> PilotObservation:
        """What an estimator is given of a block: its pilots first, and the law of its channel."""
        layout, data_gain = self.layout, self.data_gain
        if layout is None or data_gain is None:
            raise ValueError("h must be given, since this link does not estimate it from pilots")
        if gain is None:
            gain = channel.mean_gain(self.num_users)
        correlation = None
        if channel.varies:
            correlation = channel.slot_correlation(len(layout.slots))[layout.slots][:, layout.slots]
        observation = observe_pilots(
            y[..., layout.slots], layout.pilots / data_gain, noise_var, gain, correlation
        )
        return observation._replace(gain=observation.gain * data_gain.square())

    def data_gains(self, h: Tensor) -> Tensor:
        """The gains of the data slots, from those of a block, `[..., P + T or 1, N, K]`."""
        if self.layout is None or h.shape[-3] == 1:
            return h
        return h[..., self.layout.data_slots, :, :]

    def without_data_gain(self, h: Tensor) -> Tensor:
        """The channel itself, from the gains that the detector worked with."""
        data_gain = self.data_gain
        return h if data_gain is None else h / data_gain


def symbols_to_bits(symbols: Tensor, bits_per_symbol: int) -> Tensor:
    """From indices `[..., T]` to their labels `[..., T·b]`."""
    labels = label_bits(2**bits_per_symbol, symbols.device)
    return nn.functional.embedding(symbols, labels).flatten(-2)


def bits_to_symbols(bits: Tensor, bits_per_symbol: int) -> Tensor:
    """From labels `[..., T·b]` to indices `[..., T]`."""
    symbols, *lower_bits = bits.unflatten(-1, (-1, bits_per_symbol)).unbind(-1)
    for bit in lower_bits:
        symbols = bit.add(symbols, alpha=2)
    return symbols


def refuse_without_pilots(**is_given: bool) -> None:
    """Refuse the first of these options that is given to a link without pilots."""
    for name, given in is_given.items():
        if given:
            raise ValueError(f"{name} needs a link with pilots; set num_pilots above 0")


def resolve_estimator(
    estimator: nn.Module | None, num_users: int, num_pilots: int, *, known: bool, joint: bool
) -> nn.Module | None:
    """The estimator of a link with pilots.

    There is none if the channel is `known`, or if a `joint` detector estimates it.
    """
    sources = {"known_channel": known, "BilinearGaBP": joint, "estimator": estimator is not None}
    chosen = [name for name, is_chosen in sources.items() if is_chosen]
    if len(chosen) > 1:
        raise ValueError(f"{' and '.join(chosen)} each give the receiver its channel; keep one")
    if estimator is None:
        return None if chosen else LMMSEEstimator()
    if isinstance(estimator, BilinearGaBP):
        raise TypeError("BilinearGaBP detects too; give it as the detector, not as estimator")
    if not isinstance(estimator, DataAidedEstimator):
        check_call("estimator", estimator, "y", "pilots", "noise_var", gain=1, correlation=None)
    if isinstance(estimator, LSEstimator) and is_ours(type(estimator)):
        estimator.check_pilots(num_users, num_pilots)
    return estimator


def check_whole_words(code: LDPC, num_slots: int, bits_per_symbol: int) -> None:
    """Refuse a block that the words of `code` do not fill exactly."""
    if num_slots * bits_per_symbol % code.num_sent:
        least = code.num_sent // math.gcd(code.num_sent, bits_per_symbol)
        raise ValueError(
            f"a block must hold whole words of {code.num_sent} bits, but {num_slots} slots of "
            f"{bits_per_symbol} bits do not; set num_slots to {least} or a multiple of it"
        )


def resolve_turbo(turbo: Turbo | None, *, uses_feedback: bool) -> Turbo:
    """The outer iterations of a link with a code.

    Args:
        uses_feedback: Whether the detector takes a prior, or the estimator takes soft symbols.
    """
    if turbo is None:
        return Turbo() if uses_feedback else Turbo(1)
    if check_stage("turbo", turbo, Turbo).turns > 1 and not uses_feedback:
        raise ValueError(
            "further outer iterations change nothing, since the detector takes no prior; use "
            "Turbo(1), or give its forward the argument prior="
        )
    return turbo
