"""Learnable values that stay in their range."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_count, check_number, check_numbers
from torchicc.stage import Stage, brief

__all__ = ["Bounded", "learned_values"]

_RAW_LIMIT = 30.0


class Bounded(Stage):
    """One number, or one per iteration or user, kept in a range by its parametrisation.

    The stored parameter is a logit between two bounds, a logarithm above one bound, and the
    value itself without bounds. Calling the module gives the values, `[size]`. A value placed
    exactly on a bound has no gradient.

    Args:
        name: The argument's name, for error messages.
        value: One number for all entries, or `size` numbers.
        tied: Store one number and repeat it.

    >>> Bounded("damping", 0.5, size=3, high=1.0)().tolist()
    [0.5, 0.5, 0.5]
    """

    def __init__(
        self,
        name: str,
        value: float | Sequence[float],
        *,
        size: int = 1,
        low: float = 0.0,
        high: float = math.inf,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        values = [check_number(name, entry, low, high) for entry in check_numbers(name, value)]
        size = check_count("size", size, 0, 2**24)
        stored = 1 if tied else size
        if len(values) not in (1, stored):
            allowed = "one number" if stored == 1 else f"one number or {stored}"
            raise ValueError(f"{name} must be {allowed}, got {len(values)}")
        self.size = size
        self.low = low
        self.high = high
        raw = torch.tensor(values, dtype=torch.float64)
        if math.isfinite(low):
            if math.isfinite(high):
                raw = ((raw - low) / (high - low)).logit()
            else:
                raw = (raw - low).log()
            raw = raw.clamp(-_RAW_LIMIT, _RAW_LIMIT)
        raw = raw.expand(stored).to(torch.get_default_dtype(), copy=True)
        self.raw = nn.Parameter(raw.contiguous(), requires_grad=trainable)

    def forward(self) -> Tensor:
        if not math.isfinite(self.low):
            return self.raw.expand(self.size)
        raw = nn.functional.hardtanh(self.raw, -_RAW_LIMIT, _RAW_LIMIT)  # a quicker clamp
        # Each op that changes nothing is left out, since all are paid for in every step.
        span = self.high - self.low
        if span == math.inf:
            value = raw.exp()
        elif span == 1:
            value = raw.sigmoid()
        else:
            value = span * raw.sigmoid()
        if self.low != 0:
            value = self.low + value
        if value.shape[0] != self.size:
            value = value.expand(self.size)
        return value

    def extra_repr(self) -> str:
        parts = []
        if not self.raw.is_meta:
            parts.append(brief(self.forward()[: len(self.raw)].tolist()))
        parts.append(f"size={self.size}")
        parts.append(f"range=[{self.low:g}, {self.high:g}]")
        if not self.raw.requires_grad:
            parts.append("frozen")
        return ", ".join(parts)


def schedule(iterations: int, *settings: Bounded | None) -> Tensor:
    """A column `[iterations]` per setting, with zeros where it is short or absent."""
    columns = [None if setting is None else setting() for setting in settings]
    like = next(column for column in columns if column is not None)
    pieces = []
    for column in columns:
        if column is None:
            pieces.append(like.new_zeros(iterations))
        elif column.shape[0] > iterations:
            pieces.append(column[:iterations])
        elif column.shape[0] < iterations:
            pieces.append(column)
            pieces.append(like.new_zeros(iterations - column.shape[0]))
        else:
            pieces.append(column)
    return torch.cat(pieces).view(-1, iterations).T


def learned_values(module: nn.Module) -> dict[str, list[float]]:
    """The trainable `Bounded` values inside `module`, by name and in their natural units."""
    return {
        name: child()[: len(child.raw)].tolist()
        for name, child in module.named_modules()
        if isinstance(child, Bounded) and child.raw.requires_grad
    }
