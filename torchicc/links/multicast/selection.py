"""The search for a generator matrix G whose subcodes are good for all receivers."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from torchicc._core.allowance import searching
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
    _, k, n = subcodes.shape
    p = field.p
    shaping = coarse.basis()
    bases = lifted_basis(subcodes, field)[0] @ shaping
    shortest = shortest_vectors(bases)
    squared = (shortest.double() @ bases).square().sum((1, 2))
    harmless = (shortest[:, 0, :k] % p == 0).all(1)
    if harmless.any() and p**k <= _LISTED_WORDS:
        messages = torch.tensor(list(itertools.product(range(p), repeat=k))[1:])
        words = coarse.mod((messages @ subcodes[harmless] % p).double() / p @ shaping)
        squared[harmless] = words.square().sum(2).amin(1)
    return (squared * p ** (2 * k / n) / coarse.volume ** (2 / n)).round(decimals=_DIGITS)


def announced(trials: int, dimension: int, num_subcodes: int) -> AbstractContextManager[None]:
    """Tells a checkpoint's loader roughly how long a search takes. Most trials fail early."""
    seconds = trials * max(dimension, 8) ** 3 / 2**23 * num_subcodes**0.5
    return searching(f"the search among {trials} multicast codes", seconds)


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

    distinct = {frozen(subspace) for subspace in subspaces}
    ordered = tuple(sorted(distinct, key=lambda rows: (len(rows), rows)))
    shaping = _Shaping(frozen(coarse.basis()), coarse)
    with torch.device("cpu"), announced(trials, coarse.dimension, len(ordered)):
        return _search(p, shaping, ordered, trials, seed).clone()


@functools.lru_cache(maxsize=16)  # the systems of an experiment share one code
def _search(
    p: int, shaping: _Shaping, subspaces: tuple[Rows, ...], trials: int, seed: int
) -> Tensor:
    field = PrimeField(p)
    coarse = shaping.lattice
    spans = [torch.tensor(rows) for rows in subspaces]
    n = coarse.dimension
    length = spans[0].shape[1]

    def distances(span: Tensor, matrices: Tensor) -> Tensor:
        return normalized_distances(field.matmul(span, matrices), field, coarse)

    best = random_full_rank(field, length, n, stream(seed, "multicast start"))
    best_scores = torch.cat([distances(span, best[None]) for span in spans])
    round_size = min(max(32, trials // 32), 1024)
    for start in range(1, trials, round_size):
        generator = stream(seed, "multicast code", 0, start)
        count = min(round_size, trials - start)
        weakest_first = best_scores.argsort(stable=True).tolist()
        spared = []
        if start > 1:  # the first round draws all of G anew
            spared = [spans[index] for index in weakest_first[1:]]
        directions = _sparing_directions(field, spared, length, generator)
        steps = torch.randint(p, (count, len(directions), n), generator=generator)
        candidates = field.add(best, field.matmul(directions.T, steps))
        candidates = candidates[field.independent_rows(candidates).all(1)]
        scores = torch.zeros(len(candidates), len(spans), dtype=torch.float64)
        for index in weakest_first:  # most candidates already fail at the weakest receiver
            if len(candidates) == 0:
                break
            scores[:, index] = distances(spans[index], candidates)
            survives = scores[:, index] >= best_scores.min()
            candidates = candidates[survives]
            scores = scores[survives]
        for candidate, candidate_scores in zip(candidates, scores, strict=True):
            if sorted(candidate_scores.tolist()) > sorted(best_scores.tolist()):
                best = candidate
                best_scores = candidate_scores
    return best


def _sparing_directions(
    field: PrimeField, subspaces: list[Tensor], length: int, generator: torch.Generator
) -> Tensor:
    """Directions in which G can move and leave a random choice of the subcodes as they are."""
    directions = torch.eye(length).long()
    for index in torch.randperm(len(subspaces), generator=generator).tolist():
        remaining = field.null_space(field.matmul(subspaces[index], directions.T))
        if len(remaining):
            directions = field.matmul(remaining, directions)
    return directions


def random_full_rank(
    field: PrimeField, rows: int, columns: int, generator: torch.Generator
) -> Tensor:
    """A uniform matrix with independent rows."""
    while True:
        matrix = torch.randint(field.p, (rows, columns), generator=generator, device="cpu")
        if field.rank(matrix) == rows:
            return matrix
