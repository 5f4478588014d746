"""Timing, peak memory and tables, for the benchmarks beside this file."""

import argparse
import ctypes
import gc
import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch

Job = Callable[[], object]


_clock = time.perf_counter


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the command line, with an option that chooses the clock."""
    global _clock
    hint = "count the CPU time of one thread, which a busy machine disturbs less"
    parser.add_argument("--cpu-time", action="store_true", help=hint)
    options = parser.parse_args()
    if options.cpu_time:
        _clock = time.process_time
        torch.set_num_threads(1)
    clock = "CPU time" if options.cpu_time else "wall-clock time"
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {clock}")
    return options


def now() -> float:
    """The clock, in seconds."""
    return _clock()


def seconds(job: Job) -> float:
    """The time of one call."""
    start = now()
    job()
    return now() - start


def interleaved(jobs: Mapping[str, Job], rounds: int) -> dict[str, float]:
    """The median time of each job over interleaved repetitions. The caller has warmed them up."""
    times = [[seconds(job) for job in jobs.values()] for _ in range(rounds)]
    return dict(zip(jobs, map(statistics.median, zip(*times, strict=True)), strict=True))


def resident(field: str) -> float:
    """`VmRSS` or its peak `VmHWM` in MB, on Linux."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def peak_memory(job: Job) -> float:
    """How many MB the process grows by, at most, during one call. NaN without Linux and glibc."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed pages would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except OSError:
        return math.nan
    before = resident("VmRSS")
    job()
    return max(0.0, resident("VmHWM") - before)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
