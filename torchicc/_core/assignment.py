"""The rule for a built stage: an assignment must act as building the stage with it would."""

import inspect
import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchicc._core.checks import uncompiled
from torchicc._core.overrides import is_ours

if TYPE_CHECKING:
    from torchicc.stage import Stage

_NOT_SETTINGS = {"training", "backend", "compiled", "checkpointing"}


def is_argument(stage: "Stage", name: str) -> bool:
    """Whether `name` is an argument of one of our classes. A user's class has its own rules."""
    return is_ours(type(stage)) and name in stage.argument_names()


def is_setting(stage: "Stage", name: str, value: object) -> bool:
    """Whether `name` is such an argument, and is neither a module nor about to become one."""
    is_part = isinstance(value, nn.Module | nn.Parameter) or name in stage._modules
    return is_argument(stage, name) and not is_part


def is_bounded(part: object) -> bool:
    """Whether `part` is a `Bounded`, which a constructor makes from a number that it is given."""
    return hasattr(part, "raw")


def fit_part(stage: "Stage", name: str, value: object) -> object:
    """Renew what follows from a part that is being replaced, or warn that it is stale.

    This is no error, since a matching part may be assigned next. Returns the part to store.
    """
    class_name = type(stage).__name__
    if isinstance(getattr(type(stage), name, None), property):
        raise ValueError(f"{name} is fixed once a {class_name} is built")
    if is_bounded(value) or is_bounded(stage._modules.get(name)):
        return value
    recipe = stage.recipe()
    arguments = recipe.arguments | recipe.assigned
    try:
        after = recipe.maker(**(arguments | {name: value}))
    except (TypeError, ValueError) as error:
        warnings.warn(f"the new {name} does not fit the other parts: {error}", stacklevel=4)
        return value
    for wrapped in stage._wrapped:
        stage._modules[wrapped] = after._modules[wrapped]
    try:
        before = recipe.maker(**arguments)
        stale = difference(before, after, ignore=(name, *stage._wrapped))
    except (TypeError, ValueError):  # the parts did not fit until this one came
        stale = None
    if stale:
        warnings.warn(
            f"{stale} does not follow the new {name}; build a new {class_name}", stacklevel=4
        )
    if name in stage._wrapped:
        return after._modules[name]
    return value


def check_setting(stage: "Stage", name: str, value: object) -> None:
    """Refuse a new value of an argument from which something else was derived."""
    recipe = stage._recipe
    arguments = recipe.arguments | recipe.assigned
    before = recipe.maker(**arguments)
    after = recipe.maker(**(arguments | {name: value}))
    if difference(before, after, ignore=[name]):
        raise ValueError(
            f"{name} is fixed once a {type(stage).__name__} is built, since other values "
            f"follow from it; build a new one with {name}={value!r:.40}"
        )


def difference(a: object, b: object, *, ignore: Collection[str] = (), path: str = "") -> str | None:
    """The name of the first public setting, size or table in which two modules differ, if any."""
    a = uncompiled(a)
    b = uncompiled(b)
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return None if _same_tensor(a, b) else path
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return difference(dict(enumerate(a)), dict(enumerate(b)), ignore=ignore, path=path)
    if type(a) is type(b) and (isinstance(a, nn.Module) or is_ours(type(a))):
        return difference(_settings(a), _settings(b), ignore=ignore, path=path)
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return None if _same_value(a, b) else path
    for key in (a | b).keys() - set(ignore):
        entry_path = f"{path}.{key}".lstrip(".")
        if key not in a or key not in b:
            return entry_path
        changed = difference(a[key], b[key], path=entry_path)
        if changed:
            return changed
    return None


def _settings(item: object) -> Mapping[str, object]:
    """The public attributes of `item`, without the switches that only say how it runs."""
    attributes = dict(getattr(item, "__dict__", {}))
    if isinstance(item, nn.Module):
        attributes |= item._parameters | item._buffers | item._modules
    return {
        name: value
        for name, value in attributes.items()
        if not name.startswith("_") and name not in _NOT_SETTINGS
    }


def _same_value(a: object, b: object) -> bool:
    """Numbers and text compare by value, functions by identity, and all else by its type."""
    if a is b:
        return True
    if isinstance(a, int | float | complex | str):
        return a == b
    return type(a) is type(b) and not inspect.isroutine(a)


def _same_tensor(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or a.requires_grad != b.requires_grad:
        return False
    if a.is_meta or b.is_meta:
        return True
    a = a.detach().cpu().to_dense()
    b = b.detach().cpu().to_dense().to(a.dtype)
    if a.is_floating_point() or a.is_complex():
        return torch.allclose(a, b, rtol=1e-5, atol=1e-30, equal_nan=True)
    return torch.equal(a, b)
