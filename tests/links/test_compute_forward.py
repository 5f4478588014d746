import itertools
import math
import runpy
import sys
from pathlib import Path

import pytest
import torch

import torchicc
from torchicc import checkpoints
from torchicc._core.checks import TooLargeError
from torchicc.channels import TimeVarying
from torchicc.coding.signal import MAlgorithm, SignalCode
from torchicc.links.compute_forward import (
    ComputeForwardLink,
    LatticeCode,
    as_side_information,
    best_coefficients,
    effective_noise,
    nazer_gastpar,
    select_equations,
    solve_equations,
)
from torchicc.links.multicast import MulticastCode

# From a separate implementation: 20,000 rounds of 9-QAM, and 3,000 of the signal code, decoded by
# an M-algorithm with 16 survivors.
QAM = {15: 0.012, 20: 0.144, 25: 0.528, 30: 0.818, 35: 0.887, 40: 0.898}
SIGNAL = {15: 0.07, 20: 0.40, 25: 0.76, 30: 0.89}


def throughput(link, snr_db, rounds):
    draw = link.draw(torch.full((rounds,), float(snr_db)), generator=torchicc.stream(0, "test"))
    return float(link(draw).metrics["throughput"].mean())


def margin(share, *rounds):
    """Three standard deviations of the difference between two estimates."""
    return 3 * math.sqrt(share * (1 - share) * sum(1 / count for count in rounds))


def uncoded(**options):
    return ComputeForwardLink(code=SignalCode(taps=[1]), **options)


@pytest.mark.parametrize(("snr_db", "share"), QAM.items())
def test_qam_matches_the_reference(snr_db, share):
    assert abs(throughput(uncoded(), snr_db, 1000) - share) < margin(share, 1000, 20000)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "share"), SIGNAL.items())
def test_the_signal_code_matches_the_reference(snr_db, share):
    link = ComputeForwardLink(code=SignalCode(decoder=MAlgorithm(16)))
    assert abs(throughput(link, snr_db, 400) - share) < margin(share, 400, 3000)


@pytest.mark.slow
def test_systems_are_in_order_on_the_same_draws_and_selection_lifts_the_ceiling():
    links = uncoded(), ComputeForwardLink(), ComputeForwardLink(offers=3)
    ideal = ComputeForwardLink(offers=3, ideal=True)
    values = [throughput(link, 25, 400) for link in (*links, ideal)]
    assert all(low + 0.03 < high for low, high in itertools.pairwise(values))
    assert throughput(links[2], 40, 1000) > 0.99
    assert links[0].rate == pytest.approx(math.log2(9)) == links[1].rate * 1.02
    snr_db = torch.zeros(3)
    short, long = (link.draw(snr_db, generator=torchicc.stream(0, "test")) for link in links[:2])
    assert torch.equal(short.h, long.h) and torch.equal(short.messages, long.messages)
    assert torch.equal(short.noise, long.noise[..., :100])


@pytest.mark.parametrize("users", [2, 3])
def test_the_ceiling_is_the_chance_that_random_lines_are_independent(users):
    link = ComputeForwardLink(users, code=SignalCode(1, taps=[1])).double()
    share = math.prod((9**users - 9**k) / (9**users - 1) for k in range(users))
    assert abs(throughput(link, 100, 4000) - share) < margin(share, 4000)


def test_the_outage_of_one_user_is_that_of_rayleigh_capacity():
    share = math.exp(-(9 - 1) / 10)
    link = uncoded(num_users=1, offers=2, ideal=True)
    assert abs(throughput(link, 10, 3000) - share) < margin(share, 3000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        lambda: SignalCode(10, prime=[2, 1], dithered=True),
        lambda: nazer_gastpar(5, 3, 2, blocks=2),
        lambda: LatticeCode([[1]], [[2]], "eisenstein", blocks=10),
    ],
)
def test_more_users_and_relays_with_any_code(code):
    code = code()
    shares = [
        throughput(ComputeForwardLink(3, relays, code=code, offers=offers), 50, 200)
        for relays, offers in ((3, 1), (4, 1), (4, 3))
    ]
    assert 0.4 < shares[0] < shares[1] < shares[2] and shares[2] > 0.99


def test_an_estimate_error_acts_like_noise_of_the_leaked_power():
    share = QAM[25]
    link = uncoded(estimate_error=10**-2.5 / 2)
    assert share - 0.05 < throughput(link, 60, 1000) < share + 0.3  # the leak is not Gaussian


