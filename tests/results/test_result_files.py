import dataclasses
import math

import numpy as np
import pytest
import scipy.io

from torchicc.simulation import Point, read_results, write_mat, write_pgfplots, write_results

POINTS = [
    Point("größer, 2.5", -2.5, "ber", 0.125, 0.1, 0.15, 1500, 8192),
    Point("größer, 2.5", 4.0, "ber", 1.5e-5, 1e-5, 2e-5, 12, 1_000_000),
    Point("=b", 4.0, "ber", 0.0, 0.0, 3e-4, 0, 100),
    Point("=b", 4.0, "mse", 0.0, 0.0, math.inf, 0, 100),
]
HEADER = "system;snr_db;metric;value;ci_low;ci_high;errors;blocks\r\n"
GERMAN = (
    HEADER + "größer, 2.5;-2,5;ber;0,125;0,1;0,15;1.500;8.192\r\n"
    "größer, 2.5;4;ber;1,50E-05;1,00E-05;2,00E-05;12;1,00E+06\r\n"
    "'=b;4;ber;0;0;0,0003;0;100\r\n"
    "'=b;4,00;mse;0;0;inf;0;100\r\n"
)


@pytest.mark.parametrize(
    "content",
    [
        GERMAN.encode("utf-8-sig"),
        GERMAN.encode("cp1252"),
        GERMAN.encode().replace("ö".encode(), "ö".encode("cp1252"), 1),
        GERMAN.replace("ö", "o\u0308", 1).replace(";ber;", ";\uff22ER;", 1).encode(),
        GERMAN.replace("0,125", "0.125").replace("-2,5", "-2.5").encode(),
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.replace("\r\n", "\r").replace("8.192", "8\u202f192").encode(),
        ("sep=;\r\nMy results;;\r\n\r\n" + GERMAN + ";;;;;;;\r\n").encode(),
        GERMAN.replace("0,125", "12,5 %").replace("-2,5", "\u22122,5").encode(),
        ("note;" + GERMAN.replace("value", " Value ").replace("\r\n", "\r\n;")).encode(),
        ('"' + GERMAN.strip().replace(";", '","').replace("\r\n", '"\n"') + '"').encode(),
    ],
)
def test_results_survive_a_spreadsheet(content, tmp_path):
    (tmp_path / "results.csv").write_bytes(content)
    assert read_results(tmp_path / "results.csv") == POINTS


def test_results_round_trip(tmp_path):
    write_results(tmp_path / "results.csv", POINTS)
    assert read_results(tmp_path / "results.csv") == POINTS


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a;0;ber;22.902.222;0,2;0,3;5;9", "not a number"),  # points taken for thousands
        ("a;0;mse;1.250;1;2;5;9", "not a number"),
        ("a;0;ber;22902222;227032522;231021106;5;9", "decimal mark"),
        ("a;0;ber;0,00;0,00;0,01;5;9", "rounded"),
        ("a;0;ber;0,00;0,00;0,00;0;9000", "rounded"),
        ("a;02. Mai;ber;0,25;0,2;0,3;5;9", "'02. Mai' is not a number"),
        ("a;0;ber;nan;0,2;0,3;5;9", "not a number"),
        ("a;0;ber;0,25;0,2;0,3;5;8,192", "must be counts"),
        ("a;0;../ber;0,25;0,2;0,3;5;9", "a name that a file can have"),
        ("a;0;ber;0,25;0,2", "5 cells"),
        ("größer, 2.5;4;ber;0,25;0,2;0,3;5;9", "a second ber"),
    ],
)
def test_a_mangled_row_is_refused_by_its_line(row, message, tmp_path):
    (tmp_path / "results.csv").write_bytes((GERMAN + row).encode())
    with pytest.raises(ValueError, match=f"line 6: .*{message}"):
        read_results(tmp_path / "results.csv")


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "columns"), (b"a,b\n1,2", "columns"), (b"PK\3\4", "workbook")]
)
def test_another_kind_of_file_is_refused(content, message, tmp_path):
    (tmp_path / "results.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_results(tmp_path / "results.csv")


def test_the_mat_file_holds_each_curve_by_rising_snr(tmp_path):
    write_mat(tmp_path / "results.mat", POINTS[::-1])
    curves = scipy.io.loadmat(tmp_path / "results.mat", simplify_cells=True)["curves"]
    assert [(c["system"], c["metric"]) for c in curves] == [
        ("=b", "mse"),
        ("=b", "ber"),
        ("größer, 2.5", "ber"),
    ]
    for field in ("snr_db", "value", "ci_low", "ci_high", "errors", "blocks"):
        assert curves[2][field].tolist() == [getattr(point, field) for point in POINTS[:2]]


def test_the_wide_table_has_plain_distinct_columns_and_marks_gaps(tmp_path):
    twins = [dataclasses.replace(POINTS[0], system=name) for name in ("b", "b_low", "%\n1")]
    write_pgfplots(tmp_path / "ber.dat", POINTS + twins, "ber")
    table = np.genfromtxt(tmp_path / "ber.dat", names=True, encoding="utf-8")
    assert table.dtype.names[1::3] == ("gr_er_2_5", "b", "b_2", "b_low_2", "system_1")
    assert table["snr_db"].tolist() == [-2.5, 4] and table["gr_er_2_5_low"].tolist() == [0.1, 1e-5]
    np.testing.assert_equal(table["b_high"], [math.nan, 3e-4])
    assert "# b: =b\n" in (tmp_path / "ber.dat").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="ber, mse"):
        write_pgfplots(tmp_path / "ser.dat", POINTS, "ser")
