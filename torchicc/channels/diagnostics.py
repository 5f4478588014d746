"""Doubts about a channel that do not stop a run, such as a mean gain other than it states."""

import functools
import logging
import math

import torch
from torch import Tensor

log = logging.getLogger(__name__)


@functools.cache
def log_once(level: int, message: str) -> None:
    """Log `message` once, although each link of an experiment has its own channel."""
    log.log(level, "%s", message)


def decibels(power: float) -> float:
    """A ratio of powers in dB, which is −inf for zero."""
    return 10 * math.log10(power) if power else -math.inf


_FEWEST = 256  # blocks before a warning
_MOST = 2**16  # blocks after which nothing is measured
_STANDARD_ERRORS = 6.0
_TOLERANCE = 0.05


class GainMeter:
    """Each user's mean |h|² over the blocks that a channel has given. It draws none itself."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.count = 0
        self.done = False
        self.moments = torch.zeros(2, 1, dtype=torch.float64, device="cpu")

    def add(self, h: Tensor, stated: Tensor) -> None:
        """Count independent blocks `h [..., N, K]` in. Warn if they clearly miss `stated [K]`."""
        power = h.detach().abs().cpu().double().square().mean(-2).reshape(-1, h.shape[-1])
        self.moments = self.moments + torch.stack((power.sum(0), power.square().sum(0)))
        self.count += len(power)
        if self.count < _FEWEST:
            return
        mean, square = self.moments / self.count
        error = ((square - mean**2).clamp_min(0) / self.count).sqrt()
        stated = stated.detach().cpu().expand_as(mean)
        # Under shadowing, a sample that lacks the rare strong gains has too low a spread as well.
        error = error * (stated / mean.clamp_min(1e-300)).clamp_min(1)
        allowed = torch.maximum(_STANDARD_ERRORS * error, _TOLERANCE * stated)
        deviates = (mean - stated).abs() > allowed
        self.done = self.count >= _MOST or bool(deviates.any())
        if deviates.any():
            user = int(deviates.nonzero()[0])
            shift = decibels(float(mean[user] / stated[user]))
            log_once(
                logging.WARNING,
                f"{self.name} gives user {user} a mean |h|² of {mean[user]:.2g}, but the SNR axis "
                f"and estimate_error assume {stated[user]:.2g}, which is {shift:+.1f} dB off. "
                "Scale its gains, or let its mean_gain(num_users) return their true power.",
            )


def sample_correlation(h: Tensor) -> Tensor:
    """The correlation `[T, T]` between the slots of `h [B, T, N, K]`, with a diagonal of ones."""
    rows = h.to(torch.complex128).transpose(0, 1).flatten(1)
    rows = rows / torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp_min(1e-300)
    return (rows @ rows.mH).fill_diagonal_(1)
