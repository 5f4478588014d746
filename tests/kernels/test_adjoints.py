"""The kernels' gradients against those of the tensor implementations that define them."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from torchicc import configure
from torchicc.detection import AMP, EP, LMMSE, GaBP
from torchicc.kernels.detection import gabp
from torchicc.modulation import Constellation, pam, psk, qam

DETECTORS = {
    "gabp": lambda c, steps: GaBP(c, steps, variance_floor=0.02),
    "clipped": lambda c, steps: GaBP(c, steps + 3, damping=0.9, belief_scale=2, gradient_clip=1.1),
    "qr": lambda c, steps: GaBP(c, steps, variance_floor=0.02, front_end="qr"),
    "svd": lambda c, steps: GaBP(c, steps, front_end="svd"),
    "ep": lambda c, steps: EP(c, steps, damping=0.3),
    "smooth ep": lambda c, steps: EP(c, steps, damping=0.3, min_precision=0.5),
    "lmmse": lambda c, steps: LMMSE(c),
}
every_detector = pytest.mark.parametrize("name", DETECTORS)
batches = st.sampled_from([(), (1,), (3,), (9,), (2, 5)])
DOUBLE = torch.complex128


def learned(name, constellation, steps, dtype=DOUBLE):
    detector = DETECTORS[name](constellation, steps).to(dtype.to_real())
    for parameter in detector.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return detector


def gradients(detector, call, sources, backend, fields=slice(None)):
    """Of a random weighted sum of some outputs."""
    generator = torch.Generator().manual_seed(0)
    outputs = call(configure(detector, backend=backend))[fields]
    weights = [torch.randn(x.shape, dtype=x.dtype, generator=generator) for x in outputs]
    loss = sum((x * weight).real.sum() for x, weight in zip(outputs, weights, strict=True))
    if not loss.requires_grad:
        return [torch.zeros_like(x) for x in sources]
    return torch.autograd.grad(loss, sources, materialize_grads=True)


def assert_same_gradients(detector, call, inputs, tolerance=1e-7, fields=slice(None)):
    sources = [x for x in (*inputs, *detector.parameters()) if x is not None and x.requires_grad]
    fused, defined = (gradients(detector, call, sources, b, fields) for b in ("kernel", "tensor"))
    for found, expected in zip(fused, defined, strict=True):
        size = float(expected.abs().max()) if expected.numel() else 0
        torch.testing.assert_close(found, expected, atol=tolerance * (1 + size), rtol=0)


def want_some(data, detector, inputs):
    """Ask for the gradients of a random choice of the inputs and of the settings."""
    sources = [x for x in (*inputs, *detector.parameters()) if x is not None]
    certain = data.draw(st.integers(0, len(sources) - 1))
    for index, source in enumerate(sources):
        source.requires_grad_(index == certain or data.draw(st.booleans()))


def some_fields(data, count):
    start = data.draw(st.integers(0, count - 1))
    return data.draw(st.sampled_from([slice(None), slice(start, start + 1)]))


@pytest.mark.slow
@every_detector
@settings(max_examples=20)
@given(data=st.data(), batch=batches, steps=st.integers(1, 4), prior=st.booleans())
def test_plain_call(name, data, batch, steps, prior):
    torch.manual_seed(data.draw(st.integers(0, 999)))
    shaped = Constellation(psk(4).points, trainable=True)
    c = data.draw(st.sampled_from([qam(4), qam(16), qam(64), pam(4), psk(8), shaped]))
    dtype = torch.float64 if c.is_real and data.draw(st.booleans()) else DOUBLE
    users = data.draw(st.integers(1, 10))
    antennas = data.draw(st.integers(users if name == "qr" else 1, 11))
    y = torch.randn(*batch, antennas, dtype=dtype)
    h = torch.randn(*data.draw(st.sampled_from([batch, ()])), antennas, users, dtype=dtype)
    noise = 0.3 + torch.rand(batch).double()
    llr = 2 * torch.randn(*batch, users, c.num_bits).double() if prior else None
    detector, inputs = learned(name, c, steps), (y, h, noise, llr)
    want_some(data, detector, inputs)
    fields = some_fields(data, 5)
    assert_same_gradients(detector, lambda d: d(y, h, noise, prior=llr), inputs, fields=fields)


@pytest.mark.slow
@every_detector
@settings(max_examples=20)
@given(
    data=st.data(), batch=batches, real=st.booleans(), per_slot=st.booleans(), prior=st.booleans()
)
def test_block_call(name, data, batch, real, per_slot, prior):
    torch.manual_seed(data.draw(st.integers(0, 999)))
    users, slots, computing, bits, steps = (
        data.draw(st.integers(1, top)) for top in (6, 3, 3, 2, 3)
    )
    antennas = data.draw(st.integers(users if name == "qr" else 1, 6))
    tables, dtype = [(), (users, 1), (1, slots), (*batch, 1, 1), (*batch, users, slots)], DOUBLE
    dtype = dtype.to_real() if real else dtype
    points = torch.randn(*data.draw(st.sampled_from(tables)), computing, 2**bits, dtype=dtype)
    y = torch.randn(*batch, antennas, slots, dtype=dtype)
    h = torch.randn(*batch, *[slots] * per_slot, antennas, users, dtype=dtype)
    llr = torch.randn(*batch, users, slots, bits).double() if prior else None
    noise, error = torch.tensor(0.6).double(), data.draw(st.sampled_from([0.0, 0.01]))
    detector, inputs = learned(name, None, steps), (y, h, noise, points, llr)
    want_some(data, detector, inputs)

    def call(d):
        return d.block(y, h, noise, points, per_slot=per_slot, prior=llr, error_var=error)

    assert_same_gradients(detector, call, inputs, fields=some_fields(data, 4))


def problem(count, antennas, users, slots, dtype=DOUBLE):
    """y, h, the noise, a table for each user and prior LLRs, all of which want gradients."""
    shapes = (count, antennas, slots), (count, antennas, users), (users, 1, 2, 4)
    y, h, points = (torch.randn(shape, dtype=dtype) for shape in shapes)
    noise, prior = users * (0.5 + torch.rand(count)), torch.randn(count, users, slots, 2)
    real = dtype.to_real()
    return [x.requires_grad_() for x in (y, h, noise.to(real), points, prior.to(real))]


def block(inputs):
    return lambda d: d.block(*inputs[:4], prior=inputs[4])


@every_detector
def test_single_precision(name):
    y, h, noise, _, prior = inputs = problem(11, 5, 3, 2, torch.complex64)
    detector = learned(name, qam(4), 3, torch.complex64)
    assert_same_gradients(detector, block(inputs), inputs, 2e-4)
    assert_same_gradients(
        detector, lambda d: d(y[..., 0], h, noise, prior=prior[:, :, 0]), inputs, 2e-4
    )


@pytest.mark.parametrize("name", ["gabp", "clipped", "qr"])
@pytest.mark.parametrize("across_users", [False, True])
def test_both_layouts_of_the_lanes(name, across_users, monkeypatch):
    monkeypatch.setattr(
        gabp, "_layout", lambda y, users, kept: gabp.Layout.of(y, users, across_users)
    )
    y, h, noise, points, prior = inputs = problem(6, 8, 7, 2)
    detector = learned(name, qam(4), 3)
    assert_same_gradients(detector, block(inputs), inputs)
    assert_same_gradients(detector, lambda d: d.block(y, h, noise, points[0, 0]), inputs)
    assert_same_gradients(detector, lambda d: d(y[..., 0], h, noise, prior=prior[:, :, 0]), inputs)


@every_detector
@pytest.mark.parametrize("noise", [1e8, 1e-2, 1e-7, 0.0])
def test_extreme_snrs(name, noise):
    c, h = qam(16), 1e-4 * torch.randn(9, 6, 2, dtype=DOUBLE)
    y = (h @ c.points[torch.randint(16, (9, 2, 1))].to(DOUBLE))[..., 0]
    y = y + 1e-4 * math.sqrt(noise) * torch.randn_like(y)
    inputs = [x.requires_grad_() for x in (y, h, torch.tensor(1e-8 * noise, dtype=torch.float64))]
    assert_same_gradients(learned(name, c, 4), lambda d: d(*inputs), inputs, 1e-3)


@every_detector
def test_certain_priors(name):
    y, h, noise, _, prior = inputs = problem(5, 4, 3, 1)
    llr = prior.detach()[:, :, 0].mul(torch.tensor([1, 30, math.inf])[:, None]).requires_grad_()
    detector = learned(name, qam(4), 3)
    assert_same_gradients(
        detector, lambda d: d(y[..., 0], h, noise, prior=llr), [*inputs, llr], 1e-3
    )


def test_the_qr_front_end_with_more_users_than_antennas():
    inputs = problem(5, 3, 5, 2)
    assert_same_gradients(learned("qr", None, 3), block(inputs), inputs)


@pytest.mark.parametrize("name", ["gabp", "qr", "ep", "lmmse"])
def test_singular_channels_at_zero_noise_give_finite_gradients(name):
    h = torch.randn(6, 5, 7, dtype=torch.complex64)
    h[0], h[1, :, 0], h[2, :, 0], h[3] = 0, 0, h[2, :, 1], h[3, :, :1]
    y = (h @ qam(16).points[torch.randint(16, (7,))]).requires_grad_()
    detector = learned(name, qam(16), 4, torch.complex64)
    sources = [y, h.requires_grad_(), *detector.parameters()]
    found = gradients(detector, lambda d: d(y, h, 0.0), sources, "kernel")
    assert all(gradient.isfinite().all() for gradient in found)


@pytest.mark.parametrize("name", ["qr", "ep"])
def test_a_bad_sample_spoils_its_own_gradient_alone(name):
    y, h, *_ = inputs = problem(19, 4, 3, 2, torch.complex64)
    detector = learned(name, None, 3, torch.complex64)
    clean = gradients(detector, block(inputs), [y, h], "kernel")
    y.data[0, 1], h.data[1, 2, 0] = math.nan, math.inf
    for found, expected in zip(
        gradients(detector, block(inputs), [y, h], "kernel"), clean, strict=True
    ):
        assert found[:2].isnan().all() and torch.equal(found[2:], expected[2:])


@pytest.mark.parametrize("name", ["qr", "clipped", "ep"])
def test_threads_change_no_bit(name, monkeypatch):
    monkeypatch.setattr(gabp.Layout, "grain", lambda layout, entries: layout.problems)
    inputs, before, found = problem(75, 4, 3, 2), torch.get_num_threads(), []
    detector = learned(name, None, 3)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(
                gradients(detector, block(inputs), [*inputs, *detector.parameters()], "kernel")
            )
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found, atol=0, rtol=0)
    assert torch.tensor(1e-40) * 2 > 0  # the kernels flush subnormal numbers, but for themselves


@every_detector
@pytest.mark.parametrize("backend", ["kernel", "tensor"])
def test_an_empty_batch(name, backend):
    inputs = problem(0, 3, 2, 2)
    detector = learned(name, None, 2)
    found = gradients(detector, block(inputs), [*inputs, *detector.parameters()], backend)
    assert not any(gradient.any() for gradient in found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gabp", "qr", "ep", "lmmse"])
def test_second_derivatives_and_batched_gradients(name):
    _, h, noise, points, prior = problem(2, 3, 2, 2)
    detector, found = learned(name, qam(4), 2), []
    sources = [h, noise, points, prior, *detector.parameters()]
    for backend in ("kernel", "tensor"):
        y = h @ points[:, 0, 0, :2]  # one input follows from the others, as in a link
        out = configure(detector, backend=backend).block(y, h, noise, points, prior=prior)
        plain = detector(y[..., 0], h, noise, prior=prior[:, :, 0])
        parts = out.llr, out.computing_logits, plain.mean.real, plain.variance
        losses = torch.stack([part.sin().sum() for part in parts])
        rows = torch.autograd.grad(
            losses, sources, torch.eye(4).double(), True, is_grads_batched=True
        )
        first = torch.autograd.grad(losses.sum(), sources, create_graph=True)
        second = torch.autograd.grad(sum(x.real.square().sum() for x in first), sources)
        found.append((rows, first, second))
    torch.testing.assert_close(*found, atol=1e-7, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qr", "ep", "lmmse"])
def test_the_operators_are_compiled_and_exported_with_their_gradients(name):
    y, h, noise, *_ = problem(5, 3, 2, 1)
    inputs = y[..., 0].detach().requires_grad_(), h, noise
    detector, sources = configure(learned(name, qam(4), 2), backend="kernel"), inputs
    program = torch.export.export(
        detector, inputs, dynamic_shapes=[{0: torch.export.Dim("batch")}] * 3
    )
    assert "torchicc.conclude" in program.graph_module.code
    torch.compiler.reset()
    expected = gradients(detector, lambda d: d(*inputs), sources, "kernel")
    for traced in (program.module(), torch.compile(detector, fullgraph=True, backend="aot_eager")):
        found = gradients(detector, lambda _, traced=traced: traced(*inputs), sources, "kernel")
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["gabp", "qr", "ep", "lmmse"])
def test_the_backward_pass_does_not_need_the_callers_tensors(name):
    with torch.inference_mode():
        y, h = torch.randn(3, 4, dtype=DOUBLE), torch.randn(3, 4, 2, dtype=DOUBLE)
    detector, noise = learned(name, qam(4), 2), torch.ones(3, dtype=torch.float64)
    (expected,) = torch.autograd.grad(detector(y, h, noise.requires_grad_()).llr.sum(), noise)
    loss = detector(reused := y.clone(), h, noise).llr.sum()
    reused.zero_()
    assert torch.equal(torch.autograd.grad(loss, noise)[0], expected)


def test_an_operator_refuses_mixed_precisions():
    y, h, noise = torch.randn(2, 1, 3).cfloat(), torch.randn(2, 1, 3, 2).cfloat(), torch.ones(2)
    with pytest.raises(
        TypeError, match=r"input 2 of torchicc::triangularize must be torch\.float32"
    ):
        torch.ops.torchicc.triangularize(y, h, noise.double())


@pytest.mark.slow
@pytest.mark.parametrize(("cls", "backend"), [(GaBP, "kernel"), (GaBP, "tensor"), (AMP, "tensor")])
def test_clipping_tames_a_deep_gradient_and_changes_no_output(cls, backend):
    h = torch.randn(8, 8, 8, dtype=DOUBLE).cumsum(1)
    y = h.sum(-1) * qam(4).points[0] + 0.3 * torch.randn(8, 8, dtype=DOUBLE)
    found = {}
    for clip, scale in [(None, 1), (3, 1), (3, 1e-6)]:
        detector = cls(qam(4), 60, damping=0.95, variance_floor=0.02, gradient_clip=clip).double()
        llr = configure(detector, backend=backend)(y, h, 0.1).llr
        loss = scale * torch.nn.functional.softplus(llr).mean()
        found[clip, scale] = llr, torch.autograd.grad(loss, detector.damping.raw)[0] / scale
    assert torch.equal(found[None, 1][0], found[3, 1][0])
    assert 0 < (1e3 if cls is GaBP else 1) * found[3, 1][1].norm() < found[None, 1][1].norm()
    torch.testing.assert_close(found[3, 1e-6], found[3, 1])


@pytest.mark.slow
def test_clipping_works_in_forward_mode_mapped_and_compiled():
    y, h, noise, *_ = (x.detach() for x in problem(3, 3, 2, 1))
    free, clipped = (GaBP(qam(4), 3, gradient_clip=clip).double() for clip in (None, 1e6))
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        found = [jacobian(lambda v, d=d: d(y[..., 0], h, v).llr)(noise) for d in (free, clipped)]
        torch.testing.assert_close(*found)
    tight = configure(GaBP(qam(4), 3, belief_scale=9, gradient_clip=1).double(), backend="tensor")
    torch.compiler.reset()
    found = [
        torch.autograd.grad(d(y[..., 0], h, noise).llr.sum(), list(tight.parameters()))
        for d in (tight, torch.compile(tight, fullgraph=True, backend="eager"))
    ]
    torch.testing.assert_close(*found)
    with pytest.raises(ValueError, match="gradient_clip must be"):
        GaBP(gradient_clip=0.5)


@pytest.mark.parametrize("name", ["ep", "lmmse", "qr without a floor"])
def test_gradients_match_finite_differences(name):
    inputs = problem(2, 3, 2, 2)
    plain = GaBP(None, 3, front_end="qr").double()
    detector = configure(learned(name, None, 3) if name in DETECTORS else plain, backend="kernel")
    assert torch.autograd.gradcheck(lambda *x: block(x)(detector).llr, inputs, fast_mode=True)


def test_a_scale_of_zero_has_its_true_gradient():
    class Ramp(GaBP):
        def settings(self):
            return super().settings() - torch.outer(first, scale)  # the first scale is 1 − 1

    first, scale = torch.eye(3)[0], torch.eye(4)[2]
    inputs = problem(3, 3, 2, 2)
    assert Ramp(None, 3).settings()[0, 2] == 0
    assert_same_gradients(Ramp(None, 3).double(), block(inputs), inputs)


def test_gradients_at_zero_noise_with_certain_priors():
    torch.manual_seed(0)
    c, bits = qam(4).double(), torch.randint(2, (8, 2, 2))
    h = torch.randn(8, 4, 2, dtype=DOUBLE)
    y = (h @ c(bits)[..., None])[..., 0].requires_grad_()
    prior = math.inf * (2.0 * bits - 1)
    detector = GaBP(c, 3, damping=1.0, trainable=False).double()
    assert_same_gradients(detector, lambda d: d(y, h, 0.0, prior=prior), [y], 1e-6, slice(1))


def test_a_dispatch_mode_sees_the_operators():
    class Log(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            names.add(function.name())
            return function(*args, **kwargs or {})

    names, inputs, detector = set(), problem(2, 3, 2, 2), learned("gabp", None, 2)
    expected = gradients(detector, block(inputs), inputs, "kernel")
    with Log():
        found = gradients(detector, block(inputs), inputs, "kernel")
    assert {"torchicc::propagate", "torchicc::propagate_adjoint"} <= names
    torch.testing.assert_close(found, expected, atol=0, rtol=0)
