"""The fused `BilinearGaBP` against the tensor implementation that defines it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchicc import configure
from torchicc.detection import BilinearGaBP
from torchicc.modulation import Constellation, pam, qam


def learned(constellation, steps, dtype):
    detector = BilinearGaBP(constellation, steps).to(dtype.to_real())
    for parameter in detector.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return detector


def assert_twins(detector, call, inputs, tolerance, again=False):
    """The outputs, and the gradients of a random weighted sum of them."""
    sources = [x for x in (*inputs, *detector.parameters()) if x is not None and x.requires_grad]
    found = []
    for backend in ("kernel", "tensor"):
        generator = torch.Generator().manual_seed(0)
        outputs = call(configure(detector, backend=backend))
        weights = [torch.randn(x.shape, dtype=x.dtype, generator=generator) for x in outputs]
        loss = sum((x * weight).real.sum() for x, weight in zip(outputs, weights, strict=True))
        gradients = torch.autograd.grad(loss, sources, create_graph=again, materialize_grads=True)
        if again:
            gradients += torch.autograd.grad(sum(x.real.sin().sum() for x in gradients), sources)
        found.append([x.detach() for x in (*outputs, *gradients) if x.numel()])
    for fused, defined in zip(*found, strict=True):
        size = float(defined.abs().max())
        torch.testing.assert_close(fused, defined, atol=tolerance * (1 + size), rtol=0)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    data=st.data(),
    batch=st.sampled_from([(), (3,), (5,), (2, 7)]),
    real=st.booleans(),
    block=st.booleans(),
)
def test_outputs_and_gradients(data, batch, real, block):
    torch.manual_seed(data.draw(st.integers(0, 999)))
    antennas, users, count, slots, steps = (
        data.draw(st.integers(1, top)) for top in (5, 4, 4, 4, 4)
    )
    dtype = torch.float32 if real else torch.complex64
    c = pam(4) if real else data.draw(st.sampled_from([qam(4), qam(16)]))
    y, pilots = (
        torch.randn(*batch, antennas, count + slots, dtype=dtype),
        torch.randn(users, count, dtype=dtype),
    )
    gains = [(), (users,), (*batch, antennas, users)]
    noise, gain = 0.5 + torch.rand(batch), 0.5 + torch.rand(data.draw(st.sampled_from(gains)))
    tables = [(), (users, 1), (1, slots), (*batch, users, slots)]
    points = torch.randn(*data.draw(st.sampled_from(tables)), 3, c.order, dtype=dtype)
    prior = torch.randn(*batch, users, slots, c.num_bits) if data.draw(st.booleans()) else None
    inputs = y.requires_grad_(), pilots, noise, gain, points, prior
    for x in inputs[1:]:
        x is None or x.requires_grad_(data.draw(st.booleans()))

    def call(d):
        known = {"gain": gain, "prior": prior}
        return d.block(y, pilots, noise, points, **known) if block else d(y, pilots, noise, **known)

    assert_twins(learned(c, steps, dtype), call, inputs, 5e-4)


def test_second_derivatives():
    shapes = (2, 3, 5), (2, 2), (2, 4)
    inputs = [torch.randn(shape, dtype=torch.complex64, requires_grad=True) for shape in shapes]
    y, pilots, points = inputs
    detector = learned(None, 3, y.dtype)
    assert_twins(detector, lambda d: d.block(y, pilots, 2.0, points), inputs, 5e-3, again=True)


@torch.no_grad()
def test_fewer_pilots_than_users_without_noise():
    c, pilots = qam(4), torch.randn(4, 2, dtype=torch.complex64)
    x = torch.cat((pilots.expand(9, -1, -1), c.points[torch.randint(4, (9, 4, 12))]), -1)
    y = torch.randn(9, 8, 4, dtype=torch.complex64) @ x
    fused, defined = (
        configure(BilinearGaBP(c, 3), backend=b)(y, pilots, 0.0) for b in ("kernel", "tensor")
    )
    torch.testing.assert_close(fused, defined, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("method", ["belief", "solve"])
def test_another_algorithm_does_not_inherit_the_kernel(method, monkeypatch):
    monkeypatch.setattr("torchicc.detection.bilinear.fused_belief", None)
    own = {method: lambda *arguments: getattr(BilinearGaBP, method)(*arguments)}
    y, pilots = torch.randn(3, 5).cfloat(), torch.randn(2, 2).cfloat()
    assert type("Changed", (BilinearGaBP,), own)(qam(4), 2)(y, pilots, 0.5).llr.shape == (2, 3, 2)


@pytest.mark.parametrize("backend", ["kernel", "tensor"])
def test_the_points_of_square_qam_get_the_gradient_of_any_table(backend):
    y, pilots = torch.randn(3, 3, 4).cfloat(), torch.randn(2, 2).cfloat()
    found = []
    for c in qam(16), Constellation(qam(16).pairs):
        detector = configure(BilinearGaBP(c, 2), backend=backend)
        c.pairs.requires_grad_()
        found += torch.autograd.grad(detector(y, pilots, 0.5).llr.sum(), c.pairs)
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("backend", ["kernel", "tensor"])
def test_an_empty_batch_has_an_empty_gradient(backend):
    y = torch.ones(0, 4, 5, dtype=torch.complex64, requires_grad=True)
    detector = configure(BilinearGaBP(qam(4), 2), backend=backend)
    detector(y, torch.randn(2, 2).cfloat(), 0.1).llr.sum().backward()
    assert y.grad.shape == y.shape
