import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchicc
from torchicc import checkpoints, stream
from torchicc.lattices import A2, E8, Cubic, D, Lattice, Product, Scaled
from torchicc.links.multicast import (
    MulticastCode,
    MulticastLink,
    MulticastReceiver,
    capacity,
    largest_message_length,
    smallest_prime,
    threshold_db,
)

EXAMPLE_3 = [[1, 4, 3], [4, 3, 0], [2, 1, 3]]  # over F_5, the first row is the sum of the others
KNOWN = [[], [[0, 1, 0]], [[2, 3, 1]], EXAMPLE_3, [[1, 0, 0], [1, 1, 0], [1, 1, 1]]]


def small_case(coarse, known, noise_var):
    """Noisy words of a code with 125 messages, and the paper's formulas written out for all."""
    code = MulticastCode(5, 3, coarse=coarse, trials=20).double()
    shaping = code.nested.coarse
    everything = torch.tensor(list(itertools.product(range(5), repeat=3)))
    points = (everything @ code.matrix % 5).double() / 5 @ shaping.generator
    sent, dither = torch.randint(125, (150,)), code.dither(150)
    x = code.encode(everything[sent, :, None], dither)
    torch.testing.assert_close(x, shaping.mod(points[sent] - dither))
    y = x + math.sqrt(noise_var) * torch.randn_like(x)
    values = everything @ torch.tensor(known).long().view(-1, 3).T % 5
    allowed = (values[sent, None] == values).all(-1)
    errors = shaping.mod((y / (1 + noise_var) + dither)[:, None] - points)
    seen = y, noise_var, values[sent, :, None], dither
    return MulticastReceiver(code, known), seen, everything, sent, errors, allowed


@pytest.mark.parametrize("known", KNOWN)
@pytest.mark.parametrize("coarse", [Cubic(3), D(4), Product([A2(), A2()]), E8()])
def test_the_decoder_agrees_with_exhaustive_search_over_cosets(coarse, known):
    receiver, seen, everything, sent, errors, allowed = small_case(coarse, known, 0.8)
    best = errors.norm(dim=-1).masked_fill(~allowed, math.inf).argmin(1)
    assert receiver(*seen)[..., 0].equal(everything[best])
    assert (best != sent).any() == (receiver.rank < 3)


@pytest.mark.parametrize("known", KNOWN)
def test_soft_output_is_the_sum_over_cosets(known):
    receiver, seen, everything, _, errors, allowed = small_case(Cubic(3), known, 0.1)
    images = receiver.subcode.coarse.generator[0, 0] * torch.arange(-2, 3)
    likelihood = (-((errors[..., None] + images) ** 2) / (2 * 0.1 / 1.1)).exp().sum(-1).prod(-1)
    posterior = torch.nn.functional.normalize(likelihood * allowed, 1)
    expected = torch.einsum("bm,mkp->bkp", posterior, torch.eye(5).double()[everything])
    found = receiver.logits(*seen, count=200)[:, :, 0].exp()
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    p=st.sampled_from([2, 3, 17, 257]),
    shape=st.sampled_from([(1, 1), (2, 4), (3, 2), (4, 1), (5, 1)]),
    coarse=st.sampled_from([Cubic(8), E8(), D(9)]),
    power=st.sampled_from(["mean", "peak"]),
    seed=st.integers(0, 99),
)
def test_every_message_is_recovered_without_noise_for_every_rank(p, shape, coarse, power, seed):
    ranks = range(shape[0] + 1)
    link = MulticastLink(
        p, *shape, coarse=coarse, side_information=ranks, power=power, trials=2, seed=seed
    )
    generator = stream(seed, "test")
    messages = torch.randint(p, (2, 20, *shape), generator=generator)
    dither = link.code.dither(20, generator=generator)
    x = link.code.encode(messages, dither)
    for rank, receiver in zip(ranks, link.receivers, strict=True):
        assert receiver.rank == rank
        assert receiver(x, 0.0, receiver.side_values(messages), dither).equal(messages)


def test_example_3_drops_its_redundant_row_and_refuses_a_contradiction():
    receiver, (y, variance, values, dither), *_ = small_case(D(4), EXAMPLE_3, 0.5)
    shorter = MulticastReceiver(receiver.code, EXAMPLE_3[1:])
    assert receiver.rank == shorter.rank == 2
    assert receiver(y, variance, values, dither).equal(shorter(y, variance, values[:, 1:], dither))
    values[7, 0] += 1
    with pytest.raises(ValueError, match=r"contradicts itself: rows \[0, 1, 2\]"):
        receiver(y, variance, values, dither)


