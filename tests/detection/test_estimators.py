"""The estimators against closed forms, and bilinear GaBP against GaBP on the true channel."""

import pytest
import torch

from torchicc import stream
from torchicc.channels import Jakes, TappedDelayLine
from torchicc.detection import (
    BilinearGaBP,
    DataAidedEstimator,
    GaBP,
    LMMSEEstimator,
    LSEstimator,
)
from torchicc.detection.data_aided import reestimate
from torchicc.detection.pilot_observation import observe_pilots
from torchicc.execution import configure
from torchicc.links import Superposition, pilot_sequences
from torchicc.modulation import pam, qam
from torchicc.streams import integers, normal

DOUBLE = torch.empty(0, dtype=torch.float64)


def gaussian(*shape, name="", like=DOUBLE, real=False):
    return normal(shape, like, generator=stream(0, f"{name}{shape}"), real=real)


def squared(error, *axes):
    return error.abs().square().mean(axes)


def block(count, antennas, users, pilots, slots, noise_var, constellation=None, real=False):
    constellation, like = constellation or qam(4), torch.empty(0)
    h = gaussian(count, antennas, users, name="h", like=like, real=real)
    data = integers(constellation.order, (count, users, slots), like, generator=stream(0, "x"))
    known = pilot_sequences(users, pilots, real=real).to(h)
    points = constellation.points.real if real else constellation.points
    x = torch.cat((known.expand(count, -1, -1), points[data]), -1)
    noise = gaussian(count, antennas, pilots + slots, like=like, real=real)
    return h @ x + noise_var**0.5 * noise, known, h, data


@pytest.mark.parametrize("estimator", [LSEstimator(), LMMSEEstimator(), LMMSEEstimator(hold=True)])
def test_orthogonal_pilots_give_the_textbook_error_for_each_prior_gain(estimator):
    gain, noise, count = torch.tensor([[0.1, 1.0, 4.0], [2.0, 0.5, 0.02]]).double(), 2.0, 5
    h, pilots = gain.sqrt() * gaussian(8000, 2, 3), pilot_sequences(3, count)
    out = estimator(h @ pilots + noise**0.5 * gaussian(8000, 2, count), pilots, noise, gain=gain)
    least_squares = isinstance(estimator, LSEstimator)
    expected = 1 / (count / noise + (0 * gain if least_squares else 1 / gain))
    torch.testing.assert_close(out.error_var[0], expected)
    torch.testing.assert_close(squared(out.channel - h, 0), expected, rtol=0.05, atol=0)


def test_fewer_pilots_than_users_give_the_matrix_formula():
    y, pilots, gain = gaussian(4, 3), gaussian(5, 3), torch.linspace(0.2, 2, 5).double()
    covariance = torch.linalg.inv(pilots @ pilots.mH / 0.3 + torch.diag(1 / gain))
    out = LMMSEEstimator()(y, pilots, 0.3, gain=gain)
    torch.testing.assert_close(out.channel, y @ pilots.mH @ covariance / 0.3)
    torch.testing.assert_close(out.error_var, covariance.diagonal().real.expand(4, 5))


def kriging(y, x, noise, gain, correlation, slots, target):
    """E[h_target | y of `slots`] and its variance, from the covariance of the samples."""
    y, x = y[:, slots], x[:, slots]
    covariance = correlation[slots][:, slots] * ((x.T * gain) @ x.conj()) + torch.diag(noise[slots])
    cross = gain[:, None] * correlation[target, slots] * x.conj()
    weights = cross @ torch.linalg.inv(covariance)
    return y @ weights.T, gain - (weights * cross.conj()).sum(-1).real


@pytest.mark.parametrize("channel", [Jakes(doppler=0.01), TappedDelayLine([0, 0.03, 0.1])])
def test_interpolation_and_leaving_a_slot_out_equal_brute_force(channel):
    correlation, gain = channel.double().slot_correlation(20), torch.tensor([0.5, 2.0]).double()
    y, x, doubt = gaussian(3, 20), gaussian(2, 20), gaussian(2, 20, name="v").abs()
    doubt[:, :4] = 0
    noise = 0.2 + gain @ doubt
    alone = LMMSEEstimator()(y, x[:, :4], 0.2, gain=gain, correlation=correlation)
    whole, others, _ = reestimate(
        observe_pilots(y, x[:, :4], 0.2, gain, correlation), (x[:, 4:], doubt[:, 4:])
    )
    for t in (4, 11, 19):
        used = {0: range(4), 1: range(20), 2: [s for s in range(20) if s != t]}
        for index, found in enumerate((alone, whole, others)):
            mean, variance = kriging(y, x, noise, gain, correlation, list(used[index]), t)
            torch.testing.assert_close(found.channel[t - 4], mean, atol=1e-4, rtol=0)
            torch.testing.assert_close(found.error_var[t - 4, 0], variance, atol=1e-4, rtol=0)


