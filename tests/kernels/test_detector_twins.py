"""The fused detectors against the tensor implementations that define them."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchicc import configure
from torchicc.detection import AMP, EP, LMMSE, GaBP, MaximumLikelihood
from torchicc.modulation import Constellation, psk, qam

DETECTORS = {
    "gabp": lambda c, steps: GaBP(c, steps, variance_floor=0.02),
    "qr": lambda c, steps: GaBP(c, steps, variance_floor=0.02, front_end="qr"),
    "svd": lambda c, steps: GaBP(c, steps, front_end="svd"),
    "ep": lambda c, steps: EP(c, steps, damping=0.3),
    "smooth ep": lambda c, steps: EP(c, steps, damping=0.3, min_precision=0.5),
    "lmmse": lambda c, steps: LMMSE(c),
    "exact": lambda c, steps: MaximumLikelihood(c),
}
TOLERANCE = {torch.complex64: 2e-3, torch.complex128: 1e-8}
every_detector = pytest.mark.parametrize("name", DETECTORS)
every_dtype = pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
batches = st.sampled_from([(), (1,), (3,), (8,), (19,), (2, 5)])


def learned(name, constellation, steps, dtype):
    """A detector with another value of each setting in each iteration."""
    detector = DETECTORS[name](constellation, steps).to(dtype.to_real())
    for parameter in detector.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return detector


def scattered(shape, dtype, style):
    """Random numbers that lie in memory in one of five ways."""
    if style == "reversed":
        return torch.randn(shape[::-1], dtype=dtype).permute(*reversed(range(len(shape))))
    if style == "sliced":
        return torch.randn(*shape[:-1], 2 * shape[-1] + 1, dtype=dtype)[..., 1::2]
    if style == "shared" and len(shape) > 2:
        return torch.randn(shape[1:], dtype=dtype).expand(shape)
    return (
        torch.randn(shape, dtype=dtype).conj()
        if style == "conjugate"
        else torch.randn(shape, dtype=dtype)
    )


styles = st.sampled_from(["plain", "reversed", "sliced", "shared", "conjugate"])


@torch.no_grad()
def both(detector, call):
    return [call(configure(detector, backend=backend)) for backend in ("kernel", "tensor")]


def assert_twins(detector, call, tolerance):
    fused, defined = both(detector, call)
    torch.testing.assert_close(fused, defined, atol=tolerance, rtol=tolerance)
    assert all(field.is_contiguous() for field in fused[:-1])


@pytest.mark.slow
@every_detector
@every_dtype
@settings(max_examples=15)
@given(data=st.data(), batch=batches, style=styles, steps=st.integers(1, 4), prior=st.booleans())
def test_plain_call(name, dtype, data, batch, style, steps, prior):
    torch.manual_seed(data.draw(st.integers(0, 999)))
    c = data.draw(st.sampled_from([qam(4), qam(16), qam(64), psk(2), psk(8)]))
    antennas = data.draw(st.integers(1, 12))
    users = data.draw(st.integers(1, 12 // c.num_bits if name == "exact" else 11))
    y, h = (scattered((*batch, antennas, *x), dtype, style) for x in ((), (users,)))
    noise = 0.3 + torch.rand(batch)
    llr = 2 * scattered((*batch, users, c.num_bits), torch.float32, style) if prior else None
    detector = learned(name, c, steps, dtype)
    assert_twins(detector, lambda d: d(y, h, noise, prior=llr), TOLERANCE[dtype])


@pytest.mark.slow
@every_detector
@every_dtype
@settings(max_examples=15)
@given(data=st.data(), batch=batches, style=styles, per_slot=st.booleans(), prior=st.booleans())
def test_block_call(name, dtype, data, batch, style, per_slot, prior):
    torch.manual_seed(data.draw(st.integers(0, 999)))
    antennas, slots, computing, bits = (data.draw(st.integers(1, top)) for top in (6, 4, 4, 2))
    users = data.draw(st.integers(1, 3 if name == "exact" else 10))
    tables = [(), (users, 1), (1, slots), (*batch, 1, 1), (*batch, users, slots)]
    points = scattered((*data.draw(st.sampled_from(tables)), computing, 2**bits), dtype, style)
    y = scattered((*batch, antennas, slots), dtype, style)
    h = scattered((*batch, *[slots] * per_slot, antennas, users), dtype, style)
    options = {"per_slot": per_slot, "error_var": 0.01}
    options["prior"] = torch.randn(*batch, users, slots, bits) if prior else None
    detector = learned(name, None, 3, dtype)
    assert_twins(detector, lambda d: d.block(y, h, 0.6, points, **options), TOLERANCE[dtype])


@pytest.mark.parametrize("name", ["gabp", "qr", "ep", "lmmse"])
@every_dtype
def test_a_large_system_with_a_table_per_user(name, dtype):
    y, h = torch.randn(9, 50, 2, dtype=dtype), torch.randn(9, 50, 43, dtype=dtype)
    points, prior = torch.randn(43, 1, 2, 4, dtype=dtype), torch.randn(9, 43, 2, 2)
    detector = learned(name, qam(4), 3, dtype)
    assert_twins(detector, lambda d: d.block(y, h, 9.0, points, prior=prior), TOLERANCE[dtype])
    assert_twins(detector, lambda d: d(y[..., 0], h, 9.0, prior=prior[:, :, 0]), TOLERANCE[dtype])


@every_detector
@every_dtype
@pytest.mark.parametrize("noise", [1e8, 1e3, 1e-2, 1e-5, 1e-30, 0.0])
def test_extreme_snrs(name, dtype, noise):
    c, h = qam(16), 1e-4 * torch.randn(64, 6, 2, dtype=dtype)
    x = c.points[torch.randint(16, (64, 2, 1))].to(dtype)
    y = (h @ x)[..., 0] + 1e-4 * math.sqrt(noise) * torch.randn(64, 6, dtype=dtype)
    assert_twins(learned(name, c, 4, dtype), lambda d: d(y, h, 1e-8 * noise), 10 * TOLERANCE[dtype])


@every_detector
@every_dtype
def test_certain_priors(name, dtype):
    y, h = torch.randn(16, 4, dtype=dtype), torch.randn(16, 4, 3, dtype=dtype)
    prior = torch.randn(16, 3, 4) * torch.tensor([1, 30, math.inf])[:, None]
    detector = learned(name, qam(16), 3, dtype)
    assert_twins(detector, lambda d: d(y, h, 9.0, prior=prior), 10 * TOLERANCE[dtype])


@pytest.mark.parametrize("name", ["gabp", "qr", "ep", "lmmse"])
@every_dtype
def test_singular_channels_at_zero_noise_give_finite_outputs(name, dtype):
    h = torch.randn(12, 30, 45, dtype=dtype)
    h[0], h[1, :, 0], h[2, :, 0], h[3] = 0, 0, h[2, :, 1], h[3, :, :1]
    y = h @ qam(16).points[torch.randint(16, (45,))].to(dtype)
    with torch.no_grad():
        out = configure(learned(name, qam(16), 10, dtype), backend="kernel")(y, h, 0.0)
    assert all(field.isfinite().all() for field in out) and (out.variance >= 0).all()


@pytest.mark.parametrize("name", [name for name in DETECTORS if name != "svd"])
@pytest.mark.parametrize("order", [4, 16])
@torch.no_grad()
def test_a_bad_sample_spoils_its_own_problem_alone(name, order):
    detector = configure(learned(name, qam(order), 3, torch.complex64), backend="kernel")
    y, h = torch.randn(10, 4, dtype=torch.complex64), torch.randn(10, 4, 3, dtype=torch.complex64)
    clean = detector(y, h, 0.5).llr
    y[0, 1], h[1, 2, 0], h[2, 0, 1] = math.nan, math.nan, math.inf
    llr = detector(y, h, 0.5).llr
    assert llr[:3].isnan().all() and torch.equal(llr[3:], clean[3:])


@every_detector
@torch.no_grad()
def test_an_empty_batch_and_an_odd_table(name):
    detector, y = learned(name, qam(4), 2, torch.complex64), torch.ones(0, 3, 3).cfloat()
    assert detector(y[..., 0], y, 0.1).llr.shape == (0, 3, 2)
    with pytest.raises(ValueError, match="2\\^bits data symbols, got V = 3"):
        detector.block(y, y, 0.1, torch.ones(2, 3).cfloat())


class Doubled:
    def belief(self, problem, denoiser):
        return super().belief(problem, denoiser).scaled(2.0)


@pytest.mark.parametrize("base", [GaBP, EP, LMMSE, AMP])
def test_another_algorithm_does_not_inherit_the_kernel(base):
    y, h = torch.randn(5, 4).cfloat(), torch.randn(5, 4, 3).cfloat()
    changed = type("Changed", (Doubled, base), {})(qam(4))
    plain = both(base(qam(4)), lambda d: d(y, h, 0.5).llr)[0]
    for llr in both(changed, lambda d: d(y, h, 0.5).llr):
        torch.testing.assert_close(llr, 2 * plain, atol=1e-3, rtol=1e-3)


def test_which_calls_take_a_kernel(monkeypatch):
    from torchicc.kernels.detection import gabp

    calls, propagate = [], gabp.propagate
    monkeypatch.setattr(gabp, "propagate", lambda *a: calls.append(1) or propagate(*a))
    monkeypatch.setattr("torchicc.execution._compiled", lambda step: step)
    y, h = torch.randn(5, 4).cfloat(), torch.randn(5, 4, 3).cfloat()
    frozen = type("Renamed", (GaBP,), {})(qam(4), 2, trainable=False)
    mapped = torch.vmap(lambda y, h: frozen(y, h, 0.5).llr)(y, h)
    with torch.autograd.forward_ad.dual_level():
        llr = frozen(torch.autograd.forward_ad.make_dual(y, y), h, 0.5).llr
        assert torch.autograd.forward_ad.unpack_dual(llr).tangent is not None
    compiled = configure(GaBP(qam(4)), compile=True)
    assert compiled(y, h, 0.5).llr.requires_grad
    assert not calls
    torch.testing.assert_close(frozen(y, h, 0.5).llr, mapped)
    with torch.inference_mode():
        compiled(y, h, 0.5)
    assert configure(GaBP(qam(4)), checkpointing=True)(y, h, 0.5).llr.requires_grad
    assert configure(compiled, backend="kernel")(y, h, 0.5).llr.requires_grad
    assert len(calls) == 4
    with pytest.raises(ValueError, match="gives no gradient in forward mode or under torch"):
        torch.vmap(lambda y, h: compiled(y, h, 0.5).llr)(y, h)
    shaped = MaximumLikelihood(Constellation(qam(4).points, trainable=True))
    assert shaped(y, h, 0.5).llr.requires_grad
    with pytest.raises(ValueError, match="gives no gradient for MaximumLikelihood"):
        configure(shaped, backend="kernel")(y, h, 0.5)
