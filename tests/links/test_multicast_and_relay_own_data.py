"""The multicast and compute-and-forward links on a user's own data and channel."""

import math
import random

import numpy as np
import pytest
import torch

import torchicc
from torchicc import stream
from torchicc.channels import AWGN, PathLoss, Rayleigh, add_noise
from torchicc.coding import MAlgorithm, SignalCode
from torchicc.lattices import A2, E8, Cubic, D, Lattice
from torchicc.links.compute_forward import (
    ComputeForwardLink,
    LatticeCode,
    best_coefficients,
    effective_noise,
    nazer_gastpar,
)
from torchicc.links.multicast import MulticastLink
from torchicc.links.packets import Packets


def draw(link, snr_db, blocks):
    return link.draw(torch.full((blocks,), float(snr_db)), generator=stream(0, "test"))


def random_multicast(seed, primes):
    pick = random.Random(seed)
    coarse = pick.choice([E8(), Cubic(5), D(4), A2(), Lattice([[2, 0, 0], [1, 5, 0], [3, 1, 4]])])
    count = pick.randint(1, coarse.dimension)
    return MulticastLink(
        pick.choice(primes),
        count,
        pick.randint(1, coarse.dimension // count),
        coarse=coarse,
        side_information=[pick.randint(0, count) for _ in range(2)],
        gain_db=[0, pick.uniform(-9, 9)],
        trials=1,
        seed=seed,
    ).to(pick.choice([torch.float32, torch.float64]))


def random_code(pick):
    dithered, prime = pick.random() < 0.5, pick.choice([3, 7, 2 + 1j, 4 + 1j, 251])
    return pick.choice(
        [
            lambda: SignalCode(12, prime=prime, dithered=dithered),
            lambda: SignalCode(12, prime=prime, taps=[1], dithered=dithered),
            lambda: SignalCode(12, prime=prime, taps=[1, 3j], dithered=dithered),
            lambda: LatticeCode([[1]], [[5]], "eisenstein", blocks=6, dithered=dithered),
            lambda: nazer_gastpar(pick.choice([3, 5, 103]), 2, 1, blocks=3, dithered=dithered),
        ]
    )()


@pytest.mark.slow
def test_an_accepted_multicast_link_is_right_without_noise():
    accepted = 0
    for seed in range(24):
        try:
            link = random_multicast(seed, [2, 17, 65537, 1048573, 16777213, 2**31 - 1]).eval()
            errors = link(draw(link, math.inf, 100)).metrics["bler"]
        except ValueError as error:
            assert "precision" in str(error)
        else:
            accepted += 1
            assert not errors.any(), link
    assert 14 < accepted < 24


@pytest.mark.slow
def test_an_accepted_relay_decodes_its_equation_without_noise():
    accepted = 0
    for seed in range(28):
        pick = random.Random(seed)
        link = ComputeForwardLink(pick.choice([1, 2, 3, 4, 6, 8, 20]), code=random_code(pick))
        link.to(pick.choice([torch.float32, torch.float64]))
        rounds = draw(link, math.inf, 20)
        try:
            a, equations, noise = link.relay(rounds)
        except ValueError as error:
            assert "precision" in str(error)
        else:
            accepted += 1
            assert equations.equal(link.code.space.combine(a, rounds.messages[:, None])), link
            assert noise.isfinite().all()
    assert 10 < accepted < 28


@pytest.mark.slow
def test_precision_is_enough_or_is_named():
    with pytest.raises(ValueError, match="double precision"):
        link = MulticastLink(2**31 - 1, 6, side_information=[0], trials=1).double()
        link(draw(link, math.inf, 4))
    link = MulticastLink(1048573, 8, side_information=[0], trials=1).eval()
    with pytest.raises(ValueError, match=r"single precision.*\.double\(\)"):
        link(draw(link, math.inf, 4))
    assert not link.double()(draw(link, math.inf, 50)).metrics["bler"].any()
    with pytest.raises(ValueError, match=r"single precision.*\.double\(\)"):
        SignalCode(2, taps=[1], prime=2**31 - 1).encode([1, 2])
    with pytest.raises(ValueError, match=r"single precision.*\.double\(\)"):
        ComputeForwardLink(6).send(torch.ones(6, 9), math.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "snr_db", "dtype"), [(6, 80, torch.float32), (9, 160, torch.float64)]
)
def test_many_users_reach_the_ceiling_of_independent_equations(users, snr_db, dtype):
    link = ComputeForwardLink(users, code=SignalCode(10)).to(dtype)
    ceiling = math.prod((9**users - 9**k) / (9**users - 1) for k in range(users))
    share = link(draw(link, snr_db, 100)).metrics["throughput"].mean()
    assert abs(share - ceiling) < 0.1