@pytest.mark.parametrize("estimator", [LSEstimator(), LMMSEEstimator(), LMMSEEstimator(hold=True)])
def test_the_stated_error_is_the_true_one_on_a_moving_channel(estimator):
    channel, pilots = TappedDelayLine([0, 0.02, 0.05]).double(), pilot_sequences(2, 4)
    h = channel((4000, 12, 2, 2), generator=stream(0, "h"))
    y = torch.einsum("btnk,kt->bnt", h[:, :4], pilots) + 0.2 * gaussian(4000, 2, 4)
    y = torch.nn.functional.pad(y, (0, 8))
    out = estimator(y, pilots, 0.04, correlation=channel.slot_correlation(12))
    measured = squared(out.channel - h[:, 4:], 0, 2)
    torch.testing.assert_close(measured, out.error_var[0, :, 0], rtol=0.06, atol=0)


@pytest.mark.slow
def test_known_data_are_as_good_as_pilots():
    y, pilots, _, data = block(3, 4, 3, 2, 10, 0.1)
    x = qam(4).points[data]
    out = DataAidedEstimator(1)(y, pilots, 0.1, lambda *_: (x, torch.zeros(x.shape)))
    expected = LMMSEEstimator()(y, torch.cat((pilots.expand(3, -1, -1), x), -1), 0.1)
    torch.testing.assert_close(out[:2], tuple(expected))


@torch.no_grad()
@pytest.mark.parametrize(("constellation", "real"), [(qam(4), False), (pam(4), True)])
def test_with_many_pilots_bilinear_gabp_is_gabp_on_the_true_channel(constellation, real):
    gaps = []
    for count in (30, 3000):
        y, pilots, h, _ = block(8, 6, 3, count, 5, 1.0, constellation, real)
        exact = GaBP(constellation, 6, damping=0.7)(y[..., count:].mT, h[:, None], 1.0).llr
        found = BilinearGaBP(constellation, 6)(y, pilots, 1.0).llr.transpose(1, 2)
        gaps.append(((found - exact).norm() / exact.norm()).item())
    assert gaps[1] < 0.03 and gaps[1] < gaps[0] / 5


@torch.no_grad()
def test_bilinear_gabp_finds_what_too_few_pilots_cannot():
    y, pilots, h, data = block(16, 16, 8, 6, 58, 0.4)
    out = BilinearGaBP(qam(4))(y, pilots, 0.4)
    assert out.llr.shape == (16, 8, 58, 2) and (out.logits.argmax(-1) != data).float().mean() < 0.01
    assert squared(LMMSEEstimator()(y, pilots, 0.4).channel - h) > 0.25
    # With all 64 symbols known, the error would be 0.4/(64 − 8).
    assert 0.006 < squared(out.channel - h, 1, 2).median() < 0.01


@torch.no_grad()
def test_certain_priors_make_bilinear_gabp_the_linear_estimator_on_a_moving_channel():
    correlation = TappedDelayLine([0, 0.02]).double().slot_correlation(34)
    bits = integers(2, (2, 30, 2), DOUBLE, generator=stream(0, "bits"))
    x = qam(4).double().points[2 * bits[..., 0] + bits[..., 1]]
    y, pilots, gain = gaussian(3, 34), pilot_sequences(2, 4), gaussian(3, 2).abs() + 0.5
    known = {"gain": gain, "correlation": correlation}
    detector = BilinearGaBP(qam(4), 40).double()
    out = detector(y, pilots, 0.5, prior=torch.inf * (2.0 * bits - 1), **known)
    exact = DataAidedEstimator(1)(y, pilots, 0.5, lambda *_: (x, 0 * x.real), **known)
    torch.testing.assert_close(out.channel, exact.channel, atol=1e-4, rtol=0)


