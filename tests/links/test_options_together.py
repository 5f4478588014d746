"""Two options together give the number of a closed form, or of the same model built otherwise."""

import math
import warnings

import pytest
import torch
from scipy import stats

from torchicc import stream
from torchicc.aircomp import FullPower, TruncatedInversion, Unaligned
from torchicc.channels import (
    Channel,
    Jakes,
    PathLoss,
    Rayleigh,
    RealGaussian,
    TappedDelayLine,
    TimeVarying,
    estimate_channel,
)
from torchicc.coding import SignalCode
from torchicc.detection import (
    EP,
    BilinearGaBP,
    DataAidedEstimator,
    LMMSEEstimator,
    LSEstimator,
)
from torchicc.links import (
    AirCompLink,
    AnalogLink,
    CoherentVote,
    ComputeForwardLink,
    ICCLink,
    MIMOLink,
    NonCoherentVote,
    Superposition,
    TwoStageReceiver,
)
from torchicc.links.compute_forward import select_equations
from torchicc.modulation import qam
from torchicc.streams import normal


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def draw(link, snr_db, blocks):
    return link.draw(torch.full((blocks,), float(snr_db)), generator=stream(0, "test"))


def agrees(samples, expected):
    return abs(samples.mean() - expected) < 4 * samples.std() / math.sqrt(samples.numel())


def lmmse_error(link, blocks):
    """The least MSE of the sum, from the mean of a block's slots with the data taken off."""
    split, slots = link.transmitter.split().item(), link.num_slots
    h, leak = blocks.propagation.estimate[:, 0], link.estimate_error * link.num_users
    noise = leak * split + (blocks.propagation.noise_var + leak * (1 - split)) / slots
    precision = torch.eye(link.num_users) + split * h.mH @ h / noise[:, None, None]
    return torch.linalg.inv(precision).sum((1, 2)).real.mean()


@pytest.mark.slow
def test_a_held_values_leak_does_not_average_out_over_a_long_block():
    link = AnalogLink(8, 8, 324, estimate_error=0.05, known_data=True)
    link.receiver.detector.iterations = 1  # the data are known
    blocks = draw(link, 30, 600)
    assert lmmse_error(link, blocks) == pytest.approx(1.63, rel=0.1)
    assert agrees(link(blocks).metrics["mse"], lmmse_error(link, blocks))


