"""Analog AirComp on the channel, energy and channel uses of the digital scheme."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.call import one_call
from torchicc._core.checks import check_count
from torchicc.limits import check_memory
from torchicc.links.digital_aircomp.alignment import AlignedChannel
from torchicc.links.digital_aircomp.blocks import DitheredDraw
from torchicc.links.digital_aircomp.sums import AlignedSumLink, SumDraw
from torchicc.links.scoring import Outcome, score_function

_LONGEST_BLOCK = 2**24
_VALUE_POWER = 1 / 3  # of a value uniform in [−1, 1]


class AnalogSum(NamedTuple):
    """What the analog receiver makes of each block."""

    function: Tensor
    """The unbiased estimate of the active users' sum, `[..., values_per_block]`."""
    lmmse: Tensor
    """The linear estimate of least squared error, for independent values uniform in [−1, 1]."""
    variance: Tensor
    """Of the error in `function`, `[...]`. Its share from phase errors is for such values too."""
    valid: Tensor
    """Whether the block holds all users, `[...]`."""


class AnalogAirComp(AlignedSumLink):
    """The repetition baseline of `DigitalAirComp`: uncoded sums on its channel. Reports `mse`.

    Each value is sent as an amplitude, repeated to fill the block.
    The defaults match `DigitalAirComp()`: 108 values in 1296 real symbols. `send` gives the
    unbiased estimate. As a link it knows that its values are uniform in [−1, 1], and takes the
    LMMSE estimate.

    >>> AnalogAirComp().send(torch.tensor([[0.25], [0.5]]), snr_db=60).total.round(decimals=2)
    tensor([0.7500])
    """

    def __init__(
        self,
        num_users: int = 2,
        *,
        values_per_block: int = 108,
        block_length: int = 1296,
        channel: AlignedChannel | None = None,
    ) -> None:
        super().__init__(num_users, channel)
        self.values_per_block = check_count("values_per_block", values_per_block, 1, _LONGEST_BLOCK)
        self.block_length = check_count(
            "block_length", block_length, values_per_block, _LONGEST_BLOCK
        )
        check_memory("one block", 32 * self._footprint, "use fewer users or a shorter block_length")

    @property
    def _copies(self) -> int:
        return self.block_length // self.values_per_block

    @property
    def _amplitude(self) -> float:
        """Symbols that no copy fills stay silent, and their energy goes to the others."""
        return math.sqrt(self.block_length / (self._copies * self.values_per_block * _VALUE_POWER))

    @property
    def _phase_variance(self) -> float:
        """What one user's phase error adds to the mean of a unit-power value's copies.

        All copies turn alike. Only the leak at D = 2 can average out, where an odd number of
        values gives each one two neighbours in turn.
        """
        mean_cos, mean_cos_squared = self.channel.phase_moments
        gain_variance = max(0.0, mean_cos_squared - mean_cos**2)
        if self.channel.dimension == 1 or self.values_per_block == 1:
            return gain_variance
        share = 0.0  # of a value's copies, those beside its second neighbour
        if self.values_per_block % 2:
            share = self._copies // 2 / self._copies
        leak = share**2 + (1 - share) ** 2
        return gain_variance + leak * (1 - mean_cos_squared)

    def transmit(self, values: Tensor) -> Tensor:
        """The real signals `[..., K, block_length]` of `values [..., K, values_per_block]`.

        The map is linear, and gives unit power to values of power 1/3, as uniform ones in [−1, 1]
        have. `send` measures the power instead.
        """
        values = self._check_blocks(values)
        values = values.to(torch.promote_types(values.dtype, self._like.dtype))
        x = (self._amplitude * values).tile(self._copies)
        return nn.functional.pad(x, (0, self.block_length - x.shape[-1]))

    def receive(
        self, y: Tensor, noise_var: float | Tensor, *, active: Tensor | None = None
    ) -> AnalogSum:
        """The sums in `y [..., block_length]`, the users' signals added up with real noise.

        The receiver allows for the phase errors of the link's `channel`, if that has any. It
        divides by their mean gain sin(Θ)/Θ, and `lmmse` counts the remaining distortion as noise.
        Gradients pass through this call and through `transmit`.

        Args:
            noise_var: Of one real sample, a float or `[...]`.
            active: Who transmitted, `[..., K]`; all by default.
        """
        y, noise_var, active = self._check_received(y, self.block_length, noise_var, active)
        gain, _ = self.channel.phase_moments
        sum_power = active.sum(-1).to(y.dtype) * _VALUE_POWER
        copies = y[..., : self._copies * self.values_per_block].unflatten(-1, (self._copies, -1))
        mean = copies.mean(-2) / self._amplitude  # gain·sum + error
        error_var = noise_var / (self._copies * self._amplitude**2)
        error_var = error_var + sum_power * self._phase_variance
        total_power = (gain**2 * sum_power + error_var).where(sum_power > 0, 1.0)
        lmmse_weight = gain * sum_power / total_power
        return AnalogSum(
            function=mean / gain,
            lmmse=lmmse_weight[..., None] * mean,
            variance=error_var / gain**2,
            valid=active.all(-1),
        )

    @one_call
    def _run(self, draw: SumDraw | DitheredDraw) -> Outcome:
        alignment = draw.alignment
        x = self.transmit(draw.values)
        y, _ = self.channel(x, x.new_ones(len(x)), alignment)
        out = self.receive(y, alignment.noise_var, active=alignment.active)
        return score_function(out.lmmse, draw.values.sum(1), False)

    def _transmit_blocks(self, blocks: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.transmit(blocks)

    def _receive_blocks(
        self, y: Tensor, noise_var: Tensor, active: Tensor, real: bool
    ) -> tuple[Tensor, Tensor]:
        if self.channel.max_phase == math.pi:
            raise ValueError("max_phase_deg must be below 180, where no unbiased sum exists")
        out = self.receive(y, noise_var, active=active)
        return out.function, torch.zeros_like(out.valid)
