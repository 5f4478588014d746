"""SIGTERM ends a run with status 143. A handler that is there already, as submitit's, stays."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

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
