"""Nested configurations and their dotted keys."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

from omegaconf import DictConfig, OmegaConf

Config = dict[str, Any]
"""A node as a user wrote it. Its values may be anything that YAML or a checkpoint can hold."""


def _slots_left(num_pilots: int, num_slots: int, other_pilots: int) -> int:
    """The data slots of an equally long block with another number of pilots."""
    return num_pilots + num_slots - other_pilots


OmegaConf.register_new_resolver("torchicc.slots_left", _slots_left, replace=True)


class Change(NamedTuple):
    """The two values of a key. A side that lacks the key has None."""

    old: object
    new: object


def to_dict(cfg: DictConfig, *, resolve: bool = False, throw_on_missing: bool = False) -> Config:
    """`cfg` as plain values. Its references stay as text unless `resolve` is set."""
    plain = OmegaConf.to_container(cfg, resolve=resolve, throw_on_missing=throw_on_missing)
    return cast(Config, plain)


def merge(base: Any, change: Any) -> Any:
    """`change` laid over `base`. A node with another `_target_` replaces the old one whole."""
    if not (isinstance(base, dict) and isinstance(change, dict)):
        return change
    if "_target_" in base and "_target_" in change and change["_target_"] != base["_target_"]:
        return change
    return base | {key: merge(base.get(key), value) for key, value in change.items()}


def leaves(config: object, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted keys of a nested configuration, with their values."""
    if not isinstance(config, dict):
        yield prefix, config
        return
    for key, value in config.items():
        yield from leaves(value, join_key(prefix, key))


def join_key(prefix: str, key: object) -> str:
    """The dotted name of `key` under `prefix`, which is empty at the top."""
    return f"{prefix}.{key}" if prefix else str(key)


def is_under(key: str, *parents: str) -> bool:
    """Whether the dotted `key` is one of `parents`, or lies inside one."""
    return any(key == parent or key.startswith(f"{parent}.") for parent in parents)


def nested(flat: Config) -> Config:
    """The configuration that has these dotted keys: the inverse of `leaves`."""
    config: Config = {}
    for key, value in flat.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        config = merge(config, value)
    return config


def differences(old: Config, new: Config) -> dict[str, Change]:
    """The dotted keys whose values differ."""
    before = dict(leaves(old))
    after = dict(leaves(new))
    changes = {key: Change(before.get(key), after.get(key)) for key in before | after}
    return {key: change for key, change in changes.items() if change.old != change.new}
