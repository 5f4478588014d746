"""What the links with a function code share: their arguments, the checked code, and the score."""

import math
import statistics
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torchicc._core.assignment import is_argument
from torchicc._core.checks import check_number, check_stage, warn, warn_unless
from torchicc._core.overrides import is_ours
from torchicc._core.tensors import as_complex, energy, has_values
from torchicc.aircomp.codes.code import FunctionCode, MapCode, as_function_code
from torchicc.aircomp.codes.function_set import Functions, FunctionSet
from torchicc.aircomp.codes.sources import Source, even_source
from torchicc.aircomp.codes.task import Task, moments
from torchicc.links.conditioning import FEWEST_ENTRIES, sample_entries
from torchicc.links.scoring import Outcome, wants_losses
from torchicc.links.uplink import Uplink
from torchicc.stage import Arguments, derived

_POWER_SAMPLE = 1024  # entries of a payload, which tell its power


class FunctionUplink(Uplink):
    """An uplink that may be built with a function code. A subclass implements `_task`."""

    _has_code = False

    def _add_function_code(
        self,
        function: Functions | None,
        code: nn.Module | None,
        value_range: Sequence[float] | None,
        num_levels: int | None,
        source: Source | None,
        peak_power: float | None,
    ) -> None:
        self._has_code = True
        self._wrapped = ("function", "source")
        self.add_module("function", FunctionSet("sum" if function is None else function))
        self.function_code: FunctionCode = as_function_code(code)
        self.source = _choose_source(self.function_code, source, value_range, num_levels)
        self.value_range = self.source.value_range
        self.num_levels = num_levels
        if peak_power is not None:
            peak_power = check_number("peak_power", peak_power, 1e-6)
        self.peak_power = peak_power
        self._prepare_code(self.function_code)

    def _prepare_code(self, code: nn.Module) -> None:
        """Let a code see its task. A plain module needs only `encode` and `decode`."""
        if isinstance(code, FunctionCode):
            code.prepare(self.task)

    def _saved_arguments(self, arguments: Arguments) -> Arguments:
        if self._has_code and is_ours(type(self)):
            return arguments | {"function_code": self.function_code}
        return arguments

    def _on_assign(self, name: str, value: object) -> object:
        # Without a code, a subclass may use these names, and `AnalogLink` may get a new function.
        is_fixed = self._has_code or (is_argument(self, name) and name not in self._wrapped)
        if name == "function_code" and self._has_code and isinstance(value, nn.Module):
            value = as_function_code(value)
            self._prepare_code(value)
        elif name in ("function", "function_code", "source") and is_fixed:
            raise ValueError(f"{name} cannot be added or changed later; build a new link")
        return super()._on_assign(name, value)

    @derived
    def task(self) -> Task:
        """What the function code has to do. Its methods take this as their first argument."""
        if not self._has_code:
            raise ValueError("this link has no function code; build it with one")
        return self._task()

    def _task(self) -> Task:
        raise NotImplementedError

    def _task_of(self, num_users: int, num_slots: int, like: Tensor) -> Task:
        """The task of a code with these sizes, in the precision and on the device of `like`."""
        function, dtype = cast(FunctionSet, self.function), like.real.dtype
        sizes = num_users, num_slots
        return Task(function, self.source, *sizes, self.peak_power, dtype, like.device)


def _choose_source(
    code: nn.Module,
    source: Source | None,
    value_range: Sequence[float] | None,
    num_levels: int | None,
) -> Source:
    """The source that a link's arguments name, or else the one that its code is made for."""
    is_named = value_range is not None or num_levels is not None
    if source is not None:
        if is_named:
            raise ValueError(
                "source has a range and levels of its own; set value_range and num_levels to None"
            )
        return check_stage("source", source, Source)
    if isinstance(code, FunctionCode) and not is_named:
        return code.default_source()
    return even_source(value_range, num_levels)


