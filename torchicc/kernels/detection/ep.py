"""The twins of `EP.belief` and of `LMMSE.belief`, which is EP's first cavity with round sites."""

from typing import Any

from torch import Tensor

from torchicc.kernels.buffers import Buffer, launch, scratch, view, zero
from torchicc.kernels.detection.denoisers import (
    Alphabet,
    Table,
    denoise,
    load_table,
    prior_moments,
    share_evidence,
)
from torchicc.kernels.detection.gram import Normal, factorize, normal_equations, whiten
from torchicc.kernels.detection.observation import Layout, Observation, load_observation, store
from torchicc.kernels.lanes import maximum
from torchicc.kernels.runtime import kernel, run_parallel, step


@step
def cavity(
    normal: Normal, t: int, sites: Buffer, least: Any, scale: Any, work: Buffer, out: Buffer
) -> None:
    """The beliefs `out [K, 4]` of slot t, from the factors for its `sites [K, 4]`.

    Σ_kk is the energy of row k of L⁻ᵀ. In (Σ·gram)_kk = 1 − λ_k·Σ_kk, the share of that row's
    diagonal is taken from the pivot, so that no digits are lost when a site is sharp.
    """
    gram, users = normal.gram[t], sites.shape[0]
    for k in range(users):
        out[k, 0], out[k, 1] = sites[k, 0] / sites[k, 2], sites[k, 1] / sites[k, 3]
    for k in range(users):
        re, im = normal.matched[t, k, 0], normal.matched[t, k, 1]
        for j in range(users):
            re -= gram[k, j, 0] * out[j, 0] - gram[k, j, 1] * out[j, 1]
            im -= gram[k, j, 0] * out[j, 1] + gram[k, j, 1] * out[j, 0]
        work[k, 0], work[k, 1] = re, im
    whiten(normal, work)
    for k in range(users):
        for axis in range(2):
            row = normal.factors[2 * (users + k) + axis]
            own = row[2 * k + axis] * row[2 * k + axis]
            tail = row[2 * k + 1] * row[2 * k + 1] if axis == 0 else zero(work)
            correction = row[2 * k] * work[k, 0] + row[2 * k + 1] * work[k, 1]
            for j in range(k + 1, users):
                re, im = row[2 * j], row[2 * j + 1]
                tail += re * re + im * im
                correction += re * work[j, 0] + im * work[j, 1]
            weight = 1.0 / (maximum(own + tail, least) * scale)
            kept = maximum(normal.pivots[k, axis] * own - normal.ridge[k, axis] * tail, 0.0)
            out[k, axis] = (correction + kept * out[k, axis]) * weight
            out[k, axis + 2] = kept * weight


@step
def start_sites(moments: Buffer, sites: Buffer, linear: bool, smallest: float) -> None:
    """Sites with the prior's moments. If `linear`, both axes get their mean variance."""
    for t in range(sites.shape[0]):
        for k in range(sites.shape[1]):
            for axis in range(2):
                if linear:
                    precision = 2.0 / maximum(moments[t, k, 2] + moments[t, k, 3], smallest)
                else:
                    precision = 1.0 / (moments[t, k, axis + 2] + smallest)
                sites[t, k, axis], sites[t, k, axis + 2] = (
                    precision * moments[t, k, axis],
                    precision,
                )


@step
def match_moments(
    beliefs: Buffer, moments: Buffer, sites: Buffer, settings: Buffer, smallest: float
) -> None:
    """The update of `ep_iteration`. Where it leaves no precision, the old site stays."""
    damping, min_precision = settings[0], settings[2]
    for t in range(sites.shape[0]):
        for k in range(sites.shape[1]):
            belief, site = beliefs[t, k], sites[t, k]
            for axis in range(2):
                mean, variance = moments[t, k, axis], moments[t, k, axis + 2] + smallest
                precision = maximum(1.0 / variance - belief[axis + 2], min_precision)
                shift = mean * (precision + belief[axis + 2]) - belief[axis]
                weight = damping * (precision > 0.0)
                site[axis] = (1.0 - weight) * site[axis] + weight * shift
                site[axis + 2] = (1.0 - weight) * site[axis + 2] + weight * precision


@kernel()
def _expect(
    start: int,
    stop: int,
    layout: Layout,
    seen: Observation,
    table: Table,
    normal: Normal,
    settings: Buffer,
    linear: bool,
    smallest: float,
    nodes: Buffer,
    work: Buffer,
    out: Buffer,
) -> None:
    beliefs, moments, sites = nodes[0], nodes[1], nodes[2]
    alike = max(normal.gram.shape[0], table.points.shape[0], table.prior.shape[0]) == 1
    for first in range(start, stop, layout.problems):
        noise = load_observation(seen, layout, first)
        load_table(table, layout, first, first > start)
        normal_equations(seen, 2.0 / noise, normal)
        prior_moments(table, beliefs, moments)
        start_sites(moments, sites, linear, smallest)
        least = 0.5 * seen.resolution * noise if linear else zero(work) + 1e-20
        for i in range(settings.shape[0]):
            if i > 0:
                share_evidence(table, beliefs)
                denoise(table, beliefs, moments)
                match_moments(beliefs, moments, sites, settings[i - 1], smallest)
            for t in range(sites.shape[0]):
                if t == 0 or i > 0 or not alike:
                    for k in range(layout.groups):
                        rounding = 2.0 * seen.resolution * normal.gram[t, k, k, 0]
                        normal.ridge[k, 0] = maximum(sites[t, k, 2], rounding)
                        normal.ridge[k, 1] = maximum(sites[t, k, 3], rounding)
                    factorize(normal, t)
                cavity(normal, t, sites[t], least, settings[i, 1], work, beliefs[t])
        store(beliefs, out, layout, first)


def expect(
    problem: tuple[Tensor, Tensor, Tensor],
    alphabet: Alphabet,
    settings: Tensor | None,
    smallest_variance: float,
) -> Tensor:
    """The beliefs `[B, K, T, 4]` of EP, or without `settings` those of LMMSE."""
    y, h, noise = problem
    (count, slots, _), users = y.shape, h.shape[-1]
    layout, linear = Layout.of(y, users, False), settings is None
    beliefs = noise.new_empty(count, users, slots, 4)
    schedule = view(noise.new_ones(1, 3) if settings is None else settings.to(noise.dtype))
    out = view(beliefs)

    def work(start: int, stop: int) -> None:
        seen = Observation.of(problem, layout, by_column=True)
        inputs = layout, seen, Table.of(alphabet, layout, slots), Normal.of(seen), schedule
        room = scratch(out, 3, slots, users, 4), scratch(out, users, 2)
        launch(_expect, start, stop, *inputs, linear, smallest_variance, *room, out)

    run_parallel(work, count, grain=layout.problems)
    return beliefs
