"""What every detector promises."""

import math

import pytest
import torch

from torchicc import detection
from torchicc.channels import add_noise
from torchicc.modulation import Demapper, psk, qam

CLASSES = [
    cls
    for cls in (getattr(detection, name) for name in detection.__all__)
    if isinstance(cls, type)
    and issubclass(cls, detection.Detector)
    and cls is not detection.Detector
]
pytestmark = pytest.mark.parametrize("cls", CLASSES)


def randn(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def test_batch_dimensions_broadcast(cls):
    detector, y, h = cls(qam(16)), randn(3, 1, 4), randn(2, 4, 2)
    noise = torch.tensor([0.2, 0.9]).double()
    out = detector(y, h, noise)
    assert out.llr.shape == (3, 2, 2, 4) and out.logits.shape == (3, 2, 2, 16)
    for whole, single in zip(out, detector(y[2, 0], h[1], 0.9), strict=True):
        torch.testing.assert_close(whole[2, 1], single)
    assert detector(y[:0], h, 0.1).llr.shape == (0, 2, 2, 4)


@pytest.mark.parametrize("c", [qam(4), qam(16), psk(8)], ids=repr)
def test_one_user_is_maximum_ratio_combining(cls, c):
    # AMP is exact only in the limit of many antennas.
    antennas, noise, tolerance = (4000, 700.0, 0.02) if cls is detection.AMP else (3, 0.7, 1e-5)
    y, h, prior = randn(5, antennas), randn(5, antennas, 1), torch.randn(5, 1, c.num_bits).double()
    gain = h.abs().square().sum(1)
    exact = Demapper(c)((h.conj() * y[..., None]).sum(1) / gain, noise / gain, prior=prior)
    out = cls(c)(y, h, noise, prior=prior)
    torch.testing.assert_close(out.llr, exact, atol=tolerance, rtol=tolerance)
    torch.testing.assert_close(out.extrinsic, exact - prior, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("c", [qam(4), qam(16), psk(8)], ids=repr)
def test_users_known_by_their_priors_are_cancelled(cls, c):
    bits, h = torch.randint(2, (6, 3, c.num_bits)), randn(6, 2, 3)
    x = c(bits).to(h.dtype)
    y = add_noise((h @ x[..., None])[..., 0], 0.5)
    prior = (2.0 * bits - 1) * math.inf
    prior[:, 0] = 0
    alone = cls(c)(y - (h[..., 1:] @ x[:, 1:, None])[..., 0], h[..., :1], 0.5).llr
    torch.testing.assert_close(
        cls(c)(y, h, 0.5, prior=prior).llr[:, :1], alone, atol=1e-3, rtol=1e-3
    )


def test_noise_covariance_is_whitening(cls):
    y, h, root = randn(4), randn(4, 2), randn(4, 4).tril(-1) + torch.eye(4)
    out = cls(qam(4))(root @ y, root @ h, 0.0, noise_cov=0.5 * root @ root.mH)
    torch.testing.assert_close(out.llr, cls(qam(4))(y, h, 0.5).llr)


def test_estimate_error_adds_to_the_noise(cls):
    detector, y, h = cls(qam(4)), randn(4), randn(4, 3)
    torch.testing.assert_close(detector(y, h, 0.2, error_var=0.1).llr, detector(y, h, 0.5).llr)


@pytest.mark.parametrize("gain", [1, 1e-12])
def test_estimate_error_grows_with_the_energy_of_the_points(cls, gain):
    y, h, points = gain * randn(4, 2), gain * randn(4, 3), 2 * qam(4).points[None]
    found = cls().block(y, h, 0.2 * gain**2, points, error_var=0.1 * gain**2)
    torch.testing.assert_close(found.llr, cls().block(y, h, 1.4 * gain**2, points).llr)


def test_the_scale_of_the_gains_does_not_matter(cls):
    detector, y, h = cls(qam(16)), randn(4).cfloat(), randn(4, 2).cfloat()
    tiny = detector(1e-7 * y, 1e-7 * h, 0.3e-14).llr
    torch.testing.assert_close(tiny, detector(y, h, 0.3).llr, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(("antennas", "users"), [(5, 2), (2, 3)])
def test_finite_from_minus_30_db_to_zero_noise(cls, dtype, antennas, users):
    c, noise = qam(16), torch.tensor([1e3, 1, 1e-3, 1e-9, 0]).repeat(8)
    detector, h = cls(c), randn(40, antennas, users).to(dtype)
    h[:5, :, 0], h[5:10, :, 0], h[10:15] = 0, h[5:10, :, 1], 0  # silent, collinear, absent
    x = c.points[torch.randint(16, (40, users, 1))].to(dtype)
    y = add_noise((h @ x)[..., 0], noise).requires_grad_()
    h.requires_grad_()
    out = detector(y, h, noise)
    (out.llr.tanh().sum() + out.variance.sum() + out.mean.real.sum()).backward()
    with torch.no_grad():
        inferred = detector(y, h, noise)
    gradients = [y.grad, h.grad, *(p.grad for p in detector.parameters())]
    assert all(tensor.isfinite().all() for tensor in (*out, *inferred, *gradients))
    assert (out.variance >= 0).all() and (inferred.variance >= 0).all()


def test_gradcheck_of_the_inputs(cls):
    detector = cls(qam(4))
    inputs = randn(3), randn(3, 2), torch.tensor(0.8).double()
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(lambda *a: detector(*a).llr, inputs, fast_mode=True)


def test_bad_input(cls):
    detector, y, h = cls(qam(4)), randn(3, 4), randn(3, 4, 2)
    for arguments, options, message in [
        ((y, h.mT, 0.1), {}, "y has 4 antennas but h has 2"),
        ((y.real, h, 0.1), {}, "y must be a complex"),
        ((y, h[:2], 0.1), {}, r"broadcast, got y \[3\], h \[2\]"),
        ((y, h, torch.tensor(-1.0)), {}, "noise_var must be finite and at least 0"),
        ((y, h, 0.1), {"prior": torch.zeros(3, 2)}, r"prior must have shape \[..., 2, 2\]"),
        ((y, h, 0.1), {"noise_cov": randn(4, 4)}, "Hermitian"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            detector(*arguments, **options)
