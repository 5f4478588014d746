import runpy
import sys
from pathlib import Path

import pytest

from torchicc.lattices import Leech
from torchicc.links.multicast import MulticastLink
from torchicc.simulation import simulate


def bler(link, gap_db, blocks):
    snr_db = [link.threshold_db + gap_db]
    return simulate({"": link}, snr_db, min_blocks=blocks, max_blocks=blocks, progress=False)[0]


@pytest.mark.parametrize(("rank", "gap_db"), [(0, 5), (1, 5), (2, 5), (3, 6.5)])
@pytest.mark.slow
def test_the_default_code_is_near_capacity(rank, gap_db):
    assert bler(MulticastLink(receiver=rank), gap_db, 16384).ci_high < 1e-2


@pytest.mark.slow
def test_a_longer_code_is_nearer():
    longer = MulticastLink(17, 4, 3, coarse=Leech(), receiver=2, trials=20)
    assert bler(longer, 4, 2048).ci_high < bler(MulticastLink(receiver=2), 4, 8192).ci_low


@pytest.fixture
def example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "--short"])
    folder = Path(__file__).parents[2] / "examples"
    return lambda name: runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")["result"]


@pytest.mark.slow
def test_the_relay_serves_weak_users_through_their_side_information(example):
    rates = example("multicast_relay")
    assert all(aided < 0.02 for aided, _ in rates.values())
    assert all(rates[user][1] > 0.4 for user in ("U1", "U2", "U3"))


@pytest.mark.slow
def test_the_overlay_completes_the_wired_network(example):
    ranks, aided, alone = zip(*example("multicast_overlay").values(), strict=True)
    assert ranks == (2, 2, 3, 4) and max(aided) < 0.01 and min(alone) > 0.4


@pytest.mark.slow
def test_the_learned_scale_is_near_the_mmse_scale(example):
    learned, mmse = example("multicast_scale")[3]
    assert learned == pytest.approx(mmse, abs=0.06)


@pytest.mark.slow
def test_e8_shaping_narrows_the_gap(example):
    cubic, shaped = example("multicast_gap").values()
    assert sum(shaped) / 4 < sum(cubic) / 4 - 0.3 and min(shaped) > 3
