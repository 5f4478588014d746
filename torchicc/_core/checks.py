"""The boundary of every public call: NumPy arrays become tensors, and arguments are checked.

A message names the argument, its value and what is allowed.
"""

import contextlib
import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Collection, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchicc._core.call import check_on_host
from torchicc._core.spelling import unknown_name
from torchicc._core.tensors import has_values, real_dtype
from torchicc.limits import LIMITS, TooLargeError

F = TypeVar("F", bound=Callable[..., Any])

_LIBRARIES = ("torchicc.", "torch.")
_HALF = (torch.float16, torch.bfloat16)


def from_numpy(array: np.ndarray) -> Tensor:
    """A copy of `array` as a tensor, whatever its strides and byte order."""
    if array.dtype.kind not in "biufc":
        raise TypeError(f"an array must hold numbers, got the NumPy dtype {array.dtype}")
    wide = array.dtype.kind == "u" and array.dtype.itemsize > 1  # torch has few ops for these
    if wide and array.size and array.max() >= 2**63:
        raise ValueError(f"integers must be below 2^63, got {array.max()}")
    return torch.from_numpy(array.astype(np.int64 if wide else array.dtype.newbyteorder("="), "C"))


def _admit(value: object, widen: bool) -> object:
    """An argument as a public function gets it. With `widen`, half precision becomes single."""
    if isinstance(value, np.ndarray):
        return from_numpy(value)
    if widen and isinstance(value, Tensor) and value.dtype in _HALF:
        return value.float()
    return value


