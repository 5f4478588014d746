"""Compiling, caching and threading, the same way for every kernel."""

import contextlib
import functools
import hashlib
import itertools
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import torch

# Imported as modules, so that `_fingerprint` leaves them out: they change no compiled code.
from torchicc.kernels import cache, openmp, pool

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PRIVATE: dict[str, Any] = {"no_cpython_wrapper": True}

step: Any = numba.njit(**_OPTIONS, **_PRIVATE)
"""Marks a function that only kernels call. It is cached as a part of them."""
inline: Any = numba.njit(**_OPTIONS, **_PRIVATE, forceinline=True)
"""A `step` that is copied into its callers."""


@functools.cache
def _fingerprint(path: Path) -> str:
    """A digest of a source file and of the kernel files that it imports."""
    source = path.read_bytes() if path.is_file() else b""
    names = re.findall(rb"^from torchicc\.kernels\.([\w.]+) import", source, re.MULTILINE)
    files = (Path(__file__).parent / f"{name.decode().replace('.', '/')}.py" for name in names)
    imported = "".join(map(_fingerprint, files))
    return hashlib.sha256(source + imported.encode()).hexdigest()[:8]


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` that releases the GIL, and is cached on disk wherever a folder is writable."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba names its cache files after this, and by itself misses edits to other files.
        function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
        dispatcher = numba.njit(**(_OPTIONS | options))(function)
        # Numba raises this if neither the package nor the user's cache folder is writable.
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = cache.KernelCache(function)
        return dispatcher

    return decorate


@contextlib.contextmanager
def without_subnormals() -> Iterator[None]:
    """Round this thread's subnormal numbers to zero. They are slow, and gradients decay to them."""
    flushed_already = sys.float_info.min / 2 == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed_already)


def run_parallel(
    function: Callable[..., None], count: int, *arguments: Any, grain: int = 1
) -> None:
    """Call `function(start, stop, *arguments)` over range(count) on torch's number of threads.

    Each `start` is a multiple of `grain`. Where torch's own threads cannot be had, Python's serve.
    Numba's threading layers are not safe both across a fork and under concurrent callers.
    """
    grains = -(-count // grain)
    threads = max(1, min(torch.get_num_threads(), grains))
    edges = [min(count, grain * (grains * index // threads)) for index in range(threads + 1)]
    jobs: list[Callable[[], None]] = [
        functools.partial(function, start, stop, *arguments)
        for start, stop in itertools.pairwise(edges)
    ]
    if len(jobs) == 1:
        jobs[0]()
    elif not openmp.run_on_team(jobs):
        pool.run_on_pool(jobs)
