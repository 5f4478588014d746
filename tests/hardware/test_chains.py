import logging
import math

import pytest
import torch
from torch import nn

import torchicc
from torchicc import stream
from torchicc.aircomp import JointMMSE, OptimalPower, TruncatedInversion, UniformForcing
from torchicc.channels import AWGN, Jakes, RealGaussian
from torchicc.detection import LMMSE
from torchicc.execution import configure
from torchicc.hardware import ADC, FrequencyOffset, IQImbalance, PhaseNoise, Rapp, TimingOffset
from torchicc.links import (
    AirCompLink,
    AnalogLink,
    Assumptions,
    CoherentVote,
    ICCLink,
    MIMOLink,
    NonCoherentVote,
    Pilots,
    Superposition,
)
from torchicc.modulation import psk, qam
from torchicc.simulation import batches, simulate

LINKS = {
    "icc": lambda **radios: ICCLink(transmitter=Superposition(split=0.2), **radios),
    "analog": lambda **radios: AnalogLink(2, 4, **radios),
    "precoded": lambda **radios: AnalogLink(2, 4, precoder=JointMMSE(), **radios),
    "mimo": lambda **radios: linear(2, 4, 3, **radios),
    "pilots": lambda **radios: linear(2, 4, 3, num_pilots=2, **radios),
    "sums": lambda **radios: AirCompLink(3, 2, 2, **radios),
    "code": lambda **radios: AirCompLink(3, function="max", num_levels=3, **radios),
    "votes": lambda **radios: CoherentVote(4, **radios),
    "tones": lambda **radios: NonCoherentVote(4, **radios),
}
each_link = pytest.mark.parametrize("make", LINKS.values(), ids=LINKS)


def linear(*sizes, **options):
    return MIMOLink(*sizes, detector=LMMSE(qam(4)), **options)


class Gain(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, x):
        return self.gain * x


class RandomPhase(nn.Module):
    def forward(self, x):
        return x * torch.exp(3j * torch.randn(*x.shape[:-1], 1))


def draw_of(link, snr_db=8.0, blocks=64):
    return link.draw(torch.full((blocks,), snr_db), generator=stream(0, "test"))


@torch.no_grad()
def mean_of(link, metric, snr_db, blocks):
    return link(draw_of(link, snr_db, blocks)).metrics[metric].mean().item()


@pytest.mark.slow
@each_link
def test_chains_leave_the_draws_alone_and_forward_deterministic(make):
    link = make(transmit_chain=[Rapp(), RandomPhase()], receive_chain=[PhaseNoise(), ADC(6)])
    draw = draw_of(link)
    torch.testing.assert_close(list(batches.tensors(draw)), list(batches.tensors(draw_of(make()))))
    state = torch.get_rng_state()
    first = link(draw).metrics
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(1)
    torch.testing.assert_close(link(draw).metrics, first, atol=0, rtol=0)


def test_each_part_of_a_draw_has_offsets_of_its_own():
    link = linear(2, 2, transmit_chain=FrequencyOffset(0.1))
    phases = []
    link.transmit_chain.register_forward_hook(lambda _, x, y: phases.append((y / x[0]).angle()))
    for start in (0, 8):
        link(batches.cut(draw_of(link), start, start + 8))
    assert (phases[0] - phases[1]).abs().mean() > 0.1


@pytest.mark.slow
@each_link
def test_a_louder_amplifier_changes_nothing(make):
    plain, loud = make().double(), make(transmit_chain=Gain(3.0)).double()
    configure(nn.ModuleList([plain, loud]), backend="tensor")
    draw = draw_of(plain)
    outcome = loud(draw)
    torch.testing.assert_close(outcome.metrics, plain(draw).metrics, atol=1e-5, rtol=1e-4)
    assert loud.snr_axis == plain.snr_axis
    if outcome.losses:
        sum(outcome.losses.values()).sum().backward()
        assert loud.transmit_chain.gain.grad.abs() < 1e-3


