"""The digits' own lattice scale, and codes from files."""

import math
import runpy
from pathlib import Path

import pytest
import torch

import torchicc
from torchicc.coding import LDPC, BeliefPropagation, write_alist
from torchicc.limits import TooLargeError
from torchicc.links.digital_aircomp import AlignedChannel, DigitalAirComp, LatticeModem

BASE = [[0, 1, 3, 0, 0, -1], [2, -1, 1, -1, 0, 0], [1, 4, -1, -1, -1, 0]]


def small(users=4, p=2, q=5, **options):
    return DigitalAirComp(
        users, p, code=LDPC.from_base_matrix(BASE, 8, q), **{"digits": 3} | options
    )


def draw(air, snr_db, blocks):
    return air.draw(torch.full((blocks,), snr_db), generator=torchicc.stream(0, "test"))


@pytest.mark.parametrize("scale", [0.2, "auto", 30])
@pytest.mark.parametrize("options", [{}, {"users": 2, "p": 3}, {"metric": "mse", "digits": 2}])
def test_the_power_is_one_at_any_scale(scale, options):
    air = small(digit_scale=scale, trainable=False, **options)
    x = air.transmit(draw(air, 0.0, 2000).values)
    # A power within 2% of the closed form is not corrected, and three standard errors are 1.3%.
    assert x.square().mean((0, 2)).max().item() == pytest.approx(1, abs=0.033)


def test_the_scale_is_the_ratio_of_the_spacings_and_auto_balances_the_power():
    air = small(digit_scale=2.5, trainable=False)
    digits, parity = (x.unique() for x in air.transmit(draw(air, 0.0, 50).values).split(24, -1))
    assert float(digits.diff() / parity.diff().mean()) == pytest.approx(2.5)
    assert digits.sum().abs() < 1e-6
    air = small(5, 3, 11, digit_scale="auto", trainable=False)
    digits, parity = air.transmit(draw(air, 0.0, 500).values).square().split(24, -1)
    assert digits.mean().item() == pytest.approx(parity.mean().item(), rel=0.03)


@pytest.mark.parametrize("demodulator", ["paper", "wrapped", "unfolded"])
@pytest.mark.parametrize("scale", [0.01, 0.7, "auto", 7.3, 1e4])
def test_every_sum_is_exact_without_noise(demodulator, scale):
    air = small(digit_scale=scale, demodulator=demodulator)
    values = torch.cartesian_prod(*[torch.tensor([0, 2, 7])] * 4).T
    out = air.send(values, math.inf)
    assert torch.equal(out.total, values.sum(0)) and out.valid.all()


@pytest.mark.parametrize("demodulator", ["wrapped", "unfolded"])
def test_the_demodulators_posteriors_are_those_of_the_points_sent(demodulator):
    """A decoder of weight zero leaves them as they are."""
    silent = BeliefPropagation(1, weight=0.0)
    air = small(digit_scale=3.3, demodulator=demodulator, decoder=silent).double()
    x = air.transmit(draw(air, 0.0, 1).values).detach()
    y = x.sum(1) + 2 * torch.randn(1, 48, generator=torchicc.stream(0, "noise"))
    spacing = 2 * x[0, 0, 0].abs()
    folds = torch.arange(-9, 10) if demodulator == "wrapped" else torch.zeros(1)
    sums = spacing * (torch.arange(5) - 2 + 5 * folds[:, None])
    joint = (-(y[0, :24, None, None] - sums).square() / 8).exp().sum(1)
    joint = joint * torch.tensor([1, 4, 6, 4, 1])
    found = air.receive(y, 4.0).logits.view(24, 5).exp()
    torch.testing.assert_close(found, joint / joint.sum(1, keepdim=True))


@pytest.mark.slow
@pytest.mark.parametrize("demodulator", ["paper", "wrapped", "unfolded"])
@pytest.mark.parametrize("metric", ["bler", "mse"])
def test_the_gradient_is_that_of_the_loss(demodulator, metric):
    options = {"demodulator": demodulator, "metric": metric, "decoder": BeliefPropagation(3)}
    air = small(digit_scale=2.0, channel=AlignedChannel(2, max_phase_deg=5), **options).double()
    blocks, raw = draw(air, 5.0, 2), air.digit_scale.raw

    def loss(value):
        outcome = torch.func.functional_call(air, {"digit_scale.raw": value}, (blocks,))
        return outcome.losses["data"]

    assert torch.autograd.gradcheck(loss, raw.detach().clone().requires_grad_())
    assert torch.autograd.grad(loss(raw).sum(), raw)[0].abs() > 1e-3


