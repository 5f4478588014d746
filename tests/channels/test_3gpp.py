"""The 3GPP channels: their law, and that Sionna draws them from our streams alone."""

import sys

import pytest
import torch

import torchicc
from torchicc import stream
from torchicc.channels import TDL, UMi, standard
from torchicc.limits import TooLargeError
from torchicc.links import MIMOLink

GRID = {"num_subcarriers": 3, "subcarrier_spacing": 60e3, "speed": 500.0}


@pytest.fixture
def phy():
    try:
        return standard._sionna()
    except ImportError:
        pytest.skip("needs the sionna extra")


def test_without_sionna_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(standard, "_sionna", standard._sionna.__wrapped__)
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(ImportError, match=r"torchicc\[sionna\]"):
        UMi()((1, 2, 2, 2))


def test_the_import_leaves_the_global_generator_alone(monkeypatch):
    monkeypatch.setattr(standard.importlib, "import_module", lambda name: torch.seed())  # as Sionna
    before = torch.get_rng_state()
    standard._sionna.__wrapped__()
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel",
    [TDL("A", delay_spread=2e-6, **GRID), TDL("D", delay_spread=2e-6, **GRID), UMi(**GRID)],
    ids=["TDL-A", "TDL-D", "UMi"],
)
def test_draws_have_unit_gain_and_the_stated_correlation(phy, channel):
    h = channel((1000, 8, 2, 3), generator=stream(0, "a"))
    rows = h.movedim(1, 0).flatten(1)
    stated = channel.slot_correlation(8)
    assert (rows @ rows.mH / rows.shape[1] - stated).abs().max() < 0.05
    assert abs(stated[0, 6] - 1) > 0.25  # the users do move
    assert (h[..., 0] * h[..., 1].conj()).mean().abs() < 0.06


def test_tdl_has_its_delay_spread(phy):
    """|R(Δf)|² = 1 − (2π·Δf·spread)² for a small Δf."""
    near = TDL("C", delay_spread=3e-7, subcarrier_spacing=1e3).double().slot_correlation(2)[0, 1]
    assert (1 - near.abs() ** 2).sqrt() / (2e3 * torch.pi) == pytest.approx(3e-7, rel=0.01)


@pytest.mark.parametrize("make", [TDL, UMi])
def test_draws_follow_our_generator_and_no_global_state(phy, make, monkeypatch):
    def states():
        return torch.cat((torch.get_rng_state(), phy.config.torch_rng("cpu").get_state()))

    def draw(seed):
        return make(**GRID)((2, 5, 3, 2), generator=stream(seed, "a"))

    before, first = states(), draw(0)
    assert torch.equal(states(), before)
    torch.rand(3), torch.rand(3, generator=phy.config.torch_rng("cpu"))
    monkeypatch.setattr(phy.config, "precision", "double")
    assert torch.equal(draw(0), first) and not torch.equal(draw(1), first)


@pytest.mark.slow
@pytest.mark.parametrize("make", [TDL, UMi])
def test_a_link_with_a_standard_channel_is_saved_whole(phy, make, tmp_path):
    link = MIMOLink(2, 4, num_slots=6, channel=make(**GRID))
    torchicc.save(link, tmp_path / "link.pt")
    first, second = (
        each.draw(torch.full((4,), 60.0), generator=stream(0, "a"))
        for each in (link, torchicc.load(tmp_path / "link.pt"))
    )
    assert torch.equal(first.propagation.h, second.propagation.h)
    assert link(first).metrics["ber"].sum() == 0


def test_bad_settings_are_named():
    for call, kind, words in [
        (lambda: TDL("F"), ValueError, "profile"),
        (lambda: TDL(delay_spread=100), ValueError, "delay_spread"),
        (lambda: UMi(carrier_frequency=3.5), ValueError, "carrier_frequency"),
        (lambda: UMi(num_subcarriers=1)((1, 2**10, 2**10, 16)), TooLargeError, "num_antennas"),
    ]:
        with pytest.raises(kind, match=words):
            call()
