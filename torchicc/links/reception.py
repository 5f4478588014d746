"""The iterative receiver that the uplinks share: estimate, detect, decode, repeat.

A link brings only its `SoftDetector`. Without pilots and a code, that is called once.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from torchicc._core.tensors import energy
from torchicc.coding import LDPC
from torchicc.detection import ChannelEstimate, DataAidedEstimator
from torchicc.detection.data_aided import Symbols
from torchicc.detection.estimators import error_as_noise
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.links.turbo import Feedback, Turbo
from torchicc.modulation.demapping import CERTAIN

Posterior = TypeVar("Posterior")
"""What a link's detector finds beside the LLRs, such as the symbols' probabilities."""


class Observation(NamedTuple):
    """What a receiver is given."""

    y: Tensor
    """`[..., N, T]`."""
    h: Tensor
    """The channel as the receiver knows it, `[..., T or 1, N, K]`."""
    noise_var: Tensor
    """`[...]`, with the power that leaks through channel-estimate error."""


class SoftDetector(Protocol[Posterior]):
    """A soft-in soft-out detector for one link's signal.

    Each `prior` and `llr` holds LLRs of the sent bits, `[..., K, T·b]`. An `llr` includes the
    prior.
    """

    @property
    def computes(self) -> bool:
        """Whether a function follows from the posterior, which decoded bits then improve."""

    def detect(self, observation: Observation, prior: Tensor | None) -> tuple[Tensor, Posterior]:
        """The LLRs and the posterior, on a given channel."""

    def detect_jointly(
        self, observation: PilotObservation, prior: Tensor | None
    ) -> tuple[Tensor, Posterior, ChannelEstimate]:
        """The same and the channel, from a detector that estimates it too."""

    def soft_symbols(self, observation: Observation, llr: Tensor, posterior: Posterior) -> Symbols:
        """The mean and the variance of what was sent, if its bits have these LLRs."""


@dataclass(frozen=True)
class ReceiverOutput(Generic[Posterior]):
    """A detection, and the channel that it ended with."""

    llr: Tensor
    posterior: Posterior
    observation: Observation
    """The data slots under that channel, with the estimate's error in the noise."""
    channel: Tensor
    """`[..., T or 1, N, K]`."""

    def with_llr(self, llr: Tensor) -> "ReceiverOutput[Posterior]":
        """The same with other LLRs."""
        return ReceiverOutput(llr, self.posterior, self.observation, self.channel)


