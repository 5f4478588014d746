"""The relay network of section V, for any number of users and relays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import (
    as_tensor,
    batch_shape,
    check_complex,
    check_count,
    check_number,
    check_option,
    check_variance,
)
from torchicc._core.overrides import is_overridden
from torchicc._core.tensors import as_complex, energy
from torchicc.channels import Channel, Rayleigh, estimate_channel, noise_variance
from torchicc.channels.impairments import check_estimate_fits
from torchicc.coding.signal import SignalCode
from torchicc.lattices.search import MAX_DIMENSION, check_list
from torchicc.limits import check_memory
from torchicc.links.compute_forward.codes import LatticeCode
from torchicc.links.compute_forward.destination import (
    Recovery,
    check_choices,
    select_equations,
    solve_equations,
)
from torchicc.links.compute_forward.nearest import check_uncoded, nearest_equation, safest_equations
from torchicc.links.compute_forward.rates import (
    computation_rate,
    effective_noise,
    mmse_scaling,
    rounding_noise,
)
from torchicc.links.compute_forward.relay import best_coefficients, decode_equation
from torchicc.links.interface import TRUE_POWER, Outcome, check_snr
from torchicc.links.packets import Delivery, Packets
from torchicc.links.scoring import score_blocks
from torchicc.stage import Stage
from torchicc.streams import integers, normal

_SPARE = 8  # torch fills the last 16 numbers of a normal draw differently from all the others


class RelayDraw(NamedTuple):
    """The randomness of B rounds."""

    h: Tensor  # [B, R, L]
    estimate: Tensor  # h as the relays know it
    messages: Tensor  # [B, L, k]
    noise: Tensor  # CN(0, 1), [B, R, n]
    noise_var: Tensor  # [B]
    dither: Tensor | None  # [B, L, n]


class Forwarded(NamedTuple):
    """What the relays send to the destination."""

    coefficients: Tensor  # ring elements, [B, R, L]
    equations: Tensor  # labels, [B, R, k]
    noise: Tensor  # how unsafe each equation is, or infinity where a relay has none, [B, R]


class _Choice(NamedTuple):
    """The equation that each relay sets out to decode."""

    coefficients: Tensor  # [..., R, L]
    noise_var: Tensor  # as the relay assumes it, with its estimation error, [..., R]
    risk: Tensor  # the effective noise, or for an adaptive relay its union bound, [..., R]


class ComputeForwardLink(Stage):
    """L users send at once, each of R relays decodes one equation, and a destination solves them.

    It reports `throughput`: the share of rounds in which all L messages arrive. The defaults are
    the paper's system.

    A simulation and `send` both call `transmit` and `receive`. A subclass that overrides them must
    keep the power at 1, since the noise is set for that. It may override `relay` in place of
    `receive`, and the destination then solves the equations that this gives.

    Args:
        num_relays: At least `num_users`, which is the default. Of spare equations, the destination
            takes those of least effective noise, or from `adaptive` relays of least union bound.
        code: `SignalCode()` by default, or a `LatticeCode` over a complex ring.
        offers: How many of its best vectors each relay offers. With 1 it takes its own best;
            with more, `select_equations` tells it which to decode.
        channel: `Rayleigh` by default, constant over a round.
        estimate_error: The variance of the error in the relays' channel estimates, relative to
            the mean power gain. A relay chooses a and α from its estimate, also with `ideal`.
        ideal: Skip the coding, and let a relay succeed exactly if its computation rate on the
            true channel exceeds `rate`. This is the outage bound, for endless codes. It has no
            signals, so a subclass that overrides `transmit` or `receive` is refused.
        rank: With `ideal`, where the equations must be independent: over the code's `field`, or
            over the `complex` numbers, as for the large fields of Nazer and Gastpar.
        decision: `lattice` scales y and decodes the equation. For uncoded symbols, `nearest`
            finds the most likely symbols of all users together, and forms the equation of those.
            `adaptive` does too, and takes the equation that this gets wrong least often.

    >>> link = ComputeForwardLink(offers=3)
    >>> draw = link.draw(torch.full((3,), 50.0), generator=torch.Generator().manual_seed(0))
    >>> link(draw).metrics["throughput"]
    tensor([1., 1., 1.])
    """

    snr_axis = TRUE_POWER

    def __init__(
        self,
        num_users: int = 2,
        num_relays: int | None = None,
        *,
        code: SignalCode | LatticeCode | None = None,
        offers: int = 1,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
        ideal: bool = False,
        rank: str = "field",
        decision: str = "lattice",
    ) -> None:
        super().__init__()
        self.num_users = check_count("num_users", num_users, 1, MAX_DIMENSION // 2)
        relays = num_users if num_relays is None else num_relays
        self.num_relays = check_count("num_relays", relays, num_users)
        self.offers = check_list("offers", offers)
        self.ideal = bool(ideal)
        check_choices(self._offers_per_relay, self.num_relays)
        self.estimate_error = check_number("estimate_error", estimate_error, 0.0, 1.0)
        self.code = SignalCode() if code is None else code
        self.channel = Rayleigh() if channel is None else channel
        if not isinstance(self.code, SignalCode | LatticeCode):
            raise TypeError(f"code must be a SignalCode or a LatticeCode, got {code!r:.40}")
        if not self.code.space.ring.is_complex:
            raise ValueError("code must be over a complex ring, as the link's channel is complex")
        if not isinstance(self.channel, Channel) or self.channel.varies:
            raise TypeError(
                f"channel must be a Channel that is constant over a round, "
                f"got {type(channel).__name__}"
            )
        self.rank = check_option("rank", rank, ("field", "complex"))
        if rank == "complex" and (not ideal or offers > 1):
            raise ValueError("rank='complex' is a bound for ideal=True and offers=1; set both")
        self.decision = check_option("decision", decision, ("lattice", "nearest", "adaptive"))
        if decision != "lattice":
            self._check_sends_signal()
            check_uncoded(self.code, decision)

    @property
    def length(self) -> int:
        """The complex channel uses of a round."""
        return self.code.length

    @property
    def rate(self) -> float:
        """One user's bits per complex channel use, with the code's tail counted."""
        return self.code.space.dimension * math.log2(self.code.space.order) / self.length

    @property
    def _offers_per_relay(self) -> int:
        """A single user has only one equation to offer."""
        return self.offers if self.num_users > 1 else 1

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> RelayDraw:
        """One round for each entry of `snr_db [B]`."""
        code, space = self.code, self.code.space
        noise_var = noise_variance(check_snr(snr_db, code.like))
        rounds, relays, users = len(snr_db), self.num_relays, self.num_users
        size = 100 * rounds * (relays + users) * (self.length + users * self.offers)
        check_memory(f"{rounds} rounds", size, "use a smaller batch, or fewer relays or symbols")
        h = self.channel((rounds, 1, relays, users), generator=generator, split=split)[:, 0]
        gain = self.channel.mean_gain(h.shape[-1])
        estimate = estimate_channel(h, self.estimate_error, gain=gain, generator=generator)
        h, estimate = as_complex(h), as_complex(estimate)  # real gains meet complex signals
        messages = integers(space.order, (rounds, users, space.dimension), h, generator=generator)
        # Time comes first, so that codes with and without a tail meet the same noise.
        noise = normal((self.length + _SPARE, rounds, relays), h, generator=generator)[:-_SPARE]
        dither = None
        if code.dithered:
            dither = code.dither(rounds, users, generator=generator)
        return RelayDraw(h, estimate, messages, noise.permute(1, 2, 0), noise_var, dither)

    def transmit(self, messages: Tensor, dither: Tensor | None = None) -> Tensor:
        """The codewords `[..., L, n]` for `messages [..., L, k]`. No gradient passes.

        The mean power is 1 for uniform messages. A dithered code takes `dither [..., L, n]` from
        `code.dither`, and has that power for any messages.
        """
        self._check_sends_signal()
        messages = as_tensor("messages", messages)
        _check_shape("messages", messages, self.num_users, self.code.space.dimension)
        return self.code.encode(messages, dither)

    def receive(
        self, y: Tensor, h: Tensor, noise_var: float | Tensor, dither: Tensor | None = None
    ) -> Recovery:
        """Run the relays and the destination. No gradient passes.

        Args:
            y: What the relays hear, `[..., R, n]`.
            h: The gains as the relays know them, `[..., R, L]`. They allow for `estimate_error`.
            noise_var: A float, or a tensor over the batch dimensions.
            dither: The users', `[..., L, n]`, if the code is dithered.
        """
        self._check_sends_signal()
        return solve_equations(self.code.space, *self._run_relays(y, h, noise_var, dither))

    def send(
        self,
        data: Tensor,
        snr_db: float,
        *,
        symbols: bool = False,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Delivery:
        """Send any number of bits `[..., L, any]`, or of the field's `symbols`, in several rounds.

        Each round meets a new channel. The result's `data` and `failed` are like `data`. A round
        is known to have failed if the destination has too few independent equations, or decodes
        symbols that no bits give; its data is then of no use. Ten symbols of F_9 carry 31 bits.
        The data is scrambled, so that any data is sent at the stated power.
        """
        space = self.code.space
        packets = Packets(data, self.num_users, space.order, space.dimension, symbols)
        draw = self.draw(packets.snr_db(snr_db), generator=generator, split=split)
        # The drawn messages scramble the data, so that it is sent at the stated power.
        scrambled = (packets.messages.to(draw.messages) + draw.messages) % space.order
        decided, solved = self.transceive(draw._replace(messages=scrambled))
        messages = (decided - draw.messages) % space.order * solved[:, None, None]
        return packets.join(messages, ~solved, self.length)

    def relay(self, draw: RelayDraw) -> Forwarded:
        """Run the users, the channel and the relays."""
        if self.ideal:
            return self._outage(draw)
        return self._run_relays(self._propagate(draw), draw.estimate, draw.noise_var, draw.dither)

    def transceive(self, draw: RelayDraw) -> Recovery:
        """Run the whole network: `transmit`, the channel and `receive`.

        With `ideal`, or where a subclass overrides `relay`, the destination solves the equations
        that `relay` gives. They leave no signal for `receive`.
        """
        if self.ideal or is_overridden(self, "relay"):
            return self._solve_relayed(draw)
        return self.receive(self._propagate(draw), draw.estimate, draw.noise_var, draw.dither)

    def forward(self, draw: RelayDraw) -> Outcome:
        """Transmit, receive and score the rounds."""
        messages, solved = self.transceive(draw)
        wrong = (messages != draw.messages) | ~solved[:, None, None]
        return score_blocks(wrong, draw.noise_var.dtype, "throughput")

    def _propagate(self, draw: RelayDraw) -> Tensor:
        """What the relays hear, `[B, R, n]`, when the users transmit the draw's messages."""
        x = self.transmit(draw.messages, draw.dither)
        return draw.h @ x + draw.noise_var.sqrt()[:, None, None] * draw.noise

    def _solve_relayed(self, draw: RelayDraw) -> Recovery:
        """What the destination recovers from `relay`, which takes the place of `receive`."""
        self._refuse_unused_overrides()
        forwarded = Forwarded(*self.relay(draw))
        if self.rank == "field":
            return solve_equations(self.code.space, *forwarded)
        arrived = forwarded.coefficients * forwarded.noise.isfinite()[..., None]
        solved = torch.linalg.matrix_rank(arrived.to(torch.complex128)) == self.num_users
        return Recovery(draw.messages * solved[:, None, None], solved)

    def _refuse_unused_overrides(self) -> None:
        if self.ideal and (is_overridden(self, "transmit") or is_overridden(self, "receive")):
            raise ValueError(
                "a link with ideal=True sends no signal, so its overridden transmit or receive "
                "would have no effect; build it with ideal=False, or leave them as they are"
            )
        if is_overridden(self, "receive"):
            raise ValueError(
                "an overridden relay takes the place of receive, so the overridden receive would "
                "have no effect; override only one of the two"
            )

    def _run_relays(
        self, y: Tensor, h: Tensor, noise_var: float | Tensor, dither: Tensor | None
    ) -> Forwarded:
        """Each relay chooses an equation and decodes it."""
        y, h, dither = self._check_received(y, h, dither)
        a, assumed_var, risk = self._choose(h, noise_var, y.dtype)
        if self.decision != "lattice" and isinstance(self.code, SignalCode) and dither is None:
            return Forwarded(a, nearest_equation(self.code, y, h, a), risk)
        equations, failed = decode_equation(self.code, y, h, a, assumed_var, dither=dither)
        return Forwarded(a, equations, risk.where(~failed, math.inf))

    def _check_received(
        self, y: Tensor, h: Tensor, dither: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The arguments of `receive`, with an axis for the relays in the dither."""
        y = check_complex("y", as_tensor("y", y))
        h = check_complex("h", as_tensor("h", h))
        _check_shape("y", y, self.num_relays, self.length)
        _check_shape("h", h, self.num_relays, self.num_users)
        if self.estimate_error:
            gain = self.channel.mean_gain(self.num_users)
            check_estimate_fits(h[..., None, :, :], self.estimate_error, gain)
        if dither is not None:
            dither = as_tensor("dither", dither)
            _check_shape("dither", dither, self.num_users, self.code.length)
            dither = dither[..., None, :, :]
        return y, h, dither

    def _outage(self, draw: RelayDraw) -> Forwarded:
        """A relay chooses a and α from its estimate, and their rate on the true channel decides."""
        a, assumed_var, risk = self._choose(draw.estimate, draw.noise_var, draw.h.dtype)
        alpha = mmse_scaling(draw.estimate, a, assumed_var)
        decodable = computation_rate(draw.h, a, draw.noise_var[:, None], alpha) > self.rate
        equations = self.code.space.combine(a, draw.messages[:, None])
        return Forwarded(a, equations, risk.where(decodable, math.inf))

    def _choose(self, h: Tensor, noise_var: float | Tensor, dtype: torch.dtype) -> _Choice:
        """The equations of least risk. The destination ranks spare ones by the same measure."""
        space = self.code.space
        leak = self.estimate_error * self.channel.mean_gain(self.num_users).sum()
        variance = check_variance("noise_var", noise_var, h)
        batch_shape(h=h.shape[:-2], noise_var=variance.shape)
        assumed_var = self._resolvable_noise(h, variance[..., None] + leak.to(variance), dtype)
        if self.decision == "adaptive" and isinstance(self.code, SignalCode):
            offers, risks = safest_equations(self.code, h, assumed_var, self._offers_per_relay)
            a = select_equations(space, offers, risks)
            is_chosen = (offers == a[..., None, :]).all(-1)
            risk = (risks * is_chosen).sum(-1).to(assumed_var.dtype)
        else:
            offers = best_coefficients(h, assumed_var, self._offers_per_relay, ring=space.ring)
            risks = effective_noise(h[..., None, :], offers, assumed_var[..., None])
            a = select_equations(space, offers, risks)
            risk = effective_noise(h, a, assumed_var)
        return _Choice(a, assumed_var, risk)

    def _resolvable_noise(self, h: Tensor, noise_var: Tensor, dtype: torch.dtype) -> Tensor:
        """`noise_var`, raised to the rounding noise unless that could cost a round.

        At a relative noise ε, Hermite's constant bounds the best effective noise of L users by
        (1 + L/2)·ε^(1/L). A word is safe if that is a sixtieth of the code's squared distance.
        """
        code, users = self.code, self.num_users
        code_rounding = (16 * code._growth * torch.finfo(torch.float64).eps) ** 2
        floor_in_double = max(rounding_noise(torch.float64), code_rounding)
        signal_rounding = max(map(rounding_noise, (h.dtype, dtype, code.like.dtype)))
        floor = max(floor_in_double, signal_rounding)
        least_var = floor * energy(h.detach()).sum(-1)
        if not least_var.isfinite().all() or not (noise_var < least_var).any():
            return noise_var
        if 60 * (1 + users / 2) * floor ** (1 / users) <= code._distance() ** 2:
            return noise_var.maximum(least_var)
        if floor == floor_in_double:
            precision = "double"
            hint = "use a lower SNR, fewer users or a smaller prime"
        else:
            precision = "single"
            hint = "call .double() on the link"
        raise ValueError(
            f"{precision} precision resolves a received SNR of {-10 * math.log10(floor):.0f} "
            f"dB, and with {users} users this code still gains from more; {hint}"
        )

    def _check_sends_signal(self) -> None:
        if self.ideal:
            raise ValueError("a link with ideal=True sends no signal; build it with ideal=False")


def _check_shape(name: str, value: Tensor, *shape: int) -> None:
    if value.shape[-2:] != shape:
        raise ValueError(f"{name} must end in the shape {list(shape)}, got {list(value.shape)}")
