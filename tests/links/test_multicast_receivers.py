"""One code for all receivers, maximum likelihood, and the sphere-packing bound."""

import itertools
import math
import runpy
from pathlib import Path

import pytest
import torch
from scipy.stats import nct, norm

import torchicc
from torchicc.algebra import PrimeField
from torchicc.lattices import E8, Cubic, D
from torchicc.limits import TooLargeError
from torchicc.links.multicast import (
    MulticastCode,
    MulticastLink,
    MulticastReceiver,
    all_receivers,
    sphere_packing_bound,
)


def every_message(p, *shape):
    return torch.tensor(list(itertools.product(range(p), repeat=math.prod(shape)))).view(-1, *shape)


@pytest.mark.parametrize(
    ("p", "length", "coarse", "known"),
    [
        (5, 1, E8(), None),
        (5, 1, D(4), [[1, 2, 0, 4]]),
        (2, 2, Cubic(8), [[1, 1, 0, 0]]),
        (2, 1, E8(), [[1, 0, 0, 1], [0, 1, 1, 1]]),
    ],
)
@pytest.mark.parametrize("dithered", [True, False])
def test_maximum_likelihood_is_the_brute_force_search(p, length, coarse, known, dithered):
    code = MulticastCode(p, 4, length, coarse=coarse, trials=3).double()
    receiver, generator = MulticastReceiver(code, known, decoder="ml"), torchicc.stream(0, "test")
    book = every_message(p, 4, length)
    sent = book[torch.randint(len(book), (60,), generator=generator)]
    dither = code.dither(60, generator=generator) if dithered else None
    noise = torch.logspace(-1, 0.7, 60)[:, None] * torch.randn(60, code.n, generator=generator)
    y, values = code.encode(sent, dither) + noise, receiver.side_values(sent)
    distances = (code.encode(book[:, None], dither) - y).square().sum(-1)
    possible = (receiver.side_values(book)[:, None] == values).flatten(2).all(-1)
    expected = book[distances.where(possible, math.inf).argmin(0)]
    assert torch.equal(receiver(y, 1.0, values, dither), expected)
    assert not torch.equal(MulticastReceiver(code, known)(y, 1.0, values, dither), expected)


@pytest.mark.slow
def test_maximum_likelihood_in_a_link(tmp_path):
    link = MulticastLink(side_information=[0, 3, 4], decoder="ml", search="any", trials=2)
    torchicc.save(link, tmp_path / "link.pt")
    again, bits = torchicc.load(tmp_path / "link.pt"), torch.arange(160).view(4, 40) % 3 % 2
    assert (again.send(bits, math.inf).data == bits).all() and again.receivers[0].decoder == "ml"
    with pytest.raises(TooLargeError, match="decoder='lattice'"):
        MulticastLink(17, 4, 2, decoder="ml", trials=1)
    with pytest.raises(ValueError, match="alpha"):
        MulticastLink(decoder="ml", alpha=1.0, trials=1)


@pytest.mark.parametrize(("rank", "count"), [(0, 1), (1, 40), (2, 130), (3, 40), (4, 1)])
def test_all_receivers_are_all_the_subspaces(rank, count):
    receivers = all_receivers(3, 4, rank)
    kernels = (receivers @ every_message(3, 4).T % 3 == 0).all(1)
    assert len(receivers) == len(kernels.unique(dim=0)) == count
    assert (kernels.sum(1) == 3 ** (4 - rank)).all()


def worst_distance(code):
    """The least normalised distance of any receiver, from the whole codebook."""
    p, size, length = code.field.p, code.num_messages, code.message_length
    book = every_message(p, size, length)[1:]
    squared, found = code.encode(book).square().sum(1), []
    for rank in range(size):
        kept = (all_receivers(p, size, rank)[:, None] @ book % p == 0).flatten(2).all(2)
        least = squared.where(kept, math.inf).min()
        found.append(float(least) * p ** (2 * (size - rank) * length / code.n))
    return min(found)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "size", "length"), [(7, 3, 1), (5, 2, 2)])
def test_the_search_for_any_receiver_beats_the_listed_one_on_the_worst(p, size, length):
    options = {"coarse": Cubic(7), "trials": 60}
    universal = MulticastCode(p, size, length, search="any", **options)
    listed = [MulticastCode(p, size, length, seed=s, **options | {"trials": 2}) for s in range(5)]
    assert worst_distance(universal) > max(map(worst_distance, listed)) - 1e-5


def test_over_e8_that_search_finds_e8():
    fine = MulticastCode(17, 4, search="any", trials=1).nested.fine
    assert fine.minimum_distance**2 / fine.volume**0.25 == pytest.approx(2)
    assert fine.kissing_number == 240


def test_searches_that_cannot_serve_say_so():
    with pytest.raises(TooLargeError, match="side_information"):
        MulticastCode(17, 4, 3, coarse=Cubic(24), search="any")
    with pytest.raises(TooLargeError, match="at random"):
        all_receivers(PrimeField(101).p, 8, 4)
    with pytest.warns(UserWarning, match="side_information has no effect"):
        MulticastCode(5, 2, search="any", side_information=[None], trials=1)
    with pytest.warns(UserWarning, match="search can have no effect"):
        MulticastLink(5, 1, search="any", matrix=[[1] * 8])


@pytest.mark.parametrize("snr_db", [-5, 5, 12])
def test_the_bound_is_the_error_rate_of_optimal_codes(snr_db):
    """Two opposite words meet it, and so do four on a circle, which is the case n + 1 = 2."""
    snr = 10 ** (snr_db / 10)
    assert sphere_packing_bound(3, 1 / 3, snr_db) == pytest.approx(norm.sf((3 * snr) ** 0.5))
    four = 1 - norm.cdf((snr / 2) ** 0.5) ** 2
    assert sphere_packing_bound(1, 2.0, snr_db) == pytest.approx(four, rel=1e-4)


@pytest.mark.parametrize("words", [3, 8, 500])
def test_the_bound_on_a_sphere_follows_the_noncentral_t(words):
    cosine = 1 - 2 / words  # Archimedes' cap
    expected = nct.cdf(2**0.5 * cosine / (1 - cosine**2) ** 0.5, 2, 20**0.5)
    assert sphere_packing_bound(2, math.log2(words) / 2, 10) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_worst_receiver_gains_from_the_search_and_all_from_maximum_likelihood():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/multicast_receivers.py"))
    (listed,), (universal,) = example["main"](True, None).values()
    assert listed["worst, lattice"].gap > universal["worst, lattice"].gap + 1
    assert 3 < universal["median, ml"].gap < universal["median, lattice"].gap
