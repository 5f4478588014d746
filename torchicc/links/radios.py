"""The radios of an uplink: its two chains, and what its receiver assumes."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_number, check_option, check_stage
from torchicc._core.tensors import has_values
from torchicc.channels import Channel
from torchicc.detection import DataAidedEstimator
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.hardware.chain import Chain, Response
from torchicc.links.calibration import Transmitters
from torchicc.links.frame import FrameFormat
from torchicc.links.linearization import Equivalent, Linearization, with_gain
from torchicc.links.reception import Observation
from torchicc.stage import Stage
from torchicc.streams import seed_from, stream


class Assumptions(Stage):
    """What a link's receiver believes, where that need not be true.

    Args:
        radios: How it allows for the link's chains. `ideal` ignores them. `bussgang` takes each as
            a gain plus noise. `exact` does so too, but gives a detector that can use them the
            converter's true likelihood and the points that truly leave the amplifier.
        noise_offset_db: It takes the noise variance to be this much higher than it is.
        channel: The model whose mean gain and Doppler its estimator is told, in place of the
            link's own.

    Unless the radios are `ideal`, one-bit distortion has the covariance of the arcsine law, and a
    tracker is told the correlation that offsets and phase noise leave between slots.
    `channel_nmse` counts their phases as a part of the channel.
    """

    def __init__(
        self, radios: str = "exact", *, noise_offset_db: float = 0.0, channel: Channel | None = None
    ) -> None:
        super().__init__()
        self.radios = check_option("radios", radios, ("exact", "bussgang", "ideal"))
        self.noise_offset_db = check_number("noise_offset_db", noise_offset_db, -100.0, 100.0)
        self.channel = None if channel is None else check_stage("channel", channel, Channel)

    def forward(self, noise_var: Tensor) -> Tensor:
        """The noise variance that the receiver works with."""
        return noise_var * 10 ** (self.noise_offset_db / 10)


class Radios(NamedTuple):
    """The chains of a link, with what its receiver makes of them.

    It is no module, since the link holds the stages. The link makes one whenever it is needed.
    """

    transmit_chain: Chain
    receive_chain: Chain
    assumptions: Assumptions | None
    channel: Channel
    num_users: int
    estimator: nn.Module | None
    # These three are functions, so that a link without chains does not compute them.
    transmitters: Callable[[], Transmitters]
    symbol_power: Callable[[], float | Tensor]
    leak: Callable[[], float | Tensor]

    @property
    def has_chains(self) -> bool:
        """Whether there is a stage at either end."""
        return bool(self.transmit_chain.stages or self.receive_chain.stages)

    @property
    def are_fixed(self) -> bool:
        """Whether the radios at most move the points that are sent, and in a fixed way."""
        return self.transmit_chain.is_memoryless and not self.receive_chain.stages

    @property
    def assumed(self) -> str:
        """How the receiver allows for the chains, as in `Assumptions`."""
        return "exact" if self.assumptions is None else self.assumptions.radios

    @property
    def assumed_channel(self) -> Channel:
        """The model that the estimator is told."""
        if self.assumptions is None or self.assumptions.channel is None:
            return self.channel
        return self.assumptions.channel

    def assumed_noise(self, noise_var: Tensor) -> Tensor:
        """The noise variance that the receiver works with."""
        return noise_var if self.assumptions is None else self.assumptions(noise_var)

    def radiated_share(self) -> Tensor:
        """The power that arrives with the transmit chain, over that without it."""
        gain = self.channel.mean_gain(self.num_users)
        return (gain * self.transmitters().power).sum() / gain.sum()

    def antenna_power(self, noise_var: Tensor) -> Tensor:
        """The mean power at an antenna. `noise_var` holds what leaks through a channel estimate."""
        gain = self.channel.mean_gain(self.num_users).sum() - self.leak()
        return (gain * self.symbol_power() * self.radiated_share()).to(noise_var) + noise_var

    def with_rotations(self, h: Tensor, noise: Tensor) -> Tensor:
        """A draw's gains with the radios' phases, which no estimator can tell from them."""
        users, antennas = self.transmit_chain.rotations(), self.receive_chain.rotations()
        if not (users.stages or antennas.stages):
            return h
        seed = seed_from(chain_generator(noise))
        blocks, slots, num_antennas = noise.shape
        user_phase = users.run(h.new_ones(blocks, self.num_users, slots), seed).mT
        antenna_phase = antennas.run(h.new_ones(blocks, num_antennas, slots), seed).mT
        return antenna_phase[..., None] * h * user_phase[..., None, :]

    def equivalent(
        self,
        frame: FrameFormat,
        observation: Observation | PilotObservation,
        *,
        takes_cells: bool = False,
        knows_points: bool = False,
    ) -> Equivalent:
        """The linear model that the receiver takes for a block, with all that it assumes.

        Args:
            takes_cells: Whether the detector can take a converter's true likelihood.
            knows_points: Whether it is given the points that leave the transmit chain.
        """
        true_noise = observation.noise_var
        if self.assumptions is not None:
            observation = observation._replace(noise_var=self.assumptions(true_noise))
        if not self.has_chains:
            return Equivalent(observation)
        transmitters = self.transmitters()
        if self.assumed == "ideal":
            return with_gain(observation, transmitters.power.sqrt())
        if isinstance(observation, PilotObservation):
            transmitters = transmitters.as_pilots_show(frame)
        response = transmitters.data_response(frame)
        if knows_points:  # whose mean power is then a gain, and nothing is left as distortion
            response = Response(response.power.sqrt(), response.power)
        keeps_cells = (
            takes_cells
            and self.assumed == "exact"
            and self.receive_chain.converter is not None
            and len(self.receive_chain.without_rotations().stages) == 1
            and not isinstance(self.estimator, DataAidedEstimator)  # it takes the data as linear
        )
        linearization = Linearization(
            frame,
            transmitters,
            response,
            self.receive_chain,
            self.symbol_power(),
            self.antenna_power(true_noise),
            keeps_cells,
        )
        return linearization.equivalent(observation)


def check_receive_chain(chain: nn.Module | None) -> None:
    """Refuse an amplifier that asks for an SNR axis which it cannot have."""
    if Chain.of("receive_chain", chain).saturation_power() is not None:
        raise ValueError("the SNR can count the saturation of a transmit_chain only")


def saturation_axis(snr_axis: str) -> str:
    """The name of an SNR axis whose power is that of saturated amplifiers."""
    if snr_axis.startswith("received"):
        return snr_axis.replace(" /", " at saturation /")
    return "saturation power per user / noise variance"


def seed_of(noise: Tensor) -> int:
    """The seed of the chains for a draw with this `noise [B, T, N]`: a hash of its first samples.

    It takes nothing from the generator, so links with and without chains make the same draws, and
    each part of a draw that is cut has a seed of its own.
    """
    if torch.compiler.is_compiling():
        return torch.compiler.disable(seed_of)(noise)
    if not has_values(noise):
        return 0
    samples = noise.detach()[:1].flatten()[:4].tolist()
    return int.from_bytes(hashlib.shake_128(repr(samples).encode()).digest(7), "little")


def chain_generator(noise: Tensor) -> torch.Generator:
    """What the chains draw from, for a draw with this `noise`."""
    return stream(seed_of(noise), "chains")
