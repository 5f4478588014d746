"""GaBP with one message per node in place of one per edge: approximate message passing."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import apply, energy, real_matrix
from torchicc.detection.clipping import Clipper
from torchicc.detection.denoisers import Belief, Denoiser, Moments, prior_moments
from torchicc.detection.detector import Detector
from torchicc.detection.front_ends import FRONT_ENDS
from torchicc.detection.gabp import GaBP, damp
from torchicc.detection.problem import Problem


class Nodes(NamedTuple):
    """The observation in real form."""

    y: Tensor  # [B, T, 2N]
    h: Tensor  # [B, T or 1, 2N, 2K]
    gain: Tensor  # |h|², [B, T or 1, N, K]
    noise: Tensor  # [B, 1, 1]


class State(NamedTuple):
    """The users' moments, and the weighted residual that their edges have already taken in."""

    mean: Tensor  # [B, T, 2K]
    variance: Tensor  # [B, T, K]
    onsager: Tensor  # [B, T, 2N]


def _twice(tensor: Tensor) -> Tensor:
    return torch.cat((tensor, tensor), -1)


def node_belief(nodes: Nodes, state: State, floor: Tensor) -> tuple[Belief, Tensor]:
    """Each user's belief from all antennas, and the weighted residual that gave it."""
    interference = apply(nodes.gain, state.variance)
    weight = 1 / (interference + nodes.noise + floor)
    residual = nodes.y - apply(nodes.h, state.mean) + _twice(interference) * state.onsager
    residual = residual * _twice(weight)
    precision = 2 * apply(nodes.gain.mT, weight)
    shift = 2 * apply(nodes.h.mT, residual) + _twice(precision) * state.mean
    shift = shift.permute(2, 1, 0).unflatten(0, (2, 1, -1)).contiguous()
    return Belief(shift, precision.permute(2, 1, 0).contiguous()[None, None]), residual


def _flat(moments: Moments) -> tuple[Tensor, Tensor]:
    """The means `[B, T, 2K]` and the variances `[B, T, K]`."""
    mean = moments.mean[:, 0].flatten(0, 1)
    return mean.permute(2, 1, 0), moments.variance.sum((0, 1)).permute(2, 1, 0)


def amp_iteration(nodes: Nodes, denoiser: Denoiser, state: State, settings: Tensor) -> State:
    """One update. The Onsager term is damped with the means, as the edge messages would be."""
    damping, variance_damping, belief_scale, floor = settings.unbind()
    belief, residual = node_belief(nodes, state, floor)
    belief = belief.scaled(belief_scale)
    mean, variance = _flat(denoiser.moments(belief, belief))
    return State(
        damp(state.mean, mean, damping),
        damp(state.variance, variance, variance_damping),
        damp(state.onsager, belief_scale * residual, damping),
    )


class AMP(GaBP):
    """The large-system form of `GaBP`, with the same settings, made of matrix products.

    It denoises K beliefs per slot where GaBP denoises N·K, and stores no edge. It needs gains
    that are close to independent, and tens of antennas and users.

    From the symbols' means x̂ and variances ν, an iteration without damping computes

        V = |H|²·ν,  r = (y − H·x̂ + V·r_old)/(noise_var + V),
        λ = (|H|²)ᵀ·(1/(noise_var + V)),  η = λ·x̂ + Hᴴ·r,

    where |H|² holds the squared gains, and r_old is the r before, or 0 at first. The denoiser
    then takes the belief with the precision λ and the mean η/λ.
    """

    def belief(self, problem: Problem, denoiser: Denoiser) -> Belief:
        problem = FRONT_ENDS[self.front_end](problem)
        y = torch.cat((problem.y.real, problem.y.imag), -1)
        nodes = Nodes(y, real_matrix(problem.h), energy(problem.h), problem.noise[:, None, None])
        shape = 2, 1, problem.h.shape[-1], *y.shape[1::-1]
        mean, variance = _flat(Moments(*(m.expand(shape) for m in prior_moments(denoiser, y))))
        clip = Clipper(self.gradient_clip or 0.0, 0)
        state = State(*clip(mean.contiguous(), variance.contiguous(), torch.zeros_like(y)))
        *updates, last = self._settings_for(denoiser).to(y)
        for settings in updates:
            state = State(*clip(*self.iterate(amp_iteration, nodes, denoiser, state, settings)))
        return node_belief(nodes, state, last[3])[0].scaled(last[2])

    footprint = Detector.footprint
