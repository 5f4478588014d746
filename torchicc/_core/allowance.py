"""The one bound on loading: time and memory in proportion to the file, beyond a fixed allowance.

The work is measured from outside, so a reader or a constructor need not know of the bound. A second
thread watches the clock and the memory, and stops the work as Ctrl-C would. It cannot stop a call
into compiled code, so a PyTorch operation is judged beforehand by the size of its result.
"""

import contextlib
import contextvars
import ctypes
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FrameType
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

T = TypeVar("T")

VARIABLE = "TORCHICC_LOAD_ALLOWANCE"
_SECONDS = 10.0
_SECONDS_PER_BYTE = 1e-5
_BYTES = 2**29
_BYTES_PER_BYTE = 64
_LONGEST_SEARCH = 128.0  # seconds: the default multicast link, with the most trials that it takes
_SLOWER = 3  # how much longer than its estimate a search may take
_TICK = 0.05  # seconds between two measurements
_UNWINDING = 1.0  # seconds for stopped work to clean up, before it is stopped again
_WIDEST_ENTRY = 16  # bytes
_VIEW_BYTES = 512
_ONE_TIME_WORK = ("importlib", "numba")  # imports and compilation are no fault of the file


class OverAllowanceError(ValueError):
    """A file asks for far more time or memory than its size accounts for."""

    def within(self, source: object) -> "OverAllowanceError":
        """The same error, with the name of the file in front."""
        return OverAllowanceError(f"{source}: {self.args[0]}")

    def __str__(self) -> str:
        return (
            f"{self.args[0]}, far more than the file's size accounts for; if you trust the file, "
            f"set the environment variable {VARIABLE} to a factor such as 10, or to inf"
        )


class _Stop(BaseException):
    """Raised within the work, where no `except Exception` may take it for a fault of its own."""


def scale() -> float:
    """The factor by which the user has raised the allowance."""
    text = os.environ.get(VARIABLE) or "1"
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise ValueError(f"the environment variable {VARIABLE} must be a positive number, got {text!r}")


class _Meter(threading.Thread):
    """Adds up what the thread that made it uses, and stops that thread at the limit."""

    def __init__(self, size: float) -> None:
        super().__init__(daemon=True)
        self.seconds = scale() * (_SECONDS + _SECONDS_PER_BYTE * size)
        self.bytes = scale() * (_BYTES + _BYTES_PER_BYTE * size)
        self.search_seconds = 0.0
        self.is_at_root = False
        self.cause = ""
        self.worker = threading.get_ident()
        self.finished = threading.Event()

    def run(self) -> None:
        seconds = 0.0
        num_bytes = 0.0
        before = _usage()
        while not self.finished.wait(_TICK):
            now = _usage()
            elapsed, processor, grown = now - before
            before = now
            if _is_one_time_work(sys._current_frames().get(self.worker)):
                continue
            # Neither a busy machine nor many threads should count against the file.
            seconds += min(elapsed, processor)
            num_bytes += grown
            most_seconds = self.seconds + _SLOWER * self.search_seconds
            if seconds > most_seconds:
                self.stop_worker(f"loading takes over {most_seconds:.3g} s")
            elif num_bytes > self.bytes:
                self.stop_worker(f"loading takes over {self.bytes / 2**20:,.0f} MiB")

    def stop_worker(self, cause: str) -> None:
        self.cause = cause
        if not self.finished.is_set():
            worker = ctypes.c_ulong(self.worker)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(_Stop))
        self.finished.wait(_UNWINDING)

    def finish(self) -> None:
        self.finished.set()
        self.join()


_METER: contextvars.ContextVar[_Meter | None] = contextvars.ContextVar("meter", default=None)


def within_allowance(work: Callable[[], T], size: float) -> T:
    """The result of `work`, which loads a file of `size` bytes, or an `OverAllowanceError`."""
    if _METER.get() is not None:
        return work()
    if torch.compiler.is_compiling():
        return torch.compiler.disable(within_allowance)(work, size)
    meter = _Meter(size)
    token = _METER.set(meter)
    try:
        try:
            with _AllocationCheck(meter.bytes):
                meter.start()
                return work()
        finally:
            meter.finish()
    except _Stop:
        meter.finish()  # the stop may have come within the call above
        raise OverAllowanceError(meter.cause) from None
    finally:
        _METER.reset(token)


