"""Whole systems, from source to metrics, behind one interface."""

from torchicc.links.icc.analog import AnalogLink
from torchicc.links.icc.discrete import ICCLink
from torchicc.links.icc.receivers import BlockReceiver, PaperReceiver, TwoStageReceiver
from torchicc.links.icc.transmitters import DirtyPaper, FreeTable, Superposition, Transmitter
from torchicc.links.interface import Link, Outcome
from torchicc.links.mimo import MIMOLink
from torchicc.links.payload import Delivered, Received, to_bits, to_bytes
from torchicc.links.pilots import Pilots, learnable_pilots, pilot_sequences
from torchicc.links.turbo import Turbo
from torchicc.links.uplink import Observation

__all__ = [
    "AnalogLink",
    "BlockReceiver",
    "Delivered",
    "DirtyPaper",
    "FreeTable",
    "ICCLink",
    "Link",
    "MIMOLink",
    "Observation",
    "Outcome",
    "PaperReceiver",
    "Pilots",
    "Received",
    "Superposition",
    "Transmitter",
    "Turbo",
    "TwoStageReceiver",
    "learnable_pilots",
    "pilot_sequences",
    "to_bits",
    "to_bytes",
]
