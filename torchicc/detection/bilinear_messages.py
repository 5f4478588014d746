"""One iteration of bilinear Gaussian belief propagation, on real planes with the batch last.

After Ito, Takahashi, Ibi and Sampei, IEEE Trans. Commun. 72(2), 2024. Each edge (antenna, user,
slot) holds a mean and a variance of the gain and of the symbol. The pilots enter exactly, as one
Gaussian over the users for each antenna.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchicc._core.tensors import correlate, multiply
from torchicc.detection.denoisers import Belief, Denoiser, from_alphabet, prior_moments
from torchicc.detection.gabp import combine, damp, extrinsic
from torchicc.detection.operators import Operator

SMALLEST_SLACK = 1e-4


class Gaussian(NamedTuple):
    """A complex quantity on each edge."""

    mean: Tensor  # [2, N, K, T, B]
    variance: Tensor  # [N, K, T, B]


class BilinearGraph(NamedTuple):
    """The data slots, and what the pilots and the prior say about the gains.

    A gain is sqrt(gain)·basis[t]·g, with R real coefficients g for each antenna and user.
    """

    y: Tensor  # [2, N, 1, T, B]
    noise: Tensor  # [B]
    gain: Tensor  # [N or 1, K, 1, B]
    power: Tensor  # the mean energy of a symbol, [1, K or 1, T or 1, B or 1]
    basis: Tensor  # [T or 1, 2, R], where R = 2 for block fading
    precision: Tensor  # of g, in double precision, [B, N or 1, K·R, K·R]
    shift: Tensor  # precision times the mean of g, [B, N, K·R]
    axes: int  # 2, or 1 for a real channel


def cancel(frame: BilinearGraph, h: Gaussian, x: Gaussian, scale: Tensor) -> Gaussian:
    """ỹ = y − Σ ĥ·x̂ over the other users, of variance ξ = σ² + Σ (|ĥ|²ψx + ψh·(|x̂|² + ψx))."""
    own = multiply(h.mean, x.mean)
    spread = h.mean.square().sum(0) * x.variance
    spread = spread + h.variance * (x.mean.square().sum(0) + x.variance)
    others = (spread.sum(1, keepdim=True) - spread).clamp_min(0)
    return Gaussian(own + (frame.y - own.sum(2, keepdim=True)), frame.noise + scale * others)


def symbol_messages(frame: BilinearGraph, rest: Gaussian, h: Gaussian, scale: Tensor) -> Belief:
    """What each antenna says about a symbol: ĥ*·ỹ and |ĥ|², over ξ + Es·ψh."""
    weight = frame.axes * scale / (rest.variance + frame.power * h.variance)
    return Belief(correlate(h.mean, rest.mean) * weight, (h.mean.square().sum(0) * weight)[None])


def gain_messages(frame: BilinearGraph, rest: Gaussian, x: Gaussian, scale: Tensor) -> Belief:
    """What each slot says about a gain: x̂*·ỹ and |x̂|², over ξ + φ·ψx."""
    weight = scale / (rest.variance + frame.gain * x.variance)
    return Belief(correlate(x.mean, rest.mean) * weight, x.mean.square().sum(0) * weight)


def gain_posterior(frame: BilinearGraph, messages: Belief) -> Gaussian:
    """The gains given the pilots and the messages of all slots, with T = 1 for block fading."""
    basis, deviation = frame.basis, frame.gain.sqrt()
    if len(basis) == 1:
        messages = Belief(*(field.sum(-2, keepdim=True) for field in messages))
    outer, users = basis.mT @ basis, messages.precision.shape[1]
    shift = torch.einsum("cnktb,tci->bnki", (deviation * messages.shift).to(basis), basis)
    blocks = torch.einsum("nktb,tij->bnijk", (frame.gain * messages.precision).to(basis), outer)
    precision = torch.diag_embed(blocks, dim1=2, dim2=4).flatten(-2).flatten(2, 3)
    covariance = torch.linalg.inv_ex(frame.precision + precision)[0]
    g = (covariance * (frame.shift + shift.flatten(-2))[..., None, :]).sum(-1)
    own = covariance.unflatten(3, (users, -1)).unflatten(2, (users, -1)).diagonal(0, 2, 4)
    mean = torch.einsum("bnki,tci->cnktb", g.unflatten(-1, (users, -1)), basis)
    variance = torch.einsum("bnijk,tij->nktb", own, outer) / 2
    mean, variance = (field.to(deviation).contiguous() for field in (mean, variance))
    return Gaussian(deviation * mean, frame.gain * variance)


def without_own_slot(node: Gaussian, messages: Belief) -> Gaussian:
    """For each slot, the gain given the pilots and the other slots."""
    inflation = (1 - node.variance * messages.precision).clamp_min(SMALLEST_SLACK).reciprocal()
    return Gaussian(
        (node.mean - node.variance * messages.shift) * inflation, node.variance * inflation
    )


def bilinear_iteration(
    frame: BilinearGraph, denoiser: Denoiser, h: Gaussian, x: Gaussian, settings: Tensor
) -> tuple[Gaussian, Gaussian, Gaussian]:
    """Update the symbols, and then the gains with the new symbols. Also gives `gain_posterior`."""
    damping, variance_damping, h_damping, h_variance_damping, *scales = settings.unbind()
    interference_scale, belief_scale, channel_scale = scales
    messages = symbol_messages(frame, cancel(frame, h, x, interference_scale), h, belief_scale)
    total = combine(messages)
    new = denoiser.moments(extrinsic(total, messages), total)
    x = Gaussian(
        damp(x.mean, new.mean, damping), damp(x.variance, new.variance.sum(0), variance_damping)
    )
    messages = gain_messages(frame, cancel(frame, h, x, interference_scale), x, channel_scale)
    mean, variance = without_own_slot(node := gain_posterior(frame, messages), messages)
    h = Gaussian(damp(h.mean, mean, h_damping), damp(h.variance, variance, h_variance_damping))
    return h, x, node


def consensus(frame: BilinearGraph, h: Gaussian, x: Gaussian, settings: Tensor) -> Belief:
    """The last iteration, which stops at all antennas' belief about the symbols."""
    *_, interference_scale, belief_scale, _ = settings.unbind()
    return combine(symbol_messages(frame, cancel(frame, h, x, interference_scale), h, belief_scale))


