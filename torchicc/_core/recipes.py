"""A module as plain values, and back: the one place where a file's names become calls.

A node is a mapping with one of these keys:

- `_target_`: a stage, or a function that makes one, called with the other entries. `_assigned_`
  holds settings that were changed afterwards.
- `_module_`: a plain `nn.Module`, which has not recorded its arguments. It is put together from
  its attributes, and its constructor does not run.
- `_function_`: a function, which is passed on and not called.
"""

import importlib
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeGuard, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core.allowance import reach_root
from torchicc._core.checks import as_tensor, uncompiled
from torchicc._core.overrides import is_ours
from torchicc.limits import TooLargeError
from torchicc.stage import Stage

Maker = Callable[..., Any]
"""A class or a function that a config may name."""
Allowed = Iterable[Maker]
Node = dict[str, Any]
"""A mapping of a config. Its values come from a file, and are checked as they are built."""

_PACKAGES = (
    "aircomp algebra channels coding detection hardware lattices links modulation parameters"
)
_POINTWISE = (
    "abs cos exp expm1 log log10 log1p log2 reciprocal relu rsqrt sigmoid sign sin sqrt square tanh"
)
_ACTIVATIONS = "elu gelu leaky_relu relu silu softplus"
_FUNCTIONS: dict[str, Maker] = {
    **{f"torch.{name}": getattr(torch, name) for name in _POINTWISE.split()},
    **{
        f"torch.nn.functional.{name}": getattr(nn.functional, name) for name in _ACTIVATIONS.split()
    },
}
_KINDS = ("_target_", "_module_", "_function_")
_VERSION_2_KEYS = {"_module_", "_function_", "_assigned_", "_args_"}
_BOOKKEEPING = {*vars(nn.Module()), "_compiled_call_impl", "_flat_weights", "_flat_weight_refs"}
_MOST_NODES = 10_000
_MOST_VALUES = 2**22
_MOST_BYTES = 2**30
_DEEPEST = 64


class UntrustedNameError(ValueError):
    """A file names a class or a function that is neither ours nor allowed."""

    def __init__(self, cause: str, hint: str) -> None:
        super().__init__(cause, hint)
        self.cause = cause
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.cause}; {self.hint}"


class Description(NamedTuple):
    """What `build` needs to make a module again."""

    config: Node
    allow: list[Maker]
    """The user's classes and functions that `config` names."""


def to_config(link: nn.Module) -> Description:
    """`link` as plain values."""
    writer = _Writer()
    config = writer.module(link, "link")
    return Description(config, writer.allow)


class _Writer:
    """Turns values into a config. `where` is the path to a value, for error messages."""

    def __init__(self) -> None:
        self.allow: list[Maker] = []

    def value(self, value: object, where: str) -> object:
        if isinstance(value, nn.Module):
            return self.module(value, where)
        if isinstance(value, Mapping):
            return self.mapping(value, where)
        if isinstance(value, list | tuple | range):
            entries = [self.value(entry, f"{where}.{index}") for index, entry in enumerate(value)]
            return tuple(entries) if isinstance(value, tuple) else entries
        if isinstance(value, np.ndarray | Tensor):
            return as_tensor(where, value).detach().cpu().to_dense().contiguous()
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, int | float | complex | str | torch.dtype | torch.device | None):
            return value
        if callable(value) and getattr(value, "__name__", "").isidentifier():
            return self.function(value)
        raise ValueError(
            f"{where} cannot be saved, since it is {value!r:.60}; "
            "use plain values, tensors, modules or named functions"
        )

    def mapping(self, mapping: Mapping[str, object], where: str) -> Node:
        return {key: self.value(entry, f"{where}.{key}") for key, entry in mapping.items()}

    def function(self, function: Maker) -> Node:
        for name, torch_function in _FUNCTIONS.items():
            if torch_function is function:
                return {"_function_": name}
        return {"_function_": self.name(function)}

    def module(self, module: nn.Module, where: str) -> Node:
        module = uncompiled(module)
        if nn.utils.parametrize.is_parametrized(module):
            raise ValueError(
                f"{where} cannot be saved, since it is parametrised; call "
                "torch.nn.utils.parametrize.remove_parametrizations on it first"
            )
        if isinstance(module, Stage) and "_recipe" in vars(module):
            return self.call(module, where)
        return self.attributes(module, where)

    def call(self, stage: Stage, where: str) -> Node:
        recipe = stage.recipe()
        node: Node = {"_target_": self.name(recipe.maker)}
        node.update(self.mapping(recipe.arguments, where))
        if recipe.assigned:
            node["_assigned_"] = self.mapping(recipe.assigned, where)
        return node

    def attributes(self, module: nn.Module, where: str) -> Node:
        plain = {key: value for key, value in vars(module).items() if key not in _BOOKKEEPING}
        return {
            "_module_": self.name(type(module)),
            "attributes": self.mapping(plain, where),
            "modules": self.mapping(module._modules, where),
            "parameters": self.mapping(module._parameters, where),
            "buffers": self.mapping(module._buffers, where),
            "transient": sorted(module._non_persistent_buffers_set),
        }

    def name(self, item: Maker) -> str:
        """A class or a function under the name that the nearest package around it exports.

        Packages further out may export it too, without changing what files store: runs merge
        only if they name the same `_target_`.
        """
        name = item.__name__
        home = str(item.__module__)
        package = home.rpartition(".")[0]
        while package:
            if _exported(package, name) is item:
                return f"{package}.{name}"
            package = package.rpartition(".")[0]
        if _exported(home, name) is not item:
            self.allow.append(item)
        return f"{home}.{name}"


