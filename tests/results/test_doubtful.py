"""A mean that a few blocks dominate is marked, and so is all that is derived from it."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from torchicc.aircomp import UniformForcing
from torchicc.experiments import compose
from torchicc.experiments.compare import compare_command
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output import diagnostics
from torchicc.experiments.output.report import format_verdict
from torchicc.experiments.tuning.required_snr import decide
from torchicc.links import Outcome
from torchicc.links.aircomp import AirCompLink
from torchicc.results import Point, Tally, crossing, read_results, write_results
from torchicc.results.points import format_table
from torchicc.results.verdict import gain, required_snr
from torchicc.simulation import simulate

RELEASED = Path(__file__).parents[1] / "released"


def light(blocks=1000, seed=0):
    return torch.tensor(np.random.default_rng(seed).exponential(size=blocks))


def point(system, snr_db, errors):
    return Point.of(system, snr_db, "mse", Tally.of("mse", errors))


class Errors:
    """Squared errors of 1/SNR times an exponential number, or times its inverse."""

    def __init__(self, power):
        self.power = power

    def draw(self, snr_db, *, generator=None, split="test"):
        return snr_db, torch.empty_like(snr_db).exponential_(generator=generator)

    def __call__(self, draw):
        return Outcome({"mse": 10 ** (-draw[0] / 10) * draw[1] ** self.power}, {})


@pytest.mark.parametrize("blocks", [1000, 40960])
def test_the_infinite_mean_of_uniform_forcing_is_marked_and_does_not_stop_early(blocks):
    links = {"forcing": AirCompLink(precoder=UniformForcing()), "optimal": AirCompLink()}
    forcing, optimal = simulate(links, [20], min_errors=1, max_blocks=blocks, progress=False)
    assert forcing.doubtful and forcing.blocks == blocks
    assert not optimal.doubtful and optimal.blocks <= 8192


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["mse", "delay"])
@pytest.mark.parametrize("blocks", [500, 5000])
def test_heavy_tails_are_marked_and_light_ones_are_not(metric, blocks):
    def marked(law):
        samples = (law(light(blocks, seed)) for seed in range(100))
        return sum(Tally.of(metric, errors).is_dominated(metric) for errors in samples)

    assert marked(lambda x: 1 / x) >= 92
    assert marked(lambda x: x) == marked(lambda x: x * x.roll(1).sqrt()) == 0


def test_one_outlier_is_marked_unless_the_interval_allows_for_a_miss():
    errors = torch.cat((light(), torch.tensor([500.0])))
    assert Tally.of("mse", errors).is_dominated("mse")
    assert not Tally.of("mse", errors, miss=500.0).is_dominated("mse")


def test_the_mark_does_not_depend_on_the_batches():
    errors = 1 / light(4000)
    parts = sum((Tally.of("mse", part) for part in errors.split(50)), Tally())
    assert parts.largest == tuple(errors.sort(descending=True).values[:64].tolist())


def test_a_weighted_mean_with_many_effective_errors_keeps_its_mark_in_a_file(tmp_path):
    tally = Tally.of_weighted("mse", 1 / torch.arange(1, 5001), torch.ones(5000), 4.0)
    write_results(tmp_path / "results.csv", [Point.of("a", 0, "mse", tally)])
    (read,) = read_results(tmp_path / "results.csv")
    assert read.effective_errors > 25 and read.doubtful


def test_the_required_snr_and_the_gain_carry_the_mark_of_the_points_that_decide(caplog):
    sure = [point("a", snr, light() / 10**snr) for snr in range(4)]
    points = [*sure[:3], point("a", 3, 1e-4 / light())]
    far, near = (required_snr(points, "a", {"mse": level}) for level in (0.3, 3e-3))
    assert near.doubtful and not far.doubtful
    assert gain(far, near).doubtful and gain(near, far).doubtful and not gain(far, far).doubtful
    crossing(points, "a", "mse", 0.3)
    assert not caplog.text
    crossing(points, "a", "mse", 3e-3)
    assert "doubtful" in caplog.text


@pytest.mark.slow
def test_the_verdict_its_gain_and_the_remarks_carry_the_mark():
    links = {"sure": Errors(1), "heavy": Errors(-1)}
    config = resolve(compose("evaluation.max_blocks=4096", "evaluation.sampling=plain"))
    config = dataclasses.replace(config, targets={"mse": 0.1}, progress=False)
    curves = simulate(links, [10, 20], max_blocks=1000, progress=False)
    verdict = decide(links, {"sure": "learned", "heavy": "fixed"}, curves, config)
    verdict = json.loads(json.dumps(verdict))
    _, sure, heavy, legend = format_verdict(verdict).splitlines()
    assert sure.count("?") == 1 and "gain ?+" in sure
    assert heavy.split()[1].startswith("?") and legend.startswith("?")
    (remark,) = diagnostics.on_verdict(verdict)
    assert remark.startswith("The required SNR of heavy rests on a few blocks")


def test_no_system_loses_to_a_doubtful_point():
    def remarks(rival):
        points = [point("mine", 0, light()), point("rival", 0, rival)]
        return list(diagnostics.on_losses(points, {"mine": "learned", "rival": "fixed"}, None))

    assert remarks(1e-4 * light()) and not remarks(1e-4 / light())


@pytest.mark.slow
def test_the_mark_passes_through_stored_runs_merging_sweeps_and_exports(tmp_path, capsys):
    for job, (seed, users) in enumerate([(0, 2), (1, 2), (0, 3)]):
        record = json.loads((RELEASED / "v2/run.json").read_text(encoding="utf-8"))
        name = record["points"][0]["system"]
        record["seed"], record["points"] = seed, []
        record["config"]["link"]["num_users"] = record["systems"][name]["link"]["num_users"] = users
        for snr_db in (0, 10):
            errors = light(1000, seed) ** (-1 if users == 2 else 1) / 1000 ** (snr_db / 10)
            counts = dataclasses.asdict(Tally.of("mse", errors))
            record["points"].append({"system": name, "snr_db": snr_db, "metric": "mse", **counts})
        (tmp_path / f"runs/{job}").mkdir(parents=True)
        (tmp_path / f"runs/{job}/run.json").write_text(json.dumps(record), encoding="utf-8")
    out = tmp_path / "out"
    sweep = ["--against", "link.num_users", "--target", "mse=0.2"]
    compare_command([str(tmp_path / "runs"), "--out", str(out), *sweep])

    printed = [line for line in capsys.readouterr().out.splitlines() if ", num_users=" in line]
    assert ["?" in line for line in printed] == [True, False]
    marks = [True, True, False, False]
    points = read_results(out / "results.csv")
    assert [p.doubtful for p in points] == marks and points[0].blocks == 2000
    assert "may be infinite" in format_table(points)
    curves = scipy.io.loadmat(out / "results.mat", simplify_cells=True)["curves"]
    assert [mark for curve in curves for mark in curve["doubtful"]] == marks
    assert np.loadtxt(out / "mse.dat", skiprows=1)[0, [4, 8]].tolist() == [1, 0]
    rows = (out / "required_snr_against_num_users.csv").read_text(encoding="utf-8").splitlines()
    assert [row.rpartition(",")[2] for row in rows] == ["doubtful", "1", "0"]
