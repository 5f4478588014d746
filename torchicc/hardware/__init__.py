"""Models of real radios, for the `transmit_chain` and the `receive_chain` of a link.

Each maps a complex `[..., K, T]` at the users, or `[..., N, T]` at the receiver, to the same shape.
A link applies the chains in `radiate` and `capture`; `transmit` and `receive` leave them out.

The link measures its transmit chain on a fixed probe of its own signals, about 32,000 samples, and
scales each user's output back to the power that went in. `send` reports what was really radiated.
With a precoder the SNR counts a limit, which then holds for weaker signals and at any phase too.

An `ADC` at the users has fixed levels, set for full power. At the receiver, its gain control
follows the mean power over fading and noise, and in `AirCompLink` the power that the precoder lets
arrive in each block. Its true likelihood serves only if no other stage of that chain distorts. A
detector by itself takes it as `detector(y, h, noise_var, cells=adc.cells(y, power))`.

Links with and without chains draw the same channels, noise and data. A chain's random numbers are
seeded from the noise of a batch's first block. Two systems therefore share them, unless one has to
cut its batches to fit the memory.
"""

from torchicc.hardware.analog import IQImbalance, Rapp
from torchicc.hardware.converter import ADC
from torchicc.hardware.rotations import FrequencyOffset, PhaseNoise, TimingOffset

__all__ = ["ADC", "FrequencyOffset", "IQImbalance", "PhaseNoise", "Rapp", "TimingOffset"]
