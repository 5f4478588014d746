"""The Gaussian multicast channel with coded side information, as a link."""

import functools
import math
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import batch_shape, check_count, check_numbers, check_variance
from torchicc.algebra import PrimeField
from torchicc.channels import noise_variance
from torchicc.lattices import Lattice
from torchicc.lattices.search import MAX_DIMENSION, check_points
from torchicc.limits import check_memory
from torchicc.links.interface import Outcome, check_snr
from torchicc.links.multicast.code import MulticastCode, check_receivers
from torchicc.links.multicast.deferred import defer_losses
from torchicc.links.multicast.design import threshold_db
from torchicc.links.multicast.equations import FieldMatrix
from torchicc.links.multicast.receiver import MulticastReceiver
from torchicc.links.multicast.selection import random_full_rank
from torchicc.links.packets import Delivery, Packets
from torchicc.links.scoring import is_learning, score_blocks, wants_losses
from torchicc.stage import Stage
from torchicc.streams import integers, normal, stream, uniform


class MulticastDraw(NamedTuple):
    """The randomness of B blocks."""

    messages: Tensor  # [B, K, ℓ]
    dither: Tensor  # coordinates in the coarse basis, uniform in [0, 1), [B, n]
    noise: Tensor  # of unit variance, [B, receivers, n]
    noise_var: Tensor  # [B], before a receiver's own gain


class _Observation(NamedTuple):
    """What the R scored receivers have: the arguments of `receive`, in their order."""

    y: Tensor  # [B, R, n]
    noise_var: Tensor  # [B, R]
    side_values: list[Tensor]
    dither: Tensor  # [B, n]


class _ReceiverInput(NamedTuple):
    """One receiver, and its share of the arguments of `receive`."""

    receiver: MulticastReceiver
    y: Tensor
    noise_var: Tensor
    side_values: Tensor | None


