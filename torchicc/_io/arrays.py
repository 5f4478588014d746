"""An array in a file, whatever the format: described first, and read only if it is chosen."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchicc.limits import TooLargeError, check_memory

RESIDENT_BYTES = 2**28  # a larger array stays on the disk where its format allows
SPARSE = "sparse; save it as a full array"
_FIELDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_MAPPABLE = "save one array as an uncompressed .npy or as HDF5, which need not be read whole"


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet, with its axes in the order that its author saw."""

    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], Any]
    """Gives a NumPy array, which may be mapped from the disk, or a `Chunked`."""
    obstacle: str = ""
    """What the variable is instead, if it cannot be read as numbers."""
    matlab: bool = False
    in_cell: bool = False

    @property
    def complex(self) -> bool:
        return self.dtype.kind == "c" or complex_fields(self.dtype) is not None

    @property
    def numeric(self) -> bool:
        return not self.obstacle and (self.complex or self.dtype.kind in "fiu")

    def __str__(self) -> str:
        kind = "complex" if self.complex else "real" if self.numeric else "not numeric"
        return f"({self.obstacle})" if self.obstacle else f"{list(self.shape)} {kind}"


Tree = dict[str, Variable]
"""The variables within an item, by the rest of their names: "" for itself, "/H" for a member."""


class Chunked:
    """A large HDF5 dataset that cannot be mapped. It is read in boxes, best chunk by chunk."""

    def __init__(self, dataset: Any, reverse: bool) -> None:
        self.dataset, self.order = dataset, slice(None, None, -1 if reverse else 1)
        self.shape: tuple[int, ...] = dataset.shape[self.order]
        self.chunks: tuple[int, ...] = (dataset.chunks or (1,) * dataset.ndim)[self.order]

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        with reading(self.dataset.file.filename):
            return self.dataset[box[self.order]].transpose(range(len(box))[self.order])


def unreadable(obstacle: str) -> Variable:
    """A variable that is listed, with what it is, but cannot be chosen."""
    return Variable((), np.dtype(object), list, obstacle)


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields of a record type that hold the real and the imaginary part, if it has them."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "fiu"}
    pairs = ((names[a], names[b]) for a, b in _FIELDS if names.keys() == {a, b})
    return next(pairs, None)


def struct(members: Mapping[Any, Tree]) -> Tree:
    """Named items as one, as a struct, a group or a dict holds them."""
    return {f"/{name}{rest}": v for name, tree in members.items() for rest, v in tree.items()}


def cell(items: Sequence[Tree], shape: Sequence[int]) -> Tree:
    """Items in row-major order as one. The axes of `shape` that exceed 1 come before their own."""
    if len(items) != math.prod(shape):
        raise ValueError(f"a cell array {list(shape)} has {len(items)} entries")
    if len(items) < 2:
        joined = items[0] if items else {"": unreadable("empty")}
    else:
        lead, missing = tuple(n for n in shape if n > 1), unreadable("missing in some entries")
        names = dict.fromkeys(name for item in items for name in item)
        joined = {name: stack([item.get(name, missing) for item in items], lead) for name in names}
    return {name: replace(variable, in_cell=True) for name, variable in joined.items()}


def stack(parts: Sequence[Variable], lead: tuple[int, ...]) -> Variable:
    """Arrays of one shape as one array, with the further axes `lead` in front."""
    for part in parts:
        if not part.numeric:
            return unreadable(part.obstacle or "entries that are not numbers")
        if part.shape != parts[0].shape:
            shapes = f"{list(parts[0].shape)} and {list(part.shape)}"
            return unreadable(f"entries of unequal shapes, {shapes}; keep those of one shape")
    shape = parts[0].shape
    dtype = np.dtype(np.complex128 if any(part.complex for part in parts) else np.float64)

    def read() -> np.ndarray:
        check_resident(f"{len(parts)} arrays", len(parts) * math.prod(shape) * dtype.itemsize)
        joined = np.empty((len(parts), *shape), dtype)
        for index, part in enumerate(parts):
            array = part.open()[(slice(None),) * len(shape)]
            fields = complex_fields(array.dtype)
            joined[index] = array[fields[0]] + 1j * array[fields[1]] if fields else array
        return joined.reshape((*lead, *shape))

    return Variable((*lead, *shape), dtype, read)


def check_resident(what: object, size: float) -> None:
    """Refuse to read `size` bytes at once if they would not fit."""
    check_memory(f"Reading {what}", size, _MAPPABLE)


@contextlib.contextmanager
def reading(path: object) -> Iterator[None]:
    """Each library has its own exceptions for a bad file. Turn them all into one."""
    try:
        yield
    except (TooLargeError, PermissionError, BlockingIOError, ImportError):
        raise
    except MemoryError as error:
        raise TooLargeError(f"{path} is damaged, or too large for memory; {_MAPPABLE}") from error
    except Exception as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


def mapped(
    path: Path | str, dtype: np.dtype, offset: int, shape: tuple[int, ...], reverse: bool
) -> np.ndarray:
    """An array whose bytes lie in one piece; the first axis is fastest if `reverse`."""
    return np.memmap(path, dtype, "r", offset, shape, "F" if reverse else "C")
