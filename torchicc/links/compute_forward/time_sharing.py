"""Time sharing in the relay network: the rival that avoids interference."""

import math

import torch
from torch import Tensor

from torchicc._core.checks import check_stage, check_variance
from torchicc.algebra import is_prime
from torchicc.channels import Channel
from torchicc.coding.signal import SignalCode
from torchicc.limits import TooLargeError
from torchicc.links.compute_forward.destination import select_equations
from torchicc.links.compute_forward.link import ComputeForwardLink, Forwarded
from torchicc.links.compute_forward.rates import effective_noise
from torchicc.links.compute_forward.relay import decode_equation

_MOST_BITS = 16  # of a symbol in a slot


class TimeSharingLink(ComputeForwardLink):
    """The users take turns, and each relay decodes and forwards one user's message.

    It has the rate, the mean power and the channel draws of `ComputeForwardLink` with the same
    arguments. A user sends in one of L slots, at L times the power. To fit its bits there, it uses
    the filter and the decoder of `code` over the smallest field that is large enough.

    Args:
        code: The `SignalCode` of the scheme to compare with. The attribute is that of a slot.
        select: The destination assigns the relays to the users so that the weakest gain is the
            strongest. Otherwise relay r serves user r modulo L.

    >>> link = TimeSharingLink()
    >>> link.code.space.order, link.length, round(link.rate / ComputeForwardLink().rate, 3)
    (89, 102, 1.001)
    """

    _wrapped = ("code",)

    def __init__(
        self,
        num_users: int = 2,
        num_relays: int | None = None,
        *,
        code: SignalCode | None = None,
        select: bool = False,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
    ) -> None:
        code = SignalCode() if code is None else check_stage("code", code, SignalCode)
        super().__init__(
            num_users, num_relays, code=code, channel=channel, estimate_error=estimate_error
        )
        self.select = bool(select)
        self._bits = code.space.dimension * math.log2(code.space.order)
        self._symbols = code.length // self.num_users - (len(code.taps) - 1)
        self._fits = self.num_users == 1 or self._bits <= _MOST_BITS * self._symbols
        if self.num_users > 1 and self._fits:
            self.code = _slot_code(code, self._bits, self._symbols)

    @property
    def length(self) -> int:
        """The channel uses of a round, which are those of all L slots."""
        self._check_sends_signal()
        return self.num_users * self.code.length

    def transmit(self, messages: Tensor, dither: Tensor | None = None) -> Tensor:
        """The signals `[..., L, length]` of `messages [..., L, k]`, silent but in their slots."""
        words = math.sqrt(self.num_users) * super().transmit(messages, dither)
        return torch.diag_embed(words.mT, dim1=-3, dim2=-2).flatten(-2)

    def _check_sends_signal(self) -> None:
        """Refuse too large a field at its first use, so that an experiment can go on without it."""
        if not self._fits:
            raise TooLargeError(
                f"time sharing must fit {self._bits:.0f} bits into {max(self._symbols, 0)} "
                f"symbols, at most {_MOST_BITS} in each; use fewer users, a smaller prime or a "
                "longer code"
            )

    def _run_relays(
        self, y: Tensor, h: Tensor, noise_var: float | Tensor, dither: Tensor | None
    ) -> Forwarded:
        """Each relay decodes the slot of its user."""
        y, h, dither = self._check_received(y, h, dither)
        # Only the error in the gain of a slot's own user adds to its noise.
        leak = self.estimate_error * self.num_users * self.channel.mean_gain(self.num_users)
        variance = check_variance("noise_var", noise_var, h)
        variance_by_user = variance[..., None, None] + leak.to(variance)
        gains = math.sqrt(self.num_users) * h
        a = self._assign(gains, variance_by_user)
        slot_variance = (a.real * variance_by_user).sum(-1)
        slot = (a[..., None] * y.unflatten(-1, (self.num_users, -1))).sum(-2)
        slot_gains = a * gains
        messages, failed = decode_equation(
            self.code, slot, slot_gains, a, slot_variance, dither=dither
        )
        noise = effective_noise(slot_gains, a, slot_variance)
        return Forwarded(a, messages, noise.where(~failed, math.inf))

    def _assign(self, h: Tensor, noise_var: Tensor) -> Tensor:
        """For each relay the unit vector `[..., R, L]` of the user whom it serves."""
        units = torch.eye(self.num_users, dtype=h.dtype, device=h.device)
        if not self.select:
            return units[torch.arange(self.num_relays) % self.num_users].expand_as(h)
        levels = effective_noise(h[..., None], units[:1, 0], noise_var)
        return select_equations(self.code.space, units.expand(*levels.shape, -1), levels)


def _slot_code(code: SignalCode, bits: float, symbols: int) -> SignalCode:
    """A code like `code` that carries at least `bits` in so many symbols."""
    prime = _gaussian_prime(math.ceil(2 ** (bits / symbols) - 1e-9))
    return SignalCode(
        symbols, taps=code.taps, prime=prime, decoder=code.decoder, dithered=code.dithered
    ).to(code.like)


def _gaussian_prime(least: int) -> tuple[int, int]:
    """The Gaussian prime x + jy with the smallest field of at least so many elements."""
    order = least
    while True:
        for y in range(math.isqrt(order // 2) + 1):
            x = math.isqrt(order - y * y)
            if x * x + y * y == order and _is_gaussian_prime(x, y):
                return x, y
        order += 1


def _is_gaussian_prime(x: int, y: int) -> bool:
    """Whether x + jy is prime, for x ≥ y ≥ 0."""
    if y == 0:
        return x % 4 == 3 and is_prime(x)
    return is_prime(x * x + y * y)
