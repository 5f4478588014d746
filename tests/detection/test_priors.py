import math

import numpy as np
import pytest
import torch

import torchicc
from torchicc import channels, links
from torchicc.channels.training_vectors import training_vectors
from torchicc.coding import LDPC
from torchicc.detection import (
    EP,
    BeamspacePrior,
    CovariancePrior,
    DataAidedEstimator,
    IndependentPrior,
    LMMSEEstimator,
    MixturePrior,
    fit_prior,
)
from torchicc.detection.gaussian_mixture import Mixture, conditional_mean, shrunk_covariance
from torchicc.modulation import qam

HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]


def randn(*shape, dtype=torch.cfloat):
    return torch.randn(shape, dtype=dtype, generator=torchicc.stream(0, str(shape)))


def vectors_of(channel, count, antennas, seed=0):
    return channel((count, antennas, 1), generator=torchicc.stream(seed, "vectors"))[..., 0]


def error_db(mean, h):
    return 10 * math.log10((mean - h).abs().square().mean().item())


def denoised_db(prior, h, noise_var=1.0):
    with torch.no_grad():
        return error_db(prior(h + noise_var**0.5 * randn(*h.shape), noise_var).mean, h)


def metrics(link, snr_db, blocks=64):
    draw = link.draw(torch.full((blocks,), snr_db), generator=torchicc.stream(0, "test"))
    with torch.no_grad():
        return {name: value.mean().item() for name, value in link(draw).metrics.items()}


@pytest.fixture(scope="module")
def mixture():
    prior = MixturePrior(16, 16, blend=BeamspacePrior())
    prior.fit(vectors_of(channels.Clustered(), 1500, 16))
    return prior


@pytest.mark.parametrize("dtype", [torch.cdouble, torch.double])
def test_the_conditional_mean_is_that_of_the_dense_covariances(dtype):
    bases = torch.linalg.qr(randn(3, 5, 2, dtype=dtype))[0]  # [C, N, R]
    variances = 1 + 3 * randn(3, 2, dtype=torch.double).abs()
    floors = torch.tensor([0.1, 0.5, 0.3]).double()
    logits = torch.tensor([0.0, 1.0, -1.0]).double()
    directions = bases.permute(2, 0, 1).cdouble()
    model = Mixture(directions, variances.T, floors, logits, torch.full((32,), 2.0).double())
    looks = randn(2, 5, dtype=dtype)
    noise = torch.tensor([0.4, 1.5]).double()[:, None, None, None]

    eye = torch.eye(5, dtype=dtype)
    low_rank = (bases * (variances - floors[:, None])[:, None]) @ bases.mH
    covariances = 2 * (low_rank + floors[:, None, None] * eye)
    inverse = torch.linalg.inv(covariances + noise * eye)  # [L, C, N, N]
    y = looks[:, None, :, None]
    likelihood = inverse.det().real.log() - (y.mH @ inverse @ y).real[..., 0, 0]
    weights = (logits + likelihood.sum(0) * (1 if dtype.is_complex else 0.5)).softmax(0)
    means = (covariances @ inverse @ y)[..., 0]
    mean = (weights[:, None] * means).sum(1)
    within = (covariances - covariances @ inverse @ covariances).diagonal(0, -2, -1).real
    variance = (weights * (within + (means - mean[:, None]).abs().square()).mean(-1)).sum(1)

    result = conditional_mean(model, looks[None], noise.view(1, 2, 1))
    torch.testing.assert_close(result.mean[0], mean)
    torch.testing.assert_close(result.error_var[0, :, 0], variance)


@pytest.mark.parametrize("make", [CovariancePrior, lambda n: MixturePrior(n, components=1)])
def test_one_component_gives_the_lmmse_estimate_of_the_whole_matrix(make):
    vectors = vectors_of(channels.Kronecker(0.9).double(), 500, 4)
    vectors = vectors / vectors.abs().square().mean().sqrt()
    prior = make(4).double()
    prior.fit(vectors)
    pilots, gain = links.pilot_sequences(2, 3), torch.tensor([1.0, 0.1]).double()
    y = randn(4, 3, dtype=torch.cdouble)
    estimate = LMMSEEstimator(prior=prior)(y, pilots, 0.5, gain=gain)

    covariance = torch.kron(gain.diag().cdouble(), shrunk_covariance(vectors))
    a = torch.kron(pilots.T.contiguous(), torch.eye(4).cdouble())
    w = covariance @ a.mH @ torch.linalg.inv(a @ covariance @ a.mH + 0.5 * torch.eye(12))
    torch.testing.assert_close(estimate.channel.T.flatten(), w @ y.T.flatten())
    error = (covariance - w @ a @ covariance).diagonal().real.view(2, 4).mean(1)
    torch.testing.assert_close(estimate.error_var[0], error)


