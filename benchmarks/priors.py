"""Channel priors: their error against the exact bound, their cost, and their gain on UMi."""

import argparse
import math
import statistics
import time

import torch
from torch import Tensor, nn

from torchicc import stream
from torchicc.channels import Channel, Clustered, Rayleigh, UMi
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
from torchicc.links import MIMOLink
from torchicc.modulation import qam
from torchicc.streams import normal

ANTENNAS = 32


def site_link(channel: Channel, estimator: nn.Module | None, num_pilots: int = 4) -> MIMOLink:
    """The link of experiment=site. Without an estimator it is told the channel."""
    return MIMOLink(
        4,
        ANTENNAS,
        12,
        channel=channel,
        detector=EP(qam(4), 3, damping=0.7),
        num_pilots=num_pilots,
        estimator=estimator,
        known_channel=estimator is None,
    )


def interval(values: Tensor) -> str:
    """The mean over independent draws, with its 95% interval."""
    return f"{values.mean():.4f} ± {1.96 * values.std() / math.sqrt(len(values)):.4f}"


def looks() -> None:
    """The mean squared error from one look at 0 dB, after a fit on 8,192 vectors."""
    for channel in (Clustered(1), Clustered(3), Rayleigh()):
        vectors = channel((8192, ANTENNAS, 1), generator=stream(0, "train"), split="train")[..., 0]
        shape, generator = (2048, ANTENNAS, 1), stream(0, "test")
        if isinstance(channel, Clustered):
            h, covariance = channel.draw_with_covariance(shape, generator=generator)
        else:
            h, covariance = channel(shape, generator=generator), torch.eye(ANTENNAS).cfloat()
        look = h.mT + normal(h.mT.shape, h, generator=generator)
        means = {"independent": IndependentPrior()(look, 1.0).mean}
        for prior in (CovariancePrior(ANTENNAS), BeamspacePrior(), MixturePrior(ANTENNAS)):
            prior.fit(vectors)
            means[type(prior).__name__] = prior(look, 1.0).mean
        whitened = torch.linalg.solve(covariance + torch.eye(ANTENNAS), look[..., None])
        means["bound"] = (covariance @ whitened)[..., 0]
        print(channel)
        for name, mean in means.items():
            print(f"  {name:<16} {interval((mean - h.mT).abs().square().mean((1, 2)))}")


def speed() -> None:
    """The CPU time of a link with the mixture of experiment=site over that of one without."""
    prior = MixturePrior(ANTENNAS, blend=BeamspacePrior())
    print(fit_prior(site_link(Clustered(3), LMMSEEstimator(prior=prior)), count=4096).summary)
    cases = {
        "data-aided": (DataAidedEstimator(3), DataAidedEstimator(3, prior=prior), 4),
        "pilots alone": (LMMSEEstimator(), LMMSEEstimator(prior=prior), 4),
        "3 pilots alone": (LMMSEEstimator(), LMMSEEstimator(prior=prior), 3),
    }
    for name, (plain, informed, num_pilots) in cases.items():
        links = [site_link(Clustered(3), estimator, num_pilots) for estimator in (plain, informed)]
        draw = links[0].draw(torch.zeros(128), generator=stream(0, "test"))
        ratios = []
        for _ in range(9):
            seconds = []
            for link in links:
                start = time.process_time()
                link(draw)
                seconds.append(time.process_time() - start)
            ratios.append(seconds[1] / seconds[0])
        print(f"  {name:<16} {statistics.median(ratios):.2f} times as long")


def umi() -> None:
    """The symbol error rate at 1 dB on the same 768 blocks, after a fit on 3,072 vectors."""
    channel = UMi()
    beams = BeamspacePrior()
    mixture = MixturePrior(ANTENNAS, blend=beams)
    print(fit_prior(site_link(channel, LMMSEEstimator(prior=mixture)), count=3072).summary)
    priors = {"independent": None, "beamspace": beams, "mixture": mixture}
    links = {name: site_link(channel, DataAidedEstimator(3, prior=p)) for name, p in priors.items()}
    links["known channel"] = site_link(channel, None)
    generator = stream(0, "test")
    draws = [links["mixture"].draw(torch.ones(128), generator=generator) for _ in range(6)]
    rates = {}
    for name, link in links.items():
        rates[name] = torch.cat([link(draw).metrics["ser"] for draw in draws])
        print(f"  {name:<16} {interval(rates[name])}")
    print(f"  beamspace less mixture: {interval(rates['beamspace'] - rates['mixture'])}")


if __name__ == "__main__":
    parts = {"looks": looks, "speed": speed, "umi": umi}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    with torch.no_grad():
        for part in parser.parse_args().only:
            parts[part]()
