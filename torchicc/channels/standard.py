"""The models of 3GPP TR 38.901 on an OFDM grid, drawn by Sionna from our random streams."""

import contextlib
import functools
import importlib
import math
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number, check_option
from torchicc.channels.base import Channel, check_slots
from torchicc.channels.diagnostics import sample_correlation
from torchicc.channels.selective import check_motion, delay_factor, jakes_factor, ofdm_grid
from torchicc.limits import check_memory
from torchicc.streams import seed_from, stream

_SPEED_OF_LIGHT = 299_792_458.0
_SYMBOL_RATE = 14 / 15  # OFDM symbols per second and Hz of spacing, with the normal cyclic prefix
_PATHS = 24  # at most, for one gain
_RAYS = 20  # of each path
_CHUNK = 2**21  # rays that Sionna holds at once
_SIGHT_DOPPLER = 0.7  # a TDL's line of sight, as a share of the largest Doppler shift
_SURVEY = 4096  # users on which a correlation is measured
_LOCK = threading.RLock()  # Sionna has one generator for the whole process


@functools.cache
def _sionna() -> ModuleType:
    """`sionna.phy`, whose first import would otherwise reseed PyTorch."""
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())), torch.device("cpu"):
            return importlib.import_module("sionna.phy")
    except ImportError as error:
        raise ImportError(
            f"the 3GPP channels need Sionna ({error}); run pip install 'torchicc[sionna]'"
        ) from error


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[ModuleType]:
    """Sionna, drawing on the CPU from a stream of `seed`. Its own generator is then put back."""
    with _LOCK:
        phy = _sionna()
        generator = phy.config.torch_rng("cpu")
        before = generator.get_state()
        try:
            generator.set_state(stream(seed, "sionna").get_state())
            with torch.device("cpu"):
                yield phy
        finally:
            generator.set_state(before)


class _Paths(NamedTuple):
    """A channel impulse response, in Sionna's order of axes."""

    gains: Tensor
    """`[B, 1, N, K, 1, paths, symbols]`, of unit mean power."""
    delays: Tensor
    """`[B, 1, K, paths]`, in seconds."""


