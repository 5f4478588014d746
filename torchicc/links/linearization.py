"""Bussgang's receiver: a block from real radios, restated as Y = HX + W with white noise."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import apply, energy, resolution
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.hardware.chain import Chain, Response
from torchicc.hardware.converter import ADC, Cells
from torchicc.links.calibration import Transmitters, sent_pilots
from torchicc.links.frame import FrameFormat
from torchicc.links.reception import Observation

_MOST_CORRELATED = 256  # samples among which one-bit distortion is taken with its covariance


class Equivalent(NamedTuple):
    """The linear model that a link's detector is given."""

    observation: Observation | PilotObservation
    true_channel: Tensor | None = None
    """A channel that was given, as it was before the radios became a part of it."""
    radio_gain: Tensor | None = None
    """The factor `[K]` by which the radios enter a channel that is estimated."""
    cells: Cells | None = None
    """Of the data slots `[..., N, T]`, for a detector that takes the converter's likelihood."""

    def channel(self, detected: Tensor) -> Tensor:
        """The channel without the radios, from the one that the detector ended with."""
        if self.true_channel is not None:
            return self.true_channel
        return detected if self.radio_gain is None else detected / self.radio_gain


def with_gain(observation: Observation | PilotObservation, gain: Tensor) -> Equivalent:
    """The model of ideal radios with this real `gain [K]`."""
    gain = gain.to(observation.noise_var)
    if isinstance(observation, Observation):
        return Equivalent(observation._replace(h=observation.h * gain), true_channel=observation.h)
    return Equivalent(observation._replace(gain=observation.gain * gain.square()), radio_gain=gain)


class _AnalogOutput(NamedTuple):
    """The receive chain up to its converter, referred to the antennas."""

    y: Tensor  # over the analog stages' gain
    distortion_var: Tensor  # [...]
    power: Tensor  # for which the converter's gain is set, [...]