@pytest.mark.slow
def test_the_ideal_link_is_judged_on_the_true_channel():
    link = ComputeForwardLink(ideal=True, estimate_error=0.1).double()
    rounds = draw(link, 50, 5000)
    a, _, noise = link.relay(rounds)
    known = rounds.estimate
    alpha = (a * known.conj()).sum(-1) / (1e-5 + 0.2 + known.abs().square().sum(-1))
    met = (alpha[..., None] * rounds.h - a).abs().square().sum(-1) + 1e-5 * alpha.abs().square()
    assert noise.isfinite().equal(-met.log2() > link.rate)
    assert link(rounds).metrics["throughput"].mean() == pytest.approx(0.034, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_power_on_the_channel_is_that_of_the_axis(seed, monkeypatch):
    """Even for data that is all ones."""
    multicast = random_multicast(seed, [2, 5, 17])
    relays = ComputeForwardLink(code=random_code(random.Random(seed)))
    for link, rows in ((multicast, multicast.code.num_messages), (relays, 2)):
        sent, encode = [], link.code.encode
        monkeypatch.setattr(
            link.code, "encode", lambda *a, s=sent, f=encode: s.append(f(*a)) or s[0]
        )
        link.send(torch.ones(1500, rows, 4), 60, symbols=False, generator=stream(seed, "test"))
        assert sent[0].abs().square().mean() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_multicast_over_ones_own_channel():
    link = MulticastLink(side_information=[0, 3], trials=40)
    w, dither = torch.randint(17, (20, 10, 4, 1)), link.code.dither(20, 10)
    x, known = link.transmit(w.numpy(), dither), link.side_values(w)
    noise_var = torch.tensor([1e-3, 0.1])
    y = x[..., None, :] + noise_var.sqrt()[:, None] * torch.randn(20, 10, 2, 8)
    assert link.receive(y, noise_var, known, dither).equal(w[:, :, None].expand(-1, -1, 2, -1, -1))
    wrong = link.receive(y[..., 1:, :], 0.1, known, dither) != w[:, :, None]
    assert wrong[:, :, 0].float().mean() > 0.3 and not wrong[:, :, 1].any()
    logits = link.logits(y.requires_grad_(), noise_var, known, dither)
    assert (logits.argmax(-1) == w[:, :, None]).all()
    assert torch.autograd.grad(logits[..., 0].sum(), y)[0].abs().sum() > 0
    with pytest.raises(ValueError, match="one row for each scored receiver"):
        link.receive(x, 0.1, known, dither)
    with pytest.raises(ValueError, match="must be finite"):
        link.receive(y.detach() * math.inf, 0.1, known, dither)
    with pytest.raises(ValueError, match="side_values must give"):
        link.receive(y, 0.1)


@pytest.mark.parametrize("dithered", [False, True])
def test_compute_and_forward_over_ones_own_channel(dithered):
    link = ComputeForwardLink(2, 3, code=SignalCode(8, dithered=dithered), offers=2)
    w, h = torch.randint(9, (4, 3, 2, 8)), np.array([[1, 0.3j], [0.2, -1.1], [0.7j, 0.6]])
    dither = link.code.dither(4, 3, 2) if dithered else None
    y = add_noise(torch.from_numpy(h).cfloat() @ link.transmit(w, dither), 1e-4)
    messages, solved = link.receive(y, h, 1e-4, dither)
    assert messages.equal(w) and solved.shape == (4, 3) and solved.all()
    for bad in ((y * math.inf, h), (y, torch.from_numpy(h) * math.inf)):
        with pytest.raises(ValueError, match="must be finite"):
            link.receive(*bad, 1e-4, dither)
    with pytest.raises(ValueError, match=r"h must end in the shape \[3, 2\]"):
        link.receive(y, h.T, 1e-4, dither)
    with pytest.raises(ValueError, match="ideal=True sends no signal"):
        ComputeForwardLink(code=link.code, ideal=True).transmit(w, dither)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 0), (2, 1), (2, 1001), (3, 2, 2, 50)])
def test_send_gives_back_any_number_of_bits_or_symbols(shape):
    multicast = MulticastLink(5, 2, 3, trials=5)
    relays = ComputeForwardLink(code=SignalCode(10), offers=3, channel=AWGN())
    for order, symbols in ((2, False), (5, True)):
        data = torch.randint(order, shape)
        out = multicast.send(data, math.inf, symbols=symbols)
        assert out.data.shape == (*shape[:-2], 2, *shape[-2:]) == out.failed.shape
        assert (out.data == data[..., None, :, :]).all() and not out.failed.any()
        out = relays.send(data.numpy(), 50, symbols=symbols)
        assert out.data.equal(data) and not out.failed.any()
        assert out.channel_uses == 12 * math.ceil(shape[-1] / (10 if symbols else 31))


@pytest.mark.parametrize("ideal", [False, True])
def test_send_marks_the_rounds_without_enough_equations(ideal):
    link = ComputeForwardLink(code=SignalCode(10), ideal=ideal)
    bits = torch.randint(2, (2, 31 * 1000))
    data, failed, _ = link.send(bits, 55, generator=stream(0, "test"))
    assert data[~failed].equal(bits[~failed]) and not data[failed].any()
    assert failed.float().mean() == pytest.approx(0.1, abs=0.03)  # one line of ten


