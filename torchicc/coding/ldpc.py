"""Low-density parity-check codes over prime fields."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchicc._core.assignment import is_setting
from torchicc._core.checks import (
    as_tensor,
    check_count,
    check_integers,
    check_option,
    check_stage,
)
from torchicc._core.overrides import inherits
from torchicc.algebra import PrimeField, is_prime
from torchicc.coding import decoding
from torchicc.coding.decoding import Decoded, DecodedBits
from torchicc.coding.encoder import Encoder, last_columns
from torchicc.coding.matrices import Matrix, check_matrix, entries, lifted
from torchicc.coding.min_sum import clipped
from torchicc.coding.sum_product import RANGE
from torchicc.coding.tanner import SCHEDULES, TannerGraph
from torchicc.execution import Accelerated
from torchicc.limits import TooLargeError, check_memory
from torchicc.parameters import Bounded
from torchicc.stage import Arguments, Stage
from torchicc.streams import stream

Columns = Tensor | Sequence[int]

_LARGEST_Q = 2**15 - 1
_REDRAWS = 8
_DENSE_ENCODER, _DENSE_CHECKS = 2**21, 2**27  # the most entries of each


def _check_order(q: int) -> int:
    if not is_prime(check_count("q", q, 2)) or q > _LARGEST_Q:
        raise ValueError(f"q must be a prime below 2^15, got {q}")
    return int(q)


def _check_graph(matrix: Any, q: int) -> Any:
    what, hint = f"the graph of {matrix.nnz} edges over F_{q}", "use a smaller q or a shorter code"
    check_memory(what, 40 * matrix.nnz * q, hint)
    if matrix.shape[1] * q >= 2**31:
        raise TooLargeError(f"{what} must have n·q below 2^31; {hint}")
    return matrix


class LDPC(Accelerated):
    """The words c over F_q with H·c = 0, for a prime q.

    The dimension k is n minus the rank of H, so checks may be redundant. The message always comes
    first. If the last columns of H cannot serve as parity symbols, the columns are reordered,
    with a warning: `parity_check` is then `H[:, columns]`. To decode words in the order of H, pass
    `log_probs[..., code.columns, :]`. A checkpoint holds the entries of H, so it opens without the
    file that the code came from.

    Args:
        parity_check: H, `[checks, n]` with entries in [0, q): a dense or sparse tensor, an array,
            a SciPy sparse matrix or nested lists.
        punctured: The columns of H whose symbols are not sent. `sent` has the positions of the
            `num_sent` others in a codeword, and `rate` is k / `num_sent`.

    >>> code = LDPC([[1, 2, 1, 0], [0, 1, 1, 2]], q=3)
    >>> code.encode(torch.tensor([2, 1]))
    tensor([2, 1, 2, 0])
    """

    edges: Tensor
    """The row, column and value of each non-zero entry of `parity_check`, `[3, E]`."""
    columns: Tensor
    sent: Tensor
    _parity: Tensor | None  # P of a short code, whose words are (m, m·P)
    _source: str | None = None  # the file that the code was read from

    def __init__(self, parity_check: Matrix, q: int = 2, *, punctured: Columns = ()) -> None:
        super().__init__()
        self.q = _check_order(q)
        with torch.device("cpu"):
            encoder: Any = parity_check
            if not isinstance(encoder, Encoder):
                matrix = _check_graph(check_matrix("parity_check", encoder, self.q), self.q)
                encoder = Encoder(matrix, self.q)
            self._build(encoder)
            self._leave_out(as_tensor("punctured", punctured).cpu())
        self.to(torch.get_default_device())

    def _build(self, encoder: Encoder) -> None:
        (self._checks, self.n), self.k = map(int, encoder.matrix.shape), encoder.k
        if self.k in (0, self.n):
            raise ValueError(
                f"the parity-check matrix must have a rank from 1 to n − 1 = {self.n - 1} over "
                f"F_{self.q}, got {self.n - self.k} with shape {[self._checks, self.n]}"
            )
        if not encoder.in_order:
            warnings.warn(
                f"the last {self.n - self.k} columns of the parity-check matrix are singular over "
                f"F_{self.q}; symbol i of this code is column code.columns[i] of your matrix",
                stacklevel=4,
            )
        self._compact = {"shape": [self._checks, self.n], "entries": entries(encoder.matrix)}
        matrix, parity = encoder.matrix[:, encoder.columns].sorted_indices(), None
        if self.k * max(self.k // 8, self._checks) <= _DENSE_ENCODER:
            parity = torch.from_numpy(encoder.parity(np.eye(self.k, dtype=np.uint8))).int()
        self._encoder = encoder if parity is None else None
        self.register_buffer("edges", entries(matrix), persistent=False)
        self.register_buffer("columns", torch.from_numpy(encoder.columns), persistent=False)
        self.register_buffer("_parity", parity, persistent=False)
        self._flooding, self._layered = (TannerGraph(matrix, self.q, name) for name in SCHEDULES)

    def _leave_out(self, punctured: Tensor) -> None:
        if punctured.dtype == torch.bool or punctured.ndim != 1:
            raise TypeError("punctured must list the numbers of columns, and not be a mask")
        listed = check_integers("punctured", punctured, self.n) if len(punctured) else punctured
        sent = (~torch.isin(self.columns, listed)).nonzero()[:, 0]
        if len(sent) < self.k:
            raise ValueError(f"punctured must leave at least k={self.k} symbols, got {len(sent)}")
        self.register_buffer("sent", sent, persistent=False)
        self.num_sent, self.rate = len(sent), self.k / len(sent)

    def _saved_arguments(self, arguments: Arguments) -> Arguments:
        """In whichever form H came, the code is saved as its non-zero entries."""
        matrix = arguments.get("parity_check")
        # A subclass's constructor may have changed the matrix on its way to ours.
        unchanged = inherits(self, LDPC, ["__init__"]) or isinstance(matrix, Encoder)
        if matrix is not None and unchanged:
            return arguments | {"parity_check": self._compact}
        return arguments

    def _on_assign(self, name: str, value: object) -> object:
        if not is_setting(self, name, value):
            return super()._on_assign(name, value)
        if name != "q" or value != self.q:
            raise ValueError(f"{name} is fixed once an LDPC is built; build a new one with it")
        return value

    @property
    def parity_check(self) -> Tensor:
        """H in the order of a codeword. Beyond 2^27 entries it is a sparse tensor."""
        (rows, columns, values), shape = self.edges, (self._checks, self.n)
        if self._checks * self.n <= _DENSE_CHECKS:
            return values.new_zeros(shape).index_put_((rows, columns), values)
        options: Any = {"device": values.device, "is_coalesced": True, "check_invariants": False}
        return torch.sparse_coo_tensor(self.edges[:2], values.clone(), shape, **options)

    @classmethod
    def from_pattern(
        cls, pattern: Matrix, q: int = 2, *, seed: int = 0, punctured: Columns = ()
    ) -> "LDPC":
        """The code whose H has a random non-zero entry wherever `pattern` has a one.

        The entries depend on `seed` alone. They are redrawn, up to eight times, while the last
        columns of H are singular.
        """
        with torch.device("cpu"):
            matrix = _check_graph(check_matrix("pattern", pattern, 2), q := _check_order(q))
            for attempt in range(1 + _REDRAWS * (q > 2)):
                generator = stream(seed, "ldpc", 0, attempt)
                matrix.data = torch.randint(1, q, (matrix.nnz,), generator=generator).numpy()
                if (last := last_columns(matrix, q)).rank == matrix.shape[0]:
                    break
            punctured = as_tensor("punctured", punctured)
        encoder: Any = Encoder(matrix, q, last)
        return cls(encoder, q, punctured=punctured) if punctured.numel() else cls(encoder, q)

    @classmethod
    def from_base_matrix(
        cls, base: Matrix, lift: int, q: int = 2, *, seed: int = 0, punctured: Columns = ()
    ) -> "LDPC":
        """A quasi-cyclic code, with entries as in `from_pattern`.

        Args:
            base: −1 for a zero block. A shift s ≥ 0 stands for the `lift` × `lift` block whose
                row t has its entry in column (t + s) mod `lift`.
            punctured: Columns of the lifted matrix.
        """
        return cls.from_pattern(lifted(base, lift), q, seed=seed, punctured=punctured)

    def encode(self, message: Tensor) -> Tensor:
        """The codewords `[..., n]` of integer messages `[..., k]`, message first.

        A short code encodes by one matrix product, on the device of the message. It is short if k
        is at most 4096, and k times the number of checks at most 2^21. A longer code encodes on the
        CPU, and cannot do so inside `vmap` or a compiled graph.
        """
        message = check_integers("message", message, self.q)
        if message.shape[-1:] != (self.k,):
            raise ValueError(f"message must have shape [..., {self.k}], got {list(message.shape)}")
        if self._parity is not None:
            parity = PrimeField(self.q).matmul(message, self._parity.to(message))
        elif self._encoder is None or message.is_meta:
            parity = message.new_empty(*message.shape[:-1], self.n - self.k)
        else:
            solved = self._encoder.parity(message.reshape(-1, self.k).cpu().numpy())
            parity = torch.from_numpy(solved).reshape(*message.shape[:-1], self.n - self.k)
        return torch.cat((message, parity.to(message)), -1)

    def puncture(self, word: Tensor, dim: int = -1) -> Tensor:
        """The `num_sent` entries that are sent, of the n along `dim`."""
        word = _check_length("word", word, dim, self.n)
        return word.index_select(dim, self.sent.to(word.device))

    def depuncture(self, received: Tensor, dim: int = -1) -> Tensor:
        """LLRs, or log probabilities with `dim=-2`, with zeros for the symbols not sent."""
        received = _check_length("received", received, dim, self.num_sent)
        shape = list(received.shape)
        shape[dim] = self.n
        return received.new_zeros(shape).index_copy(dim, self.sent.to(received.device), received)

    def decode(
        self,
        log_probs: Tensor | None = None,
        iterations: int = 20,
        *,
        llr: Tensor | None = None,
        rule: str = "sum_product",
        schedule: str = "flooding",
        early_stop: bool = True,
        damping: float | Tensor = 1.0,
        weight: float | Tensor = 1.0,
        offset: float | Tensor = 0.0,
        clip: float | Tensor = RANGE,
    ) -> Any:
        """Belief propagation, whose soft output is differentiable in all tensor arguments.

        On the CPU and without gradients it runs as a kernel, which is compiled on first use and
        then cached. That decodes eight words at once, or four in double precision. Otherwise it
        runs as tensor operations, with the same result.

        Args:
            log_probs: log P(symbol = x), `[..., n, q]`, up to a constant for each symbol.
                −inf rules a value out, and +inf makes it certain. The result is a `Decoded`.
            llr: In its place for a binary code, log P(1)/P(0), `[..., n]`. The result is then a
                `DecodedBits`.
            rule: `sum_product`, or for a binary code the faster `min_sum`, in which a check sends
                the size max(`weight`·m − `offset`, 0) for the least size m of its other inputs,
                which is capped at 69.
            schedule: `flooding` updates all checks at once. `layered` lets each group of checks
                use what the one before found, and needs about half the iterations. In the 802.11n
                codes, the groups are the block rows.
            early_stop: End each word at the first iteration that gives a codeword. Switch it off
                for settled marginals, such as the exact ones of a graph without cycles.
            damping: The weight of a check's new message against its old one, in [0, 2].
            weight: A factor on the checks' log messages, in [0, 4]. Like `damping` and `offset`,
                it is one number or a tensor `[iterations]`.
            offset: For min-sum, in [0, 2]. The default gives plain min-sum; 0.4 is better.
            clip: The most that a finite `log_probs` counts below the symbol's best, in nats, up
                to 69. Less helps against overconfident input.
        """
        given = self._check_input(log_probs, llr, decoding.check_rule(rule, offset))
        layered = check_option("schedule", schedule, SCHEDULES) == "layered"
        graph = self._layered if layered else self._flooding
        words, count = given.reshape(-1, *given.shape[-2:]), check_count("iterations", iterations)
        named = {"damping": damping, "weight": weight}
        named |= {"offset": offset} if rule == "min_sum" else {}
        settings = [decoding.per_iteration(*item, count, words) for item in named.items()]
        settings.append(decoding.per_iteration("clip", clip, 1, words))
        found = decoding.propagate(self, graph, rule, words, settings, early_stop)
        symbols, converged, soft, used = (x.view(given.shape[:-2] + x.shape[1:]) for x in found)
        if llr is None:
            return Decoded(symbols, converged, soft, used)
        extrinsic = soft[..., 0] - clipped(llr, settings[-1])
        return DecodedBits(symbols, converged, soft[..., 0], extrinsic, used)

    def _check_input(self, log_probs: Tensor | None, llr: Tensor | None, rule: str) -> Tensor:
        """The log probabilities `[..., n, q]`, or the LLRs as `[..., n, 1]`."""
        if (llr is None) == (log_probs is None):
            raise TypeError("decode takes either log_probs or llr=")
        if self.q > 2 and (llr is not None or rule == "min_sum"):
            raise ValueError(
                f"llr= and rule='min_sum' need a binary code, got q={self.q}; "
                "pass log_probs to sum-product"
            )
        hint = "; depuncture restores what was not sent" * (self.num_sent < self.n)
        if llr is not None:
            return decoding.check_soft("llr", llr, (self.n,), hint)[..., None]
        hint += "; LLRs go in as llr=" * (self.q == 2)
        return decoding.check_soft("log_probs", log_probs, (self.n, self.q), hint)

    def extra_repr(self) -> str:
        punctured = f", num_sent={self.num_sent}" * (self.num_sent < self.n)
        return f"n={self.n}, k={self.k}, q={self.q}{punctured}"


def _check_length(name: str, values: Tensor, dim: int, length: int) -> Tensor:
    values = as_tensor(name, values)
    if not -values.ndim <= dim < values.ndim or values.shape[dim] != length:
        raise ValueError(
            f"{name} must have {length} entries on axis {dim}, got {list(values.shape)}"
        )
    return values


class BeliefPropagation(Stage):
    """`LDPC.decode` with learnable `clip`, and `damping`, `weight` and `offset` per iteration.

    The defaults are plain sum-product, or plain min-sum; `clip` learns only if it starts below its
    maximum. The settings fit any code, so `decoder(code, log_probs)` or `decoder(code, llr=llr)`
    takes the code with each call.

    Args:
        tied: Share each setting among the iterations.
    """

    def __init__(
        self,
        iterations: int = 20,
        *,
        rule: str = "sum_product",
        schedule: str = "flooding",
        damping: float | Sequence[float] = 1.0,
        weight: float | Sequence[float] = 1.0,
        offset: float | Sequence[float] = 0.0,
        clip: float = RANGE,
        tied: bool = False,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.iterations = check_count("iterations", iterations)
        self.rule = decoding.check_rule(rule, offset)
        self.schedule = check_option("schedule", schedule, SCHEDULES)
        self.clip = Bounded("clip", clip, high=RANGE, trainable=trainable)
        each: Any = {"size": self.iterations, "tied": tied, "trainable": trainable}
        self.damping, self.weight = (
            Bounded(name, value, high=decoding.RANGES[name][1], **each)
            for name, value in (("damping", damping), ("weight", weight))
        )
        self.offset = decoding.Offset(offset, **each) if rule == "min_sum" else None

    def forward(
        self,
        code: LDPC,
        log_probs: Tensor | None = None,
        *,
        llr: Tensor | None = None,
        early_stop: bool = True,
    ) -> Any:
        options: dict[str, Any] = {} if llr is None else {"llr": llr}
        if self.offset is not None:
            options |= {"rule": self.rule, "offset": self.offset()}
        return check_stage("code", code, LDPC).decode(
            log_probs,
            self.iterations,
            schedule=self.schedule,
            early_stop=early_stop,
            damping=self.damping(),
            weight=self.weight(),
            clip=self.clip(),
            **options,
        )
