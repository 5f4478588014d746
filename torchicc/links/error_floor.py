"""Telling the caller of `send` that the link's error floor limits the result, and not the noise."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import warn
from torchicc._core.tensors import energy, has_values
from torchicc.links.conditioning import FEWEST_ENTRIES, sample_entries
from torchicc.links.payload import per_user
from torchicc.links.uplink import Uplink
from torchicc.streams import default_stream

_ENTRIES = 2**13  # of a payload, which tell the floor
_NEGLIGIBLE = 1e-3  # a relative error
_SHARE = 0.5**0.5  # of the error, from which the floor is over half of the MSE


Send = Callable[[Tensor, Tensor, float], Tensor]
"""From bits `[K, any]`, values `[K, n]` and an SNR to their function `[n, ...]`."""


class _Floor(NamedTuple):
    """A measured floor, and the call that it was measured in. Errors are relative."""

    floor: float
    error: float
    snr_db: float
    bits_per_value: float
    settings: object  # the link's, which an assignment replaces

    def explains(self, error: float, snr_db: float, bits_per_value: float) -> bool:
        """Whether another call's `error` is about what this floor and that call's noise give."""
        if not self.bits_per_value / 2 <= bits_per_value <= 2 * self.bits_per_value:
            return False
        noise = max(self.error**2 - self.floor**2, 0.0)
        if snr_db != self.snr_db:
            noise *= 10 ** min((self.snr_db - snr_db) / 10, 100)
        return self.floor / 2 < error < 1.5 * math.sqrt(self.floor**2 + noise)


_FLOORS: weakref.WeakKeyDictionary[Uplink, _Floor] = weakref.WeakKeyDictionary()


@torch.no_grad()
def warn_of_floor(
    link: Uplink,
    bits: Tensor | None,
    rows: Tensor,
    snr_db: float | Tensor,
    estimate: Tensor,
    exact: Callable[[Tensor], Tensor],
    send: Send,
    hint: str,
) -> None:
    """Warn if most of the error in the `estimate [n, ...]` would remain without noise.

    To find that, a sample of the payload is sent again. Its error is kept for the link's later
    calls, for as long as it fits theirs.

    Args:
        bits: The payload's, `[K, any]`.
        rows: The payload's values, `[K, n]`.
        exact: Their function, from `[n, K]`.
    """
    if rows.shape[1] < FEWEST_ENTRIES or not has_values(estimate):
        return
    sample = sample_entries(rows.shape[1], _ENTRIES, rows)
    values = rows[:, sample]
    wanted = exact(values.T)
    error = _relative_error(estimate[sample], wanted)
    if error < _NEGLIGIBLE:
        return
    bits = per_user("bits", bits, len(rows))
    bits = bits.reshape(len(rows), bits[0].numel())
    bits_per_value = bits.shape[1] / rows.shape[1]
    snr, settings = float(snr_db), vars(link).get("_recipe")
    known = _FLOORS.get(link)
    if not (known and known.settings is settings and known.explains(error, snr, bits_per_value)):
        bits = bits[:, : math.ceil(bits_per_value * values.shape[1])]
        with default_stream(0, "floor"):  # a user's random stage takes none of the program's draws
            floor = _relative_error(send(bits, values, math.inf), wanted)
        known = _Floor(floor, error, snr, bits_per_value, settings)
        _FLOORS[link] = known
    if known.floor > _SHARE * error:
        warn(
            f"this link's error floor limits the result: even without noise, its relative error "
            f"is about {known.floor:.2g}, so a higher SNR gains little; {hint}"
        )


def _relative_error(estimate: Tensor, exact: Tensor) -> float:
    """The error over the spread of the function, or 0 if that has none."""
    wide = torch.promote_types(torch.promote_types(estimate.dtype, exact.dtype), torch.float64)
    estimate, exact = estimate.to(wide), exact.to(wide)
    spread = float(energy(exact - exact.mean(0)).sum())
    return math.sqrt(float(energy(estimate - exact).sum()) / spread) if spread else 0.0
