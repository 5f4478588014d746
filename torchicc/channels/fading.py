"""Statistical models of the gains `h [..., N, K]` from K users to N antennas."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchicc.channels.meter import GainMeter
from torchicc.channels.notices import tell
from torchicc.checks import (
    check_count,
    check_number,
    check_numbers,
    check_option,
    check_stage,
    has_values,
)
from torchicc.limits import check_memory
from torchicc.stage import Stage, is_ours
from torchicc.streams import normal, uniform

SPLITS = ("train", "test")
_PURE_SIGHT = 1e32  # above this K-factor, even double precision rounds the scatter away


class Channel(Stage):
    """A source of channel matrices. A new model implements `draw`.

    `channel(shape, generator=..., split=...)` returns gains of `shape = (..., N, K)`.
    `split` matters only to a channel with a finite stock of matrices. A model whose mean |h|² is
    not 1 also implements `mean_gain`, and one with zero-mean Gaussian gains sets `gaussian`.
    One that changes over a block sets `varies`, is drawn as `(..., T, N, K)` with one matrix for
    each slot, and implements `correlate`.

    >>> Rayleigh()((100, 5, 2)).shape
    torch.Size([100, 5, 2])
    """

    like: Tensor
    zero_mean = True
    gaussian = False
    varies = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if {"draw", "forward"} & vars(cls).keys():  # its parent's law need not be its own
            for name in {"gaussian", "_evolve"} - vars(cls).keys():
                setattr(cls, name, getattr(Channel, name))

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("like", torch.empty(0), persistent=False)  # follows .to()
        self._meters: dict[tuple[int | str, ...], GainMeter] = {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Channel":
        super()._apply(fn, recurse)
        if self.like.dtype in (torch.float16, torch.bfloat16):  # too coarse for phases and losses
            self.like = self.like.float()
        return self

    def forward(
        self, shape: Sequence[int], *, generator: torch.Generator | None = None, split: str = "test"
    ) -> Tensor:
        if len(shape) < 2:
            raise ValueError(f"shape must be (..., N, K), got {tuple(shape)}")
        listed = shape.tolist() if isinstance(shape, Tensor) else shape
        sizes = tuple(check_count("shape", size, 0) for size in listed)
        if not (self.like.is_meta or torch.compiler.is_compiling()):
            check_memory(
                f"Channel gains of the shape {list(sizes)}",
                4 * self.like.real.element_size() * math.prod(sizes),  # complex, and one copy
                "lower batch_size, num_slots, num_antennas or num_users",
            )
        h = self.draw(sizes, generator, check_option("split", split, SPLITS))
        if not is_ours(type(self)) and isinstance(h, Tensor) and h.shape == sizes:
            self._measure(h, split)
        return h

    def _measure(self, h: Tensor, split: str) -> None:
        if h.numel() and has_values(h):
            key = *h.shape[-2:], split
            if not (meter := self._meters.setdefault(key, GainMeter(type(self).__name__))).done:
                meter.add(h, self.mean_gain(h.shape[-1]))

    def mean_gain(self, num_users: int) -> Tensor:
        """The mean |h|² that the model gives each user, `[K]`."""
        return self.like.real.new_ones(num_users)

    def slot_correlation(self, num_slots: int) -> Tensor:
        """E[h[t]·conj(h[s])]/E|h|² of one gain in the slots t and s, as a complex `[T, T]`.

        It is Hermitian, and may be singular: block fading gives all ones.
        """
        num_slots = check_count("num_slots", num_slots)
        check_memory(f"A correlation of {num_slots} slots", 64 * num_slots**2, "lower num_slots")
        dtype = torch.promote_types(self.like.dtype, torch.complex64)
        return self.correlate(num_slots).to(dtype).to(self.like.device)

    def correlate(self, num_slots: int) -> Tensor:
        """The `slot_correlation` in any dtype and on any device."""
        if self.varies:
            raise TypeError(f"{type(self).__name__} varies, so it must implement correlate(slots)")
        return self.like.new_ones(num_slots, num_slots)

    def _fixed_share(self) -> float:
        """|E h|²/E|h|², the correlation that is left between independent draws."""
        if not self.zero_mean:
            tell(logging.WARNING, f"slot_correlation leaves out the mean of {type(self).__name__}.")
        return 0.0

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        """Gains of `shape`, with the precision and device of `self.like`."""
        raise TypeError(f"{type(self).__name__} must implement draw(shape, generator, split)")

    def _evolve(
        self,
        shape: tuple[int, ...],
        correlation: float,
        generator: torch.Generator | None,
        split: str,
    ) -> Tensor:
        """Gains `[..., T, N, K]` with this `correlation` between slots, each of the same law."""
        _check_zero_mean(self)
        fresh = self(shape, generator=generator, split=split)
        if self.gaussian:
            return _autoregression(fresh, correlation)
        tell(
            logging.WARNING,
            f"{type(self).__name__} is not known to be Gaussian, so in each slot TimeVarying keeps "
            f"its matrix with probability {correlation:g} and else draws a new one. If its gains "
            "are zero-mean Gaussian, set gaussian = True in its class to let them drift instead.",
        )
        renewed = uniform(shape[:-2], self.like, generator=generator) >= correlation
        latest = (renewed * torch.arange(shape[-3], device=renewed.device)).cummax(-1).values
        return fresh.take_along_dim(latest[..., None, None], -3)


def check_slots(shape: tuple[int, ...]) -> int:
    """The T of a channel that varies."""
    if len(shape) < 3:
        raise ValueError(f"shape must be (..., T, N, K), got {shape}")
    return shape[-3]


def _without_loss(channel: Channel) -> Channel:
    return _without_loss(channel.channel) if isinstance(channel, PathLoss) else channel


def _check_zero_mean(channel: Channel) -> None:
    if not channel.zero_mean:
        raise ValueError(
            f"correlation must be 0 for {type(channel).__name__}, whose mean would add up"
            + "; RecordedSequence keeps a file's order" * hasattr(_without_loss(channel), "path")
        )


def _steering(frequency: Tensor, num_antennas: int) -> Tensor:
    """Responses `[..., N, K]` of a uniform array to phase steps `[..., 1, K]`, in turns."""
    antenna = torch.arange(num_antennas, device=frequency.device)[:, None]
    return torch.exp(2j * math.pi * frequency * antenna)


class AWGN(Channel):
    """No fading: h[n, k] = exp(2πj·nk/N).

    With one antenna or one user every gain is 1. Up to N users are orthogonal.
    """

    zero_mean = False

    def _fixed_share(self) -> float:
        return 1.0

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        n, k = (torch.arange(size, device=self.like.device) for size in shape[-2:])
        turns = (n[:, None] * k % shape[-2]).to(self.like.real.dtype) / shape[-2]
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


def exponential_factor(correlation: float, size: int, like: Tensor) -> Tensor:
    """The lower-triangular L with (L·Lᵀ)[i, j] = correlation^|i − j|, in the dtype of `like`."""
    if not (like.is_meta or torch.compiler.is_compiling()):
        check_memory(
            f"A correlation matrix of {size} × {size}",
            (8 + 2 * like.element_size()) * size**2,
            "correlate fewer slots, antennas or users",
        )
    index = torch.arange(size, device=like.device)
    lag = (index[:, None] - index).clamp_min(0).to(like.real.dtype)
    factor = (correlation**lag).tril()
    factor[:, 1:] *= math.sqrt(1 - correlation**2)
    return factor.to(like.dtype)


def _autoregression(fresh: Tensor, correlation: float) -> Tensor:
    """h[t] = ρ·h[t − 1] + sqrt(1 − ρ²)·fresh[t] along T of `fresh [..., T, N, K]`."""
    memory = exponential_factor(correlation, fresh.shape[-3], fresh)
    return (memory @ fresh.flatten(-2)).view(fresh.shape)


class Kronecker(Channel):
    """Rayleigh gains with E[h[n, k]·conj(h[m, l])] = receive^|n − m| · transmit^|k − l|."""

    gaussian = True

    def __init__(self, receive: float = 0.7, transmit: float = 0.0) -> None:
        super().__init__()
        self.receive = check_number("receive", receive, 0.0, 1.0)
        self.transmit = check_number("transmit", transmit, 0.0, 1.0)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        white = normal(shape, self.like, generator=generator)
        left = exponential_factor(self.receive, shape[-2], white)
        return left @ white @ exponential_factor(self.transmit, shape[-1], white).T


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
        angle, phase = uniform((2, *shape[:-2], 1, shape[-1]), self.like, generator=generator)
        sight = _steering(torch.sin(math.pi * (angle - 0.5)) / 2, shape[-2])
        return sight * torch.exp(2j * math.pi * phase)

    def _mix(self, sight: Tensor, scatter: Tensor) -> Tensor:
        k_factor = min(self.k_factor, _PURE_SIGHT)
        return (math.sqrt(k_factor) * sight + scatter) / math.sqrt(k_factor + 1)

    def _evolve(
        self,
        shape: tuple[int, ...],
        correlation: float,
        generator: torch.Generator | None,
        split: str,
    ) -> Tensor:
        """The angles stay. Each phase takes steps N(0, −2·ln ρ), for which E[exp(j·step)] = ρ."""
        scatter = _autoregression(normal(shape, self.like, generator=generator), correlation)
        sight = self._sight((*shape[:-3], 1, *shape[-2:]), generator)
        steps = normal((*shape[:-2], 1, shape[-1]), self.like, generator=generator, real=True)
        phase = math.sqrt(-2 * math.log(correlation)) * steps.cumsum(-3)
        return self._mix(sight * torch.exp(1j * phase), scatter)


def gain_range_db(dtype: torch.dtype) -> int:
    """How far a mean |h|² may lie from 1, leaving a receiver a third of the exponent's range."""
    return math.floor(-10 * math.log10(torch.finfo(dtype).tiny) * 2 / 3)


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

    def _fixed_share(self) -> float:
        return self.channel._fixed_share()

    def _attenuation(self, num_users: int) -> Tensor:
        if len(self.loss_db) not in (1, num_users):
            raise ValueError(
                f"loss_db must have one entry for each of the {num_users} users, "
                f"got {len(self.loss_db)}"
            )
        limit = gain_range_db(self.like.dtype)
        beyond = f"loss_db beyond ±{limit} dB does not fit {self.like.dtype}"
        cure = "state the losses relative to one user, and move the rest into the SNR"
        if min(self.loss_db) < -limit:
            raise ValueError(f"{beyond}, got {min(self.loss_db):g}; {cure}")
        if max(self.loss_db) > limit:
            tell(logging.WARNING, f"{beyond}, so results for that user are unreliable; {cure}.")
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
    keeps its matrix with probability ρ.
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
            _check_zero_mean(self.channel)
        elif self.channel.varies:
            tell(
                logging.WARNING,
                f"TimeVarying has no effect on {type(_without_loss(self.channel)).__name__}, which "
                "varies already and keeps its own correlation between slots; leave it out.",
            )
        elif hasattr(_without_loss(self.channel), "path"):
            tell(
                logging.WARNING,
                "TimeVarying draws each slot from anywhere in the file, so its order is lost. To "
                "keep it, use RecordedSequence (channel=recorded_sequence).",
            )

    def correlate(self, num_slots: int) -> Tensor:
        if self.channel.varies:
            return self.channel.slot_correlation(num_slots)
        slot = torch.arange(num_slots, dtype=torch.float64, device="cpu")
        lag = (slot[:, None] - slot).abs()
        if self.correlation == 0:
            return self.channel._fixed_share() ** lag.sign()
        return self.correlation**lag

    def mean_gain(self, num_users: int) -> Tensor:
        return self.channel.mean_gain(num_users)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        check_slots(shape)
        if self.correlation == 0:
            return self.channel(shape, generator=generator, split=split)
        return self.channel._evolve(shape, self.correlation, generator, split)
