"""K-best detection: a breadth-first search that keeps the k most probable partial vectors."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc._core.tensors import energy
from torchicc.detection.denoisers import BlockDenoiser, Denoiser
from torchicc.detection.detector import Detector
from torchicc.detection.problem import Problem
from torchicc.modulation import Constellation

_LEAST_VARIANCE = 0.01  # of a symbol's stand-in, over the energy of the points


class Symbols(NamedTuple):
    """Each user's prior, split into a Gaussian and the rest. B and T may be 1.

    −log p(x) = weight²·|x − mean|² + cost(x) + constant. The Gaussian stands in for the users that
    are still undecided, which ranks partial vectors well, and allows fewer antennas than users.
    """

    points: Tensor  # [B, T, K, V] complex
    cost: Tensor  # [B, T, K, V], at least 0
    mean: Tensor  # [B, T, K] complex
    weight: Tensor  # [B, T, K]


def _take(tensor: Tensor, index: Tensor, dim: int) -> Tensor:
    """`take_along_dim`, which itself would fix the batch size of an exported program."""
    shape = list(tensor.shape)
    shape[dim] = index.shape[dim]
    return tensor.gather(dim, index.expand(shape))


def split_prior(table: BlockDenoiser, users: int) -> Symbols:
    """The Gaussian with the prior's mean and variance, and what it leaves over."""
    points = torch.complex(*table.points[:, 0]).permute(3, 2, 1, 0).expand(-1, -1, users, -1)
    prior = (
        torch.zeros_like(points.real) if table.prior is None else table.prior.permute(3, 2, 1, 0)
    )
    points, prior = torch.broadcast_tensors(points, prior)
    chance = prior.softmax(-1)
    mean = (chance * points).sum(-1)
    distance, power = energy(points - mean[..., None]), energy(points).mean(-1)
    variance = (chance * distance).sum(-1) + _LEAST_VARIANCE * torch.where(power > 0, power, 1.0)
    precision = (0.5 if table.real else 1.0) / variance
    cost = -prior - precision[..., None] * distance
    return Symbols(points, cost - cost.amin(-1, keepdim=True), mean, precision.sqrt())


def augment(problem: Problem, symbols: Symbols) -> Tensor:
    """[A | b] `[B·T, N + K, K + 1]`, where |b − Ax|² = |y − Hx|²/noise + weight²·|x − mean|²."""
    (count, slots, _), scale = problem.y.shape, problem.noise.rsqrt()[:, None, None, None]
    seen = torch.cat((problem.h.expand(-1, slots, -1, -1), problem.y[..., None]), -1) * scale
    known = torch.cat((symbols.weight.diag_embed(), (symbols.weight * symbols.mean)[..., None]), -1)
    return torch.cat((seen, known.expand(count, slots, -1, -1)), -2).flatten(0, 1)


