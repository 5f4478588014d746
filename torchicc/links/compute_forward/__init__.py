"""Compute-and-forward: relays decode linear equations of the users' messages.

The table maps the paper of Feng, Silva and Kschischang to the code. `LatticePartition`,
`ResidueField` and `smith_normal_form` are in `torchicc.algebra`.

| Step | In the paper | In the code |
|---|---|---|
| The rate, and the choice of a | Section II-B | `computation_rate`, `best_coefficients` |
| The structure of the labels | Theorem 1, (1) | `smith_normal_form`, `LatticePartition` |
| Whether they form a vector space | Theorem 2 | `LatticePartition.is_vector_space` |
| From the ring to the field, and back | σ and σ⁻¹ | `ResidueField.reduce`, `ResidueField.lift` |
| The label φ of a point | Proposition 1 | `LatticePartition.label` |
| The point φ⁻¹ of a label | (2) | `LatticePartition.point` |
| Encoding | (3) | `LatticeCode.encode` |
| Scaling, and removing the dithers | (4) | `decode_equation`, `mmse_scaling` |
| Decoding | (5) | `LatticeCode.decode` |
| The code of Nazer and Gastpar | Section IV-A | `nazer_gastpar` |
| The signal code | Section IV-B | `SignalCode` and `StackDecoder` in `torchicc.coding` |
| The relay network | Section V | `ComputeForwardLink`, `solve_equations` |

The link's channel is complex. For a real one, pass `ring="integers"` to `LatticeCode` and to
`best_coefficients`, and call `decode_equation` and `solve_equations` yourself.

These are the limits:

- There are at most 20 users. The received SNR is at most 120 dB with more than 4 users in single
  precision, and 240 dB with more than 8 in double precision.
- The offers of one relay, to the power of the number of relays, are at most 2^14.
- A codeword has at most 2^20 symbols. Its length times a signal code's taps is at most 2^18, and
  times the decoder's `effort` at most 2^24. At most 2^16 paths survive in the decoder.
- The decisions `nearest` and `adaptive` try at most 8,192 and 729 combinations of symbols.
- A symbol in time sharing has at most 16 bits.
"""

from torchicc.links.compute_forward.bridge import as_side_information
from torchicc.links.compute_forward.codes import LatticeCode, nazer_gastpar
from torchicc.links.compute_forward.destination import select_equations, solve_equations
from torchicc.links.compute_forward.link import ComputeForwardLink
from torchicc.links.compute_forward.rates import computation_rate, effective_noise, mmse_scaling
from torchicc.links.compute_forward.relay import best_coefficients, decode_equation
from torchicc.links.compute_forward.time_sharing import TimeSharingLink
from torchicc.links.packets import Delivery

__all__ = [
    "ComputeForwardLink",
    "Delivery",
    "LatticeCode",
    "TimeSharingLink",
    "as_side_information",
    "best_coefficients",
    "computation_rate",
    "decode_equation",
    "effective_noise",
    "mmse_scaling",
    "nazer_gastpar",
    "select_equations",
    "solve_equations",
]
