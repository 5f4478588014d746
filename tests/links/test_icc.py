import math

import pytest
import torch

from torchicc import stream
from torchicc.aircomp import UnrolledCombiner
from torchicc.channels import TimeVarying
from torchicc.detection import GaBP, MaximumLikelihood
from torchicc.links import (
    AnalogLink,
    BlockReceiver,
    DirtyPaper,
    ICCLink,
    Superposition,
    TwoStageReceiver,
)
from torchicc.modulation import qam
from torchicc.simulation import simulate

# K = 2, N = 5, T = 5, from a separate implementation: 600,000 blocks, and 300,000 for MAP.
REFERENCE = {
    "paper": {0: (2.20e-1, 8.54e-2), 4: (8.38e-2, 1.55e-2), 8: (1.61e-2, 3.16e-3)},
    "map": {0: (1.31e-1, 2.80e-2), 4: (4.09e-2, 4.48e-3), 8: (5.25e-3, 1.21e-3)},
}


def exact(**options):
    return ICCLink(receiver=BlockReceiver(MaximumLikelihood()), **options)


def measure(link, snr_db, blocks):
    points = simulate({"x": link}, [snr_db], min_blocks=blocks, max_blocks=blocks, progress=False)
    return {point.metric: point for point in points}


def agrees(point, expected):
    """Within about four standard deviations."""
    return abs(point.value - expected) < point.ci_high - point.ci_low


def run(link, snr_db, blocks=64):
    snr_db = torch.full((blocks,), float(snr_db))
    return link(link.draw(snr_db, generator=stream(0, "test")))


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 4, 8])
@pytest.mark.parametrize(("name", "link"), [("paper", ICCLink()), ("map", exact())])
def test_reference_table(name, link, snr_db):
    found, (ber, mse) = measure(link, snr_db, 16384), REFERENCE[name][snr_db]
    assert agrees(found["ber"], ber) and agrees(found["mse"], mse)


@pytest.mark.slow
@pytest.mark.parametrize(("users", "slots"), [(1, 1), (2, 2), (3, 1), (2, 3)])
def test_noiseless_floor(users, slots):
    floor, size = users * 4.0**-slots, {"num_users": users, "num_slots": slots}
    paper = measure(ICCLink(**size), 200, 32768)
    assert paper["ber"].value == 0 and agrees(paper["mse"], floor)
    assert agrees(measure(exact(**size), 200, 4096)["mse"], floor / 2)


def test_the_transmitter_is_equations_5_and_6_at_power_one_and_a_half():
    sender = DirtyPaper(power="nominal")
    v = qam(4).points / math.sqrt(2)
    s = (v * (1 + 1j) / math.sqrt(2))[:, None]
    x = torch.view_as_complex((torch.view_as_real(v - s) + 1) % 2 - 1) + s
    torch.testing.assert_close(sender.points()[0, 0], x)
    torch.testing.assert_close(DirtyPaper().points()[0, 0], x / math.sqrt(1.5))


SENDERS = [
    DirtyPaper(),
    DirtyPaper(16, scale=[1.3, 3.0], alpha=[0.4, 1.2]),
    DirtyPaper(scale=2.7, alpha=0.6, dither=True),
    Superposition(16, split=[0.1, 0.6]),
]


@pytest.mark.parametrize("sender", SENDERS)
def test_each_user_really_sends_unit_power(sender):
    draw = ICCLink(transmitter=sender).draw(torch.zeros(20_000))
    x = sender(draw.computing, draw.data, draw.dither)
    assert x.abs().square().mean((0, 2)).tolist() == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("dither", [False, True])
@pytest.mark.parametrize(("order", "scale"), [(4, 2.0), (4, 1.3), (16, 2.0), (64, 3.1)])
def test_noiseless_data_decode_at_any_scale(order, scale, dither):
    link = ICCLink(transmitter=DirtyPaper(order, scale=scale, dither=dither))
    assert not run(link, math.inf).metrics["ber"].any()


def test_systems_see_the_same_draws():
    links = (
        ICCLink(),
        ICCLink(transmitter=DirtyPaper(dither=True)),
        ICCLink(transmitter=Superposition()),
    )
    first, *others = (link.draw(torch.zeros(4), generator=stream(1, "test")) for link in links)
    for other in others:
        torch.testing.assert_close(first[:3], other[:3], atol=0, rtol=0)


def test_the_baseline_has_an_error_floor():
    link = ICCLink(transmitter=Superposition(), receiver=TwoStageReceiver(GaBP(qam(4))))
    assert run(link, 60, 512).metrics["ber"].mean() > 0.1


@pytest.mark.parametrize("channel", [None, TimeVarying()])
def test_known_data_reach_the_lmmse_bound(channel):
    link = AnalogLink(
        3, 4, 2, transmitter=Superposition(split=0.3), known_data=True, channel=channel
    )
    draw = link.draw(torch.full((20_000,), 5.0))
    h = draw.propagation.h.expand(-1, 2, -1, -1).flatten(1, 2)
    bound = torch.linalg.inv(torch.eye(3) + 0.3 * 10**0.5 * h.mH @ h).sum((1, 2)).real.mean()
    with torch.no_grad():
        assert link(draw).metrics["mse"].mean().item() == pytest.approx(bound.item(), rel=0.04)


def learnable_links():
    block = BlockReceiver(GaBP(iterations=3))
    linear = TwoStageReceiver(GaBP(qam(4), 3), UnrolledCombiner(3))
    return [
        ICCLink(transmitter=DirtyPaper(alpha=1.2), receiver=block),
        ICCLink(transmitter=DirtyPaper(scale=2.4, alpha=0.4, num_users=2), receiver=block),
        ICCLink(transmitter=DirtyPaper(dither=True), receiver=block),
        ICCLink(transmitter=Superposition(split=0.2), receiver=linear),
        AnalogLink(3, 4, 2, receiver=linear),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("link", learnable_links())
def test_every_parameter_has_a_checked_non_zero_gradient(link):
    link.double()
    draw, parameters = link.draw(torch.linspace(0, 8, 6)), dict(link.named_parameters())

    def loss(*values):
        outcome = torch.func.functional_call(
            link, dict(zip(parameters, values, strict=True)), (draw,)
        )
        return sum(term.mean() for term in outcome.losses.values())

    values = tuple(parameters.values())
    assert all((g.abs() > 1e-10).all() for g in torch.autograd.grad(loss(*values), values))
    assert torch.autograd.gradcheck(loss, values)


@pytest.mark.parametrize("snr_db", [-30, 0, 30, 60, math.inf])
@pytest.mark.parametrize("link", learnable_links())
def test_finite_from_minus_30_db_to_zero_noise(link, snr_db):
    outcome = run(link.float(), snr_db, 256)
    loss = sum(term.mean() for term in outcome.losses.values())
    gradients = torch.autograd.grad(loss, list(link.parameters()))
    assert all(tensor.isfinite().all() for tensor in (loss, *outcome.metrics.values(), *gradients))


def test_bad_input():
    with pytest.raises(ValueError, match="scale is given for 3 users, but num_users is 2"):
        ICCLink(transmitter=DirtyPaper(num_users=3))
    with pytest.raises(ValueError, match=r"4\^12"):
        run(ICCLink(12, 16), 0)
    with pytest.raises(ValueError, match="data must be from 0 to 3, got 4"):
        DirtyPaper()(torch.tensor([0]), torch.tensor([[4]]))
