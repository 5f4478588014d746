"""The twin of `coding.propagation`: one word at a time, vectorised across the checks of a group.

A word stays in the cache and stops by itself. Offsets are unsigned, which spares Numba the test
for negative indices that would keep a loop from vectorising.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchicc.kernels.coding.ldpc_math import exp, log
from torchicc.kernels.runtime import kernel, run_parallel

_TILE = 256  # checks updated at once
_U = np.uint64
# A probability of one is stored as 2^87, so that no product of two is subnormal, which is slow.
_ONE, _UNIT = np.float32(2.0**87), np.float32(2.0**-87)
_fused = kernel(fastmath={"contract"})


@_fused
def _normalise(
    table: NDArray, first: int, q: int, width: int, floor: float, spare: NDArray
) -> None:
    """Turn the logits in rows `first` to `first + q` into probabilities, each at least e^floor."""
    for c in range(width):
        spare[0, c], spare[1, c] = table[first, c], 0
    for a in range(first + 1, first + q):
        for c in range(width):
            spare[0, c] = table[a, c] if table[a, c] > spare[0, c] else spare[0, c]
    for a in range(first, first + q):
        for c in range(width):
            gap = table[a, c] - spare[0, c]
            table[a, c] = exp(gap if gap > floor else floor)
            spare[1, c] += table[a, c]
    for c in range(width):
        spare[1, c] = _ONE / spare[1, c]
    for a in range(first, first + q):
        for c in range(width):
            table[a, c] *= spare[1, c]


@_fused
def _convolve(table: NDArray, out: int, x: int, y: int, q: int, width: int) -> None:
    """Cyclic convolution of the q rows from `x` with those from `y`, two products in a pass."""
    for a in range(q):
        target, same = out + a, y + a
        if q == 2:
            other = y + 1 - a
            for c in range(width):
                first, second = table[x, c] * _UNIT, table[x + 1, c] * _UNIT
                table[target, c] = first * table[same, c] + second * table[other, c]
            continue
        for c in range(width):
            table[target, c] = table[x, c] * _UNIT * table[same, c]
        for b in range(1, q, 2):
            one, two = same - b + q * (b > a), same - b - 1 + q * (b >= a)
            for c in range(width):
                first, second = table[x + b, c] * _UNIT, table[x + b + 1, c] * _UNIT
                table[target, c] += first * table[one, c] + second * table[two, c]


@_fused
def _sum_of_others(table: NDArray, source: NDArray, degree: int, q: int, width: int) -> None:
    """From `degree` distributions atop `table`, that of the others' sum, in rows `source[j]`."""
    rows = degree * q
    source[1] = 0
    for j in range(2, degree):  # the sum of the terms before j
        source[j] = rows + j * q
        _convolve(table, source[j], source[j - 1], (j - 1) * q, q, width)
    after = rows - q
    for j in range(degree - 2, 0, -1):
        _convolve(table, 2 * rows + j * q, source[j], after, q, width)
        source[j] = 2 * rows + j * q
        _convolve(table, rows + j * q, after, j * q, q, width)
        after = rows + j * q
    source[0] = after


@_fused
def _decide(beliefs: NDArray, best: NDArray, top: NDArray, q: int) -> bool:
    """Mark the best value of each symbol, and say whether there is no tie."""
    n, marks = len(top), 0
    for i in range(n):
        top[i] = beliefs[i]
    for a in range(1, q):
        for i in range(n):
            value = beliefs[_U(a * n) + _U(i)]
            top[i] = value if value > top[i] else top[i]
    for a in range(q):
        for i in range(n):
            mark = beliefs[_U(a * n) + _U(i)] == top[i]
            best[_U(a * n) + _U(i)] = mark
            marks += mark
    return marks == n


@_fused
def _satisfied(best: NDArray, index: NDArray, tiles: NDArray, q: int, totals: NDArray) -> bool:
    for tile in range(len(tiles)):
        offset, degree, stride, width = tiles[tile]
        for c in range(width):
            totals[c] = 0
        for j in range(degree):
            for a in range(1, q):
                at = _U(offset + (j * q + a) * stride)
                for c in range(width):
                    totals[c] += a * best[index[at + _U(c)]]
        for c in range(width):
            if np.uint32(totals[c]) % np.uint32(q):
                return False
    return True


