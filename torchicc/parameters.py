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
        self.size, self.low, self.high = size, low, high
        raw = torch.tensor(values, dtype=torch.float64)
        if math.isfinite(low):
            raw = ((raw - low) / (high - low)).logit() if math.isfinite(high) else (raw - low).log()
            raw = raw.clamp(-_RAW_LIMIT, _RAW_LIMIT)
        raw = raw.expand(stored).to(torch.get_default_dtype(), copy=True)
        self.raw = nn.Parameter(raw.contiguous(), requires_grad=trainable)

    def forward(self) -> Tensor:
        value: Tensor = self.raw
        if math.isfinite(self.low):
            value = nn.functional.hardtanh(value, -_RAW_LIMIT, _RAW_LIMIT)  # a quicker clamp
            span = self.high - self.low
            value = value.sigmoid() if math.isfinite(span) else value.exp()
            # Each op that changes nothing is left out, since all are paid for in every step.
            value = value if span in (1, math.inf) else span * value
            value = self.low + value if self.low else value
            return value if value.shape[0] == self.size else value.expand(self.size)
        return value.expand(self.size)

    def extra_repr(self) -> str:
        values = "" if self.raw.is_meta else brief(self.forward()[: len(self.raw)].tolist()) + ", "
        frozen = ", frozen" * (not self.raw.requires_grad)
        return f"{values}size={self.size}, range=[{self.low:g}, {self.high:g}]{frozen}"


def schedule(iterations: int, *settings: Bounded | None) -> Tensor:
    """A column `[iterations]` per setting, with zeros where it is short or absent."""
    given = [None if setting is None else setting() for setting in settings]
    like = next(values for values in given if values is not None)
    pieces = []
    for values in given:
        if values is not None:
            pieces.append(values if values.shape[0] <= iterations else values[:iterations])
        if (missing := iterations - (0 if values is None else values.shape[0])) > 0:
            pieces.append(like.new_zeros(missing))
    return torch.cat(pieces).view(-1, iterations).T


def learned_values(module: nn.Module) -> dict[str, list[float]]:
    """The trainable `Bounded` values inside `module`, by name and in their natural units."""
    return {
        name: child()[: len(child.raw)].tolist()
        for name, child in module.named_modules()
        if isinstance(child, Bounded) and child.raw.requires_grad
    }
