"""Real channels and constellations of odd order, as tensor ops and as kernels."""

import itertools

import pytest
import torch

from torchicc.detection import AMP, EP, LMMSE, GaBP, MaximumLikelihood
from torchicc.execution import configure
from torchicc.modulation import Constellation, pam, qam

CLASSES = [LMMSE, GaBP, AMP, EP, MaximumLikelihood]
pytestmark = pytest.mark.parametrize("backend", ["tensor", "auto"])


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def close(a, b):
    torch.testing.assert_close(a, b, atol=3e-3, rtol=3e-3)


@pytest.mark.parametrize("cls", [LMMSE, GaBP, EP, MaximumLikelihood])
def test_bpsk_has_the_textbook_llr(cls, backend):
    detector, y = configure(cls(qam(2)), backend=backend), torch.randn(9, 1, dtype=torch.cfloat)
    close(detector(y.real, torch.ones(1, 1), 0.4).llr[..., 0], -2 * y.real / 0.4)
    close(detector(y, torch.ones(1, 1), 0.4).llr[..., 0], -4 * y.real / 0.4)


@pytest.mark.parametrize("c", [pam(4), Constellation([0, 1])], ids=repr)
def test_the_exact_posterior_is_brute_force(c, backend):
    y, h, root = torch.randn(3), torch.randn(3, 2), torch.randn(3, 3)
    precision, levels = (root @ root.T + (0.3 + 2 * 0.1) * torch.eye(3)).inverse(), c.points.real
    misses = torch.stack([y - h @ torch.stack(x) for x in itertools.product(levels, repeat=2)])
    joint = (-((misses @ precision) * misses).sum(-1) / 2).softmax(0).view(c.order, -1)
    marginals = torch.stack((joint.sum(1), joint.sum(0)))
    detector = configure(MaximumLikelihood(c), backend=backend)
    out = detector(y, h, 0.3, noise_cov=root @ root.T, error_var=0.1)
    close(out.logits.exp(), marginals)
    close(out.mean, marginals @ levels)


def test_lmmse_is_the_real_one(backend):
    y, h = torch.randn(4), torch.randn(4, 3)
    w = h.T @ (h @ h.T + 0.3 * torch.eye(4)).inverse()
    bias = (w @ h).diagonal()[:, None]
    logits = -((w @ y)[:, None] / bias - pam(4).points.real).square() / (2 * (1 / bias - 1))
    close(configure(LMMSE(pam(4)), backend=backend)(y, h, 0.3).logits, logits.log_softmax(-1))


@pytest.mark.parametrize(
    ("cls", "options"),
    [(cls, {}) for cls in CLASSES]
    + [(GaBP, {"front_end": "qr"}), (GaBP, {"variance_floor": 0.1}), (AMP, {"variance_floor": 1})],
)
def test_a_real_channel_is_one_axis_of_square_qam(cls, options, backend):
    real, square = (configure(cls(c, **options), backend=backend) for c in (pam(4), qam(16)))
    y, h, prior = torch.randn(5, 6), torch.randn(5, 6, 2), torch.randn(5, 2, 2)
    twice = torch.complex(y, y) / 2**0.5
    axis = square(twice, h, 0.7, prior=prior.repeat_interleave(2, -1)).llr[..., ::2]
    close(real(y, h, 0.7, prior=prior).llr, axis)
    block = real.block(y[..., None], h, 0.7, pam(4).points.real[None], prior=prior[:, :, None])
    close(block.llr[:, :, 0], axis)


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize("order", [2, 8, 32, 128])
def test_odd_orders_are_detected(cls, order, backend):
    c, h = qam(order), torch.randn(6, 200, 2, dtype=torch.cfloat)
    bits = torch.randint(2, (6, 2, c.num_bits))
    out = configure(cls(c), backend=backend)((h @ c(bits)[..., None])[..., 0], h, 0.02)
    assert torch.equal(out.llr > 0, bits == 1)


def test_a_real_y_needs_real_points(backend):
    y, h, detector = torch.randn(3), torch.randn(3, 2), configure(EP(qam(4)), backend=backend)
    with pytest.raises(TypeError, match=r"constellation is complex.*pam"):
        detector(y, h, 0.1)
    with pytest.raises(TypeError, match="give real points"):
        detector.block(y[:, None], h, 0.1, qam(4).points[None])
