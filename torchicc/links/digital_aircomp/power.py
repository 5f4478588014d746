"""The true power of digital AirComp's lattice points."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchicc.links.digital_aircomp.reals import quantizer
from torchicc.links.digital_aircomp.sums import strongest_power
from torchicc.streams import integers, stream, uniform

_PROBED_SYMBOLS, _PROBED_USERS = 2**16, 8
_PROBE_ERROR = 0.02  # five standard errors of a power measured on that many symbols


class Powers(NamedTuple):
    """The mean power of one user's points, at equal spacing."""

    digits: float
    parity: float
    word: float


def probe(
    nominal: Powers,
    points: Callable[[Tensor], Tensor],
    sizes: tuple[int, int, int, int],
    real: bool,
    like: Tensor,
) -> Powers:
    """`nominal`, with a measured power wherever that of uniform values measurably differs.

    The closed form takes all symbols to be uniform. Reals of few digits are not, nor is the
    parity of every short code.

    Args:
        points: Maps integers `[B, K, values]` to words `[B, K, n]`.
        sizes: K, the code's k, p, and the digits of a value.
    """
    num_users, k, p, digits = sizes
    shape = _PROBED_SYMBOLS // k + 1, min(num_users, _PROBED_USERS), k // digits
    generator = stream(0, "power")
    if real:
        numbers = quantizer(p, digits)(2 * uniform(shape, like.float(), generator=generator) - 1)
    else:
        numbers = integers(p**digits, shape, like, generator=generator)
    squares = points(numbers).square()
    parts = squares[..., :k], squares[..., k:], squares
    measured = [strongest_power([part.mean(2)]).item() for part in parts]
    pairs = zip(nominal, measured, strict=True)
    return Powers(*(a if abs(b / a - 1) < _PROBE_ERROR else b for a, b in pairs))