@pytest.mark.parametrize("coarse", [Scaled(E8(), 7), Lattice([[2, 0], [1, 5]])])
def test_the_mean_power_is_one_even_for_a_fixed_message(coarse):
    code = MulticastCode(5, 2, coarse=coarse, trials=1)
    x = code.encode(torch.tensor([[1], [3]]), code.dither(50_000))
    assert x.square().mean().item() == pytest.approx(1, abs=0.015) and code.power == pytest.approx(
        1
    )


def test_under_the_peak_constraint_alpha_uses_the_true_power():
    code = MulticastCode(17, 4, trials=1, power="peak")
    x = code.encode(torch.randint(17, (50_000, 4, 1)), code.dither(50_000))
    assert x.square().mean(1).max() <= 1
    assert code.power == pytest.approx(8 * 929 / 12960)  # E8's covering radius of 1 becomes √8
    y = x + torch.randn_like(x)
    least_squares = ((x * y).sum() / y.square().sum()).item()
    assert MulticastReceiver(code).scale(1.0).item() == pytest.approx(least_squares, abs=0.005)


@pytest.mark.parametrize("snr_db", [-20.0, 10.0, math.inf])
def test_the_loss_and_its_gradient_stay_finite(snr_db):
    link = MulticastLink(side_information=[0, 2, 4], alpha=1.0, trials=1)
    loss = link(link.draw(torch.full((16,), snr_db))).losses["data"]
    loss.sum().backward()
    assert (loss >= 0).all() and loss.isfinite().all()
    assert all(parameter.grad.isfinite().all() for parameter in link.parameters())


@pytest.mark.slow
def test_soft_output_passes_gradcheck():
    receiver, (y, _, values, dither), *_ = small_case(D(4), KNOWN[2], 0.3)
    inputs = y[:3].requires_grad_(), torch.full((3,), 0.3, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *free: receiver.logits(*free, values[:3], dither[:3], count=4), inputs
    )


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 13])
def test_the_search_reaches_the_optimum_of_a_small_family(p):
    """With p = 2 the best codeword is longer than a coarse vector, which must not hide it."""

    def distance(row):
        words = torch.arange(1, p)[:, None] * torch.as_tensor(row) % p
        return int(words.minimum(p - words).square().sum(1).min())

    n = 8 if p == 2 else 4
    best = max(map(distance, itertools.combinations_with_replacement(range(p), n)))
    code = MulticastCode(p, 1, coarse=Cubic(n), trials=1500)
    assert distance(code.matrix[0]) == best


@pytest.mark.slow
def test_the_search_is_seeded_and_serves_the_worst_receiver():
    def worst(code):
        fines = [MulticastReceiver(code, rows).subcode.fine for rows in KNOWN[:4]]
        return min(fine.minimum_distance**2 / fine.volume**0.25 for fine in fines)

    served, blind = (
        [MulticastCode(5, 3, side_information=known, trials=100, seed=seed) for seed in range(2)]
        for known in (KNOWN, [])
    )
    assert sum(map(worst, served)) > 1.1 * sum(map(worst, blind))
    assert not served[0].matrix.equal(served[1].matrix)
    again = MulticastCode(5, 3, coarse=Scaled(E8(), 3), side_information=KNOWN, trials=100)
    assert again.matrix.equal(served[0].matrix)


def test_the_subcode_is_reduced_once(monkeypatch):
    from torchicc.lattices import reduction

    link, calls, reduce = MulticastLink(trials=1), [], reduction.reduce
    monkeypatch.setattr(reduction, "reduce", lambda *a, **k: calls.append(1) or reduce(*a, **k))
    for _ in range(3):
        link(link.draw(torch.zeros(5)))
    assert len(calls) == len(link.receivers) == 4


