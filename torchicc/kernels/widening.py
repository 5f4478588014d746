"""Working on a vector in double precision, one part of its lanes at a time."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchicc.kernels.lanes import Vector

_WIDE = Vector(types.float64)
WIDE_LANES = _WIDE.count
"""The lanes in a part. A vector of single precision has two parts, and one of double has one."""


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), lanes)
    return builder.shuffle_vector(a, b, order)


def _widen(typing: Any, vector: Any, part: Any) -> Any:
    """One part of `vector`, in double precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if vector == _WIDE:
            return values[0]
        lanes, x = list(range(vector.count)), values[0]
        low, high = (_shuffle(builder, x, x, lanes[i:][:WIDE_LANES]) for i in (0, WIDE_LANES))
        chosen = builder.select(cgutils.is_not_null(builder, values[1]), high, low)
        return builder.fpext(chosen, context.get_value_type(_WIDE))

    return _WIDE(vector, types.intp), emit


def _narrow(typing: Any, vector: Any, part: Any, wide: Any) -> Any:
    """`vector` with `wide` in place of one part."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if vector == _WIDE:
            return values[2]
        lanes, old = list(range(WIDE_LANES)), values[0]
        new = builder.fptrunc(values[2], ir.VectorType(old.type.element, WIDE_LANES))
        new, blend = (
            _shuffle(builder, new, new, 2 * lanes),
            [*lanes, *(3 * WIDE_LANES + i for i in lanes)],
        )
        second = cgutils.is_not_null(builder, values[1])
        return builder.select(
            second, _shuffle(builder, old, new, blend), _shuffle(builder, new, old, blend)
        )

    return vector(vector, types.intp, _WIDE), emit


widen: Any = intrinsic(_widen)
narrow: Any = intrinsic(_narrow)
