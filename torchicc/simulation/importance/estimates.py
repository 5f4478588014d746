"""Fades of the channel that the receiver believes in, with the error of that belief as noise.

Pilots and `estimate_error` both show the receiver Z = H·A + E, with white E. An orthogonal change
of variables turns the white gains and E into two other white matrices: F, which is Z at unit
variance, and V, of which the receiver sees nothing. F is faded like the gains. V leaks the sent
signal into the samples, and is raised together with the noise.
"""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.links.uplink import ChannelRealization, Uplink
from torchicc.simulation.batches import Draw
from torchicc.simulation.importance.fades import FactoredGains, Fades
from torchicc.simulation.importance.noise import (
    EVERY_SLOT,
    ONE_SLOT,
    SLOT_MEAN,
    Tilts,
    noise_ratios,
    raise_noise,
)
from torchicc.streams import normal


class Measurement(NamedTuple):
    """How the receiver of `link` learns the gains at one SNR."""

    link: Uplink
    probe: Tensor
    """A `[K, P]`, of the rank K."""
    pilot_slots: Tensor | None
    """The slots whose noise is E. With `estimate_error` there are none."""
    data_slots: Tensor
    splits_slots: bool
    """Whether real gains carry complex signals, so that a slot counts as two real ones."""
    leak: float
    """The power that leaks through the estimate's error, as far as it outlasts the noise."""


def measurement_of(link: Uplink, realization: ChannelRealization, real: bool) -> Measurement | None:
    """None if the receiver knows the gains, or cannot tell the users apart by its pilots alone."""
    splits_slots = real and realization.noise.is_complex()
    dtype = torch.float64 if real else torch.complex128
    error = link.estimate_error
    if 0 < error < 1:
        gain = link.channel.mean_gain(link.num_users).cpu().double().expand(link.num_users)
        probe = ((1 - error) / error / gain).sqrt().diag().to(dtype)
        slots = torch.arange(realization.noise.shape[1], device="cpu")
        return Measurement(link, probe, None, slots, splits_slots, error * float(gain.sum()))

    layout = link._frame_format(None).layout if link._estimates_channel else None
    noise_var = float(realization.noise_var[0])
    if layout is None or noise_var == 0:
        return None
    pilots = _columns(layout.pilots.detach().cpu(), splits_slots, dtype)
    if torch.linalg.matrix_rank(pilots) < link.num_users:
        return None
    pilot_slots, data_slots = layout.slots.cpu().tensor_split([layout.pilots.shape[1]])
    probe = pilots / math.sqrt(noise_var)
    return Measurement(link, probe, pilot_slots, data_slots, splits_slots, 0.0)