def test_selection_equals_brute_force():
    space, h = SignalCode(1, prime=1 + 1j).space, torch.randn(60, 3, 2, dtype=torch.complex128)
    offers = best_coefficients(h, 0.01, 2)
    noise = effective_noise(h[..., None, :], offers, 0.01)
    chosen = select_equations(space, offers, noise)
    assert (chosen[:, :, None] == offers).all(-1).any(-1).all()

    def worst(a, levels):
        """The least noise at which two of the rows have an odd determinant."""
        pairs = itertools.combinations(range(len(a)), 2)
        regular = [(i, j) for i, j in pairs if round(abs(a[[i, j]].det().item()) ** 2) % 2]
        return min((float(max(levels[i], levels[j])) for i, j in regular), default=math.inf)

    for item, levels in enumerate(effective_noise(h, chosen, 0.01)):
        choices = [(item, [0, 1, 2], list(c)) for c in itertools.product(range(2), repeat=3)]
        best = min(worst(offers[choice], noise[choice]) for choice in choices)
        assert worst(chosen[item], levels) == pytest.approx(best)


def test_the_destination_takes_the_best_equations_and_reports_rank_failures():
    space, w = SignalCode(4).space, torch.randint(9, (2, 4))
    a = torch.tensor([[1, 1j], [1, 0], [1j, 2], [0, 1]])  # over F_9, row 2 is i times row 0
    equations = space.combine(a, w)
    equations[1] = (equations[1] + 1) % 9
    noise = torch.tensor([[1, 4, 2, 3], [1, 2, 3, 4], [1, math.inf, 2, math.inf]])
    messages, solved = solve_equations(space, a, equations, noise)
    assert solved.tolist() == [True, True, False]
    assert torch.equal(messages[0], w) and not torch.equal(messages[1], w) and not messages[2].any()
    assert not solve_equations(space, a[:1], equations[:1]).solved


def test_a_link_is_rebuilt_from_plain_values(tmp_path):
    package = "torchicc.links.compute_forward"
    code = {"_target_": f"{package}.nazer_gastpar", "p": 3, "length": 3, "message_length": 2}
    config = {"_target_": f"{package}.ComputeForwardLink", "code": code, "offers": 2}
    link = checkpoints.build(config)
    checkpoints.save(tmp_path / "link.pt", link, config)
    loaded = torchicc.load(tmp_path / "link.pt")
    assert 0 < throughput(loaded, 15, 100) == throughput(link, 15, 100) < 1


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match="num_relays must be an integer of at least 3"):
        uncoded(num_users=3, num_relays=2)
    with pytest.raises(TypeError, match="constant over a round"):
        uncoded(channel=TimeVarying())
    with pytest.raises(ValueError, match="complex ring"):
        ComputeForwardLink(code=LatticeCode([[1]], [[3]], "integers"))
    with pytest.raises(TooLargeError, match="use fewer offers"):
        throughput(uncoded(num_relays=10, offers=3), 20, 1)
    multicast, a = MulticastCode(5, 2, 2, trials=1), torch.tensor([[1, 1]])
    for code, cause in [
        (SignalCode(4), "one prime of norm 5"),
        (SignalCode(3, prime=2 + 1j), "div"),
    ]:
        with pytest.raises(ValueError, match=cause):
            as_side_information(code.space, a, torch.zeros(1, 4).long(), multicast)


def example(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--short"])
    path = Path(__file__).parents[2] / "examples" / name
    return runpy.run_path(str(path), run_name="__main__")["result"]


def test_the_learned_scaling_is_the_analytical_one(monkeypatch):
    errors = example("learn_scaling.py", monkeypatch)
    assert errors["from the rate"] < 1e-4 and errors["from codewords"] < 0.02


def test_a_decoded_equation_helps_a_multicast_receiver(monkeypatch):
    rates = example("relay_multicast.py", monkeypatch)
    assert rates["the equation"] < 0.01 and rates["nothing"] > 0.2


@pytest.mark.slow
def test_the_signal_code_gains_over_qam(monkeypatch):
    (gain,) = example("relay_gain.py", monkeypatch).values()
    assert 3 < gain < 6.5  # 800 rounds leave it uncertain by about 1 dB
