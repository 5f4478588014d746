"""Writing a file so that a crash never leaves half of it, and keeping readers shut."""

import contextlib
import contextvars
import os
from collections.abc import Collection, Iterator
from pathlib import Path

_READABLE: contextvars.ContextVar[Collection[str] | None] = contextvars.ContextVar(
    "readable", default=None
)


@contextlib.contextmanager
def closed(but: Collection[str] = ()) -> Iterator[None]:
    """While a checkpoint is built, no file is read `but` those that the user named."""
    token = _READABLE.set(but)
    try:
        yield
    finally:
        _READABLE.reset(token)


def check_open(path: str | os.PathLike[str]) -> None:
    """A constructor calls this before it reads `path`."""
    readable = _READABLE.get()
    if readable is not None and os.fspath(path) not in readable:
        raise ValueError(f"a checkpoint may not read another file, but names {path}")


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it there when the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
