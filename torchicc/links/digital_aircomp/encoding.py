"""How digital AirComp encodes: its code, the scale of its digits, real values and signatures."""

import math
import os
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number, check_option, check_stage
from torchicc.aircomp.digits import FixedPoint
from torchicc.coding import LDPC, BeliefPropagation, as_code
from torchicc.limits import TooLargeError
from torchicc.links.digital_aircomp.sums import strongest_power
from torchicc.parameters import Bounded
from torchicc.streams import integers, stream, uniform

_MOST_WORK = 2**31  # n·q², to which one iteration on one block is proportional
_SCALE_RANGE = 1e-3, 1e5
_PROBED_SYMBOLS = 2**16
_PROBED_USERS = 8
_PROBE_ERROR = 0.02  # five standard errors of a power measured on that many symbols


def balanced_scale(p: int, q: int) -> float:
    """The scale at which centred base-p digits have the power of the parity symbols."""
    return math.sqrt((q**2 - 1) / (p**2 - 1))


def check_scale(scale: object, p: int, q: int, coded: bool, trainable: bool) -> Bounded | None:
    """The digits' scale, or None where they have the spacing of the parity."""
    if scale is None:
        if not trainable:
            warnings.warn("trainable has no effect without digit_scale; set both", stacklevel=2)
        return None
    if isinstance(scale, str):
        check_option("digit_scale, if not a number,", scale, ("auto",))
        scale = balanced_scale(p, q)
    start = check_number("digit_scale", scale, *_SCALE_RANGE)
    if not coded:
        warnings.warn("digit_scale has no effect with coded=False; use center=True", stacklevel=2)
        return None
    return Bounded("digit_scale", start, trainable=trainable)


def check_code(code: LDPC | int | str | os.PathLike[str], q: int, coded: bool) -> LDPC:
    """The code over F_q that is given as itself, by its 802.11n length or by its file."""
    if isinstance(code, torch.nn.Module | type):
        check_stage("code", code, LDPC)
    elif not isinstance(code, str | os.PathLike):
        length = check_count("code", code)
        if coded:
            _check_work(length, q)  # before it is built
    built = as_code(code, q)
    if coded:
        _check_work(built.n, q)
    if coded and built.num_sent != built.n:
        raise ValueError(
            f"code must not be punctured, but it sends {built.num_sent} of {built.n} symbols; "
            "LDPC(code.parity_check, code.q) is the same code with all of them sent"
        )
    return built


def _check_work(length: int, q: int) -> None:
    """Refuse a code that would take too long to decode."""
    if length * q**2 > _MOST_WORK:
        raise TooLargeError(
            f"a code of length n={length} over F_{q} is too slow to decode: n·q² must be at most "
            "2^31; use a shorter code, a smaller p with more digits, or coded=False"
        )


def check_decoder(decoder: object, q: int, coded: bool) -> BeliefPropagation:
    """The decoder, if it can decode sums over F_q, or the default one."""
    if decoder is None:
        return BeliefPropagation(trainable=False)
    checked = check_stage("decoder", decoder, BeliefPropagation)
    if not coded:
        warnings.warn("decoder has no effect with coded=False; leave it out", stacklevel=2)
    elif checked.rule == "min_sum" and q > 2:
        raise ValueError(
            f"min-sum decodes binary codes, and the sums need q={q}; "
            "give the decoder rule='sum_product'"
        )
    return checked


def quantizer(p: int, digits: int, stochastic: bool = False) -> FixedPoint:
    """Rounds reals in [−1, 1] to integers of so many base-p digits."""
    if p**digits > FixedPoint.most_levels:
        raise ValueError(f"p^digits must be at most 2^48 for real values, got {p}^{digits}")
    return FixedPoint(p**digits, stochastic=stochastic)


def real_sum(digits: Tensor, logits: Tensor, unsure: Tensor, senders: Tensor, p: int) -> Tensor:
    """The sums of reals in double precision. Where a block is `unsure`, posterior means."""
    length, q = logits.shape[-2:]
    symbols = torch.arange(q, dtype=logits.dtype, device=logits.device)
    posterior_means = logits.clamp_min(-60).exp() @ symbols
    estimates = posterior_means.where(unsure[..., None, None], digits)
    places = p ** torch.arange(length - 1, -1, -1, device=logits.device)
    rounding = quantizer(p, length)
    terms = senders[..., None]
    total = (estimates.double() @ places.double()).minimum(terms * rounding.largest)
    return rounding.dequantize(total, terms, dtype=torch.float64)


def block_power(x: Tensor) -> Tensor:
    """The measured power `[B]` of `x [B, K, n]`: rounded reals have no quite uniform digits."""
    power = x.square().mean((1, 2))
    return power.where(power > 0, 1.0)


def draw_signatures(num_users: int, length: int, q: int) -> Tensor:
    """One word over F_q for each user, `[K, length]`. They are the same in every link."""
    return integers(q, (num_users, length), torch.empty(0), generator=stream(0, "signatures"))


def remove_signatures(log_probs: Tensor, signatures: Tensor, active: Tensor) -> Tensor:
    """Shift `log_probs [B, length, q]` by the signatures of the users `active [B, K]`."""
    q = log_probs.shape[-1]
    shift = (active[..., None] * signatures.to(active.device)).sum(1)
    shifted_symbols = (shift[..., None] + torch.arange(q, device=active.device)) % q
    return log_probs.gather(2, shifted_symbols)


class Powers(NamedTuple):
    """The mean power of one user's points, at equal spacing."""

    digits: float
    parity: float
    word: float


def probe_values(
    num_users: int, k: int, p: int, digits: int, *, real: bool, like: Tensor
) -> Tensor:
    """Seeded integers `[B, users, k // digits]`, on whose words the power is measured.

    They are uniform, or with `real` the rounding of uniform reals.
    """
    shape = _PROBED_SYMBOLS // k + 1, min(num_users, _PROBED_USERS), k // digits
    generator = stream(0, "power")
    if real:
        return quantizer(p, digits)(2 * uniform(shape, like.float(), generator=generator) - 1)
    return integers(p**digits, shape, like, generator=generator)


def true_power(nominal: float, points: Tensor) -> float:
    """The power of `points [B, users, n]` if it measurably differs from `nominal`.

    The closed form takes all symbols to be uniform. Reals of few digits are not, nor is the
    parity of every short code.
    """
    measured = strongest_power([points.square().mean(2)]).item()
    if abs(measured / nominal - 1) < _PROBE_ERROR:
        return nominal
    return measured
