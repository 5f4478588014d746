"""Signal codes: lattices made by filtering Gaussian integers (Shalvi, Sommer and Feder)."""

import cmath
import inspect
import math
from collections.abc import Sequence
from numbers import Complex
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_complex,
    check_count,
    check_number,
    check_variance,
)
from torchicc._core.overrides import is_ours
from torchicc._core.tensors import energy, has_values
from torchicc.algebra import MessageSpace, ResidueField
from torchicc.coding.signal_decoders import MAlgorithm, StackDecoder
from torchicc.lattices import Cubic, Lattice
from torchicc.lattices.precision import check_resolution
from torchicc.lattices.search import check_searchable
from torchicc.limits import TooLargeError, check_memory
from torchicc.stage import Stage
from torchicc.streams import integers, stream, uniform

__all__ = ["MAlgorithm", "SignalCode", "StackDecoder"]

PAPER_TAPS = (1, cmath.rect(1.96, math.pi / 8), cmath.rect(0.98**2, math.pi / 4))
_LARGEST_GAIN = 2.0**30  # symbols this much larger than the signal leave it 23 bits of a double
_POWER_SAMPLES = 2**18
MAX_SYMBOLS = 2**20
"""The longest message of a code without a filter."""
_MOST_PRODUCTS = 2**18  # shaping takes one step in Python for each tap and symbol


class Decision(NamedTuple):
    """What a lattice decoder found."""

    message: Tensor
    """Labels, `[..., k]`."""
    gave_up: Tensor
    """`[...]`: whether the search ran out of steps, so that the message is only a guess."""


