"""Drawing and running one batch of a link, in bounded memory."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchicc.links import Link
from torchicc.links.scoring import metrics_only
from torchicc.streams import stream

_DRAW_ENTRIES = 2**22  # of the largest tensor that one batch may draw
_RUN_BYTES = 2**27  # of the largest tensor that a link may make from it
_PROBE = 3  # the blocks on which that tensor is measured


@contextlib.contextmanager
def evaluating(link: object) -> Iterator[None]:
    """Put a link in evaluation mode, in which it gives no losses, and then restore its modes."""
    training = [m for m in link.modules() if m.training] if isinstance(link, nn.Module) else []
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
    own = [*link.parameters(), *link.buffers()] if isinstance(link, nn.Module) else []
    kinds = {t.real.dtype for t in own if t.is_floating_point() or t.is_complex()}
    dtype = torch.float32 if torch.float32 in kinds else None
    dtype = torch.float64 if kinds == {torch.float64} else dtype
    device = own[0].device if own and torch.get_default_device().type != "cpu" else "cpu"
    return torch.full((blocks,), snr_db, dtype=dtype, device=device)


def tensors(item: Any) -> Iterator[Tensor]:
    """The tensors in a draw or a result, however they are nested."""
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, tuple | list | Mapping):
        entries = item.values() if isinstance(item, Mapping) else item
        yield from itertools.chain.from_iterable(map(tensors, entries))


def sample(link: Link, blocks: int) -> Any:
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
    if not isinstance(link, nn.Module) or batch <= 8 * _PROBE:
        return batch
    if not all(_has_blocks(sample(link, blocks), blocks) for blocks in (1, _PROBE)):
        return batch
    part = _fitting(link, _PROBE)
    if 8 * _PROBE < part < batch:  # a fixed table weighs less among more blocks
        part = _fitting(link, part // 4)
    return min(batch, part)


def _fitting(link: Link, blocks: int) -> int:
    """How many blocks fit the limit, to judge by a run of `blocks`."""
    draw = sample(link, blocks)
    compiled = "torch._dynamo" in sys.modules  # which otherwise takes seconds to import
    eager = torch.compiler.set_stance("force_eager") if compiled else contextlib.nullcontext()
    with eager, _Largest() as largest:
        link(draw)
    return _power_of_two(_RUN_BYTES * blocks // largest.size)


def cut(draw: Any, start: int, stop: int) -> Any:
    """The blocks from `start` to `stop` of a draw. Each part gets seeds of its own."""
    if isinstance(draw, tuple):
        part: Any = getattr(draw, "_make", tuple)(cut(entry, start, stop) for entry in draw)
        seeds = {name: getattr(draw, name) + start for name in _seeds(draw)}
        return part._replace(**seeds) if seeds else part
    return draw[start:stop] if isinstance(draw, Tensor) else draw


def _seeds(draw: Any) -> list[str]:
    return [name for name in ("seed", "ties") if isinstance(getattr(draw, name, None), int)]


def _has_blocks(draw: Any, blocks: int) -> bool:
    if isinstance(draw, tuple):
        rest = cast(Any, draw)._replace(**dict.fromkeys(_seeds(draw))) if _seeds(draw) else draw
        return all(_has_blocks(entry, blocks) for entry in rest)
    return draw.shape[:1] == (blocks,) if isinstance(draw, Tensor) else draw is None


def _power_of_two(count: int) -> int:
    return 1 << (max(1, count).bit_length() - 1)


class _Largest(TorchFunctionMode):
    """Notes the bytes of the largest tensor that is made."""

    size = 1

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in tensors(result):
            if not tensor._is_view():
                self.size = max(self.size, tensor.numel() * tensor.element_size())
        return result
