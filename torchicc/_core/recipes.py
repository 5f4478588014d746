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
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core.checks import as_tensor, uncompiled
from torchicc._core.overrides import is_ours
from torchicc.limits import TooLargeError
from torchicc.stage import Stage

Allowed = Iterable[Callable[..., Any]]

_PACKAGES = "aircomp algebra channels coding detection lattices links modulation parameters"
_POINTWISE = "abs cos exp expm1 log log10 log1p log2 reciprocal relu rsqrt sigmoid sign sin sqrt"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    f"torch.{name}": getattr(torch, name) for name in [*_POINTWISE.split(), "square", "tanh"]
} | {
    f"torch.nn.functional.{name}": getattr(nn.functional, name)
    for name in ("elu", "gelu", "leaky_relu", "relu", "silu", "softplus")
}
_KINDS = ("_target_", "_module_", "_function_")
_BOOKKEEPING = {*vars(nn.Module()), "_compiled_call_impl", "_flat_weights", "_flat_weight_refs"}
_MOST_NODES, _MOST_VALUES, _DEEPEST, _MOST_BYTES = 10_000, 2**22, 64, 2**30


def to_config(link: nn.Module) -> tuple[dict[str, Any], list[Callable[..., Any]]]:
    """The config that `build` makes `link` from, and the user's own names that it must allow."""
    writer = _Writer()
    return writer.node(link, "link"), writer.own


class _Writer:
    def __init__(self) -> None:
        self.own: list[Callable[..., Any]] = []

    def node(self, value: Any, where: str) -> Any:
        if isinstance(value, nn.Module):
            module = uncompiled(value)
            if nn.utils.parametrize.is_parametrized(module):
                raise ValueError(
                    f"{where} cannot be saved, since it is parametrised; call "
                    "torch.nn.utils.parametrize.remove_parametrizations on it first"
                )
            return (self.call if "_recipe" in vars(module) else self.attributes)(module, where)
        if isinstance(value, Mapping):
            return {key: self.node(entry, f"{where}.{key}") for key, entry in value.items()}
        if isinstance(value, list | tuple | range):
            kind = tuple if isinstance(value, tuple) else list
            return kind(self.node(entry, f"{where}.{i}") for i, entry in enumerate(value))
        if isinstance(value, np.ndarray | Tensor):
            return as_tensor(where, value).detach().cpu().to_dense().contiguous()
        if isinstance(value, np.generic | os.PathLike):
            return value.item() if isinstance(value, np.generic) else os.fspath(value)
        if isinstance(value, int | float | complex | str | torch.dtype | torch.device | None):
            return value
        if callable(value) and getattr(value, "__name__", "").isidentifier():
            known = (name for name, function in _FUNCTIONS.items() if function is value)
            return {"_function_": next(known, None) or self.name(value)}
        raise ValueError(
            f"{where} cannot be saved, since it is {value!r:.60}; "
            "use plain values, tensors, modules or named functions"
        )

    def name(self, item: Any) -> str:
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
            self.own.append(item)
        return f"{home}.{name}"

    def call(self, stage: Any, where: str) -> dict[str, Any]:
        maker, arguments, assigned = stage.recipe()
        node = {"_target_": self.name(maker), **self.node(arguments, where)}
        return node | ({"_assigned_": self.node(assigned, where)} if assigned else {})

    def attributes(self, module: nn.Module, where: str) -> dict[str, Any]:
        plain = {key: value for key, value in vars(module).items() if key not in _BOOKKEEPING}
        return {
            "_module_": self.name(type(module)),
            "attributes": self.node(plain, where),
            "modules": self.node(module._modules, where),
            "parameters": self.node(module._parameters, where),
            "buffers": self.node(module._buffers, where),
            "transient": sorted(module._non_persistent_buffers_set),
        }


def is_learnable(tensor: Tensor) -> bool:
    """Whether a tensor's dtype can have a gradient."""
    return tensor.is_floating_point() or tensor.is_complex()


def is_call_only(config: Any) -> bool:
    """Whether `config` holds `_target_` calls alone, as format version 1 does."""
    if isinstance(config, dict):
        plain = not config.keys() & {"_module_", "_function_", "_assigned_", "_args_"}
        return plain and all(map(is_call_only, config.values()))
    return not isinstance(config, list | tuple) or all(map(is_call_only, config))


