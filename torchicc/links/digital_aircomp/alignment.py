"""The multiple-access channel that remains when each user inverts its own gain."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_count, check_number, check_option
from torchicc._core.tensors import energy, has_values
from torchicc.channels import Channel, Kronecker, PathLoss, Rayleigh, Rician
from torchicc.stage import Stage
from torchicc.streams import normal, stream, uniform

_DEFAULT_LIMIT_DB = 20.0
_DRAWS = 2**21
_FEWEST_BLOCKS = 64
_NODES = 2**16
_LARGEST_K_FACTOR = 1e5  # the nodes resolve a Rician density up to this K-factor
_TOLERANCE = 0.01


class Alignment(NamedTuple):
    """The randomness of the channel in B blocks."""

    noise: Tensor  # real, with the variance that a signal of unit power meets, [B, n]
    noise_var: Tensor  # that variance, [B]
    phase: Tensor  # in radians, [B, K]
    active: Tensor  # whether the user could invert its gain, [B, K]


class AlignedChannel(Stage):
    """Adds the users' real signals, after each has inverted its gain to one receive antenna.

    By default the inversion is ideal. Gains and phase errors are constant over a block.

    Args:
        dimension: D, the symbols in a channel use: 1 in phase, or 2 in phase and quadrature.
        max_phase_deg: Θ. Each user's signal turns by an angle uniform in ±Θ.
        fading: The gains h, if they fade. The SNR then counts the mean power that the inversion
            costs the user who spends most. That is exact for Rayleigh and Rician gains, with or
            without path loss, and otherwise measured on two million draws. A warning says if rare
            deep fades leave that measurement uncertain by more than 1%.
        power_limit_db: Under fading, a user stays silent in a block where 1/|h|² is above this.
    """

    like: Tensor

    def __init__(
        self,
        dimension: int = 1,
        *,
        max_phase_deg: float = 0.0,
        fading: Channel | None = None,
        power_limit_db: float = _DEFAULT_LIMIT_DB,
    ) -> None:
        super().__init__()
        if check_count("dimension", dimension) > 2:
            raise ValueError(f"dimension must be 1 or 2, got {dimension}")
        if fading is not None and (not isinstance(fading, Channel) or fading.varies):
            raise TypeError(
                "fading must be None or a channel that is constant over a block, such as "
                f"Rayleigh(); got {type(fading).__name__}"
            )
        self.dimension = dimension
        self.fading = fading
        self.max_phase = math.radians(check_number("max_phase_deg", max_phase_deg, 0.0, 180.0))
        self.power_limit_db = check_number("power_limit_db", power_limit_db, -200.0, 200.0)
        if fading is None and power_limit_db != _DEFAULT_LIMIT_DB:
            warnings.warn("power_limit_db has no effect without fading; set both", stacklevel=2)
        self._costs: dict[tuple[object, ...], float] = {}
        self.register_buffer("like", torch.empty(0), persistent=False)  # follows .to()

    @property
    def phase_moments(self) -> tuple[float, float]:
        """E[cos θ] and E[cos² θ] of a user's phase error θ."""
        return _sinc(self.max_phase), (1 + _sinc(2 * self.max_phase)) / 2

    @property
    def distortion(self) -> float:
        """The mean squared error that the phase adds to one user's signal of unit power."""
        mean_cos, mean_cos_squared = self.phase_moments
        received_power = 1 if self.dimension == 2 else mean_cos_squared
        return max(0.0, 1 - 2 * mean_cos + received_power)

    @property
    def _limit(self) -> float:
        return float(10 ** (self.power_limit_db / 10))

    def _active(
        self, blocks: int, num_users: int, generator: torch.Generator | None, split: str
    ) -> Tensor:
        """Whether each user can invert its gain, `[B, K]`."""
        if self.fading is None:
            return self.like.new_ones(blocks, num_users, dtype=torch.bool)
        h = self.fading((blocks, 1, num_users), generator=generator, split=split)
        return inversion_power(h[:, 0], self._limit) > 0

    def inversion_cost(self, num_users: int, split: str = "test") -> float:
        """The mean transmit power per unit of received power, of the user who spends most.

        Blocks in which it is silent count too.
        """
        if self.fading is None or self.like.is_meta:
            return 1.0
        key = num_users, split, self.power_limit_db, self.fading, repr(self.fading)
        if key not in self._costs:
            cost = mean_cost(self.fading, check_count("num_users", num_users), self._limit, split)
            if cost == 0:
                raise ValueError(
                    f"no user can invert within power_limit_db={self.power_limit_db:g}"
                )
            self._costs[key] = cost
        return self._costs[key]

    def draw(
        self,
        snr_db: Tensor,
        num_users: int,
        length: int,
        *,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Alignment:
        """A block of `length` real symbols for each entry of `snr_db [B]`."""
        blocks = len(snr_db)
        like = self.like.to(snr_db.device)
        cost = self.inversion_cost(num_users, check_option("split", split, ("train", "test")))
        noise_var = 10 ** (-snr_db / 10) * cost
        if has_values(noise_var) and not noise_var.isfinite().all():
            raise ValueError(f"snr_db must leave the noise finite, got {snr_db.min().item()}")
        noise = normal((blocks, length), like, generator=generator, real=True)
        phase = (2 * uniform((blocks, num_users), like, generator=generator) - 1) * self.max_phase
        active = self._active(blocks, num_users, generator, split).to(like.device)
        return Alignment(noise * noise_var.sqrt()[:, None], noise_var, phase, active)

    def forward(self, x: Tensor, power: Tensor, draw: Alignment) -> tuple[Tensor, Tensor]:
        """The received `[B, n]` for signals `x [B, K, n]` of mean `power [B]`, and its variance.

        The variance `[B]` is that of the noise plus the mean distortion by the phase errors.
        """
        length = x.shape[-1]
        active = draw.active.to(x.dtype)
        y = ((active * draw.phase.cos())[..., None] * x).sum(1)
        if self.dimension == 2 and self.max_phase:
            leak = ((active * draw.phase.sin())[..., None] * x).sum(1)
            y = y + _times_j(leak)
        y = y + power.sqrt()[:, None] * draw.noise[:, :length]
        return y, power * (draw.noise_var + self.distortion * active.sum(1))


def _sinc(x: float) -> float:
    """sin(x)/x, the mean cosine of an angle uniform in ±x."""
    return math.sin(x) / x if x else 1.0


def _times_j(x: Tensor) -> Tensor:
    """Turn `x [B, n]` by 90°, read as pairs of an in-phase and a quadrature symbol."""
    length = x.shape[1]
    pairs = nn.functional.pad(x, (0, length % 2)).unflatten(1, (-1, 2))
    in_phase, quadrature = pairs.unbind(2)
    return torch.stack((-quadrature, in_phase), 2).flatten(1)[:, :length]


def inversion_power(h: Tensor, limit: float) -> Tensor:
    """1/|h|² where that is within `limit`, and else 0."""
    power = 1 / energy(h)
    return power.where(power <= limit, 0.0)


def mean_cost(fading: Channel, num_users: int, limit: float, split: str) -> float:
    """The mean of `inversion_power` for the user who spends most."""
    small_scale = fading
    path_gains = [1.0]
    if type(fading) is PathLoss:
        small_scale = fading.channel
        path_gains = [10 ** (-loss / 10) for loss in set(fading.loss_db)]
    k_factor = small_scale.k_factor if type(small_scale) is Rician else 0.0
    if type(small_scale) not in (Rayleigh, Kronecker, Rician) or k_factor > _LARGEST_K_FACTOR:
        return measured_cost(fading, num_users, limit, split)
    costs = [rician_cost(k_factor, limit * gain) / gain for gain in path_gains if gain > 0]
    return max(costs, default=0.0)


def rician_cost(k_factor: float, limit: float) -> float:
    """∫ f(x)/x dx from 1/limit, for the density f of |h|². Rayleigh fading gives E₁(1/limit)."""
    start = -math.log(limit)
    if start > math.log(50):  # a gain so strong has a probability below 1e-21
        return 0.0
    log_x = torch.linspace(start, math.log(100), _NODES, dtype=torch.float64, device="cpu")
    radius = ((k_factor + 1) * log_x.exp()).sqrt()
    line_of_sight = math.sqrt(k_factor)
    gaussian = (k_factor + 1) * (-((radius - line_of_sight) ** 2)).exp()
    density = gaussian * torch.special.i0e(2 * line_of_sight * radius)
    return torch.trapezoid(density, log_x).item()


def measured_cost(fading: Channel, num_users: int, limit: float, split: str) -> float:
    """`mean_cost` from two million draws. It warns if rare deep fades leave it uncertain."""
    blocks = max(_DRAWS // num_users, _FEWEST_BLOCKS)
    h = fading((blocks, 1, num_users), generator=stream(0, "inversion"), split=split)
    power = inversion_power(h[:, 0], limit).double()
    means = power.mean(0)
    errors = power.std(0) / math.sqrt(blocks)
    # The largest of many equal means is too large by chance, so equal users are pooled.
    unequal = (means - power.mean()).abs().max() > 6 * errors.square().mean().sqrt()
    samples = power[:, means.argmax()] if unequal else power.mean(1)
    cost = samples.mean().item()
    error = samples.std().item() / math.sqrt(blocks)
    if error > _TOLERANCE * cost:
        warnings.warn(
            f"the SNR axis is uncertain: rare deep fades of {type(fading).__name__} decide the "
            f"power of the inversion, which was measured as {cost:.3g} ± {error:.2g} and may be "
            "well above that; lower power_limit_db",
            stacklevel=2,
        )
    return cost
