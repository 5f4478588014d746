"""The call that all detectors share."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.assignment import is_setting
from torchicc._core.checks import check_complex, check_count
from torchicc._core.overrides import inherits
from torchicc._core.tensors import as_complex, energy, to_planes
from torchicc.detection.denoisers import Belief, BlockDenoiser, Denoiser
from torchicc.detection.outputs import symbol_moments
from torchicc.detection.problem import (
    Problem,
    axis_denoiser,
    block_denoiser,
    check_table,
    flatten,
    prepare,
    unflatten,
)
from torchicc.detection.quantized import QuantizedProblem, with_cells
from torchicc.execution import Accelerated, check_room, chunks, exportable, real_graphs_only
from torchicc.hardware.converter import Cells
from torchicc.modulation import Constellation, bit_llr
from torchicc.modulation.demapping import check_prior, check_signal, points_for


@exportable
class Detection(NamedTuple):
    """The posterior of each user's symbol."""

    llr: Tensor
    """log P(1)/P(0) of each bit, `[..., K, bits]`."""
    logits: Tensor
    """Log-probabilities of the points, `[..., K, points]`."""
    mean: Tensor
    """`[..., K]`, complex unless the channel is real."""
    variance: Tensor
    """`[..., K]`."""
    extrinsic: Tensor
    """`llr` without the prior LLRs, for a decoder."""


@exportable
class BlockDetection(NamedTuple):
    """The posterior of each user's block."""

    llr: Tensor
    """log P(1)/P(0) of each data bit, `[..., K, T, bits]`."""
    logits: Tensor
    """Log-probabilities of the data symbols, `[..., K, T, V]`."""
    computing_logits: Tensor
    """Log-probabilities of the computing symbols, `[..., K, S]`."""
    extrinsic: Tensor
    """`llr` without the prior LLRs, for a decoder."""


