"""The rule for a built stage: an assignment must act as building the stage with it would."""

import contextlib
import inspect
import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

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


def fit_part(stage: "Stage", name: str, value: Any) -> Any:
    """Renew what follows from a part that is being replaced, or warn that it is stale.

    This is no error, since a matching part may be assigned next.
    """
    if isinstance(getattr(type(stage), name, None), property):
        raise ValueError(f"{name} is fixed once a {type(stage).__name__} is built")
    if any(hasattr(part, "raw") for part in (value, stage._modules.get(name))):
        return value  # a `Bounded` is no argument of a constructor
    made_by, arguments, assigned = stage.recipe()
    try:
        after = made_by(**arguments | assigned | {name: value})
    except (TypeError, ValueError) as error:
        warnings.warn(f"the new {name} does not fit the other parts: {error}", stacklevel=4)
        return value
    stage._modules.update({key: after._modules[key] for key in stage._wrapped})
    with contextlib.suppress(TypeError, ValueError):
        before = made_by(**arguments | assigned)
        if stale := difference(before, after, ignore=(name, *stage._wrapped)):
            warnings.warn(
                f"{stale} does not follow the new {name}; build a new {type(stage).__name__}",
                stacklevel=4,
            )
    return after._modules[name] if name in stage._wrapped else value


def check_setting(stage: "Stage", name: str, value: Any) -> None:
    """Refuse a new value of an argument from which something else was derived."""
    maker, arguments, assigned = stage._recipe
    before, after = (maker(**arguments | assigned | change) for change in ({}, {name: value}))
    if difference(before, after, ignore=[name]):
        raise ValueError(
            f"{name} is fixed once a {type(stage).__name__} is built, since other values "
            f"follow from it; build a new one with {name}={value!r:.40}"
        )


def difference(a: Any, b: Any, *, ignore: Collection[str] = (), path: str = "") -> str | None:
    """The name of the first public setting, size or table in which two modules differ, if any."""
    a, b = uncompiled(a), uncompiled(b)
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return None if _same_tensor(a, b) else path
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        a, b = dict(enumerate(a)), dict(enumerate(b))
    elif type(a) is type(b) and (isinstance(a, nn.Module) or is_ours(type(a))):
        a, b = _settings(a), _settings(b)
    elif not (isinstance(a, dict) and isinstance(b, dict)):
        same = a is b or (isinstance(a, int | float | complex | str) and a == b)
        return None if same or (type(a) is type(b) and not _comparable(a)) else path
    for key in (a | b).keys() - set(ignore):
        where = f"{path}.{key}".lstrip(".")
        if key not in a or key not in b:
            return where
        if found := difference(a[key], b[key], path=where):
            return found
    return None


def _comparable(value: Any) -> bool:
    return isinstance(value, int | float | complex | str) or inspect.isroutine(value)


def _settings(item: Any) -> dict[str, Any]:
    found = dict(getattr(item, "__dict__", {}))
    if isinstance(item, nn.Module):
        found |= item._parameters | item._buffers | item._modules
    return {k: v for k, v in found.items() if k[0] != "_" and k not in _NOT_SETTINGS}


def _same_tensor(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or a.requires_grad != b.requires_grad or a.is_meta or b.is_meta:
        return a.shape == b.shape and a.requires_grad == b.requires_grad
    a, b = (x.detach().cpu().to_dense() for x in (a, b))
    if not (a.is_floating_point() or a.is_complex()):
        return torch.equal(a, b.to(a.dtype))
    return torch.allclose(a, b.to(a.dtype), rtol=1e-5, atol=1e-30, equal_nan=True)
