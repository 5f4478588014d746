"""Decoders of a map: from noisy sums to the function. Ours need no training.

The posterior mean is fitted to the map in every call. Each map, fixed or learned, therefore meets
the decoder that suits it at each noise level, and a comparison of two maps is fair.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_count
from torchicc._core.tensors import resolution
from torchicc.aircomp.codes.maps import features
from torchicc.aircomp.codes.tables import mean_symbols, noiseless_sums, sets_for
from torchicc.aircomp.codes.task import Sets, Task, drawn_sets, moments, once_per_task
from torchicc.execution import chunks
from torchicc.limits import check_memory
from torchicc.stage import Stage

_NEGLIGIBLE = -40.0  # the logarithm of a probability, relative to the largest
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
        mean = mean_symbols(task, table)  # not zero under a peak limit
        table, sums = table - mean, sums - task.num_users * mean.mean(0)
        noise_var = noise_var.clamp_min(resolution(sums.dtype) * task.num_users)
        estimates = []
        if sets.complete:
            points, function = noiseless_sums(task, table), standardized(task, sets)
            log_prior = sets.probability.log()
            for part in chunks(len(sums), len(points), sums.device):
                weights = posterior(points, log_prior, sums[part], noise_var[part])
                estimates.append(weights @ function)
        else:
            cells = self._cells(task, table)
            for part in chunks(len(sums), 4 * cells.centre.numel(), sums.device):
                estimates.append(_mix_experts(cells, sums[part], noise_var[part].mean(-1)))
        return (law.mean + law.variance.sqrt() * torch.cat(estimates)).clamp(law.least, law.largest)

    def _cells(self, task: Task, table: Tensor) -> _Cells:
        if torch.is_grad_enabled():
            return _fit_cells(task, table, self.num_cells)
        entries = tuple(table.flatten().tolist())
        return _remembered_cells(task, entries, tuple(table.shape), self.num_cells)


def standardized(task: Task, sets: Sets) -> Tensor:
    """The function `[S, F]` of the sets, less its mean and over its deviation."""
    law = moments(task)
    return (sets.function - law.mean) / law.variance.sqrt()


def posterior(points: Tensor, log_prior: Tensor, sums: Tensor, noise_var: Tensor) -> Tensor:
    """The probability `[..., B, S]` of each of the `points [..., S, 2T]`, given `sums`.

    `noise_var` has the shape of those, `[..., B, 2T]`.
    """
    evidence = torch.cat((sums / noise_var, -0.5 / noise_var), -1)
    return _normalized(evidence @ torch.cat((points, points.square()), -1).mT + log_prior)


def _normalized(logits: Tensor) -> Tensor:
    """A softmax without subnormal numbers, which would slow all that follows."""
    return nn.functional.threshold(
        logits - logits.detach().amax(-1, keepdim=True), _NEGLIGIBLE, _NEGLIGIBLE
    ).softmax(-1)


def _totals(columns: Tensor, cell: Tensor, num_cells: int) -> Tensor:
    """The sums `[D, M]` of `columns [D, S]` over each cell."""
    return columns.new_zeros(len(columns), num_cells).scatter_add(
        1, cell.expand_as(columns), columns
    )


def _cut(samples: Tensor, num_cells: int) -> Tensor:
    """The cell `[S]` of each of the `samples [D, S]`.

    In each round, the wider half of the cells is cut at the mean of its widest coordinate. Cells
    thus get small where samples are rare too, which is where the large errors are.
    """
    width, count = samples.shape
    powers = torch.cat((samples.new_ones(1, count), samples, samples.square()))
    cell = torch.zeros(count, dtype=torch.long, device=samples.device)
    made = 1
    while made < num_cells:
        size, first, second = _totals(powers, cell, made).split((1, width, width))
        mean = first / size
        spread, axis = (second - first * mean).max(0)
        rounding = 1e-4 * second.gather(0, axis[None])[0]
        can_split = (spread > rounding) & (size[0] >= _LEAST_TO_SPLIT * width)
        splits = min(num_cells - made, max(made // 2, 4), int(can_split.sum()))
        if not splits:
            break
        widest = (spread * can_split).topk(splits).indices
        threshold = mean.gather(0, axis[None])[0]
        upper_cell = torch.arange(made, device=cell.device)
        upper_cell[widest] = torch.arange(made, made + splits, device=cell.device)
        coordinate = samples.gather(0, axis.index_select(0, cell)[None])[0]
        is_upper = coordinate > threshold.index_select(0, cell)
        cell = upper_cell.index_select(0, cell).where(is_upper, cell)
        made += splits
    return cell


@once_per_task
def _remembered_cells(
    task: Task, entries: tuple[float, ...], shape: tuple[int, ...], num_cells: int
) -> _Cells:
    """A simulation asks for the cells of the same table in every batch."""
    return _fit_cells(task, task.tensor(entries).view(shape), num_cells)


def _fit_cells(task: Task, table: Tensor, num_cells: int) -> _Cells:
    maps, _, width = table.shape
    num_bytes = 32 * width * (num_cells * width + maps * len(drawn_sets(task).values))
    check_memory("the decoder's network", num_bytes, "use fewer slots, or one map for all users")
    points = noiseless_sums(task, table).T.contiguous()
    function = standardized(task, drawn_sets(task)).T
    with torch.no_grad():
        scale = points.square().mean().sqrt().clamp_min(1e-12)
        cell = _cut(torch.cat((points / scale, function)), num_cells)
    size = cell.bincount().to(points.dtype)
    share = 1 / size.clamp_min(1)
    joint = torch.cat((points, function))
    mean = share * _totals(joint, cell, len(size))
    residual = joint - mean.gather(1, cell.expand_as(joint))
    rows = [share * _totals(row * residual, cell, len(size)) for row in residual[:width]]
    second = torch.stack(rows).permute(2, 0, 1)  # [M, 2T, 2T + F]
    # Equal eigenvalues have no gradient, and a map that leaves axes unused would give them.
    steps = torch.arange(1, width + 1, dtype=points.dtype, device=points.device)
    spread = second.detach().diagonal(dim1=1, dim2=2).sum(1) + 1e-6 * scale.square()
    ridge = resolution(points.dtype) * spread[:, None] * steps
    variance, axes = torch.linalg.eigh(second[..., :width] + ridge.diag_embed())
    return _Cells(
        size.log(),
        axes.permute(1, 2, 0).contiguous(),
        (mean[:width].T[..., None] * axes).sum(1).T.contiguous(),
        variance.clamp_min(0).T.contiguous(),
        mean[width:].T,
        (axes.mT @ second[..., width:]).transpose(0, 1).contiguous(),
    )


def _mix_experts(cells: _Cells, sums: Tensor, noise_var: Tensor) -> Tensor:
    """Each cell's linear estimate from `sums [B, 2T]`, weighted by its posterior probability."""
    offset = (sums @ cells.axes.flatten(1)).view(-1, *cells.centre.shape) - cells.centre
    variance = cells.variance + noise_var[:, None, None]
    whitened = offset / variance
    surprise = (offset * whitened + variance.log()).sum(1)
    weights = _normalized(cells.log_probability - surprise / 2)
    correction = (weights[:, None] * whitened).flatten(1) @ cells.covariance.flatten(0, 1)
    return weights @ cells.function + correction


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
