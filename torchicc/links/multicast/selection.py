"""The search for a generator matrix G whose subcodes are good for all receivers."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc.algebra import PrimeField
from torchicc.lattices import Lattice, shortest_vectors
from torchicc.lattices.nested import lifted_basis
from torchicc.streams import stream

_LISTED_WORDS = 1024
_DIGITS = 9  # equal distances must tie on every machine

Rows = tuple[tuple[float, ...], ...]


@dataclasses.dataclass(frozen=True)
class _Shaping:
    """A coarse lattice as the key of a cache. It keeps its own, fast, nearest-point rule."""

    basis: Rows
    lattice: Lattice = dataclasses.field(compare=False)


def normalized_distances(subcodes: Tensor, field: PrimeField, coarse: Lattice) -> Tensor:
    """d²/volume^(2/n) of the lattices of `subcodes [B, k, n]`, which have independent rows.

    A coarse vector causes no error, so d leaves those out if the subcode has at most 1024 words.
    """
    (_, k, n), p, shaping = subcodes.shape, field.p, coarse.basis()
    bases = lifted_basis(subcodes, field)[0] @ shaping
    shortest = shortest_vectors(bases)
    squared = (shortest.double() @ bases).square().sum((1, 2))
    harmless = (shortest[:, 0, :k] % p == 0).all(1)
    if harmless.any() and p**k <= _LISTED_WORDS:
        messages = torch.tensor(list(itertools.product(range(p), repeat=k))[1:])
        words = coarse.mod((messages @ subcodes[harmless] % p).double() / p @ shaping)
        squared[harmless] = words.square().sum(2).amin(1)
    return (squared * p ** (2 * k / n) / coarse.volume ** (2 / n)).round(decimals=_DIGITS)


def search_matrix(
    p: int, coarse: Lattice, subspaces: Sequence[Tensor], trials: int, seed: int
) -> Tensor:
    """Of `trials` random G `[L, n]`, the one whose worst subcode has the best normalised distance.

    Ties go to the next worst. Each round redraws the worst subcode of the best G so far and keeps
    some of the others, which beats waiting for all to be good at once.

    Each of `subspaces`, `[k, L]`, spans the messages that one receiver cannot tell apart.
    """

    def frozen(matrix: Tensor) -> Rows:
        return tuple(map(tuple, matrix.tolist()))

    distinct = tuple(sorted(set(map(frozen, subspaces)), key=lambda rows: (len(rows), rows)))
    with torch.device("cpu"):
        return _search(p, _Shaping(frozen(coarse.basis()), coarse), distinct, trials, seed).clone()


@functools.lru_cache(maxsize=16)  # the systems of an experiment share one code
def _search(
    p: int, shaping: _Shaping, subspaces: tuple[Rows, ...], trials: int, seed: int
) -> Tensor:
    field, coarse = PrimeField(p), shaping.lattice
    spans = [torch.tensor(rows) for rows in subspaces]
    n, length = coarse.dimension, spans[0].shape[1]
    best = random_full_rank(field, length, n, stream(seed, "multicast start"))
    record = torch.cat(
        [normalized_distances(field.matmul(s, best)[None], field, coarse) for s in spans]
    )
    size = min(max(32, trials // 32), 1024)
    for start in range(1, trials, size):
        generator, count = stream(seed, "multicast code", 0, start), min(size, trials - start)
        order = record.argsort(stable=True).tolist()
        spared = [spans[index] for index in order[1:]] if start > 1 else []
        directions = _sparing(field, spared, length, generator)
        steps = torch.randint(p, (count, len(directions), n), generator=generator)
        candidates = field.add(best, field.matmul(directions.T, steps))
        candidates = candidates[field.independent_rows(candidates).all(1)]
        scores = torch.zeros(len(candidates), len(spans), dtype=torch.float64)
        for index in order:  # most candidates already fail at the weakest receiver
            if len(candidates):
                subcodes = field.matmul(spans[index], candidates)
                scores[:, index] = normalized_distances(subcodes, field, coarse)
                alive = scores[:, index] >= record.min()
                candidates, scores = candidates[alive], scores[alive]
        ranked = [row.sort().values.tolist() for row in (record, *scores)]
        if winner := ranked.index(max(ranked)):
            best, record = candidates[winner - 1], scores[winner - 1]
    return best


def _sparing(
    field: PrimeField, subspaces: list[Tensor], length: int, generator: torch.Generator
) -> Tensor:
    """Directions in which G can move and leave a random choice of the subcodes as they are."""
    directions = torch.eye(length).long()
    for index in torch.randperm(len(subspaces), generator=generator).tolist():
        left = field.null_space(field.matmul(subspaces[index], directions.T))
        if len(left):
            directions = field.matmul(left, directions)
    return directions


def random_full_rank(
    field: PrimeField, rows: int, columns: int, generator: torch.Generator
) -> Tensor:
    """A uniform matrix with independent rows."""
    while True:
        matrix = torch.randint(field.p, (rows, columns), generator=generator, device="cpu")
        if field.rank(matrix) == rows:
            return matrix
