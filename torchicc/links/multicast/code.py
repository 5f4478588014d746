"""The transmitter: one nested lattice code for all K messages."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_option
from torchicc.algebra import PrimeField
from torchicc.lattices import E8, ConstructionA, Lattice, Scaled
from torchicc.lattices.nested import as_symbols, check_real
from torchicc.lattices.search import check_searchable
from torchicc.limits import TooLargeError
from torchicc.links.multicast.equations import Equations, FieldMatrix, identity
from torchicc.links.multicast.selection import search_matrix
from torchicc.links.multicast.universal import search_universal
from torchicc.stage import Stage

MAX_RECEIVERS = 1024
_MOST_TRIALS = 2**20


class MulticastCode(Stage):
    """Encodes K messages of ℓ symbols from F_p into one point of n real dimensions.

    Args:
        num_messages: K.
        message_length: ℓ. K·ℓ must not exceed n.
        coarse: The shaping lattice, at any scale, whose dimension is n. It must be real, and have
            nothing to train. `E8` by default.
        side_information: The matrix `[M, K]` of each receiver that G is chosen for. By default G
            is chosen for a receiver that knows nothing.
        search: `listed` chooses G for those receivers. `any` chooses it for the worst of all the
            receivers that there can be. If K·ℓ = n/2 and the coarse lattice is unimodular, `any`
            also tries self-dual codes. At the link's default sizes those make the fine lattice a
            copy of E8, so no G has a larger minimum distance.
        matrix: G as `[K·ℓ, n]`, the transpose of the paper's, to use instead of searching.
        trials: How many random G are tried, from `seed`. The one whose worst subcode has the
            largest normalised minimum distance is kept. That is d²/V^(2/n), for the distance d and
            the volume V of its lattice. By default 2²³/n³, up to 16384, and fewer with `any` if
            ℓ is above 1.
        power: `mean` scales the coarse lattice to unit mean power. `peak` scales it as the paper
            does, so that no codeword's power exceeds 1.

    >>> code = MulticastCode(17, 4, trials=10)
    >>> code.encode(torch.tensor([[3], [1], [4], [15]]), code.dither()).shape
    torch.Size([8])
    """

    def __init__(
        self,
        p: int,
        num_messages: int,
        message_length: int = 1,
        *,
        coarse: Lattice | None = None,
        side_information: Sequence[FieldMatrix | None] | None = None,
        search: str = "listed",
        matrix: FieldMatrix | None = None,
        trials: int | None = None,
        seed: int = 0,
        power: str = "mean",
    ) -> None:
        super().__init__()
        self.field = PrimeField(p)
        self.num_messages = check_count("num_messages", num_messages)
        self.message_length = check_count("message_length", message_length)
        coarse = E8() if coarse is None else check_real("coarse", coarse)
        self.n = coarse.dimension
        symbols = num_messages * message_length
        check_searchable(self.n)
        if coarse.length != self.n or coarse.basis().requires_grad:
            raise ValueError("coarse must have a square generator, and nothing to train")
        if symbols > self.n:
            raise ValueError(
                f"num_messages·message_length must be at most the coarse lattice's dimension "
                f"{self.n}, got {num_messages}·{message_length}"
            )
        check_option("power", power, ("mean", "peak"))
        shaping = Scaled(coarse, _gain(coarse, power))
        check_option("search", search, ("listed", "any"))
        if matrix is not None:
            shape = list(as_symbols("matrix", matrix, bits=p == 2).shape)
            if shape != [symbols, self.n]:
                raise ValueError(
                    f"matrix must have shape [K·ℓ, n] = {[symbols, self.n]}, got {shape}"
                )
            _warn_unused(
                side_information=side_information is not None,
                search=search == "any",
                trials=trials is not None,
                seed=bool(seed),
            )
        elif search == "any":
            if side_information is not None:
                warnings.warn("side_information has no effect with search='any'", stacklevel=3)
            matrix = search_universal(
                self.field, coarse, num_messages, message_length, trials, seed
            )
        else:
            matrix = self._search_for_listed(coarse, side_information, trials, seed)
        self.nested = ConstructionA(matrix, p, shaping)
        self.power = shaping.power
        """The true mean power of a dithered codeword, per dimension."""

    @property
    def matrix(self) -> Tensor:
        """G, `[K·ℓ, n]`."""
        return self.nested.matrix.clone()

    @property
    def rate(self) -> float:
        """The rate of each message, (ℓ/n)·log₂ p, in bits per real dimension."""
        return self.nested.rate / self.num_messages

    def equations(self, side_information: FieldMatrix | None) -> Equations:
        """A receiver's matrix, checked against this code."""
        return Equations(side_information, self.field, self.num_messages)

    def dither(self, *shape: int, generator: torch.Generator | None = None) -> Tensor:
        """Dithers `[*shape, n]`, for the transmitter and the receivers to share."""
        return self.nested.coarse.dither(*shape, generator=generator)

    def encode(self, messages: Tensor, dither: Tensor | None = None) -> Tensor:
        """(16)-(17): the codeword `[..., n]` for `messages [..., K, ℓ]`, symbols in [0, p).

        Without a dither, the mean power is that of the codebook, and not exactly `power`.
        """
        messages = self.check_symbols("messages", messages, self.num_messages)
        return self.nested.encode(messages.flatten(-2), dither)

    def check_symbols(self, name: str, value: object, rows: int) -> Tensor:
        """Return `value` as an int64 tensor `[..., rows, ℓ]`."""
        symbols = as_symbols(name, value, bits=self.field.p == 2)
        if symbols.shape[-2:] != (rows, self.message_length):
            raise ValueError(
                f"{name} must have shape [..., {rows}, {self.message_length}], "
                f"got {list(symbols.shape)}"
            )
        return symbols

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, n={self.n}, rate={self.rate:.4g}"

    def _search_for_listed(
        self,
        coarse: Lattice,
        receivers: Sequence[FieldMatrix | None] | None,
        trials: int | None,
        seed: int,
    ) -> Tensor:
        """The G that suits these receivers. If none lacks a message, one that knows nothing."""
        if receivers is None:
            receivers = []
        check_receivers(receivers)
        subspaces = []
        for matrix in receivers:
            unknown = self.equations(matrix).free(self.message_length)
            if len(unknown):
                subspaces.append(unknown)
        if not subspaces:
            subspaces.append(identity(self.num_messages * self.message_length))
        if trials is None:
            trials = min(2**23 // self.n**3, 2**14)
        trials = check_count("trials", trials, 1, _MOST_TRIALS)
        return search_matrix(self.field.p, coarse, subspaces, trials, seed)


def check_receivers(entries: Sequence[object]) -> None:
    """Refuse more receivers than a search can serve."""
    if len(entries) > MAX_RECEIVERS:
        raise TooLargeError(
            f"side_information takes up to {MAX_RECEIVERS} receivers, got {len(entries)}; "
            f"list each distinct one once"
        )


def _warn_unused(**is_set: bool) -> None:
    """Name the options of the search that were set beside a matrix."""
    unused = [name for name in is_set if is_set[name]]
    if unused:
        warnings.warn(
            f"matrix replaces the search for G, so {' and '.join(unused)} can have no effect; "
            f"give one or the other",
            stacklevel=4,
        )


def _gain(coarse: Lattice, power: str) -> float:
    """The scale at which the coarse lattice meets the power constraint."""
    if power == "mean":
        return coarse.power**-0.5
    if coarse.covering_radius is None:
        raise ValueError("power='peak' needs a coarse lattice whose covering radius is known")
    return math.sqrt(coarse.dimension) / coarse.covering_radius
