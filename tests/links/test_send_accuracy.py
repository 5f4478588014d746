"""`send` gives the link's own curve whatever the values are, and says when a floor limits it."""

import functools
import math
import warnings

import pytest
import torch
from torch import nn

import torchicc
from torchicc import stream
from torchicc.aircomp import FullPower
from torchicc.hardware import ADC
from torchicc.links import AirCompLink, AnalogLink, ICCLink
from torchicc.links.conditioning import coherence

USERS, COUNT = 8, 2411


@functools.cache
def payloads():
    torch.manual_seed(0)
    shape = USERS, COUNT
    network = nn.Sequential(nn.Linear(40, 50), nn.ReLU(), nn.Linear(50, 7))
    inputs = torch.randn(USERS, 64, 40) * torch.logspace(-2, 1, 40)
    with torch.enable_grad():
        losses = [nn.functional.cross_entropy(network(x), x[:, -7:].argmax(1)) for x in inputs]
        gradients = [torch.autograd.grad(loss, list(network.parameters())) for loss in losses]
    return {
        "gaussian": torch.randn(shape),
        "complex": torch.randn(shape, dtype=torch.complex64),
        "laplace": torch.distributions.Laplace(0, 1).sample(shape),
        "student": torch.distributions.StudentT(3.0).sample(shape),
        "sparse": torch.randn(shape) * (torch.rand(shape) < 0.01),
        "offset": 1000 + torch.randn(shape),
        "alike": torch.randn(COUNT) + 0.1 * torch.randn(shape),
        "gradients": torch.stack([nn.utils.parameters_to_vector(g) for g in gradients]),
    }


LINKS = {"analog": lambda: torchicc.pretrained("analog"), "precoded": lambda: AirCompLink(USERS)}


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def send(link, values, snr_db, bits=None):
    payload = (bits, values) if link.carries_bits else (values,)
    return link.send(*payload, snr_db, generator=stream(0, "send"))


@functools.cache
def own_curve(name, snr_db):
    link = LINKS[name]()
    draw = link.draw(torch.full((3000,), float(snr_db)), generator=stream(0, "test"))
    return link(draw).metrics["mse"].mean()


@pytest.mark.slow
@pytest.mark.parametrize("kind", payloads())
@pytest.mark.parametrize("name", LINKS)
def test_any_values_have_the_error_of_the_links_own(name, kind):
    values, bits = payloads()[kind], torch.randint(2, (USERS, 500))
    with warnings.catch_warnings(action="error"):
        out = send(LINKS[name](), values, 15, bits)
    mse = (out.function - values.sum(0)).abs().square().mean()
    assert 0.4 < mse / values.var(1).max() / own_curve(name, 15) < 1.25
    assert name != "analog" or torch.equal(out.llr > 0, bits.bool())


@pytest.mark.parametrize("kind", ["sparse", "gradients", "offset"])
@pytest.mark.parametrize("options", [{}, {"num_pilots": 8}, {"value_range": (0, 1)}])
def test_without_bits_and_noise_the_sum_is_exact(kind, options):
    values = payloads()[kind][:, :501]
    error = send(AnalogLink(**options), values, math.inf).function - values.sum(0)
    assert error.norm() < 1e-3 * (values.sum(0) - values.sum(0).mean()).norm()


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("values", [torch.ones(USERS, 500), 1 + torch.rand(USERS, 1)])
def test_the_side_information_does_not_give_the_sum_away(name, values):
    error = send(LINKS[name](), values, -40).function - values.sum(0)
    assert error.abs().mean() > 0.8 * USERS


@pytest.mark.parametrize("size", [1e-30, 1e-10, 1e25])
@pytest.mark.parametrize("kind", ["offset", "sparse"])
def test_the_size_of_the_values_changes_nothing(kind, size):
    link, values = AirCompLink(USERS, 1, 16), payloads()[kind]
    found, expected = send(link, size * values, 10).function / size, send(link, values, 10).function
    torch.testing.assert_close(found, expected, atol=3e-3, rtol=0)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_value_that_is_not_finite_is_refused_anywhere_in_a_long_payload(bad):
    values = torch.randn(USERS, 20001)
    values[3, 17] = bad
    with pytest.raises(ValueError, match="values must be finite"):
        send(AirCompLink(USERS, 1, 64), values, 10)


@pytest.mark.parametrize(
    "link",
    [
        AirCompLink(USERS, precoder=FullPower()),
        AirCompLink(USERS, max_phase_deg=40),
        AnalogLink(USERS, 4),
        AnalogLink(USERS, estimate_error=0.1),
        ICCLink(),
    ],
)
def test_send_says_when_a_floor_limits_it_and_not_when_the_noise_does(link):
    values = payloads()["gaussian"][: link.num_users, :300]
    for _ in range(2):
        with pytest.warns(UserWarning, match="error floor limits the result"):
            send(link, values, 40)
    if getattr(link, "num_antennas", 0) != 4 and not isinstance(link, ICCLink):
        with warnings.catch_warnings(action="error"):
            send(link, values, -20)


def test_the_floor_of_the_datas_decisions_is_there_only_with_data():
    link, values = AnalogLink(), payloads()["gaussian"][:, :600]
    with warnings.catch_warnings(action="error"):
        send(link, values, 30)
    with pytest.warns(UserWarning, match="error floor .* lower split"):
        send(link, values, 30, torch.randint(2, (USERS, 2400)))


def test_a_floor_is_found_in_a_later_call_and_behind_a_payloads_zeros():
    link, values = AnalogLink(), payloads()["gaussian"][:, :600]
    send(link, values, 30, torch.ones(USERS, 1))
    with pytest.warns(UserWarning, match="error floor"):
        send(link, values, 60, torch.randint(2, (USERS, 2400)))
    padded = torch.cat((torch.zeros(USERS, 20000), torch.randn(USERS, 20000)), 1)
    with pytest.warns(UserWarning, match="error floor"):
        send(AirCompLink(USERS, 1, 16, estimate_error=0.1), padded, 60)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse", "alike"])
@pytest.mark.parametrize("chain", ["transmit_chain", "receive_chain"])
def test_a_converter_clips_no_more_of_any_values_than_of_the_links_own(chain, kind):
    link, values = AirCompLink(USERS, 4, 4, **{chain: ADC(8)}), payloads()[kind]
    own = link(link.draw(torch.full((500,), 30.0))).metrics["mse"].mean()
    mse = (send(link, values, 30).function - values.sum(0)).square().mean()
    assert mse / values.var(1).max() < 2 * own


def test_how_alike_the_users_are_is_not_judged_by_one_column():
    kernels = torch.randn(64, 64, 9).index_fill(2, torch.tensor(0), 0).flatten().expand(USERS, -1)
    assert coherence(kernels, 0.0, kernels.std()) == pytest.approx(USERS, rel=0.1)
