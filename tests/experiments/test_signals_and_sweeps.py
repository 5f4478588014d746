"""Runs in processes of their own: interrupted, distributed and swept."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import torch

from torchicc.experiments import compose, train
from torchicc.experiments.output import report
from torchicc.simulation import read_results

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
PYTHONPATH = os.pathsep.join([str(HERE), str(HERE.parents[1])])  # other processes run this checkout
SCRIPT = HERE.parents[1] / "train/unrolled_gabp.py"
WATCHED = ["link._target_=watched.Watched", "iterations=2", "backend=tensor"]
LONGER = ["only=[gabp_fixed,learned]", "trainer.max_steps=6", "training.save_every=2", *WATCHED]


def launch(folder, *arguments, **variables):
    env = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
    env |= {"PYTHONPATH": PYTHONPATH, **variables}
    command = [sys.executable, SCRIPT, *arguments]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=600)


def records(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.glob("*/run.json"))]


@pytest.fixture(autouse=True, scope="module")
def importable():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(HERE)
        for name in ("write_plots", "write_constellations"):  # slow, and looked at elsewhere
            patch.setattr(report, name, lambda *_: None)
        yield


@pytest.fixture(scope="module")
def unbroken(short, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(compose(*short, *LONGER), folder)
    return folder


@pytest.mark.parametrize(
    ("moment", "kept_points"),
    [("training 4 SIGKILL", 0), ("training 11 SIGINT", 0), ("evaluation 4 SIGKILL", 6)],
)
def test_a_stopped_run_resumes_to_the_same_results(moment, kept_points, unbroken, short, tmp_path):
    stopped = launch(tmp_path, *short, *LONGER, "threads=1", "hydra.run.dir=run", WATCH_STOP=moment)
    (record,) = records(tmp_path)
    assert stopped.returncode == (130 if "SIGINT" in moment else -9) and not record["complete"]
    assert len(record["points"]) == kept_points and list(tmp_path.glob("run/snapshots/*.ckpt"))
    assert ("To resume" in stopped.stdout) == ("SIGINT" in moment)
    train(compose(*short, *LONGER), tmp_path / "run")
    assert (tmp_path / "run/results.csv").read_text() == (unbroken / "results.csv").read_text()
    assert (
        records(tmp_path)[0]["systems"]
        == json.loads((unbroken / "run.json").read_text())["systems"]
    )


def test_sigterm_stops_all_ranks_at_one_step(short, tmp_path):
    options = ["trainer=ddp", "only=learned_ep", "trainer.max_steps=50", "hydra.run.dir=run"]
    stopped = launch(tmp_path, *short, *options, *WATCHED, WATCH_STOP="training 3 SIGTERM")
    assert stopped.returncode == 143 and "To resume" in stopped.stdout, stopped.stderr
    (snapshot,) = tmp_path.glob("run/snapshots/*")
    assert torch.load(snapshot, weights_only=True)["global_step"] == 3


@pytest.mark.parametrize(
    "launcher",
    [
        ["hydra/launcher=joblib"],
        ["hydra/launcher=submitit_local", "link._target_=watched.Watched"],  # which draws no plots
    ],
)
def test_parallel_jobs_share_the_cores(launcher, short, tmp_path):
    options = ["only=dirty_paper", "link.num_antennas=3,4", "hydra.sweep.dir=sweep"]
    options += ["link.channel=${channel}"]
    result = launch(tmp_path, "-m", *launcher, *short, *options)
    assert result.returncode == 0, result.stderr
    jobs = records(tmp_path / "sweep")
    assert [(job["config"]["link"]["num_antennas"], job["threads"]) for job in jobs] == [
        (3, 1),
        (4, 1),
    ]
    assert len(read_results(tmp_path / "sweep/1/results.csv")) == 4
    assert (tmp_path / "sweep/1/tensorboard/link.num_antennas=4/dirty_paper").is_dir()
    assert "link.channel=$" in jobs[0]["command"]  # as typed, and not resolved


def test_optuna_minimises_the_objective(short, tmp_path):
    options = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.n_jobs=1"]
    options += ["hydra.sweeper.sampler.seed=0", "hydra.sweep.dir=sweep", "only=dirty_paper"]
    options += ["link.num_antennas=choice(1,12)", "training.validation_blocks=64", "threads=1"]
    options += ["hydra.sweeper.storage=sqlite:///s.db", "link._target_=watched.Watched"]
    result = launch(tmp_path, "-m", *short, *options)
    assert result.returncode == 0, result.stderr
    assert {job["config"]["link"]["num_antennas"] for job in records(tmp_path / "sweep")} == {1, 12}
    boards = {path.name for path in tmp_path.glob("sweep/*/tensorboard/*")}
    assert boards == {"link.num_antennas=1", "link.num_antennas=12"}
    assert "link.num_antennas: 12" in (tmp_path / "sweep/optimization_results.yaml").read_text()
    with closing(sqlite3.connect(tmp_path / "s.db")) as study:
        assert study.execute("select state from trials").fetchall() == [("COMPLETE",)] * 4


@pytest.mark.parametrize(
    ("override", "message"),
    [("link.num_antennas=-1", "num_antennas must be"), ("link.num_user=3", "'link.num_user'")],
)
def test_bad_input_is_a_line_or_two(override, message, tmp_path):
    result = launch(tmp_path, override)
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) <= 2 and message in result.stderr
