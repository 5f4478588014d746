"""`exp` and `log` for the LDPC kernel. In single precision they are vectorisable series."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

_F, _I = np.float32, np.int32
_OPTIONS: Any = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
_LN2, _ROOT_HALF_BITS = _F(math.log(2)), _I(0x3F3504F3)
_ROUNDER = _F(1.5 * 2**23)  # adding it leaves the nearest integer in the low bits


def exp(x: Any) -> Any:
    """e^x for x in [−80, 80]."""
    return math.exp(x)


def log(x: Any) -> Any:
    """The logarithm of a positive normal float."""
    return math.log(x)


def _single_exp(x: Any) -> Any:
    shifted = _F(x * _F(1 / math.log(2)) + _ROUNDER)
    r = x - (shifted - _ROUNDER) * _LN2
    tail = _F(1 / 6) + r * (_F(1 / 24) + r * (_F(1 / 120) + r * _F(1 / 720)))
    series = _F(_F(1) + r * (_F(1) + r * (_F(1 / 2) + r * tail)))
    return _I(series.view(np.int32) + _I(shifted.view(np.int32) << 23)).view(np.float32)


def _single_log(x: Any) -> Any:
    bits = _F(x).view(np.int32)
    exponent = _I(_I(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = _I(bits - _I(exponent << 23)).view(np.float32)  # in [√½, √2)
    z = (mantissa - _F(1)) / (mantissa + _F(1))
    s = z * z
    return _F(exponent) * _LN2 + z * (_F(2) + s * (_F(2 / 3) + s * (_F(2 / 5) + s * _F(2 / 7))))


@overload(exp, jit_options=_OPTIONS, strict=False)
def _choose_exp(x: Any) -> Callable[..., Any]:
    return _single_exp if x == types.float32 else exp


@overload(log, jit_options=_OPTIONS, strict=False)
def _choose_log(x: Any) -> Callable[..., Any]:
    return _single_log if x == types.float32 else log
