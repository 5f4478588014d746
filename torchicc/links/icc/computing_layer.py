"""The computing layer of `AnalogLink`, in its two forms: plain values, and a function code.

Both have the same methods. `encode` makes each user's D symbols, `sums` has the receiver combine
them with the layer's `weights`, and `decode` turns that into the function.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_entries
from torchicc._core.tensors import resolution
from torchicc.aircomp import Nomographic, Streams
from torchicc.aircomp.codes.code import FunctionCode
from torchicc.aircomp.codes.task import Task
from torchicc.aircomp.functions import NAMED
from torchicc.links import function_coding
from torchicc.links.conditioning import coherent_scale
from torchicc.links.icc.roles import check_block_values
from torchicc.links.icc.standardization import (
    Scale,
    Standardization,
    check_power,
    standardize_by_law,
    standardize_by_scale,
)
from torchicc.links.scoring import Outcome, score_function, wants_losses

Combine = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From weights `[D, K, Q]` to the sums' estimates and the variance explained, `[..., D, Q]`."""

_MOST_SLOTS = 4  # of a code by default; a decoder's cost grows with them, and its gain hardly


def needs_code(function: object) -> bool:
    """Whether a link's `function` is other than a nomographic one, or the name of one."""
    if isinstance(function, str):
        return function not in NAMED
    return not isinstance(function, Nomographic | Streams | None)


