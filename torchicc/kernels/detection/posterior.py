"""From beliefs to everything that a detector returns: the twin of `BlockDenoiser.posterior`."""

from torch import Tensor

from torchicc.kernels.buffers import Buffer, gather, launch, scatter, scratch, view, zero
from torchicc.kernels.detection.denoisers import (
    Alphabet,
    Table,
    likelihood,
    load_table,
    read,
    share_evidence,
)
from torchicc.kernels.detection.observation import Layout
from torchicc.kernels.lanes import exp, log, maximum
from torchicc.kernels.runtime import inline, kernel, run_parallel, step

Outputs = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]
"""LLRs `[B, K, T, bits]`, data logits `[B, K, T, V]`, computing logits `[B, K, S]`, and, if
S = 1, the means and the variances `[B, K, T]`."""


def empty_outputs(like: Tensor, shape: tuple[int, ...], alphabet: Alphabet) -> Outputs:
    """Room for the outputs of `shape` = (B, K, T)."""
    computing, order = alphabet[0].shape[3:5]
    return (
        like.new_empty(*shape, order.bit_length() - 1),
        like.new_empty(*shape, order),
        like.new_empty(*shape[:2], computing),
        like.new_empty(shape, dtype=like.dtype.to_complex()),
        like.new_empty(shape),
    )


@inline
def log_softmax(logits: Buffer) -> None:
    """Normalise in place."""
    top, mass = logits[0], zero(logits)
    for v in range(logits.shape[0]):
        top = maximum(top, logits[v])
    for v in range(logits.shape[0]):
        mass += exp(logits[v] - top)
    mass = log(mass)
    for v in range(logits.shape[0]):
        logits[v] = logits[v] - top - mass


@step
def write_user(
    table: Table, data: Buffer, out: tuple[Buffer, ...], layout: Layout, first: int, g: int
) -> None:
    """Write group g's outputs, from `table.evidence` and unnormalised logits `data [T, G, V]`."""
    llr, logits, computing_logits, mean, variance = out
    order, bits, computing = data.shape[2], llr.shape[3], table.evidence[g]
    k, across = g * layout.users, layout.across_users
    log_softmax(computing)
    for s in range(computing.shape[0]):
        scatter(computing_logits, (first, k, s), across, computing[s])
    for t in range(data.shape[0]):
        row = data[t, g]
        log_softmax(row)
        for v in range(order):
            scatter(logits, (first, k, t, v), across, row[v])
        for bit in range(bits):
            mask = order >> (bit + 1)
            top_zero, top_one, zeros, ones = row[0], row[mask], zero(row), zero(row)
            for rest in range(order // 2):
                v = rest + (rest & -mask)  # with a 0 put in at this bit
                top_zero, top_one = maximum(top_zero, row[v]), maximum(top_one, row[v + mask])
            for rest in range(order // 2):
                v = rest + (rest & -mask)
                zeros += exp(row[v] - top_zero)
                ones += exp(row[v + mask] - top_one)
            scatter(llr, (first, k, t, bit), across, top_one - top_zero + log(ones / zeros))
        if computing.shape[0] == 1:
            x, re, im, spread = table.points[t, g], zero(row), zero(row), zero(row)
            for v in range(order):
                row[v] = exp(row[v])
                re, im = re + row[v] * x[v, 0], im + row[v] * x[v, 1]
            for v in range(order):
                miss_re, miss_im = x[v, 0] - re, x[v, 1] - im
                spread += row[v] * (miss_re * miss_re + miss_im * miss_im)
            scatter(mean, (first, k, t, 0), across, re)
            scatter(mean, (first, k, t, 1), across, im)
            scatter(variance, (first, k, t), across, spread)


@kernel()
def _conclude(
    start: int,
    stop: int,
    layout: Layout,
    table: Table,
    all_beliefs: Buffer,
    beliefs: Buffer,
    data: Buffer,
    out: tuple[Buffer, ...],
) -> None:
    slots, groups, order = table.others.shape
    logits, size, across = table.logits, data.shape[2], layout.across_users
    for first in range(start, stop, layout.problems):
        load_table(table, layout, first, first > start)
        for g in range(groups):
            for t in range(slots):
                for field in range(4):
                    index = first, g * layout.users, t, field
                    beliefs[t, g, field] = gather(all_beliefs, index, across)
        share_evidence(table, beliefs)
        for g in range(groups):
            for t in range(slots):
                others, best = table.others[t, g], zero(data) - 1e30
                for s in range(order):
                    best = maximum(
                        best, likelihood(table, t, g, s, read(beliefs[t, g]), zero(data))
                    )
                for v in range(size):
                    top, mass = zero(data) - 1e30, zero(data)
                    for s in range(order):
                        logits[s * size + v] = logit = logits[s * size + v] - best + others[s]
                        top = maximum(logit, top)
                    if order > 1:
                        for s in range(order):
                            mass += exp(logits[s * size + v] - top)
                        top += log(mass)
                    data[t, g, v] = top
            write_user(table, data, out, layout, first, g)


def conclude(beliefs: Tensor, alphabet: Alphabet) -> Outputs:
    """The outputs for `beliefs [B, K, T, 4]`. The alphabet is a whole table, not two axes."""
    count, users, slots, _ = beliefs.shape
    outputs = empty_outputs(beliefs, (count, users, slots), alphabet)
    layout = Layout.of(beliefs, users, users >= 32)
    source, out = view(beliefs), tuple(map(view, outputs))

    def work(start: int, stop: int) -> None:
        table = Table.of(alphabet, layout, slots)
        room = (scratch(source, slots, layout.groups, size) for size in (4, out[1].shape[3]))
        launch(_conclude, start, stop, layout, table, source, *room, out)

    run_parallel(work, count, grain=layout.problems)
    return outputs
