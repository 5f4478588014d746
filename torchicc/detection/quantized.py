"""The true likelihood of a quantised sample: that Hx + w fell into the converter's cell.

Tensors here are real, `[B, T, 2N]`, with the real parts of the antennas before the imaginary ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_complex
from torchicc._core.tensors import apply
from torchicc.detection.denoisers import Belief
from torchicc.detection.problem import Problem, flatten
from torchicc.hardware.converter import Cells

NARROW = 0.1  # a cell's width in deviations, below which a series replaces a difference
LEAST_SLACK = 1e-4  # the share of a sample's precision that its cavity keeps


class QuantizedProblem(Problem):
    """A problem whose `y` only says in which `cells [B, T, N]` the samples lie."""

    cells: Cells

    @classmethod
    def of(cls, problem: Problem, cells: Cells) -> "QuantizedProblem":
        """`problem`, with these cells."""
        quantized = cls(*problem)
        quantized.cells = cells
        return quantized

    def part(self, chunk: slice) -> "QuantizedProblem":
        return self.of(super().part(chunk), self.cells.map(lambda ends: ends[chunk]))

    def normalized(self) -> "QuantizedProblem":
        return self.of(super().normalized(), self.cells)

    def intervals(self) -> "Intervals":
        """The cells of the real samples."""
        y = real_vector(self.y)
        far = None if self.cells.far is None else y.abs() * real_vector(self.cells.far)
        return Intervals(y.detach().sign(), y.abs() * real_vector(self.cells.near), far)


class Intervals(NamedTuple):
    """`sign` times each real sample lies between `near` and `far`, or beyond `near`."""

    sign: Tensor
    near: Tensor
    far: Tensor | None


class Truncated(NamedTuple):
    """N(0, 1) within an interval."""

    log_probability: Tensor
    mean: Tensor
    variance: Tensor


def with_cells(problem: Problem, cells: Cells, batch: torch.Size) -> QuantizedProblem:
    """`problem` with `cells [..., T, N]`, whose batch dimensions broadcast to `batch`."""
    if check_complex("cells", cells.near).shape[-2:] != problem.y.shape[-2:]:
        raise ValueError("cells must have the shape of y; take them from ADC.cells(y, power)")
    flat = cells.map(lambda ends: flatten(ends.to(problem.y.dtype), batch, 2))
    return QuantizedProblem.of(problem, flat)


def real_vector(z: Tensor) -> Tensor:
    """From `[..., N]` to `[..., 2N]`."""
    return torch.cat((z.real, z.imag), -1)


def tail_start(dtype: torch.dtype) -> float:
    """Further out than this many deviations, an interval is moved in, since Φ would underflow."""
    return 11.0 if dtype == torch.float64 else 6.0


def _upper_tail(x: Tensor) -> Tensor:
    return torch.erfc(x * math.sqrt(0.5)) / 2


def _log_upper_tail(x: Tensor) -> Tensor:
    """log Q(x) in a third of the time of `log_ndtr`. Far out, Q(x) falls as φ(x)/x."""
    start = tail_start(x.dtype)
    beyond = x.clamp_min(start) / start
    decay = beyond.log() + start**2 / 2 * (beyond.square() - 1)
    return _upper_tail(x.clamp(-start - 4, start)).log() - decay


def _density(x: Tensor) -> Tensor:
    return torch.exp(-x.square() / 2) / math.sqrt(2 * math.pi)


def truncated(low: Tensor, high: Tensor | None) -> Truncated:
    """The probability and the moments of N(0, 1) in (low, high], or above `low`."""
    start = tail_start(low.dtype)
    end = start + 4
    if high is None:
        high = low.detach().abs() + end
    centre, width = (low + high) / 2, high - low

    # Mirror the interval into the upper half, where a difference of tails loses no digits.
    side = torch.where(centre < 0, -1.0, 1.0)
    a, b = torch.minimum(side * low, side * high), torch.maximum(side * low, side * high)
    is_narrow = width < NARROW
    moved = (a - start).clamp_min(0)
    a = (a - moved).clamp_min(-end)
    b = torch.where(is_narrow, end, b - moved).clamp_max(end)
    probability = _upper_tail(a) - _upper_tail(b)
    at_a, at_b = _density(a) / probability, _density(b) / probability
    mean = at_a - at_b
    variance = (1 + a * at_a - b * at_b - mean.square()).clamp(0, 1)
    log_probability = probability.log() - moved * (mean + moved / 2)

    # In a narrow cell the density is nearly flat.
    flat_variance = width.clamp_max(NARROW).square() / 12
    flat_log = (width.clamp_min(1e-30) / math.sqrt(2 * math.pi)).log() - centre.square() / 2
    return Truncated(
        torch.where(
            is_narrow, flat_log + (centre.square() - 1) * flat_variance / 2, log_probability
        ),
        torch.where(is_narrow, centre * (1 - flat_variance), side * (mean + moved)),
        torch.where(is_narrow, flat_variance, variance),
    )


def _standardized(
    cells: Intervals, mean: Tensor, deviation: Tensor
) -> tuple[Tensor, Tensor | None]:
    inward = cells.sign * mean
    high = None if cells.far is None else (cells.far - inward) / deviation
    return (cells.near - inward) / deviation, high


def cell_log_likelihood(problem: QuantizedProblem, noiseless: Tensor) -> Tensor:
    """log P(cells) for each of C candidates for Hx: from `[C, B, T, 2N]` to `[C, B, T]`."""
    deviation = (problem.noise / 2).sqrt()[:, None, None]
    low, high = _standardized(problem.intervals(), noiseless, deviation)
    if high is None:
        return _log_upper_tail(low).sum(-1)
    return truncated(low, high).log_probability.sum(-1)


def sample_sites(cells: Intervals, noise: Tensor, mean: Tensor, variance: Tensor) -> Belief:
    """The Gaussian site that stands for each cell, if Hx has this cavity `mean` and `variance`.

    `noise` is the variance of a real sample.
    """
    deviation = (variance + noise).sqrt()
    inside = truncated(*_standardized(cells, mean, deviation))
    weight = (noise + variance * inside.variance).reciprocal()
    precision = (1 - inside.variance) * weight
    return Belief(precision * mean + cells.sign * inside.mean * deviation * weight, precision)


def sample_cavities(
    h: Tensor, mean: Tensor, covariance: Tensor, samples: Belief
) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each entry of Hx under x's posterior, without its own site."""
    posterior_mean = apply(h, mean)
    posterior_variance = ((h @ covariance) * h).sum(-1).clamp_min(0)
    slack = (1 - posterior_variance * samples.precision).clamp_min(LEAST_SLACK)
    variance = posterior_variance / slack
    pull = samples.shift - samples.precision * posterior_mean
    return posterior_mean - variance * pull, variance
