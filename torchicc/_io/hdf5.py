"""The variables of an HDF5 file: a plain one, MATLAB's -v7.3, or Octave's -hdf5."""

import functools
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from torchicc._io import arrays
from torchicc._io.arrays import SPARSE, Chunked, Tree, Variable, cell, struct, unreadable

_OCTAVE = "OCTAVE_NEW_FORMAT"
_UNFINISHED = "left unfinished by Octave's save -hdf5; write it with save -v7, or as doubles"


def list_variables(file: h5py.File, matlab: bool, wanted: Sequence[str]) -> Tree:
    """All of `wanted` under those very names, or else everything that the file holds."""
    named = {}
    for name in wanted:
        item = _member(file, name.encode(errors="surrogateescape"))
        if item is not None and "" in (tree := _tree(item, matlab, set())):
            named[name] = tree[""]
    if wanted and len(named) == len(wanted):
        return named
    return {name[1:]: v for name, v in _tree(file, matlab, set()).items()} | named


def _member(group: h5py.Group, name: str | bytes) -> Any:
    """What a name leads to; None for a missing name, a broken link or a loop of links."""
    try:
        return group[name]
    except (KeyError, ValueError, RuntimeError):
        return None


def _tree(item: Any, matlab: bool, seen: set[Any]) -> Tree:
    """The variables within `item`. What has several names appears under one of them."""
    if item is None:
        return {"": unreadable("a broken link")}
    if isinstance(item, h5py.Dataset):
        if matlab:
            return _matlab(item)
        return _octave(item.parent) if _is_octave_value(item) else {"": _variable(item, False)}
    if not isinstance(item, h5py.Group):
        return {}
    if _is_octave(item):
        return _octave(item)
    if "MATLAB_sparse" in item.attrs:
        return {"": unreadable(SPARSE)}
    seen.add(item.id)
    members = {}
    for key in sorted(item, key=lambda key: _is_alias(item, key)):
        name = key.decode(errors="surrogateescape") if isinstance(key, bytes) else key
        member = _member(item, key)
        if (matlab and name.startswith("#")) or (member is not None and member.id in seen):
            continue
        members[name] = _tree(member, matlab, seen)
        seen.update([] if member is None else [member.id])
    return struct(members)


def _is_alias(group: h5py.Group, key: str | bytes) -> bool:
    name = key.encode(errors="surrogateescape") if isinstance(key, str) else key
    return group.id.links.get_info(name).type != h5py.h5l.TYPE_HARD


def _is_octave_value(dataset: h5py.Dataset) -> bool:
    name = dataset.name
    return isinstance(name, str) and name.endswith("/value") and _is_octave(dataset.parent)


def _is_octave(group: h5py.Group) -> bool:
    """Octave 7 fails on a single complex matrix, and leaves its group without the attribute."""
    if "value" not in group or _OCTAVE in group.attrs:
        return "value" in group
    kind = _member(group, "type")
    is_text = isinstance(kind, h5py.Dataset) and kind.shape == () and kind.dtype.kind == "S"
    return is_text and kind[()] == b"float complex matrix"


def _matlab(dataset: h5py.Dataset) -> Tree:
    """MATLAB stores text as integers, [] as its size, and a cell as references."""
    if "MATLAB_empty" in dataset.attrs:
        return {"": unreadable("empty")}
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return {"": unreadable("text")}
    if h5py.check_ref_dtype(dataset.dtype):
        arrays.check_resident(dataset.name, 2**10 * dataset.size)
        file, entries = dataset.file, dataset[()].T
        return cell([_tree(file[ref], True, set()) for ref in entries.flat], entries.shape)
    return {"": _variable(dataset, True)}


def _octave(group: h5py.Group) -> Tree:
    """Octave stores each variable as a group with its `type` and its `value`."""
    if _OCTAVE not in group.attrs:
        return {"": unreadable(_UNFINISHED)}
    kind, value = group["type"][()].decode(), group["value"]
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
        return {"": _variable(value, True)}
    return {"": unreadable(SPARSE if "sparse" in kind else kind)}


def _variable(dataset: h5py.Dataset, reverse: bool) -> Variable:
    """MATLAB and Octave store the axes in `reverse`."""
    shape = (dataset.shape or ())[:: -1 if reverse else 1]
    return Variable(shape, dataset.dtype, functools.partial(_read, dataset, reverse), "", reverse)


def _read(dataset: h5py.Dataset, reverse: bool) -> np.ndarray | Chunked:
    if dataset.nbytes <= arrays.RESIDENT_BYTES or not dataset.shape:
        return dataset[...].T if reverse else dataset[...]
    path = dataset.file.filename  # a link may have led to another file
    plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if plain and dataset.id.get_storage_size() and (offset := dataset.id.get_offset()):
        shape = dataset.shape[::-1] if reverse else dataset.shape
        return arrays.mapped(path, dataset.dtype, offset, shape, reverse)
    return Chunked(h5py.File(path, "r")[dataset.ref], reverse)  # it closes with its dataset
