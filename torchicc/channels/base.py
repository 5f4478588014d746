"""The base of every channel: a source of gains `h [..., N, K]` from K users to N antennas."""

import logging
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_option
from torchicc._core.overrides import is_ours
from torchicc._core.tensors import has_values
from torchicc.channels.diagnostics import GainMeter, log_once
from torchicc.limits import check_memory
from torchicc.stage import Stage
from torchicc.streams import uniform

SPLITS = ("train", "test")


class Channel(Stage):
    """A source of channel matrices. A new model implements `draw`.

    `channel(shape, generator=..., split=...)` returns gains of `shape = (..., N, K)`.
    `split` matters only to a channel with a finite set of matrices. A model whose mean |h|² is
    not 1 also implements `mean_gain`, and one with zero-mean Gaussian gains sets `gaussian`.
    One that changes over a block sets `varies`, is drawn as `(..., T, N, K)` with one matrix for
    each slot, and implements `correlate`.

    >>> from torchicc.channels import Rayleigh
    >>> Rayleigh()((100, 5, 2)).shape
    torch.Size([100, 5, 2])
    """

    like: Tensor
    """An empty tensor with the dtype and device for the gains, as in `torch.zeros_like`."""
    zero_mean = True
    gaussian = False
    varies = False
    _recorded = False  # whether it replays a file

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # A class that draws its own gains need not have its parent's distribution.
        if "draw" in vars(cls) or "forward" in vars(cls):
            for name in ("gaussian", "_evolve"):
                if name not in vars(cls):
                    setattr(cls, name, getattr(Channel, name))

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("like", torch.empty(0), persistent=False)  # follows .to()
        self._meters: dict[tuple[int, int, str], GainMeter] = {}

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
        """Hold the gains of a user's model against the `mean_gain` that it states."""
        if h.numel() == 0 or not has_values(h):
            return
        num_antennas, num_users = h.shape[-2:]
        key = num_antennas, num_users, split
        if key not in self._meters:
            self._meters[key] = GainMeter(type(self).__name__)
        meter = self._meters[key]
        if meter.done:
            return
        if self.varies and h.ndim > 2:
            h = h.flatten(-3, -2)  # the slots of a block are no independent samples
        meter.add(h, self.mean_gain(num_users))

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

    def _without_loss(self) -> "Channel":
        """The model that shapes the gains, under any path loss."""
        return self

    def _check_zero_mean(self) -> None:
        if self.zero_mean:
            return
        message = f"correlation must be 0 for {type(self).__name__}, whose mean would add up"
        if self._without_loss()._recorded:
            message += "; RecordedSequence keeps a file's order"
        raise ValueError(message)

    def _static_power_share(self) -> float:
        """|E h|²/E|h|², the correlation that is left between independent draws."""
        if not self.zero_mean:
            log_once(
                logging.WARNING, f"slot_correlation leaves out the mean of {type(self).__name__}."
            )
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
        self._check_zero_mean()
        fresh = self(shape, generator=generator, split=split)
        if self.gaussian:
            return autoregression(fresh, correlation)
        log_once(
            logging.WARNING,
            f"{type(self).__name__} is not known to be Gaussian, so in each slot TimeVarying keeps "
            f"its matrix with probability {correlation:g} and else draws a new one. If its gains "
            "are zero-mean Gaussian, set gaussian = True in its class to let them drift instead.",
        )
        renewed = uniform(shape[:-2], self.like, generator=generator) >= correlation
        slot = torch.arange(shape[-3], device=renewed.device)
        last_renewal = torch.where(renewed, slot, 0).cummax(-1).values
        return fresh.take_along_dim(last_renewal[..., None, None], -3)


def check_slots(shape: tuple[int, ...]) -> int:
    """The T of a channel that varies."""
    if len(shape) < 3:
        raise ValueError(f"shape must be (..., T, N, K), got {shape}")
    return shape[-3]


def gain_range_db(dtype: torch.dtype) -> int:
    """How far a mean |h|² may lie from 1, leaving a receiver a third of the exponent's range."""
    return math.floor(-10 * math.log10(torch.finfo(dtype).tiny) * 2 / 3)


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


def autoregression(fresh: Tensor, correlation: float) -> Tensor:
    """h[t] = ρ·h[t − 1] + sqrt(1 − ρ²)·fresh[t] along T of `fresh [..., T, N, K]`."""
    memory = exponential_factor(correlation, fresh.shape[-3], fresh)
    return (memory @ fresh.flatten(-2)).view(fresh.shape)