def test_the_discrete_links_combiner_allows_for_that_leak_too():
    """With this split the data are safe, and the computing symbols have the power 1/2."""
    ends = {"transmitter": Superposition(split=0.01), "receiver": TwoStageReceiver(EP(qam(4), 3))}
    link = ICCLink(4, 4, 400, estimate_error=0.01, **ends)
    blocks = draw(link, 40, 300)
    outcome = link(blocks)
    safe = outcome.metrics["ber"] < 1e-3
    blocks = blocks._replace(propagation=type(blocks.propagation)(*(x[safe] for x in blocks[0])))
    assert agrees(outcome.metrics["mse"][safe], lmmse_error(link, blocks) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("channel", [Rayleigh(), Jakes(doppler=0), TappedDelayLine([0.0])])
def test_a_channel_that_stands_still_keeps_its_estimates_error(channel):
    link = AnalogLink(4, 16, 64, estimate_error=0.05, known_data=True, channel=channel)
    link.receiver.detector.iterations = 1
    link.cancel_values = True  # whose combiner takes a time linear in the slots
    blocks = draw(link, 30, 300)
    assert lmmse_error(link, blocks) == pytest.approx(0.07, rel=0.2)
    assert agrees(link(blocks).metrics["mse"], lmmse_error(link, blocks))


@pytest.mark.parametrize("channel", [Jakes(doppler=0.08), TappedDelayLine([0, 0.1])])
def test_an_estimates_error_changes_as_the_channel_does(channel):
    link = MIMOLink(2, 8, 6, estimate_error=0.3, channel=channel)
    h, estimate, *_ = draw(link, 0, 2000).propagation
    error, estimate = (x.transpose(0, 1).flatten(1) for x in (h - estimate, estimate))
    covariance = error @ error.mH / error.shape[1]
    torch.testing.assert_close(covariance, 0.3 * channel.slot_correlation(6), atol=0.01, rtol=0)
    assert (error @ estimate.mH / error.shape[1]).abs().max() < 0.01
    with pytest.raises(ValueError, match=r"correlation must be \[T, T\]"):
        estimate_channel(h, 0.1, correlation=torch.eye(5))


@pytest.mark.parametrize("split", [0.02, 0.1, 0.7])
def test_a_threshold_silences_the_same_users_beside_data_as_alone(split):
    precoder = TruncatedInversion(threshold=0.1)
    link = AnalogLink(20, 1, transmitter=Superposition(split=split), precoder=precoder)
    h = Rayleigh()((500, 1, 20), generator=stream(0, "test"))
    alone = AirCompLink(20, precoder=precoder).precode(h, 0.01).coefficients
    torch.testing.assert_close(link.precode(h, 0.01), alone)
    assert agrees((alone == 0).float(), 1 - math.exp(-0.1))


def test_no_decision_is_as_good_as_a_coin():
    link = CoherentVote(21, precoder=TruncatedInversion())
    assert 0.48 < link(draw(link, -15, 2000)).metrics["ber"].mean() <= 0.5


@pytest.mark.parametrize("kind", [CoherentVote, NonCoherentVote])
@pytest.mark.parametrize("users", [2, 20, 21])
def test_a_vote_in_pure_noise_is_a_coin_for_any_number_of_users(kind, users):
    link = kind(users)
    assert agrees(link(draw(link, -80, 8000)).metrics["ber"], 0.5)


def test_an_even_number_of_votes_is_binomial_without_its_ties():
    votes = draw(CoherentVote(6), 0, 20000).values[..., 0]
    expected = stats.binom.pmf(range(7), 6, 0.5) * [1, 1, 1, 0, 1, 1, 1]
    counts = (votes > 0).sum(1).bincount(minlength=7) / len(votes)
    assert counts.tolist() == pytest.approx(expected / expected.sum(), abs=0.012)
    assert counts[3] == 0 and votes.mean(0).abs().max() < 0.03


def received(estimator=None, **options):
    link = MIMOLink(4, 8, 8, num_pilots=4, estimator=estimator, **options)
    blocks = draw(link, 12, 200)
    y, _, noise_var = link.propagate(link.transmit(link.bits_of(blocks)), blocks.propagation)
    return link, y, noise_var


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1e6])
def test_least_squares_needs_no_prior_at_any_scale(scale):
    link, y, noise_var = received(LSEstimator())
    with warnings.catch_warnings(action="error"):
        llr = link.receive(scale * y, noise_var=scale**2 * noise_var).llr
    torch.testing.assert_close(llr, link.receive(y, noise_var=noise_var).llr, atol=0.05, rtol=0.01)


@pytest.mark.parametrize("scale", [1e-6, 0.1, 10, 1e6])
@pytest.mark.parametrize(
    "options",
    [
        {"estimator": LMMSEEstimator()},
        {"estimator": DataAidedEstimator(1)},
        {"estimator": LSEstimator(), "channel": Jakes()},
        {"detector": BilinearGaBP(qam(4), 2)},
    ],
)
def test_an_estimator_says_that_its_prior_does_not_fit(options, scale):
    link, y, noise_var = received(**options)
    with pytest.warns(UserWarning, match="prior does not fit; give .* gain="):
        link.receive(scale * y, noise_var=scale**2 * noise_var)
    with warnings.catch_warnings(action="error"):
        link.receive(scale * y, noise_var=scale**2 * noise_var, gain=scale**2)


@pytest.mark.parametrize("lost", range(3))
def test_a_relay_with_infinite_noise_is_passed_over(lost):
    """The two others both like [1, 0] best, so the one that loses less by it must yield."""
    offers = torch.tensor([[[1, 0], [0, 1]], [[1, 0], [1, 1]], [[1, 2], [2, 1]]]) + 0j
    noise = torch.tensor([[0.1, 0.9], [0.1, 0.2], [math.inf, math.inf]])
    space = SignalCode(1, taps=[1]).space
    chosen = select_equations(space, offers.roll(lost, 0), noise.roll(lost, 0)).roll(-lost, 0)
    assert chosen.real.tolist() == [[1, 0], [1, 1], [1, 2]]


