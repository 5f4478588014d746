"""What the links with a function code share: their arguments, the checked code, and the score."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_number, check_stage, warn, warn_unless
from torchicc._core.overrides import is_ours
from torchicc._core.tensors import as_complex, energy, has_values
from torchicc.aircomp.codes.code import FunctionCode, MapCode
from torchicc.aircomp.codes.sources import Source, even_source
from torchicc.aircomp.codes.task import Task, moments
from torchicc.links.conditioning import FEWEST_ENTRIES, sample_entries
from torchicc.links.scoring import Outcome, wants_losses

_POWER_SAMPLE = 1024  # entries of a payload, which tell its power


def choose_source(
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


def check_peak_power(peak_power: float | None) -> float | None:
    """Return a positive limit, or None for no limit."""
    if peak_power is None:
        return None
    return check_number("peak_power", peak_power, 1e-6)


def prepare(code: nn.Module, task: Task) -> None:
    """Let a code see its task. A plain module needs only `encode` and `decode`."""
    if isinstance(code, FunctionCode):
        code.prepare(task)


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
    if len(law.names) > 1:
        for name, column in zip(law.names, relative.detach().unbind(-1), strict=True):
            metrics[f"{name}_nmse"] = column
    losses = {"function": relative.mean(-1)} if wants_losses() else {}
    return Outcome(metrics, losses, law.miss)
