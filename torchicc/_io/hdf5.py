"""The variables of an HDF5 file: a plain one, MATLAB's -v7.3, or Octave's -hdf5."""

import functools
from collections.abc import Hashable, Sequence

import h5py
import numpy as np

from torchicc._io import arrays
from torchicc._io.arrays import RAGGED, SPARSE, Chunked, Tree, Variable, cell, struct, unreadable

_OCTAVE = "OCTAVE_NEW_FORMAT"
_UNFINISHED = "left unfinished by Octave's save -hdf5; write it with save -v7, or as doubles"


def list_variables(file: h5py.File, matlab: bool, wanted: Sequence[str]) -> Tree:
    """All of `wanted` under those very names, or else everything that the file holds."""
    named = {}
    for name in wanted:
        item = _member(file, name.encode(errors="surrogateescape"))
        if item is None:
            continue
        tree = _tree(item, matlab, set())
        if "" in tree:  # an array, and not a group of them
            named[name] = tree[""]
    if wanted and len(named) == len(wanted):
        return named
    return arrays.without_root(_tree(file, matlab, set())) | named


def _member(group: h5py.Group, name: str | bytes) -> h5py.HLObject | None:
    """What a name leads to; None for a missing name, a broken link or a loop of links."""
    try:
        return group[name]
    except (KeyError, ValueError, RuntimeError):
        return None


def _tree(item: h5py.HLObject | None, matlab: bool, visited: set[Hashable]) -> Tree:
    """The variables within `item`. What has several names appears under one of them."""
    if item is None:
        return {"": unreadable("a broken link")}
    if isinstance(item, h5py.Dataset):
        if matlab:
            return _matlab(item)
        if _is_octave_value(item):
            return _octave(item.parent)
        return {"": _variable(item, reverse=False)}
    if not isinstance(item, h5py.Group):
        return {}
    if _is_octave(item):
        return _octave(item)
    if "MATLAB_sparse" in item.attrs:
        return {"": unreadable(SPARSE)}
    visited.add(item.id)
    members = {}
    for key in sorted(item, key=lambda key: _is_alias(item, key)):  # true names first
        name = key.decode(errors="surrogateescape") if isinstance(key, bytes) else key
        member = _member(item, key)
        if matlab and name.startswith("#"):  # MATLAB's store of the entries of cells
            continue
        if member is not None and member.id in visited:
            continue
        members[name] = _tree(member, matlab, visited)
        if member is not None:
            visited.add(member.id)
    return struct(members)


def _is_alias(group: h5py.Group, key: str | bytes) -> bool:
    name = key.encode(errors="surrogateescape") if isinstance(key, str) else key
    return group.id.links.get_info(name).type != h5py.h5l.TYPE_HARD


def _is_octave_value(dataset: h5py.Dataset) -> bool:
    name = dataset.name
    return isinstance(name, str) and name.endswith("/value") and _is_octave(dataset.parent)


def _is_octave(group: h5py.Group) -> bool:
    """Octave 7 fails on a single complex matrix, and leaves its group without the attribute."""
    if "value" not in group:
        return False
    if _OCTAVE in group.attrs:
        return True
    kind = _member(group, "type")
    if not isinstance(kind, h5py.Dataset) or kind.shape != () or kind.dtype.kind != "S":
        return False
    return kind[()] == b"float complex matrix"


def _matlab(dataset: h5py.Dataset) -> Tree:
    """MATLAB stores text as integers, [] as its size, and a cell as references."""
    if "MATLAB_empty" in dataset.attrs:
        return {"": unreadable("empty")}
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return {"": unreadable("text")}
    if h5py.check_ref_dtype(dataset.dtype):
        arrays.check_resident(dataset.name, 2**10 * dataset.size)
        file = dataset.file
        references = dataset[()].T
        entries = [_tree(file[ref], matlab=True, visited=set()) for ref in references.flat]
        return cell(entries, references.shape)
    return {"": _variable(dataset, reverse=True)}


def _octave(group: h5py.Group) -> Tree:
    """Octave stores each variable as a group with its `type` and its `value`."""
    if _OCTAVE not in group.attrs:
        return {"": unreadable(_UNFINISHED)}
    kind = group["type"][()].decode()
    value = group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs or "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return {"": unreadable("empty")}
    if kind == "cell":  # its entries are _0, _1 and so on, down the columns
        names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        order = np.arange(len(names)).reshape(value["dims"][()]).T
        return cell([_octave(value[names[index]]) for index in order.flat], order.shape)
    if kind.endswith("struct"):
        fields = (name for name in value if isinstance(value[name], h5py.Group))
        return struct({name: _octave(value[name]) for name in fields})
    if isinstance(value, h5py.Dataset) and kind.endswith(("matrix", "scalar")):
        if value.shape == ():  # Octave's size of a scalar is 1 × 1
            return {"": Variable((1, 1), value.dtype, lambda: value[...][None, None], matlab=True)}
        return {"": _variable(value, reverse=True)}
    return {"": unreadable(SPARSE if "sparse" in kind else kind)}


def _variable(dataset: h5py.Dataset, reverse: bool) -> Variable:
    """MATLAB and Octave store the axes in `reverse`."""
    if isinstance(h5py.check_vlen_dtype(dataset.dtype), np.dtype):
        return unreadable(RAGGED)
    shape = dataset.shape or ()
    if reverse:
        shape = shape[::-1]
    read = functools.partial(_read, dataset, reverse)
    return Variable(shape, dataset.dtype, read, matlab=reverse)


def _read(dataset: h5py.Dataset, reverse: bool) -> np.ndarray | Chunked:
    """A small dataset in memory, and a large one mapped from the disk if its bytes allow."""
    if dataset.nbytes <= arrays.RESIDENT_BYTES or not dataset.shape:
        return dataset[...].T if reverse else dataset[...]
    path = dataset.file.filename  # a link may have led to another file
    is_numpy_type = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if is_numpy_type and dataset.id.get_storage_size():
        offset = dataset.id.get_offset()
        if offset:  # only contiguous data has one
            shape = dataset.shape[::-1] if reverse else dataset.shape
            return arrays.mapped(path, dataset.dtype, offset, shape, reverse)
    return Chunked(h5py.File(path, "r")[dataset.ref], reverse)  # it closes with its dataset
