"""Reading a published curve."""

from pathlib import Path

import pytest

from torchicc.results import (
    read_published,
)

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