class SignalCode(Stage):
    """A signal code over Z[i]/πZ[i], with Tomlinson-Harashima shaping and unit mean power.

    The codeword is x = f * b, where b[t] is message symbol t plus the multiple of π that brings
    x[t] into a square of side |π|. A filter of memory m is ended by m more symbols whose message
    is zero. Hence any Z[i]-combination of codewords decodes to the same combination of messages.
    Encoding and decoding pass no gradient.

    Args:
        message_length: The number k of message symbols. A codeword has k + m.
        taps: The monic filter [1, f₁, ..., f_m], as numbers or as pairs [real, imaginary]. The
            default is (1 + 0.98·exp(jπ/8)·z⁻¹)². `[1]` gives uncoded QAM. Zeros outside the
            unit circle make b grow along the word, and are refused if it would outgrow a double.
        prime: π, a Gaussian prime: 3 gives F_9, and `[2, 1]` gives F_5.
        decoder: `StackDecoder` by default, or `MAlgorithm`.
        dithered: Whether a link adds a dither, which makes x uniform over the square.

    Attributes:
        scale: The factor that brings the true mean power, tail included, to 1. Before it, the
            power is 1.5 for the default code and 4/3 for 9-QAM.

    >>> code = SignalCode(4)
    >>> w = torch.tensor([[1, 2, 3, 8], [0, 5, 5, 7]])
    >>> a = torch.tensor([1 + 1j, -2])
    >>> torch.equal(code.decode(a @ code.encode(w), 0.0).message, code.space.combine(a, w))
    True
    """

    like: Tensor

    def __init__(
        self,
        message_length: int = 100,
        *,
        taps: Sequence[Any] | None = None,
        prime: Any = 3,
        decoder: nn.Module | None = None,
        dithered: bool = False,
    ) -> None:
        super().__init__()
        self.field = ResidueField(prime, "gaussian")
        message_length = check_count("message_length", message_length, 1, MAX_SYMBOLS)
        self.space = MessageSpace([(self.field, message_length)])
        self.taps = _check_taps(PAPER_TAPS if taps is None else taps, message_length)
        self.length = message_length + len(self.taps) - 1
        self._growth = math.hypot(*map(abs, _inverse_response(self.taps, self.length)))
        self.dithered = bool(dithered)
        self.decoder = StackDecoder() if decoder is None else _check_decoder(decoder)
        self.register_buffer("like", torch.empty(0), persistent=False)  # follows .to()
        self._plane = Cubic(2)
        self.scale = self._power() ** -0.5

    @property
    def generator(self) -> Tensor:
        """The basis `[k + m, k + m]` of the ended code's lattice before `scale`, as doubles."""
        rows = _convolution(self.taps, self.length)[:, : self.length]
        return self._spacing(rows)[:, None] * rows

    def free_distance(self, span: int = 12) -> float:
        """The least |f * e|² over non-zero Gaussian-integer errors e of up to `span` symbols.

        It is the filter's d²_min, against 1 for QAM. An error in the last symbols of a word can
        be closer, since the tail cuts its response short. The default filter has 4.3328, from the
        error (1, −1 − j, j), and 2.26 at the very end of a word.
        """
        check_searchable(2 * check_count("span", span))
        rows = _convolution(self.taps, span)
        return Lattice(rows).minimum_distance ** 2

    def dither(self, *shape: int, generator: torch.Generator | None = None) -> Tensor:
        """Dithers `[*shape, k + m]`, uniform over the shaping square."""
        square = uniform((*shape, self.length, 2), self.like, generator=generator) - 0.5
        return self.scale * complex(self.field.prime) * torch.view_as_complex(square)

    def encode(self, message: Tensor, dither: Tensor | None = None) -> Tensor:
        """The codeword `[..., k + m]` of `message [..., k]`, shifted by `dither` before shaping."""
        ((field, message),) = self.space.split(message)
        check_resolution(self._distance(), 2.0, 4 * self._growth, self.like.dtype)
        x = self._shape(field.lift(message), check_dither(self, dither, message) / self.scale)
        return (self.scale * x).to(torch.promote_types(self.like.dtype, torch.complex64))

    def decode(self, y: Tensor, noise_var: float | Tensor) -> Decision:
        """The label of a lattice point near `y [..., k + m]`, from which dithers are removed."""
        y = check_received(self, check_complex("y", as_tensor("y", y), "n"))
        noise_var = check_variance("noise_var", noise_var, y).detach().double() / self.scale**2
        batch = batch_shape(y=y.shape[:-1], noise_var=noise_var.shape)
        words = y.detach().to(torch.complex128).expand(*batch, -1).reshape(-1, self.length)
        words, noise_var = words / self.scale, noise_var.expand(batch).flatten()
        if len(self.taps) == 1:  # without memory, rounding is the exact search
            symbols, gave_up = self._round(words), torch.zeros_like(noise_var, dtype=torch.bool)
        else:
            taps = words.new_tensor(self.taps)
            symbols, gave_up = self.decoder(words, taps, self._spacing(words), noise_var)
        symbols = symbols[:, : self.space.dimension].reshape(*batch, self.space.dimension)
        parts = symbols.real.round().long(), symbols.imag.round().long()
        return Decision(self.field.reduce_coordinates(*parts), gave_up.view(batch))

    def extra_repr(self) -> str:
        sizes = f"F_{self.space.order}, k={self.space.dimension}, n={self.length}"
        return f"{sizes}, memory={len(self.taps) - 1}, dithered={self.dithered}"

    def _distance(self) -> float:
        """A lower bound on the distance between two words: the filter is monic."""
        return self.scale

    def _round(self, z: Tensor) -> Tensor:
        return torch.view_as_complex(self._plane.quantize(torch.view_as_real(z)))

    def _spacing(self, like: Tensor) -> Tensor:
        """Symbol t lies in spacing[t]·Z[i]."""
        tail = [complex(self.field.prime)] * (len(self.taps) - 1)
        return like.new_tensor([1] * self.space.dimension + tail)

    def _shape(self, symbols: Tensor, dither: Tensor | float) -> Tensor:
        """Tomlinson-Harashima shaping, in doubles because b grows far beyond x."""
        prime = complex(self.field.prime)
        symbols = nn.functional.pad(symbols, (0, len(self.taps) - 1))
        x = symbols + dither
        if len(self.taps) == 1:
            return x - prime * self._round(x / prime)
        shaped: list[Tensor] = []
        sent = []
        for symbol, value in zip(symbols.unbind(-1), x.unbind(-1), strict=True):
            for tap, earlier in zip(self.taps[1:], reversed(shaped), strict=False):
                value = value + tap * earlier
            wrap = prime * self._round(value / prime)
            shaped.append(symbol - wrap)
            sent.append(value - wrap)
        return torch.stack(sent, -1)

    def _power(self) -> float:
        """Exact with a dither or without a filter, and otherwise from seeded words, to 0.01 dB."""
        order, like = self.space.order, torch.empty(0, device="cpu")
        if self.dithered or order > _POWER_SAMPLES:
            return order / 6
        if len(self.taps) == 1:
            messages = torch.arange(order, device="cpu")
        else:
            shape = -(-_POWER_SAMPLES // self.length), self.space.dimension
            messages = integers(order, shape, like, generator=stream(0, "power"))
        return float(energy(self._shape(self.field.lift(messages), 0.0)).mean())


def check_dither(code: Any, dither: Tensor | None, message: Tensor) -> Tensor | float:
    """The dither in doubles, or 0. A code is normalised either with one or without."""
    if (dither is not None) != code.dithered:
        problem = "needs a dither" if code.dithered else "takes no dither"
        raise ValueError(f"a code made with dithered={code.dithered} {problem}")
    if dither is None:
        return 0.0
    dither = check_received(code, dither, "dither")
    batch_shape(message=message.shape[:-1], dither=dither.shape[:-1])
    return dither.detach().to(torch.promote_types(dither.dtype, torch.float64))


def check_received(code: Any, y: Tensor, name: str = "y") -> Tensor:
    """Return `y` if it holds finite words of the code's length."""
    y = as_tensor(name, y)
    if y.shape[-1:] != (code.length,):
        raise ValueError(f"{name} must be a tensor [..., {code.length}], got {list(y.shape)}")
    if has_values(y) and not y.isfinite().all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return y


def _check_decoder(decoder: Any) -> Any:
    """Return one of our two searches, or anything of the user's that is called as they are."""
    if isinstance(decoder, StackDecoder | MAlgorithm):
        return decoder
    try:
        if not isinstance(decoder, type) and not is_ours(type(decoder)):
            inspect.signature(getattr(decoder, "forward", decoder)).bind(*range(4))
            return decoder
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"decoder must be StackDecoder(), MAlgorithm() or a module that takes "
        f"(y, taps, spacing, noise_var), got {decoder!r:.40}"
    )


