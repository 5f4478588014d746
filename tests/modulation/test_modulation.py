import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, ndtr

from torchicc.channels import Rayleigh, add_noise
from torchicc.detection import LMMSE
from torchicc.modulation import Constellation, Demapper, bit_llr, pam, psk, qam, symbol_logits
from torchicc.modulation.constellation import qam_grid
from torchicc.simulation import Tally


def test_labels_follow_ts_38_211():
    c = qam(64)
    s = 1 - 2 * c.labels
    re = s[:, 0] * (4 - s[:, 2] * (2 - s[:, 4]))
    im = s[:, 1] * (4 - s[:, 3] * (2 - s[:, 5]))
    torch.testing.assert_close(c.points, (re + 1j * im) / math.sqrt(42))
    torch.testing.assert_close(c(c.labels), c.points)


@pytest.mark.parametrize(
    "c", [*map(qam, (2, 4, 8, 16, 1024)), pam(8), psk(2), psk(8), psk(32)], ids=repr
)
def test_unit_energy_and_neighbours_differ_in_one_bit(c):
    assert c.points.abs().square().mean().item() == pytest.approx(1, abs=1e-6)
    distance = (c.points[:, None] - c.points).abs() + 9 * torch.eye(c.order)
    a, b = (distance < 1.01 * distance.min()).nonzero().T
    assert ((c.labels[a] != c.labels[b]).sum(-1) == 1).all()


@pytest.mark.parametrize("order", [32, 128, 512])
def test_a_cross_has_the_energy_and_the_gray_penalty_of_smith(order):
    c = qam(order).double()
    distance = (c.points[:, None] - c.points).abs() + 9 * torch.eye(order)
    assert distance.min().item() ** 2 == pytest.approx(6 / (31 * order / 32 - 1))
    near, flips = distance < 1.01 * distance.min(), (c.labels[:, None] != c.labels).sum(-1)
    penalty = 7 / 6 if order == 32 else 1 + (2 * order) ** -0.5 + 1 / (3 * order)
    assert ((near * flips).sum(1) / near.sum(1)).mean().item() == pytest.approx(penalty)


def test_is_real_follows_the_points():
    assert all(c.is_real for c in (qam(2), pam(8), psk(2), Constellation([0, 1])))
    assert not any(c.is_real for c in (qam(4), qam(8), psk(2, phase=0.01)))
    learned = Constellation([1, -1], trainable=True)
    learned.pairs.data[0, 1] = 0.1
    assert not learned.is_real


def test_bpsk_has_the_textbook_llr_in_both_channels():
    y, demapper = torch.randn(9, dtype=torch.complex128), Demapper(qam(2))
    torch.testing.assert_close(demapper(y, 0.3)[:, 0], -4 * y.real / 0.3)
    torch.testing.assert_close(demapper(y.real, 0.3)[:, 0], -2 * y.real / 0.3)


def closed_form_ber(order, snr, fading):
    """Cho and Yoon's sum for Gray QAM, with each Q averaged over Rayleigh fading if asked."""
    side, total = math.isqrt(order), 0.0
    for k in range(1, side.bit_length()):
        for i in range(side - side // 2**k):
            turn = i * 2 ** (k - 1) / side
            weight = (-1) ** math.floor(turn) * (2 ** (k - 1) - math.floor(turn + 0.5))
            g = (2 * i + 1) ** 2 * 1.5 * snr / (order - 1)
            tail = (1 - math.sqrt(g / (1 + g))) / 2 if fading else ndtr(-math.sqrt(2 * g))
            total += 2 * weight * tail / side
    return total / math.log2(side)


@pytest.mark.slow
@pytest.mark.parametrize("fading", [False, True])
@pytest.mark.parametrize(("order", "snr_db"), [(4, 6), (16, 12), (64, 18)])
def test_qam_matches_the_closed_form(order, snr_db, fading):
    c, noise_var = qam(order), 10 ** (-snr_db / 10)
    bits = torch.randint(2, (100_000, c.num_bits))
    h = Rayleigh()((len(bits), 1, 1)).flatten() if fading else torch.ones(len(bits)) + 0j
    y = add_noise(h * c(bits), noise_var)
    llr = Demapper(c, method="maxlog")(y / h, noise_var / h.abs().square())
    value, low, high = Tally.of("ber", ((llr > 0) != bits).float().mean(-1)).estimate("ber")
    assert abs(value - closed_form_ber(order, 1 / noise_var, fading)) < high - low


@pytest.mark.parametrize("c", [qam(16), psk(8), Constellation([0, 1, 2j, 3 - 1j])], ids=repr)
@pytest.mark.parametrize(("method", "reduce"), [("exact", logsumexp), ("maxlog", np.max)])
def test_demapper_equals_brute_force(c, method, reduce):
    y, prior = torch.randn(7, dtype=torch.complex128), torch.randn(7, c.num_bits).double()
    points, labels = c.double().points.numpy(), c.labels.numpy()
    metric = -(abs(y.numpy()[:, None] - points) ** 2) / 0.3 + prior.numpy() @ labels.T
    expected = [reduce(metric[:, b == 1], 1) - reduce(metric[:, b == 0], 1) for b in labels.T]
    found = Demapper(c, method=method)(y, 0.3, prior=prior)
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-9)


def test_demapper_and_detector_mean_the_same_by_noise_and_sign():
    y = torch.randn(9, dtype=torch.complex128)
    detected = LMMSE(qam(16))(y[:, None], torch.ones(1, 1) + 0j, 0.4).llr[:, 0]
    torch.testing.assert_close(detected, Demapper(qam(16))(y, 0.4))


def test_zero_noise_and_certain_priors_stay_finite():
    c = qam(16)
    llr = Demapper(c)(c.points, 0.0, prior=(2 * c.labels - 1) * math.inf)
    assert llr.isfinite().all() and torch.equal(llr > 0, c.labels == 1)


def test_logits_and_llrs_invert_each_other():
    llr = torch.randn(5, 4)
    torch.testing.assert_close(bit_llr(symbol_logits(llr)), llr)


def test_precision_follows_to():
    points = qam(16).to(torch.float64).points
    assert points.dtype == torch.complex128
    assert points[0].item() == pytest.approx((1 + 1j) / math.sqrt(10), abs=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qam_grid(8), "power of 4.*8"),
        (lambda: qam(12), "power of 2.*12"),
        (lambda: Demapper(qam(4))(torch.ones(2), 1), "must be a complex.*pam"),
        (lambda: qam(4.5), "order must be an integer"),
        (lambda: psk(6), "power of 2.*6"),
        (lambda: Constellation([1, 2, 3]), "power of two.*3"),
        (lambda: Constellation([1, math.nan]), "finite"),
        (lambda: qam(4)(torch.tensor([0, 2])), "only 0 and 1"),
        (lambda: Demapper(qam(4), method="app"), "exact, maxlog"),
        (lambda: Demapper(qam(4))(torch.ones(2) + 0j, -1), "noise_var.*-1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
