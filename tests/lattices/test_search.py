import itertools

import pytest
import torch

from torchicc._core.checks import TooLargeError
from torchicc.lattices import Lattice, Leech, closest_points, lll, shortest_vectors

BOX = torch.tensor(list(itertools.product(range(-5, 6), repeat=3))).double()


def disguised(count):
    """Nearly orthogonal bases, for which BOX is wide enough, and skewed ones of their lattices."""
    good = torch.eye(3).double() + 0.15 * torch.randn(count, 3, 3)
    lower, upper = (torch.eye(3) + torch.randint(-9, 10, (count, 3, 3)).tril(-1) for _ in range(2))
    return good, (lower @ upper.mT).double() @ good


@pytest.mark.parametrize("delta", [0.75, 0.99])
@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (12, 12)])
def test_lll_meets_its_definition(shape, delta):
    basis = torch.randn(2, 10, *shape).double() * torch.logspace(0, 4, shape[1])
    reduced, transform = lll(basis, delta=delta)
    torch.testing.assert_close(transform.double() @ basis, reduced)
    assert transform.double().det().abs().sub(1).abs().max() < 1e-3
    r = torch.linalg.qr(reduced.mT).R
    diagonal, beside = r.diagonal(0, -2, -1), r.diagonal(1, -2, -1)
    assert ((r.triu(1) / diagonal[..., None]).abs() < 0.5 + 1e-6).all()
    assert (diagonal[..., 1:] ** 2 + beside**2 >= (delta - 1e-9) * diagonal[..., :-1] ** 2).all()


def test_lll_finds_an_integer_relation():
    root = 2**0.5 + 1  # a root of x² − 2x − 1
    weights = 1e9 * torch.tensor([[1.0], [root], [root**2]], dtype=torch.float64)
    relation = lll(torch.cat((torch.eye(3), weights), 1))[1][0]
    assert (relation * relation[2]).tolist() == [-1, -2, 1]


def test_lists_of_closest_points_match_brute_force_for_each_basis():
    good, skewed = disguised(40)
    x = torch.rand(5, 1, 3).double()
    found = closest_points(skewed, x, 9).double() @ skewed
    exact = (BOX @ good - x[..., None, :]).norm(dim=-1).sort().values[..., :9]
    torch.testing.assert_close((found - x[..., None, :]).norm(dim=-1), exact)


def test_shortest_vectors_match_brute_force_up_to_sign():
    good, skewed = disguised(40)
    found = shortest_vectors(skewed, 7).double() @ skewed
    exact = (BOX @ good).norm(dim=-1).sort().values[:, 1:15:2]
    torch.testing.assert_close(found.norm(dim=-1), exact)


def test_the_shortest_vector_of_a_complex_basis():
    basis = torch.tensor([[1, 0.1], [2 + 3j, 0.3j]], dtype=torch.complex128)
    pairs = shortest_vectors(basis)[0].double()
    vector = torch.complex(pairs[0::2], pairs[1::2]) @ basis
    assert vector.norm().item() == pytest.approx(0.2)  # row 2 − (2 + 3j)·row 1
    assert lll(basis)[0][0].norm().item() == pytest.approx(0.2)


def test_threads_do_not_change_the_answer():
    basis, x, threads = torch.randn(300, 8, 8), torch.randn(300, 8), torch.get_num_threads()
    expected = closest_points(basis, x)
    try:
        torch.set_num_threads(threads + 2)
        assert closest_points(basis, x).equal(expected)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("name", ["random", "leech"])
def test_agreement_with_fpylll(name):
    fpylll = pytest.importorskip("fpylll")
    if name == "leech":
        basis = (Leech().double().generator * 8**0.5).round()
        lattice, unit = Leech(), 64 * 8**0.5
    else:
        basis = torch.randint(-20, 20, (16, 16)).double()
        lattice, unit = Lattice(basis), 64
    rival = fpylll.LLL.reduction(fpylll.IntegerMatrix.from_matrix((64 * basis).long().tolist()))
    x = torch.randint(-4000, 4000, (30, len(basis)))
    theirs = torch.tensor([fpylll.CVP.closest_vector(rival, tuple(row)) for row in x.tolist()])
    ours = (unit * lattice.quantize(x.double() / unit)).round()
    assert (ours - x).square().sum(1).tolist() == (theirs - x).square().sum(1).tolist()


def test_bad_batches_are_refused():
    with pytest.raises(ValueError, match="basis is singular"):
        shortest_vectors(torch.stack((torch.eye(2), torch.ones(2, 2))))
    with pytest.raises(TooLargeError, match="got 42"):
        shortest_vectors(torch.eye(21) * 1j)
    with pytest.raises(ValueError, match="must broadcast"):
        closest_points(torch.randn(3, 2, 2), torch.randn(4, 2))
    with pytest.raises(ValueError, match="count must be at most"):
        shortest_vectors(torch.eye(2), 10**9)
    with pytest.raises(ValueError, match="delta"):
        lll(torch.eye(2), delta=1.0)
