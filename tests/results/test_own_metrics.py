import csv
import math

import pytest
import scipy.io
import scipy.stats
import torch

from torchicc.experiments.compare import compare_command
from torchicc.links import Outcome
from torchicc.results import Tally, crossing, plot_curves, read_results, write_results
from torchicc.results.points import format_table
from torchicc.simulation import simulate

ODD = r"=PSNR $^{$ (dB)"


class Reporter:
    """A link that reports `metrics(snr_db, noise)`."""

    snr_axis = "any"

    def __init__(self, metrics, miss=0.0):
        self.metrics, self.miss = metrics, miss

    def draw(self, snr_db, *, generator=None, split="test"):
        return snr_db, torch.randn(len(snr_db), generator=generator)

    def __call__(self, draw):
        return Outcome(self.metrics(*draw), {}, self.miss)


def measure(metrics, snr_db=(0,), miss=0.0, **options):
    options = {"max_blocks": 400, "batch_size": 100, "progress": False} | options
    return simulate({"own": Reporter(metrics, miss)}, snr_db, **options)


def several(snr, noise):
    return {"NMSE": 3 * noise**2 / 10 ** (snr / 10), "accuracy": noise < 1, ODD: snr - 5 + noise}


def test_own_metrics_have_their_true_values_axes_and_cells():
    points = measure(several, [0, 10], min_blocks=400)
    truths = {"nmse": 3, "accuracy": scipy.stats.norm.cdf(1), ODD: -5}
    for point, (metric, truth) in zip(points[:3], truths.items(), strict=True):
        assert point.metric == metric and point.ci_low < truth < point.ci_high
        assert point.ci_high - point.ci_low < 0.4 * abs(truth)
    axes = [plot_curves(points, metric).axes[0] for metric in truths]
    assert [a.get_yscale() for a in axes] == ["log", "linear", "linear"]
    assert axes[2].get_ylabel() == ODD and axes[2].lines[0].get_ydata()[0] == points[2].value
    assert crossing(points, "own", ODD, 0) == pytest.approx(5, abs=0.1)
    assert f"{points[2].value:.4g}" in format_table(points)


@pytest.mark.slow
def test_own_metrics_pass_through_files_and_the_compare_command(tmp_path):
    points = measure(lambda snr, noise: {ODD: snr - 5 + noise, "h_mse": noise**2}, [0, 10])
    write_results(tmp_path / "own.csv", points)
    out = tmp_path / "out"
    front = ["--front", "0", "--x", ODD, "--y", "h_mse"]
    compare_command([str(tmp_path / "own.csv"), "--out", str(out), *front])
    again = read_results(out / "results.csv")
    assert [(p.metric, p.ci_low) for p in again] == [
        (p.metric, pytest.approx(p.ci_low)) for p in points
    ]
    assert {f"{ODD}.png", f"{ODD}.dat", "h_mse.pdf"} <= {path.name for path in out.iterdir()}
    curves = scipy.io.loadmat(out / "results.mat", simplify_cells=True)["curves"]
    assert curves[0]["metric"] == ODD and curves[0]["value"][0] == again[0].value
    for table in out.glob("*.csv"):
        cells = [cell for row in csv.reader(table.read_text().splitlines()) for cell in row]
        assert f"'{ODD}" in cells and not any(cell.startswith("=") for cell in cells)


def test_a_real_mean_has_student_s_interval():
    values = 7 * torch.randn(12, dtype=torch.float64) - 30
    expected = scipy.stats.ttest_1samp(values.numpy(), 0).confidence_interval()
    assert Tally.of("gain", values).estimate("gain")[1:] == pytest.approx(tuple(expected))
    assert Tally.of("gain", values[:1]).estimate("gain")[1:] == (-math.inf, math.inf)


@pytest.mark.parametrize(("rate", "size"), [(0.002, 1), (0.01, -40), (0.998, 5), (0.5, 1)])
def test_the_interval_of_a_real_mean_covers_rare_events(rate, size):
    rows = (torch.rand(400, 500) < rate) * size
    intervals = [Tally.of("outage", row).estimate("outage") for row in rows]
    assert sum(low <= rate * size <= high for _, low, high in intervals) / 400 > 0.94


@pytest.mark.parametrize(
    ("metric", "blocks"), [("accuracy", 400), ("user_ber", 100), ("gain", 100), ("nmse", 400)]
)
def test_the_stopping_rule_counts_what_is_rare(metric, blocks):
    def values(snr, noise):  # nmse is never zero, but one block in a hundred holds all of it
        spike = (torch.arange(100) == 0) + 1e-6
        return {metric: spike if metric == "nmse" else torch.ones(100)}

    assert measure(values, min_errors=50)[0].blocks == blocks


def test_the_cost_of_a_wrong_decision_bounds_mse_alone():
    mse, nmse = measure(lambda snr, _: {"mse": 0 * snr, "nmse": 0 * snr}, miss=2.0)
    assert mse.ci_high == pytest.approx(-2 * math.log(0.025) / 400) and nmse.ci_high == math.inf


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        (lambda _, n: {"accuracy": 100 * n.abs()}, r"accuracy must be in \[0, 1\]"),
        (lambda _, n: {"ber": -n.abs()}, r"ber must be in \[0, 1\]"),
        (lambda _, n: {"h_nmse": n}, r"h_nmse must be in \[0, inf\]"),
        (lambda _, n: {"gain": n.mean()}, "gain must be real with one value per block"),
        (lambda _, n: {"gain": n.outer(n)}, "gain must be real with one value per block"),
        (lambda _, n: {"gain": 1j * n}, "gain must be real"),
        (lambda _, n: {"gain": n[:3]}, "gain must have one value for each of the 100"),
        (lambda _, n: {"gain": n, "Gain": n}, "differ only in case"),
        (lambda _, n: {f"gain{n[0]}": n}, "the same metrics"),
        (lambda _, n: {}, "at least one metric"),
        (lambda _, n: {"../up": n}, "'../up' needs a name"),
        (lambda _, n: {"a\nb": n}, "needs a name"),
        (lambda _, n: {"Constellation": n}, "another file"),
    ],
)
def test_a_wrong_metric_is_refused_by_name(metrics, message):
    with pytest.raises(ValueError, match=message):
        measure(metrics)


def test_a_point_waits_for_its_rarest_metric():
    def values(snr, _):
        return {"ber": snr + 1, "bler": torch.arange(100) < 20}

    assert [point.errors for point in measure(values, min_errors=50)] == [300, 60]


def test_equal_squared_errors_have_poisson_s_interval():
    values = 3.0 * (torch.arange(10**5) < 4)
    expected = 3 * scipy.stats.chi2.ppf([0.025, 0.975], [8, 10]) / 2 / 10**5
    assert Tally.of("nmse", values).estimate("nmse")[1:] == pytest.approx(expected, rel=1e-4)
