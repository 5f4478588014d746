"""The names that TensorBoard gives to the runs of a sweep."""

import json
import re
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer

from torchicc.experiments.compare import find_runs
from torchicc.experiments.output.boards import boards_of, name_boards, settings_name


def runs(logdir):
    """Each run that TensorBoard finds, with the steps of its curve."""
    events = EventMultiplexer().AddRunsFromDirectory(str(logdir)).Reload()
    return {
        Path(name).as_posix(): [event.step for event in events.Scalars(name, "against_snr_db/ber")]
        for name in events.Runs()
    }


@pytest.mark.slow
def test_a_sweeps_runs_are_named_by_its_settings_and_show_once(command, tmp_path):
    words = ["experiment=mimo", *command.small, "+tag=fixed"]
    command("-m", *words, "title='a/b','a:b'", "hydra.sweep.dir=sweep")
    named = {f"{job}/tensorboard/title=a_b/lmmse": [2, 8] for job in (0, 1)}
    assert runs(tmp_path / "sweep") == named
    assert [run.path.name for run in find_runs([tmp_path / "sweep"])] == ["0", "1"]
    command(*words, "title='a:b'", "hydra.run.dir=sweep/1")  # as a stopped job says to resume it
    assert runs(tmp_path / "sweep") == named


@pytest.mark.slow
def test_a_sweep_may_stand_in_the_sweepers_settings(command, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/seeds.yaml").write_text(
        "# @package _global_\ndefaults: [mimo, _self_]\n"
        "hydra: {mode: MULTIRUN, sweep: {dir: sweep}, sweeper: {params: {seed: '3,4'}}}"
    )
    command("--config-dir=.", "experiment=seeds", *command.small)
    assert set(runs(tmp_path)) == {
        f"sweep/{job}/tensorboard/seed={job + 3}/lmmse" for job in (0, 1)
    }


def test_a_run_keeps_the_folder_in_which_it_began(tmp_path):
    name_boards(tmp_path, {"seed": "1"})  # a job that was refused
    assert boards_of(tmp_path) == tmp_path / "tensorboard/seed=1"
    name_boards(tmp_path, {})
    (tmp_path / "run.json").write_text(json.dumps({}))
    name_boards(tmp_path, {"seed": "2"})
    assert boards_of(tmp_path) == tmp_path / "tensorboard"


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"link.num_users": "4", "channel": "rician"}, "link.num_users=4,channel=rician"),
        ({"training.learning_rate": "0.012345678912"}, "training.learning_rate=0.012346"),
        ({"channel.path": f"/{'deep/' * 60}site_b.mat"}, "channel.path=~ep_deep_deep_site_b.mat"),
        ({f"systems.{'x' * 70}.link.damping": "0.5", "seed": "1"}, "damping=0.5,seed=1"),
        ({"title": "'50% of $HOME.'"}, "title=50_of_HOME"),
    ],
)
def test_the_name_shows_the_settings(settings, name):
    assert settings_name(settings) == name


@pytest.mark.parametrize(
    "value", ["..\\..", "a/../..", '<>:"|?*', "ä" * 500, "\udce9\n", " ", "{a:[1]}"]
)
def test_any_values_give_one_short_name_that_windows_takes(value):
    name = settings_name({f"key{index}": value for index in range(30)})
    assert re.fullmatch(r"key0=[\w.,=()~+-]*[^.]", name) and len(name.encode()) <= 80
