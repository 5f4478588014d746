"""`train_link` and `run_experiment`, against the command and against known optima."""

import copy
import inspect
import json
import logging
import math
import os
import random
import shlex
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import torchicc
from torchicc import links
from torchicc.detection import LMMSE
from torchicc.experiments import compose, run_experiment, train, train_link
from torchicc.experiments.config.schema import default_values, resolve
from torchicc.experiments.output import report
from torchicc.experiments.systems.building import build_link
from torchicc.experiments.systems.spec import declared
from torchicc.experiments.tuning import scoring
from torchicc.links import Outcome
from torchicc.modulation import qam
from torchicc.results import read_results
from torchicc.streams import normal

OWN = """\
# @package _global_
name: own
link: {_target_: two_services.TwoServices}
targets: {ber: 1.0e-2, mse: 0.1}
systems:
  fixed: {link: {split: 0.3}}
  floored: {link: {floor: 1.0}}
  learned: {link: {split: 0.3}, starts: [{}]}
progress: false
trainer: {max_steps: 20}
evaluation: {snr_db: [10, 14], max_blocks: 4096}
"""


class Wiener(nn.Module):
    """Estimates a Gaussian value from a noisy look. The best factor is SNR / (1 + SNR)."""

    snr_axis = "signal / noise"

    def __init__(self, *layers):
        super().__init__()
        self.net = nn.Sequential(*layers, nn.Linear(1, 1, bias=False))
        self.steps, self.interrupt_at = 0, None

    def draw(self, snr_db, *, generator=None, split="test"):
        value, noise = normal((2, len(snr_db), 1), snr_db, generator=generator, real=True)
        return value, value + noise * 10 ** (-snr_db[:, None] / 20)

    def forward(self, draw):
        value, look = draw
        if self.training and len(look) >= 8:  # not a trial
            self.steps += 1
            if self.steps == self.interrupt_at:
                os.kill(os.getpid(), signal.SIGINT)
        error = (self.net(look) - value).square()[:, 0]
        return Outcome({"mse": error.detach()}, {"function": error})


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.syspath_prepend(Path(__file__).parent)
    for name in ("write_plots", "write_constellations", "write_maps"):
        monkeypatch.setattr(report, name, lambda *_: None)


def assert_same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_users_link_reaches_the_wiener_filter_in_place(dtype):
    link = Wiener().to(dtype)
    assert train_link(link, 3, steps=80, learning_rate=0.1, progress=False) is link
    assert link.net[0].weight.dtype == dtype
    assert link.net[0].weight.item() == pytest.approx(1 / (1 + 10**-0.3), abs=0.015)


@pytest.mark.slow
def test_targets_lead_to_the_split_that_needs_the_least_snr():
    from two_services import BEST_SPLIT, TARGETS, TwoServices, required

    link = TwoServices(split=0.3)
    train_link(
        link, targets=TARGETS, steps=300, batch_size=512, validation_blocks=32768, progress=False
    )
    assert required(link.split().item()) < required(BEST_SPLIT) + 0.3 < required(0.3) - 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "arguments"),
    [
        (
            ["training.snr_db=[4,10]", "training.function_weight=0.9"],
            {"snr_db": (4, 10), "function_weight": 0.9},
        ),
        (["training.snr_db=auto"], {}),
    ],
)
def test_the_weights_are_those_of_the_command(overrides, arguments):
    from two_services import TARGETS, TwoServices

    Path("own.yaml").write_text(OWN)
    run = run_experiment("own.yaml", "only=learned", "seed=3", *overrides, folder="run")
    link = train_link(
        TwoServices(0.3), targets=TARGETS, steps=20, seed=3, progress=False, **arguments
    )
    assert link.split().item() > 0.35
    assert_same_weights(link, run.links["learned"])


