"""Loading y = Hx + w into vectors.

The lanes hold either one user of several problems, or several users of one problem. G counts
the vectors that the K users of a problem then take. Complex numbers are a last axis of size 2.

The adjoint of a step takes the gradients of what that step wrote to those of what it read. `d_x`
is the gradient of x, laid out like x. One that nobody wants has no problems in it: B = 0.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchicc._core.tensors import resolution
from torchicc.kernels.buffers import Buffer, lane_count, scratch, view
from torchicc.kernels.indexing import clear, gather, scatter, zero
from torchicc.kernels.lanes import lane_sum, maximum, sqrt
from torchicc.kernels.runtime import step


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

    def grain(self, entries: int) -> int:
        """The fewest problems that repay a thread's set-up, if a vector has so many entries."""
        return self.problems * max(1, 2**14 // entries)


class Observation(NamedTuple):
    """A batch of problems, and the vectors of those at hand."""

    all_y: Buffer  # [B, 1, T, N, 2]
    all_h: Buffer  # [B, K, T or 1, N, 2]
    all_noise: Buffer  # [B, 1]
    y: Buffer  # [T, N, 2]
    h: Buffer  # [T or 1, N, G, 2]
    present: Buffer  # [G], 0 in the lanes past the last user
    levels: Buffer  # the power that was divided out, and the noise after that, [2]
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
        (_, matrices, antennas, users), groups = h.shape, layout.groups
        sources = (all_y := view(y, 0, None, 1, 2)), view(h, 0, 3, 1, 2), view(noise, 0, None)
        if by_column:
            gains = scratch(all_y, matrices, groups, antennas, 2, order=(0, 2, 1, 3))
        else:
            gains = scratch(all_y, matrices, antennas, groups, 2)
        present = scratch(all_y, groups)
        present.owner.reshape(-1)[: users * layout.problems] = 1
        vectors = scratch(all_y, y.shape[1], antennas, 2), gains, present, scratch(all_y, 2)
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
    noise = maximum(gather(seen.all_noise, (first, 0), across) / power, seen.resolution)
    seen.levels[0], seen.levels[1] = power, noise
    return noise


@step
def load_observation_adjoint(
    seen: Observation, d_seen: Observation, d_noise: Any, layout: Layout, first: int
) -> None:
    """Write the wanted gradients out, and clear their vectors. The power counts as a constant."""
    power, across = seen.levels[0], layout.across_users
    scale, (matrices, antennas, groups, _) = 1.0 / sqrt(power), seen.h.shape
    for t in range(seen.y.shape[0] if d_seen.all_y.shape[0] else 0):
        for n in range(antennas):
            for part in range(2):
                scatter(d_seen.all_y, (first, 0, t, n, part), across, scale * d_seen.y[t, n, part])
    clear(d_seen.y)
    for t in range(matrices if d_seen.all_h.shape[0] else 0):
        for n in range(antennas):
            for g in range(groups):
                for part in range(2):
                    index = first, g * layout.users, t, n, part
                    scatter(d_seen.all_h, index, across, scale * d_seen.h[t, n, g, part])
                    d_seen.h[t, n, g, part] = 0.0
    if d_seen.all_noise.shape[0]:
        above_floor = seen.levels[1] > seen.resolution
        scatter(d_seen.all_noise, (first, 0), across, above_floor * d_noise / power)


@step
def load(source: Buffer, vectors: Buffer, layout: Layout, first: int) -> None:
    """Read `vectors [T, G, E, A]` from `source [B, K, T, E, A]`."""
    slots, groups, entries, axes = vectors.shape
    for t in range(slots):
        for g in range(groups):
            for entry in range(entries):
                for axis in range(axes):
                    index = first, g * layout.users, t, entry, axis
                    vectors[t, g, entry, axis] = gather(source, index, layout.across_users)


@step
def load_adjoint(d_source: Buffer, d_vectors: Buffer, layout: Layout, first: int) -> None:
    """Write a wanted gradient out, summed over the users that share it, and clear its vectors."""
    slots, groups, entries, axes = d_vectors.shape
    shared = layout.across_users and d_source.shape[1] == 1
    for t in range(slots if d_source.shape[0] else 0):
        for g in range(groups):
            for entry in range(entries):
                for axis in range(axes):
                    index = first, g * layout.users, t, entry, axis
                    own = d_vectors[t, g, entry, axis]
                    scatter(d_source, index, layout.across_users, lane_sum(own) if shared else own)
    clear(d_vectors)


@step
def store(vectors: Buffer, out: Buffer, layout: Layout, first: int) -> None:
    """Write `vectors [T, G, C]` to `out [B, K, T, C]`."""
    slots, groups, columns = vectors.shape
    for g in range(groups):
        for t in range(slots):
            for c in range(columns):
                scatter(out, (first, g * layout.users, t, c), layout.across_users, vectors[t, g, c])


@step
def fetch(source: Buffer, vectors: Buffer, layout: Layout, first: int) -> None:
    """Read `vectors [T, G, C]` from `source [B, K, T, C]`. It is the adjoint of `store`."""
    slots, groups, columns = vectors.shape
    for g in range(groups):
        for t in range(slots):
            for c in range(columns):
                index = first, g * layout.users, t, c
                vectors[t, g, c] = gather(source, index, layout.across_users)
