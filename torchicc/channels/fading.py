"""Statistical models of the gains `h [..., N, K]` from K users to N antennas."""

import logging
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc._core.checks import check_number, check_numbers, check_stage
from torchicc.channels.base import (
    Channel,
    autoregression,
    check_slots,
    exponential_factor,
    gain_range_db,
)
from torchicc.channels.diagnostics import log_once
from torchicc.streams import normal, uniform

_LARGEST_K_FACTOR = 1e32  # above this K-factor, even double precision rounds the scatter away


def _steering(frequency: Tensor, num_antennas: int) -> Tensor:
    """Responses `[..., N, K]` of a uniform array to phase steps `[..., 1, K]`, in turns."""
    antenna = torch.arange(num_antennas, device=frequency.device)[:, None]
    return torch.exp(2j * math.pi * frequency * antenna)


class AWGN(Channel):
    """No fading: h[n, k] = exp(2πj·nk/N).

    With one antenna or one user every gain is 1. Up to N users are orthogonal.
    """

    zero_mean = False

    def _static_power_share(self) -> float:
        return 1.0

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        num_antennas, num_users = shape[-2:]
        antenna = torch.arange(num_antennas, device=self.like.device)
        user = torch.arange(num_users, device=self.like.device)
        steps = antenna[:, None] * user % num_antennas
        turns = steps.to(self.like.real.dtype) / num_antennas
        return torch.exp(2j * math.pi * turns).expand(shape)


class Rayleigh(Channel):
    """Independent CN(0, 1) gains."""

    gaussian = True

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        return normal(shape, self.like, generator=generator)


class RealGaussian(Channel):
    """Independent N(0, 1) gains in a real dtype, for a real-valued system model."""

    gaussian = True

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        return normal(shape, self.like, generator=generator, real=True)


class Kronecker(Channel):
    """Rayleigh gains with E[h[n, k]·conj(h[m, l])] = receive^|n − m| · transmit^|k − l|."""

    gaussian = True

    def __init__(self, receive: float = 0.7, transmit: float = 0.0) -> None:
        super().__init__()
        self.receive = check_number("receive", receive, 0.0, 1.0)
        self.transmit = check_number("transmit", transmit, 0.0, 1.0)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        white = normal(shape, self.like, generator=generator)
        receive = exponential_factor(self.receive, shape[-2], white)
        transmit = exponential_factor(self.transmit, shape[-1], white)
        return receive @ white @ transmit.T


