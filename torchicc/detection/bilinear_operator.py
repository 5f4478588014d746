"""`BilinearGaBP.belief` under block fading, as an operator with a kernel."""

from typing import Any

import torch
from torch import Tensor

from torchicc.detection.bilinear_messages import Frame, Gaussian, unroll
from torchicc.detection.denoisers import Denoiser, from_alphabet
from torchicc.detection.operators import Operator


def _defined(*inputs: Any) -> tuple[Tensor, Tensor]:
    y, noise, gain, power, precision, shift, points, prior, settings, separable = inputs
    re, im = precision.unbind(-1)
    rows = torch.stack((re, -im), -1).flatten(-2), torch.stack((im, re), -1).flatten(-2)
    frame = Frame(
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


def fused_belief(frame: Frame, denoiser: Denoiser, settings: Tensor) -> tuple[Tensor, Gaussian]:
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
