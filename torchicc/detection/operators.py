"""Kernels as operators of `torch.library`, with gradients."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from torchicc._core.tensors import real_dtype
from torchicc.execution import is_transformed

_LIBRARY = torch.library.Library("torchicc", "FRAGMENT")


def _is_watched(tensors: Sequence[Tensor]) -> bool:
    """Whether a compiler, a dispatch mode or a subclass of `Tensor` must see the operator."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack():
        return True
    return any(type(x) not in (Tensor, nn.Parameter) for x in tensors)


class Operator:
    """`torchicc::NAME`, and `torchicc::NAME_adjoint` for its backward pass.

    Both are the functions of those names in a kernel's module. The adjoint takes the gradient of
    each output (None if there is none), which gradients are wanted, and the inputs. So only the
    inputs are kept for the backward pass. Where that pass is itself differentiated or mapped, it
    goes through the definition instead. Where nothing traces a call, it goes straight to the
    kernel, since the dispatcher takes as long as a small batch does.

    Args:
        schema: As for `torch.library.define`, with the tensors first.
        module: The kernel's module under `torchicc.kernels.detection`, imported at the first call.
        definition: The same function as tensor ops.
        empty: Gives outputs of the right shapes, for tracing.
        wide: The places of the inputs that are always in double precision.
    """

    def __init__(
        self,
        schema: str,
        module: str,
        definition: Callable[..., Any],
        empty: Callable[..., Any],
        wide: Sequence[int] = (),
    ) -> None:
        name, (inputs, outputs) = schema.split("(")[0], schema.split("(", 1)[1].split(") -> ")
        self.name, self.module, self.definition, self.wide = name, module, definition, wide
        self.tensors, self.outputs = inputs.count("Tensor"), outputs.count("Tensor")
        given = "".join(f"Tensor? d_{index}, " for index in range(self.outputs))
        _LIBRARY.define(schema)
        _LIBRARY.define(f"{name}_adjoint({given}bool[] wants, {inputs}) -> Tensor[]")
        _LIBRARY.impl(name, self._forward, "CPU")
        _LIBRARY.impl(f"{name}_adjoint", self._adjoint, "CPU")
        torch.library.register_fake(f"torchicc::{name}", empty, lib=_LIBRARY)
        torch.library.register_fake(f"torchicc::{name}_adjoint", self._empty_adjoint, lib=_LIBRARY)
        torch.library.register_autograd(
            f"torchicc::{name}", self._backward, setup_context=self._keep, lib=_LIBRARY
        )
        self.forward = getattr(torch.ops.torchicc, name).default
        self.adjoint = getattr(torch.ops.torchicc, f"{name}_adjoint").default

        def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
            """A plain function, since compiled autograd cannot trace a method."""
            return self._backward(ctx, *gradients)

        steps = {"forward": self._keep_and_run, "backward": backward}
        self.direct: Any = type(name, (Function,), {k: staticmethod(f) for k, f in steps.items()})

    def __call__(self, *inputs: Any, borrowed: int = 0) -> Any:
        """The first `borrowed` inputs may be a user's own tensors. The backward pass gets copies,
        so the user may overwrite them, or have made them in inference mode."""
        tensors = inputs[: self.tensors]
        gradient = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        if gradient:
            inputs = *(x.clone() for x in inputs[:borrowed]), *inputs[borrowed:]
        if _is_watched(tensors):
            return self.forward(*inputs)
        return self.direct.apply(*inputs) if gradient else self._forward(*inputs)

    def _keep_and_run(self, ctx: Any, *inputs: Any) -> Any:
        self._keep(ctx, inputs, None)
        return self._forward(*inputs)

    def _kernel(self, name: str, *arguments: Any) -> Any:
        module = importlib.import_module(f"torchicc.kernels.detection.{self.module}")
        return getattr(module, name)(*arguments)

    def _forward(self, *inputs: Any) -> Any:
        """A kernel reads raw memory, so it cannot be left to notice another precision."""
        real = real_dtype(inputs[0])
        for index, x in enumerate(inputs[: self.tensors]):
            if real_dtype(x) != (needed := torch.float64 if index in self.wide else real):
                raise TypeError(
                    f"input {index} of torchicc::{self.name} must be {needed}, got {x.dtype}"
                )
        return self._kernel(self.name, *inputs)

    def _adjoint(self, *arguments: Any) -> list[Tensor]:
        found, wants = self._kernel(f"{self.name}_adjoint", *arguments), arguments[self.outputs]
        return [gradient for gradient, want in zip(found, wants, strict=True) if want]

    def _empty_adjoint(self, *arguments: Any) -> list[Tensor]:
        wants, *inputs = arguments[self.outputs :]
        return [x.new_empty(x.shape) for x, want in zip(inputs, wants, strict=False) if want]

    def _keep(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.save_for_backward(*inputs[: self.tensors])
        ctx.options = inputs[self.tensors :]
        ctx.set_materialize_grads(False)

    def _backward(self, ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        wants, inputs = ctx.needs_input_grad, (*ctx.saved_tensors, *ctx.options)
        if not (present := [gradient for gradient in given if gradient is not None]):
            return (None,) * len(wants)
        if torch.is_grad_enabled() or is_transformed(present):
            found = iter(self._defined_adjoint(given, wants, inputs))
        else:
            adjoint = self.adjoint if _is_watched(present) else self._adjoint
            found = iter(adjoint(*given, wants[: self.tensors], *inputs))
        return tuple(next(found) if want else None for want in wants)

    def _defined_adjoint(
        self, given: Sequence[Tensor | None], wants: Sequence[bool], inputs: Sequence[Any]
    ) -> tuple[Tensor, ...]:
        again = torch.is_grad_enabled()
        with torch.enable_grad(), torch.autocast("cpu", enabled=False):
            # One input may follow from another. Through views, that path is not counted twice.
            inputs = [x.view_as(x) if want else x for x, want in zip(inputs, wants, strict=True)]
            outputs = self.definition(*inputs)
            pairs = zip(outputs if self.outputs > 1 else [outputs], given, strict=True)
            used = {
                x: gradient for x, gradient in pairs if gradient is not None and x.requires_grad
            }
            sources = [x for x, want in zip(inputs, wants, strict=True) if want]
            return torch.autograd.grad(
                list(used), sources, list(used.values()), create_graph=again, materialize_grads=True
            )
