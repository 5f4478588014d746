import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import exp1
from scipy.stats import fisher_exact, norm
from sympy import nextprime

import torchicc
from torchicc.channels import Rayleigh
from torchicc.coding import LDPC, BeliefPropagation, wifi_ldpc
from torchicc.links.digital_aircomp import (
    AlignedChannel,
    AnalogAirComp,
    DigitalAirComp,
    LatticeModem,
)

DEMODULATORS = ["paper", "wrapped", "unfolded"]


def small(q):
    return LDPC.from_base_matrix([[0, 1, 2, 0, -1], [1, 3, 0, 2, 0]], 5, q)


@torch.no_grad()
def mean(link, snr_db, blocks):
    (values,) = link.eval()(link.draw(torch.full((blocks,), float(snr_db)))).metrics.values()
    return values.mean().item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "demodulator", "snr_db", "bler"),
    [
        (2, "paper", 9, 0.99),
        (2, "wrapped", 5, 1.0),
        (2, "wrapped", 6, 0.07),
        (2, "unfolded", 4, 0.99),
        (2, "unfolded", 5, 0.06),
        (4, "paper", 12, 0.68),
        (4, "paper", 13, 0.04),
        (4, "wrapped", 9, 0.0),
        (4, "unfolded", 9, 0.0),
    ],
)
def test_block_error_rates_of_a_separate_implementation(users, demodulator, snr_db, bler):
    # 300 frames each, with n = 1296, p = 2, D = 1 and at most 20 iterations.
    link = DigitalAirComp(users, demodulator=demodulator)
    ours, theirs = round(100 * mean(link, snr_db, 100)), round(300 * bler)
    assert fisher_exact([[ours, 100 - ours], [theirs, 300 - theirs]]).pvalue > 0.005
    assert link.power == pytest.approx({2: 0.065, 4: 0.050}[users], abs=5e-4)


@pytest.mark.slow
def test_the_default_is_3_db_ahead_of_the_paper():
    assert (
        mean(DigitalAirComp(), 5.5, 300) < 0.01 < mean(DigitalAirComp(demodulator="paper"), 10, 30)
    )


@pytest.mark.slow
@given(
    st.integers(1, 7),
    st.integers(2, 5),
    st.integers(0, 1),
    st.integers(1, 15),
    st.sampled_from(DEMODULATORS),
    st.booleans(),
    st.integers(1, 2),
)
def test_sums_are_exact_without_noise(users, p, spare, digits, demodulator, center, dimension):
    code = small(int(nextprime(users * (p - 1), 1 + spare)))
    options = {"demodulator": demodulator, "center": center, "channel": AlignedChannel(dimension)}
    air = DigitalAirComp(users, p, digits=digits, code=code, **options)
    values = torch.randint(p**digits, (users, 3, 17))
    values[:, 0], values[:, 1] = 0, p**digits - 1
    found = air.sum(values, math.inf)
    assert torch.equal(found.total, values.sum(0)) and found.valid.all()


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("demodulator", DEMODULATORS)
@pytest.mark.parametrize(("alphabet", "variance"), [(2, 0.01), (5, 0.02), (5, 0.6)])
def test_demodulators_against_enumeration(alphabet, variance, demodulator, center):
    modem = LatticeModem(4, 5, alphabet, demodulator=demodulator, center=center).double()
    y, expected = torch.linspace(-0.93, 0.9, 12).double(), torch.zeros(12, 5).double()
    points = [0, 0.2, 0.4, -0.4, -0.2][:alphabet]
    shift = 3 * center * sum(points) / alphabet
    for symbols in itertools.product(range(alphabet), repeat=3):  # one user is silent
        total = sum(points[symbol] for symbol in symbols)
        gaps = {
            "unfolded": [y + shift - total],
            "wrapped": [y + shift - total + fold for fold in range(-9, 10)],
            "paper": [(y + shift + 0.5) % 1 - (total + 0.5) % 1],
        }[demodulator]
        expected[:, sum(symbols) % 5] += (-(torch.stack(gaps) ** 2) / (2 * variance)).exp().sum(0)
    found = modem.demodulate(y, variance, torch.tensor(3)).softmax(-1)
    torch.testing.assert_close(found, expected / expected.sum(1, True), atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"center": True}, {"coded": False}, {"p": 3}])
