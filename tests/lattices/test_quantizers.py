import itertools
import math
import sys

import numpy as np
import pytest
import torch

from torchicc import stream
from torchicc._core.checks import TooLargeError
from torchicc.execution import configure
from torchicc.lattices import A2, E8, Cubic, D, Lattice, Leech, Product, Scaled

SKEWED = [[1.0, 0.2, -0.3], [3.1, 1.5, -0.7], [-2.0, 0.9, 1.4]]
LATTICES = {
    "cubic": lambda: Cubic(5),
    "a2": A2,
    "d2": lambda: D(2),
    "d4": lambda: D(4),
    "d7": lambda: D(7),
    "e8": E8,
    "leech": Leech,
    "general": lambda: Lattice(SKEWED),
    "plane": lambda: Lattice([[1, -1, 0], [0, 1, -1]]),
    "scaled": lambda: Scaled(D(3), 2.5),
    "product": lambda: Product([A2(), Scaled(Cubic(1), 3), Lattice(SKEWED)]),
}


@pytest.fixture(params=LATTICES)
def lattice(request):
    return LATTICES[request.param]().double()


def least_distance(basis, x, bound):
    """Breadth-first enumeration, in the given basis, of all points within the squared `bound`."""
    q, r = np.linalg.qr(basis.T)
    rest, used = (x @ q)[None], np.array([x @ x - np.sum((x @ q) ** 2)])
    for level in reversed(range(len(r))):
        reach = math.ceil(math.sqrt(bound) / abs(r[level, level]))
        z = np.rint(rest[:, level] / r[level, level])[:, None] + np.arange(-reach, reach + 1)
        cost = used[:, None] + (rest[:, level, None] - z * r[level, level]) ** 2
        parent, child = np.nonzero(cost <= bound)
        rest, used = rest[parent] - z[parent, child, None] * r[:, level], cost[parent, child]
    return used.min()


def probes(lattice, count):
    """Random points, then points on the walls and corners of cells, then just beside those."""
    basis = lattice.generator
    grid = torch.cat([torch.randint(-6, 7, (count, len(basis))).double() / d for d in (2, 3, 4)])
    nudged = grid @ basis + 1e-6 * torch.randn(len(grid), basis.shape[1])
    return torch.cat((5 * torch.randn(3 * count, basis.shape[1]).double(), grid @ basis, nudged))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_quantizers_agree_with_an_independent_search(lattice, backend):
    x = probes(lattice, 20)
    points = configure(lattice, backend=backend).quantize(x)
    coordinates = points @ torch.linalg.pinv(lattice.generator)
    torch.testing.assert_close(coordinates.round() @ lattice.generator, points)
    distances = (x - points).square().sum(-1)
    if isinstance(lattice, Leech):  # too wide for a breadth-first search
        exact = Lattice(lattice.generator).mod(x).square().sum(-1).tolist()
    else:
        basis = lattice.generator.numpy()
        pairs = zip(x.numpy(), distances.tolist(), strict=True)
        exact = [least_distance(basis, point, distance + 1e-8) for point, distance in pairs]
    assert distances.tolist() == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("make", "hole"),
    [
        (lambda: Cubic(3), [0.5] * 3),
        (A2, [0.5, 0.5 / math.sqrt(3)]),
        (lambda: D(3), [1, 0, 0]),
        (lambda: D(6), [0.5] * 6),
        (E8, [1] + [0] * 7),
        (Leech, [math.sqrt(2)] + [0] * 23),
        (lambda: Product([Scaled(Cubic(1), 4), D(3)]), [2, 1, 0, 0]),
    ],
)
def test_the_covering_radius_is_reached_at_a_deep_hole_and_never_passed(make, hole):
    lattice = make().double()
    hole = torch.tensor(hole, dtype=torch.float64)
    assert lattice.mod(hole).norm().item() == pytest.approx(lattice.covering_radius)
    assert lattice.dither(500).norm(dim=-1).max() < lattice.covering_radius


