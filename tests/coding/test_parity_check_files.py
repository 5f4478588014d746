"""Parity-check files of every form."""

import gzip
import random
import warnings

import pytest
import torch

import torchicc
from torchicc._io.files import closed
from torchicc.coding import LDPC, as_code, read_code, wifi_ldpc, write_alist
from torchicc.limits import TooLargeError

# One code, with blocks of 2.
MATRIX = [[0, 1, 1, 0, 0, 0], [1, 0, 0, 1, 0, 0], [1, 0, 0, 1, 1, 0], [0, 1, 1, 0, 0, 1]]
DENSE = "".join(" ".join(map(str, row)) + "\n" for row in MATRIX)
COLUMNS, ROWS = "2 3\n1 4\n1 4\n2 3\n3\n4\n", "2 3\n1 4\n1 4 5\n2 3 6\n"
QC = "3 2 2\n\n1 0 -1\n0 1 0\n"
GRAPH = (
    "Row index;Column index;Set index ;;;;;;;\n;;0;1;2;3;4;5;6;7\n"
    "0;0;9;1;0;0;0;0;0;0\n;1;4;2;0;0;0;0;0;0\n;3;0;0;0;0;0;0;0;0\n"
    "1;0;0;7;0;0;0;0;0;0\n;2;1;0;0;0;0;0;0;0\n;4;0;0;0;0;0;0;0;0\n"
    "2;1;1;5;0;0;0;0;0;0\n;5;0;0;0;0;0;0;0;0\n"
)
FORMS = {
    "alist": "6 4\n2 3\n2 2 2 2 1 1\n2 2 3 3\n" + COLUMNS + ROWS,
    "rows first": "4 6\n3 2\n2 2 3 3\n2 2 2 2 1 1\n" + ROWS + COLUMNS,
    "qc": QC,
    "dense": DENSE,
    "sizes": "4 6\n" + DENSE,
    "run together": DENSE.replace(" ", ""),
    "spreadsheet": "Parity checks;;\r\n" + DENSE.replace(" ", ";").replace("\n", ";\r\n"),
    "savetxt": DENSE.replace("0", "0.0e+00").replace("1", "1.0e+00").replace(" ", ","),
    "lists": str(MATRIX).replace("],", "],\n"),
}


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        (tmp_path / "code").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_code(tmp_path / "code", **options)

    return call


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_code(form, read):
    for content in (FORMS[form], gzip.compress(FORMS[form].encode("utf-16"))):
        assert read(content).parity_check.tolist() == MATRIX
    assert torch.equal(read(content, q=7, seed=3).edges, LDPC.from_pattern(MATRIX, 7, seed=3).edges)


def test_shifts_and_larger_fields(read):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read("1 0 -\n0 1 0\n", lift=2).parity_check.tolist() == MATRIX
    with pytest.warns(UserWarning, match="up to 3, which are taken modulo lift=2"):
        assert read("1 0 -\n0 3 0\n", lift=2).parity_check.tolist() == MATRIX
    assert read("1 2 1 0\n0 1 1 2\n", q=3).parity_check.tolist() == [[1, 2, 1, 0], [0, 1, 1, 2]]


def test_the_puncturing_line_counts_in_the_rate(read, tmp_path):
    code = read(QC + "\n1 0 1\n")
    assert (code.n, code.sent.tolist(), code.rate) == (6, [0, 1, 4, 5], 0.5)
    assert read(QC + "1 0 1\n", punctured=[]).num_sent == 6
    assert read(FORMS["alist"], punctured=range(1)).rate == 0.4
    with pytest.warns(UserWarning, match="cannot say which symbols are punctured"):
        write_alist(tmp_path / "out", code)


@pytest.mark.parametrize(("lift", "shifts"), [(8, [1, 4, 0, 1, 1]), (6, [1, 2, 1, 0, 5])])
def test_a_base_graph_takes_the_shifts_of_its_lift(lift, shifts, read):
    with pytest.warns(UserWarning, match="neither base graph"):
        code = read(GRAPH, lift=lift)
    a, b, c, d, e = shifts
    base = [[a, b, -1, 0, -1, -1], [c, -1, d, -1, 0, -1], [-1, e, -1, -1, -1, 0]]
    assert torch.equal(code.edges, LDPC.from_base_matrix(base, lift).edges)
    assert code.sent.tolist() == list(range(2 * lift, 6 * lift)) and code.rate == 0.75


