"""Runs under launchers, encodings, parsers and file locks other than this machine's."""

import argparse
import ast
import contextlib
import functools
import io
import json
import logging
import os
import shlex
import shutil
import signal
import sys
import tomllib
from pathlib import Path

import pytest
import torch
from lightning.fabric.utilities import rank_zero_only
from packaging.requirements import Requirement

from torchicc._io import files
from torchicc.experiments import evaluate, run, train
from torchicc.experiments.compare import compare_command
from torchicc.experiments.config import values
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output.folder import RunFolder
from torchicc.experiments.settings import CONF
from torchicc.experiments.training import trainer
from torchicc.results import read_results
from torchicc.simulation.ranks import Ranks, sharing

ROOT = Path(__file__).parents[2]
LAUNCHERS = {
    "srun": {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "2", "SLURM_NTASKS": "2"},
    "torchrun": {
        "RANK": "1",
        "LOCAL_RANK": "1",
        "GROUP_RANK": "1",
        "WORLD_SIZE": "4",
        "MASTER_ADDR": "127.0.0.1",
        "TORCHELASTIC_USE_AGENT_STORE": "True",
    },
    "jsrun": {"JSM_NAMESPACE_RANK": "1", "JSM_NAMESPACE_SIZE": "2"},
}
MINE = "# @package _global_\ndefaults: [mimo, _self_]\nname: mine\ntitle: Θ\n"


@pytest.fixture
def held_open(monkeypatch):
    """The names of the files that cannot be replaced, as on Windows while they are open."""
    names, replace = set(), os.replace

    def windows_replace(source, target):
        if Path(target).name in names and Path(target).exists():
            raise PermissionError(13, "Access is denied", str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", windows_replace)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)
    return names


def as_task_1(launcher, monkeypatch):
    for name, value in LAUNCHERS[launcher].items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning's import finds it


@pytest.mark.slow
@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_later_task_trains_by_itself(launcher, tiny, tmp_path, monkeypatch, caplog):
    as_task_1(launcher, monkeypatch)
    train(tiny("training.log_every=1"), tmp_path)
    assert (tmp_path / "learned.pt").exists()
    assert list(tmp_path.glob("tensorboard/learned/*/hparams.yaml"))
    assert "makes a whole run by itself" in caplog.text
    assert LAUNCHERS[launcher].items() <= os.environ.items()  # for the next job of a sweep


def test_a_later_tasks_own_ranks_start_at_zero(tiny, monkeypatch):
    as_task_1("torchrun", monkeypatch)
    with trainer.quiet(), trainer._environment_of_this_run():
        strategy = trainer.make_trainer(resolve(tiny("trainer=ddp")), False).strategy
        strategy.set_world_ranks()
        assert (strategy.global_rank, strategy.world_size) == (0, 2)
        assert "TORCHELASTIC_USE_AGENT_STORE" not in os.environ


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cuda", "gpu"])
def test_a_rank_tries_only_its_own_gpu(name, tiny, tmp_path, monkeypatch):
    current, tried = [0], []

    @contextlib.contextmanager
    def device(index):
        current.append(index)
        yield

    def device_fault(device):
        tried.append(current[-1])
        return "no driver"

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(values, "device_fault", device_fault)
    ranks = Ranks(3, (0, 0, 1, 1))
    monkeypatch.setattr(run, "joined_ranks", lambda _: contextlib.nullcontext(ranks))
    with sharing(ranks), pytest.raises(ValueError, match="no driver"):
        evaluate(tiny(f"evaluation.device={name}"), tmp_path)
    assert tried == [1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "'hydra.searchpath=[\"file://{folder}\"]' experiment=mine",
        "-cp '{folder}' -cn other experiment=mine",
        "-m --config-dir 'my files' experiment=mine",
    ],
)
def test_the_printed_command_resumes(flags, command, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "my files"
    shutil.copytree(CONF, folder)
    (folder / "config.yaml").rename(folder / "other.yaml")
    (folder / "experiment/mine.yaml").write_text(MINE, "utf-8")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(RunFolder, "keep", lambda *_: signal.raise_signal(signal.SIGINT))
        command(*shlex.split(flags.format(folder=folder)), *command.small)
    printed = capsys.readouterr().out.partition("To resume: ")[2]
    monkeypatch.chdir(folder)
    command(*shlex.split(printed)[1:])
    (record,) = tmp_path.rglob("run.json")
    assert json.loads(record.read_text())["complete"]


def test_the_command_has_the_quotes_of_windows(tiny, tmp_path, monkeypatch):
    config = resolve(tiny())
    folder = RunFolder(tmp_path, config)
    folder.path = r"C:\my runs\1"
    monkeypatch.setattr(sys, "platform", "win32")
    assert folder.resume_command == r'''torchicc-train "hydra.run.dir='C:\my runs\1'"'''


def test_the_parser_of_python_3_14_and_overrides_around_a_flag(command, monkeypatch, capsys):
    add_argument = argparse.ArgumentParser.add_argument

    def strict(parser, *names, **options):
        if not isinstance(options.get("help") or "", str):
            raise ValueError("badly formed help string")
        return add_argument(parser, *names, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", strict)
    command("seed=41", "--cfg", "job", "threads=7")
    printed = capsys.readouterr().out
    assert "seed: 41" in printed and "threads: 7" in printed


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])
def test_a_name_beyond_the_encoding_is_printed(errors, command, tmp_path, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), "cp1252", errors, write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    in_the_locale = functools.partialmethod(logging.FileHandler.__init__, encoding="cp1252")
    monkeypatch.setattr(logging.FileHandler, "__init__", in_the_locale)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    command(*command.small, "experiment=mimo", "hydra.run.dir='Θ'")
    compare_command(["Θ", "--out", "Θ2"])
    printed = output.buffer.getvalue().decode("cp1252")
    for line in ("Writing to {}\\u0398\n", "Files in {}\\u0398:", "Files in {}\\u03982:"):
        assert line.format(f"{tmp_path}{os.sep}") in printed
    assert "Θ" in next(tmp_path.glob("Θ/*.log")).read_text("utf-8")
    assert output.errors == errors


