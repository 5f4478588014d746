"""The base of every module: it remembers its arguments, shows them, and keeps them true."""

import functools
import inspect
import os
from collections.abc import Callable
from inspect import Parameter
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core import assignment
from torchicc._core.checks import public
from torchicc._core.overrides import is_ours

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_SHOWN = 6  # entries of a list in a repr


class Recipe(NamedTuple):
    """How a module came to be what it is."""

    maker: Callable[..., Any]
    """Its class, or a function such as `qam`."""
    arguments: dict[str, Any]
    """What the maker was given, by name."""
    assigned: dict[str, Any]
    """Settings that were changed afterwards."""


class Stage(nn.Module):
    """An `nn.Module` that can be saved without a config, and whose `repr` shows its arguments.

    Its public methods take NumPy arrays and ignore autocast. A setting may be assigned later only
    where that has the effect of building the stage with it; anything else is refused.
    """

    _recipe: Recipe
    _wrapped: tuple[str, ...] = ()  # arguments whose attribute is not what was given

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name == "__init__":
                setattr(cls, name, _recording(member))
            elif inspect.isfunction(member) and is_ours(cls) and name[0] != "_":
                setattr(cls, name, public(member))

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if type(self).__init__ is Stage.__init__:
            self._recipe = Recipe(type(self), {}, {})

    def __setattr__(self, name: str, value: Any) -> None:
        if "_recipe" not in vars(self):  # not built yet
            super().__setattr__(name, value)
            return
        value = self._on_assign(name, value)
        super().__setattr__(name, value)
        recipe = self._recipe
        if name in _parameters(recipe.maker):
            self._recipe = recipe._replace(assigned=recipe.assigned | {name: _kept(value)})

    def _on_assign(self, name: str, value: object) -> object:
        """Check an assignment to a built stage, and return the value to store.

        It sees every attribute, of users' subclasses too. An override deals with its own names,
        and hands the others to `super()`.
        """
        if assignment.is_setting(self, name, value):
            assignment.check_setting(self, name, value)
        elif assignment.is_argument(self, name):
            return assignment.fit_part(self, name, value)
        return value

    def _saved_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments in the form in which they are remembered and saved."""
        return arguments

    def argument_names(self) -> list[str]:
        """The names of the arguments that this stage can be built with."""
        return list(_parameters(self._recipe.maker))

    def recipe(self) -> Recipe:
        """How to build this stage again, with the parts that it holds today."""
        made_by, arguments, assigned = self._recipe
        arguments, assigned = dict(arguments), dict(assigned)
        for name, parameter in _parameters(made_by).items():
            part, given = self._modules.get(name), arguments.get(name, parameter.default)
            if not is_ours(type(self)) or part is None or hasattr(part, "raw"):
                continue  # a user's class may wrap what it is given, as `Bounded` does
            default = given is None and made_by is type(self) and name not in self._wrapped
            if name in assigned or default or is_from_file(part):
                arguments[name] = part
                assigned.pop(name, None)
        return Recipe(made_by, arguments, assigned)

    def extra_repr(self) -> str:
        if (recipe := vars(self).get("_recipe")) is None:
            return ""
        defaults = {name: p.default for name, p in _parameters(recipe.maker).items()}
        shown = {
            name: value
            for name, value in (defaults | recipe.arguments | recipe.assigned).items()
            if value is not None and name not in self._modules and not isinstance(value, nn.Module)
        }
        return ", ".join(f"{name}={brief(value)}" for name, value in shown.items())


class derived(Generic[T]):
    """Like `property`, but a user's subclass or instance may set an attribute of the same name."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        return cast(T, self) if instance is None else self.function(instance)


def brief(value: Any) -> str:
    """A setting in a few characters."""
    if hasattr(value, "shape") and value.shape:
        return f"<{'×'.join(map(str, value.shape))}>"
    if isinstance(value, list | tuple):
        entries = [*map(brief, value[:_SHOWN]), *["..."] * (len(value) > _SHOWN)]
        return f"[{', '.join(entries)}]"
    if isinstance(value, float):
        return f"{value:.4g}"
    named = type(value) if isinstance(value, nn.Module) else value
    return getattr(named, "__name__", None) or repr(value)


def is_from_file(part: Any) -> bool:
    """Whether a stage was read from a file. A checkpoint then holds its content, not the path."""
    return isinstance(getattr(part, "_source", None), str) and is_ours(type(part))


def maker(function: F) -> F:
    """Mark a function that returns a stage, so that the stage is saved as a call of it."""

    @functools.wraps(function)
    def make(*arguments: Any, **options: Any) -> Any:
        stage = function(*arguments, **options)
        stage._recipe = Recipe(make, _by_name(_bind(function, arguments, options)), {})
        return stage

    vars(make)["makes_stage"] = True
    return cast(F, make)


def _recording(initialize: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(initialize)
    def record(self: Stage, *arguments: Any, **options: Any) -> None:
        if type(self).__init__ is not record:  # a subclass calls it, and records its own
            return initialize(self, *arguments, **options)
        given = _bind(initialize, (self, *arguments), options)
        initialize(*given.args, **given.kwargs)
        named = _by_name(given, skip=1)
        if is_ours(type(self)) or _is_plain(named):  # else it is saved by its attributes
            self._recipe = Recipe(type(self), self._saved_arguments(named), {})

    return record


@functools.cache
def _signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(function)


@functools.cache
def _parameters(made_by: Callable[..., Any]) -> dict[str, Parameter]:
    listed = _signature(made_by).parameters.items()
    return {name: p for name, p in listed if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _bind(function: Any, arguments: Any, options: Any) -> inspect.BoundArguments:
    """The arguments of a call. Ours take 1e3 for a count, and no text for a switch."""
    signature = _signature(function)
    try:
        given = signature.bind(*arguments, **options)
    except TypeError as error:
        raise TypeError(f"{function.__qualname__.removesuffix('.__init__')}: {error}") from None
    for name, value in given.arguments.items() if is_ours(function) else ():
        kind = signature.parameters[name].annotation
        if kind in (int, int | None) and isinstance(value, float) and value.is_integer():
            given.arguments[name] = int(value)
        elif kind is bool and value not in (True, False, None):
            raise TypeError(f"{name} must be true or false, got {value!r}")
    return given


def _by_name(given: inspect.BoundArguments, skip: int = 0) -> dict[str, Any]:
    """The arguments after the first `skip`, as keywords, or under Hydra's `_args_` if need be."""
    kinds = {name: given.signature.parameters[name].kind for name in list(given.arguments)[skip:]}
    if {Parameter.POSITIONAL_ONLY, Parameter.VAR_POSITIONAL} & set(kinds.values()):
        return _kept({"_args_": given.args[skip:], **given.kwargs})
    named: dict[str, Any] = {}
    for name, kind in kinds.items():
        value = given.arguments[name]
        named |= value if kind is Parameter.VAR_KEYWORD else {name: value}
    return _kept(named)


def _kept(value: Any) -> Any:
    """An argument as it is remembered: containers copied, and tensors without their graph."""
    if type(value) is dict:
        return {key: _kept(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_kept, value))
    return value.detach() if isinstance(value, Tensor) and not value.is_leaf else value


def _is_plain(value: Any) -> bool:
    """Whether an argument can be pickled and saved."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    if callable(value) and not isinstance(value, nn.Module):
        return "<" not in getattr(value, "__qualname__", "<")
    arrays = Tensor | np.ndarray | np.generic | nn.Module | torch.dtype | torch.device
    return isinstance(value, arrays | int | float | complex | str | range | os.PathLike | None)
