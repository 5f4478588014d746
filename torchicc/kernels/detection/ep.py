"""The twins of `EP.belief` and of `LMMSE.belief`, which is EP's first cavity with round sites."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchicc._core.tensors import resolution
from torchicc.kernels.buffers import Buffer, lane_count, launch, recycling, scratch, view
from torchicc.kernels.detection.cavity import cavity, cavity_adjoint, factorize_sites
from torchicc.kernels.detection.denoisers import (
    Table,
    denoise,
    denoise_adjoint,
    load_table,
    load_table_adjoint,
    prior_moments,
    share_evidence,
    share_evidence_adjoint,
    wanted,
)
from torchicc.kernels.detection.gram import Normal, normal_equations, normal_equations_adjoint
from torchicc.kernels.detection.observation import (
    Layout,
    Observation,
    fetch,
    load_adjoint,
    load_observation,
    load_observation_adjoint,
    store,
)
from torchicc.kernels.gradients import gradient_room, summed
from torchicc.kernels.indexing import clear, copy, zero
from torchicc.kernels.lanes import maximum
from torchicc.kernels.runtime import inline, kernel, run_parallel, step, without_subnormals

BELIEFS, MOMENTS, SITES = range(3)  # what the nodes hold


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
                sites[t, k, axis] = precision * moments[t, k, axis]
                sites[t, k, axis + 2] = precision


@inline
def start_sites_adjoint(nodes: Buffer, d_nodes: Buffer, linear: bool, smallest: float) -> None:
    """From the sites to the moments."""
    for t in range(nodes.shape[1]):
        for k in range(nodes.shape[2]):
            moments, site = nodes[MOMENTS, t, k], nodes[SITES, t, k]
            d_moments, d_site = d_nodes[MOMENTS, t, k], d_nodes[SITES, t, k]
            for axis in range(2):
                precision = site[axis + 2]
                d_precision = d_site[axis + 2] + d_site[axis] * moments[axis]
                d_moments[axis] = d_site[axis] * precision
                d_moments[axis + 2] = -d_precision * precision * precision
            if linear:
                share = 0.5 * (moments[2] + moments[3] > smallest)
                d_moments[2] = d_moments[3] = share * (d_moments[2] + d_moments[3])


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


@inline
def match_moments_adjoint(
    before: Buffer,
    moments: Buffer,
    d_nodes: Buffer,
    settings: Buffer,
    d_settings: Buffer,
    smallest: float,
) -> None:
    """From the new sites to the `moments`, and to the beliefs and sites of the nodes `before`."""
    damping, min_precision = settings[0], settings[2]
    for t in range(moments.shape[0]):
        for k in range(moments.shape[1]):
            belief, site = before[BELIEFS, t, k], before[SITES, t, k]
            d_belief, d_site = d_nodes[BELIEFS, t, k], d_nodes[SITES, t, k]
            d_moments = d_nodes[MOMENTS, t, k]
            for axis in range(2):
                mean, sharpness = moments[t, k, axis], 1.0 / (moments[t, k, axis + 2] + smallest)
                precision = maximum(sharpness - belief[axis + 2], min_precision)
                shift = mean * (precision + belief[axis + 2]) - belief[axis]
                d_new = (precision > 0.0) * d_site[axis], (precision > 0.0) * d_site[axis + 2]
                d_settings[0] += d_new[0] * (shift - site[axis]) + d_new[1] * (
                    precision - site[axis + 2]
                )
                d_shift, d_precision = damping * d_new[0], damping * (d_new[1] + mean * d_new[0])
                d_site[axis] -= d_shift
                d_site[axis + 2] -= damping * d_new[1]
                d_sharpness = (precision > min_precision) * d_precision
                d_settings[2] += d_precision - d_sharpness
                d_belief[axis], d_belief[axis + 2] = -d_shift, mean * d_shift - d_sharpness
                d_moments[axis] = d_shift * (precision + belief[axis + 2])
                d_moments[axis + 2] = -d_sharpness * sharpness * sharpness


@inline
def _alike(normal: Normal, table: Table) -> bool:
    """Whether all slots start from one matrix."""
    return max(normal.gram.shape[0], table.points.shape[0], table.prior.shape[0]) == 1


@inline
def _least_variance(seen: Observation, linear: bool) -> Any:
    return 0.5 * seen.resolution * seen.levels[1] if linear else zero(seen.y) + 1e-20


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
    past: Buffer,
    past_others: Buffer,
    out: Buffer,
) -> None:
    """If `past` has room for the nodes of each iteration, it is filled in place of `out`."""
    beliefs, moments, sites = nodes[BELIEFS], nodes[MOMENTS], nodes[SITES]
    for first in range(start, stop, layout.problems):
        noise = load_observation(seen, layout, first)
        load_table(table, layout, first, first > start)
        normal_equations(seen, 2.0 / noise, normal)
        prior_moments(table, beliefs, moments)
        start_sites(moments, sites, linear, smallest)
        least = _least_variance(seen, linear)
        for i in range(settings.shape[0]):
            if i > 0:
                share_evidence(table, beliefs)
                denoise(table, beliefs, moments)
                match_moments(beliefs, moments, sites, settings[i - 1], smallest)
            for t in range(sites.shape[0]):
                if t == 0 or i > 0 or not _alike(normal, table):
                    factorize_sites(normal, t, sites[t], seen.resolution)
                cavity(normal, t, sites[t], least, settings[i, 1], work, beliefs[t])
            if past.shape[0]:
                copy(nodes, past[i])
                copy(table.others, past_others[i])
        if not past.shape[0]:
            store(beliefs, out, layout, first)


@kernel()
def _expect_adjoint(start: int, stop: int, forward: Any, gradients: Any) -> None:
    """Each iteration's factors are made again, since they are too large to keep."""
    layout, seen, table, normal, settings, linear, smallest, nodes, work, past, others, d_out = (
        forward
    )
    d_seen, d_table, d_normal, d_all_settings, d_settings, d_nodes = gradients
    with_gram = d_seen.all_h.shape[0] + d_seen.all_noise.shape[0] > 0
    last, slots = settings.shape[0] - 1, nodes.shape[1]
    for first in range(start, stop, layout.problems):
        _expect(first, first + 1, *forward)
        fetch(d_out, d_nodes[BELIEFS], layout, first)
        clear(d_nodes[SITES])
        if with_gram:
            clear(d_normal.gram)
        clear(d_normal.matched)
        least, d_log_least = _least_variance(seen, linear), zero(work)
        for i in range(last, -1, -1):
            with_sites = i > 0 or with_gram or wanted(d_table)
            for t in range(slots - 1, -1, -1):
                sites, scale = past[i, SITES, t], settings[i, 1]
                new_matrix = t == slots - 1 or i > 0 or not _alike(normal, table)
                if i < last or t < slots - 1:
                    if new_matrix:
                        factorize_sites(normal, t, sites, seen.resolution)
                    cavity(normal, t, sites, least, scale, work, nodes[BELIEFS, t])
                parts = new_matrix, with_sites, with_gram
                d_logs = cavity_adjoint(
                    normal,
                    d_normal,
                    t,
                    sites,
                    d_nodes[SITES, t],
                    past[i, BELIEFS, t],
                    d_nodes[BELIEFS, t],
                    least,
                    scale,
                    parts,
                )
                d_settings[0, 0, i, 1] += d_logs[0] / scale
                d_log_least += d_logs[1]
            if i > 0:
                beliefs = past[i - 1, BELIEFS]
                match_moments_adjoint(
                    past[i - 1],
                    past[i, MOMENTS],
                    d_nodes,
                    settings[i - 1],
                    d_settings[0, 0, i - 1],
                    smallest,
                )
            elif wanted(d_table):
                beliefs = nodes[BELIEFS]
                clear(beliefs)
                start_sites_adjoint(past[0], d_nodes, linear, smallest)
            else:
                break
            copy(others[i], table.others)
            for t in range(slots):
                denoise_adjoint(
                    table, d_table, t, beliefs[t], d_nodes[BELIEFS, t], d_nodes[MOMENTS, t]
                )
            if i > 0:
                share_evidence_adjoint(table, d_table, beliefs, d_nodes[BELIEFS])
        clear(d_table.others)
        noise = seen.levels[1]
        d_log_weight = normal_equations_adjoint(seen, d_seen, 2.0 / noise, d_normal, with_gram)
        load_observation_adjoint(seen, d_seen, (d_log_least - d_log_weight) / noise, layout, first)
        load_table_adjoint(d_table, layout, first)
        load_adjoint(d_all_settings, d_settings, layout, first)


