"""Nested configurations and their dotted keys."""

from collections.abc import Iterator
from typing import Any

Config = dict[str, Any]


def merge(base: Any, change: Any) -> Any:
    """`change` laid over `base`. A node with another `_target_` replaces the old one whole."""
    if not (isinstance(base, dict) and isinstance(change, dict)):
        return change
    if "_target_" in base and change.get("_target_", base["_target_"]) != base["_target_"]:
        return change
    return base | {key: merge(base.get(key), value) for key, value in change.items()}


def leaves(config: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted keys of a nested configuration, with their values."""
    if not isinstance(config, dict):
        yield prefix, config
        return
    for key, value in config.items():
        yield from leaves(value, f"{prefix}.{key}" if prefix else str(key))


def nested(flat: Config) -> Config:
    """The configuration that has these dotted keys: the inverse of `leaves`."""
    config: Config = {}
    for key, value in flat.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        config = merge(config, value)
    return config


def differences(old: Config, new: Config) -> dict[str, tuple[Any, Any]]:
    """The dotted keys whose values differ, each with its old and its new value."""
    before, after = dict(leaves(old)), dict(leaves(new))
    pairs = {key: (before.get(key), after.get(key)) for key in before | after}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}
