"""Every receiver that there can be, and the search for a G that suits the worst of them."""

import itertools
import math

import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc.algebra import PrimeField
from torchicc.lattices import Lattice
from torchicc.lattices.search import MAX_DIMENSION
from torchicc.limits import TooLargeError
from torchicc.links.multicast.equations import identity
from torchicc.links.multicast.selection import announced, normalized_distances
from torchicc.streams import stream

_MOST_LISTED = 2**24  # entries
_MOST_SUBCODES = 2**13  # that one candidate is scored on
_MOST_SCORED = 2**22  # in a whole search
_AT_ONCE = 2**11
_SELF_DUAL = 4  # candidates
_LARGEST_SELF_DUAL_PRIME = 2**12


def count_receivers(p: int, num_messages: int, rank: int) -> int:
    """The number of subspaces of F_p^K of that dimension: the Gaussian binomial coefficient."""
    numerator = math.prod(p ** (num_messages - i) - 1 for i in range(rank))
    denominator = math.prod(p ** (rank - i) - 1 for i in range(rank))
    return int(numerator // denominator)


def all_receivers(p: int, num_messages: int, rank: int) -> Tensor:
    """The matrices `[N, rank, K]` of all the receivers that know `rank` independent equations.

    Matrices with the same row space are one receiver, which is given in reduced echelon form.

    >>> all_receivers(3, 2, 1).tolist()
    [[[1, 0]], [[1, 1]], [[1, 2]], [[0, 1]]]
    """
    p = PrimeField(p).p
    size = check_count("num_messages", num_messages, 1, MAX_DIMENSION)
    if check_count("rank", rank, 0) > size:
        raise ValueError(f"rank must be at most num_messages={size}, got {rank}")
    if count_receivers(p, size, rank) * rank * size > _MOST_LISTED:
        raise TooLargeError(
            f"the receivers of rank {rank} for {size} messages over F_{p} have over 2^24 entries; "
            "draw some at random, by giving their ranks as a link's side_information"
        )
    columns = torch.arange(size, device="cpu")
    receivers = []
    for chosen in itertools.combinations(range(size), rank):
        pivots = columns[list(chosen)]
        free = (columns > pivots[:, None]) & ~torch.isin(columns, pivots)
        places = p ** torch.arange(int(free.sum()), device="cpu")
        numbers = torch.arange(p ** len(places), device="cpu")
        matrices = identity(size)[pivots].repeat(len(numbers), 1, 1)
        matrices[:, free] = numbers[:, None] // places % p
        receivers.append(matrices)
    return torch.cat(receivers)


def search_universal(
    field: PrimeField,
    coarse: Lattice,
    num_messages: int,
    length: int,
    trials: int | None,
    seed: int,
) -> Tensor:
    """The G `[K·ℓ, n]` whose worst subcode, of all receivers', has the best normalised distance.

    Any one word lies in the subcode of some receiver with ℓ unknown messages, so the worst of
    those has the distance of the whole code. Receivers with fewer unknowns are tried one by one.
    """
    n = coarse.dimension
    p = field.p
    unknowns = range(1, min(length, num_messages))
    subcodes = 1 + sum(count_receivers(p, num_messages, count) for count in unknowns)
    if subcodes > _MOST_SUBCODES:
        raise TooLargeError(
            f"search='any' scores up to {_MOST_SUBCODES} subcodes, and message_length={length} has "
            "more; use shorter or fewer messages, or list the receivers in side_information"
        )
    if trials is None:
        trials = max(8, min(2**23 // n**3, 2**14) // subcodes)
    check_count("trials", trials, 1, min(2**20, _MOST_SCORED // subcodes))
    with torch.device("cpu"), announced(trials, n, subcodes):
        generator = stream(seed, "multicast universal")
        rows = num_messages * length
        spans = [
            torch.kron(all_receivers(p, num_messages, count), identity(length)[None])
            for count in unknowns
        ]
        best = identity(n)[:rows]
        best_score = -math.inf
        for start in range(0, trials, _AT_ONCE):
            shape = min(_AT_ONCE, trials - start), rows, n
            drawn = torch.randint(p, shape, generator=generator)
            self_dual = _self_dual(field, coarse, rows, generator) if start == 0 else []
            candidates = torch.cat((best[None], *self_dual, drawn))
            candidates = candidates[field.independent_rows(candidates).all(1)]
            scores = normalized_distances(candidates, field, coarse)
            scores *= p ** (2 * (min(length, num_messages) * length - rows) / n)
            for index in scores.argsort(descending=True, stable=True).tolist():
                if scores[index] <= best_score:
                    break
                worst = _worst_distance(field, coarse, spans, candidates[index], best_score)
                score = min(worst, float(scores[index]))
                if score > best_score:
                    best = candidates[index]
                    best_score = score
        return best


def _worst_distance(
    field: PrimeField, coarse: Lattice, spans: list[Tensor], matrix: Tensor, best_score: float
) -> float:
    """The least normalised distance of the subcodes, or the first that cannot beat `best_score`."""
    worst = math.inf
    for span in spans:
        for part in span.split(_AT_ONCE // 4):
            distances = normalized_distances(field.matmul(part, matrix), field, coarse)
            worst = min(worst, float(distances.min()))
            if worst <= best_score:
                return worst
    return worst


def _self_dual(
    field: PrimeField, coarse: Lattice, rows: int, generator: torch.Generator
) -> list[Tensor]:
    """Candidates `[1, n/2, n]` that are self-dual in the form of a unimodular coarse lattice.

    Their fine lattice is unimodular too. Over E8 it is E8 again, the densest packing in eight
    dimensions, which a random G all but never hits.
    """
    if 2 * rows != coarse.dimension or field.p > _LARGEST_SELF_DUAL_PRIME:
        return []
    basis = coarse.basis().cpu()
    gram = basis @ basis.T / coarse.volume ** (2 / coarse.dimension)
    if (gram - gram.round()).abs().max() > 1e-4:
        return []
    form = gram.round().long() % field.p
    candidates = []
    for _ in range(_SELF_DUAL):
        matrix = _self_orthogonal(field, form, rows, generator)
        if len(matrix) == rows:
            candidates.append(matrix[None])
    return candidates


def _self_orthogonal(
    field: PrimeField, form: Tensor, rows: int, generator: torch.Generator
) -> Tensor:
    """Up to `rows` random independent words, orthogonal in `form` to themselves and each other."""
    n = len(form)
    p = field.p
    matrix = identity(n)[:0]
    complement = identity(n)
    for _ in range(rows):
        weights = torch.randint(p, (16 * p, len(complement)), generator=generator)
        words = weights @ complement % p
        norms = (words @ form % p * words).sum(1) % p
        rank = n - len(complement)
        matrix = torch.cat((matrix, words[norms == 0][:8]))
        matrix = matrix[field.independent_rows(matrix)][: rank + 1]
        if len(matrix):
            complement = field.null_space(matrix @ form % p)
    return matrix
