"""The rate-1/2 LDPC codes of IEEE 802.11n."""

import copy
import functools

import torch

from torchicc.checks import check_count
from torchicc.coding.ldpc import LDPC
from torchicc.stage import maker

# The standard's shifts for each block length. A dash is a zero block.
_SHIFTS = {
    648: """
         0  -  -  -  0  0  -  -  0  -  -  0  1  0  -  -  -  -  -  -  -  -  -  -
        22  0  -  - 17  -  0  0 12  -  -  -  -  0  0  -  -  -  -  -  -  -  -  -
         6  -  0  - 10  -  -  - 24  -  0  -  -  -  0  0  -  -  -  -  -  -  -  -
         2  -  -  0 20  -  -  - 25  0  -  -  -  -  -  0  0  -  -  -  -  -  -  -
        23  -  -  -  3  -  -  -  0  -  9 11  -  -  -  -  0  0  -  -  -  -  -  -
        24  - 23  1 17  -  3  - 10  -  -  -  -  -  -  -  -  0  0  -  -  -  -  -
        25  -  -  -  8  -  -  -  7 18  -  -  0  -  -  -  -  -  0  0  -  -  -  -
        13 24  -  -  0  -  8  -  6  -  -  -  -  -  -  -  -  -  -  0  0  -  -  -
         7 20  - 16 22 10  -  - 23  -  -  -  -  -  -  -  -  -  -  -  0  0  -  -
        11  -  -  - 19  -  -  - 13  -  3 17  -  -  -  -  -  -  -  -  -  0  0  -
        25  -  8  - 23 18  - 14  9  -  -  -  -  -  -  -  -  -  -  -  -  -  0  0
         3  -  -  - 16  -  -  2 25  5  -  -  1  -  -  -  -  -  -  -  -  -  -  0
    """,
    1296: """
        40  -  -  - 22  - 49 23 43  -  -  -  1  0  -  -  -  -  -  -  -  -  -  -
        50  1  -  - 48 35  -  - 13  - 30  -  -  0  0  -  -  -  -  -  -  -  -  -
        39 50  -  -  4  -  2  -  -  -  - 49  -  -  0  0  -  -  -  -  -  -  -  -
        33  -  - 38 37  -  -  4  1  -  -  -  -  -  -  0  0  -  -  -  -  -  -  -
        45  -  -  -  0 22  -  - 20 42  -  -  -  -  -  -  0  0  -  -  -  -  -  -
        51  -  - 48 35  -  -  - 44  - 18  -  -  -  -  -  -  0  0  -  -  -  -  -
        47 11  -  -  - 17  -  - 51  -  -  -  0  -  -  -  -  -  0  0  -  -  -  -
         5  - 25  -  6  - 45  - 13 40  -  -  -  -  -  -  -  -  -  0  0  -  -  -
        33  -  - 34 24  -  -  - 23  -  - 46  -  -  -  -  -  -  -  -  0  0  -  -
         1  - 27  -  1  -  -  - 38  - 44  -  -  -  -  -  -  -  -  -  -  0  0  -
         - 18  -  - 23  -  -  8  0 35  -  -  -  -  -  -  -  -  -  -  -  -  0  0
        49  - 17  - 30  -  -  - 34  -  - 19  1  -  -  -  -  -  -  -  -  -  -  0
    """,
    1944: """
        57  -  -  - 50  - 11  - 50  - 79  -  1  0  -  -  -  -  -  -  -  -  -  -
         3  - 28  -  0  -  -  - 55  7  -  -  -  0  0  -  -  -  -  -  -  -  -  -
        30  -  -  - 24 37  -  - 56 14  -  -  -  -  0  0  -  -  -  -  -  -  -  -
        62 53  -  - 53  -  -  3 35  -  -  -  -  -  -  0  0  -  -  -  -  -  -  -
        40  -  - 20 66  -  - 22 28  -  -  -  -  -  -  -  0  0  -  -  -  -  -  -
         0  -  -  -  8  - 42  - 50  -  -  8  -  -  -  -  -  0  0  -  -  -  -  -
        69 79 79  -  -  - 56  - 52  -  -  -  0  -  -  -  -  -  0  0  -  -  -  -
        65  -  -  - 38 57  -  - 72  - 27  -  -  -  -  -  -  -  -  0  0  -  -  -
        64  -  -  - 14 52  -  - 30  -  - 32  -  -  -  -  -  -  -  -  0  0  -  -
         - 45  - 70  0  -  -  - 77  9  -  -  -  -  -  -  -  -  -  -  -  0  0  -
         2 56  - 57 35  -  -  -  -  - 12  -  -  -  -  -  -  -  -  -  -  -  0  0
        24  - 61  - 60  -  - 27 51  -  - 16  1  -  -  -  -  -  -  -  -  -  -  0
    """,
}


@maker
def wifi_ldpc(n: int = 1296, q: int = 2, seed: int = 0) -> LDPC:
    """The 802.11n code of length 648, 1296 or 1944, with seeded non-zero entries if q > 2.

    >>> code = wifi_ldpc(648, q=3)
    >>> code.n, code.k
    (648, 324)
    """
    if check_count("n", n) not in _SHIFTS:
        raise ValueError(f"n must be one of {', '.join(map(str, _SHIFTS))}; got {n}")
    code = _build(n, check_count("q", q, 2), check_count("seed", seed, 0))
    return copy.deepcopy(code).to(torch.get_default_device())


@functools.lru_cache(maxsize=8)
def _build(n: int, q: int, seed: int) -> LDPC:
    """Cached, since every system of an experiment would repeat the elimination."""
    rows = [line.split() for line in _SHIFTS[n].strip().splitlines()]
    base = [[-1 if shift == "-" else int(shift) for shift in row] for row in rows]
    with torch.device("cpu"), torch.inference_mode(False):
        return LDPC.from_base_matrix(base, n // len(base[0]), q, seed=seed)