def test_send_reports_the_power_that_is_radiated():
    bits = torch.randint(2, (2, 40_000), generator=stream(0, "bits"))
    options = {"detector": LMMSE(qam(16))}
    at_output = MIMOLink(2, 2, transmit_chain=[Rapp(0), Gain(5.0)], **options)
    at_saturation = MIMOLink(2, 2, transmit_chain=Rapp(3, snr_counts="saturation"), **options)
    expected = Rapp(3)(qam(16).points).abs().square().mean().item() / 10**0.3
    for link, power in ((at_output, 1), (at_saturation, expected)):
        delivered = link.send(bits, 10, generator=stream(0, "send"))
        assert delivered.power.tolist() == pytest.approx([power] * 2, rel=0.015)
    assert "saturation" in at_saturation.snr_axis and "saturation" not in at_output.snr_axis
    at_saturation.transmit_chain = [Rapp(3)]
    assert at_saturation.snr_axis == at_output.snr_axis


@pytest.mark.filterwarnings("ignore:this link's error floor")
def test_users_below_their_power_limit_cannot_be_amplified_beyond_it():
    class Inverting(nn.Module):
        def forward(self, x):
            return x / (0.01 + x.abs().square())

    link = AirCompLink(8, transmit_chain=Inverting())
    values = torch.randn(8, 4000, generator=stream(0, "values"))
    assert link.send(values, 30, generator=stream(0, "send")).power.max() < 1.03


def test_back_off_costs_snr_if_saturation_is_counted():
    link = linear(1, 1, 100, channel=AWGN(), transmit_chain=Rapp(6, snr_counts="saturation"))
    snr = 10 / math.sqrt(1 + 10**1.2)
    expected = math.erfc(math.sqrt(snr / 2)) / 2
    assert mean_of(link, "ber", 10.0, 500) == pytest.approx(expected, rel=0.04)


def test_by_hand_the_chains_act_in_radiate_and_capture():
    link = linear(2, 4, 3, num_pilots=2, transmit_chain=Rapp(0), receive_chain=ADC(2))
    draw = draw_of(link)
    bits = link.bits_of(draw)
    y, _, noise_var = link.propagate(link.radiate(link.transmit(bits)), draw.propagation)
    llr = link.receive(link.capture(y, noise_var), noise_var=noise_var).llr
    torch.testing.assert_close(((llr > 0) != bits).float().mean((1, 2)), link(draw).metrics["ber"])


@pytest.mark.parametrize(("snr_db", "mse"), [(-10, 0.36213), (0, 0.14789), (10, 0.14732)])
def test_the_one_bit_channel_estimate_has_the_published_error(snr_db, mse):
    """Atzeni and Tölli (2022): four users, and the first columns of the 32-point DFT."""
    sequences = torch.exp(2j * math.pi * torch.arange(4)[:, None] * torch.arange(32) / 32)
    link = linear(4, 64, num_pilots=32, pilots=Pilots(sequences), receive_chain=ADC(1))
    per_antenna_db = snr_db + 10 * math.log10(4)
    assert mean_of(link, "channel_nmse", per_antenna_db, 200) == pytest.approx(mse, rel=0.02)


def test_a_tracker_is_told_the_offsets():
    def link(**options):
        pilots = {"num_pilots": 8, "pilots": Pilots(groups=4)}
        return linear(2, 4, 24, transmit_chain=FrequencyOffset(0.008), **pilots, **options)

    told, ignorant = link(), link(assumptions=Assumptions("ideal"))
    assert (
        mean_of(told, "channel_nmse", 20.0, 200) < mean_of(ignorant, "channel_nmse", 20.0, 200) / 5
    )


@pytest.mark.parametrize("end", ["transmit_chain", "receive_chain"])
def test_pilots_take_up_a_users_own_constant_phase(end):
    link = linear(2, 4, 8, num_pilots=4, **{end: RandomPhase()})
    assert mean_of(link, "ber", 5.0, 1000) == pytest.approx(
        mean_of(linear(2, 4, 8, num_pilots=4), "ber", 5.0, 1000), rel=0.15
    )


