"""Channel codes: LDPC over prime fields, and signal codes."""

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
