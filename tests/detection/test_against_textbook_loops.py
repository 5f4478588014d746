"""Each detector against its definition, written as plain NumPy loops."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import log_softmax, logsumexp, softmax

from torchicc.detection import AMP, EP, LMMSE, GaBP, MaximumLikelihood
from torchicc.detection.front_ends import FRONT_ENDS
from torchicc.detection.problem import Problem
from torchicc.modulation import psk, qam


def randn(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def edge_gabp(y, h, noise, table, damping, variance_damping, scales):
    """Block GaBP on `y [N, T]`, `table [S, V]`; returns joint log-posteriors `[K, T, S, V]`."""
    (antennas, slots), users = y.shape, h.shape[1]
    mean = np.full((antennas, users, slots), table.mean())
    variance = np.full(mean.shape, table.var())
    for scale in scales:
        like = np.zeros((*mean.shape, *table.shape))
        for n, k, t in np.ndindex(mean.shape):
            others = np.arange(users) != k
            rest = y[n, t] - h[n, others] @ mean[n, others, t]
            spread = noise + abs(h[n, others]) ** 2 @ variance[n, others, t]
            like[n, k, t] = -scale * abs(rest - h[n, k] * table) ** 2 / spread
        evidence = logsumexp(like.sum(0), -1, keepdims=True)
        joint = like.sum(0) + evidence.sum(1, keepdims=True) - evidence
        weights = softmax(joint - like, (-2, -1))
        new = (weights * table).sum((-2, -1))
        new_variance = (weights * abs(table) ** 2).sum((-2, -1)) - abs(new) ** 2
        mean = mean + damping * (new - mean)
        variance = variance + variance_damping * (new_variance - variance)
    return log_softmax(joint, (-2, -1))


def small_gabp(constellation=None):
    options = {"damping": 0.7, "variance_damping": 0.4, "belief_scale": [0.5, 0.8, 1.1]}
    return GaBP(constellation, 3, **options).double()


@pytest.mark.parametrize("c", [qam(4), qam(16), psk(8)], ids=repr)
def test_gabp(c):
    y, h, detector = randn(4), randn(4, 3), small_gabp(c)
    table = c.points.numpy()[None]
    expected = edge_gabp(y.numpy()[:, None], h.numpy(), 0.5, table, 0.7, 0.4, [0.5, 0.8, 1.1])
    out = detector(y, h, 0.5)
    np.testing.assert_allclose(out.logits.detach(), expected[:, 0, 0], atol=1e-5)
    mean = np.exp(expected[:, 0, 0]) @ table[0]
    np.testing.assert_allclose(out.mean.detach(), mean, atol=1e-5)
    variance = np.exp(expected[:, 0, 0]) @ abs(table[0]) ** 2 - abs(mean) ** 2
    np.testing.assert_allclose(out.variance.detach(), variance, atol=1e-5)


def test_block_gabp():
    y, h, table = randn(4, 3), randn(4, 2), randn(3, 4)
    joint = edge_gabp(y.numpy(), h.numpy(), 0.5, table.numpy(), 0.7, 0.4, [0.5, 0.8, 1.1])
    out = small_gabp().block(y, h, 0.5, table)
    np.testing.assert_allclose(out.logits.detach(), logsumexp(joint, 2), atol=1e-5)
    np.testing.assert_allclose(out.computing_logits.detach(), logsumexp(joint[:, 0], 2), atol=1e-5)


@pytest.mark.parametrize("users", [2, 6])
def test_lmmse(users):
    c, y, h = qam(16).double(), randn(4), randn(4, users)
    w = h.mH @ torch.linalg.inv(h @ h.mH + 0.3 * torch.eye(4).double())
    bias = (w @ h).diagonal().real[:, None]
    logits = -((w @ y)[:, None] / bias - c.points).abs().square() / (1 / bias - 1)
    torch.testing.assert_close(LMMSE(c)(y, h, 0.3).logits, logits.log_softmax(-1))


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_exact_block_posterior(shared):
    users, slots = 3, 2
    y, h = randn(2, slots), randn(1 if shared else slots, 2, users)
    table = randn(1, 1, 2, 2) if shared else randn(users, slots, 2, 2)
    prior, full = torch.randn(users, slots, 1).double(), table.expand(users, slots, 2, 2)
    data, computing = torch.zeros(users, slots, 2).double(), torch.zeros(users, 2).double()
    k, t = torch.arange(users)[:, None], torch.arange(slots)
    for choice in itertools.product(range(2), repeat=users * (1 + slots)):
        s, v = torch.tensor(choice).view(users, -1).split([1, slots], 1)
        distance = (y.T - (h @ full[k, t, s, v].T[..., None])[..., 0]).abs().square().sum()
        weight = (-distance / 0.8 + (prior[..., 0] * v).sum()).exp()
        data[k, t, v] += weight
        computing[k, s] += weight
    out = MaximumLikelihood().block(y, h, 0.8, table, per_slot=True, prior=prior)
    torch.testing.assert_close(out.logits, data.log().log_softmax(-1))
    torch.testing.assert_close(out.computing_logits, computing.log().log_softmax(-1))


def test_a_search_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match=r"16\^40.*GaBP or EP"):
        MaximumLikelihood(qam(16))(randn(40), randn(40, 40), 0.1)


def test_ep():
    c, y, h = qam(16).double(), randn(4).numpy(), randn(4, 3).numpy()
    real_h, real_y = np.block([[h.real, -h.imag], [h.imag, h.real]]), np.r_[y.real, y.imag]
    levels, precision, shift = np.unique(c.points.real), np.full(6, 2.0), np.zeros(6)
    for _ in range(5):
        covariance = np.linalg.inv(real_h.T @ real_h / 0.15 + np.diag(precision))
        mean = covariance @ (real_h.T @ real_y / 0.15 + shift)
        spread = 1 / (1 / covariance.diagonal() - precision)
        centre = spread * (mean / covariance.diagonal() - shift)
        weights = softmax(-((centre[:, None] - levels) ** 2) / (2 * spread[:, None]), 1)
        variance = weights @ levels**2 - (weights @ levels) ** 2 + 1e-6
        step = 0.25 * (variance < spread)
        precision = precision + step * (1 / variance - 1 / spread - precision)
        shift = shift + step * (weights @ levels / variance - centre / spread - shift)
    points = np.repeat([c.points.real, c.points.imag], 3, 0)
    logits = (-((centre[:, None] - points) ** 2) / (2 * spread[:, None])).reshape(2, 3, 16).sum(0)
    out = EP(c, 5, damping=0.25)(torch.tensor(y), torch.tensor(h), 0.3)
    np.testing.assert_allclose(out.logits.detach(), log_softmax(logits, 1), atol=1e-3, rtol=1e-4)


def test_amp_approaches_gabp_in_a_large_system():
    c, h = qam(4), randn(4, 200, 150)
    y = (h @ c.points[torch.randint(4, (4, 150, 1))].to(h))[..., 0] + 6 * randn(4, 200)
    options = {"damping": 0.7, "belief_scale": 0.9, "variance_floor": 0.02}
    edges, nodes = (cls(c, 6, **options)(y, h, 36.0).llr for cls in (GaBP, AMP))
    assert (edges - nodes).norm() < 0.05 * edges.norm()


@pytest.mark.parametrize("front_end", ["qr", "svd"])
@pytest.mark.parametrize("size", [(5, 3), (3, 5)])
def test_a_front_end_leaves_the_exact_posterior_unchanged(front_end, size):
    y, h = randn(2, 1, size[0]), randn(2, 1, *size)
    turned = FRONT_ENDS[front_end](Problem(y, h, torch.ones(2)))
    exact = MaximumLikelihood(qam(4))
    torch.testing.assert_close(exact(*turned[:2], 0.5).llr, exact(y, h, 0.5).llr)


@pytest.mark.parametrize("front_end", ["qr", "svd"])
def test_a_front_end_copes_with_singular_channels_at_zero_noise(front_end):
    h = randn(300, 4, 3).cfloat()
    h[:100, :, 0], h[100:200, :, 0], h[200:210] = 0, h[100:200, :, 1], 0
    y = h.requires_grad_() @ qam(4).points[:3]
    llr = GaBP(qam(4), front_end=front_end)(y, h, 0.0).llr
    llr.tanh().sum().backward()
    assert llr.isfinite().all() and h.grad.isfinite().all()
