import json

import numpy as np
import pytest
import torch

import torchicc
from torchicc.channels import Clustered
from torchicc.experiments import compose, evaluate, train
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output import report
from torchicc.experiments.run import _checked_systems
from torchicc.experiments.systems.building import build_link
from torchicc.experiments.systems.spec import declared
from torchicc.experiments.training import priors


@pytest.mark.slow
def test_a_run_fits_each_prior_once_saves_it_and_resumes(short, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "write_plots", lambda *_: None)
    path = tmp_path / "h.npy"
    np.save(path, Clustered()((100, 8, 2), generator=torchicc.stream(0, "site")).numpy())
    words = [*short, "experiment=site", "link.num_antennas=8", "link.num_users=2", "components=4"]
    words += ["channel=recorded", f"channel.path={path}", "training.search_steps=0"]
    words += ["targets.ser=null", "only=learned", "rounds=1"]
    train(compose(*words), tmp_path / "run")
    record = json.loads((tmp_path / "run/run.json").read_text())
    assert any("160 different vectors are few" in remark for remark in record["remarks"])
    assert len(list((tmp_path / "run/priors").iterdir())) == 2  # with that of its start
    link = torchicc.load(tmp_path / "run/learned.pt")
    assert link.estimator.prior.directions.any()

    monkeypatch.setattr(priors, "fit_to", lambda *_: pytest.fail("it was fitted again"))
    train(compose(*words), tmp_path / "run")
    assert json.loads((tmp_path / "run/run.json").read_text())["remarks"] == record["remarks"]
    evaluate(compose(*words, f"checkpoint={tmp_path}/run/learned.pt"), tmp_path / "again")
    assert (tmp_path / "again/results.csv").read_text() == (
        tmp_path / "run/results.csv"
    ).read_text()


@pytest.mark.slow
def test_the_pilot_systems_send_the_same_points_in_equally_long_blocks():
    sizes = "link.num_users=3", "link.num_pilots=2", "link.num_slots=5"
    config = resolve(compose("experiment=pilots", *sizes, "stages.superposition.split=0.07"))
    systems = declared(config.systems)
    fixed = {name: build_link(spec, config) for name, spec in systems.items() if not spec.learned}
    assert fixed["more_pilots"].num_pilots == 3
    for link in fixed.values():
        assert link.num_pilots + link.num_slots == 7
        expected = fixed["ep_fixed"].transmitter.table[:, :4]
        torch.testing.assert_close(link.transmitter.table[:, :4], expected)


def checked(*words):
    sizes = "link.num_users=3", "link.num_antennas=4", "link.num_pilots=2", "link.num_slots=7"
    cfg = compose(*sizes, *words)
    config = resolve(cfg, "evaluate")
    return {
        name: build_link(run.spec, config) for name, run in _checked_systems(cfg, config).items()
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "word",
    [
        "+link.code={_target_:torchicc.coding.LDPC,_args_:[[[1,1,0,1,1,1,0],[1,0,1,1,0,0,1]]]}",
        "link.num_users=9",
    ],
)
def test_a_rival_that_does_not_fit_the_block_is_left_out(word, caplog):
    assert list(checked("experiment=pilots_qpsk", "only=[pilot_only,more_pilots]", word)) == [
        "pilot_only"
    ]
    assert "Leaving out more_pilots" in caplog.text


@pytest.mark.slow
def test_the_transmitter_of_the_pilot_systems_can_be_changed(caplog):
    def table(*words):
        return checked("experiment=pilots", "only=pilot_only", *words)[
            "pilot_only"
        ].transmitter.table

    plain = table("stages.hexagonal.scale=8")
    assert "stages.hexagonal.scale has no effect: no system uses this stage" in caplog.text
    assert not plain.equal(table("stages.relabelled.start=${stages.hexagonal}"))
    assert not plain.equal(table("systems.pilot_only.tune.transmitter.split=[0.1]"))
