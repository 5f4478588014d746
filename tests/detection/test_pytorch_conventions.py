"""Detectors and demappers under PyTorch's transforms, casts and extreme inputs."""

import io
import math

import numpy as np
import pytest
import torch

from torchicc import execution, limits
from torchicc.detection import (
    AMP,
    EP,
    LMMSE,
    BilinearGaBP,
    Detection,
    GaBP,
    KBest,
    MaximumLikelihood,
)
from torchicc.detection.pilot_observation import observe_pilots
from torchicc.execution import configure
from torchicc.modulation import Constellation, Demapper, bit_llr, psk, qam, symbol_logits

CLASSES = [LMMSE, GaBP, AMP, EP, MaximumLikelihood]
each_class = pytest.mark.parametrize("cls", CLASSES)
each_backend = pytest.mark.parametrize("backend", ["tensor", "auto"])


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def randn(*shape):
    return torch.randn(shape, dtype=torch.complex64)


def close(a, b):
    torch.testing.assert_close(a, b, atol=5e-3, rtol=5e-3)


@pytest.mark.parametrize("base", [GaBP, AMP, EP])
@pytest.mark.parametrize("subclass", [False, True])
def test_iterations_can_be_anything_up_to_the_built_count(base, subclass):
    cls = type("Mine", (base,), {"__module__": "mine"}) if subclass else base
    detector, y, h = cls(qam(4), 5, damping=[0.2, 0.3, 0.4, 0.5]), randn(3, 4), randn(3, 4, 3)
    full = detector(y, h, 0.3).llr
    detector.iterations = 3
    close(detector(y, h, 0.3).llr, base(qam(4), 3, damping=[0.2, 0.3])(y, h, 0.3).llr)
    detector.iterations = 5
    for value, message in [(20, "settings for 5 iterations.*iterations=20"), (0, "at least 1")]:
        with pytest.raises(ValueError, match=message):
            detector.iterations = value
    assert torch.equal(detector(y, h, 0.3).llr, full)


def test_other_settings_take_effect_or_are_refused():
    detector, y, h = GaBP(qam(4)), randn(4), randn(4, 3)
    detector.front_end = "svd"
    close(detector(y, h, 0.3).llr, GaBP(qam(4), front_end="svd")(y, h, 0.3).llr)
    for name, value in [("front_end", "lu"), ("variance_floor", 0.1), ("tied", True)]:
        with pytest.raises(ValueError, match=name):
            setattr(detector, name, value)


@pytest.mark.slow
@each_class
def test_autocast_numpy_and_the_default_device_change_nothing(cls):
    detector, y, h = configure(cls(qam(16)), backend="tensor"), randn(5, 4), randn(5, 4, 2)
    prior = torch.randn(5, 2, 4)
    expected = detector(y, h, 1e-3, prior=prior).llr
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(detector(y, h, 1e-3, prior=prior).llr, expected)
    found = detector(y.numpy(), h.numpy(), np.float32(1e-3), prior=prior.numpy())
    assert torch.equal(found.llr, expected)
    with torch.device("meta"):
        assert torch.equal(detector(y, h, 1e-3, prior=prior).llr, expected)
        assert cls(qam(2))(torch.ones(5, 4), torch.ones(4, 2), 0.1).llr.shape == (5, 2, 1)


def test_free_functions_ignore_autocast_and_take_numpy():
    llr = torch.randn(7, 4)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(bit_llr(symbol_logits(llr.numpy()).numpy()), llr)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_cast_to_half_precision_leaves_the_points(dtype):
    detector, y, h = LMMSE(psk(32)), randn(4), randn(4, 2)
    expected = detector(y, h, 0.01).llr
    close(detector.to(dtype)(y, h, 0.01).llr, expected)
    learned = EP(psk(32), 1).to(dtype)  # its one setting, 1, is exact in any precision
    close(learned(y, h, 0.01).llr, expected)
    assert torch.equal(detector.constellation.points, psk(32).points)
    with pytest.raises(TypeError, match="single or double precision"):
        detector(y.real.to(dtype), h, 0.01)


