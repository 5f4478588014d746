"""The variables of a MATLAB file of version 5, which -v6 and -v7 write."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from struct import unpack
from typing import IO, NamedTuple

import numpy as np
from scipy.io import loadmat, whosmat

from torchicc._io import arrays
from torchicc._io.arrays import SPARSE, Tree, Variable, cell, struct, unreadable

_MATRIX, _COMPRESSED = 14, 15  # types of elements
_CELL, _STRUCT = 1, 2  # classes of arrays
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_DATA_ELEMENTS = {4: 1, 5: 3} | dict.fromkeys(range(6, 16), 1)  # of text, sparse and full arrays
_COMPLEX = 0x800
_VERIFIED_BYTES = 2**24  # a larger compressed variable is not unpacked twice


class _Element(NamedTuple):
    """The tag of a data element: its type, its first byte and its length."""

    kind: int
    start: int
    size: int


def load_variables(path: Path, wanted: Sequence[str]) -> Tree:
    """The variables of the file. If it has all of `wanted`, others may be left out."""
    outer = [name.split("/")[0] for name in wanted]
    with path.open("rb") as file:
        _check_file(file)
        num_entries = 0
        for name, shape, kind in whosmat(file):
            if kind != "sparse" and (not outer or name in outer):
                num_entries += math.prod(int(size) for size in shape)
        arrays.check_resident(path, 16 * num_entries)
        content = loadmat(file, variable_names=outer or None)
    members = {name: _tree(value) for name, value in content.items() if not name.startswith("__")}
    variables = arrays.without_root(struct(members))
    if all(name in variables for name in wanted):
        return variables
    return load_variables(path, ())  # everything, for the error message to list


def _tree(value: object) -> Tree:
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
    end = file.seek(0, os.SEEK_END)
    for kind, start, size in _elements(file, order, 128, end, alignment=1):
        if kind == _MATRIX:
            _check_matrix(file, order, start, size)
        elif kind == _COMPRESSED and size <= _VERIFIED_BYTES:
            stream = zlib.decompressobj()  # it raises an error for a wrong checksum
            for offset in range(0, size, 2**14):
                stream.decompress(file.read(min(2**14, size - offset)))
    file.seek(0)


def _check_matrix(file: IO[bytes], order: str, start: int, size: int) -> None:
    """A matrix holds its flags, its size and its name, and then numbers or further matrices."""
    elements = list(_elements(file, order, start, start + size, alignment=8))
    if not elements:
        return
    file.seek(start)
    _, flag_bytes, flags, _, _, shape_bytes = unpack(f"{order}6I", file.read(24))
    if flag_bytes != 8:
        raise ValueError(f"the array at byte {start} has no valid flags")
    array_class = flags & 0xFF
    if array_class in (_CELL, _STRUCT):
        shape = np.frombuffer(file.read(min(shape_bytes, 256)), f"{order}i4").tolist()
        if math.prod(shape) > max(len(elements), 2**16):  # a struct may have no fields
            raise ValueError(f"the array {shape} at byte {start} has too few entries")
    if array_class in _DATA_ELEMENTS:
        expected = _DATA_ELEMENTS[array_class]
        if flags & _COMPLEX:
            expected += 1
        kinds = [element.kind for element in elements[3:]]
        if len(kinds) != expected or not _PLAIN_TYPES.issuperset(kinds):
            raise ValueError(f"the array at byte {start} has no valid data")
    for element in elements:
        if element.kind == _MATRIX:
            _check_matrix(file, order, element.start, element.size)


def _elements(
    file: IO[bytes], order: str, start: int, end: int, alignment: int
) -> Iterator[_Element]:
    """The elements from byte `start` to `end`, each padded to a multiple of `alignment`."""
    while start + 8 <= end:
        file.seek(start)
        kind, size = unpack(f"{order}II", file.read(8))
        if kind >> 16:  # up to four bytes lie within the tag
            kind &= 0xFFFF
            size = 0
        yield _Element(kind, start + 8, size)
        padding = -size % alignment
        start += 8 + size + padding
