"""The MSE of a `ModuloCode` in `AirCompLink`, which counts wraps too rare to be drawn."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.call import read_number
from torchicc._core.tensors import energy, has_values
from torchicc.aircomp import Precoding
from torchicc.aircomp.codes.modulo import ModuloCode, Schedule, weight_of_sum
from torchicc.aircomp.codes.task import Task, moments
from torchicc.links import function_coding
from torchicc.links.aircomp.air import AirDraw
from torchicc.links.scoring import Outcome, wants_losses


class _Tilt(NamedTuple):
    """A law of the noise on the sums, under which one round often wraps wrongly."""

    direction: Tensor  # the unit vector over the rounds that drives its innovation, [B, L, 1]
    stretch: Tensor  # of the noise along that vector, [B]

    def apply(self, noise: Tensor) -> Tensor:
        """A sample of this law, from CN(0, 1) `noise [B, L, V]`."""
        return noise + (self.stretch[:, None, None] - 1) * self.direction * self._along(noise)

    def log_ratio(self, noise: Tensor) -> Tensor:
        """The logarithm `[B]` of this law's density over the true one."""
        variance = self.stretch.square()
        exponent = energy(self._along(noise)).sum((1, 2)) * (1 - 1 / variance)
        return exponent - noise.shape[2] * variance.log()

    def _along(self, noise: Tensor) -> Tensor:
        return (self.direction * noise).sum(1, keepdim=True)


def _tilts(schedule: Schedule, noise_var: Tensor) -> list[_Tilt]:
    """The true law, and one for each modulo round, for the effective `noise_var [B, L, V]`."""
    _, rounds, width = noise_var.shape
    identity = torch.eye(rounds, dtype=noise_var.dtype, device=noise_var.device)
    each_round = (noise_var.mean(2).sqrt()[:, None] * identity).unbind(1)
    error = each_round[0]  # the weight of each round's noise in the estimate so far
    tilts = [_Tilt(torch.zeros_like(error)[..., None], torch.ones_like(error[:, 0]))]
    for noise, refinement in zip(each_round[1:], schedule.refinements, strict=True):
        innovation = noise - refinement.scale[:, None] * error
        error = error + refinement.gain[:, None] * innovation
        direction = innovation / innovation.norm(dim=1, keepdim=True)
        # A wrong wrap has the margin along one of the 2V real axes, and is ordinary along the rest.
        variance = 1 + refinement.margin.square() / (2 * width)
        tilts.append(_Tilt(direction[..., None], variance.sqrt().where(~schedule.repeats, 1.0)))
    return tilts


def score_with_wraps(
    code: ModuloCode,
    task: Task,
    draw: AirDraw,
    design: Precoding,
    estimate: Callable[[AirDraw], Tensor],
    *,
    is_noise_thermal: bool,
) -> Outcome:
    """`mse` and `nmse` by multiple importance sampling, and the closed-form `nmse` as the loss.

    A wrong wrap is far too rare to be drawn, yet costs a good part of the MSE. Each block is
    therefore sent once as it was drawn, and once for each modulo round with thermal noise that is
    stretched towards a wrap. The balance heuristic weights the errors, so their sum is unbiased
    whatever else disturbs the link. The loss is not sampled, since no such gradient sees a wrap.

    Args:
        design: The link's precoding for this draw.
        estimate: The link's way from a draw to the function.
        is_noise_thermal: If not, a wrap may have a cause that is not stretched, and the interval
            allows for one more than was seen.
    """
    schedule = code.schedule(task, design.mse)
    with torch.no_grad():
        metrics = _weighted_metrics(code, task, draw, design, schedule, estimate)
    losses = {}
    if wants_losses():
        mse = task.num_users * schedule.mse / (task.num_users + schedule.mse)
        losses["function"] = weight_of_sum(task) ** 2 * mse / moments(task).variance[0]
    miss = {}
    if not is_noise_thermal and schedule.refinements and has_values(schedule.mse):
        cost = schedule.refinements[0].wrap_cost.detach() * ~schedule.repeats
        wrap_error = weight_of_sum(task) ** 2 * cost.sum() / max(len(cost), 1)
        miss["mse"] = read_number(wrap_error)
        miss["nmse"] = read_number(wrap_error / moments(task).variance[0])
    return Outcome(metrics, losses, miss)


def _weighted_metrics(
    code: ModuloCode,
    task: Task,
    draw: AirDraw,
    design: Precoding,
    schedule: Schedule,
    estimate: Callable[[AirDraw], Tensor],
) -> dict[str, Tensor]:
    antenna_noise = draw.propagation.noise
    shape = -1, code.values_per_block(task)
    # Only the noise along the beam reaches a sum. Without a beam, any direction will do.
    size = design.beam.norm(dim=-1, keepdim=True)
    beam = (design.beam / size).where(size > 0, design.beam.shape[-1] ** -0.5)
    noise = (beam.conj() * antenna_noise).sum(-1).unflatten(1, shape)
    tilts = _tilts(schedule, design.mse.expand(-1, task.num_slots).unflatten(1, shape) + 1e-20)
    totals: dict[str, Tensor] = {}
    for tilt in tilts:
        tilted = tilt.apply(noise)
        weight = (-torch.stack([law.log_ratio(tilted) for law in tilts]).logsumexp(0)).exp()
        change = beam * (tilted - noise).flatten(1)[..., None]
        propagation = draw.propagation._replace(noise=antenna_noise + change)
        function = estimate(draw._replace(propagation=propagation))
        for name, error in function_coding.score(task, function, draw.values).metrics.items():
            totals[name] = totals.get(name, 0.0) + weight * error
    return totals
