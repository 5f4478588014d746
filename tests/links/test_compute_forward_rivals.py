"""Relays that decide uncoded symbols together, time sharing, and the two outage bounds."""

import itertools
import json
import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import torchicc
from torchicc.channels import PathLoss
from torchicc.coding import SignalCode
from torchicc.experiments import compose, evaluate
from torchicc.experiments.output import report
from torchicc.limits import TooLargeError
from torchicc.links.compute_forward import ComputeForwardLink, TimeSharingLink, computation_rate


def draw(link, snr_db, rounds):
    return link.draw(torch.full((rounds,), float(snr_db)), generator=torchicc.stream(0, "test"))


def throughput(link, snr_db, rounds):
    return float(link(draw(link, snr_db, rounds)).metrics["throughput"].mean())


@pytest.mark.parametrize(("prime", "users"), [(3, 2), ([2, 1], 3), (3, 1)])
@pytest.mark.parametrize("decision", ["nearest", "adaptive"])
def test_a_relay_forwards_the_equation_of_the_nearest_symbols(prime, users, decision):
    code = SignalCode(6, taps=[1], prime=prime)
    link = ComputeForwardLink(users, code=code, decision=decision).double()
    rounds = draw(link, 5, 8)
    y = rounds.h @ code.encode(rounds.messages) + 10**-0.25 * rounds.noise
    tuples = torch.tensor(list(itertools.product(range(code.space.order), repeat=users)))
    sums = rounds.h @ code.encode(tuples[..., None].expand(-1, -1, 6))[..., 0].T
    nearest = tuples[(y[..., None] - sums[:, :, None]).abs().argmin(-1)]
    a, equations, _ = link.relay(rounds)
    assert torch.equal(equations, code.space.combine(a, nearest.mT))


@pytest.mark.slow
def test_each_better_decision_delivers_more():
    found = [
        throughput(ComputeForwardLink(code=SignalCode(taps=[1]), decision=name), 24, 1500)
        for name in ("lattice", "nearest", "adaptive")
    ]
    assert found[0] + 0.08 < found[1] < found[2] - 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("relays", "offers"), [(4, 1), (3, 3)])
def test_spare_adaptive_equations_are_ranked_by_their_own_measure(relays, offers):
    options = {"code": SignalCode(taps=[1]), "offers": offers}
    nearest, adaptive = (
        throughput(ComputeForwardLink(2, relays, decision=name, **options), 20, 400)
        for name in ("nearest", "adaptive")
    )
    assert adaptive > nearest


def test_a_slot_allows_for_the_estimation_error_of_its_own_user():
    channel = PathLoss([0, 20])
    link = TimeSharingLink(code=SignalCode(2, taps=[1]), channel=channel, estimate_error=0.01)
    rounds = draw(link, 30, 20)
    noise = 1e-3 + 2 * 0.01 * channel.mean_gain(2)
    signal = 2 * rounds.estimate.diagonal(dim1=1, dim2=2).abs().square()
    torch.testing.assert_close(link.relay(rounds).noise, (noise / (noise + signal)).float())


@pytest.mark.parametrize("select", [False, True])
@pytest.mark.slow
def test_uncoded_time_sharing_has_its_closed_form(select):
    """Two symbols of F_3[i] become one of F_89, whose square lattice is decoded by rounding."""
    link = TimeSharingLink(code=SignalCode(2, taps=[1]), select=select)
    assert (link.code.space.order, link.length) == (89, 2)

    def passes(gain):
        return (1 - 2 * norm.sf(link.code.scale * (gain * 10**2.5) ** 0.5)) ** 2

    def both(weak):  # the density of the weaker gain, with the stronger one integrated out
        beats_other = 2 * (1 - math.exp(-2 * weak)) if select else 1
        strong = quad(lambda gain: passes(gain) * math.exp(-gain), weak, 20)[0]
        return 2 * passes(weak) * math.exp(-weak) * strong * beats_other

    assert throughput(link, 25, 20_000) == pytest.approx(quad(both, 0, 10)[0], abs=0.011)


@pytest.mark.parametrize(("users", "options"), [(2, {}), (3, {"prime": [2, 1], "dithered": True})])
def test_time_sharing_has_the_same_rate_power_and_channel(users, options):
    code = SignalCode(**options)
    turns, together = TimeSharingLink(users, code=code), ComputeForwardLink(users, code=code)
    rounds = draw(turns, 20, 200)
    x = turns.transmit(rounds.messages, rounds.dither)
    assert x.abs().square().mean().item() == pytest.approx(1, abs=0.02)
    assert ((x != 0).sum(1) <= 1).all() and turns.length == together.length
    assert together.rate <= turns.rate < 1.02 * together.rate
    assert torch.equal(rounds.h, draw(together, 20, 200).h)


@pytest.mark.slow
def test_the_rivals_are_saved_and_exact_without_noise(tmp_path):
    bits, uncoded = torch.arange(200).view(2, 100) % 3 % 2, SignalCode(8, taps=[1])
    for link in (
        TimeSharingLink(2, 3, code=SignalCode(20), select=True),
        TimeSharingLink(code=SignalCode(20, dithered=True)),
        ComputeForwardLink(code=uncoded, decision="adaptive", offers=30),
        ComputeForwardLink(code=uncoded, decision="nearest", offers=4),
    ):
        torchicc.save(link, tmp_path / "link.pt")
        again = torchicc.load(tmp_path / "link.pt")
        out = again.send(bits, math.inf, generator=torchicc.stream(0, "test"))
        assert again.rate == link.rate and torch.equal(out.data, bits)


@pytest.mark.slow
def test_the_bound_over_the_complex_numbers_has_no_ceiling():
    link = ComputeForwardLink(ideal=True, rank="complex")
    rounds = draw(link, 30, 3000)
    a = link.relay(rounds).coefficients
    reached = (computation_rate(rounds.h, a, 1e-3) > link.rate).all(1)
    independent = a[:, 0, 0] * a[:, 1, 1] != a[:, 0, 1] * a[:, 1, 0]
    assert torch.equal(link(rounds).metrics["throughput"] > 0, reached & independent)
    assert throughput(link, 30, 3000) > 0.98
    assert throughput(ComputeForwardLink(ideal=True), 30, 3000) == pytest.approx(0.9, abs=0.02)


@pytest.mark.slow
def test_the_experiment_goes_on_without_the_rivals_that_are_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "write_plots", lambda *_: None)
    command = "experiment=compute_forward link.num_users=6 progress=false evaluation.snr_db=[20]"
    command += " only=[qam,qam_nearest,qam_adaptive,time_sharing_selected]"
    command += " evaluation.min_blocks=2 evaluation.max_blocks=2"
    evaluate(compose(*command.split()), tmp_path)
    assert list(json.loads((tmp_path / "run.json").read_text())["systems"]) == ["qam"]


def test_what_a_rival_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"taps=\[1\]"):
        ComputeForwardLink(decision="nearest")
    with pytest.raises(TooLargeError, match="fewer users"):
        throughput(ComputeForwardLink(4, code=SignalCode(taps=[1]), decision="adaptive"), 20, 1)
    with pytest.raises(TooLargeError, match="fewer users"):
        throughput(TimeSharingLink(10), 20, 1)
    with pytest.raises(TooLargeError, match="fewer users"):
        TimeSharingLink(10).transmit(torch.zeros(10, 100, dtype=torch.int64))
    with pytest.raises(ValueError, match="ideal=True and offers=1"):
        ComputeForwardLink(rank="complex")
