"""Lattice multicast with coded side information (Natarajan, Hong and Viterbo, 2018).

| Step | In the paper | In the code |
|---|---|---|
| Capacity, and the SNR that it asks | (4) | `capacity`, `threshold_db` |
| The prime and the message length | (11), (13) | `smallest_prime`, `largest_message_length` |
| Encoding | (16), (17) | `MulticastCode.encode` |
| The values of a receiver's equations | (19) | `MulticastReceiver.side_values` |
| Their solutions | (20), (21) | `equations.Equations.solve`, `equations.Equations.free` |
| The subcode | (22) to (25) | The attribute `subcode` of a `MulticastReceiver` |
| The MMSE scale | (26), (27) | `MulticastReceiver.scale` |
| Lattice decoding | (29) | `MulticastReceiver.forward` |

These are the limits:

- There are at most 40 messages and 1,024 receivers, of which each knows at most 1,024 equations.
- The search for a code has at most 2^20 `trials`. With `search="any"`, each is scored on at most
  8,192 subcodes, and subcodes times trials are at most 2^22.
- With `decoder="ml"`, a receiver chooses among at most 2^20 codewords.
- `all_receivers` lists at most 2^24 entries.
- Single precision carries about 18 bits per dimension.
"""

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
