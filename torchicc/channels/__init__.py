"""Fading, noise, impairments, and channels read from a file."""

from torchicc.channels.fading import (
    AWGN,
    Channel,
    Kronecker,
    PathLoss,
    Rayleigh,
    RealGaussian,
    Rician,
    TimeVarying,
)
from torchicc.channels.impairments import add_noise, estimate_channel, noise_variance
from torchicc.channels.recorded import Recorded

__all__ = [
    "AWGN",
    "Channel",
    "Kronecker",
    "PathLoss",
    "Rayleigh",
    "RealGaussian",
    "Recorded",
    "Rician",
    "TimeVarying",
    "add_noise",
    "estimate_channel",
    "noise_variance",
]