class MulticastLink(Stage):
    """One transmitter sends K messages to receivers that each know some equations in them.

    It reports `bler`: a block is in error unless all K messages are right. The arguments that are
    not listed here are those of `MulticastCode`.

    A simulation and `send` both call `transmit` and `receive`. A subclass that overrides them must
    keep the mean power, since the noise is set for it. The loss is the cross-entropy of `logits`,
    so override that too to train through a changed receiver.

    Args:
        side_information: For each receiver its matrix `[M, K]`, or an integer for a random matrix
            of that rank, drawn from `seed`. By default there is one receiver of each rank below K.
        gain_db: How far each receiver's SNR lies above the link's: one number, or one each.
        receiver: The index of the receiver to score. By default a block needs all to be right.
        alpha: The start of a learnable scale for each scored receiver. By default, MMSE scaling.
        decoder: `lattice` or `ml`; see `MulticastReceiver`.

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
        side_information: Sequence[FieldMatrix | int | None] | None = None,
        gain_db: float | Sequence[float] = 0.0,
        receiver: int | None = None,
        alpha: float | None = None,
        decoder: str = "lattice",
        search: str = "listed",
        matrix: FieldMatrix | None = None,
        trials: int | None = None,
        seed: int = 0,
        power: str = "mean",
    ) -> None:
        super().__init__()
        matrices = _matrices(side_information, PrimeField(p), num_messages, seed)
        gains = check_numbers("gain_db", gain_db)
        if len(gains) not in (1, len(matrices)):
            raise ValueError(f"gain_db must be one number or {len(matrices)}, got {len(gains)}")
        if receiver is not None and check_count("receiver", receiver, 0) >= len(matrices):
            raise ValueError(f"receiver must be an index below {len(matrices)}, got {receiver}")
        self.gain_db = gains * (len(matrices) // len(gains))
        self.scored = list(range(len(matrices))) if receiver is None else [receiver]
        searches_for_listed = matrix is None and search == "listed"
        code_seed = seed
        if matrix is not None and _has_ranks(side_information):
            code_seed = 0  # the seed has chosen receivers, so the code must not call it unused
        self.code = MulticastCode(
            p,
            num_messages,
            message_length,
            coarse=coarse,
            side_information=matrices if searches_for_listed else None,
            search=search,
            matrix=matrix,
            trials=trials,
            seed=code_seed,
            power=power,
        )
        self._receivers = tuple(
            MulticastReceiver(self.code, matrices[index], alpha=alpha, decoder=decoder)
            for index in self.scored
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
        size = 4 * blocks * len(self.gain_db) * code.n * like.element_size()
        check_memory(f"{blocks} blocks", size, "use a smaller batch, or fewer receivers")
        shape = blocks, code.num_messages, code.message_length
        return MulticastDraw(
            integers(code.field.p, shape, like, generator=generator),
            uniform((blocks, code.n), like, generator=generator),
            normal((blocks, len(self.gain_db), code.n), like, generator=generator, real=True),
            variance,
        )

    def transmit(self, messages: Tensor, dither: Tensor | None = None) -> Tensor:
        """The real codeword `[..., n]` for `messages [..., K, ℓ]`, with symbols in [0, p).

        A `dither [..., n]` from `code.dither`, which the receivers share, makes the mean power
        `code.power` whatever the messages.
        """
        return self.code.encode(messages, dither)

    def side_values(self, messages: Tensor) -> list[Tensor]:
        """What each of the R scored receivers knows of `messages [..., K, ℓ]`: `[..., M, ℓ]`."""
        return [receiver.side_values(messages) for receiver in self._receivers]

    def receive(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        side_values: Sequence[Tensor | None] | None = None,
        dither: Tensor | None = None,
    ) -> Tensor:
        """The messages `[..., R, K, ℓ]` that the R scored receivers decide. No gradient passes.

        Args:
            y: What each one hears, `[..., R, n]`, or `[..., 1, n]` if all hear the same.
            noise_var: A float, or a tensor over `[..., R]`. `gain_db` is not applied to it.
            side_values: One entry for each receiver, as the method `side_values` gives them.
            dither: The transmitter's, `[..., n]`.
        """
        decided = [
            each.receiver(each.y, each.noise_var, each.side_values, dither)
            for each in self._split_by_receiver(y, noise_var, side_values)
        ]
        return torch.stack(torch.broadcast_tensors(*decided), -3)

    def logits(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        side_values: Sequence[Tensor | None] | None = None,
        dither: Tensor | None = None,
    ) -> Tensor:
        """The soft form of `receive`: differentiable log-probabilities `[..., R, K, ℓ, p]`."""
        logits = [
            each.receiver.logits(each.y, each.noise_var, each.side_values, dither)
            for each in self._split_by_receiver(y, noise_var, side_values)
        ]
        return torch.stack(torch.broadcast_tensors(*logits), -4)

    def send(
        self,
        data: Tensor,
        snr_db: float,
        *,
        symbols: bool = False,
        generator: torch.Generator | None = None,
    ) -> Delivery:
        """Send any number of bits `[..., K, any]`, or of `symbols` in [0, p), to the receivers.

        The result's `data` and `failed` are `[..., R, K, any]`. The scheme has no check digits:
        a block is known to have failed only if it decodes to symbols that no bits give. A
        symbol of F_17 carries 4 bits, for instance, so one of its values is never sent.
        """
        code = self.code
        packets = Packets(data, code.num_messages, code.field.p, code.message_length, symbols)
        draw = self.draw(packets.snr_db(snr_db), generator=generator)
        observation = self._propagate(packets.messages.to(draw.messages), draw)
        decided = self.receive(*observation)
        deliveries = [
            packets.join(messages, lost=False, uses=code.n) for messages in decided.unbind(1)
        ]
        return Delivery(
            data=torch.stack([delivery.data for delivery in deliveries], -3),
            failed=torch.stack([delivery.failed for delivery in deliveries], -3),
            channel_uses=deliveries[0].channel_uses,
        )

    def forward(self, draw: MulticastDraw) -> Outcome:
        """Transmit, receive and score the blocks.

        The loss comes from `logits`, which cost far more than `receive`. A link that is not
        learning therefore computes it only when `losses` is first read. Read it before you change
        the link: if the weights have changed by then, that raises an error.
        """
        observation = self._propagate(draw.messages, draw)
        decided = self.receive(*observation)
        outcome = score_blocks(decided != draw.messages[:, None], observation.y.dtype)
        if not wants_losses():
            return outcome
        if is_learning(self):
            return outcome._replace(losses=self._losses(observation, draw.messages))
        compute = functools.partial(self._losses, observation, draw.messages.clone())
        return outcome._replace(losses=defer_losses(self, compute))

    def _losses(self, observation: _Observation, messages: Tensor) -> dict[str, Tensor]:
        """The cross-entropy `[B]` of the `messages [B, K, ℓ]` that were sent."""
        logits = self.logits(*observation)
        log_likelihood = logits.take_along_dim(messages[:, None, :, :, None], -1)
        return {"data": -log_likelihood.flatten(1).mean(1)}

    def _propagate(self, messages: Tensor, draw: MulticastDraw) -> _Observation:
        """Transmit `messages` through the draw's channel."""
        # A dither matters only modulo the coarse lattice, so any fundamental cell will do.
        dither = draw.dither @ self.code.nested.coarse.generator
        x = self.transmit(messages, dither)
        attenuation = x.new_tensor([10 ** (-self.gain_db[index] / 10) for index in self.scored])
        noise_var = draw.noise_var[:, None] * attenuation
        y = x[:, None] + noise_var.sqrt()[..., None] * draw.noise[:, self.scored]
        return _Observation(y, noise_var, self.side_values(messages), dither)

    def _split_by_receiver(
        self, y: Tensor, noise_var: float | Tensor, side_values: Sequence[Tensor | None] | None
    ) -> list[_ReceiverInput]:
        """Check the arguments of `receive`, and give each scored receiver its share."""
        count = len(self._receivers)
        n = self.code.n
        y = check_points("y", y, n, False)
        if y.ndim < 2 or y.shape[-2] not in (1, count):
            raise ValueError(
                f"y must have shape [..., {count}, {n}], one row for each scored receiver, "
                f"got {list(y.shape)}; if all hear the same word, give y[..., None, :]"
            )
        if side_values is None:
            side_values = [None] * count
        if not isinstance(side_values, list | tuple) or len(side_values) != count:
            raise ValueError(
                f"side_values must be a list with an entry for each of {count} receivers"
            )
        variance = check_variance("noise_var", noise_var, y)
        shape = batch_shape(y=y.shape[:-1], noise_var=variance.shape, receivers=[count])
        words = y.expand(*shape, n).unbind(-2)
        variances = variance.expand(shape).unbind(-1)
        return [
            _ReceiverInput(receiver, words[index], variances[index], side_values[index])
            for index, receiver in enumerate(self._receivers)
        ]


