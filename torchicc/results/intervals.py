"""Sums over blocks, and the 95% intervals that follow from them."""

import math
from dataclasses import dataclass

from torch import Tensor

_TAIL = 0.025


@dataclass(frozen=True)
class Tally:
    """The raw counts of one metric. Tallies of independent runs add.

    A block's error is its value of the metric, or 1 − that value for `throughput`.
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
        error = values.detach().cpu().double()
        error = 1 - error if metric == "throughput" else error
        total = float(error.sum())
        if not math.isfinite(total):
            raise FloatingPointError(f"{metric} is {total} in some block")
        return cls(len(error), int(error.count_nonzero()), total, float(error.square().sum()), miss)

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
        if metric != "mse":
            return self.errors
        return self.total**2 / self.squares if self.squares else 0.0

    def estimate(self, metric: str) -> tuple[float, float, float]:
        """The metric's value, and the lower and upper end of its 95% interval."""
        mean = self.total / self.blocks
        low, high = self._gamma_interval() if metric == "mse" else self._beta_interval()
        return (1 - mean, 1 - high, 1 - low) if metric == "throughput" else (mean, low, high)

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
