import pytest
import torch

import torchicc
from torchicc.aircomp import (
    Beamformer,
    JointMMSE,
    Mean,
    Stack,
    Streams,
    Sum,
    Unaligned,
    UniformForcing,
    WeightedSum,
)
from torchicc.channels import TimeVarying
from torchicc.detection import LMMSE
from torchicc.links import AnalogLink, Superposition, TwoStageReceiver
from torchicc.links.precoding import FixedPhases
from torchicc.modulation import qam

WEIGHTS = [1.0, -2.0, 0.0, 0.5, 3.0, 1.0]


def source():
    return torchicc.stream(0, "precoded")


@torch.no_grad()
def metrics(link, snr_db, blocks):
    return link(link.draw(torch.full((blocks,), float(snr_db)), generator=source())).metrics


def forcing(power=1.0):
    return UniformForcing(Beamformer(8, starts=2), power=power)


def test_precoding_saves_the_sum_of_64_users_beside_8_data_users():
    transmitter = Superposition(roles=["data"] * 8 + ["computing"] * 64)
    plain, precoded = (
        metrics(AnalogLink(72, 16, transmitter=transmitter, precoder=precoder), 20, 64)
        for precoder in (None, JointMMSE(power=0.014))
    )
    assert precoded["mse"].mean() < plain["mse"].mean() / 100 and precoded["ber"].mean() < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"function": WeightedSum(WEIGHTS)},
        {"function": Stack([Mean(), WeightedSum(WEIGHTS)])},
        {"function": Stack([Mean(), WeightedSum(WEIGHTS)]), "channel": TimeVarying()},
        {"function": "geometric_mean", "value_range": [0.5, 2]},
    ],
)
def test_more_users_than_antennas_give_the_exact_function(options):
    transmitter = Superposition(split=[0.1, 0.2, 0.3, 0.4, 0.5, 0.6], num_users=6)
    link = AnalogLink(6, 2, transmitter=transmitter, precoder=forcing(), known_data=True, **options)
    assert metrics(link, 55, 20)["mse"].max() < 2e-3


def test_each_stream_is_aligned_on_its_own():
    streams = Streams([Sum(), Sum()], [0, 0, 0, 1, 1, 1])
    link, h = AnalogLink(6, 1, function=streams, precoder=forcing()), torch.randn(1, 6) + 0.5j
    arrived = (h * link.precode(h, 0.1)).view(2, 3)
    torch.testing.assert_close(arrived, arrived[:, :1].abs().expand(2, 3) + 0j)


def test_the_receiver_is_the_lmmse_one_for_the_precoded_layer():
    receiver = TwoStageReceiver(LMMSE(qam(4)))
    link = AnalogLink(3, 2, 1, receiver=receiver, precoder=forcing(0.5)).double()
    h, y = torch.randn(2, 4, dtype=torch.complex128, generator=source()).split(3, 1)
    b, bits = link.precode(h, 0.05), torch.zeros(3, 2)
    out = link.receive(y, h, 0.05, coefficients=b, bits=bits)
    data, computing = link.transmitter.amplitudes()
    layer = h * b * computing
    covariance = layer @ layer.mH + 0.05 * torch.eye(2)
    expected = LMMSE(qam(4))(y[:, 0], h * data, 0.05, noise_cov=layer @ layer.mH).llr
    torch.testing.assert_close(out.llr, expected, atol=1e-5, rtol=1e-5)
    rest = y - h @ link.transmit(bits, torch.zeros(3), coefficients=b)
    estimate = (layer.mH @ torch.linalg.solve(covariance, rest)).sum(0)
    torch.testing.assert_close(out.function, estimate, atol=1e-5, rtol=1e-5)


def test_unaligned_at_full_power_has_the_plain_link_s_combiner():
    plain, unaligned = (
        metrics(AnalogLink(4, 3, precoder=p, known_data=True, estimate_error=0.05), 10, 20)["mse"]
        for p in (None, Unaligned())
    )
    torch.testing.assert_close(unaligned, plain, atol=1e-4, rtol=1e-3)


def test_send_keeps_the_limit_and_trains_the_precoder(tmp_path):
    roles = ["data", "both", *["computing"] * 8]
    transmitter = Superposition(split=0.5, roles=roles)
    link = AnalogLink(10, 6, transmitter=transmitter, precoder=forcing(0.02), estimate_error=1e-5)
    values = torch.randn(10, 40, generator=source())
    bits = torch.randint(2, (10, 100), generator=source())
    out = link.send(bits, values, 45, generator=source())
    assert torch.equal(out.llr[:2] > 0, bits[:2] > 0) and "limit" in link.snr_axis
    assert out.power[0] == pytest.approx(1) and 0 < out.power[2:].max() < 0.02
    error = (out.function - values[1:].sum(0)).square().mean()
    error.backward()
    assert error < 0.01 and link.precoder.power.raw.grad < 0
    torchicc.save(link, tmp_path / "link.pt")
    torch.testing.assert_close(
        metrics(torchicc.load(tmp_path / "link.pt"), 9, 4), metrics(link, 9, 4)
    )


def test_missing_or_excessive_coefficients_are_refused():
    link, bits, values = AnalogLink(2, 2, precoder=forcing()), torch.zeros(2, 8), torch.ones(2)
    for coefficients, word in ((None, "precode"), ([[1, 2]], "at most 1"), ([1, 1], "row")):
        with pytest.raises(ValueError, match=word):
            link.transmit(bits, values, coefficients=coefficients)
    with pytest.raises(ValueError, match="no precoder"):
        AnalogLink(2, 2).precode(torch.eye(2), 0.1)


def test_fixed_phases_give_the_error_of_the_best_combiner_over_all_slots():
    transmitter = Superposition(roles=["data"] + ["computing"] * 7)
    precoder = FixedPhases(4, power=0.25)
    link = AnalogLink(8, 2, 4, transmitter=transmitter, precoder=precoder, known_data=True)
    h = link.draw(torch.full((4000,), 10.0), generator=source()).propagation.h[..., 1:]
    phases = 0.5 * torch.exp(2j * torch.pi * torch.arange(4)[:, None] * torch.arange(1, 8) / 4)
    stacked = (h * phases[:, None]).flatten(1, 2)
    covariance = torch.linalg.inv(torch.eye(7) + stacked.mH @ stacked / 0.1)
    least = covariance.sum((1, 2)).real.mean()
    assert metrics(link, 10, 4000)["mse"].mean() == pytest.approx(float(least), rel=0.06)