@each_class
@each_backend
def test_gains_of_any_scale_give_the_same_llrs(cls, backend):
    detector, y, h = configure(cls(qam(16)), backend=backend), randn(4), randn(4, 2)
    expected = detector(y, h, 0.3).llr
    scale = torch.tensor([1e-30, 1e-20, 1, 1e20, 1e30])[:, None]
    noise = 0.1 * scale[:, 0].double() ** 2
    found = detector(scale * y, scale[..., None] * h, noise, error_var=noise)
    close(found.llr, expected.expand(5, -1, -1))
    close(detector(1e20 * y, 1e20 * h, 0.3e40).llr, expected)
    close(detector(y, 1e-20 * h, 1.0).llr, torch.zeros(2, 4))


def test_the_demapper_at_any_scale():
    y = randn(9)
    close(Demapper(qam(2))(1e20 * y, 1e20)[:, 0], -4 * y.real)
    for scale in (1e-25, 1e25):
        close(Constellation([3 * scale, -3 * scale]).points, qam(2).points)
        demapper = Demapper(Constellation([scale, -scale], normalize=False))
        close(demapper(scale * y.real, scale**2)[:, 0], -2 * y.real)


def test_infinity_is_certainty():
    inf = math.inf
    logits = torch.tensor([[0, inf, 1, 2], [-inf, 0, -inf, -inf], [inf, inf, 0, 0], [-inf] * 4])
    for method in ("exact", "maxlog"):
        assert bit_llr(logits, method=method).tolist() == [[-inf, inf]] * 2 + [[-inf, 0], [0, 0]]
    assert symbol_logits(torch.tensor([-inf, inf])).exp().tolist() == [0, 1, 0, 0]


@each_class
@each_backend
def test_extrinsic_survives_an_infinite_prior(cls, backend):
    detector, y, h = configure(cls(qam(4)), backend=backend), randn(4), randn(4, 2)
    signs = torch.tensor([[1.0, -1], [-1, -1]])
    found = detector(y, h, 0.5, prior=math.inf * signs)
    close(found.extrinsic, detector(y, h, 0.5, prior=90 * signs).extrinsic)
    assert torch.equal(found.llr.sign(), signs)
    with pytest.raises(ValueError, match="prior must not hold NaN"):
        detector(y, h, 0.5, prior=math.nan * signs)


@each_backend
def test_sizes_that_cannot_fit_are_refused(backend, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 4e9)
    one = randn(1, 1)
    for detector, batch, antennas, users in [
        (EP(qam(4)), 1, 2, 100_000),
        (LMMSE(qam(4)), 1, 2, 100_000),
        (GaBP(qam(4)), 1, 30_000, 30_000),
        (AMP(qam(4)), 1, 30_000, 30_000),
        (GaBP(qam(4), front_end="qr"), 1, 2, 100_000),
        (GaBP(qam(4), front_end="svd"), 1, 30_000, 30_000),
        (GaBP(qam(2**14)), 100_000, 2, 2),
        (MaximumLikelihood(qam(4)), 1, 1, 100_000),
        (MaximumLikelihood(qam(4), max_candidates=2**70), 1, 2, 30),
    ]:
        y, h = one.expand(batch, antennas), one.expand(antennas, users)
        with pytest.raises(limits.TooLargeError):
            configure(detector, backend=backend)(y, h, 0.1)
    with pytest.raises(limits.TooLargeError, match="table of points"):
        GaBP().block(one, one, 0.1, one.expand(2**14, 2**14))
    with pytest.raises(limits.TooLargeError, match="demapping to 16384 points"):
        Demapper(qam(2**14))(one.expand(1, 10**6), 0.1)
    with pytest.raises(limits.TooLargeError, match=r"2\^40 points"):
        symbol_logits(torch.zeros(40))


