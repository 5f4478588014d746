"""Process-wide settings that a run changes, and puts back for the next job of a sweep."""

import contextlib
import importlib.machinery
import importlib.util
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import torch

from torchicc._core.checks import check_count


@contextlib.contextmanager
def variables(**values: str | None) -> Iterator[None]:
    """Set environment variables, or with None only restore them afterwards."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update({name: value for name, value in values.items() if value is not None})
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Use `count` CPU threads, or leave torch's choice if it is None."""
    before = torch.get_num_threads()
    torch.set_num_threads(before if count is None else check_count("threads", count, 1, 1024))
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def importable(targets: Iterable[str]) -> Iterator[None]:
    """Search the working folder too, if it alone has the module of one of these dotted names."""
    here, modules = os.getcwd(), {target.partition(".")[0] for target in targets}
    needed = here not in sys.path and any(
        importlib.machinery.PathFinder.find_spec(name, [here])
        for name in modules
        if name.isidentifier() and (name in sys.modules or not importlib.util.find_spec(name))
    )
    sys.path.extend([here] * needed)  # spawned ranks inherit it
    try:
        yield
    finally:
        if needed:
            sys.path.remove(here)


@contextlib.contextmanager
def collected_warnings(logger: logging.Logger) -> Iterator[list[str]]:
    """The warnings that `logger` gives meanwhile, which it also shows as usual."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(record.getMessage())
        return True

    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)


@contextlib.contextmanager
def muted(logger: logging.Logger) -> Iterator[None]:
    """Drop what `logger` says meanwhile."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def device_fault(device: torch.device | str) -> str | None:
    """Why `device` cannot run a link, if so. Links need complex Cholesky factors and float64."""
    try:
        torch.linalg.cholesky(torch.ones(1, 1, dtype=torch.complex128, device=device)).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return str(error).partition("\n")[0].partition(". ")[0][:120]
    return None


STATUS = 128 + signal.SIGTERM


def terminate(*_: Any) -> NoReturn:
    """Leave through the usual exits, which finish no file by halves."""
    raise SystemExit(STATUS)


def sigterm_is_ours() -> bool:
    """Whether this thread may decide what SIGTERM does."""
    main = threading.current_thread() is threading.main_thread()
    return main and signal.getsignal(signal.SIGTERM) in (signal.SIG_DFL, terminate)


@contextlib.contextmanager
def on_sigterm(handler: Callable[..., Any]) -> Iterator[None]:
    """Handle SIGTERM, and afterwards put back its handler and that of Ctrl-C."""
    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    if sigterm_is_ours():
        signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        for number, earlier in before.items():
            if main and earlier is not None:
                signal.signal(number, earlier)