def test_the_gain_control_follows_an_earlier_stage():
    plain, amplified = (linear(2, 4, receive_chain=[Gain(g), ADC(2)]) for g in (1.0, 30.0))
    draw = draw_of(plain)
    torch.testing.assert_close(amplified(draw).losses, plain(draw).losses, atol=1e-3, rtol=1e-3)


def test_phase_errors_leave_a_sum_its_closed_form_error():
    sigma = 0.5
    link = AirCompLink(8, channel=AWGN(), transmit_chain=FrequencyOffset(sigma / (2 * math.pi)))
    assert mean_of(link, "mse", 60.0, 20_000) / 8 == pytest.approx(
        1 - math.exp(-(sigma**2)), rel=0.03
    )


@pytest.mark.filterwarnings("ignore:this link's error floor")
def test_an_unbiased_sum_stays_unbiased():
    radios = {"transmit_chain": [Rapp(0), FrequencyOffset(0.05)], "receive_chain": ADC(2)}
    link = AirCompLink(8, channel=AWGN(), precoder=UniformForcing(), **radios)
    values = torch.randn(8, 20_000, generator=stream(0, "values"))
    total = link.send(values, 30, generator=stream(0, "send")).function
    assert total @ values.sum(0) / values.sum(0).square().sum() == pytest.approx(1, abs=0.02)


def test_a_receiver_can_be_told_a_wrong_noise_or_doppler():
    right, wrong = linear(1, 1), linear(1, 1, assumptions=Assumptions(noise_offset_db=3))
    y, h = torch.tensor([[0.3 - 0.2j]]), torch.tensor([[1 + 0j]])
    torch.testing.assert_close(wrong.receive(y, h, 1.0).llr, right.receive(y, h, 10**0.3).llr)

    pilots = {"num_pilots": 4, "pilots": Pilots(groups=2)}
    slow = linear(2, 4, 12, channel=Jakes(doppler=0.001), **pilots)
    fooled = linear(
        2,
        4,
        12,
        channel=Jakes(doppler=0.03),
        assumptions=Assumptions(channel=Jakes(doppler=0.001)),
        **pilots,
    )
    y = torch.randn(4, 16, dtype=torch.complex64, generator=stream(0, "y"))
    torch.testing.assert_close(fooled.receive(y, noise_var=0.1), slow.receive(y, noise_var=0.1))


def test_chains_are_saved_with_the_link(tmp_path):
    link = ICCLink(
        transmit_chain=[Gain(2.0), Rapp(1, snr_counts="saturation"), FrequencyOffset(0.01)],
        assumptions=Assumptions("bussgang", noise_offset_db=1),
    )
    link.receive_chain = [IQImbalance(), ADC(3)]
    torchicc.save(link, tmp_path / "link.pt")
    loaded = torchicc.load(tmp_path / "link.pt", allow=[Gain])
    assert loaded.snr_axis == link.snr_axis
    torch.testing.assert_close(loaded(draw_of(link)).metrics, link(draw_of(link)).metrics)


def test_importance_sampling_says_that_it_does_not_apply(caplog):
    links = {"coarse": linear(1, 2, receive_chain=ADC(1))}
    with caplog.at_level(logging.WARNING):
        simulate(links, [0], max_blocks=64, sampling="importance", progress=False)
    assert "coarse is simulated without importance sampling, since its chains" in caplog.text


@pytest.mark.parametrize(
    "make",
    [
        lambda **radios: AirCompLink(8, estimate_error=0.05, **radios),
        lambda **radios: AirCompLink(8, precoder=TruncatedInversion(threshold=0.1), **radios),
        lambda **radios: AnalogLink(2, 4, 16, estimate_error=0.05, known_data=True, **radios),
        lambda **radios: AnalogLink(
            4, 1, estimate_error=0.05, precoder=OptimalPower(), known_data=True, **radios
        ),
        lambda **radios: AnalogLink(
            4, 1, precoder=TruncatedInversion(threshold=0.1), known_data=True, **radios
        ),
    ],
)
def test_a_linear_amplifier_far_from_saturation_only_shifts_the_curve(make):
    backed_off = make(transmit_chain=Rapp(30, snr_counts="saturation"))
    configure(backed_off, backend="tensor")
    expected = mean_of(configure(make(), backend="tensor"), "mse", 15.0, 64)
    assert mean_of(backed_off, "mse", 45.0, 64) == pytest.approx(expected, rel=1e-3)


