"""The shortest primitive vectors of a lattice over Z, Z[i] or Z[ω], one for each set of associates.

A plain list of short vectors would not do: when one is far shorter than the others, as at high
SNR, its multiples fill any list, and they all stand for the same equation.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torchicc.kernels.runtime import kernel

Reals = NDArray[np.float64]


@kernel()
def _normalise(vector: Reals, trace: int) -> bool:
    """Turn `vector [L, 2]` of pairs x + y·θ to its canonical associate. Is its gcd a unit?"""
    x, y = 0.0, 0.0
    for entry in range(len(vector)):
        u, v = vector[entry, 0], vector[entry, 1]
        while u != 0 or v != 0:  # Euclid. Rounding each coordinate is enough to shrink the norm.
            norm = u * u + trace * u * v + v * v
            s = np.rint((x * (u + trace * v) + y * v) / norm)
            t = np.rint((y * u - x * v) / norm)
            x, y, u, v = u, v, x - s * u + t * v, y - s * v - t * (u + trace * v)
    if x * x + trace * x * y + y * y != 1:
        return False
    lead = 0
    while vector[lead, 0] == 0 and vector[lead, 1] == 0:
        lead += 1
    while not (vector[lead, 1] >= 0 and vector[lead, 0] + trace * vector[lead, 1] > 0):
        for entry in range(len(vector)):  # times i, or times 1 + ω
            x, y = vector[entry, 0], vector[entry, 1]
            vector[entry, 0], vector[entry, 1] = -trace * x - y, x
    return True


@kernel()
def _insert(found: Reals, lengths: Reals, vector: Reals, length: float) -> None:
    """Put `vector` in its place in the sorted list, unless it is there already."""
    for place in range(len(found)):
        same = True
        for entry in range(len(vector)):
            for part in range(2):
                same = same and found[place, entry, part] == vector[entry, part]
        if same:
            return
    place = len(found) - 1
    while place > 0 and lengths[place - 1] > length:
        place -= 1
    for later in range(len(found) - 1, place - 1, -1):
        lengths[later] = length if later == place else lengths[later - 1]
        for entry in range(len(vector)):
            for part in range(2):
                moved = vector[entry, part] if later == place else found[later - 1, entry, part]
                found[later, entry, part] = moved


@kernel()
def search(
    start: int,
    stop: int,
    mus: Reals,
    norms: Reals,
    transforms: Reals,
    aligned: NDArray[np.bool_],
    trace: int,
    found: Reals,
) -> None:
    """Fill `found [B, count, L, 2]`, which starts as zeros, by Schnorr-Euchner enumeration.

    Each lattice is given by a reduced real basis of n = L or 2L rows. `aligned` says that its
    first n/L rows are multiples of one vector. Among their combinations only the shortest is
    primitive, so the search does not look beyond the first row's length there.
    """
    count, users, n = found.shape[1], found.shape[2], norms.shape[1]
    degree = n // users
    z, centre, step, above = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n + 1)
    lengths, vector = np.zeros(count), np.zeros((users, 2))
    for item in range(start, stop):
        mu, norm, transform = mus[item], norms[item], transforms[item]
        first = radius = norm[0] * (1 + 1e-9)
        lengths[:] = math.inf
        while lengths[-1] == math.inf:  # widen the sphere until it holds enough vectors
            k, descend = n, True
            while k < n or descend:
                if descend:
                    k -= 1
                    centre[k] = 0.0
                    for j in range(k + 1, n):
                        centre[k] -= z[j] * mu[k, j]
                    z[k] = np.rint(centre[k])
                    step[k] = math.copysign(1.0, centre[k] - z[k])
                elif above[k + 1] == 0:  # one of each pair ±v
                    z[k] += 1
                else:
                    z[k] += step[k]
                    step[k] = -step[k] - math.copysign(1.0, step[k])
                above[k] = above[k + 1] + (z[k] - centre[k]) ** 2 * norm[k]
                on_line = aligned[item] and k < degree and above[degree] == 0
                inside = above[k] < min(first if on_line else radius, lengths[-1])
                descend = inside and k > 0
                if not inside:
                    k += 1
                elif k == 0:
                    vector[:] = 0.0
                    for column in range(n):
                        for j in range(n):
                            vector[column // degree, column % degree] += z[j] * transform[j, column]
                    if _normalise(vector, trace):
                        _insert(found[item], lengths, vector, above[0])
            radius *= 2 ** (2 / degree / users)
