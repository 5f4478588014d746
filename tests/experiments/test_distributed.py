"""One run on several ranks. Each machine is a folder, and all meet on loopback."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from torchicc.experiments import cli, compose, evaluate
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output.folder import RunFolder, identity
from torchicc.experiments.runtime.distributed import (
    Launch,
    _fresh_name,
    check_agreement,
    launch,
    meeting_place,
)
from torchicc.experiments.systems import dry_run
from torchicc.experiments.systems.dry_run import runnable
from torchicc.experiments.systems.spec import declared
from torchicc.links import MIMOLink
from torchicc.simulation.ranks import Ranks, sharing

QUIET = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
HERE = Path(__file__).parent
ROOT = HERE.parents[1]
PYTHONPATH = os.pathsep.join([str(HERE), str(ROOT)])  # so that other processes run this checkout
TORCHRUN = {"RANK": "1", "WORLD_SIZE": "4", "MASTER_ADDR": "127.0.0.1", "GROUP_RANK": "0"}
BATCH = {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_NODEID": "1", "SLURM_JOB_ID": "77"}
SRUN = BATCH | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NODELIST": "gpu[07-09,12],login"}
# Two tasks on two machines, with the status of the worse, as srun gives it.
FAKE_SRUN = """#!/usr/bin/env bash
while [[ $1 == --* ]]; do shift; done
export SLURM_STEP_NUM_TASKS=2 SLURM_STEP_NODELIST=127.0.0.1
for n in 0 1; do (cd ../m$n && SLURM_PROCID=$n SLURM_NODEID=$n exec "$@") & ids[n]=$!; done
wait ${ids[0]}; a=$?; wait ${ids[1]}; b=$?
exit $((a > b ? a : b))
"""


@pytest.fixture
def environment(monkeypatch):
    for name in [*TORCHRUN, *SRUN, "MASTER_PORT"]:
        monkeypatch.delenv(name, raising=False)
    return lambda variables: [monkeypatch.setenv(*pair) for pair in variables.items()]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def agents(folder, arguments, second):
    """The output and status of two torchrun agents. `second` holds variables for the last."""
    meet = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    processes = [
        subprocess.Popen(
            [
                *(sys.executable, "-m", "torch.distributed.run", *meet, f"--node-rank={n}"),
                *(ROOT / "train/unrolled_gabp.py", *arguments),
            ],
            cwd=folder / f"m{n}",
            env=os.environ | {"PYTHONPATH": PYTHONPATH, "TMPDIR": str(folder)} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for n, variables in enumerate([{}, second])
    ]
    return [(p.communicate(timeout=600)[0], p.returncode) for p in processes]


def batch_job(folder, arguments, srun=FAKE_SRUN, **variables):
    """Run the SLURM script, with stand-ins for srun and scontrol."""
    (tools := folder / "bin").mkdir(exist_ok=True)
    for name, text in {"srun": srun, "scontrol": '#!/bin/sh\necho scontrol "$@"\n'}.items():
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)
    variables |= {"PATH": f"{tools}:{os.environ['PATH']}", "PYTHON": sys.executable}
    variables |= {"PYTHONPATH": PYTHONPATH, "SLURM_JOB_ID": "77", "MASTER_PORT": free_port()}
    command = ["bash", ROOT / "train/slurm.sh", *arguments]
    options = {"capture_output": True, "text": True, "timeout": 600}
    return subprocess.run(command, cwd=tools, env=os.environ | variables, **options)


@pytest.fixture(scope="module")
def options(short):
    link = ["link._target_=watched.Watched", "iterations=2", "backend=tensor", "only=learned_ep"]
    return [*short, *link, "training.save_every=1", "evaluation.batch_size=4", "threads=3"]


@pytest.fixture(scope="module")
def spawned(options, tmp_path_factory):
    """A sweep over two seeds, each of which trains in two ranks that it spawns."""
    folder = tmp_path_factory.mktemp("spawned")
    env = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"}
    env |= {"PYTHONPATH": PYTHONPATH, "WATCH_FOLDER": str(folder)}
    sweep = ["-m", *options, "trainer=ddp", "seed=0,1", "hydra.sweep.dir=sweep"]
    command = [sys.executable, ROOT / "train/unrolled_gabp.py", *sweep]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and done.stdout.count("Files in") == 2, done.stderr
    return folder


@pytest.mark.slow
def test_ddp_inside_a_multirun(spawned):
    draws = [path.read_text().split() for path in spawned.glob("*.draws")]
    assert [len(own) for own in draws] == [2] * 4 and len({d for own in draws for d in own}) == 8
    assert {draw.split(":")[1] for own in draws for draw in own} == {"3"}  # threads in the ranks
    records = [json.loads(path.read_text()) for path in spawned.glob("sweep/*/run.json")]
    weights = {record["systems"]["learned_ep"]["weights"] for record in records}
    assert len(weights) == 2  # each job got its own trained weights back
    boards = spawned.glob("sweep/0/tensorboard/seed=0/learned_ep/start_1/events*")
    assert sorted(path.suffix == ".validation" for path in boards) == [False, True]


@pytest.mark.slow
def test_two_machines_resume_after_one_is_killed(options, spawned, tmp_path):
    unbroken = spawned / "sweep/0"
    for name in ("m0", "m1"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "train").symlink_to(ROOT / "train")
    run = tmp_path / "m0/outputs/slurm/77"
    arguments = [*options, "hydra.run.dir=outputs/slurm/77"]
    (said, first), (_, second) = agents(tmp_path, arguments, {"WATCH_STOP": "training 2 SIGKILL"})
    assert first and second and "error: rank 0 has lost another rank" in said
    assert list(run.glob("snapshots/*.ckpt")) and not (run / "results.csv").exists()

    resumed = batch_job(tmp_path, options, WATCH_FOLDER=str(tmp_path))
    assert resumed.returncode == 0, resumed.stderr
    assert resumed.stdout.count("Resuming") == resumed.stdout.count("Files in") == 1
    assert [len(path.read_text().split()) for path in tmp_path.glob("*.draws")] == [1, 1]
    assert [path.name for path in (tmp_path / "m1").iterdir()] == ["train"]
    # The reference trained in two spawned ranks, and tuned and evaluated in one process.
    assert (run / "results.csv").read_text() == (unbroken / "results.csv").read_text()
    ours, theirs = (json.loads((path / "run.json").read_text()) for path in (run, unbroken))
    for part in ("systems", "choices", "points"):
        assert ours[part] == theirs[part]


@pytest.mark.parametrize(
    ("status", "restarts", "requeued"), [(143, 0, True), (143, 20, False), (1, 0, False)]
)
def test_the_script_requeues_only_a_stopped_run(status, restarts, requeued, tmp_path):
    job = batch_job(tmp_path, [], f"#!/bin/sh\nexit {status}\n", SLURM_RESTART_COUNT=str(restarts))
    assert (job.returncode, job.stdout) == (status, "scontrol requeue 77\n" * requeued)


def test_a_task_of_an_array_requeues_only_itself(tmp_path):
    array = {"SLURM_ARRAY_JOB_ID": "77", "SLURM_ARRAY_TASK_ID": "3"}
    job = batch_job(tmp_path, [], "#!/bin/sh\nexit 143\n", **array)
    assert job.stdout == "scontrol requeue 77_3\n"


@pytest.mark.parametrize(
    ("variables", "several_nodes", "expected"),
    [
        ({}, True, None),
        (TORCHRUN, False, Launch("torchrun", 1, 4, "0")),
        (TORCHRUN | SRUN, False, Launch("torchrun", 1, 4, "0")),
        (TORCHRUN | SRUN | {"WORLD_SIZE": "1"}, False, None),
        (SRUN, False, Launch("srun", 3, 4, "1")),
        (BATCH, False, None),
        (BATCH, True, Launch("srun", 3, 4, "1")),
    ],
)
def test_the_launcher_is_recognised(variables, several_nodes, expected, environment):
    environment(variables)
    assert launch(several_nodes) == expected


def test_tasks_of_srun_meet_on_the_first_node(environment):
    environment(SRUN)
    assert meeting_place(launch()) == {"MASTER_ADDR": "gpu07", "MASTER_PORT": "15077"}
    environment({"MASTER_PORT": "1234"})
    assert meeting_place(launch()) == {"MASTER_ADDR": "gpu07", "MASTER_PORT": "1234"}


def test_restarted_ranks_share_a_new_name():
    store, names = torch.distributed.HashStore(), []
    for _ in range(2):
        with ThreadPoolExecutor(3) as pool:
            ranks = [Launch("torchrun", rank, 3, "0") for rank in range(3)]
            names.append(set(pool.map(lambda started: _fresh_name(store, started), ranks)))
        store.add("torchicc/tickets", 1)  # of a rank that died before it was answered
    assert [len(own) for own in names] == [1, 1] and names[0] != names[1]


@pytest.mark.slow
def test_tasks_that_are_not_asked_to_share_run_alone_and_say_so(
    environment, tiny, tmp_path, caplog
):
    environment(SRUN)
    evaluate(tiny("only=lmmse"), tmp_path)
    assert "srun has started 4 processes" in caplog.text and (tmp_path / "results.csv").exists()


def test_another_hydra_launcher_is_refused_under_torchrun(environment, monkeypatch):
    environment(TORCHRUN)
    monkeypatch.setattr(sys, "argv", ["torchicc-train", "-m", "hydra/launcher=joblib", "seed=1,2"])
    with pytest.raises(SystemExit, match="joblib cannot run under torchrun"):
        cli.train_command()


@pytest.mark.slow
@pytest.mark.parametrize(("override", "refused"), [("seed=1", True), ("threads=3", False)])
def test_ranks_must_agree_on_what_decides_the_results(override, refused):
    class Two(Ranks):
        def gather(self, value):
            return [value, identity(resolve(compose(override)))]

    with sharing(Two(0, (0, 1))):
        try:
            check_agreement(identity(resolve(compose())))
            said = ""
        except ValueError as error:
            said = str(error)
    assert ("seed is 0 on rank 0 and 1 on rank 1" in said) == refused == bool(said)


class OwnNoise(MIMOLink):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.source = np.random.default_rng(0)

    def draw(self, snr_db, **options):
        return super().draw(snr_db + self.source.normal(), **options)


@pytest.mark.slow
def test_a_link_with_a_random_source_of_its_own_cannot_be_shared(tiny, monkeypatch):
    config = resolve(tiny("only=lmmse"))
    systems = declared(config.systems, config.only)
    with sharing(Ranks(0, (0, 1))):
        assert runnable(systems, config)
    monkeypatch.setattr(dry_run, "build_link", lambda *_: OwnNoise(2, 2))
    assert runnable(systems, config)
    with sharing(Ranks(0, (0, 1))), pytest.raises(ValueError, match="ranks cannot share lmmse"):
        runnable(systems, config)


@pytest.mark.slow
def test_a_null_keeps_a_run_for_each_rank_of_torchrun(environment, short, tmp_path, monkeypatch):
    environment(TORCHRUN)
    words = [*short, "only=dirty_paper", "trainer.num_nodes=null", f"hydra.run.dir={tmp_path}"]
    folders = []
    monkeypatch.setattr(
        "torchicc.experiments.run.evaluate", lambda cfg, path: folders.append((cfg.trainer, path))
    )
    monkeypatch.setattr(sys, "argv", ["torchicc-evaluate", *words, *QUIET])
    cli.evaluate_command()
    assert [(trainer.num_nodes, path) for trainer, path in folders] == [(None, str(tmp_path))]


@pytest.mark.slow
def test_the_number_of_ranks_may_change_except_within_training(tmp_path):
    config = resolve(compose())
    for ranks in (3, 2):  # before it has begun
        RunFolder(tmp_path, config).train_on(ranks, ["a", "b"])
    folder = RunFolder(tmp_path, config)
    folder.choose("a", {"candidate": 0, "settings": {}})
    with pytest.raises(ValueError, match="began on 2 ranks"):
        RunFolder(tmp_path, config).train_on(1, ["a", "b"])
    folder.train_on(1, ["a"])
    assert folder.record["training_ranks"] == 2