def test_each_receiver_has_its_own_noise_and_all_must_decode():
    settings = {"side_information": [0, 0, 2], "gain_db": [0, 0, -5], "trials": 1}
    whole, *single = (MulticastLink(receiver=r, **settings).eval() for r in (None, 0, 1, 2))
    draw = whole.draw(torch.full((500,), 14.0))
    wrong = torch.stack([link(draw).metrics["bler"] for link in single])
    assert whole(draw).metrics["bler"].equal(wrong.amax(0)) and not wrong[0].equal(wrong[1])
    level = MulticastLink(receiver=2, **settings | {"gain_db": 0}).eval()
    assert level(draw._replace(noise_var=draw.noise_var * 10**0.5)).metrics["bler"].equal(wrong[2])
    assert single[2].threshold_db == pytest.approx(level.threshold_db + 5)
    assert whole.threshold_db == single[0].threshold_db
    assert MulticastLink(side_information=[4], trials=1).threshold_db is None


@pytest.mark.slow
def test_a_learned_link_is_rebuilt_from_its_file(tmp_path):
    factors = [{"_target_": "torchicc.lattices.D", "n": 4}] * 2
    config = {
        "_target_": "torchicc.links.multicast.MulticastLink",
        "coarse": {"_target_": "torchicc.lattices.Product", "factors": factors},
        "side_information": [[[1, 2, 3, 4]], 2],
        "alpha": 0.9,
        "trials": 5,
    }
    link = checkpoints.build(config)
    link.receivers[1].alpha.raw.data -= 0.2
    checkpoints.save(tmp_path / "link.pt", link, config)
    draw = link.draw(torch.full((20,), 9.0))
    loaded = torchicc.load(tmp_path / "link.pt").train()
    assert loaded(draw).losses["data"].equal(link(draw).losses["data"])


def test_capacity_and_the_design_rules():
    rate = math.log2(17) / 8
    thresholds = [threshold_db(rate, 4, rank) for rank in range(5)]
    assert thresholds == pytest.approx([12.04, 8.68, 4.95, 0.13, -math.inf], abs=0.005)
    for rank in range(4):
        assert capacity(4, [rank, 4], [10 ** (-thresholds[rank] / 10), 9]) == pytest.approx(rate)
    assert capacity(3, [0, 2], [1 / 63, 1]) == pytest.approx(0.5)
    assert smallest_prime(rate, 4, 1.0) == 17  # 2^(2KR) is 17 exactly
    assert smallest_prime(0.5, 1, 0.01) == 409  # 2^(−R)/(2^(ε/4) − 1) is 407.7
    assert [largest_message_length(rate, 17, n) for n in (8, 23, 24)] == [1, 2, 3]


def receive(*arguments):
    return MulticastReceiver(MulticastCode(17, 4, trials=1), [[1, 1, 0, 0]])(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MulticastLink(15), "p must be a prime.*got 15"),
        (lambda: MulticastLink(17, 4, 3), "at most the coarse lattice's dimension 8"),
        (lambda: MulticastLink(coarse=Cubic(64)), "limited to 40 real dimensions, got 64"),
        (lambda: MulticastLink(coarse=Scaled(E8(), 2, trainable=True)), "nothing to train"),
        (lambda: MulticastLink(coarse=Lattice(torch.eye(8)), power="peak"), "covering radius"),
        (lambda: MulticastLink(side_information=[5]), "rank in side_information must be at most"),
        (lambda: MulticastLink(side_information=[[1, 0, 0, 0]]), r"shape \[M, 4\]"),
        (lambda: MulticastLink(side_information=[]), "for each receiver"),
        (lambda: MulticastLink(receiver=4), "index below 4"),
        (lambda: MulticastLink(gain_db=[0, 1]), "one number or 4"),
        (lambda: MulticastLink(matrix=torch.ones(8, 4).long()), r"\[4, 8\], got \[8, 4\]"),
        (lambda: MulticastLink(matrix=torch.ones(4, 8).long()), "independent rows"),
        (lambda: receive(torch.zeros(8), 0.1), "side_values must give"),
        (
            lambda: receive(torch.zeros(8), 0.1, [3]),
            r"side_values must have shape \[\.\.\., 1, 1\]",
        ),
        (lambda: receive(torch.zeros(8), -1, [[3]]), "noise_var"),
        (lambda: receive(torch.zeros(7), 0.1, [[3]]), "y must have shape"),
        (lambda: receive(torch.ones(8) / 0, 0.1, [[3]]), "must be finite"),
        (lambda: capacity(2, [3], 1.0), "rank must be at most"),
        (lambda: smallest_prime(9, 4, 0.1), "below 2.31"),
        (lambda: largest_message_length(0.1, 17, 8), "rate must be at least"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
