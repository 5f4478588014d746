"""Exact sums over the air, through LDPC codes over a prime field and a cubic lattice.

These are the limits:

- With p = 2, there are at most about 160 users with a code, and about 2,000 without.
- n·q², to which the decoder's work is proportional, is at most 2^31.
- A sum of integers is below 2^63, and real values have at most 2^48 quantisation levels.
- `digit_scale` is from 1e-3 to 1e5.
- A block of `AnalogAirComp` has at most 2^24 symbols.
"""

from torchicc.links.digital_aircomp.alignment import AlignedChannel
from torchicc.links.digital_aircomp.analog import AnalogAirComp, AnalogSum
from torchicc.links.digital_aircomp.blocks import DigitalSum
from torchicc.links.digital_aircomp.digital import DigitalAirComp
from torchicc.links.digital_aircomp.modem import LatticeModem
from torchicc.links.digital_aircomp.sums import AirSum

__all__ = [
    "AirSum",
    "AlignedChannel",
    "AnalogAirComp",
    "AnalogSum",
    "DigitalAirComp",
    "DigitalSum",
    "LatticeModem",
]
