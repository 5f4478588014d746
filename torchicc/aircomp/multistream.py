"""Several functions at once."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_count
from torchicc.aircomp.functions import Nomographic, named_function
from torchicc.stage import Stage


class _Group(Stage):
    """Functions whose component counts are found by a call with one value per user."""

    def __init__(self, functions: Sequence[Nomographic]) -> None:
        super().__init__()
        functions = [named_function(f) if isinstance(f, str) else f for f in functions]
        if not functions or not all(isinstance(entry, Nomographic) for entry in functions):
            raise TypeError(f"functions must be a non-empty list of Nomographic, got {functions}")
        self.members = nn.ModuleList(functions)
        self.functions = list(functions)


def _width(function: Nomographic, count: int, like: Tensor) -> int:
    """The number of components that `function` sends for `count` users."""
    inside = (
        0.0 if function.domain is None else min(max(1.0, function.domain[0]), function.domain[1])
    )
    return function.pre(like.real.new_full((count,), inside)).shape[-1]


def _fold(total: Tensor, width: int) -> Tensor:
    """The mean over the repeats of each of `width` components."""
    index = torch.arange(total.shape[-1], device=total.device)
    copies = (index[:, None] % width == index[:width]).to(total.real.dtype)
    return total @ (copies / copies.sum(0)).to(total)


def _post(function: Nomographic, total: Tensor, count: int) -> Tensor:
    """Post-process `total`, which is complex if any member's is."""
    return function.post(total if function.domain is None else total.real, count)


class Stack(Nomographic):
    """Several functions of the same users' values. Components and results are concatenated.

    >>> from torchicc.aircomp import EuclideanNorm, Mean
    >>> Stack([Mean(), EuclideanNorm()])(torch.tensor([3.0, 4.0]))
    tensor([3.5000, 5.0000])
    """

    def __init__(self, functions: Sequence[Nomographic]) -> None:
        super().__init__()
        self.group = _Group(functions)
        domains = [f.domain for f in self.group.functions if f.domain is not None]
        if domains:
            self.domain = max(low for low, _ in domains), min(high for _, high in domains)

    def pre(self, values: Tensor) -> Tensor:
        return torch.cat([function.pre(values) for function in self.group.functions], -1)

    def post(self, total: Tensor, count: int) -> Tensor:
        functions = self.group.functions
        parts = total.split([_width(function, count, total) for function in functions], -1)
        return torch.cat(
            [_post(f, part, count) for f, part in zip(functions, parts, strict=True)], -1
        )


class Streams(_Group):
    """One function for each group of users, all sent at the same time.

    Args:
        functions: The Q functions.
        assignment: For each of the K users, the index of its function, or None for no function.

    >>> from torchicc.aircomp import Mean, Sum
    >>> Streams([Sum(), Mean()], [0, 0, 1, 1, None])(torch.arange(5.0))
    tensor([1.0000, 2.5000])
    """

    def __init__(self, functions: Sequence[Nomographic], assignment: Sequence[int | None]) -> None:
        super().__init__(functions)
        self.assignment = [
            None if index is None else check_count("assignment", index, 0) for index in assignment
        ]
        if set(self.assignment) - {None} != set(range(len(functions))):
            raise ValueError(
                f"assignment must give users to each of the functions 0 to {len(functions) - 1} "
                f"and to no other, got {self.assignment}"
            )
        self.users = [
            [user for user, index in enumerate(self.assignment) if index == stream]
            for stream in range(len(functions))
        ]

    def membership(self, like: Tensor) -> Tensor:
        """`[Q, K]`, 1 where a user belongs to a stream, in the dtype of `like`."""
        streams = range(len(self.functions))
        return like.new_tensor([[index == q for index in self.assignment] for q in streams])

    def present(self, like: Tensor) -> Tensor:
        """Whether each user `[K]` belongs to some stream, on the device of `like`."""
        return torch.tensor([index is not None for index in self.assignment], device=like.device)

    def pre(self, values: Tensor) -> Tensor:
        """Each user's components `[..., K, D]`. A function with fewer than D repeats its own."""
        if values.shape[-1] != len(self.assignment):
            raise ValueError(
                f"assignment has {len(self.assignment)} users, but there are {values.shape[-1]}"
            )
        if len(self.users[0]) == len(self.assignment):  # one function of all users
            # A user's ψ may reshape its input with `view`, or overwrite it.
            return self.functions[0].pre(values.clone(memory_format=torch.contiguous_format))
        parts = [f.pre(values[..., k]) for f, k in zip(self.functions, self.users, strict=True)]
        width = max(part.shape[-1] for part in parts)
        index = torch.arange(width, device=values.device)
        sent = torch.cat([part[..., index % part.shape[-1]] for part in parts], -2)
        order = torch.tensor([user for users in self.users for user in users], device=sent.device)
        return sent.new_zeros(*values.shape, width).index_copy(-2, order, sent)

    def post(self, totals: Tensor) -> Tensor:
        """The concatenated results `[..., F]` from each stream's sums `[..., Q, D]`."""
        if len(self.functions) == totals.shape[-2] == 1:  # so no component is repeated
            return _post(self.functions[0], totals.squeeze(-2), len(self.users[0]))
        results = [
            _post(function, _fold(total, _width(function, len(users), total)), len(users))
            for function, users, total in zip(
                self.functions, self.users, totals.unbind(-2), strict=True
            )
        ]
        return torch.cat(results, -1)

    def forward(self, values: Tensor) -> Tensor:
        features = self.pre(values)
        return self.post(self.membership(features) @ features)
