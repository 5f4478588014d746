"""Gaussian belief propagation, with one message on each antenna-user edge."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchicc._core.assignment import is_setting
from torchicc._core.checks import check_count, check_number, check_numbers, check_option
from torchicc._core.overrides import inherits
from torchicc._core.tensors import correlate, multiply, to_planes
from torchicc.detection.clipping import Clipper
from torchicc.detection.denoisers import (
    Belief,
    BlockDenoiser,
    Denoiser,
    from_alphabet,
    prior_moments,
)
from torchicc.detection.detector import Detector
from torchicc.detection.front_ends import FRONT_ENDS, triangularize
from torchicc.detection.operators import Operator
from torchicc.detection.outputs import conclude, empty_beliefs
from torchicc.detection.problem import Problem
from torchicc.execution import check_room
from torchicc.modulation import Constellation
from torchicc.parameters import Bounded, schedule


class Graph(NamedTuple):
    """The observation, as real planes with the batch last."""

    y: Tensor  # [2, N, 1, T, B]
    h: Tensor  # [2, N, K, T or 1, B]
    gain: Tensor  # |h|², [N, K, T or 1, B]
    noise: Tensor  # [B]


def soft_cancel(graph: Graph, mean: Tensor, variance: Tensor, floor: Tensor) -> Belief:
    """What antenna n says about user k, once the other users' means are taken off y[n].

    ỹ = y[n] − Σ_{j≠k} h[n, j]·mean[n, j] has the variance
    ψ = noise + floor + Σ_{j≠k} |h[n, j]|²·variance[n, j] around h[n, k]·x[k].
    """
    residual = graph.y - multiply(graph.h, mean).sum(2, keepdim=True)
    own = graph.gain * variance
    weight = 2 / ((own.sum(1, keepdim=True) - own).clamp_min(0) + (graph.noise + floor))
    shift = (correlate(graph.h, residual) + graph.gain * mean) * weight
    return Belief(shift, (graph.gain * weight)[None])


def combine(messages: Belief) -> Belief:
    """The belief of all antennas together."""
    return Belief(messages.shift.sum(1, keepdim=True), messages.precision.sum(1, keepdim=True))


def extrinsic(total: Belief, messages: Belief) -> Belief:
    """For each antenna, the belief of the others."""
    return Belief(total.shift - messages.shift, total.precision - messages.precision)


def damp(old: Tensor, new: Tensor, damping: Tensor) -> Tensor:
    """damping·new + (1 − damping)·old."""
    return torch.lerp(old, new, damping)


def gabp_iteration(
    graph: Graph, denoiser: Denoiser, mean: Tensor, variance: Tensor, settings: Tensor
) -> tuple[Tensor, Tensor]:
    """Update the edges' `mean [2, N, K, T, B]` and `variance [N, K, T, B]`."""
    damping, variance_damping, belief_scale, floor = settings.unbind()
    messages = soft_cancel(graph, mean, variance, floor).scaled(belief_scale)
    total = combine(messages)
    new = denoiser.moments(extrinsic(total, messages), total)
    return damp(mean, new.mean, damping), damp(variance, new.variance.sum(0), variance_damping)


def consensus(graph: Graph, mean: Tensor, variance: Tensor, settings: Tensor) -> Belief:
    """The last iteration, which stops at the belief of all antennas."""
    *_, belief_scale, floor = settings.unbind()
    return combine(soft_cancel(graph, mean, variance, floor)).scaled(belief_scale)


def propagate(
    problem: Problem,
    denoiser: Denoiser,
    schedule: Tensor,
    factor: float,
    run: Callable[..., Any] = operator.call,
) -> Belief:
    """All iterations, each through `run`. `factor` is that of the `Clipper`."""
    h = to_planes(problem.h, 2, 3, 1, 0)
    graph = Graph(to_planes(problem.y, 2, 1, 0)[:, :, None], h, h.square().sum(0), problem.noise)
    edges = (*h.shape[1:3], *graph.y.shape[3:])
    start, clip = prior_moments(denoiser, h), Clipper(factor, -1)
    mean = start.mean.expand(2, *edges).contiguous()
    state = clip(mean, start.variance.sum(0).expand(edges).contiguous())
    *updates, last = schedule.to(h)
    for settings in updates:
        state = clip(*run(gabp_iteration, graph, denoiser, *state, settings))
    return cast(Belief, run(consensus, graph, *state, last))


def _defined(*inputs: Any) -> Tensor:
    y, h, noise, points, prior, settings, separable, real, front_end, factor = inputs
    problem = Problem(y, h, noise).normalized() if front_end == "none" else Problem(y, h, noise)
    return propagate(
        problem, from_alphabet(points, prior, separable, real), settings, factor
    ).packed()


_propagate = Operator(
    "propagate(Tensor y, Tensor h, Tensor noise, Tensor points, Tensor prior, Tensor settings, "
    "bool separable, bool real, str front_end, float clip) -> Tensor",
    "gabp",
    _defined,
    empty_beliefs,
)


