"""Multi-access: each user sends data, a computing value, or both."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc._core.checks import check_numbers, check_option, warn_unless
from torchicc.aircomp import Nomographic, Streams, Sum
from torchicc.aircomp.functions import named_function

ROLES = ("both", "data", "computing")


def check_roles(roles: Sequence[str] | None) -> list[str] | None:
    """Return the roles as a list. None means that every user sends both."""
    if roles is None:
        return None
    if isinstance(roles, str):
        raise TypeError(f"roles must be a list with one role for each user, got {roles!r}")
    checked = [check_option("roles", role, ROLES) for role in roles]
    if set(checked) <= {"data"} or set(checked) <= {"computing"}:
        raise ValueError(f"roles must leave someone data and someone a value, got {checked}")
    return checked


def role_masks(roles: Sequence[str] | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """1 for each user who sends data, and for each who sends a computing value; `[K or 1]`."""
    rows = [(role != "computing", role != "data") for role in roles or ["both"]]
    data, computing = torch.tensor(rows, dtype=like.real.dtype, device=like.device).unbind(1)
    return data, computing


def data_users(roles: Sequence[str] | None) -> list[int] | slice:
    """An index of the users whose data count."""
    if roles is None:
        return slice(None)
    return [user for user, role in enumerate(roles) if role != "computing"]


def as_streams(
    function: Nomographic | Streams | str | None, roles: Sequence[str] | None, num_users: int
) -> Streams:
    """The link's function, the sum by default, over the users who send a computing value."""
    if roles is not None and len(roles) != num_users:
        raise ValueError(f"roles must have num_users={num_users} entries, got {len(roles)}")
    silent = [role == "data" for role in roles or ["both"] * num_users]
    if isinstance(function, str):
        function = named_function(function)
    if not isinstance(function, Nomographic | Streams | None):
        raise TypeError(
            "function must be a name, a Nomographic such as Mean(), or Streams; "
            f"got {function!r:.40}"
        )
    if not isinstance(function, Streams):
        assignment = [None if is_silent else 0 for is_silent in silent]
        return Streams([Sum() if function is None else function], assignment)
    if [index is None for index in function.assignment] != silent:
        raise ValueError(
            f"assignment must have num_users={num_users} entries, and None for exactly the users "
            f"whose role is 'data'; got {function.assignment}"
        )
    return function


def check_range(value_range: Sequence[float] | None) -> tuple[float, float] | None:
    """Return (low, high), or None for a link's own complex values."""
    if value_range is None:
        return None
    ends = check_numbers("value_range", value_range)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"value_range must be [low, high] with low < high, got {ends}")
    return ends[0], ends[1]


def check_block_values(
    values: Tensor, function: Streams, value_range: tuple[float, float] | None
) -> None:
    """Refuse anything but one value per user, and warn of those that `value_range` cuts."""
    users = len(function.assignment)
    if values.shape[-1:] != (users,):
        raise ValueError(
            f"values must have shape [..., {users}], one for each user, got "
            f"{list(values.shape)}; send takes any shape"
        )
    if value_range is None:
        return
    if values.is_complex():
        raise TypeError("values must be real, since the link has a value_range")
    low, high = value_range
    slack = 1e-6 * max(abs(low), abs(high))
    outside = ((values < low - slack) | (values > high + slack)) & function.present(values)
    warn_unless(
        ~outside,
        f"some values lie outside value_range=[{low:g}, {high:g}], so the result is cut; "
        "widen the range, or use send, which scales them",
    )
