import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch

from torchicc.channels import PathLoss, RealGaussian
from torchicc.experiments.compare import compare_command
from torchicc.links import ICCLink, MIMOLink, Superposition
from torchicc.links.aircomp.votes import NonCoherentVote
from torchicc.links.compute_forward import ComputeForwardLink, TimeSharingLink
from torchicc.links.digital_aircomp import AnalogAirComp
from torchicc.links.interface import TRUE_POWER
from torchicc.modulation import pam, qam
from torchicc.results import (
    Point,
    Published,
    Tally,
    ebn0_offset,
    plot_curves,
    read_published,
)
from torchicc.results.comparison.curves import Comparison, DescribedRun
from torchicc.results.comparison.sweeps import SweepPlot
from torchicc.results.energy import offset_at_rate
from torchicc.results.merging import Identity
from torchicc.results.plots import save_figure
from torchicc.results.points import format_table

V1 = Path(__file__).parents[1] / "released" / "v1"
AFF3CT = """[metadata]
title=A code
[trace]
#  Es/N0 | Eb/N0 ||  FRA |  BE |  FE |      BER |      FER ||  ET/RT
#   (dB) |  (dB) ||      |     |     |          |          || (hhmmss)
   -2.01 |  1.00 ||  200 | 400 | 100 | 2.00e-02 | 5.00e-01 || 00h00'00
   -1.01 |  2.00 || 1000 | 100 | 100 | 1.00e-03 | 1.00e-01 || 00h00'01  x
# End of the simulation.
"""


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


