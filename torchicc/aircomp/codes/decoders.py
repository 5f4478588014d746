"""Decoders of a map: from noisy sums to the function. Ours need no training.

The posterior mean is fitted to the map in every call. Each map, fixed or learned, therefore meets
the decoder that suits it at each noise level, and a comparison of two maps is fair.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_count
from torchicc._core.tensors import resolution
from torchicc.aircomp.codes.maps import features
from torchicc.aircomp.codes.tables import mean_symbols, noiseless_sums, sets_for
from torchicc.aircomp.codes.task import Task, moments
from torchicc.execution import chunks
from torchicc.stage import Stage

_LEAST_TO_SPLIT = 8  # sets in a cell, for each of its dimensions


class Decoder(Stage):
    """Base of the decoders that know the map."""

    def forward(self, task: Task, table: Tensor, sums: Tensor, noise_var: Tensor) -> Tensor:
        """The function `[B, F]` from `sums [B, 2T]` of the symbols in `table [1 or K, n, 2T]`.

        `noise_var [B, 2T]` is that of each real axis.
        """
        raise TypeError(f"{type(self).__name__} must implement forward")


class _Cells(NamedTuple):
    """A Gaussian law of the noiseless sums and the function in each of M cells.

    The sums are taken along the principal axes of their cell, on which they are independent.
    """

    log_probability: Tensor  # [M]
    axes: Tensor  # [2T, 2T, M]
    centre: Tensor  # [2T, M]
    variance: Tensor  # [2T, M]
    function: Tensor  # its mean, [M, F]
    covariance: Tensor  # of the sums with the function, [2T, M, F]


class PosteriorMean(Decoder):
    """E[f | y] for y = Σ x(s_k) + Gaussian noise, which has the least squared error.

    It is exact where the multisets of levels can be counted, up to 8,192 of them. Elsewhere it is
    a small network, a mixture of linear experts. That cuts 32,768 random sets into cells, and takes
    the sums and the function as jointly Gaussian in each. Its weights then follow in closed form
    for any noise. It assumes the block's mean noise in every slot, and the cuts pass no gradient.

    Args:
        num_cells: The network's experts. More of them lower its floor at a high SNR.
    """

    def __init__(self, num_cells: int = 256) -> None:
        super().__init__()
        self.num_cells = check_count("num_cells", num_cells, 1, 4096)

    def forward(self, task: Task, table: Tensor, sums: Tensor, noise_var: Tensor) -> Tensor:
        sets, law = sets_for(task, len(table) > 1), moments(task)
        mean = mean_symbols(task, table).mean(0) * task.num_users
        points, sums = noiseless_sums(task, table) - mean, sums - mean
        noise_var = noise_var.clamp_min(resolution(sums.dtype) * task.num_users)
        deviation = law.variance.sqrt()
        function = (sets.function - law.mean) / deviation
        estimates = []
        if sets.complete:
            log_prior = sets.probability.log()
            for part in chunks(len(sums), len(points), sums.device):
                posterior = _posterior(points, log_prior, sums[part], noise_var[part])
                estimates.append(posterior @ function)
        else:
            cells = _fit_cells(points, function, self.num_cells)
            for part in chunks(len(sums), cells.centre.numel(), sums.device):
                estimates.append(_mix_experts(cells, sums[part], noise_var[part].mean(-1)))
        return (law.mean + deviation * torch.cat(estimates)).clamp(law.least, law.largest)


def _posterior(points: Tensor, log_prior: Tensor, sums: Tensor, noise_var: Tensor) -> Tensor:
    """The probability `[B, S]` of each of the `points [S, 2T]`."""
    evidence = torch.cat((sums / noise_var, -0.5 / noise_var), -1)
    return torch.addmm(log_prior, evidence, torch.cat((points, points.square()), -1).T).softmax(-1)


def _cut(samples: Tensor, num_cells: int) -> Tensor:
    """The cell `[S]` of each of the `samples [S, D]`.

    In each round, the wider half of the cells is cut at the mean of its widest coordinate. Cells
    thus get small where samples are rare too, which is where the large errors are.
    """
    count, width = samples.shape
    powers = torch.cat((samples.new_ones(count, 1), samples, samples.square()), 1)
    cell = torch.zeros(count, dtype=torch.long, device=samples.device)
    made = 1
    while made < num_cells:
        totals = powers.new_zeros(made, powers.shape[1]).index_add_(0, cell, powers)
        size, first, second = totals.split((1, width, width), 1)
        mean = first / size
        spread, axis = (second - first * mean).max(1)
        rounding = 1e-4 * second.gather(1, axis[:, None])[:, 0]
        can_split = (spread > rounding) & (size[:, 0] >= _LEAST_TO_SPLIT * width)
        splits = min(num_cells - made, math.ceil(made / 2), int(can_split.sum()))
        if not splits:
            break
        widest = (spread * can_split).topk(splits).indices
        threshold = mean.gather(1, axis[:, None])[:, 0]
        upper_cell = torch.arange(made, device=cell.device)
        upper_cell[widest] = torch.arange(made, made + splits, device=cell.device)
        coordinate = samples.gather(1, axis.index_select(0, cell)[:, None])[:, 0]
        is_upper = coordinate > threshold.index_select(0, cell)
        cell = upper_cell.index_select(0, cell).where(is_upper, cell)
        made += splits
    return cell


def _fit_cells(points: Tensor, function: Tensor, num_cells: int) -> _Cells:
    """For equally likely noiseless sums `points [S, 2T]` and their standardised `function`."""
    width = points.shape[1]
    with torch.no_grad():
        scale = points.square().mean().sqrt().clamp_min(1e-12)
        cell = _cut(torch.cat((points / scale, function), 1), num_cells)
    size = cell.bincount().to(points.dtype)
    joint = torch.cat((points, function), 1)
    share = 1 / size.clamp_min(1)[:, None]
    mean = share * joint.new_zeros(len(size), joint.shape[1]).index_add(0, cell, joint)
    residual = joint - mean.index_select(0, cell)
    products = (residual[:, :width, None] * residual[:, None]).flatten(1)
    second = share * products.new_zeros(len(size), products.shape[1]).index_add(0, cell, products)
    second = second.view(len(size), width, -1)
    # Equal eigenvalues have no gradient, and a map that leaves axes unused would give them.
    steps = torch.arange(1, width + 1, dtype=points.dtype, device=points.device)
    spread = second[..., :width].detach().diagonal(dim1=1, dim2=2).sum(1) + 1e-6 * scale.square()
    ridge = resolution(points.dtype) * spread[:, None] * steps
    variance, axes = torch.linalg.eigh(second[..., :width] + ridge.diag_embed())
    return _Cells(
        size.log(),
        axes.permute(1, 2, 0).contiguous(),
        (mean[:, :width, None] * axes).sum(1).T.contiguous(),
        variance.clamp_min(0).T.contiguous(),
        mean[:, width:],
        (axes.mT @ second[..., width:]).transpose(0, 1).contiguous(),
    )


def _mix_experts(cells: _Cells, sums: Tensor, noise_var: Tensor) -> Tensor:
    """Each cell's linear estimate from `sums [B, 2T]`, weighted by its posterior probability."""
    offset = (sums @ cells.axes.flatten(1)).view(-1, *cells.centre.shape) - cells.centre
    variance = cells.variance + noise_var[:, None, None]
    whitened = offset / variance
    surprise = (offset * whitened + variance.log()).sum(1)
    posterior = (cells.log_probability - surprise / 2).softmax(-1)
    correction = (posterior[:, None] * whitened).flatten(1) @ cells.covariance.flatten(0, 1)
    return posterior @ cells.function + correction


