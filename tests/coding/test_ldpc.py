import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.stats import fisher_exact

import torchicc
from torchicc.coding import LDPC, BeliefPropagation, wifi_ldpc

# Checks of degree 4, 3, 2 and 1, without a cycle.
TREE = [
    [1, 1, 0, 1, 1, 0, 0, 0],
    [0, 1, 1, 0, 0, 1, 0, 0],
    [1, 0, 0, 0, 0, 0, 1, 0],
    [0, 0, 1, 0, 0, 0, 0, 1],
    [0, 0, 0, 1, 0, 0, 0, 0],
]
LOOPY = [[0, 1, 2, 0, -1], [1, 0, 0, 2, 0]]
SCHEDULES = ["flooding", "layered"]
BACKENDS = ["tensor", "kernel"]


def syndrome(code, word):
    return word @ code.parity_check.long().T % code.q


def noisy(code, words, strength):
    word = code.encode(torch.randint(code.q, (words, code.k)))
    signal = torch.nn.functional.one_hot(word, code.q)
    return word, strength * (strength * signal + torch.randn(signal.shape))


@pytest.mark.filterwarnings("ignore:the last")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("q", [2, 3, 5])
def test_marginals_on_a_tree_equal_brute_force(q, schedule, backend):
    code = torchicc.configure(LDPC.from_pattern(TREE, q, seed=1), backend=backend)
    words = torch.cartesian_prod(*[torch.arange(q)] * code.n)
    words = words[~syndrome(code, words).any(1)]
    log_probs = 2 * torch.randn(4, code.n, q, dtype=torch.float64)
    indicator = torch.nn.functional.one_hot(words, q).double()
    posterior = torch.einsum("bnq,wnq->bw", log_probs, indicator).softmax(1)
    exact = torch.einsum("bw,wnq->bnq", posterior, indicator)
    dtype = torch.float32 if backend == "kernel" else torch.float64  # one compilation serves all
    found = code.decode(log_probs.to(dtype), 8, schedule=schedule, early_stop=False)
    assert (found.logits.exp() - exact).abs().max() < 100 * torch.finfo(dtype).eps
    assert torch.equal(found.symbols, exact.argmax(-1))


@pytest.mark.slow
@pytest.mark.parametrize(("eb_n0_db", "frames", "errors"), [(1.5, 500, 234), (1.75, 1000, 42)])
def test_the_binary_code_follows_the_802_11n_curve(eb_n0_db, frames, errors):
    # Wrong messages of Sionna 2.2.0 in 3,000 frames: n = 1296, 20 flooding iterations.
    code, variance = wifi_ldpc(1296), 10 ** (-eb_n0_db / 10)
    word = code.encode(torch.randint(2, (frames, code.k)))
    llr = 2 * (2 * word - 1 + variance**0.5 * torch.randn(word.shape)) / variance
    found = code.decode(torch.stack((torch.zeros_like(llr), llr), -1))
    wrong = int((found.symbols != word)[:, : code.k].any(1).sum())
    assert fisher_exact([[wrong, frames - wrong], [errors, 3000 - errors]]).pvalue > 0.01
    assert torch.equal(found.converged, ~syndrome(code, found.symbols).any(1))


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("q", "strength"), [(2, 1.8), (3, 2.0), (7, 2.3)])
def test_the_kernel_is_the_twin_of_the_tensor_path(q, strength, schedule):
    code = wifi_ldpc(648, q)
    _, log_probs = noisy(code, 6, strength)
    log_probs[:, :3, 1], log_probs[0] = -torch.inf, log_probs[0].flip(0)
    settings = {"damping": torch.linspace(0.7, 1.1, 9), "weight": 0.95, "clip": 9.0}
    first, second = (
        torchicc.configure(code, backend=name).decode(log_probs, 9, schedule=schedule, **settings)
        for name in BACKENDS
    )
    torch.testing.assert_close(first, second, atol=2e-3, rtol=1e-4)


def test_each_word_stops_by_itself_and_layers_stop_sooner():
    code = wifi_ldpc(648, 3)
    word, log_probs = noisy(code, 20, 2.1)
    flooding, layered = (code.decode(log_probs, schedule=name) for name in SCHEDULES)
    assert torch.equal(flooding.symbols, word) and torch.equal(layered.symbols, word)
    assert len(flooding.iterations.unique()) > 1
    assert layered.iterations.sum() < 0.7 * flooding.iterations.sum()
    assert torch.equal(code.decode(log_probs[7]).logits, flooding.logits[7])


@pytest.mark.parametrize("backend", BACKENDS)
def test_extreme_input(backend):
    code = torchicc.configure(wifi_ldpc(648, 3), backend=backend)
    word = code.encode(torch.randint(3, (code.k,)))
    certain = torch.nn.functional.one_hot(word, 3).log()
    erased, wrong = certain.clone(), certain.clamp_min(-1e20)
    erased[::5], erased[1], wrong[400] = 0, -torch.inf, wrong[400].roll(1)
    found = code.decode(torch.stack((certain, erased, wrong, torch.zeros_like(certain))))
    assert found.converged.tolist() == [True, True, True, False]  # knowing nothing is a failure
    assert (found.symbols[:3] == word).all() and found.logits.isfinite().all()
    assert code.decode(torch.zeros(2, 0, 648, 3)).symbols.shape == (2, 0, 648)


