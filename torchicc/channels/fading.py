"""Statistical models of the gains `h [..., N, K]` from K users to N antennas."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc.checks import check_count, check_number, check_numbers, check_option
from torchicc.stage import Stage
from torchicc.streams import normal, uniform

SPLITS = ("train", "test")


class Channel(Stage):
    """A source of channel matrices. A new model implements `draw`.

    `channel(shape, generator=..., split=...)` returns complex gains of `shape = (..., N, K)`.
    `split` matters only to a channel with a finite stock of matrices.

    >>> Rayleigh()((100, 5, 2)).shape
    torch.Size([100, 5, 2])
    """

    like: Tensor
    zero_mean = True

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("like", torch.empty(0), persistent=False)  # follows .to()

    def forward(
        self, shape: Sequence[int], *, generator: torch.Generator | None = None, split: str = "test"
    ) -> Tensor:
        if len(shape) < 2:
            raise ValueError(f"shape must be (..., N, K), got {tuple(shape)}")
        sizes = tuple(check_count("shape", size, 0) for size in shape)
        return self.draw(sizes, generator, check_option("split", split, SPLITS))

    def mean_gain(self, num_users: int) -> Tensor:
        """The mean |h|² that the model gives each user, `[K]`."""
        return self.like.new_ones(num_users)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        """Gains of `shape`, with the precision and device of `self.like`."""
        raise TypeError(f"{type(self).__name__} must implement draw(shape, generator, split)")


def _steering(frequency: Tensor, num_antennas: int) -> Tensor:
    """Responses `[..., N, K]` of a uniform array to phase steps `[..., 1, K]`, in turns."""
    antenna = torch.arange(num_antennas, device=frequency.device)[:, None]
    return torch.exp(2j * math.pi * frequency * antenna)


class AWGN(Channel):
    """No fading: h[n, k] = exp(2πj·nk/N).

    With one antenna or one user every gain is 1. Up to N users are orthogonal.
    """

    zero_mean = False

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        users = torch.arange(shape[-1]).to(self.like)
        return _steering(users[None] / shape[-2], shape[-2]).expand(shape)


class Rayleigh(Channel):
    """Independent CN(0, 1) gains."""

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        return normal(shape, self.like, generator=generator)


def exponential_factor(correlation: float, size: int, like: Tensor) -> Tensor:
    """The lower-triangular L with (L·Lᵀ)[i, j] = correlation^|i − j|, in the dtype of `like`."""
    index = torch.arange(size, device=like.device)
    lag = (index[:, None] - index).clamp_min(0).to(like.real.dtype)
    factor = (correlation**lag).tril()
    factor[:, 1:] *= math.sqrt(1 - correlation**2)
    return factor.to(like.dtype)


class Kronecker(Channel):
    """Rayleigh gains with E[h[n, k]·conj(h[m, l])] = receive^|n − m| · transmit^|k − l|."""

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
        angle, phase = uniform((2, *shape[:-2], 1, shape[-1]), self.like, generator=generator)
        sight = _steering(torch.sin(math.pi * (angle - 0.5)) / 2, shape[-2])
        sight = sight * torch.exp(2j * math.pi * phase)
        return (math.sqrt(self.k_factor) * sight + scatter) / math.sqrt(self.k_factor + 1)


class PathLoss(Channel):
    """Another channel, Rayleigh by default, with user k weakened by `loss_db[k]`."""

    def __init__(self, loss_db: Sequence[float], channel: Channel | None = None) -> None:
        super().__init__()
        self.loss_db = check_numbers("loss_db", loss_db)
        if isinstance(channel, TimeVarying):
            raise ValueError("channel cannot be TimeVarying; use TimeVarying(PathLoss(...))")
        self.channel = Rayleigh() if channel is None else channel
        self.zero_mean = self.channel.zero_mean

    def _attenuation(self, num_users: int) -> Tensor:
        if len(self.loss_db) not in (1, num_users):
            raise ValueError(
                f"loss_db must have one entry for each of the {num_users} users, "
                f"got {len(self.loss_db)}"
            )
        return 10 ** (-self.like.new_tensor(self.loss_db) / 10)

    def mean_gain(self, num_users: int) -> Tensor:
        return self.channel.mean_gain(num_users) * self._attenuation(num_users)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        amplitude = self._attenuation(shape[-1]).sqrt()
        return self.channel(shape, generator=generator, split=split) * amplitude


class TimeVarying(Channel):
    """Another channel, Rayleigh by default, drawn anew in each slot: `shape = (..., T, N, K)`.

    h[t] = ρ·h[t − 1] + sqrt(1 − ρ²)·(a fresh draw), with ρ = `correlation`. For ρ > 0 this keeps
    the distribution of zero-mean Gaussian gains only. It must be a link's outermost channel.
    """

    def __init__(self, channel: Channel | None = None, *, correlation: float = 0.0) -> None:
        super().__init__()
        self.channel = Rayleigh() if channel is None else channel
        self.correlation = check_number("correlation", correlation, 0.0, 1.0)
        if correlation > 0 and not self.channel.zero_mean:
            raise ValueError(
                f"correlation must be 0 for {type(self.channel).__name__}, whose mean would add up"
            )

    def mean_gain(self, num_users: int) -> Tensor:
        return self.channel.mean_gain(num_users)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        if len(shape) < 3:
            raise ValueError(f"shape must be (..., T, N, K), got {shape}")
        fresh = self.channel(shape, generator=generator, split=split)
        memory = exponential_factor(self.correlation, shape[-3], fresh)
        return (memory @ fresh.flatten(-2)).view(shape)
