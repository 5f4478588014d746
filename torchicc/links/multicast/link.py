"""The Gaussian multicast channel with coded side information, as a link."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchicc.algebra import PrimeField
from torchicc.channels import noise_variance
from torchicc.checks import check_count, check_numbers
from torchicc.lattices import Lattice
from torchicc.links.interface import Outcome, check_snr
from torchicc.links.multicast.code import MulticastCode
from torchicc.links.multicast.design import threshold_db
from torchicc.links.multicast.receiver import MulticastReceiver
from torchicc.links.multicast.selection import random_full_rank
from torchicc.stage import Stage
from torchicc.streams import integers, normal, stream, uniform


class MulticastDraw(NamedTuple):
    """The randomness of B blocks."""

    messages: Tensor  # [B, K, ℓ]
    dither: Tensor  # coordinates in the coarse basis, uniform in [0, 1), [B, n]
    noise: Tensor  # of unit variance, [B, receivers, n]
    noise_var: Tensor  # [B], before a receiver's own gain


class MulticastLink(Stage):
    """One transmitter sends K messages to receivers that each know some equations in them.

    It reports `bler`: a block is in error unless all K messages are right. The arguments that are
    not listed here are those of `MulticastCode`.

    Args:
        side_information: For each receiver its matrix `[M, K]`, or an integer for a random matrix
            of that rank, drawn from `seed`. By default there is one receiver of each rank below K.
        gain_db: How far each receiver's SNR lies above the link's: one number, or one each.
        receiver: The index of the receiver to score. By default a block needs all to be right.
        alpha: The start of a learnable scale for each scored receiver. By default, MMSE scaling.

    >>> link = MulticastLink(receiver=2, trials=10).eval()
    >>> link(link.draw(torch.full((3,), 20.0), generator=stream(0, "test"))).metrics["bler"]
    tensor([0., 0., 0.])
    """

    def __init__(
        self,
        p: int = 17,
        num_messages: int = 4,
        message_length: int = 1,
        *,
        coarse: Lattice | None = None,
        side_information: Sequence[Any] | None = None,
        gain_db: float | Sequence[float] = 0.0,
        receiver: int | None = None,
        alpha: float | None = None,
        matrix: Any = None,
        trials: int | None = None,
        seed: int = 0,
        power: str = "mean",
    ) -> None:
        super().__init__()
        known = _matrices(side_information, PrimeField(p), num_messages, seed)
        gains = check_numbers("gain_db", gain_db)
        if len(gains) not in (1, len(known)):
            raise ValueError(f"gain_db must be one number or {len(known)}, got {len(gains)}")
        if receiver is not None and check_count("receiver", receiver, 0) >= len(known):
            raise ValueError(f"receiver must be an index below {len(known)}, got {receiver}")
        self.gain_db = gains * (len(known) // len(gains))
        self.scored = list(range(len(known))) if receiver is None else [receiver]
        self.code = MulticastCode(
            p,
            num_messages,
            message_length,
            coarse=coarse,
            side_information=known,
            matrix=matrix,
            trials=trials,
            seed=seed,
            power=power,
        )
        self._receivers = tuple(
            MulticastReceiver(self.code, known[index], alpha=alpha) for index in self.scored
        )
        self.receivers = nn.ModuleList(self._receivers)
        self.snr_axis = f"{power} transmit power / noise variance"

    @property
    def threshold_db(self) -> float | None:
        """The SNR below which capacity rules out reliable decoding. None if all is known."""
        code = self.code
        worst = max(
            threshold_db(code.rate, code.num_messages, receiver.rank) - self.gain_db[index]
            for index, receiver in zip(self.scored, self._receivers, strict=True)
        )
        return worst if math.isfinite(worst) else None

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> MulticastDraw:
        """One block for each entry of `snr_db [B]`."""
        code, like = self.code, self.code.nested.coarse.like
        variance = noise_variance(check_snr(snr_db, like))
        blocks = len(variance)
        shape = blocks, code.num_messages, code.message_length
        return MulticastDraw(
            integers(code.field.p, shape, like, generator=generator),
            uniform((blocks, code.n), like, generator=generator),
            normal((blocks, len(self.gain_db), code.n), like, generator=generator, real=True),
            variance,
        )

    def forward(self, draw: MulticastDraw) -> Outcome:
        # A dither matters only modulo the coarse lattice, so any fundamental cell will do.
        dither = draw.dither @ self.code.nested.coarse.generator
        x = self.code.encode(draw.messages, dither)
        wrong, losses = [], []
        for index, receiver in zip(self.scored, self._receivers, strict=True):
            variance = draw.noise_var * 10 ** (-self.gain_db[index] / 10)
            y = x + variance.sqrt()[:, None] * draw.noise[:, index]
            seen = y, variance, receiver.side_values(draw.messages), dither
            wrong.append((receiver(*seen) != draw.messages).flatten(1))
            if self.training:
                losses.append(-receiver.logits(*seen).gather(-1, draw.messages[..., None]))
        metrics = {"bler": torch.cat(wrong, 1).any(1).to(x.dtype)}
        return Outcome(metrics, {"data": torch.cat(losses, 1).mean((1, 2, 3))} if losses else {})


def _matrices(entries: Any, field: PrimeField, num_messages: int, seed: int) -> list[Any]:
    """Each receiver's matrix, with a random one wherever only its rank is given."""
    check_count("num_messages", num_messages)
    entries = range(num_messages) if entries is None else entries
    if isinstance(entries, str) or not isinstance(entries, Sequence) or not entries:
        raise ValueError(
            f"side_information must be a list with a matrix or a rank for each receiver, "
            f"got {entries!r}"
        )
    matrices = list(entries)
    for index, rank in enumerate(entries):
        if isinstance(rank, Integral):
            if check_count("a rank in side_information", rank, 0) > num_messages:
                raise ValueError(
                    f"a rank in side_information must be at most {num_messages}, got {rank}"
                )
            generator = stream(seed, "side information", index)
            matrices[index] = random_full_rank(field, int(rank), num_messages, generator)
    return matrices
