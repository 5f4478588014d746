import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from torchicc.experiments.compare import compare_command, find_runs
from torchicc.results import (
    Point,
    Tally,
    merge_tallies,
    plot_curves,
    read_results,
    write_mat,
    write_pgfplots,
    write_results,
)
from torchicc.results.comparison.curves import Comparison
from torchicc.results.comparison.tradeoff import TradeoffPoint, plot_front
from torchicc.results.points import format_table
from torchicc.results.records import read_record, recorded_points

RELEASED = Path(__file__).parents[1] / "released"


def plain(rng, blocks, rate):
    errors = int(rng.binomial(blocks, rate))
    return Tally(blocks, errors, float(errors), float(errors))


def weighted(rng, blocks, rate, width=10, metric="bler"):
    """P(u < rate) for a uniform u, of which three quarters are drawn below `width`·rate."""
    u = rng.random(blocks) * np.where(rng.random(blocks) < 0.25, 1, width * rate)
    weights = 1 / (0.25 + 0.75 * (u < width * rate) / (width * rate))
    values = (u < rate) != (metric == "throughput")
    return Tally.of_weighted(metric, torch.tensor(values), torch.tensor(weights), 4.0)


@pytest.fixture
def points():
    rng = np.random.default_rng(0)
    tallies = plain(rng, 1000, 0.1), weighted(rng, 2000, 1e-6), weighted(rng, 100, 1e-9)
    return [Point.of("a", snr, "bler", tally) for snr, tally in enumerate(tallies)]


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "blocks"), [(1e-9, 10**6), (1e-4, 10**6), (1e-2, 10**6)])
def test_plain_and_weighted_runs_merge_into_a_true_interval_as_narrow_as_the_better(rate, blocks):
    rng, found, widths = np.random.default_rng(1), [], []
    for _ in range(300):
        runs = plain(rng, blocks, rate), weighted(rng, 1000, rate), weighted(rng, 500, rate, 30)
        merged = merge_tallies("bler", runs)
        assert merged.blocks == blocks + 1500
        found.append(merged.estimate("bler"))
        widths.append([np.ptp(run.estimate("bler")) for run in (runs[0], runs[1] + runs[2])])
    value, low, high = np.array(found).T
    assert 0.92 <= np.mean((low <= rate) & (rate <= high)) <= 0.99
    assert value.mean() == pytest.approx(rate, rel=0.025, abs=0)
    # The merged spread is taken about one mean for both kinds, which adds a few percent.
    assert (high - low).mean() < 1.05 * np.mean(widths, 0).min()


def test_plain_errors_that_the_proposal_missed_are_not_drowned(caplog):
    rng = np.random.default_rng(2)
    runs = plain(rng, 10**6, 1e-4), weighted(rng, 1000, 1e-9)
    assert merge_tallies("bler", runs).estimate("bler")[0] == pytest.approx(1e-4, rel=0.3)
    assert "disagree" in caplog.text
    with pytest.raises(ValueError, match="merge_tallies"):
        runs[0] + runs[1]


def test_weighted_intervals_stay_in_range():
    ones = torch.ones(100)
    (value, low, high), mirrored = (
        weighted(np.random.default_rng(3), 4000, 1e-3, metric=metric).estimate(metric)
        for metric in ("bler", "throughput")
    )
    assert mirrored == (1 - value, 1 - high, 1 - low) and value == pytest.approx(1e-3, rel=0.2)
    assert Tally.of_weighted("bler", ones, 1.1 * ones, 4.0).estimate("bler") == (1, 1, 1)
    for metric, size in (("bler", 1), ("mse", 2)):
        none = Tally.of_weighted(metric, 0 * ones, ones, 4.0, miss=2.0)
        assert none.estimate(metric) == pytest.approx((0, 0, 3.689 * 4 * size / 100), rel=1e-3)
    with pytest.raises(ValueError, match="max_weight"):
        Tally.of_weighted("bler", ones, 5 * ones, 4.0)


