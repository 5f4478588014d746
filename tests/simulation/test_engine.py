import csv
import math

import pytest
import torch
from scipy.stats import binomtest

from torchicc import stream
from torchicc.links import Outcome
from torchicc.results.plots import save_figure
from torchicc.simulation import (
    Point,
    Tally,
    crossing,
    plot_curves,
    read_results,
    simulate,
    write_results,
)


class Coin:
    """A link whose blocks fail with the probability 10^(−snr/10)."""

    snr_axis = "odds"

    def draw(self, snr_db, *, generator=None, split="test"):
        return snr_db, torch.rand(len(snr_db), generator=generator)

    def __call__(self, draw):
        return Outcome({"bler": (draw[1] < 10 ** (-draw[0] / 10)).float()}, {})


def toss(snr_db, **options):
    options = {"min_errors": 50, "max_blocks": 2050, "batch_size": 100, "progress": False} | options
    return simulate({"a": Coin(), "b": Coin()}, snr_db, **options)


def test_a_point_stops_on_errors_or_on_the_budget():
    easy, clean = toss([10, 200])[:2]
    assert 50 <= easy.errors < 70 and easy.blocks < 1000
    assert (clean.value, clean.errors, clean.blocks) == (0, 0, 2050)
    assert clean.ci_high == pytest.approx(1 - 0.025 ** (1 / 2050))


def test_draws_depend_on_seed_and_snr_alone():
    a, b = toss([10])
    assert a.tally == b.tally == toss([3, 10])[1].tally != toss([10], seed=1)[0].tally
    assert toss([10], purpose="validation")[0].tally != a.tally


def test_finished_points_are_kept():
    kept = Point.of("a", 10.0, "bler", Tally(1, 1, 1, 1))
    assert toss([10], finished=[kept]) == [kept, toss([10])[1]]


def test_streams_differ_in_every_argument():
    keys = [(0, "a", 0, 0), (1, "a", 0, 0), (0, "b", 0, 0), (0, "a", 1, 0), (0, "a", 0, 1)]
    assert len({torch.rand(1, generator=stream(*key)).item() for key in keys * 2}) == len(keys)


def test_streams_use_more_than_a_32_bit_seed():
    generator = stream(0, "a")
    short = torch.Generator().manual_seed(generator.initial_seed())
    assert torch.rand(1, generator=generator) != torch.rand(1, generator=short)


def test_all_or_nothing_blocks_give_clopper_pearson():
    values = (torch.arange(200) < 7).float()
    low, high = binomtest(7, 200).proportion_ci()
    assert Tally.of("bler", values).estimate("bler") == pytest.approx((0.035, low, high))
    assert Tally.of("throughput", values).estimate("throughput") == pytest.approx(
        (0.035, low, high)
    )


@pytest.mark.parametrize("metric", ["ber", "mse"])
def test_intervals_cover_when_errors_come_in_bursts(metric):
    bursts = (torch.rand(600, 2000) < 0.02) * torch.randint(1, 11, (600, 2000)) / 20
    intervals = [Tally.of(metric, row).estimate(metric) for row in bursts]
    assert 0.93 < sum(low <= 0.02 * 5.5 / 20 <= high for _, low, high in intervals) / 600 < 0.99


def test_an_mse_without_errors_is_bounded_by_one_miss():
    estimate = Tally.of("mse", torch.zeros(1000), 2.0).estimate("mse")
    assert estimate == pytest.approx((0, 0, -2 * math.log(0.025) / 1000))


def test_nan_is_never_counted_as_success():
    with pytest.raises(FloatingPointError, match="mse"):
        Tally.of("mse", torch.tensor([math.nan]))


def test_crossing_interpolates_the_logarithm():
    points = [Point("a", snr, "ber", v, v, v, 1, 1) for snr, v in ((0, 1e-1), (4, 1e-5))]
    assert crossing(points, "a", "ber", 1e-2) == pytest.approx(1)
    assert crossing(points, "a", "ber", 1e-6) is None


@pytest.mark.slow
def test_names_stay_text_in_files_and_plots(tmp_path):
    names = ["=1+1", "_hidden", r"$\bad{$", 'a,"é"', "'quoted"]
    points = [
        Point.of(name, -2.5, "ber", Tally(9, i, i / 2, i / 4)) for i, name in enumerate(names)
    ]
    write_results(tmp_path / "results.csv", points)
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file))[1][:2] == ["'=1+1", "-2.5"]
    assert [point.system for point in read_results(tmp_path / "results.csv")] == names
    figure = plot_curves(points, "ber", title=names[2])
    save_figure(figure, tmp_path / "ber")
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()][:5] == names