def test_the_snr_counts_the_power_that_is_sent(options):
    link, seen = DigitalAirComp(code=648, **options), []
    link.channel.register_forward_hook(lambda _, given, out: seen.append((given[0], out[0])))
    mean(link, 10, 64)
    x, y = seen[0]
    assert x.square().mean() / (y - x.sum(1)).square().mean() == pytest.approx(10, rel=0.04)
    seen.clear()
    link.sum(torch.full((2, 54 * 64), 62), 10)  # far from uniform digits
    x, y = seen[0]
    assert x.square().mean() / (y - x.sum(1)).square().mean() == pytest.approx(10, rel=0.04)


def test_uncoded_blocks_follow_the_closed_form():
    sigma = math.sqrt(1 / 18 / 10**1.4)
    boundary = 1 / 6 + 3 * sigma**2 * math.log(2)  # from the sum 1, which is twice as likely
    error = norm.sf(boundary / sigma) + norm.sf((1 / 3 - boundary) / sigma) / 2
    found = mean(DigitalAirComp(coded=False), 14, 2000)
    assert found == pytest.approx(1 - (1 - error) ** 648, abs=0.025)


def test_mean_squared_errors_follow_the_closed_forms():
    assert mean(AnalogAirComp(), 0, 500) == pytest.approx((2 / 3) / (1 + 2 * 12), rel=0.03)
    digital = DigitalAirComp(metric="mse")
    assert mean(digital, 8, 100) == pytest.approx(2 * (2 / 62) ** 2 / 12, rel=0.05)
    first, second = (
        link.draw(torch.zeros(2), generator=torchicc.stream(0, "test"))
        for link in (digital, AnalogAirComp())
    )
    torch.testing.assert_close(first, second, atol=0, rtol=0)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_phase_error_turns_each_users_signal(dimension):
    channel, x = AlignedChannel(dimension, max_phase_deg=40), torch.randn(8000, 3, 4)
    draw = channel.draw(torch.full((8000,), math.inf), 3, 4)
    y, variance = channel(x, torch.ones(8000), draw)
    symbols = torch.view_as_complex(x.unflatten(2, (2, 2))) if dimension == 2 else x
    turned = (symbols * torch.exp(1j * draw.phase)[..., None]).sum(1)
    torch.testing.assert_close(y, torch.view_as_real(turned)[..., :dimension].flatten(1))
    assert draw.phase.abs().max().rad2deg() == pytest.approx(40, abs=0.1)
    assert (y - x.sum(1)).square().mean() == pytest.approx(variance[0].item(), rel=0.05)


def test_truncated_inversion_under_rayleigh_fading():
    channel = AlignedChannel(fading=Rayleigh(), power_limit_db=10)
    air = DigitalAirComp(3, code=small(5), digits=5, channel=channel)
    assert air.draw(torch.zeros(1)).alignment.noise_var == pytest.approx(exp1(0.1), rel=0.005)
    assert mean(air, 60, 3000) == pytest.approx(1 - math.exp(-0.3), abs=0.025)
    values = (torch.randint(-15, 16, (3, 600)) / 15).requires_grad_()
    found = air.sum(values, 60, clip=1.0)
    present = found.active.T.repeat_interleave(3, 1)
    torch.testing.assert_close(found.total, (values * present).sum(0))
    found.total.sum().backward()
    assert torch.equal(values.grad, present.float()) and not present.all()
    assert torch.equal(found.valid, present.all(0)) and not found.failed.any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(), (0,), (54,), (5, 23)])
