"""Numba's disk cache, for disks that fill up, crash, or serve several machines at once."""

import contextlib
import pickle
import zlib
from collections.abc import Callable, Hashable

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


class _CheckedFiles:
    """A kernel's index and its compiled variants, each stored with its key and a checksum.

    Damaged machine code would crash the process. An intact file can also hold the wrong variant,
    since two processes that compile at the same time may give their files the same number.
    """

    def __init__(self, files: IndexDataCacheFile) -> None:
        self.files = files

    def load(self, key: Hashable) -> object:
        """The variant for `key`, or None if it must be compiled."""
        try:
            stored_key, checksum, content = self.files.load(key)
            if stored_key == key and checksum == zlib.crc32(content):
                return pickle.loads(content)
        except Exception:  # there is none, or its pickle is damaged, which can raise anything
            pass
        return None

    def save(self, key: Hashable, variant: object) -> None:
        content = dumps(variant)
        entry = (key, zlib.crc32(content), content)
        try:
            self.files.save(key, entry)
        except Exception as error:
            if isinstance(error, OSError) and not isinstance(error, PermissionError):
                raise
            # The index is damaged, or another user's, so it starts anew.
            self.files.flush()
            self.files.save(key, entry)

    def flush(self) -> None:
        self.files.flush()


class KernelCache(FunctionCache):
    """What cannot be read is compiled again, and what cannot be written stays in memory."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file: _CheckedFiles = _CheckedFiles(vars(self)["_cache_file"])

    def save_overload(self, sig: object, data: object) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)
