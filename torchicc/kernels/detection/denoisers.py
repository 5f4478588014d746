"""The twins of the denoisers in `torchicc.detection.denoisers`.

A belief is four vectors: the shifts, then the precisions, of the real and the imaginary axis.
Moments are four too: the means, then the variances.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchicc.kernels.buffers import Buffer, gather, scratch, view, zero
from torchicc.kernels.detection.observation import Layout
from torchicc.kernels.lanes import EXP_LIMIT, exp, log, maximum, minimum
from torchicc.kernels.runtime import inline, step

Alphabet = tuple[Tensor, Tensor, bool, bool]
"""Points `[B, K, T, S, V, 2]`, log-priors `[B, K, T, V, 1 or 2]`, whether the two axes are
independent, with V levels and a prior each, and whether the channel is real.
B, K and T may be 1."""


class Table(NamedTuple):
    """An alphabet, and its vectors for the problems at hand."""

    all_points: Buffer
    all_prior: Buffer
    separable: bool
    real: bool
    points: Buffer  # [T or 1, G or 1, S·V, 2]
    prior: Buffer  # [T or 1, G or 1, V, 1 or 2]
    others: Buffer  # what the other slots say about the computing symbol, [T, G, S]
    evidence: Buffer  # what all slots say about it, [G, S]
    logits: Buffer  # [S·V]

    @classmethod
    def of(cls, alphabet: Alphabet, layout: Layout, slots: int) -> "Table":
        points, prior = view(alphabet[0].flatten(3, 4)), view(alphabet[1])
        vectors = [
            scratch(points, x.shape[2], layout.groups if x.shape[1] > 1 else 1, *x.shape[3:])
            for x in (points, prior)
        ]
        order, groups = alphabet[0].shape[3], layout.groups
        work = (slots, groups, order), (groups, order), (points.shape[3],)
        return cls(points, prior, *alphabet[2:], *vectors, *(scratch(points, *x) for x in work))


@step
def _load(source: Buffer, vectors: Buffer, layout: Layout, first: int) -> None:
    slots, groups, entries, axes = vectors.shape
    for t in range(slots):
        for g in range(groups):
            for entry in range(entries):
                for axis in range(axes):
                    index = first, g * layout.users, t, entry, axis
                    vectors[t, g, entry, axis] = gather(source, index, layout.across_users)


@step
def load_table(table: Table, layout: Layout, first: int, again: bool) -> None:
    """Load the alphabet of the problems from `first` on. What they all share is loaded once."""
    if table.all_points.shape[0] > 1 or not again:
        _load(table.all_points, table.points, layout, first)
    if table.all_prior.shape[0] > 1 or not again:
        _load(table.all_prior, table.prior, layout, first)


@inline
def binary_moments(level: Any, shift: Any, prior_llr: Any) -> tuple[Any, Any]:
    """The mean and the variance of ±`level`: level·tanh(llr/2), through the sigmoid."""
    twice = level + level
    below = twice / (1.0 + exp(minimum(twice * shift + prior_llr, EXP_LIMIT)))
    return level - below, below * (twice - below)


@inline
def axis_moments(table: Table, t: int, g: int, belief: Any) -> Any:
    """The moments of square QAM."""
    points, prior, work = table.points[t, g], table.prior[t, g], table.logits
    means, variances = (zero(work), zero(work)), (zero(work), zero(work))
    for axis in range(2):
        shift, half = belief[axis], 0.5 * belief[axis + 2]
        top = zero(work) - 1e30
        for v in range(work.shape[0]):
            level = points[v, axis]
            work[v] = logit = level * (shift - half * level) + prior[v, axis]
            top = maximum(top, logit)
        mass = mean = variance = zero(work)
        for v in range(work.shape[0]):
            work[v] = weight = exp(work[v] - top)
            mass += weight
            mean += weight * points[v, axis]
        mean = mean / mass
        for v in range(work.shape[0]):
            miss = points[v, axis] - mean
            variance += work[v] * miss * miss
        means, variances = (means[1], mean), (variances[1], variance / mass)
    return means[0], means[1], variances[0], variances[1]


@inline
def likelihood(table: Table, t: int, g: int, s: int, belief: Any, offset: Any) -> Any:
    """Put log p(belief | s, v) + log p(v) + `offset` in row s of `logits`; return the largest."""
    points, prior = table.points[t, g], table.prior[t, g]
    half_re, half_im = 0.5 * belief[2], 0.5 * belief[3]
    top = zero(points) - 1e30
    for v in range(prior.shape[0]):
        pair = s * prior.shape[0] + v
        re, im = points[pair, 0], points[pair, 1]
        logit = offset + prior[v, 0] + re * (belief[0] - half_re * re)
        table.logits[pair] = logit = logit + im * (belief[1] - half_im * im)
        top = maximum(top, logit)
    return top


@inline
def block_moments(table: Table, t: int, g: int, belief: Any) -> Any:
    """The moments under `belief` in its own slot and `share_evidence`'s in the others."""
    points, others, work = table.points[t, g], table.others[t, g], table.logits
    top = zero(work) - 1e30
    for s in range(others.shape[0]):
        top = maximum(top, likelihood(table, t, g, s, belief, others[s]))
    for pair in range(work.shape[0]):
        work[pair] = exp(work[pair] - top)
    mass = re = im = square_re = square_im = zero(work)
    for pair in range(work.shape[0]):
        weight, x, y = work[pair], points[pair, 0], points[pair, 1]
        mass += weight
        re += weight * x
        im += weight * y
        square_re += weight * x * x
        square_im += weight * y * y
    share = 1.0 / mass
    re, im = re * share, im * share
    square_re, square_im = square_re * share - re * re, square_im * share - im * im
    return re, im, maximum(square_re, 0.0), maximum(square_re if table.real else square_im, 0.0)


