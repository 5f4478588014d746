"""Sizes, precision and ordinary input, for the lattices and what is built on them."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from torchicc.algebra import LatticePartition, PrimeField, ResidueField, smith_normal_form
from torchicc.coding import MAlgorithm, SignalCode, StackDecoder
from torchicc.execution import configure
from torchicc.lattices import (
    E8,
    ConstructionA,
    Cubic,
    D,
    Lattice,
    NestedCode,
    Product,
    Scaled,
    closest_points,
    lll,
    shortest_vectors,
)
from torchicc.limits import TooLargeError
from torchicc.links.compute_forward import (
    ComputeForwardLink,
    LatticeCode,
    best_coefficients,
    computation_rate,
    decode_equation,
    nazer_gastpar,
    solve_equations,
)
from torchicc.links.multicast import MulticastCode, MulticastLink


@pytest.mark.parametrize(
    "call",
    [
        lambda: Cubic(10**6),
        lambda: D(10**6),
        lambda: Product([Cubic(100)] * 1000),
        lambda: Lattice(torch.ones(1).expand(10**5, 10**5)),
        lambda: lll(torch.ones(1).expand(2000, 2000)),
        lambda: NestedCode(Cubic(300), Scaled(Cubic(300), 2)),
        lambda: ConstructionA([[1] * 1100], 2, Cubic(1100)),
        lambda: E8().second_moment(10**13),
        lambda: E8().closest(torch.zeros(8).expand(10**9, 8), 4096),
        lambda: smith_normal_form(torch.ones(1).expand(10**5, 10**5)),
        lambda: ResidueField((2**521 - 1) * (2**607 - 1)),
        lambda: MulticastLink(num_messages=3000),
        lambda: MulticastLink(trials=10**12),
        lambda: MulticastLink(side_information=[0] * 10**5),
        lambda: MulticastCode(5, 1, side_information=[[[1]] * 10**5]),
        lambda: (m := MulticastLink(2**31 - 1, 1, trials=1))(m.draw(torch.zeros(1000))),
        lambda: SignalCode(10**9),
        lambda: SignalCode(10**6),
        lambda: SignalCode(taps=[1] + [0] * 10**4),
        lambda: SignalCode(2).free_distance(10**6),
        lambda: SignalCode(10**6, taps=[1]).generator,
        lambda: StackDecoder(10**12),
        lambda: MAlgorithm(10**12),
        lambda: LatticeCode([[1]], [[3]], blocks=10**12),
        lambda: nazer_gastpar(3, 10**6, 1),
        lambda: ComputeForwardLink(21),
        lambda: ComputeForwardLink(2, 10**4, code=SignalCode(1, taps=[1]), offers=4),
        lambda: ComputeForwardLink(2, 2**16, code=SignalCode(taps=[1])).draw(torch.zeros(10**6)),
    ],
)
def test_what_is_too_large_is_refused_before_it_starts(call):
    with pytest.raises(TooLargeError):
        call()


def test_the_search_for_g_keeps_the_coarse_lattices_own_rule(monkeypatch):
    monkeypatch.setattr(Lattice, "_closest", None)  # the sphere decoder
    code = MulticastCode(2, 1, 10, coarse=Cubic(24), trials=20)
    messages = (torch.arange(1, 1024)[:, None] >> torch.arange(10)) & 1
    assert (messages @ code.matrix % 2).sum(1).min() >= 4


def test_large_integers_stay_exact():
    x = torch.tensor([123456789, 3])
    assert closest_points([[1, 0], [0, 1]], x)[0].equal(x)
    for lattice in (Cubic(2), D(2), Lattice([[1, 0], [0, 1]]), Lattice([[1 + 0j, 0], [0, 1]])):
        assert lattice.quantize(x).tolist() == lattice.babai(x).tolist() == x.tolist()
        assert not lattice.mod(x).any()
    assert Cubic(2).quantize(torch.tensor([5, 3])).dtype == torch.float32
    with pytest.raises(ValueError, match="double precision"):
        Cubic(1).quantize([2**53 + 1])
    with pytest.raises(ValueError, match="double precision"):
        Lattice([[2**53 + 1]])


def test_rounding_is_right_where_adding_a_half_is_not_exact():
    x = torch.tensor([2.0**23 + 1, 1, 0.5 - 2**-25])
    for lattice in (Cubic(3), D(3), configure(D(3), backend="tensor")):
        assert lattice.quantize(x).tolist() == [2**23 + 1, 1, 0]


def test_lll_is_exact_for_large_integers_or_names_the_precision():
    basis = [[1, 0, 2**44 - 123456789123], [0, 1, 2**43 + 678912345677]]
    reduced, transform = lll(basis)
    exact = np.array(transform.tolist(), dtype=object) @ np.array(basis, dtype=object)
    assert reduced.tolist() == exact.tolist()
    u, v = exact
    assert abs(Fraction(u @ v, u @ u)) <= 0.5 and 100 * (v @ v) >= 99 * (u @ u)
    with pytest.raises(ValueError, match="too nearly so for double precision"):
        lll([[1, 0, 2**52 - 12345], [0, 1, 2**51 + 6789]])


def test_a_nested_code_that_single_precision_cannot_hold_says_so():
    code, message = NestedCode(Cubic(1), Scaled(Cubic(1), 2**30)), torch.tensor([123456789])
    with pytest.raises(ValueError, match=r"single precision.*\.double\(\)"):
        code.decode(code.encode(message))
    assert code.double().decode(code.encode(message)).equal(message)


def test_an_option_without_effect_says_so():
    for call in (Lattice, lll, shortest_vectors):
        with pytest.warns(UserWarning, match="no effect on a real basis"):
            call([[1.0]], ring="eisenstein")
    given = {"coarse": Cubic(2), "matrix": [[1, 2]]}
    for option in ({"trials": 5}, {"seed": 1}):
        with pytest.warns(UserWarning, match=f"{next(iter(option))} can have no effect"):
            MulticastLink(5, 1, side_information=[[]], **given, **option)


@pytest.mark.filterwarnings("error")
def test_the_seed_beside_a_matrix_still_chooses_the_receivers():
    given = {"coarse": Cubic(2), "matrix": [[1, 2], [0, 1]], "side_information": [1]}
    first, second = (MulticastLink(101, 2, seed=seed, **given) for seed in (1, 2))
    assert not first.side_values([[1], [0]])[0].equal(second.side_values([[1], [0]])[0])


@pytest.mark.parametrize("form", [list, np.array])
def test_arrays_and_lists_are_taken_for_tensors(form):
    field, nine = PrimeField(5), ResidueField(3)
    assert field.null_space(form([[1, 2]])).tolist() == [[3, 1]]
    assert PrimeField(2).add(form([1.0, 0.0]), form([True, True])).tolist() == [0, 1]
    assert nine.lift(nine.reduce(form([4 + 1j]))).tolist() == [1 + 1j]
    assert LatticePartition([[1]], [[3]]).label(form([4 + 1j])).tolist() == [4]
    assert E8().quantize(form([0.4] * 8)).tolist() == [0.5] * 8
    assert closest_points(form([[2, 0], [1, 2]]), form([3.2, 1.7])).tolist() == [[1, 1]]
    code = ConstructionA(form([[1.0, 1.0]]), 2, Cubic(2))
    assert code.decode(form(code.encode(form([1.0])).tolist())).tolist() == [1]
    h, code = form([1 + 0j, 1j]), SignalCode(2, taps=[1])
    assert best_coefficients(h, 0.01).tolist() == [[1, 1j]]
    assert computation_rate(h, h, 1 / 15.5) == pytest.approx(4)
    y = form(code.encode(form([5, 7])).tolist())
    assert decode_equation(code, y, form([1 + 0j]), form([1]), 0.0).message.tolist() == [5, 7]
    found = solve_equations(code.space, form([[2]]), form([[1, 2]]), form([0.1]))
    assert found.messages.tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="h must be finite"):
        computation_rate(form([math.inf, 1]), form([1, 1]), 0.1)


def test_short_integers_do_not_overflow_in_a_residue_field():
    field = ResidueField(1000 + 9j)  # of the prime norm 1,000,081
    x, y = torch.tensor([[1000 * 777], [9 * 777]], dtype=torch.int32)
    assert field.reduce_coordinates(x, y).tolist() == [0]


def test_a_search_ignores_autocast():
    basis = torch.randn(20, 4, 4)
    with torch.autocast("cpu", torch.bfloat16):
        inside = lll(basis)[0], Lattice(basis[0]).babai(basis)
    torch.testing.assert_close(inside, (lll(basis)[0], Lattice(basis[0]).babai(basis)))