def overridden(config: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """`config` with other arguments, which also replace what was assigned under their names."""
    config = config | overrides
    if isinstance(assigned := config.get("_assigned_"), dict):
        config["_assigned_"] = {k: v for k, v in assigned.items() if k not in overrides}
    return config


def check_nested_size(value: Any, name: str) -> None:
    """Refuse nested values that are far larger than their file, as repeated references can be."""
    nodes, values, level = 0, 0, [value]
    for _ in range(_DEEPEST):
        deeper: list[Any] = []
        for item in level:
            if isinstance(item, Tensor) and item.layout == torch.strided and not item.is_meta:
                values += max(0, item.numel() - item.untyped_storage().nbytes() // item.itemsize)
            elif isinstance(item, Tensor):
                values += item.numel()
            elif isinstance(item, dict | list | tuple | set):
                nodes, values = nodes + isinstance(item, dict), values + len(item)
                deeper += item.values() if isinstance(item, dict) else item
            if nodes > _MOST_NODES or values > _MOST_VALUES:
                raise ValueError(f"{name} has over {_MOST_NODES} parts or {_MOST_VALUES} values")
        if not (level := deeper):
            return
    raise ValueError(f"{name} is nested more than {_DEEPEST} deep")


def build(config: Any, allow: Allowed = ()) -> Any:
    """Make what `config` describes, from torchicc's public stages, torch's layers and `allow`."""
    return _build(config, tuple(allow), [])


def _build(config: Any, allow: tuple[Any, ...], sizes: list[int]) -> Any:
    """`sizes` holds the bytes of each stage so far: many small nodes can add up to a large one."""
    if type(config) in (list, tuple):
        return type(config)(_build(entry, allow, sizes) for entry in config)
    if not isinstance(config, dict):
        return config
    kind = next((kind for kind in _KINDS if kind in config), None)
    found = None if kind is None else _resolve(kind, config[kind], allow)
    entries = {key: _build(value, allow, sizes) for key, value in config.items() if key != kind}
    if found is None or kind == "_function_":
        return entries if found is None else found
    if kind == "_module_":
        return _assemble(found, **entries)
    assigned, positional = entries.pop("_assigned_", {}), entries.pop("_args_", ())
    made = found(*positional, **entries)
    if isinstance(made, nn.Module) and is_ours(found):
        held = (*vars(made).values(), *made.buffers(False), *made.parameters(False))
        sizes.append(sum(t.numel() * t.itemsize for t in held if isinstance(t, Tensor)))
        if sum(sizes) > _MOST_BYTES:
            raise TooLargeError(f"its stages take more than {_MOST_BYTES >> 20} MiB")
    for name, value in assigned.items():
        if not isinstance(made, Stage) or name not in made.argument_names():
            raise ValueError(f"{found.__name__} has no setting {name!r:.40}")
        setattr(made, name, value)
    return made


def _assemble(
    cls: Any,
    attributes: dict[str, Any],
    modules: dict[str, Any],
    parameters: dict[str, Any],
    buffers: dict[str, Any],
    transient: list[str],
) -> nn.Module:
    module = cls.__new__(cls)
    nn.Module.__init__(module)
    for name in attributes:
        if name in _BOOKKEEPING or callable(getattr(cls, name, None)):
            raise ValueError(f"{cls.__name__} cannot have the attribute {name!r:.40}")
    vars(module).update(attributes)
    for name, part in modules.items():
        module.add_module(name, part)
    for name, value in parameters.items():
        weights = None if value is None else nn.Parameter(value, is_learnable(value))
        module.register_parameter(name, weights)
    for name, value in buffers.items():
        module.register_buffer(name, value, persistent=name not in transient)
    if isinstance(module, nn.RNNBase):
        module._init_flat_weights()
    return module


def _resolve(kind: str, name: Any, allow: tuple[Any, ...]) -> Any:
    if not isinstance(name, str):
        raise ValueError(f"{kind} must be a dotted name, got {name!r:.40}")
    package, _, attribute = name.rpartition(".")
    if kind == "_target_":
        own = _exported(package, attribute)
        own = own if _makes_module(own) else None
    elif kind == "_module_":
        own = vars(nn).get(attribute) or vars(nn.modules.linear).get(attribute)
        own = own if package.startswith("torch.nn.modules.") and _is_module(own) else None
        own = own if getattr(own, "__module__", None) == package else None
    else:
        own = _FUNCTIONS.get(name)
    named = [item for item in allow if getattr(item, "__name__", None) == attribute]
    named.sort(key=lambda item: getattr(item, "__module__", None) != package)
    for candidate in filter(None, [own, *named]):
        if kind != "_module_" or _is_module(candidate):
            return candidate
    raise ValueError(
        f"the checkpoint builds {name:.200}, which is not a stage of torchicc; "
        f"if you trust it, pass allow=[{attribute:.60}] to torchicc.load"
    )


def _exported(package: str, name: str) -> Any:
    """What one of the packages of stages lists under `name` in its `__all__`, or None."""
    root, *parts = package.split(".")
    if root != "torchicc" or not parts or parts[0] not in _PACKAGES.split():
        return None
    try:
        module = importlib.import_module(package)
    except ImportError:
        return None
    return getattr(module, name) if name in getattr(module, "__all__", ()) else None


def _is_module(item: Any) -> bool:
    return isinstance(item, type) and issubclass(item, nn.Module)


def _makes_module(item: Any) -> bool:
    """Whether `item` is a module class, or a `maker`. A function that reads a file is neither."""
    return _is_module(item) or getattr(item, "makes_stage", False)
