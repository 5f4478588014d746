"""The receive beam m that minimises |m|²/min_k |mᴴh_k|², by an unrolled ascent."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_count,
    check_finite,
    check_variance,
    public,
)
from torchicc._core.tensors import as_complex, energy, real_matrix
from torchicc.execution import Accelerated, check_room, chunks, real_graphs_only
from torchicc.parameters import Bounded, schedule

_MOST_STARTS = 4096
_ABSENT = 1e4  # the level of a user who does not count: above the logarithm of any float
_NULL = 1e-12  # the least gain between unit vectors, which keeps logarithms and gradients finite

Setting = float | Sequence[float] | None
State = tuple[Tensor, Tensor, Tensor, Tensor]


def check_gains(h: Tensor) -> Tensor:
    """Return finite gains `[..., N, K]` as complex numbers of at least single precision."""
    h = as_tensor("h", h)
    if h.ndim < 2 or 0 in h.shape[-2:]:
        raise ValueError(f"h must have shape [..., N, K], got {list(h.shape)}")
    check_finite("h", h)
    return as_complex(h.to(torch.promote_types(h.dtype, torch.float32)))


def check_weights(weights: Tensor | None, h: Tensor) -> Tensor:
    """Return the users' weights `[..., K]`, which are at least 0, and 1 by default."""
    if weights is None:
        return h.real.new_ones(h.shape[-1])
    weights = check_variance("weights", as_tensor("weights", weights), h)
    if weights.shape[-1:] != h.shape[-1:]:
        raise ValueError(f"weights must be [..., {h.shape[-1]}], got {list(weights.shape)}")
    return weights


@public
def noise_factor(beam: Tensor, h: Tensor) -> Tensor:
    """|m|²/min_k |mᴴh_k|² for `beam [..., N]`: the error of uniform forcing over σ²/P.

    >>> noise_factor(torch.ones(2), torch.tensor([[1.0, 1.0], [1.0, 0.0]]))
    tensor(2.)
    """
    h, beam = check_gains(h), as_tensor("beam", beam)
    if beam.shape[-1:] != h.shape[-2:-1]:
        raise ValueError(f"beam must be [..., {h.shape[-2]}], got {list(beam.shape)}")
    batch_shape(beam=beam.shape[:-1], h=h.shape[:-2])
    return energy(beam).sum(-1) / energy((beam.conj()[..., None] * h).sum(-2)).amin(-1)


def unit(x: Tensor) -> Tensor:
    """Real vectors along the last axis, at length 1. Zero stays zero."""
    return x * (x.square().sum(-1, keepdim=True) + _NULL).rsqrt()


def ascend(h: Tensor, offset: Tensor, state: State, settings: Tensor) -> State:
    """One step up a soft minimum of the users' log-gains, on the unit sphere, in real arithmetic.

    `h [B, 2N, 2K]` has unit columns, and `offset [B, 1, K]` their log-gains. `state` holds each
    start's beam, its velocity and its best beam so far, `[B, S, 2N]`, and that one's lowest level.
    """
    beam, velocity, best, record = state
    step, momentum, sharpness = settings.unbind()
    heard = (beam @ h).unflatten(-1, (2, -1))
    gain = heard[..., 0, :].square() + heard[..., 1, :].square() + _NULL
    level = gain.log() + offset
    lowest = level.detach().amin(-1, keepdim=True)
    best, record = torch.where(lowest > record, beam, best), torch.maximum(lowest, record)
    # The soft minimum's weights, but for a factor. The cut keeps them from being subnormal.
    share = (sharpness * (lowest - level)).clamp_min(-30).exp()
    pull = (heard * (share / gain)[..., None, :]).flatten(-2) @ h.mT
    velocity = momentum * velocity + unit(pull - share.sum(-1, keepdim=True) * beam)
    return unit(beam + step * velocity), velocity, best, record


def ramp(first: float, last: float, count: int) -> list[float]:
    """`count` numbers in a geometric row from `first` to `last`."""
    return [first * (last / first) ** (i / max(count - 1, 1)) for i in range(count)]


