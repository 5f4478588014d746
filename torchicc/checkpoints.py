"""The one file that holds a trained link: its description, its weights and a format version."""

import math
import os
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import torch
from torch import Tensor, nn

import torchicc
from torchicc._core.allowance import OverAllowanceError, within_allowance
from torchicc._core.assignment import difference
from torchicc._core.checks import check_option, check_stage, uncompiled
from torchicc._core.recipes import (
    Allowed,
    Node,
    check_nested_size,
    is_call_only,
    is_learnable,
    overridden,
    to_config,
)
from torchicc._core.recipes import build as _build
from torchicc._io.files import atomic, closed
from torchicc._io.pickles import load_tensors
from torchicc.limits import check_memory
from torchicc.stage import is_from_file

__all__ = ["load", "pretrained", "save"]

FORMAT_VERSION = 2
_WEIGHTS = Path(__file__).parent / "weights"
_FORMAT = "torchicc.link"


class Content(TypedDict):
    """What a checkpoint holds. docs/checkpoints.md describes the entries."""

    format: str
    format_version: int
    torchicc: str
    config: Node
    state_dict: dict[str, Tensor]
    notes: dict[str, Any]
    precision: NotRequired[str]
    frozen: NotRequired[list[str]]


def save_link(link: nn.Module, path: str | os.PathLike[str], **notes: object) -> None:
    """Write a link, or any stage, so that `torchicc.load(path)` gives it back.

    The link may be compiled, and may hold your own modules and named functions, which `load`
    then needs as `allow=`. `notes` are plain values to keep beside it. A subclass of one of our
    stages is stored by its constructor's arguments, with a warning if an attribute has changed
    since. PyTorch's common pointwise functions, such as `torch.log`, need no `allow`.
    """
    link = uncompiled(check_stage("link", link, nn.Module))
    config, allow = to_config(link)
    content = _content(link, config, notes)
    content["format_version"] = FORMAT_VERSION
    content["frozen"] = [
        _uncompiled_key(name)
        for name, parameter in link.named_parameters()
        if not parameter.requires_grad
    ]
    source = f"{type(link).__name__} cannot be saved: its description"
    try:
        rebuilt = _rebuild(content, allow, {}, source, stored_bytes(content))
    except OverAllowanceError as error:
        rebuilt = _rebuild(content, allow, {}, source, math.inf)
        cause = str(error).removeprefix(f"{source}: ")
        warnings.warn(f"torchicc.load may refuse {path}: {cause}", stacklevel=2)
    _write(path, content)
    changed = difference(link, rebuilt)
    if changed:
        warnings.warn(
            f"link.{changed} was changed after the link was built, which {path} does not keep",
            stacklevel=2,
        )


def save(
    path: str | os.PathLike[str], link: nn.Module, config: Mapping[str, object], **notes: object
) -> None:
    """Write `link`'s weights with the `config` that builds it: plain values and `_target_` names.

    `notes` are plain values too, such as the command that trained it. `torchicc.save` needs no
    config.
    """
    link = uncompiled(link)
    _write(path, _content(link, _with_files(dict(config), link), notes))


def _with_files(config: Node, module: nn.Module) -> Node:
    """`config` with the content of each stage that was read from a file in the file's place."""
    if is_from_file(module):
        return to_config(module).config
    config = dict(config)
    for name, entry in config.items():
        part = module._modules.get(name)
        if part is not None and (isinstance(entry, dict) or is_from_file(part)):
            config[name] = _with_files(entry, part)
    return config


def _content(link: nn.Module, config: Node, notes: dict[str, object]) -> Content:
    """What a file holds, under the lowest format version that can express it."""
    tensors = [*link.parameters(), *link.buffers()]
    real_dtypes = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
    double = real_dtypes == {torch.float64}
    fits_version_1 = is_call_only(config) and not double
    state = {_uncompiled_key(key): value.cpu() for key, value in link.state_dict().items()}
    content: Content = {
        "format": _FORMAT,
        "format_version": 1 if fits_version_1 else FORMAT_VERSION,
        "torchicc": torchicc.__version__,
        "config": config,
        "state_dict": state,
        "notes": notes,
    }
    if double:
        content["precision"] = "double"
    return content


def _uncompiled_key(key: str) -> str:
    """A key of a `state_dict`, without what `torch.compile` adds to it."""
    return key.replace("_orig_mod.", "")


