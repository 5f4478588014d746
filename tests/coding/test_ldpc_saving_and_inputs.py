"""LDPC codes when saved, moved, and given unusual input."""

import random
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import torchicc
from torchicc import limits
from torchicc.coding import LDPC, read_alist, wifi_ldpc, write_alist
from torchicc.execution import configure

BASE = [[0, 1, 0, -1], [2, 0, 1, 0]]


@pytest.mark.parametrize("backend", ["tensor", "kernel"])
def test_infinity_decodes_an_erasure_channel(backend):
    code = configure(wifi_ldpc(648), backend=backend)
    words = code.encode(torch.randint(2, (3, code.k)))
    llr = torch.where(torch.rand(3, 648) < 0.3, 0, (2 * words - 1) * torch.inf)
    found = code.decode(torch.stack((torch.zeros_like(llr), llr), -1))
    assert torch.equal(found.symbols, words) and found.converged.all()
    ruled_out = code.decode(torch.stack((-llr, llr), -1).clamp_max(0))
    assert torch.equal(found.logits, ruled_out.logits)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint16, np.float16, np.float64])
def test_bits_of_any_dtype_are_encoded(dtype):
    word = LDPC([[1, 1, 1, 0], [0, 1, 0, 1]]).encode(np.array([0, 1], dtype)[::-1])
    assert word.tolist() == [1, 0, 1, 0]


def test_buffers_have_dtypes_that_ddp_can_broadcast():
    assert {buffer.dtype for buffer in wifi_ldpc(648, 3).buffers()} <= {torch.int32, torch.int64}


def test_a_code_is_built_on_the_default_device(tmp_path):
    write_alist(tmp_path / "code", here := LDPC.from_base_matrix(BASE, 5, 3))
    log_probs = torch.randn(2, here.n, 3)
    expected = here.decode(log_probs).logits
    with torch.device("meta"):
        assert torch.equal(here.decode(log_probs).logits, expected)
        for code in (
            LDPC([[1, 2, 1]], 3),
            LDPC.from_base_matrix(BASE, 5, 3),
            read_alist(tmp_path / "code"),
            wifi_ldpc(648),
        ):
            assert all(buffer.is_meta for buffer in code.buffers())
            assert code.encode(torch.zeros(2, code.k, dtype=torch.int64)).shape == (2, code.n)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the last")
def test_every_code_is_rebuilt_from_its_recipe(tmp_path):
    write_alist(path := tmp_path / "code", wifi_ldpc(648))
    codes = [
        wifi_ldpc(648, 3, seed=2),
        read_alist(path, 5, seed=1),
        LDPC.from_base_matrix(BASE, 50, 7, seed=3),
        LDPC(scipy.sparse.csr_matrix([[1, 0, 2, 1, 2], [0, 1, 1, 2, 1]]), 3),
    ]
    for code in codes:
        torchicc.save(code, path)
        assert path.stat().st_size < 40_000
        again = torchicc.load(path)
        assert again.q == code.q and all(map(torch.equal, again.buffers(), code.buffers()))
    with pytest.raises(ValueError, match="parity_check is fixed"):
        code.parity_check = code.parity_check.flip(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: LDPC.from_base_matrix(BASE, 10**6),
        lambda: LDPC(scipy.sparse.eye(10**5, 10**6)),
        lambda: LDPC({"shape": [10**6, 10**7], "entries": torch.ones(3, 1).int()}),
        lambda: LDPC(torch.ones(1, 4000), 32749),
        lambda: LDPC(torch.ones(1, 20), 32749).decode(torch.zeros(20, 32749)),
        lambda: wifi_ldpc(648).decode(torch.zeros(648, 2).expand(10**8, -1, -1)),
    ],
)
def test_sizes_that_cannot_fit_are_refused(call, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 4e9)
    with pytest.raises(limits.TooLargeError):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, 5])
def test_a_damaged_alist_file_gives_a_code_or_a_value_error(q, tmp_path):
    write_alist(path := tmp_path / "code", LDPC.from_base_matrix(BASE, 3, q))
    valid, draw, refused = path.read_bytes(), random.Random(q), 0
    pieces = [b"", b"0", b"1", b"7", b" ", b"\n", b"#", b"-", b"\xff\xfe", b"\0", b"9" * 17, b"1e9"]
    for _ in range(400):
        content = bytearray(valid)
        for _ in range(draw.randint(1, 2)):
            at = int(draw.random() ** 3 * len(content))  # mostly in the header
            content[at : at + draw.choice([0, 1, 1, 2, 999])] = draw.choice(pieces)
        path.write_bytes(content)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                code = read_alist(path)
        except ValueError:
            refused += 1
        else:
            word = code.encode(torch.ones(code.k, dtype=torch.int64))
            assert not (code.parity_check.long() @ word % code.q).any()
    assert 200 < refused < 400