def test_few_effective_errors_are_marked_everywhere(points, tmp_path):
    assert [p.doubtful for p in points] == [False, False, True]
    assert format_table(points).splitlines()[1].count("?") == 1
    assert "?" not in format_table(points[:2])
    write_results(tmp_path / "results.csv", points)
    read = read_results(tmp_path / "results.csv")
    assert [(type(p), p.doubtful) for p in read] == [(type(p), p.doubtful) for p in points]
    assert [p.doubtful for p in Comparison(find_runs([tmp_path])).points] == [False, False, True]
    write_pgfplots(tmp_path / "bler.dat", read, "bler")
    assert np.genfromtxt(tmp_path / "bler.dat", names=True)["a_doubtful"].tolist() == [0, 0, 1]
    write_mat(tmp_path / "results.mat", read)
    content = scipy.io.loadmat(tmp_path / "results.mat", simplify_cells=True)
    assert content["format_version"] == 2 and content["curves"]["doubtful"].tolist() == [0, 0, 1]
    effective = [np.nan, points[1].errors, points[2].errors]  # these errors have equal weights
    np.testing.assert_allclose(content["curves"]["effective_errors"], effective)
    for figure in (
        plot_curves(read, "bler"),
        plot_front({"a": [TradeoffPoint(p, p) for p in read]}),
    ):
        (ring,) = (line for line in figure.axes[0].lines if line.get_markersize() == 10)
        assert list(ring.get_ydata()) == [read[2].value]
        assert "few effective errors" in [t.get_text() for t in figure.axes[0].get_legend().texts]


def test_plain_points_keep_the_file_of_version_1(tmp_path):
    write_results(tmp_path / "results.csv", recorded_points(read_record(RELEASED / "v1")))
    assert (tmp_path / "results.csv").read_bytes() == (RELEASED / "v1/results.csv").read_bytes()


@pytest.mark.slow
def test_the_sample_of_version_2_opens_and_is_what_is_written(tmp_path):
    points = recorded_points(read_record(RELEASED / "v2"))
    assert {(p.tally.weighted, p.doubtful) for p in points} == {(0, 0), (1, 0), (1, 1)}
    for point, row in zip(points, read_results(RELEASED / "v2/results.csv"), strict=True):
        expected = vars(dataclasses.replace(point, tally=None))
        for key, value in expected.items():
            close = pytest.approx(value, rel=1e-7, abs=0) if isinstance(value, float) else value
            assert getattr(row, key) == close
    compare_command([str(RELEASED / "v2/results.csv"), "--out", str(tmp_path)])
    folders = RELEASED / "v2", tmp_path
    old, new = (scipy.io.loadmat(f / "results.mat", simplify_cells=True) for f in folders)
    assert old["format_version"] == new["format_version"] == 2
    for a, b in zip(old["curves"], new["curves"], strict=True):
        assert a.keys() == b.keys()
        np.testing.assert_allclose(a["ci_high"], b["ci_high"], rtol=1e-7)


@pytest.mark.slow
def test_run_folders_merge_with_their_weights(tmp_path):
    def copy(name, seed, **counts):
        record = json.loads((RELEASED / "v2/run.json").read_text(encoding="utf-8"))
        record |= {"seed": seed, "points": [p | counts for p in record["points"]]}
        (tmp_path / name).mkdir()
        (tmp_path / name / "run.json").write_text(json.dumps(record), encoding="utf-8")

    def deep():
        points = Comparison(find_runs([tmp_path])).points
        return max((p for p in points if p.metric == "ber"), key=lambda p: p.snr_db)

    copy("first", 0)
    alone = deep()
    copy("second", 1)
    assert deep().effective_errors == pytest.approx(2 * alone.effective_errors)
    none = {"errors": 0, "total": 0.0, "squares": 0.0, "plain_squares": 0.0, "max_weight": 1.0}
    copy("plain", 2, blocks=10**6, **none)
    assert deep().value == pytest.approx(alone.value, rel=0.01, abs=0) and deep().blocks > 10**6
    shutil.rmtree(tmp_path / "plain")
    copy("damaged", 3, max_weight=0.5)
    with pytest.raises(ValueError, match="damaged: max_weight"):
        deep()
