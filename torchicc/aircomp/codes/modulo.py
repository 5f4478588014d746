"""Codes for a sum that has several slots: repetition, and refinement modulo a lattice."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.call import CallLocal
from torchicc._core.checks import batch_shape, check_stage
from torchicc._core.tensors import as_complex, resolution
from torchicc.aircomp.codes.code import FunctionCode
from torchicc.aircomp.codes.sources import ComplexGaussian, Source
from torchicc.aircomp.codes.task import Task
from torchicc.aircomp.functions import Mean, Sum
from torchicc.lattices import Cubic, Lattice
from torchicc.parameters import Bounded

COHERENCE: CallLocal[Tensor] = CallLocal()
"""How alike the users' values are in a `send`, for the code or the link that scales the sum."""

_TYPICAL_MARGIN = 4.0  # stands for m where only its logarithm counts
_LEAST_MARGIN = 2.0


def weight_of_sum(task: Task) -> float:
    """The factor that turns the sum into the task's function."""
    kinds = [type(function) for function in task.function.functions]
    if kinds == [Sum]:
        return 1.0
    if kinds == [Mean]:
        return 1 / task.num_users
    raise ValueError(
        f'a code for sums needs function="sum" or "mean", got {", ".join(task.function.names)}; '
        "a MapCode computes any other"
    )


class SumCode(FunctionCode):
    """Base of the codes for the sum or the mean of CN(0, 1) values.

    A link's `send` brings any real or complex values to that law.
    """

    def default_source(self) -> Source:
        return ComplexGaussian()

    def prepare(self, task: Task) -> None:
        name = type(self).__name__
        weight_of_sum(task)
        if not isinstance(task.source, ComplexGaussian):
            raise ValueError(
                f"{name} is made for CN(0, 1) values, and send scales any others; leave out "
                "value_range, num_levels and source"
            )
        if task.peak_power is not None:
            raise ValueError(f"{name} sends Gaussian values, which no peak_power can hold")

    def _function_of(self, task: Task, unbiased: Tensor, error_var: Tensor) -> Tensor:
        """The LMMSE estimate `[..., V, 1]`, from an `unbiased` one of the sums, `[..., V]`."""
        coherence = COHERENCE.get(self)
        power = task.num_users if coherence is None else task.num_users * coherence
        return (weight_of_sum(task) * power / (power + error_var) * unbiased)[..., None]


def _by_round(task: Task, slots: Tensor, width: int) -> Tensor:
    """From `[..., T or 1]` to `[..., L, V]`: L rounds, with a slot for each of V values."""
    return slots.expand(*slots.shape[:-1], task.num_slots).unflatten(-1, (-1, width))


def _noise_by_round(task: Task, noise_var: Tensor, width: int) -> Tensor:
    return _by_round(task, noise_var.clamp_min(resolution(noise_var.dtype)), width)


