"""Plain multi-user detection, without computing."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc.channels import Channel, noise_variance
from torchicc.checks import check_stage
from torchicc.detection import Detection, Detector, GaBP
from torchicc.links.demodulation import check_detector, detect
from torchicc.links.interface import check_snr
from torchicc.links.payload import Delivered, Frames, Received, bits_to_symbols, symbols_to_bits
from torchicc.links.scoring import Outcome, is_learning, score_bits
from torchicc.links.uplink import Observation, Propagation, Uplink
from torchicc.modulation import Constellation, qam
from torchicc.planes import energy
from torchicc.streams import integers


class MIMODraw(NamedTuple):
    """The randomness of B vectors."""

    propagation: Propagation
    data: Tensor  # indices, [B, K, T]


class MIMOLink(Uplink):
    """Each user sends one symbol per slot. Reports `ber` and `ser`.

    `snr_db` is the receive SNR per antenna, as is usual in this field: `noise_var` = K/SNR.
    Under path loss, the sum of the users' mean gains stands for K.

    Args:
        detector: `GaBP` by default. Any module that maps `y [B, N]`, `h [B, N, K]` and
            `noise_var [B]` to LLRs `[B, K, bits]` will do.
        constellation: What the users send: by default the detector's, or else QPSK. With real
            points and real gains, the noise is real too.
        known_interference: Take the other users' true symbols off before detecting each user.
            This is the matched-filter bound.

    The other arguments are those of `ICCLink`.
    """

    snr_axis = "received power per antenna / noise variance"

    def __init__(
        self,
        num_users: int = 32,
        num_antennas: int = 32,
        num_slots: int = 1,
        *,
        detector: nn.Module | None = None,
        constellation: Constellation | None = None,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
        known_interference: bool = False,
    ) -> None:
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error)
        if constellation is not None:
            check_stage("constellation", constellation, Constellation)
        if detector is None:
            detector = GaBP(qam(4) if constellation is None else constellation)
        self.detector = check_detector(detector)
        self.known_interference = known_interference
        own = getattr(detector, "constellation", None)
        if isinstance(own, Constellation):
            if constellation is not None and not _same_points(own, constellation):
                raise ValueError("constellation differs from the detector's; give only that one")
        elif isinstance(detector, Detector):
            raise ValueError("detector must have a constellation")
        else:
            self.mapper = qam(4) if constellation is None else constellation

    @property
    def constellation(self) -> Constellation:
        """What the users send."""
        own = getattr(self.detector, "constellation", None)
        if not isinstance(own := own or self._modules.get("mapper"), Constellation):
            raise ValueError("detector must have a constellation, or the link be built with it")
        return own

    @property
    def is_real(self) -> bool:
        return self.constellation.is_real

    @property
    def power(self) -> float | Tensor:
        """The mean power of one user's symbols."""
        return 1.0 if self.constellation.normalize else energy(self.constellation.points).mean()

    @property
    def bits_per_block(self) -> int:
        """T·b, the bits that one user sends in a block."""
        return self.num_slots * self.constellation.num_bits

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> MIMODraw:
        """One block for each entry of `snr_db [B]`."""
        like = self.channel.like
        received = self.channel.mean_gain(self.num_users).sum() * self.power
        noise_var = received * noise_variance(check_snr(snr_db, like))
        propagation = self.draw_propagation(noise_var, generator, split)
        shape = len(snr_db), self.num_users, self.num_slots
        return MIMODraw(
            propagation, integers(self.constellation.order, shape, like, generator=generator)
        )

    def bits_of(self, draw: MIMODraw) -> Tensor:
        """The bits `[B, K, T·b]` that were drawn."""
        return symbols_to_bits(draw.data, self.constellation.order)

    def transmit(self, bits: Tensor) -> Tensor:
        """The complex symbols `[..., K, T]` of `bits [..., K, T·b]`."""
        order = self.constellation.order
        return self.constellation.points[
            bits_to_symbols(bits, order, self.num_users, self.num_slots)
        ]

    def receive(
        self, y: Tensor, h: Tensor, noise_var: float | Tensor, *, per_slot: bool = False
    ) -> Received:
        """The LLRs `[..., K, T·b]` from `y [..., N, T]`, as in `ICCLink.receive`."""
        if self.known_interference:
            raise ValueError("known_interference needs the true symbols, which receive lacks")
        llr = _by_user(self._detect(self.observe(y, h, noise_var, per_slot)).llr)
        return Received(llr, llr.new_empty(*llr.shape[:-2], 0))

    def send(
        self,
        bits: Tensor,
        snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Delivered:
        """Send `bits [K, any]` through the link's channel, as in `ICCLink.send`."""

        def step(bits: Tensor, part: slice, draw: MIMODraw) -> tuple[Tensor, Tensor, Tensor]:
            x = self.transmit(bits)
            llr = _by_user(self._detect(self.propagate(x, draw.propagation, self.power), x).llr)
            return x, llr, llr.new_empty(len(llr))

        return Delivered(*Frames(self, bits, 0).deliver(step, snr_db, generator, split))

    def forward(self, draw: MIMODraw) -> Outcome:
        x = self.transmit(self.bits_of(draw))
        out = self._detect(self.propagate(x, draw.propagation, self.power), x)
        outcome = score_bits(out.llr, draw.data.mT, is_learning(self))
        wrong = out.logits.argmax(-1) != draw.data.mT
        outcome.metrics["ser"] = wrong.flatten(1).mean(1, dtype=out.llr.dtype)
        return outcome

    def _detect(self, seen: Observation, x: Tensor | None = None) -> Detection:
        """The posterior of each symbol, `[..., T, K, ...]`. Only the bound looks at `x`."""
        y, h, noise_var = seen.y.mT, seen.h, seen.noise_var[..., None]
        if x is None or not self.known_interference:
            return detect(self.detector, self.constellation, y, h, noise_var)
        own = h.mT * (x if h.is_complex() else x.real).mT[..., None]  # [B, T, K, N]
        alone = (y - own.sum(-2))[..., None, :] + own  # each user becomes a problem of its own
        out = detect(
            self.detector, self.constellation, alone, h.mT[..., None], noise_var[..., None]
        )
        return Detection(*(field.squeeze(3) for field in out))


def _by_user(llr: Tensor) -> Tensor:
    """From `[..., T, K, b]` to `[..., K, T·b]`."""
    return llr.transpose(-3, -2).flatten(-2)


def _same_points(a: Constellation, b: Constellation) -> bool:
    return a.order == b.order and torch.allclose(a.points, b.points_like(a.points))