class Beamformer(Accelerated):
    """The unit beam `m [..., N]` for `h [..., N, K]` that is best for the user it hears worst.

    Each start climbs a soft minimum of log|mᴴh_k|², and the best beam that any of them met is
    returned. The starts are fixed, so the result depends on `h` alone. An iteration costs
    O(starts·N·K). The gradient is that of the chosen beam's path.

    Each setting is one number, or one for each iteration. The first iteration has no momentum.

    Args:
        step: On the unit sphere, in units of 1/√K. By default it falls from 2.5 to 0.04.
        momentum: The share of the last move that is kept, in [0, 1].
        sharpness: Of the soft minimum. By default it rises from 0.25 to 30.
        tied: One value for all iterations, by default a step of 0.25 and a sharpness of 4.

    >>> h = torch.eye(2, dtype=torch.complex64)
    >>> round(noise_factor(Beamformer()(h), h).item(), 1)
    2.0
    """

    def __init__(
        self,
        iterations: int = 30,
        *,
        starts: int = 8,
        step: Setting = None,
        momentum: float | Sequence[float] = 0.7,
        sharpness: Setting = None,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.iterations = check_count("iterations", iterations)
        self.starts = check_count("starts", starts, 1, _MOST_STARTS)
        if step is None:
            step = 0.25 if tied else ramp(2.5, 0.04, iterations)
        if sharpness is None:
            sharpness = 4.0 if tied else ramp(0.25, 30.0, iterations)
        self.step = Bounded("step", step, size=iterations, tied=tied)
        self.momentum = Bounded("momentum", momentum, size=iterations - 1, high=1, tied=tied)
        self.sharpness = Bounded("sharpness", sharpness, size=iterations, tied=tied)
        self.requires_grad_(trainable)

    @real_graphs_only
    def forward(self, h: Tensor, weights: Tensor | None = None) -> Tensor:
        """With `weights [..., K]`, user k counts as h_k/w_k. A zero weight or gain drops it."""
        h = check_gains(h)
        weights, (antennas, users) = check_weights(weights, h), h.shape[-2:]
        batch = batch_shape(h=h.shape[:-2], weights=weights.shape[:-1])
        if antennas == 1:
            return h.new_ones(*batch, 1)
        footprint = 4 * max(antennas * users, self.starts * (antennas + users))
        check_room(f"a beam for {users} users", 8 * footprint, h, "use fewer starts or users")
        h = h.expand(*batch, -1, -1).reshape(-1, antennas, users)
        weights = weights.expand(*batch, -1).reshape(-1, users)
        beams = [self._climb(h[p], weights[p]) for p in chunks(len(h), footprint, h.device)]
        return torch.complex(*torch.cat(beams).chunk(2, -1)).view(*batch, antennas)

    def _climb(self, h: Tensor, weights: Tensor) -> Tensor:
        # One more round scores the last beam.
        rounds = schedule(self.iterations + 1, self.step, self.momentum, self.sharpness)
        step, momentum, sharpness = rounds.to(weights).unbind(1)
        rounds = torch.stack((step / math.sqrt(h.shape[-1]), momentum.roll(1), sharpness), 1)
        h, offset = _directions(h, weights)
        beam = _starts(h, offset, self.starts)
        record = torch.full_like(beam[..., :1], -math.inf)
        state = beam, torch.zeros_like(beam), beam.clone(), record
        for settings in rounds:
            state = self.iterate(ascend, h, offset, state, settings)
        return state[2].take_along_dim(state[3].argmax(1, keepdim=True), 1)[:, 0]


def _directions(h: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The real matrix of the unit columns of `h`, and log(|h_k|²/w_k²) above the least of them."""
    peak = h.detach().abs().amax(1, keepdim=True)
    present = (peak >= torch.finfo(peak.dtype).tiny) & (weights[:, None] > 0)
    peak, weights = peak.where(present, 1.0), weights[:, None].where(present, 1.0)
    h = h * (present / peak)
    gain = energy(h).sum(1, keepdim=True).where(present, 1.0)
    offset = (gain.log() + 2 * (peak.log() - weights.log())).where(present, _ABSENT)
    return real_matrix(h * gain.rsqrt()), offset - offset.amin(-1, keepdim=True)


def _starts(h: Tensor, offset: Tensor, count: int) -> Tensor:
    """Sums of the users' directions, with chirps for phases and more of the weak users."""
    users = torch.arange(1, offset.shape[-1] + 1, device=h.device)
    rates = 40503 * torch.arange(1, count + 1, device=h.device)[:, None]  # 2^16/golden ratio
    phase = (rates * (users.square() % 65521) % 65521).to(h) * (2 * math.pi / 65521)
    size = (-offset.clamp_max(40) / 2).exp()
    beam = torch.cat((size * phase.cos(), size * phase.sin()), -1) @ h.mT
    return unit(beam.where(beam.any(-1, keepdim=True), 1.0))
