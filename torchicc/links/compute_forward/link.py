"""The relay network of section V, for any number of users and relays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.channels import Channel, Rayleigh, TimeVarying, estimate_channel, noise_variance
from torchicc.checks import check_count, check_number
from torchicc.coding.signal import SignalCode
from torchicc.links.compute_forward.codes import LatticeCode
from torchicc.links.compute_forward.destination import Recovery, select_equations, solve_equations
from torchicc.links.compute_forward.rates import computation_rate, effective_noise
from torchicc.links.compute_forward.relay import best_coefficients, decode_equation
from torchicc.links.interface import TRUE_POWER, Outcome, check_snr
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
    noise: Tensor  # the effective noise, or infinity where a relay has no equation, [B, R]


class ComputeForwardLink(Stage):
    """L users send at once, each of R relays decodes one equation, and a destination solves them.

    It reports `throughput`: the share of rounds in which all L messages arrive. The defaults are
    the paper's system.

    Args:
        num_relays: At least `num_users`, which is the default.
        code: `SignalCode()` by default, or a `LatticeCode` over a complex ring.
        offers: How many of its best vectors each relay offers. With 1 it takes its own best;
            with more, `select_equations` tells it which to decode.
        channel: `Rayleigh` by default, constant over a round.
        estimate_error: The variance of the error in the relays' channel estimates.
        ideal: Skip the coding, and let a relay succeed exactly if its computation rate exceeds
            `rate`. This is the outage bound: what Nazer and Gastpar reach with endless codes.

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
    ) -> None:
        super().__init__()
        self.num_users = check_count("num_users", num_users)
        relays = num_users if num_relays is None else num_relays
        self.num_relays = check_count("num_relays", relays, num_users)
        self.offers, self.ideal = check_count("offers", offers), bool(ideal)
        self.estimate_error = check_number("estimate_error", estimate_error, 0.0, 1.0)
        self.code = SignalCode() if code is None else code
        self.channel = Rayleigh() if channel is None else channel
        if not isinstance(self.code, SignalCode | LatticeCode):
            raise TypeError(f"code must be a SignalCode or a LatticeCode, got {code!r:.40}")
        if not self.code.space.ring.is_complex:
            raise ValueError("code must be over a complex ring, as the link's channel is complex")
        if not isinstance(self.channel, Channel) or isinstance(self.channel, TimeVarying):
            raise TypeError(
                f"channel must be a Channel that is constant over a round, "
                f"got {type(channel).__name__}"
            )

    @property
    def rate(self) -> float:
        """One user's bits per complex channel use, with the code's tail counted."""
        return self.code.space.dimension * math.log2(self.code.space.order) / self.code.length

    def draw(
        self, snr_db: Tensor, *, generator: torch.Generator | None = None, split: str = "test"
    ) -> RelayDraw:
        """One round for each entry of `snr_db [B]`."""
        code, space = self.code, self.code.space
        noise_var = noise_variance(check_snr(snr_db, code.like))
        rounds, relays, users = len(snr_db), self.num_relays, self.num_users
        h = self.channel((rounds, 1, relays, users), generator=generator, split=split)[:, 0]
        gain = self.channel.mean_gain(h.shape[-1])
        estimate = estimate_channel(h, self.estimate_error, gain=gain, generator=generator)
        messages = integers(space.order, (rounds, users, space.dimension), h, generator=generator)
        # Time comes first, so that codes with and without a tail meet the same noise.
        noise = normal((code.length + _SPARE, rounds, relays), h, generator=generator)[:-_SPARE]
        dither = code.dither(rounds, users, generator=generator) if code.dithered else None
        return RelayDraw(h, estimate, messages, noise.permute(1, 2, 0), noise_var, dither)

    def relay(self, draw: RelayDraw) -> Forwarded:
        """Run the users, the channel and the relays."""
        code, h = self.code, draw.estimate
        leak = self.estimate_error * self.channel.mean_gain(self.num_users).sum()
        noise_var = draw.noise_var[:, None] + leak
        count = self.offers if self.num_users > 1 else 1
        offers = best_coefficients(h, noise_var, count, ring=code.space.ring)
        levels = effective_noise(h[..., None, :], offers, noise_var[..., None])
        a = select_equations(code.space, offers, levels)
        if self.ideal:
            equations = code.space.combine(a, draw.messages[:, None])
            failed = computation_rate(h, a, noise_var) <= self.rate
        else:
            x = code.encode(draw.messages, draw.dither)
            y = draw.h @ x + draw.noise_var.sqrt()[:, None, None] * draw.noise
            dither = None if draw.dither is None else draw.dither[:, None]
            equations, failed = decode_equation(code, y, h, a, noise_var, dither=dither)
        noise = effective_noise(h, a, noise_var).masked_fill(failed, math.inf)
        return Forwarded(a, equations, noise)

    def transceive(self, draw: RelayDraw) -> Recovery:
        """Run the whole network."""
        return solve_equations(self.code.space, *self.relay(draw))

    def forward(self, draw: RelayDraw) -> Outcome:
        messages, solved = self.transceive(draw)
        arrived = solved & (messages == draw.messages).flatten(1).all(1)
        return Outcome({"throughput": arrived.to(draw.noise_var.dtype)}, {})
