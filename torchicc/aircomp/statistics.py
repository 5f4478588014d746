"""Exact statistics of the users' values, which a function code computes over the air.

Each maps real `values [..., K]` to `[..., 1]`.
"""

import math

import torch
from torch import Tensor

from torchicc._core.checks import check_number
from torchicc.aircomp.functions import Nomographic
from torchicc.stage import Stage


class Maximum(Stage):
    """The largest value."""

    def forward(self, values: Tensor) -> Tensor:
        return values.amax(-1, keepdim=True)


class Minimum(Stage):
    """The least value."""

    def forward(self, values: Tensor) -> Tensor:
        return values.amin(-1, keepdim=True)


class Quantile(Stage):
    """The value of rank q·(K − 1), counted from 0, and interpolated between ranks as in NumPy.

    >>> Quantile(0.25)(torch.tensor([8.0, 0.0, 4.0]))
    tensor([2.])
    """

    def __init__(self, q: float) -> None:
        super().__init__()
        self.q = check_number("q", q, 0.0, 1.0)

    def forward(self, values: Tensor) -> Tensor:
        rank = self.q * (values.shape[-1] - 1)
        below, above = math.floor(rank), math.ceil(rank)
        lower = values.kthvalue(below + 1, keepdim=True).values
        if below == above:
            return lower
        upper = values.kthvalue(above + 1, keepdim=True).values
        return lower.lerp(upper, rank - below)


class Median(Quantile):
    """The middle value, or the mean of the two middle ones."""

    def __init__(self) -> None:
        super().__init__(0.5)


class TrimmedMean(Stage):
    """The mean without the ⌊share·K⌋ least and the ⌊share·K⌋ largest values.

    >>> TrimmedMean(0.25)(torch.tensor([9.0, 1.0, 2.0, -7.0]))
    tensor([1.5000])
    """

    def __init__(self, share: float = 0.25) -> None:
        super().__init__()
        self.share = check_number("share", share, 0.0, 0.5)
        if self.share == 0.5:
            raise ValueError("share must be below 0.5, or no value is left; use Median")

    def forward(self, values: Tensor) -> Tensor:
        count = values.shape[-1]
        dropped = math.floor(self.share * count)
        return values.sort().values[..., dropped : count - dropped].mean(-1, keepdim=True)


class Variance(Nomographic):
    """Σ s_k²/K − (Σ s_k/K)², of real values. A negative result of noisy sums counts as zero."""

    def __init__(self) -> None:
        super().__init__(domain=(-math.inf, math.inf))

    def pre(self, values: Tensor) -> Tensor:
        values = super().pre(values)
        return torch.cat((values, values.square()), -1)

    def post(self, total: Tensor, count: int) -> Tensor:
        mean, mean_square = (total / count).split(1, -1)
        return (mean_square - mean.square()).clamp_min(0)

    def forward(self, values: Tensor) -> Tensor:
        """The moments are taken about the mean, so that nothing cancels."""
        return super().forward(values - values.mean(-1, keepdim=True))
