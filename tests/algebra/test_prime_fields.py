import pytest
import torch
from sympy import GF, isprime
from sympy.polys.matrices import DomainMatrix

from torchicc.algebra import PrimeField, is_prime

PRIMES = [2, 3, 17, 65537, 2**31 - 1]


def draw(p, *shape, seed=0):
    return torch.randint(p, shape, generator=torch.Generator().manual_seed(seed))


def test_is_prime_agrees_with_sympy_also_on_strong_pseudoprimes():
    hard = [561, 2047, 3215031751, 3825123056546413051, 2**61 - 1, 2**89 - 1, 2**67 - 1]
    assert all(is_prime(n) == isprime(n) for n in [*range(-5, 3000), *hard])


@pytest.mark.parametrize("p", [*PRIMES, 11863279, 67108859])
@pytest.mark.parametrize("length", [1, 63, 700, 70000])
def test_matmul_is_exact_at_the_largest_labels(p, length):
    a, b = p - 1 - draw(2, 2, 1, length), p - 1 - draw(2, length, 2, seed=1)
    expected = a.numpy().astype(object) @ b.numpy().astype(object) % p
    assert PrimeField(p).matmul(a, b).tolist() == expected.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("p", PRIMES)
@pytest.mark.parametrize(("rows", "rank", "columns"), [(5, 3, 7), (9, 4, 4), (12, 10, 150)])
def test_row_reduction_equals_sympy(p, rows, rank, columns):
    field = PrimeField(p)
    sparse = draw(p, rank, columns, seed=1) * (draw(1 + columns // 8, columns, seed=2) == 0)
    a = field.matmul(draw(p, rows, rank), sparse)
    expected, leads = DomainMatrix.from_list(a.tolist(), GF(p)).rref()
    reduced, pivots = field.row_reduce(a)
    assert reduced.tolist() == [[int(x) % p for x in row] for row in expected.to_list()]
    assert pivots.tolist() == list(leads)
    basis = field.null_space(a)
    assert field.rank(basis) == len(basis) == columns - len(leads)
    assert not field.matmul(a, basis.T).any()


@pytest.mark.slow
@pytest.mark.parametrize("p", PRIMES)
def test_solve_inverse_and_reciprocal(p):
    field = PrimeField(p)
    a = draw(p, 20, 70, 70)
    a = a[field.independent_rows(a).all(-1)][:2]
    assert len(a) == 2
    assert (field.matmul(a, field.inverse(a)) == torch.eye(70)).all()
    tall, x = torch.cat([draw(p, 3, 70), a[0]]), draw(p, 70)
    assert torch.equal(field.solve(tall, field.matmul(tall, x)), x)
    values = 1 + draw(p - 1, 50)
    assert field.reciprocal(values - p).tolist() == [pow(v, -1, p) for v in values.tolist()]


def test_empty_matrices_and_untouched_arguments():
    field = PrimeField(3)
    assert field.rank(draw(3, 0, 4)) == field.rank(draw(3, 4, 0)) == 0
    assert torch.equal(field.null_space(draw(3, 0, 2)), torch.eye(2).long())
    assert field.matmul(draw(3, 2, 0), draw(3, 0, 1)).tolist() == [[0], [0]]
    a = draw(3, 4, 6)
    field.row_reduce(a)
    assert torch.equal(a, draw(3, 4, 6))


def test_errors_name_the_cause():
    field, singular = PrimeField(5), torch.tensor([[1, 2], [3, 1]])
    for p in (9, 2**31 + 11):
        with pytest.raises(ValueError, match=f"must be a prime below 2.31, got {p}"):
            PrimeField(p)
    with pytest.raises(ValueError, match="singular over F_5: its rank is 1"):
        field.inverse(singular)
    with pytest.raises(ValueError, match="contradict"):
        field.solve(torch.tensor([[1], [1]]), torch.tensor([1, 2]))
    with pytest.raises(ValueError, match="no reciprocal"):
        field.reciprocal(torch.tensor([1, 5]))
    with pytest.raises(TypeError, match="integer tensor"):
        field.rank(singular.float())
    with pytest.raises(ValueError, match="agree in k"):
        field.matmul(singular, draw(5, 3, 2))
