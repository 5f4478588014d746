"""A function code as the computing layer of `AnalogLink`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_count, check_entries
from torchicc._core.tensors import resolution
from torchicc.aircomp import Nomographic, Streams
from torchicc.aircomp.codes.code import FunctionCode
from torchicc.aircomp.codes.modulo import SumCode
from torchicc.aircomp.codes.task import Task
from torchicc.aircomp.functions import NAMED
from torchicc.links import function_coding
from torchicc.links.scoring import Outcome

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


def prepare(code: nn.Module, task: Task) -> None:
    """Let a code see its task, unless it cannot go beside data."""
    if isinstance(code, SumCode):
        raise ValueError(
            f"{type(code).__name__} is for AirCompLink, whose users know the effective noise. "
            "Without a function_code, AnalogLink repeats a sum's values"
        )
    function_coding.prepare(code, task)
    if function_coding.values_per_block(code, task) != 1:
        raise ValueError("beside data, a function_code must take one value in each block")


@dataclass(frozen=True)
class CodedLayer:
    """A code among those of K users who compute. The link makes one for each call."""

    code: FunctionCode
    task: Task
    users: list[int]
    num_users: int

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

    def evidence(self, estimate: Tensor, explained: Tensor) -> Tensor:
        """The unbiased sums over their effective noise N, and 1/N, `[..., 2, D]`.

        Both add up over blocks that carry the same values. An LMMSE `estimate [..., D]` which
        explains E of a sum's variance K is E/K times the sum plus a noise of N = K·(K − E)/E. That
        counts the thermal noise, misalignment, and what is left of the data.
        """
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