class _Standard(Channel):
    """Turns the paths of one of Sionna's models into a matrix for each slot of an OFDM grid."""

    varies = True

    def __init__(
        self,
        carrier_frequency: float,
        subcarrier_spacing: float,
        num_subcarriers: int,
        speed: float,
    ) -> None:
        super().__init__()
        self.carrier_frequency = check_number("carrier_frequency", carrier_frequency, 5e8, 1e11)
        self.subcarrier_spacing = check_number("subcarrier_spacing", subcarrier_spacing, 1e3, 1e8)
        self.num_subcarriers = check_count("num_subcarriers", num_subcarriers)
        self.speed = check_number("speed", speed, 0.0, 1e3)

    def _paths(
        self, phy: ModuleType, count: int, symbols: int, antennas: int, users: int, **options: str
    ) -> _Paths:
        """The paths of `count` blocks. `options` are Sionna's `precision` and `device`."""
        raise NotImplementedError

    def _respond(self, seed: int, shape: tuple[int, int, int, int], precision: str) -> Tensor:
        """Gains `[B, T, N, K]` on the CPU, drawn in chunks that bound Sionna's memory."""
        count, slots, antennas, users = shape
        options = {"precision": precision, "device": "cpu"}
        width = min(self.num_subcarriers, slots)
        symbols = math.ceil(slots / width)
        entries = users * (_PATHS * max(antennas * symbols * _RAYS, width) + 8 * users)
        check_memory(
            f"One block of {type(self).__name__}",
            64 * entries,
            "lower num_slots, num_antennas or num_users",
        )
        step = max(1, _CHUNK // entries)
        parts = []
        with _seeded(seed) as phy:
            frequencies = phy.channel.subcarrier_frequencies(
                width, self.subcarrier_spacing, **options
            )
            for start in range(0, count, step):
                size = min(step, count - start)
                paths = self._paths(phy, size, symbols, antennas, users, **options)
                grid = phy.channel.cir_to_ofdm_channel(frequencies, paths.gains, paths.delays)
                parts.append(grid.reshape(size, antennas, users, -1)[..., :slots].movedim(3, 1))
        return torch.cat(parts).contiguous()

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        if torch.compiler.is_compiling():  # in a graph, Sionna draws from the global generator
            return torch.compiler.disable(self.draw)(shape, generator, split)
        slots = check_slots(shape)
        dtype = torch.promote_types(self.like.dtype, torch.complex64)
        if 0 in shape or self.like.is_meta:
            return self.like.new_empty(shape, dtype=dtype)
        check_motion("speed", self.speed, slots, self.num_subcarriers)
        flat = math.prod(shape[:-3]), slots, shape[-2], shape[-1]
        precision = "double" if dtype == torch.complex128 else "single"
        h = self._respond(seed_from(generator), flat, precision)
        return h.to(self.like.device).view(shape)


class TDL(_Standard):
    """The tapped delay lines of TR 38.901, independent between users, with unit mean gain.

    Slots fill one OFDM symbol of `num_subcarriers` after the other. It needs the `sionna` extra.

    A symbol lasts 15/(14·`subcarrier_spacing`), as with the normal cyclic prefix. The subcarriers
    are centred on the carrier, and a block with fewer slots narrows the grid. Sionna draws on the
    CPU, and is needed from the first draw on, so a checkpoint loads without it.

    Args:
        profile: `A`, `B` or `C` have only scatter, which is independent between the antennas.
            `D` and `E` add a line of sight, which reaches all antennas in phase.
        delay_spread: The RMS delay spread in seconds.
        carrier_frequency: In Hz, as is `subcarrier_spacing`.
        speed: Of each user, in m/s.
    """

    def __init__(
        self,
        profile: str = "A",
        *,
        delay_spread: float = 100e-9,
        carrier_frequency: float = 3.5e9,
        subcarrier_spacing: float = 30e3,
        num_subcarriers: int = 12,
        speed: float = 0.0,
    ) -> None:
        super().__init__(carrier_frequency, subcarrier_spacing, num_subcarriers, speed)
        self.profile = check_option("profile", profile, tuple("ABCDE"))
        self.delay_spread = check_number("delay_spread", delay_spread, 0.0, 1e-4)

    def _model(self, phy: ModuleType, antennas: int, **options: str) -> Any:
        return phy.channel.tr38901.TDL(
            self.profile,
            self.delay_spread,
            self.carrier_frequency,
            los_angle_of_arrival=math.acos(_SIGHT_DOPPLER),
            min_speed=self.speed,
            num_rx_ant=antennas,
            **options,
        )

    def _paths(
        self, phy: ModuleType, count: int, symbols: int, antennas: int, users: int, **options: str
    ) -> _Paths:
        rate = _SYMBOL_RATE * self.subcarrier_spacing
        gains, delays = self._model(phy, antennas, **options)(count * users, symbols, rate)
        gains = gains.reshape(count, users, antennas, -1, symbols).transpose(1, 2)
        return _Paths(gains[:, None, :, :, None], delays.reshape(count, 1, users, -1))

    def correlate(self, num_slots: int) -> Tensor:
        """Jakes fading on each tap, and a line of sight at 0.7 of the largest Doppler shift."""
        with _seeded(0) as phy:
            model = self._model(phy, 1, precision="double", device="cpu")
        symbol, subcarrier = ofdm_grid(num_slots, self.num_subcarriers)
        shift = self.speed * self.carrier_frequency / _SPEED_OF_LIGHT
        doppler = shift / (_SYMBOL_RATE * self.subcarrier_spacing)
        sight_power = float(model.mean_power_los) if model.los else 0
        powers = model.mean_powers.clone()
        powers[0] -= sight_power
        taps = delay_factor(model.delays * self.subcarrier_spacing, powers, subcarrier)
        waves = jakes_factor(doppler, int(symbol[-1]) + 1)[symbol]
        ray = torch.exp(2j * math.pi * _SIGHT_DOPPLER * doppler * symbol.double())[:, None]
        return (taps @ taps.mH) * (waves @ waves.T) + sight_power * ray @ ray.mH


class UMi(_Standard):
    """The urban microcell of TR 38.901: each block drops the users anew in one sector.

    The base station has a horizontal line of vertical, omnidirectional antennas, half a wavelength
    apart. Power control is ideal over the whole band: each user's paths are scaled to a total
    power of 1, averaged over the antennas and the block. So the mean gain is 1, and a subcarrier
    still fades. Slots fill one OFDM symbol of `num_subcarriers` after the other. It needs the
    `sionna` extra. The grid is that of `TDL`.

    `slot_correlation` is the mean over the cell, not each user's own. It is measured once, on a
    fixed set of 4,096 users, which takes seconds. `PathLoss(loss_db, UMi())` makes users unequal.

    Args:
        carrier_frequency: In Hz, as is `subcarrier_spacing`.
        speed: Of each user, in m/s, in a random direction.
        indoor_probability: The share of the users that are indoors.
    """

    def __init__(
        self,
        *,
        carrier_frequency: float = 3.5e9,
        subcarrier_spacing: float = 30e3,
        num_subcarriers: int = 12,
        speed: float = 0.0,
        indoor_probability: float = 0.8,
    ) -> None:
        super().__init__(carrier_frequency, subcarrier_spacing, num_subcarriers, speed)
        self.indoor_probability = check_number("indoor_probability", indoor_probability, 0.0, 1.0)

    def _paths(
        self, phy: ModuleType, count: int, symbols: int, antennas: int, users: int, **options: str
    ) -> _Paths:
        models = phy.channel.tr38901
        carrier = self.carrier_frequency
        user = models.AntennaArray(1, 1, "single", "V", "omni", carrier, **options)
        station = models.AntennaArray(1, antennas, "single", "V", "omni", carrier, **options)
        losses = {"enable_pathloss": False, "enable_shadow_fading": False}
        model = models.UMi(carrier, "low", user, station, "uplink", **losses, **options)
        drop = phy.channel.gen_single_sector_topology(
            count,
            users,
            "umi",
            indoor_probability=self.indoor_probability,
            min_ut_velocity=self.speed,
            max_ut_velocity=self.speed,
            **options,
        )
        model.set_topology(*drop)
        gains, delays = model(symbols, _SYMBOL_RATE * self.subcarrier_spacing)
        power = gains.abs().square().sum(5, keepdim=True).mean((2, 6), keepdim=True)
        return _Paths(gains * power.rsqrt(), delays)

    def correlate(self, num_slots: int) -> Tensor:
        """Measured on a fixed drop of users, which no link sees."""
        settings = tuple((name, getattr(self, name)) for name in _UMI_SETTINGS)
        return _survey(settings, num_slots).clone()


_UMI_SETTINGS = UMi().argument_names()


@functools.lru_cache(maxsize=4)  # the systems of an experiment share one measurement
def _survey(settings: tuple[tuple[str, Any], ...], num_slots: int) -> Tensor:
    check_memory(f"Measuring {num_slots} slots", 64 * _SURVEY * num_slots, "lower num_slots")
    h = UMi(**dict(settings))._respond(0, (_SURVEY // 4, num_slots, 1, 4), "single")
    return sample_correlation(h)
