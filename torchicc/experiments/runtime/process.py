"""Process-wide settings that a run changes, and puts back for the next job of a sweep."""

import contextlib
import importlib.machinery
import importlib.util
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:  # --help needs this module, and must not wait for PyTorch
    import torch


@contextlib.contextmanager
def environment_variables(**values: str | None) -> Iterator[None]:
    """Set environment variables meanwhile. None removes one."""
    before = {name: os.environ.get(name) for name in values}
    _set_variables(values)
    try:
        yield
    finally:
        _set_variables(before)


def _set_variables(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def log_in_utf8() -> None:
    """Have the log files written in UTF-8. Hydra opens them in the locale's encoding."""
    for handler in logging.getLogger().handlers:
        stream = getattr(handler, "stream", None)
        if isinstance(handler, logging.FileHandler) and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


@contextlib.contextmanager
def any_text_printable() -> Iterator[None]:
    """Meanwhile, a character that the output's encoding lacks is printed as an escape."""
    output = sys.stdout
    if not isinstance(output, io.TextIOWrapper) or _takes_any_text(output):
        yield
        return
    before = output.errors
    output.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        output.reconfigure(errors=before)


def _takes_any_text(stream: io.TextIOWrapper) -> bool:
    try:
        "Θ\udce9".encode(stream.encoding, stream.errors or "strict")  # and a file name's raw byte
    except UnicodeError:
        return False
    return True


@contextlib.contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Use `count` CPU threads, or leave torch's choice if it is None."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(before if count is None else count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def importable(targets: Iterable[str]) -> Iterator[None]:
    """Search the working folder too, if it alone has the module of one of these dotted names."""
    folder = os.getcwd()
    modules = {target.partition(".")[0] for target in targets}
    if folder in sys.path or not any(_needs_folder(name, folder) for name in modules):
        yield
        return
    sys.path.append(folder)  # spawned ranks inherit it
    try:
        yield
    finally:
        sys.path.remove(folder)


def _needs_folder(module: str, folder: str) -> bool:
    if not module.isidentifier():
        return False
    if module not in sys.modules and importlib.util.find_spec(module):
        return False
    return importlib.machinery.PathFinder.find_spec(module, [folder]) is not None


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
    before = logger.disabled
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = before


def device_fault(device: "torch.device | str") -> str | None:
    """Why `device` cannot run a link, if so. Links need complex Cholesky factors and float64."""
    import torch

    try:
        torch.linalg.cholesky(torch.ones(1, 1, dtype=torch.complex128, device=device)).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        first_line = str(error).partition("\n")[0]
        first_sentence = first_line.partition(". ")[0]
        return first_sentence[:120]
    return None


_SIGTERM_STATUS = 128 + signal.SIGTERM


def terminate(*_: object) -> NoReturn:
    """Leave with status 143 through the usual exits, which finish no file by halves."""
    raise SystemExit(_SIGTERM_STATUS)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def sigterm_is_ours() -> bool:
    """Whether this thread may decide what SIGTERM does. A handler such as submitit's stays."""
    return _in_main_thread() and signal.getsignal(signal.SIGTERM) in (signal.SIG_DFL, terminate)


@contextlib.contextmanager
def on_sigterm(handler: Callable[..., None]) -> Iterator[None]:
    """Handle SIGTERM, and afterwards put back its handler and that of Ctrl-C."""
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    if sigterm_is_ours():
        signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        for number, earlier in before.items():
            if _in_main_thread() and earlier is not None:
                signal.signal(number, earlier)
