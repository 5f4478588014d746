"""The twin of `GaBP.belief`: all iterations on one set of vectors, while they are in cache."""

from typing import Any

from torch import Tensor

from torchicc.kernels.buffers import Buffer, lane_count, launch, scratch, view, zero
from torchicc.kernels.detection.denoisers import (
    Alphabet,
    Table,
    axis_moments,
    binary_moments,
    block_moments,
    load_table,
    prior_moments,
    share_evidence,
)
from torchicc.kernels.detection.observation import Layout, Observation, load_observation, store
from torchicc.kernels.lanes import BYTES, lane_sum, maximum
from torchicc.kernels.runtime import inline, kernel, run_parallel, step

MEAN_RE, MEAN_IM, VARIANCE, SHIFT_RE, SHIFT_IM, PRECISION = range(6)  # what an edge holds
CACHE = 2**19  # bytes


@inline
def soft_cancel(
    y: Buffer, h: Buffer, edges: Buffer, total: Buffer, noise: Any, scale: Any, across: bool
) -> None:
    """Renew the messages of one antenna's `edges [G, 6]`, and add them to `total [G, 4]`."""
    re = im = interference = zero(h)
    for g in range(h.shape[0]):
        a, b, edge = h[g, 0], h[g, 1], edges[g]
        re += a * edge[MEAN_RE] - b * edge[MEAN_IM]
        im += a * edge[MEAN_IM] + b * edge[MEAN_RE]
        interference += (a * a + b * b) * edge[VARIANCE]
    if across:
        re, im, interference = lane_sum(re), lane_sum(im), lane_sum(interference)
    re, im = y[0] - re, y[1] - im
    for g in range(h.shape[0]):
        a, b, edge = h[g, 0], h[g, 1], edges[g]
        gain = a * a + b * b
        weight = 2 * scale / (maximum(interference - gain * edge[VARIANCE], 0.0) + noise)
        shift_re = (gain * edge[MEAN_RE] + a * re + b * im) * weight
        shift_im = (gain * edge[MEAN_IM] + a * im - b * re) * weight
        edge[SHIFT_RE], edge[SHIFT_IM], edge[PRECISION] = shift_re, shift_im, gain * weight
        total[g, 0] += shift_re
        total[g, 1] += shift_im
        total[g, 2] += gain * weight


@inline
def damp(edge: Buffer, re: Any, im: Any, variance: Any, damping: Any) -> None:
    """Move an edge's moments towards the new ones."""
    edge[MEAN_RE] += damping[0] * (re - edge[MEAN_RE])
    edge[MEAN_IM] += damping[0] * (im - edge[MEAN_IM])
    edge[VARIANCE] += damping[1] * (variance - edge[VARIANCE])


@inline
def denoise_edges(table: Table, t: int, edges: Buffer, total: Buffer, damping: Any) -> None:
    """Denoise the extrinsic belief of each of one antenna's `edges [G, 6]`."""
    if table.separable and table.logits.shape[0] == 2:
        level = table.points[0, 0, 0, 0]
        for g in range(edges.shape[0]):
            edge, prior = edges[g], table.prior[t, g]
            re = binary_moments(level, total[g, 0] - edge[SHIFT_RE], prior[0, 0] - prior[1, 0])
            im = binary_moments(level, total[g, 1] - edge[SHIFT_IM], prior[0, 1] - prior[1, 1])
            damp(edge, re[0], im[0], re[1] + im[1], damping)
        return
    for g in range(edges.shape[0]):
        edge = edges[g]
        precision = total[g, 2] - edge[PRECISION]
        belief = total[g, 0] - edge[SHIFT_RE], total[g, 1] - edge[SHIFT_IM], precision, precision
        if table.separable:
            new = axis_moments(table, t, g, belief)
        else:
            new = block_moments(table, t, g, belief)
        damp(edge, new[0], new[1], new[2] + new[3], damping)


@step
def start_edges(moments: Buffer, edges: Buffer) -> None:
    """Give every edge its user's `moments [T, G, 4]`."""
    for t in range(edges.shape[0]):
        for n in range(edges.shape[1]):
            for g in range(edges.shape[2]):
                edge, start = edges[t, n, g], moments[t, g]
                edge[MEAN_RE], edge[MEAN_IM], edge[VARIANCE] = (
                    start[0],
                    start[1],
                    start[2] + start[3],
                )


@kernel()
def _propagate(
    start: int,
    stop: int,
    layout: Layout,
    seen: Observation,
    table: Table,
    settings: Buffer,
    shared_rows: int,
    edges: Buffer,
    total: Buffer,
    fresh: Buffer,
    out: Buffer,
) -> None:
    slots, antennas, groups, _ = edges.shape
    for first in range(start, stop, layout.problems):
        noise = load_observation(seen, layout, first)
        load_table(table, layout, first, first > start)
        prior_moments(table, fresh, total)
        start_edges(total, edges)
        for i in range(settings.shape[0]):
            if i > 0:
                share_evidence(table, total)
            before, now = settings[max(i - 1, 0)], settings[i]
            damping, floored = (zero(edges) + before[0], zero(edges) + before[1]), noise + now[3]
            for t in range(slots):
                for n in range(antennas):
                    if i > 0 and n < shared_rows:
                        denoise_edges(table, t, edges[t, n], total[t], damping)
                    y, h = seen.y[t, n], seen.h[t, n]
                    soft_cancel(y, h, edges[t, n], fresh[t], floored, now[2], layout.across_users)
                for g in range(groups):
                    old, new = total[t, g], fresh[t, g]
                    old[0], old[1], old[2], old[3] = new[0], new[1], new[2], new[2]
                    new[0] = new[1] = new[2] = 0.0
        store(total, out, layout, first)


def _layout(y: Tensor, users: int) -> Layout:
    """Problems fill the lanes, unless they are too few or would not fit the cache together."""
    (count, slots, antennas), lanes = y.shape, lane_count(y.dtype)
    large = 8 * BYTES * slots * antennas * users > CACHE and 2 * users > lanes
    return Layout.of(y, users, large or count < min(users, lanes))


def propagate(
    problem: tuple[Tensor, Tensor, Tensor], alphabet: Alphabet, settings: Tensor, front_end: str
) -> Tensor:
    """The beliefs `[B, K, T, 4]`. A problem from a front end is normalised already."""
    y, h, noise = problem
    (count, slots, antennas), users = y.shape, h.shape[-1]
    layout = _layout(y, users)
    # The last row of a triangle holds one user, so there is nothing to cancel in it.
    shared_rows = antennas - 1 if front_end == "qr" else antennas
    beliefs = noise.new_empty(count, users, slots, 4)
    out, schedule = view(beliefs), view(settings.to(noise.dtype))

    def work(start: int, stop: int) -> None:
        seen = Observation.of(problem, layout, normalize=front_end == "none")
        table = Table.of(alphabet, layout, slots)
        edges = scratch(out, slots, antennas, layout.groups, 6)
        totals = (scratch(out, slots, layout.groups, 4) for _ in range(2))
        launch(
            _propagate, start, stop, layout, seen, table, schedule, shared_rows, edges, *totals, out
        )

    run_parallel(work, count, grain=layout.problems)
    return beliefs
