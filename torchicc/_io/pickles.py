"""Loading what `torch.save` wrote, once its pickle is known to build no more than the file holds.

`weights_only` keeps a file from running code, but not from asking for a huge object, or from
referring to one object so often that a single hash or comparison never ends. Such a step cannot be
interrupted, so the pickle is first followed without building anything.
"""

import io
import pickletools
import zipfile
from dataclasses import dataclass
from pathlib import Path
from pickle import UnpicklingError
from typing import IO

import torch

from torchicc._core.allowance import OverAllowanceError, scale, within_allowance
from torchicc.limits import check_memory

_REPEATED_VALUES = 2**22
_DEEPEST = 100
_OLD_PICKLES = 5  # the old format: a mark, a version, the system, the content, the storages' keys
_NUMBERS = ("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT")
_LITERALS = (*_NUMBERS, "NONE", "NEWTRUE", "NEWFALSE", "BINUNICODE", "SHORT_BINSTRING")
_EMPTY = {"EMPTY_TUPLE": "tuple", "EMPTY_LIST": "list", "EMPTY_DICT": "dict", "EMPTY_SET": "set"}
_OPERANDS = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "APPEND": 1, "SETITEM": 2, "BUILD": 1}
_TENSOR_MAKERS = {
    "_rebuild_tensor",
    "_rebuild_tensor_v2",
    "_rebuild_tensor_v3",
    "_rebuild_parameter",
    "_rebuild_parameter_with_state",
    "_rebuild_sparse_tensor",
    "_rebuild_qtensor",
    "_rebuild_meta_tensor_no_storage",
    "_rebuild_device_tensor_from_cpu_tensor",
}
# The other calls that `torch.save` writes, with the kinds of argument that they only repackage.
_REPACKAGED = {
    "OrderedDict": {"list"},
    "Counter": {"dict"},
    "set": {"list"},
    "Size": {"tuple", "list"},
    "complex": {"literal"},
    "device": {"literal"},
    "_get_layout": {"literal"},
    "encode": {"literal"},
    "bytearray": {"encode"},
}


@dataclass(slots=True)
class _Outline:
    """What is known of an object that the pickle would build."""

    kind: str
    """`literal`, `global`, a kind of container, or the name of the function that makes it."""
    value: object = None
    members: tuple["_Outline", ...] = ()
    """Those of a tuple, which may be the arguments of a call."""
    size: int = 1
    """Its values, with each repeated one counted again."""
    depth: int = 0
    is_repeated: bool = False

    def add(self, members: list["_Outline"]) -> None:
        if self.is_repeated:  # the sizes of those that hold it would be wrong
            raise UnpicklingError("an object holds itself, or changes after it was used")
        for member in members:
            if member.kind == "global" and member.value in _REPACKAGED:
                raise UnpicklingError(f"{member.value} is kept for a later call")
            self.size += member.size
            self.depth = max(self.depth, member.depth + 1)
        if self.depth > _DEEPEST:
            raise UnpicklingError(f"it is nested more than {_DEEPEST} deep")


def load_tensors(path: Path, *, mmap: bool = False) -> object:
    """The tensors and plain values in a file, on the CPU. Others raise an `UnpicklingError`."""
    size = path.stat().st_size

    def load() -> object:
        with path.open("rb") as file:  # given a name, torch would go by its suffix
            _check_file(file, size)
            file.seek(0)
            return torch.load(path if mmap else file, "cpu", weights_only=True, mmap=mmap)

    return within_allowance(load, size)


def _check_file(file: IO[bytes], size: int) -> None:
    is_archive = file.read(4) == b"PK\x03\x04"
    file.seek(0)
    if not is_archive:
        for _ in range(_OLD_PICKLES):
            _Walk(size).follow(file)
        return
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    packed = [member for member in members if member.compress_type != zipfile.ZIP_STORED]
    unpacked_size = sum(member.file_size for member in packed)
    check_memory("Unpacking it", unpacked_size, "save it without compression")
    file.seek(0)
    # PyTorch's own reader, since another might find another pickle in a crafted archive.
    pickle = torch._C.PyTorchFileReader(file).get_record("data.pkl")
    _Walk(size + unpacked_size).follow(io.BytesIO(pickle))