def _arguments(inputs: Sequence[Any], linear: bool, kept: int, out: Buffer) -> tuple[Any, ...]:
    """What `_expect` takes, with room to keep that many iterations."""
    y, h, noise, points, prior, settings, separable, real, smallest = inputs
    slots, users = y.shape[1], h.shape[-1]
    layout = Layout.of(y, users, False)
    seen = Observation.of((y, h, noise), layout, by_column=True)
    table = Table.of((points, prior, separable, real), layout, slots)
    nodes = 3, slots, users, 4
    shapes = nodes, (users, 2), (kept, *nodes), (kept, *table.others.shape)
    room = (scratch(out, *shape) for shape in shapes)
    return layout, seen, table, Normal.of(seen), view(settings), linear, smallest, *room, out


def expect(*inputs: Any, linear: bool = False) -> Tensor:
    """The beliefs `[B, K, T, 4]`, for the arguments of the operator `torchicc::expect`."""
    y, h, noise = inputs[:3]
    beliefs = noise.new_empty(len(y), h.shape[-1], y.shape[1], 4)
    out = view(beliefs)

    @recycling()
    def work(start: int, stop: int) -> None:
        launch(_expect, start, stop, *_arguments(inputs, linear, 0, out))

    run_parallel(work, len(y), grain=lane_count(y.dtype))
    return beliefs