@pytest.mark.slow
def test_the_weights_of_our_link_are_those_in_the_commands_checkpoint(short):
    stages = "{transmitter: {_target_: torchicc.links.Superposition}, receiver: '${stages.ep}'}"
    words = [*short, f"+systems.mine={{link: {stages}, starts: [{{}}]}}", "only=mine"]
    words += ["targets=null", "training.snr_db=[2,8]", "training.snr_bins=8"]
    words += ["training.validations=3", "training.validation_points=5", "trainer.max_steps=6"]
    words += ["training.validation_blocks=256", "training.batch_size=64"]
    train(compose(*words), "run")
    link = links.ICCLink(transmitter=links.Superposition())
    train_link(link, (2, 8), steps=6, batch_size=64, validation_blocks=256, progress=False)
    assert link.transmitter.split().item() != 0.5
    assert_same_weights(link, torchicc.load("run/mine.pt"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "precision"),
    [
        ("analog", "double"),
        ("pilots_qpsk", "single"),
        ("functions", "single"),
        ("beamforming", "single"),
        ("digital_aircomp_learned", "single"),
        ("multicast", "double"),
    ],
)
def test_each_family_of_links_trains(experiment, precision, monkeypatch):
    monkeypatch.setattr(scoring, "objective", lambda *_: 0.0)  # a tie keeps the last weights
    words = [f"experiment={experiment}", f"precision={precision}"]
    if experiment == "multicast":
        words.append("+systems.mine={link: {receiver: 1, alpha: 1.0}, starts: [{}]}")
    config = resolve(compose(*words))
    system = next(system for system in declared(config.systems).values() if system.learned)
    link = torchicc.configure(build_link(system, config), backend="tensor")
    before = nn.utils.parameters_to_vector(link.parameters())
    train_link(link, 0, steps=1, batch_size=8, progress=False)
    after = nn.utils.parameters_to_vector(link.parameters())
    assert after.dtype == before.dtype and after.isfinite().all()
    assert (after - before).abs().max().item() == pytest.approx(0.05, rel=0.05)  # Adam's first step
    assert {getattr(module, "backend", "tensor") for module in link.modules()} == {"tensor"}


def test_the_defaults_are_those_of_the_command():
    defaults = default_values()["training"]
    for name in ("batch_size", "learning_rate", "validation_blocks"):
        assert inspect.signature(train_link).parameters[name].default == defaults[name]


