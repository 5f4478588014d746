"""Min-sum, and LLRs in and out."""

import pytest
import torch
from scipy.stats import fisher_exact

import torchicc
from torchicc.coding import LDPC, BeliefPropagation, wifi_ldpc

pytestmark = pytest.mark.filterwarnings("ignore:the last")

TREE = [[1, 1, 0, 1, 1, 0, 0], [0, 1, 1, 0, 0, 1, 0], [1, 0, 0, 0, 0, 0, 1]]
BACKENDS, RULES = ["tensor", "kernel"], ["sum_product", "min_sum"]
SCHEDULES = ["flooding", "layered"]


def bpsk(code, count, eb_n0_db):
    word = code.encode(torch.randint(2, (count, code.k)))
    variance = 10 ** (-eb_n0_db / 10) / (2 * code.rate)
    return word, 2 * (2 * word - 1 + variance**0.5 * torch.randn(word.shape)) / variance


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("rule", "total"), [("sum_product", torch.logsumexp), ("min_sum", torch.amax)]
)
def test_llrs_on_a_tree_equal_brute_force(rule, total, schedule, backend):
    code = torchicc.configure(LDPC(TREE), backend=backend)
    words, llr = code.encode(torch.cartesian_prod(*[torch.arange(2)] * 4)), 3 * torch.randn(11, 7)
    scores = (llr @ words.T.float())[..., None]
    exact = total(scores + words.log(), 1) - total(scores + (1 - words).log(), 1)
    options = {"iterations": 5, "rule": rule, "schedule": schedule, "early_stop": False}
    found = code.decode(llr=llr, **options)
    torch.testing.assert_close(
        (found.llr, found.extrinsic), (exact, exact - llr), atol=1e-4, rtol=0
    )
    logits = code.decode(torch.stack((5 - llr / 2, 5 + llr / 2), -1), **options).logits
    torch.testing.assert_close(logits[..., 1].exp(), exact.sigmoid())
    torch.testing.assert_close(logits[..., 0].exp(), (-exact).sigmoid())
    assert torch.equal(found.symbols, (exact > 0).long())


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_weight_and_the_offset_of_one_check(backend):
    code = torchicc.configure(LDPC([[1, 1, 1]]), backend=backend)
    llr = torch.tensor([[-4.0, 1.0, 6.0], [0.0, 1.0, 6.0]])
    found = code.decode(None, 1, llr=llr, rule="min_sum", weight=0.5, offset=0.75)
    assert found.extrinsic[0].tolist() == [0, 1.25, 0]
    found = code.decode(None, 1, llr=llr, rule="min_sum", offset=0.5)
    assert found.extrinsic.tolist() == [
        [-0.5, 3.5, 0.5],
        [-0.5, 0, 0],
    ]  # an erased bit says nothing


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_kernel_is_the_twin_of_the_tensor_path(schedule):
    code = wifi_ldpc(648)
    word, llr = bpsk(code, 11, 2.5)
    llr[:, :3], llr[:, 3:9], llr[0] = (2 * word[:, :3] - 1) * torch.inf, 0, llr[0].flip(0)
    settings = {"damping": torch.linspace(0.8, 1.1, 9), "offset": torch.linspace(0.5, 0.2, 9)}
    settings |= {"weight": 0.9, "clip": 7.0, "rule": "min_sum", "schedule": schedule}
    first, second = (
        torchicc.configure(code, backend=name).decode(None, 9, llr=llr.double(), **settings)
        for name in BACKENDS
    )
    torch.testing.assert_close(first, second, atol=1e-8, rtol=0)
    assert len(first.iterations.unique()) > 2 and 0 < first.converged.sum() < 11


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("rule", RULES)
def test_extreme_llrs(rule, backend):
    code = torchicc.configure(wifi_ldpc(648), backend=backend)
    signs = 2.0 * (word := code.encode(torch.randint(2, (code.k,)))) - 1
    erased, wrong = torch.where(torch.rand(648) < 0.3, 0, signs * torch.inf), 1e20 * signs
    wrong[0] *= -1
    found = code.decode(llr=torch.stack((erased, wrong, 1e3 * signs, 0 * signs)), rule=rule)
    assert found.converged.tolist() == [True, True, True, False]
    assert (found.symbols[:3] == word).all() and found.extrinsic.isfinite().all()
    assert (found.extrinsic[2] * signs > 0).all()  # which posterior − input is not
    assert code.decode(llr=torch.zeros(2, 0, 648), rule=rule).llr.shape == (2, 0, 648)
    assert not code.decode(torch.full((648, 2), -torch.inf), rule=rule).converged


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_gradients(rule):
    code = LDPC.from_base_matrix([[0, 1, 2, 0, -1], [1, 0, 0, 2, 0]], 2)

    def soft(llr, *values):
        names = ["damping", "weight", "clip", "offset"][: 3 + (rule == "min_sum")]
        settings = dict(zip(names, values, strict=False))
        return code.decode(None, 2, llr=llr, rule=rule, early_stop=False, **settings)[2:4]

    inputs = torch.linspace(-2.1, 2.6, 10).sinh(), *torch.tensor([0.8, 0.9, 5.0, 0.1])
    assert torch.autograd.gradcheck(soft, [x.double().requires_grad_() for x in inputs])


