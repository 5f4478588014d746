"""Capacity, and the paper's rules for the prime and the message length. Rates are in bit/dim."""

import itertools
import math
from collections.abc import Sequence

from torchicc._core.checks import check_count, check_number, check_numbers
from torchicc.algebra import PrimeField, is_prime


def _unknowns(num_messages: int, rank: int) -> int:
    if check_count("rank", rank, 0) > check_count("num_messages", num_messages):
        raise ValueError(f"rank must be at most num_messages={num_messages}, got {rank}")
    return num_messages - rank


def _positive(name: str, value: float) -> float:
    if not check_number(name, value) > 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return float(value)


def capacity(num_messages: int, ranks: Sequence[int], noise_var: float | Sequence[float]) -> float:
    """Equation (4): the highest rate of each message that all receivers can decode.

    Args:
        ranks: The number of independent equations that each receiver knows.
        noise_var: At unit transmit power, one for all receivers or one each.

    >>> capacity(2, [0, 1], [1 / 15, 1 / 7])
    1.0
    """
    if not isinstance(ranks, Sequence) or not ranks:
        raise ValueError(f"ranks must be a list with one rank per receiver, got {ranks!r}")
    variances = check_numbers("noise_var", noise_var)
    if len(variances) not in (1, len(ranks)):
        raise ValueError(f"noise_var must be one number or {len(ranks)}, got {len(variances)}")
    rates = [math.inf]
    for rank, variance in zip(ranks, itertools.cycle(variances)):
        unknowns = _unknowns(num_messages, rank)
        check_number("noise_var", variance, 0.0)
        if variance > 0 and unknowns > 0:
            rates.append(math.log2(1 + 1 / variance) / 2 / unknowns)
    return min(rates)


def threshold_db(rate: float, num_messages: int, rank: int) -> float:
    """The SNR at which capacity (4) equals `rate`, for a receiver that knows `rank` equations.

    >>> round(threshold_db(math.log2(17) / 8, 4, 0), 2)
    12.04
    """
    exponent = 2 * math.log(2) * _positive("rate", rate) * _unknowns(num_messages, rank)
    if exponent == 0:
        return -math.inf
    return 10 * (exponent + math.log(-math.expm1(-exponent))) / math.log(10)


def smallest_prime(rate: float, num_messages: int, tolerance: float) -> int:
    """Rule (11): the least prime for which the proof gives a gap to capacity of `tolerance`.

    For the rate ρ and the tolerance ε, that is p ≥ max(2^(2Kρ), 2^(−ρ)/(2^(ε/4) − 1)).

    >>> smallest_prime(0.5, 4, 0.25)
    17
    """
    bits_for_rank = 2 * check_count("num_messages", num_messages) * _positive("rate", rate)
    step = math.expm1(math.log(2) * min(_positive("tolerance", tolerance), 4) / 4)
    bits_for_gap = -math.log2(step) - rate
    bits = max(bits_for_rank, bits_for_gap)
    if bits >= 31:
        raise ValueError(f"rule (11) asks for p ≥ 2^{bits:.3g}, but p must be below 2^31")
    p = max(2, math.ceil(2**bits * (1 - 1e-13)))
    while not is_prime(p):
        p += 1
    return p


def largest_message_length(rate: float, p: int, n: int) -> int:
    """Rule (13): the largest ℓ with (ℓ/n)·log₂ p ≤ `rate`.

    >>> largest_message_length(0.52, 17, 24)
    3
    """
    bits = math.log2(PrimeField(p).p)
    length = math.floor(check_count("n", n) * _positive("rate", rate) / bits + 1e-9)
    if length == 0:
        raise ValueError(f"rate must be at least {bits / n:.4g} to fit one symbol, got {rate}")
    return length
