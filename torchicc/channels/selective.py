"""Gaussian fading that is selective in time, in frequency or in both: `h [..., T, N, K]`."""

import logging
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number, check_numbers, check_stage
from torchicc.channels.base import Channel, check_slots
from torchicc.channels.diagnostics import log_once
from torchicc.channels.fading import PathLoss, Rayleigh
from torchicc.limits import check_memory


def ofdm_grid(num_slots: int, num_subcarriers: int) -> tuple[Tensor, Tensor]:
    """Each slot's OFDM symbol and subcarrier, `[T]` each. A symbol is filled before the next."""
    slot = torch.arange(num_slots, device="cpu")
    return slot // num_subcarriers, slot % num_subcarriers


def check_motion(name: str, value: float, num_slots: int, num_subcarriers: int) -> None:
    """Say so if a block has no second OFDM symbol for a Doppler shift to act on."""
    if value and num_slots <= num_subcarriers:
        log_once(
            logging.WARNING,
            f"{name} has no effect, since a block of {num_slots} slots lies in one OFDM symbol; "
            "set num_subcarriers below num_slots.",
        )


def jakes_factor(doppler: float, steps: int) -> Tensor:
    """A real F `[steps, waves]` with (F·Fᵀ)[t, s] = J₀(2π·doppler·(t − s)), up to rounding.

    J₀(x) is the mean of cos(x·cos α) over the angle of arrival α. On M midpoints of a quarter
    turn that mean is off by 2·J_4M(x), which vanishes soon after 4M passes x.
    """
    largest_phase = 2 * math.pi * doppler * max(steps - 1, 0)
    num_angles = math.ceil((largest_phase + 12 * largest_phase ** (1 / 3) + 4) / 4)
    check_memory(f"Jakes fading over {steps} slots", 64 * steps * num_angles, "lower num_slots")
    midpoints = torch.arange(num_angles, dtype=torch.float64, device="cpu") + 0.5
    shift = doppler * torch.cos(math.pi / 2 * midpoints / num_angles)
    time = torch.arange(steps, dtype=torch.float64, device="cpu")
    phase = 2 * math.pi * time[:, None] * shift
    waves = [phase.cos()]
    if largest_phase > 0:
        waves.append(phase.sin())
    return torch.cat(waves, 1) / math.sqrt(num_angles)


def delay_factor(delays: Tensor, powers: Tensor, subcarrier: Tensor) -> Tensor:
    """The response `[T, taps]` of each tap on each slot's subcarrier, for delays τ·Δf."""
    return powers.sqrt() * torch.exp(-2j * math.pi * (subcarrier[:, None] * delays))


class _Superposition(Channel):
    """h[t] = Σ F[t, i]·g[i] of independent Gaussian matrices g[i], so the correlation is F·Fᴴ."""

    varies = True

    def __init__(self, channel: Channel | None) -> None:
        super().__init__()
        self.channel = Rayleigh() if channel is None else check_stage("channel", channel, Channel)
        self._check_gaussian()

    def _check_gaussian(self) -> None:
        model = self.channel
        while type(model) is PathLoss:
            model = model.channel
        if model.varies or not model.gaussian:
            raise ValueError(
                "channel must have zero-mean Gaussian gains that are constant over a block, as "
                f"Rayleigh, Kronecker or a PathLoss of them; got {type(model).__name__}. "
                "A class of your own says so with gaussian = True."
            )

    def _factor(self, num_slots: int) -> Tensor:
        """F, `[T, waves]`."""
        raise NotImplementedError

    def mean_gain(self, num_users: int) -> Tensor:
        return self.channel.mean_gain(num_users)

    def correlate(self, num_slots: int) -> Tensor:
        factor = self._factor(num_slots)
        return factor @ factor.mH

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        self._check_gaussian()
        factor = self._factor(check_slots(shape))
        waves = (*shape[:-3], factor.shape[1], *shape[-2:])
        gains = self.channel(waves, generator=generator, split=split)
        if factor.is_complex() and not gains.is_complex():
            raise ValueError("channel must have complex gains, since a delay turns their phase")
        return (factor.to(gains.dtype).to(gains.device) @ gains.flatten(-2)).view(shape)


