"""A map that training may move freely, and a search for where it should begin."""

import math

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_count, check_number
from torchicc.aircomp.codes.decoders import posterior, standardized
from torchicc.aircomp.codes.maps import Map, positions, tabulate
from torchicc.aircomp.codes.sources import Levels
from torchicc.aircomp.codes.tables import (
    clipped_to_peak,
    clipped_to_power,
    knot_counts,
    scaled_to_limits,
)
from torchicc.aircomp.codes.task import NUM_KNOTS, Sets, Task, counted_sets, knots, once_per_task
from torchicc.limits import check_memory
from torchicc.streams import normal, stream, uniform

_BLOCKS = 96  # in a step of the search
_LOOSEST = 0.3  # NMSE at which a search may begin
_TIGHTENING = 0.6  # share of the steps, after which every map trains for the target
_HALVINGS = (0.5, 0.65, 0.8)  # shares of the steps, after which the worse half drops out
_SNR_RANGE_DB = (-60.0, 50.0)


class LearnedMap(Map):
    """A free symbol for each level, or a piecewise linear map on 65 knots for continuous values.

    Its weights are an `offset` to the table that it starts from. They are made by the first link
    that takes the map, so build the link before the optimiser. The start is tabulated in the first
    call, and is then kept with the weights.

    Args:
        start: A map to begin with, such as `Annealed()`. None begins with a random one.
        per_user: Give each user a map of its own.
        seed: Which random map to begin with, if there is no `start`.
    """

    offset: nn.Parameter | None
    initial: Tensor

    def __init__(
        self,
        start: nn.Module | None = None,
        *,
        per_user: bool = False,
        seed: int = 0,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(start, nn.Module | None):
            raise TypeError(f"start must be a map such as Spiral(), got {start!r:.40}")
        self.start = start
        self.per_user = per_user
        self.seed = check_count("seed", seed, 0)
        self.trainable = trainable
        if start is not None and seed:
            raise ValueError("seed chooses a random start, so give only one of the two")
        self.register_parameter("offset", None)

    def prepare(self, task: Task) -> None:
        if isinstance(self.start, Map):
            self.start.prepare(task)
        count = len(task.source.points) if isinstance(task.source, Levels) else NUM_KNOTS
        shape = task.num_users if self.per_user else 1, count, 2 * task.num_slots
        if self.offset is None:
            check_memory("a learned map", 16 * math.prod(shape), "use fewer slots or levels")
            self.offset = nn.Parameter(task.tensor(torch.zeros(shape)), self.trainable)
            self.register_buffer("initial", torch.zeros_like(self.offset))
        elif self.offset.shape != shape:
            raise ValueError(
                f"this LearnedMap has weights {list(self.offset.shape)} for users, knots and "
                f"axes, and the link needs {list(shape)}; build a new one"
            )

    def forward(self, task: Task) -> Tensor:
        if self.offset is None:
            raise ValueError("a LearnedMap gets its weights from a link; give it to one first")
        count = len(knots(task).values)  # samples with many ties leave fewer than the weights
        if not self.initial.any():
            with torch.no_grad():
                start = self._start_table(task)
                self.initial[:, :count] = scaled_to_limits(task, start, together=True)
        table = (self.initial + self.offset)[:, :count]
        if self.per_user:
            table = clipped_to_power(task, table)
        return clipped_to_peak(task, table)

    def _start_table(self, task: Task) -> Tensor:
        if self.start is None:
            return _random_tables(task, len(self.initial), stream(self.seed, "map"))
        table = tabulate(self.start, task)
        if len(table) > len(self.initial):
            raise ValueError("the start has a map for each user, so set per_user=True")
        return table


def _random_tables(task: Task, count: int, generator: torch.Generator) -> Tensor:
    """A smooth curve on each axis: cosines with random weights that fall with the frequency."""
    axes = 2 * task.num_slots
    frequencies = task.tensor(torch.arange(1, 2 * axes + 4))
    weights = torch.randn(count, len(frequencies), axes, generator=generator, dtype=torch.float64)
    cosines = (math.pi * frequencies * positions(task)).cos() / frequencies.sqrt()
    return cosines @ task.tensor(weights)


class Annealed(Map):
    """The best of many random maps, each trained on an aligned channel from a low SNR upwards.

    The error of discrete levels has many local minima, and most random maps end in a poor one. In
    strong noise few are left. Each map therefore starts with a loose target NMSE, which tightens,
    while its SNR follows. The loss is the posterior variance. The search takes a few seconds, in
    the first call. Where the multisets cannot be counted, the result is one random map.

    Args:
        nmse: The error to reach at the least SNR.
        starts: The number of random maps.
        steps: Those of their training.
        seed: Decides the maps and their draws.
    """

    def __init__(
        self, nmse: float = 1e-2, *, starts: int = 32, steps: int = 400, seed: int = 0
    ) -> None:
        super().__init__()
        self.nmse = check_number("nmse", nmse, 1e-9, 1.0)
        self.starts = check_count("starts", starts, 1, 256)
        self.steps = check_count("steps", steps, 1, 10_000)
        self.seed = check_count("seed", seed, 0)

    def forward(self, task: Task) -> Tensor:
        settings = self.nmse, self.starts, self.steps, self.seed
        return _search(task, task.num_slots, task.peak_power, *settings)


@once_per_task
def _search(
    task: Task,
    num_slots: int,
    peak_power: float | None,
    nmse: float,
    starts: int,
    steps: int,
    seed: int,
) -> Tensor:
    """The table `[n, 2T]`. The slots and the peak are arguments, to be part of the key."""
    generator = stream(seed, "annealing")
    tables = scaled_to_limits(task, _random_tables(task, starts, generator))
    sets = counted_sets(task, False)
    if sets is None:
        return tables[0]
    optimizer = torch.optim.Adam([tables.requires_grad_()], betas=(0.9, 0.99))
    # In nepers above the target. Maps that begin at different levels end in different minima.
    slack = max(math.log(_LOOSEST / nmse), 0) * task.tensor(torch.linspace(1, 0.4, starts))
    snr_db = torch.zeros_like(slack)
    alive = torch.arange(starts, device=task.device)
    halvings = [math.ceil(share * steps) for share in _HALVINGS]
    for step in range(steps):
        excess = slack[alive] * max(1 - step / (_TIGHTENING * steps), 0)
        if step in halvings:  # an error falls by about a neper in 4 dB
            better = (snr_db[alive] + 4 * excess).argsort()[: math.ceil(len(alive) / 2)]
            alive, excess = alive[better], excess[better]
        with torch.enable_grad():
            symbols = scaled_to_limits(task, clipped_to_peak(task, tables[alive]))
            error = _posterior_variance(task, sets, symbols, snr_db[alive], generator) + nmse / 100
            (tables.grad,) = torch.autograd.grad(error.log().sum(), tables)
        remaining = (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.param_groups[0]["lr"] = 0.06 * remaining
        optimizer.step()
        # The ratio itself, and not its logarithm, since that of a noisy estimate is biased.
        miss = (error / (nmse * excess.exp()) - 1).clamp_max(3)
        stride = 0.1 + 0.4 * remaining
        snr_db[alive] = (snr_db[alive] + stride * miss).clamp(*_SNR_RANGE_DB)
    symbols = scaled_to_limits(task, clipped_to_peak(task, tables[alive]))
    common_db = snr_db[alive].min().expand(len(alive))
    trials = [_posterior_variance(task, sets, symbols, common_db, generator) for _ in range(64)]
    return symbols[torch.stack(trials).sum(0).argmin()]


def _posterior_variance(
    task: Task, sets: Sets, tables: Tensor, snr_db: Tensor, generator: torch.Generator
) -> Tensor:
    """An estimate of the NMSE of each of the `tables [U, n, 2T]` at its SNR, on common draws."""
    points = knot_counts(task) @ tables
    shares = torch.arange(_BLOCKS, device=task.device) + uniform((1,), points, generator=generator)
    sent = torch.bucketize(shares / _BLOCKS, sets.probability.cumsum(0)[:-1])
    noise = normal((_BLOCKS, points.shape[-1]), points, generator=generator, real=True)
    noise_var = 10 ** (-snr_db[:, None, None] / 10) / 2
    sums = points[:, sent] + noise_var.sqrt() * noise
    weights = posterior(points, sets.probability.log(), sums, noise_var.expand_as(sums))
    function = standardized(task, sets)
    mean, mean_square = (weights @ torch.cat((function, function.square()), 1)).chunk(2, -1)
    return (mean_square - mean.square()).mean((1, 2)).clamp_min(0)
