"""The one file that holds a trained link: its description, its weights and a format version."""

import os
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchicc
from torchicc._core.assignment import difference
from torchicc._core.checks import check_option, check_stage, uncompiled
from torchicc._core.recipes import (
    Allowed,
    check_nested_size,
    is_call_only,
    is_learnable,
    overridden,
    to_config,
)
from torchicc._core.recipes import build as _build
from torchicc._io.files import atomic, closed
from torchicc.limits import check_memory
from torchicc.stage import is_from_file

__all__ = ["load", "pretrained", "save"]

FORMAT_VERSION = 2
_WEIGHTS = Path(__file__).parent / "weights"
_FORMAT = "torchicc.link"


def save_link(link: nn.Module, path: str | os.PathLike[str], **notes: Any) -> None:
    """Write a link, or any stage, so that `torchicc.load(path)` gives it back.

    The link may be compiled, and may hold your own modules and named functions, which `load`
    then needs as `allow=`. `notes` are plain values to keep beside it.
    """
    link = uncompiled(check_stage("link", link, nn.Module))
    config, own = to_config(link)
    content = _content(link, config, notes) | {"format_version": FORMAT_VERSION}
    content["frozen"] = [_plain(n) for n, p in link.named_parameters() if not p.requires_grad]
    twin = _rebuild(content, own, {}, f"{type(link).__name__} cannot be saved: its description")
    _write(path, content)
    if changed := difference(link, twin):
        warnings.warn(
            f"link.{changed} was changed after the link was built, which {path} does not keep",
            stacklevel=2,
        )


def save(
    path: str | os.PathLike[str], link: nn.Module, config: Mapping[str, Any], **notes: Any
) -> None:
    """Write `link`'s weights with the `config` that builds it: plain values and `_target_` names.

    `notes` are plain values too, such as the command that trained it. `torchicc.save` needs no
    config.
    """
    link = uncompiled(link)
    _write(path, _content(link, _with_files(dict(config), link), notes))


def _with_files(config: Any, module: nn.Module | None) -> Any:
    """`config` with the content of each stage that was read from a file in the file's place."""
    if module is not None and is_from_file(module):
        return to_config(module)[0]
    if module is None or not isinstance(config, dict):
        return config
    return {key: _with_files(value, module._modules.get(key)) for key, value in config.items()}


def _content(link: nn.Module, config: dict[str, Any], notes: dict[str, Any]) -> dict[str, Any]:
    """What a file holds, under the lowest format version that can express it."""
    reals = [t for t in (*link.parameters(), *link.buffers()) if t.is_floating_point()]
    double = bool(reals) and all(tensor.dtype == torch.float64 for tensor in reals)
    return {
        "format": _FORMAT,
        "format_version": 1 if is_call_only(config) and not double else FORMAT_VERSION,
        "torchicc": torchicc.__version__,
        "config": config,
        "state_dict": {_plain(key): value.cpu() for key, value in link.state_dict().items()},
        "notes": notes,
    } | ({"precision": "double"} if double else {})


def _plain(key: str) -> str:
    return key.replace("_orig_mod.", "")


def _write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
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


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The checked content of a checkpoint. Only tensors and plain values are ever loaded."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"checkpoint {path} is not a file")
    content, source = _unpack(path), f"checkpoint {path}"
    if not isinstance(content, dict) or not _is(content.get("format"), str, _FORMAT):
        raise ValueError(f"{source} was not written by torchicc")
    check_nested_size(content, source)
    if not _is(version := content.get("format_version"), int, *range(1, FORMAT_VERSION + 1)):
        raise ValueError(
            f"{source} has format version {version!r:.40}, and this release reads versions up to "
            f"{FORMAT_VERSION}; upgrade torchicc"
        )
    for key in ("config", "state_dict", "notes"):
        part = content.setdefault(key, {}) if key == "notes" else content.get(key)
        if not isinstance(part, dict) or not all(isinstance(name, str) for name in part):
            raise ValueError(f"{source} has no {key}, or a damaged one")
    frozen = content.get("frozen", [])
    if not (
        content["config"].keys() & {"_target_", "_module_"}
        and all(isinstance(value, Tensor) for value in content["state_dict"].values())
        and _is(content.get("precision", "single"), str, "single", "double")
        and isinstance(frozen, list)
        and all(isinstance(name, str) for name in frozen)
    ):
        raise ValueError(f"{source} is damaged: its config must name a class, beside its tensors")
    return content