@dataclass(frozen=True)
class IterativeReceiver(Generic[Posterior]):
    """Iterative estimation, detection and decoding, from the samples of a block to its bits.

    It is no module, since the link holds the stages. The link makes one for each call.
    """

    detector: SoftDetector[Posterior]
    estimator: nn.Module | None
    """None where the channel is given, or where the detector estimates it."""
    code: LDPC | None
    turbo: Turbo | None
    symbol_power: float | Tensor
    """The mean energy of a data symbol."""
    sent_shape: tuple[int, int]
    """Of the sent bits, (K, T·b)."""

    def run(
        self, observation: Observation | PilotObservation, known_bits: Tensor | None = None
    ) -> ReceiverOutput[Posterior]:
        """The LLRs of the information bits, with the last detection's posterior and channel.

        Args:
            known_bits: The sent bits, if a genie tells them. They serve the function alone.
        """
        if self.code is None or self.turbo is None:
            output = self.estimate_and_detect(observation, None, None)
            llr, settled = output.llr, None
        else:
            output, decoded = self.detect_and_decode(observation, self.code, self.turbo)
            llr, settled = decoded.llr, decoded.settled

        if known_bits is not None and isinstance(observation, PilotObservation):
            settled = CERTAIN * (2 * known_bits.to(llr) - 1)
        elif known_bits is not None:
            settled = None  # on a given channel, the link cancels them itself
        # The function gets one more pass, in which the words that decoded are certain.
        if self.detector.computes and settled is not None:
            symbols = self.decoded_symbols(output, settled)
            output = self.estimate_and_detect(observation, settled, symbols)
        return output.with_llr(llr)

    def detect_and_decode(
        self, observation: Observation | PilotObservation, code: LDPC, turbo: Turbo
    ) -> tuple[ReceiverOutput[Posterior], Feedback]:
        """The outer iterations: the last detection, with its extrinsic LLRs, and the decoder's."""
        last_extrinsic: ReceiverOutput[Posterior]

        def outer_iteration(feedback: Feedback | None) -> Tensor:
            nonlocal last_extrinsic
            # The decoder's feedback is the detector's prior, and the estimator's further pilots.
            if feedback is None:
                prior, symbols = observation.noise_var.new_zeros(self.sent_shape), None
            else:
                prior = feedback.extrinsic
                symbols = self.decoded_symbols(last_extrinsic, feedback.settled)
            # Estimate and detect. The decoder is not told again what it said itself.
            output = self.estimate_and_detect(observation, prior, symbols)
            last_extrinsic = output.with_llr(output.llr - prior)
            return last_extrinsic.llr

        # Decode, and repeat: `Turbo` calls `outer_iteration` before each run of its decoder.
        decoded: Feedback = turbo(code, outer_iteration)
        return last_extrinsic, decoded

    def estimate_and_detect(
        self,
        observation: Observation | PilotObservation,
        prior: Tensor | None,
        symbols: Symbols | None,
    ) -> ReceiverOutput[Posterior]:
        """One pass. `symbols` are the decoder's, with which a data-aided estimator starts."""
        if isinstance(observation, Observation):  # the channel is given
            llr, posterior = self.detector.detect(observation, prior)
            return ReceiverOutput(llr, posterior, observation, observation.h)

        if self.estimator is None:  # the detector estimates it too
            llr, posterior, estimate = self.detector.detect_jointly(observation, prior)
            data, channel = apply_estimate(observation, estimate, self.symbol_power)
            return ReceiverOutput(llr, posterior, data, channel)

        pilots = observation.y, observation.pilots, observation.noise_var
        law = {"gain": observation.gain, "correlation": observation.correlation}
        if not isinstance(self.estimator, DataAidedEstimator):  # from the pilots alone
            estimate = self.estimator(*pilots, **law)
            data, channel = apply_estimate(observation, estimate, self.symbol_power)
            llr, posterior = self.detector.detect(data, prior)
            return ReceiverOutput(llr, posterior, data, channel)

        def soft_symbols(y: Tensor, h: Tensor, noise_var: Tensor) -> Symbols:
            data = Observation(y, h, noise_var)
            return self.detector.soft_symbols(data, *self.detector.detect(data, prior))

        # The estimator alternates with the detector, and leaves each slot out of its own estimate.
        aided = self.estimator(*pilots, soft_symbols, **law, power=self.symbol_power, start=symbols)
        llr, posterior = self.detector.detect(Observation(*aided.problem), prior)
        data, channel = apply_estimate(observation, aided, self.symbol_power)
        return ReceiverOutput(llr, posterior, data, channel)

    def decoded_symbols(
        self, extrinsic: ReceiverOutput[Posterior], settled: Tensor
    ) -> Symbols | None:
        """The soft symbols after decoding, if the estimator can use them as pilots."""
        if not isinstance(self.estimator, DataAidedEstimator):
            return None
        is_certain = settled.abs() >= CERTAIN
        llr = torch.where(is_certain, settled, extrinsic.llr + settled)
        return self.detector.soft_symbols(extrinsic.observation, llr, extrinsic.posterior)


def apply_estimate(
    observation: PilotObservation, estimate: object, symbol_power: float | Tensor
) -> tuple[Observation, Tensor]:
    """The data slots under an estimate `(channel, error_var)`, and its `[..., T or 1, N, K]`."""
    h, error_var = _check_estimate(observation, estimate)
    return Observation(*error_as_noise(observation, h, error_var, symbol_power)), h


def _check_estimate(observation: PilotObservation, estimate: object) -> ChannelEstimate:
    """What an estimator returned, with an axis for the slots."""
    *batch, antennas, slots = observation.data.shape
    constant_shape = (*batch, antennas, observation.num_users)
    varying_shape = (*batch, slots, antennas, observation.num_users)
    fields = estimate if isinstance(estimate, tuple) else ()
    if len(fields) < 2 or getattr(fields[0], "shape", ())[-2:] != constant_shape[-2:]:
        raise ValueError(
            f"estimator must return (channel, error_var), with a channel {list(constant_shape)} or "
            f"{list(varying_shape)}; got {estimate!r:.60}"
        )
    h = fields[0]
    error_var = torch.as_tensor(fields[1]).to(observation.noise_var).expand(h.shape)
    block_fading = observation.correlation is None and h.shape != varying_shape
    if block_fading or h.ndim == observation.y.ndim:
        return ChannelEstimate(h[..., None, :, :], error_var[..., None, :, :])
    return ChannelEstimate(h, error_var)


def table_moments(weights: Tensor, points: Tensor) -> Symbols:
    """The mean and the variance of `points [..., M]` under the probabilities `weights [..., M]`."""
    mean = (weights * points).sum(-1)
    variance = (weights * energy(points)).sum(-1) - energy(mean)
    return mean, variance.clamp_min(0)
