"""What lasts for one call of a link: shared work, side information, and checks that can wait.

A link has one path, through its public methods, which each check their arguments and compute what
they need. Under `one_call` they still do, but work that they share is done once, and the numbers
that their checks need come back from the device together.
"""

import functools
import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


class _Entry(NamedTuple):
    """A value that is valid for these very objects, while no tensor among them is overwritten."""

    subjects: tuple[object, ...]
    versions: list[int | None]
    value: object


class _Check(NamedTuple):
    judge: Callable[..., None]
    numbers: tuple[Tensor, ...]


class _Call:
    def __init__(self) -> None:
        self.entries: list[_Entry] = []
        self.checks: list[_Check] = []
        self.hooks = _saved_tensor_hooks()

    def store(self, subjects: tuple[object, ...], value: object) -> None:
        self.entries.append(_Entry(subjects, _versions(*subjects, value), value))

    def find(self, subjects: tuple[object, ...]) -> _Entry | None:
        for entry in self.entries[::-1]:
            if entry.subjects[0] is subjects[0] and _identical(entry.subjects, subjects):
                return entry if entry.versions == _versions(*subjects, entry.value) else None
        return None

    def run_checks(self) -> None:
        checks, self.checks = self.checks, []
        numbers = _read([number for check in checks for number in check.numbers])
        for check in checks:
            check.judge(*numbers[: len(check.numbers)])
            numbers = numbers[len(check.numbers) :]


_thread = threading.local()  # `torch.compile` can trace this, but not a context variable


def _current() -> _Call | None:
    return getattr(_thread, "call", None)


def in_call() -> bool:
    """Whether a link's call is under way, in which a read from the device should be avoided."""
    return _current() is not None


def one_call(function: Callable[P, T]) -> Callable[P, T]:
    """Make each run of `function` one call. A failed check raises before its result is returned."""

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        outer = _current()
        call = _Call()
        _thread.call = call
        try:
            return function(*arguments, **options)
        finally:
            _thread.call = outer
            call.run_checks()  # also after an error, whose cause a check may be able to name

    return run


def within_call(function: Callable[P, T]) -> Callable[P, T]:
    """Like `one_call`, but a part of the call that is under way, if there is one."""
    alone = one_call(function)

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        if in_call():
            return function(*arguments, **options)
        return alone(*arguments, **options)

    return run


def cached_per_call(function: Callable[P, T]) -> Callable[P, T]:
    """Compute `function` at most once in a call for the same arguments, given by position."""

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        call = _current()
        if call is None or options or not _may_cache(call):
            return function(*arguments, **options)
        subjects = (function, torch.is_grad_enabled(), *arguments)
        entry = call.find(subjects)
        if entry is not None:
            return cast(T, entry.value)
        value = function(*arguments, **options)
        call.store(subjects, value)
        return value

    return run


class CallLocal(Generic[T]):
    """A value that is attached to a link or to a tensor until the call ends.

    It carries what a public signature has no place for. Outside a call nothing is attached.
    """

    def set(self, owner: object, value: T) -> None:
        call = _current()
        if call is not None:
            call.store((self, owner), value)

    def get(self, owner: object) -> T | None:
        """The value last attached to `owner`, unless that is a tensor which has changed since."""
        call = _current()
        entry = None if call is None else call.find((self, owner))
        return None if entry is None else cast(T, entry.value)


def check_on_host(judge: Callable[..., None], *numbers: Tensor) -> None:
    """Call `judge`, which may raise or warn, with the values of tensors that hold one number each.

    That happens at once, or within a link's call at the next `read_number` or at its end.
    """
    call = _current()
    if call is None:
        judge(*(number.item() for number in numbers))
    else:
        call.checks.append(_Check(judge, numbers))


def read_number(number: Tensor) -> float:
    """The value of `number`. The same transfer serves the checks that are waiting."""
    values: list[float] = []
    check_on_host(values.append, number)
    call = _current()
    if call is not None:
        call.run_checks()
    return values[0]


def _read(numbers: list[Tensor]) -> list[float]:
    if not numbers:
        return []
    device = next((number.device for number in numbers if not number.is_cpu), numbers[0].device)
    return torch.stack([number.detach().to(device) for number in numbers]).tolist()


def _may_cache(call: _Call) -> bool:
    """Inference mode hides that a result was overwritten, and a checkpoint that began within the
    call is recomputed after it. A compiler shares work by itself."""
    if torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
        return False
    return _saved_tensor_hooks() == call.hooks


def _saved_tensor_hooks() -> object:
    if torch.compiler.is_compiling():
        return None
    return torch._C._autograd._top_saved_tensors_default_hooks(True)


def _identical(first: tuple[object, ...], second: tuple[object, ...]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


def _versions(*items: object) -> list[int | None]:
    """How often each tensor has been written to, where torch counts that."""
    if torch.compiler.is_compiling():
        return []
    return [
        item._version if isinstance(item, Tensor) and not item.is_inference() else None
        for item in items
    ]
