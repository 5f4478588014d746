import itertools
import math

import pytest
import torch

from torchicc._core.checks import TooLargeError
from torchicc.algebra import Ring
from torchicc.coding.signal import SignalCode
from torchicc.lattices import E8, shortest_vectors
from torchicc.links.compute_forward import (
    LatticeCode,
    best_coefficients,
    computation_rate,
    decode_equation,
    effective_noise,
    mmse_scaling,
    nazer_gastpar,
)

CODES = {
    "signal": lambda: SignalCode(20, dithered=True),
    "F_49": lambda: nazer_gastpar(7, 4, 2, dithered=False, blocks=2),
    "two primes": lambda: nazer_gastpar(5, 3, 2, blocks=2),
    "hexagonal": lambda: LatticeCode([[1, 0.5], [0, 1]], [[2, 1], [1, 1.5]], "eisenstein"),
    "real": lambda: LatticeCode([[1, 2], [0, 5]], [[5, 0], [0, 5]], "integers", dithered=True),
    "unshaped": lambda: LatticeCode([[1]], [[3 + 2j]], shaping=False, blocks=4),
}


def gains(ring, *shape):
    return torch.randn(shape, dtype=torch.complex128 if ring.is_complex else torch.float64)


def formula(h, a, noise_var):
    """The effective noise as Nazer and Gastpar give it."""
    inner = (h * a.conj()).sum(-1).abs().square()
    return a.abs().square().sum(-1) - inner / (noise_var + h.abs().square().sum(-1))


def test_the_rate_has_the_closed_form_and_the_scaling_is_stationary():
    h = torch.randn(50, 3, dtype=torch.complex128)
    a, noise_var = best_coefficients(h, 0.05)[:, 0], torch.full((50,), 0.05).double()
    expected = -formula(h, a, noise_var).log2()
    torch.testing.assert_close(computation_rate(h, a, noise_var), expected)
    alpha = mmse_scaling(h, a, noise_var).requires_grad_()
    effective_noise(h, a, noise_var, alpha).sum().backward()
    assert alpha.grad.abs().max() < 1e-12
    inputs = [t[:2].detach().clone().requires_grad_() for t in (h, a, noise_var, alpha * 1.01)]
    assert torch.autograd.gradcheck(computation_rate, inputs)
    assert torch.autograd.gradcheck(computation_rate, inputs[:3])
    one = torch.ones(1)
    assert computation_rate(one, one, 1 / 15) == pytest.approx(2)  # a real channel's capacity
    assert computation_rate(one, 0 * one, 0.1) == computation_rate(one, 9 * one, 0.1) == 0


def test_zero_noise_and_zero_gain_stay_finite():
    h = torch.tensor([[1, 1j], [0, 0]], requires_grad=True)
    a = best_coefficients(h, 0.0, 3)
    assert a[0, 0].tolist() == [1, 1j] and (a != 0).any(-1).all()
    rates = computation_rate(h[:, None], a, 0.0)
    rates.sum().backward()
    assert rates.isfinite().all() and h.grad.isfinite().all()


def test_gains_in_physical_units_give_the_same_vectors():
    h = torch.randn(20, 2, dtype=torch.complex64)
    assert torch.equal(best_coefficients(h / 2**30, 1e-3 / 4**30), best_coefficients(h, 1e-3))


def test_the_effective_noise_is_what_a_relay_meets():
    code, h = SignalCode(dithered=True), torch.tensor([0.9 + 0.2j, -0.5 + 1.1j])
    a, alpha = torch.tensor([1, -1 + 1j]), torch.tensor(1.1 - 0.1j)
    x = code.encode(torch.randint(9, (500, 2, 100)), code.dither(500, 2))
    y = h @ x + 0.2 * torch.randn_like(x[:, 0])
    measured = (alpha * y - a @ x).abs().square().mean()
    assert measured == pytest.approx(float(effective_noise(h, a, 0.04, alpha)), rel=0.02)


@pytest.mark.parametrize(
    ("name", "users", "bound", "noise_var"),
    [
        ("integers", 2, 30, 0.005),
        ("integers", 4, 4, 0.3),
        ("gaussian", 2, 5, 0.1),
        ("gaussian", 3, 2, 1.0),
        ("eisenstein", 2, 5, 0.1),
    ],
)
def test_the_search_equals_brute_force(name, users, bound, noise_var):
    ring, side = Ring(name), range(-bound, bound + 1)
    entries = [ring(x, y) for x in side for y in (side if ring.is_complex else [0])]
    primes = [e for e in entries if ring.is_prime(e) and e.canonical_unit() == 1]
    divides = torch.tensor([[not e % prime for prime in primes] for e in entries])
    canonical = torch.tensor([e.canonical_unit() == 1 for e in entries])
    values = torch.tensor([complex(e) for e in entries], dtype=torch.complex128)
    index = torch.cartesian_prod(*[torch.arange(len(entries))] * users)
    lead = index.gather(1, (values[index] != 0).int().argmax(1, keepdim=True))[:, 0]
    vectors = values[index[canonical[lead] & ~divides[index].all(1).any(1)]]

    h = gains(ring, 60, users)
    levels, best = formula(h[:, None], vectors, noise_var).topk(6, largest=False)
    found = best_coefficients(h, noise_var, 6, ring=name)
    ours = formula(h[:, None], found, noise_var)
    inside = torch.stack(ring.coordinates(found)).abs().amax((0, 2, 3)) <= bound
    assert inside.sum() > 50 and (ours <= levels + 1e-9).all()
    torch.testing.assert_close(found[inside].to(vectors), vectors[best][inside])


