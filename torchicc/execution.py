"""How a module runs: as tensor ops, compiled, with checkpointing, or as a fused kernel."""

import contextvars
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchicc._core.checks import check_option
from torchicc._core.tensors import real_dtype
from torchicc.limits import check_memory
from torchicc.stage import Stage

__all__ = ["Accelerated", "configure"]

BACKENDS = ("auto", "tensor", "kernel")
_CHUNK = {"cpu": 2**19}  # entries of a chunk's largest tensor
_DEVICE_CHUNK = 2**26

M = TypeVar("M", bound=nn.Module)
R = TypeVar("R")
T = TypeVar("T", bound=type)
F = TypeVar("F", bound=Callable[..., object])

_CALLER_COMPILES = contextvars.ContextVar("caller_compiles", default=False)


class Accelerated(Stage):
    """A module with a hot loop. `configure` sets its switches, which are not saved with it."""

    backend = "auto"
    compiled = False
    checkpointing = False

    def takes_kernel(self, *inputs: Tensor | None, adjoint: bool = False) -> bool:
        """Whether this call runs as a fused kernel, which needs the CPU.

        Args:
            adjoint: The kernel is an operator with a backward pass. Any other serves only calls
                that need no gradient and are not traced.
        """
        if self.backend == "tensor" or torch.jit.is_tracing():
            return False
        if torch.compiler.is_compiling():
            portable = torch.compiler.is_exporting() and self.backend == "auto"
            if portable or not adjoint:
                return False
        tensors = [tensor for tensor in (*inputs, *self.parameters()) if tensor is not None]
        needs_grad = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        possible = all(tensor.is_cpu for tensor in tensors) and not is_transformed(tensors)
        if self.backend == "auto":
            if needs_grad:
                return possible and adjoint and not self.compiled
            return possible
        if not possible:
            raise ValueError(
                "backend='kernel' needs CPU tensors, and gives no gradient in forward mode or "
                "under torch.func; use backend='auto'"
            )
        if needs_grad and not adjoint:
            raise ValueError(
                f"backend='kernel' gives no gradient for {type(self).__name__}; "
                "call under torch.no_grad(), or use backend='auto'"
            )
        return True

    def iterate(self, step: Callable[..., R], *arguments: object) -> R:
        """Run one iteration, a pure function of real tensors, as the switches say."""
        if not torch.compiler.is_compiling() and (self.compiled or _CALLER_COMPILES.get()):
            step = _compiled(step)
        if self.checkpointing and torch.is_grad_enabled():
            from torch.utils.checkpoint import checkpoint

            return checkpoint(step, *arguments, use_reentrant=False, preserve_rng_state=False)
        return step(*arguments)


def is_transformed(tensors: Sequence[Tensor]) -> bool:
    """Whether `vmap`, forward mode or their like is at work, which kernels know nothing of."""
    if torch._C._are_functorch_transforms_active():
        return True
    if torch.compiler.is_compiling():
        return False
    return any(
        torch._C._functorch.is_legacy_batchedtensor(x) or unpack_dual(x).tangent is not None
        for x in tensors
    )


@functools.cache
def _compiled(step: Callable[..., R]) -> Callable[..., R]:
    graph = torch.compile(step, fullgraph=True)

    def run(*arguments: object) -> R:
        # One function serves every system of a run, with and without gradients.
        with torch._dynamo.config.patch(cache_size_limit=64):
            return graph(*arguments)

    return run


def real_graphs_only(method: F) -> F:
    """Keep a caller's `torch.compile` out of a method that takes complex tensors.

    Inductor has no code for those, and warns. The method runs as under `compile=True` instead,
    unless the caller asked for a single graph.
    """

    @functools.wraps(method)
    def call(*arguments: object, **options: object) -> object:
        if torch.compiler.is_dynamo_compiling() and not _single_graph():
            return torch.compiler.disable(_with_compiled_iterations)(method, arguments, options)
        return method(*arguments, **options)

    return cast(F, call)


