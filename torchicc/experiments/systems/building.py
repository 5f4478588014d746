"""From a description to a link: the run's own through Hydra, a file's through the allow-list."""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from torchicc import checkpoints
from torchicc.experiments.config.tree import Config


def from_config(description: Config, system: str) -> Any:
    """Build what the run's own configuration describes. It may call anything."""
    try:
        return instantiate(description, _convert_="all")
    except InstantiationException as error:
        _, marker, key = str(error).rpartition("full_key: ")
        cause = " ".join(str(error.__cause__ or error).split())
        if isinstance(error.__cause__, ImportError):
            cause += " Put the module in the working folder, or its folder on PYTHONPATH."
        place = f"link.{key}" if marker else "link"
        raise ValueError(f"{place} of system {system}: {cause}") from error


def from_checkpoint(description: Config, system: str, trusted: Any) -> Any:
    """Build a description that holds parts of a checkpoint.

    Hydra sees only nodes of `trusted`, the run's own configuration, where the description repeats
    them word for word. The rest may name public stages, and module classes that `trusted` names.
    """
    own = list(calls(trusted))
    needed = {str(name).rpartition(".")[2] for name in _names(description)}
    targets = {node["_target_"] for node in own}
    allow = [c for t in targets if t.rpartition(".")[2] in needed for c in _module_class(t)]
    files = [value for node in _nodes(trusted) for value in node.values() if isinstance(value, str)]

    def prebuilt(node: Any) -> Any:
        if type(node) in (list, tuple):
            return type(node)(map(prebuilt, node))
        if not isinstance(node, dict):
            return node
        if "_target_" in node and (plain := canonical(node)) in own:
            return from_config(own[own.index(plain)], system)
        return {key: prebuilt(value) for key, value in node.items() if key != "_convert_"}

    try:
        return checkpoints.build(prebuilt(description), allow, files)
    except (ValueError, TypeError, AttributeError, LookupError, RuntimeError) as error:
        cause = str(error).partition("; if you trust it")
        cure = "; if you trust it, name its class in the run's config" if cause[1] else ""
        raise ValueError(f"system {system} from its checkpoint: {cause[0]}{cure}") from error


def calls(config: Any) -> Iterator[Config]:
    """Every node of `config` that has a `_target_`."""
    return (node for node in _nodes(config) if isinstance(node.get("_target_"), str))


def canonical(value: Any) -> Any:
    """`value` as JSON can hold it and `==` can compare it. A tensor becomes a digest."""
    if isinstance(value, dict):
        return {str(key): canonical(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [canonical(entry) for entry in value]
    if isinstance(value, torch.Tensor):
        digest = hashlib.sha256(repr(value.to_dense().tolist()).encode()).hexdigest()[:16]
        return f"tensor {list(value.shape)} {digest}"
    return value if isinstance(value, int | float | str | None) else repr(value)


def _nodes(config: Any) -> Iterator[Config]:
    if isinstance(config, dict):
        yield config
        config = list(config.values())
    for entry in config if isinstance(config, list | tuple) else ():
        yield from _nodes(entry)


def _names(description: Config) -> Iterator[Any]:
    return (node.get("_target_", node.get("_module_")) for node in _nodes(description))


def _module_class(target: str) -> Iterator[type]:
    with contextlib.suppress(ImportError, ValueError):
        found = get_object(target)
        if isinstance(found, type) and issubclass(found, torch.nn.Module):
            yield found
