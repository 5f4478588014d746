"""Users whose signals reach a line of antennas from a few narrow clusters of directions."""

import math

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number
from torchicc.channels.base import Channel, autoregression
from torchicc.execution import check_room
from torchicc.streams import normal, uniform

_RAYS = 21  # of a cluster
_REACH = 5.0  # of its outermost rays, in standard deviations


class Clustered(Channel):
    """h = Σ_i g_i·a(θ_i), with a(θ)[n] = exp(jπn·sin θ) and independent Gaussian g_i.

    In each draw, each of a user's clusters gets a uniform angle in the sector and a uniform weight,
    in proportion to which they share a power of 1. A cluster has 21 evenly spaced rays, whose
    powers follow a Laplace density around its angle. Given the angles and the weights, a user's
    vector is Gaussian (Neumann, Wiese and Utschick, 2018).

    Args:
        clusters: Of each user.
        spread_deg: The root mean square of the rays' angles around that of their cluster.
        sector_deg: The width of the sector, whose middle is the array's broadside.
    """

    def __init__(
        self, clusters: int = 1, *, spread_deg: float = 2.0, sector_deg: float = 120.0
    ) -> None:
        super().__init__()
        self.clusters = check_count("clusters", clusters, 1, 1000)
        self.spread_deg = check_number("spread_deg", spread_deg, 0.0, 180.0)
        self.sector_deg = check_number("sector_deg", sector_deg, 0.0, 360.0)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        rays = self._rays(shape, generator)
        return _superpose(rays, normal(rays.shape[:-1], self.like, generator=generator))

    def draw_with_covariance(
        self, shape: tuple[int, ...], *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Gains of `shape = (..., N, K)`, and each user's covariance given its clusters.

        The covariances are `[..., K, N, N]`. No estimator beats the LMMSE one that is told them.
        """
        if len(shape) < 2:
            raise ValueError(f"shape must be (..., N, K), got {tuple(shape)}")
        sizes = tuple(check_count("shape", size, 0) for size in shape)
        check_room("the covariances", 2 * math.prod(sizes) * sizes[-2], self.like, "draw fewer")
        rays = self._rays(sizes, generator)
        h = _superpose(rays, normal(rays.shape[:-1], self.like, generator=generator))
        return h, rays.mT @ rays.conj()

    def _evolve(
        self,
        shape: tuple[int, ...],
        correlation: float,
        generator: torch.Generator | None,
        split: str,
    ) -> Tensor:
        """The clusters stay, and the gains of their rays drift."""
        rays = self._rays((*shape[:-3], *shape[-2:]), generator)
        fresh = normal((*shape[:-2], *rays.shape[-3:-1]), self.like, generator=generator)
        return torch.einsum("...kin,...tki->...tnk", rays, autoregression(fresh, correlation))

    def _rays(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """Each ray's response times the root of its power, `[..., K, rays, N]`."""
        *batch, antennas, users = shape
        entries = 5 * math.prod(shape) * self.clusters * _RAYS
        check_room("the clusters' rays", entries, self.like, "lower batch_size or clusters")
        size = 2, *batch, users, self.clusters, 1, 1
        place, weight = uniform(size, self.like, generator=generator)
        offsets, shares = _laplace_rays(place)
        power = shares * (1 - weight) / (1 - weight).sum(-3, keepdim=True)
        degrees = self.sector_deg * (place - 0.5) + self.spread_deg * offsets
        phase = math.pi * degrees.deg2rad().sin() * torch.arange(antennas, device=place.device)
        return torch.complex(power.sqrt() * phase.cos(), power.sqrt() * phase.sin()).flatten(-3, -2)


def _laplace_rays(like: Tensor) -> tuple[Tensor, Tensor]:
    """The rays' offsets, of unit mean square, and their shares of the power, both `[rays, 1]`."""
    offsets = torch.linspace(-_REACH, _REACH, _RAYS, dtype=like.dtype, device=like.device)[:, None]
    shares = (-math.sqrt(2) * offsets.abs()).softmax(0)
    return offsets * (shares * offsets.square()).sum().rsqrt(), shares


def _superpose(rays: Tensor, gains: Tensor) -> Tensor:
    return (gains[..., None, :] @ rays)[..., 0, :].mT.contiguous()
