"""Naming a file, writing it so that a crash never leaves half of it, and keeping readers shut."""

import contextlib
import contextvars
import errno
import hashlib
import os
import re
import time
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

_PAUSES = (0.02, 0.1, 0.4)  # seconds
_NO_FSYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)  # as on some network file systems


class _HeldFiles(NamedTuple):
    """Who is told of files that cannot be replaced, and those that were reported."""

    warn: Callable[[str], None]
    reported: set[Path]


_HELD: contextvars.ContextVar[_HeldFiles | None] = contextvars.ContextVar("held", default=None)
_NAME_BYTES = 120
_SPECIAL = re.compile(
    r"""
    [/\\:*?"<>|] | ^[. ] | [. ]$
    | ^(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³])[ ]*(\.|$)  # the devices of Windows
    | \$ | %.*%  # Lightning expands environment variables in a path
    | ^hpc_ckpt  # and under SLURM resumes any training from such a file
    """,
    re.IGNORECASE | re.VERBOSE,
)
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
        put_in_place(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def despite_open_files(warn: Callable[[str], None]) -> Iterator[None]:
    """Meanwhile, a file that cannot be replaced is no error, but is reported once to `warn`."""
    token = _HELD.set(_HeldFiles(warn, set()))
    try:
        yield
    finally:
        _HELD.reset(token)


def put_in_place(partial: Path, target: Path) -> None:
    """Make the finished file `partial` the `target`.

    Windows refuses that while another program has the target open. The new content then stands
    beside it, as `results.pending.csv` beside `results.csv`.
    """
    _flush_to_disk(partial)
    held = _HELD.get()
    is_reported = held is not None and target in held.reported
    pending = target.with_name(f"{target.stem}.pending{target.suffix}")
    try:
        _replace(partial, target, () if is_reported else _PAUSES)
    except PermissionError as error:
        message = f"{target} cannot be replaced; if another program has it open, close that"
        with contextlib.suppress(PermissionError):
            partial.replace(pending)
            message += f". Until then, its new content goes to {pending.name}"
        if held is None:
            raise PermissionError(message) from error
        if not is_reported:
            held.reported.add(target)
            held.warn(message)
        return
    if held is not None:
        with contextlib.suppress(OSError):
            pending.unlink()


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _NO_FSYNC:
                raise


def _replace(partial: Path, target: Path, pauses: Sequence[float]) -> None:
    """Try again after each pause, since a virus scanner holds a new file for a moment."""
    for pause in pauses:
        try:
            partial.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    partial.replace(target)


def file_name(name: str, others: Iterable[object] = ()) -> str:
    """A user's `name` as one part of a path on any system. An ordinary name stays as it is.

    Any other keeps its harmless characters, and gains a digest that tells it from similar ones. So
    does a name that differs from an earlier one among `others` only where some disks cannot tell.
    """
    alike = [other for other in map(str, others) if _folded(other) == _folded(name)]
    is_taken = bool(alike) and alike[0] != name
    is_ordinary = name.isprintable() and not _SPECIAL.search(name)
    if is_ordinary and not is_taken and 0 < len(name.encode()) <= _NAME_BYTES:
        return name
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:8]
    words = re.findall(r"[^\W_]+", name)
    return "-".join([*words, ""])[: _NAME_BYTES // 4] + digest


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