@each_class
def test_vmap_over_the_noise(cls):
    detector, y, h, noise = cls(qam(16)), randn(4), randn(4, 2), torch.tensor([0.2, 0.5, 2])
    close(torch.vmap(lambda v: detector(y, h, v).llr)(noise), detector(y, h, noise).llr)


def test_vmap_over_the_mapper_and_the_demapper():
    c, bits, noise = qam(32), torch.randint(2, (3, 5)), torch.tensor([0.2, 0.5, 2])
    assert torch.equal(torch.vmap(c)(bits), c(bits))
    close(torch.vmap(Demapper(c))(c(bits), noise), Demapper(c)(c(bits), noise))


class OnlyLLRs(torch.nn.Module):
    def __init__(self, detector):
        super().__init__()
        self.detector = detector

    def forward(self, y, h, noise_var):
        return self.detector(y, h, noise_var).llr


def problems(cls, count):
    if cls is BilinearGaBP:
        return randn(count, 3, 5), randn(count, 2, 2), torch.rand(count) + 0.3
    return randn(count, 3), randn(count, 3, 2), torch.rand(count) + 0.3


def shallow(cls):
    if cls in (GaBP, AMP, EP, BilinearGaBP):
        return cls(qam(4), 2)
    return cls(qam(4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("cls", [*CLASSES, KBest, BilinearGaBP])
def test_a_trace_takes_any_batch(cls, monkeypatch):
    monkeypatch.setitem(execution._CHUNK, "cpu", 64)  # a trace must not keep its batch's chunks
    detector = OnlyLLRs(configure(shallow(cls), backend="tensor"))
    traced = torch.jit.trace(detector, problems(cls, 4), check_trace=False)
    inputs = problems(cls, 9)
    close(traced(*inputs), detector(*inputs))


@pytest.mark.slow
def test_the_arguments_of_an_estimator_compile_to_one_graph():
    torch.compiler.reset()
    compiled = torch.compile(observe_pilots, fullgraph=True, backend="eager")
    close(compiled(*problems(BilinearGaBP, 4), 0.7).gain, torch.full((4, 1, 2), 0.7))


@pytest.mark.slow
@torch.enable_grad()
def test_compiled_autograd_goes_through_the_kernels():
    detector = configure(shallow(GaBP), backend="kernel")
    y, h, noise_var = problems(GaBP, 4)
    y.requires_grad_()
    (expected,) = torch.autograd.grad(detector(y, h, noise_var).llr.sin().sum(), y)
    loss = detector(y, h, noise_var).llr.sin().sum()
    torch.compiler.reset()
    with torch._dynamo.compiled_autograd._enable(torch.compile(backend="eager", fullgraph=True)):
        loss.backward()
    close(y.grad, expected)


@pytest.mark.parametrize("cls", [GaBP, LMMSE, pytest.param(KBest, marks=pytest.mark.slow)])
def test_an_export_is_saved_and_takes_any_batch(cls):
    detector = GaBP(qam(4), 2) if cls is GaBP else cls(qam(4))
    example, batch = (randn(5, 3), randn(5, 3, 2), torch.rand(5)), torch.export.Dim("batch")
    program = torch.export.export(detector, example, dynamic_shapes=[{0: batch}] * 3)
    torch.export.save(program, file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    for count in (1, 9):
        inputs = randn(count, 3), randn(count, 3, 2), torch.rand(count) + 0.1
        found = loaded(*inputs)
        assert isinstance(found, Detection)
        close(found, detector(*inputs))


def test_repr_shows_sizes_options_and_values():
    shown = repr(GaBP(qam(16), 3, damping=[0.25, 0.75], front_end="qr"))
    assert all(part in shown for part in ("order=16", "iterations=3", "'qr'", "[0.25, 0.75]"))
