"""Given keys are read as they were meant, and have their effect or say so."""

import json
import sys

import pytest
import torch

from torchicc import limits
from torchicc.experiments import cli, compose, evaluate, train
from torchicc.experiments.config import unused_keys
from torchicc.experiments.config.overrides import legible
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.config.values import snr_points
from torchicc.experiments.training import trainer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("experiment=digital_aircomp channel=path_loss channel.loss_db=[80,90]", "channel.fading"),
        ("experiment=multicast channel=awgn", "does not use the channel group"),
        ("experiment=digital_aircomp_users link.num_users=8", "each system sets its own"),
        ("experiment=digital_aircomp_users link={p:3,num_users:8}", "reads link.num_users"),
        ("experiment=mimo +systems.learned.link.detector.damping=0.1", "tuned or trained"),
        ("experiment=multicast +num_messages=8", "did you mean link.num_messages"),
        ("experiment=mimo +num_user=8", "did you mean link.num_users"),
        ("experiment=multicast +signal.order=16", "reaches no link"),
        ("experiment=compute_forward decoders.m_algorithm.survivors=4", "reaches no link"),
    ],
)
def test_a_key_that_nothing_reads_is_refused(overrides, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        evaluate(compose(*overrides.split()), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "experiment=digital_aircomp channel=rician link.channel.fading=${channel}",
        "experiment=compute_forward decoder=m_algorithm decoders.m_algorithm.survivors=4",
        "experiment=mimo +k=4 link.num_users=${k} systems.learned_ep=null",
    ],
)
def test_a_key_may_be_read_through_another(overrides):
    found = unused_keys.readers(compose(*overrides.split()))
    assert len(found) >= 2 and all(found.values())


@pytest.mark.slow
def test_keys_without_effect_are_repeated_in_the_summary(tiny, tmp_path, capsys):
    evaluate(tiny("only=lmmse", "+tag=x", "evaluation.min_blocks=99"), tmp_path)
    warnings = capsys.readouterr().out.partition("Warnings:")[2]
    assert "tag has no effect" in warnings and "iterations has no effect" in warnings
    assert "trainer.max_steps" in warnings and "evaluation.min_blocks=99" in warnings
    assert "num_users" not in warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+trainer.precision=bf16-mixed", "precision=double"),
        ("+trainer.precision=16-mixed", "precision=double"),
        ("precision=half", "single, double"),
        ("evaluation.device=meta", "evaluation.device=meta"),
        ("evaluation.device=gpu:99", "evaluation.device=gpu"),
        ("+trainer.max_time=00:00:00:01", "max_time is not supported"),
        ("+trainer.fast_dev_run=true", "fast_dev_run is not supported"),
        ("+trainer.num_nodes=2", "needs a launcher"),
        ("training.snr_bins=1e6", "at most 4096"),
        ("threads=1e5", "at most 1024"),
        ("evaluation.snr_db=0:0.000000001:16", "at most 10000 points"),
        ("evaluation.snr_db=16:2:0", "is empty"),
        ("training.batch_size=1e9", "training.batch_size, or set checkpointing=true"),
        ("channel._target_=nowhere.Keyhole", "No module named 'nowhere'.*PYTHONPATH"),
        (f"+systems.lmmse.tune={{a:{[*range(70)]},b:{[*range(70)]}}}", "4900 candidates"),
    ],
    ids=lambda text: text[:30],
)
def test_what_cannot_work_is_refused_before_any_work(override, message, tiny, tmp_path):
    with pytest.raises(ValueError, match=message):
        train(tiny(override), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "only=ep_fixed link.num_users=100000",
        "link.num_users=60000",
        "link.num_users=1000000000",
        "signal.order=1048576",
        "signal.order=4096",
    ],
)
def test_sizes_beyond_four_gigabytes_are_refused(overrides, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 4e9)
    with pytest.raises(ValueError, match="at most|GB"):
        train(compose(*overrides.split()), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_auto_passes_over_a_device_that_cannot_run_a_link(tiny, monkeypatch):
    real = trainer.lightning.Trainer

    def on_a_mac(**options):
        made = real(**options | {"accelerator": "cpu"})
        if options["accelerator"] != "cpu":
            made.strategy._root_device = torch.device("meta")  # fails the same probe as MPS
        return made

    monkeypatch.setattr(trainer.lightning, "Trainer", on_a_mac)
    made = trainer.make_trainer(resolve(tiny("trainer.accelerator=auto")), logger=False)
    assert made.strategy.root_device.type == "cpu"
    with pytest.raises(ValueError, match="use accelerator=cpu"):
        trainer.make_trainer(resolve(tiny("trainer.accelerator=mps")), logger=False)


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("0:2:16", [0, 2, 4, 6, 8, 10, 12, 14, 16]),
        ("2:4", [2, 3, 4]),
        ("-0.1:0.1:0.3", [-0.1, 0, 0.1, 0.2, 0.3]),
        ("4:-3:-3", [4, 1, -2]),
        (["0:5:10", 12], [0, 5, 10, 12]),
    ],
)
def test_a_range_includes_its_end(text, points):
    assert snr_points("snr_db", text) == points


@pytest.mark.slow
def test_counts_and_ranges_on_the_command_line():
    words = ["evaluation.max_blocks=1e6", "evaluation.snr_db=4:2:8", "training.snr_db=-2:16"]
    cfg = compose("experiment=multicast", "link.trials=1e2", *words)
    cfg.evaluation.min_errors = 1e3
    config = resolve(cfg)
    counts = [config.evaluation.max_blocks, config.evaluation.min_errors]
    assert repr([*counts, config.link["trials"]]) == "[1000000, 1000, 100]"
    assert (config.evaluation.snr_db, config.training.snr_db) == ([4, 6, 8], [-2, 16])
    cfg = compose("experiment=multicast")
    cfg.merge_with_dotlist(["evaluation.snr_db=4:2:16"])  # through YAML
    with pytest.raises(ValueError, match="base 60"):
        resolve(cfg)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["h_snr=15.mat", "Kanäle.mat", "a b, c.mat", "[1].mat", "it's (2).mat", "2024"]
)
def test_a_file_may_have_any_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).touch()
    assert compose("channel=recorded", f"channel.path={name}").channel.path == name


def test_sweeps_and_lists_keep_their_commas():
    assert legible("channel.path=ä.mat,b.mat", sweep=True) == "channel.path='ä.mat',b.mat"
    assert legible("checkpoint=[k=1.pt,b.pt]") == "checkpoint=['k=1.pt',b.pt]"
    assert legible("seed=range(1,4)", sweep=True) == "seed=range(1,4)"


@pytest.mark.slow
def test_a_module_in_the_working_folder_is_found(tiny, tmp_path, monkeypatch):
    source = "from torchicc.channels import Rayleigh\nclass Keyhole(Rayleigh): pass\n"
    (tmp_path / "in_this_folder.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    evaluate(tiny("only=lmmse", "channel._target_=in_this_folder.Keyhole"), tmp_path / "run")
    assert json.loads((tmp_path / "run/run.json").read_text())["complete"]
    assert str(tmp_path) not in sys.path


@pytest.mark.parametrize("allocate", [bytearray, torch.empty])
def test_an_allocation_that_fails_is_one_line(allocate, monkeypatch):
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    with pytest.raises(SystemExit, match=r"\Aerror: out of memory.*batch_size.*\Z"):
        cli._command(lambda: allocate(2**58))
