"""LLL reduction and Schnorr-Euchner enumeration, for a batch of bases. Rows are basis vectors."""

import math

import numpy as np
from numpy.typing import NDArray

from torchicc.kernels.runtime import kernel

Reals = NDArray[np.float64]

_SIZE = 0.5 + 1e-9  # the slack keeps a coefficient of exactly 1/2 from flipping for ever
_LARGEST = 2.0**50  # beyond it, neighbouring integers are about to become one double


@kernel()
def reduce(
    start: int,
    stop: int,
    bases: Reals,
    transforms: Reals,
    stars: Reals,
    mus: Reals,
    norms: Reals,
    delta: float,
    deep: bool,
) -> None:
    """Reduce `bases [B, n, m]` in place, and apply the same row operations to `transforms`.

    It leaves the Gram-Schmidt vectors in `stars`, their squared lengths in `norms`, and in
    `mus[b, j, i]` the coefficient of star j in row i. With `deep`, a row may move up by more than
    one place. If double precision does not suffice, the first norm is NaN.
    """
    n, m = bases.shape[1:]
    for item in range(start, stop):
        basis, transform, star = bases[item], transforms[item], stars[item]
        mu, norm = mus[item], norms[item]
        k, steps = 0, 0
        while k < n:
            steps += 1
            for c in range(m):
                star[k, c] = basis[k, c]
            for j in range(k):
                dot = 0.0
                for c in range(m):
                    dot += star[k, c] * star[j, c]
                dot /= norm[j]
                mu[j, k] = dot
                for c in range(m):
                    star[k, c] -= dot * star[j, c]
            length = 0.0
            for c in range(m):
                length += star[k, c] * star[k, c]
            norm[k], mu[k, k] = length, 1.0

            largest = 0.0
            for j in range(k - 1, -1, -1):
                if abs(mu[j, k]) > _SIZE:
                    times = np.rint(mu[j, k])
                    largest = max(largest, abs(times))
                    for c in range(m):
                        basis[k, c] -= times * basis[j, c]
                    for c in range(n):
                        transform[k, c] -= times * transform[j, c]
                    for c in range(j + 1):
                        mu[c, k] -= times * mu[c, j]
            if not (length > 0 and largest < _LARGEST) or steps > 10_000 * n * n:
                norm[0] = math.nan
                break
            if largest > 64:  # digits were lost: orthogonalise the shorter row again
                continue

            place = k
            for j in range(k - 1, -1 if deep else max(k - 2, -1), -1):
                length += mu[j, k] * mu[j, k] * norm[j]
                if length < delta * norm[j]:  # the Lovász condition fails
                    place = j
            for j in range(k, place, -1):
                for c in range(m):
                    basis[j, c], basis[j - 1, c] = basis[j - 1, c], basis[j, c]
                for c in range(n):
                    transform[j, c], transform[j - 1, c] = transform[j - 1, c], transform[j, c]
            k = k + 1 if place == k else place


@kernel(fastmath={"contract"})
def search(
    start: int,
    stop: int,
    mus: Reals,
    norms: Reals,
    which: NDArray[np.int64],
    targets: Reals,
    bound: float,
    shortest: bool,
    found: Reals,
    distances: Reals,
) -> None:
    """For each target, the nearest points of lattice `which[target]` below the squared `bound`.

    `targets [Q, n]` are in Gram-Schmidt coordinates. The points go to `found [Q, count, n]` in no
    order, and places that are not filled stay as they are. With `shortest` the targets are zero,
    and the search skips the origin and one of each pair ±v.
    """
    n, count = targets.shape[1], found.shape[1]
    z, centre, step = np.zeros(n), np.zeros(n), np.zeros(n)
    above = np.zeros(n + 1)  # the squared distance that the levels from k upwards contribute
    sums = np.zeros((n, n + 1))  # the centre of level k, given the levels from j upwards
    stale = np.zeros(n, np.int64)  # the highest level that has moved since row k was summed
    for query in range(start, stop):
        mu, norm = mus[which[query]], norms[which[query]]
        for k in range(n):
            sums[k, n], stale[k] = targets[query, k], n - 1
        radius, filled, worst = bound, 0, 0
        k, descend = n, True
        while True:
            if descend:
                k -= 1
                top = stale[k]
                value = sums[k, top + 1]
                for j in range(top, k, -1):
                    value -= z[j] * mu[k, j]
                    sums[k, j] = value
                if k > 0:
                    stale[k - 1] = max(stale[k - 1], top)
                stale[k] = min(k + 1, n - 1)
                if not abs(value) < _LARGEST:
                    break
                centre[k], z[k] = value, np.floor(value + 0.5)
                step[k] = math.copysign(1.0, value - z[k])
            elif shortest and above[k + 1] == 0:
                z[k] += 1
            else:  # zigzag around the centre, so that distances never fall
                z[k] += step[k]
                step[k] = -step[k] - math.copysign(1.0, step[k])
            offset = z[k] - centre[k]
            distance = above[k + 1] + offset * offset * norm[k]
            descend = False
            if not distance < radius:
                k += 1
                if k == n:
                    break
            elif k > 0:
                above[k], descend = distance, True
            elif distance > 0 or not shortest:
                place = filled if filled < count else worst
                distances[query, place] = distance
                for j in range(n):
                    found[query, place, j] = z[j]
                filled += 1
                if filled >= count:
                    worst = 0
                    for j in range(1, count):
                        if distances[query, j] > distances[query, worst]:
                            worst = j
                    radius = distances[query, worst]