@pytest.mark.parametrize("senders", [0, 1, 2, 30])
def test_many_users_are_demodulated_as_over_all_their_sums(senders):
    """The demodulator leaves far folds out, which must not show even far from every sum."""
    modem, prior = LatticeModem(30, 31, 31), torch.ones(1, dtype=torch.float64)
    for _ in range(senders):
        prior = torch.nn.functional.pad(prior, (30, 30)).unfold(0, 31, 1).mean(1)
    levels, y = torch.arange(len(prior)) - 15 * senders, torch.linspace(-17, 17, 201).double()
    joint = prior.log() - (y[:, None] - levels.double() / 31).square() / (2 * 0.05)
    classes = levels % 31 == torch.arange(31)[:, None, None]
    expected = joint.where(classes, -math.inf).logsumexp(2).T
    found = modem.demodulate(y, 0.05, torch.tensor(senders))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_a_scale_of_one_is_the_centred_link():
    own, centred = small(digit_scale=1.0).eval(), small(center=True).eval()
    values = draw(own, 0.0, 4).values
    torch.testing.assert_close(own.transmit(values), centred.transmit(values))
    assert own.state_dict().keys() - centred.state_dict().keys() == {"digit_scale.raw"}


def test_a_learned_scale_is_saved(tmp_path):
    air = small(digit_scale="auto")
    air.digit_scale.raw.data += 0.3
    torchicc.save(air, tmp_path / "air.pt")
    values = draw(air, 0.0, 2).values
    assert torch.equal(torchicc.load(tmp_path / "air.pt").transmit(values), air.transmit(values))


def test_bad_scales_are_refused_and_idle_ones_named():
    for scale in (0, -1, math.nan, 1e9, "best", [1, 2]):
        with pytest.raises((ValueError, TypeError), match="digit_scale"):
            small(digit_scale=scale)
    with pytest.warns(UserWarning, match="digit_scale has no effect"):
        small(digit_scale="auto", coded=False)
    with pytest.warns(UserWarning, match="trainable has no effect"):
        small(trainable=False)
    with pytest.raises(ValueError, match="digit_scale is fixed"):
        small(center=True).digit_scale = 2.0
    air = small(digit_scale="auto", decoder=BeliefPropagation(10_000))
    with pytest.raises(TooLargeError, match="no_grad"):
        air.receive(torch.zeros(100_000, 48), 0.1)


def test_a_code_from_a_file_is_saved_whole(tmp_path):
    write_alist(tmp_path / "h.alist", LDPC.from_base_matrix(BASE, 8))
    air = DigitalAirComp(4, code=str(tmp_path / "h.alist"), digit_scale="auto")
    values = torch.arange(40).view(4, 10)
    assert air.code.q == 5 and torch.equal(air.send(values, 25).total, values.sum(0))
    torchicc.save(air, tmp_path / "air.pt")
    (tmp_path / "h.alist").unlink()
    again = torchicc.load(tmp_path / "air.pt")
    assert torch.equal(again.transmit(values[:, :4]), air.transmit(values[:, :4]))


def test_a_punctured_code_is_refused():
    whole = LDPC.from_base_matrix(BASE, 8, 3)
    with pytest.raises(ValueError, match="must not be punctured"):
        DigitalAirComp(code=LDPC(whole.parity_check, 3, punctured=[0, 1]))


@pytest.mark.slow
def test_at_eight_users_only_the_own_scale_beats_no_code():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/aircomp_users.py"))
    equal, uncoded, own = (rows[0][0] for rows in example["main"](True, None).values())
    assert own < 6 and own < uncoded - 3 < equal


def test_min_sum_is_refused_before_any_block_is_sent():
    with pytest.raises(ValueError, match="q=3; give the decoder rule='sum_product'"):
        DigitalAirComp(code=648, decoder=BeliefPropagation(rule="min_sum"))
