"""Labels, sizes and axes of the figures of curves and sweeps."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from torchicc.experiments.compare import compare_command
from torchicc.links import MIMOLink
from torchicc.links.interface import TRUE_POWER
from torchicc.results import (
    Point,
    Published,
    Tally,
    plot_curves,
)
from torchicc.results.comparison.curves import Comparison, DescribedRun
from torchicc.results.comparison.sweeps import SweepPlot
from torchicc.results.merging import Identity
from torchicc.results.plots import save_figure
from torchicc.results.points import format_table

V1 = Path(__file__).parents[1] / "released" / "v1"
AFF3CT = Path(__file__).with_name("aff3ct.txt").read_text(encoding="utf-8")


def falling(name, lag=0.0):
    """A curve that is 1e-2 at `lag` + 2 dB, and falls a decade in 2 dB."""
    errors = {snr: round(1e9 * 10 ** (-1 - (snr - lag) / 2)) for snr in (2, 4, 6, 8)}
    return [Point.of(name, snr, "bler", Tally(10**9, n, n, n)) for snr, n in errors.items()]


def job(users, antennas=4, offset=0.0):
    """`a` loses a dB with each user, and gains one with 8 antennas. `b` ignores the antennas."""
    settings = {"link.num_users": users, "link.num_antennas": antennas}
    tuned = {"link.damping": 1 / (users + antennas)}
    systems = {
        "a": Identity("a", settings | tuned, tuned=tuple(tuned)),
        "b": Identity("b", {"link.num_users": users}),
    }
    points = falling("a", users - (antennas == 8)) + falling("b", users / 2)
    offsets = dict.fromkeys(systems, offset)
    path = Path(f"{users}_{antennas}")
    return DescribedRun(path, points, systems, 0, settings=settings, offsets=offsets)


def texts(legend):
    return [text.get_text() for text in legend.texts]


def test_labels_are_readable_and_survive_a_new_legend():
    names = "learned_ep", "_$a$", "mine"
    points = [point for name in names for point in falling(name)]
    axes = plot_curves(points, "bler", labels={"mine": r"$\alpha$"}).axes[0]
    assert texts(axes.get_legend()) == ["Learned EP", "_$a$", r"$\alpha$"]
    assert [text.get_parse_math() for text in axes.get_legend().texts] == [False, False, True]
    assert texts(axes.legend()) == ["Learned EP", r" _\$a\$", r"$\alpha$"]
    for labels, message in (({"mine": r"$\bad{$"}, "mathematics"), ({"min": "x"}, "mine")):
        with pytest.raises(ValueError, match=message):
            plot_curves(points, "bler", labels=labels)


@pytest.mark.slow
def test_a_column_has_its_size_and_holds_everything(tmp_path):
    points = [point for n in range(4) for point in falling(f"a long name, number {n}", n / 2)]
    snr_axes = {p.system: (TRUE_POWER, MIMOLink.snr_axis)[p.system[-1] == "0"] for p in points}
    figure = plot_curves(points, "bler", snr_axis=snr_axes, width="column")
    save_figure(figure, tmp_path / "a")
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert re.search(rb"MediaBox \[ 0 0 252 201.6 \]", pdf) and b"Type3" not in pdf
    assert b"STIXGeneral" in pdf and b"DejaVu" not in pdf
    figure.draw_without_rendering()
    axes = figure.axes[0]
    legend, label = axes.get_legend().get_window_extent(), axes.xaxis.label.get_window_extent()
    assert axes.bbox.count_contains(legend.corners()) == 4
    assert figure.bbox.count_contains(label.corners()) == 4
    assert not legend.count_contains(
        axes.transData.transform([(p.snr_db, p.value) for p in points])
    )
    assert [text[-3:] for text in texts(axes.get_legend())] == ["[1]", "[2]", "[2]", "[2]"]


def test_a_rate_serves_the_curves_that_record_none(caplog):
    def run(order, channel="torchicc.channels.Rayleigh", **more):
        link = {"link.transmitter.order": order, "link.channel._target_": channel}
        systems = {"a": Identity("a", link, snr_axis=TRUE_POWER)}
        return DescribedRun(Path(str(order)), falling("a"), systems, **more)

    def offsets(*runs):
        return list(Comparison(runs, ebn0=True, rates={"a": 10}).offsets.values())

    assert offsets(run(4), run(16, offsets={"a": 1.0})) == [-10, 1] and not caplog.text
    assert offsets(run(4), run(16)) == [-10, -10] and "differ in link.transmitter" in caplog.text
    with pytest.raises(ValueError, match="has its rate already"):
        offsets(run(4, offsets={"a": 1.0}))
    with pytest.raises(ValueError, match=r"under mine\.Rayleigh"):
        offsets(run(4, "mine.Rayleigh"))


def test_ebn0_moves_our_curves_and_marks_but_not_a_published_one():
    theirs = [Published("x", "bler", "ebn0", (1, 2), (0.5, 1e-9))]
    options = {"published": theirs, "marks": {"a": 5}}
    axes = plot_curves(falling("a"), "bler", ebn0={"a": -3}, **options).axes[0]
    places = [list(line.get_xdata()) for line in axes.lines]
    assert places[0] == [-1, 1, 3, 5] and [2, 2] in places and [1, 2] in places
    assert axes.get_ylim()[0] < 1e-9 and axes.get_ylim()[1] > 0.5
    with pytest.raises(ValueError, match="add --ebn0"):
        plot_curves(falling("a"), "bler", **options)


def test_the_required_snr_is_drawn_along_a_setting_whatever_was_tuned(caplog):
    runs = [job(users, antennas, -users) for users in (3, 1, 2) for antennas in (4, 8)]
    against = SweepPlot(Comparison(runs), "num_users")
    axes = against.plot(against.required({"bler": 1e-2})).axes[0]
    assert texts(axes.get_legend()) == ["a (4 antennas)", "a (8 antennas)", "b"]
    drawn = [bars.lines[0].get_xydata().astype(float) for bars in axes.containers]
    np.testing.assert_allclose(drawn[0], [[1, 3], [2, 4], [3, 5]], atol=1e-3)
    met_at_once = [1, math.nan]
    np.testing.assert_allclose(drawn[1], [met_at_once, [2, 3], [3, 4]], atol=1e-3)
    np.testing.assert_allclose(drawn[2], [[1, 2.5], [2, 3], [3, 3.5]], atol=1e-3)
    assert "needs lower SNRs" in caplog.text and "not only" not in caplog.text
    per_bit = SweepPlot(Comparison(runs, ["b"], ebn0=True), "num_users").required({"bler": 1e-2})
    assert [p.value for p in per_bit.points.values()] == pytest.approx([0.5, 1.5, 1], abs=1e-3)


@pytest.mark.slow
def test_a_metric_is_written_along_a_setting_and_its_companion_is_named(tmp_path, caplog):
    against = SweepPlot(Comparison([job(1, 4), job(3, 8)], ["a"]), "num_users")
    against.write(tmp_path, *against.at(4))
    table = np.loadtxt(tmp_path / "bler_against_num_users_at_4_db.csv", str, delimiter=",")
    np.testing.assert_allclose(table[1:, 1:3].astype(float), [[1, 10**-2.5], [3, 1e-2]], 1e-5)
    value, low, high = table[1:, 2:].astype(float).T
    assert all(low < value) and all(value < high)
    assert "but also link.num_antennas" in caplog.text


@pytest.mark.slow
def test_an_old_run_takes_its_rate_from_the_command(tmp_path, monkeypatch, capsys):
    figures = []
    monkeypatch.setattr(
        "torchicc.results.comparison.curves.save_figure", lambda f, _: figures.append(f)
    )
    name = next(iter(json.loads((V1 / "run.json").read_text())["systems"]))
    words = [str(V1), "--only", name, "--out", str(tmp_path / "out"), "--ebn0"]
    for more, message in (
        ([], "records no rate"),
        (["--rate", f"{name}=0"], "rate"),
        (["--rate", f"{name}=2", "--label", "nobody=x"], "nobody"),
        (["--rate", f"{name}=2", "--against", "users", "--target", "ber=0.1"], "that differs"),
    ):
        with pytest.raises(SystemExit, match=f"^error: .*{message}"):
            compare_command(words + more)
    assert not (tmp_path / "out").exists()
    (theirs := tmp_path / f"{name}.txt").write_text(AFF3CT.replace("title=A code", ""))
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "stale.pdf").touch()
    words += ["--rate", f"{name}=1/2", "--published", str(theirs), "--width", "page"]
    compare_command([*words, "--label", f"{name}=K=2", f"{name}.txt=Theirs"])
    printed = capsys.readouterr().out
    assert "stay against SNR" in printed and printed.endswith("this comparison:\n  stale.pdf\n")
    index = json.loads((tmp_path / "out" / "curves.json").read_text())["curves"]
    assert index[name]["ebn0_offset_db"] == pytest.approx(3.0103)
    axes = figures[0].axes[0]
    assert texts(axes.get_legend())[:2] == ["K=2", "Theirs"]
    assert axes.containers[0].lines[0].get_xdata()[0] == pytest.approx(4 + 3.0103)
    assert axes.get_legend_handles_labels()[0][0].get_xydata().tolist() == [[1, 2e-2], [2, 1e-3]]
    assert figures[0].get_figwidth() == 7.16


def test_the_table_shows_an_interval_that_reaches_far():
    wide, narrow = (
        Point("a", s, "mse", 1.24e-12, 0, high, 9, 9) for s, high in ((0, 7e-6), (1, 2e-12))
    )
    assert format_table([wide, narrow]).splitlines()[1].split() == [
        "a",
        "1.24e-12",
        "(<7.0e-06)",
        "1.24e-12",
    ]