def _average(sums: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """The best unbiased estimate from repeated `sums [..., L, V]`, and its error variance."""
    error_var = noise_var.reciprocal().sum(-2).reciprocal()
    return (sums * (error_var[..., None, :] / noise_var)).sum(-2), error_var


class Repetition(SumCode):
    """Each user sends its value in every slot, and the receiver averages. The MSE falls as 1/T."""

    def encode(self, task: Task, values: Tensor, noise_var: Tensor) -> Tensor:
        return as_complex(values).expand(*values.shape[:-1], task.num_slots)

    def decode(self, task: Task, sums: Tensor, noise_var: Tensor) -> Tensor:
        estimate = _average(_by_round(task, sums, 1), _noise_by_round(task, noise_var, 1))
        return self._function_of(task, *estimate)


class Refinement(NamedTuple):
    """One modulo round of a block. Each field is `[...]`."""

    scale: Tensor  # β
    gain: Tensor  # of the innovation, in the new estimate
    margin: Tensor  # the lattice's packing radius, in deviations of the innovation
    wrap_cost: Tensor  # what one wrong wrap adds to the block's squared error of the sum


class Schedule(NamedTuple):
    """What both ends derive from a block's effective noise."""

    refinements: list[Refinement]
    error_var: Tensor  # of the unbiased estimate after all rounds, if no wrap is wrong
    mse: Tensor  # the same with wrong wraps, or that of repetition if the block repeats
    repeats: Tensor  # whether repetition is better, and is sent


class ModuloCode(SumCode):
    """The first round sends s, and round t sends β_t·s modulo a lattice of unit power.

    The modulo commutes with the sum, so the receiver finds the innovation and refines:

        ν_t = (y_t − β_t·Ŝ) mod Λ = β_t·(S − Ŝ) + w_t,   Ŝ ← Ŝ + β_t·e/(β_t²·e + N)·ν_t,

    where e is the error variance so far and N the effective noise. Each round thus multiplies the
    MSE by a multiple of N, whatever K is. β_t balances that against a wrong wrap, in which ν_t
    leaves the cell. A block whose noise is so strong that repetition is better repeats instead.
    Phase errors of up to Θ radians add about K·Θ²/3 to N. The modulo passes the identity as its
    gradient, and the training loss is the closed-form MSE for Gaussian noise, new in each slot.

    `send` spreads the values so that they look Gaussian, which keeps the mean power at 1 or less.
    A payload of a few entries can take more, and `out.power` tells it.

    Args:
        lattice: Any fixed lattice of full rank, by default the square one. With n real dimensions,
            V = n/2 values share a block, so `E8()` takes `num_slots=16` for four slots per sum.
        scale: A learnable factor on the deviation of ν_t, and so nearly on β_t. Give one number,
            or one for each round after the first.
        tied: Share one factor among the rounds.

    >>> from torchicc.links import AirCompLink
    >>> link = AirCompLink(2, 4, num_slots=3, function_code=ModuloCode())
    >>> link.send(torch.tensor([[100.0], [200.0]]), snr_db=30).function.round().tolist()
    [300.0]
    """

    def __init__(
        self,
        lattice: Lattice | None = None,
        *,
        scale: float | Sequence[float] = 1.0,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.lattice = Cubic(2) if lattice is None else check_stage("lattice", lattice, Lattice)
        self.tied = tied
        count = len(scale) if isinstance(scale, Sequence) else 1
        self.scale = Bounded("scale", scale, size=count, tied=tied, trainable=trainable)
        self._fits_any_task = count == 1
        self._measure_lattice()

    def _measure_lattice(self) -> None:
        lattice = self.lattice
        if any(parameter.requires_grad for parameter in lattice.parameters()):
            raise ValueError("lattice must be fixed, since the code sets its power; freeze it")
        coordinates = 2 * lattice.length if lattice.is_complex else lattice.length
        if lattice.dimension != coordinates:
            raise ValueError(
                f"lattice must fill its space, but has {lattice.dimension} dimensions in "
                f"{coordinates} real coordinates"
            )
        self._width = math.lcm(lattice.dimension, 2) // 2
        self._unit = math.sqrt(2 * lattice.power)  # a symbol of unit power, in the lattice's units
        self._radius_squared = lattice.minimum_distance**2 / (4 * lattice.power)
        self._neighbours = lattice.kissing_number / lattice.dimension

    def _on_assign(self, name: str, value: object) -> object:
        if name == "lattice":
            raise ValueError("lattice is fixed once a ModuloCode is built; build a new one")
        return super()._on_assign(name, value)

    def values_per_block(self, task: Task) -> int:
        return self._width

    def prepare(self, task: Task) -> None:
        super().prepare(task)
        rounds, spare = divmod(task.num_slots, self._width)
        if self._width > 1 and (spare or rounds < 2):
            raise ValueError(
                f"this lattice carries {self._width} sums at once, so num_slots must be "
                f"{self._width} times the slots of each sum, and at least {2 * self._width}; "
                f"got {task.num_slots}"
            )
        if self.tied or self.scale.size == rounds - 1:
            self._fits_any_task = False
        elif self._fits_any_task:
            self._give_each_round_a_scale(rounds - 1)
        else:
            raise ValueError(
                f"this ModuloCode has {self.scale.size} scales, and the link needs {rounds - 1}, "
                "one for each round after the first; build a new one"
            )

    def _give_each_round_a_scale(self, count: int) -> None:
        shared = self.scale.raw
        self.scale.raw = torch.nn.Parameter(shared.detach().repeat(count), shared.requires_grad)
        vars(self.scale)["size"] = count
        self._fits_any_task = False

    def schedule(self, task: Task, noise_var: Tensor) -> Schedule:
        """The rounds of blocks with the effective `noise_var [..., T or 1]`.

        The MSE takes that noise for Gaussian, and wrong wraps by the union bound over the nearest
        lattice points. A round whose slots differ in noise is planned for the worst of them.
        """
        slot_noise = _noise_by_round(task, noise_var, self._width)
        error_var, *noises = slot_noise.amax(-1).unbind(-1)
        rounding = (4 * torch.finfo(noise_var.dtype).eps * task.num_users) ** 2
        factors = self.scale().to(noise_var).expand(len(noises))
        wraps = torch.zeros_like(error_var)
        refinements = []
        for noise, margin, factor in zip(noises, self._margins(noises), factors, strict=True):
            error_var = error_var + rounding
            signal = (self._radius_squared * (factor / margin) ** 2 - noise).clamp_min(1e-6)
            innovation_var = signal + noise
            scale = (signal / error_var).sqrt()
            gain = scale * error_var / innovation_var
            margin = (self._radius_squared / innovation_var).sqrt()
            jump = 4 * self._radius_squared * gain.square()
            wraps = wraps + self._neighbours * jump * (margin / math.sqrt(2)).erfc() / 2
            error_var = error_var * noise / innovation_var
            refinements.append(Refinement(scale, gain, margin, jump / (2 * self._width)))
        repeated = slot_noise.reciprocal().sum(-2).reciprocal().mean(-1)
        repeats = repeated <= error_var + wraps
        return Schedule(refinements, error_var, repeated.where(repeats, error_var + wraps), repeats)

    def _margins(self, noises: list[Tensor]) -> list[Tensor]:
        """The margin m of each round at which a wider one costs as much as it saves in wraps.

        For a packing radius r, a round shrinks the error by N·m²/r². A wrong wrap is never mended,
        so it weighs against the shrinkage R of all later rounds too. With τ neighbours in n
        dimensions, the MSE is least where exp(m²/2) = √(2/π)·(τ/n)·r²·m/(N·R).
        """
        constant = math.sqrt(2 / math.pi) * self._neighbours * self._radius_squared
        log_shrinkage: float | Tensor = 0.0
        margins = []
        for noise in reversed(noises):
            squared = 2 * (math.log(constant * _TYPICAL_MARGIN) - noise.log() - log_shrinkage)
            squared = squared.clamp_min(_LEAST_MARGIN**2)
            shrinkage = (noise * squared / self._radius_squared).clamp_max(1)
            log_shrinkage = log_shrinkage + shrinkage.log()
            margins.append(squared.sqrt())
        return margins[::-1]

    def encode(self, task: Task, values: Tensor, noise_var: Tensor) -> Tensor:
        batch = batch_shape(values=values.shape[:-2], noise_var=noise_var.shape[:-1])
        values = as_complex(values).expand(*batch, -1, -1)
        schedule = self.schedule(task, noise_var)
        rounds = [values]
        for refinement in schedule.refinements:
            wrapped = self._modulo(refinement.scale[..., None, None] * values)
            rounds.append(values.where(schedule.repeats[..., None, None], wrapped))
        return torch.cat(rounds, -1)

    def decode(self, task: Task, sums: Tensor, noise_var: Tensor) -> Tensor:
        schedule = self.schedule(task, noise_var)
        sums = _by_round(task, sums, self._width)
        estimate, *wrapped_sums = sums.unbind(-2)
        for wrapped, refinement in zip(wrapped_sums, schedule.refinements, strict=True):
            innovation = self._modulo(wrapped - refinement.scale[..., None] * estimate)
            estimate = estimate + refinement.gain[..., None] * innovation
        average, average_var = _average(sums, _noise_by_round(task, noise_var, self._width))
        repeats = schedule.repeats[..., None]
        error_var = average_var.where(repeats, schedule.error_var[..., None])
        return self._function_of(task, average.where(repeats, estimate), error_var)

    def _modulo(self, symbols: Tensor) -> Tensor:
        """`symbols [..., V]` modulo the lattice, scaled so that its cell has unit power."""
        lattice = self.lattice
        if lattice.is_complex:
            return lattice.mod(self._unit * symbols) / self._unit
        points = torch.view_as_real(self._unit * symbols).flatten(-2)
        wrapped = lattice.mod(points.unflatten(-1, (-1, lattice.dimension))).flatten(-2)
        return torch.complex(wrapped[..., ::2], wrapped[..., 1::2]) / self._unit
