"""The stage that a link holds, between the users' values and the sums of their symbols."""

from typing import cast

import torch
from torch import Tensor, nn

from torchicc._core.call import cached_per_call
from torchicc._core.checks import batch_shape, check_finite, check_stage
from torchicc.aircomp.codes import tables
from torchicc.aircomp.codes.decoders import Decoder, PosteriorMean
from torchicc.aircomp.codes.maps import Bumps, Map, tabulate
from torchicc.aircomp.codes.sources import Source, even_source
from torchicc.aircomp.codes.task import Task, moments
from torchicc.stage import Stage


class FunctionCode(Stage):
    """Base of the function codes. The users `encode`, the channel adds, the receiver `decode`s.

    The link aligns the users, so a code sees sums = Σ_k x_k + noise. Both ends are told the
    variance of that noise for symbols of unit power. It counts thermal noise, misalignment, and
    errors of the estimate and the phase. A code keeps no task, so several links may share one.

    Any module with `encode` and `decode` serves too. A code must keep the power limit itself, and
    the link warns if it clearly does not.
    """

    def prepare(self, task: Task) -> None:
        """Refuse a task that does not suit, and make the weights whose shape depends on it."""

    def default_source(self) -> Source:
        """The values of a link that names none: uniform from 0 to 1."""
        return even_source(None, None)

    def values_per_block(self, task: Task) -> int:
        """V, the values of each user that share the T slots of a block."""
        return 1

    def encode(self, task: Task, values: Tensor, noise_var: Tensor) -> Tensor:
        """The complex symbols `[..., K, T]` of `values [..., K, V]`, of mean power at most 1.

        `noise_var [..., 1 or T]` is that of a complex sum.
        """
        raise TypeError(f"{type(self).__name__} must implement encode(task, values, noise_var)")

    def decode(self, task: Task, sums: Tensor, noise_var: Tensor) -> Tensor:
        """The estimates `[..., V, F]` of the function, from the complex `sums [..., T]`."""
        raise TypeError(f"{type(self).__name__} must implement decode(task, sums, noise_var)")


class MapCode(FunctionCode):
    """Each user sends the point x(s) of a map, and a decoder estimates f from Σ x(s_k) + noise.

    The map is tabulated on the task's knots, and is linear between them. It is centred and scaled
    to a mean power of 1, or less under a peak limit. Maps for each user share the scale of the
    strongest. The gradient passes through that scaling. The knots are the levels, or 65 values that
    gather where the function is sensitive.

    Args:
        encoder: A `Map`, by default `Bumps()`. Or any network from values `[n, 1]` to the real
            and imaginary parts of the slots, `[n, 2T]`, or `[K, n, 2T]` for a map per user.
        decoder: A `Decoder`, by default `PosteriorMean()`. Or any network from `[B, 2T + 1]` to
            `[B, F]`. Its input is the sums over √K, and log10 of the noise variance. Its output is
            the function, less its mean and over its deviation.
    """

    def __init__(self, encoder: nn.Module | None = None, decoder: nn.Module | None = None) -> None:
        super().__init__()
        self.encoder = Bumps() if encoder is None else check_stage("encoder", encoder, nn.Module)
        self.decoder: nn.Module = PosteriorMean()
        if decoder is not None:
            self.decoder = check_stage("decoder", decoder, nn.Module)

    def prepare(self, task: Task) -> None:
        if task.source.value_range is None:
            raise ValueError("a map needs real values; give value_range, num_levels or source")
        if isinstance(self.encoder, Map):
            self.encoder.prepare(task)

    def table(self, task: Task) -> Tensor:
        """The complex symbols that are sent at the knots, `[1 or K, n, T]`."""
        return _as_slots(self._table(task))

    def power(self, task: Task) -> Tensor:
        """The mean of |x|² for each map, `[1 or K]`. None is above 1."""
        return tables.mean_power(task, self._table(task))

    def peak(self, task: Task) -> Tensor:
        """The largest |x|² of any value and slot, for each map, `[1 or K]`."""
        return tables.slot_power(self._table(task)).amax((1, 2))

    def encode(self, task: Task, values: Tensor, noise_var: Tensor) -> Tensor:
        return _as_slots(tables.look_up(task, self._table(task), values[..., 0]))

    def decode(self, task: Task, sums: Tensor, noise_var: Tensor) -> Tensor:
        shape = batch_shape(sums=sums.shape, noise_var=noise_var.shape)
        noise_var = noise_var.expand(shape).reshape(-1, task.num_slots)
        parts = torch.view_as_real(sums.resolve_conj().expand(shape))
        parts = parts.reshape(-1, 2 * task.num_slots).to(task.dtype)
        if isinstance(self.decoder, Decoder):
            axis_noise = (noise_var / 2).repeat_interleave(2, -1).to(task.dtype)
            function = self.decoder(task, self._table(task), parts, axis_noise)
        else:
            function = self._decode_by_network(task, parts, noise_var)
        return function.reshape(*shape[:-1], 1, function.shape[-1])

    @cached_per_call
    def _table(self, task: Task) -> Tensor:
        table = check_finite("the encoder's symbols", tabulate(self.encoder, task))
        return tables.scaled_to_limits(task, table, together=True)

    def _decode_by_network(self, task: Task, sums: Tensor, noise_var: Tensor) -> Tensor:
        law = moments(task)
        level = noise_var.mean(-1, keepdim=True).clamp(1e-6, 1e6).log10()
        standard = self.decoder(torch.cat((sums / task.num_users**0.5, level.to(sums)), -1))
        if standard.shape != (len(sums), len(law.mean)):
            raise ValueError(
                f"the decoder must map [B, {sums.shape[1] + 1}] to [B, {len(law.mean)}]; with "
                f"B = {len(sums)} it gave {list(standard.shape)}"
            )
        return law.mean + law.variance.sqrt() * standard


def _as_slots(parts: Tensor) -> Tensor:
    return torch.complex(parts[..., ::2], parts[..., 1::2])


def as_function_code(code: nn.Module | None) -> FunctionCode:
    """A module with `encode` and `decode` as it is. Any other is the encoder of a `MapCode`."""
    if code is None:
        return MapCode()
    check_stage("function_code", code, nn.Module)
    if hasattr(code, "encode") and hasattr(code, "decode"):
        return cast(FunctionCode, code)
    return MapCode(code)