def _is(value: Any, kind: type, *options: Any) -> bool:
    return isinstance(value, kind) and value in options


def _unpack(path: str | os.PathLike[str]) -> Any:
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
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(
            f"checkpoint {path} is damaged, or holds more than tensors and plain values"
        ) from error


def build(config: Any, allow: Allowed = (), files: Collection[str] = ()) -> Any:
    """Make what a checkpoint's `config` describes, reading none but the user's own `files`."""
    try:
        with closed(files), torch.random.fork_rng([]):
            return _build(config, allow)
    except ValueError:
        raise
    except Exception as error:  # a constructor can fail in any way on arguments from a file
        raise ValueError(f"{type(error).__name__}: {error}") from error


def load(path: str | os.PathLike[str], *, allow: Allowed = (), **overrides: Any) -> Any:
    """A trained link from its checkpoint, on the CPU and in evaluation mode.

    Args:
        allow: Your own classes and functions that the link is built from. Without them, a file
            can name only the public stages of torchicc and the layers of `torch.nn`.
        overrides: Arguments of the link to replace, such as `num_users=4` or `channel=...`.
    """
    allow = [allow] if callable(allow) else allow
    return _rebuild(read(path), allow, overrides, f"checkpoint {path}").eval()


def _rebuild(
    content: dict[str, Any], allow: Allowed, overrides: dict[str, Any], source: str
) -> nn.Module:
    config = overridden(content["config"], overrides)
    try:
        files = [os.fspath(v) for v in overrides.values() if isinstance(v, str | os.PathLike)]
        link = check_stage("what it describes", build(config, allow, files), nn.Module)
    except (ValueError, TypeError) as error:
        mistake = overrides and isinstance(error.__cause__, TypeError)
        raise (TypeError if mistake else ValueError)(f"{source}: {error}") from error
    if content.get("precision") == "double":
        link.double()
    restore(link, _beside(link, content["state_dict"], overrides), source)
    for name, parameter in link.named_parameters() if "frozen" in content else ():
        if name.partition(".")[0] not in overrides and is_learnable(parameter):
            parameter.requires_grad_(name not in content["frozen"])
    return link


def _beside(link: nn.Module, state: dict[str, Tensor], overrides: dict[str, Any]) -> dict[str, Any]:
    """The weights to load. A stage among `overrides` keeps its own, unless the file's fit it."""
    own = link.state_dict()
    for name in (name for name, value in overrides.items() if isinstance(value, nn.Module)):
        saved, given = (
            {k: v for k, v in s.items() if k.startswith(f"{name}.")} for s in (state, own)
        )
        if saved.keys() != given.keys():
            state = {key: value for key, value in state.items() if key not in saved} | given
        elif difference(*({k: v.detach() for k, v in s.items()} for s in (saved, given))):
            warnings.warn(
                f"the {name} that you passed gets the checkpoint's weights; to keep its own, "
                f"assign it after loading: link.{name} = ...",
                stacklevel=4,
            )
    return state


def pretrained_path(name: str) -> Path:
    """The file of a link that ships with the package."""
    names = sorted(path.stem for path in _WEIGHTS.glob("*.pt"))
    return _WEIGHTS / f"{check_option('name', name, names)}.pt"


def pretrained(name: str, **overrides: Any) -> Any:
    """A trained link that ships with the package. An unknown name gets the list of names.

    `overrides` are as for `load`. docs/training.md says how each link was trained.
    """
    return load(pretrained_path(name), **overrides)


def restore(link: nn.Module, state: Mapping[str, torch.Tensor], source: str) -> None:
    """Load `state` into `link`, naming the first entry that does not fit."""
    own = link.state_dict()
    for key in sorted(own.keys() | state.keys()):
        found, needed = (list(s[key].shape) if key in s else "absent" for s in (state, own))
        if found != needed:
            raise ValueError(f"{source} does not fit: {key} is {found} there and {needed} here")
        given, expected = state[key], own[key]
        usable = given.layout == expected.layout and not given.is_meta and not given.is_quantized
        if not usable or given.is_complex() > expected.is_complex() or given.isnan().any():
            raise ValueError(f"{source} is damaged: {key} is NaN, or not a tensor of its kind")
    link.load_state_dict(state)
