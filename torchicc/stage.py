"""The base of every module: it remembers its arguments, shows them, and keeps them true."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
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

Arguments = dict[str, Any]
"""The arguments of a call, by name."""

_SHOWN = 6  # entries of a list in a repr


class Recipe(NamedTuple):
    """How a module came to be what it is."""

    maker: Callable[..., "Stage"]
    """Its class, or a function such as `qam`."""
    arguments: Arguments
    """What the maker was given, by name."""
    assigned: Arguments
    """Settings that were changed afterwards."""


class Stage(nn.Module):
    """An `nn.Module` that can be saved without a config, and whose `repr` shows its arguments.

    Its public methods take NumPy arrays and ignore autocast. A setting may be assigned later only
    where that has the effect of building the stage with it; anything else is refused.
    """

    _recipe: Recipe
    _wrapped: tuple[str, ...] = ()  # arguments whose attribute is not what was given

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name == "__init__":
                setattr(cls, name, _recording(member))
            elif inspect.isfunction(member) and is_ours(cls) and not name.startswith("_"):
                setattr(cls, name, public(member))

    def __init__(self, *arguments: object, **options: object) -> None:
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
            self._recipe = recipe._replace(assigned=recipe.assigned | {name: _snapshot(value)})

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

    def _saved_arguments(self, arguments: Arguments) -> Arguments:
        """The constructor's arguments in the form in which they are remembered and saved."""
        return arguments

    def argument_names(self) -> list[str]:
        """The names of the arguments that this stage can be built with."""
        return list(_parameters(self._recipe.maker))

    def recipe(self) -> Recipe:
        """How to build this stage again, with the parts that it holds today."""
        made_by = self._recipe.maker
        arguments = dict(self._recipe.arguments)
        assigned = dict(self._recipe.assigned)
        if not is_ours(type(self)):  # a user's class may wrap what it is given
            return Recipe(made_by, arguments, assigned)
        for name, parameter in _parameters(made_by).items():
            part = self._modules.get(name)
            if part is None or assignment.is_bounded(part):
                continue
            left_out = arguments.get(name, parameter.default) is None
            is_default = left_out and made_by is type(self) and name not in self._wrapped
            if name in assigned or is_default or is_from_file(part):
                arguments[name] = part
                assigned.pop(name, None)
        return Recipe(made_by, arguments, assigned)

    def extra_repr(self) -> str:
        if "_recipe" not in vars(self):
            return ""
        made_by, arguments, assigned = self._recipe
        defaults = {name: parameter.default for name, parameter in _parameters(made_by).items()}
        settings = []
        for name, value in (defaults | arguments | assigned).items():
            is_part = name in self._modules or isinstance(value, nn.Module)
            if value is not None and not is_part:
                settings.append(f"{name}={brief(value)}")
        return ", ".join(settings)


class derived(Generic[T]):
    """Like `property`, but a user's subclass or instance may set an attribute of the same name."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return cast(T, self)
        return self.function(instance)


def brief(value: object) -> str:
    """A setting in a few characters."""
    shape = getattr(value, "shape", None)
    if shape:
        return f"<{'×'.join(map(str, shape))}>"
    if isinstance(value, list | tuple):
        entries = [brief(entry) for entry in value[:_SHOWN]]
        if len(value) > _SHOWN:
            entries.append("...")
        return f"[{', '.join(entries)}]"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, nn.Module):
        return type(value).__name__
    return getattr(value, "__name__", None) or repr(value)


def is_from_file(part: object) -> bool:
    """Whether a stage was read from a file. A checkpoint then holds its content, not the path."""
    return isinstance(getattr(part, "_source", None), str) and is_ours(type(part))


def maker(function: F) -> F:
    """Mark a function that returns a stage, so that the stage is saved as a call of it."""

    @functools.wraps(function)
    def make(*arguments: object, **options: object) -> Stage:
        stage = function(*arguments, **options)
        call = _bind(function, arguments, options)
        stage._recipe = Recipe(make, _by_name(call), {})
        return stage

    vars(make)["makes_stage"] = True
    return cast(F, make)


def _recording(initialize: Callable[..., None]) -> Callable[..., None]:
    """A constructor that also leaves its arguments in the stage's recipe."""

    @functools.wraps(initialize)
    def record(self: Stage, *arguments: object, **options: object) -> None:
        if type(self).__init__ is not record:  # a subclass calls it, and records its own
            initialize(self, *arguments, **options)
            return
        call = _bind(initialize, (self, *arguments), options)
        initialize(*call.args, **call.kwargs)
        named = _by_name(call, skip=1)
        if is_ours(type(self)) or _is_plain(named):  # else it is saved by its attributes
            self._recipe = Recipe(type(self), self._saved_arguments(named), {})

    return record


@functools.cache
def _signature(function: Callable[..., object]) -> inspect.Signature:
    return inspect.signature(function)


@functools.cache
def _parameters(made_by: Callable[..., object]) -> dict[str, Parameter]:
    """The parameters of a class or a function, without `*arguments` and `**options`."""
    return {
        name: parameter
        for name, parameter in _signature(made_by).parameters.items()
        if parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    }


def _bind(
    function: Callable[..., object], arguments: Sequence[object], options: Mapping[str, object]
) -> inspect.BoundArguments:
    """The arguments of a call. Ours take 1e3 for a count, and no text for a switch."""
    signature = _signature(function)
    try:
        call = signature.bind(*arguments, **options)
    except TypeError as error:
        raise TypeError(f"{function.__qualname__.removesuffix('.__init__')}: {error}") from None
    if not is_ours(function):
        return call
    for name, value in call.arguments.items():
        annotation = signature.parameters[name].annotation
        if annotation in (int, int | None) and isinstance(value, float) and value.is_integer():
            call.arguments[name] = int(value)
        elif annotation is bool and value not in (True, False, None):
            raise TypeError(f"{name} must be true or false, got {value!r}")
    return call


def _by_name(call: inspect.BoundArguments, skip: int = 0) -> Arguments:
    """The arguments after the first `skip`, as keywords, or under Hydra's `_args_` if need be."""
    named: Arguments = {}
    for name, value in list(call.arguments.items())[skip:]:
        kind = call.signature.parameters[name].kind
        if kind in (Parameter.POSITIONAL_ONLY, Parameter.VAR_POSITIONAL):
            return _snapshot({"_args_": call.args[skip:], **call.kwargs})
        if kind is Parameter.VAR_KEYWORD:
            named.update(value)
        else:
            named[name] = value
    return _snapshot(named)


def _snapshot(value: Any) -> Any:
    """An argument as it is remembered: containers copied, and tensors without their graph."""
    if type(value) is dict:
        return {key: _snapshot(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_snapshot(entry) for entry in value)
    if isinstance(value, Tensor) and not value.is_leaf:
        return value.detach()
    return value


def _is_plain(value: object) -> bool:
    """Whether an argument can be pickled and saved."""
    if isinstance(value, dict):
        return all(_is_plain(entry) for entry in value.values())
    if isinstance(value, list | tuple):
        return all(_is_plain(entry) for entry in value)
    if isinstance(value, nn.Module):
        return True
    if callable(value):
        # A lambda or a local function has a name with "<" in it, by which it cannot be imported.
        name = getattr(value, "__qualname__", None)
        return name is not None and "<" not in name
    if isinstance(value, Tensor | np.ndarray | np.generic | torch.dtype | torch.device):
        return True
    return isinstance(value, int | float | complex | str | range | os.PathLike | None)
