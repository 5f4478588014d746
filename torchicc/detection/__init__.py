"""Multi-user detectors for y = Hx + w. All take the same call. Estimators find H from pilots."""

from torchicc.detection.amp import AMP
from torchicc.detection.beamspace import BeamspacePrior
from torchicc.detection.bilinear import BilinearGaBP, JointDetection
from torchicc.detection.data_aided import DataAidedEstimator
from torchicc.detection.denoisers import Belief
from torchicc.detection.detector import BlockDetection, Detection, Detector
from torchicc.detection.ep import EP
from torchicc.detection.estimators import ChannelEstimate, LMMSEEstimator, LSEstimator
from torchicc.detection.exhaustive import MaximumLikelihood
from torchicc.detection.gabp import GaBP
from torchicc.detection.kbest import KBest
from torchicc.detection.linear import LMMSE
from torchicc.detection.mixture_prior import CovariancePrior, MixturePrior
from torchicc.detection.priors import IndependentPrior, fit_prior

__all__ = [
    "AMP",
    "EP",
    "LMMSE",
    "BeamspacePrior",
    "Belief",
    "BilinearGaBP",
    "BlockDetection",
    "ChannelEstimate",
    "CovariancePrior",
    "DataAidedEstimator",
    "Detection",
    "Detector",
    "GaBP",
    "IndependentPrior",
    "JointDetection",
    "KBest",
    "LMMSEEstimator",
    "LSEstimator",
    "MaximumLikelihood",
    "MixturePrior",
    "fit_prior",
]