@pytest.mark.parametrize("num_pilots", [2, 4])
@pytest.mark.parametrize("channel", [channels.PathLoss([0, 5, 20]), channels.Jakes(doppler=0.02)])
@pytest.mark.parametrize("estimator", [LMMSEEstimator, DataAidedEstimator])
def test_the_independent_prior_changes_nothing(estimator, channel, num_pilots):
    def run(prior):
        options = {"num_pilots": num_pilots, "estimator": estimator(prior=prior)}
        link = links.MIMOLink(3, 4, 5, detector=EP(qam(4), 2), channel=channel, **options).double()
        return link(link.draw(torch.full((4,), 8.0), generator=torchicc.stream(0, "test")))

    torch.testing.assert_close(run(IndependentPrior()), run(None), atol=1e-5, rtol=1e-5)


def test_clustered_gains_are_gaussian_with_their_covariances():
    channel = channels.Clustered(3, spread_deg=20).double()
    h, covariance = channel.draw_with_covariance((3000, 3, 1), generator=torchicc.stream(0, "h"))
    torch.testing.assert_close(h, channel((3000, 3, 1), generator=torchicc.stream(0, "h")))
    white = torch.linalg.solve(torch.linalg.cholesky(covariance[:, 0]), h)[..., 0]
    torch.testing.assert_close(white.T.cov(), torch.eye(3).cdouble(), atol=0.06, rtol=0)
    assert white.abs().pow(4).mean() == pytest.approx(2, abs=0.15)
    assert covariance.diagonal(0, -2, -1).real.sub(1).abs().max() < 1e-12


def test_a_cluster_at_broadside_has_the_correlation_of_a_laplace_spread():
    covariance = channels.Clustered(spread_deg=3, sector_deg=0).draw_with_covariance((8, 1))[1]
    expected = 1 / (1 + (math.pi * math.radians(3) * torch.arange(8)) ** 2 / 2)
    torch.testing.assert_close(covariance[0, 0].real, expected, atol=0.015, rtol=0)


@pytest.mark.slow
def test_the_mixture_lies_between_one_covariance_and_the_bound(mixture):
    channel = channels.Clustered()
    h, covariance = channel.draw_with_covariance((2000, 16, 1), generator=torchicc.stream(1, "h"))
    h, covariance = h[..., 0], covariance[:, 0]
    look = h + randn(*h.shape)
    bound = covariance @ torch.linalg.solve(covariance + torch.eye(16), look[..., None])
    one = CovariancePrior(16)
    one.fit(vectors_of(channel, 1500, 16))
    bound_db = error_db(bound[..., 0], h)
    assert bound_db < denoised_db(mixture, h) < bound_db + 2 < denoised_db(one, h)
    stated = mixture(look, 1.0).error_var.mean().item()
    assert 10 * math.log10(stated) == pytest.approx(denoised_db(mixture, h), abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 40, 1000])
def test_on_rayleigh_fading_the_mixture_shrinks_and_loses_under_a_tenth_of_a_decibel(count):
    prior = MixturePrior(8)
    report = prior.fit(vectors_of(channels.Rayleigh(), count, 8))
    h = vectors_of(channels.Rayleigh(), 4000, 8, seed=1)
    assert denoised_db(prior, h) < denoised_db(IndependentPrior(), h) + 0.1
    assert report.summary.startswith("1 of at most 64")
    assert (report.remark is None) == (count == 1000)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "columns"), [(1, 16), (4, 4), (2, 8), (8, 2)])
def test_beamspace_finds_the_layout_of_the_array(rows, columns):
    def planar(seed):
        vertical = vectors_of(channels.Clustered(), 200, rows, seed)
        horizontal = vectors_of(channels.Clustered(), 200, columns, seed + 1)
        return (vertical[:, :, None] * horizontal[:, None]).flatten(1)

    prior = BeamspacePrior(width=0.5)
    assert f"{rows} by {columns}" in prior.fit(planar(0)).summary
    assert prior.width().item() == pytest.approx(0.5)
    assert denoised_db(prior, planar(2)) < denoised_db(IndependentPrior(), planar(2)) - 1.5


@pytest.mark.parametrize("normalize", ["none", "matrix"])
def test_a_file_gives_each_training_vector_once_and_no_test_vector(tmp_path, normalize):
    stored = randn(50, 4)
    np.save(tmp_path / "h.npy", stored.numpy())
    options = {"axes": ["count", "antenna"], "users": "positions", "normalize": normalize}
    channel = channels.PathLoss([0, 30], channels.Recorded(tmp_path / "h.npy", **options))
    vectors = training_vectors(channel, (3, 4, 2), 500, torchicc.stream(0, "prior"))
    source = (vectors @ stored.mH / stored.norm(dim=1)).abs().argmax(1)
    assert sorted(source.tolist()) == list(range(40))
    assert source[-8:].min() == 32  # what a fit holds out is the end of the split
    assert vectors.abs().square().mean() == pytest.approx(1, abs=0.25)


