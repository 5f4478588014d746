"""Scoring what arrived against what was sent, in the same way for every link."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.tensors import energy
from torchicc.modulation.constellation import label_bits

_METRICS_ONLY = contextvars.ContextVar("metrics_only", default=False)


class Outcome(NamedTuple):
    """What happened to each of B blocks."""

    metrics: dict[str, Tensor]
    """`[B]` for each metric that the link reports, such as `ber`, `bler` or `mse`."""
    losses: dict[str, Tensor]
    """Differentiable, non-negative `[B]` under `data`, `function` or both."""
    miss: float | dict[str, float] = 0.0
    """The squared error of one wrong decision. It keeps an interval honest where such errors are
    too rare to have been seen. A number serves `mse` alone. A dict gives it for each metric by
    name, as for `nmse`."""


@contextlib.contextmanager
def metrics_only() -> Iterator[None]:
    """Let our links leave out their losses meanwhile. The simulator reads none."""
    token = _METRICS_ONLY.set(True)
    try:
        yield
    finally:
        _METRICS_ONLY.reset(token)


def wants_losses() -> bool:
    """Whether a link's `forward` is to give its losses: always, but under `metrics_only`."""
    return torch.compiler.is_compiling() or not _METRICS_ONLY.get()


def is_learning(link: nn.Module) -> bool:
    """Whether a link is in training mode, or a gradient can reach its parameters."""
    if link.training:
        return True
    return torch.is_grad_enabled() and any(p.requires_grad for p in link.parameters())


def joined(*outcomes: Outcome) -> Outcome:
    """One outcome with the metrics and the losses of all."""
    metrics = {name: values for outcome in outcomes for name, values in outcome.metrics.items()}
    losses = {name: values for outcome in outcomes for name, values in outcome.losses.items()}
    largest = 0.0
    by_metric: dict[str, float] = {}
    for outcome in outcomes:
        if isinstance(outcome.miss, dict):
            by_metric.update(outcome.miss)
        else:
            largest = max(largest, outcome.miss)
    if by_metric:
        return Outcome(metrics, losses, {"mse": largest} | by_metric)
    return Outcome(metrics, losses, largest)


def score_llr(llr: Tensor, bits: Tensor, training: bool) -> Outcome:
    """`ber`, and in training the Brier score, of `llr [B, ...]` against `bits [B, ...]`.

    Like the cross-entropy, the Brier score is least for the true posterior. Unlike it, it is
    bounded, so a few confident errors do not teach the receiver to doubt everything.
    """
    llr, ones = llr.flatten(1), bits.flatten(1).bool()
    wrong = ((llr > 0) != ones) | llr.isnan()  # an LLR of zero decides 0
    metrics = {"ber": wrong.mean(1, dtype=llr.dtype)}
    if not training:
        return Outcome(metrics, {})
    doubt = torch.sigmoid(llr * (1 - 2 * ones.to(llr.dtype)))  # the probability of the other bit
    return Outcome(metrics, {"data": 4 * doubt.square().mean(1)})


def score_bits(llr: Tensor, symbols: Tensor, training: bool) -> Outcome:
    """`score_llr` of `llr [B, ..., bits]` against the labels of `symbols [B, ...]`."""
    labels = label_bits(2 ** llr.shape[-1], llr.device)
    return score_llr(llr, nn.functional.embedding(symbols, labels), training)


def score_blocks(wrong: Tensor, dtype: torch.dtype, metric: str = "bler") -> Outcome:
    """`bler`, or `throughput`, of blocks that fail if any entry of `wrong [B, ...]` is set."""
    failed = wrong[..., None].flatten(1).any(1)
    counted = ~failed if metric == "throughput" else failed
    return Outcome({metric: counted.to(dtype)}, {})


def score_words(llr: Tensor, bits: Tensor, length: int) -> Outcome:
    """`bler`: the share of the users' messages of `length` bits that hold an error."""
    wrong = ((llr > 0) != bits.bool()) | llr.isnan()
    failed = wrong.unflatten(-1, (-1, length)).any(-1)
    return Outcome({"bler": failed.flatten(1).mean(1, dtype=llr.dtype)}, {})


def score_channel(estimate: Tensor, h: Tensor, gain: Tensor) -> Outcome:
    """`channel_nmse` of `estimate [B, ..., K]`: its squared error over the mean `gain [K]`."""
    error = energy((estimate.detach() - h.detach()) * gain.mean().rsqrt())
    return Outcome({"channel_nmse": error.flatten(1).mean(1)}, {})


def score_function(
    estimate: Tensor, exact: Tensor, training: bool, *, miss: float = 0.0, floor: Tensor | float = 0
) -> Outcome:
    """`mse` of `estimate [B, F]`, which is the loss too. An error below `floor` is rounding."""
    error = energy(estimate - exact).mean(-1)
    losses = {"function": error} if training else {}
    return Outcome({"mse": error.detach() * (error > floor)}, losses, miss)
