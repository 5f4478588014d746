"""The sparse encoder against dense elimination, and at real lengths."""

import hashlib

import numpy as np
import pytest
import scipy.sparse
import torch

import torchicc
from torchicc.algebra import PrimeField
from torchicc.coding import LDPC, wifi_ldpc
from torchicc.limits import TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore:the last")


def syndromes(matrix, code, words):
    return scipy.sparse.csc_array(matrix)[:, code.columns.numpy()] @ words.numpy().T % code.q


def random_columns(rows, columns, q, draw):
    at = np.array([draw.choice(rows, 3, replace=False) for _ in range(columns)]).ravel()
    entries = draw.integers(1, q, len(at)), (at, np.arange(len(at)) // 3)
    return scipy.sparse.csr_array(entries, (rows, columns))


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, 3, 251])
def test_the_parity_symbols_are_the_pivots_of_dense_elimination(q):
    draw, reordered = np.random.default_rng(q), 0
    for _ in range(40):
        shape = draw.integers(2, 14), draw.integers(4, 20)
        matrix = draw.integers(1, q, shape) * (draw.random(shape) < draw.uniform(0.1, 0.5))
        _, pivots = PrimeField(q).row_reduce(torch.tensor(matrix).flip(1))
        if len(pivots) in (0, shape[1]):
            continue
        code = LDPC(matrix, q)
        assert code.columns[code.k :].tolist() == sorted((shape[1] - 1 - pivots).tolist())
        assert code.parity_check.tolist() == matrix[:, code.columns].tolist()
        assert not syndromes(matrix, code, code.encode(torch.eye(code.k).long())).any()
        reordered += code.columns.tolist() != list(range(code.n))
    assert reordered > 5


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, 5])
@pytest.mark.parametrize("form", ["staircase", "random"])
def test_long_codes(form, q, tmp_path):
    draw, k = np.random.default_rng(0), 9000 if form == "staircase" else 1600
    stairs = scipy.sparse.eye(k, dtype=int) + (q - 1) * scipy.sparse.eye(k, k=-1, dtype=int)
    parity = stairs if form == "staircase" else random_columns(k, k, q, draw)
    matrix = scipy.sparse.hstack((random_columns(k, k, q, draw), parity))
    code = LDPC(matrix, q)
    message = torch.randint(q, (2, 3, code.k))
    words = code.encode(message)
    assert torch.equal(words[..., : code.k], message)
    assert not syndromes(matrix, code, words.flatten(0, 1)).any()
    assert code.parity_check.is_sparse == (form == "staircase")
    assert code.parity_check.sum() == matrix.sum()
    assert code.encode(message[:0]).shape == (0, 3, code.n)
    assert code.encode(message.to("meta")).shape == words.shape
    if q == 2:
        torchicc.save(code, tmp_path / "code.pt")
        assert torch.equal(torchicc.load(tmp_path / "code.pt").encode(message), words)


@pytest.mark.parametrize(("q", "digest"), [(2, "98e9ff0b208d"), (3, "77a4af3e5f50")])
def test_the_codewords_of_the_first_release_are_kept(q, digest):
    word = wifi_ldpc(648, q).encode(torch.arange(324) ** 2 // 7 % q)
    assert hashlib.sha256(bytes(word.tolist())).hexdigest()[:12] == digest


@pytest.mark.slow
@pytest.mark.parametrize("n", [648, 1296, 1944])
@pytest.mark.parametrize(("rate", "share"), [("2/3", 2 / 3), (0.75, 0.75), ("5/6", 5 / 6)])
def test_the_other_rates_of_802_11n(n, rate, share):
    code = wifi_ldpc(n, rate=rate)
    assert code.k == round(share * n) and code.rate == pytest.approx(share)
    assert code.columns.tolist() == list(range(n))
    blocks = {(1296, "5/6"): 85, (1944, 0.75): 85, (1944, "5/6"): 79}.get((n, rate), 88)
    assert code.edges.shape[1] == blocks * n // 24
    shared = (code.parity_check.float() @ code.parity_check.float().T).triu(1)
    with_four_cycles = (648, 0.75), (1296, "2/3"), (1944, "2/3")  # as in the standard
    assert shared.max() == 1 + ((n, rate) in with_four_cycles)


def test_puncturing_follows_the_columns_of_the_given_matrix(tmp_path):
    code = LDPC([[1, 0, 1, 1, 1], [0, 1, 0, 1, 1]], punctured=[3])
    torchicc.save(code, tmp_path / "code.pt")
    code = torchicc.load(tmp_path / "code.pt")
    assert code.columns.tolist() == [0, 1, 3, 2, 4] and (code.num_sent, code.rate) == (4, 0.75)
    assert code.puncture(code.columns).tolist() == [0, 1, 2, 4]
    assert code.depuncture(np.ones((4, 2)), dim=-2)[:, 0].tolist() == [1, 1, 0, 1, 1]
    word = code.encode(torch.tensor([1, 0, 1]))
    assert torch.equal(code.decode(llr=code.depuncture(code.puncture(8.0 * word - 4)))[0], word)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LDPC([[1, 1, 1]], punctured=[3]), "punctured must be from 0 to 2"),
        (lambda: LDPC([[1, 1, 1]], punctured=[0, 1]), "leave at least k=2"),
        (lambda: LDPC([[1, 1, 1]], punctured=[True, False, False]), "not be a mask"),
        (lambda: LDPC([[1, 1, 1]]).depuncture(torch.ones(4)), "must have 3 entries"),
        (lambda: wifi_ldpc(rate=0.6), "rate must be one of 1/2, 2/3, 3/4, 5/6"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_gap_that_would_take_too_long_is_refused():
    with pytest.raises(TooLargeError, match="would take too long"):
        LDPC(scipy.sparse.eye(20_000, 40_000))