@pytest.mark.filterwarnings("ignore:the last")
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_gradients(schedule):
    code = LDPC.from_base_matrix(LOOPY, 2, 3)

    def logits(log_probs, damping, weight, clip):
        settings = {"damping": damping, "weight": weight, "clip": clip}
        return code.decode(log_probs, 2, schedule=schedule, early_stop=False, **settings).logits

    inputs = torch.randn(code.n, 3), torch.tensor([0.8, 1.1]), torch.tensor(0.9), torch.tensor(1.5)
    inputs = [x.double().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(logits, inputs, fast_mode=True)


def test_gradients_stay_finite_and_survive_checkpointing():
    code, gradients = wifi_ldpc(648, 3), []
    word, log_probs = noisy(code, 2, 2.0)
    log_probs[1] *= 1e6
    log_probs[1, 0, (word[1, 0] + 1) % 3] = -torch.inf
    for checkpointing in (False, True):
        decoder = BeliefPropagation(3, clip=60)
        found = decoder(torchicc.configure(code, checkpointing=checkpointing), log_probs)
        found.logits.gather(2, word[..., None]).mean().backward()
        gradients.append(torch.cat([p.grad for p in decoder.parameters()]))
    assert gradients[0].isfinite().all() and gradients[0].all()
    torch.testing.assert_close(*gradients)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "q", "edges"), [(648, 5, 2376), (1296, 3, 4644), (1944, 2, 6966)])
def test_encoding_is_systematic_and_satisfies_the_checks(n, q, edges):
    code = wifi_ldpc(n, q)
    message = torch.randint(q, (2, 3, n // 2))
    word = code.encode(message)
    assert torch.equal(word[..., : n // 2], message) and not syndrome(code, word).any()
    assert code.parity_check.count_nonzero() == edges
    assert code.parity_check.unique().tolist() == list(range(q))


def test_lifting_and_seeds():
    code = LDPC.from_base_matrix(torch.tensor([[1, -1, 0]]), lift=3)
    assert code.parity_check.nonzero()[:, 1].tolist() == [1, 6, 2, 7, 0, 8]
    first, same, other = (
        LDPC.from_base_matrix([[1, 2, 0]], 5, 7, seed=seed).parity_check for seed in (0, 0, 1)
    )
    assert torch.equal(first, same) and not torch.equal(first, other)


@pytest.mark.filterwarnings("error")
def test_singular_random_entries_are_redrawn():
    for seed in range(12):  # over F_3, half of all 2 x 2 matrices without zeros are singular
        code = LDPC.from_pattern(torch.ones(2, 4), 3, seed=seed)
        assert code.k == 2 and code.columns.tolist() == [0, 1, 2, 3]


def test_a_singular_parity_part_and_a_redundant_check():
    matrix = torch.tensor([[1, 0, 2, 1, 2], [0, 1, 1, 2, 1], [1, 1, 0, 0, 0]])
    with pytest.warns(UserWarning, match="singular over F_3"):
        code = LDPC(scipy.sparse.csr_matrix(matrix.numpy()), 3)
    messages = torch.tensor(list(itertools.product(range(3), repeat=3)))
    words = code.encode(messages)
    assert code.k == 3 and torch.equal(words[:, :3], messages)
    assert not (words @ matrix[:, code.columns].T % 3).any()


def test_the_meta_device():
    found = wifi_ldpc(648, 3).to("meta").decode(torch.empty(2, 648, 3, device="meta"), 1)
    assert found.logits.shape == (2, 648, 3) and found.converged.is_meta


SMALL = LDPC(np.array([[1.0, 2.0, 1.0]]), 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LDPC([[1, 1]], 4), "q must be a prime"),
        (lambda: wifi_ldpc(648, 9), "q must be a prime"),
        (lambda: wifi_ldpc(1000), "n must be one of 648, 1296, 1944"),
        (lambda: LDPC([[1, 3]], 3), "parity_check must be from 0 to 2, got 3"),
        (lambda: LDPC([[1, 0.5]]), "parity_check must hold only 0 and 1"),
        (lambda: LDPC([[1, 0.5]], 3), "parity_check must be an integer tensor"),
        (lambda: LDPC([[1, 1], [1]]), "parity_check must be a matrix"),
        (lambda: LDPC([[1, 0], [0, 1]]), "rank from 1 to"),
        (lambda: LDPC([[0, 0]]), "rank from 1 to"),
        (lambda: LDPC.from_base_matrix([[0, -2]], 3), "base must hold shifts"),
        (lambda: SMALL.encode(torch.tensor([0, 3])), "message must be from 0 to 2, got 3"),
        (lambda: SMALL.encode(torch.tensor([0])), r"message must have shape \[..., 2\]"),
        (lambda: SMALL.decode(torch.zeros(3, 2)), r"shape \[..., 3, 3\]"),
        (lambda: SMALL.decode(torch.full((3, 3), torch.nan)), "NaN"),
        (lambda: SMALL.decode(torch.zeros(3, 3), schedule="serial"), "flooding, layered"),
        (lambda: SMALL.decode(torch.zeros(3, 3), 0), "iterations must be"),
        (lambda: SMALL.decode(torch.zeros(3, 3), damping=torch.ones(3)), "damping must have"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
