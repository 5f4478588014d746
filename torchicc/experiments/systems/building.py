"""From a system to a link: the run's own through Hydra, a file's through the allow-list."""

import hashlib
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, cast

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from torch import Tensor, nn

from torchicc import checkpoints
from torchicc._core.recipes import UntrustedNameError
from torchicc._core.spelling import unknown_name
from torchicc.execution import configure
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.suggestions import arguments_of_target
from torchicc.experiments.config.tree import Config, leaves
from torchicc.experiments.systems.spec import SystemSpec, declared
from torchicc.links import Outcome


class LinkModule(nn.Module):
    """For annotations alone: an `nn.Module` that has the members of `torchicc.links.Link`."""

    snr_axis: str
    draw: Callable[..., tuple[Tensor, ...]]
    __call__: Callable[..., Outcome]


def build_link(system: SystemSpec, config: RunConfig, candidate: int = 0) -> LinkModule:
    """A new link of one of the system's candidates, set to run as `config` says."""
    description = system.describe(config.link, candidate)
    with torch.random.fork_rng([]):  # a user's own module may draw its first weights
        torch.manual_seed(config.seed)
        if system.state is None:
            link = _from_config(description, system.name)
        else:
            size = checkpoints.stored_bytes([description, system.state])
            link = _from_checkpoint(description, system.name, config, size)
    if not (isinstance(link, nn.Module) and hasattr(link, "draw")):
        raise ValueError(f"system {system.name} is a {type(link).__name__}, which is no link")
    if config.precision == "double":
        link.double()
    if system.state is not None:
        checkpoints.restore(link, system.state, "checkpoint")
    if system.fit_prior is not None:
        system.fit_prior(link, description)
    configure(
        link, backend=config.backend, compile=config.compile, checkpointing=config.checkpointing
    )
    return cast(LinkModule, link.to(config.evaluation.device))


def _from_config(description: Config, system: str) -> object:
    """Build what the run's own configuration describes. It may call anything."""
    try:
        # As an argument, `_convert_` would cost another copy of the description.
        return instantiate(description | {"_convert_": "all"})
    except InstantiationException as error:
        _, marker, key = str(error).rpartition("full_key: ")
        cause = " ".join(str(error.__cause__ or error).split())
        if isinstance(error.__cause__, ImportError):
            cause += " Put the module in the working folder, or its folder on PYTHONPATH."
        place = f"link.{key}" if marker else "link"
        message = f"{place} of system {system}: {cause}"
        target = dict(leaves(description, "link")).get(f"{place}._target_")
        raise _with_suggestion(message, target) from error


def _with_suggestion(message: str, target: object) -> ValueError:
    """The error of a failed call, with what was meant if an argument or the class is misspelt."""
    argument = re.search(r"unexpected keyword argument '(\w+)'", message)
    if argument:
        message = message.partition(". Did you mean")[0]  # as Python 3.13 does
        return unknown_name(message, argument[1], arguments_of_target(target))
    module, _, name = str(target).rpartition(".")
    names = getattr(sys.modules.get(module), "__all__", [])
    if names and name not in names and not hasattr(sys.modules[module], name):
        place = message.partition(": ")[0]
        return unknown_name(f"{place}: {module} has no {name}", name, names)
    return ValueError(message)


def _from_checkpoint(description: Config, system: str, config: RunConfig, size: int) -> object:
    """Build a description that holds parts of a checkpoint.

    Hydra sees only nodes of the run's own configuration, where the description repeats them word
    for word. The rest may name public stages, and module classes that the configuration names.
    """
    links = [spec.descriptions(config.link) for spec in declared(config.systems).values()]
    trusted = [config.as_dict(), links]
    trusted_calls = list(calls(trusted))
    files: list[str] = []
    for node in _nodes(trusted):
        files += [value for value in node.values() if isinstance(value, str)]

    def build_trusted(node: object) -> object:
        if isinstance(node, list | tuple) and type(node) in (list, tuple):
            return type(node)(map(build_trusted, node))
        if not isinstance(node, dict):
            return node
        if "_target_" in node:
            plain = canonical(node)
            for call in trusted_calls:
                if call == plain:
                    return _from_config(call, system)
        return {key: build_trusted(value) for key, value in node.items() if key != "_convert_"}

    allowed = _allowed_classes(description, [call["_target_"] for call in trusted_calls])
    allowed += [_allowed_class(name) for name in config.allow]
    try:
        return checkpoints.build(build_trusted(description), allowed, files, size)
    except UntrustedNameError as error:
        raise ValueError(
            f"system {system} from its checkpoint: {error.cause}; "
            "if you trust it, name its class with allow=MODULE.CLASS"
        ) from error
    except (ValueError, TypeError, AttributeError, LookupError, RuntimeError) as error:
        raise ValueError(f"system {system} from its checkpoint: {error}") from error


def _allowed_class(name: str) -> type[nn.Module]:
    """The class that an entry of the key `allow` names."""
    try:
        imported = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"allow names {name}, which cannot be imported: {error}") from error
    if not (isinstance(imported, type) and issubclass(imported, nn.Module)):
        raise ValueError(f"allow names {name}, which is no class of modules")
    return imported


def _allowed_classes(description: Config, targets: list[str]) -> list[type[nn.Module]]:
    """The module classes among the trusted `targets`, as far as `description` needs them."""
    needed = set()
    for node in _nodes(description):
        name = node.get("_target_", node.get("_module_"))
        needed.add(class_name(str(name)))
    classes = []
    for target in set(targets):
        if class_name(target) not in needed:
            continue
        try:
            imported = get_object(target)
        except (ImportError, ValueError):
            continue
        if isinstance(imported, type) and issubclass(imported, nn.Module):
            classes.append(imported)
    return classes


def class_name(target: str) -> str:
    """The last part of a dotted name."""
    return target.rpartition(".")[2]


def calls(config: object) -> Iterator[Config]:
    """Every node of `config` that has a `_target_`."""
    return (node for node in _nodes(config) if isinstance(node.get("_target_"), str))


def canonical(value: object) -> Any:
    """`value` as JSON can hold it and `==` can compare it. A tensor becomes a digest."""
    if isinstance(value, dict):
        return {str(key): canonical(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [canonical(entry) for entry in value]
    if isinstance(value, Tensor):
        digest = hashlib.sha256(repr(value.to_dense().tolist()).encode()).hexdigest()[:16]
        return f"tensor {list(value.shape)} {digest}"
    if isinstance(value, int | float | str | None):
        return value
    return repr(value)


def _nodes(config: object) -> Iterator[Config]:
    if isinstance(config, dict):
        yield config
        yield from _nodes(list(config.values()))
    elif isinstance(config, list | tuple):
        for entry in config:
            yield from _nodes(entry)