def _has_ranks(side_information: Sequence[object] | None) -> bool:
    """Whether any receiver is given by its rank alone, as all are by default."""
    if side_information is None:
        return True
    return any(isinstance(entry, Integral) for entry in side_information)


def _matrices(
    entries: object, field: PrimeField, num_messages: int, seed: int
) -> list[FieldMatrix | None]:
    """Each receiver's matrix, with a random one wherever only its rank is given."""
    check_count("num_messages", num_messages, 1, MAX_DIMENSION)
    if hasattr(entries, "tolist"):
        entries = entries.tolist()
    if entries is None:
        entries = range(num_messages)
    if isinstance(entries, str) or not isinstance(entries, Sequence) or not entries:
        raise ValueError(
            f"side_information must be a list with a matrix or a rank for each receiver, "
            f"got {entries!r}"
        )
    check_receivers(entries)
    matrices = list(entries)
    for index, entry in enumerate(entries):
        if not isinstance(entry, Integral):
            continue
        rank = check_count("a rank in side_information", entry, 0)
        if rank > num_messages:
            raise ValueError(
                f"a rank in side_information must be at most {num_messages}, got {rank}"
            )
        generator = stream(seed, "side information", index)
        matrices[index] = random_full_rank(field, rank, num_messages, generator)
    return matrices
