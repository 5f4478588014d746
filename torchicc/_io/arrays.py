"""An array in a file, whatever the format: described first, and read only if it is chosen."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchicc._core.allowance import OverAllowanceError
from torchicc.limits import TooLargeError, check_memory

if TYPE_CHECKING:
    import h5py

RESIDENT_BYTES = 2**28  # a larger array stays on the disk where its format allows
SPARSE = "sparse; save it as a full array"
PICKLED = "pickled Python objects, which are never loaded; save numeric arrays or tensors alone"
RAGGED = "ragged, with rows of unequal lengths; keep those of one length"
_FIELDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_MAPPABLE = "save one array as an uncompressed .npy or as HDF5, which need not be read whole"


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet, with its axes in the order that its author saw."""

    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], "np.ndarray | Chunked"]
    """Gives a NumPy array, which may be mapped from the disk, or a `Chunked`."""
    obstacle: str = ""
    """What the variable is instead, if it cannot be read as numbers."""
    matlab: bool = False
    """Whether MATLAB or Octave wrote it, which drop trailing axes of size 1."""
    in_cell: bool = False
    """Whether it is made of the entries of a cell array or a list."""
    hidden_entries: float = 0
    """The numbers behind its obstacle. It is infinite where they cannot be counted."""

    @property
    def num_entries(self) -> float:
        return math.prod(self.shape) if self.numeric else self.hidden_entries

    @property
    def complex(self) -> bool:
        return self.dtype.kind == "c" or complex_fields(self.dtype) is not None

    @property
    def numeric(self) -> bool:
        return not self.obstacle and (self.complex or self.dtype.kind in "fiu")

    def __str__(self) -> str:
        if self.obstacle:
            return f"({self.obstacle})"
        if self.complex:
            kind = "complex"
        elif self.numeric:
            kind = "real"
        else:
            kind = "not numeric"
        return f"{list(self.shape)} {kind}"


Tree = dict[str, Variable]
"""The variables within an item, by the rest of their names: "" for itself, "/H" for a member."""


class Chunked:
    """A large HDF5 dataset that cannot be mapped. It is read in boxes, best chunk by chunk."""

    def __init__(self, dataset: "h5py.Dataset", reverse: bool) -> None:
        self.dataset = dataset
        self.reverse = reverse
        self.shape: tuple[int, ...] = dataset.shape
        self.chunks: tuple[int, ...] = dataset.chunks or (1,) * dataset.ndim
        if reverse:
            self.shape = self.shape[::-1]
            self.chunks = self.chunks[::-1]

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        with reading(self.dataset.file.filename):
            if self.reverse:
                return self.dataset[box[::-1]].T
            return self.dataset[box]


def read_whole(array: np.ndarray | Chunked) -> np.ndarray:
    """All entries of an opened variable."""
    return array[(slice(None),) * len(array.shape)]


def unreadable(obstacle: str) -> Variable:
    """A variable that is listed, with what it is, but cannot be chosen."""
    hidden_entries = math.inf if obstacle in (SPARSE, PICKLED, RAGGED) else 0
    return Variable(
        (), np.dtype(object), lambda: np.empty(0), obstacle, hidden_entries=hidden_entries
    )


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields of a record type that hold the real and the imaginary part, if it has them."""
    if dtype.names is None:
        return None
    numeric = {name.lower(): name for name in dtype.names if dtype[name].kind in "fiu"}
    for real, imag in _FIELDS:
        if numeric.keys() == {real, imag}:
            return numeric[real], numeric[imag]
    return None


def struct(members: Mapping[str, Tree]) -> Tree:
    """Named items as one, as a struct, a group or a dict holds them."""
    tree = {}
    for name, member in members.items():
        for rest, variable in member.items():
            tree[f"/{name}{rest}"] = variable
    return tree


def without_root(tree: Tree) -> Tree:
    """The variables of a whole file, whose names do not start with a slash."""
    return {name.removeprefix("/"): variable for name, variable in tree.items()}


def cell(items: Sequence[Tree], shape: Sequence[int]) -> Tree:
    """Items in row-major order as one. The axes of `shape` that exceed 1 come before their own."""
    if len(items) != math.prod(shape):
        raise ValueError(f"a cell array {list(shape)} has {len(items)} entries")
    if not items:
        tree = {"": unreadable("empty")}
    elif len(items) == 1:
        tree = items[0]
    else:
        leading_shape = tuple(size for size in shape if size > 1)
        missing = unreadable("missing in some entries")
        names = dict.fromkeys(name for item in items for name in item)
        tree = {}
        for name in names:
            entries = [item.get(name, missing) for item in items]
            tree[name] = stack(entries, leading_shape)
    return {name: replace(variable, in_cell=True) for name, variable in tree.items()}


def stack(parts: Sequence[Variable], leading_shape: tuple[int, ...]) -> Variable:
    """Arrays of one shape as one array, with the axes of `leading_shape` in front."""
    shape = parts[0].shape
    is_complex = any(part.complex for part in parts)
    dtype = np.dtype(np.complex128 if is_complex else np.float64)
    obstacle = _obstacle_to_stacking(parts)
    if obstacle:
        num_entries = sum(part.num_entries for part in parts)
        return replace(unreadable(obstacle), dtype=dtype, hidden_entries=num_entries)

    def read() -> np.ndarray:
        check_resident(f"{len(parts)} arrays", len(parts) * math.prod(shape) * dtype.itemsize)
        stacked = np.empty((len(parts), *shape), dtype)
        for index, part in enumerate(parts):
            array = read_whole(part.open())
            fields = complex_fields(array.dtype)
            if fields:
                real, imag = fields
                array = array[real] + 1j * array[imag]
            stacked[index] = array
        return stacked.reshape((*leading_shape, *shape))

    return Variable((*leading_shape, *shape), dtype, read)


def _obstacle_to_stacking(parts: Sequence[Variable]) -> str:
    for part in parts:
        if not part.numeric:
            return part.obstacle or "entries that are not numbers"
        if part.shape != parts[0].shape:
            shapes = f"{list(parts[0].shape)} and {list(part.shape)}"
            return f"ragged, with entries of unequal shapes, {shapes}; keep those of one shape"
    return ""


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
    except OverAllowanceError as error:
        raise error.within(path) from None
    except MemoryError as error:
        raise TooLargeError(f"{path} is damaged, or too large for memory; {_MAPPABLE}") from error
    except Exception as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


def mapped(
    path: Path | str, dtype: np.dtype, offset: int, shape: tuple[int, ...], reverse: bool
) -> np.ndarray:
    """An array whose bytes lie in one piece; the first axis is fastest if `reverse`."""
    return np.memmap(path, dtype, "r", offset, shape, "F" if reverse else "C")
