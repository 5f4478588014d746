import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchicc
from torchicc.experiments import compose, evaluate, train
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output import report
from torchicc.experiments.output.folder import RunFolder
from torchicc.experiments.settings import CONF
from torchicc.experiments.training.losses import BalancedLoss
from torchicc.simulation import read_results, simulate

pytestmark = pytest.mark.slow

PAIR = "only=[dirty_paper,learned]"
FEW_CANDIDATES = ["training.search_steps=0", "systems.classical.families.exponentials=null"]
DROPPED_FAMILIES = ("spiral", "bumps", "upper_bumps", "lower_bumps", "cosines")
FEW_CANDIDATES += [f"systems.tuned.families.{name}=null" for name in DROPPED_FAMILIES]
FEW_CANDIDATES += ["systems.tuned.families.steps.function_code.encoder={centre:0.5,span:0.8}"]
SHORTER = {
    "coded": ["turns=2", "decoder_iterations=2", "iterations=2"],
    "pilots": ["iterations=2", "rounds=2", "ep_iterations=2"],
    "site": ["link.num_antennas=8", "components=2", "rounds=1", "training.search_steps=0"],
    "site_icc": [
        "link.num_antennas=8",
        "+systems.mixture.link.estimator.prior.components=2",
        "link.estimator.rounds=1",
    ],
    "maximum_beside_data": [
        "training.search_steps=0",
        "link.precoder.iterations=2",
        "link.precoder.beamformer.iterations=2",
    ],
    "functions": [
        *FEW_CANDIDATES,
        "+systems.max_min.link.function_code.encoder.steps=2",
        "+systems.learned.starts.1.function_code.encoder.start.steps=2",
    ],
    "functions_many": [
        *FEW_CANDIDATES,
        "systems.classical=null",
        "+link.function_code.decoder.num_cells=4",
    ],
    "functions_variance": ["training.search_steps=0", "+link.function_code.decoder.num_cells=4"],
}
TOO_LARGE = {
    "massive": {"dirty_paper", "dirty_paper_map"},
    "functions": {"orthogonal", "time_division"},
}


FIGURE_WRITERS = {name: getattr(report, name) for name in ("write_plots", "write_constellations")}


@pytest.fixture(scope="module", autouse=True)
def no_figures():
    """Figures take half of a short run, and one test looks at those of every experiment."""
    with pytest.MonkeyPatch.context() as patch:
        for name in FIGURE_WRITERS:
            patch.setattr(report, name, lambda *_: None)
        yield


def draw_into_an_empty_file(figure, file, **options):
    """`savefig` without its slow parts: the margins, the embedded fonts and the second format."""
    if options["format"] == "pdf":
        figure.set_layout_engine("none")
        figure.draw_without_rendering()
    Path(file).touch()


