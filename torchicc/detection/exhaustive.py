"""Exact posteriors, by summing over every combination of the users' symbols."""

import torch
from torch import Tensor

from torchicc._core.checks import TooLargeError, check_count
from torchicc._core.overrides import inherits
from torchicc._core.tensors import logsumexp, real_matrix
from torchicc.detection.denoisers import BlockDenoiser, Denoiser
from torchicc.detection.detector import Detector
from torchicc.detection.problem import Problem
from torchicc.detection.quantized import QuantizedProblem, cell_log_likelihood
from torchicc.modulation import Constellation


def _check_candidates(order: int, users: int, limit: int) -> None:
    order, users = int(order), int(users)  # which `torch.jit.trace` gives as tensors
    if users * (order.bit_length() - 1) > limit.bit_length() or order**users > limit:
        raise TooLargeError(
            f"an exact search over {order}^{users} candidates exceeds max_candidates={limit}; "
            "use GaBP or EP, whose cost is polynomial in the number of users"
        )


def combinations(order: int, users: int, limit: int, device: torch.device) -> Tensor:
    """Every choice of one of `order` symbols per user, `[users, order^users]`, user 0 slowest."""
    _check_candidates(order, users, limit)
    place = order ** torch.arange(users - 1, -1, -1, device=device)
    return torch.arange(order**users, device=device) // place[:, None] % order


def log_likelihood(problem: Problem, candidates: Tensor) -> Tensor:
    """−‖y − Hx‖²/noise + constant, `[C, T, B]`, for `candidates [B or 1, T or 1, 2K, C]`.

    The square is expanded into products of the candidates with Hᴴy and HᴴH. Quantised samples
    have the log-probability of their cells instead.
    """
    h = real_matrix(problem.h)
    if isinstance(problem, QuantizedProblem):
        return cell_log_likelihood(problem, (h @ candidates).movedim(-1, 0)).mT
    y = torch.cat((problem.y.real, problem.y.imag), -1)
    matched = (h * y[..., None]).sum(-2)
    gram = h.mT @ h
    if candidates.shape[:2] == (1, 1):
        x = candidates[0, 0]
        linear = torch.tensordot(
            x.T, (2 * matched / problem.noise[:, None, None]).permute(2, 1, 0), 1
        )
        outer = (x[:, None] * x).flatten(0, 1).T
        scaled = gram.flatten(2) / problem.noise[:, None, None]
        return linear - torch.tensordot(outer, scaled.permute(2, 1, 0), 1)
    metric = ((2 * matched[..., None] - gram @ candidates) * candidates).sum(-2)
    return metric.permute(2, 1, 0) / problem.noise


def _samples(problem: Problem) -> int:
    """The numbers that are worked on for each candidate of a block."""
    _, slots, antennas = problem.y.shape
    return 2 * antennas * slots if isinstance(problem, QuantizedProblem) else int(slots)


def _marginals(joint: Tensor, order: int, users: int) -> Tensor:
    """From logits `[order^users, ...]` of the combinations to `[order, users, ...]`."""
    if users == 1:
        return joint.log_softmax(0)[:, None]
    half = users // 2
    joint = joint.unflatten(0, (order**half, -1))
    first = _marginals(logsumexp(joint, 1), order, half)
    return torch.cat((first, _marginals(logsumexp(joint, 0), order, users - half)), 1)


class MaximumLikelihood(Detector):
    """The exact posterior: the bound for every other detector, at a cost of M^K.

    The signs of `llr` are the bitwise MAP decisions. In `block`, M is the number of pairs of a
    computing and a data symbol, and the result is exact over the whole block.

    Args:
        max_candidates: The largest M^K that is attempted.
    """

    def __init__(
        self, constellation: Constellation | None = None, *, max_candidates: int = 2**18
    ) -> None:
        super().__init__(constellation)
        self.max_candidates = check_count("max_candidates", max_candidates)

    def _takes_cells(self) -> bool:
        return inherits(
            self, MaximumLikelihood, ("forward", "block", "posterior", "solve", "belief")
        )

    def solve(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, Tensor]:
        users, device = problem.h.shape[-1], problem.h.device
        _, computing_order, order = table.points.shape[:3]
        _check_candidates(table.width, problem.h.shape[-1], self.max_candidates)
        s = combinations(computing_order, users, self.max_candidates, device)[:, :, None]
        v = combinations(order, users, self.max_candidates, device)[:, None, :]
        user = torch.arange(users, device=device)[:, None, None]
        x = table.points.expand(-1, -1, -1, users, -1, -1)[:, s, v, user]  # [2, K, S^K, V^K, T, B]
        candidates = x.flatten(2, 3).flatten(0, 1).permute(3, 2, 0, 1)
        joint = log_likelihood(problem, candidates).unflatten(0, x.shape[2:4])
        if table.prior is not None:
            joint = joint + table.prior[v, user].sum(0)
        evidence = logsumexp(joint, 1, keepdim=True)
        computing = evidence.log_softmax(0).sum(2, keepdim=True)
        data = logsumexp(joint + (computing - evidence), 0)
        return _marginals(data, order, users), _marginals(
            computing[:, 0, 0], computing_order, users
        )

    def footprint(self, problem: Problem, denoiser: Denoiser) -> int:
        order = denoiser.width if isinstance(denoiser, BlockDenoiser) else len(denoiser.levels) ** 2
        return _samples(problem) * order ** problem.h.shape[-1]

    def _working_set(self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser) -> int:
        users, slots = problem.h.shape[-1], problem.y.shape[1]
        _check_candidates(table.width, users, self.max_candidates)
        shared = table.points.shape[-2] == table.points.shape[-1] == 1
        candidates = 4 * users * (users + 2) if shared else 8 * users * slots
        return int(table.width**users * (candidates + 8 * _samples(problem)))

    def _fused(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, ...]:
        _check_candidates(table.width, problem.h.shape[-1], self.max_candidates)
        from torchicc.kernels.detection.exhaustive import search

        return search(problem, table.alphabet())
