"""Analog sums and majority votes over a fading uplink, with no data beside them."""

from torchicc.links.aircomp.air import Computed
from torchicc.links.aircomp.sums import AirCompLink
from torchicc.links.aircomp.votes import CoherentVote, NonCoherentVote

__all__ = ["AirCompLink", "CoherentVote", "Computed", "NonCoherentVote"]