def public(function: F) -> F:
    """Let `function` take NumPy arrays for tensors, and keep its own precision under autocast.

    A `Stage` applies this to each of its public methods.
    """

    def call(*arguments: Any, **options: Any) -> Any:
        autocast = torch._C._is_any_autocast_enabled()
        for value in (*arguments, *options.values()):
            if autocast or isinstance(value, np.ndarray):
                arguments = tuple(_admit(value, autocast) for value in arguments)
                options = {name: _admit(value, autocast) for name, value in options.items()}
                break
        if not autocast:
            return function(*arguments, **options)
        with contextlib.ExitStack() as stack:
            for device in ("cpu", "cuda", "xpu", "mps"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return function(*arguments, **options)

    # torch.compile counts its recompilations per code object, and a traceback shows its name.
    call.__code__ = call.__code__.replace(co_name=function.__name__)
    return cast(F, functools.wraps(function)(call))


T = TypeVar("T")


def check_count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` if it is an integer from `minimum` to `maximum`, or to its name's limit."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    hint = ""
    if maximum is None:
        maximum = LIMITS.get(name)
        hint = "; see docs/limits.md"
    if maximum and int(value) > maximum:
        raise TooLargeError(f"{name} must be at most {maximum}, got {value}{hint}")
    return int(value)


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` if it is a finite number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(f"{name} must be a finite number in [{low:g}, {high:g}], got {value!r}")
    return float(value)


def check_numbers(name: str, values: object) -> list[float]:
    """Return one number, or a non-empty sequence of finite numbers, as a list."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(listed, str) or not isinstance(listed, Sequence):
        listed = [listed]
    if not listed:
        raise ValueError(f"{name} must hold at least one number, got none")
    return [check_number(name, value) for value in listed]


def check_option(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        message = f"{name} must be one of {', '.join(options)}; got {value!r}"
        raise unknown_name(message, value, options)
    return value


def check_complex(name: str, value: object, *axes: str) -> Tensor:
    """Return `value` if it is a complex tensor that ends in the named axes."""
    if not isinstance(value, Tensor) or value.dtype not in (torch.complex64, torch.complex128):
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a complex64 or complex128 tensor, got {found}")
    if value.ndim < len(axes) or 0 in value.shape[value.ndim - len(axes) :]:
        raise ValueError(
            f"{name} must have shape [..., {', '.join(axes)}], got {list(value.shape)}"
        )
    return value


def as_tensor(name: str, value: object) -> Tensor:
    """A tensor as it is; a NumPy array, a number or nested lists of them as a tensor."""
    if isinstance(value, Tensor):
        return value
    if type(value) is float:  # without NumPy, which `torch.compile` cannot follow here
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        if len({entry.shape for entry in value}) > 1:
            raise ValueError(f"{name} must have one shape, got {[list(v.shape) for v in value]}")
        return torch.stack(list(value))
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        hint = "; its rows differ in length" if "inhomogeneous" in str(error) else ""
        raise TypeError(f"{name} must be an array of numbers, got {value!r:.60}{hint}") from None
    _check_integer_size(name, value, array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {value!r:.60}")
    return from_numpy(array)


def _check_integer_size(name: str, value: object, array: np.ndarray) -> None:
    """Beyond int64, NumPy gives an `array` of objects, unsigned integers or rounded floats."""
    if array.dtype.kind == "f" and isinstance(value, list | tuple):
        if not (np.abs(array) >= 2.0**63).any():
            return
        array = np.asarray(value, dtype=object)
        if any(isinstance(entry, float) for entry in array.flat):
            return
    if array.dtype.kind == "O":
        integers = [entry for entry in array.flat if isinstance(entry, Integral)]
    elif array.dtype == np.uint64 and array.size:
        integers = [array.max()]
    else:
        return
    for integer in map(int, integers):
        if not -(2**63) <= integer < 2**63:
            raise ValueError(
                f"the entries of {name} are too large: integers must be below 2^63, and one has "
                f"{integer.bit_length()} bits; scale the problem down"
            )


def check_bits(name: str, bits: object) -> Tensor:
    """Return zeros and ones of any dtype as int64."""
    entries = as_tensor(name, bits).detach()
    requirement = f"{name} must hold only 0 and 1"
    if entries.dtype == torch.int64:
        return _clamp_checked(entries, 2, requirement)
    ones = entries != 0
    check_entries(entries, entries == ones, requirement)
    return ones.long()


def _clamp_checked(integers: Tensor, size: int, requirement: str) -> Tensor:
    """Refuse integers outside [0, size). The result is safe to index with while that waits."""

    def judge(least: float, largest: float) -> None:
        if least < 0 or largest >= size:
            raise ValueError(f"{requirement}, got {int(least if least < 0 else largest)}")

    if integers.numel() and has_values(integers):
        check_on_host(judge, *integers.aminmax())
    return integers.clamp(0, size - 1)


def check_entries(values: Tensor, valid: Tensor, requirement: str) -> None:
    """Refuse `values` unless all are `valid`, and name the first one that is not."""

    def judge(all_valid: float) -> None:
        if not all_valid:
            first = values[~valid][0].item()
            shown = f"{first:g}" if values.is_floating_point() else first
            raise ValueError(f"{requirement}, got {shown}")

    if has_values(values):
        check_on_host(judge, valid.all())


def warn_unless(valid: Tensor, message: str) -> None:
    """Warn the program that called the library, unless all entries are `valid`."""

    def judge(all_valid: float) -> None:
        if not all_valid:
            warn(message)

    if has_values(valid):
        check_on_host(judge, valid.all())


def warn(message: str) -> None:
    """Warn, at the line of the program that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check_finite(name: str, values: Tensor) -> Tensor:
    """Return `values` if all are finite."""

    def judge(sum_is_finite: float) -> None:
        if sum_is_finite or values.isfinite().all():  # a sum is quick, but can overflow
            return
        first = values[~values.isfinite()][0].item()
        raise ValueError(f"{name} must be finite in {real_dtype(values)}, got {first}")

    if has_values(values):
        check_on_host(judge, values.detach().sum().isfinite())
    return values


def uncompiled(value: T) -> T:
    """The module that `torch.compile` wrapped, or `value` itself."""
    return getattr(value, "_modules", {}).get("_orig_mod", value)


def whole(value: Any) -> Any:
    """An integer in place of a float such as 1e6, and anything else as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def check_stage(name: str, value: object, kind: type[T]) -> T:
    """Return `value` if it is a `kind`."""
    if isinstance(uncompiled(value), kind):
        return cast(T, value)
    if isinstance(value, type):
        raise TypeError(
            f"{name} must be a {kind.__name__}, got the class {value.__name__}; call it"
        )
    raise TypeError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")


def check_integers(name: str, values: object, size: int | None = None) -> Tensor:
    """Return integers as int64, if they are in [0, size). Bits, with size 2, have any dtype.

    This check never waits, since a kernel may index with the result.
    """
    values = as_tensor(name, values)
    if size == 2 and values.is_floating_point():
        return check_bits(name, values)
    if values.is_floating_point() or values.is_complex():
        raise TypeError(f"{name} must be an integer tensor, got {values.dtype}")
    values = values.long()
    if size is not None and values.numel() and has_values(values):
        low, high = map(int, values.aminmax())
        if low < 0 or high >= size:
            raise ValueError(f"{name} must be from 0 to {size - 1}, got {low if low < 0 else high}")
    return values


def check_indices(name: str, indices: object, size: int) -> Tensor:
    """`check_integers` for indices that only tensor operations use, so that the check can wait."""
    if size == 2 and as_tensor(name, indices).is_floating_point():
        return check_bits(name, indices)
    requirement = f"{name} must be from 0 to {size - 1}"
    return _clamp_checked(check_integers(name, indices), size, requirement)


def check_variance(name: str, value: float | Tensor, like: Tensor) -> Tensor:
    """Return a finite, non-negative variance as a real tensor with the precision of `like`."""

    def judge(*extremes: float) -> None:
        for extreme in extremes:
            if not 0 <= extreme < math.inf:
                raise ValueError(f"{name} must be finite and at least 0, got {extreme}")

    if not isinstance(value, Tensor):
        value = check_number(name, value.item() if hasattr(value, "item") else value, 0.0)
    elif value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    elif value.numel() and has_values(value):
        check_on_host(judge, *value.detach().aminmax())
    return torch.as_tensor(value, dtype=real_dtype(like), device=like.device)


def batch_shape(**shapes: Sequence[int]) -> torch.Size:
    """Broadcast the batch dimensions of the named arguments."""
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if not is_traced:  # in a tenth of torch's time
        axes = itertools.zip_longest(*(shape[::-1] for shape in shapes.values()), fillvalue=1)
        sizes = [set(axis) - {1} or {1} for axis in axes]
        if all(len(size) == 1 for size in sizes):
            return torch.Size([size.pop() for size in reversed(sizes)])
    try:
        return torch.Size(torch.broadcast_shapes(*(tuple(shape) for shape in shapes.values())))
    except RuntimeError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"batch dimensions must broadcast, got {found}") from None


def check_call(name: str, stage: Callable[..., object], *arguments: str, **options: object) -> None:
    """Refuse a `stage` that cannot be called with these arguments."""
    listed = ", ".join([*arguments, *(f"{option}=" for option in options)])
    requirement = f"{name} must be a module that takes ({listed})"
    if isinstance(stage, type):
        raise TypeError(f"{requirement}, got the class {stage.__name__}")
    try:
        inspect.signature(getattr(stage, "forward", stage)).bind(*arguments, **options)
    except TypeError:
        raise TypeError(f"{requirement}, got {type(stage).__name__}") from None


def takes_argument(stage: Callable[..., object], name: str) -> bool:
    """Whether a module's `forward`, or a function, has an argument of this name."""
    return name in inspect.signature(getattr(stage, "forward", stage)).parameters


def takes_prior(stage: Callable[..., object]) -> bool:
    """Whether a detector or a receiver has the argument `prior`."""
    return takes_argument(stage, "prior")
