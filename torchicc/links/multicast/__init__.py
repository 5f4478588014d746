"""Lattice multicast with coded side information (Natarajan, Hong and Viterbo, 2018)."""

from torchicc.links.multicast.bounds import sphere_packing_bound
from torchicc.links.multicast.code import MulticastCode
from torchicc.links.multicast.design import (
    capacity,
    largest_message_length,
    smallest_prime,
    threshold_db,
)
from torchicc.links.multicast.link import MulticastLink
from torchicc.links.multicast.receiver import MulticastReceiver
from torchicc.links.multicast.universal import all_receivers
from torchicc.links.packets import Delivery

__all__ = [
    "Delivery",
    "MulticastCode",
    "MulticastLink",
    "MulticastReceiver",
    "all_receivers",
    "capacity",
    "largest_message_length",
    "smallest_prime",
    "sphere_packing_bound",
    "threshold_db",
]
