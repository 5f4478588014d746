"""How `AnalogLink.send` fits a payload of any size and law to the link's blocks."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchicc._core.tensors import root_mean_square
from torchicc.aircomp import Mean, Streams, Sum, WeightedSum
from torchicc.links.conditioning import Conditioning, coherence
from torchicc.links.error_floor import warn_of_floor
from torchicc.links.function_coding import warn_of_payload_power
from torchicc.links.icc.computing_layer import CodedLayer, PlainLayer
from torchicc.links.icc.standardization import Standardization
from torchicc.links.payload import Delivered, per_user
from torchicc.links.segmentation import Segmentation, Transmission

if TYPE_CHECKING:
    from torchicc.links.icc.analog import AnalogDraw, AnalogLink


@dataclass(frozen=True)
class PayloadSender:
    """One call of `send`. Each method takes the values `rows [K, n]`, and gives `[n, F]`."""

    link: "AnalogLink"
    seed: int
    split: str

    def send(self, bits: Tensor | None, rows: Tensor, snr_db: float | Tensor) -> Delivered:
        """Send the payload, and warn of a wrong power or an error floor."""
        delivered = self._send_rows(bits, rows, snr_db)
        layer = self.link._layer(None)
        hint = "try a lower split, cancel_values=True, more antennas, or a precoder"
        if isinstance(layer, CodedLayer):
            warn_of_payload_power(layer.code, layer.task, rows[layer.users])
            hint = f"give the link the law of these values as its source, or {hint}"

        def resend(bits: Tensor, rows: Tensor, snr_db: float) -> Tensor:
            return self._send_rows(bits, rows, snr_db).function

        warn_of_floor(self.link, bits, rows, snr_db, delivered.function, layer.exact, resend, hint)
        return delivered

    def _send_rows(self, bits: Tensor | None, rows: Tensor, snr_db: float | Tensor) -> Delivered:
        """The values of a linear function may be mixed with each other, and so are conditioned."""
        link = self.link
        is_linear = all(type(f) in (Sum, Mean, WeightedSum) for f in link.function.functions)
        if link._has_code or not is_linear or not rows.numel():
            return self._send_entries(bits, rows.T, snr_db, is_centred=False)
        num_bits = per_user("bits", bits, link.num_users)[0].numel()
        conditioning = Conditioning(
            rows,
            self.seed,
            may_pair=link.value_range is None,
            scales=False,  # each stream gets a scale of its own
            spreadings=1,
            beside_data=math.ceil(num_bits / link.bits_per_block),
        )
        delivered = self._send_entries(bits, conditioning.apply(rows).T, snr_db, is_centred=True)
        function = conditioning.restore(delivered.function.T).T
        return delivered._replace(function=function + link.function(conditioning.offset.T))

    def _send_entries(
        self, bits: Tensor | None, entries: Tensor, snr_db: float | Tensor, *, is_centred: bool
    ) -> Delivered:
        """Send one of the `entries [n, K]` in each block."""
        link = self.link
        segmentation = Segmentation(link, bits, len(entries), knows_filler=True)
        layer, scale = link._layer(None), None
        if isinstance(layer, PlainLayer):
            scale = _fit(layer, entries, segmentation.entries)
            if is_centred:
                scale = _with_coherence(scale, layer.function, entries)
            layer = link._layer(scale)

        def send_blocks(bits: Tensor, blocks: slice, draw: "AnalogDraw") -> Transmission:
            if len(entries):
                draw = draw._replace(values=entries[segmentation.entries[blocks]])
            return link._send_blocks(bits, draw, scale)

        def decode(sums: Tensor) -> Tensor:
            if link._has_code:  # the evidence of a value's repeats adds up
                sums = sums * segmentation.entries.bincount()[:, None, None]
            return layer.decode(sums)

        if link._has_code and len(entries) in (0, segmentation.num_blocks):  # nothing repeats
            return segmentation.deliver(link.draw, send_blocks, snr_db, self.seed, self.split)
        return segmentation.deliver(link.draw, send_blocks, snr_db, self.seed, self.split, decode)


def _fit(layer: PlainLayer, values: Tensor, entries: Tensor) -> Standardization:
    """How to send these `entries` of `values [n, K]`, each stream's strongest user at unit power.

    They go about zero, or about the mean of the link's law if they lie in its range and that saves
    power.
    """
    if not len(values):
        return layer.standard._replace(is_real=not values.is_complex())
    function = layer.function
    features = function.pre(values)[entries]
    is_real = not features.is_complex()
    deviation = _strongest_user(function, features)
    if layer.value_range is not None and not values.is_complex():
        low, high = layer.value_range
        inside = (values >= low) & (values <= high)
        if inside[:, function.present(values)].all():
            law = layer.standard
            centred = _strongest_user(function, features - law.mean)
            if (centred.log() - deviation.log()).sum() < 0:
                return Standardization(law.mean, centred, law.ends, is_real)
    return Standardization(torch.zeros_like(deviation), deviation, None, is_real)


def _strongest_user(function: Streams, features: Tensor) -> Tensor:
    """For `features [n, K, D]`, the deviation `[K, D]` of each stream's strongest user."""
    deviation = root_mean_square(features)
    members = function.membership(deviation)
    strongest = (members[..., None] * deviation).amax(1)
    return (members.T @ strongest).clamp_min(torch.finfo(deviation.dtype).tiny)


def _with_coherence(scale: Standardization, function: Streams, values: Tensor) -> Standardization:
    """The same, with how alike the users are in `values [n, K]`, for a linear function."""
    features = function.pre(values)[..., 0].T
    alike = [
        coherence(features[users], 0.0, scale.deviation[users[0], 0]) for users in function.users
    ]
    return scale._replace(coherence=torch.stack(alike))
