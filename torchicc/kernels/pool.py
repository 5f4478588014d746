"""Running kernels on Python's threads, where torch's own cannot be had."""

import concurrent.futures
import functools
import os
from collections.abc import Callable

import torch


@functools.cache
def _pool(process: int, workers: int) -> concurrent.futures.Executor:
    """Keyed by process, since a forked child does not inherit its parent's threads."""
    return concurrent.futures.ThreadPoolExecutor(workers, thread_name_prefix="torchicc")


def run_on_pool(jobs: list[Callable[[], None]]) -> None:
    """Run `jobs` at the same time. The calling thread does those that get no thread.

    None can be had once the main thread has ended, or at a limit on the number of processes.
    """
    waiting = iter(jobs)

    def work() -> None:
        for job in waiting:
            job()

    pool = None
    futures = []
    try:
        pool = _pool(os.getpid(), torch.get_num_threads())
        for _ in jobs[1:]:
            futures.append(pool.submit(work))
    except RuntimeError:
        _pool.cache_clear()
        if pool is not None:
            pool.shutdown()  # waits, since a `submit` that fails may have queued its work
    work()
    for future in futures:
        future.result()
