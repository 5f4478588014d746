"""Low-density parity-check codes over prime fields."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchicc.algebra import PrimeField, is_prime
from torchicc.checks import (
    check_count,
    check_integers,
    check_number,
    check_option,
    check_stage,
    has_values,
)
from torchicc.coding import propagation
from torchicc.coding.matrices import Matrix, Systematic, check_dense, check_matrix, compact
from torchicc.coding.tanner import SCHEDULES, TannerGraph
from torchicc.execution import Accelerated, check_room, chunks, exportable
from torchicc.limits import TooLargeError, check_memory
from torchicc.logdomain import settle_infinities
from torchicc.parameters import Bounded
from torchicc.stage import Stage
from torchicc.streams import stream

_LARGEST_Q = 2**15 - 1
_MOST_PRODUCTS = 2**34  # edges·q², which takes a word some ten seconds in each iteration
_REDRAWS = 8
_MOST_DAMPING = 2.0
_MOST_WEIGHT = 4.0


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


def _check_order(q: int) -> int:
    if not is_prime(check_count("q", q, 2)) or q > _LARGEST_Q:
        raise ValueError(f"q must be a prime below 2^15, got {q}")
    return int(q)


class LDPC(Accelerated):
    """The words c over F_q with H·c = 0, for a prime q.

    The dimension k is n minus the rank of H, so checks may be redundant. The message always comes
    first. If the last columns of H cannot serve as parity symbols, the columns are reordered,
    with a warning: `parity_check` is then `H[:, columns]`.

    Args:
        parity_check: H, `[checks, n]` with entries in [0, q), dense or sparse.

    >>> code = LDPC([[1, 2, 1, 0], [0, 1, 1, 2]], q=3)
    >>> code.encode(torch.tensor([2, 1]))
    tensor([2, 1, 2, 0])
    """

    parity_check: Tensor
    columns: Tensor
    _parity: Tensor
    sent: Tensor
    _source: str | None = None  # the file that the code was read from

    def __init__(self, parity_check: Matrix, q: int = 2) -> None:
        super().__init__()
        self.q = _check_order(q)
        with torch.device("cpu"):
            form: Any = parity_check
            if not isinstance(form, Systematic):
                form = Systematic.of(check_matrix("parity_check", form, self.q), self.q)
            self._build(form)
        self.to(torch.get_default_device())

    def _build(self, form: Systematic) -> None:
        self.n, self.k = len(form.columns), len(form.parity)
        if self.k in (0, self.n):
            raise ValueError(
                f"the parity-check matrix must have a rank from 1 to n − 1 = {self.n - 1} over "
                f"F_{self.q}, got {self.n - self.k} with shape {list(form.matrix.shape)}"
            )
        self._compact = compact(form.matrix)
        edges = self._compact["entries"].shape[1]
        what = f"the graph of {edges} edges over F_{self.q}"
        check_memory(what, 40 * edges * self.q, "use a smaller q or a shorter code")
        if not form.in_order:
            warnings.warn(
                f"the last {self.n - self.k} columns of the parity-check matrix are singular over "
                f"F_{self.q}; symbol i of this code is column code.columns[i] of your matrix",
                stacklevel=4,
            )
        matrix = form.matrix[:, form.columns].int()  # DDP cannot broadcast int16
        self.register_buffer("parity_check", matrix, persistent=False)
        self.register_buffer("columns", form.columns, persistent=False)
        self.register_buffer("_parity", form.parity.int(), persistent=False)
        self.register_buffer("sent", torch.arange(self.n), persistent=False)
        self.num_sent, self.rate = self.n, self.k / self.n
        self._flooding, self._layered = (TannerGraph(matrix, self.q, name) for name in SCHEDULES)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_recipe" and _takes_matrix(type(self), value.arguments):
            # In whichever form H came, the code is saved as its non-zero entries.
            value = value._replace(arguments=value.arguments | {"parity_check": self._compact})
        super().__setattr__(name, value)

    def _check_assignment(self, name: str, value: Any) -> None:
        if name != "q" or value != self.q:
            raise ValueError(f"{name} is fixed once an LDPC is built; build a new one with it")

    @classmethod
    def from_pattern(cls, pattern: Matrix, q: int = 2, *, seed: int = 0) -> "LDPC":
        """The code whose H has a random non-zero entry wherever `pattern` has a one.

        The entries depend on `seed` alone. They are redrawn, up to eight times, while the last
        columns of H are singular.
        """
        mask, q = check_matrix("pattern", pattern, 2).bool(), _check_order(q)
        with torch.device("cpu"):
            for attempt in range(1 + _REDRAWS * (q > 2)):
                generator, matrix = stream(seed, "ldpc", 0, attempt), mask.long()
                matrix[mask] = torch.randint(1, q, (int(mask.sum()),), generator=generator)
                form: Any = Systematic.of(matrix, q)
                if form.in_order and len(form.parity) == mask.shape[1] - mask.shape[0]:
                    break
        return cls(form, q)

    @classmethod
    def from_base_matrix(cls, base: Matrix, lift: int, q: int = 2, *, seed: int = 0) -> "LDPC":
        """A quasi-cyclic code, with entries as in `from_pattern`.

        Args:
            base: −1 for a zero block. A shift s ≥ 0 stands for the `lift` × `lift` block whose
                row t has its entry in column (t + s) mod `lift`.
        """
        shifts, lift = check_matrix("base", base), check_count("lift", lift, 1, 2**24)
        check_dense(*(lift * size for size in shifts.shape))
        rows = torch.arange(lift, device="cpu")
        if shifts.min() < -1:
            raise ValueError(f"base must hold shifts from 0 or -1 for none, got {shifts.min()}")
        shifts = shifts[:, None, :, None]
        blocks = ((rows[:, None, None] + shifts) % lift == rows) & (shifts >= 0)
        return cls.from_pattern(blocks.flatten(2).flatten(0, 1), q, seed=seed)

    def encode(self, message: Tensor) -> Tensor:
        """The codewords `[..., n]` of integer messages `[..., k]`, message first."""
        message = check_integers("message", message, self.q)
        if message.shape[-1:] != (self.k,):
            raise ValueError(f"message must have shape [..., {self.k}], got {list(message.shape)}")
        parity = self._parity.to(message.device, torch.int64)
        return torch.cat((message, PrimeField(self.q).matmul(message, parity)), -1)

    def puncture(self, word: Tensor, dim: int = -1) -> Tensor:
        """The `num_sent` entries that are sent, of the n along `dim`."""
        return word.index_select(dim, self.sent.to(word.device))

    def depuncture(self, received: Tensor, dim: int = -1) -> Tensor:
        """LLRs or log probabilities of all n symbols, with zeros for those that were not sent."""
        shape = list(received.shape)
        shape[dim] = self.n
        return received.new_zeros(shape).index_copy(dim, self.sent.to(received.device), received)

    def decode(
        self,
        log_probs: Tensor | None = None,
        iterations: int = 20,
        *,
        llr: Tensor | None = None,
        schedule: str = "flooding",
        early_stop: bool = True,
        damping: float | Tensor = 1.0,
        weight: float | Tensor = 1.0,
        clip: float | Tensor = propagation.RANGE,
    ) -> Any:
        """Sum-product belief propagation. `logits` is differentiable in all tensor arguments.

        Args:
            log_probs: log P(symbol = x), `[..., n, q]`, up to a constant for each symbol.
                −inf rules a value out, and +inf makes it certain.
            schedule: `flooding` updates all checks at once. `layered` lets each group of checks
                use what the one before found, and needs about half the iterations.
            early_stop: End each word at the first iteration that gives a codeword. Switch it off
                for settled marginals, such as the exact ones of a graph without cycles.
            damping: The weight of a check's new message against its old one, in [0, 2].
            weight: A factor on the checks' log messages, in [0, 4]. Like `damping`, it is one
                number or a tensor `[iterations]`.
            clip: The most that a finite `log_probs` counts below the symbol's best, in nats, up
                to 69. Less helps against overconfident input.
        """
        if (llr is None) == (log_probs is None):
            raise TypeError("decode takes either log_probs or llr=")
        if llr is not None:
            log_probs = torch.stack((torch.zeros_like(llr), llr), -1)
        log_probs = self._check_log_probs(log_probs)
        layered = check_option("schedule", schedule, SCHEDULES) == "layered"
        graph = self._layered if layered else self._flooding
        if len(graph.index) * self.q > _MOST_PRODUCTS:
            raise TooLargeError(
                f"decoding {len(graph.index) // self.q} edges over F_{self.q} costs q² products "
                "for each, and over 2^34 in all; use a smaller q or a shorter code"
            )
        words = log_probs.reshape(-1, self.n, self.q)
        check_count("iterations", iterations)
        settings = (
            _per_iteration("damping", damping, _MOST_DAMPING, iterations, words),
            _per_iteration("weight", weight, _MOST_WEIGHT, iterations, words),
            _per_iteration("clip", clip, propagation.RANGE, 1, words),
        )
        if self.takes_kernel(words, *settings):
            from torchicc.kernels.coding import ldpc

            limits = propagation.RANGE, propagation.RULED_OUT
            found: Sequence[Tensor] = ldpc.propagate(
                words, graph.index, graph.shapes, layered, *settings, early_stop, *limits
            )
        else:
            check_room("decoding one word", 16 * len(graph.index), words, "use a smaller code")
            parts = [
                propagation.propagate(words[part], graph, *settings, early_stop, self.iterate)
                for part in chunks(words.shape[0], len(graph.index), words.device)
            ]
            found = [torch.cat(pieces) for pieces in zip(*parts, strict=True)]
        out = Decoded(*(x.view(log_probs.shape[:-2] + x.shape[1:]) for x in found))
        if llr is None:
            return out
        posterior = out.logits[..., 1] - out.logits[..., 0]
        start = llr.clamp(-settings[2], settings[2])
        start = torch.where(llr.isinf(), -propagation.RULED_OUT * llr.detach().sign(), start)
        return DecodedBits(out.symbols, out.converged, posterior, posterior - start, out.iterations)

    def _check_log_probs(self, log_probs: Any) -> Tensor:
        kind = log_probs.dtype if isinstance(log_probs, Tensor) else type(log_probs).__name__
        if kind not in (torch.float32, torch.float64):
            raise TypeError(f"log_probs must be a float32 or float64 tensor, got {kind}")
        if log_probs.shape[-2:] != (self.n, self.q):
            raise ValueError(
                f"log_probs must have shape [..., {self.n}, {self.q}], got {list(log_probs.shape)}"
            )
        check_room("the decoded words", 2 * log_probs.numel(), log_probs, "pass fewer at a time")
        if has_values(log_probs) and log_probs.numel():
            if (top := log_probs.max()) < torch.inf:
                return log_probs
            if top.isnan():
                raise ValueError("log_probs must not hold NaN")
        return settle_infinities(log_probs)

    def extra_repr(self) -> str:
        return f"n={self.n}, k={self.k}, q={self.q}"


def _takes_matrix(cls: type, arguments: dict[str, Any]) -> bool:
    """Whether H reached `LDPC.__init__` as it was given. A subclass may have changed it."""
    unchanged = next(c for c in cls.__mro__ if "__init__" in vars(c)) is LDPC
    given = arguments.get("parity_check")
    return given is not None and (unchanged or isinstance(given, Systematic))


def _per_iteration(
    name: str, value: float | Tensor, high: float, iterations: int, like: Tensor
) -> Tensor:
    if not isinstance(value, Tensor):
        return like.new_full((iterations,), check_number(name, value, 0.0, high))
    if value.shape not in ((), (1,), (iterations,)):
        raise ValueError(f"{name} must have shape [] or [{iterations}], got {list(value.shape)}")
    if has_values(value):
        for end in value.detach().aminmax():
            check_number(name, end.item(), 0.0, high)
    return value.to(like).expand(iterations)


class BeliefPropagation(Stage):
    """`LDPC.decode` with a learnable `clip`, and `damping` and `weight` for each iteration.

    The defaults are plain sum-product; `clip` learns only if it starts below its maximum. The
    settings fit any code, so `decoder(code, log_probs)` takes the code with each call.

    Args:
        tied: Share each setting among the iterations.
    """

    def __init__(
        self,
        iterations: int = 20,
        *,
        schedule: str = "flooding",
        damping: float | Sequence[float] = 1.0,
        weight: float | Sequence[float] = 1.0,
        clip: float = propagation.RANGE,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.iterations = check_count("iterations", iterations)
        self.schedule = check_option("schedule", schedule, SCHEDULES)
        self.clip = Bounded("clip", clip, high=propagation.RANGE, trainable=trainable)
        self.damping, self.weight = (
            Bounded(name, value, size=iterations, high=high, tied=tied, trainable=trainable)
            for name, value, high in (
                ("damping", damping, _MOST_DAMPING),
                ("weight", weight, _MOST_WEIGHT),
            )
        )

    def forward(
        self,
        code: LDPC,
        log_probs: Tensor | None = None,
        *,
        llr: Tensor | None = None,
        early_stop: bool = True,
    ) -> Any:
        return check_stage("code", code, LDPC).decode(
            log_probs,
            self.iterations,
            llr=llr,
            schedule=self.schedule,
            early_stop=early_stop,
            damping=self.damping(),
            weight=self.weight(),
            clip=self.clip(),
        )