def code_slots(computing_slots: int | None, num_slots: int, time_division: bool) -> int:
    """The symbols of a code in a block. Superposed, each is held over equally many slots."""
    if computing_slots is not None:
        if not time_division and num_slots % check_count("computing_slots", computing_slots):
            raise ValueError(
                f"num_slots must be a multiple of computing_slots={computing_slots}, "
                f"got {num_slots}"
            )
        return check_count("computing_slots", computing_slots)
    if time_division:
        return min(max(num_slots // 2, 1), _MOST_SLOTS)
    return max(count for count in range(1, _MOST_SLOTS + 1) if num_slots % count == 0)


@dataclass
class PlainLayer:
    """Each user sends ψ of its value, standardised by the link's law or by `scale`."""

    function: Streams
    value_range: tuple[float, float] | None
    probes: Callable[[], Tensor]
    scale: Scale
    like: Tensor
    _standard: Standardization | None = None  # torch.compile cannot trace a cached_property

    @property
    def standard(self) -> Standardization:
        """Found at first use, since a function need not take the values of the link's own law."""
        if self._standard is None:
            self._standard = self._standardize()
        return self._standard

    def _standardize(self) -> Standardization:
        is_real = self.value_range is not None
        if isinstance(self.scale, Standardization):
            return self.scale
        if self.scale is None:
            return standardize_by_law(self.function, self.probes(), is_real)
        return standardize_by_scale(self.function, self.probes, self.scale, self.like, is_real)

    @property
    def num_components(self) -> int:
        """D."""
        return self.standard.mean.shape[-1]

    def exact(self, values: Tensor) -> Tensor:
        """The function `[..., F]` of `values [..., K]`."""
        function: Tensor = self.function(values)
        return function

    def weights(self) -> Tensor:
        """The weight `[D, K, Q]` of each user's symbol in each stream's D sums."""
        deviation = self.standard.deviation
        return deviation.T[..., None] * self.function.membership(deviation).T

    def encode(self, values: Tensor) -> Tensor:
        """The symbols `[..., K, D]` of `values [..., K]`, of unit power."""
        follows_law = self.scale is None
        check_block_values(values, self.function, self.value_range if follows_law else None)
        if follows_law and self.value_range is None:
            check_power(values, self.function)
        return (self.function.pre(values) - self.standard.mean) / self.standard.deviation

    def sums(self, combine: Combine, like: Tensor) -> Tensor:
        """The estimates `[..., Q, D]` of the sums of ψ, in the precision of `like`."""
        weights, standard = self.weights().to(like), self.standard
        unit = weights.detach().amax(1, keepdim=True)
        weights = weights / unit
        standardized, explained = combine(weights)
        if standard.coherence is not None:
            share = explained / weights.square().sum(1)
            standardized = standardized * coherent_scale(share, standard.coherence)
        members = self.function.membership(standard.mean)  # [Q, K]
        return members @ standard.mean + (standardized * unit[:, 0]).mT

    def decode(self, sums: Tensor) -> Tensor:
        """The function `[..., F]`. Real sums are cut to their range, where φ is defined."""
        ends = self.standard.ends
        if ends is not None:
            low, high = (self.function.membership(ends) @ ends).to(sums.real)
            sums = sums.real.clamp(low, high)
        elif self.standard.is_real:
            sums = sums.real
        function: Tensor = self.function.post(sums)
        return function

    def score(self, estimate: Tensor, values: Tensor) -> Outcome:
        """Of `estimate [B, F]` for `values [B, K]`."""
        return score_function(estimate, self.exact(values), wants_losses())


@dataclass(frozen=True)
class CodedLayer:
    """Those of the K users who compute send the symbols of a function code."""

    code: FunctionCode
    task: Task
    users: list[int]
    num_users: int

    @property
    def num_components(self) -> int:
        """D."""
        return self.task.num_slots

    def exact(self, values: Tensor) -> Tensor:
        """The function `[..., F]` of `values [..., K]`."""
        function: Tensor = self.task.function(self.task.source.admit(values[..., self.users]))
        return function

    def weights(self) -> Tensor:
        """The weight of each user's symbol in each of the code's D sums, `[D, K, 1]`."""
        computes = self.task.tensor([user in self.users for user in range(self.num_users)])
        return computes[:, None].expand(self.task.num_slots, -1, -1)

    def encode(self, values: Tensor) -> Tensor:
        """The symbols `[..., K, D]` of `values [..., K]`, which are zero for the other users."""
        if values.shape[-1:] != (self.num_users,):
            raise ValueError(
                f"values must have shape [..., {self.num_users}], one for each user, got "
                f"{list(values.shape)}; send takes any shape"
            )
        unknown = values.real.new_full((*values.shape[:-1], 1), math.nan)
        values = values[..., self.users, None]
        symbols = function_coding.encode(self.code, self.task, values, unknown)
        check_entries(
            symbols,
            symbols.isfinite(),
            "function_code.encode must give finite symbols. Beside data its noise_var is NaN, "
            "since the effective noise depends on how well the data are detected",
        )
        every_user = symbols.new_zeros(*symbols.shape[:-2], self.num_users, symbols.shape[-1])
        return every_user.index_copy(-2, torch.tensor(self.users, device=symbols.device), symbols)

    def sums(self, combine: Combine, like: Tensor) -> Tensor:
        """The evidence: the unbiased sums over their effective noise N, and 1/N, `[..., 2, D]`.

        Both add up over blocks that carry the same values. An LMMSE estimate which
        explains E of a sum's variance K is E/K times the sum plus a noise of N = K·(K − E)/E. That
        counts the thermal noise, misalignment, and what is left of the data.
        """
        estimate, explained = (part[..., 0] for part in combine(self.weights().to(like)))
        total = len(self.users)
        least = resolution(explained.dtype) * total
        unexplained = (total - explained).clamp_min(least)
        precision = explained.clamp_min(least) / (total * unexplained)
        return torch.stack((estimate / unexplained, precision.to(estimate)), -2)

    def decode(self, evidence: Tensor) -> Tensor:
        """The function `[..., F]`."""
        noise_var = evidence[..., 1, :].real.reciprocal()
        sums = evidence[..., 0, :] * noise_var
        return function_coding.decode(self.code, self.task, sums, noise_var)[..., 0, :]

    def score(self, estimate: Tensor, values: Tensor) -> Outcome:
        """Of `estimate [B, F]` for `values [B, K]`."""
        return function_coding.score(self.task, estimate[:, None], values[:, self.users, None])


ComputingLayer = PlainLayer | CodedLayer