def test_send_meets_the_noise_and_the_gains_of_the_link():
    link = MulticastLink(side_information=[0, 0], gain_db=[-4, 20], trials=40).eval()
    symbols = torch.randint(17, (4, 1500))
    wrong = (link.send(symbols, 17, symbols=True).data != symbols).any(1).float().mean(1)
    alone = MulticastLink(side_information=[0], matrix=link.code.matrix).eval()
    expected = alone(draw(alone, 13, 1500)).metrics["bler"].mean()
    assert expected > 0.1 and abs(wrong[0] - expected) < 0.05 and wrong[1] == 0
    bits = torch.randint(2, (4, 2000))
    out = link.send(bits, 12)
    assert out.failed[0].any() and not out.failed[1].any()
    far = ComputeForwardLink(code=SignalCode(10), channel=PathLoss([60.0, 60.0]))
    assert (far.send(bits[:2], 40).data != bits[:2]).float().mean() > 0.4


def test_a_relay_whose_search_gives_up_forwards_nothing():
    def doubtful(*arguments):
        symbols, gave_up = MAlgorithm(2)(*arguments)
        return symbols, torch.arange(len(gave_up)) % 2 == 1

    link = ComputeForwardLink(1, code=SignalCode(4, decoder=doubtful))
    out = link.send(torch.ones(1, 16, dtype=torch.int64), math.inf, symbols=True)
    assert out.failed.tolist() == [([False] * 4 + [True] * 4) * 2]


def test_the_link_selects_the_independent_pair_whose_worse_equation_is_best():
    link = ComputeForwardLink(offers=3, ideal=True).double()
    rounds = draw(link, 60, 300)
    offers = best_coefficients(rounds.h, 1e-6, 3)
    levels = effective_noise(rounds.h[:, :, None], offers, 1e-6)
    first, second = offers[:, 0, :, None], offers[:, 1, None]
    determinant = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    singular = (torch.view_as_real(determinant) % 3 == 0).all(-1)
    worse = levels[:, 0, :, None].maximum(levels[:, 1, None]).masked_fill(singular, math.inf)
    found = effective_noise(rounds.h, link.relay(rounds).coefficients, 1e-6).amax(1)
    torch.testing.assert_close(found, worse.amin((1, 2)))


def test_packets_mark_numbers_that_no_bits_give():
    packets = Packets([[1, 1, 1, 0, 1]], 1, order=3, length=2, symbols=False)
    assert packets.messages.tolist() == [[[1, 2]], [[2, 0]]]  # 7 and 2
    out = packets.join(torch.tensor([[[2, 2]], [[2, 0]]]), False, 5)
    assert out.failed.tolist() == [[True] * 3 + [False] * 2] and out.channel_uses == 10
    with pytest.raises(ValueError, match="only 0 and 1"):
        Packets([[2]], 1, order=3, length=2, symbols=False)
    with pytest.raises(ValueError, match="snr_db must be one number"):
        packets.snr_db(math.nan)


def test_a_stage_of_the_wrong_kind_is_refused_when_built():
    for make in (
        lambda: SignalCode(4, decoder=Rayleigh()),
        lambda: SignalCode(4, decoder=MAlgorithm),
        lambda: SignalCode(4, decoder=torch.nn.Identity()),
        lambda: ComputeForwardLink(code=E8()),
        lambda: MulticastLink(coarse=Rayleigh()),
    ):
        with pytest.raises(TypeError, match="(decoder|code|coarse) must be"):
            make()


@pytest.mark.slow
def test_links_are_shown_and_saved_without_a_config(tmp_path):
    relays = ComputeForwardLink(3, code=nazer_gastpar(3, 2, 1, coarse=D(2), seed=4), offers=2)
    multicast = MulticastLink(5, 2, coarse=Cubic(3), trials=3).eval()
    assert "offers=2" in repr(relays) and "F_9, k=1, n=2" in repr(relays)
    assert "trials=3" in repr(multicast) and "rank=1, alpha=MMSE" in repr(multicast)
    for link in (relays, multicast):
        torchicc.save(link, tmp_path / "link.pt")
        loaded, blocks = torchicc.load(tmp_path / "link.pt"), draw(link, 10, 50)
        torch.testing.assert_close(loaded(blocks).metrics, link(blocks).metrics)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: MulticastLink(5, 2, coarse=D(3), trials=40, seed=77),
        lambda: MulticastLink(5, 2, coarse=Lattice([[2, 0], [1, 3]]), trials=2),
        lambda: ComputeForwardLink(code=SignalCode(5), offers=2, estimate_error=0.001),
        lambda: ComputeForwardLink(code=SignalCode(5, decoder=MAlgorithm(2))),
        lambda: ComputeForwardLink(code=nazer_gastpar(3, 2, 1)),
        lambda: ComputeForwardLink(code=nazer_gastpar(3, 2, 1, dithered=False), ideal=True),
    ],
)
def test_the_default_device_does_not_matter(make):
    snr_db = torch.full((30,), 12.0)
    with torch.device("meta"):
        link = make().to_empty(device="cpu")
        found = link(link.draw(snr_db, generator=stream(0, "test")))
    link = make()
    torch.testing.assert_close(found[:2], link(link.draw(snr_db, generator=stream(0, "test")))[:2])
    assert all(buffer.is_floating_point() for buffer in link.buffers())  # gloo can send these