class TiltedEstimate:
    """The blocks of `draw`, whose true gains are `gains`, in terms of F and V.

    Both are `[B, N, K]`, in the bases in which their entries are independent. `fades` stands for
    the least-squares estimate Z·A⁺. It equals that unless both ends of the channel are correlated.
    """

    def __init__(
        self, measurement: Measurement, gains: Fades, draw: Draw, generator: torch.Generator
    ) -> None:
        self.measurement = measurement
        self.gains = gains
        self.draw = draw
        self.dtype = gains.white.dtype
        realization: ChannelRealization = draw.propagation
        self.noise_deviation = math.sqrt(float(realization.noise_var[0]))
        self.noise = self._noise_in(measurement.data_slots)  # [B, N, T]
        if measurement.pilot_slots is None:
            is_real = not self.dtype.is_complex
            self.error = normal(gains.white.shape, gains.white, generator=generator, real=is_real)
        else:
            self.error = self._noise_in(measurement.pilot_slots)

        self.user_modes, strengths, self.probe_modes = torch.linalg.svd(
            gains.transmit @ measurement.probe, full_matrices=False
        )
        amplitude = gains.singular_values.outer(strengths)  # of the white gains in Z
        deviation = (1 + (gains.scatter * amplitude).square()).sqrt()  # of Z
        self.cos = gains.scatter * amplitude / deviation
        self.sin = 1 / deviation
        self.leak = gains.scatter * gains.singular_values[:, None] * self.sin  # of V into H

        scattered = gains.white if gains.mean is None else gains.white - gains.mean
        scattered = scattered @ self.user_modes / (gains.scatter or 1.0)
        error = gains.modes.mH @ self.error @ self.probe_modes.mH
        self.hidden = self.sin * scattered - self.cos * error
        observed = self.cos * scattered + self.sin * error

        # `Fades` needs the deviation as a product of a factor for each row and for each column.
        columns = deviation.square().mean(0).sqrt()
        rows = (deviation / columns).square().mean(1).sqrt()
        white = observed @ self.user_modes.mH
        mean = None
        if gains.mean is not None:
            mean = gains.mean @ self.user_modes * amplitude / rows.outer(columns)
            mean = mean @ self.user_modes.mH
            white = white + mean
        inverse_probe = torch.linalg.pinv(measurement.probe)
        transmit = self.user_modes * columns @ self.probe_modes @ inverse_probe
        estimate = FactoredGains(gains.modes, rows, white, mean, 1.0, transmit)
        self.fades = Fades(estimate, gains.error_patterns)

    def tilt(self, tilts: Tilts) -> Draw:
        """The draw with a faded estimate and raised noise. `gains` follows."""
        hu = self.fades.deepen(tilts.direction, tilts.level)
        self.signal = self.user_modes.mH @ self.gains.transmit @ self._sent_signal()

        def rise(noise: Tensor, place: int) -> Tensor:
            level = tilts.level * (tilts.place == place)
            return raise_noise(noise.mT, hu, level, tilts.place, tilts.slot).mT - noise

        self.noise = self.noise + rise(self.noise, EVERY_SLOT)
        self._add(rise(self._in_slots(), ONE_SLOT), self.signal)
        self._add(rise(self._in_mean(), SLOT_MEAN), _slot_mean(self.signal))
        self.raised_in_slots = self._in_slots()
        self.raised_in_mean = self._in_mean()
        return self.draw._replace(propagation=self._realization())

    def noise_ratios(self, indices: Tensor, hu: Tensor, levels: Tensor, places: int) -> Tensor:
        """`noise_ratios` for the blocks with these indices, after `tilt`."""
        table = noise_ratios(self.noise[indices].mT, hu, levels, places)
        for place, noise in ((ONE_SLOT, self.raised_in_slots), (SLOT_MEAN, self.raised_in_mean)):
            if place < places:
                table[place] = noise_ratios(noise[indices].mT, hu, levels, place + 1)[place]
        return table

    # The noise and the leak together.

    def _in_slots(self) -> Tensor:
        return self._with_leak(self.noise, self.signal)

    def _in_mean(self) -> Tensor:
        return self._with_leak(_slot_mean(self.noise), _slot_mean(self.signal))

    def _deviation(self, signal: Tensor) -> Tensor:
        variance = self.noise_deviation**2 + self.leak.square() @ energy(signal)
        return variance.sqrt().clamp_min(1e-150)

    def _with_leak(self, noise: Tensor, signal: Tensor) -> Tensor:
        """`noise [B, N, T]` plus the leak of `signal [B, K, T]`, made white in each slot."""
        modes = self.gains.modes
        total = self.noise_deviation * modes.mH @ noise + (self.leak * self.hidden) @ signal
        return modes @ (total / self._deviation(signal))

    def _add(self, change: Tensor, signal: Tensor) -> None:
        """The least move of the noise and V that changes `_with_leak` in one slot, or the mean."""
        modes = self.gains.modes
        scaled = modes.mH @ change / self._deviation(signal)
        self.hidden = self.hidden + self.leak * (scaled @ signal.mH)
        spread = math.sqrt(signal.shape[-1] / self.noise.shape[-1])
        self.noise = self.noise + self.noise_deviation * spread * modes @ scaled

    # From F and V back to the link's terms.

    def _realization(self) -> ChannelRealization:
        gains, measurement = self.gains, self.measurement
        observed = self.fades.white
        if self.fades.mean is not None:
            observed = observed - self.fades.mean
        observed = observed @ self.user_modes
        scattered = self.cos * observed + self.sin * self.hidden
        gains.white = gains.scatter * scattered @ self.user_modes.mH
        if gains.mean is not None:
            gains.white = gains.white + gains.mean
        unused = self.error - self.error @ self.probe_modes.mH @ self.probe_modes
        in_modes = self.sin * observed - self.cos * self.hidden
        error = unused + gains.modes @ in_modes @ self.probe_modes

        before: ChannelRealization = self.draw.propagation
        h = gains.h
        estimate = h
        noise = before.noise.cpu().clone()
        noise[:, measurement.data_slots] = self._as_noise(self.noise).to(noise.dtype)
        if measurement.pilot_slots is None:
            shrinkage = 1 - measurement.link.estimate_error
            estimate = shrinkage * (h + error / measurement.probe.diagonal())
        else:
            noise[:, measurement.pilot_slots] = self._as_noise(error).to(noise.dtype)
        return before._replace(
            h=h[:, None].to(before.h),
            estimate=estimate[:, None].to(before.h),
            noise=noise.to(before.noise),
        )

    def _sent_signal(self) -> Tensor:
        """What the users send in the data slots, `[B, K, T]`, or zero if the link does not show it.

        The weights are right only if it depends on nothing that is raised. So the link is shown
        no noise, and of the gains only the estimate, by which a precoder goes.
        """
        measurement = self.measurement
        shown: ChannelRealization = self.draw.propagation
        gains = torch.ones_like(shown.h)
        if measurement.pilot_slots is None:
            gains = self._realization().estimate
        shown = shown._replace(h=gains, estimate=gains, noise=torch.zeros_like(shown.noise))
        shape = len(gains), gains.shape[-1], shown.noise.shape[1]
        x = _first_signal(measurement.link, self.draw._replace(propagation=shown))
        if x is None or x.shape != shape:
            x = gains.new_zeros(shape)
        return _columns(x.cpu()[..., measurement.data_slots], measurement.splits_slots, self.dtype)

    def _noise_in(self, slots: Tensor) -> Tensor:
        noise = self.draw.propagation.noise.cpu()[:, slots]
        return _columns(noise.mT, self.measurement.splits_slots, self.dtype)

    def _as_noise(self, columns: Tensor) -> Tensor:
        """The inverse of `_noise_in`."""
        if self.measurement.splits_slots:
            columns = torch.complex(*columns.chunk(2, -1)) / math.sqrt(2)
        return columns.mT


