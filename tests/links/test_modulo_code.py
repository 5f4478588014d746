"""Sums in several slots: repetition, and refinement modulo a lattice."""

import math

import pytest
import torch

import torchicc
from torchicc import lattices
from torchicc.aircomp import Beamformer, JointMMSE, ModuloCode, Repetition
from torchicc.channels import AWGN, Jakes, Rayleigh
from torchicc.hardware import ADC
from torchicc.links import AirCompLink


def aligned(slots, code=None, users=4, **options):
    code = ModuloCode() if code is None else code
    return AirCompLink(users, 1, slots, channel=AWGN(), function_code=code, **options)


def fading(code, channel=None):
    precoder = JointMMSE(Beamformer(iterations=1), iterations=1)
    return AirCompLink(2, 6, 3, channel=channel, precoder=precoder, function_code=code)


def draw(link, snr_db, blocks):
    return link.draw(torch.full((blocks,), float(snr_db)), generator=torchicc.stream(0, "test"))


@torch.no_grad()
def mse(link, snr_db, blocks=4096):
    return link(draw(link, snr_db, blocks)).metrics["mse"].mean().item()


def gaussian(*shape, dtype=torch.complex64):
    return torch.randn(shape, dtype=dtype, generator=torchicc.stream(0, "values"))


@torch.no_grad()
def send(link, values, snr_db):
    return link.send(values, snr_db, generator=torchicc.stream(0, "send"))


def test_repetition_has_its_closed_form():
    assert mse(aligned(4, Repetition()), 0) == pytest.approx(1 / (4 + 1 / 4), rel=0.05)


@pytest.mark.parametrize("channel", [Rayleigh(), Jakes(doppler=0)])
def test_repetition_under_fading_is_one_slot_with_the_energy_of_all(channel):
    repeated = AirCompLink(20, 1, 4, channel=channel, function_code=Repetition())
    expected = mse(AirCompLink(20, 1, 1), 10 * math.log10(4))
    assert mse(repeated, 0) == pytest.approx(expected, rel=0.08)


def test_the_gain_control_allows_for_users_who_are_alike():
    values = gaussian(1, 512).expand(16, -1)
    out = send(aligned(2, Repetition(), users=16, receive_chain=ADC(bits=8)), values, 30)
    assert (out.function / 16 - values[0]).abs().square().mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("slots", "most"), [(2, 6.2e-4), (4, 4.6e-6)])
def test_the_modulo_beats_repetition_by_orders(slots, most):
    assert mse(aligned(slots, users=20), 20) < most


def test_the_scale_is_near_the_best_of_a_search():
    """Two slots by the textbook: error N²m²/3, and a wrap with probability 2Q(m) on each axis."""
    noise, m = 1e-3, torch.linspace(2, 7, 500, dtype=torch.float64)
    shrinkage = noise * m**2 / 3
    curve = noise * shrinkage + (m / math.sqrt(2)).erfc() * 4 * m**2 * noise * (1 - shrinkage)
    assert mse(aligned(2), 30, 16384) == pytest.approx(curve.min().item(), rel=0.04)


def test_wraps_too_rare_to_be_drawn_are_counted():
    link = aligned(4, ModuloCode(scale=[1.1, 1, 1]))
    blocks = draw(link, 25, 8192)
    with torch.no_grad():
        outcome = link(blocks)
        drawn = link._transmit_and_receive(blocks).function[..., 0] - blocks.values.sum(1)
    counted = outcome.metrics["nmse"].mean().item()
    assert counted == pytest.approx(outcome.losses["function"].mean().item(), rel=0.1)
    assert outcome.metrics["mse"].mean() > 2 * drawn.abs().square().mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: aligned(3, ModuloCode(scale=1.4), max_phase_deg=5, estimate_error=1e-3),
        lambda: aligned(8, ModuloCode(lattices.E8(), scale=1.3)),
        lambda: fading(ModuloCode(scale=[1, 1.9]), Jakes()),
    ],
)
def test_the_weights_are_unbiased_where_wraps_are_common(make):
    link = make()
    blocks = draw(link, 15, 4096)
    with torch.no_grad():
        weighted = link(blocks).metrics["mse"]
        drawn = link._transmit_and_receive(blocks).function[..., 0] - blocks.values.sum(1)
    difference = weighted - drawn.abs().square().mean(1)
    doubt = difference.std() / math.sqrt(len(difference))
    assert difference.mean().abs() < 3.5 * doubt < 0.4 * weighted.mean()