def _write(path: str | os.PathLike[str], content: Content) -> None:
    """Replace `path`, unless the new file could not be read back."""
    with atomic(path) as partial:
        with partial.open("wb") as file:
            torch.save(content, file)
        try:
            read(partial)
        except ValueError as error:
            raise ValueError(
                f"{path} was not written: notes and config must be tensors and plain values"
            ) from error


def read(path: str | os.PathLike[str]) -> Content:
    """The checked content of a checkpoint. Only tensors and plain values are ever loaded."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"checkpoint {path} is not a file")
    source = f"checkpoint {path}"
    content = _unpack(path)
    if not isinstance(content, dict) or not _is_one_of(content.get("format"), str, [_FORMAT]):
        raise ValueError(f"{source} was not written by torchicc")
    check_nested_size(content, source)
    version = content.get("format_version")
    if not _is_one_of(version, int, range(1, FORMAT_VERSION + 1)):
        raise ValueError(
            f"{source} has format version {version!r:.40}, and this release reads versions up to "
            f"{FORMAT_VERSION}; upgrade torchicc"
        )
    content.setdefault("notes", {})
    for key in ("config", "state_dict", "notes"):
        part = content.get(key)
        if not isinstance(part, dict) or not all(isinstance(name, str) for name in part):
            raise ValueError(f"{source} has no {key}, or a damaged one")
    frozen = content.get("frozen", [])
    if not (
        content["config"].keys() & {"_target_", "_module_"}
        and all(isinstance(value, Tensor) for value in content["state_dict"].values())
        and _is_one_of(content.get("precision", "single"), str, ["single", "double"])
        and isinstance(frozen, list)
        and all(isinstance(name, str) for name in frozen)
    ):
        raise ValueError(f"{source} is damaged: its config must name a class, beside its tensors")
    return cast(Content, content)


def check_snapshot(path: Path) -> None:
    """Hold a snapshot of training to the bounds of a checkpoint, before Lightning reads it."""
    check_nested_size(_unpack(path), f"snapshot {path}")


def _is_one_of(value: object, kind: type, options: Collection[object]) -> bool:
    """The type comes first, since a file may hold a tensor there, whose `==` gives no bool."""
    return isinstance(value, kind) and value in options


def _unpack(path: str | os.PathLike[str]) -> object:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except Exception as error:
        raise ValueError(
            f"checkpoint {path} is truncated, or is not a torchicc checkpoint"
        ) from error
    if size > 2**24 + 8 * Path(path).stat().st_size:  # torch.save does not compress
        raise ValueError(f"checkpoint {path} unpacks to {size} bytes, far more than its own size")
    check_memory(f"checkpoint {path}", size, "open it on a larger machine")
    try:
        return load_tensors(Path(path))
    except OverAllowanceError as error:
        raise error.within(f"checkpoint {path}") from None
    except Exception as error:
        raise ValueError(
            f"checkpoint {path} is damaged, or holds more than tensors and plain values"
        ) from error


def stored_bytes(value: object) -> int:
    """The room that the tensors within `value` take in a file."""
    storages = {}
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            pending.extend(item.values())
        elif isinstance(item, list | tuple):
            pending.extend(item)
        elif isinstance(item, Tensor) and item.layout == torch.strided and not item.is_meta:
            storage = item.untyped_storage()
            storages[storage.data_ptr()] = storage.nbytes()
    return sum(storages.values())


def build(config: object, allow: Allowed = (), files: Collection[str] = (), size: float = 0) -> Any:
    """Make what a checkpoint's `config` describes, reading none but the user's own `files`.

    The time and the memory that it may take grow with the checkpoint's `size` in bytes.
    """
    size += sum(os.path.getsize(name) for name in set(files) if os.path.isfile(name))
    try:
        with closed(files), torch.random.fork_rng([]):
            return within_allowance(lambda: _build(config, allow), size)
    except ValueError:
        raise
    except Exception as error:  # a constructor can fail in any way on arguments from a file
        raise ValueError(f"{type(error).__name__}: {error}") from error


def load(path: str | os.PathLike[str], *, allow: Allowed = (), **overrides: object) -> Any:
    """A trained link from its checkpoint, on the CPU and in evaluation mode.

    Args:
        allow: Your own classes and functions that the link is built from. Without them, a file
            can name only the public stages of torchicc and the layers of `torch.nn`.
        overrides: Arguments of the link to replace, such as `num_users=4` or `channel=...`.
            A part with the same parameters as the stored one gets the file's weights, with a
            warning where they differ. To keep its own, assign it after loading.
    """
    if callable(allow):
        allow = [allow]
    content = read(path)
    return _rebuild(content, allow, overrides, f"checkpoint {path}", os.path.getsize(path)).eval()


def _rebuild(
    content: Content, allow: Allowed, overrides: Mapping[str, object], source: str, size: float
) -> nn.Module:
    config = overridden(content["config"], overrides)
    try:
        files = [
            os.fspath(value) for value in overrides.values() if isinstance(value, str | os.PathLike)
        ]
        link = check_stage("what it describes", build(config, allow, files, size), nn.Module)
    except OverAllowanceError as error:
        raise error.within(source) from None
    except (ValueError, TypeError) as error:
        if overrides and isinstance(error.__cause__, TypeError):  # the caller's, not the file's
            raise TypeError(f"{source}: {error}") from error
        raise ValueError(f"{source}: {error}") from error
    if content.get("precision") == "double":
        link.double()
    restore(link, _weights_to_load(link, content["state_dict"], overrides), source)
    if "frozen" in content:
        for name, parameter in link.named_parameters():
            part = name.partition(".")[0]
            if part not in overrides and is_learnable(parameter):
                parameter.requires_grad_(name not in content["frozen"])
    return link


def _weights_to_load(
    link: nn.Module, state: dict[str, Tensor], overrides: Mapping[str, object]
) -> dict[str, Tensor]:
    """The file's `state`. A stage among `overrides` keeps its weights, unless the file's fit it."""
    link_state = link.state_dict()
    for name, override in overrides.items():
        if not isinstance(override, nn.Module):
            continue
        saved = _weights_of(name, state)
        passed = _weights_of(name, link_state)
        if saved.keys() != passed.keys():
            others = {key: value for key, value in state.items() if key not in saved}
            state = others | passed
        elif difference(saved, passed):
            warnings.warn(
                f"the {name} that you passed gets the checkpoint's weights; to keep its own, "
                f"assign it after loading: link.{name} = ...",
                stacklevel=4,
            )
    return state


def _weights_of(part: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: value.detach() for key, value in state.items() if key.startswith(f"{part}.")}


def pretrained_path(name: str) -> Path:
    """The file of a link that ships with the package."""
    names = sorted(path.stem for path in _WEIGHTS.glob("*.pt"))
    return _WEIGHTS / f"{check_option('name', name, names)}.pt"


def pretrained(name: str, **overrides: Any) -> Any:
    """A trained link that ships with the package. An unknown name gets the list of names.

    `overrides` are as for `load`. Each link was trained at its experiment's default sizes and
    channel, as the system `learned`, or `learned_ep` or `learned_table` if its name ends so.

    - `dirty_paper_table`: a learned table of transmit points with EP, for blocks of five slots.
    - `dirty_paper`: the dirty-paper transmitter with GaBP. With Δ = 1.97 and α = 1.42, its modulo
      wraps. `dirty_paper_ep` has EP, and its modulo does not wrap. Both were trained without
      targets, for SNRs from 0 to 16 dB.
    - `analog`: data and continuous values.
    - `maximum`, `median`: codes of the experiment `functions`, for four users with eight levels,
      in one slot.
    - `massive`: data and computing with many users.
    - `mimo`, `mimo_ep`: GaBP and EP for 32 users and 32 antennas.
    - `mimo_16qam_ep`: EP for 16-QAM with 8 users and 8 antennas.
    - `pilots`, `pilots_ep`: receivers that estimate the channel too. `pilots` sends plain
      superposition, unlike the system that its experiment trains.
    """
    return load(pretrained_path(name), **overrides)


def restore(link: nn.Module, state: Mapping[str, torch.Tensor], source: str) -> None:
    """Load `state` into `link`, naming the first entry that does not fit."""
    link_state = link.state_dict()
    for key in sorted(link_state.keys() | state.keys()):
        saved_shape = _shape_at(key, state)
        link_shape = _shape_at(key, link_state)
        if saved_shape != link_shape:
            raise ValueError(
                f"{source} does not fit: {key} is {saved_shape} there and {link_shape} here"
            )
        if not _can_replace(state[key], link_state[key]):
            raise ValueError(f"{source} is damaged: {key} is NaN, or not a tensor of its kind")
    link.load_state_dict(state)


def _shape_at(key: str, state: Mapping[str, Tensor]) -> str:
    return str(list(state[key].shape)) if key in state else "absent"


def _can_replace(saved: Tensor, present: Tensor) -> bool:
    if saved.layout != present.layout or saved.is_meta or saved.is_quantized:
        return False
    if saved.is_complex() and not present.is_complex():
        return False
    return not saved.isnan().any()
