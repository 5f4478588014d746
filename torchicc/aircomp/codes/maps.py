"""Maps from a user's value to its symbols: their base, and families with a few constants.

A family is a curve over the position u of a knot, which runs evenly from 0 at the first to 1 at
the last. The knots gather where the function looks, so the same constants suit any size.
"""

import dataclasses
import math

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_number, check_stage
from torchicc._core.tensors import as_complex
from torchicc.aircomp.codes.task import Task, knots
from torchicc.aircomp.functions import Nomographic
from torchicc.limits import TooLargeError
from torchicc.stage import Stage


class Map(Stage):
    """Base of the maps. A new one implements `forward`, which the code scales to its power."""

    def prepare(self, task: Task) -> None:
        """Make the weights whose shape depends on the task. A link calls this as it is built."""

    def forward(self, task: Task) -> Tensor:
        """The real and imaginary part of each slot at each knot: `[n, 2T]`, or `[K, n, 2T]`."""
        raise TypeError(f"{type(self).__name__} must implement forward(task)")


def tabulate(encoder: nn.Module, task: Task) -> Tensor:
    """The table `[1 or K, n, 2T]` of a `Map`, or of a network that is given the knots `[n, 1]`."""
    values = knots(task).values
    if isinstance(encoder, Map):
        table = encoder(task)
    else:
        table = encoder(values[:, None].clone())
    if not isinstance(table, Tensor):
        raise TypeError(f"the encoder must return a tensor, got {type(table).__name__}")
    returned = list(table.shape)
    if table.is_complex():
        table = torch.view_as_real(table.resolve_conj()).flatten(-2)
    if table.ndim == 2:
        table = table[None]
    shape = len(values), 2 * task.num_slots
    if table.shape not in ((1, *shape), (task.num_users, *shape)):
        raise ValueError(
            f"the encoder must map values [n, 1] to the real and imaginary parts of "
            f"{task.num_slots} slots, [n, {shape[1]}], or to [{task.num_users}, n, {shape[1]}] for "
            f"a map per user; with n = {len(values)} it gave {returned}"
        )
    return table.to(task.dtype)


def positions(task: Task) -> Tensor:
    """u of each knot, `[n, 1]`."""
    count = len(knots(task).values)
    return torch.linspace(0, 1, count, dtype=task.dtype, device=task.device)[:, None]


def _unit_values(task: Task) -> Tensor:
    """The knots' values, moved to the range from 0 to 1, `[n, 1]`."""
    values = knots(task).values[:, None]
    return (values - values[0]) / (values[-1] - values[0])


def _axes(task: Task) -> Tensor:
    """The numbers 0 to 2T − 1 of the real axes."""
    return torch.arange(2 * task.num_slots, dtype=task.dtype, device=task.device)


def _growth(exponent: Tensor) -> Tensor:
    """exp(`exponent [n, ...]`) over its largest value, so that it cannot overflow."""
    return (exponent - exponent.amax(0)).exp()


def features(task: Task) -> Tensor:
    """ψ `[1 or K, n, D]` of the knots, or the values themselves where the function has no ψ."""
    values = knots(task).values
    functions = task.function.nomographic()
    if functions is None or not all(_accepts(function, task) for function in functions):
        return values[None, :, None]
    every_user = values[:, None].repeat(1, task.num_users)
    psi = torch.cat([function.pre(every_user) for function in functions], -1).transpose(0, 1)
    if (psi == psi[:1]).all():
        return psi[:1]
    return psi


def _accepts(function: Nomographic, task: Task) -> bool:
    if function.domain is None:
        return True
    low, high = function.domain
    return low <= task.source.points[0] and task.source.points[-1] <= high


class NomographicMap(Map):
    """The function's own ψ, or the value itself if it has none. Components repeat over the axes.

    Components beyond the 2T real axes are not sent. All that are have the same range.
    """

    def forward(self, task: Task) -> Tensor:
        psi = features(task)
        least, largest = psi.amin((0, 1)), psi.amax((0, 1))
        psi = (psi - least) / (largest - least).clamp_min(torch.finfo(psi.dtype).tiny)
        return psi[..., _axes(task).long() % psi.shape[-1]]


class Exponentials(Map):
    """exp(sharpness·ratioⁱ·a) on real axis i, for the value a on a scale from 0 to 1.

    These are the ψ of a soft maximum and, with `ratio=-1`, of a soft minimum beside it. With
    `falling`, the sign of every exponent is turned.
    """

    def __init__(self, sharpness: float = 8.0, ratio: float = -1.0, falling: bool = False) -> None:
        super().__init__()
        self.sharpness = check_number("sharpness", sharpness, 1e-3, 1e9)
        self.ratio = check_number("ratio", ratio, -1.0, 1.0)
        self.falling = falling

    def forward(self, task: Task) -> Tensor:
        sharpness = -self.sharpness if self.falling else self.sharpness
        return _growth(sharpness * self.ratio ** _axes(task) * _unit_values(task))