def test_e8_beats_the_square_lattice_in_equal_slots_for_each_sum():
    assert mse(aligned(12, ModuloCode(lattices.E8())), 20, 1024) < 0.5 * mse(aligned(3), 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    "lattice",
    [None, lattices.A2(), lattices.D(3), lattices.E8(), lattices.Lattice([[2 + 1j]])],
)
def test_every_slot_keeps_the_power_limit(lattice):
    code = ModuloCode(lattice)
    link = aligned(12, code)
    values = gaussian(1024, 4, link.values_per_block)
    for noise in (0.01, 0.1, 0.16, 1.0):
        power = code.encode(link.task, values, torch.tensor([noise])).abs().square().mean((0, 1))
        assert power.max() < 1.05
        assert noise > 0.01 or power.min() > 0.95
    assert mse(link, 20, 64) < 1e-4


def test_in_strong_noise_it_repeats():
    assert mse(aligned(4), 3) == pytest.approx(mse(aligned(4, Repetition()), 3), rel=1e-4)


def test_fading_and_a_precoder():
    assert mse(fading(ModuloCode()), 15, 256) < 0.05 * mse(fading(Repetition()), 15, 256)


def test_an_interval_allows_for_a_wrap_that_phase_errors_cause():
    link = aligned(3, max_phase_deg=2)
    outcome = link(draw(link, 30, 4))
    variance = float(outcome.metrics["mse"].sum() / outcome.metrics["nmse"].sum())
    assert outcome.miss["mse"] > 1e-2
    assert outcome.miss["nmse"] == pytest.approx(outcome.miss["mse"] / variance)
    assert not aligned(3)(draw(link, 30, 4)).miss


PAYLOADS = {
    "real with an offset": lambda: 1e3 + 50 * gaussian(4, 63, 65, dtype=torch.float32),
    "tiny and complex": lambda: 1e-12 * gaussian(4, 4000),
    "heavy tails": lambda: gaussian(4, 4000, dtype=torch.float32) ** 7,
    "one peak": lambda: torch.eye(1, 4000).expand(4, -1),
    "all alike": lambda: gaussian(1, 4000).expand(4, -1),
}


@pytest.mark.parametrize("payload", PAYLOADS)
def test_send_gives_the_curve_for_any_values(payload):
    values, link = PAYLOADS[payload](), aligned(2, ModuloCode(scale=0.75))
    out = send(link, values, 20)
    assert (out.function.shape, out.function.dtype) == (values.shape[1:], values.dtype)
    strongest = values.flatten(1).var(1).max()
    error = ((out.function - values.sum(0)) / strongest.sqrt()).abs().square().mean()
    assert error.item() == pytest.approx(mse(link, 20), rel=0.1)
    assert out.power.max().item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("shape", [(), (0,), (1,), (5,)])
@pytest.mark.parametrize("snr_db", [50, math.inf])
def test_short_payloads_and_no_noise(shape, snr_db):
    values = gaussian(4, *shape, dtype=torch.float32)
    link = aligned(32, ModuloCode(lattices.E8()), function="mean")
    torch.testing.assert_close(send(link, values, snr_db).function, values.mean(0))


def test_users_who_are_alike_lose_nothing_to_shrinkage():
    values = gaussian(1, 2000).expand(20, -1)
    out = send(aligned(2, users=20), values, -10)
    assert (out.function - values.sum(0)).abs().square().mean() < 5.5


def test_aggregate_takes_the_link():
    models = [{"w": 3 + row} for row in gaussian(4, 500, dtype=torch.float32)]
    mean = torchicc.aggregate(aligned(4), models, 20, generator=torchicc.stream(0, "mean"))
    assert (mean["w"] - sum(model["w"] for model in models) / 4).abs().max() < 3e-3


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    link = aligned(3).double()
    values = gaussian(4, 1, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda v: link.send(v, 20, generator=torchicc.stream(0, "send")).function, values
    )
    blocks = draw(link, 15, 2)

    def loss(raw):
        weights = {"function_code.scale.raw": raw}
        return torch.func.functional_call(link, weights, (blocks,)).losses["function"].log()

    assert torch.autograd.gradcheck(loss, torch.tensor([0.1, -0.1]).double().requires_grad_())


def test_a_checkpoint_keeps_each_scale(tmp_path):
    link = aligned(12, ModuloCode(lattices.E8()))
    link.function_code.scale.raw.data += torch.tensor([0.1, -0.2])
    torchicc.save(link, tmp_path / "link.pt")
    assert mse(torchicc.load(tmp_path / "link.pt"), 15, 16) == mse(link, 15, 16)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: aligned(2, function="max"), '"sum" or "mean"'),
        (lambda: aligned(2, value_range=[0, 1]), "send scales"),
        (lambda: aligned(2, peak_power=4), "peak_power"),
        (lambda: aligned(4, ModuloCode(lattices.E8())), "4 sums at once"),
        (lambda: aligned(4, ModuloCode(scale=[1, 1])), "the link needs 3"),
        (lambda: ModuloCode(lattices.Lattice([[1, 1]])), "fill its space"),
        (lambda: ModuloCode(lattices.Scaled(lattices.A2(), 2, trainable=True)), "must be fixed"),
    ],
)
def test_what_does_not_suit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
