import pytest
import torch

from torchicc.coding import read_alist, wifi_ldpc, write_alist

BINARY = "4 2\n2 3\n1 2 1 1\n3 2\n1 0\n1 2\n1 0\n2 0\n1 2 3\n2 4 0\n"
QUINARY = "4 2 5\n2 3\n1 2 1 1\n3 2\n1 4 0 0\n1 2 2 3\n1 1 0 0\n2 2 0 0\n1 4 2 2 3 1\n2 3 4 2 0 0\n"


def read(tmp_path, text, encoding="ascii", **options):
    (tmp_path / "code.alist").write_bytes(text.encode(encoding))
    return read_alist(tmp_path / "code.alist", **options)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("padded", [True, False])
@pytest.mark.parametrize(
    ("text", "q", "matrix"),
    [(BINARY, 2, [[1, 1, 1, 0], [0, 1, 0, 1]]), (QUINARY, 5, [[4, 2, 1, 0], [0, 3, 0, 2]])],
)
def test_reading(text, q, matrix, padded, encoding, tmp_path):
    if not padded:
        text = "# a comment\r\n" + text.replace(" 0", "").replace("\n", " \r\n").replace(" ", "\t")
    code = read(tmp_path, text, encoding)
    assert (code.q, code.parity_check.tolist()) == (q, matrix)


@pytest.mark.parametrize("text", [BINARY, QUINARY])
def test_writing_gives_the_padded_form(text, tmp_path):
    write_alist(tmp_path / "out.alist", read(tmp_path, text))
    assert (tmp_path / "out.alist").read_text() == text


def test_a_binary_file_gives_a_code_over_any_prime(tmp_path):
    write_alist(tmp_path / "wifi.alist", wifi_ldpc(648))
    code = read_alist(tmp_path / "wifi.alist", q=3)
    assert torch.equal(code.parity_check, wifi_ldpc(648, 3).parity_check)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: the file ends before the number of columns"),
        (BINARY[:-6], "ends before index 1 of row 2"),
        (BINARY + "7", "line 11: the file must end"),
        (BINARY.replace("2 4 0", "2 5 0"), "line 10: index 2 of row 2 .* from 1 to 4, got '5'"),
        (BINARY.replace("2 4 0", "2 x 0"), "line 10: .* got 'x'"),
        (BINARY.replace("2 4 0", "2 2 0"), "row 2 has the index 2 twice"),
        (BINARY.replace("2 4 0", "2 3 0"), "row 2 and of column 3 disagree"),
        (BINARY.replace("1 2 1 1", "1 3 1 1"), "line 3: the weight of column 2"),
        (BINARY.replace("4 2", "99999999999 2", 1), "the weight of column"),
        (BINARY.replace("\n", " "), "first line must be"),
        (QUINARY.replace("4 2 5", "4 2 64"), "q must be a prime, got 64"),
        (QUINARY.replace("4 2 5", "4 2 3"), "value 1 of column 1 .* from 1 to 2"),
        (QUINARY.replace("1 4 0 0", "1 3 0 0"), "row 1 and of column 1 disagree"),
        ("4 2 3\n0 1 2 -1\n1 -1 0 0\n", "quasi-cyclic code; use read_code"),
    ],
)
def test_malformed_files(text, message, tmp_path):
    with pytest.raises(ValueError, match=f"code.alist.*{message}"):
        read(tmp_path, text)


def test_another_field_and_a_missing_file(tmp_path):
    with pytest.raises(ValueError, match="has q=5, and q=3 was asked"):
        read(tmp_path, QUINARY, q=3)
    with pytest.raises(FileNotFoundError, match="is not a file"):
        read_alist(tmp_path)