@pytest.mark.parametrize(
    "make",
    [
        lambda: MIMOLink(3, 4, constellation=qam(16)),
        lambda: MIMOLink(2, 2, 324, num_pilots=108, code=648),
        lambda: MIMOLink(2, 2, constellation=pam(2), channel=RealGaussian()),
        lambda: MIMOLink(2, 2, constellation=pam(2)),
        lambda: MIMOLink(2, 2, channel=PathLoss(loss_db=[3, 10])),
        lambda: ICCLink(2, 4, channel=PathLoss(loss_db=[3, 10])),
    ],
)
def test_ebn0_is_the_measured_energy_per_bit_over_the_noise(make):
    link, generator = make(), torch.Generator().manual_seed(0)
    draw = link.draw(torch.full((20000 // link.num_slots + 1500,), 7.0), generator=generator)
    h, _, noise, noise_var = draw.propagation
    slots = noise.shape[1]  # every link here sends at unit power
    eb = h.abs().square().mean() * slots / link.bits_of(draw).shape[-1]
    n0 = 2 * noise_var[0] * noise.real.square().mean()
    assert 7 + ebn0_offset(link) == pytest.approx(10 * math.log10(eb / n0), abs=0.2)


def test_ebn0_counts_the_users_who_send_data():
    transmitter = Superposition(roles=["both", "computing"])
    link = ICCLink(2, 4, transmitter=transmitter, channel=PathLoss(loss_db=[20, 0]))
    assert ebn0_offset(link) == pytest.approx(-20 - 10 * math.log10(2))


def test_ebn0_of_relays_counts_the_tail_and_the_silent_slots():
    for link in (ComputeForwardLink(), TimeSharingLink()):
        draw = link.draw(torch.zeros(40), generator=torch.Generator().manual_seed(0))
        energy = link.transmit(draw.messages).abs().square().sum(-1).mean()
        bits = draw.messages.shape[-1] * math.log2(link.code.space.order)
        assert ebn0_offset(link) == pytest.approx(10 * math.log10(energy / bits), abs=0.15)


def test_a_given_rate_agrees_with_the_link_s_own_offset():
    recorded = Identity("a", {"link.num_users": 3}, snr_axis=MIMOLink.snr_axis)
    assert offset_at_rate(recorded, 2) == pytest.approx(ebn0_offset(MIMOLink(3, 4)))


@pytest.mark.parametrize(
    ("target", "carries_bits"),
    [
        ("torchicc.links.ICCLink", True),
        ("torchicc.links.compute_forward.TimeSharingLink", True),
        ("torchicc.links.aircomp.votes.NonCoherentVote", False),
        ("torchicc.links.digital_aircomp.AnalogAirComp", False),
        ("torchicc.links.aircomp.gone.Link", False),
        ("mine.Link", True),
        ("my_aircomp.Link", False),
    ],
)
def test_a_rate_serves_only_a_recorded_link_that_carries_bits(target, carries_bits):
    recorded = Identity("a", {"link._target_": target}, snr_axis=TRUE_POWER)
    if carries_bits:
        assert offset_at_rate(recorded, 10) == pytest.approx(-10)
    else:
        with pytest.raises(ValueError, match="users' bits"):
            offset_at_rate(recorded, 10)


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


def test_ebn0_is_refused_where_the_axis_does_not_tell_it():
    class Limited(MIMOLink):
        snr_axis = "power limit per user / noise variance"

    for link in (AnalogAirComp(2), NonCoherentVote(2), Limited(2, 2)):
        with pytest.raises(ValueError, match="Eb/N0"):
            ebn0_offset(link)


def test_ebn0_moves_our_curves_and_marks_but_not_a_published_one():
    theirs = [Published("x", "bler", "ebn0", (1, 2), (0.5, 1e-9))]
    options = {"published": theirs, "marks": {"a": 5}}
    axes = plot_curves(falling("a"), "bler", ebn0={"a": -3}, **options).axes[0]
    places = [list(line.get_xdata()) for line in axes.lines]
    assert places[0] == [-1, 1, 3, 5] and [2, 2] in places and [1, 2] in places
    assert axes.get_ylim()[0] < 1e-9 and axes.get_ylim()[1] > 0.5
    with pytest.raises(ValueError, match="add --ebn0"):
        plot_curves(falling("a"), "bler", **options)


@pytest.mark.parametrize(
    "content",
    [
        b"Eb/N0 (dB),FER\n1,0.5\n2,1e-1\n",
        "A title\r\nEbN0;BLER\r\n\r\n2,0;0,1\r\n1,0;5,0E-01\r\n".encode("utf-16"),
        b"# Eb/N0\tFER (%)\n1\t50\n# a note\n2\t10\n",
        b"FER   Eb/N0\n0.5   1\n0.1   2",
        b"Eb/N0,FER\n[dB],[%]\n1,50\n2,10",
        AFF3CT.encode(),
    ],
)
def test_published_curves_are_read(content, tmp_path):
    (tmp_path / "a.txt").write_bytes(content)
    assert read_published(tmp_path / "a.txt")[-1][1:] == ("bler", "ebn0", (1, 2), (0.5, 0.1))


def test_a_header_is_read_by_whole_words(tmp_path):
    (tmp_path / "a.txt").write_text("Es/N0,BER with feedback\n1,0.5\n")
    assert read_published(tmp_path / "a.txt", metric="ber", axis="snr")[0].values == (0.5,)
    with pytest.raises(ValueError, match="Es/N0, not Eb/N0"):
        read_published(tmp_path / "a.txt", metric="ber", axis="ebn0")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,0.5\n", "--published-axis"),
        ("Es/N0,BER\n1,0.5\n", "--published-axis"),
        ("SNR,y\n1,0.5\n", "--published-metric"),
        ("SNR,BER\n0.5,3\n", "line 2: ber cannot be 3"),
        ("SNR,BER\n1,0.5\n1,0.4\n", "line 3: a second value"),
        ("SNR,BER\n1,0.5\n2,\n", "line 3: a row must be two"),
        ("SNR,BER\n1,\n2,0.5\n", "line 2"),
        ("SNR,BER\nNaN,0.1\n2,0.5\n", "line 2"),
        ("SNR,BER\n1,0.5\n#N/A,0.1\n", "line 3"),
        ("SNR,MSE (dB)\n1,3\n", "linear"),
        ("SNR,BER,FER\n1,0.1,0.5\n", "two columns"),
        (AFF3CT.replace("Eb/N0", "EP"), "column Eb/N0"),
    ],
)
def test_a_doubtful_published_curve_is_refused(content, message, tmp_path):
    (tmp_path / "a.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_published(tmp_path / "a.txt")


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


def test_a_metric_is_written_along_a_setting_and_its_companion_is_named(tmp_path, caplog):
    against = SweepPlot(Comparison([job(1, 4), job(3, 8)], ["a"]), "num_users")
    against.write(tmp_path, *against.at(4))
    table = np.loadtxt(tmp_path / "bler_against_num_users_at_4_db.csv", str, delimiter=",")
    np.testing.assert_allclose(table[1:, 1:3].astype(float), [[1, 10**-2.5], [3, 1e-2]], 1e-5)
    value, low, high = table[1:, 2:].astype(float).T
    assert all(low < value) and all(value < high)
    assert "but also link.num_antennas" in caplog.text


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
