"""Single users' vectors from the training split of a channel, for a prior to be fitted on."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchicc._core.overrides import inherits
from torchicc._core.tensors import energy
from torchicc.channels.base import Channel
from torchicc.channels.fading import PathLoss, TimeVarying
from torchicc.channels.recorded import Recorded
from torchicc.streams import integers, normal, stream

_BLOCKS = 128  # that are drawn at once
_PARTS = 5
_OVERDRAW = 3  # draws for each vector that is wanted, so that few of a small file are missed


def training_vectors(
    channel: Channel, shape: tuple[int, int, int], count: int, generator: torch.Generator
) -> Tensor:
    """About `count` different vectors `[M, N]` from blocks `(T, N, K)`, or all that there are.

    Each is divided by the root of its user's mean gain. Those of a file come fifth by fifth of its
    training split, so the last ones are no neighbours of the first.
    """
    slots, antennas, users = shape
    source = channel
    while type(source) is PathLoss or type(source) is TimeVarying:
        source = source.channel
    if isinstance(source, Recorded) and inherits(source, Recorded, ["draw", "forward"]):
        return _recorded_vectors(source, antennas, users, count, generator)

    def draw() -> Tensor:
        size = _BLOCKS, slots if channel.varies else 1, antennas, users
        h = channel(size, generator=generator, split="train")
        return h[torch.arange(_BLOCKS), integers(size[1], [_BLOCKS], h, generator=generator)]

    vectors = _collect(draw, channel.mean_gain(users), count)
    return _first_of_each(vectors, torch.view_as_real(_projections(vectors)))


def _recorded_vectors(
    channel: Recorded, antennas: int, users: int, count: int, generator: torch.Generator
) -> Tensor:
    parts = channel._training_parts(_PARTS, users)
    share = math.ceil(count / len(parts))
    collected = []
    for part in parts:

        def draw(part: range = part) -> Tensor:
            return channel._draw_among(part, (_BLOCKS, 1, antennas, users), generator)[:, 0]

        vectors = _collect(draw, channel.mean_gain(users), _OVERDRAW * share)
        # `normalize=matrix` gives one vector another length in each matrix that it is drawn into.
        directions = _projections(vectors * energy(vectors).mean(1, keepdim=True).rsqrt())
        keys = torch.view_as_real(directions).round(decimals=3)
        collected.append(_first_of_each(vectors, keys)[:share])
    return torch.cat(collected)


def _collect(draw: Callable[[], Tensor], gain: Tensor, count: int) -> Tensor:
    """The columns of matrices `[_BLOCKS, N, K]`, without those of silent users."""
    batches = [draw() for _ in range(math.ceil(count / (_BLOCKS * len(gain))))]
    scale = torch.where(gain > 0, gain.rsqrt(), 0)
    vectors = (torch.cat(batches).detach() * scale).mT.flatten(0, 1)
    return vectors[energy(vectors).sum(1) != 0]


def _projections(vectors: Tensor) -> Tensor:
    """Two complex numbers for each vector, which tell it from the others."""
    directions = normal((vectors.shape[1], 2), vectors, generator=stream(0, "projections"))
    return (vectors[..., None] * directions).mean(1) * math.sqrt(vectors.shape[1])


def _first_of_each(vectors: Tensor, keys: Tensor) -> Tensor:
    _, first = np.unique(keys.flatten(1).cpu().numpy(), axis=0, return_index=True)
    return vectors[torch.from_numpy(np.sort(first))]
