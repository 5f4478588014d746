"""Other functions, streams, roles, lattices, tables and channels."""

import itertools
import math

import pytest
import torch

from torchicc import aircomp, stream
from torchicc.channels import TimeVarying
from torchicc.detection import EP, GaBP, MaximumLikelihood
from torchicc.links import (
    AnalogLink,
    BlockReceiver,
    DirtyPaper,
    FreeTable,
    ICCLink,
    Superposition,
    TwoStageReceiver,
)
from torchicc.links.icc.paper import block_distances
from torchicc.modulation import qam

ROLES = ["both", "data", "computing", "both"]
FUNCTIONS = [
    aircomp.Mean(),
    aircomp.WeightedSum([1, -2, 0, 3]),
    aircomp.Product(),
    aircomp.GeometricMean(),
    aircomp.EuclideanNorm(),
    aircomp.SoftMaximum(1),
    aircomp.SoftMinimum(1),
    aircomp.Histogram([0.5, 1.2, 2]),
    aircomp.Stack([aircomp.Sum(), aircomp.Product()]),
    aircomp.Streams([aircomp.Sum(), aircomp.Histogram([0.5, 1.2, 2])], [0, 1, 1, 0]),
]


@torch.no_grad()
def errors(link, snr_db, blocks=64):
    draw = link.eval().draw(torch.full((blocks,), float(snr_db)), generator=stream(0, "test"))
    return {name: values.mean().item() for name, values in link(draw).metrics.items()}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: type(f).__name__)
def test_any_function_is_exact_without_noise_and_not_with_it(function):
    task = {"function": function, "value_range": [0.5, 2]}
    receiver = BlockReceiver(EP(iterations=2))
    discrete = ICCLink(4, 8, 4, transmitter=DirtyPaper(alpha=1.4), receiver=receiver, **task)
    analog = AnalogLink(4, 8, 4, transmitter=Superposition(split=0.01), **task)
    for link in (discrete, analog):
        assert errors(link, math.inf)["mse"] < 1e-4 < 1e-2 < errors(link, -20)["mse"]


def test_the_discrete_error_is_against_the_function_of_the_true_values():
    link = ICCLink(3, 6, function=aircomp.Product(), value_range=[1, 4])
    draw = link.draw(torch.zeros(200))
    found = link.transceive(draw).computing.argmax(-1) + 1
    expected = (found.prod(-1) - (draw.computing + 1).prod(-1)).square().float()
    torch.testing.assert_close(link(draw).metrics["mse"], expected, atol=1e-3, rtol=1e-4)


def test_analog_users_send_unit_power_for_any_function(monkeypatch):
    link = AnalogLink(
        4,
        4,
        2,
        transmitter=Superposition(split=0.7, roles=ROLES),
        function=aircomp.Stack([aircomp.Product(), aircomp.SoftMaximum(1)]),
        value_range=[0.5, 2],
    )
    sent, propagate = [], link.propagate
    monkeypatch.setattr(link, "propagate", lambda x, draw: sent.append(x) or propagate(x, draw))
    errors(link, 0, 10_000)
    assert sent[0].abs().square().mean((0, 2)).tolist() == pytest.approx([1] * 4, abs=0.03)