def values_per_block(code: nn.Module, task: Task) -> int:
    """V, which is 1 for a plain module."""
    if isinstance(code, FunctionCode):
        return code.values_per_block(task)
    return 1


def encode(code: FunctionCode, task: Task, values: Tensor, noise_var: Tensor) -> Tensor:
    """The symbols `[..., K, T]` of `values [..., K, V]`, which must come from the task's range."""
    symbols = code.encode(task, task.source.admit(values), noise_var)
    if symbols.shape[-2:] != (task.num_users, task.num_slots):
        raise ValueError(
            f"function_code.encode must return [..., K, T] = [..., {task.num_users}, "
            f"{task.num_slots}], got {list(symbols.shape)}"
        )
    if not is_ours(type(code)):
        _check_power(energy(symbols.detach()), task)
    return as_complex(symbols)


def _check_power(power: Tensor, task: Task) -> None:
    """Warn of a user's code that clearly sends more than the SNR assumes."""
    if task.peak_power is not None:
        warn_unless(power <= 1.001 * task.peak_power, "function_code sends more than peak_power")
    per_value = power.mean(-1).flatten()
    if len(per_value) < 64:
        return
    doubt = 6 * per_value.std() / math.sqrt(len(per_value))
    warn_unless(
        per_value.mean() - doubt < 1.01,
        "function_code sends more than the mean power of 1 that the SNR assumes; scale its "
        "symbols, or give a MapCode its encoder",
    )


@torch.no_grad()
def warn_of_payload_power(code: nn.Module, task: Task, rows: Tensor) -> None:
    """A map keeps the power limit on its source's values, and `rows [K, n]` may be others."""
    if not isinstance(code, MapCode) or rows.shape[1] < FEWEST_ENTRIES or not has_values(rows):
        return
    values = rows[:, sample_entries(rows.shape[1], _POWER_SAMPLE, rows)].T[..., None]
    symbols = code.encode(task, task.source.admit(values), values.new_ones(len(values), 1))
    deviation, power = torch.std_mean(energy(symbols).mean(-1), 0)
    if (power - 6 * deviation / math.sqrt(len(values)) > 1.05).any():
        warn(
            "these values do not follow the link's source, so a user's code sends about "
            f"{float(power.max()):.2g} times the power that the SNR assumes; build the link with "
            "their law, as source=Continuous(samples) or Levels(values, probabilities)"
        )


def decode(code: FunctionCode, task: Task, sums: Tensor, noise_var: Tensor) -> Tensor:
    """The estimates `[..., V, F]` from `sums [..., T]`."""
    function = code.decode(task, sums, noise_var)
    shape = values_per_block(code, task), len(moments(task).names)
    if function.shape[-2:] != shape:
        raise ValueError(
            f"function_code.decode must return [..., V, F] = [..., {shape[0]}, {shape[1]}], "
            f"got {list(function.shape)}"
        )
    return function


def score(task: Task, estimate: Tensor, values: Tensor) -> Outcome:
    """`mse` and `nmse` of `estimate [B, V, F]` for `values [B, K, V]`. The loss is the `nmse`.

    Both are means over the F results. Of several, each also has an `nmse` under its own name.
    """
    law = moments(task)
    with torch.no_grad():
        exact = task.function(task.source.admit(values).mT)
    error = energy(estimate - exact).mean(1)
    relative = error / law.variance
    metrics = {"nmse": relative.detach().mean(-1), "mse": error.detach().mean(-1)}
    miss = {"nmse": statistics.fmean(law.relative_miss), "mse": statistics.fmean(law.miss)}
    if len(law.names) > 1:
        for index, name in enumerate(law.names):
            metrics[f"{name}_nmse"] = relative.detach()[:, index]
            miss[f"{name}_nmse"] = law.relative_miss[index]
    losses = {"function": relative.mean(-1)} if wants_losses() else {}
    return Outcome(metrics, losses, miss)
