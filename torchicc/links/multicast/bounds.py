"""Shannon's sphere-packing bound, which says what a short length costs any code."""

import math

import numpy as np

from torchicc._core.checks import check_count, check_number

_GRID = 2**14 + 1
_MOST_BITS = 1000  # so that the number of words fits a double


def sphere_packing_bound(n: int, rate: float, snr_db: float) -> float:
    """The least block error rate of any code of n real dimensions in white Gaussian noise.

    This is the bound of Shannon (1959) for words that each have at most the stated power: one more
    dimension makes their energies equal, and the best decision regions would be circular cones.
    A code that meets the power only on average is not strictly held to it.

    Args:
        rate: Of all the unknown messages together, in bits per real dimension. n·rate is at least
            1, for two words, and at most 1000.

    >>> round(sphere_packing_bound(4, 0.25, 0.0), 5)  # two opposite words: Q(2)
    0.02275
    """
    from scipy import special

    n = check_count("n", n, 1, 2**16)
    bits = check_number("n·rate", n * check_number("rate", rate), 1.0 - 1e-12, _MOST_BITS)
    amplitude = math.sqrt(n * 10 ** (check_number("snr_db", snr_db, -300.0, 300.0) / 10))
    sine = math.sqrt(special.betaincinv(n / 2, 0.5, min(1.0, 2 ** (1 - bits))))
    cosine = math.sqrt(1 - sine**2)
    # The noise is z along the word and has the length r across it. It leaves the cone if
    # r·cos θ > (amplitude + z)·sin θ. Integrating over the smoother variable keeps the sum exact.
    if sine < cosine:
        z = np.linspace(-38, 38, _GRID)
        log_density = -(z**2) / 2
        outside = special.chdtrc(n, ((amplitude + z).clip(0) * sine / cosine) ** 2)
    else:
        start = max(0.0, math.sqrt(n) - 38)
        r = start + (np.arange(_GRID) + 0.5) * (math.sqrt(n) + 38 - start) / _GRID
        log_density = (n - 1) * np.log(r) - r**2 / 2
        outside = special.ndtr(r * cosine / sine - amplitude)
    return min(1.0, float(special.softmax(log_density) @ outside))
