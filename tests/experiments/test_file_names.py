"""A system's name stays text where it names a file."""

import shutil
from pathlib import PureWindowsPath

import pytest
import torch
from omegaconf import open_dict

from torchicc._io.files import file_name
from torchicc.experiments import train
from torchicc.experiments.training import trainer

ODD = ["../marker", "rate 1/2", "rate 1\\2", "/tmp", "C:x", "..", "", "NUL", "con.1", "a?", "a*"]
ODD += ["end.", "end ", "$HOME", "%TEMP%", "a\0b", "a\nb", "\ud800", "Θ" * 300, "hpc_ckpt"]


def test_odd_names_become_distinct_plain_ones():
    names = [file_name(name) for name in ODD]
    assert len({name.casefold() for name in names}) == len(ODD)
    for name in names:
        assert name.replace("-", "").isalnum() and len(name.encode()) <= 130
        assert PureWindowsPath(name).name == name and name not in ODD
    assert file_name("ep", ["ep", "EP"]) == "ep" != file_name("EP", ["ep", "EP"]).lower()


@pytest.mark.parametrize("name", ["learned", "EP (tuned), α=0.5", "50%", "v1.2", "console"])
def test_an_ordinary_name_is_kept(name):
    assert file_name(name) == name


def renamed(config, name):
    with open_dict(config):
        config.systems[name] = config.systems.pop("learned")
        config.only = name
    return config


@pytest.mark.slow
@pytest.mark.parametrize("name", ["../../marker", "rate 1/2"])
def test_a_run_writes_within_its_folder_and_resumes(name, tiny, tmp_path, monkeypatch):
    folder = tmp_path / "a" / "b" / "run"
    monkeypatch.setattr(shutil, "rmtree", lambda *_, **__: None)  # keeps the snapshots
    train(renamed(tiny(), name), folder)
    stem = file_name(name)
    assert all(folder in path.parents for path in tmp_path.rglob("*") if path.is_file())
    assert torch.load(folder / f"{stem}.pt", weights_only=True)["notes"]["system"] == name
    assert [path.name for path in (folder / "tensorboard").iterdir()] == [stem]
    assert (folder / "snapshots" / f"{stem}_0.ckpt").exists()
    monkeypatch.setattr(trainer, "fit", None)
    train(renamed(tiny(), name), folder)


@pytest.mark.slow
def test_a_run_resumes_from_a_file_with_the_systems_very_name(tiny, tmp_path, monkeypatch):
    train(renamed(tiny(), "$a"), tmp_path)
    (tmp_path / f"{file_name('$a')}.pt").rename(tmp_path / "$a.pt")
    monkeypatch.setattr(trainer, "fit", None)
    train(renamed(tiny(), "$a"), tmp_path)
    assert [path.name for path in tmp_path.glob("*.pt")] == ["$a.pt"]


@pytest.mark.slow
def test_a_snapshot_is_checked_before_training_reads_it(tiny, tmp_path):
    (tmp_path / "snapshots").mkdir()
    torch.save([torch.zeros(1).expand(2**23)], tmp_path / "snapshots" / "learned_0.ckpt")
    with pytest.raises(ValueError, match="snapshot .*learned_0.ckpt has over"):
        train(tiny(), tmp_path)
