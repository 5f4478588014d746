"""Training: its draws, its precision, its traces, and stopping it."""

import json
import math
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchicc
from torchicc.experiments import evaluate, train
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.settings import compose
from torchicc.experiments.training.losses import BalancedLoss
from torchicc.experiments.training.module import LinkTraining
from torchicc.simulation import read_results, simulate

pytestmark = pytest.mark.slow

STEPS = ("trainer.max_steps=4", "+trainer.accumulate_grad_batches=3")


@pytest.fixture
def own(tiny):
    import own_link

    own_link.seen.clear()
    yield own_link
    own_link.stop.clear()


def results(folder):
    return (folder / "results.csv").read_text()


def test_accumulated_batches_are_fresh_draws(tiny, own, tmp_path):
    train(tiny(*STEPS, "training.learning_rate=0"), tmp_path)
    assert len(own.seen) == len(set(own.seen)) == 12


@pytest.mark.parametrize(
    ("training", "call", "precision"),
    [(True, 5, "+trainer.precision=64-true"), (False, 1, "seed=0"), (False, 3, "seed=0")],
)
def test_sigterm_gives_143_and_loses_no_step(
    training, call, precision, tiny, own, tmp_path, caplog
):
    train(tiny(*STEPS, precision), tmp_path / "unbroken")
    unbroken = own.seen.copy()
    own.seen.clear()
    own.stop[training] = call
    with pytest.raises(SystemExit) as stopped:
        train(tiny(*STEPS, precision), tmp_path / "run")
    assert stopped.value.code == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert "To resume: torchicc-train" in caplog.text and "max_steps=4" in caplog.text
    assert len(own.seen) == (6 if training else 12)
    train(tiny(*STEPS, precision), tmp_path / "run")
    assert own.seen == unbroken and results(tmp_path / "run") == results(tmp_path / "unbroken")


def test_a_job_with_its_own_handler_lives_on(tiny, own, tmp_path):
    received = []
    before = signal.signal(signal.SIGTERM, lambda *_: received.append(True))  # as submitit does
    own.stop[True] = 2
    try:
        train(tiny("trainer.max_steps=4"), tmp_path)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert received == [True] and len(own.seen) == 4


def test_stray_files_and_epochs_do_not_change_the_training(
    tiny, own, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("not a checkpoint")
    train(tiny("+trainer.max_epochs=1", "+trainer.limit_train_batches=1"), tmp_path / "run")
    assert len(own.seen) == 2 and "trainer.max_epochs has no effect" in capsys.readouterr().out


def test_double_precision_checkpoints_repeat_the_curves(tiny, own, tmp_path):
    train(tiny("+trainer.precision=64-true"), tmp_path)
    link = torchicc.load(tmp_path / "learned.pt", allow=[own.Own])
    assert {parameter.dtype for parameter in link.parameters()} == {torch.float64}
    again = simulate({"learned": link}, [2, 8], max_blocks=16, progress=False)
    expected = [point.value for point in read_results(tmp_path / "results.csv")]
    assert [point.value for point in again] == pytest.approx(expected)
    evaluate(tiny("precision=double", f"checkpoint={tmp_path}/learned.pt"), tmp_path / "again")
    assert results(tmp_path / "again") == results(tmp_path)


def test_a_folder_without_the_precision_key_resumes(tiny, tmp_path):
    evaluate(tiny("only=lmmse"), tmp_path)
    record, before = json.loads((tmp_path / "run.json").read_text()), results(tmp_path)
    del record["config"]["precision"]
    (tmp_path / "run.json").write_text(json.dumps(record | {"points": [], "complete": False}))
    with pytest.raises(ValueError, match="precision=single, not double"):
        evaluate(tiny("only=lmmse", "precision=double"), tmp_path)
    evaluate(tiny("only=lmmse"), tmp_path)
    assert results(tmp_path) == before


def test_a_users_network_is_trained_ranked_and_traced(tiny, own, tmp_path):
    options = ["training.log_every=1", "training.function_weight=0.25", "training.snr_db=3"]
    score = train(tiny(*options), tmp_path)
    link = torchicc.load(tmp_path / "learned.pt", allow=[own.Own])
    points = simulate({"a": link}, [3], max_blocks=4, purpose="validation", progress=False)
    value = {point.metric: point.value for point in points}
    data, function = (math.log10(e + 1e-4) for e in (1 - value["accuracy"], value["net_nmse"]))
    assert score == pytest.approx(0.75 * data + 0.25 * function)
    events = EventAccumulator(str(tmp_path / "tensorboard/learned/start_1")).Reload()
    names = {f"{kind}/net.0.{n}" for kind in ("weights", "gradients") for n in ("weight", "bias")}
    assert set(events.Tags()["histograms"]) == names
    first, second = (event.value for event in events.Scalars("weight_norms/net.0.weight"))
    assert first != second and events.Scalars("gradient_norms/net.0.bias")[0].value > 0


def test_each_loss_has_its_weight():
    losses = {name: torch.ones(2, requires_grad=True) for name in ("data", "function", "own")}
    BalancedLoss(1, 0.2, 0.0, list(losses))(losses).backward()
    assert [loss.grad.sum().item() for loss in losses.values()] == pytest.approx([0.8, 0.2, 0.8])


def test_tuning_keeps_the_best_candidate(tiny, tmp_path, capsys):
    grid = "+systems.lmmse.tune={estimate_error:[0.9,0.0,0.5]}"
    budget = ["training.validation_blocks=512", "training.function_weight=0"]
    evaluate(tiny("only=lmmse", grid, *budget), tmp_path)
    assert "tuned estimate_error = 0.0" in capsys.readouterr().out


def test_the_seed_also_decides_a_users_dropout(tiny, tmp_path):
    for outside in (1, 2):
        with torch.random.fork_rng([]):
            torch.manual_seed(outside)
            train(tiny(), tmp_path / str(outside))
    assert results(tmp_path / "1") == results(tmp_path / "2")


@pytest.mark.parametrize(("limit", "expected"), [(2.0, [1.2, 1.6]), (9.0, [3, 4]), (None, [3, 4])])
def test_a_gradient_is_clipped_to_its_norm(limit, expected):
    link = torch.nn.Linear(2, 1, bias=False)
    link.weight.grad = torch.tensor([[3.0, 4.0]])
    module = LinkTraining(link, resolve(compose()))
    module.configure_gradient_clipping(torch.optim.SGD(link.parameters()), limit)
    assert link.weight.grad[0].tolist() == pytest.approx(expected)
