"""Multi-user detectors for y = Hx + w. All take the same call."""

from torchicc.detection.amp import AMP
from torchicc.detection.denoisers import Belief
from torchicc.detection.detector import BlockDetection, Detection, Detector
from torchicc.detection.ep import EP
from torchicc.detection.exhaustive import MaximumLikelihood
from torchicc.detection.gabp import GaBP
from torchicc.detection.kbest import KBest
from torchicc.detection.linear import LMMSE

__all__ = [
    "AMP",
    "EP",
    "LMMSE",
    "Belief",
    "BlockDetection",
    "Detection",
    "Detector",
    "GaBP",
    "KBest",
    "MaximumLikelihood",
]