@torch.no_grad()
def test_the_unit_of_the_gains_changes_nothing_and_zero_noise_is_decoded():
    y, pilots, _, data = block(4, 8, 3, 3, 12, 0.0)
    for unit in (1.0, 1e-9):
        out = BilinearGaBP(qam(4))(unit * y, pilots, 0.0, gain=unit**2)
        assert torch.equal(out.logits.argmax(-1), data) and out.llr.isfinite().all()
        linear = LMMSEEstimator()(unit * y, pilots, 0.0, gain=unit**2)
        torch.testing.assert_close(out.channel / unit, linear.channel / unit, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_bilinear_gradients_are_exact():
    detector, points = BilinearGaBP(iterations=3).double(), Superposition().double().points()
    configure(detector, backend="tensor")
    inputs = gaussian(2, 5), gaussian(2, 2), torch.tensor(0.7).double(), points.detach()

    def call(*arguments):
        out = detector.block(*arguments)
        return out.llr, out.channel, out.computing_logits

    assert torch.autograd.gradcheck(call, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, p: LSEstimator()(y, p[:, :1], 1.0), "a pilot for each"),
        (lambda y, p: LSEstimator()(y, torch.ones(2, 3), 1.0), "independent"),
        (lambda y, p: LMMSEEstimator()(y[:, :2], p, 1.0), "pilots must be"),
        (lambda y, p: LMMSEEstimator()(y, p, 1.0, gain=torch.ones(3)), "gain must be"),
        (lambda y, p: LMMSEEstimator()(y, p, 1.0, gain=-1.0), "gain must be"),
        (lambda y, p: LMMSEEstimator()(y, p, 1.0, correlation=torch.eye(3)), "correlation must"),
        (lambda y, p: LMMSEEstimator()(y, p, 1.0, correlation=2 * torch.eye(5)), "diagonal"),
        (lambda y, p: LMMSEEstimator()(y, p, 1.0, correlation=2 * torch.eye(5) - 1), "definite"),
        (lambda y, p: BilinearGaBP(qam(4))(y[:, :3], p, 1.0), "data slot"),
        (lambda y, p: BilinearGaBP()(y, p, 1.0), "constellation"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(gaussian(4, 5), gaussian(2, 3))


def bilinear_by_edges(y, pilots, noise, points, damping, variance_damping, interference):
    """Two updates and a last belief of bilinear GaBP for one block, as loops over its edges.

    The gains have these two dampings, and the symbols none. The pilots are orthogonal.
    """
    (users, count), antennas = pilots.shape, len(y)
    data, prior = y[:, count:], 1 + count / noise
    shift = (y[:, :count] @ pilots.mH / noise)[..., None]
    shape = antennas, users, data.shape[1]
    h, h_var = (shift / prior).expand(shape), torch.full(shape, 1 / prior, dtype=torch.float64)
    x, x_var = torch.zeros_like(h), torch.ones_like(h_var)

    def others(values, axis):
        edges = range(shape[axis])
        sums = [sum(values.select(axis, j) for j in edges if j != i) for i in edges]
        return torch.stack(sums, axis)

    def cancelled():
        spread = h.abs() ** 2 * x_var + h_var * (x.abs() ** 2 + x_var)
        return data[:, None] - others(h * x, 1), noise + interference * others(spread, 1)

    for step in range(3):
        rest, variance = cancelled()
        match = h.conj() * rest / (variance + h_var)
        if step == 2:
            return (2 * (match.sum(0)[..., None] * points.conj()).real).log_softmax(-1)
        weights = (2 * (others(match, 0)[..., None] * points.conj()).real).softmax(-1)
        x = (weights * points).sum(-1)
        x_var = 1 - x.abs() ** 2
        rest, variance = cancelled()
        precision = prior + others(x.abs() ** 2 / (variance + x_var), 2)
        mean = (shift + others(x.conj() * rest / (variance + x_var), 2)) / precision
        h, h_var = h + damping * (mean - h), h_var + variance_damping * (1 / precision - h_var)


@pytest.mark.parametrize("backend", ["tensor", "kernel"])
@pytest.mark.parametrize("settings", [(0.4, 1.0, 1.0), (1.0, 0.3, 1.0), (1.0, 1.0, 2.5)])
def test_the_gains_dampings_and_the_interference_scale_equal_loops_over_edges(settings, backend):
    names = "channel_damping", "channel_variance_damping", "interference_scale"
    detector = BilinearGaBP(qam(4), 3, damping=1.0, **dict(zip(names, settings, strict=True)))
    detector = configure(detector.double(), backend=backend)
    pilots, y = pilot_sequences(3, 4), 2 * gaussian(5, 10)
    expected = bilinear_by_edges(y, pilots, 0.7, detector.constellation.points, *settings)
    torch.testing.assert_close(detector(y, pilots, 0.7).logits, expected, atol=1e-5, rtol=1e-5)
