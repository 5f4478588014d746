"""The twin of the front end `triangular`, with a problem in each lane."""

from torch import Tensor

from torchicc.kernels.buffers import Buffer, launch, scatter, scratch, take, view, zero
from torchicc.kernels.detection.gram import Normal, factorize, normal_equations, whiten
from torchicc.kernels.detection.observation import Layout, Observation, load_observation, store
from torchicc.kernels.lanes import minimum
from torchicc.kernels.runtime import kernel, run_parallel, step


@step
def sort_columns(h: Buffer, rank: Buffer, order: Buffer, row: Buffer) -> None:
    """Sort `h [N, K, 2]` by rising energy. Column k goes to `rank[k]`; `order` is the inverse."""
    antennas, users, _ = h.shape
    for k in range(users):
        energy = zero(h)
        for n in range(antennas):
            energy += h[n, k, 0] * h[n, k, 0] + h[n, k, 1] * h[n, k, 1]
        row[k, 0], rank[k], order[k] = energy, 0.0, 0.0
        for j in range(k):
            stronger = row[j, 0] > energy
            rank[j] += stronger
            rank[k] += 1.0 - stronger
    for k in range(users):
        for j in range(users):
            here = (rank[k] > j - 0.5) - (rank[k] > j + 0.5)
            order[j] = minimum(order[j] + here * k, users - 1)  # NaNs can tie for a rank
    for n in range(antennas):
        for k in range(users):
            row[k, 0], row[k, 1] = h[n, k, 0], h[n, k, 1]
        for k in range(users):
            for part in range(2):
                h[n, k, part] = take(row, order[k], part)


@kernel()
def _triangularize(
    start: int,
    stop: int,
    layout: Layout,
    seen: Observation,
    normal: Normal,
    ranks: Buffer,
    row: Buffer,
    y: Buffer,
    h: Buffer,
    noise: Buffer,
) -> None:
    matrices, users = normal.gram.shape[0], layout.groups
    for first in range(start, stop, layout.problems):
        scatter(noise, (first, 0), False, load_observation(seen, layout, first))
        for t in range(matrices):
            sort_columns(seen.h[t], ranks[t], ranks[matrices], row)
        normal_equations(seen, zero(row) + 1.0, normal)
        for t in range(seen.y.shape[0]):
            if t < matrices:
                for k in range(users):
                    loading = seen.resolution * (4.0 * normal.gram[t, k, k, 0] + seen.resolution)
                    normal.ridge[k, 0] = normal.ridge[k, 1] = loading
                factorize(normal, t)
                for n in range(users):
                    for k in range(users):
                        row[k, 0] = normal.factors[2 * k, 2 * n] if n <= k else zero(row)
                        row[k, 1] = -normal.factors[2 * k + 1, 2 * n] if n < k else zero(row)
                    for k in range(users):
                        for part in range(2):
                            scatter(h, (first, t, n, k, part), False, take(row, ranks[t, k], part))
            whiten(normal, normal.matched[t])
        store(normal.matched, y, layout, first)


def triangularize(problem: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Normalise the problem, and rotate it."""
    (count, slots, _), (_, matrices, _, users) = problem[0].shape, problem[1].shape
    y, h = (problem[0].new_empty(count, *x, users) for x in ([slots], [matrices, users]))
    noise, layout = problem[2].new_empty(count), Layout.of(y, users, False)
    outputs = view(y.mT), view(h), view(noise[:, None])

    def work(start: int, stop: int) -> None:
        seen = Observation.of(problem, layout, by_column=True)
        room = scratch(seen.y, matrices + 1, users), scratch(seen.y, users, 2)
        launch(_triangularize, start, stop, layout, seen, Normal.of(seen), *room, *outputs)

    run_parallel(work, count, grain=layout.problems)
    return y, h, noise