def expect_adjoint(
    d_beliefs: Tensor, wants: Sequence[bool], *inputs: Any, linear: bool = False
) -> list[Tensor]:
    """The gradients of the six tensors among `inputs`."""
    y, h, noise, points, prior, settings, separable, real, _ = inputs
    shared = points, prior, settings[None, None, None]
    d = gradient_room(len(y), (y, h, noise, *shared), wants)
    d_out = view(d_beliefs)

    @without_subnormals()
    @recycling()
    def work(start: int, stop: int) -> None:
        forward = _arguments(inputs, linear, len(settings), d_out)
        layout, seen = forward[:2]
        d_seen = Observation.of((d[0], d[1], d[2]), layout)
        d_table = Table.of((d[3], d[4], separable, real), layout, y.shape[1])
        room = scratch(d_out, 1, 1, *settings.shape), scratch(d_out, 3, y.shape[1], h.shape[-1], 4)
        gradients = d_seen, d_table, Normal.of(seen), view(d[5]), *room
        launch(_expect_adjoint, start, stop, forward, gradients, like=d_out)

    run_parallel(work, len(y), grain=lane_count(y.dtype))
    d_points, d_prior, d_settings = map(summed, d[3:], shared)
    return [*d[:3], d_points, d_prior, d_settings.flatten(0, 3)]


def _one_iteration(inputs: Sequence[Any]) -> tuple[Any, ...]:
    noise = inputs[2]
    return *inputs[:5], noise.new_ones(1, 3), *inputs[5:], resolution(noise.dtype)


def equalize(*inputs: Any) -> Tensor:
    """The beliefs `[B, K, T, 4]`, for the arguments of the operator `torchicc::equalize`."""
    return expect(*_one_iteration(inputs), linear=True)


def equalize_adjoint(d_beliefs: Tensor, wants: Sequence[bool], *inputs: Any) -> list[Tensor]:
    """The gradients of the five tensors among `inputs`."""
    return expect_adjoint(d_beliefs, [*wants, False], *_one_iteration(inputs), linear=True)[:5]
