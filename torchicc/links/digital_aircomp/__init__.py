"""Exact sums over the air, through LDPC codes over a prime field and a cubic lattice."""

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
