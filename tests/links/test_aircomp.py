import math

import pytest
import torch
from scipy import special, stats

import torchicc
from torchicc.aircomp import FullPower, JointMMSE, OptimalPower, TruncatedInversion, UniformForcing
from torchicc.channels import AWGN, PathLoss, TimeVarying, add_noise
from torchicc.links.aircomp import AirCompLink, CoherentVote, NonCoherentVote


def source():
    return torchicc.stream(0, "aircomp")


def draw(link, snr_db, blocks):
    return link.draw(torch.full((blocks,), float(snr_db)), generator=source())


def agrees(samples, expected):
    samples = samples.double()
    return abs(samples.mean() - expected) < 4 * samples.std() / math.sqrt(len(samples))


def test_inversion_matches_its_closed_form():
    users, g, noise = 20, 0.1, 0.1
    link = AirCompLink(users, precoder=TruncatedInversion(threshold=g))
    mse = link(draw(link, 10, 40000)).metrics["mse"]
    assert agrees(mse, users * (1 - math.exp(-g)) + noise / g)
    values = torch.ones(users, 20000, dtype=torch.complex64)
    power = link.send(values, 10, generator=source()).power
    assert agrees(power, g * special.exp1(g))  # so that σ²/g is σ²·E₁(g) over the mean power


@pytest.mark.parametrize("kind", [FullPower, TruncatedInversion, OptimalPower])
@pytest.mark.parametrize(
    "options",
    [
        {"estimate_error": 0.1, "channel": PathLoss([0, 0, 3, 6])},
        {"max_phase_deg": 50, "estimate_error": 0.05, "channel": TimeVarying(correlation=0.5)},
    ],
)
def test_the_error_is_the_one_that_the_design_expects(kind, options):
    link = AirCompLink(4, 1, 2, precoder=kind(), **options)
    blocks = draw(link, 10, 10000)
    design = link.precode(blocks.propagation.estimate, 0.1, per_slot=True)
    assert agrees(link(blocks).metrics["mse"] - design.mse.mean(1), 0)


def test_phase_error_leaves_forcing_unbiased_and_power_control_at_its_best_scale():
    link = AirCompLink(2, precoder=UniformForcing(), channel=AWGN(), max_phase_deg=60)
    ones = torch.ones(2, 5000, dtype=torch.complex64)
    assert agrees(link.send(ones, 60, generator=source()).function.real, 2)
    link = AirCompLink(2, channel=AWGN(), max_phase_deg=60)
    mean = math.sin(math.pi / 3) / (math.pi / 3)
    assert agrees(link(draw(link, 60, 20000)).metrics["mse"], 2 * (1 - mean**2))


def test_send_keeps_shape_scale_power_and_gradient():
    link = AirCompLink(3, 2, 4, precoder=JointMMSE(iterations=2)).double()
    values = 1e6 * torch.randn(3, 5, 3, generator=source()).double()
    values[0] *= 10
    out = link.send(values.requires_grad_(), 120, generator=source())
    torch.testing.assert_close(out.function, values.sum(0), atol=100, rtol=0)
    (gradient,) = torch.autograd.grad(out.function.sum(), values)
    torch.testing.assert_close(gradient, torch.ones_like(values), atol=1e-3, rtol=0)
    full = AirCompLink(3, 1, 4, precoder=FullPower()).send(values.detach().numpy(), 0)
    assert full.power[0] == pytest.approx(1, 1e-5) and full.power[1] < 0.1
    assert link.send(torch.zeros(3, 0), 0).function.shape == (0,)


def test_the_link_is_open_to_a_user_s_channel():
    link = AirCompLink(5, 3, 4, precoder=UniformForcing())
    h = torch.randn(7, 3, 5, dtype=torch.complex64, generator=source())
    values, design = torch.randn(7, 5, 4, generator=source()), link.precode(h, 0.0)
    x = link.transmit(values, design)
    assert (x.abs() <= values.abs() * 1.0001).all()
    torch.testing.assert_close(link.receive(h @ x, design), values.sum(1) + 0j, atol=1e-4, rtol=0)
    vote = NonCoherentVote(1, 2, 8)
    y = add_noise(h[0, :2, :1] @ vote.transmit(values[0, :1]), 1e-6, generator=source())
    assert torch.equal(vote.receive(y), values[0, 0].sign())