class GaBP(Detector):
    """Unrolled Gaussian belief propagation. One iteration costs O(N·K) per slot.

    Each iteration cancels, combines, denoises and damps, but the last one stops at the belief of
    all antennas, which is the output. So a damping is one number or `iterations` − 1 numbers,
    and the other settings are one number or `iterations`.

    Args:
        damping: The weight of the new mean, in [0, 2]. Above 1 it over-relaxes.
        variance_damping: The weight of the new variance, in [0, 1]; `damping`, up to 1, by default.
        belief_scale: Multiplies the beliefs before the denoiser; below 1 it tempers them.
        variance_floor: If given, this share of the mean received power is added to the noise.
            It tempers the beliefs at high SNR alone, where early errors would lock.
            The gradient of h takes that power as a constant, and so misses how the floor grows
            with the gains. Leave the floor out to train what sets the gains, such as a precoder.
        front_end: A rotation made once per channel matrix, at a cost of O(N·K²). `qr` removes
            the error floor of a few users, and `svd` that of correlated antennas.
        gradient_clip: If given, a block's gradient may grow to at most this many times its
            size at the last iteration on its way back through the others. Without it, the few
            blocks that do not converge swamp the gradient of tens of iterations. The outputs
            do not change.
        tied: Share each setting among the iterations.
        trainable: Whether the settings get gradients.
    """

    _adjoint = True

    def __init__(
        self,
        constellation: Constellation | None = None,
        iterations: int = 10,
        *,
        damping: float | Sequence[float] = 0.5,
        variance_damping: float | Sequence[float] | None = None,
        belief_scale: float | Sequence[float] = 1.0,
        variance_floor: float | Sequence[float] | None = None,
        front_end: str = "none",
        gradient_clip: float | None = None,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__(constellation)
        self.iterations = check_count("iterations", iterations)
        self.front_end = check_option("front_end", front_end, FRONT_ENDS)
        if gradient_clip is not None:
            gradient_clip = check_number("gradient_clip", gradient_clip, 1, 1e6)
        self.gradient_clip = gradient_clip
        if variance_damping is None:
            variance_damping = [min(value, 1.0) for value in check_numbers("damping", damping)]
        setting = functools.partial(Bounded, size=iterations, tied=tied, trainable=trainable)
        weight = functools.partial(setting, size=iterations - 1, high=1)
        self.damping = weight("damping", damping, high=2)
        self.variance_damping = weight("variance_damping", variance_damping)
        self.belief_scale = setting("belief_scale", belief_scale)
        self.variance_floor = (
            None if variance_floor is None else setting("variance_floor", variance_floor)
        )

    def settings(self) -> Tensor:
        """The four settings of each iteration, `[iterations, 4]`, in the constructor's order."""
        dampings = self.damping, self.variance_damping
        return schedule(self.iterations, *dampings, self.belief_scale, self.variance_floor)

    def _scheduled(self) -> int | None:
        return self.belief_scale.size if inherits(self, GaBP, ["settings"]) else None

    def _on_assign(self, name: str, value: object) -> object:
        if name == "front_end" and is_setting(self, name, value):
            return check_option(name, value, FRONT_ENDS)
        return super()._on_assign(name, value)

    def _settings_for(self, denoiser: Denoiser) -> Tensor:
        """The floor is part of the noise, which a real channel counts once on each axis."""
        settings = self.settings()
        return settings * settings.new_tensor([1, 1, 1, 2]) if denoiser.real else settings

    def belief(self, problem: Problem, denoiser: Denoiser) -> Belief:
        problem = FRONT_ENDS[self.front_end](problem)
        settings = self._settings_for(denoiser)
        return propagate(problem, denoiser, settings, self.gradient_clip or 0.0, self.iterate)

    def footprint(self, problem: Problem, denoiser: Denoiser) -> int:
        (_, slots, antennas), users = problem.y.shape, problem.h.shape[-1]
        rows = antennas if self.front_end == "none" else min(antennas, users)
        return rows * users * slots * denoiser.width

    def _working_set(self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser) -> int:
        matrices = 8 * problem.h.shape[1] * problem.h.shape[-1] ** 2 * (self.front_end == "qr")
        return matrices + super()._working_set(problem, denoiser, table)

    def _fused(
        self, problem: Problem, denoiser: Denoiser, table: BlockDenoiser
    ) -> tuple[Tensor, ...]:
        if self.front_end != "none":
            _, matrices, antennas, users = problem.h.shape
            rows = users if self.front_end == "qr" else 4 * antennas
            entries = 2 * problem.h.shape[0] * matrices * rows * users
            check_room(f"the {self.front_end} front end", entries, problem.y, "use fewer users")
        if self.front_end == "qr":
            problem = Problem(*triangularize(*problem, borrowed=3))
        elif self.front_end != "none":
            problem = FRONT_ENDS[self.front_end](problem.normalized())
        settings, alphabet = self._settings_for(denoiser).to(problem.noise), denoiser.alphabet()
        options = *alphabet[2:], self.front_end, self.gradient_clip or 0.0
        borrowed = 3 if self.front_end == "none" else 0
        beliefs = _propagate(*problem, *alphabet[:2], settings, *options, borrowed=borrowed)
        return conclude(beliefs, table)
