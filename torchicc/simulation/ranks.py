"""The processes that share a run, and how work is dealt out among them.

Every rank runs the same program. Work goes through `Ranks.map`, which gives each rank all the
results in the order of a plain loop, so that all take the same decisions as one process would.
"""

import contextlib
import contextvars
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import torch.distributed

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Attempt(Generic[Result]):
    """The result of one rank's item, or its error. An idle rank has neither."""

    result: Result | None = None
    error: Exception | None = None


@dataclass(frozen=True)
class Ranks:
    """This process among the others. By default it is alone."""

    rank: int = 0
    nodes: tuple[int, ...] = (0,)
    """The machine of each rank."""
    group: "torch.distributed.ProcessGroup | None" = None
    """A process group that can send objects."""

    @property
    def size(self) -> int:
        """The number of ranks."""
        return len(self.nodes)

    @property
    def local_rank(self) -> int:
        """This rank's place on its machine."""
        return self.nodes[: self.rank].count(self.nodes[self.rank])

    @property
    def local_size(self) -> int:
        """The number of ranks on this machine."""
        return self.nodes.count(self.nodes[self.rank])

    def gather(self, value: Result) -> list[Result]:
        """The `value` of each rank."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value, self.group)
        return values

    def first(self, value: Result) -> Result:
        """The `value` of rank 0."""
        values = [value]
        if self.size > 1:
            torch.distributed.broadcast_object_list(values, 0, self.group)
        return values[0]

    def map(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        *,
        wanted: Callable[[Item], bool] = lambda _: True,
        divisible: bool = False,
    ) -> Iterator[tuple[Item, Result]]:
        """Each item with its result, computed in rounds of one item for each rank.

        The caller may stop at any item. What was computed ahead is then dropped, errors included.

        Args:
            wanted: Whether an item is still needed. It is asked again when the item's turn comes.
            divisible: Whether `function` deals out work itself. All ranks then take part in an
                item that has a round to itself.
        """
        waiting = filter(wanted, items)
        while True:
            round_items = list(itertools.islice(waiting, self.size))
            if not round_items:
                return
            if self.size == 1 or (divisible and len(round_items) == 1):
                yield round_items[0], function(round_items[0])
                continue
            attempts = self._run_round(function, round_items)
            for item, attempt in zip(round_items, attempts, strict=False):
                if not wanted(item):
                    continue
                if attempt.error is not None:
                    raise attempt.error
                yield item, cast(Result, attempt.result)

    def _run_round(
        self, function: Callable[[Item], Result], items: list[Item]
    ) -> list[_Attempt[Result]]:
        """Work on this rank's item, if it has one, and gather the attempts of all ranks."""
        local: _Attempt[Result] = _Attempt()
        if self.rank < len(items):
            local = _attempt(function, items[self.rank])
        attempts = self.gather(_Attempt(local.result, _sendable(local.error)))
        attempts[self.rank] = local  # a copy of an error has no traceback
        return attempts


def _attempt(function: Callable[[Item], Result], item: Item) -> _Attempt[Result]:
    """The result of one rank alone, or an error that a caller may want to catch on all ranks."""
    try:
        with sharing(ALONE):
            return _Attempt(result=function(item))
    except Exception as error:
        return _Attempt(error=error)


def _sendable(error: Exception | None) -> Exception | None:
    """`error`, or one of its nearest built-in kind if it would not survive the journey."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        built_in = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        return built_in(str(error))
    return error


ALONE = Ranks()
_CURRENT = contextvars.ContextVar("ranks", default=ALONE)


def current_ranks() -> Ranks:
    """The ranks that share the work at hand."""
    return _CURRENT.get()


@contextlib.contextmanager
def sharing(ranks: Ranks) -> Iterator[None]:
    """Have `ranks` share the simulations that are started meanwhile."""
    token = _CURRENT.set(ranks)
    try:
        yield
    finally:
        _CURRENT.reset(token)
