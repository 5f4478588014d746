"""The code, the decoder and the digits' scale of digital AirComp, from their arguments."""

import math
import os
import warnings

import torch

from torchicc._core.checks import check_count, check_number, check_option, check_stage
from torchicc.coding import LDPC, BeliefPropagation, as_code
from torchicc.limits import TooLargeError
from torchicc.parameters import Bounded

_MOST_WORK = 2**31  # n·q², to which one iteration on one block is proportional
_SCALES = 1e-3, 1e5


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
    start = check_number("digit_scale", scale, *_SCALES)
    if not coded:
        warnings.warn("digit_scale has no effect with coded=False; use center=True", stacklevel=2)
        return None
    return Bounded("digit_scale", start, trainable=trainable)


def check_code(code: LDPC | int | str | os.PathLike[str], q: int, coded: bool) -> LDPC:
    """The code over F_q that is given as itself, by its 802.11n length or by its file."""
    if isinstance(code, torch.nn.Module | type):
        check_stage("code", code, LDPC)
    elif not isinstance(code, str | os.PathLike):
        _check_work(check_count("code", code) * coded, q)  # before it is built
    built = as_code(code, q)
    _check_work(built.n * coded, q)
    if coded and built.num_sent != built.n:
        raise ValueError(
            f"code must not be punctured, but it sends {built.num_sent} of {built.n} symbols; "
            "LDPC(code.parity_check, code.q) is the same code with all of them sent"
        )
    return built


def _check_work(length: int, q: int) -> None:
    if length * q**2 > _MOST_WORK:
        raise TooLargeError(
            f"a code of length n={length} over F_{q} is too slow to decode: n·q² must be at most "
            "2^31; use a shorter code, a smaller p with more digits, or coded=False"
        )


def check_decoder(decoder: object, q: int, coded: bool) -> BeliefPropagation:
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
