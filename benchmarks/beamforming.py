"""The unrolled beamformer against CVXPY, what learning adds, and its time by size, on one core."""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from measure import table
from torch import Tensor

from torchicc import stream
from torchicc.aircomp import Beamformer, noise_factor
from torchicc.aircomp.beamforming import ramp
from torchicc.channels import Rayleigh
from torchicc.streams import normal

N, K = 8, 20
ROUNDINGS = 100
TRAINING_STEPS = 200
SIZES = [(8, 20), (16, 64), (32, 125), (64, 125), (32, 500), (64, 250), (64, 500)]


def channels(count: int, purpose: str, step: int = 0, size: tuple[int, int] = (N, K)) -> Tensor:
    return Rayleigh()((count, *size), generator=stream(0, purpose, step=step))


def decibels(beam: Tensor, h: Tensor) -> Tensor:
    return 10 * noise_factor(beam, h).log10()


def interval(values: Tensor) -> str:
    """The mean and its 95% interval."""
    return f"{values.mean():.2f} ± {1.96 * values.std() / len(values) ** 0.5:.2f}"


def timed(job: Callable[[], Any], rounds: int = 5) -> tuple[Any, float]:
    """The result of a job, and its median CPU time in ms."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        result = job()
        times.append(1e3 * (time.process_time() - start))
    return result, statistics.median(times)


def relaxation(solver: str) -> Callable[[Tensor], Tensor]:
    """From `h [B, N, K]` to the X ⪰ 0 of least trace with h_kᴴ·X·h_k ≥ 1, compiled once."""
    import cvxpy as cp

    x = cp.Variable((N, N), hermitian=True)
    real, imag = cp.Parameter((K, N * N)), cp.Parameter((K, N * N))
    gains = real @ cp.vec(cp.real(x), order="C") + imag @ cp.vec(cp.imag(x), order="C")
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(x))), [x >> 0, gains >= 1])

    def solve(h: Tensor) -> Tensor:
        outer = (h.T[:, :, None] * h.T[:, None, :].conj()).flatten(1).cdouble().numpy()
        real.value, imag.value = outer.real, outer.imag
        problem.solve(solver=solver)
        return torch.from_numpy(x.value)

    solve(channels(1, "warm-up")[0])
    return lambda h: torch.stack([solve(one) for one in h])


def rounding(x: Tensor, h: Tensor) -> Tensor:
    """The best of X's principal eigenvector and of draws from CN(0, X), in dB."""
    values, vectors = torch.linalg.eigh(x)
    draws = normal((len(x), N, ROUNDINGS), x, generator=stream(0, "rounding"))
    beams = torch.cat((vectors * values.clamp_min(0).sqrt()[:, None] @ draws, vectors[..., -1:]), 2)
    return decibels(beams.mT, h[:, None]).amin(1)


def against_cvxpy(count: int) -> Iterator[list[object]]:
    h = channels(count, "test")
    x, clarabel = timed(partial(relaxation("CLARABEL"), h), 1)
    _, scs = timed(partial(relaxation("SCS"), h), 1)
    bound = 10 * x.diagonal(dim1=1, dim2=2).real.sum(1).log10()

    def row(name: str, factor: Tensor, spent: float) -> list[object]:
        gap = interval(factor - bound)
        return [name, f"{factor.mean():.2f}", gap, spent / count, min(clarabel, scs) / spent]

    yield row("The relaxation's bound, by Clarabel", bound, clarabel)
    yield row("The same by SCS", bound, scs)
    yield row(f"Its rounding, {ROUNDINGS} draws", rounding(x, h), min(clarabel, scs))
    for iterations, starts in ((30, 1), (30, 4), (30, 8), (100, 16)):
        beam, spent = timed(partial(Beamformer(iterations, starts=starts), h))
        yield row(f"Beamformer({iterations}, starts={starts})", decibels(beam, h), spent)
    default = Beamformer()
    beam, spent = timed(lambda: torch.stack([default(one) for one in h]), 1)
    yield row("Beamformer(), one channel per call", decibels(beam, h), spent)


def best(candidates: Iterable[Beamformer]) -> Beamformer:
    h = channels(256, "validation")
    return min(candidates, key=lambda beamformer: decibels(beamformer(h), h).mean().item())


@torch.enable_grad()
def trained(start: Beamformer) -> Beamformer:
    """Adam on the mean factor in dB, with fresh channels in each step."""
    beamformer = Beamformer(start.iterations)
    beamformer.load_state_dict(start.state_dict())
    optimizer = torch.optim.Adam(beamformer.parameters(), 0.04)
    cooling = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, TRAINING_STEPS)
    for step in range(TRAINING_STEPS):
        h = channels(64, "train", step)
        optimizer.zero_grad()
        decibels(beamformer(h), h).mean().backward()
        torch.nn.utils.clip_grad_norm_(beamformer.parameters(), 0.1)
        optimizer.step()
        cooling.step()
    return beamformer


def learning(n: int) -> list[object]:
    """Constant settings and geometric schedules, each tuned on a grid, against learned ones."""
    grid = itertools.product((0.15, 0.3, 0.6, 1.2), (0.3, 0.6, 0.85), (1, 2, 4, 8))
    constant = best(Beamformer(n, step=s, momentum=m, sharpness=b) for s, m, b in grid)
    ends = itertools.product((1.25, 2.5, 5), (0.04, 0.12, 0.36), (0.3, 0.7), (0.25, 1), (4, 12, 30))
    geometric = best(
        Beamformer(n, step=ramp(s0, s1, n), momentum=m, sharpness=ramp(b0, b1, n))
        for s0, s1, m, b0, b1 in ends
    )
    h = channels(2000, "test")
    rivals = constant, Beamformer(n), geometric, trained(geometric)
    factors = [decibels(beamformer(h), h) for beamformer in rivals]
    return [n, *(f"{factor.mean():.2f}" for factor in factors), interval(factors[2] - factors[3])]


def scaling(size: tuple[int, int]) -> list[object]:
    entries = size[0] * size[1]
    h = channels(max(32, 2**17 // entries), "test", size=size)
    beam, spent = timed(partial(Beamformer(), h), 3)
    each = spent / len(h)
    return [f"{size[0]} × {size[1]}", each, 1e6 * each / entries, interval(decibels(beam, h))]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["cvxpy", "learning", "scaling"], help="one table")
    only = parser.parse_args().only
    torch.set_num_threads(1)
    if only in (None, "cvxpy"):
        header = ["Method", "dB", "Above the bound", "ms per channel", "Times CVXPY's speed"]
        try:
            table(f"The noise factor at {N} × {K}", header, against_cvxpy(256))
        except ImportError:
            print("CVXPY is missing; pip install 'torchicc[cvxpy]'")
    if only in (None, "learning"):
        header = ["Steps", "Tuned constants", "Default", "Tuned schedule", "Learned", "Its gain"]
        table("The noise factor in dB, with 8 starts", header, map(learning, (5, 10, 30)))
    if only in (None, "scaling"):
        header = ["N × K", "ms per channel", "ns per gain", "Noise factor in dB"]
        table("Beamformer() by size", header, map(scaling, SIZES))


if __name__ == "__main__":
    main()
