"""The variables of a MATLAB file of version 5, which -v6 and -v7 write."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from struct import unpack
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, whosmat

from torchicc._io import arrays
from torchicc._io.arrays import SPARSE, Tree, Variable, cell, struct, unreadable

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT = 1, 2
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_DATA_ELEMENTS = {4: 1, 5: 3} | dict.fromkeys(range(6, 16), 1)  # of text, sparse and full arrays
_COMPLEX = 0x800
_VERIFIED_BYTES = 2**24  # a larger compressed variable is not unpacked twice


def load_variables(path: Path, wanted: Sequence[str]) -> Tree:
    """The variables of the file. If it has all of `wanted`, others may be left out."""
    outer = [name.split("/")[0] for name in wanted]
    with path.open("rb") as file:
        _check_file(file)
        listed = [entry for entry in whosmat(file) if entry[0] in outer] if outer else whosmat(file)
        dense = (shape for _, shape, kind in listed if kind != "sparse")
        arrays.check_resident(path, sum(16 * math.prod(map(int, shape)) for shape in dense))
        content = loadmat(file, variable_names=outer or None)
    own = {name: _tree(value) for name, value in content.items() if name[:2] != "__"}
    found = {name[1:]: variable for name, variable in struct(own).items()}
    return found if found.keys() >= set(wanted) else load_variables(path, ())


def _tree(value: Any) -> Tree:
    if not isinstance(value, np.ndarray):
        return {"": unreadable(SPARSE if hasattr(value, "nnz") else "not an array")}
    if value.dtype.names:
        fields = value.flat[0] if value.size == 1 else value
        return struct({name: _tree(fields[name]) for name in value.dtype.names})
    if value.dtype.hasobject:
        return cell([_tree(entry) for entry in np.asarray(value).flat], value.shape)
    return {"": Variable(value.shape, value.dtype, lambda: value, matlab=True)}


def _check_file(file: IO[bytes]) -> None:
    """Refuse damaged type tags. SciPy uses them unchecked, and would crash the process."""
    order = "<" if file.read(128).endswith(b"IM") else ">"
    for kind, start, size in _elements(file, order, 128, file.seek(0, os.SEEK_END), 1):
        if kind == _MATRIX:
            _check_matrix(file, order, start, size)
        elif kind == _COMPRESSED and size <= _VERIFIED_BYTES:
            stream = zlib.decompressobj()  # it raises an error for a wrong checksum
            for offset in range(0, size, 2**14):
                stream.decompress(file.read(min(2**14, size - offset)))
    file.seek(0)


def _check_matrix(file: IO[bytes], order: str, start: int, size: int) -> None:
    """A matrix holds its flags, its size and its name, and then numbers or further matrices."""
    if not (elements := list(_elements(file, order, start, start + size, 8))):
        return
    file.seek(start)
    _, flag_bytes, flags, _, _, shape_bytes = unpack(f"{order}6I", file.read(24))
    if flag_bytes != 8:
        raise ValueError(f"the array at byte {start} has no valid flags")
    if flags & 0xFF in (_CELL, _STRUCT):
        shape = np.frombuffer(file.read(min(shape_bytes, 256)), f"{order}i4").tolist()
        if math.prod(shape) > max(len(elements), 2**16):  # a struct may have no fields
            raise ValueError(f"the array {shape} at byte {start} has too few entries")
    if count := _DATA_ELEMENTS.get(flags & 0xFF):
        kinds = [kind for kind, _, _ in elements[3:]]
        if len(kinds) != count + bool(flags & _COMPLEX) or not _PLAIN_TYPES.issuperset(kinds):
            raise ValueError(f"the array at byte {start} has no valid data")
    for kind, inner, length in elements:
        if kind == _MATRIX:
            _check_matrix(file, order, inner, length)


def _elements(
    file: IO[bytes], order: str, start: int, end: int, alignment: int
) -> Iterator[tuple[int, int, int]]:
    """The type, the first byte and the length of each element from `start` to `end`."""
    while start + 8 <= end:
        file.seek(start)
        kind, size = unpack(f"{order}II", file.read(8))
        if kind >> 16:  # up to four bytes lie within the tag
            kind, size = kind & 0xFFFF, 0
        yield kind, start + 8, size
        start += 8 + size + -size % alignment
