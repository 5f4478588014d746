"""Reading a published curve."""

from pathlib import Path

import pytest

from torchicc.experiments.compare import compare_command
from torchicc.results import Point, read_published, write_results
from torchicc.results.comparison import curves as curves_module
from torchicc.results.exports import write_pgfplots
from torchicc.results.intervals import Tally

AFF3CT = Path(__file__).with_name("aff3ct.txt").read_text(encoding="utf-8")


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
        ("SNR,BER\n1,0.5\n2,oops\n", "line 3: 'oops' is not a number"),
        ("SNR,BER\n1,0.5\n2,<1e-6\n3,0\n", "line 3"),
        ("SNR,BER\n1,0,5\n", "line 2 has 3 cells, the header 2"),
        ("SNR BER FER\n1 0.1 0.5\n2 0.2\n", "line 3 has 2 cells"),
        ("SNR (linear),BER\n1,0.5\n", "must be in dB"),
        ("SNR,BER\n1,1.2\n", "cannot be 1.2"),
        (",power,error\n0,3,0.5\n1,4,0.1\n", "may be an index"),
        ("SNR,BER\nNaN,0.1\n2,0.5\n", "line 2"),
        ("SNR,BER\n1,0.5\n#N/A,0.1\n", "line 3"),
        ("SNR,MSE (dB)\n1,3\n", "linear"),
        ("Nothing here\n", "no table"),
        (AFF3CT.replace("Eb/N0", "EP"), "column Eb/N0"),
    ],
)
def test_a_doubtful_published_curve_is_refused(content, message, tmp_path):
    (tmp_path / "a.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_published(tmp_path / "a.txt")


@pytest.fixture
def read(tmp_path):
    """Reads a text as `{(name, metric): {dB: value}}`."""

    def read(text, **options):
        (tmp_path / "a.txt").write_bytes(text.encode())
        curves = read_published(tmp_path / "a.txt", **options)
        return {(c.name, c.metric): dict(zip(c.db, c.values, strict=True)) for c in curves}

    return read


ZF = {0: 0.2, 2: 0.1, 4: 0.05}
MMSE = {0: 0.1, 2: 0.03}
TWO_CURVES = {
    "digitiser": "ZF,,MMSE,\nX,Y,X,Y\n0,.2,0,.1\n2,.1,2,.03\n4,.05,,\n",
    "digitiser, unsorted": "ZF;;MMSE;\nX;Y;X;Y\n4;0,05;2;0,03\n0;0,2;;\n2;0,1;0;0,1\n",
    "digitiser, mirrored": ",MMSE,,ZF\nY,X,Y,X\n.1,0,.2,0\n.03,2,.1,2\n,,.05,4\n",
    "remarks": "SNR,ZF,MMSE,remark\n0,.2,.1,ok\n2,.1,.03,ok\n4,.05,,ok\n",
    "digitiser, without X,Y": "ZF,,MMSE,\n0,.2,0,.1\n2,.1,2,.03#last\n4,.05,,\n",
    "engauge": "x,ZF,MMSE\n0,0.2,0.1\n2,0.1,0.03\n4,0.05,\n",
    "engauge, in turn": "x,ZF\n0,0.2\n2,0.1\n4,0.05\n\nx,MMSE\n0,0.1\n2,0.03\n",
    "pandas": ",snr_db,ZF,MMSE\n0,0,0.2,0.1\n1,2,0.1,0.03\n2,4,0.05,\n",
    "pandas, indexed by dB": ",ZF,MMSE\n0,0.2,0.1\n2,0.1,0.03\n4,0.05,\n",
    "pandas, printed": "   snr    ZF  MMSE\n0    0  0.20  0.10\n1    2  0.10  0.03\n2 4 0.05 NaN\n",
    "pandas, long": "rx,snr,ber\nZF,0,.2\nMMSE,0,.1\nZF,2,.1\nMMSE,2,.03\nZF,4,.05\n",
    "gnuplot": "# ZF\n0 0.2\n2 0.1 # rerun\n4 0.05\n\n\n# MMSE\n0 0.1\n2 0.03\n",
    "gnuplot, quoted": '"ZF"\n0 0.2\n2 0.1\n4 0.05\n\n\n"MMSE"\n0 0.1\n2 0.03\n',
    "gnuplot, columns": "# SNR ZF MMSE\n0 0.2 0.1\n# low SNR ends\n2 0.1 0.03\n4 0.05 ?\n",
    "pgfplots": "% fig. 3\nsnr ZF MMSE \\\\\n0 0.2 0.1 \\\\\n2 0.1 0.03 \\\\\n4 0.05 nan \\\\\n",
    "pgfplots, points": "% ZF\n{(0,.2) (2,.1) (4,.05)};\n% MMSE\n{(0,.1) (2,.03)};\n",
    "latex": "SNR & ZF & MMSE \\\\\n\\hline\n0 & .2 & .1 \\\\\n2 & .1 & .03 \\\\\n4 & .05 & --",
    "markdown": "|SNR|ZF|MMSE|\n|---|---|---|\n|0|.2|.1|\n|2|.1|.03|\n|4|.05| |\n",
    "matlab": "% SNR ZF MMSE\n  0.0e+00  2.0e-01  1.0e-01\n  2 0.1 0.03\n  4 0.05 NaN\n",
    "rows": "SNR,0,2,4\nZF,0.2,0.1,0.05\nMMSE,0.1,0.03\n",
    "sheet": 'Fig. 3;;;\n;;;\n;"SNR\n(dB)";BER (ZF);BER (MMSE)\n;0;,2;,1\n;2;,1;,03\n;4;,05;#N/A\n',
    "sheet, merged": "SNR,BER,\n,ZF,MMSE\n0,.2,.1\n2,.1,.03\n4,.05,\n",
    "sheet, pairs": "SNR\tZF\t\tSNR\tMMSE\n0\t.2\t\t0\t.1\n2\t.1\t\t2\t.03\n4\t.05\n",
}


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("tool", TWO_CURVES)
def test_two_curves_are_read_whole(tool, end, read, caplog):
    text = TWO_CURVES[tool].replace("\n", end)
    assert read(text, metric="ber", axis="snr") == {("ZF", "ber"): ZF, ("MMSE", "ber"): MMSE}
    assert read(text, metric="ber", axis="snr", columns="mmse") == {("MMSE", "ber"): MMSE}
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "# EbN0 FER\n0 0.2\n# note\n2 0.1\n4 0.05\n",
        "# EbN0 FER\n0,0.2 # note\n2,0.1\n4,0.05\n",
        "Eb/N0 (dB)  FER\n0 0.2\n\n2 0.1\n\n4 0.05\n",
        "Eb/N0 in dB   Frame error rate\n0 0.2\n2 0.1\n4 0.05\nEnd of table\n",
        "$E_b/N_0$ [dB],FER\n# high SNR\n0,0.2\n2,0.1\n# low SNR\n4,0.05\n",
        "EbN0\t\tFER\n0\t\t0.2\n2\t0.1\n4\t\t\t0.05\n",
        "Es/N0,Eb/N0,FER,note\n-3,0,0.2,first\n-1,2,0.1,\n1,4,0.05,\n",
        "% EbN0 FER\n[0 0.2;\n 2 0.1;\n 4 0.05];\n",
    ],
)
def test_a_header_tells_metric_and_axis_and_is_not_contradicted(text, read, tmp_path):
    assert read(text) == {("a", "bler"): ZF}
    assert read_published(tmp_path / "a.txt")[0].axis == "ebn0"
    with pytest.raises(ValueError, match="metric is bler, not ber"):
        read(text, metric="ber")
    with pytest.raises(ValueError, match="axis is ebn0, not snr"):
        read(text, axis="snr")


