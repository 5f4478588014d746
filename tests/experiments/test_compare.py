import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from torchicc.experiments import compose, evaluate, train
from torchicc.experiments.compare import compare_command, find_runs
from torchicc.experiments.output import report
from torchicc.results.comparison.tradeoff import TradeoffPoint, plot_front
from torchicc.simulation import Point, Tally, comparison, read_results

pytestmark = pytest.mark.slow

FIXED = "only=[dirty_paper]"
LEARNED = "only=[dirty_paper,learned]", "systems.learned.starts=[{transmitter:{alpha:0.9}}]"


@pytest.fixture(scope="module")
def run(short, tmp_path_factory):
    """Makes each run once, without its plots."""
    made = {}

    def make(action, *overrides):
        if (action, overrides) not in made:
            made[action, overrides] = tmp_path_factory.mktemp("run")
            with pytest.MonkeyPatch.context() as patch:
                for name in ("write_plots", "write_constellations", "write_boards"):
                    patch.setattr(report, name, lambda *_: None)
                action(compose(*short, "backend=tensor", *overrides), made[action, overrides])
        return made[action, overrides]

    return make


def compared(*paths):
    return comparison.Comparison(find_runs(paths))


def sweep(folder, *runs):
    for number, job in enumerate(runs):
        shutil.copytree(job, folder / str(number))
    (folder / "multirun.yaml").touch()
    return folder


def edited(source, folder, change):
    record = json.loads((source / "run.json").read_text())
    change(record)
    folder.mkdir()
    (folder / "run.json").write_text(json.dumps(record))
    return folder


def rows(points, system):
    return {(p.snr_db, p.metric): (p.value, p.blocks) for p in points if p.system == system}


def own_rows(folder, system):
    found = rows(read_results(folder / "results.csv"), system)
    return {key: pytest.approx(row) for key, row in found.items()}


def test_seeds_merge_by_counts_whatever_their_budgets(run):
    first = run(evaluate, FIXED)
    other = "only=[dirty_paper,superposition]", "evaluation.snr_db=[2,5]", "threads=1"
    second = run(evaluate, "seed=1", "evaluation.max_blocks=48", *other)
    a, b = (rows(read_results(f / "results.csv"), "dirty_paper") for f in (first, second))
    merged = compared(first, second)
    assert set(merged.curves) == {"dirty_paper", "superposition"}
    pooled = (16 * a[2, "ber"][0] + 48 * b[2, "ber"][0]) / 64
    found = rows(merged.points, "dirty_paper")
    assert found[2, "ber"] == pytest.approx((pooled, 64))
    assert (found[5, "ber"][1], found[8, "ber"][1]) == (48, 16)
    assert merged.notes() == ["Counts added over seeds 0, 1: dirty_paper"]


