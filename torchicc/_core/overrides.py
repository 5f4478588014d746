"""Whether a user has replaced a method of ours."""

import inspect
from collections.abc import Sequence
from typing import Any

from torch import nn


def is_ours(item: Any) -> bool:
    """Whether a class or a function is part of torchicc."""
    return str(getattr(item, "__module__", "")).startswith("torchicc.")


def has_our_methods(stage: nn.Module, *names: str) -> bool:
    """Whether nobody has overridden, assigned or wrapped these methods, so a shortcut is safe.

    `functools.wraps` copies a function's `__module__`, but not its globals.
    """
    for name in names:
        method = getattr(type(stage), name)
        if name in vars(stage) or not inspect.isfunction(method):
            return False
        if not (is_ours(method) and method.__globals__.get("__name__", "").startswith("torchicc.")):
            return False
    return True


def inherits(module: nn.Module, owner: type, methods: Sequence[str]) -> bool:
    """Whether `module` has these methods as `owner` has them, so that its kernel is their twin."""
    return all(
        name not in vars(module) and getattr(type(module), name) is getattr(owner, name)
        for name in methods
    )