def test_a_stage_that_writes_to_its_input_gains_no_power():
    class InPlace(nn.Module):
        def forward(self, x):
            return x.mul_(3)

    bits = torch.randint(2, (2, 100), generator=stream(0, "bits"))
    power = linear(2, 2, transmit_chain=InPlace()).send(bits, 10).power
    assert power.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("gain_db", [-10, 10])
@pytest.mark.parametrize("channel", [None, AWGN()])
def test_the_power_limit_holds_at_any_phase_of_the_precoder(gain_db, channel):
    link = CoherentVote(3, channel=channel, transmit_chain=IQImbalance(gain_db, 0))
    votes = torch.randn(3, 500, generator=stream(0, "votes"))
    assert link.send(votes, 0, generator=stream(0, "send")).power.max() < 1.03


def test_a_users_converter_has_fixed_levels():
    link = MIMOLink(1, 1, detector=LMMSE(qam(16)), transmit_chain=ADC(1))
    x = link.radiate(qam(16).points[:, None, None])
    torch.testing.assert_close(x.abs(), torch.ones(16, 1, 1), atol=0.01, rtol=0)


@pytest.mark.parametrize("shared", [False, True])
def test_a_sum_has_its_best_scale_behind_the_antennas_phase_noise(shared):
    """Each of N antennas keeps μ of the sum, and the rest averages out unless they share it."""
    variance, antennas = 0.5, 8
    noise = PhaseNoise(variance / (2 * math.pi), shared=shared)
    link = AirCompLink(1, antennas, channel=AWGN(), receive_chain=noise)
    kept = math.exp(-variance)
    rest = (1 - kept) / (1 if shared else antennas)
    assert mean_of(link, "mse", 40.0, 16_000) == pytest.approx(rest / (kept + rest), rel=0.06)


def test_a_code_is_told_what_offsets_cost_in_each_slot():
    link = AirCompLink(3, 1, 4, function="max", num_levels=3, transmit_chain=TimingOffset(0.02))
    told = link.precode(torch.ones(1, 3) + 0j, 1e-6).mse
    variance = (2 * math.pi * 0.02 * torch.arange(1, 5)).square()
    torch.testing.assert_close(told, 3 * variance.expm1(), atol=1e-4, rtol=1e-3)


@pytest.mark.slow
@torch.no_grad()
def test_a_compiled_link_has_the_same_radios():
    link = AirCompLink(3, transmit_chain=[Rapp(0), FrequencyOffset(0.05)])
    draw = draw_of(link)
    compiled = torch.compile(link, backend="eager")
    torch.testing.assert_close(compiled(draw).metrics, link(draw).metrics)


def test_bad_chains_are_refused():
    with pytest.raises(TypeError, match="got the class ADC; call it"):
        ICCLink(receive_chain=ADC)
    with pytest.raises(TypeError, match="transmit_chain must be an nn.Module"):
        ICCLink(transmit_chain=[torch.tanh])
    with pytest.raises(ValueError, match="put it last"):
        ICCLink(transmit_chain=[Rapp(snr_counts="saturation"), Gain(2.0)])
    with pytest.raises(ValueError, match="of a transmit_chain only"):
        ICCLink().receive_chain = Rapp(snr_counts="saturation")
    with pytest.raises(ValueError, match="set num_pilots"):
        ICCLink(assumptions=Assumptions(channel=Jakes()))
    flattening = ICCLink(receive_chain=nn.Flatten())
    with pytest.raises(ValueError, match="Flatten in receive_chain must return"):
        flattening(draw_of(flattening))
    real = MIMOLink(2, 2, constellation=psk(2), channel=RealGaussian(), receive_chain=ADC())
    with pytest.raises(ValueError, match="needs complex signals"):
        real(draw_of(real))
