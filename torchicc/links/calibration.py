"""What the users radiate: their chain, measured on a probe and scaled so that the SNR is true."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.hardware.chain import Chain, Response, in_phase, measure
from torchicc.links.frame import FrameFormat

_PROBE_SAMPLES = 2**15  # over all users
_FEWEST_PROBE_BLOCKS = 64
_BELOW_THE_LIMIT_DB = (-3, -6, -10, -15, -20, -30)
_PRECODER_PHASES = 9  # an odd number, so that no two are opposite


class PrecoderInput(NamedTuple):
    """What a precoder is told. The users' mean power divides the noise, and leaves the gains be.

    A threshold on the gains thus keeps its meaning behind an amplifier that is backed off.
    """

    h: Tensor
    noise_var: Tensor
    error_var: Tensor
    amplitude: Tensor
    """The factor by which the antennas' signal differs from the one that these describe."""


class Transmitters(NamedTuple):
    """The users' chain, with the factor after it that keeps the SNR true."""

    chain: Chain
    scale: Tensor
    """`[K]`."""
    power: Tensor
    """The mean power that each user radiates, over that which enters the chain, `[K]`."""
    probe: Tensor | None
    """The blocks `[B, K, P + T]` on which that was measured. Rotations alone need none."""
    probe_output: Tensor | None
    """What is radiated of them, without the rotations."""

    def radiate(self, x: Tensor, seed: int) -> Tensor:
        """What leaves the users for `x [..., K, P + T]`."""
        return self.scale[:, None] * self.chain.run(x, seed)

    def for_precoder(self, h: Tensor, noise_var: Tensor, error_var: Tensor) -> PrecoderInput:
        """For `h [..., N, K]`, whose error has the variance `error_var [K]`."""
        power = self.power.to(noise_var)
        level = power.mean().clamp_min(1e-12)
        share = power / level
        return PrecoderInput(h * share.sqrt(), noise_var / level, error_var * share, level.sqrt())

    def as_pilots_show(self, frame: FrameFormat) -> "Transmitters":
        """The same for a receiver whose channel estimate takes up the phase of each block."""
        if self.probe is None or self.probe_output is None or frame.layout is None:
            return self
        slots = frame.layout.slots[: frame.layout.pilots.shape[-1]]
        return self._replace(probe_output=in_phase(self.probe, self.probe_output, slots))

    def data_response(self, frame: FrameFormat) -> Response:
        """That of each user's data slots, `[K]`, without the rotations."""
        if self.probe is None or self.probe_output is None:
            return Response(self.scale, self.power)
        if frame.layout is None:
            return measure(self.probe, self.probe_output)
        slots = frame.layout.data_slots
        return measure(self.probe[..., slots], self.probe_output[..., slots])

    def radiated_points(self, points: Tensor, frame: FrameFormat) -> Tensor:
        """What a memoryless chain makes of `points [..., K or 1, T or 1, S, V]`, at their power."""
        data_gain = 1.0 if frame.data_gain is None else frame.data_gain
        x = (data_gain * points).movedim((-4, -3), (-2, -1))
        x = self.chain.without_rotations().run(x.expand(*x.shape[:-2], len(self.scale), -1), 0)
        factor = self.scale * self.data_response(frame).power.rsqrt() / data_gain
        return (factor[:, None] * x).movedim((-2, -1), (-4, -3))

    def response(self, power: Tensor) -> Response:
        """That of users who send with the share `power [..., K]` of their limit."""
        if self.probe is None:
            return Response(self.scale, self.power)
        gain, ratio = self.chain.response(self.probe, power.clamp(1e-3, 1)[..., None])
        return Response(self.scale * gain[..., 0], self.scale.square() * ratio[..., 0])


def probe_blocks(num_users: int, num_slots: int) -> int:
    """How many blocks measure a transmit chain."""
    rounds = math.ceil(_PROBE_SAMPLES / (num_users * num_slots * _FEWEST_PROBE_BLOCKS))
    return rounds * _FEWEST_PROBE_BLOCKS


def calibrate(
    chain: Chain, probe: Tensor, snr_power: float | Tensor, limited: bool
) -> Transmitters:
    """Scale each user's chain so that it radiates the power that enters it.

    The power is a mean over a fixed `probe`, so a block does not depend on the others in its
    batch. Gradients pass through the scale, and training cannot gain by sending more.

    Args:
        snr_power: The power that the SNR counts. An amplifier may ask to saturate there instead.
        limited: Whether that is a limit, which users may stay below. It then holds for them too,
            and at any phase that their precoder may choose.
    """
    chain = chain._replace(fixed_power=energy(probe).mean((0, 2))[:, None])
    output = chain.without_rotations().run(probe, 0)
    power = measure(probe, output).power
    saturation = chain.saturation_power()
    if saturation is not None:
        scale = (torch.ones_like(power) * snr_power / saturation).sqrt()
        return Transmitters(chain, scale, scale.square() * power, probe, scale[:, None] * output)

    if chain.rotations().stages:  # they may change what a later stage makes of the signal
        power = measure(probe, chain.run(probe, 0)).power
    largest = power
    if limited:
        largest = torch.maximum(power, _largest_precoded_power(chain, probe))
    scale = torch.where(largest > 0, largest, 1.0).rsqrt()
    return Transmitters(chain, scale, scale.square() * power, probe, scale[:, None] * output)


def _largest_precoded_power(chain: Chain, probe: Tensor) -> Tensor:
    """The most that leaves the chain of a weaker or a turned `probe`, over its own power, `[K]`."""
    shares = 10 ** (probe.real.new_tensor(_BELOW_THE_LIMIT_DB)[:, None, None] / 10)
    weaker = shares[..., 0] * chain.response(probe, shares).power[..., 0]
    turns = probe.real.new_tensor(range(1, _PRECODER_PHASES)) / _PRECODER_PHASES
    x = torch.exp(2j * math.pi * turns)[:, None, None, None] * probe
    output = chain.without_rotations().run(x.flatten(0, 1), 0).reshape(x.shape)
    return torch.cat((weaker, measure(x, output).power)).amax(0)


def sent_pilots(transmitters: Transmitters, frame: FrameFormat) -> tuple[Tensor, Tensor] | None:
    """The mean `[K, P]` and the variance `[K]` of the radiated pilots, if the chain distorts."""
    if transmitters.probe_output is None or frame.layout is None:
        return None
    num_pilots = frame.layout.pilots.shape[-1]
    pilots = transmitters.probe_output[..., frame.layout.slots[:num_pilots]]
    mean = pilots.mean(0)
    return mean, energy(pilots - mean).mean((0, 2))