@_fused
def _decode(
    start: int,
    stop: int,
    log_probs: NDArray,
    index: NDArray,
    tiles: NDArray,
    most: int,
    layered: bool,
    damping: NDArray,
    weight: NDArray,
    early_stop: bool,
    floors: NDArray,
    symbols: NDArray,
    converged: NDArray,
    logits: NDArray,
    used: NDArray,
) -> None:
    _, n, q = log_probs.shape
    real = log_probs.dtype
    beliefs, frozen, top = np.empty(q * n, real), np.empty(q * n, real), np.empty(n, real)
    messages, best = np.empty(len(index), real), np.empty(q * n, np.uint8)
    table, spare = np.empty((3 * most * q, _TILE + 16), real), np.empty((2, _TILE + 16), real)
    source, totals = np.empty(most + 1, np.int64), np.empty(_TILE, np.int64)
    seen = beliefs if layered else frozen
    floor, clip, ruled_out, lowest = floors
    for word in range(start, stop):
        for a in range(q):
            for i in range(n):
                value = log_probs[word, i, a]
                beliefs[_U(a * n) + _U(i)] = value if value > lowest else lowest
        _decide(beliefs, best, top, q)
        for a in range(q):
            for i in range(n):
                gap = beliefs[_U(a * n) + _U(i)] - top[i]
                limited = gap if gap > clip else clip
                beliefs[_U(a * n) + _U(i)] = ruled_out if gap + gap < lowest else limited
        for e in range(len(messages)):
            messages[e] = 0
        for iteration in range(len(damping)):
            if not layered:
                for i in range(q * n):
                    frozen[i] = beliefs[i]
            share, factor = damping[iteration], weight[iteration]
            for tile in range(len(tiles)):
                offset, degree, stride, width = tiles[tile]
                lanes = (width + 7) // 8 * 8  # whole vectors; the extra lanes are never read back
                for row in range(degree * q):
                    at = _U(offset + row * stride)
                    for c in range(width):
                        table[row, c] = seen[index[at + _U(c)]] - messages[at + _U(c)]
                    for c in range(width, lanes):
                        table[row, c] = 0
                if degree == 1:  # the others' sum is zero
                    source[0] = 0
                    for a in range(q):
                        for c in range(width):
                            table[a, c] = _ONE * exp(floor) if a else _ONE
                else:
                    for j in range(degree):
                        _normalise(table, j * q, q, lanes, floor, spare)
                    _sum_of_others(table, source, degree, q, lanes)
                for j in range(degree):
                    for a in range(q):
                        at, row = _U(offset + (j * q + a) * stride), source[j] + (q - a if a else 0)
                        for c in range(lanes):
                            spare[0, c] = log(table[row, c] * _UNIT)
                        for c in range(width):
                            spare[0, c] = share * (factor * spare[0, c] - messages[at + _U(c)])
                            messages[at + _U(c)] += spare[0, c]
                        for c in range(width):
                            beliefs[index[at + _U(c)]] += spare[0, c]
            used[word] = iteration + 1
            if early_stop or iteration + 1 == len(damping):
                unique = _decide(beliefs, best, top, q)
                converged[word] = unique and _satisfied(best, index, tiles, q, totals)
                if converged[word]:
                    break
        for i in range(n):
            frozen[i] = 0
        for a in range(q - 1, -1, -1):
            for i in range(n):
                gap = beliefs[_U(a * n) + _U(i)] - top[i]
                frozen[i] += exp(gap if gap > floor else floor)
                symbols[word, i] = a if gap == 0 else symbols[word, i]
        for i in range(n):
            frozen[i] = log(frozen[i])
        for a in range(q):
            for i in range(n):
                logits[word, i, a] = beliefs[_U(a * n) + _U(i)] - top[i] - frozen[i]


def _tiles(shapes: Sequence[tuple[int, int, int]]) -> NDArray:
    """The offset, degree, row stride and width of each run of at most `_TILE` checks."""
    tiles, offset = [], 0
    for degree, q, width in shapes:
        tiles += [
            (offset + c, degree, width, min(_TILE, width - c)) for c in range(0, width, _TILE)
        ]
        offset += degree * q * width
    return np.array(tiles, np.int64)


def propagate(
    log_probs: Tensor,
    index: Tensor,
    shapes: Sequence[tuple[int, int, int]],
    layered: bool,
    damping: Tensor,
    weight: Tensor,
    clip: Tensor,
    early_stop: bool,
    message_range: float,
    ruled_out: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The symbols, flags, logits and iteration counts of words `log_probs [B, n, q]`."""
    words, share, factor = (x.detach().contiguous().numpy() for x in (log_probs, damping, weight))
    count, length, _ = words.shape
    floors = -message_range, -clip.item(), ruled_out, np.finfo(words.dtype).min
    results = (
        log_probs.new_empty((count, length), dtype=torch.int64),
        log_probs.new_empty(count, dtype=torch.bool),
        log_probs.new_empty(words.shape),
        log_probs.new_empty(count, dtype=torch.int64),
    )
    graph = index.cpu().numpy().view(np.uint32), _tiles(shapes), max(shapes)[0], layered
    settings = share, factor, bool(early_stop), np.array(floors, words.dtype)
    run_parallel(_decode, count, words, *graph, *settings, *(x.numpy() for x in results))
    return results