class Cosines(Map):
    """cos(π·(i + 1)·a) on real axis i, for the value a on a scale from 0 to 1.

    The sums are the first Fourier coefficients of the values' histogram. The scale is first
    stretched by the factor `frequency` around the value `centre`.
    """

    def __init__(self, frequency: float = 1.0, centre: float = 0.0) -> None:
        super().__init__()
        self.frequency = check_number("frequency", frequency, 1e-3, 1e6)
        self.centre = check_number("centre", centre, 0.0, 1.0)

    def forward(self, task: Task) -> Tensor:
        stretched = self.centre + self.frequency * (_unit_values(task) - self.centre)
        return (math.pi * (_axes(task) + 1) * stretched).cos()


class Parabola(Map):
    """a·s + j·(b·s² − 1) with a = √(b·(2 − b)) in each slot, for s on a scale from −1 to 1.

    This is Razavikia's code for the variance, whose peak power is 1. `curvature` is b.
    """

    def __init__(self, curvature: float = 1.5) -> None:
        super().__init__()
        self.curvature = check_number("curvature", curvature, 1.0, 2.0)

    def forward(self, task: Task) -> Tensor:
        s, b = 2 * _unit_values(task) - 1, self.curvature
        point = torch.cat((math.sqrt(b * (2 - b)) * s, b * s.square() - 1), -1)
        return point.repeat(1, task.num_slots)


class TypeBased(Map):
    """Type-based multiple access: each real axis counts the users in one of 2T bins.

    With an axis for each level, the sums are the whole histogram. Otherwise, a bin holds equally
    many neighbouring knots.
    """

    def forward(self, task: Task) -> Tensor:
        count, axes = len(knots(task).values), _axes(task)
        bins = torch.arange(count, device=task.device) * len(axes) // count
        return (bins[:, None] == axes).to(task.dtype)


class Orthogonal(Map):
    """No sum in the air: each user sends its value on real axes of its own. Needs 2T ≥ K."""

    def forward(self, task: Task) -> Tensor:
        users = torch.arange(task.num_users, device=task.device)
        if 2 * task.num_slots < task.num_users:
            raise TooLargeError(
                f"{task.num_users} users need num_slots={math.ceil(task.num_users / 2)} for a "
                f"real axis each, got {task.num_slots}"
            )
        owns_axis = _axes(task) % task.num_users == users[:, None, None]
        return owns_axis * _unit_values(task)


class TimeDivision(Map):
    """No sum in the air: each user sends the point of a map in slots of its own. Needs T ≥ K.

    A user spends the energy of the whole block in its own slots, as it does in `Orthogonal`.

    Args:
        encoder: The map of one slot, by default `Spiral()`.
    """

    def __init__(self, encoder: nn.Module | None = None) -> None:
        super().__init__()
        self.encoder = Spiral() if encoder is None else check_stage("encoder", encoder, nn.Module)

    def prepare(self, task: Task) -> None:
        if isinstance(self.encoder, Map):
            self.encoder.prepare(dataclasses.replace(task, num_slots=1))

    def forward(self, task: Task) -> Tensor:
        if task.num_slots < task.num_users:
            raise TooLargeError(
                f"{task.num_users} users need num_slots={task.num_users} for a slot each, "
                f"got {task.num_slots}"
            )
        users = torch.arange(task.num_users, device=task.device)
        owns_axis = _axes(task) // 2 % task.num_users == users[:, None, None]
        point = tabulate(self.encoder, dataclasses.replace(task, num_slots=1))
        return owns_axis * point.repeat(1, 1, task.num_slots)


class Spiral(Map):
    """exp(growth·u)·exp(2πj·turns·(t + 1)·u) in slot t."""

    def __init__(self, growth: float = 0.0, turns: float = 0.75) -> None:
        super().__init__()
        self.growth = check_number("growth", growth, -1e6, 1e6)
        self.turns = check_number("turns", turns, 0.0, 1e6)

    def forward(self, task: Task) -> Tensor:
        u, harmonic = positions(task), _axes(task)[: task.num_slots] + 1
        angle = 2 * math.pi * self.turns * harmonic * u
        return as_complex(_growth(self.growth * u)) * torch.exp(1j * angle)


class _Windows(Map):
    """One window on each real axis. Together they cover a `span` of u around `centre`."""

    def __init__(self, centre: float = 0.5, span: float = 1.0, width: float = 0.5) -> None:
        super().__init__()
        self.centre = check_number("centre", centre, -1.0, 2.0)
        self.span = check_number("span", span, 1e-3, 10.0)
        self.width = check_number("width", width, 1e-3, 1e3)

    def _distance(self, task: Task) -> Tensor:
        """From each window's middle to each knot in units of its width, `[n, 2T]`."""
        axes = _axes(task)
        spacing = self.span / len(axes)
        middles = self.centre + spacing * (axes - axes.mean())
        return (positions(task) - middles) / (self.width * spacing)


class Bumps(_Windows):
    """A Gaussian window on each real axis: a soft histogram.

    The 2T windows cover a `span` of u around `centre`. Their deviation is `width` times their
    spacing.
    """

    def forward(self, task: Task) -> Tensor:
        return _growth(-self._distance(task).square() / 2)


class Steps(_Windows):
    """A soft step on each real axis, which counts the users above it. See `Bumps` for the rest."""

    def forward(self, task: Task) -> Tensor:
        return (2 * self._distance(task)).sigmoid()
