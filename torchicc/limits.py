"""The largest sizes that are attempted. docs/limits.md lists them too."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

from torchicc._core.allowance import check_bytes

LIMITS = {
    "num_users": 2**16,
    "num_antennas": 2**16,
    "num_relays": 2**16,
    "num_slots": 2**20,
    "iterations": 10_000,
    "order": 2**20,
}
"""The largest value of a count, by its argument's name. `check_count` holds every count to it."""

_ALWAYS_FITS = 2**28  # bytes, up to which the system is not asked
_CGROUP_LIST = "/proc/self/cgroup"
_CGROUP_ROOT = "/sys/fs/cgroup"
# The mount, the controller and the limit's file, in version 2 and in version 1.
_CGROUP_VERSIONS = (("", "", "memory.max"), ("memory", "memory", "memory.limit_in_bytes"))


class TooLargeError(ValueError):
    """Work that would not fit in memory or in time. An experiment leaves such a system out."""


def memory() -> float:
    """The bytes that this process can have: the machine's, or less under a ulimit or a cgroup."""
    caps = [float("inf"), *_posix_caps(), *_windows_caps(), *_cgroup_caps()]
    return min(cap for cap in caps if cap > 0)


def _posix_caps() -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError, ImportError):  # Windows has neither
        import resource

        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft_limit, _ = resource.getrlimit(kind)
            yield soft_limit


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("unused", ctypes.c_uint64 * 6),
    )


def _windows_caps() -> Iterator[int]:
    libraries = getattr(ctypes, "windll", None)
    if libraries is None:
        return
    status = _MemoryStatus(dwLength=ctypes.sizeof(_MemoryStatus))
    if libraries.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        yield status.ullTotalPhys


def _cgroup_caps() -> Iterator[int]:
    """The limits of this process's cgroup and of those above it, where SLURM sets the job's."""
    for mount, controller, name in _CGROUP_VERSIONS:
        group = _cgroup(controller)
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int(Path(_CGROUP_ROOT, mount, level, name).read_text("ascii"))


def _cgroup(controller: str) -> Path:
    """This process's group, relative to the mount of `controller`."""
    with contextlib.suppress(OSError, ValueError):
        for line in Path(_CGROUP_LIST).read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                return Path(group.lstrip("/"))
    return Path()


def check_memory(what: str, size: float, hint: str) -> None:
    """Refuse `what` before it starts, if its estimated `size` in bytes is over half of `memory`."""
    if size <= _ALWAYS_FITS:
        return
    available = memory()
    if size > available / 2:
        raise TooLargeError(
            f"{what} would take about {size / 1e9:,.1f} GB, over half of the "
            f"{available / 1e9:,.1f} GB that this process can have; {hint}"
        )
    check_bytes(what, size)
