"""The law of the users' values. All users draw from the same one, independently."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchicc._core.checks import as_tensor, check_count, check_entries, check_finite, check_numbers
from torchicc.stage import Arguments, Stage
from torchicc.streams import default_stream, normal, uniform

_MOST_LEVELS = 4096
_MOST_QUANTILES = 1025
_DISTRIBUTION_DRAWS = 2**18


class Source(Stage):
    """Base of the sources. `points` are the numbers that define one, in increasing order."""

    points: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()

    @property
    def value_range(self) -> tuple[float, float] | None:
        """The least and the largest value, or None for complex values."""
        if not self.points:
            return None
        return self.points[0], self.points[-1]

    def forward(
        self, shape: Sequence[int], like: Tensor, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Values of this `shape`, with the precision and device of `like`."""
        return self.quantile(uniform(shape, like, generator=generator))

    def quantile(self, share: Tensor) -> Tensor:
        """The value below which this `share` of all values lies."""
        raise TypeError(f"{type(self).__name__} has no quantiles")

    def admit(self, values: Tensor) -> Tensor:
        """`values` as a code sends them. Those outside the range are refused."""
        if self.value_range is None:
            return values
        low, high = self.value_range
        needs = f"values must be real and within the link's value_range [{low:g}, {high:g}]"
        if values.is_complex():
            raise ValueError(f"{needs}, got complex ones")
        rounding = 1e-6 * max(abs(low), abs(high))
        check_entries(values, (values >= low - rounding) & (values <= high + rounding), needs)
        return values


class Levels(Source):
    """Discrete values. Any other is rounded to the nearest level, and passes no gradient.

    Args:
        values: The levels, in increasing order.
        probabilities: One positive weight for each level. By default all are equally likely.

    >>> Levels([0, 1, 4]).admit(torch.tensor([0.4, 3.0]))
    tensor([0., 4.])
    """

    def __init__(
        self, values: Sequence[float], probabilities: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self.points = tuple(check_numbers("values", values))
        count = check_count("the number of levels", len(self.points), 2, _MOST_LEVELS)
        if (np.diff(self.points) <= 0).any():
            raise ValueError(f"values must be increasing, got {list(self.points)}")
        weights = [1.0] * count
        if probabilities is not None:
            weights = check_numbers("probabilities", probabilities)
        if len(weights) != count or min(weights) <= 0:
            raise ValueError(f"probabilities must be {count} positive numbers, got {weights}")
        total = sum(weights)
        self.probabilities = tuple(weight / total for weight in weights)

    def quantile(self, share: Tensor) -> Tensor:
        edges = share.new_tensor(np.cumsum(self.probabilities)[:-1])
        return share.new_tensor(self.points)[torch.bucketize(share, edges, right=True)]

    def admit(self, values: Tensor) -> Tensor:
        levels = super().admit(values).new_tensor(self.points)
        nearest = torch.bucketize(values.contiguous(), (levels[1:] + levels[:-1]) / 2)
        return levels[nearest] + 0 * values  # so that a backward pass finds zeros


class Continuous(Source):
    """Values that are uniform between the quantiles of some samples, of which 1,025 are kept.

    Args:
        samples: Real numbers of any shape, or a `torch.distributions.Distribution` to draw them
            from. The least and the largest give the range, so `[0, 1]` is the uniform law.

    >>> Continuous([0, 1, 5]).quantile(torch.tensor([0.25, 0.75]))
    tensor([0.5000, 3.0000])
    """

    def __init__(self, samples: Tensor | Sequence[float] | Distribution) -> None:
        super().__init__()
        if isinstance(samples, Distribution):
            with default_stream(0, "source"):
                samples = samples.sample((_DISTRIBUTION_DRAWS,))
        samples = as_tensor("samples", samples)
        if samples.is_complex():
            raise TypeError(f"samples must be real, got {samples.dtype}")
        samples = check_finite("samples", samples.detach().cpu().double().flatten())
        if len(samples) < 2 or samples.min() == samples.max():
            raise ValueError("samples must hold at least two different numbers")
        shares = np.linspace(0, 1, min(len(samples), _MOST_QUANTILES))
        self.points = tuple(np.quantile(samples.numpy(), shares).tolist())

    def _saved_arguments(self, arguments: Arguments) -> Arguments:
        return {"samples": list(self.points)}

    def quantile(self, share: Tensor) -> Tensor:
        points = share.new_tensor(self.points)
        position = share * (len(points) - 1)
        index = position.long().clamp_max(len(points) - 2)
        return points[index].lerp(points[index + 1], position - index)


class ComplexGaussian(Source):
    """CN(0, 1) values, as in a plain sum."""

    def forward(
        self, shape: Sequence[int], like: Tensor, *, generator: torch.Generator | None = None
    ) -> Tensor:
        return normal(shape, like, generator=generator)


def even_source(value_range: Sequence[float] | None, num_levels: int | None) -> Source:
    """The uniform law on `value_range`, by default [0, 1], or on evenly spaced levels in it."""
    ends = [0.0, 1.0] if value_range is None else check_numbers("value_range", value_range)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"value_range must be (low, high) with low < high, got {value_range}")
    if num_levels is None:
        return Continuous(ends)
    count = check_count("num_levels", num_levels, 2, _MOST_LEVELS)
    return Levels(np.linspace(ends[0], ends[1], count).tolist())
