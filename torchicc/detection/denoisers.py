"""Denoisers: the posterior of a symbol, given a Gaussian belief about it and its prior.

Tensors here are real planes with the batch last, `[2, E, K, T, B]`: the two axes of the complex
plane, E edges (one per antenna, or 1 for a node), users, slots and problems. Any of these but
the first may be 1, to be broadcast.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import logsumexp


class Belief(NamedTuple):
    """The log-likelihood Σ over both axes of (shift·x − precision·x²/2)."""

    shift: Tensor  # [2, E, K, T, B]
    precision: Tensor  # [2, E, K, T, B], or [1, ...] if both axes share it

    def scaled(self, factor: Tensor) -> "Belief":
        return Belief(factor * self.shift, factor * self.precision)

    def packed(self) -> Tensor:
        """The form that the kernels give: shifts, then precisions, `[B, K, T, 4]`."""
        return torch.cat(torch.broadcast_tensors(*self))[:, 0].permute(3, 1, 2, 0)


class Moments(NamedTuple):
    """The mean and the variance on each axis."""

    mean: Tensor  # [2, E, K, T, B]
    variance: Tensor  # [2, E, K, T, B]


def _part(tensor: Tensor, chunk: slice) -> Tensor:
    return tensor if tensor.shape[-1] == 1 else tensor[..., chunk]


class AxisDenoiser(NamedTuple):
    """For square QAM, whose two axes are independent: L levels each, in place of L² points."""

    levels: Tensor  # [L]; for QPSK, (a, −a)
    prior: Tensor | None  # log-probabilities, [L, 2, 1, K, 1, B]

    @property
    def real(self) -> bool:
        """Square QAM needs a complex channel."""
        return False

    @property
    def width(self) -> int:
        """The number of values worked on for one belief."""
        return 2 if len(self.levels) == 2 else 2 * len(self.levels)

    def part(self, chunk: slice) -> "AxisDenoiser":
        return AxisDenoiser(self.levels, None if self.prior is None else _part(self.prior, chunk))

    def alphabet(self) -> tuple[Tensor, Tensor, bool, bool]:
        """The form that the kernels take."""
        points = self.levels.view(1, 1, 1, 1, -1, 1).expand(-1, -1, -1, -1, -1, 2)
        if self.prior is None:
            return points, torch.zeros_like(points[0]), True, False
        return points, self.prior[:, :, 0].permute(4, 2, 3, 0, 1), True, False

    def moments(self, edge: Belief, node: Belief) -> Moments:
        """Posterior moments under `edge`. Slots are independent, so `node` adds nothing."""
        if len(self.levels) == 2:
            level = self.levels[0]
            half_llr = level * edge.shift
            if self.prior is not None:
                half_llr = half_llr + (self.prior[0] - self.prior[1]) / 2
            mean = level * half_llr.tanh()
            return Moments(mean, level.square() - mean.square())
        levels = self.levels.view(-1, 1, 1, 1, 1, 1)
        logits = levels * edge.shift - levels.square() / 2 * edge.precision
        weights = (logits if self.prior is None else logits + self.prior).softmax(0)
        mean = (weights * levels).sum(0)
        return Moments(mean, (weights * (levels - mean).square()).sum(0))


class BlockDenoiser(NamedTuple):
    """For a user who holds one of S computing symbols over the block, and sends in each slot
    the point for that symbol and one of V data symbols. Any constellation is the case S = 1.

    The prior on the computing symbol in one slot is the evidence from the other slots, so the
    cost is S·V per belief, whatever the number of users.

    A real channel is solved as a complex one whose imaginary axis is as noisy as the real axis.
    With `real`, the interference is mirrored too: both axes get the real axis's variance.
    """

    points: Tensor  # [2, S, V, K, T, B]
    prior: Tensor | None  # log-probabilities of the data symbols, [V, K, T, B]
    real: bool = False

    @property
    def width(self) -> int:
        """The number of values worked on for one belief."""
        return self.points.shape[1] * self.points.shape[2]

    def part(self, chunk: slice) -> "BlockDenoiser":
        prior = None if self.prior is None else _part(self.prior, chunk)
        return BlockDenoiser(_part(self.points, chunk), prior, self.real)

    def alphabet(self) -> tuple[Tensor, Tensor, bool, bool]:
        """The form that the kernels take."""
        prior = self.prior
        if prior is None:
            prior = self.points.new_zeros(self.points.shape[2], 1, 1, 1)
        points = self.points.permute(5, 3, 4, 1, 2, 0)
        return points, prior.permute(3, 1, 2, 0)[..., None], False, self.real

    def likelihood(self, belief: Belief) -> Tensor:
        """log p(belief | s, v) + log p(v), `[S, V, E, K, T, B]`."""
        points, square = self.points.flatten(1, 2), self.points.flatten(1, 2).square()
        if len(belief.precision) == 1:
            square = square.sum(0, keepdim=True)
        features = torch.cat((points, -square / 2)).transpose(0, 1)
        logits = _contract(features, torch.cat(belief)).unflatten(0, self.points.shape[1:3])
        return logits if self.prior is None else logits + self.prior[:, None]

    def moments(self, edge: Belief, node: Belief) -> Moments:
        """Posterior moments under `edge` in its own slot and `node` in the other slots."""
        logits = self.likelihood(edge)
        if len(logits) > 1:
            evidence = slot_evidence(logits if node is edge else self.likelihood(node))
            logits = logits + (evidence.sum(-2, keepdim=True) - evidence)
        weights = logits.flatten(0, 1).softmax(0)
        points = self.points.flatten(1, 2)
        mean, square = _contract(torch.cat((points, points.square())), weights).chunk(2)
        variance = (square - mean.square()).clamp_min(0)
        return Moments(mean, variance[:1].expand_as(variance) if self.real else variance)

    def posterior(self, node: Belief) -> tuple[Tensor, Tensor]:
        """Log-posteriors of the data `[V, K, T, B]` and of the computing symbols `[S, K, B]`."""
        logits = self.likelihood(node)
        logits = logits - logits.detach().amax((0, 1), keepdim=True)
        evidence = slot_evidence(logits)
        total = evidence.sum(-2, keepdim=True)
        data = logsumexp(logits + (total - evidence), 0)
        return data[:, 0].log_softmax(0), total[:, 0, 0, :, 0].log_softmax(0)


Denoiser = AxisDenoiser | BlockDenoiser


def from_alphabet(points: Tensor, prior: Tensor, separable: bool, real: bool) -> Denoiser:
    """The inverse of a denoiser's `alphabet`."""
    if separable:
        return AxisDenoiser(points[0, 0, 0, 0, :, 0], prior.permute(3, 4, 1, 2, 0)[:, :, None])
    return BlockDenoiser(points.permute(5, 3, 4, 1, 2, 0), prior[..., 0].permute(3, 1, 2, 0), real)


def slot_evidence(likelihood: Tensor) -> Tensor:
    """What each slot says about the computing symbol, `[S, 1, E, K, T, B]`."""
    return logsumexp(likelihood, 1, keepdim=True).log_softmax(0)


def _contract(table: Tensor, planes: Tensor) -> Tensor:
    """Σ over J of `table [I, J, K, T, B]` times `planes [J, E, K, T, B]`."""
    if table.shape[2:] == (1, 1, 1) and not torch.compiler.is_compiling():
        return torch.tensordot(table[:, :, 0, 0, 0], planes, 1)
    return (table[:, :, None] * planes).sum(1)


def prior_moments(denoiser: Denoiser, like: Tensor) -> Moments:
    """The moments before anything is observed."""
    nothing = Belief(like.new_zeros(2, 1, 1, 1, 1), like.new_zeros(1, 1, 1, 1, 1))
    return denoiser.moments(nothing, nothing)
