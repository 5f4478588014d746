"""Power, estimators, flags, precision and sizes away from the defaults."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.special import exp1
from scipy.stats import ncx2
from sympy import nextprime

from torchicc.channels import Channel, PathLoss, Rayleigh, Rician
from torchicc.coding import LDPC, BeliefPropagation
from torchicc.limits import TooLargeError
from torchicc.links.digital_aircomp import (
    AlignedChannel,
    AnalogAirComp,
    DigitalAirComp,
    LatticeModem,
)
from torchicc.streams import normal


def small(q):
    return LDPC.from_base_matrix([[0, 1, 2, 0, -1], [1, 3, 0, 2, 0]], 5, q)


@torch.no_grad()
def mean(link, snr_db, blocks):
    (values,) = link.eval()(link.draw(torch.full((blocks,), float(snr_db)))).metrics.values()
    return values.mean().item()


class Scatter(Channel):
    """Rayleigh fading that the link cannot recognise."""

    def draw(self, shape, generator, split):
        return normal(shape, self.like, generator=generator)


def test_the_strongest_user_sets_the_one_scale_of_a_call():
    values = torch.zeros(8, 108 * 100)
    values[0] = 1
    assert (AnalogAirComp(8).sum(values, 0).total - 1).var() == pytest.approx(1 / 12, rel=0.05)
    values = torch.zeros(2, 1100, 10)  # more blocks than are sent at once
    values[:, :550] = 1
    total = AnalogAirComp(values_per_block=10, block_length=10).sum(values, 0).total
    assert [total[:550].var(), total[550:].var()] == pytest.approx([0.5, 0.5], rel=0.07)


def test_digital_users_with_unequal_digits_share_one_scale():
    air, values = DigitalAirComp(4, coded=False), torch.zeros(4, 20, 108).long()
    values[0, :10], seen = 63, []
    air.channel.register_forward_hook(lambda _, given, out: seen.append((given[0], out[0])))
    air.sum(values, 10)
    ((x, y),) = seen
    noise = (y - x.sum(1)).view(2, -1).var(1)
    assert (x[:, 0].square().mean() / noise).tolist() == pytest.approx([10, 10], rel=0.06)


def test_the_analog_link_has_no_scale_that_tells_the_receiver_its_values():
    link = AnalogAirComp(1, values_per_block=1, block_length=1)
    assert mean(link, 0, 40_000) == pytest.approx(1 / 6, rel=0.03)


def test_transmit_has_unit_power_where_the_symbols_are_not_uniform():
    repetition = LDPC([[1, 4, 0], [0, 1, 4]], q=5)  # its parity symbols are digits too
    air = DigitalAirComp(digits=1, code=repetition, signatures=False)
    assert air.power == pytest.approx(1 / 50, rel=0.02)
    x = DigitalAirComp(digits=2, coded=False).transmit(2 * torch.rand(40, 2, 324) - 1, real=True)
    assert x.square().mean() == pytest.approx(1, rel=0.03)


def test_phase_errors_leave_the_analog_sum_unbiased():
    channel = AlignedChannel(max_phase_deg=30)
    air = AnalogAirComp(values_per_block=1, block_length=1, channel=channel)
    assert air.sum(torch.ones(2, 20_000), 30).total.mean() == pytest.approx(2, abs=0.002)
    assert mean(AnalogAirComp(channel=channel), 30, 3000) == pytest.approx(1.2e-3, rel=0.05)
    with pytest.raises(ValueError, match="below 180"):
        AnalogAirComp(channel=AlignedChannel(max_phase_deg=180)).sum(torch.ones(2), 30)


@pytest.mark.parametrize(("dimension", "size"), [(1, 4), (2, 4), (2, 3), (2, 1)])
def test_no_other_weight_beats_the_analog_lmmse_under_phase_errors(dimension, size):
    channel = AlignedChannel(dimension, max_phase_deg=100)
    air = AnalogAirComp(values_per_block=size, block_length=4 * size, channel=channel)
    values, alignment = air.draw(torch.full((40_000,), 5.0))
    y, _ = channel(air.transmit(values), torch.ones(40_000), alignment)
    estimate = air.receive(y, alignment.noise_var).lmmse
    assert (estimate * values.sum(1)).sum() / estimate.square().sum() == pytest.approx(1, abs=0.02)


def test_the_analog_lmmse_allows_for_silent_users():
    channel = AlignedChannel(fading=Rayleigh(), power_limit_db=0)
    link = AnalogAirComp(4, values_per_block=20, block_length=20, channel=channel)
    noise, share = 10**0.9 * exp1(1), math.exp(-1)  # relative to one value's power
    expected = sum(
        math.comb(4, n) * share**n * (1 - share) ** (4 - n) * (4 - n + n * noise / (n + noise)) / 3
        for n in range(5)
    )
    assert mean(link, -9, 20_000) == pytest.approx(expected, rel=0.015)


@pytest.mark.slow
def test_the_cost_of_inversion_is_exact_for_known_fading():
    def cost(fading, limit_db):
        return AlignedChannel(fading=fading, power_limit_db=limit_db).inversion_cost(2)

    for limit_db in (-10, 20, 100, 200):
        assert cost(Rayleigh(), limit_db) == pytest.approx(exp1(10 ** (-limit_db / 10)), rel=1e-5)
    rician = quad(lambda t: 8 * ncx2.pdf(8 * math.exp(t), 2, 6), math.log(1e-10), 4, limit=200)
    assert cost(Rician(3), 100) == pytest.approx(rician[0], rel=1e-5)
    # The weaker user must keep to the stated power too.
    assert cost(PathLoss([0, 10]), 20) == pytest.approx(10 * exp1(0.1), rel=1e-5)
    assert cost(PathLoss([0, 10], Scatter()), 20) == pytest.approx(10 * exp1(0.1), rel=0.01)
    assert cost(Scatter(), 20) == pytest.approx(exp1(0.01), rel=0.01)
    with pytest.warns(UserWarning, match="uncertain.*lower power_limit_db"):
        cost(Scatter(), 100)


def test_the_cost_of_inversion_follows_a_later_limit():
    channel = AlignedChannel(fading=Rayleigh())
    channel.inversion_cost(2)
    channel.power_limit_db = 10.0
    assert channel.inversion_cost(2) == pytest.approx(exp1(0.1), rel=1e-5)


def test_a_valid_block_holds_every_user_under_large_phase_errors():
    values, wrong = torch.randint(64, (2, 150, 54)), []
    for signatures in (True, False):
        air = DigitalAirComp(
            code=648, channel=AlignedChannel(max_phase_deg=75), signatures=signatures
        )
        out = air.sum(values, 20)
        assert out.valid.float().mean() > 0.2
        wrong.append(int((out.valid & (out.total != values.sum(0))).any(1).sum()))
    assert wrong[0] == 0 and wrong[1] > 5


@pytest.mark.parametrize(("users", "p"), [(1, 2), (2, 2), (2, 3), (10, 2)])
def test_a_user_who_is_lost_or_turned_over_unnoticed_fails_the_block(users, p):
    air, gains = DigitalAirComp(users, p, code=648), torch.ones(4, users, 1)
    gains[1, -1], gains[2, 0], gains[3] = 0, -1, 0
    y = (gains * air.transmit(torch.randint(64, (users, 54)))).sum(1)
    assert air.receive(y, 0.05).valid.tolist() == [True, False, False, False]


def test_a_failed_block_gives_the_posterior_mean():
    for coded in (True, False):
        air = DigitalAirComp(code=648, metric="mse", coded=coded)
        values = 2 * torch.rand(20, 2, 54) - 1
        out = air.receive(air.transmit(values).sum(1) + torch.randn(20, 648 if coded else 324), 1.0)
        places = 2.0 ** torch.arange(5, -1, -1)
        soft = (out.logits.exp() @ torch.arange(3.0) @ places).clamp_max(124) / 31 - 2
        hard = out.digits.float() @ places / 31 - 2
        torch.testing.assert_close(out.function, soft)
        assert (soft - values.sum(1)).square().mean() < 0.9 * (hard - values.sum(1)).square().mean()


def test_a_real_sum_stays_within_what_the_users_can_send():
    air = DigitalAirComp(digits=2, coded=False)  # the digits could also make a fourth level
    assert air.receive(torch.full((648,), 10.0), 0.01, real=True).function.tolist() == [2] * 324


def test_stochastic_rounding_removes_the_bias_and_doubles_the_error():
    options, values = {"digits": 2, "coded": False, "metric": "mse"}, torch.full((2, 10_000), 0.3)
    plain, random = (DigitalAirComp(stochastic=flag, **options) for flag in (False, True))
    assert not plain.sum(values, math.inf, clip=1).total.any()
    assert random.sum(values, math.inf, clip=1).total.mean() == pytest.approx(0.6, abs=0.02)
    assert [mean(plain, 60, 50), mean(random, 60, 50)] == pytest.approx([1 / 6, 1 / 3], rel=0.04)
    draw = random.draw(torch.full((2,), 60.0))
    assert torch.equal(random(draw).metrics["mse"], random(draw).metrics["mse"])


def test_the_analog_sum_clips():
    total = AnalogAirComp().sum(torch.tensor([[3.0, -9.0], [0.25, 0]]), math.inf, clip=0.5).total
    assert total.tolist() == pytest.approx([0.75, -0.5])


@pytest.mark.parametrize(
    ("users", "p", "digits", "coded"),
    [
        (200, 2, 6, False),
        (2, 2, 61, True),
        (2, 16000, 3, False),
        (1, 32749, 4, False),
        (60, 2, 6, True),
        (3, 100, 5, True),
    ],
)
def test_large_settings_are_exact_without_noise_in_single_precision(users, p, digits, coded):
    q = int(nextprime(users * (p - 1)))
    air = DigitalAirComp(users, p, digits=digits, code=small(q) if q > 3 else 648, coded=coded)
    values = torch.randint(p**digits, (users, 9))
    values[:, 0], values[:, 1], values[:, 2] = 0, p**digits - 1, 1
    out = air.sum(values, math.inf)
    assert torch.equal(out.total, values.sum(0)) and out.valid.all()
    if p**digits <= 2**48:
        reals = 2 * torch.rand(users, 9).double() - 1
        error = (air.sum(reals, math.inf, clip=1).total - reals.sum(0)).abs().max()
        assert error <= users / (p**digits - 2) + 1e-15


def test_half_precision_values_are_summed_in_full_precision():
    values = torch.randn(50, 200).bfloat16()
    exact = values.double().sum(0)
    for air in (AnalogAirComp(50), DigitalAirComp(50, digits=24, coded=False)):
        total = air.sum(values, math.inf).total
        torch.testing.assert_close(total, exact.bfloat16(), rtol=2**-7, atol=1e-4)
        with pytest.raises(TypeError, match="float32 or float64"):
            air.bfloat16().sum(values, math.inf)
    values = torch.randn(2, 200).double()
    torch.testing.assert_close(
        AnalogAirComp().sum(values, math.inf).total, values.sum(0), rtol=0, atol=1e-14
    )


@pytest.mark.slow
def test_many_users_work_where_no_table_is_needed():
    values = torch.randint(64, (200, 10))
    assert torch.equal(DigitalAirComp(200, coded=False).sum(values, 60).total, values.sum(0))
    total = AnalogAirComp(5000).sum(torch.ones(5000, 3), 20).total
    assert total.tolist() == pytest.approx([5000] * 3, abs=0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DigitalAirComp(5000), "smaller groups"),
        (lambda: DigitalAirComp(5000, coded=False), "smaller groups"),
        (lambda: DigitalAirComp(p=10**12), "lower p"),
        (lambda: DigitalAirComp(p=1000), "too slow to decode"),
        (lambda: AnalogAirComp(block_length=10**12), "block_length must be at most"),
        (lambda: AnalogAirComp(2**16, block_length=2**24), "one block would take"),
        (lambda: AnalogAirComp(2**16).draw(torch.zeros(10**6)), "smaller batch_size"),
    ],
)
def test_sizes_beyond_the_limits_are_refused(make, message):
    with pytest.raises(TooLargeError, match=message):
        make()


def test_reals_with_more_digits_than_a_double_are_refused():
    with pytest.raises(ValueError, match=r"at most 2\^48"):
        DigitalAirComp(digits=49, metric="mse")


@pytest.mark.parametrize(
    "call",
    [
        lambda: AlignedChannel(power_limit_db=10),
        lambda: DigitalAirComp(coded=False, decoder=BeliefPropagation(5)),
        lambda: DigitalAirComp(stochastic=True).draw(torch.zeros(1)),
    ],
)
def test_an_option_without_effect_says_so(call):
    with pytest.warns(UserWarning, match="has no effect"):
        call()


def test_rounding_does_not_carry_a_binary_point_across_the_modulo():
    y = torch.tensor([-0.5 - 1e-7, -0.5 + 1e-7, 1e-7])
    found = LatticeModem(1, 2, 2, demodulator="paper").demodulate(y, 0.0)
    assert found.argmax(-1).tolist() == [1, 1, 0]
