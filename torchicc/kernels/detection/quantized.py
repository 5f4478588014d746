"""The twin of `EP.belief` for quantised samples, with a problem in each lane. It has no adjoint.

The symbols' sites are those of `ep`. Since the two parts of a sample have different weights, the
Gram matrix is a general real one, in which user k has the rows 2k and 2k + 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchicc.kernels.buffers import Buffer, lane_count, launch, recycling, scratch, view
from torchicc.kernels.detection.denoisers import (
    Alphabet,
    Table,
    denoise,
    load_table,
    prior_moments,
    share_evidence,
)
from torchicc.kernels.detection.ep import match_moments, start_sites
from torchicc.kernels.detection.observation import Layout, Observation, load_observation, store
from torchicc.kernels.indexing import gather, zero
from torchicc.kernels.lanes import exp, maximum, minimum, sqrt
from torchicc.kernels.runtime import inline, kernel, run_parallel, step

_KNEE = 4.0
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


def _mills_series() -> tuple[float, ...]:
    """A polynomial in t = (x − 4)/(x + 4) for (x + 4)·Q(x)/φ(x), the highest power first."""
    t = np.polynomial.chebyshev.chebpts1(64) * 0.8 - 0.2  # x from 0 to 16
    x = _KNEE * (1 + t) / (1 - t)
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(torch.from_numpy(x / math.sqrt(2))).numpy()
    fit = np.polynomial.Chebyshev.fit(t, (x + _KNEE) * mills, 17)
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_MILLS = _mills_series()


class Limits(NamedTuple):
    """The constants of the tensor path."""

    smallest_variance: float
    tail_start: float
    narrow: float
    least_slack: float


class Samples(NamedTuple):
    """The real samples of the problems at hand, and the room to solve for their symbols."""

    all_near: Buffer  # [B, 1, T, N, 2]
    all_far: Buffer
    rows: Buffer  # of the real channel, [T or 1, 2N, 2K]
    cells: Buffer  # the sign and the two ends, [T, 2N, 3]
    sites: Buffer  # the shift and the precision, [T, 2N, 2]
    weighted: Buffer  # one column of the rows times the precisions, [2N]
    gram: Buffer  # [T, 2K, 2K]
    matched: Buffer  # [T, 2K]
    factor: Buffer  # L, with the reciprocals on its diagonal, [2K, 2K]
    inverse: Buffer  # L⁻¹, [2K, 2K]
    work: Buffer  # [6, 2K]


RIDGE, PIVOT, SITE_MEAN, RESIDUAL, WHITE, CORRECTION = range(6)  # the rows of `work`


@step
def load_samples(observation: Observation, samples: Samples, first: int) -> None:
    h, y, rows = observation.h, observation.y, samples.rows
    for t in range(h.shape[0]):
        for n in range(h.shape[1]):
            for k in range(h.shape[2]):
                re, im = h[t, n, k, 0], h[t, n, k, 1]
                rows[t, 2 * n, 2 * k], rows[t, 2 * n, 2 * k + 1] = re, -im
                rows[t, 2 * n + 1, 2 * k], rows[t, 2 * n + 1, 2 * k + 1] = im, re
    for t in range(y.shape[0]):
        for n in range(y.shape[1]):
            for part in range(2):
                cell, index = samples.cells[t, 2 * n + part], (first, 0, t, n, part)
                cell[0] = (y[t, n, part] > 0.0) - (0.0 > y[t, n, part])  # noqa: SIM300
                size = cell[0] * y[t, n, part]
                cell[1] = size * gather(samples.all_near, index, False)
                cell[2] = size * gather(samples.all_far, index, False)


@inline
def _dot(a: Buffer, b: Buffer, count: int) -> Any:
    """Over the first `count` entries, in two sums that do not wait for each other."""
    even = odd = zero(a)
    for i in range(0, count - 1, 2):
        even += a[i] * b[i]
        odd += a[i + 1] * b[i + 1]
    if count % 2:
        even += a[count - 1] * b[count - 1]
    return even + odd


@inline
def _tail_and_density(x: Any) -> Any:
    """Q(x) and φ(x)."""
    size = maximum(x, -x)
    reciprocal = 1.0 / (size + _KNEE)
    t = (size - _KNEE) * reciprocal
    series = 0.0 * t
    for coefficient in _MILLS:
        series = series * t + coefficient
    density = _DENSITY_AT_ZERO * exp(-0.5 * x * x)
    is_negative = -x > 0.0
    return is_negative + (1.0 - 2.0 * is_negative) * density * series * reciprocal, density


@inline
def _truncated(low: Any, high: Any, limits: Limits) -> Any:
    """The mean and the variance of `detection.quantized.truncated`."""
    end = limits.tail_start + 4.0
    centre, width = 0.5 * (low + high), high - low
    side = 1.0 - 2.0 * (-centre > 0.0)
    a, b = minimum(side * low, side * high), maximum(side * low, side * high)
    is_narrow = limits.narrow - width > 0.0
    moved = maximum(a - limits.tail_start, 0.0)
    a, b = maximum(a - moved, -end), minimum(b - moved + 2.0 * end * is_narrow, end)
    (above_a, at_a), (above_b, at_b) = _tail_and_density(a), _tail_and_density(b)
    weight = 1.0 / (above_a - above_b)
    mean = (at_a - at_b) * weight
    variance = minimum(maximum(1.0 + (a * at_a - b * at_b) * weight - mean * mean, 0.0), 1.0)
    flat_width = is_narrow * width
    flat_variance = flat_width * flat_width / 12.0
    mean = is_narrow * centre * (1.0 - flat_variance) + (1.0 - is_narrow) * side * (mean + moved)
    return mean, flat_variance + (1.0 - is_narrow) * variance


@step
def solve(samples: Samples, t: int, sites: Buffer, resolution: float) -> None:
    """L⁻¹ for L·Lᵀ = gram + diag λ, and what the posterior means add to those of the `sites`."""
    gram, factor, inverse, work = samples.gram[t], samples.factor, samples.inverse, samples.work
    size = gram.shape[0]
    for i in range(size):
        precision = sites[i // 2, 2 + i % 2]
        work[RIDGE, i] = maximum(precision, 2.0 * resolution * gram[i, i])
        work[SITE_MEAN, i] = sites[i // 2, i % 2] / precision
        for j in range(i):
            factor[i, j] = (gram[i, j] - _dot(factor[i], factor[j], j)) * factor[j, j]
        work[PIVOT, i] = maximum(gram[i, i] - _dot(factor[i], factor[i], i), 0.0)
        factor[i, i] = inverse[i, i] = 1.0 / sqrt(work[PIVOT, i] + work[RIDGE, i])
        for j in range(i):
            total = zero(gram)
            for m in range(j, i):
                total -= factor[i, m] * inverse[m, j]
            inverse[i, j] = total * factor[i, i]
    for i in range(size):
        work[RESIDUAL, i] = samples.matched[t, i] - _dot(gram[i], work[SITE_MEAN], size)
        work[WHITE, i] = _dot(inverse[i], work[RESIDUAL], i + 1)
    for j in range(size):
        total = zero(gram)
        for i in range(j, size):
            total += inverse[i, j] * work[WHITE, i]
        work[CORRECTION, j] = total


@step
def symbol_cavities(samples: Samples, scale: Any, out: Buffer) -> None:
    """The beliefs `out [K, 4]` after `solve`, in the way of `cavity.cavity`."""
    inverse, work = samples.inverse, samples.work
    for j in range(inverse.shape[0]):
        diagonal, tail = inverse[j, j] * inverse[j, j], zero(inverse)
        for i in range(j + 1, inverse.shape[0]):
            tail += inverse[i, j] * inverse[i, j]
        weight = 1.0 / (maximum(diagonal + tail, 1e-20) * scale)
        kept = maximum(work[PIVOT, j] * diagonal - work[RIDGE, j] * tail, 0.0)
        out[j // 2, j % 2] = (work[CORRECTION, j] + kept * work[SITE_MEAN, j]) * weight
        out[j // 2, 2 + j % 2] = kept * weight


@step
def match_cells(
    samples: Samples, t: int, symbols: Buffer, noise: Any, is_first: bool, limits: Limits
) -> None:
    """The twin of `match_cells`. Unless it `is_first`, it follows `solve`."""
    rows, sites, work = samples.rows[t], samples.sites[t], samples.work
    count, size = rows.shape
    for j in range(size):
        if is_first:
            work[WHITE, j] = 1.0 / symbols[j // 2, 2 + j % 2]
            work[RESIDUAL, j] = symbols[j // 2, j % 2] * work[WHITE, j]
        else:
            work[RESIDUAL, j] = work[SITE_MEAN, j] + work[CORRECTION, j]
    for n in range(count):
        row, cell, site = rows[n], samples.cells[t, n], sites[n]
        mean, variance = _dot(row, work[RESIDUAL], size), zero(rows)
        if is_first:
            for j in range(size):
                variance += row[j] * row[j] * work[WHITE, j]
        else:
            for i in range(size):
                white = _dot(samples.inverse[i], row, i + 1)
                variance += white * white
            variance = variance / maximum(1.0 - variance * site[1], limits.least_slack)
            mean -= variance * (site[0] - site[1] * mean)
        deviation = sqrt(variance + noise)
        inward, reciprocal = cell[0] * mean, 1.0 / deviation
        low, high = (cell[1] - inward) * reciprocal, (cell[2] - inward) * reciprocal
        inside_mean, inside_variance = _truncated(low, high, limits)
        weight = 1.0 / (noise + variance * inside_variance)
        site[1] = (1.0 - inside_variance) * weight
        site[0] = site[1] * mean + cell[0] * inside_mean * deviation * weight


@step
def normal_equations(samples: Samples, t: int) -> None:
    """Slot t's Gram matrix and right-hand side under the samples' sites, two columns at a time."""
    rows, sites, gram, weighted = (
        samples.rows[t],
        samples.sites[t],
        samples.gram[t],
        samples.weighted,
    )
    count, size = rows.shape
    for i in range(size):
        matched = zero(rows)
        for n in range(count):
            weighted[n] = rows[n, i] * sites[n, 1]
            matched += rows[n, i] * sites[n, 0]
        samples.matched[t, i] = matched
        for j in range(0, i + 1, 2):
            left = right = more_left = more_right = zero(rows)
            for n in range(0, count, 2):
                left += weighted[n] * rows[n, j]
                right += weighted[n] * rows[n, j + 1]
                more_left += weighted[n + 1] * rows[n + 1, j]
                more_right += weighted[n + 1] * rows[n + 1, j + 1]
            gram[i, j] = gram[j, i] = left + more_left
            gram[i, j + 1] = gram[j + 1, i] = right + more_right


@kernel()
def _expect(
    start: int,
    stop: int,
    layout: Layout,
    observation: Observation,
    table: Table,
    samples: Samples,
    settings: Buffer,
    limits: Limits,
    nodes: Buffer,
    out: Buffer,
) -> None:
    beliefs, moments, sites = nodes[0], nodes[1], nodes[2]
    for first in range(start, stop, layout.problems):
        noise = 0.5 * load_observation(observation, layout, first)
        load_samples(observation, samples, first)
        load_table(table, layout, first, first > start)
        prior_moments(table, beliefs, moments)
        start_sites(moments, sites, False, limits.smallest_variance)
        for i in range(settings.shape[0]):
            if i > 0:
                share_evidence(table, beliefs)
                denoise(table, beliefs, moments)
                match_moments(beliefs, moments, sites, settings[i - 1], limits.smallest_variance)
            for t in range(sites.shape[0]):
                if i > 0:
                    solve(samples, t, sites[t], observation.resolution)
                match_cells(samples, t, sites[t], noise, i == 0, limits)
                normal_equations(samples, t)
                solve(samples, t, sites[t], observation.resolution)
                symbol_cavities(samples, settings[i, 1], beliefs[t])
        store(beliefs, out, layout, first)


def expect(
    problem: tuple[Tensor, Tensor, Tensor],
    near: Tensor,
    far: Tensor,
    alphabet: Alphabet,
    settings: Tensor,
    limits: Limits,
) -> Tensor:
    """The beliefs `[B, K, T, 4]`, for the ends `[B, T, N]` of the samples' `Cells`."""
    y, h, noise = problem
    (blocks, slots, antennas), users = y.shape, h.shape[-1]
    count, size = 2 * antennas, 2 * users
    beliefs = noise.new_empty(blocks, users, slots, 4)
    out = view(beliefs)

    @recycling()
    def work(start: int, stop: int) -> None:
        layout = Layout.of(y, users, False)
        shapes = (
            (h.shape[1], count, size),
            (slots, count, 3),
            (slots, count, 2),
            (count,),
            (slots, size, size),
            (slots, size),
            (size, size),
            (size, size),
            (6, size),
        )
        ends = view(near, 0, None, 1, 2), view(far, 0, None, 1, 2)
        samples = Samples(*ends, *(scratch(out, *shape) for shape in shapes))
        stages = Observation.of(problem, layout), Table.of(alphabet, layout, slots), samples
        nodes = scratch(out, 3, slots, users, 4)
        launch(_expect, start, stop, layout, *stages, view(settings), limits, nodes, out)

    run_parallel(work, blocks, grain=lane_count(y.dtype))
    return beliefs
