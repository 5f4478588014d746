"""Sums over blocks, and the 95% intervals that follow from them."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchicc.checks import as_tensor
from torchicc.results.metrics import describe_metric

_TAIL = 0.025
_ROUNDING = 1e-6  # by which a rate in single precision may pass 0 or 1


@dataclass(frozen=True)
class Tally:
    """The raw counts of one metric. Tallies of independent runs add.

    A block's error is its value of the metric, or 1 − that value for `throughput` and `accuracy`.
    """

    blocks: int = 0
    errors: int = 0
    """The number of blocks whose error is not zero."""
    total: float = 0.0
    """The sum of the blocks' errors."""
    squares: float = 0.0
    """The sum of their squares."""
    miss: float = 0.0
    """For `mse`, the squared error that one wrong decision can cause."""

    @classmethod
    def of(cls, metric: str, values: Tensor, miss: float = 0.0) -> "Tally":
        """The tally of per-block `values [B]`."""
        error = _check_values(metric, values)
        error = 1 - error if describe_metric(metric).higher_is_better else error
        total, squares = float(error.sum()), float(error.square().sum())
        if not squares < 1e280:  # also too large for the intervals' arithmetic
            raise FloatingPointError(f"{metric} is {float(error.abs().max())} in some block")
        return cls(len(error), int(error.count_nonzero()), total, squares, miss)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.blocks + other.blocks,
            self.errors + other.errors,
            self.total + other.total,
            self.squares + other.squares,
            max(self.miss, other.miss),
        )

    def events(self, metric: str) -> float:
        """The erroneous blocks that a stopping rule counts.

        Nearly every block has some squared error, so for `mse` this is (Σe)²/Σe²: the number of
        equal errors that would be as informative.
        """
        if describe_metric(metric).kind != "squared_error":
            return self.errors
        return self.total**2 / self.squares if self.squares else 0.0

    def estimate(self, metric: str) -> tuple[float, float, float]:
        """The metric's value, and the lower and upper end of its 95% interval."""
        mean, known = self.total / self.blocks, describe_metric(metric)
        low, high = {
            "rate": self._beta_interval,
            "squared_error": self._gamma_interval,
            "mean": self._student_interval,
        }[known.kind]()
        return (1 - mean, 1 - high, 1 - low) if known.higher_is_better else (mean, low, high)

    @property
    def _spread(self) -> float:
        return max(self.squares - self.total**2 / self.blocks, 0.0)

    def _beta_interval(self) -> tuple[float, float]:
        """Clopper-Pearson at the effective sample size (Korn and Graubard).

        It is exact for all-or-nothing blocks. Without errors each block counts as one trial.
        """
        from scipy.special import betaincinv

        rate, trials = self.total / self.blocks, float(self.blocks)
        if self._spread > 1e-12 * self.squares:
            trials = max(trials, rate * (1 - rate) * self.blocks**2 / self._spread)
        wrong, right = rate * trials, (1 - rate) * trials
        low = betaincinv(wrong, right + 1, _TAIL) if wrong > 0 else 0.0
        high = betaincinv(wrong + 1, right, 1 - _TAIL) if right > 0 else 1.0
        return float(low), float(high)

    def _gamma_interval(self) -> tuple[float, float]:
        """A gamma interval (Fay and Feuer), whose upper end allows for one more large error."""
        from scipy.special import gammaincinv

        def quantile(total: float, spread: float, level: float) -> float:
            if spread == 0:
                return total / self.blocks
            return float(gammaincinv(total**2 / spread, level)) * spread / total / self.blocks

        unseen = max(self.miss, self.squares / self.total if self.total else 0.0)
        if unseen == 0:
            return 0.0, math.inf
        high = quantile(self.total + unseen, self._spread + unseen**2, 1 - _TAIL)
        return quantile(self.total, self._spread, _TAIL), high

    def _student_interval(self) -> tuple[float, float]:
        """Student's interval, widened where the spread that was seen may be far too small.

        That is so if all blocks are equal or some are zero, as with a rare event. The ends then
        allow for the 3.7 events that can go unseen, each of the size of those seen, or else of 1.
        """
        from scipy.special import stdtrit

        if self.blocks < 2:
            return -math.inf, math.inf
        mean, variance = self.total / self.blocks, self._spread / (self.blocks - 1)
        half = float(stdtrit(self.blocks - 1, 1 - _TAIL)) * math.sqrt(variance / self.blocks)
        if self.errors < self.blocks or self._spread <= 1e-12 * self.squares:
            size = math.sqrt(self.squares / self.errors) if self.errors else 1.0
            half -= math.log(_TAIL) * size / self.blocks
        return mean - half, mean + half


def _check_values(metric: str, values: Tensor) -> Tensor:
    """`values` in double precision on the CPU, if there is one in range for each block."""
    values = as_tensor(f"the metric {metric}", values).detach()
    if values.ndim == 0 or values.numel() != len(values) or values.is_complex():
        raise ValueError(
            f"the metric {metric} must be real with one value per block, [B], got {values.dtype} "
            f"{list(values.shape)}; average over every axis but the first"
        )
    values, (low, high) = values.cpu().double().flatten(), describe_metric(metric).bounds
    finite = values.isfinite()
    if (outside := finite & ((values < low - _ROUNDING) | (values > high + _ROUNDING))).any():
        raise ValueError(
            f"the metric {metric} must be in [{low:g}, {high:g}], got {values[outside][0]:g}; "
            "scale it, or give it a name of your own, which can have any value"
        )
    return values.clamp(low, high).where(finite, values)