@inline
def read(beliefs: Buffer) -> Any:
    """Four vectors, as a tuple."""
    return beliefs[0], beliefs[1], beliefs[2], beliefs[3]


@step
def share_evidence(table: Table, beliefs: Buffer) -> None:
    """Fill `evidence` and `others` from the nodes' `beliefs [T, G, 4]`."""
    others, evidence, work, size = table.others, table.evidence, table.logits, table.prior.shape[2]
    slots, groups, order = others.shape
    for g in range(groups if order > 1 else 0):
        for s in range(order):
            evidence[g, s] = 0.0
        for t in range(slots):
            belief, own, best = read(beliefs[t, g]), others[t, g], zero(work) - 1e30
            for s in range(order):
                own[s] = top = likelihood(table, t, g, s, belief, zero(work))
                best = maximum(best, top)
                for pair in range(s * size, (s + 1) * size):
                    work[pair] -= top
            for pair in range(work.shape[0]):
                work[pair] = exp(work[pair])
            for s in range(order):
                mass = zero(work)
                for pair in range(s * size, (s + 1) * size):
                    mass += work[pair]
                own[s] = own[s] - best + log(mass)
                evidence[g, s] += own[s]
        for t in range(slots):
            for s in range(order):
                others[t, g, s] = evidence[g, s] - others[t, g, s]


@step
def denoise(table: Table, beliefs: Buffer, out: Buffer) -> None:
    """The moments `out [T, G, 4]` of the nodes, once `share_evidence` has seen `beliefs`."""
    for t in range(out.shape[0]):
        for g in range(out.shape[1]):
            if table.separable:
                moments = axis_moments(table, t, g, read(beliefs[t, g]))
            else:
                moments = block_moments(table, t, g, read(beliefs[t, g]))
            for field in range(4):
                out[t, g, field] = moments[field]


@step
def prior_moments(table: Table, beliefs: Buffer, out: Buffer) -> None:
    """Clear `beliefs [T, G, 4]` and the evidence, and put the moments of the prior in `out`."""
    for t in range(out.shape[0]):
        for g in range(out.shape[1]):
            for field in range(4):
                beliefs[t, g, field] = 0.0
            for s in range(table.others.shape[2]):
                table.others[t, g, s] = 0.0
    denoise(table, beliefs, out)
