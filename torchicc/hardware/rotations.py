"""Oscillators and clocks that are out of step. Each turns the samples, and keeps their power."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc._core.checks import check_complex, check_number, check_numbers
from torchicc.stage import Stage
from torchicc.streams import normal


class Rotation(Stage):
    """x·exp(jθ_t) for a Gaussian phase θ, which is new in each block and in each row of x.

    Args:
        first: The t of a block's first sample. The phase is zero at t = 0.
    """

    def __init__(self, first: float) -> None:
        super().__init__()
        self.first = first

    def turns_rows_alike(self) -> bool:
        """Whether all rows have the same θ."""
        return False

    def phase(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """θ in radians, which broadcasts to `x`."""
        raise NotImplementedError

    def phase_variance(self, lag: Tensor) -> Tensor:
        """The variance of θ_t − θ_s, where t − s is `lag`."""
        raise NotImplementedError

    def times(self, num_slots: int, like: Tensor) -> Tensor:
        """t, `[T]`."""
        return self.first + torch.arange(num_slots, dtype=like.real.dtype, device=like.device)

    def forward(self, x: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        x = check_complex("x", x, "K or N", "T")
        return x * torch.exp(1j * self.phase(x, generator))

    def mean(self, num_slots: int, like: Tensor) -> Tensor:
        """E exp(jθ_t), `[T]`."""
        return torch.exp(-self.phase_variance(self.times(num_slots, like)) / 2)

    def correlation(self, num_slots: int, like: Tensor) -> Tensor:
        """E exp(j(θ_t − θ_s)), `[T, T]`."""
        times = self.times(num_slots, like)
        return torch.exp(-self.phase_variance(times[:, None] - times) / 2)


class PhaseNoise(Rotation):
    """Wiener phase noise: from slot to slot, θ takes a Gaussian step of variance 2π·`linewidth`.

    Args:
        linewidth: The oscillator's full 3 dB linewidth, times the duration of a slot.
        first_slot: The slots from the last synchronisation to the block's first one.
        shared: One oscillator serves all rows, as it may all antennas of a receiver.
    """

    def __init__(
        self, linewidth: float = 1e-3, *, first_slot: float = 1.0, shared: bool = False
    ) -> None:
        super().__init__(check_number("first_slot", first_slot, 0.0))
        self.linewidth = check_number("linewidth", linewidth, 0.0)
        self.shared = shared

    def turns_rows_alike(self) -> bool:
        return self.shared

    def phase(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        *batch, rows, slots = x.shape
        steps = normal(
            (*batch, 1 if self.shared else rows, slots), x, generator=generator, real=True
        )
        lags = self.times(slots, x).diff(prepend=steps.new_zeros(1))
        return (steps * self.phase_variance(lags).sqrt()).cumsum(-1)

    def phase_variance(self, lag: Tensor) -> Tensor:
        return 2 * math.pi * self.linewidth * lag.abs()


class PhaseRamp(Rotation):
    """θ_t = ±2π·ε·t, for an offset ε in each row."""

    _sign = 1

    def __init__(self, deviation: float, fixed: Sequence[float] | None, first: float) -> None:
        super().__init__(first)
        self.deviation = check_number("deviation", deviation, 0.0)
        self.fixed = None if fixed is None else check_numbers("fixed", fixed)
        if fixed is not None and deviation:
            raise ValueError("give either deviation or fixed, since both set the offsets")

    def turns_rows_alike(self) -> bool:
        return self.fixed is not None and len(set(self.fixed)) == 1

    def phase(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        if self.fixed is None:
            offset = self.deviation * normal(x.shape[:-1], x, generator=generator, real=True)
        elif len(self.fixed) in (1, x.shape[-2]):
            offset = x.real.new_tensor(self.fixed)
        else:
            raise ValueError(
                f"fixed must hold one offset, or one for each of the {x.shape[-2]} users or "
                f"antennas; got {len(self.fixed)}"
            )
        return self._sign * 2 * math.pi * offset[..., None] * self.times(x.shape[-1], x)

    def phase_variance(self, lag: Tensor) -> Tensor:
        mean_square = self.deviation**2
        if self.fixed is not None:
            mean_square = sum(offset**2 for offset in self.fixed) / len(self.fixed)
        return mean_square * (2 * math.pi * lag).square()


class FrequencyOffset(PhaseRamp):
    """x_t·exp(j2π·ε·t), where each user's carrier is off by ε cycles per slot.

    Args:
        deviation: That of ε, which is Gaussian and new in each block.
        fixed: Each user's ε, in place of random ones. A receiver knows only their mean square.
        first_slot: The slots from the last synchronisation to the block's first one.

    >>> FrequencyOffset(fixed=[0.125])(torch.ones(1, 3) + 0j).angle().rad2deg()
    tensor([[ 45.,  90., 135.]])
    """

    def __init__(
        self,
        deviation: float = 0.0,
        *,
        fixed: Sequence[float] | None = None,
        first_slot: float = 1.0,
    ) -> None:
        super().__init__(deviation, fixed, check_number("first_slot", first_slot, 0.0))


class TimingOffset(PhaseRamp):
    """x_n·exp(−j2π·τ·n), where the slots are subcarriers n and each user is late by τ.

    τ is a share of the OFDM symbol's duration, and must lie within the cyclic prefix.

    Args:
        deviation: That of τ, which is Gaussian and new in each block.
        fixed: Each user's τ, in place of random ones. A receiver knows only their mean square.
        first_subcarrier: The n of a block's first slot, counted from the carrier.
    """

    _sign = -1

    def __init__(
        self,
        deviation: float = 0.0,
        *,
        fixed: Sequence[float] | None = None,
        first_subcarrier: float = 1.0,
    ) -> None:
        super().__init__(deviation, fixed, check_number("first_subcarrier", first_subcarrier))