def test_real_tensors_of_any_shape(shape, dtype):
    values = [100 * torch.randn(shape, dtype=dtype) for _ in range(3)]
    found = DigitalAirComp(3, code=648, digits=12).sum(values, 12)
    assert found.failed.shape == (math.ceil(math.prod(shape) / 27),) and found.valid.all()
    torch.testing.assert_close(found.total, sum(values), atol=0.6, rtol=0)


def test_clipping_and_the_straight_through_gradient():
    values = torch.tensor([[0.0, 0.5, 3.0], [0.0, -0.25, -0.5]], requires_grad=True)
    total = DigitalAirComp(code=648, digits=10).sum(values, 10, clip=1.0).total
    assert total.tolist() == pytest.approx([0, 0.25, 0.5], abs=2e-3)
    (total * torch.tensor([1, 2, 3])).sum().backward()
    assert values.grad.tolist() == [[1, 2, 0], [1, 2, 3]]


def test_the_flags_mark_the_blocks_that_went_wrong():
    air, values = DigitalAirComp(code=648), torch.randint(64, (2, 60, 54))
    found, again = (air.sum(values, 4.8, generator=torchicc.stream(0, "test")) for _ in range(2))
    wrong = (found.total != values.sum(0)).any(1)
    assert 5 < wrong.sum() <= found.failed.sum() < 55 and not (wrong & ~found.failed).any()
    assert torch.equal(found.valid.all(1), ~found.failed) and torch.equal(found.total, again.total)


@pytest.mark.slow
def test_training_repairs_an_overconfident_demodulator():
    link = DigitalAirComp(code=648, demodulator="paper", decoder=BeliefPropagation(4, clip=30))
    before, optimizer = mean(link, 9, 100), torch.optim.Adam(link.decoder.clip.parameters(), 0.3)
    for _ in range(8):
        optimizer.zero_grad()
        link.train()(link.draw(torch.full((2,), 9.0))).losses["data"].mean().backward()
        optimizer.step()
    assert mean(link, 9, 100) < before / 2


def test_double_precision_and_the_meta_device():
    link = DigitalAirComp(code=small(3), decoder=BeliefPropagation(1))
    assert link.double()(link.draw(torch.zeros(2))).losses["data"].dtype == torch.float64
    assert link.to("meta")(link.draw(torch.zeros(2))).metrics["bler"].shape == (2,)


AIR = DigitalAirComp(code=small(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DigitalAirComp(q=4), "q must be a prime, got 4"),
        (lambda: DigitalAirComp(3, q=3), "q=3 breaks Lemma 1"),
        (lambda: DigitalAirComp(code=wifi_ldpc(648)), "q=2 breaks Lemma 1"),
        (lambda: DigitalAirComp(q=5, code=small(3)), "q=5 must be that of the code"),
        (lambda: DigitalAirComp(digits=63), "digits must"),
        (lambda: DigitalAirComp(demodulator="best"), "paper, wrapped, unfolded"),
        (lambda: DigitalAirComp(channel=Rayleigh()), r"AlignedChannel\(fading="),
        (lambda: LatticeModem(1000, 1009, 1009), "smaller groups"),
        (lambda: AlignedChannel(3), "dimension must be 1 or 2"),
        (lambda: AIR.sum(torch.tensor([64, 0]), 9), "values must be from 0 to 63, got 64"),
        (lambda: AIR.sum(torch.tensor([math.inf, 0]), 9), "values must be finite"),
        (lambda: AIR.sum(torch.zeros(3, 2), 9), "each of the 2 users"),
        (lambda: AIR.sum([torch.zeros(1), torch.zeros(2)], 9), "one shape"),
        (lambda: AIR.sum(torch.zeros(2), math.nan), "snr_db must be"),
        (lambda: AIR.sum(torch.zeros(2), 9, clip=0), "clip must be above 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
