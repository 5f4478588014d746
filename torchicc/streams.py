"""Reproducible random streams, and the draws that every stage makes from them."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import check_count

__all__ = ["integers", "normal", "stream", "uniform"]

_STATE_BYTES = 5056
_TWISTER = slice(3, 3 + 624)  # the Mersenne Twister's words in that state, as 64-bit integers


def stream(seed: int, purpose: str, rank: int = 0, step: int = 0) -> torch.Generator:
    """A seeded random number generator on the CPU, which depends on its four arguments alone.

    >>> first, second = stream(0, "train"), stream(0, "test")
    >>> bool(torch.rand(1, generator=first) == torch.rand(1, generator=second))
    False
    """
    if torch.compiler.is_compiling():  # hashing and NumPy are nothing for a graph
        return torch.compiler.disable(stream)(seed, purpose, rank, step)
    return _restart(torch.Generator("cpu"), seed, purpose, rank, step)


@contextlib.contextmanager
def default_stream(seed: int, purpose: str, rank: int = 0, step: int = 0) -> Iterator[None]:
    """Seed whatever draws without a generator meanwhile. On the CPU it draws from this `stream`."""
    generators = [torch.default_generator]
    if torch.cuda.is_initialized():
        generators.append(torch.cuda.default_generators[torch.cuda.current_device()])
    before = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            _restart(generator, seed, purpose, rank, step)
        yield
    finally:
        for generator, state in zip(generators, before, strict=True):
            generator.set_state(state)


def _restart(
    generator: torch.Generator, seed: int, purpose: str, rank: int, step: int
) -> torch.Generator:
    key = repr((check_count("seed", seed, 0), purpose, int(rank), int(step))).encode()
    words = np.frombuffer(hashlib.shake_128(key).digest(4 * 624), dtype="<u4")
    # manual_seed keeps 32 bits, so that among 10^5 batches two would probably be equal.
    state = generator.manual_seed(int(words[0])).get_state()
    if state.numel() == _STATE_BYTES:
        state.numpy().view(np.int64)[_TWISTER] = words
        generator.set_state(state)
    return generator


def _draw_device(like: Tensor, generator: torch.Generator | None) -> torch.device:
    """Draws are made where the generator lives, so a seed means the same on every device."""
    return like.device if generator is None else generator.device


def normal(
    shape: Sequence[int],
    like: Tensor,
    *,
    generator: torch.Generator | None = None,
    real: bool = False,
) -> Tensor:
    """CN(0, 1) samples, or N(0, 1) if `real`, with the precision and device of `like`."""
    if real:
        dtype = like.real.dtype
    else:
        dtype = torch.promote_types(like.dtype, torch.complex64)
    device = _draw_device(like, generator)
    return torch.randn(shape, generator=generator, dtype=dtype, device=device).to(like.device)


def uniform(
    shape: Sequence[int], like: Tensor, *, generator: torch.Generator | None = None
) -> Tensor:
    """Real samples in [0, 1), with the precision and device of `like`."""
    device = _draw_device(like, generator)
    samples = torch.rand(shape, generator=generator, dtype=like.real.dtype, device=device)
    return samples.to(like.device)


def integers(
    high: int, shape: Sequence[int], like: Tensor, *, generator: torch.Generator | None = None
) -> Tensor:
    """Integers in [0, high), on the device of `like`."""
    device = _draw_device(like, generator)
    return torch.randint(high, tuple(shape), generator=generator, device=device).to(like.device)


def seed_from(generator: torch.Generator | None) -> int:
    """One draw that can seed a `stream` of its own."""
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))