def test_a_spare_relay_takes_its_best_offer_beside_one_with_infinite_noise():
    offers = torch.tensor([[[1], [2]]] * 3) + 0j
    noise = torch.tensor([[0.1, 0.2], [0.9, 0.5], [math.inf, math.inf]])
    chosen = select_equations(SignalCode(1, taps=[1]).space, offers, noise)
    assert chosen.real.tolist() == [[1], [2], [1]]


def test_relays_take_real_gains():
    """One user's outage has the probability P(h²·SNR < 2^rate − 1)."""
    link = ComputeForwardLink(1, ideal=True, code=SignalCode(4, taps=[1]), channel=RealGaussian())
    assert agrees(link(draw(link, 15, 4000)).metrics["throughput"], stats.chi2.sf(8 / 10**1.5, 1))
    link = ComputeForwardLink(1, code=link.code, channel=RealGaussian())
    assert link(draw(link, 100, 20)).metrics["throughput"].all()


@pytest.mark.parametrize("precoder", [Unaligned(), FullPower(), TruncatedInversion(threshold=0.1)])
def test_the_gradient_of_a_precoders_weights_is_exact(precoder):
    h = Rayleigh().double()((3, 1, 4), generator=stream(0, "test"))
    weights = torch.tensor([0.5, 2.0, 1.0, 0.7], dtype=torch.float64, requires_grad=True)
    with torch.enable_grad():
        assert torch.autograd.gradcheck(lambda w: precoder(h, 0.1, weights=w), weights)


@pytest.mark.parametrize("wrap", [lambda channel: PathLoss([3], channel), TimeVarying])
def test_a_users_changing_channel_needs_no_correlation_for_an_estimates_error(wrap):
    class Fast(Channel):
        varies = True

        def draw(self, shape, generator, split):
            return normal(shape, self.like, generator=generator)

    link = AnalogLink(2, 4, estimate_error=0.1, known_data=True, channel=wrap(Fast()))
    same = AnalogLink(2, 4, estimate_error=0.1, known_data=True, channel=wrap(TimeVarying()))
    torch.testing.assert_close(*(x(draw(x, 10, 20)).metrics for x in (link, same)))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_link_says_that_gains_in_other_units_do_not_fit_its_estimates_error(scale):
    h = scale * Rayleigh()((8, 2, 2), generator=stream(0, "test"))
    calls = [
        lambda: AnalogLink(2, 2, 2, estimate_error=0.1).receive(h, h, scale**2),
        lambda: AirCompLink(2, 2, estimate_error=0.1).precode(h, scale**2),
        lambda: ComputeForwardLink(code=SignalCode(2, taps=[1]), estimate_error=0.1).receive(
            h, h, scale**2
        ),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="to which estimate_error is relative"):
            call()


@pytest.mark.parametrize("kind", [AnalogLink, ICCLink])
@pytest.mark.filterwarnings("ignore:the values are far")
def test_send_goes_through_an_overridden_transceive(kind):
    class Same(kind):
        def transceive(self, draw):
            return super().transceive(draw)

    class Silent(kind):
        def transceive(self, draw):
            h = 0 * draw.propagation.h
            return super().transceive(draw._replace(propagation=draw.propagation._replace(h=h)))

    class Apart(kind):
        def transceive(self, draw):
            return kind(2, 16).transceive(draw)

    bits = torch.randint(2, (2, 200), generator=stream(0, "bits"))
    values = 50 * torch.randn(2, 40, generator=stream(0, "values"))

    def send(kind):
        return kind(2, 16).send(bits, values, 30.0, generator=stream(0, "send"))

    torch.testing.assert_close(send(Same), send(kind))
    assert ((send(Silent).llr > 0) != bits).float().mean() > 0.4
    with pytest.raises(TypeError, match=r"call super\(\).transceive"):
        send(Apart)
