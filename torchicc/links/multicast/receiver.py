"""A receiver: expurgation by its side information, MMSE scaling, and lattice decoding."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import batch_shape, check_option, check_variance
from torchicc._core.tensors import resolution
from torchicc.lattices import ConstructionA
from torchicc.lattices.search import check_points
from torchicc.limits import check_memory
from torchicc.links.multicast.code import MulticastCode
from torchicc.links.multicast.codebook import check_codebook_size, nearest_codeword
from torchicc.links.multicast.equations import FieldMatrix
from torchicc.parameters import Bounded
from torchicc.stage import Stage

_IMPOSSIBLE = 100.0  # nats below the least likely candidate: finite, so that sums stay finite


class _Expurgated(NamedTuple):
    """What is left to decode once the side information is taken out."""

    target: Tensor  # y′, near a point of the subcode's lattice, [..., n]
    leader: Tensor  # v, one solution of the known equations, [..., K, ℓ]
    variance: Tensor  # of the effective noise in y′, [...]


class MulticastReceiver(Stage):
    """Recovers all K messages from y = x + noise and the values u of its equations S·w = u.

    The lattice of its subcode is built here, and reduced once, at the first call. It refuses to
    decode if rounding could confuse two codewords: from about 18 bits per dimension in single
    precision, and with primes in the millions in double precision.

    Args:
        side_information: S, `[M, K]` over F_p, or None. Rows may be redundant.
        alpha: A scale in [0, 2] to use, and if `trainable` to learn, instead of the MMSE one.
        decoder: `lattice` is the paper's, which searches the whole lattice. `ml` finds the nearest
            word of the finite codebook, which may have up to 2^20 words, and takes no `alpha`.
            `logits` ignores the choice.

    >>> code = MulticastCode(17, 2, side_information=[[[1, 1]]], trials=10)
    >>> receiver = MulticastReceiver(code, [[1, 1]])  # it knows w₁ + w₂
    >>> receiver(code.encode(torch.tensor([[3], [9]])), 0.0, torch.tensor([[12]])).tolist()
    [[3], [9]]
    """

    def __init__(
        self,
        code: MulticastCode,
        side_information: FieldMatrix | None = None,
        *,
        alpha: float | None = None,
        trainable: bool = True,
        decoder: str = "lattice",
    ) -> None:
        super().__init__()
        if not isinstance(code, MulticastCode):
            raise TypeError(f"code must be a MulticastCode, got {type(code).__name__}")
        self.code = code
        self._equations = code.equations(side_information)
        self._free = self._equations.free(code.message_length)
        matrix = code.field.matmul(self._free, code.matrix)
        self.subcode = ConstructionA(matrix, code.field.p, code.nested.coarse)
        self.decoder = check_option("decoder", decoder, ("lattice", "ml"))
        if decoder == "ml":
            check_codebook_size(self.subcode)
            if alpha is not None:
                raise ValueError("decoder='ml' does not scale y; leave alpha out")
        self.alpha: Bounded | None = None
        if alpha is not None:
            self.alpha = Bounded("alpha", alpha, high=2.0, trainable=trainable)

    @property
    def rank(self) -> int:
        """The number of independent equations."""
        return self._equations.rank

    def side_values(self, messages: Tensor) -> Tensor:
        """(19): the values u `[..., M, ℓ]` that this receiver knows of `messages [..., K, ℓ]`."""
        messages = self.code.check_symbols("messages", messages, self.code.num_messages)
        return self._equations.evaluate(messages)

    def scale(self, noise_var: float | Tensor) -> Tensor:
        """α: the given or learned one, or else the MMSE scale P/(P + σ²) for the true power P."""
        like = self.subcode.coarse.like
        if isinstance(noise_var, Tensor):
            like = noise_var + 0.0  # floating-point, even for integers
        variance = check_variance("noise_var", noise_var, like)
        if self.alpha is not None:
            return self.alpha()[0].to(variance).expand_as(variance)
        return self.code.power / (self.code.power + variance)

    def forward(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        side_values: Tensor | None = None,
        dither: Tensor | None = None,
    ) -> Tensor:
        """(29): the decided messages `[..., K, ℓ]`. No gradient passes.

        Args:
            y: `[..., n]`.
            noise_var: Per real dimension, a float or a tensor over the batch dimensions.
            side_values: u, `[..., M, ℓ]`, one row for each row of S. Values that contradict each
                other raise `ValueError`.
            dither: The transmitter's, `[..., n]`.
        """
        target, leader, _ = self._expurgate(y, noise_var, side_values, dither)
        if self.decoder == "ml" and self.subcode.size > 1 and target.numel():
            return self._most_likely(y, leader, dither, target.shape)
        return self._messages(self.subcode.decode(target), leader)

    def logits(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        side_values: Tensor | None = None,
        dither: Tensor | None = None,
        *,
        count: int = 64,
    ) -> Tensor:
        """Log-probabilities `[..., K, ℓ, p]` of each symbol, differentiable in y, σ² and α.

        They sum over the `count` nearest points of the subcode's lattice, and take the effective
        noise αn − (1 − α)x for Gaussian. A value that no listed point has gets 1/p of the last
        point's weight. The MMSE scale minimises that noise and not the cross-entropy, so a learned
        α need not equal it.
        """
        target, leader, variance = self._expurgate(y, noise_var, side_values, dither)
        fine = self.subcode.fine
        p = self.code.field.p
        self.subcode._check_precision(target)
        symbols = target[..., 0].numel() * self.code.num_messages * self.code.message_length
        check_memory(
            f"the logits of {symbols} symbols over F_{p}",
            8 * symbols * p * target.element_size(),
            "use a smaller batch or prime, or call .eval() on a link that is not being trained",
        )
        coordinates = fine.closest(target, count)
        points = (coordinates.double() @ fine.basis().to(target.device)).to(target.dtype)
        scores = -(points - target[..., None, :]).square().sum(-1) / (2 * variance[..., None])
        candidates = self._messages(self.subcode.label(coordinates), leader[..., None, :, :])
        logits = _marginals(scores[..., None, None, :], candidates.movedim(-3, -1), p)
        is_known = ~self._equations.null.any(0).to(target.device)[:, None, None]
        excluded = is_known & (leader[..., None] != torch.arange(p, device=target.device))
        return (logits - _IMPOSSIBLE * excluded).log_softmax(-1)

    def __repr__(self) -> str:
        """One line, without the code that all receivers share."""
        alpha = "MMSE" if self.alpha is None else repr(self.alpha)
        scaling = "decoder='ml'" if self.decoder == "ml" else f"alpha={alpha}"
        sizes = f"p={self.code.field.p}, num_messages={self.code.num_messages}, n={self.code.n}"
        return f"{type(self).__name__}({sizes}, rank={self.rank}, {scaling})"

    @torch.no_grad()
    def _most_likely(
        self, y: Tensor, leader: Tensor, dither: Tensor | None, shape: torch.Size
    ) -> Tensor:
        """Of the messages in the coset of `leader`, those whose codeword is nearest to y."""
        code = self.code
        batch = shape[:-1]
        message_shape = leader.shape[-2:]
        y = check_points("y", y, code.n, False).expand(shape).reshape(-1, code.n)
        self.subcode._check_precision(y)
        shift = self._check_dither(dither, y).expand(shape).reshape(-1, code.n)
        leader = leader.expand(*batch, *message_shape).reshape(-1, *message_shape)

        def encode(words: Tensor, unknown: Tensor) -> Tensor:
            messages = self._messages(unknown, leader[words, None])
            if dither is None:
                return code.encode(messages)
            return code.encode(messages, shift[words, None])

        target = y - code.nested.leader(leader.flatten(-2)).to(y) + shift
        unknown = nearest_codeword(self.subcode, y, target, encode)
        return self._messages(unknown, leader).view(*batch, *message_shape)

    def _check_dither(self, dither: Tensor | None, y: Tensor) -> Tensor:
        """The dither `[..., n]`, which is zero if there is none."""
        if dither is None:
            return y.new_zeros(self.code.n)
        return check_points("dither", dither, self.code.n, False)

    def _expurgate(
        self, y: Tensor, noise_var: float | Tensor, values: Tensor | None, dither: Tensor | None
    ) -> _Expurgated:
        """(20)-(27): y′ = αy − B·g(Gv)/p + d, the coset leader v, and the variance left in y′."""
        code = self.code
        rows = len(self._equations.matrix)
        y = check_points("y", y, code.n, False)
        dither = self._check_dither(dither, y)
        if values is None:
            if rows:
                raise ValueError(f"side_values must give the values of the {rows} known equations")
            values = y.new_zeros(0, code.message_length)
        values = code.check_symbols("side_values", values, rows)
        leader = self._equations.solve(values.to(y.device))
        variance = check_variance("noise_var", noise_var, y)
        batch_shape(
            y=y.shape[:-1],
            noise_var=variance.shape,
            side_values=leader.shape[:-2],
            dither=dither.shape[:-1],
        )
        alpha = self.scale(variance)
        target = alpha[..., None] * y - code.nested.leader(leader.flatten(-2)).to(y) + dither
        effective = alpha**2 * variance + (1 - alpha) ** 2 * code.power
        return _Expurgated(target, leader, effective.clamp_min(resolution(y.dtype) * code.power))

    def _messages(self, unknown: Tensor, leader: Tensor) -> Tensor:
        """(21): w = v + A_S·w̃."""
        field = self.code.field
        offset = field.matmul(unknown, self._free.to(unknown.device))
        return field.add(leader, offset.unflatten(-1, leader.shape[-2:]))


def _marginals(scores: Tensor, symbols: Tensor, p: int) -> Tensor:
    """For each value below p, the log-sum of the `scores [..., count]` of its `symbols`."""
    scores = scores.expand(symbols.shape)
    floor = (scores[..., -1:] - math.log(p)).expand(*symbols.shape[:-1], p)
    top = floor.detach().scatter_reduce(-1, symbols, scores.detach(), "amax", include_self=False)
    weights = (scores - top.gather(-1, symbols)).exp()
    sums = torch.zeros_like(top).scatter_add(-1, symbols, weights)
    return torch.where(sums > 0, top + sums.clamp_min(0.5).log(), floor)
