"""Channel codes: LDPC over prime fields, and signal codes.

An LDPC code of length n over a field of q elements has these limits:

- Its matrix has at most 2^20 rows and columns, and 2^23 non-zero entries.
- q is below 2^15, and n·q below 2^31.
- The non-zero entries times q², the work of one iteration, are at most 2^34.
- The elimination that prepares the encoder takes at most 2^36 steps, or 2^41 for a binary code.
- The layers of a layered decoder, times n, are at most 2^30.
- A gzipped code file unpacks to at most 16 MiB, or 32 times its size if that is more.
"""

import sys

from torchicc.coding import sum_product as propagation
from torchicc.coding.alist import read_alist, write_alist
from torchicc.coding.choice import as_code
from torchicc.coding.decoding import Decoded, DecodedBits
from torchicc.coding.ldpc import LDPC, BeliefPropagation
from torchicc.coding.reading import read_code
from torchicc.coding.signal import MAlgorithm, SignalCode, StackDecoder
from torchicc.coding.wifi import wifi_ldpc

__all__ = [
    "LDPC",
    "BeliefPropagation",
    "Decoded",
    "DecodedBits",
    "MAlgorithm",
    "SignalCode",
    "StackDecoder",
    "as_code",
    "read_alist",
    "read_code",
    "wifi_ldpc",
    "write_alist",
]

# The docs of a release name `sum_product` so.
sys.modules[f"{__name__}.propagation"] = propagation
