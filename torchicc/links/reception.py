"""The receiver that the uplinks share: estimate the channel, detect, decode, and go round again.

A link brings only its `Demodulator`. Without pilots and a code, that is called once.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.coding import LDPC
from torchicc.detection import ChannelEstimate, DataAidedEstimator
from torchicc.detection.data_aided import Symbols
from torchicc.detection.estimators import error_as_noise
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.links.turbo import Feedback, Turbo
from torchicc.modulation.demapping import CERTAIN


class Observation(NamedTuple):
    """What a receiver is given."""

    y: Tensor
    """`[..., N, T]`."""
    h: Tensor
    """The channel as the receiver knows it, `[..., T or 1, N, K]`."""
    noise_var: Tensor
    """`[...]`, with the power that leaks through channel-estimate error."""


class Soft(NamedTuple):
    """One detection of the data slots."""

    llr: Tensor  # of the sent bits, with their prior, [..., K, T·b]
    detail: Any  # whatever else the link's receiver found


class Demodulator(Protocol):
    """What a link knows about its own signal. A `prior` holds LLRs `[..., K, T·b]`."""

    def detect(self, seen: Observation, prior: Tensor | None) -> Soft:
        """Detect the data on a given channel."""

    def jointly(self, seen: PilotObservation, prior: Tensor | None) -> tuple[Soft, ChannelEstimate]:
        """Detect the data with a detector that finds the channel itself."""

    def symbols(self, seen: Observation, soft: Soft) -> Symbols:
        """The moments of what was sent, if its bits have the LLRs `soft.llr`."""


class Pass(NamedTuple):
    """A detection, and the channel that it ended with."""

    soft: Soft
    seen: Observation  # with the estimate's error in the noise
    channel: Tensor  # [..., T or 1, N, K]


class Reception(NamedTuple):
    """The stages between the samples of a block and its bits."""

    demodulator: Demodulator
    estimator: Any  # None where the channel is given, or the detector finds it
    code: LDPC | None
    turbo: Turbo | None
    power: float | Tensor  # the mean energy of a symbol
    shape: tuple[int, int]  # of the sent bits, (K, T·b)

    def run(
        self, seen: Observation | PilotObservation, computes: bool, known: Tensor | None = None
    ) -> tuple[Tensor, Pass]:
        """The LLRs of the message bits, and the last pass.

        A link that `computes` gets one more pass, with the decoded or `known` bits as certain.
        """
        if self.code is None or self.turbo is None:
            last = self.once(seen, None)
            llr, settled = last.soft.llr, None
        else:
            out, last = self.decoded(seen, self.code, self.turbo)
            llr, settled = out.llr, out.settled
        if known is not None:  # on a given channel, cancelling them needs no further pass
            settled = (
                CERTAIN * (2 * known.to(llr) - 1) if isinstance(seen, PilotObservation) else None
            )
        if computes and settled is not None:
            last = self.once(seen, settled, self.start(last, settled))
        return llr, last

    def decoded(
        self, seen: Observation | PilotObservation, code: LDPC, turbo: Turbo
    ) -> tuple[Feedback, Pass]:
        """The turns. The pass that is returned holds the detector's extrinsic LLRs."""
        passes: list[Pass] = []

        def detect(feedback: Feedback | None) -> Tensor:
            prior = seen.noise_var.new_zeros(self.shape) if feedback is None else feedback.extrinsic
            start = None if feedback is None else self.start(passes.pop(), feedback.settled)
            found = self.once(seen, prior, start)
            passes.append(found._replace(soft=found.soft._replace(llr=found.soft.llr - prior)))
            return passes[-1].soft.llr

        return turbo(code, detect), passes[-1]

    def start(self, last: Pass, settled: Tensor) -> Symbols | None:
        """The decoder's symbols, for an estimator that can use them as pilots."""
        if not isinstance(self.estimator, DataAidedEstimator):
            return None
        llr = torch.where(settled.abs() < CERTAIN, last.soft.llr + settled, settled)
        return self.demodulator.symbols(last.seen, last.soft._replace(llr=llr))

    def once(
        self,
        seen: Observation | PilotObservation,
        prior: Tensor | None,
        start: Symbols | None = None,
    ) -> Pass:
        """Estimate the channel if it is not given, and detect."""
        demodulator = self.demodulator
        if isinstance(seen, Observation):
            return Pass(demodulator.detect(seen, prior), seen, seen.h)
        if self.estimator is None:
            return self.ended(seen, *demodulator.jointly(seen, prior))
        known = {"gain": seen.gain, "correlation": seen.correlation}
        if not isinstance(self.estimator, DataAidedEstimator):
            estimate = self.estimator(*seen[:3], **known)
            view, h = with_estimate(seen, estimate, self.power)
            return Pass(demodulator.detect(view, prior), view, h)

        def symbols(*problem: Tensor) -> Symbols:
            view = Observation(*problem)
            return demodulator.symbols(view, demodulator.detect(view, prior))

        out = self.estimator(*seen[:3], symbols, **known, power=self.power, start=start)
        return self.ended(seen, demodulator.detect(Observation(*out.problem), prior), out)

    def ended(self, seen: PilotObservation, soft: Soft, estimate: Any) -> Pass:
        return Pass(soft, *with_estimate(seen, estimate, self.power))


def with_estimate(
    seen: PilotObservation, estimate: Any, power: float | Tensor
) -> tuple[Observation, Tensor]:
    """The data slots under an estimate `(channel, error_var)`, and its `[..., T or 1, N, K]`."""
    h, error_var = _check_estimate(seen, estimate)
    return Observation(*error_as_noise(seen, h, error_var, power)), h


def _check_estimate(seen: PilotObservation, estimate: Any) -> tuple[Tensor, Tensor]:
    *batch, antennas, slots = seen.data.shape
    fields = list(estimate[:2]) if isinstance(estimate, tuple) else []
    shapes = [(*batch, *own, antennas, seen.num_users) for own in ((), (slots,))]
    if len(fields) < 2 or getattr(fields[0], "shape", ())[-2:] != shapes[0][-2:]:
        raise ValueError(
            f"estimator must return (channel, error_var), with a channel {list(shapes[0])} or "
            f"{list(shapes[1])}; got {estimate!r:.60}"
        )
    h, error_var = fields[0], torch.as_tensor(fields[1]).to(seen.noise_var).expand(fields[0].shape)
    constant = (seen.correlation is None and h.shape != shapes[1]) or h.ndim == seen.y.ndim
    return (h[..., None, :, :], error_var[..., None, :, :]) if constant else (h, error_var)


def table_moments(weights: Tensor, points: Tensor) -> Symbols:
    """The mean and the variance of `points [..., M]` under the probabilities `weights [..., M]`."""
    mean = (weights * points).sum(-1)
    return mean, ((weights * energy(points)).sum(-1) - energy(mean)).clamp_min(0)