class Detector(Accelerated):
    """Base of the detectors. A new one implements `belief`, and inherits both calls.

    `constellation` may be left out of a detector that only serves `block`. You can lower the
    `iterations` of an unrolled detector later, but not raise them above the count it was built for.

    Gains may have any scale that their dtype holds. An infinite prior LLR counts as ±10,000.
    `torch.vmap` works over any argument. `torch.export.export` takes a dynamic batch dimension;
    import `torchicc.detection` before `torch.export.load`, which must know the class `Detection`.
    """

    def __init__(self, constellation: Constellation | None = None) -> None:
        super().__init__()
        if constellation is not None and not isinstance(constellation, Constellation):
            raise TypeError(f"constellation must be a Constellation, got {constellation!r:.40}")
        self.constellation = constellation

    def _on_assign(self, name: str, value: object) -> object:
        if name == "iterations":
            scheduled = self._scheduled()
            if scheduled:
                iterations = check_count(name, value)
                if iterations > scheduled:
                    raise ValueError(
                        f"this {type(self).__name__} has settings for {scheduled} iterations; "
                        f"build a new one with iterations={iterations}"
                    )
                return iterations
        learnable = name in ("variance_floor", "min_precision")
        if learnable and value is not None and is_setting(self, name, value):
            raise ValueError(f"{name} is a learnable setting; build a new detector with it")
        return super()._on_assign(name, value)

    def _scheduled(self) -> int | None:
        """The iterations that there are settings for, if `iterations` may be anything up to it."""
        return None

    @real_graphs_only
    def forward(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: float | Tensor,
        *,
        prior: Tensor | None = None,
        noise_cov: Tensor | None = None,
        error_var: float | Tensor = 0.0,
        cells: Cells | None = None,
    ) -> Detection:
        """Detect one symbol per user from y = Hx + w. Batch dimensions broadcast.

        Args:
            y: `[..., N]`. A real `y` is a real channel, where `h` and the constellation are
                real too, and each variance is that of a real sample.
            h: `[..., N, K]`.
            noise_var: The variance of the white noise, a float or `[...]`. Zero is allowed.
            prior: LLRs `[..., K, bits]`.
            noise_cov: The covariance `[..., N, N]` of coloured noise that adds to the white.
            error_var: The variance of each entry of (true channel − `h`), a float or `[...]`.
            cells: Of a quantised `y`, from `ADC.cells`. `EP` and `MaximumLikelihood` then take
                the converter's true likelihood, and `noise_var` is that before the converter.
        """
        self._check_cells(cells, y, noise_cov)
        if self.constellation is None:
            raise ValueError("this detector was built without a constellation; give it one")
        y, h = _same_dtype(check_signal("y", y, "N"), check_signal("h", h, "N", "K"))
        points, real = as_complex(points_for(self.constellation, y)), not y.is_complex()
        if prior is not None:
            prior = check_prior(prior, y, h.shape[-1], self.constellation.num_bits)
        shapes = {} if prior is None else {"prior": prior.shape[:-2]}
        power = _power(points, error_var, 1)
        problem, batch = prepare(
            y[..., None, :], h[..., None, :, :], noise_var, noise_cov, error_var, power, **shapes
        )
        if cells is not None:
            problem = with_cells(problem, cells.map(lambda ends: ends[..., None, :]), batch)
        flat_prior = None if prior is None else flatten(prior, batch, 2)[:, :, None]
        table = block_denoiser(points.view(1, 1, 1, 1, -1), flat_prior, real)
        square = self.constellation.separable and not points.requires_grad
        denoiser = axis_denoiser(points, flat_prior) if square else table
        fused = self._fuses(problem, table)
        _check_outputs(problem, len(points), fused)
        if fused:
            llr, logits, _, mean, variance = self._fused(problem, denoiser, table)
            fields = [field.squeeze(2) for field in (llr, logits, mean, variance)]
        else:
            logits = self.posterior(problem, denoiser, table)[0][:, :, 0]  # [V, K, B]
            mean, variance = symbol_moments(logits, to_planes(points)[..., None, None])
            logits = logits.permute(2, 1, 0)
            fields = [bit_llr(logits), logits, mean.T, variance.T]
        if real:
            fields[2] = fields[2].real
        llr, logits, mean, variance = (unflatten(field, batch) for field in fields)
        return Detection(llr, logits, mean, variance, llr if prior is None else llr - prior)

    @real_graphs_only
    def block(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: float | Tensor,
        points: Tensor,
        *,
        per_slot: bool = False,
        prior: Tensor | None = None,
        noise_cov: Tensor | None = None,
        error_var: float | Tensor = 0.0,
        cells: Cells | None = None,
    ) -> BlockDetection:
        """Detect one computing symbol per user and block, and one data symbol per user and slot.

        Args:
            y: `[..., N, T]`. If it is real, so are `h` and `points`.
            h: `[..., N, K]`, or `[..., T, N, K]` if `per_slot`.
            points: What a user sends for each pair of symbols: `[S, V]`, or
                `[..., K, T, S, V]`, where K and T may be 1.
            prior: LLRs of the data bits, `[..., K, T, bits]`.

        The other arguments are those of the plain call.
        """
        self._check_cells(cells, y, noise_cov)
        check_signal("h", h, *("T", "N", "K")[0 if per_slot else 1 :])
        y, h = _same_dtype(check_signal("y", y, "N", "T"), h if per_slot else h[..., None, :, :])
        real = not y.is_complex()
        users, slots = h.shape[-1], y.shape[-1]
        points = as_complex(check_table(points, y, users, slots))
        order = int(points.shape[-1])
        shapes = {"points": points.shape[:-4]}
        if prior is not None:
            prior = check_prior(prior, y, users, slots, order.bit_length() - 1)
            shapes["prior"] = prior.shape[:-3]
        power = _power(points, error_var, 4)
        problem, batch = prepare(y.mT, h, noise_var, noise_cov, error_var, power, **shapes)
        if cells is not None:
            problem = with_cells(problem, cells.map(lambda ends: ends.mT), batch)
        points = points[None] if points.ndim == 4 else flatten(points, batch, 4)
        table = block_denoiser(points, None if prior is None else flatten(prior, batch, 3), real)
        fused = self._fuses(problem, table)
        _check_outputs(problem, order, fused)
        if fused:
            fields = self._fused(problem, table, table)[:3]
        else:
            data, computing = self.posterior(problem, table, table)
            logits = data.permute(3, 1, 2, 0)
            fields = bit_llr(logits), logits, computing.permute(2, 1, 0)
        llr, logits, computing = (unflatten(field, batch) for field in fields)
        return BlockDetection(llr, logits, computing, llr if prior is None else llr - prior)

    def _takes_cells(self) -> bool:
        """Whether it has the true likelihood of a converter."""
        return False

    def _check_cells(self, cells: Cells | None, y: Tensor, noise_cov: Tensor | None) -> None:
        if cells is None:
            return
        if not self._takes_cells():
            raise ValueError(f"{type(self).__name__} takes no cells; use EP or MaximumLikelihood")
        check_complex("y with cells", y)
        if noise_cov is not None:
            raise ValueError("cells need white noise, since whitening mixes them; drop noise_cov")

    def posterior(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, Tensor]:
        """Log-posteriors of the data `[V, K, T, B]` and of the computing symbols `[S, K, B]`.

        `denoiser` is `table`, or a cheaper form of it.
        """
        entries = self._working_set(problem, denoiser, table)
        what = f"one block of {problem.h.shape[-1]} users in {type(self).__name__}"
        check_room(what, entries, problem.y, "use fewer users, antennas, slots or points")
        count, footprint = problem.y.shape[0], self.footprint(problem, denoiser)
        parts = [
            self.solve(problem.part(chunk).normalized(), denoiser.part(chunk), table.part(chunk))
            for chunk in chunks(count, footprint, problem.y.device)
        ]
        data, computing = zip(*parts, strict=True)
        return torch.cat(data, -1), torch.cat(computing, -1)

    def solve(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, Tensor]:
        """`posterior` for one normalised chunk."""
        return table.posterior(self.belief(problem, denoiser))

    def belief(self, problem: Problem, denoiser: Denoiser) -> Belief:
        """What the observation says about each symbol, `[2, 1, K, T, B]`, without its prior."""
        raise TypeError(f"{type(self).__name__} must implement belief(problem, denoiser)")

    def footprint(self, problem: Problem, denoiser: Denoiser) -> int:
        """The entries of the largest tensor for one block, which set the size of a chunk."""
        (_, slots, antennas), users = problem.y.shape, problem.h.shape[-1]
        return users * max(2 * antennas * problem.h.shape[1], slots * denoiser.width)

    def _working_set(self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser) -> int:
        """About how many numbers the tensor ops hold at once for one block, without a gradient."""
        symbols = problem.y.shape[1] * problem.h.shape[-1]
        return 8 * (self.footprint(problem, denoiser) + symbols * table.width)

    def _fuses(self, problem: Problem, table: BlockDenoiser) -> bool:
        """Whether to take a kernel. A subclass that changes the algorithm does not inherit one."""
        owner = next(cls for cls in type(self).__mro__ if "_fused" in vars(cls))
        has_adjoint = "_adjoint" in vars(owner)
        if isinstance(problem, QuantizedProblem):
            if "_quantized_kernel" not in vars(owner):
                return False
            has_adjoint = False
        return (
            owner is not Detector
            and inherits(self, owner, ("posterior", "solve", "belief", "iterate"))
            and self.takes_kernel(*problem, table.points, table.prior, adjoint=has_adjoint)
        )

    def _fused(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, ...]:
        """The `Outputs` of the kernel that stands for `posterior`.

        If they have gradients, the class that defines this method says `_adjoint = True`. If it
        serves a `QuantizedProblem` too, without gradients, it says `_quantized_kernel = True`.
        """
        raise TypeError(f"{type(self).__name__} has no kernel")


def takes_cells(detector: object) -> bool:
    """Whether a link can give `detector` the cells of its converter."""
    return isinstance(detector, Detector) and detector._takes_cells()


def _same_dtype(y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    if h.is_complex() and not y.is_complex():
        raise TypeError("y must be a complex tensor, since h is; a real channel has a real h")
    dtype = torch.promote_types(y.dtype, h.dtype)
    return y.to(dtype), h.to(dtype)


def _power(points: Tensor, error_var: float | Tensor, axes: int) -> Tensor | float:
    """The mean energy over the last `axes`, which only an error in the channel needs."""
    if isinstance(error_var, float) and error_var == 0:
        return 0.0
    return energy(points).mean(tuple(range(-axes, 0)))


def _check_outputs(problem: Problem, order: int, fused: bool) -> None:
    """Refuse a batch whose logits would not fit. Tensor ops copy them for each bit."""
    (count, slots, _), users = problem.y.shape, problem.h.shape[-1]
    entries = count * slots * users * order * (1 if fused else 2 + 2 * order.bit_length())
    check_room(f"the logits of {order} points", entries, problem.y, "pass fewer problems at a time")
