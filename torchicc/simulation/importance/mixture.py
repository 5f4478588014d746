"""Draws of an uplink with deeper fades and stronger noise, and the weights that undo both."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from typing import cast

import torch
from torch import Tensor

from torchicc._core.checks import uncompiled
from torchicc._core.overrides import inherits, is_ours
from torchicc._core.tensors import energy
from torchicc.channels import Channel
from torchicc.channels.proposals import proposal_of
from torchicc.links import Link
from torchicc.links.uplink import ChannelRealization, Uplink
from torchicc.simulation import batches
from torchicc.simulation.importance.estimates import Measurement, TiltedEstimate, measurement_of
from torchicc.simulation.importance.fades import Fades, draw_gains, error_patterns
from torchicc.simulation.importance.noise import Tilts, log_mean_exp, noise_ratios, raise_noise
from torchicc.streams import stream

log = logging.getLogger(__name__)

_MOST_LEVELS = 16
_DRAW_ENTRIES = 2**21  # of Hu, over the directions and the blocks of one draw
_TABLE_ENTRIES = 2**19  # of the density ratios that are held at a time
_CHECK_ENTRIES = 2**16  # of the gains on which a proposal is held against its channel
_NOISE_METHODS = ("draw", "draw_propagation")  # of an uplink

_NoiseRatios = Callable[[Tensor, Tensor, Tensor, int], Tensor]
"""`noise_ratios`, with the indices of some blocks in the place of their noise."""


def weights_of(log_ratios: Tensor, shares: Tensor) -> Tensor:
    """The true density over that of the mixture with these `shares [J]`, `[B]`."""
    terms = log_ratios + shares.log().float()
    return (-log_mean_exp(terms, 1).double()).exp() / len(shares)


class Mixture:
    """The laws from which the blocks of one link are drawn at one SNR.

    After the true law, a component is a kind of direction u, a level λ and a place for the noise.
    It takes a direction of its kind at random, tilts the gains by exp(−λ‖Hu‖²), and raises the
    noise energy along Hu by λ‖Hu‖² times its variance. For symbols at the distance d, the best λ
    is near d²/(4·noise_var). The extra noise goes nowhere, into one slot, over all slots, or into
    a shift common to all slots, which finds errors of a whole block such as a computing symbol.

    If the receiver has only an estimate of the gains, further kinds do the same to the estimate,
    and count its error as noise.
    """

    def __init__(self, link: Link, snr_db: float) -> None:
        self.link = link
        self.channel = cast(Uplink, link).channel  # `can_weigh` has found that it has one
        self.snr_db = snr_db
        probe = link.draw(batches.snr_tensor(link, snr_db, 1), generator=stream(0, "size"))
        realization: ChannelRealization = probe.propagation
        antennas, users = realization.h.shape[-2:]
        self.size = antennas, users

        proposal = proposal_of(self.channel, (1, 1, antennas, users), stream(0, "size"))
        real = proposal is not None and proposal.real
        self.patterns = error_patterns(users, antennas, real)
        self.measurement: Measurement | None = None
        if _has_our_noise(link):
            self.measurement = measurement_of(cast(Uplink, uncompiled(link)), realization, real)

        noise_var = float(realization.noise_var[0])
        with torch.device("cpu"):
            fades = self.fades(1, stream(0, "size"))
            self.kinds = fades.kinds
            if self.measurement is not None:
                noise_var += self.measurement.leak
                estimate = TiltedEstimate(self.measurement, fades, probe, stream(0, "size"))
                self.kinds = fades.kinds + estimate.fades.kinds
            self.levels = _levels(noise_var, float(fades.gain[:users].max()))

        if not _has_our_noise(link):
            self.places = 1
        elif realization.noise.shape[1] == 1:  # with one slot, the other places are the same
            self.places = 2
        else:
            self.places = 4
        self.shape = len(self.kinds), len(self.levels), self.places
        self.components = 1 + math.prod(self.shape)
        self.most_blocks = max(1, _DRAW_ENTRIES // (sum(self.kinds) * max(antennas, 8)))

    def fades(self, blocks: int, generator: torch.Generator) -> Fades:
        """Gains of the true law."""
        proposal = proposal_of(self.channel, (blocks, 1, *self.size), generator)
        if proposal is None:
            raise ValueError("a channel must offer a proposal for every batch, or for none")
        return Fades(draw_gains(proposal, (blocks, *self.size), generator), self.patterns)

    def draw(
        self, shares: Tensor, blocks: int, generator: torch.Generator, split: str
    ) -> tuple[batches.Draw, Callable[[Tensor], Tensor]]:
        """Blocks from the components with the probabilities `shares [J]`.

        With them comes a function from the indices `[B]` of some blocks to the log of each
        component's density over the true one, `[B, J]`. It costs more than the draw.
        """
        with torch.device("cpu"):
            fades = self.fades(blocks, generator)
            tilts = self._choose_tilts(shares, blocks, generator)
            true_directions = sum(fades.kinds)
            of_gains = tilts.only(tilts.direction < true_directions)
            hu = fades.deepen(of_gains.direction, of_gains.level)
        snr_db = batches.snr_tensor(self.link, self.snr_db, blocks)
        # The link itself derives its channel estimate, and all else, from the new gains.
        with _hooked(self.channel, lambda h: fades.h[:, None].to(h)):
            draw = self.link.draw(snr_db, generator=generator, split=split)
        noise = draw.propagation.noise
        with torch.device("cpu"):
            raised = raise_noise(
                noise.cpu(), hu.to(noise.dtype), of_gains.level, tilts.place, tilts.slot
            )
        draw = draw._replace(propagation=draw.propagation._replace(noise=raised.to(noise.device)))

        estimate = None
        if self.measurement is not None:
            of_estimate = tilts._replace(direction=tilts.direction - true_directions)
            estimate = TiltedEstimate(self.measurement, fades, draw, generator)
            draw = estimate.tilt(of_estimate.only(of_estimate.direction >= 0))
            raised = draw.propagation.noise.cpu()

        def white_ratios(indices: Tensor, hu: Tensor, levels: Tensor, places: int) -> Tensor:
            return noise_ratios(raised[indices], hu.to(raised.dtype), levels, places)

        def log_ratios_of(indices: Tensor) -> Tensor:
            slots = raised.shape[1]
            with torch.device("cpu"):
                columns = [torch.zeros(len(indices), 1, dtype=torch.float32)]  # the true law
                columns.append(self._log_ratios(fades, white_ratios, indices, slots))
                if estimate is not None:
                    columns.append(
                        self._log_ratios(estimate.fades, estimate.noise_ratios, indices, slots)
                    )
                return torch.cat(columns, 1)

        return draw, log_ratios_of

    def _choose_tilts(self, shares: Tensor, blocks: int, generator: torch.Generator) -> Tilts:
        """Draw each block's component, and a direction of that component's kind."""
        for_component, for_direction, slot = torch.rand(
            3, blocks, generator=generator, dtype=torch.float64
        )
        component = torch.searchsorted(shares.cumsum(0)[:-1], for_component, right=True)

        # After the true law, the components run through kinds, levels and places.
        index = (component - 1).clamp_min(0)
        place = index % self.places
        level_index = index // self.places % len(self.levels)
        kind = index // self.places // len(self.levels)

        counts = torch.tensor(self.kinds)
        first_directions = counts.cumsum(0) - counts
        direction = first_directions[kind] + (for_direction * counts[kind]).long()
        level = torch.where(component > 0, self.levels[level_index], 0.0)
        return Tilts(direction, level, place, slot)

    def _log_ratios(
        self, fades: Fades, ratios_of_noise: _NoiseRatios, indices: Tensor, slots: int
    ) -> Tensor:
        """Those of the components that deepen these `fades`, with a row for each of `indices`.

        It works on a few blocks at a time and with the blocks last, which is fastest.
        """
        fade_ratios, hu = fades.select(indices).log_ratios(self.levels)
        entries_per_block = fade_ratios[..., 0].numel() * slots
        step = max(1, _TABLE_ENTRIES // entries_per_block)
        columns = []
        for start in range(0, len(indices), step):
            blocks = slice(start, start + step)
            table = ratios_of_noise(indices[blocks], hu[blocks], self.levels.float(), self.places)
            table.add_(fade_ratios[..., blocks])  # [P, D, L, B]
            by_kind = [log_mean_exp(part, 1) for part in table.split(fades.kinds, 1)]
            columns.append(torch.stack(by_kind).transpose(1, 2).flatten(0, 2))
        return torch.cat(columns, 1).T


def _levels(noise_var: float, gain: float) -> Tensor:
    """Values of λ for distances from BPSK's down to 256-QAM's, and on to fades that are slight."""
    top = min(4 / max(noise_var, 1e-300), 1e11 / gain)
    span = max(1024.0, 4 * top * gain)
    count = min(_MOST_LEVELS, round(math.log2(span)) + 1)
    return top * span ** -torch.linspace(0, 1, count, dtype=torch.float64)


@contextlib.contextmanager
def _hooked(channel: Channel, change: Callable[[Tensor], Tensor | None]) -> Iterator[None]:
    """Pass the channel's gains through `change` meanwhile. If that returns None, they stay."""
    handle = channel.register_forward_hook(lambda module, arguments, h: change(h))
    try:
        yield
    finally:
        handle.remove()