def _with_compiled_iterations(
    method: Callable[..., R], arguments: Sequence[object], options: Mapping[str, object]
) -> R:
    token = _CALLER_COMPILES.set(True)
    try:
        return method(*arguments, **options)
    finally:
        _CALLER_COMPILES.reset(token)


def _single_graph() -> bool:
    """Whether the trace under way forbids a graph break, as `fullgraph=True` and export do."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return bool(getattr(InstructionTranslator.current_tx(), "one_graph", False))


# This is `torch.compiler.assume_constant_result`, without the seconds that its import takes.
vars(_single_graph)["_dynamo_marked_constant"] = True


def configure(
    module: M,
    *,
    backend: str | None = None,
    compile: bool | None = None,
    checkpointing: bool | None = None,
) -> M:
    """Set how `module` and the stages inside it run, and return it. Results do not change.

    Kernels use `torch.get_num_threads()` threads, and their results do not depend on that number.
    They work in forked and spawned processes, and from several threads at once. A subclass that
    overrides `belief`, `solve`, `posterior` or `iterate` gets no kernel, and `BilinearGaBP` has
    one only for block fading.

    `backward`, `autograd.grad`, compiled autograd and DDP use the kernels. With `create_graph` or
    `is_grads_batched`, the backward pass takes the tensor path. `torch.func`, `vmap`, forward mode,
    `torch.jit.trace` and `torch.export` take it throughout. Under `backend="kernel"`, an exported
    program holds the operators `torch.ops.torchicc.*`, and loads after `import torchicc.detection`.

    Under your own `torch.compile`, the graph breaks at a detector, which runs its kernel or else
    compiled iterations. With `fullgraph=True` the whole call is traced, and torch warns that it
    cannot generate code for complex inputs.

    Args:
        backend: `auto` takes a fused kernel on the CPU, if it gives the gradients that are needed.
            `tensor` never does. `kernel` raises an error where a stage that has a kernel cannot
            take it.
        compile: Run each iteration of the tensor path through `torch.compile`, as one graph.
            Under `auto`, a call that needs gradients then takes that path.
        checkpointing: On the tensor path, keep only the state between iterations, and recompute
            the rest in the backward pass. A kernel always recomputes, from its inputs alone,
            but holds the iterations of 8 problems per thread. For fewer large problems than that,
            `backend="tensor"` with checkpointing needs less memory.
    """
    if backend is not None:
        check_option("backend", backend, BACKENDS)
    switches = {"backend": backend, "compiled": compile, "checkpointing": checkpointing}
    for stage in module.modules():
        if isinstance(stage, Accelerated):
            for name, value in switches.items():
                if value is not None:
                    setattr(stage, name, value)
    return module


def check_room(what: str, entries: int, like: Tensor, hint: str) -> None:
    """Refuse to work on `entries` real numbers like those of `like`, if the host lacks the room."""
    if like.is_cpu and not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
        check_memory(what, min(entries, 2**900) * real_dtype(like).itemsize, hint)


def exportable(result: T) -> T:
    """Let `torch.export.save` name a named tuple that a stage returns."""
    name = f"torchicc.{result.__name__}"
    torch.utils._pytree._register_namedtuple(result, serialized_type_name=name)
    return result


def chunks(count: int, footprint: int, device: torch.device) -> list[slice]:
    """Split `count` problems, whose largest tensor has `footprint` entries each, to fit a cache."""
    if isinstance(count, torch.SymInt) or torch.compiler.is_exporting() or torch.jit.is_tracing():
        return [slice(None)]  # one graph for any batch
    entries = _CHUNK.get(device.type, _DEVICE_CHUNK)
    limit = max(1, entries // max(1, footprint))
    size = 1 << (limit.bit_length() - 1)  # the largest power of two up to the limit
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]