@pytest.mark.parametrize("backend", ["kernel", "tensor"])
@pytest.mark.parametrize("make", [lambda: Cubic(2), lambda: D(4), E8])
def test_ties_break_alike_in_every_cell_and_on_both_paths(make, backend):
    lattice = configure(make(), backend=backend)
    x = torch.randint(-8, 9, (2000, lattice.dimension)) / 4
    shift = torch.randint(-3, 4, x.shape).float() @ lattice.generator
    assert lattice.mod(x + shift).equal(configure(make(), backend="tensor").mod(x))


# Conway and Sloane's values.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "moment", "kissing"),
    [
        (lambda: Cubic(4), 1 / 12, 8),
        (A2, 0.0801875, 6),
        (lambda: D(4), 0.0766032, 24),
        (E8, 0.0716821, 240),
        (Leech, 0.06577, 196560),
    ],
)
def test_published_constants_are_computed(make, moment, kissing):
    lattice = make().double()
    assert lattice.normalized_second_moment == pytest.approx(moment, abs=1e-7)
    assert Lattice(lattice.generator).kissing_number == lattice.kissing_number == kissing
    samples = 200_000 // lattice.dimension
    estimate = lattice.second_moment(samples, generator=stream(0, "test"))
    powers = lattice.dither(2000).square().mean(-1) / lattice.volume ** (2 / lattice.dimension)
    assert abs(estimate - moment) < 4 * powers.std() / math.sqrt(samples)


def test_stored_constants_match_those_of_the_bare_generator(lattice):
    bare = Lattice(lattice.generator)
    gram = lattice.generator @ lattice.generator.T
    assert lattice.volume == pytest.approx(gram.det().sqrt().item())
    assert lattice.minimum_distance == pytest.approx(bare.minimum_distance)
    if lattice.dimension < 24:
        assert lattice.kissing_number == bare.kissing_number
        power = bare.second_moment(20_000, normalized=False).item()
        assert lattice.power == pytest.approx(power, rel=0.02)


def test_a_single_precision_generator_keeps_its_kissing_number():
    turned = E8().generator @ torch.linalg.qr(torch.randn(8, 8)).Q
    assert Lattice(turned).kissing_number == 240


def test_dither_is_uniform_over_the_cell():
    lattice = A2().double()
    dither = lattice.dither(4, 10_000, generator=stream(0, "test"))
    assert dither.shape == (4, 10_000, 2) and not lattice.quantize(dither).any()
    in_circle = (dither.norm(dim=-1) < 0.5).double().mean().item()
    assert in_circle == pytest.approx(math.pi / math.sqrt(12), abs=0.005)
    assert dither.mean((0, 1)).abs().max() < 0.005
    assert dither.equal(lattice.dither((4, 10_000), generator=stream(0, "test")))


@pytest.mark.parametrize(
    ("ring", "unit"), [("gaussian", 1j), ("eisenstein", -0.5 + 0.75**0.5 * 1j)]
)
def test_complex_lattices_agree_with_brute_force(ring, unit):
    basis = torch.tensor([[1, 0.4j], [0.7 - 0.6j, 0.9 + 0.5j]], dtype=torch.complex128)
    lattice, x = Lattice(basis, ring=ring), torch.randn(100, 2, dtype=torch.complex128)
    pairs = torch.tensor(list(itertools.product(range(-5, 6), repeat=4))).to(basis)
    points = (pairs[:, 0::2] + unit * pairs[:, 1::2]) @ basis
    nearest = (x[:, None] - points).abs().square().sum(-1).argmin(1)
    torch.testing.assert_close(lattice.quantize(x), points[nearest])
    torch.testing.assert_close(Scaled(lattice, 2).mod(2 * x), 2 * (x - points[nearest]))
    assert lattice.closest(x)[:, 0].equal(pairs[nearest].real.long())
    torch.testing.assert_close(lattice.generator, basis)
    assert lattice.volume == pytest.approx(abs(basis.det().item()) ** 2 * unit.imag**2)


