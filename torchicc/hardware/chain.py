"""A chain of any modules: running it from a seed, and measuring it as a gain plus distortion."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchicc._core.checks import check_call, takes_argument, uncompiled
from torchicc._core.overrides import is_ours
from torchicc._core.tensors import energy
from torchicc.hardware.analog import Rapp
from torchicc.hardware.converter import ADC
from torchicc.hardware.rotations import Rotation
from torchicc.streams import default_stream, normal, stream

Modules = nn.Module | Sequence[nn.Module] | None
"""What a link takes as a chain."""

_SWEEP_SAMPLES = 2**15  # of a probe that is run at many powers


class Response(NamedTuple):
    """What a chain makes of its input, in the mean. Both are ratios to the input."""

    gain: Tensor
    """Bussgang's: the complex factor that explains the most of the output."""
    power: Tensor

    @property
    def distortion(self) -> Tensor:
        """The power that the gain leaves unexplained."""
        return (self.power - energy(self.gain)).clamp_min(0)


def measure(x: Tensor, output: Tensor) -> Response:
    """The response `[..., R]` of each row of a probe `x [..., B, R, T]`."""
    power = energy(x).mean((-3, -1)).clamp_min(torch.finfo(x.dtype).tiny)
    return Response(
        (output * x.conj()).mean((-3, -1)) / power, energy(output).mean((-3, -1)) / power
    )


def in_phase(x: Tensor, output: Tensor, slots: Tensor | slice) -> Tensor:
    """`output [..., B, R, T]` without the random phase of each block, as these `slots` show it.

    A receiver that estimates its channel takes such a phase as a part of that.
    """
    match = (output * x.conj())[..., slots].detach().sum(-1, keepdim=True)
    return output * torch.exp(1j * (match.mean(-3, keepdim=True).angle() - match.angle()))


def as_module(name: str, chain: Modules) -> nn.Module | None:
    """The checked chain as one module, or None if it is empty."""
    if chain is None:
        return None
    if isinstance(chain, list | tuple | nn.ModuleList):
        modules = [as_module(name, module) for module in chain]
        present = [module for module in modules if module is not None]
        return nn.Sequential(*present) if present else None
    if isinstance(chain, type):
        raise TypeError(f"{name} must be a module, got the class {chain.__name__}; call it")
    if not isinstance(chain, nn.Module):
        raise TypeError(f"{name} must be an nn.Module or a list of them, got {chain!r:.40}")
    check_call(name, chain, "x")
    return chain


def _stages_of(module: nn.Module | None) -> Iterator[nn.Module]:
    if type(module) is nn.Sequential:
        for stage in module:
            yield from _stages_of(stage)
    elif module is not None:
        yield module