@pytest.mark.parametrize(("minority", "snr_db"), [(0, -5), (2, 0), (3, 20)])
def test_the_non_coherent_vote_matches_its_closed_form(minority, snr_db):
    votes = torch.ones(7, 20000)
    votes[:minority] = -3
    out, noise = NonCoherentVote(7).send(votes, snr_db, generator=source()), 10 ** (-snr_db / 10)
    assert agrees(out.function < 0, (minority * 2 + noise) / (7 * 2 + 2 * noise))
    torch.testing.assert_close(out.power, torch.ones(7))


def test_the_coherent_vote_matches_its_closed_form():
    g, noise, votes = 0.4, 1.0, torch.tensor([1.0, 1, 1, 1, 1, -1, -1])
    heard = math.exp(-g)
    expected = sum(
        stats.binom.pmf(i, 5, heard)
        * stats.binom.pmf(j, 2, heard)
        * stats.norm.sf((i - j) / math.sqrt(noise / (2 * g)))
        for i in range(6)
        for j in range(3)
    )
    link = CoherentVote(7, precoder=TruncatedInversion(threshold=g))
    out = link.send(votes[:, None].expand(-1, 40000), 0, generator=source())
    assert agrees(out.function < 0, expected)


def test_the_default_threshold_of_a_vote_beats_fixed_ones_in_strong_noise():
    links = [CoherentVote(9, precoder=TruncatedInversion(threshold=g)) for g in (0.1, 0.3, 0.6, 1)]
    blocks = draw(links[0], -10, 10000)
    chosen, *fixed = (link(blocks).metrics["ber"].mean() for link in (CoherentVote(9), *links))
    assert chosen < min(fixed)


def test_a_vote_is_designed_for_the_error_in_phase_with_it():
    link = CoherentVote(9, estimate_error=0.3)
    h, estimate, noise, noise_var = draw(link, 10, 4000).propagation
    design, votes = link.precode(estimate, noise_var, per_slot=True), draw(link, 10, 4000).values
    y = h[:, 0] @ link.transmit(votes, design) + noise_var.sqrt()[:, None, None] * noise
    total = (design.beam.conj() * y.mT).sum(-1).real
    assert agrees((total - votes.sum(1)).square() - design.mse, 0)


def test_a_vote_counts_decisions_for_the_minority():
    link = NonCoherentVote(2)  # two users who do not tie agree
    assert agrees(link(draw(link, 0, 20000)).metrics["ber"], 1 / (2 * 2 + 2))
    link = CoherentVote(4, 2, precoder=UniformForcing())
    assert not link(draw(link, 60, 100)).metrics["ber"].any()


def test_links_are_saved_with_their_precoders(tmp_path):
    for link in (AirCompLink(3, 2, precoder=JointMMSE(power=0.5)), CoherentVote(3, 2)):
        torchicc.save(link, tmp_path / "link.pt")
        again, blocks = torchicc.load(tmp_path / "link.pt"), draw(link, 0, 8)
        torch.testing.assert_close(again(blocks).metrics, link(blocks).metrics)


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: AirCompLink(precoder=OptimalPower), "precoder"),
        (lambda: AirCompLink(max_phase_deg=120), "max_phase_deg"),
        (lambda: AirCompLink(2).send(torch.ones(3, 4), 0), "2 users"),
        (lambda: AirCompLink(2).transmit(torch.ones(2, 1), torch.ones(2)), "precode"),
        (lambda: NonCoherentVote(num_slots=3), "even"),
        (lambda: NonCoherentVote(2).send(torch.ones(2, 4) * 1j, 0), "real"),
        (lambda: CoherentVote(2).send(torch.full((2, 4), math.nan), 0), "finite"),
    ],
)
def test_bad_input_is_named(call, word):
    with pytest.raises((ValueError, TypeError), match=word):
        call()
