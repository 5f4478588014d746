"""Compute-and-forward: relays decode linear equations of the users' messages.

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
