"""The heap-based stack decoder of a signal code, in fixed memory."""

import numpy as np
from numpy.typing import NDArray

from torchicc.kernels.runtime import kernel

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]
Integers = NDArray[np.int32]


@kernel(inline="always")
def _zigzag(value: float, rank: int) -> float:
    """The integer that is `rank`-th nearest to `value`."""
    nearest = np.floor(value + 0.5)
    step = (rank + 1) >> 1
    return nearest + step if (value >= nearest) == (rank & 1 == 1) else nearest - step


@kernel(inline="always")
def _push(keys: Reals, nodes: Integers, size: int, key: float, node: int) -> None:
    while size > 0 and keys[(size - 1) >> 1] > key:
        above = (size - 1) >> 1
        keys[size], nodes[size] = keys[above], nodes[above]
        size = above
    keys[size], nodes[size] = key, node


@kernel(inline="always")
def _drop_first(keys: Reals, nodes: Integers, size: int) -> None:
    """Remove the least key from a heap that keeps `size` entries."""
    place, below = 0, 1
    while below < size:
        below += below + 1 < size and keys[below + 1] < keys[below]
        if keys[below] >= keys[size]:
            break
        keys[place], nodes[place] = keys[below], nodes[below]
        place, below = below, 2 * below + 1
    keys[place], nodes[place] = keys[size], nodes[size]


@kernel()
def decode(
    start: int,
    stop: int,
    received: Complexes,
    taps: Complexes,
    spacing: Complexes,
    bias: Reals,
    budget: int,
    symbols: Complexes,
    gave_up: NDArray[np.bool_],
) -> None:
    """Search for `symbols [B, n]`, with symbol t in spacing[t]·Z[i], whose filtering is `received`.

    A path costs its squared distance less `bias` per symbol. A node has infinitely many children,
    ranked by the pair (i, j) of their real and imaginary zigzag steps. Taking a node from the
    heap adds its best child and its next one or two siblings, so no path is ever lost and the
    heap grows by at most two. After `budget` steps the search gives up, and ends the path at hand
    by rounding.
    """
    length = received.shape[1]
    room = 3 * budget + length + 2
    keys, nodes = np.empty(room), np.empty(room, np.int32)
    links = np.empty((room, 4), np.int32)  # parent, depth, i, j
    costs = np.empty(room)
    values = np.empty((room, 2), np.complex128)  # the symbol, and where it would ideally lie
    for word in range(start, stop):
        links[0, 0], links[0, 1], links[0, 2], links[0, 3] = 0, 0, 0, 0
        costs[0], values[0, 0] = 0.0, 0.0  # the root is its own parent: symbols before it are zero
        node, used, size, steps = 0, 1, 0, 0
        while links[node, 1] < length:
            steps += 1
            searching = steps <= budget
            for move in range(3 if searching and node > 0 else 1):
                parent, depth, i, j = links[node, 0], links[node, 1], links[node, 2], links[node, 3]
                target = values[node, 1]
                if move == 0:
                    target, earlier = received[word, depth], node
                    for lag in range(1, len(taps)):
                        target -= taps[lag] * values[earlier, 0]
                        earlier = links[earlier, 0]
                    parent, depth, i, j = node, depth + 1, 0, 0
                elif move == 1:
                    j += 1
                elif j == 0:
                    i += 1
                else:
                    continue
                unit = spacing[depth - 1]
                scaled = target if unit == 1 else target / unit
                symbol = unit * complex(_zigzag(scaled.real, i), _zigzag(scaled.imag, j))
                error = target - symbol
                costs[used] = costs[parent] + error.real**2 + error.imag**2 - bias[word]
                links[used, 0], links[used, 1], links[used, 2], links[used, 3] = parent, depth, i, j
                values[used, 0], values[used, 1] = symbol, target
                if searching:
                    _push(keys, nodes, size, costs[used], used)
                    size += 1
                used += 1
            node = used - 1
            if searching:
                node, size = nodes[0], size - 1
                _drop_first(keys, nodes, size)
        gave_up[word] = steps > budget
        for depth in range(length - 1, -1, -1):
            symbols[word, depth], node = values[node, 0], links[node, 0]