def unroll(
    frame: BilinearGraph,
    denoiser: Denoiser,
    schedule: Tensor,
    run: Callable[..., Any] = operator.call,
) -> tuple[Belief, Gaussian]:
    """All iterations, each through `run`."""
    edges = (frame.y.shape[1], frame.gain.shape[1], *frame.y.shape[3:])

    def on_edges(mean: Tensor, variance: Tensor) -> Gaussian:
        return Gaussian(mean.expand(2, *edges).contiguous(), variance.expand(edges).contiguous())

    node = gain_posterior(frame, Belief(frame.y.new_zeros(2, *edges), frame.y.new_zeros(edges)))
    start = prior_moments(denoiser, frame.y)
    h, x = on_edges(*node), on_edges(start.mean, start.variance.sum(0))
    *updates, last = schedule.to(frame.y)
    for settings in updates:
        h, x, node = run(bilinear_iteration, frame, denoiser, h, x, settings)
    return run(consensus, frame, h, x, last), node


def _defined(*inputs: Any) -> tuple[Tensor, Tensor]:
    y, noise, gain, power, precision, shift, points, prior, settings, separable = inputs
    re, im = precision.unbind(-1)
    rows = torch.stack((re, -im), -1).flatten(-2), torch.stack((im, re), -1).flatten(-2)
    frame = BilinearGraph(
        y.permute(3, 1, 2, 0)[:, :, None],
        noise,
        gain.permute(2, 1, 0)[:, :, None],
        power.permute(1, 2, 0)[None],
        torch.eye(2, dtype=shift.dtype, device=shift.device)[None],
        torch.stack(rows, -2).flatten(-3, -2),
        shift.flatten(-2),
        1,  # the axes are a part of the settings
    )
    belief, node = unroll(frame, from_alphabet(points, prior, separable, False), settings)
    return belief.packed(), torch.cat((node.mean, node.variance[None]))[:, :, :, 0].permute(
        3, 2, 1, 0
    )


def _empty(*inputs: Any) -> tuple[Tensor, Tensor]:
    y, users = inputs[0], inputs[5].shape[2]
    count, antennas, slots, _ = y.shape
    return y.new_empty(count, users, slots, 4), y.new_empty(count, users, antennas, 3)


_estimate = Operator(
    "estimate(Tensor y, Tensor noise, Tensor gain, Tensor power, Tensor precision, Tensor shift, "
    "Tensor points, Tensor prior, Tensor settings, bool separable) -> (Tensor, Tensor)",
    "bilinear",
    _defined,
    _empty,
    wide=(4, 5),
)


def fused_belief(
    frame: BilinearGraph, denoiser: Denoiser, settings: Tensor
) -> tuple[Tensor, Gaussian]:
    """`unroll` as a kernel, with the beliefs packed."""
    points, prior, separable, _ = denoiser.alphabet()
    beliefs, node = _estimate(
        frame.y[:, :, 0].permute(3, 1, 2, 0),
        frame.noise,
        frame.gain[:, :, 0].permute(2, 1, 0),
        frame.power[0].permute(2, 0, 1),
        frame.precision[..., ::2].unflatten(-2, (-1, 2)).mT,  # the real and imaginary parts
        frame.shift.unflatten(-1, (-1, 2)),
        points,
        prior,
        settings.to(frame.y) * frame.y.new_tensor([1, 1, 1, 1, 1, frame.axes, 1]),
        separable,
    )
    node = node.permute(3, 2, 1, 0)[:, :, :, None]
    return beliefs, Gaussian(node[:2], node[2])
