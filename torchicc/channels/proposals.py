"""What a channel offers to importance sampling: its law, in a form whose fades can be deepened."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc._core.overrides import inherits
from torchicc.channels.base import Channel, exponential_factor
from torchicc.channels.fading import AWGN, Kronecker, PathLoss, Rayleigh, RealGaussian, Rician

__all__ = ["Proposal"]

_LAW_METHODS = ("draw", "forward", "_mix")  # whoever replaces one of these changes the law


class Proposal(NamedTuple):
    """The law H = receive·(mean + scatter·W)·transmit, where W has independent CN(0, 1) entries.

    A channel offers importance sampling by returning this from `proposal(shape, generator)`.
    Whatever else is random, such as a line of sight, it draws from the generator into `mean`.

    It must describe the same law as `draw`. The simulator compares their low moments, and refuses
    a proposal that is far off, but cannot find a small mistake. A subclass that changes `draw`
    does not inherit its parent's proposal. In a link with a `draw` of its own, only the fades are
    deepened, and not the noise or the estimate's error.
    """

    receive: Tensor | None = None
    """`[N, N]`; None is the identity."""
    transmit: Tensor | None = None
    """`[K, K]`; None is the identity."""
    mean: Tensor | None = None
    """Broadcasts to `shape`; None is zero."""
    scatter: float = 1.0
    real: bool = False
    """Whether W is N(0, 1) instead."""


def proposal_of(
    channel: Channel, shape: tuple[int, ...], generator: torch.Generator
) -> Proposal | None:
    """What `channel` offers for gains of `shape`. A subclass with its own law inherits nothing."""
    if channel._forward_hooks or channel._forward_pre_hooks:
        return None
    for owner in type(channel).__mro__:
        propose = vars(owner).get("proposal", _BUILT_IN.get(owner))
        if not propose:
            continue
        if not _has_law_of(channel, owner):
            return None
        proposal = propose(channel, shape, generator)
        if not isinstance(proposal, Proposal | None):
            raise TypeError(
                f"{owner.__name__}.proposal must return a Proposal or None, got {proposal!r:.60}"
            )
        return proposal
    return None


def _has_law_of(channel: Channel, owner: type) -> bool:
    """Whether the methods that make the channel's law come from `owner`, or from classes after it.

    `owner` may be a mixin that has none of them itself.
    """
    classes = type(channel).__mro__
    from_owner_on = classes[classes.index(owner) :]
    for name in _LAW_METHODS:
        if not hasattr(channel, name):
            continue
        definer = next((cls for cls in classes if name in vars(cls)), None)
        if definer not in from_owner_on or not inherits(channel, definer, [name]):
            return False
    return True


def _awgn(channel: AWGN, shape: tuple[int, ...], generator: torch.Generator) -> Proposal:
    return Proposal(mean=channel(shape), scatter=0.0)


def _rayleigh(channel: Rayleigh, shape: tuple[int, ...], generator: torch.Generator) -> Proposal:
    return Proposal()


def _real_gaussian(
    channel: RealGaussian, shape: tuple[int, ...], generator: torch.Generator
) -> Proposal:
    return Proposal(real=True)


def _kronecker(channel: Kronecker, shape: tuple[int, ...], generator: torch.Generator) -> Proposal:
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    receive = exponential_factor(channel.receive, shape[-2], like)
    transmit = exponential_factor(channel.transmit, shape[-1], like).T
    return Proposal(receive, transmit)


def _rician(channel: Rician, shape: tuple[int, ...], generator: torch.Generator) -> Proposal:
    scatter = 1 / (channel.k_factor + 1)
    sight = math.sqrt(channel.k_factor * scatter) * channel._sight(shape, generator)
    return Proposal(mean=sight, scatter=math.sqrt(scatter))


def _path_loss(
    channel: PathLoss, shape: tuple[int, ...], generator: torch.Generator
) -> Proposal | None:
    lossless = proposal_of(channel.channel, shape, generator)
    if lossless is None:
        return None
    users = shape[-1]
    amplitude = channel._attenuation(users).sqrt().expand(users).cpu()
    if lossless.transmit is None:
        return lossless._replace(transmit=amplitude.diag())
    return lossless._replace(transmit=lossless.transmit.cpu() * amplitude)


_BUILT_IN: dict[type, Callable[..., Proposal | None]] = {
    AWGN: _awgn,
    Rayleigh: _rayleigh,
    RealGaussian: _real_gaussian,
    Kronecker: _kronecker,
    Rician: _rician,
    PathLoss: _path_loss,
}
