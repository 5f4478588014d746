"""Importance sampling where the receiver has only an estimate of the channel."""

import math

import pytest
import torch
from scipy.integrate import quad

from torchicc import channels
from torchicc.detection import LMMSE
from torchicc.experiments import compose
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.tuning.required_snr import decide
from torchicc.links import MIMOLink
from torchicc.links.aircomp import AirCompLink
from torchicc.modulation import qam
from torchicc.simulation import simulate
from torchicc.simulation.importance.mixture import Mixture, weights_of
from torchicc.streams import stream


def uplink(users, antennas, slots=1, **options):
    return MIMOLink(users, antennas, slots, detector=LMMSE(qam(4)), **options)


def combining_ber(error, snr_db, branches, real=False):
    """QPSK with an MMSE estimate, whose error adds to the noise. A real branch counts half."""
    snr = (1 - error) / (error + 10 ** (-snr_db / 10)) / 2
    if real:
        snr, branches = 2 * snr, branches / 2
    area, _ = quad(lambda t: (1 + snr / math.sin(t) ** 2) ** -branches, 0, math.pi / 2, epsabs=0)
    return area / math.pi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "options", "snr_db", "error"),
    [
        (8, {"estimate_error": 0.02}, 50, 0.02),
        (16, {"num_pilots": 1}, 10, 1 / 11),
        (24, {"estimate_error": 0.05, "channel": channels.RealGaussian()}, 14, 0.05),
    ],
    ids=["floor", "pilot", "real gains"],
)
def test_errors_of_the_estimate_reach_their_closed_form(antennas, options, snr_db, error):
    systems = {"link": uplink(1, antennas, **options)}
    ber = simulate(systems, [snr_db], sampling="importance", max_blocks=16384, progress=False)[0]
    truth = combining_ber(error, snr_db, antennas, real="channel" in options)
    assert truth < 1e-9 and not ber.doubtful
    assert ber.value == pytest.approx(truth, rel=0.3, abs=0)


@pytest.mark.slow
def test_the_verdict_with_an_estimate_error_is_that_of_the_closed_form():
    assert combining_ber(0.1, 13.71, 16) == pytest.approx(1e-11, rel=0.01, abs=0)
    settings = ["experiment=mimo", "+targets.ber=1e-11", "evaluation.sampling=importance"]
    settings += ["evaluation.verdict_blocks=16384", "evaluation.batch_size=8192", "progress=false"]
    links = {"link": uplink(1, 16, estimate_error=0.1)}
    curve = simulate(links, [13], max_blocks=1, progress=False)
    entry = decide(links, {"link": "fixed"}, curve, resolve(compose(*settings)))["systems"]["link"]
    _, low, high = entry["snr_db"]
    assert 13.1 < low < 13.71 < high < 14.4 and not entry["doubtful"]


CORRELATED = channels.PathLoss([0, 6], channels.Kronecker(0.7, 0.5))
LINKS = {
    "correlated": lambda: uplink(2, 4, 2, estimate_error=0.3, channel=CORRELATED),
    "sight, pilots": lambda: uplink(2, 4, 2, num_pilots=3, channel=channels.Rician(2)),
    "real, pilots": lambda: uplink(2, 3, 2, num_pilots=2, channel=channels.RealGaussian()),
    "no fading": lambda: uplink(1, 3, 2, estimate_error=0.3, channel=channels.AWGN()),
    "precoded": lambda: AirCompLink(1, 1, 2, estimate_error=0.3),
}


def moments(draw):
    """The first two, of what the first antenna has."""
    h, estimate, noise, _ = draw.propagation
    z = torch.cat((h[:, 0, 0], estimate[:, 0, 0], noise[:, :, 0]), 1)
    return torch.cat((z, (z[:, :, None] * z[:, None].conj()).flatten(1)), 1)


@pytest.mark.slow
@pytest.mark.parametrize("case", LINKS)
@torch.no_grad()
def test_weighted_draws_have_the_moments_of_the_links_own(case):
    """For each place of the noise, half of the blocks are tilted towards a faded estimate."""
    link, blocks = LINKS[case](), 2000
    mixture = Mixture(link, 3.0)
    own = moments(link.draw(torch.full((blocks,), 3.0), generator=stream(0, "own")))
    for component in torch.arange(1, mixture.components).view(mixture.shape)[-1, 2].tolist():
        shares = torch.zeros(mixture.components, dtype=torch.float64)
        shares[[0, component]] = 0.5
        draw, log_ratios = mixture.draw(shares, blocks, stream(component, "test"), "test")
        weights = weights_of(log_ratios(torch.arange(blocks)), shares)
        assert abs(weights.mean() - 1) < 4 * weights.std() / blocks**0.5
        weighted = weights[:, None] * moments(draw)
        error = ((weighted.var(0) + own.var(0)) / blocks).sqrt()
        assert ((weighted.mean(0) - own.mean(0)).abs() < 4.5 * error).all(), component
    assert "propagate" not in vars(link)