def test_columns_are_chosen_by_metric_name_or_number(read):
    text = "SNR,BER,FER\n0,0.1,0.2\n"
    assert read(text) == {("a", "ber"): {0: 0.1}, ("a", "bler"): {0: 0.2}}
    for choice in ({"metric": "fer"}, {"columns": "FER"}, {"columns": [3]}):
        assert read(text, **choice) == {("a", "bler"): {0: 0.2}}
    with pytest.raises(ValueError, match="no curve 'SER', but 'BER', 'FER'"):
        read(text, columns="SER")
    pairs = read("0,.2,1,.1\n2,.1,3,.03\n", metric="ber", axis="snr", x=[1, 3])
    assert list(pairs.values()) == [{0: 0.2, 2: 0.1}, {1: 0.1, 3: 0.03}]


def test_numbers_can_name_curves(read):
    options = {"metric": "ber", "axis": "snr"}
    expected = {("4", "ber"): {0: 0.2, 2: 0.1}, ("8", "ber"): MMSE}
    assert read("SNR,4,8\n0,.2,.1\n2,.1,.03\n", **options) == expected
    assert read("4,,8,\nX,Y,X,Y\n0,.2,0,.1\n2,.1,2,.03\n", **options) == expected
    assert read("K,SNR,BER\n4,0,.2\n4,2,.1\n8,0,.1\n8,2,.03\n")["K=8", "ber"] == MMSE