@dataclass(frozen=True)
class Linearization:
    """What a receiver knows of the radios, and the linear model that follows from it."""

    frame: FrameFormat
    transmitters: Transmitters
    response: Response
    """Of each user's data slots, `[K]`. Its gain becomes a part of the channel."""
    receive_chain: Chain
    symbol_power: float | Tensor
    antenna_power: Tensor
    """The mean power `[...]` at an antenna."""
    keeps_cells: bool
    """Whether the detector takes the converter's likelihood, so that it is no noise to the data."""

    def equivalent(self, observation: Observation | PilotObservation) -> Equivalent:
        """The model that takes the radios' distortion as noise."""
        if isinstance(observation, Observation):
            cells = self._cells(observation.y)
            return Equivalent(self._known_channel(observation), observation.h, None, cells)
        cells = self._cells(observation.data)
        return Equivalent(self._estimated_channel(observation), None, self.response.gain, cells)

    def _cells(self, y: Tensor) -> Cells | None:
        converter = self.receive_chain.converter
        if converter is None or not self.keeps_cells:
            return None
        return converter.cells(y, self.antenna_power[..., None, None])

    def _known_channel(self, observation: Observation) -> Observation:
        """The data slots, whitened. Their channel is given, and the users' phases are not."""
        analog = self._analog_output(observation.y, pilots=False)
        y, h = analog.y.mT, observation.h
        noise_var = (observation.noise_var + analog.distortion_var)[..., None, None]

        # A rotation keeps its mean as a gain. The rest of its power is distortion.
        user_mean = self._mean_rotation(self.transmitters.chain, y)
        antenna_mean = self._mean_rotation(self.receive_chain, y)
        sent_power = self.symbol_power * self.response.power
        signal_power = (energy(h) * sent_power).sum(-1)  # [..., T or 1, N]
        noise_var = noise_var + (1 - antenna_mean.square()) * signal_power
        h = h * antenna_mean[..., None]
        gain = self.response.gain * user_mean
        distortion = self.symbol_power * Response(gain, self.response.power).distortion
        layer = h * distortion.clamp_min(1e-30).sqrt()[..., None, :]  # it takes the users' paths
        h = h * gain[..., None, :]

        converter = self.receive_chain.converter
        if self.keeps_cells:  # they allow a weight for each sample, but no mixing
            return _weighted(y, h, noise_var + energy(layer).sum(-1))
        if not self.transmitters.chain.stages and not _is_correlated(converter, y.shape[-1]):
            if converter is not None:
                input_power = self.symbol_power * energy(h).sum(-1) + noise_var
                bussgang = converter.bussgang(input_power, analog.power[..., None, None])
                y = y / bussgang.gain
                noise_var = noise_var + bussgang.distortion_var / bussgang.gain.square()
            return _weighted(y, h, noise_var)

        covariance = layer @ layer.mH + torch.diag_embed(noise_var)
        level = noise_var.mean((-2, -1))
        if converter is not None:
            total = covariance + self.symbol_power * h @ h.mH
            converter_gain, rounding = _rounding(converter, total, analog.power[..., None])
            y, covariance = y / converter_gain, covariance + rounding
            level = level + _diagonal(rounding).mean((-2, -1))
        level = _floored(level, self.antenna_power)
        whitening = _whitening(covariance, level[..., None])
        return Observation(apply(whitening, y).mT, whitening @ h, level)

    def _estimated_channel(self, observation: PilotObservation) -> PilotObservation:
        """Pilots and data slots under one noise variance, and the prior of their channel."""
        analog = self._analog_output(observation.y, pilots=True)
        num_pilots = observation.pilots.shape[-1]
        y_pilots, y_data = analog.y[..., :num_pilots], analog.y[..., num_pilots:]
        prior = observation.gain.mean(-2)  # [..., K]
        noise_var = observation.noise_var + analog.distortion_var
        data_noise = noise_var + self.symbol_power * (prior * self.response.distortion).sum(-1)

        pilots, pilot_noise = observation.pilots, noise_var
        radiated = sent_pilots(self.transmitters, self.frame)
        if radiated is not None and self.frame.data_gain is not None:
            pilots = radiated[0].to(pilots) / self.frame.data_gain
            pilot_noise = noise_var + (prior * radiated[1]).sum(-1) / self.frame.data_gain.square()

        correlation = self._correlation(observation)
        converter = self.receive_chain.converter
        if converter is not None and not self.keeps_cells:
            input_power = noise_var + self.symbol_power * (prior * self.response.power).sum(-1)
            bussgang = converter.bussgang(input_power, analog.power)
            y_data = y_data / bussgang.gain[..., None, None]
            data_noise = data_noise + bussgang.distortion_var / bussgang.gain.square()
        data_noise = _floored(data_noise, self.antenna_power)

        # Bring the pilots' noise to that of the data. Only a constant channel lets slots be mixed.
        if converter is not None and correlation is None and _is_correlated(converter, num_pilots):
            covariance = torch.diag_embed(
                pilot_noise[..., None].expand(*prior.shape[:-1], num_pilots)
            )
            total = covariance + (pilots.mT * prior[..., None, :]) @ pilots.conj()
            gain, rounding = _rounding(converter, total, analog.power)
            whitening = _whitening(covariance + rounding, data_noise).mT
            y_pilots, pilots = (y_pilots / gain[..., None, :]) @ whitening, pilots @ whitening
        else:
            slot_noise = pilot_noise[..., None]
            if converter is not None:
                input_power = slot_noise + (prior[..., None] * energy(pilots)).sum(-2)
                bussgang = converter.bussgang(input_power, analog.power[..., None])
                y_pilots = y_pilots / bussgang.gain[..., None, :]
                slot_noise = slot_noise + bussgang.distortion_var / bussgang.gain.square()
            slot_noise = _floored(slot_noise, self.antenna_power[..., None])
            weight = (data_noise[..., None] / slot_noise).sqrt()[..., None, :]
            y_pilots, pilots = y_pilots * weight, pilots * weight

        return observation._replace(
            y=torch.cat((y_pilots, y_data), -1),
            pilots=pilots / self.response.gain[:, None],
            noise_var=data_noise,
            gain=observation.gain * energy(self.response.gain),
            correlation=correlation,
        )

    def _analog_output(self, y: Tensor, *, pilots: bool) -> _AnalogOutput:
        chain = self.receive_chain
        if chain.converter is not None:
            chain = chain.before(-1)
        slots = self.frame.num_slots if self.frame.layout is None else len(self.frame.layout.slots)
        block = y.new_empty(y.shape[-2], slots)
        response = chain.gaussian_response(
            block, self.antenna_power[..., None, None], pilots=pilots
        )
        signal_gain = energy(response.gain).clamp_min(torch.finfo(y.dtype).tiny)
        distortion = (response.distortion / signal_gain).mean((-2, -1))
        return _AnalogOutput(
            y * response.gain.conj() / signal_gain,
            self.antenna_power * distortion,
            self.antenna_power * (1 + distortion),
        )

    def _mean_rotation(self, chain: Chain, like: Tensor) -> Tensor:
        """In each data slot, `[T or 1, 1]`."""
        layout = self.frame.layout
        if not chain.rotations().stages:
            return like.real.new_ones(1, 1)
        if layout is None:
            return chain.mean_rotation(self.frame.num_slots, like)[:, None]
        return chain.mean_rotation(len(layout.slots), like)[layout.data_slots, None]

    def _correlation(self, observation: PilotObservation) -> Tensor | None:
        """Between the slots, of the channel with the rotations, which a tracker follows."""
        correlation, layout = observation.correlation, self.frame.layout
        for chain in (self.transmitters.chain, self.receive_chain):
            if layout is not None and chain.rotations().stages:
                drift = chain.rotation_correlation(len(layout.slots), observation.y)
                drift = drift[layout.slots][:, layout.slots]
                correlation = drift if correlation is None else correlation * drift
        return correlation


def _is_correlated(converter: ADC | None, samples: int) -> bool:
    return converter is not None and converter.bits == 1 and samples <= _MOST_CORRELATED


def _diagonal(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1).real


def _floored(noise_var: Tensor, power: Tensor) -> Tensor:
    return torch.maximum(noise_var, resolution(noise_var.dtype) * power)


def _rounding(converter: ADC, covariance: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """The gain on each input, and the covariance of the distortion once that gain is undone."""
    gain = converter.bussgang(_diagonal(covariance), power[..., None]).gain
    distortion = converter.distortion_covariance(covariance, power)
    return gain, distortion / (gain[..., :, None] * gain[..., None, :])


def _whitening(covariance: Tensor, level: Tensor) -> Tensor:
    """W such that W·covariance·Wᴴ = `level [...]`·I."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    loading = resolution(covariance.dtype) * (_diagonal(covariance.detach()).sum(-1) + level)
    factor, _ = torch.linalg.cholesky_ex(covariance + loading[..., None, None] * identity)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return level.sqrt()[..., None, None] * inverse


def _weighted(y: Tensor, h: Tensor, noise_var: Tensor) -> Observation:
    """With `y [..., T, N]` and `h` weighted so that `noise_var [..., T or 1, N]` becomes even."""
    noise_var = noise_var.clamp_min(torch.finfo(noise_var.dtype).tiny)
    level = noise_var.mean((-2, -1), keepdim=True)
    weight = (level / noise_var).sqrt()
    return Observation((y * weight).mT, h * weight[..., None], level[..., 0, 0])