@pytest.fixture(scope="module")
def trained(short, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    train(compose(*short, PAIR), folder)
    return folder


@pytest.mark.parametrize("name", sorted(path.stem for path in CONF.glob("experiment/*.yaml")))
def test_every_experiment_runs_and_its_checkpoints_load(name, short, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "write_plots", FIGURE_WRITERS["write_plots"])
    if name == "dirty_paper":
        monkeypatch.setattr(report, "write_constellations", FIGURE_WRITERS["write_constellations"])
    else:
        monkeypatch.setattr(Figure, "savefig", draw_into_an_empty_file)
    budget = ["evaluation.verdict_blocks=16", "training.search_steps=1"]
    cfg = compose(f"experiment={name}", *short, *budget, *SHORTER.get(name, []))
    assert np.isfinite(train(cfg, tmp_path))
    points = read_results(tmp_path / "results.csv")
    systems = {key: entry for key, entry in cfg.systems.items() if entry is not None}
    too_large = TOO_LARGE.get(name, set())
    assert {point.system for point in points} == systems.keys() - too_large
    assert all(p.ci_low <= p.value <= p.ci_high for p in points)
    assert all((tmp_path / f"{p.metric}.pdf").exists() for p in points)
    for system in (key for key, entry in systems.items() if entry.get("starts")):
        link = torchicc.load(tmp_path / f"{system}.pt")
        again = simulate({system: link}, [2, 8], max_blocks=16, progress=False)
        assert [p.value for p in again] == pytest.approx(
            [p.value for p in points if p.system == system]
        )


def test_the_seed_decides_the_results(trained, short, tmp_path):
    for seed in (0, 1):
        train(compose(*short, PAIR, f"seed={seed}"), tmp_path / str(seed))
    first, same, other = (
        (f / "results.csv").read_text() for f in (trained, tmp_path / "0", tmp_path / "1")
    )
    assert first == same != other
    assert first.startswith("system,snr_db,metric,value,ci_low,ci_high,errors,blocks\n")


def test_evaluation_repeats_the_curves_of_training(trained, short, tmp_path):
    evaluate(compose(*short, PAIR, f"checkpoint={trained}/learned.pt"), tmp_path / "a")
    assert (tmp_path / "a/results.csv").read_text() == (trained / "results.csv").read_text()
    evaluate(compose(*short, PAIR), tmp_path / "b")
    assert {point.system for point in read_results(tmp_path / "b/results.csv")} == {"dirty_paper"}


def test_a_setting_that_the_checkpoint_overrules_is_named(trained, short, tmp_path, caplog):
    evaluate(compose(*short, PAIR, f"checkpoint={trained}/learned.pt", "iterations=3"), tmp_path)
    assert "iterations=10 from its checkpoint, not 3" in caplog.text


def test_tensorboard_holds_curves_and_traces(trained):
    for system in ("dirty_paper", "learned"):
        events = EventAccumulator(str(trained / "tensorboard" / system)).Reload()
        assert [event.step for event in events.Scalars("against_snr_db/ber")] == [2, 8]
        assert events.PluginTagToContent("hparams") and events.Scalars("final/mse_at_8_db")
    traces = EventAccumulator(str(trained / "tensorboard/learned/start_1")).Reload()
    assert traces.Scalars("transmitter.scale/00")[0].value == pytest.approx(2)
    assert traces.Scalars("receiver.detector.damping/08")[0].value == pytest.approx(0.7)


def test_a_folder_with_another_run_is_left_alone(trained, short):
    before = (trained / "results.csv").read_text()
    with pytest.raises(ValueError, match="seed=0, not 5"):
        train(compose(*short, PAIR, "seed=5"), trained)
    assert (trained / "results.csv").read_text() == before


def test_a_run_from_before_a_system_resumes_and_gains_it(trained, short, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "run")
    record = json.loads((folder / "run.json").read_text())
    for name in ("dirty_paper", "learned_slots"):
        del record["config"]["systems"][name]
    del record["config"]["systems"]["learned"]["featured"], record["systems"]["dirty_paper"]
    record["points"] = [point for point in record["points"] if point["system"] == "learned"]
    (folder / "run.json").write_text(json.dumps(record))
    train(compose(*short, PAIR), folder)
    resumed, whole = ((run / "results.csv").read_text().splitlines() for run in (folder, trained))
    assert sorted(resumed) == sorted(whole)
    with pytest.raises(ValueError, match="systems.dirty_paper.link.receiver"):
        train(compose(*short, PAIR, "systems.dirty_paper.link.receiver=null"), folder)


def test_a_run_that_gains_a_system_is_unfinished_and_records_the_new_command(short, tmp_path):
    earlier = RunFolder(tmp_path, resolve(compose(*short)), short)
    earlier.finish(None, [])
    words = [*short, "+systems.mine={link:{}}", "+systems.learned.optional=true"]
    RunFolder(tmp_path, resolve(compose(*words)), words)
    record = json.loads((tmp_path / "run.json").read_text())
    assert not record["complete"] and "+systems.mine=" in record["command"]


def test_training_lowers_the_objective(short, tmp_path):
    settings = [
        *short,
        "only=learned",
        "iterations=3",
        "training.snr_db=[4,8]",
        "training.batch_size=128",
    ]
    settings += [
        "training.validation_blocks=4096",
        "training.validation_points=2",
        "systems.learned.starts=[{}]",
    ]
    before = train(compose(*settings, "trainer.max_steps=0"), tmp_path / "before")
    after = train(compose(*settings, "trainer.max_steps=40"), tmp_path / "after")
    assert after < before - 0.05


def test_recorded_channels_and_a_checkpoint_that_outlives_them(short, tmp_path):
    np.save(tmp_path / "h.npy", torch.randn(20, 5, 2, dtype=torch.complex64).numpy())
    train(compose(*short, PAIR, "channel=recorded", f"channel.path={tmp_path}/h.npy"), tmp_path)
    np.save(tmp_path / "h.npy", torch.randn(20, 5, 2, dtype=torch.complex64).numpy())
    with pytest.raises(ValueError, match="channel.path has changed"):
        train(compose(*short, PAIR, "channel=recorded", f"channel.path={tmp_path}/h.npy"), tmp_path)
    (tmp_path / "h.npy").unlink()
    assert type(torchicc.load(tmp_path / "learned.pt").channel).__name__ == "Recorded"


def test_a_search_that_cannot_fit_is_left_out(short, tmp_path, caplog):
    evaluate(compose(*short, "only=[dirty_paper_map,gabp_fixed]", "link.num_users=7"), tmp_path)
    assert list(json.loads((tmp_path / "run.json").read_text())["systems"]) == ["gabp_fixed"]
    assert "Leaving out dirty_paper_map" in caplog.text


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["link.num_users=0"], "link of system .*num_users must be an integer of at least 1"),
        (["signal.order=8"], "link.transmitter of system .*order must be a power of 4"),
        (["+link.transmitter.alpah=0.5"], "link.transmitter of system .*alpah"),
        (["only=lerned"], "only must be one of .*learned"),
        (["+evaluation.blocks=3"], "a key of evaluation must be one of"),
        (["+trainer.max_step=3"], "trainer: .*max_step"),
        (["trainer=ddp", "trainer.strategy=ddp"], "use trainer=ddp"),
        (["evaluation.snr_db=[]"], "evaluation.snr_db must hold"),
        (["training.snr_db=[9,1]"], "training.snr_db must be"),
        (["checkpoint={}", "experiment=analog"], "is from experiment=dirty_paper"),
        (["checkpoint={}", "signal.order=16"], "signal.order=4, not 16"),
    ],
)
def test_bad_settings_fail_before_any_work(overrides, message, trained, tmp_path):
    cfg = compose(*(override.replace("{}", f"{trained}/learned.pt") for override in overrides))
    with pytest.raises(ValueError, match=message):
        train(cfg, tmp_path)
    assert not list(tmp_path.iterdir())


def test_each_snr_bin_counts_relative_to_its_own_level():
    losses = torch.tensor([0.5, 0.5, 0.005, 0.005], requires_grad=True)
    BalancedLoss(2, 0.5, 0.0)({"data": losses}).backward()
    assert (losses.grad * losses).tolist() == pytest.approx([0.25] * 4)
