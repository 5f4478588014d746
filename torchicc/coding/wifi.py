"""The LDPC codes of IEEE 802.11n."""

import copy
import functools
from fractions import Fraction

import torch

from torchicc._core.checks import check_count, check_number, check_option
from torchicc.coding.ldpc import LDPC
from torchicc.coding.wifi_tables import SHIFTS
from torchicc.stage import maker

_LENGTHS, _RATES = (648, 1296, 1944), ("1/2", "2/3", "3/4", "5/6")


@maker
def wifi_ldpc(n: int = 1296, q: int = 2, seed: int = 0, *, rate: str | float = "1/2") -> LDPC:
    """The 802.11n code of length 648, 1296 or 1944, with seeded non-zero entries if q > 2.

    Args:
        rate: 1/2, 2/3, 3/4 or 5/6, as text or as a number.

    >>> code = wifi_ldpc(648, q=3)
    >>> code.n, code.k, wifi_ldpc(648, rate="5/6").k
    (648, 324, 540)
    """
    if check_count("n", n) not in _LENGTHS:
        raise ValueError(f"n must be one of {', '.join(map(str, _LENGTHS))}; got {n}")
    if not isinstance(rate, str):
        number = check_number("rate", rate)
        rate = next((name for name in _RATES if abs(Fraction(name) - number) < 0.005), str(rate))
    rate = check_option("rate", rate, _RATES)
    code = _build(n, rate, check_count("q", q, 2), check_count("seed", seed, 0))
    return copy.deepcopy(code).to(torch.get_default_device())


@functools.lru_cache(maxsize=8)
def _build(n: int, rate: str, q: int, seed: int) -> LDPC:
    """Cached, since every system of an experiment would repeat the elimination."""
    rows = [line.split() for line in SHIFTS[n, rate].strip().splitlines()]
    base = [[-1 if shift == "-" else int(shift) for shift in row] for row in rows]
    with torch.device("cpu"), torch.inference_mode(False):
        return LDPC.from_base_matrix(base, n // len(base[0]), q, seed=seed)