def _columns(x: Tensor, splits_slots: bool, dtype: torch.dtype) -> Tensor:
    """`x [..., T]` in the gains' `dtype`, if need be as 2T real slots of the same mean energy."""
    if splits_slots:
        x = x.to(torch.complex128)
        return math.sqrt(2) * torch.cat((x.real, x.imag), -1)
    return x.to(dtype) if dtype.is_complex else x.real.to(dtype)


def _slot_mean(x: Tensor) -> Tensor:
    """The sum of the slots `[..., T]` as one slot, in which white noise keeps its variance."""
    return x.sum(-1, keepdim=True) / math.sqrt(x.shape[-1])


class _SignalSentError(Exception):
    """Ends a link's call once its users have sent."""


def _first_signal(link: Uplink, draw: Draw) -> Tensor | None:
    """Run `link` as far as its `propagate`, and return the signal that this is given."""
    signals = []

    def intercept(x: Tensor, draw: ChannelRealization) -> None:
        signals.append(x.detach())
        raise _SignalSentError

    assigned = vars(link).get("propagate")
    vars(link)["propagate"] = intercept
    try:
        with contextlib.suppress(_SignalSentError):
            link(draw)
    finally:
        del vars(link)["propagate"]
        if assigned is not None:
            vars(link)["propagate"] = assigned
    return signals[0] if signals else None