def is_learnable(tensor: Tensor) -> bool:
    """Whether a tensor's dtype can have a gradient."""
    return tensor.is_floating_point() or tensor.is_complex()


def is_call_only(config: object) -> bool:
    """Whether `config` holds `_target_` calls alone, as format version 1 does."""
    if isinstance(config, dict):
        if config.keys() & _VERSION_2_KEYS:
            return False
        return all(is_call_only(entry) for entry in config.values())
    if isinstance(config, list | tuple):
        return all(is_call_only(entry) for entry in config)
    return True


def overridden(config: Node, overrides: Mapping[str, object]) -> Node:
    """`config` with other arguments, which also replace what was assigned under their names."""
    config = {**config, **overrides}
    assigned = config.get("_assigned_")
    if isinstance(assigned, dict):
        config["_assigned_"] = {
            name: value for name, value in assigned.items() if name not in overrides
        }
    return config


def check_nested_size(value: object, name: str) -> None:
    """Refuse nested values that are far larger than their file, as repeated references can be."""
    num_nodes = 0
    num_values = 0
    level = [value]
    for _ in range(_DEEPEST):
        next_level: list[object] = []
        for item in level:
            if isinstance(item, Tensor):
                num_values += _entries_beyond_storage(item)
            elif isinstance(item, dict):
                num_nodes += 1
                num_values += len(item)
                next_level.extend(item.values())
            elif isinstance(item, list | tuple | set):
                num_values += len(item)
                next_level.extend(item)
            if num_nodes > _MOST_NODES or num_values > _MOST_VALUES:
                raise ValueError(f"{name} has over {_MOST_NODES} parts or {_MOST_VALUES} values")
        if not next_level:
            return
        level = next_level
    raise ValueError(f"{name} is nested more than {_DEEPEST} deep")


def _entries_beyond_storage(tensor: Tensor) -> int:
    """The entries that take no room in a file, as those of an expanded or a sparse tensor."""
    if tensor.layout != torch.strided or tensor.is_meta:
        return tensor.numel()
    stored = tensor.untyped_storage().nbytes() // tensor.itemsize
    return max(0, tensor.numel() - stored)


def build(config: object, allow: Allowed = ()) -> object:
    """Make what `config` describes, from torchicc's public stages, torch's layers and `allow`."""
    return _Builder(allow).value(config, is_root=True)


class _Builder:
    """Turns a config into values, and counts their bytes: many small stages can add up."""

    def __init__(self, allow: Allowed) -> None:
        self.allow = tuple(allow)
        self.num_bytes = 0

    def value(self, config: object, *, is_root: bool = False) -> object:
        if type(config) is list:
            return [self.value(entry) for entry in config]
        if type(config) is tuple:
            return tuple(self.value(entry) for entry in config)
        if not isinstance(config, dict):
            return config
        kinds = [kind for kind in _KINDS if kind in config]
        if not kinds:
            return {key: self.value(entry) for key, entry in config.items()}
        kind = kinds[0]
        maker = _resolve(kind, config[kind], self.allow)
        entries: Node = {key: self.value(entry) for key, entry in config.items() if key != kind}
        if kind == "_function_":
            return maker
        if kind == "_module_":
            return _assemble(cast(type[nn.Module], maker), **entries)
        if is_root:
            reach_root()
        return self.call(maker, entries)

    def call(self, maker: Maker, arguments: Node) -> object:
        assigned = arguments.pop("_assigned_", {})
        positional = arguments.pop("_args_", ())
        stage = maker(*positional, **arguments)
        if isinstance(stage, nn.Module) and is_ours(maker):
            self.num_bytes += _tensor_bytes(stage)
            if self.num_bytes > _MOST_BYTES:
                raise TooLargeError(f"its stages take more than {_MOST_BYTES >> 20} MiB")
        for name, value in assigned.items():
            if not isinstance(stage, Stage) or name not in stage.argument_names():
                raise ValueError(f"{maker.__name__} has no setting {name!r:.40}")
            setattr(stage, name, value)
        return stage


