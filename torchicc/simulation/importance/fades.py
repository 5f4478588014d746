"""Gains whose fades can be deepened, and the directions in which a fade causes errors."""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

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
    patterns = [[complex(k == j) for j in range(users)] for k in range(users)]
    if users * (users - 1) > _MOST_PATTERNS:
        return patterns
    diversity = antennas / 2 if real else antennas
    directions = {_direction(u) for u in patterns}
    for norm in range(2, 11):
        shell = {_direction(u): u for u in _vectors(users, norm, real)}
        new = [u for direction, u in shell.items() if direction not in directions]
        if len(patterns) + len(new) > _MOST_PATTERNS:
            break
        error_share = len(new) / users * norm**-diversity
        if norm == 2 or error_share > _LEAST_SHARE:
            patterns += new
        directions |= shell.keys()
        if new and error_share < _LEAST_SHARE:
            break
    return patterns


def _vectors(length: int, norm: int, real: bool) -> Iterator[list[complex]]:
    """All vectors of Gaussian integers, or of integers, whose energy is `norm`."""
    if norm == 0:
        yield [0j] * length
        return
    if length == 0:
        return
    real_parts = range(-math.isqrt(norm), math.isqrt(norm) + 1)
    imaginary_parts = [0] if real else real_parts
    for a, b in itertools.product(real_parts, imaginary_parts):
        remaining = norm - a * a - b * b
        if remaining >= 0:
            for rest in _vectors(length - 1, remaining, real):
                yield [complex(a, b), *rest]


def _direction(u: list[complex]) -> tuple[complex, ...]:
    """What all complex multiples of `u` have in common."""
    first = next(entry for entry in u if entry)
    scaled = [entry / first for entry in u]
    return tuple(complex(round(z.real, 9), round(z.imag, 9)) for z in scaled)


class Projections(NamedTuple):
    """The white gains along each of D directions."""

    value: Tensor  # [B, D, N]
    mean: Tensor | None  # likewise; None is zero


class FactoredGains(NamedTuple):
    """H = modes·diag(singular_values)·white·transmit, where `white` has independent entries."""

    modes: Tensor  # unitary, [N, N]
    singular_values: Tensor  # [N]
    white: Tensor  # [B, N, K]
    mean: Tensor | None  # of `white`, and like it; None is zero
    scatter: float  # the deviation of `white`
    transmit: Tensor  # [K, K]


def draw_gains(
    proposal: Proposal, shape: tuple[int, int, int], generator: torch.Generator
) -> FactoredGains:
    """Gains `[B, N, K]` with the law of `proposal`."""
    blocks, antennas, users = shape
    dtype = torch.float64 if proposal.real else torch.complex128
    transmit = _factor("transmit", proposal.transmit, users, dtype)
    receive = _factor("receive", proposal.receive, antennas, dtype)
    left, singular_values, right = torch.linalg.svd(receive)
    white = proposal.scatter * normal(shape, left, generator=generator, real=proposal.real)
    mean = None
    if proposal.mean is not None:
        mean = right @ proposal.mean.to("cpu", dtype).expand(blocks, 1, antennas, users)[:, 0]
        white = mean + white
    return FactoredGains(left, singular_values, white, mean, proposal.scatter, transmit)


