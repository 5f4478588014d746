"""Sums over blocks, and the 95% intervals that follow from them."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchicc._core.checks import as_tensor
from torchicc.results.metrics import describe_metric

_TAIL = 0.025
FEW_ERRORS = 25  # effective ones, below which a point may be marked
_HEAVIER = 4  # an unseen weighted error over those seen, since the weights have a long tail
_LARGEST = 64  # the errors whose sizes are kept, to judge the tail by
_TAIL_START = 16  # the tail is at most one in so many errors
_DOMINANT = 0.1  # a share of the sum that a few blocks should not have
_ROUNDING = 1e-6  # by which a rate in single precision may pass 0 or 1


@dataclass(frozen=True)
class Tally:
    """The raw counts of one metric. Tallies of independent runs add.

    A block's error is its value of the metric, or 1 − that value for `throughput` and `accuracy`.
    Under importance sampling it is multiplied by the block's weight.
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
    max_weight: float = 1.0
    """The largest weight that a block could have. It is 1 for plain draws."""
    plain_squares: float = 0.0
    """For weighted blocks, an estimate of the `squares` that as many plain ones would have."""
    largest: tuple[float, ...] | None = field(default=None, compare=False, repr=False)
    """The sizes of the largest errors, in falling order. For a rate it is None."""

    @classmethod
    def of(cls, metric: str, values: Tensor, miss: float = 0.0) -> "Tally":
        """The tally of per-block `values [B]`."""
        error = block_errors(metric, values)
        return cls(
            blocks=len(error),
            errors=int(error.count_nonzero()),
            total=float(error.sum()),
            squares=float(error.square().sum()),
            miss=miss,
            largest=_largest_errors(metric, error),
        )

    @classmethod
    def of_weighted(
        cls, metric: str, values: Tensor, weights: Tensor, max_weight: float, miss: float = 0.0
    ) -> "Tally":
        """The tally of `values [B]` with `weights [B]`, which cannot pass `max_weight` > 1."""
        error = block_errors(metric, values)
        weights = as_tensor("weights", weights).cpu()
        inside = (weights >= 0) & (weights <= max_weight * (1 + _ROUNDING))
        if weights.shape != error.shape or not (max_weight > 1 and inside.all()):
            raise ValueError("weights must be one per block, from 0 to a max_weight above 1")
        weighted_error = error * weights
        return cls(
            blocks=len(weighted_error),
            errors=int(weighted_error.count_nonzero()),
            total=float(weighted_error.sum()),
            squares=float(weighted_error.square().sum()),
            miss=miss,
            max_weight=max_weight,
            plain_squares=float((weighted_error * error).sum()),
            largest=_largest_errors(metric, weighted_error),
        )

    @property
    def weighted(self) -> bool:
        """Whether the blocks come from importance sampling."""
        return self.max_weight > 1

    def __add__(self, other: "Tally") -> "Tally":
        if self.blocks and other.blocks and self.weighted != other.weighted:
            raise ValueError(
                "plain blocks would drown weighted ones in a sum; "
                "use torchicc.results.merge_tallies"
            )
        return Tally(
            self.blocks + other.blocks,
            self.errors + other.errors,
            self.total + other.total,
            self.squares + other.squares,
            max(self.miss, other.miss),
            max(self.max_weight, other.max_weight),
            self.plain_squares + other.plain_squares,
            largest_of([*(self.largest or ()), *(other.largest or ())]),
        )

    def events(self, metric: str) -> float:
        """The erroneous blocks that a stopping rule counts.

        Nearly every block has some squared error, so for `mse` this is (Σe)²/Σe²: the number of
        equal errors that would be as informative. Weighted errors count in the same way.
        """
        kind = describe_metric(metric).kind
        if kind == "mean" or (kind == "rate" and not self.weighted):
            return self.errors
        return self.total**2 / self.squares if self.squares else 0.0

    def is_dominated(self, metric: str) -> bool:
        """Whether a few blocks dominate the mean, so that larger ones may be yet to come.

        The interval of a rate, or of a squared error with a `miss`, allows for those already.
        """
        kind = describe_metric(metric).kind
        if kind == "rate" or (kind == "squared_error" and self.miss):
            return False
        few = min(FEW_ERRORS, _DOMINANT * self.errors)
        if kind == "squared_error" and 0 < self.events(metric) < few:
            return True
        tail = (self.largest or ())[: self.errors // _TAIL_START]
        return _is_heavy(tail) and sum(tail) > _DOMINANT * abs(self.total)

    def estimate(self, metric: str) -> tuple[float, float, float]:
        """The metric's value, and the lower and upper end of its 95% interval."""
        mean = self.total / self.blocks
        description = describe_metric(metric)
        if description.kind == "mean":
            low, high = self._student_interval()
        elif description.kind == "squared_error":
            low, high = self._gamma_interval()
        elif self.weighted:
            low, high = self._gamma_interval()
            if not self.squares:  # the errors that can go unseen, each with the largest weight
                high = -math.log(_TAIL) * self.max_weight / self.blocks
            mean, low, high = min(mean, 1.0), min(low, 1.0), min(high, 1.0)
        else:
            low, high = self._beta_interval()
        if description.higher_is_better:
            return 1 - mean, 1 - high, 1 - low
        return mean, low, high

    @property
    def _spread(self) -> float:
        """The sum of the squared deviations from the mean error."""
        return max(self.squares - self.total**2 / self.blocks, 0.0)

    def _beta_interval(self) -> tuple[float, float]:
        """Clopper-Pearson at the effective sample size (Korn and Graubard).

        It is exact for all-or-nothing blocks. Without errors each block counts as one trial.
        """
        from scipy.special import betaincinv

        rate = self.total / self.blocks
        trials = float(self.blocks)
        if self._spread > 1e-12 * self.squares:
            trials = max(trials, rate * (1 - rate) * self.blocks**2 / self._spread)
        wrong = rate * trials
        right = (1 - rate) * trials
        low = betaincinv(wrong, right + 1, _TAIL) if wrong > 0 else 0.0
        high = betaincinv(wrong + 1, right, 1 - _TAIL) if right > 0 else 1.0
        return float(low), float(high)

    def _gamma_interval(self) -> tuple[float, float]:
        """A gamma interval (Fay and Feuer), whose upper end allows for one more large error.

        With weights, that error is a few times those seen, or without any has the largest weight.
        """
        from scipy.special import gammaincinv

        def quantile(total: float, spread: float, level: float) -> float:
            if spread == 0:
                return total / self.blocks
            return float(gammaincinv(total**2 / spread, level)) * spread / total / self.blocks

        typical = self.squares / self.total if self.total else 0.0
        if self.weighted and typical:
            unseen = _HEAVIER * typical
        else:
            unseen = max(self.miss * self.max_weight, typical)
        if unseen == 0:
            return 0.0, math.inf
        low = quantile(self.total, self._spread, _TAIL)
        high = quantile(self.total + unseen, self._spread + unseen**2, 1 - _TAIL)
        return low, high

    def _student_interval(self) -> tuple[float, float]:
        """Student's interval, widened where the spread that was seen may be far too small.

        That is so if all blocks are equal or some are zero, as with a rare event. The ends then
        allow for the 3.7 events that can go unseen, each of the size of those seen, or else of 1.
        """
        from scipy.special import stdtrit

        if self.blocks < 2:
            return -math.inf, math.inf
        mean = self.total / self.blocks
        variance = self._spread / (self.blocks - 1)
        half = float(stdtrit(self.blocks - 1, 1 - _TAIL)) * math.sqrt(variance / self.blocks)
        if self.errors < self.blocks or self._spread <= 1e-12 * self.squares:
            size = math.sqrt(self.squares / self.errors) if self.errors else self.max_weight
            half -= math.log(_TAIL) * size / self.blocks
        return mean - half, mean + half


def largest_of(sizes: Iterable[float]) -> tuple[float, ...] | None:
    """Those of `sizes` that a tally keeps."""
    return tuple(sorted((size for size in sizes if size > 0), reverse=True)[:_LARGEST]) or None


def _largest_errors(metric: str, error: Tensor) -> tuple[float, ...] | None:
    if describe_metric(metric).kind == "rate":
        return None
    return largest_of(error.abs().topk(min(_LARGEST, len(error))).values.tolist())


def _is_heavy(tail: Sequence[float]) -> bool:
    """Whether these falling sizes look like the top of a law without a variance.

    Its index is then above 1/2, here by 1.5 standard errors. The very top must agree, since a
    tail that has reached its end does no harm.
    """
    if len(tail) < 2:
        return False
    threshold = 0.5 * (1 + 1.5 / math.sqrt(len(tail) - 1))
    return _tail_index(tail) > threshold and _tail_index(tail[: _LARGEST // 4]) > 0.45


def _tail_index(tail: Sequence[float]) -> float:
    """Hill's estimate of ξ, for a share of errors above x that falls as x^(−1/ξ)."""
    return statistics.fmean(math.log(size) - math.log(tail[-1]) for size in tail[:-1])


def block_errors(metric: str, values: Tensor) -> Tensor:
    """Each block's error `[B]`, in double precision on the CPU."""
    error = _check_values(metric, values)
    if describe_metric(metric).higher_is_better:
        error = 1 - error
    if not float(error.square().sum()) < 1e280:  # also too large for the intervals' arithmetic
        raise FloatingPointError(f"{metric} is {float(error.abs().max())} in some block")
    return error


def _check_values(metric: str, values: Tensor) -> Tensor:
    """`values` in double precision on the CPU, if there is one in range for each block."""
    values = as_tensor(f"the metric {metric}", values).detach()
    if values.ndim == 0 or values.numel() != len(values) or values.is_complex():
        raise ValueError(
            f"the metric {metric} must be real with one value per block, [B], got {values.dtype} "
            f"{list(values.shape)}; average over every axis but the first"
        )
    values = values.cpu().double().flatten()
    low, high = describe_metric(metric).bounds
    finite = values.isfinite()
    outside = finite & ((values < low - _ROUNDING) | (values > high + _ROUNDING))
    if outside.any():
        raise ValueError(
            f"the metric {metric} must be in [{low:g}, {high:g}], got {values[outside][0]:g}; "
            "scale it, or give it a name of your own, which can have any value"
        )
    return values.clamp(low, high).where(finite, values)
