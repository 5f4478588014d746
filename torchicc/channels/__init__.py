"""Fading, noise, impairments, and channels read from a file."""

from torchicc.channels.base import Channel
from torchicc.channels.clustered import Clustered
from torchicc.channels.fading import (
    AWGN,
    Kronecker,
    PathLoss,
    Rayleigh,
    RealGaussian,
    Rician,
    TimeVarying,
)
from torchicc.channels.impairments import add_noise, estimate_channel, noise_variance
from torchicc.channels.recorded import Recorded
from torchicc.channels.selective import Jakes, TappedDelayLine
from torchicc.channels.sequences import RecordedSequence
from torchicc.channels.standard import TDL, UMi

__all__ = [
    "AWGN",
    "TDL",
    "Channel",
    "Clustered",
    "Jakes",
    "Kronecker",
    "PathLoss",
    "Rayleigh",
    "RealGaussian",
    "Recorded",
    "RecordedSequence",
    "Rician",
    "TappedDelayLine",
    "TimeVarying",
    "UMi",
    "add_noise",
    "estimate_channel",
    "noise_variance",
]
