"""The largest sizes that are attempted. docs/limits.md lists them too, with reasons."""

import contextlib
import os
from pathlib import Path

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


class TooLargeError(ValueError):
    """Work that would not fit in memory or in time. An experiment leaves such a system out."""


def memory() -> float:
    """The bytes that this process can have: the machine's, or less under a ulimit or a cgroup."""
    caps = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, ImportError):  # Windows has neither
        import resource

        caps.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft_limit, _ = resource.getrlimit(kind)
            caps.append(soft_limit)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            caps.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(cap for cap in caps if cap > 0)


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