@pytest.mark.slow
def test_a_call_leaves_no_trace(capfd, monkeypatch, tmp_path):
    import lightning  # noqa: F401  (the import itself sets up its loggers)

    monkeypatch.setenv("PL_GLOBAL_SEED", "5")  # as seed_everything does
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    link = Wiener(nn.Linear(1, 1), nn.BatchNorm1d(1), nn.Dropout(0.1)).eval()
    link.net[2].train()
    link.net[0].requires_grad_(False)
    frozen = copy.deepcopy(link.net[0])

    def state():
        loggers = map(logging.getLogger, ["", "lightning.pytorch", "lightning.fabric"])
        return (
            torch.get_rng_state().tolist(),
            random.getstate(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            [(logger.level, list(logger.handlers)) for logger in loggers],
            [module.training for module in link.modules()],
            [(p.requires_grad, p.grad) for p in link.parameters()],
            dict(os.environ),
        )

    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("error")
        before = state()
        for _ in range(2):
            start = link.net[3].weight.item()
            train_link(link, 10, steps=6, progress=False)
            assert link.net[3].weight.item() != start
        assert state() == before
    assert_same_weights(link.net[0], frozen)
    assert link.net[1].num_batches_tracked == 12  # and so none of a trial
    assert not os.listdir() and tuple(capfd.readouterr()) == ("", "")


@pytest.mark.slow
def test_ctrl_c_keeps_the_progress_and_only_the_same_call_resumes():
    start = Wiener().eval()
    whole, stopped, resumed, other = (copy.deepcopy(start) for _ in range(4))
    arguments = {"steps": 110, "batch_size": 8, "learning_rate": 0.01, "progress": False}
    train_link(whole, 3, **arguments)
    stopped.interrupt_at = 105
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train_link(stopped, 3, folder="logs", **arguments)
    assert signal.getsignal(signal.SIGINT) is handler and not stopped.training
    assert stopped.net[0].weight.item() == pytest.approx(whole.net[0].weight.item(), abs=1e-3)

    train_link(other, 4, folder="logs", **arguments)
    train_link(resumed, 3, folder="logs", **arguments)
    assert (other.steps, resumed.steps) == (110, 10)
    assert_same_weights(resumed, whole)
    assert os.listdir("logs") == ["tensorboard"]
    assert sorted(os.listdir("logs/tensorboard")) == [f"training_{n}" for n in (1, 2, 3)]


@pytest.mark.slow
def test_a_training_that_does_harm_is_undone_with_a_warning():
    link = Wiener()
    nn.init.constant_(link.net[0].weight, 0.5)
    with pytest.warns(UserWarning, match="did not improve") as caught:
        train_link(link, 0, steps=1, learning_rate=5, progress=False)
    assert link.net[0].weight.item() == 0.5 and caught[0].filename == __file__


class NoLosses(Wiener):
    def forward(self, draw):
        return Outcome(super().forward(draw).metrics, {})


class Detached(Wiener):
    def forward(self, draw):
        metrics = super().forward(draw).metrics
        return Outcome(metrics, {"function": metrics["mse"]})


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (lambda: links.MIMOLink(detector=LMMSE(qam(4))), {}, "nothing to train"),
        (links.ICCLink, {}, "no loss of the link depends.*BlockReceiver"),
        (links.ComputeForwardLink, {}, "nothing to train"),
        (NoLosses, {}, "no losses"),
        (Detached, {}, "no loss of the link depends"),
        (links.DirtyPaper, {}, "put it into a link"),
        (lambda: links.ICCLink, {}, "the class ICCLink"),
        (Wiener, {"snr_db": [0, 4, 8]}, r"^snr_db must be one SNR or \[low, high\]"),
        (Wiener, {"snr_db": "high"}, "^snr_db must be a number"),
        (Wiener, {"steps": -1}, "^steps must"),
        (Wiener, {"function_weight": 2}, "^function_weight must"),
        (Wiener, {"targets": {"ber": 1e-3}}, "targets has ber, but the link's metrics are mse"),
        (Wiener, {"targets": 1e-3}, "targets must be like"),
    ],
)
def test_bad_input_to_train_link_is_named(make, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train_link(make(), **arguments)
    assert not os.listdir()


@pytest.mark.slow
def test_a_users_experiment_gives_its_points_links_and_required_snrs():
    from two_services import required

    Path("my own.yaml").write_text(OWN)
    run = run_experiment(Path("my own.yaml"))
    again = run_experiment("my own.yaml", "only=fixed", "targets=null")
    assert run.folder != again.folder and run.folder.parent == Path("outputs/own").resolve()
    assert isinstance(run, list) and again.required_snr == {}
    assert again == [point for point in run if point.system == "fixed"]
    written = read_results(run.folder / "results.csv")
    assert [point.value for point in run] == pytest.approx([p.value for p in written], rel=1e-5)
    fixed = run.required_snr["fixed"]
    assert fixed.low < required(0.3) < fixed.high
    assert run.required_snr["learned"].high < fixed.low
    assert run.required_snr["floored"].value == math.inf
    assert run.links["learned"].split() > run.links["fixed"].split()


@pytest.mark.parametrize("name", ["mimo.yaml", "experiment/mimo.yaml", "experiment/mine.yaml"])
def test_a_users_file_builds_on_ours_even_under_the_same_name(name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("# @package _global_\ndefaults: [mimo, _self_]\nlink: {num_users: 3}\n")
    cfg = compose(f"experiment={name}", "link.num_antennas=7")
    assert (cfg.name, cfg.link.num_users, cfg.link.num_antennas) == ("mimo", 3, 7)


def test_bad_input_to_run_experiment_is_named():
    for name in ("bare.yaml", "short.yml"):
        Path(name).write_text("defaults: [mimo]\n")
    Path("config.yaml").write_text(OWN)
    Path("nameless.yaml").write_text(OWN.replace("name: own", ""))
    for arguments, message in [
        (["missing.yaml"], "missing.yaml is not a file"),
        (["bare.yaml"], "must begin with the line '# @package _global_'"),
        (["short.yml"], "must end in .yaml"),
        (["config.yaml"], "rename"),
        (["nameless.yaml"], "has no name"),
        (["mimo", ["seed=1"]], "each override must be text"),
        (["mimo", "hydra.run.dir=here"], "either folder or hydra.run.dir"),
    ]:
        with pytest.raises((ValueError, TypeError, OSError), match=message):
            run_experiment(*arguments, folder="run")
    assert not Path("run").exists()


APP = """
import dataclasses, hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from torchicc.experiments import run_experiment
from torchicc.experiments.output import report
from two_services import TwoServices

class Mine(TwoServices):
    pass

@dataclasses.dataclass
class Config:
    loss_db: int = 0

ConfigStore.instance().store("config", Config)
report.write_plots = report.write_boards = lambda *_: None

@hydra.main(None, "config", version_base="1.2")
def main(cfg):
    words = ["only=fixed", "link._target_=__main__.Mine", f"+link.loss_db={cfg.loss_db}"]
    run = run_experiment("own.yaml", *words, folder=f"run_{cfg.loss_db}")
    assert isinstance(run.links["fixed"], Mine)
    assert hydra.compose("config") == {"loss_db": 0} and str(hydra.version.getbase()) == "1.2"
    assert HydraConfig.get().job.name == "program"

main()
"""


@pytest.mark.slow
def test_an_experiment_runs_in_each_job_of_a_users_hydra_sweep():
    Path("own.yaml").write_text(OWN)
    Path("program.py").write_text(APP)
    paths = os.pathsep.join([str(Path(__file__).parent), str(Path(__file__).parents[2])])
    command = [sys.executable, "program.py", "-m", "loss_db=0,3"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": paths})
    records = [json.loads(Path(f"run_{loss}/run.json").read_text()) for loss in (0, 3)]
    low, high = (record["verdict"]["systems"]["fixed"]["snr_db"][0] for record in records)
    assert high - low == pytest.approx(3, abs=0.3)
    words = shlex.split(records[1]["command"])[1:]  # the recorded command finds the file too
    assert compose(*words).link.loss_db == 3