def test_babai_is_exact_near_the_lattice_and_works_past_the_limit_of_search():
    basis = (torch.eye(60) + 0.2 * torch.randn(60, 60).triu(1)).double()
    lattice, points = Lattice(basis), torch.randint(-9, 9, (50, 60)).double() @ basis
    torch.testing.assert_close(lattice.babai(points + 0.03 * torch.randn(50, 60)), points)
    with pytest.raises(TooLargeError, match="40 real dimensions, got 60; use Lattice.babai"):
        lattice.quantize(points)


def test_shapes_precision_and_devices_are_followed(lattice):
    for batch in [(), (0,), (2, 1, 3)]:
        for dtype in (torch.float32, torch.float64):
            x = torch.randn(*batch, lattice.length, dtype=dtype)
            for result in (lattice.quantize(x), lattice.mod(x), lattice.babai(x)):
                assert (result.shape, result.dtype) == (x.shape, dtype)
    assert not lattice.state_dict() and lattice.float().generator.dtype == torch.float32
    x = torch.empty(3, lattice.length, device="meta")
    assert lattice.to("meta").mod(x).shape == x.shape and lattice.generator.is_meta


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_point_that_is_not_finite_spoils_only_itself(lattice, bad):
    x = torch.randn(2, lattice.length).double()
    x[0, 0] = bad
    points = lattice.quantize(x)
    assert not points[0].isfinite().all()
    torch.testing.assert_close(points[1], lattice.quantize(x[1]))


@pytest.mark.parametrize("make", [lambda: Cubic(2), A2])
def test_the_planar_lattices_need_no_kernel(make, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchicc.kernels.runtime", None)
    lattice = make()
    assert lattice.quantize(lattice.generator + 0.1).equal(lattice.generator)
    with pytest.raises(ImportError):
        lattice.closest(lattice.generator)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lattice([[1, 2], [2, 4]]), "generator is singular.*rank 1"),
        (lambda: Lattice(torch.tensor([[0.1, 0.7], [0.3, 2.1]])), "singular"),
        (lambda: Lattice([[1, 1j], [1j, -1]]), "singular"),
        (lambda: Lattice([[0.0]]), "singular"),
        (lambda: Lattice([[1], [2]]), r"independent rows.*\[2, 1\]"),
        (lambda: Lattice([[math.nan]]), "must be finite"),
        (lambda: Lattice([[1, 2], [3]]), "matrix of numbers"),
        (lambda: Lattice("E8"), "matrix of numbers"),
        (lambda: Lattice(torch.ones(2, 1, 1)), "one matrix"),
        (lambda: Lattice([[1j]], ring="hurwitz"), "ring must be one of"),
        (lambda: Lattice([[1]]).closest(torch.tensor([1e30])), "within 2.50"),
        (lambda: D(1), "n must be an integer of at least 2"),
        (lambda: E8().quantize(torch.zeros(7)), r"\[\.\.\., 8\], got \[7\]"),
        (lambda: A2().mod(torch.zeros(2) * 1j), "x must be real"),
        (lambda: A2().quantize("01"), "x must be an array of numbers"),
        (lambda: A2().quantize(torch.zeros(2), gradient="none"), "gradient must be one of"),
        (lambda: A2().soft_quantize(torch.zeros(2), -1), "temperature"),
        (lambda: A2().soft_quantize(torch.zeros(3, 2), torch.ones(2)), "must broadcast"),
        (lambda: Scaled(A2(), 0), "scale must be positive"),
        (lambda: Scaled(A2, 1), "lattice must be a Lattice"),
        (lambda: Product([]), "at least one lattice"),
        (lambda: Product([A2(), Lattice([[1j]])]), "all real, or all complex"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
