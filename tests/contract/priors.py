import functools

import torchicc
from torchicc import channels, detection


@functools.cache
def weights(make):
    prior = make()
    prior.fit(channels.Clustered()((200, 4, 1), generator=torchicc.stream(0, "site"))[..., 0])
    return prior.state_dict()


def fitted(make):
    prior = make()
    prior.load_state_dict(weights(make))
    return prior


def covariance():
    return detection.CovariancePrior(4)


def mixture():
    return detection.MixturePrior(4, 4, blend=detection.BeamspacePrior())


def denoise(module, x):
    return module(x.complex(4), 0.5 + x.real())


def cases(kit):
    return {
        "Clustered": kit.channel(lambda: channels.Clustered(2)),
        "IndependentPrior": kit.Case(detection.IndependentPrior, denoise),
        "BeamspacePrior": kit.Case(lambda: detection.BeamspacePrior(rows=2), denoise),
        "CovariancePrior": kit.Case(lambda: fitted(covariance), denoise),
        "MixturePrior": kit.Case(lambda: fitted(mixture), denoise),
        "LMMSEEstimator with a prior": kit.Case(
            lambda: detection.LMMSEEstimator(prior=fitted(mixture)),
            lambda m, x: m(x.complex(4, 7), x.complex(3, 2), 0.5 + x.real()),
        ),
    }