class _Walk:
    """Follows a pickle's instructions with outlines in place of objects."""

    def __init__(self, file_size: int) -> None:
        self.file_size = file_size
        self.stack: list[_Outline] = []
        self.marks: list[int] = []
        self.memo: dict[object, _Outline] = {}
        self.num_repeated = 0
        self.most_repeated = scale() * _REPEATED_VALUES

    def follow(self, pickle: IO[bytes]) -> None:
        try:
            for instruction, argument, _ in pickletools.genops(pickle):
                self.most_repeated += 4
                self.step(instruction.name, argument)
        except LookupError as error:
            raise UnpicklingError("an instruction lacks its operands") from error

    def step(self, name: str, argument: object) -> None:
        if name in _LITERALS:
            length = len(argument) if isinstance(argument, str) else 0
            self.stack.append(_Outline("literal", argument, size=1 + length // 16))
        elif name in _EMPTY:
            self.stack.append(_Outline(_EMPTY[name]))
        elif name == "GLOBAL":
            self.stack.append(_Outline("global", str(argument).rpartition(" ")[2]))
        elif name == "MARK":
            self.marks.append(len(self.stack))
        elif name in ("BINPUT", "LONG_BINPUT"):
            self.memo[argument] = self.stack[-1]
        elif name in ("BINGET", "LONG_BINGET"):
            self.repeat(self.memo[argument])
        elif name in ("TUPLE", "TUPLE1", "TUPLE2", "TUPLE3"):
            members = self.operands(name)
            self.push(_Outline("tuple", members=tuple(members)), members)
        elif name in ("APPEND", "APPENDS", "SETITEM", "SETITEMS", "BUILD"):
            members = self.operands(name)
            if name == "BUILD":
                _check_state(self.stack[-1], members[0])
            self.stack[-1].add(members)
        elif name in ("REDUCE", "NEWOBJ"):
            arguments = self.stack.pop()
            self.push(_Outline(_check_call(self.stack.pop(), arguments)), [arguments])
        elif name == "BINPERSID":
            self.storage(self.stack.pop())
        elif name not in ("PROTO", "STOP"):
            raise UnpicklingError(f"torch.save does not write the instruction {name}")

    def operands(self, name: str) -> list[_Outline]:
        start = len(self.stack) - _OPERANDS[name] if name in _OPERANDS else self.marks.pop()
        operands = self.stack[start:]
        del self.stack[start:]
        return operands

    def push(self, outline: _Outline, members: list[_Outline]) -> None:
        outline.add(members)
        self.stack.append(outline)

    def repeat(self, outline: _Outline) -> None:
        outline.is_repeated = True
        self.num_repeated += outline.size
        if self.num_repeated > self.most_repeated:
            raise OverAllowanceError(f"it has over {self.most_repeated:,.0f} repeated values")
        self.stack.append(outline)

    def storage(self, key: _Outline) -> None:
        """The old format allocates a storage by its stated length, before it reads it."""
        length = key.members[4].value
        if not isinstance(length, int) or length > self.file_size:
            raise UnpicklingError("a tensor is larger than the file")
        self.push(_Outline("storage"), [key])


def _check_call(function: _Outline, arguments: _Outline) -> str:
    """The name of `function`, if this call gives no more than its arguments hold."""
    name = str(function.value)
    if function.kind != "global" or arguments.kind != "tuple":
        raise UnpicklingError("a call has no function, or no arguments")
    members = arguments.members
    if name == "_rebuild_from_type_v2":  # a tensor with attributes: it calls its first argument
        return _check_call(members[0], members[2])
    if name in _REPACKAGED:
        is_plain = all(member.kind in _REPACKAGED[name] for member in members)
        if name == "encode":
            is_plain = is_plain and members[1].value == "latin1"
    else:
        is_plain = name in _TENSOR_MAKERS or _is_allowed_by_user(name)
    if not is_plain:
        raise UnpicklingError(f"torch.save writes no such call of {name:.60}")
    return name


def _check_state(target: _Outline, state: _Outline) -> None:
    """Of the plain values, only a `state_dict` has attributes."""
    is_state_dict = target.kind == "OrderedDict" and state.kind == "dict"
    if not (is_state_dict or _is_allowed_by_user(target.kind)):
        raise UnpicklingError(f"torch.save gives no state to {target.kind:.60}")


def _is_allowed_by_user(name: str) -> bool:
    """Whether the program has passed it to `torch.serialization.add_safe_globals`."""
    for entry in torch.serialization.get_safe_globals():
        allowed = entry[0] if isinstance(entry, tuple) else entry
        if allowed.__name__ == name and not allowed.__module__.startswith("torch."):
            return True
    return False