@pytest.mark.parametrize("name", ["gaussian", "eisenstein"])
def test_the_best_of_eight_users_is_a_shortest_lattice_vector(name):
    h, noise_var = gains(Ring(name), 20, 8), 1e-4
    power = noise_var + h.abs().square().sum(-1)[:, None, None]
    basis = torch.linalg.cholesky(torch.eye(8) - h.conj()[:, :, None] * h[:, None] / power)
    r = shortest_vectors(basis, ring=name)[:, 0]
    expected = formula(h, Ring(name).embed(r[:, 0::2], r[:, 1::2]), noise_var)
    found = best_coefficients(h, noise_var, ring=name)[:, 0]
    torch.testing.assert_close(effective_noise(h, found, noise_var), expected)


@pytest.mark.parametrize("users", [2, 3, 5])
def test_multiples_of_a_perfect_fit_do_not_fill_the_list(users):
    found = best_coefficients(torch.ones(users, dtype=torch.complex128), 0.0, 4)
    assert found[0].tolist() == [1] * users
    for pair in itertools.combinations(found, 2):
        assert torch.linalg.matrix_rank(torch.stack(pair)) == 2


@pytest.mark.parametrize("name", CODES)
def test_a_relay_decodes_the_field_combination_at_unit_power(name):
    code = CODES[name]()
    space = code.space
    w = torch.randint(space.order, (3000, 3, space.dimension))
    dither = code.dither(3000, 3) if code.dithered else None
    x = code.encode(w, dither)
    assert x.abs().square().mean() == pytest.approx(1, abs=0.03)
    a = space.ring.embed(*torch.randint(-4, 5, (2, 3000, 3))).to(x)
    h = (a + 1e-3 * torch.randn_like(a)) * (0.3 - 0.4j if a.is_complex() else -0.5)
    found = decode_equation(code, (h[..., None] * x).sum(1), h, a, 1e-8, dither=dither)
    assert torch.equal(found.message, space.combine(a, w)) and not found.gave_up.any()


@pytest.mark.parametrize(("p", "order", "dimension"), [(3, 9, 2), (7, 49, 2), (13, 13, 4)])
def test_nazer_gastpar_has_the_papers_nesting_and_field(p, order, dimension):
    partition = nazer_gastpar(p, 5, 2, dithered=False).partition
    j = torch.from_numpy(partition.nesting.astype(complex)).real
    assert torch.equal(j[:, :2], p * torch.eye(5)[:, :2]) and (j[2:] == torch.eye(5)[2:]).all()
    assert (-p < j[:2, 2:]).all() and (j[:2, 2:] <= 0).all() and j[:2, 2:].any()
    assert partition.invariant_factors == (p, p)
    assert (partition.space.order, partition.space.dimension) == (order, dimension)
    if order == p * p:  # equation (2)
        w = torch.tensor([1, p + 2])
        expected = partition.space.fields[0].lift(w) @ partition.fine[:2]
        torch.testing.assert_close(partition.point(w), expected)


def test_shaping_by_e8_gives_its_second_moment():
    code = nazer_gastpar(3, 8, 4, coarse=E8())
    assert code.scale**-2 == pytest.approx(2 * 929 / 12960, rel=0.01)  # Conway and Sloane


def test_errors_name_the_cause():
    h = torch.tensor([1, 2j])
    with pytest.raises(TypeError, match="h must be real for ring='integers'"):
        best_coefficients(h, 0.1, ring="integers")
    with pytest.raises(ValueError, match="h must be finite"):
        best_coefficients(h * math.inf, 0.1)
    with pytest.raises(ValueError, match="count must be 1 for one user"):
        best_coefficients(h[:1], 0.1, 2)
    with pytest.raises(TooLargeError, match="up to 20 users"):
        best_coefficients(h.repeat(11), 0.1)
    with pytest.raises(ValueError, match="not a vector space"):
        nazer_gastpar(2, 3, 1)
    with pytest.raises(ValueError, match="not nested"):
        LatticeCode([[2]], [[3]])
    code = SignalCode(2, dithered=True)
    with pytest.raises(ValueError, match=r"a must hold elements of Z\[i\]"):
        decode_equation(code, code.dither(), h, h / 2, 0.1)
    with pytest.raises(ValueError, match=r"dither must end in the shape \[2, 4\]"):
        decode_equation(code, code.dither(), h, h, 0.1)
