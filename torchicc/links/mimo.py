"""Plain multi-user detection, without computing."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_stage, takes_prior
from torchicc._core.tensors import energy
from torchicc.channels import Channel, noise_variance
from torchicc.detection import BilinearGaBP, ChannelEstimate, Detection, Detector, GaBP
from torchicc.detection.adapter import by_slot, by_user, check_detector, detect
from torchicc.detection.data_aided import Symbols
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.links.interface import check_snr
from torchicc.links.payload import Delivered, Received, Segmentation
from torchicc.links.pilots import Pilots
from torchicc.links.reception import Observation, Pass, Soft, table_moments
from torchicc.links.scoring import Outcome, joined, score_bits, wants_losses
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import ChannelRealization, Code, Uplink
from torchicc.modulation import Constellation, qam, symbol_logits
from torchicc.stage import derived
from torchicc.streams import integers


class MIMODraw(NamedTuple):
    """The randomness of B vectors."""

    propagation: ChannelRealization
    data: Tensor  # indices, [B, K, T]


class MIMODemodulator(NamedTuple):
    """The detail of a detection is the symbols' logits, `[..., T, K, points]`."""

    detector: Any
    constellation: Constellation
    x: Tensor | None  # the true symbols, which only the bound looks at

    def detect(self, seen: Observation, prior: Tensor | None) -> Soft:
        y, h, noise_var = seen.y.mT, seen.h, seen.noise_var[..., None]
        prior = None if prior is None else by_slot(prior, y.shape[-2])
        if self.x is None:
            out = detect(self.detector, self.constellation, y, h, noise_var, prior)
            return Soft(by_user(out.llr), out.logits)
        own = h.mT * (self.x if h.is_complex() else self.x.real).mT[..., None]  # [B, T, K, N]
        alone = (y - own.sum(-2))[..., None, :] + own  # each user becomes a problem of its own
        problem = alone, h.mT[..., None], noise_var[..., None]
        prior = None if prior is None else prior[..., None, :]
        out = detect(self.detector, self.constellation, *problem, prior)
        out = Detection(*(field.squeeze(3) for field in out))
        return Soft(by_user(out.llr), out.logits)

    def jointly(self, seen: PilotObservation, prior: Tensor | None) -> tuple[Soft, ChannelEstimate]:
        prior = None if prior is None else prior.unflatten(-1, (seen.data.shape[-1], -1))
        out = self.detector(*seen[:3], gain=seen.gain, correlation=seen.correlation, prior=prior)
        soft = Soft(out.llr.flatten(-2), out.logits.transpose(-3, -2))
        return soft, ChannelEstimate(out.channel, out.error_var)

    def symbols(self, seen: Observation, soft: Soft) -> Symbols:
        weights = symbol_logits(soft.llr.unflatten(-1, (seen.y.shape[-1], -1))).exp()
        points = self.constellation.points_like(seen.y)
        return table_moments(weights, points if seen.y.is_complex() else points.real)


class MIMOLink(Uplink):
    """Each user sends one symbol per slot. Reports `ber`, and `ser` or with a code `bler`.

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
        num_pilots: int = 0,
        pilots: Pilots | None = None,
        estimator: nn.Module | None = None,
        known_channel: bool = False,
        code: Code = None,
        turbo: Turbo | None = None,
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
        elif isinstance(detector, Detector | BilinearGaBP):
            raise ValueError("detector must have a constellation")
        else:
            self.mapper = qam(4) if constellation is None else constellation
        self._compose(
            num_pilots, pilots, estimator, known_channel, code, turbo, takes_prior(detector)
        )
        if known_interference and num_pilots and not known_channel:
            raise ValueError("known_interference with pilots needs known_channel=True")

    @property
    def constellation(self) -> Constellation:
        """What the users send."""
        own = getattr(self.detector, "constellation", None)
        if not isinstance(own := own or self._modules.get("mapper"), Constellation):
            raise ValueError("detector must have a constellation, or the link be built with it")
        return own

    @derived
    def is_real(self) -> bool:
        return self.constellation.is_real

    @derived
    def power(self) -> float | Tensor:
        """The mean power of one user's symbols."""
        return 1.0 if self.constellation.normalize else energy(self.constellation.points).mean()

    @derived
    def bits_per_symbol(self) -> int:
        return self.constellation.num_bits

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

    def transmit(self, bits: Tensor) -> Tensor:
        """The complex symbols `[..., K, P + T]` of `bits [..., K, bits_per_block]`."""
        return self._frame(self.constellation.points[self._data(bits)])

    def receive(
        self,
        y: Tensor,
        h: Tensor | None = None,
        noise_var: float | Tensor | None = None,
        *,
        per_slot: bool = False,
        gain: float | Tensor | None = None,
    ) -> Received:
        """The bits' LLRs from `y [..., N, P + T]`, as in `ICCLink.receive`."""
        if self.known_interference:
            raise ValueError("known_interference needs the true symbols, which receive lacks")
        demodulator = MIMODemodulator(self.detector, self.constellation, None)
        llr, last = self._recover(demodulator, (y, h, noise_var), per_slot, gain)
        return Received(llr, llr.new_empty(*llr.shape[:-2], 0), last.channel)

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
            x, llr, _ = self._transceive(bits, draw)
            return x, llr, llr.new_empty(len(llr))

        return Delivered(*Segmentation(self, bits, 0).deliver(step, snr_db, generator, split))

    def forward(self, draw: MIMODraw) -> Outcome:
        _, llr, last = self._transceive(bits := self.bits_of(draw), draw)
        if self._code is None:
            outcome = score_bits(by_slot(llr, self.num_slots), draw.data.mT, wants_losses())
            wrong = last.soft.detail.argmax(-1) != draw.data.mT
            outcome.metrics["ser"] = wrong.flatten(1).mean(1, dtype=llr.dtype)
        else:
            outcome = self._score_data(llr, bits)
        return joined(outcome, self._score_channel(last.channel, draw.propagation))

    def _symbol_power(self) -> float | Tensor:
        return self.power

    def _transceive(self, bits: Tensor, draw: MIMODraw) -> tuple[Tensor, Tensor, Pass]:
        """What is sent, the bits' LLRs and the receiver's last pass."""
        x = self.transmit(bits)
        true = self.constellation.points[self._data(bits)] if self.known_interference else None
        demodulator = MIMODemodulator(self.detector, self.constellation, true)
        return x, *self._recover(demodulator, self._heard(x, draw.propagation, self.power))


def _same_points(a: Constellation, b: Constellation) -> bool:
    return a.order == b.order and torch.allclose(a.points, b.points_like(a.points))
