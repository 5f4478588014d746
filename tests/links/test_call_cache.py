"""A link's call shares work between its steps, and still gives what the public steps give."""

import functools

import pytest
import torch
from torch.nn.utils import prune

from torchicc import stream
from torchicc.aircomp import Nomographic, Streams, Sum
from torchicc.detection import GaBP
from torchicc.links import AnalogLink, BlockReceiver, DirtyPaper, FreeTable, ICCLink, Superposition

TRANSMITTERS = {
    "shared": lambda: DirtyPaper(alpha=1.4),
    "dithered": lambda: DirtyPaper(alpha=0.8, dither=True, lattice="hexagonal"),
    "per user and slot": lambda: FreeTable(num_users=2, num_slots=5, relabel=True),
    "roles": lambda: Superposition(roles=["both", "data"]),
}


class OpenICC(ICCLink):
    def transmit(self, *arguments):
        self.sent = super().transmit(*arguments)
        return self.sent


class OpenAnalog(AnalogLink):
    def transmit(self, bits, values, *, scale):
        assert scale is None
        self.sent = super().transmit(bits, values)
        return self.sent


def receiver():
    return BlockReceiver(GaBP(iterations=3, front_end="qr"))


def step(link):
    """The metrics, the losses and their gradients."""
    out = link(link.draw(torch.linspace(0, 10, 16), generator=stream(0, "test")))
    loss = sum(values.mean() for values in out.losses.values())
    return out.metrics, out.losses, torch.autograd.grad(loss, list(link.parameters()))


@pytest.mark.parametrize("name", TRANSMITTERS)
def test_the_discrete_link_equals_its_public_steps(name):
    links = [
        kind(transmitter=TRANSMITTERS[name](), receiver=receiver()) for kind in (ICCLink, OpenICC)
    ]
    torch.testing.assert_close(*map(step, links), atol=1e-5, rtol=1e-4)
    assert links[1].sent.shape == (16, 2, 5)


def test_the_analog_link_equals_its_public_steps():
    links = [
        kind(2, 4, function="product", value_range=(1, 2)) for kind in (AnalogLink, OpenAnalog)
    ]
    torch.testing.assert_close(*map(step, links), atol=1e-5, rtol=1e-4)
    assert links[1].sent.shape == (16, 2, 4)


def test_the_table_is_computed_once_in_a_call():
    link, calls = ICCLink(receiver=receiver()), []
    link.transmitter.scale.register_forward_hook(lambda *_: calls.append(1))
    step(link)
    assert len(calls) == 1


def test_a_subclass_keeps_its_own_gain_and_call():
    class Quiet(DirtyPaper):
        def gain(self):
            return super().gain() / 2

        def forward(self, computing, data, dither=None):
            sent.append(super().forward(computing, data, dither))
            return sent[-1]

    sent = []
    step(ICCLink(transmitter=Quiet(), receiver=receiver()))
    assert len(sent) == 1
    assert Quiet().points().abs().square().mean().item() == pytest.approx(0.25)


def test_a_hook_that_changes_the_table_comes_first():
    link = ICCLink(transmitter=FreeTable(), receiver=receiver())
    prune.identity(link.transmitter, "table")
    link.transmitter.table_mask[..., 0, :] = 0
    gradient = step(link)[2][0]
    assert gradient.any() and not gradient[..., 0, :].any()


def halved(method):
    @functools.wraps(method)
    def call(*arguments):
        return method(*arguments) / 2

    return call


@pytest.mark.parametrize("where", ["instance", "class", "forward", "__call__"])
def test_a_wrapper_that_takes_the_name_of_our_method_is_called(where, monkeypatch):
    link, hooked = ICCLink(receiver=receiver()), ICCLink(receiver=receiver())
    hooked.transmitter.register_forward_hook(lambda *call: call[-1] / 2)
    expected = step(hooked)
    owners = {"instance": link, "class": ICCLink}
    owner, name = (owners[where], "transmit") if where in owners else (DirtyPaper, where)
    monkeypatch.setattr(owner, name, halved(getattr(owner, name)))
    torch.testing.assert_close(step(link), expected, atol=1e-5, rtol=1e-4)


def test_a_method_of_another_link_keeps_that_links_settings():
    link, other = ICCLink(), ICCLink(receiver=receiver(), value_range=(50, 60))
    link.receive = other.receive
    assert link(link.draw(torch.zeros(4), generator=stream(0, "test"))).metrics["mse"].min() > 90**2


def test_a_wrapped_gain_scales_the_points():
    transmitter = DirtyPaper()
    transmitter.gain = halved(transmitter.gain)
    assert transmitter.points().abs().square().mean().item() == pytest.approx(0.25)


def test_the_noise_that_propagate_returns_is_not_the_draws():
    link = ICCLink()
    draw = link.draw(torch.zeros(3), generator=stream(0, "test")).propagation
    link.propagate(torch.ones(3, 2, 5), draw).noise_var.add_(1)
    assert draw.noise_var.tolist() == [1, 1, 1]


def test_a_single_function_gets_its_own_values_and_one_streams_sums():
    square = Streams([Nomographic(lambda s: s.view(-1).square_().view(s.shape))], [0, 0])
    values = torch.tensor([[2.0], [3.0]])
    assert square(values.expand(2, 2)).tolist() == [[8], [18]] and values.tolist() == [[2], [3]]
    with pytest.raises(ValueError, match="zip"):
        Streams([Sum()], [0, 0]).post(torch.ones(3, 1))
