"""Keeping each block's gradient from growing without bound through many iterations."""

from typing import Any

import torch
from torch import Tensor

TINY = 1e-36


class _Clip(torch.autograd.Function):
    """The identity. The gradient of `budget [B]` hands each block's largest energy backwards."""

    generate_vmap_rule = True

    @staticmethod
    def forward(factor: float, axis: int, budget: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.clone() for tensor in (budget, *state))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.factor, ctx.axis = inputs[:2]

    @staticmethod
    def backward(ctx: Any, budget: Tensor, *state: Tensor) -> tuple[Tensor | None, ...]:
        rows = [tensor.movedim(ctx.axis, -1) for tensor in state]
        energy = torch.stack([row.square().flatten(0, -2).sum(0) for row in rows]).sum(0)
        budget = torch.where(budget > 0, budget, ctx.factor**2 * energy)
        share = ((budget + TINY) / (torch.maximum(energy, budget) + TINY)).sqrt()
        return None, None, budget, *((row * share).movedim(-1, ctx.axis) for row in rows)


class _ClipWithTangents(_Clip):
    """The same in forward mode, which `torch.compile` cannot trace."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        return tangents[2:]


class Clipper:
    """Passes on the state between the iterations of one call, and limits its gradient.

    In each block, the norm of that gradient is cut to `factor` times what it was at the last
    iteration. So the rule depends neither on the scale of the loss nor on the other blocks.

    Args:
        factor: With 0, nothing is cut.
        axis: The state's axis of blocks.
    """

    def __init__(self, factor: float, axis: int) -> None:
        self.factor, self.axis = factor, axis
        self.budget: Tensor | None = None

    def __call__(self, *state: Tensor) -> tuple[Tensor, ...]:
        if not (self.factor and torch.is_grad_enabled()):
            return state
        compiling = torch.compiler.is_compiling()
        if compiling and not any(tensor.requires_grad for tensor in state):
            return state  # there the trace would miscount the arguments of `_Clip`
        if self.budget is None:
            self.budget = state[0].new_zeros(state[0].shape[self.axis])
        clip = _Clip if compiling else _ClipWithTangents
        self.budget, *passed = clip.apply(self.factor, self.axis, self.budget, *state)
        return tuple(passed)