def test_the_same_seed_twice_is_refused(run, tmp_path):
    first, longer = run(evaluate, FIXED), run(evaluate, FIXED, "evaluation.max_blocks=32")
    for paths in ([first, longer], [first, first], [sweep(tmp_path / "s", first, first)]):
        with pytest.raises(SystemExit, match="error: .*seed"):
            compare_command([*map(str, paths), "--out", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


def test_one_seed_may_be_spread_over_snrs_or_swept_over_a_budget(run, tmp_path):
    first, longer = run(evaluate, FIXED), run(evaluate, FIXED, "evaluation.max_blocks=32")
    joined = compared(first, run(evaluate, FIXED, "evaluation.snr_db=[5]"))
    assert [p.snr_db for p in joined.points if p.metric == "ber"] == [2, 5, 8]
    swept = compared(sweep(tmp_path, longer, first))
    assert rows(swept.points, "dirty_paper") == own_rows(longer, "dirty_paper")


def test_other_links_are_labelled_and_never_merged(run):
    runs = {
        "dirty_paper (num_users=2, channel=Rayleigh)": run(evaluate, FIXED),
        "dirty_paper (num_users=3, channel=Rayleigh)": run(evaluate, FIXED, "link.num_users=3"),
        "dirty_paper (num_users=2, channel=Rician)": run(
            evaluate, FIXED, "seed=1", "channel=rician"
        ),
    }
    merged = compared(*runs.values())
    assert list(merged.curves) == list(runs)
    for label, folder in runs.items():
        assert rows(merged.points, label) == own_rows(folder, "dirty_paper")


def test_a_system_in_one_run_only_still_shows_its_link(run):
    other = run(evaluate, "only=superposition", "link.num_users=3")
    labels = list(compared(run(evaluate, FIXED), other).curves)
    assert labels == ["dirty_paper (num_users=2)", "superposition (num_users=3)"]


def test_other_tuned_choices_and_releases_are_other_systems(run, tmp_path):
    first = run(evaluate, "only=gabp_fixed", "iterations=2")

    def choose(seed, candidate, damping, release="0.1.0"):
        choice = {"candidate": candidate, "settings": {"receiver.detector.damping": damping}}
        change = {
            "seed": seed,
            "choices": {"gabp_fixed": choice},
            "versions": {"torchicc": release},
        }

        def edit(record):
            record.update(change)
            record["systems"]["gabp_fixed"]["link"]["receiver"]["detector"]["damping"] = damping

        return edited(first, tmp_path / str(seed), edit)

    runs = choose(1, 0, 0.3), choose(2, 1, 0.5), choose(3, 1, 0.5), choose(4, 1, 0.5, "9.0")
    blocks = {p.system: p.blocks for p in compared(*runs).points}
    assert blocks == {
        "gabp_fixed (torchicc=0.1.0, damping=0.3)": 16,
        "gabp_fixed (torchicc=0.1.0, damping=0.5)": 32,
        "gabp_fixed (torchicc=9.0)": 16,
    }


def test_runs_on_other_contents_of_a_channel_file_are_never_merged(run, tmp_path):
    def recorded(seed, digest):
        change = {"seed": seed, "channel_file": digest}
        return edited(run(evaluate, FIXED), tmp_path / str(seed), lambda r: r.update(change))

    merged = compared(recorded(1, "aa"), recorded(2, "bb"), recorded(3, "aa"))
    blocks = {p.system: p.blocks for p in merged.points}
    assert blocks == {"dirty_paper (channel_file=aa)": 32, "dirty_paper (channel_file=bb)": 16}


def test_learned_systems_merge_only_from_one_checkpoint(run, tmp_path):
    first, second = (run(train, *LEARNED, "iterations=2", f"seed={seed}") for seed in (0, 1))
    saved = shutil.copy(first / "learned.pt", tmp_path)
    # The checkpoint brings its own 2 iterations, whatever the run's settings say.
    again = [run(evaluate, "only=learned", f"checkpoint={saved}", f"seed={s}") for s in (2, 3)]
    blocks = {p.system: p.blocks for p in compared(first, second, *again).points}
    assert blocks == {"dirty_paper": 32, "learned (seed=0)": 48, "learned (seed=1)": 16}
    shutil.copy(second / "learned.pt", saved)
    blocks = {p.system: p.blocks for p in compared(first, *again).points}
    assert blocks == {"dirty_paper": 16, "learned": 48}  # whatever becomes of the file


def test_a_weight_sweep_gives_a_front_and_every_file(run, tmp_path, capsys):
    jobs = [run(train, *LEARNED, "iterations=2", f"training.function_weight={w}") for w in (1, 0.1)]
    out = tmp_path / "out"
    compare_command([str(sweep(tmp_path, *jobs)), "--front", "2", "--out", str(out)])
    points = read_results(out / "results.csv")
    assert rows(points, "dirty_paper") == own_rows(jobs[0], "dirty_paper")
    assert rows(points, "learned (function_weight=0.1)") == own_rows(jobs[1], "learned")
    with (out / "ber_against_mse_at_2_db.csv").open() as file:
        front = list(csv.DictReader(file))
    assert [(row["line"], row["system"]) for row in front] == [
        ("dirty_paper", "dirty_paper"),
        ("learned, by function_weight", "learned (function_weight=0.1)"),
        ("learned, by function_weight", "learned (function_weight=1)"),
    ]
    assert (float(front[2]["mse"]), 16) == own_rows(jobs[0], "learned")[2, "mse"]
    index = json.loads((out / "curves.json").read_text())["curves"]
    assert index["learned (function_weight=1)"]["runs"] == [{"path": f"{tmp_path}/0", "seed": 0}]
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("ber.png", "mse.pdf", "mse.dat", "results.mat"))


def test_a_front_draws_intervals_both_ways_and_bounds_apart():
    def trade(errors):
        ber, mse = Tally(100, errors, errors, errors), Tally(100, 100, 10.0, 2.0)
        return TradeoffPoint(Point.of("a", 0, "mse", mse), Point.of("a", 0, "ber", ber), "$")

    line = [trade(10), trade(0)]
    axes = plot_front({"a": line}).axes[0]
    assert axes.lines[0].get_xydata().tolist() == [[0.1, 0.1], [0.1, line[1].y.ci_high]]
    across, upward = (bar.get_segments()[0] for bar in axes.containers[0].lines[2])
    ends = [[p.ci_low, p.ci_high] for p in line[0][:2]]
    np.testing.assert_allclose([across[:, 0], upward[:, 1]], ends)
    assert not axes.containers[1].has_yerr


def test_bare_files_stand_alone_and_a_run_s_own_file_stands_for_it(run, tmp_path, monkeypatch):
    first, second = run(evaluate, FIXED), run(evaluate, FIXED, "seed=1")
    assert {p.blocks for p in compared(first / "results.csv", second / "results.csv").points} == {
        32
    }
    monkeypatch.chdir(tmp_path)
    text = (second / "results.csv").read_text()
    (tmp_path / "theirs.csv").write_text(text.replace(",", ";").replace(".", ","))
    merged = compared(first, Path("theirs.csv"))
    assert list(merged.curves) == ["dirty_paper", "dirty_paper (file=theirs.csv)"]
    assert rows(merged.points, "dirty_paper (file=theirs.csv)") == own_rows(second, "dirty_paper")


def test_other_snr_axes_and_unfinished_runs_are_pointed_out(run, tmp_path, caplog):
    def change(record):
        record["systems"]["dirty_paper"]["snr_axis"], record["complete"] = "received", False

    first = run(evaluate, FIXED)
    merged = compared(first, edited(first, tmp_path / "a", change))
    assert list(merged.curves) == ["dirty_paper [1]", "dirty_paper [2]"]
    assert merged.snr_axis.endswith("[2] received") and "unfinished" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["{run}", "--out", "{run}"], "would be overwritten"),
        (["{run}", "--only", "lerned"], "one of dirty_paper"),
        (["{run}", "--front", "3"], "the SNRs are 2, 8"),
        (["{run}", "--front", "2", "--y", "ser"], "got 'ser'"),
        (["{run}", "--front", "2", "--along", "split"], "a setting that differs"),
        (["absent"], "does not exist"),
        (["empty"], "no run.json"),
        (["damaged"], "run.json is damaged"),
    ],
)
def test_bad_input_ends_in_one_line(arguments, message, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = run(evaluate, FIXED)
    (tmp_path / "empty").mkdir()
    edited(first, tmp_path / "damaged", lambda record: record.pop("points"))
    with pytest.raises(SystemExit, match=f"^error: .*{message}.*$"):
        compare_command([argument.format(run=first) for argument in arguments])
    assert not (tmp_path / "outputs").exists()
