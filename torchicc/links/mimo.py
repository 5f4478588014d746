"""Plain multi-user detection, without computing."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.call import CallLocal, one_call
from torchicc._core.checks import check_stage, takes_prior
from torchicc._core.tensors import energy
from torchicc.channels import Channel, noise_variance
from torchicc.detection import BilinearGaBP, ChannelEstimate, Detection, Detector, GaBP
from torchicc.detection.adapter import by_slot, by_user, check_detector, detect, estimates_channel
from torchicc.detection.data_aided import Symbols
from torchicc.detection.detector import takes_cells
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.hardware.chain import Modules
from torchicc.hardware.converter import Cells
from torchicc.links.frame import bits_to_symbols
from torchicc.links.interface import check_snr
from torchicc.links.payload import Delivered, Received
from torchicc.links.pilots import Pilots
from torchicc.links.radios import Assumptions
from torchicc.links.reception import Observation, table_moments
from torchicc.links.scoring import Outcome, joined
from torchicc.links.segmentation import Segmentation, Transmission
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import ChannelRealization, Code, Uplink
from torchicc.modulation import Constellation, qam, symbol_logits
from torchicc.stage import derived
from torchicc.streams import integers, seed_from

_TRUE_BITS: CallLocal[Tensor] = CallLocal()
"""What a genie tells the receiver of a link with `known_interference`."""
_SYMBOL_LOGITS: CallLocal[Tensor] = CallLocal()
"""The logits `[..., T, K, points]` that go with the LLRs of `receive`, which hold them."""


class MIMODraw(NamedTuple):
    """The randomness of B vectors."""

    propagation: ChannelRealization
    data: Tensor  # indices, [B, K, T]


@dataclass(frozen=True)
class MIMOSoftDetector:
    """For `MIMOLink`. Its posterior holds the symbols' logits, `[..., T, K, points]`."""

    computes: ClassVar[bool] = False

    detector: nn.Module
    constellation: Constellation
    true_symbols: Tensor | None
    """`[B, K, T]`, for the matched-filter bound alone."""
    cells: Cells | None = None

    def detect(self, observation: Observation, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        y, h, noise_var = observation.y.mT, observation.h, observation.noise_var[..., None]
        if prior is not None:
            prior = by_slot(prior, y.shape[-2])
        if self.true_symbols is None:
            cells = None if self.cells is None else self.cells.map(lambda ends: ends.mT)
            detection = detect(self.detector, self.constellation, y, h, noise_var, prior, cells)
        else:
            detection = self._detect_alone(y, h, noise_var, prior, self.true_symbols)
        return by_user(detection.llr), detection.logits

    def detect_jointly(
        self, observation: PilotObservation, prior: Tensor | None
    ) -> tuple[Tensor, Tensor, ChannelEstimate]:
        y, pilots, noise_var, gain, correlation = observation
        if prior is not None:
            prior = prior.unflatten(-1, (observation.data.shape[-1], -1))
        joint = self.detector(y, pilots, noise_var, gain=gain, correlation=correlation, prior=prior)
        estimate = ChannelEstimate(joint.channel, joint.error_var)
        return joint.llr.flatten(-2), joint.logits.transpose(-3, -2), estimate

    def soft_symbols(self, observation: Observation, llr: Tensor, posterior: Tensor) -> Symbols:
        y = observation.y
        weights = symbol_logits(llr.unflatten(-1, (y.shape[-1], -1))).exp()
        points = self.constellation.points_like(y)
        return table_moments(weights, points if y.is_complex() else points.real)

    def _detect_alone(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior: Tensor | None, x: Tensor
    ) -> Detection:
        """Take the other users' symbols `x` off, so that each user is a problem of its own."""
        if not h.is_complex():
            x = x.real
        contributions = h.mT * x.mT[..., None]  # [B, T, K, N]
        alone = (y - contributions.sum(-2))[..., None, :] + contributions
        if prior is not None:
            prior = prior[..., None, :]
        detection = detect(
            self.detector, self.constellation, alone, h.mT[..., None], noise_var[..., None], prior
        )
        return Detection(*(field.squeeze(3) for field in detection))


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
        transmit_chain: Modules = None,
        receive_chain: Modules = None,
        assumptions: Assumptions | None = None,
    ) -> None:
        super().__init__(num_users, num_antennas, num_slots, channel, estimate_error)
        if constellation is not None:
            check_stage("constellation", constellation, Constellation)
        if detector is None:
            detector = GaBP(qam(4) if constellation is None else constellation)
        self.detector = check_detector(detector)
        self.known_interference = known_interference
        detected = getattr(detector, "constellation", None)
        if isinstance(detected, Constellation):
            if constellation is not None and not _same_points(detected, constellation):
                raise ValueError("constellation differs from the detector's; give only that one")
        elif isinstance(detector, Detector | BilinearGaBP):
            raise ValueError("detector must have a constellation")
        else:
            self.mapper = qam(4) if constellation is None else constellation
        self._add_pilots(
            num_pilots, pilots, estimator, known_channel, joint=estimates_channel(detector)
        )
        self._add_code(code, turbo, accepts_prior=takes_prior(detector))
        if known_interference and num_pilots and not known_channel:
            raise ValueError("known_interference with pilots needs known_channel=True")
        self._add_radios(transmit_chain, receive_chain, assumptions)

    @property
    def constellation(self) -> Constellation:
        """What the users send."""
        constellation = getattr(self.detector, "constellation", None) or self._modules.get("mapper")
        if not isinstance(constellation, Constellation):
            raise ValueError("detector must have a constellation, or the link be built with it")
        return constellation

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
        frame = self._frame_format(None)
        return frame.insert_pilots(self.constellation.points[frame.data_symbols(bits)])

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
        frame = self._frame_format(None)
        true_symbols = None
        if self.known_interference:
            true_bits = _TRUE_BITS.get(self)
            if true_bits is None:
                raise ValueError("known_interference needs the true symbols, which receive lacks")
            true_symbols = self.constellation.points[frame.data_symbols(true_bits)]
        observation = self._split_frame(frame, y, h, noise_var, per_slot, gain)
        is_exact = takes_cells(self.detector) and not self.known_interference
        equivalent = self._radios.equivalent(frame, observation, takes_cells=is_exact)
        detector = MIMOSoftDetector(
            self.detector, self.constellation, true_symbols, equivalent.cells
        )
        output = self._iterative_receiver(detector).run(equivalent.observation)
        _SYMBOL_LOGITS.set(output.llr, output.posterior)
        no_function = output.llr.new_empty(*output.llr.shape[:-2], 0)
        return Received(
            output.llr, no_function, frame.without_data_gain(equivalent.channel(output.channel))
        )

    def send(
        self,
        bits: Tensor,
        snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Delivered:
        """Send `bits [K, any]` through the link's channel, as in `ICCLink.send`."""

        def send_blocks(bits: Tensor, blocks: slice, draw: MIMODraw) -> Transmission:
            return self._transmit_and_receive(bits, draw.propagation)

        segmentation = Segmentation(self, bits, 0)
        seed = seed_from(generator)
        delivered = segmentation.deliver(self.draw, send_blocks, snr_db, seed, split)
        return delivered._replace(function=delivered.function.flatten())

    @one_call
    def forward(self, draw: MIMODraw) -> Outcome:
        bits = self.bits_of(draw)
        received = self._transmit_and_receive(bits, draw.propagation).received
        outcome = self._score_data(received.llr, bits, slice(None))
        if self._code is None:
            outcome.metrics["ser"] = self._symbol_error_rate(received.llr, bits)
        return joined(outcome, self._score_channel(received.channel, draw.propagation))

    def _transmit_and_receive(self, bits: Tensor, realization: ChannelRealization) -> Transmission:
        """The one way of `forward` and `send`."""
        x = self.transmit(bits)
        y, h, noise_var = self._through_channel(x, realization, self.power)
        _TRUE_BITS.set(self, bits)
        return Transmission(x, self.receive(y, h, noise_var, per_slot=True))

    def _symbol_power(self) -> float | Tensor:
        return self.power

    def _snr_power(self) -> float | Tensor:
        return self.power

    def _probe(self, blocks: int, generator: torch.Generator) -> Tensor:
        return self.transmit(self._probe_bits(blocks, generator))

    def _symbol_error_rate(self, llr: Tensor, bits: Tensor) -> Tensor:
        """Of the most probable symbols, or of the bits' decisions if `receive` changed the LLRs."""
        logits = _SYMBOL_LOGITS.get(llr)
        if logits is None:
            decided = bits_to_symbols((llr > 0).long(), self.bits_per_symbol)
        else:
            decided = logits.argmax(-1).mT
        wrong = decided != bits_to_symbols(bits, self.bits_per_symbol)
        return wrong.flatten(1).mean(1, dtype=llr.dtype)


def _same_points(a: Constellation, b: Constellation) -> bool:
    return a.order == b.order and torch.allclose(a.points, b.points_like(a.points))