class Inversion(Decoder):
    """The classical receiver of a nomographic function: solve for the sums of ψ, and apply φ.

    Each sum is cut to the range that the users can reach. The map must be linear in ψ, as
    `NomographicMap` is, or as `Parabola` is for the variance. The noise plays no part.
    """

    def forward(self, task: Task, table: Tensor, sums: Tensor, noise_var: Tensor) -> Tensor:
        functions, psi = task.function.nomographic(), features(task)
        if functions is None or len(table) > 1 or len(psi) > 1:
            raise ValueError(
                "Inversion needs a nomographic function, and one map for all users; "
                "use PosteriorMean"
            )
        psi, symbols = psi[0], table[0]
        psi_mean, symbol_mean = psi.mean(0), symbols.mean(0)
        mixing = torch.linalg.pinv(psi - psi_mean) @ (symbols - symbol_mean)  # [D, 2T]
        unmixing = torch.linalg.pinv(mixing, rtol=1e-5)
        misfit = (symbols - symbol_mean) @ unmixing - (psi - psi_mean)
        if (misfit.abs().amax(0) > 1e-3 * (psi - psi_mean).abs().amax(0)).any():
            raise ValueError(
                f"Inversion needs a map that is linear in all {psi.shape[1]} components of the "
                "function's ψ; use NomographicMap with enough slots, or PosteriorMean"
            )
        users = task.num_users
        totals = users * psi_mean + (sums - users * symbol_mean) @ unmixing
        totals = totals.clamp(users * psi.amin(0), users * psi.amax(0))
        some_values = task.tensor(task.source.points[0]).expand(users)
        widths = [function.pre(some_values).shape[-1] for function in functions]
        parts = zip(functions, totals.split(widths, -1), strict=True)
        return torch.cat([function.post(part, users) for function, part in parts], -1)