class Fades:
    """Gains of B blocks, whose law p(H) can be tilted to p(H)·exp(−λ‖Hu‖²).

    A direction u is an error pattern, or the combination that best cancels one user by the others,
    where a linear receiver fails. `kinds` counts the single users, the other patterns and those
    combinations. All tensors are on the CPU, in double precision.
    """

    def __init__(self, gains: FactoredGains, patterns: list[list[complex]]) -> None:
        self.modes, singular_values, self.white, self.mean, self.scatter, self.transmit = gains
        antennas, users = self.white.shape[-2:]
        is_real = not self.white.is_complex()
        self.exponent = 0.5 if is_real else 1.0  # a real entry has half the dimensions
        self.singular_values = singular_values
        self.error_patterns = patterns
        self.receive = self.modes * singular_values

        # The error patterns, as unit vectors behind the transmit correlation.
        u = torch.tensor(patterns, dtype=torch.complex128)
        if is_real:
            u = u.real
        v = u @ self.transmit.T
        pattern_gain = v.abs().square().sum(-1)
        self.patterns = v / pattern_gain.sqrt().clamp_min(1e-150)[:, None]

        # One cancelling combination for each user, where a linear receiver can separate them.
        self.cancels = 1 < users <= antennas and self.scatter > 1e-3
        num_cancelling = users if self.cancels else 0
        cancelling_gain = pattern_gain[:num_cancelling]

        self.kinds = [count for count in (users, len(v) - users, num_cancelling) if count]
        self.gain = torch.cat((pattern_gain, cancelling_gain))
        pattern_strength = pattern_gain.outer(singular_values**2)
        cancelling_strength = cancelling_gain[:, None].expand(-1, antennas)
        self.strength = torch.cat((pattern_strength, cancelling_strength))
        self.fading_share = torch.ones_like(self.gain)  # of the N dimensions
        self.fading_share[len(v) :] = (antennas - users + 1) / antennas

    @property
    def h(self) -> Tensor:
        """The gains `[B, N, K]`."""
        return self.receive @ self.white @ self.transmit

    def project(self) -> Projections:
        """The white gains along the error patterns, and then along the cancelling combinations."""
        value = (self.white @ self.patterns.T).mT
        mean = None
        if self.mean is not None:
            mean = (self.mean @ self.patterns.T).mT
        if not self.cancels:
            return Projections(value, mean)
        # What is left of each user's column, once the span of the others is projected out.
        q, r = torch.linalg.qr(self.white)
        dual = torch.linalg.solve_triangular(r, q.mH, upper=True).conj()  # [B, K, N]
        residual = dual / energy(dual).sum(-1, keepdim=True)
        if self.mean is not None and mean is not None:
            along_residual = (dual.conj() * self.mean.mT).sum(-1, keepdim=True) * residual
            outside_span = (self.mean - q @ (q.mH @ self.mean)).mT
            mean = torch.cat((mean, outside_span + along_residual), 1)
        return Projections(torch.cat((value, residual), 1), mean)

    def deepen(self, direction: Tensor, level: Tensor) -> Tensor:
        """Move each block to the law with its `direction [B]` and its λ = `level [B]`.

        It returns the new Hu `[B, N]` of those directions.
        """
        block = torch.arange(len(level))
        projections = self.project()
        value = projections.value[block, direction]
        mean: Tensor | float = 0
        if projections.mean is not None:
            mean = projections.mean[block, direction]
        # The tilt shrinks the mean and the variance by the same factor.
        shrink = 1 / (1 + level[:, None] * self.strength[direction] * self.scatter**2)
        change = (shrink.sqrt() - 1) * (value - mean) + (shrink - 1) * mean
        single_users = torch.eye(self.white.shape[-1], dtype=self.white.dtype)
        back = torch.cat((self.patterns.conj(), single_users))[direction]
        self.white = self.white + change[:, :, None] * back[:, None, :]
        return (value + change) @ self.receive.T * self.gain[direction, None].sqrt()

    def select(self, blocks: Tensor) -> "Fades":
        """The blocks with these indices."""
        part = copy.copy(self)
        part.white = self.white[blocks]
        if self.mean is not None:
            part.mean = self.mean[blocks]
        return part

    def log_ratios(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The log of each tilted density over the true one, `[D, L, B]`, and Hu `[B, D, N]`."""
        value, mean = self.project()
        tilt = self.strength[:, None] * levels[:, None]  # [D, L, N]
        growth = 1 + tilt * self.scatter**2
        log_volume = self.fading_share[:, None, None] * growth.log().sum(-1, keepdim=True)
        log_ratio = torch.baddbmm(log_volume, tilt, energy(value).permute(1, 2, 0), alpha=-1)
        if mean is not None:
            log_ratio.baddbmm_(tilt / growth, energy(mean).permute(1, 2, 0))
        hu = value @ self.receive.T * self.gain.sqrt()[:, None]
        return log_ratio.float().mul_(self.exponent), hu


def _factor(name: str, matrix: Tensor | None, size: int, dtype: torch.dtype) -> Tensor:
    if matrix is None:
        return torch.eye(size, dtype=dtype)
    if matrix.shape != (size, size):
        raise ValueError(f"a proposal's {name} must be [{size}, {size}], got {list(matrix.shape)}")
    return matrix.to("cpu", dtype)
