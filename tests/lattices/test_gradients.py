import itertools
import runpy
import sys
from pathlib import Path

import pytest
import torch
from torch.autograd import gradcheck

from torchicc import stream
from torchicc.lattices import A2, E8, Cubic, Lattice, Product, Scaled

BASIS = torch.tensor([[1.0, 0.2], [0.4, 1.1]], dtype=torch.float64)
KINDS = [lambda: Cubic(2), A2, lambda: Lattice(BASIS), lambda: Scaled(A2(), 1.3)]
KINDS += [lambda: Product([Cubic(1), Lattice([[1.5]])])]


@pytest.mark.parametrize("make", [*KINDS, E8])
def test_each_form_passes_the_gradient_that_it_states(make):
    lattice = make()
    x = torch.randn(6, lattice.length, dtype=torch.float64, requires_grad=True)
    exact, straight = lattice.quantize(x), lattice.quantize(x, gradient="straight_through")
    assert exact.equal(straight)
    for result, slope in ((exact, 0), (straight, 1), (lattice.mod(x), 1), (lattice.babai(x), 0)):
        torch.testing.assert_close(torch.autograd.grad(result.sum(), x)[0], slope + 0 * x)


@pytest.mark.parametrize("basis", [BASIS, BASIS + 0.3j * BASIS.T])
def test_gradients_in_the_generator_match_finite_differences(basis):
    x = 2 * torch.randn(3, 2, dtype=basis.dtype)

    def outputs(generator):
        lattice = Lattice(generator)
        moment = lattice.second_moment(20, generator=stream(0, "test"))
        return lattice.mod(x), lattice.babai(x), lattice.soft_quantize(x, 0.3), moment

    assert gradcheck(outputs, basis.clone().requires_grad_(), fast_mode=True)


def test_the_scale_gets_the_point_or_straight_through_the_rounding_error():
    x = 4 * torch.randn(10, 2).double()
    scaled = Scaled(A2(), 1.0, trainable=True).double()  # at 1, d/d(log scale) is d/d(scale)
    for gradient, slope in (("exact", scaled.quantize(x)), ("straight_through", -scaled.mod(x))):
        (found,) = torch.autograd.grad(
            scaled.quantize(x, gradient=gradient).sum(), scaled.scale.raw
        )
        scale = torch.ones((), dtype=torch.float64, requires_grad=True)
        Lattice(scale * A2().double().generator).quantize(x, gradient=gradient).sum().backward()
        assert found.item() == pytest.approx(slope.sum().item()) == scale.grad.item()


@pytest.mark.parametrize("make", KINDS)
def test_soft_quantisation_is_the_posterior_mean(make):
    lattice = make().double()
    points = torch.tensor(list(itertools.product(range(-9, 10), repeat=2))).double()
    points = points @ lattice.generator
    x, heat = torch.randn(4, 2).double(), torch.tensor([0.05, 0.1, 0.2, 0.4]).double()
    weights = torch.softmax(-torch.cdist(x, points).square() / heat[:, None], -1)
    torch.testing.assert_close(lattice.soft_quantize(x, heat), weights @ points)
    inputs = x.requires_grad_(), heat.requires_grad_()
    assert gradcheck(lattice.soft_quantize, inputs, fast_mode=True)
    x = x.detach().float().requires_grad_()
    cold = lattice.soft_quantize(x, 0.0)
    torch.testing.assert_close(cold, lattice.quantize(x))
    assert torch.autograd.grad(cold.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("basis", [BASIS, BASIS + 0.3j * BASIS.T])
def test_the_search_follows_a_generator_that_was_trained_or_loaded(basis):
    lattice, other = (Scaled(Lattice(b, trainable=True), 2) for b in (basis, basis.T @ basis))
    x = 3 * torch.randn(50, 2, dtype=basis.dtype)
    before = lattice.quantize(x)
    lattice.load_state_dict(other.state_dict())
    torch.testing.assert_close(lattice.quantize(x), Lattice(2 * basis.T @ basis).quantize(x))
    assert not lattice.quantize(x).allclose(before)
    assert lattice.float().generator.is_complex() == basis.is_complex()


@pytest.mark.slow
def test_the_example_learns_the_hexagonal_lattice(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "--short"])
    example = Path(__file__).parents[2] / "examples/learn_quantizer.py"
    result = runpy.run_path(str(example), run_name="__main__")["result"]
    assert result["second_moment"] == pytest.approx(0.0801875, abs=6e-4)
    assert result["angle"] == pytest.approx(60, abs=3) and result["ratio"] < 1.05