LINKS = {
    "few pilots": lambda **more: links.MIMOLink(4, 16, 8, detector=EP(qam(4), 2), **more),
    "ICC": lambda **more: links.ICCLink(2, 16, 8, receiver=links.BlockReceiver(EP()), **more),
    "analog, coded": lambda **more: links.AnalogLink(2, 16, 7, code=LDPC(HAMMING), **more),
}


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [LMMSEEstimator, DataAidedEstimator])
@pytest.mark.parametrize("name", LINKS)
def test_the_mixture_lowers_the_channel_error_of_each_link(mixture, name, estimator):
    def error(prior):
        options = {"channel": channels.Clustered(), "estimator": estimator(prior=prior)}
        return metrics(LINKS[name](num_pilots=3, **options), -2.0)["channel_nmse"]

    assert error(mixture) < 0.6 * error(None)


@pytest.mark.slow
def test_it_follows_a_varying_channel_with_unequal_gains(mixture):
    def error(prior):
        clustered = channels.PathLoss([0, 10], channels.Clustered())
        channel = channels.TimeVarying(clustered, correlation=0.98)
        options = {"num_pilots": 2, "estimator": DataAidedEstimator(2, prior=prior)}
        link = links.MIMOLink(2, 16, 6, channel=channel, detector=EP(qam(4), 2), **options)
        return metrics(link, 0.0)["channel_nmse"]

    assert error(mixture) < 0.75 * error(None)


def test_a_prior_does_not_take_a_strong_user_for_a_weak_one(mixture):
    gain = torch.tensor([1.0, 1.0, 0.1, 0.01])
    h = channels.Clustered()((100, 16, 4), generator=torchicc.stream(0, "h")) * gain.sqrt()
    pilots = links.pilot_sequences(4, 1).cfloat()
    for prior in (mixture, mixture.blend):
        estimate = LMMSEEstimator(prior=prior)(h @ pilots + randn(100, 16, 1), pilots, 1, gain=gain)
        assert error_db(estimate.channel[..., 3], h[..., 3]) < -20 + 1  # as a guess of zero has


@pytest.mark.slow
def test_a_prior_does_not_spoil_tracking_at_a_high_snr(mixture):
    def error(prior):
        clustered = channels.PathLoss([0, 20], channels.Clustered())
        channel = channels.TimeVarying(clustered, correlation=0.98)
        options = {"num_pilots": 2, "estimator": DataAidedEstimator(2, prior=prior)}
        link = links.MIMOLink(2, 16, 6, channel=channel, detector=EP(qam(4), 3), **options)
        return metrics(link, 20.0)["channel_nmse"]

    assert error(mixture) < 1.2 * error(None)


def test_beamspace_admits_that_a_drowned_user_is_unknown():
    h = vectors_of(channels.Clustered(), 200, 16)
    mean, error_var = BeamspacePrior(threshold=3.3)(h + 20 * randn(*h.shape), 400.0)
    assert 10 * math.log10(error_var.mean().item()) == pytest.approx(error_db(mean, h), abs=1)


def test_a_prior_that_loses_on_held_out_vectors_stays_independent():
    vectors = torch.zeros(500, 4, dtype=torch.cfloat)
    vectors[:400, ::3] = randn(400, 2)
    vectors[400:, 2] = randn(100)
    prior = MixturePrior(4, 2)
    assert "on the last" in prior.fit(vectors).remark
    torch.testing.assert_close(prior(randn(3, 4), 0.1), IndependentPrior()(randn(3, 4), 0.1))


def test_a_blend_is_judged_on_vectors_that_it_has_not_seen():
    class Counting(IndependentPrior):
        def fit(self, vectors):
            self.count = len(vectors)

        def denoise(self, looks, noise_var):
            counts.append(self.count)
            return super().denoise(looks, noise_var)

    counts, blend = [], Counting()
    MixturePrior(4, 1, blend=blend).fit(randn(100, 4))
    assert counts == [80]
    assert blend.count == 100


def test_the_subcarriers_of_a_position_are_held_out_together(tmp_path, caplog):
    stored = torch.eye(8)[:, :, None] * (1 + randn(8, 1, 20))
    np.save(tmp_path / "h.npy", stored.numpy())
    options = {"axes": ["count", "antenna", "extra"], "users": "positions", "test_fraction": 0.1}
    channel = channels.Recorded(tmp_path / "h.npy", **options)
    positions = training_vectors(channel, (3, 8, 4), 500, torchicc.stream(0, "p")).abs().argmax(1)
    border = len(positions) * 4 // 5
    assert positions[:border].max() < positions[border:].min()
    assert "only 7 entries" in caplog.text