def _has_our_noise(link: Link) -> bool:
    """Whether the noise is known to be white, with nothing else in the draw derived from it.

    The weights depend on the draw alone, so `transmit`, `propagate` and `receive` may be a user's.
    """
    uplink = uncompiled(link)
    if not isinstance(uplink, Uplink):
        return False
    owner = next(cls for cls in type(uplink).__mro__ if is_ours(cls))
    # Our class may lack a method, or have had a user's assigned to it.
    if not all(is_ours(getattr(owner, name, None)) for name in _NOISE_METHODS):
        return False
    return inherits(uplink, owner, _NOISE_METHODS)


def can_weigh(name: str, link: Link) -> bool:
    """Whether `link` has a mixture. If not, a warning says why."""
    reason = _obstacle(link)
    if reason is not None:
        log.warning("%s is simulated without importance sampling, since %s.", name, reason)
        return False
    _check_law(Mixture(link, 0.0))
    return True


def _obstacle(link: Link) -> str | None:
    """Why `link` has no mixture, or None if it has one."""
    uplink = uncompiled(link)
    channel = getattr(link, "channel", None)
    if not isinstance(channel, Channel):
        return "it is not a multi-antenna uplink"
    gains: list[Tensor] = []
    with _hooked(channel, gains.append):
        realization = getattr(batches.sample(link, 3), "propagation", None)
    # The mixture can replace the gains only if they come from one call of the channel.
    if (
        not isinstance(realization, ChannelRealization)
        or len(gains) != 1
        or gains[0].shape != realization.h.shape
    ):
        return "it is not a multi-antenna uplink"
    if isinstance(uplink, Uplink) and not uplink._radios.are_fixed:
        return "its chains cause errors that deeper fades and stronger noise would not bring out"
    shape = tuple(gains[0].shape)
    if shape[1:-2] != (1,):
        return "its channel changes within a block"
    if proposal_of(channel, shape, stream(0, "size")) is None:
        return f"its channel, {type(channel).__name__}, offers no proposal"
    return None