class Chain(NamedTuple):
    """The stages at one end of a link. It is no module, since the link holds them."""

    name: str
    stages: tuple[nn.Module, ...]
    fixed_power: Tensor | None = None
    """The mean |x|², `[R, 1]`, for which a converter is set if it has no gain control."""

    @classmethod
    def of(cls, name: str, module: nn.Module | None) -> "Chain":
        """The stages of `module`, with any `nn.Sequential` taken apart."""
        return cls(name, tuple(_stages_of(module)))

    def rotations(self) -> "Chain":
        """The stages that only turn the samples."""
        return self._replace(stages=tuple(s for s in self.stages if isinstance(s, Rotation)))

    def without_rotations(self) -> "Chain":
        """The other stages."""
        return self._replace(stages=tuple(s for s in self.stages if not isinstance(s, Rotation)))

    def before(self, index: int) -> "Chain":
        """The stages before this one."""
        return self._replace(stages=self.stages[:index])

    @property
    def converter(self) -> ADC | None:
        """The last stage, if that is a converter."""
        last = uncompiled(self.stages[-1]) if self.stages else None
        return last if isinstance(last, ADC) else None

    @property
    def is_memoryless(self) -> bool:
        """Whether each stage says that a sample's output follows from that sample alone."""
        return all(getattr(stage, "memoryless", False) for stage in self.stages)

    def saturation_power(self) -> float | None:
        """That of the amplifier, if the SNR is to count it."""
        stages = [uncompiled(stage) for stage in self.without_rotations().stages]
        counted = [stage for stage in stages if isinstance(stage, Rapp) and stage.counts_saturation]
        if not counted:
            return None
        if counted[0] is not stages[-1] or len(counted) > 1:
            raise ValueError(
                "only offsets and phase noise may follow an amplifier whose saturation the SNR "
                "counts, since other stages change its power; put it last, or count its output"
            )
        return counted[0].saturation_power

    def mean_rotation(self, num_slots: int, like: Tensor) -> Tensor:
        """E exp(jθ_t) of all rotations together, `[T]`."""
        mean = like.real.new_ones(num_slots)
        for stage in self.stages:
            if isinstance(stage, Rotation):
                mean = mean * stage.mean(num_slots, like)
        return mean

    def row_correlation(self, num_slots: int, like: Tensor) -> Tensor:
        """E exp(j(θ_t − θ'_t)) of all rotations together, between two rows, `[T]`."""
        correlation = like.real.new_ones(num_slots)
        for stage in self.stages:
            if isinstance(stage, Rotation) and not stage.turns_rows_alike():
                correlation = correlation * stage.mean(num_slots, like).square()
        return correlation

    def rotation_correlation(self, num_slots: int, like: Tensor) -> Tensor:
        """E exp(j(θ_t − θ_s)) of all rotations together, `[T, T]`."""
        correlation = like.real.new_ones(num_slots, num_slots)
        for stage in self.stages:
            if isinstance(stage, Rotation):
                correlation = correlation * stage.correlation(num_slots, like)
        return correlation

    def run(self, x: Tensor, seed: int, power: Tensor | None = None) -> Tensor:
        """Pass `x [..., R, T]` through the stages. `seed` decides all that they draw.

        A stage draws by its class and not by its place, so chains that differ in other stages
        share its draws.

        Args:
            power: The mean |x|², `[..., R or 1, 1]`, from which a converter's gain is set.
        """
        if torch.compiler.is_compiling():  # a graph would not keep to the seeds
            return torch.compiler.disable(Chain.run)(self, x, seed, power)
        if self.fixed_power is not None:
            power = self.fixed_power
        count: Counter[str] = Counter()
        for index, stage in enumerate(self.stages):
            kind = type(uncompiled(stage)).__name__
            count[kind] += 1
            options: dict[str, object] = {}
            if takes_argument(stage, "generator"):
                options["generator"] = torch.default_generator
            if isinstance(uncompiled(stage), ADC) and power is not None:
                options["power"] = power * self.before(index).gaussian_response(x, power).power
            if not is_ours(type(stage)):  # it may write to its input, which the link still needs
                x = x.clone()
            with default_stream(seed, f"{self.name}/{kind}", step=count[kind]):
                x = self._check_output(stage(x, **options), x, kind)
        return x

    def gaussian_response(self, like: Tensor, power: Tensor, *, pilots: bool = False) -> Response:
        """`response` to Gaussian rows like those of `like [..., R, T]`."""
        if not self.without_rotations().stages:
            return Response(torch.ones_like(power), torch.ones_like(power))
        blocks = math.ceil(_SWEEP_SAMPLES / math.prod(like.shape[-2:]))
        probe = normal((blocks, *like.shape[-2:]), like, generator=stream(0, "probe"))
        return self.response(probe, power, pilots=pilots)

    def response(self, probe: Tensor, power: Tensor, *, pilots: bool = False) -> Response:
        """Without the rotations, to a `probe [B, R, T]` at `power [..., R or 1, 1]` times its own.

        It has the shape `[..., R, 1]`, and is measured at the nearest whole dB. With `pilots`, a
        phase that holds for a block is no distortion.
        """
        if torch.compiler.is_compiling():  # the levels depend on the values
            return torch.compiler.disable(Chain.response)(self, probe, power, pilots=pilots)
        rows, slots = probe.shape[-2:]
        probe = probe[: math.ceil(_SWEEP_SAMPLES / (rows * slots))]
        decibels = (10 * power.detach().clamp_min(torch.finfo(power.dtype).tiny).log10()).round()
        if decibels.is_meta:
            levels, level_index = decibels.flatten()[:1], torch.zeros_like(decibels).long()
        else:
            levels, level_index = decibels.unique(return_inverse=True)
        level_power = (10 ** (levels / 10)).repeat_interleave(len(probe))[:, None, None]
        x = level_power.sqrt() * probe.repeat(len(levels), 1, 1)
        output = self.without_rotations().run(x, 0, level_power)
        shape = len(levels), *probe.shape
        x, output = x.view(shape), output.reshape(shape)
        table = measure(x, in_phase(x, output, slice(None)) if pilots else output)
        row = torch.arange(rows, device=probe.device)[:, None]
        return Response(table.gain[level_index, row], table.power[level_index, row])

    def _check_output(self, output: object, x: Tensor, kind: str) -> Tensor:
        if isinstance(output, Tensor) and output.is_complex() and output.shape == x.shape:
            return output.to(x.dtype)
        description = type(output).__name__
        if isinstance(output, Tensor):
            description = f"{output.dtype} {list(output.shape)}"
        raise ValueError(
            f"{kind} in {self.name} must return a complex tensor of its input's shape, "
            f"{list(x.shape)}; got {description}"
        )