@pytest.mark.parametrize(
    "sender",
    [
        DirtyPaper(alpha=1.4, roles=ROLES),
        Superposition(split=0.2, roles=ROLES),
        FreeTable(DirtyPaper(alpha=1.4, roles=ROLES)),
    ],
)
def test_roles(sender):
    table = sender.points()[:, 0]
    torch.testing.assert_close(table.abs().square().mean((1, 2)), torch.ones(4))
    torch.testing.assert_close(table[1], table[1, :1].expand(4, 4))  # data alone
    torch.testing.assert_close(table[2], table[2, :, :1].expand(4, 4))  # computing alone
    link = ICCLink(4, 8, transmitter=sender, receiver=BlockReceiver(EP(iterations=2)))
    assert errors(link, 40) == {"ber": 0, "mse": 0}
    assert link.function.users == [[0, 2, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("dither", [False, True])
@pytest.mark.parametrize("order", [4, 16])
def test_hexagonal_lattice(order, dither):
    sender = DirtyPaper(order, lattice="hexagonal", dither=dither)
    link = ICCLink(transmitter=sender)
    assert errors(link, math.inf)["ber"] == 0
    draw = link.draw(torch.zeros(10_000))
    power = sender(draw.computing, draw.data, draw.dither).abs().square().mean()
    assert power.item() == pytest.approx(1, abs=0.02)
    distance = (sender.cosets[:, None] - sender.cosets).abs()
    assert distance[distance > 0].min().item() == pytest.approx(order**-0.5, rel=1e-5)


def test_a_free_table_starts_as_the_lattice_and_keeps_unit_power():
    sender = FreeTable(DirtyPaper(alpha=1.3), num_users=2)
    torch.testing.assert_close(sender.points()[1], DirtyPaper(alpha=1.3).points()[0])
    sender.table.data += 3 * torch.randn_like(sender.table)
    torch.testing.assert_close(sender.points().abs().square().mean((1, 2, 3)), torch.ones(2))


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"receiver": BlockReceiver(MaximumLikelihood())},
        {"receiver": BlockReceiver(GaBP(front_end="qr"))},
        {"receiver": BlockReceiver(EP()), "transmitter": DirtyPaper(dither=True)},
        {"receiver": TwoStageReceiver(GaBP(qam(4))), "transmitter": Superposition(split=0.01)},
    ],
)
def test_channels_that_change_from_slot_to_slot(parts):
    found = errors(ICCLink(2, 6, 8, channel=TimeVarying(correlation=0.5), **parts), 50)
    assert found["ber"] == 0 and found["mse"] < 1e-3


def test_ep_is_close_to_exact_map():
    ep, exact = (
        errors(ICCLink(receiver=BlockReceiver(d)), 6, 4096) for d in (EP(), MaximumLikelihood())
    )
    assert exact["ber"] < ep["ber"] < 1.2 * exact["ber"]


@pytest.mark.parametrize("order", [4, 16])
def test_the_baseline_computes_any_function_once_the_data_are_clean(order):
    link = ICCLink(
        transmitter=Superposition(order, split=0.001),
        receiver=TwoStageReceiver(GaBP(qam(order), front_end="qr")),
        function=aircomp.GeometricMean(),
        value_range=[0.1, 10],
    )
    assert errors(link, 55)["mse"] < 1e-4


def test_an_overflow_is_not_taken_for_a_perfect_estimate():
    task = {"function": aircomp.Product(), "value_range": [1, 10]}
    with pytest.raises(ValueError, match="overflows"):
        errors(ICCLink(32, 64, receiver=BlockReceiver(GaBP(iterations=1)), **task), 0, 2)


def test_a_stream_uses_all_its_slots_beside_a_wider_one():
    def variance(other):
        function = aircomp.Streams([aircomp.Sum(), other], [0, 0, 1, 1])
        link = AnalogLink(4, 16, 4, function=function, value_range=[0, 1], known_data=True)
        draw = link.draw(torch.full((2000,), 15.0))
        return (link.transceive(draw)[1][:, 0] - draw.values[:, :2].sum(-1)).square().mean()

    # Reading one of the four repeats would give four times the error.
    assert variance(aircomp.Histogram([0, 0.2, 0.4, 0.6, 1])) < 1.5 * variance(aircomp.Sum())


@pytest.mark.parametrize("matrices", [1, 2])
def test_the_distances_of_estimator_8_are_those_of_a_plain_search(matrices):
    y, h, x = (
        torch.randn(*s, dtype=torch.complex128)
        for s in [(3, 2, 5), (3, matrices, 5, 3), (3, 3, 2, 4)]
    )
    plain = [
        (
            (y[..., None] - h @ x[:, [0, 1, 2], :, list(s)].permute(1, 2, 0)[..., None]).abs() ** 2
        ).sum((1, 2, 3))
        for s in itertools.product(range(4), repeat=3)
    ]
    expected = torch.stack(plain, 1) - y.abs().square().sum((1, 2))[:, None]
    torch.testing.assert_close(block_distances(y, h, x), expected)
