"""Whole systems, from source to metrics, behind one interface.

| Link | The users send | The receiver finds | Channel |
|---|---|---|---|
| `ICCLink` | Bits, and one of M values | The bits, and a function | Fading, N antennas |
| `AnalogLink` | Bits, and a continuous value | The bits, and a function | Fading, N antennas |
| `MIMOLink` | Bits | The bits | Fading, N antennas |
| `AirCompLink` | Precoded values | Their sum, or any function | Fading, under a power limit |
| `CoherentVote` | Precoded signs | Their majority | Fading, under a power limit |
| `NonCoherentVote` | Signs, as energy on one of two tones | Their majority | Unknown fading |
| `DigitalAirComp` | Numbers, as LDPC-coded digits | Their exact sum | Real, inverted |
| `AnalogAirComp` | Repeated amplitudes: the baseline of those | Their sum | Real, inverted |
| `ComputeForwardLink` | Lattice codewords | The messages, from relays' equations | Fading |
| `TimeSharingLink` | Codewords in turn: the baseline of those | The messages, by relay | Fading |
| `MulticastLink` | One sender's K messages | All K, given side information | Real Gaussian |

In each, `forward` and `send` go through the public `transmit` and `receive`.
"""

from torchicc.links.aircomp import AirCompLink, CoherentVote, NonCoherentVote
from torchicc.links.compute_forward import ComputeForwardLink, TimeSharingLink
from torchicc.links.digital_aircomp import AnalogAirComp, DigitalAirComp
from torchicc.links.icc.analog import AnalogLink
from torchicc.links.icc.discrete import ICCLink
from torchicc.links.icc.receivers import BlockReceiver, PaperReceiver, TwoStageReceiver
from torchicc.links.icc.transmitters import DirtyPaper, FreeTable, Superposition, Transmitter
from torchicc.links.interface import Link, Outcome
from torchicc.links.mimo import MIMOLink
from torchicc.links.multicast import MulticastLink
from torchicc.links.payload import Delivered, Received, to_bits, to_bytes
from torchicc.links.pilots import Pilots, learnable_pilots, pilot_sequences
from torchicc.links.radios import Assumptions
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import Observation

__all__ = [
    "AirCompLink",
    "AnalogAirComp",
    "AnalogLink",
    "Assumptions",
    "BlockReceiver",
    "CoherentVote",
    "ComputeForwardLink",
    "Delivered",
    "DigitalAirComp",
    "DirtyPaper",
    "FreeTable",
    "ICCLink",
    "Link",
    "MIMOLink",
    "MulticastLink",
    "NonCoherentVote",
    "Observation",
    "Outcome",
    "PaperReceiver",
    "Pilots",
    "Received",
    "Superposition",
    "TimeSharingLink",
    "Transmitter",
    "Turbo",
    "TwoStageReceiver",
    "learnable_pilots",
    "pilot_sequences",
    "to_bits",
    "to_bytes",
]