def _check_law(mixture: Mixture) -> None:
    """Refuse a proposal whose moments are far from those of the channel's own draws."""
    channel = mixture.channel
    blocks = max(64, _CHECK_ENTRIES // math.prod(mixture.size))
    drawn_gains = channel((blocks, 1, *mixture.size), generator=stream(0, "law"))[:, 0].cpu()
    with torch.device("cpu"):
        proposed_gains = mixture.fades(blocks, stream(0, "law/proposal")).h
    drawn = _moments(drawn_gains)
    proposed = _moments(proposed_gains)
    standard_error = ((proposed.var(0) + drawn.var(0)) / blocks).sqrt()
    tolerance = 7 * standard_error + 1e-5 * drawn.abs().mean(0)
    if ((proposed - drawn).mean(0).abs() > tolerance).any():
        raise ValueError(
            f"the proposal of {type(channel).__name__} does not have the law of its draws; "
            "correct its proposal method, or use plain sampling"
        )


def _moments(h: Tensor) -> Tensor:
    """Each block's gains, their squares, powers and products with their neighbours, `[B, any]`."""
    h = h[:, -8:, -8:].to(torch.complex128)  # a corner, to bound the work
    conjugate = h.conj()
    factors = (
        torch.ones_like(h),
        h,
        conjugate,
        conjugate.roll(1, 1),  # the next antenna
        conjugate.roll(1, 2),  # the next user
        conjugate * energy(h),
    )
    return torch.cat([(h * factor).flatten(1) for factor in factors], 1)