def _tensor_bytes(module: nn.Module) -> int:
    """The size of the tensors of `module`, without those of its parts."""
    members = [
        *vars(module).values(),
        *module.buffers(recurse=False),
        *module.parameters(recurse=False),
    ]
    return sum(member.numel() * member.itemsize for member in members if isinstance(member, Tensor))


def _assemble(
    cls: type[nn.Module],
    attributes: dict[str, object],
    modules: dict[str, nn.Module | None],
    parameters: dict[str, Tensor | None],
    buffers: dict[str, Tensor | None],
    transient: list[str],
) -> nn.Module:
    """A plain module from its members, without a call of its constructor."""
    module = cls.__new__(cls)
    nn.Module.__init__(module)
    for name in attributes:
        if name in _BOOKKEEPING or callable(getattr(cls, name, None)):
            raise ValueError(f"{cls.__name__} cannot have the attribute {name!r:.40}")
    vars(module).update(attributes)
    for name, part in modules.items():
        module.add_module(name, part)
    for name, value in parameters.items():
        if value is None:
            module.register_parameter(name, None)
        else:
            module.register_parameter(name, nn.Parameter(value, is_learnable(value)))
    for name, value in buffers.items():
        module.register_buffer(name, value, persistent=name not in transient)
    if isinstance(module, nn.RNNBase):
        module._init_flat_weights()
    return module


def _resolve(kind: str, name: object, allow: Allowed) -> Maker:
    """What `name` stands for: something that every file may name, or else one of `allow`."""
    if not isinstance(name, str):
        raise ValueError(f"{kind} must be a dotted name, got {name!r:.40}")
    package, _, attribute = name.rpartition(".")
    if kind == "_target_":
        trusted = _public_stage(package, attribute)
    elif kind == "_module_":
        trusted = _torch_layer(package, attribute)
    else:
        trusted = _FUNCTIONS.get(name)
    if trusted is not None:
        return trusted
    candidates = [item for item in allow if getattr(item, "__name__", None) == attribute]
    if kind == "_module_":
        candidates = [item for item in candidates if _is_module_class(item)]
    for candidate in candidates:
        if getattr(candidate, "__module__", None) == package:
            return candidate
    if candidates:  # it has moved since, as from a script into a module
        return candidates[0]
    raise UntrustedNameError(
        f"the checkpoint builds {name:.200}, which is not a stage of torchicc",
        f"if you trust it, pass allow=[{attribute:.60}] to torchicc.load",
    )


def _public_stage(package: str, name: str) -> Maker | None:
    """An exported module class or `maker`. A function that reads a file is neither."""
    item = _exported(package, name)
    if _is_module_class(item) or getattr(item, "makes_stage", False):
        return item
    return None


def _torch_layer(package: str, name: str) -> Maker | None:
    """A layer of `torch.nn`, if `package` is the module that defines it."""
    if not package.startswith("torch.nn.modules."):
        return None
    layer = vars(nn).get(name) or vars(nn.modules.linear).get(name)
    if _is_module_class(layer) and layer.__module__ == package:
        return layer
    return None


def _exported(package: str, name: str) -> Maker | None:
    """What one of the packages of stages lists under `name` in its `__all__`, or None."""
    root, *parts = package.split(".")
    if root != "torchicc" or not parts or parts[0] not in _PACKAGES.split():
        return None
    try:
        module = importlib.import_module(package)
    except ImportError:
        return None
    if name not in getattr(module, "__all__", ()):
        return None
    return getattr(module, name)


def _is_module_class(item: object) -> TypeGuard[type[nn.Module]]:
    return isinstance(item, type) and issubclass(item, nn.Module)
