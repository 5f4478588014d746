"""Draws of an uplink with deeper fades and stronger noise, and the weights that undo both."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.channels import Channel
from torchicc.channels.proposals import proposal_of
from torchicc.links import Link
from torchicc.links.uplink import ChannelRealization
from torchicc.simulation import batches
from torchicc.simulation.importance.fades import Fades, error_patterns
from torchicc.streams import stream

log = logging.getLogger(__name__)

_MOST_LEVELS = 16
_DRAW_ENTRIES = 2**21  # of Hu, over the directions and the blocks of one draw
_TABLE_ENTRIES = 2**19  # of the density ratios that are held at a time
_CHECK_ENTRIES = 2**16  # of the gains on which a proposal is held against its channel
_NONE, _ONE_SLOT, _SLOT_MEAN, _EVERY_SLOT = range(4)  # where the noise is raised


def weights_of(log_ratios: Tensor, shares: Tensor) -> Tensor:
    """The true density over that of the mixture with these `shares [J]`, `[B]`."""
    terms = log_ratios + shares.log().float()
    return (-_log_mean_exp(terms, 1).double()).exp() / len(shares)


class Mixture:
    """The laws from which the blocks of one link are drawn at one SNR.

    After the true law, a component is a kind of direction u, a level λ and a place for the noise.
    It takes a direction of its kind at random, tilts the gains by exp(−λ‖Hu‖²), and raises the
    noise energy along Hu by λ‖Hu‖² times its variance. For symbols at the distance d, the best λ
    is near d²/(4·noise_var).
    """

    def __init__(self, link: Any, snr_db: float) -> None:
        self.link, self.snr_db = link, snr_db
        probe = link.draw(batches.snr_tensor(link, snr_db, 1), generator=stream(0, "size"))
        self.size: tuple[int, int] = probe.propagation.h.shape[-2:]
        offer = proposal_of(link.channel, (1, 1, *self.size), stream(0, "size"))
        self.patterns = error_patterns(self.size[1], self.size[0], bool(offer and offer.real))
        with torch.device("cpu"):
            fades = self.fades(1, stream(0, "size"))
            self.kinds = fades.kinds
            gain = float(fades.gain[: self.size[1]].max())
            self.levels = _levels(float(probe.propagation.noise_var[0]), gain)
        places = 4 if probe.propagation.noise.shape[1] > 1 else 2
        self.places = places if _has_our_noise(link) else 1
        self.shape = len(self.kinds), len(self.levels), self.places
        self.components = 1 + math.prod(self.shape)
        self.most_blocks = max(1, _DRAW_ENTRIES // (sum(self.kinds) * max(self.size[0], 8)))

    def fades(self, blocks: int, generator: torch.Generator) -> Fades:
        """Gains of the true law."""
        offer = proposal_of(self.link.channel, (blocks, 1, *self.size), generator)
        if offer is None:
            raise ValueError("a channel must offer a proposal for every batch, or for none")
        return Fades(offer, self.patterns, (blocks, *self.size), generator)

    def draw(
        self, shares: Tensor, blocks: int, generator: torch.Generator, split: str
    ) -> tuple[Any, Callable[[Tensor], Tensor]]:
        """Blocks from the components with the probabilities `shares [J]`.

        With them comes a function from the indices `[B]` of some blocks to the log of each
        component's density over the true one, `[B, J]`. It costs more than the draw.
        """
        with torch.device("cpu"):
            fades = self.fades(blocks, generator)
            direction, level, place, slot = self._choose(shares, blocks, generator)
            hu = fades.deepen(direction, level)
        snr = batches.snr_tensor(self.link, self.snr_db, blocks)
        # The link itself derives its channel estimate, and all else, from the new gains.
        with _hooked(self.link.channel, lambda h: fades.h[:, None].to(h)):
            draw = self.link.draw(snr, generator=generator, split=split)
        given = draw.propagation.noise
        with torch.device("cpu"):
            raised = raise_noise(given.cpu(), hu.to(given.dtype), level, place, slot)

        def ratios(chosen: Tensor) -> Tensor:
            with torch.device("cpu"):
                faded, along = fades.of(chosen).ratios(self.levels)
                return self._ratios(faded, along.to(raised.dtype), raised[chosen])

        propagation = draw.propagation._replace(noise=raised.to(given.device))
        return draw._replace(propagation=propagation), ratios

    def _choose(
        self, shares: Tensor, blocks: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each block's direction, λ, place of the noise, and a number in [0, 1) for raising it."""
        which, member, slot = torch.rand(3, blocks, generator=generator, dtype=torch.float64)
        component = torch.searchsorted(shares.cumsum(0)[:-1], which, right=True)
        index, counts = (component - 1).clamp_min(0), torch.tensor(self.kinds)
        kind, level = index // self.places // len(self.levels), index // self.places
        direction = (counts.cumsum(0) - counts)[kind] + (member * counts[kind]).long()
        tilted = component > 0
        return direction, self.levels[level % len(self.levels)] * tilted, index % self.places, slot

    def _ratios(self, faded: Tensor, along: Tensor, noise: Tensor) -> Tensor:
        """`[B, J]`, a few blocks at a time and with the blocks last, which is fastest."""
        step = max(1, _TABLE_ENTRIES // (faded[..., 0].numel() * noise.shape[1]))
        columns = []
        for fade, hu, w in zip(
            faded.split(step, -1), along.split(step), noise.split(step), strict=True
        ):
            table = noise_ratios(w, hu, self.levels.float(), self.places).add_(fade)
            kinds = [_log_mean_exp(part, 1) for part in table.split(self.kinds, 1)]
            columns.append(torch.stack(kinds).transpose(1, 2).flatten(0, 2))
        return torch.nn.functional.pad(torch.cat(columns, 1).T, (1, 0))


def _levels(noise_var: float, gain: float) -> Tensor:
    """Values of λ for distances from BPSK's down to 256-QAM's, and on to fades that are slight."""
    top = min(4 / max(noise_var, 1e-300), 1e11 / gain)
    span = max(1024.0, 4 * top * gain)
    count = min(_MOST_LEVELS, round(math.log2(span)) + 1)
    return top * span ** -torch.linspace(0, 1, count, dtype=torch.float64)


def raise_noise(noise: Tensor, hu: Tensor, level: Tensor, place: Tensor, slot: Tensor) -> Tensor:
    """`noise [B, T, N]` with λ‖Hu‖² more energy along `hu [B, N]`.

    It widens the noise of one slot or of all slots, or shifts the mean of the slots. `slot [B]`,
    uniform in [0, 1), gives that slot, or the phase of the shift.
    """
    slots, power = noise.shape[1], energy(hu).sum(-1, keepdim=True)
    unit = hu * power.clamp_min(1e-36).rsqrt()
    part, place = (noise * unit.conj()[:, None]).sum(-1), place[:, None]
    chosen = torch.arange(slots) == (slot * slots).long()[:, None]
    part = part * torch.where(place == _ONE_SLOT, chosen, place != _NONE)
    extra = level[:, None].to(power) * power / torch.where(place == _EVERY_SLOT, slots, 1)
    phase = (2j * math.pi * slot).exp() if noise.is_complex() else 1 - 2 * (slot < 0.5).double()
    shift = (extra / slots).sqrt() * phase[:, None].to(part)
    change = torch.where(place == _SLOT_MEAN, shift, ((1 + extra).sqrt() - 1) * part)
    return noise + change[:, :, None] * unit[:, None]


def noise_ratios(noise: Tensor, hu: Tensor, levels: Tensor, places: int) -> Tensor:
    """The log density of `raise_noise` over the true one for `hu [B, D, N]`: `[P, D, L, B]`."""
    slots, half = noise.shape[1], 1.0 if noise.is_complex() else 0.5
    power = energy(hu).sum(-1).T.contiguous()[:, None]
    parts = (hu.conj() @ noise.mT).permute(2, 1, 0).contiguous()[:, :, None]  # [T, D, 1, B]
    scale = half / power.clamp_min(1e-36)
    each, extra = (energy(parts) * scale).float(), power.float() * levels[:, None]
    pull, cost = extra / (1 + extra), half * (1 + extra).log()
    ratios = [torch.zeros_like(extra)]
    if places > _ONE_SLOT:
        ratios.append(_log_mean_exp(each * pull, 0) - cost)
    if places > _SLOT_MEAN:
        x = 2 * (half * extra).sqrt() * (energy(parts.sum(0)) * scale / slots).sqrt().float()
        # Over the phases or the signs of the shift, exp(x·cos θ) averages to I₀(x) or cosh x.
        scaled = torch.special.i0e(x) if noise.is_complex() else 0.5 / (2 * x).sigmoid()
        ratios.append(scaled.log() + x - half * extra)
        growth = 1 + extra / slots
        ratios.append(each.sum(0) * (1 - 1 / growth) - half * slots * growth.log())
    return torch.stack(ratios)


def _log_mean_exp(x: Tensor, dim: int) -> Tensor:
    """It overwrites `x`, and stays clear of subnormal numbers, which are slow."""
    top = x.amax(dim, keepdim=True)
    return x.sub_(top).clamp_min_(-80).exp_().mean(dim).log_().add_(top.squeeze(dim))


@contextlib.contextmanager
def _hooked(channel: Channel, change: Callable[[Tensor], Tensor | None]) -> Iterator[None]:
    handle = channel.register_forward_hook(lambda module, arguments, h: change(h))
    try:
        yield
    finally:
        handle.remove()


def _has_our_noise(link: Link) -> bool:
    """Whether the noise is known to be white, with nothing else in the draw derived from it."""
    methods = (getattr(link, name, None) for name in ("draw", "draw_propagation"))
    return all(getattr(m, "__module__", "").startswith("torchicc.") for m in methods)


def can_weigh(name: str, link: Link) -> bool:
    """Whether `link` has a mixture. If not, a warning says why."""
    if reason := _obstacle(link):
        log.warning("%s is simulated without importance sampling, since %s.", name, reason)
        return False
    _check_law(Mixture(link, 0.0))
    return True


def _obstacle(link: Link) -> str | None:
    channel, calls = getattr(link, "channel", None), list[Tensor]()
    if not isinstance(channel, Channel):
        return "it is not a multi-antenna uplink"
    with _hooked(channel, calls.append):
        propagation = getattr(batches.sample(link, 3), "propagation", None)
    if not isinstance(propagation, ChannelRealization) or [h.shape for h in calls] != [
        propagation.h.shape
    ]:
        return "it is not a multi-antenna uplink"
    if calls[0].shape[1:-2] != (1,):
        return "its channel changes within a block"
    if proposal_of(channel, tuple(calls[0].shape), stream(0, "size")) is None:
        return f"its channel, {type(channel).__name__}, offers no proposal"
    return None


def _check_law(mixture: Mixture) -> None:
    """Refuse a proposal whose moments are far from those of the channel's own draws."""
    channel, blocks = mixture.link.channel, max(64, _CHECK_ENTRIES // math.prod(mixture.size))
    drawn = channel((blocks, 1, *mixture.size), generator=stream(0, "law"))[:, 0].cpu()
    with torch.device("cpu"):
        offered = mixture.fades(blocks, stream(0, "law/proposal")).h
    ours, theirs = (_moments(h[:, -8:, -8:].to(torch.complex128)) for h in (offered, drawn))
    allowed = 7 * ((ours.var(0) + theirs.var(0)) / blocks).sqrt() + 1e-5 * theirs.abs().mean(0)
    if ((ours - theirs).mean(0).abs() > allowed).any():
        raise ValueError(
            f"the proposal of {type(channel).__name__} does not have the law of its draws; "
            "correct its proposal method, or use plain sampling"
        )


def _moments(h: Tensor) -> Tensor:
    """Each block's gains, their squares, powers and products with their neighbours, `[B, any]`."""
    others = torch.ones_like(h), h, h.conj(), h.conj().roll(1, 1), h.conj().roll(1, 2)
    return torch.cat([(h * other).flatten(1) for other in (*others, h.conj() * energy(h))], 1)