def test_the_examples_print_only_what_windows_can_encode():
    for path in ROOT.glob("examples/*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        texts = [ast.get_docstring(tree)]  # which --help prints
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "print":
                texts.append(ast.unparse(node))
        for text in texts:
            assert text.encode("cp1252", "replace").decode("cp1252") == text, path.name


def test_no_hydra_without_get_object_is_admitted():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (hydra,) = (Requirement(line) for line in project["dependencies"] if "hydra-core" in line)
    assert list(hydra.specifier.filter(["1.3.0", "1.3.1", "1.3.2"])) == ["1.3.2"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["results.csv", "run.json"])
def test_an_open_file_loses_nothing(name, held_open, tiny, tmp_path, caplog):
    cfg = tiny("only=lmmse")
    pending = tmp_path / name.replace(".", ".pending.")
    held_open.add(name)
    evaluate(cfg, tmp_path)
    (warning,) = (line for line in caplog.messages if "cannot be replaced" in line)
    assert "has it open" in warning and pending.name in warning
    content = pending.read_text()
    held_open.clear()
    evaluate(cfg, tmp_path)
    assert (tmp_path / name).read_text() == content and not pending.exists()
    assert {point.snr_db for point in read_results(tmp_path / "results.csv")} == {2, 8}


def test_outside_a_run_an_open_file_is_an_error(held_open, tmp_path):
    path = tmp_path / "ber.pdf"
    path.write_text("old")
    held_open.add(path.name)
    with pytest.raises(PermissionError, match="ber.pending.pdf"), files.atomic(path) as partial:
        partial.write_text("new")
    assert (path.read_text(), (tmp_path / "ber.pending.pdf").read_text()) == ("old", "new")


def test_a_file_that_is_held_for_a_moment_is_replaced(held_open, tmp_path, monkeypatch):
    path = tmp_path / "learned.pt"
    path.write_text("old")
    held_open.add(path.name)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: held_open.clear())
    with files.atomic(path) as partial:
        partial.write_text("new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["new"]


@pytest.mark.slow
def test_a_damaged_snapshot_costs_only_time(tiny, tmp_path, monkeypatch, caplog):
    score = train(tiny(), tmp_path / "unbroken")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "choose", lambda *_: signal.raise_signal(signal.SIGINT))
        train(tiny(), tmp_path / "run")
    for snapshot in tmp_path.glob("run/snapshots/*.ckpt"):
        snapshot.write_bytes(b"")
    assert train(tiny(), tmp_path / "run") == score
    assert "is damaged, so its training starts again" in caplog.text
