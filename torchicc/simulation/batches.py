"""Drawing and running one batch of a link, in bounded memory."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchicc.links import Link
from torchicc.links.scoring import metrics_only
from torchicc.streams import stream

_DRAW_ENTRIES = 2**22  # of the largest tensor that one batch may draw
_RUN_BYTES = 2**27  # of the largest tensor that a link may make from it
_PROBE_BLOCKS = 3  # on which that tensor is measured
_SMALL_BATCH = 8 * _PROBE_BLOCKS  # up to this, a measurement would cost more than it saves

Draw = Any
"""What a link's `draw` returns. Each link has a type of its own."""


@contextlib.contextmanager
def evaluating(link: object) -> Iterator[None]:
    """Put a link in evaluation mode, in which it gives no losses, and then restore its modes."""
    training: list[nn.Module] = []
    if isinstance(link, nn.Module):
        training = [module for module in link.modules() if module.training]
    for module in training:
        module.training = False
    try:
        with metrics_only():
            yield
    finally:
        for module in training:
            module.training = True


def snr_tensor(link: Link, snr_db: float, blocks: int) -> Tensor:
    """One SNR per block, in double precision for a link that is.

    It is on the CPU, unless another default device is set and the link is not there either.
    """
    state: list[Tensor] = []
    if isinstance(link, nn.Module):
        state = [*link.parameters(), *link.buffers()]
    precisions = {t.real.dtype for t in state if t.is_floating_point() or t.is_complex()}
    dtype = None
    if torch.float32 in precisions:
        dtype = torch.float32
    elif precisions == {torch.float64}:
        dtype = torch.float64
    device = torch.device("cpu")
    if state and torch.get_default_device().type != "cpu":
        device = state[0].device
    return torch.full((blocks,), snr_db, dtype=dtype, device=device)


def tensors(item: object) -> Iterator[Tensor]:
    """The tensors in a draw or a result, however they are nested."""
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, Mapping):
        for entry in item.values():
            yield from tensors(entry)
    elif isinstance(item, tuple | list):
        for entry in item:
            yield from tensors(entry)


def sample(link: Link, blocks: int) -> Draw:
    """A draw that only serves to show sizes."""
    return link.draw(snr_tensor(link, 0.0, blocks), generator=stream(0, "size"), split="train")


def largest_batch(link: Link) -> int:
    """The largest power of two of blocks whose draws stay within the limit."""
    entries = max((tensor.numel() for tensor in tensors(sample(link, 1))), default=1)
    return _power_of_two(_DRAW_ENTRIES // max(entries, 1))


def largest_part(link: Link, batch: int) -> int:
    """How many blocks of a batch to run at a time, so that the link's own tensors stay bounded.

    A draw is cut only if it is a tuple of seeds and of tensors whose first axis is the blocks.
    """
    if not isinstance(link, nn.Module) or batch <= _SMALL_BATCH:
        return batch
    if not all(_can_cut(sample(link, blocks), blocks) for blocks in (1, _PROBE_BLOCKS)):
        return batch
    part = _blocks_within_limit(link, _PROBE_BLOCKS)
    if _SMALL_BATCH < part < batch:  # a fixed table weighs less among more blocks
        part = _blocks_within_limit(link, part // 4)
    return min(batch, part)


def _blocks_within_limit(link: Link, blocks: int) -> int:
    """How many blocks fit the limit, to judge by a run of `blocks`."""
    draw = sample(link, blocks)
    with contextlib.ExitStack() as stack:
        if "torch._dynamo" in sys.modules:  # which otherwise takes seconds to import
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        with _LargestTensor() as largest:
            link(draw)
    return _power_of_two(_RUN_BYTES * blocks // largest.size)


def cut(draw: Draw, start: int, stop: int) -> Draw:
    """The blocks from `start` to `stop` of a draw. Each part gets seeds of its own."""
    if isinstance(draw, Tensor):
        return draw[start:stop]
    if not isinstance(draw, tuple):
        return draw
    entries = [cut(entry, start, stop) for entry in draw]
    if not hasattr(draw, "_make"):
        return tuple(entries)
    seeds = {name: getattr(draw, name) + start for name in _seed_fields(draw)}
    return draw._make(entries)._replace(**seeds)


def _seed_fields(draw: Draw) -> list[str]:
    return [name for name in ("seed", "ties") if isinstance(getattr(draw, name, None), int)]


def _can_cut(draw: Draw, blocks: int) -> bool:
    """Whether a draw holds only seeds, and tensors whose first axis has `blocks` entries."""
    if isinstance(draw, Tensor):
        return draw.shape[:1] == (blocks,)
    seeds = _seed_fields(draw)
    if seeds and hasattr(draw, "_replace"):
        draw = draw._replace(**dict.fromkeys(seeds))
    if isinstance(draw, tuple):
        return all(_can_cut(entry, blocks) for entry in draw)
    return draw is None


def _power_of_two(count: int) -> int:
    """The largest power of two up to `count`, and at least 1."""
    return 1 << (max(1, count).bit_length() - 1)


class _LargestTensor(TorchFunctionMode):
    """Notes the bytes of the largest tensor that is made."""

    size = 1

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        result = func(*args, **(kwargs or {}))
        for tensor in tensors(result):
            if not tensor._is_view():
                self.size = max(self.size, tensor.numel() * tensor.element_size())
        return result
