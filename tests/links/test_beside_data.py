"""`AnalogLink` with a function code, and with time division."""

import math

import pytest
import torch
from scipy.stats import norm

import torchicc
from torchicc import aircomp
from torchicc.channels import AWGN, Jakes
from torchicc.detection import EP, LMMSE, DataAidedEstimator
from torchicc.hardware import Rapp
from torchicc.limits import TooLargeError
from torchicc.links import AirCompLink, AnalogLink, Superposition, TwoStageReceiver
from torchicc.modulation import qam

BOTH_WAYS = pytest.mark.parametrize("time_division", [False, True])


def link_with(users=2, antennas=6, slots=4, *, split=0.05, roles=None, order=4, **options):
    options.setdefault("receiver", TwoStageReceiver(EP(qam(order), iterations=2)))
    transmitter = Superposition(order, split=split, roles=roles)
    return AnalogLink(users, antennas, slots, transmitter=transmitter, **options)


def draw(link, snr_db, blocks):
    return link.draw(torch.full((blocks,), float(snr_db)), generator=torchicc.stream(0, "test"))


@torch.no_grad()
def metrics(link, snr_db, blocks=256):
    outcome = link(draw(link, snr_db, blocks))
    return {name: values.mean().item() for name, values in outcome.metrics.items()}


def levels(*shape):
    return torch.randint(4, shape, generator=torchicc.stream(0, "levels")) / 3


def bits_of(*shape):
    return torch.randint(2, shape, generator=torchicc.stream(0, "bits"))


class Spy(aircomp.FunctionCode):
    """Sends CN(0, 1) values as they are, and keeps what its decoder is told."""

    def default_source(self):
        return aircomp.ComplexGaussian()

    def encode(self, task, values, noise_var):
        return values.expand(*values.shape[:-1], task.num_slots)

    def decode(self, task, sums, noise_var):
        self.told = sums, noise_var
        return sums.mean(-1)[..., None, None]


@BOTH_WAYS
def test_without_data_in_the_way_the_curve_is_that_of_the_aligned_channel(time_division):
    """Two symbols share the energy ρ·T = 1, so each has 3 dB less."""
    task = {"function": "max", "num_levels": 4, "channel": AWGN()}
    options = {"known_data": not time_division, "time_division": time_division}
    beside = link_with(3, 1, split=0.25, computing_slots=2, **options, **task)
    alone = metrics(AirCompLink(3, 1, 2, **task), 3, 8192)["nmse"]
    assert metrics(beside, 6.02, 8192)["nmse"] == pytest.approx(alone, rel=0.1)


@BOTH_WAYS
@pytest.mark.parametrize(
    "options",
    [
        {"precoder": aircomp.JointMMSE(aircomp.Beamformer(iterations=1), iterations=2)},
        {"estimate_error": 0.05},
        {"num_pilots": 5},
        {"channel": Jakes(doppler=0.1)},
    ],
)
def test_the_decoder_is_told_the_true_noise(options, time_division):
    roles = ["both", "data", "computing", "computing", "computing"]
    options = options | {"roles": roles, "time_division": time_division, "computing_slots": 2}
    link = link_with(5, 3, split=0.3, function_code=Spy(), known_data=True, **options)
    blocks = draw(link, 15, 1024)
    with torch.no_grad():
        link(blocks)
    sums, noise_var = link.function_code.told
    error = sums - blocks.values[:, [0, 2, 3, 4]].sum(1, keepdim=True)
    assert (error.abs().square() / noise_var).mean().item() == pytest.approx(1, abs=0.15)


@BOTH_WAYS
@pytest.mark.parametrize("num_bits", [0, 50, 700])
def test_send_delivers_the_bits_and_each_function(num_bits, time_division):
    roles, values, bits = ["both", "data", "both", "both"], levels(4, 3, 5), bits_of(4, num_bits)
    options = {"function": ["max", "median"], "num_levels": 4, "time_division": time_division}
    link = link_with(4, 24, split=0.01, roles=roles, **options)
    values[1] = 7  # of a user who sends none
    out = link.send(bits, values, 40, generator=torchicc.stream(0, "send"))
    sent = values[[0, 2, 3]]
    exact = torch.stack((sent.amax(0), sent.median(0).values), -1)
    torch.testing.assert_close(out.function, exact, atol=0.01, rtol=0)
    assert torch.equal(out.llr > 0, bits.bool())
    assert link.send(bits, None, 40).llr.shape == bits.shape