class Rician(Channel):
    """Unit-power gains with a line of sight that is `k_factor` times as strong as the scatter.

    The antennas stand in a line, half a wavelength apart. In each draw, every user has a
    uniform angle of arrival in ±90° and a uniform phase.
    """

    def __init__(self, k_factor: float = 1.0) -> None:
        super().__init__()
        self.k_factor = check_number("k_factor", k_factor, 0.0)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        scatter = normal(shape, self.like, generator=generator)
        return self._mix(self._sight(shape, generator), scatter)

    def _sight(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """The line-of-sight component, with gains of modulus 1."""
        angle, phase = uniform((2, *shape[:-2], 1, shape[-1]), self.like, generator=generator)
        sight = _steering(torch.sin(math.pi * (angle - 0.5)) / 2, shape[-2])
        return sight * torch.exp(2j * math.pi * phase)

    def _mix(self, sight: Tensor, scatter: Tensor) -> Tensor:
        k_factor = min(self.k_factor, _LARGEST_K_FACTOR)
        return (math.sqrt(k_factor) * sight + scatter) / math.sqrt(k_factor + 1)

    def _evolve(
        self,
        shape: tuple[int, ...],
        correlation: float,
        generator: torch.Generator | None,
        split: str,
    ) -> Tensor:
        """The angles stay. Each phase takes steps N(0, −2·ln ρ), for which E[exp(j·step)] = ρ."""
        scatter = autoregression(normal(shape, self.like, generator=generator), correlation)
        sight = self._sight((*shape[:-3], 1, *shape[-2:]), generator)
        steps = normal((*shape[:-2], 1, shape[-1]), self.like, generator=generator, real=True)
        phase = math.sqrt(-2 * math.log(correlation)) * steps.cumsum(-3)
        return self._mix(sight * torch.exp(1j * phase), scatter)


def _inner(channel: Channel | None) -> Channel:
    return Rayleigh() if channel is None else check_stage("channel", channel, Channel)


class PathLoss(Channel):
    """Another channel, Rayleigh by default, with user k weakened by `loss_db[k]`."""

    def __init__(self, loss_db: Sequence[float], channel: Channel | None = None) -> None:
        super().__init__()
        self.loss_db = check_numbers("loss_db", loss_db)
        self.channel = _inner(channel)
        self.zero_mean = self.channel.zero_mean

    @property
    def varies(self) -> bool:  # type: ignore[override]
        return self.channel.varies

    def correlate(self, num_slots: int) -> Tensor:
        return self.channel.slot_correlation(num_slots)

    def _static_power_share(self) -> float:
        return self.channel._static_power_share()

    def _without_loss(self) -> Channel:
        return self.channel._without_loss()

    def _attenuation(self, num_users: int) -> Tensor:
        if len(self.loss_db) not in (1, num_users):
            raise ValueError(
                f"loss_db must have one entry for each of the {num_users} users, "
                f"got {len(self.loss_db)}"
            )
        limit = gain_range_db(self.like.dtype)
        beyond = f"loss_db beyond ±{limit} dB does not fit {self.like.dtype}"
        hint = "state the losses relative to one user, and move the rest into the SNR"
        if min(self.loss_db) < -limit:
            raise ValueError(f"{beyond}, got {min(self.loss_db):g}; {hint}")
        if max(self.loss_db) > limit:
            log_once(logging.WARNING, f"{beyond}, so results for that user are unreliable; {hint}.")
        return 10 ** (-self.like.real.new_tensor(self.loss_db) / 10)

    def mean_gain(self, num_users: int) -> Tensor:
        return self.channel.mean_gain(num_users) * self._attenuation(num_users)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        amplitude = self._attenuation(shape[-1]).sqrt()
        return self.channel(shape, generator=generator, split=split) * amplitude

    def _evolve(
        self,
        shape: tuple[int, ...],
        correlation: float,
        generator: torch.Generator | None,
        split: str,
    ) -> Tensor:
        amplitude = self._attenuation(shape[-1]).sqrt()
        return self.channel._evolve(shape, correlation, generator, split) * amplitude


class TimeVarying(Channel):
    """Another channel, Rayleigh by default, that changes in each slot: `shape = (..., T, N, K)`.

    Every slot has the law of `channel`, and E[h[t]·conj(h[s])] falls as ρ^|t − s| with
    ρ = `correlation`. Gaussian gains follow h[t] = ρ·h[t − 1] + sqrt(1 − ρ²)·(a fresh draw). So
    does Rician scatter, while the phase of the line of sight walks at random. Any other channel
    keeps its matrix with probability ρ, with a warning.

    The walk of that phase has Gaussian steps of variance −2·ln ρ, and the angle of arrival stays.
    A class of your own gets the recursion by setting `gaussian = True`. `AWGN`, `Recorded` and a
    class with `zero_mean = False` take only ρ = 0, and their mean remains as a correlation.
    """

    varies = True

    def __init__(self, channel: Channel | None = None, *, correlation: float = 0.0) -> None:
        super().__init__()
        self.channel = _inner(channel)
        self.correlation = check_number("correlation", correlation, 0.0, 1.0)
        if correlation > 0:
            if self.channel.varies:
                raise ValueError(
                    "channel cannot be TimeVarying itself, or vary in another way; use one "
                    "channel that varies, with one correlation"
                )
            self.channel._check_zero_mean()
        elif self.channel.varies:
            log_once(
                logging.WARNING,
                f"TimeVarying has no effect on {type(self.channel._without_loss()).__name__}, "
                "which varies already and keeps its own correlation between slots; leave it out.",
            )
        elif self.channel._without_loss()._recorded:
            log_once(
                logging.WARNING,
                "TimeVarying draws each slot from anywhere in the file, so its order is lost. To "
                "keep it, use RecordedSequence (channel=recorded_sequence).",
            )

    def correlate(self, num_slots: int) -> Tensor:
        if self.channel.varies:
            return self.channel.slot_correlation(num_slots)
        slot = torch.arange(num_slots, dtype=torch.float64, device="cpu")
        lag = (slot[:, None] - slot).abs()
        if self.correlation == 0:  # 1 on the diagonal, and the mean's share elsewhere
            return self.channel._static_power_share() ** lag.sign()
        return self.correlation**lag

    def mean_gain(self, num_users: int) -> Tensor:
        return self.channel.mean_gain(num_users)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        check_slots(shape)
        if self.correlation == 0:
            return self.channel(shape, generator=generator, split=split)
        return self.channel._evolve(shape, self.correlation, generator, split)
