"""The arguments and results of belief propagation, and the choice of the code that runs it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_number, check_numbers, check_option
from torchicc._core.tensors import has_values, settle_infinities
from torchicc.coding import min_sum, sum_product
from torchicc.coding.tanner import TannerGraph
from torchicc.execution import Accelerated, check_room, chunks, exportable
from torchicc.limits import TooLargeError
from torchicc.parameters import Bounded

RULES = ("sum_product", "min_sum")
RANGES = {
    "damping": (0.0, 2.0),
    "weight": (0.0, 4.0),
    "offset": (0.0, 2.0),
    "clip": (0.0, sum_product.RANGE),
}
_MOST_PRODUCTS = 2**34  # edges·q², which takes a word some ten seconds in each iteration


@exportable
class Decoded(NamedTuple):
    """What belief propagation makes of each word."""

    symbols: Tensor
    """The most likely value of each symbol, `[..., n]`. The first k are the message."""
    converged: Tensor
    """Whether `symbols` is a codeword that no tie had to be broken for, `[...]`."""
    logits: Tensor
    """Normalised log posterior probabilities, `[..., n, q]`."""
    iterations: Tensor
    """The iterations that the word took, `[...]`."""


@exportable
class DecodedBits(NamedTuple):
    """What belief propagation makes of the LLRs of each binary word."""

    symbols: Tensor
    """The most likely value of each bit, `[..., n]`. The first k are the message."""
    converged: Tensor
    """Whether `symbols` is a codeword that no tie had to be broken for, `[...]`."""
    llr: Tensor
    """Posterior LLRs, log P(1)/P(0), `[..., n]`."""
    extrinsic: Tensor
    """What the checks add to the clipped input, `[..., n]`: the prior for a detector."""
    iterations: Tensor
    """The iterations that the word took, `[...]`."""


class Offset(Bounded):
    """Min-sum's offset. Its range is mirrored at zero, so that it can be learned from there."""

    def __init__(
        self, value: float | Sequence[float], *, size: int, tied: bool, trainable: bool
    ) -> None:
        high = RANGES["offset"][1]
        values = [check_number("offset", x, 0.0, high) for x in check_numbers("offset", value)]
        super().__init__(
            "offset", values, size=size, low=-high, high=high, tied=tied, trainable=trainable
        )

    def forward(self) -> Tensor:
        value = super().forward()
        return torch.where(value < 0, -value, value)  # abs has no gradient at zero


def check_rule(rule: str, offset: Any) -> str:
    """Return `rule`, if it is known and makes use of `offset`."""
    unused = isinstance(offset, Tensor | Sequence) or offset != 0
    if check_option("rule", rule, RULES) == "sum_product" and unused:
        raise ValueError("offset has no effect on sum-product; pass rule='min_sum' with it")
    return rule


def check_soft(name: str, values: Any, shape: tuple[int, ...], hint: str) -> Tensor:
    """Return LLRs or log probabilities that end in `shape`, the latter without +inf."""
    kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
    if kind not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be a float32 or float64 tensor, got {kind}")
    if values.shape[-len(shape) :] != shape:
        axes = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape [..., {axes}], got {list(values.shape)}{hint}")
    check_room(
        "the decoded words", 4 // len(shape) * values.numel(), values, "pass fewer at a time"
    )
    if has_values(values) and values.numel():
        if (top := values.max()) < torch.inf:
            return values
        if top.isnan():
            raise ValueError(f"{name} must not hold NaN")
    return values if name == "llr" else settle_infinities(values)


def per_iteration(name: str, value: float | Tensor, iterations: int, like: Tensor) -> Tensor:
    """A setting as a tensor `[iterations]`, checked against its range."""
    if not isinstance(value, Tensor):
        return like.new_full((iterations,), check_number(name, value, *RANGES[name]))
    if value.shape not in ((), (1,), (iterations,)):
        raise ValueError(f"{name} must have shape [] or [{iterations}], got {list(value.shape)}")
    if has_values(value):
        for end in value.detach().aminmax():
            check_number(name, end.item(), *RANGES[name])
    return value.to(like).expand(iterations)


def propagate(
    code: Accelerated,
    graph: TannerGraph,
    rule: str,
    words: Tensor,
    settings: Sequence[Tensor],
    early_stop: bool,
) -> Sequence[Tensor]:
    """The symbols, flags, posteriors and iteration counts of `words`, as `code` is configured.

    `words` and the posteriors are log probabilities `[B, n, q]`, or LLRs `[B, n, 1]`.
    """
    if rule == "sum_product" and words.shape[2] == 1:
        log_probs = settle_infinities(torch.cat((torch.zeros_like(words), words), 2))
        symbols, valid, logits, used = propagate(code, graph, rule, log_probs, settings, early_stop)
        return symbols, valid, logits.diff(), used
    size, q = len(graph.index), graph.shapes[0][1]
    if size * q > _MOST_PRODUCTS:
        raise TooLargeError(
            f"decoding {size // q} edges over F_{q} costs q² products for each, and over 2^34 in "
            "all; use a smaller q or a shorter code"
        )
    if code.takes_kernel(words, *settings):
        edges, limits = (graph.index, graph.shapes), (sum_product.RANGE, sum_product.RULED_OUT)
        return _kernel(rule)(words, *edges, graph.layered, *settings, early_stop, *limits)
    check_room("decoding one word", 16 * size, words, "use a smaller code")
    run: Any = min_sum.propagate if rule == "min_sum" else sum_product.propagate
    parts = [
        run(words[part], graph, *settings, early_stop, code.iterate)
        for part in chunks(words.shape[0], size, words.device)
    ]
    return [torch.cat(pieces) for pieces in zip(*parts, strict=True)]


def _kernel(rule: str) -> Any:
    from torchicc.kernels.coding import ldpc, min_sum

    return min_sum.propagate if rule == "min_sum" else ldpc.propagate