def test_the_evidence_of_repeats_adds_up():
    task = {"function": "max", "num_levels": 4, "channel": AWGN(), "time_division": True}
    link, values = link_with(2, 1, split=0.25, **task), levels(2, 2000)
    with torch.no_grad():
        out = link.send(bits_of(2, 8 * 8000), values, 0, generator=torchicc.stream(0, "send"))
    error = (out.function - values.amax(0)).square().mean().item()
    assert error == pytest.approx(metrics(link, 6.02, 4096)["mse"], rel=0.15)


@BOTH_WAYS
def test_a_learned_code_has_a_gradient_and_is_saved(time_division, tmp_path):
    code = aircomp.LearnedMap(aircomp.Bumps())
    link = link_with(function="max", num_levels=4, function_code=code, time_division=time_division)
    link(draw(link, 5, 16)).losses["function"].sum().backward()
    assert code.offset.grad.abs().sum() > 0
    code.offset.data += 0.1 * code.offset.grad.sign()
    torchicc.save(link, tmp_path / "link.pt")
    assert metrics(torchicc.load(tmp_path / "link.pt"), 5, 16) == metrics(link, 5, 16)


@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize(("slots", "computing_slots"), [(2, None), (5, None), (5, 2)])
def test_time_division_has_the_rate_and_the_power_of_superposition(order, slots, computing_slots):
    sizes = {"slots": slots, "split": 0.3, "order": order, "roles": ["both", "data", "computing"]}
    link = link_with(3, **sizes, time_division=True, computing_slots=computing_slots)
    assert link.rate == link_with(3, **sizes).rate
    blocks = draw(link, 0, 4096)
    power = link.transmit(link.bits_of(blocks), blocks.values).abs().square().mean(0)
    assert power.mean(1).tolist() == pytest.approx([1, 1, 1], abs=0.05)
    assert power[0, : computing_slots or 1].sum().item() / slots == pytest.approx(0.3, rel=0.05)


def test_time_division_has_its_closed_forms():
    """Slots of 4, 4 and 16 points share the energy 4·(1 − ρ) as 1 : 1 : 5."""
    receiver = TwoStageReceiver(LMMSE(qam(4)))
    link = link_with(1, 1, split=0.3, channel=AWGN(), receiver=receiver, time_division=True)
    measured = metrics(link, 10, 16384)
    nearest = norm.sf(math.sqrt(10 * 4 * 0.7 / 7))
    assert measured["ber"] == pytest.approx((1 + 0.75) / 2 * nearest, rel=0.06)
    assert measured["mse"] == pytest.approx(1 / (1 + 10 * 4 * 0.3), rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"slots": 324, "code": 648},
        {"slots": 8, "num_pilots": 2, "estimator": DataAidedEstimator()},
        {
            "channel": Jakes(doppler=0.1),
            "precoder": aircomp.JointMMSE(iterations=1),
            "computing_slots": 2,
        },
        {"function": aircomp.Stack(["mean", "euclidean_norm"]), "value_range": [0, 1], "slots": 5},
        {"transmit_chain": Rapp(15)},
    ],
)
def test_time_division_composes_with_the_other_stages(options):
    measured = metrics(link_with(split=0.3, time_division=True, **options), 30, 4)
    assert measured["ber"] == 0
    assert measured["mse"] < 0.01


class Adaptive(Spy):
    def encode(self, task, values, noise_var):
        return super().encode(task, values, noise_var) / (1 + noise_var[..., None])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"function_code": aircomp.ModuloCode()}, ValueError, "for AirCompLink"),
        ({"function_code": Adaptive()}, ValueError, "noise_var is NaN"),
        ({"num_levels": 4}, ValueError, "function_code too"),
        ({"function": "max", "computing_slots": 3}, ValueError, "multiple of computing_slots"),
        ({"computing_slots": 1}, ValueError, "needs time_division"),
        ({"time_division": True, "computing_slots": 3}, TooLargeError, "at least 6"),
    ],
)
def test_what_does_not_suit_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        metrics(link_with(**options), 10, 2)


def test_time_division_refuses_another_receiver():
    link = link_with(time_division=True)
    with pytest.raises(ValueError, match="build a new link"):
        link.receiver = TwoStageReceiver(LMMSE(qam(4)))


def test_send_says_when_the_values_take_more_power():
    link = link_with(function="max", num_levels=4, function_code=aircomp.Exponentials(8.0, 1.0))
    with pytest.warns(UserWarning, match="times the power"):
        link.send(None, torch.ones(2, 64), 10)