def test_more_checks_than_symbols_may_be_either_way_round(read, tmp_path):
    write_alist(tmp_path / "tall", LDPC([[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]))
    with pytest.warns(UserWarning) as caught:
        assert read_code(tmp_path / "tall").n == 4
    assert "rows_first=True or False" in str(caught[-1].message)
    assert read_code(tmp_path / "tall", rows_first=False).n == 3


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "line 1: the file ends before"),
        (QC[:-6], {}, "ends before row 2 of the shifts"),
        (QC.replace("0 1 0", "0 1"), {}, "line 4: row 2 of the shifts must have 3 entries"),
        (QC.replace("-1", "-2"), {}, "line 3: .* from -1, got '-2'"),
        (QC + "1 2 1\n", {}, "line 5: only one line of 0 and 1"),
        (QC, {"lift": 3}, "has lift=2"),
        (QC, {"rows_first": True}, "is for alist files"),
        (QC.replace("3 2 2", "3 2 999999999"), {}, "over the limit"),
        (GRAPH, {}, "needs a lift"),
        (GRAPH, {"lift": 17}, "needs a lift"),
        (GRAPH.replace(";3;0;0", ";1;0;0"), {"lift": 2}, "line 5: row 0, column 1 is repeated"),
        (FORMS["alist"], {"lift": 2}, "lift has no effect"),
        (DENSE, {"lift": 2}, "holds only 0 and 1"),
        (DENSE + "1 0\n", {}, "line 5: a row of the matrix must have 6 entries"),
        ("5 6\n" + DENSE, {}, "not those of the matrix"),
        ("1 0 -1 4\n", {}, "pass read_code the lift"),
        ("1,0;0,0;1,0;1,0\n", {}, "got '1,0'"),
        ("1,,1,0\n0,1,,1\n", {}, "line 1: a cell of the matrix is empty"),
        ("#N/A,1,1,0\n0,1,0,1\n", {}, "got '#N/A'"),
        (b"PK\3\4\0\0", {}, "is not text"),
        (gzip.compress(QC.encode())[:-9], {}, "damaged gzip"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_malformed_files(content, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_small_file_may_not_unpack_without_bound(read):
    with pytest.raises(TooLargeError, match="far more than its own size"):
        read(gzip.compress(b"0 " * 2**19) * 100)


@pytest.mark.slow
@pytest.mark.parametrize("valid", [FORMS["rows first"], QC + "1 0 1\n", DENSE, GRAPH], ids=len)
def test_a_damaged_file_gives_a_code_or_a_value_error(valid, read):
    draw, refused = random.Random(0), 0
    pieces = [b"", b"0", b"1", b"7", b" ", b"\n", b";", b",", b"-", b"\xff", b"9" * 20, b"nan"]
    for _ in range(150):
        content = bytearray(valid.encode())
        at = draw.randrange(len(content))
        content[at : at + draw.choice([0, 1, 1, 2, 999])] = draw.choice(pieces)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                code = read(bytes(content), lift=2 if valid is GRAPH else None)
        except ValueError:
            refused += 1
        else:
            assert not (code.parity_check.long() @ code.encode([1] * code.k) % code.q).any()
    assert 30 < refused < 150


def test_a_code_is_named_by_itself_a_length_or_a_file(tmp_path):
    (path := tmp_path / "code.qc").write_text(QC + "1 0 1\n")
    code = as_code(path)
    assert as_code(code) is code and as_code(str(path), 3).q == 3
    assert torch.equal(as_code(648, 3).edges, wifi_ldpc(648, 3).edges)
    with closed(), pytest.raises(ValueError, match="may not read another file"):
        as_code(path)
    with pytest.raises(ValueError, match="q=3 must be that of the code"):
        as_code(code, 3)
    with pytest.raises(TypeError, match="or the name of a file, got float"):
        as_code(0.5)
    torchicc.save(code, tmp_path / "code.pt")
    path.unlink()
    assert torchicc.load(tmp_path / "code.pt").sent.tolist() == [0, 1, 4, 5]
