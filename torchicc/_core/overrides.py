"""Whether a user has replaced a method of ours."""

import inspect
from collections.abc import Sequence

from torch import nn


def is_ours(item: object) -> bool:
    """Whether a class or a function is part of torchicc."""
    return str(getattr(item, "__module__", "")).startswith("torchicc.")


def is_overridden(stage: nn.Module, name: str) -> bool:
    """Whether a user has overridden, assigned or wrapped the method `name`.

    `functools.wraps` copies a function's `__module__`, but not its globals.
    """
    method = getattr(type(stage), name)
    if name in vars(stage) or not inspect.isfunction(method):
        return True
    return not (is_ours(method) and method.__globals__.get("__name__", "").startswith("torchicc."))


def inherits(module: nn.Module, owner: type, methods: Sequence[str]) -> bool:
    """Whether `module` has these methods as `owner` has them, so that its kernel is their twin."""
    return all(
        name not in vars(module) and getattr(type(module), name) is getattr(owner, name)
        for name in methods
    )
