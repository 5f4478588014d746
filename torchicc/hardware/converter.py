"""The analog-to-digital converter, and what it does to a Gaussian input."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import (
    check_complex,
    check_count,
    check_number,
    check_variance,
    warn_unless,
)
from torchicc._core.tensors import energy
from torchicc.stage import Stage

_MOST_SUMMED_BITS = 5  # above this, rounding is taken as uniform noise
OPEN_END = 1e6  # the far end of an outermost cell, over its level


class Bussgang(NamedTuple):
    """The output is `gain` times the input, plus a distortion that is uncorrelated with it."""

    gain: Tensor
    distortion_var: Tensor


class Cells(NamedTuple):
    """Where the inputs of a converter lay, as multiples of its outputs y and in their shape.

    The real part of an input lay between `near.real`·Re y and `far.real`·Re y, and the imaginary
    part likewise. That stays true when a sample is weighted by a positive number.
    """

    near: Tensor
    far: Tensor | None
    """None with one bit, whose cells have no far end."""

    def map(self, change: Callable[[Tensor], Tensor]) -> "Cells":
        """The cells of `change(y)`, where that only moves or picks samples."""
        return Cells(change(self.near), None if self.far is None else change(self.far))


class ADC(Stage):
    """A uniform mid-rise quantiser on the real and on the imaginary part of each sample.

    Gain control sets the step to the one of least squared error for a Gaussian input of the mean
    power (Max, 1960). The output has the scale of the input. The gradient is that of the identity
    within the converter's range, and zero beyond it (straight-through).

    Args:
        bits: For each part, from 1 to 12.
        headroom_db: Set the gain control for a power that is this much higher.

    >>> ADC(bits=2)(torch.tensor([0.2 - 5j]), power=2.0)
    tensor([0.4978-1.4935j])
    """

    def __init__(self, bits: int = 4, *, headroom_db: float = 0.0) -> None:
        super().__init__()
        self.bits = check_count("bits", bits)
        if bits > 12:
            raise ValueError(f"bits must be from 1 to 12, got {bits}")
        self.headroom_db = check_number("headroom_db", headroom_db, -60.0, 60.0)

    def step(self, power: Tensor) -> Tensor:
        """The distance between two levels, if the gain control is set for this mean power."""
        deviation = (power / 2).clamp_min(torch.finfo(power.dtype).tiny).sqrt()
        return _best_step(self.bits) * 10 ** (self.headroom_db / 20) * deviation

    def forward(self, y: Tensor, power: float | Tensor | None = None) -> Tensor:
        """Quantise `y [..., N, T]`.

        Args:
            power: The mean |y|², which broadcasts to `y`. A link gives the mean over its fading
                and its noise. By default it is measured on each block.
        """
        y = check_complex("y", y)
        if power is None:
            power = energy(y).mean(tuple(range(y.ndim))[-2:], keepdim=True)
        step = self.step(check_variance("power", power, y))
        top = 2 ** (self.bits - 1)
        scaled = torch.view_as_real(y.resolve_conj() / step).clamp(-top, top)
        level = scaled.detach().floor().clamp_max(top - 1) + 0.5
        return step * torch.view_as_complex(level + (scaled - scaled.detach()))

    def cells(self, y: Tensor, power: float | Tensor) -> Cells:
        """For a detector's true likelihood: the cells of the outputs `y` at this `power`.

        To the gradient, a cell moves with its sample and keeps its width.
        """
        y = check_complex("y", y)
        step = self.step(check_variance("power", power, y).detach())
        level = torch.view_as_real(y.resolve_conj() / step).abs().clamp_min(0.25)
        last = 2 ** (self.bits - 1) - 1
        index = level.detach().floor().clamp_max(last)
        if self.bits > 1:  # one bit has its threshold at zero, whatever the step
            warn_unless(
                (level.detach() - index - 0.5).abs() < 0.2,
                "y does not lie on the converter's levels; pass it through the link's capture, or "
                "through the converter with the same power",
            )
        inner_end = index + (level - level.detach())
        near = torch.view_as_complex(inner_end / level)
        if self.bits == 1:
            return Cells(near, None)
        far = torch.where(index < last, (inner_end + 1) / level, OPEN_END)
        return Cells(near, torch.view_as_complex(far))

    def bussgang(self, input_power: Tensor, power: Tensor) -> Bussgang:
        """For a Gaussian input of `input_power`, under a gain control that is set for `power`."""
        step = self.step(power.double())
        deviation = (input_power.double() / 2).clamp_min(1e-300).sqrt() / step
        if self.bits <= _MOST_SUMMED_BITS:
            gain, rest = _staircase(deviation, self.bits)
        else:
            gain, rest = _noisy_limiter(deviation, self.bits)
        return Bussgang(gain.to(power.dtype), (2 * step.square() * rest).to(power.dtype))

    def distortion_covariance(self, covariance: Tensor, power: Tensor) -> Tensor:
        """The distortion's, for Gaussian inputs of `covariance [..., n, n]` and `power [...]`.

        With one bit it follows from the arcsine law. With more, it is taken as diagonal.
        """
        input_power = covariance.diagonal(dim1=-2, dim2=-1).real
        diagonal = self.bussgang(input_power, power[..., None]).distortion_var
        distortion = torch.diag_embed(diagonal).to(covariance.dtype)
        if self.bits > 1:
            return distortion
        scale = input_power.clamp_min(torch.finfo(input_power.dtype).tiny).rsqrt()
        off_diagonal = 1 - torch.eye(scale.shape[-1], device=scale.device)
        correlation = covariance * (scale[..., :, None] * off_diagonal * scale[..., None, :])
        parts = torch.view_as_real(correlation).clamp(-1 + 1e-6, 1 - 1e-6)
        beyond_linear = torch.view_as_complex(parts.asin() - parts)
        return distortion + self.step(power)[..., None, None].square() / math.pi * beyond_linear


def _density(x: Tensor) -> Tensor:
    return torch.exp(-x.square() / 2) / math.sqrt(2 * math.pi)


def _staircase(deviation: Tensor, bits: int) -> Bussgang:
    """For a real Gaussian input and a step of 1, as a sum over the positive thresholds."""
    thresholds = torch.arange(1, 2 ** (bits - 1), dtype=deviation.dtype, device=deviation.device)
    x = thresholds / deviation[..., None]
    slope = 1 / math.sqrt(2 * math.pi) + 2 * _density(x).sum(-1)
    output_power = 0.25 + 4 * (thresholds * torch.special.ndtr(-x)).sum(-1)
    return Bussgang(slope / deviation, output_power - slope.square())


def _noisy_limiter(deviation: Tensor, bits: int) -> Bussgang:
    """The same for fine steps: a limiter at the last level, and uniform noise within it."""
    x = ((2 ** (bits - 1) - 0.5) / deviation).clamp_max(30)
    clipped = 2 * torch.special.ndtr(-x)
    clipping = clipped * (1 - clipped + x.square()) - 2 * x * _density(x)
    return Bussgang(1 - clipped, deviation.square() * clipping + (1 - clipped) / 12)


def _best_step(bits: int) -> float:
    return _search_step(bits)


# This is `torch.compiler.assume_constant_result`, without the seconds that its import takes.
vars(_best_step)["_dynamo_marked_constant"] = True


@functools.cache
def _search_step(bits: int) -> float:
    """The step of least squared error for N(0, 1), by bisection: there E[Q²] = E[xQ]."""
    low, high = 0.0, 2.0
    for _ in range(50):
        step = (low + high) / 2
        gain, rest = _staircase(torch.tensor(1 / step, dtype=torch.float64, device="cpu"), bits)
        if gain.square() + rest * step**2 > gain:
            high = step
        else:
            low = step
    return step
