"""Telling the caller of `send` that the link's error floor limits the result, and not the noise."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import warn
from torchicc._core.tensors import energy, has_values
from torchicc.links.conditioning import FEWEST_ENTRIES
from torchicc.links.payload import per_user
from torchicc.links.uplink import Uplink
from torchicc.streams import default_stream

_ENTRIES = 2048  # of a payload, or blocks of them, that tell the floor
_NEGLIGIBLE = 1e-3  # a relative error
_SHARE = 0.5**0.5  # of the error, from which the floor is over half of the MSE


Send = Callable[[Tensor, Tensor, float], Tensor]
"""From bits `[K, any]`, values `[K, n]` and an SNR to their function `[n, ...]`."""


class _Floor(NamedTuple):
    settings: object  # the link's, which an assignment replaces
    has_bits: bool
    error: float


_FLOORS: weakref.WeakKeyDictionary[Uplink, _Floor] = weakref.WeakKeyDictionary()


@torch.no_grad()
def warn_of_floor(
    link: Uplink,
    bits: Tensor | None,
    rows: Tensor,
    estimate: Tensor,
    exact: Callable[[Tensor], Tensor],
    send: Send,
    hint: str,
) -> None:
    """Warn if most of the error in the `estimate [n, ...]` would remain without noise.

    To find that, the start of the payload is sent again. Its error is kept for the link's later
    calls, for as long as it fits theirs.

    Args:
        bits: The payload's, `[K, any]`.
        rows: The payload's values, `[K, n]`.
        exact: Their function, from `[n, K]`.
    """
    if rows.shape[1] < FEWEST_ENTRIES or not has_values(estimate):
        return
    count = min(rows.shape[1], _ENTRIES if link.carries_bits else _ENTRIES * link.num_slots, 2**15)
    wanted = exact(rows[:, :count].T)
    error = _relative_error(estimate[:count], wanted)
    if error < _NEGLIGIBLE:
        return
    bits = per_user("bits", bits, len(rows))
    bits = bits.reshape(len(rows), bits[0].numel())
    settings, has_bits = vars(link).get("_recipe"), bits.numel() > 0
    floor = _FLOORS.get(link)
    is_known = floor is not None and floor.settings is settings and floor.has_bits == has_bits
    if floor is None or not is_known or floor.error > 3 * error:
        bits = bits[:, : math.ceil(bits.shape[1] * count / rows.shape[1])]
        with default_stream(0, "floor"):  # a user's random stage takes none of the program's draws
            noiseless = send(bits, rows[:, :count], math.inf)
        floor = _Floor(settings, has_bits, _relative_error(noiseless, wanted))
        _FLOORS[link] = floor
    if floor.error > _SHARE * error:
        warn(
            f"this link's error floor limits the result: even without noise, its relative error "
            f"is about {floor.error:.2g}, so a higher SNR gains little; {hint}"
        )


def _relative_error(estimate: Tensor, exact: Tensor) -> float:
    """The error over the spread of the function, or 0 if that has none."""
    wide = torch.promote_types(torch.promote_types(estimate.dtype, exact.dtype), torch.float64)
    estimate, exact = estimate.to(wide), exact.to(wide)
    spread = float(energy(exact - exact.mean(0)).sum())
    return math.sqrt(float(energy(estimate - exact).sum()) / spread) if spread else 0.0