@pytest.mark.parametrize("noise_var", [0.0, 1e-5, 1e6])
def test_any_noise_gives_a_finite_estimate_and_none_gives_the_channel(mixture, noise_var):
    h = channels.Clustered()((5, 16, 2), generator=torchicc.stream(0, "h"))
    pilots = links.pilot_sequences(2, 2).cfloat()
    y = h @ pilots + noise_var**0.5 * randn(5, 16, 2)
    estimate = LMMSEEstimator(prior=mixture)(y, pilots, noise_var)
    limit = min(noise_var + 1e-6, 1.5)
    assert (estimate.channel - h).abs().square().mean() < limit
    assert estimate.error_var.mean() < limit


@pytest.mark.slow
def test_a_real_channel_stays_real():
    prior = MixturePrior(4, 2, blend=BeamspacePrior())
    options = {"channel": channels.RealGaussian(), "constellation": torchicc.modulation.pam(2)}
    link = links.MIMOLink(2, 4, 3, num_pilots=2, estimator=LMMSEEstimator(prior=prior), **options)
    fit_prior(link, count=500)
    plain = links.MIMOLink(2, 4, 3, num_pilots=2, **options)
    expected = metrics(plain, 5.0)["channel_nmse"]
    assert metrics(link, 5.0)["channel_nmse"] == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    prior = MixturePrior(4, 4, blend=BeamspacePrior()).double()
    prior.fit(vectors_of(channels.Clustered().double(), 200, 4))
    estimator, pilots = LMMSEEstimator(prior=prior), links.pilot_sequences(3, 2)
    names = [name for name, _ in estimator.named_parameters()]

    def estimate(y, *weights):
        weights = dict(zip(names, weights, strict=True))
        return torch.func.functional_call(estimator, weights, (y, pilots, 0.3))

    y = randn(4, 2, dtype=torch.cdouble).requires_grad_()
    assert torch.autograd.gradcheck(estimate, (y, *estimator.parameters()), fast_mode=True)


def test_a_fitted_prior_is_saved_with_its_link(mixture, tmp_path):
    options = {"channel": channels.Clustered(), "estimator": DataAidedEstimator(1, prior=mixture)}
    link = links.MIMOLink(2, 16, 4, num_pilots=2, **options)
    torchicc.save(link, tmp_path / "link.pt")
    assert metrics(torchicc.load(tmp_path / "link.pt"), 0.0) == metrics(link, 0.0)
    state = mixture.state_dict() | {"size": torch.tensor([16, 99])}
    with pytest.raises(ValueError, match="the prior's rank"):
        MixturePrior(16, 16, blend=BeamspacePrior()).load_state_dict(state)


class Shrink(torch.nn.Module):
    def forward(self, look, noise_var):
        gain = 1 / (1 + noise_var[:, None])
        return gain * look, (1 - gain).expand(look.shape)


class Forgetful(torch.nn.Module):
    def forward(self, look, noise_var):
        return look


def test_a_plain_module_serves_as_a_prior():
    arguments = randn(5, 4, 2), links.pilot_sequences(3, 2).cfloat(), 0.5
    expected = LMMSEEstimator()(*arguments)
    torch.testing.assert_close(LMMSEEstimator(prior=Shrink())(*arguments), expected)
    with pytest.raises(ValueError, match=r"must return \(mean, error_var\)"):
        LMMSEEstimator(prior=Forgetful())(*arguments)


def test_misuse_is_named(mixture):
    y, pilots = randn(16, 2), links.pilot_sequences(2, 2).cfloat()
    with pytest.warns(UserWarning, match="has not been fitted"):
        MixturePrior(16)(y.T, 1.0)
    with pytest.raises(ValueError, match="num_antennas=16, but the channel 2"):
        mixture(y, 1.0)
    with pytest.raises(ValueError, match="with a prior, gain must be"):
        LMMSEEstimator(prior=mixture)(y, pilots, 1.0, gain=torch.ones(16, 2))
    with pytest.raises(ValueError, match="hold does not combine"):
        LMMSEEstimator(hold=True, prior=mixture)
    with pytest.raises(TypeError, match="got the class"):
        LMMSEEstimator(prior=BeamspacePrior)
    with pytest.raises(ValueError, match="no prior with a method fit"):
        fit_prior(links.MIMOLink(2, 4, num_pilots=2))
    with pytest.raises(ValueError, match="not zero"):
        CovariancePrior(4).fit(torch.zeros(9, 4))
