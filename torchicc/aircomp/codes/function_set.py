"""The exact functions that a link with a function code computes, each with its name."""

import re
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_option
from torchicc._core.overrides import is_ours
from torchicc.aircomp.functions import NAMED, Nomographic, Product
from torchicc.aircomp.multistream import Stack
from torchicc.aircomp.statistics import Maximum, Median, Minimum, TrimmedMean, Variance
from torchicc.stage import Stage

Function = Callable[[Tensor], Tensor]
"""From `values [..., K]` to `[...]`, or to `[..., F]` for F results."""
Functions = str | Function | Sequence[str | Function]
"""A function, its name, or a list of those."""

_NAMED: dict[str, Callable[[], nn.Module]] = {
    "max": Maximum,
    "min": Minimum,
    "median": Median,
    "trimmed_mean": TrimmedMean,
    "variance": Variance,
    **NAMED,
}


class FunctionSet(nn.Module):
    """One or more functions of the same `values [..., K]`. Calling it gives `[..., F]`."""

    def __init__(self, functions: Functions) -> None:
        super().__init__()
        entries: list[str | Function] = []
        if isinstance(functions, Stack):
            entries += functions.group.functions
        elif isinstance(functions, Sequence) and not isinstance(functions, str):
            entries += functions
        else:
            entries.append(functions)
        if not entries:
            raise ValueError("function must hold at least one function, got an empty list")
        self.functions = [_resolve(entry) for entry in entries]
        self.members = nn.ModuleList(f for f in self.functions if isinstance(f, nn.Module))
        self.names = [_name(entry) for entry in entries]

    def forward(self, values: Tensor) -> Tensor:
        return torch.cat([_evaluate(function, values) for function in self.functions], -1)

    def result_names(self, values: Tensor) -> list[str]:
        """A name for each of the F results of `values [..., K]`. Equal ones are numbered."""
        names = []
        for name, function in zip(self.names, self.functions, strict=True):
            names += [name] * _evaluate(function, values).shape[-1]
        numbered = []
        for index, name in enumerate(names):
            if names.count(name) > 1:
                name = f"{name}_{names[: index + 1].count(name)}"
            numbered.append(name)
        return numbered

    def nomographic(self) -> list[Nomographic] | None:
        """The functions, if all of them have a ψ and a φ."""
        members = [function for function in self.functions if isinstance(function, Nomographic)]
        return members if len(members) == len(self.functions) else None

    def key(self) -> Hashable:
        """Equal for two sets only if they hold the same functions."""
        return tuple(_key(function) for function in self.functions)

    def is_known_by_arguments(self) -> bool:
        """Whether an equal `key` also rules out that a function has changed since."""
        return not any(isinstance(_key(function), _Identity) for function in self.functions)

    def extra_repr(self) -> str:
        return ", ".join(self.names)


def _resolve(function: str | Function) -> Function:
    if isinstance(function, str):
        return _NAMED[check_option("function", function, _NAMED)]()
    if isinstance(function, type):
        raise TypeError(f"function must be a function, got the class {function.__name__}; call it")
    if not callable(function):
        raise TypeError(f"function must be a name, a function or a list, got {function!r:.40}")
    return function


def _name(function: str | Function) -> str:
    if isinstance(function, str):
        return function
    name = getattr(function, "__name__", type(function).__name__)
    words = re.findall(r"[A-Z]?[a-z0-9]+|[A-Z]+", name)
    return "_".join(words).lower()[:40] or "function"


def _key(function: Function) -> Hashable:
    """Our own functions are known by their arguments, and all others by their identity."""
    if isinstance(function, Stage) and is_ours(type(function)):
        recipe = function.recipe()
        settings = recipe.arguments | recipe.assigned
        if all(isinstance(setting, int | float) for setting in settings.values()):
            return recipe.maker, tuple(settings.items())
    return _Identity(function)


class _Identity:
    """Makes any function a key, and keeps it alive meanwhile."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.function is self.function


def _evaluate(function: Function, values: Tensor) -> Tensor:
    if type(function) is Product:  # which has no logarithm of zero or of a negative value
        return values.prod(-1, keepdim=True)
    needs = "function must map values [..., K] to a tensor [...] or [..., F]"
    result = function(values.clone())  # a user's function may overwrite its input
    if not isinstance(result, Tensor):
        raise TypeError(f"{needs}, got {type(result).__name__}")
    batch = values.shape[:-1]
    if result.shape == batch:
        result = result[..., None]
    if result.shape[:-1] != batch or result.ndim != values.ndim:
        raise ValueError(
            f"{needs}, but mapped {list(values.shape)} to {list(result.shape)}; "
            "reduce over the last axis alone"
        )
    if result.is_complex():
        return result
    return result.to(values.real.dtype)
