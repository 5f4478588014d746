"""The interface that lets one Monte Carlo loop and one training loop serve every link."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchicc._core.checks import as_tensor, check_entries
from torchicc.links.scoring import Outcome as Outcome
from torchicc.links.scoring import score_bits as score_bits

LOWEST_SNR_DB = -300.0  # the noise variance still fits single precision
TRUE_POWER = "transmit power per user / noise variance"


class Link(Protocol):
    """An `nn.Module` that draws blocks and runs them.

    Links of one experiment must make the same draws from the same generator, so that they are
    compared on the same blocks. Running a draw is deterministic.
    """

    @property
    def snr_axis(self) -> str:
        """What `snr_db` is the ratio of, for result files and plots."""

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> Any:
        """All the randomness of one block for each entry of `snr_db [B]`, as a tuple."""

    def __call__(self, draw: Any) -> Outcome:
        """Transmit, receive and score the blocks."""


def check_snr(snr_db: Tensor, like: Tensor) -> Tensor:
    """Return `snr_db [B]` with the precision and device of `like`. Infinity means no noise."""
    snr_db = as_tensor("snr_db", snr_db)
    if snr_db.ndim != 1 or snr_db.is_complex():
        raise ValueError(
            f"snr_db must be a real tensor [B] with one SNR per block, got {list(snr_db.shape)}"
        )
    check_entries(snr_db, snr_db >= LOWEST_SNR_DB, f"snr_db must be at least {LOWEST_SNR_DB:g}")
    return snr_db.to(like.device, like.real.dtype)


def check_one_snr(snr_db: float | Tensor) -> Tensor:
    """Return the SNR of a `send` as a tensor with one number. `check_snr` holds it to its range."""
    snr = as_tensor("snr_db", snr_db)
    if snr.ndim:
        raise ValueError(f"snr_db must be one number, got shape {list(snr.shape)}")
    return snr
