"""The arrays in a NumPy, PyTorch, MATLAB or HDF5 file. A format is known by its first bytes."""

import contextlib
import math
import pickle
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from struct import unpack
from typing import IO

import numpy as np
import torch

from torchicc._core.allowance import within_allowance
from torchicc._io import arrays
from torchicc._io.arrays import PICKLED, SPARSE, Tree, Variable, cell, struct, unreadable
from torchicc._io.pickles import load_tensors

_OLD_TORCH = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46"
_REFUSED = {
    b"\x80": f"holds {PICKLED}",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"# Created by Octave": "is in Octave's text format; write it with save -v7 or save -hdf5",
    b"Octave-1-": "is in Octave's binary format; write it with save -v7 or save -hdf5",
    b"version https://git-lfs": "is a Git LFS pointer; fetch the file with git lfs pull",
}
_UNKNOWN = (
    "is empty, truncated or in another format than .npy, .npz, torch.save's, MATLAB's .mat "
    "(-v6, -v7 or -v7.3) or HDF5"
)
_MAT5_VERSIONS = (b"\x00\x01IM", b"\x01\x00MI")  # bytes 124 to 127, in either byte order
_ZIP_HEADER = 30  # bytes, which end in the lengths of the two fields that follow


@contextlib.contextmanager
def open_variables(path: Path, wanted: Sequence[str] = ()) -> Iterator[dict[str, Variable]]:
    """The variables of a file by name, which can be opened within this context.

    Members of a group, a struct or a dict are named `outer/inner`. If the file has all of
    `wanted`, others may be left out.
    """
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"the channel file {path.absolute()} {cause}")
    with path.open("rb") as file:
        start = file.read(128)
    with contextlib.ExitStack() as stack:
        with arrays.reading(path):
            size = path.stat().st_size
            variables = within_allowance(lambda: _contents(path, start, wanted, stack), size)
        if variables is None:
            raise ValueError(f"{path} {_reason_to_refuse(start)}")
        for name in wanted:
            if name not in variables and _canonical(name) in variables:
                variables[name] = variables[_canonical(name)]
        yield variables


def _reason_to_refuse(start: bytes) -> str:
    for magic, reason in _REFUSED.items():
        if start.startswith(magic):
            return reason
    return _UNKNOWN


def _canonical(name: str) -> str:
    """A name without the slashes and dots that HDF5 ignores."""
    return "/".join(part for part in name.split("/") if part not in ("", "."))


def _contents(
    path: Path, start: bytes, wanted: Sequence[str], stack: contextlib.ExitStack
) -> Tree | None:
    """The variables of a file whose first bytes are `start`, or None for an unknown format."""
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            return {path.stem: _npy(path, file, 0, path.stat().st_size)}
    if start.startswith(b"PK"):
        return _zip(path)
    if start.startswith(_OLD_TORCH):
        return _torch(path, path.stat().st_size, mappable=False)
    if start[124:] in _MAT5_VERSIONS:
        from torchicc._io import mat5

        return mat5.load_variables(path, [_canonical(name) for name in wanted])
    import h5py

    from torchicc._io import hdf5

    if start.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        opened = stack.enter_context(h5py.File(path, "r"))
        return hdf5.list_variables(opened, start.startswith(b"MATLAB"), wanted)
    return None


def _npy(
    path: Path, file: IO[bytes], offset: int | None, size: int, member: str | None = None
) -> Variable:
    """The .npy data in `file`, whose `size` bytes lie at `offset` unless they are compressed."""
    major_version, _ = np.lib.format.read_magic(file)
    if major_version == 1:
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    start = file.tell()
    length = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and size < start + length:
        raise ValueError(f"an array {list(shape)} needs {start + length} bytes, but has {size}")

    def read() -> np.ndarray:
        if offset is not None and length > arrays.RESIDENT_BYTES:
            return arrays.mapped(path, dtype, offset + start, shape, fortran)
        arrays.check_resident(path, length)
        with path.open("rb") as whole:
            content = np.load(whole, allow_pickle=False)
            return content if member is None else content[member]

    if dtype.hasobject:
        return unreadable(PICKLED)
    return Variable(shape, dtype, read)


def _zip(path: Path) -> Tree:
    """A .npz file, or one of `torch.save`."""
    variables = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        entries = archive.infolist()
        if any(info.filename.endswith("/data.pkl") for info in entries):
            stored = all(info.compress_type == zipfile.ZIP_STORED for info in entries)
            return _torch(path, sum(info.file_size for info in entries), mappable=stored)
        for info in entries:
            if not info.filename.endswith(".npy"):
                continue
            name = info.filename.removesuffix(".npy")
            offset = _data_offset(raw, info)
            with archive.open(info) as file:
                variables[name] = _npy(path, file, offset, info.file_size, name)
    return variables


def _data_offset(archive: IO[bytes], member: zipfile.ZipInfo) -> int | None:
    """Where the bytes of a member lie in a ZIP file, unless they are compressed."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    header_end = member.header_offset + _ZIP_HEADER
    archive.seek(header_end - 4)
    name_length, extra_length = unpack("<HH", archive.read(4))
    return header_end + name_length + extra_length


def _torch(path: Path, size: int, *, mappable: bool) -> Tree:
    mmap = mappable and size > arrays.RESIDENT_BYTES
    if not mmap:
        arrays.check_resident(path, size)
    try:
        content = load_tensors(path, mmap=mmap)
    except pickle.UnpicklingError:
        return {path.stem: unreadable(f"damaged data or {PICKLED}")}
    variables = arrays.without_root(_torch_tree(content))
    return {name or path.stem: variable for name, variable in variables.items()}


def _torch_tree(value: object) -> Tree:
    if isinstance(value, Mapping):
        return struct({name: _torch_tree(member) for name, member in value.items()})
    if isinstance(value, list | tuple):
        return cell([_torch_tree(entry) for entry in value], [len(value)])
    if not isinstance(value, torch.Tensor):
        return {"": unreadable(f"{type(value).__name__}, not a tensor")}
    if value.layout != torch.strided:
        return {"": unreadable(SPARSE)}
    size = value.numel() * value.element_size()
    if size > value.untyped_storage().nbytes():
        arrays.check_resident(f"an expanded tensor {list(value.shape)}", size)
    if value.dtype in (torch.bfloat16, torch.complex32):  # NumPy has neither
        value = value.to(torch.promote_types(value.dtype, torch.float32))
    try:
        array = value.numpy(force=True)
    except (TypeError, NotImplementedError):  # such as 8-bit floats, which may lie beside the gains
        return {"": unreadable(f"a {value.device.type} tensor of {value.dtype}")}
    return {"": Variable(array.shape, array.dtype, lambda: array)}