@pytest.mark.parametrize(
    ("text", "points", "warning"),
    [
        ("SNR,FER\n0,1.004\n2,0.5\n", {0: 1, 2: 0.5}, "line 2: the bler 1.004 is taken as 1"),
        ("SNR,FER\n1,0.5\n2,\n", {1: 0.5}, "no value at 2 dB in line 3"),
        ("SNR,FER\n1,\n2,0.5\n", {2: 0.5}, "no value at 1 dB in line 2"),
        ("SNR,frames,FER,theory\n1,80,0.5,0.4\n", {1: 0.5}, "leaving out 'frames', 'theory'"),
        ("Users,4\nSNR,FER\n1,0.5\n", {1: 0.5}, "line 1 is no row of the table"),
    ],
)
def test_no_number_is_changed_or_left_out_silently(text, points, warning, read, caplog):
    assert read(text) == {("a", "bler"): points}
    assert warning in caplog.text


def test_two_simulations_of_aff3ct_are_two_curves(read):
    curves = read(
        AFF3CT + AFF3CT.replace("A code", "B").replace("5.00e-01", "4.00e-01"), metric="fer"
    )
    assert curves == {("A code", "bler"): {1: 0.5, 2: 0.1}, ("B", "bler"): {1: 0.4, 2: 0.1}}


def our_points():
    counts = [("low mse", 0, 50), ("low mse", 2, 25), ("x", 0, 10)]
    return [Point.of(name, db, "ber", Tally(100, n, n, n, 0.0)) for name, db, n in counts]


def test_our_own_exports_are_read(tmp_path):
    write_pgfplots(tmp_path / "ber.dat", our_points(), "ber")
    write_results(tmp_path / "results.csv", our_points())
    expected = [("low mse", "ber", "snr", (0, 2), (0.5, 0.25)), ("x", "ber", "snr", (0,), (0.1,))]
    assert read_published(tmp_path / "ber.dat") == expected
    assert read_published(tmp_path / "results.csv") == expected
    with pytest.raises(ValueError, match="metric is ber, not mse"):
        read_published(tmp_path / "ber.dat", metric="mse")


def test_the_command_takes_curves_by_name(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(curves_module, "plot_curves", lambda *_, **options: drawn.append(options))
    monkeypatch.setattr(curves_module, "save_figure", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    write_results("mine.csv", our_points())
    Path("paper.csv").write_text("dB,ZF,EP,x,ML\n0,.2,.3,.1,.01\n")
    choice = ["--published-columns", "ZF", "x", "--published-x", "dB", "--label", "ZF=Theirs"]
    bare = ["--published-metric", "ber", "--published-axis", "snr"]
    compare_command(["mine.csv", "--published", "paper.csv", *choice, *bare])
    curves = [(curve.name, curve.values) for curve in drawn[0]["published"]]
    assert curves == [("ZF", (0.2,)), ("paper: x", (0.1,))]
    assert drawn[0]["labels"]["ZF"] == "Theirs"
