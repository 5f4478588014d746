"""A binary code around the data of a link, with iterative detection and decoding."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_bits, check_count, check_stage
from torchicc.coding import LDPC, BeliefPropagation
from torchicc.modulation.demapping import CERTAIN
from torchicc.parameters import Bounded
from torchicc.stage import Stage
from torchicc.streams import stream

_STRONGEST = 60.0  # of a prior, so that taking it off the posterior leaves the detector's digits


class Feedback(NamedTuple):
    """What the decoder makes of the sent bits `[..., K, W·n]` of W words per user."""

    llr: Tensor
    """Of the message bits, `[..., K, W·k]`."""
    extrinsic: Tensor
    """What the code adds to the detector's LLR of each sent bit."""
    settled: Tensor
    """Hard feedback: like `extrinsic`, but certain in the words that decoded."""


@functools.lru_cache(maxsize=8)
def interleaver(num_users: int, size: int) -> Tensor:
    """A fixed random order of `size` bits for each user, `[K, size]`, on the CPU."""
    with torch.device("cpu"), torch.inference_mode(False):
        keys = torch.randint(2**62, (num_users, size), generator=stream(0, "interleaver"))
        return keys.argsort(dim=-1, stable=True)


def interleave(values: Tensor) -> Tensor:
    """From the order of the words to the order on the air, `[..., K, size]`."""
    order = interleaver(*values.shape[-2:]).to(values.device)
    return values.gather(-1, order.expand_as(values))


def deinterleave(values: Tensor) -> Tensor:
    """The inverse of `interleave`."""
    order = interleaver(*values.shape[-2:]).to(values.device)
    return torch.zeros_like(values).scatter(-1, order.expand_as(values), values)


class Turbo(Stage):
    """Iterative detection and decoding, which is no turbo code.

    A detector and the decoder of a link's `code` exchange extrinsic LLRs through an interleaver.
    Each user has a fixed random one. The decoder's LLRs are cut to ±60 before they are weighted.
    If neither the detector nor the estimator takes feedback, a link has one outer iteration.

    Args:
        turns: The outer iterations. With one, the decoder just follows the detector.
        decoder: `BeliefPropagation` with 20 iterations by default. Each outer iteration runs it.
        detector_weight: Multiplies the LLRs that reach the decoder; one number or `turns`.
        decoder_weight: Multiplies those that return to the detector; one number or `turns` − 1.
        tied: Share each weight among the outer iterations.
        trainable: Whether the weights and the default decoder get gradients.
    """

    def __init__(
        self,
        turns: int = 4,
        *,
        decoder: BeliefPropagation | None = None,
        detector_weight: float | Sequence[float] = 1.0,
        decoder_weight: float | Sequence[float] = 1.0,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.turns = check_count("turns", turns, 1, 1000)
        decoder = BeliefPropagation(trainable=trainable) if decoder is None else decoder
        self.decoder = check_stage("decoder", decoder, BeliefPropagation)
        weight = functools.partial(Bounded, tied=tied, trainable=trainable)
        self.detector_weight = weight("detector_weight", detector_weight, size=turns)
        self.decoder_weight = weight("decoder_weight", decoder_weight, size=turns - 1)

    def encode(self, code: LDPC, bits: Tensor) -> Tensor:
        """The bits to send, `[..., K, W·n]`, for W messages of each user, `[..., K, W·k]`."""
        bits = check_bits("bits", bits)
        if bits.ndim < 2 or bits.shape[-1] % code.k:
            raise ValueError(f"bits must be [..., K, W·{code.k}], got {list(bits.shape)}")
        return interleave(code.puncture(code.encode(bits.unflatten(-1, (-1, code.k)))).flatten(-2))

    def decode(self, code: LDPC, llr: Tensor) -> Feedback:
        """One run of the decoder on the LLRs of the sent bits."""
        if llr.ndim < 2 or llr.shape[-1] % code.num_sent:
            raise ValueError(f"llr must be [..., K, W·{code.num_sent}], got {list(llr.shape)}")
        words = code.depuncture(deinterleave(llr).unflatten(-1, (-1, code.num_sent)))
        out = self.decoder(code, llr=words)
        extrinsic = out.extrinsic.clamp(-_STRONGEST, _STRONGEST)
        certain = CERTAIN * (2 * out.symbols.to(llr.dtype) - 1)
        settled = torch.where(out.converged[..., None], certain, extrinsic)
        sent = (interleave(code.puncture(x).flatten(-2)) for x in (extrinsic, settled))
        return Feedback(out.llr[..., : code.k].flatten(-2), *sent)

    def forward(self, code: LDPC, detect: Callable[[Feedback | None], Tensor]) -> Feedback:
        """Run the outer iterations.

        Args:
            detect: Gives the extrinsic LLRs of the sent bits, `[..., K, W·n]`. It gets None in
                the first iteration, and then the decoder's feedback, whose `extrinsic` is its
                prior.
        """
        first_weight, *later_weights = self.detector_weight()
        feedback = self.decode(code, first_weight * detect(None))
        for detector_weight, decoder_weight in zip(
            later_weights, self.decoder_weight(), strict=True
        ):
            llr = detect(feedback._replace(extrinsic=decoder_weight * feedback.extrinsic))
            feedback = self.decode(code, detector_weight * llr)
        return feedback
