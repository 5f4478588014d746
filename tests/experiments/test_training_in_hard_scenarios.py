"""Scenarios in which plain training fails. Each ends well, or says why not."""

import json
import re

import pytest

import torchicc
from torchicc.experiments import compose, train
from torchicc.experiments.output import report
from torchicc.results import read_results
from torchicc.results.verdict import required_snr
from torchicc.simulation import simulate

pytestmark = pytest.mark.slow

KRONECKER = "experiment=mimo link.num_users=16 link.num_antennas=16 channel=kronecker"
MIMO = f"{KRONECKER} only=[gabp_fixed,learned] training.validation_points=1 evaluation.snr_db=12"
ICC = "evaluation.sampling=plain targets.ber=2e-2 targets.mse=0.1 trainer.max_steps=4"
ICC += " training.search_steps=1 training.validation_points=2"


@pytest.fixture
def run(tmp_path_factory, monkeypatch):
    for name in ("write_plots", "write_constellations", "write_boards"):
        monkeypatch.setattr(report, name, lambda *_: None)

    def go(command):
        folder = tmp_path_factory.mktemp("run")
        small = "training.validation_blocks=256 evaluation.max_blocks=512 training.batch_size=32"
        train(compose("progress=false", *small.split(), *command.split()), folder)
        points = {(p.system, p.metric, p.snr_db): p for p in read_results(folder / "results.csv")}
        return json.loads((folder / "run.json").read_text()), points

    return go


def test_16_qam_meets_the_targets_and_says_where_it_is_behind(run):
    record, _ = run(f"{ICC} signal.order=16 only=[ep_fixed,learned_ep] evaluation.snr_db=8")
    fixed, learned = (entry["snr_db"] for entry in record["verdict"]["systems"].values())
    assert fixed is None and learned[2] < 14  # the paper's transmitter has a floor in its MSE
    assert "learned_ep is behind ep_fixed away from the targets: at 8 dB" in str(record["remarks"])


def test_a_start_that_diverges_gives_way_to_the_tuned_one(run):
    record, points = run(f"{MIMO} trainer.max_steps=20")
    assert record["choices"]["learned"]["start_from"] == "gabp_fixed"
    assert points["learned", "ber", 12].value <= points["gabp_fixed", "ber", 12].ci_high < 0.12


DEEP = f"{MIMO} only=learned systems.learned.start_from=null"
DEEP += " systems.learned.starts=[{detector:{damping:0.3}}]"


@pytest.mark.parametrize("seed", [0, 1])
def test_gabp_of_twenty_iterations_trains(seed, run):
    command = f"{DEEP} iterations=20 seed={seed}"
    before, after = (run(f"{command} trainer.max_steps={n}")[1] for n in (0, 30))
    assert after["learned", "ber", 12].value < 0.92 * before["learned", "ber", 12].value


def test_gabp_of_eighty_iterations_has_finite_gradients(run):
    """Whether so short a training also gains is a matter of rounding at this depth."""
    choice = run(f"{DEEP} iterations=80 trainer.max_steps=30")[0]["choices"]["learned"]
    assert (choice["steps"], choice["skipped_steps"]) == (30, 0)


def test_path_loss_is_found_and_the_range_that_would_do_is_named(run):
    command = f"{ICC} channel=path_loss channel.loss_db=[80,90] only=ep_fixed"
    record, _ = run(command)
    assert 88 < record["verdict"]["systems"]["ep_fixed"]["snr_db"][0] < 98
    (advice,) = re.findall(r"only errors at evaluation.snr_db. (\S+) would", record["remarks"][0])
    _, points = run(f"{command} evaluation.snr_db=auto")
    rates = {snr: p.value for (_, metric, snr), p in points.items() if metric == "ber"}
    assert advice == f"{min(rates):g}:2:{max(rates):g}"
    assert rates[min(rates)] > 0.05 and rates[max(rates)] < 0.005


def test_a_range_without_errors_is_named_with_one_that_would_do(run):
    command = f"{ICC} link.num_antennas=64 only=[ep_fixed,learned_ep] evaluation.snr_db=-8"
    remarks = " ".join(run(f"{command} training.snr_db=[10,16]")[0]["remarks"])
    assert "no errors in training.snr_db=[10,16]" in remarks and "ep_fixed all tie" in remarks
    (advice,) = re.findall(r"(\S+) would do", remarks)
    remarks = " ".join(run(f"{command} training.snr_db={advice}")[0]["remarks"])
    assert "no errors" not in remarks and "all tie" not in remarks


def test_the_shipped_table_meets_both_targets_early():
    links = {"table": torchicc.pretrained("dirty_paper_table")}
    budget = {"min_blocks": 32768, "max_blocks": 32768, "sampling": "importance"}
    points = simulate(links, [6.5, 7.5], seed=7, progress=False, **budget)
    assert 6.7 < required_snr(points, "table", {"ber": 1e-3, "mse": 2.5e-3}).value < 7.3