class Jakes(_Superposition):
    """A Gaussian channel, Rayleigh by default, whose users move through isotropic scatter.

    Every slot has the law of `channel`, and E[h[t]·conj(h[s])] follows J₀(2π·doppler·(t − s)).

    Args:
        doppler: The largest Doppler shift times the duration of a slot.

    >>> Jakes(doppler=0.1).slot_correlation(3)[0].real
    tensor([1.0000, 0.9037, 0.6425])
    """

    def __init__(self, channel: Channel | None = None, *, doppler: float = 0.01) -> None:
        super().__init__(channel)
        self.doppler = _check_doppler(doppler)

    def _factor(self, num_slots: int) -> Tensor:
        return jakes_factor(self.doppler, num_slots)


class TappedDelayLine(_Superposition):
    """Echoes that fade independently, seen on subcarriers: h[f] = Σ g[l]·exp(−2πj·f·delays[l]).

    Each tap g[l] is a draw of `channel`, Rayleigh by default, at its share of the power. The cyclic
    prefix is taken to cover the delays, and subcarriers do not leak into each other.

    Args:
        delays: Each tap's delay times the subcarrier spacing: d/64 for d samples of a 64-point FFT.
        powers_db: The power delay profile, which is scaled to a sum of 1. By default it is flat.
        num_subcarriers: The width of an OFDM grid, whose symbols the slots fill one after the
            other. By default all slots are subcarriers of one symbol.
        doppler: The largest Doppler shift times the duration of an OFDM symbol, as in `Jakes`.
    """

    def __init__(
        self,
        delays: Sequence[float],
        powers_db: Sequence[float] | None = None,
        channel: Channel | None = None,
        *,
        num_subcarriers: int | None = None,
        doppler: float = 0.0,
    ) -> None:
        super().__init__(channel)
        self.delays = check_numbers("delays", delays)
        if min(self.delays) < 0 or max(self.delays) >= 1:
            raise ValueError(
                f"delays must lie in [0, 1), got {delays!r:.60}; multiply seconds by the "
                "subcarrier spacing, or divide samples by the size of the FFT"
            )
        if 0 < max(self.delays) < 1e-4:
            log_once(
                logging.WARNING,
                f"delays of at most {max(self.delays):g} give nearly flat fading. If they are in "
                "seconds, multiply them by the subcarrier spacing.",
            )
        self.powers_db = None if powers_db is None else check_numbers("powers_db", powers_db)
        if self.powers_db is not None and len(self.powers_db) != len(self.delays):
            raise ValueError(
                f"powers_db must have one entry for each of the {len(self.delays)} delays, "
                f"got {len(self.powers_db)}"
            )
        if num_subcarriers is not None:
            num_subcarriers = check_count("num_subcarriers", num_subcarriers)
        self.num_subcarriers = num_subcarriers
        self.doppler = _check_doppler(doppler)

    def _factor(self, num_slots: int) -> Tensor:
        width = self.num_subcarriers or max(num_slots, 1)
        check_motion("doppler", self.doppler, num_slots, width)
        symbol, subcarrier = ofdm_grid(num_slots, width)
        in_time = jakes_factor(self.doppler, math.ceil(num_slots / width))
        size = 32 * num_slots * in_time.shape[1] * len(self.delays)
        check_memory(f"{len(self.delays)} taps over {num_slots} slots", size, "lower num_slots")
        powers_db = in_time.new_tensor(self.powers_db or [0] * len(self.delays))
        powers = (powers_db * math.log(10) / 10).softmax(0)
        in_frequency = delay_factor(in_time.new_tensor(self.delays), powers, subcarrier)
        return (in_time[symbol, :, None] * in_frequency[:, None]).flatten(1)


def _check_doppler(doppler: float) -> float:
    if check_number("doppler", doppler, 0.0) > 1:
        raise ValueError(
            f"doppler must be at most 1, got {doppler}; multiply a shift in Hz by the duration "
            "of a slot or an OFDM symbol"
        )
    return float(doppler)