@pytest.mark.slow
def test_the_factors_learn_from_their_defaults_and_are_saved(tmp_path):
    code, decoder = wifi_ldpc(648), BeliefPropagation(4, rule="min_sum", schedule="layered")
    optimizer, (sent, test) = torch.optim.Adam(decoder.parameters(), 0.05), bpsk(code, 400, 1.5)
    for _ in range(6):
        word, llr = bpsk(code, 8, 1.5)
        optimizer.zero_grad()
        posterior = decoder(code, llr=llr, early_stop=False).llr
        torch.nn.functional.binary_cross_entropy_with_logits(posterior, word.float()).backward()
        optimizer.step()
    torchicc.save(decoder, tmp_path / "decoder.pt")
    with torch.no_grad():
        learned = torchicc.load(tmp_path / "decoder.pt")(code, llr=test)
    plain = code.decode(None, 4, llr=test, rule="min_sum", schedule="layered")
    assert decoder.offset().mean() > 0.1 and decoder.weight().mean() < 1
    assert (learned.symbols != sent).sum() < (plain.symbols != sent).sum()
    assert list(BeliefPropagation().state_dict()) == ["clip.raw", "damping.raw", "weight.raw"]


@pytest.mark.slow
@pytest.mark.parametrize(("eb_n0_db", "frames", "errors"), [(3.25, 445, 114), (3.75, 3106, 103)])
def test_rate_five_sixths_follows_aff3ct(eb_n0_db, frames, errors):
    # AFF3CT's published run: n = 648, layered sum-product, 10 iterations.
    word, llr = bpsk(code := wifi_ldpc(648, rate="5/6"), 2000, eb_n0_db)
    found = code.decode(None, 10, llr=llr, schedule="layered")
    wrong = int((found.symbols != word)[:, : code.k].any(1).sum())
    assert fisher_exact([[wrong, 2000 - wrong], [errors, frames - errors]]).pvalue > 0.01


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("q", [2, 3])
def test_words_decoded_alone_equal_those_of_a_batch(q, schedule):
    code, log_probs = wifi_ldpc(648, q), 2 * torch.randn(9, 648, q)
    whole, few = (code.decode(x, 3, schedule=schedule).logits for x in (log_probs, log_probs[4:6]))
    assert torch.equal(whole[4:6], few)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda code: code.decode(), "either log_probs or llr="),
        (lambda code: code.decode(torch.zeros(7)), "LLRs go in as llr="),
        (lambda code: code.decode(llr=torch.zeros(6)), r"llr must have shape \[..., 7\]"),
        (lambda code: code.decode(llr=torch.full((7,), torch.nan)), "llr must not hold NaN"),
        (lambda code: code.decode(llr=torch.zeros(7), offset=0.5), "pass rule='min_sum'"),
        (lambda code: code.decode(llr=torch.zeros(7), rule="minsum"), "sum_product, min_sum"),
        (lambda code: BeliefPropagation(rule="min_sum", offset=-1), r"offset .* \[0, 2\]"),
        (lambda code: BeliefPropagation(offset=[0.5]), "pass rule='min_sum'"),
        (lambda code: LDPC(TREE, 3).decode(llr=torch.zeros(7)), "need a binary code"),
        (lambda code: LDPC(TREE, 3).decode(torch.zeros(7, 3), rule="min_sum"), "binary code"),
        (lambda code: setattr(BeliefPropagation(), "rule", "min_sum"), "rule is fixed"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(LDPC(TREE))