def sorted_qr(system: Tensor) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on [A | b], taking the weakest column first, so that it is decided last.

    Returns [R | Qᴴb] `[P, K, K + 1]` and the user `[P, K]` of each of R's columns.
    """
    users = system.shape[-1] - 1
    taken, rows, order = torch.zeros_like(system.real[:, 0, :users]), [], []
    for _ in range(users):
        user = (energy(system.detach()[..., :users]).sum(1) + taken).argmin(-1, keepdim=True)
        column = _take(system, user[:, None], 2)
        column = column * energy(column).sum(1, keepdim=True).rsqrt()
        row = (column.conj() * system).sum(1, keepdim=True)
        system, taken = system - column * row, taken.scatter(1, user, torch.inf)
        rows.append(row)
        order.append(user)
    r, sequence = torch.cat(rows, 1), torch.cat(order, 1)
    return torch.cat((_take(r, sequence[:, None], 2), r[..., -1:]), 2), sequence


def tree_search(r: Tensor, points: Tensor, cost: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """Decide the users of [R | z] from the last to the first, for `points` and `cost [P, K, V]`.

    Returns the survivors' metrics `[P, k]` and symbols `[P, k, K]`, and by how much each point
    trailed the best one when its user was decided, `[P, K, V]`.
    """
    order, residual = points.shape[-1], r[:, None, :, -1]
    metric, lags = cost.new_zeros(r.shape[0], 1), []
    paths = cost.new_zeros((r.shape[0], 1, 0), dtype=torch.long)
    for i in reversed(range(r.shape[1])):
        miss = residual[..., i, None] - (r[:, i, i, None] * points[:, i])[:, None]
        children = metric[..., None] + energy(miss) + cost[:, None, i]
        lags.append(children.amin(1) - children.amin((1, 2))[:, None])
        metric, kept = children.flatten(1).topk(min(k, order * metric.shape[1]), largest=False)
        parent, symbol = kept[..., None] // order, kept % order
        sent = points[:, i].gather(1, symbol)[..., None]
        residual = _take(residual[..., :i], parent, 1) - r[:, None, :i, i] * sent
        paths = torch.cat((symbol[..., None], _take(paths, parent, 1)), -1)
    return metric, paths, torch.stack(lags[::-1], 1)


def list_logits(metric: Tensor, paths: Tensor, lag: Tensor) -> Tensor:
    """Logits `[P, K, V]`: the sum over the survivors that hold a point.

    A point that none holds is as unlikely as the worst survivor, or as its `lag` says if that is
    more.
    """
    excess = (metric - metric.amin(1, keepdim=True))[:, None].expand(-1, lag.shape[1], -1)
    held, missing = paths.mT, torch.maximum(lag, excess.amax(-1, keepdim=True))
    least = missing.detach().scatter_reduce(-1, held, excess.detach(), "amin")
    mass = torch.zeros_like(lag).scatter_add(-1, held, (least.gather(-1, held) - excess).exp())
    return torch.where(mass > 0, mass.clamp_min(1).log() - least, -missing)


class KBest(Detector):
    """A list of k vectors in place of all M^K: the near-ML reference for larger systems.

    The users are decided one by one, in the order of a sorted MMSE QR decomposition, and the k most
    probable partial vectors survive each step. The posterior is summed over the last list, so with
    k ≥ M^K it is that of `MaximumLikelihood`, and k = 1 is successive cancellation. The gradient
    holds the order and the list fixed. `block` takes no computing symbols.

    A vector's metric is ‖y − Hx‖²/noise_var − Σ log p(x[j]), whose first term is halved in a real
    channel. A user who is still undecided counts as a Gaussian with its prior's mean and variance,
    plus 1% of the points' mean energy. So any constellation works, with fewer antennas than users
    too. A point that no survivor holds counts as no more likely than the worst survivor, which
    keeps the LLRs finite.

    Args:
        k: The length of the list. The cost grows as k·K·(M + K).
    """

    def __init__(self, constellation: Constellation | None = None, *, k: int = 64) -> None:
        super().__init__(constellation)
        self.k = check_count("k", k, maximum=2**20)

    def solve(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, Tensor]:
        if table.points.shape[1] > 1:
            raise ValueError(
                "KBest searches each slot alone, so it cannot detect a computing symbol that is "
                "held over a block; use MaximumLikelihood, EP or GaBP"
            )
        (count, slots, _), users = problem.y.shape, problem.h.shape[-1]
        symbols, k = split_prior(table, users), self._length(table.width, users)
        if self.takes_kernel(*problem, table.points, table.prior):
            from torchicc.kernels.detection.kbest import search

            logits = search(problem, symbols, k)
        else:
            r, sequence = sorted_qr(augment(problem, symbols))
            points, cost = (
                _take(x.expand(count, slots, -1, -1).flatten(0, 1), sequence[..., None], 1)
                for x in symbols[:2]
            )
            logits = list_logits(*tree_search(r, points, cost, k))
            logits = _take(logits, sequence.argsort()[..., None], 1)
        logits = logits.view(count, slots, users, table.width).log_softmax(-1)
        return logits.permute(3, 2, 1, 0), logits.new_zeros(1, users, count)

    def _length(self, order: int, users: int) -> int:
        return min(self.k, order ** min(users, 20))

    def footprint(self, problem: Problem, denoiser: Denoiser) -> int:
        (_, slots, antennas), users = problem.y.shape, problem.h.shape[-1]
        order = denoiser.width if isinstance(denoiser, BlockDenoiser) else len(denoiser.levels) ** 2
        if self.takes_kernel(*problem, denoiser[0], denoiser.prior):  # one list at a time
            return slots * users * max(antennas, order)
        return slots * max(self._length(order, users) * (order + users), users * (antennas + users))