def _convolution(taps: Sequence[complex], symbols: int) -> Tensor:
    """The paper's generator `[symbols, symbols + m]`."""
    check_memory("the dense generator", 48 * symbols * (symbols + len(taps)), "use a shorter code")
    first = torch.tensor([*taps, *[0] * (symbols - 1)], dtype=torch.complex128, device="cpu")
    return torch.stack([first.roll(shift) for shift in range(symbols)])


def _check_taps(given: Any, message_length: int) -> tuple[complex, ...]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(listed, str) or not isinstance(listed, Sequence):
        raise TypeError(f"taps must be a list that starts with 1, got {given!r}")
    if len(listed) > 1 and len(listed) * (message_length + len(listed)) > _MOST_PRODUCTS:
        raise TooLargeError(
            f"the number of taps times the word's length must be at most {_MOST_PRODUCTS}, got "
            f"{len(listed)} taps and message_length={message_length}; send several shorter words"
        )
    pairs = [(tap.real, tap.imag) if isinstance(tap, Complex) else tap for tap in listed]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"taps must hold numbers or pairs [real, imaginary], got {given!r}")
    taps = tuple(complex(*(check_number("taps", part) for part in pair)) for pair in pairs)
    if taps[:1] != (1,):
        raise ValueError(f"taps must be monic, that is start with 1, got {given!r}")
    return taps


def _inverse_response(taps: tuple[complex, ...], length: int) -> list[complex]:
    """The impulse response of the filter that turns x into b."""
    response = [1 + 0j]
    for _ in range(length - 1 if len(taps) > 1 else 0):
        response.append(-sum(f * r for f, r in zip(taps[1:], reversed(response), strict=False)))
        if abs(response[-1]) > _LARGEST_GAIN:
            raise ValueError(
                f"taps {list(taps)!r:.80} make the shaped symbols outgrow double precision after "
                f"{len(response)} symbols; reflect the filter's zeros into the unit circle"
            )
    return response
