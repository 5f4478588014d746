"""Gains whose fades can be deepened, and the directions in which a fade causes errors."""

import copy
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.channels.proposals import Proposal
from torchicc.streams import normal

_MOST_PATTERNS = 160
_LEAST_SHARE = 0.02  # of the errors, for which patterns are still worth their cost


def error_patterns(users: int, antennas: int, real: bool) -> list[list[complex]]:
    """The directions u in which two vectors of QAM symbols most often differ, single users first.

    They are vectors of Gaussian integers. One of the energy e fades e^−N as often as one user.
    """
    found = [[complex(k == j) for j in range(users)] for k in range(users)]
    if users * (users - 1) > _MOST_PATTERNS:
        return found
    seen = {_direction(u) for u in found}
    for size in range(2, 11):
        shell = {_direction(u): u for u in _vectors(users, size, real)}
        new = [u for direction, u in shell.items() if direction not in seen]
        if len(found) + len(new) > _MOST_PATTERNS:
            break
        share = len(new) / users * size ** -(antennas / 2 if real else antennas)
        if size == 2 or share > _LEAST_SHARE:
            found += new
        seen |= shell.keys()
        if new and share < _LEAST_SHARE:
            break
    return found


def _vectors(length: int, size: int, real: bool) -> Iterator[list[complex]]:
    """All vectors of Gaussian integers, or of integers, whose energy is `size`."""
    if length == 0 or size == 0:
        yield from [[0j] * length] * (size == 0)
        return
    reach = range(-math.isqrt(size), math.isqrt(size) + 1)
    for a, b in itertools.product(reach, [0] if real else reach):
        if (left := size - a * a - b * b) >= 0:
            yield from ([complex(a, b), *rest] for rest in _vectors(length - 1, left, real))


def _direction(u: list[complex]) -> tuple[complex, ...]:
    first = next(entry for entry in u if entry)
    return tuple(complex(round(z.real, 9), round(z.imag, 9)) for z in (e / first for e in u))


class Fades:
    """Gains of B blocks from a proposal, whose law p(H) can be tilted to p(H)·exp(−λ‖Hu‖²).

    A direction u is an error pattern, or the combination that best cancels one user by the others,
    where a linear receiver fails. `kinds` counts the single users, the other patterns and those
    combinations. All tensors are on the CPU, in double precision.
    """

    def __init__(
        self,
        proposal: Proposal,
        patterns: list[list[complex]],
        shape: tuple[int, int, int],
        generator: torch.Generator,
    ) -> None:
        blocks, antennas, users = shape
        dtype = torch.float64 if proposal.real else torch.complex128
        self.scatter, self.power = proposal.scatter, 0.5 if proposal.real else 1.0
        self.transmit = _factor("transmit", proposal.transmit, users, dtype)
        left, sizes, right = torch.linalg.svd(_factor("receive", proposal.receive, antennas, dtype))
        self.receive = left * sizes  # so that the rows of `white` fade independently
        self.mean = None
        if proposal.mean is not None:
            mean = proposal.mean.to("cpu", dtype).expand(blocks, 1, antennas, users)
            self.mean = right @ mean[:, 0]
        white = self.scatter * normal(shape, left, generator=generator, real=proposal.real)
        self.white = white if self.mean is None else self.mean + white

        u = torch.tensor(patterns, dtype=torch.complex128)
        v = (u.real if proposal.real else u) @ self.transmit.T
        gain = v.abs().square().sum(-1)
        self.patterns = v / gain.sqrt().clamp_min(1e-150)[:, None]
        self.cancels = 1 < users <= antennas and self.scatter > 1e-3
        own = gain[: users * self.cancels]
        self.kinds = [count for count in (users, len(v) - users, len(own)) if count]
        self.gain = torch.cat((gain, own))
        self.strength = torch.cat((gain.outer(sizes**2), own[:, None].expand(-1, antennas)))
        self.free = torch.ones_like(self.gain)  # the share of the N dimensions that can fade
        self.free[len(v) :] = (antennas - users + 1) / antennas

    @property
    def h(self) -> Tensor:
        """The gains `[B, N, K]`."""
        return self.receive @ self.white @ self.transmit

    def views(self) -> tuple[Tensor, Tensor | None]:
        """What each direction sees of the white gains, and its mean; both `[B, D, N]`."""
        seen = (self.white @ self.patterns.T).mT
        mean = None if self.mean is None else (self.mean @ self.patterns.T).mT
        if not self.cancels:
            return seen, mean
        q, r = torch.linalg.qr(self.white)
        dual = torch.linalg.solve_triangular(r, q.mH, upper=True).conj()  # [B, K, N]
        residual = dual / energy(dual).sum(-1, keepdim=True)
        if self.mean is not None and mean is not None:
            along = (dual.conj() * self.mean.mT).sum(-1, keepdim=True) * residual
            mean = torch.cat((mean, (self.mean - q @ (q.mH @ self.mean)).mT + along), 1)
        return torch.cat((seen, residual), 1), mean

    def deepen(self, direction: Tensor, level: Tensor) -> Tensor:
        """Move each block to the law with its `direction [B]` and its λ = `level [B]`.

        It returns the new Hu `[B, N]` of those directions.
        """
        block, (seen, mean) = torch.arange(len(level)), self.views()
        shrink = 1 / (1 + level[:, None] * self.strength[direction] * self.scatter**2)
        centre = 0 if mean is None else mean[block, direction]
        change = (shrink.sqrt() - 1) * (seen[block, direction] - centre) + (shrink - 1) * centre
        users = torch.eye(self.white.shape[-1], dtype=self.white.dtype)
        back = torch.cat((self.patterns.conj(), users))[direction]
        self.white = self.white + change[:, :, None] * back[:, None, :]
        return (
            (seen[block, direction] + change) @ self.receive.T * self.gain[direction, None].sqrt()
        )

    def of(self, blocks: Tensor) -> "Fades":
        """The blocks with these indices."""
        part = copy.copy(self)
        part.white, part.mean = self.white[blocks], None if self.mean is None else self.mean[blocks]
        return part

    def ratios(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The log of each tilted density over the true one, `[D, L, B]`, and Hu `[B, D, N]`."""
        seen, mean = self.views()
        tilt = self.strength[:, None] * levels[:, None]  # [D, L, N]
        growth = 1 + tilt * self.scatter**2
        volume = self.free[:, None, None] * growth.log().sum(-1, keepdim=True)
        ratio = torch.baddbmm(volume, tilt, energy(seen).permute(1, 2, 0), alpha=-1)
        if mean is not None:
            ratio.baddbmm_(tilt / growth, energy(mean).permute(1, 2, 0))
        return ratio.float().mul_(self.power), seen @ self.receive.T * self.gain.sqrt()[:, None]


def _factor(name: str, given: Tensor | None, size: int, dtype: torch.dtype) -> Tensor:
    if given is None:
        return torch.eye(size, dtype=dtype)
    if given.shape != (size, size):
        raise ValueError(f"a proposal's {name} must be [{size}, {size}], got {list(given.shape)}")
    return given.to("cpu", dtype)
