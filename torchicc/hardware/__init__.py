"""Models of real radios, for the `transmit_chain` and the `receive_chain` of a link.

Each maps a complex `[..., K, T]` at the users, or `[..., N, T]` at the receiver, to the same shape.
"""

from torchicc.hardware.analog import IQImbalance, Rapp
from torchicc.hardware.converter import ADC
from torchicc.hardware.rotations import FrequencyOffset, PhaseNoise, TimingOffset

__all__ = ["ADC", "FrequencyOffset", "IQImbalance", "PhaseNoise", "Rapp", "TimingOffset"]
