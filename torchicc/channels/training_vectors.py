"""Single users' vectors from the training split of a channel, for a prior to be fitted on."""

import logging
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchicc._core.overrides import inherits
from torchicc._core.tensors import energy
from torchicc.channels.base import Channel
from torchicc.channels.diagnostics import log_once
from torchicc.channels.fading import PathLoss, TimeVarying
from torchicc.channels.recorded import Recorded
from torchicc.streams import integers, normal, stream

VECTORS_PER_ANTENNA = 30  # below which a fit is doubtful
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
    parts = channel._training_parts(_PARTS)
    per_entry = channel._open().stride  # matrices, such as the subcarriers of one position
    if channel.users == "positions":
        users = min(users, min(map(len, parts)) // per_entry)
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
    if per_entry == 1:
        return torch.cat(collected)

    _warn_of_few_entries(channel, parts[-1].stop // per_entry)
    # Parts of one size keep all of an entry's vectors on one side of the last fifth's border.
    size = min((len(vectors) for vectors in collected if len(vectors)), default=0)
    return torch.cat([vectors[:size] for vectors in collected])


def _warn_of_few_entries(channel: Recorded, entries: int) -> None:
    """The many vectors of a few entries would pass for a large set."""
    antennas, users = channel._open().matrix_size
    if entries * users < VECTORS_PER_ANTENNA * antennas:
        log_once(
            logging.WARNING,
            f"The channel prior is fitted on only {entries} entries of the axis count in "
            f"{channel.path}. The vectors of one entry are much alike, so it may not hold for "
            "other users; record more positions.",
        )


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
