"""Loading y = Hx + w into vectors.

The lanes hold either one user of several problems, or several users of one problem. G counts
the vectors that the K users of a problem then take. Complex numbers are a last axis of size 2.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchicc.kernels.buffers import Buffer, gather, lane_count, scatter, scratch, view, zero
from torchicc.kernels.lanes import lane_sum, maximum, sqrt
from torchicc.kernels.runtime import step
from torchicc.planes import resolution


class Layout(NamedTuple):
    """What the lanes hold."""

    across_users: bool
    problems: int  # in one vector
    users: int  # in one vector
    groups: int  # G

    @classmethod
    def of(cls, like: Tensor, users: int, across_users: bool) -> "Layout":
        lanes = lane_count(like.dtype)
        if across_users:
            return cls(True, 1, lanes, -(-users // lanes))
        return cls(False, lanes, 1, users)


class Observation(NamedTuple):
    """A batch of problems, and the vectors of those at hand."""

    all_y: Buffer  # [B, 1, T, N, 2]
    all_h: Buffer  # [B, K, T or 1, N, 2]
    all_noise: Buffer  # [B, 1]
    y: Buffer  # [T, N, 2]
    h: Buffer  # [T or 1, N, G, 2]
    present: Buffer  # [G], 0 in the lanes past the last user
    resolution: float
    normalize: bool

    @classmethod
    def of(
        cls,
        problem: tuple[Tensor, Tensor, Tensor],
        layout: Layout,
        *,
        normalize: bool = True,
        by_column: bool = False,
    ) -> "Observation":
        """From `y [B, T, N]`, `h [B, T or 1, N, K]` and `noise [B]`."""
        y, h, noise = problem
        (_, matrices, antennas, users), all_y = h.shape, view(y[:, None])
        gains, present = (
            scratch(all_y, matrices, antennas, layout.groups, 2),
            scratch(all_y, layout.groups),
        )
        if by_column:
            columns = gains.array.reshape(matrices, layout.groups, antennas, 2, -1)
            gains = Buffer(np.swapaxes(columns, 1, 2), vectors=True)
        present.array.reshape(-1)[: users * layout.problems] = 1
        sources = all_y, view(h.permute(0, 3, 1, 2)), view(noise[:, None])
        vectors = scratch(all_y, y.shape[1], antennas, 2), gains, present
        return cls(*sources, *vectors, resolution(y.dtype), normalize)


@step
def load_observation(seen: Observation, layout: Layout, first: int) -> Any:
    """Load the problems from `first` on, as `Problem.normalized` gives them; return the noise."""
    y, h, across = seen.y, seen.h, layout.across_users
    matrices, antennas, groups, _ = h.shape
    power = zero(h)
    for t in range(matrices):
        for n in range(antennas):
            row = zero(h)
            for g in range(groups):
                for part in range(2):
                    gain = gather(seen.all_h, (first, g * layout.users, t, n, part), across)
                    gain *= seen.present[g]
                    h[t, n, g, part] = gain
                    row += gain * gain
            power += row
    power = (lane_sum(power) if across else power) / (matrices * antennas)
    power = power + (1.0 - (power > 0.0)) if seen.normalize else zero(h) + 1.0
    scale = 1.0 / sqrt(power)
    for t in range(matrices):
        for n in range(antennas):
            for g in range(groups):
                h[t, n, g, 0] *= scale
                h[t, n, g, 1] *= scale
    for t in range(y.shape[0]):
        for n in range(antennas):
            for part in range(2):
                y[t, n, part] = scale * gather(seen.all_y, (first, 0, t, n, part), across)
    return maximum(gather(seen.all_noise, (first, 0), across) / power, seen.resolution)


@step
def store(vectors: Buffer, out: Buffer, layout: Layout, first: int) -> None:
    """Write `vectors [T, G, C]` to `out [B, K, T, C]`."""
    slots, groups, columns = vectors.shape
    for g in range(groups):
        for t in range(slots):
            for c in range(columns):
                scatter(out, (first, g * layout.users, t, c), layout.across_users, vectors[t, g, c])
