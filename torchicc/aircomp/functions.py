"""Nomographic functions, f(s) = φ(Σ_k ψ_k(s_k)): those that a sum in the air can compute."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchicc._core.checks import check_entries, check_number, check_numbers, check_option
from torchicc._core.tensors import energy
from torchicc.stage import Stage

_TINY = 1e-12


class Nomographic(Stage):
    """f(s) = post(Σ_k pre(s_k)). Calling it on `values [..., K]` gives the exact f, `[..., F]`.

    Args:
        pre: ψ, a function or module from `[..., K]` to `[..., K]`, or to `[..., K, D]` for D
            components. Entry k of its output may depend on entry k of its input alone.
        post: φ, from the sums `[..., D]` to `[..., F]`. It must accept noisy sums.
        domain: The closed interval of real values that ψ accepts. None allows complex values.

    >>> harmonic = Nomographic(torch.reciprocal, torch.reciprocal, domain=(0.1, 10))
    >>> harmonic(torch.tensor([2.0, 2.0]))
    tensor([1.])
    """

    def __init__(
        self,
        pre: Callable[[Tensor], Tensor] | None = None,
        post: Callable[[Tensor], Tensor] | None = None,
        *,
        domain: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if domain is not None and not (len(domain) == 2 and domain[0] < domain[1]):
            raise ValueError(f"domain must be (low, high) with low < high, got {domain}")
        self.psi, self.phi, self.domain = pre, post, domain

    def pre(self, values: Tensor) -> Tensor:
        """What each user contributes, `[..., K, D]`."""
        self._check_domain(values)
        features = values if self.psi is None else self.psi(values)
        if features.shape[: values.ndim] != values.shape or features.ndim > values.ndim + 1:
            raise ValueError(
                f"pre must map [..., K] to [..., K] or [..., K, D], "
                f"but mapped {list(values.shape)} to {list(features.shape)}"
            )
        return features[..., None] if features.ndim == values.ndim else features

    def post(self, total: Tensor, count: int) -> Tensor:
        """The function `[..., F]` from the sums `[..., D]` over `count` users."""
        return total if self.phi is None else self.phi(total)

    def forward(self, values: Tensor) -> Tensor:
        return self.post(self.pre(values).sum(-2), values.shape[-1])

    def _check_domain(self, values: Tensor) -> None:
        if self.domain is None:
            return
        low, high = self.domain
        needs = f"values of {type(self).__name__} must be real and in [{low:g}, {high:g}]"
        if values.is_complex():
            raise ValueError(f"{needs}, got complex ones; in a link, set value_range")
        check_entries(values, (values >= low) & (values <= high), needs)


class Sum(Nomographic):
    """Σ s_k, of real or complex values."""

    def __init__(self) -> None:
        super().__init__()


class Mean(Sum):
    """Σ s_k / K, of real or complex values."""

    def post(self, total: Tensor, count: int) -> Tensor:
        return total / count


class WeightedSum(Nomographic):
    """Σ w_k·s_k, of real or complex values, with one real weight per user."""

    def __init__(self, weights: Sequence[float]) -> None:
        super().__init__()
        self.weights = check_numbers("weights", weights)

    def pre(self, values: Tensor) -> Tensor:
        if values.shape[-1] != len(self.weights):
            raise ValueError(
                f"weights must have one entry for each of the {values.shape[-1]} users, "
                f"got {len(self.weights)}"
            )
        return super().pre(values * values.new_tensor(self.weights))


class Product(Nomographic):
    """Π s_k = exp(Σ log s_k), of positive values."""

    def __init__(self) -> None:
        super().__init__(torch.log, torch.exp, domain=(1e-30, math.inf))


class GeometricMean(Product):
    """(Π s_k)^(1/K), of positive values."""

    def post(self, total: Tensor, count: int) -> Tensor:
        return (total / count).exp()


class EuclideanNorm(Nomographic):
    """sqrt(Σ |s_k|²), of real or complex values. A negative noisy sum counts as zero."""

    def __init__(self) -> None:
        super().__init__(energy)

    def post(self, total: Tensor, count: int) -> Tensor:
        return total.real.clamp_min(_TINY).sqrt()


class SoftMaximum(Nomographic):
    """log(Σ exp(β·s_k))/β with β = `sharpness`: at most log(K)/β above the maximum.

    The domain is |β·s| ≤ 25, so that the squares of ψ fit single precision.
    """

    _sign = 1

    def __init__(self, sharpness: float = 4.0) -> None:
        self.sharpness = check_number("sharpness", sharpness, 1e-6)
        super().__init__(domain=(-25 / sharpness, 25 / sharpness))

    def pre(self, values: Tensor) -> Tensor:
        return (self._sign * self.sharpness * super().pre(values)).exp()

    def post(self, total: Tensor, count: int) -> Tensor:
        return total.clamp_min(_TINY).log() / (self._sign * self.sharpness)


class SoftMinimum(SoftMaximum):
    """−log(Σ exp(−β·s_k))/β: at most log(K)/β below the minimum. The domain is |β·s| ≤ 25."""

    _sign = -1


def _straight_through(hard: Tensor, soft: Tensor) -> Tensor:
    return hard + (soft - soft.detach())


class MajorityVote(Nomographic):
    """sign(Σ sign s_k) of real values, 0 for a tie. A noisy sum within ±1/2 is a tie.

    Both signs pass the gradient of tanh (straight-through).
    """

    def __init__(self) -> None:
        super().__init__(domain=(-math.inf, math.inf))

    def pre(self, values: Tensor) -> Tensor:
        values = super().pre(values)
        return _straight_through(values.detach().sign(), values.tanh())

    def post(self, total: Tensor, count: int) -> Tensor:
        return _straight_through(total.detach().round().sign(), total.tanh())


class Histogram(Nomographic):
    """The number of values in each bin [edges[i], edges[i + 1]); the last bin is closed.

    The domain is [edges[0], edges[-1]]. A value's bin is exact, and passes the gradient of a
    softmax over its distances to the bin centres (straight-through).
    """

    def __init__(self, edges: Sequence[float]) -> None:
        self.edges = check_numbers("edges", edges)
        if len(self.edges) < 2 or any(a >= b for a, b in itertools.pairwise(self.edges)):
            raise ValueError(f"edges must be at least two increasing numbers, got {self.edges}")
        super().__init__(domain=(self.edges[0], self.edges[-1]))

    def pre(self, values: Tensor) -> Tensor:
        values = super().pre(values)
        edges = values.new_tensor(self.edges)
        index = (values >= edges[1:-1]).sum(-1, keepdim=True)
        hard = index == torch.arange(len(edges) - 1, device=values.device)
        distance = (values - (edges[1:] + edges[:-1]) / 2) / edges.diff().mean()
        return _straight_through(hard.to(values.dtype), (-distance.square()).softmax(-1))


NAMED: dict[str, Callable[[], Nomographic]] = {
    "sum": Sum,
    "mean": Mean,
    "product": Product,
    "geometric_mean": GeometricMean,
    "euclidean_norm": EuclideanNorm,
    "soft_maximum": SoftMaximum,
    "soft_minimum": SoftMinimum,
    "majority_vote": MajorityVote,
}


def named_function(name: str) -> Nomographic:
    """The function that a config calls `name`, with its default settings."""
    return NAMED[check_option("function", name, NAMED)]()