def check_bytes(what: str, size: float) -> None:
    """While a file is loaded, refuse `what` before it starts if its `size` is too much."""
    meter = _METER.get()
    if meter is not None and size > meter.bytes:
        raise OverAllowanceError(f"{what} would take about {size / 2**20:,.0f} MiB")


def reach_root() -> None:
    """Say that the parts are built, and that the constructor of the whole comes next."""
    meter = _METER.get()
    if meter is not None:
        meter.is_at_root = True


@contextlib.contextmanager
def searching(what: str, seconds: float) -> Iterator[None]:
    """Around a search of about `seconds`. A constructor may use it, to refuse a file at once.

    A checkpoint holds a search's seed and not its result. The stage at its root therefore gets the
    time of one long search on top of the allowance. Parts, which can be many, get none.
    """
    meter = _METER.get()
    if meter is None:
        yield
        return
    if meter.is_at_root and meter.search_seconds + seconds <= scale() * _LONGEST_SEARCH:
        meter.search_seconds += seconds
    elif seconds > meter.seconds:
        raise OverAllowanceError(f"{what} would take about {seconds:,.0f} s")
    with _disable_current_modes():  # to judge each small operation would triple the time
        yield


def _usage() -> np.ndarray:
    """The time, the processor's time, and the peak memory in bytes, which Windows does not tell."""
    peak = 0
    if sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if sys.platform != "darwin":
            peak *= 1024
    return np.array([time.monotonic(), time.process_time(), peak])


def _is_one_time_work(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_code is not within_allowance.__code__:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in _ONE_TIME_WORK:
            return True
        frame = frame.f_back
    return False


class _AllocationCheck(TorchDispatchMode):
    """Refuses a PyTorch operation whose result alone would be beyond the allowance."""

    def __init__(self, most_bytes: float) -> None:
        super().__init__()
        self.most_bytes = most_bytes

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import the compiler, and take seconds

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if func is torch.ops.aten.unbind.int and isinstance(args[0], Tensor):  # as a loop does
            axis = args[1] if len(args) > 1 else 0
            check_bytes("the rows of a tensor", _VIEW_BYTES * args[0].shape[cast(int, axis)])
        elif not func.is_view and _WIDEST_ENTRY * _rough_entries(func, args) > self.most_bytes:
            check_bytes("a tensor", _result_bytes(func, args, kwargs))
        return func(*args, **kwargs)


def _rough_entries(operation: OpOverload, arguments: Sequence[object]) -> float:
    """A quick, generous estimate of a result's size, which spares most operations the exact one."""
    if torch.Tag.pointwise in operation.tags:
        shapes = [argument.shape for argument in arguments if isinstance(argument, Tensor)]
        with contextlib.suppress(ValueError):
            return math.prod(np.broadcast_shapes(*shapes))
    leaves: list[object] = []
    for argument in arguments:
        leaves += argument if isinstance(argument, list | tuple) else [argument]
    tensors = sorted((leaf for leaf in leaves if isinstance(leaf, Tensor)), key=Tensor.numel)
    sizes = [max(1, abs(leaf)) for leaf in leaves if isinstance(leaf, int)]
    if not tensors:
        return math.prod(sizes) ** 2 if len(sizes) == 1 else math.prod(sizes)  # one may be a side
    # A product, a selection or a join widens the largest operand by a side of another.
    sides = [side for tensor in tensors[:-1] for side in tensor.shape[-2:]]
    entries = tensors[-1].numel() * max([len(tensors), *sides])
    if operation is torch.ops.aten.repeat.default:
        return entries * math.prod(sizes)
    return max(entries, math.prod(sizes))


def _result_bytes(
    operation: OpOverload, arguments: Sequence[object], options: Mapping[str, object]
) -> int:
    """The size of a result, from a run without data. It is 0 where that cannot tell."""
    options = dict(options)
    if "device" in options:
        options["device"] = torch.device("meta")
    if "generator" in options:
        options["generator"] = None
    try:
        shapes, options = tree_map_only(Tensor, _without_data, (arguments, options))
        results = tree_leaves(operation(*shapes, **options))
    except Exception:  # the size depends on the data, or the real run raises the proper error
        return 0
    return sum(result.numel() * result.itemsize for result in results if isinstance(result, Tensor))


def _without_data(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
