"""The weights of iterative detection and decoding."""

import torch

from torchicc.coding import LDPC
from torchicc.links import Turbo

PARITY = LDPC([[1, 1, 1]])


def box_plus(llr):
    """The extrinsic LLRs of a single parity check, in any order of its three bits."""
    halves = torch.tanh(llr / 2)
    return -2 * torch.atanh(halves.prod(-1, keepdim=True) / halves)


def test_each_turn_has_its_weight_towards_the_decoder_and_back():
    llr, priors = torch.tensor([[0.9, -1.4, 0.3]], dtype=torch.float64), []

    def detect(feedback):
        if feedback is not None:
            priors.append(feedback.extrinsic)
        return llr

    turbo = Turbo(3, detector_weight=[0.5, 0.8, 1.5], decoder_weight=[0.25, 2.0]).double()
    last = turbo(PARITY, detect)
    expected = [0.25 * box_plus(0.5 * llr), 2.0 * box_plus(0.8 * llr), box_plus(1.5 * llr)]
    torch.testing.assert_close([*priors, last.extrinsic], expected, atol=1e-5, rtol=1e-5)
