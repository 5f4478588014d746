"""The losses of digital AirComp and of multicast, for callers that do not train the link."""

import copy
import pickle

import pytest
import torch
from torch.utils._pytree import tree_map

from torchicc import stream
from torchicc.coding import LDPC, BeliefPropagation
from torchicc.lattices import Cubic
from torchicc.limits import TooLargeError
from torchicc.links.digital_aircomp import DigitalAirComp
from torchicc.links.multicast import MulticastLink
from torchicc.links.scoring import metrics_only

TERNARY = LDPC.from_base_matrix([[0, 1, 2, 0, -1], [1, 3, 0, 2, 0]], 5, 3)


def digital(**options):
    # With one iteration, no word stops earlier than it would in training.
    return DigitalAirComp(code=TERNARY, digits=3, decoder=BeliefPropagation(1), **options)


def multicast():
    return MulticastLink(5, 2, coarse=Cubic(3), trials=2, alpha=0.9)


each_link = pytest.mark.parametrize(
    "make", [digital, lambda: digital(metric="mse"), multicast], ids=["bler", "mse", "multicast"]
)


def draw(link):
    return link.draw(torch.full((16,), 6.0), generator=stream(0, "test"))


@each_link
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_validation_step_gets_the_losses_of_training(make, mode):
    link = make()
    training = link(draw(link))
    with mode():
        validation = link.eval()(draw(link))
    assert not validation.losses["data"].requires_grad
    torch.testing.assert_close(validation.losses["data"], training.losses["data"])


@each_link
def test_a_frozen_link_passes_the_gradient_of_its_loss_to_the_channel(make):
    link = make()
    gain = torch.ones((), requires_grad=True)
    transmit = link.transmit
    link.transmit = lambda *arguments, **options: gain * transmit(*arguments, **options)
    (expected,) = torch.autograd.grad(link(draw(link)).losses["data"].mean(), gain)
    link.eval().requires_grad_(False)
    link(draw(link)).losses["data"].mean().backward()
    assert expected != 0
    torch.testing.assert_close(gain.grad, expected)


@each_link
@pytest.mark.parametrize("training", [False, True])
def test_the_simulator_gets_the_same_metrics_and_no_losses(make, training):
    link = make().train(training)
    with metrics_only():
        simulated = link(draw(link))
    assert simulated.losses == {}
    torch.testing.assert_close(simulated.metrics, link(draw(link)).metrics, rtol=0, atol=0)


def test_a_code_too_large_for_logits_is_refused_only_when_its_loss_is_read():
    link = MulticastLink(2**31 - 1, 1, trials=1).double().eval()
    outcome = link(link.draw(torch.zeros(1000), generator=stream(0, "test")))
    assert outcome.metrics["bler"].shape == (1000,) and "when read" in repr(outcome)
    with pytest.raises(TooLargeError, match="the logits"):
        outcome.losses["data"]


@torch.no_grad()
def test_a_loss_is_never_computed_from_later_weights():
    link = multicast().eval()
    read, unread = link(draw(link)), link(draw(link))
    loss = read.losses["data"]
    next(link.parameters()).add_(0.5)
    assert read.losses["data"] is loss
    with pytest.raises(ValueError, match="weights have changed"):
        unread.losses["data"]


@torch.no_grad()
@pytest.mark.parametrize(
    "use",
    [
        dict,
        copy.copy,
        copy.deepcopy,
        lambda losses: losses.copy(),
        lambda losses: {} | losses,
        lambda losses: pickle.loads(pickle.dumps(losses)),
        lambda losses: tree_map(torch.clone, losses),
    ],
)
def test_unread_losses_serve_as_a_dictionary(use):
    link = multicast()
    expected = link(draw(link)).losses
    torch.testing.assert_close(dict(use(link.eval()(draw(link)).losses)), expected)
