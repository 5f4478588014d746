"""What the kernels, compilation and checkpointing gain, and how time and memory grow."""

import argparse
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from measure import Job, interleaved, now, parse, peak_memory, seconds, table
from torch import Tensor, nn

from torchicc import configure, stream
from torchicc.detection import BilinearGaBP, GaBP
from torchicc.links import AnalogLink, BlockReceiver, DirtyPaper, ICCLink
from torchicc.modulation import qam
from torchicc.simulation import simulate

Rows = Iterator[list[object]]


def default_link() -> ICCLink:
    receiver = BlockReceiver(GaBP(front_end="qr", variance_floor=0.01))
    return ICCLink(transmitter=DirtyPaper(alpha=1.4), receiver=receiver)


def evaluation(link: ICCLink, blocks: int) -> Job:
    sizes = {"min_blocks": blocks, "max_blocks": blocks}
    return partial(simulate, {"link": link}, [10], **sizes, progress=False)


def problems(count: int, antennas: int, users: int, slots: int = 1) -> tuple[Tensor, Tensor, float]:
    """y `[count, slots, N]`, h `[count, 1, N, K]` and the noise, for QPSK at 10 dB."""
    randn = partial(torch.randn, dtype=torch.complex64, generator=stream(0, "benchmark"))
    h, x, noise_var = randn(count, antennas, users), randn(count, users, slots), users / 10
    x = torch.complex(x.real.sign(), x.imag.sign()) / 2**0.5
    return (h @ x).mT + noise_var**0.5 * randn(count, slots, antennas), h[:, None], noise_var


def training(module: nn.Module, loss: Callable[[], Tensor]) -> Job:
    optimizer = torch.optim.Adam(module.parameters(), 1e-4)

    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def detector_step(size: int, count: int, **switches: bool | str) -> Job:
    detector, inputs = configure(GaBP(qam(4)), **switches), problems(count, size, size)
    return training(detector, lambda: nn.functional.softplus(-detector(*inputs).llr.abs()).mean())


def link_step(count: int, **switches: bool | str) -> Job:
    link = configure(default_link(), **switches)
    draw = link.draw(torch.linspace(0, 16, count), generator=stream(0, "benchmark"))
    return training(link, lambda: sum(term.mean() for term in link(draw).losses.values()))


def kernels() -> Rows:
    blocks = 2**15
    jobs = {b: evaluation(configure(default_link(), backend=b), blocks) for b in ("tensor", "auto")}
    interleaved(jobs, 1)
    tensor, fused = (1e6 * time / blocks for time in interleaved(jobs, 5).values())
    yield [tensor, fused, tensor / fused, 5]


@torch.no_grad()
def calls() -> Rows:
    links = {"The default link": default_link().eval(), "AnalogLink": AnalogLink().eval()}
    for name, link in links.items():
        draws = (link.draw(torch.linspace(0, 16, n), generator=stream(0, "test")) for n in (8, 256))
        jobs = {str(index): partial(link, draw) for index, draw in enumerate(draws)}
        interleaved(jobs, 2)
        yield [name, *(1e3 * time for time in interleaved(jobs, 51).values())]


def lightning_step(backend: str) -> float:
    """The mean time of a step in a run, with its draws, logs and schedule, after ten to warm up."""
    from torchicc.experiments.config.schema import resolve
    from torchicc.experiments.settings import compose
    from torchicc.experiments.training.trainer import fit

    link, starts = configure(default_link(), backend=backend), []
    link.register_forward_pre_hook(lambda *_: starts.append(now()))
    count = 51 if backend == "tensor" else 111
    config = resolve(
        compose("progress=false", "training.snr_db=[0,16]", f"trainer.max_steps={count}")
    )
    with tempfile.TemporaryDirectory() as folder:
        fit(link, config, "", Path(folder, "snapshot.ckpt"), Path(folder))
    return (starts[-1] - starts[10]) / (len(starts) - 11)


def bilinear_step(**switches: str) -> Job:
    randn = partial(torch.randn, dtype=torch.complex64, generator=stream(0, "benchmark"))
    y, pilots, points = 3 * randn(16, 16, 32), randn(8, 6), randn(4, 4).requires_grad_()
    detector = configure(BilinearGaBP(), **switches)
    return training(detector, lambda: detector.block(y, pilots, 1.0, points).llr.sigmoid().mean())


def steps() -> Rows:
    backends = ("tensor", "auto")
    runs = [[lightning_step(backend) for backend in backends] for _ in range(3)]
    tensor, fused = map(statistics.median, zip(*runs, strict=True))
    yield ["The default link, 256 blocks, in a run", 1e3 * tensor, 1e3 * fused, tensor / fused, 4]
    for name, step, rounds in (
        ("The same without Lightning and the draws", partial(link_step, 256), 15),
        ("The same with 2,048 blocks", partial(link_step, 2048), 5),
        ("BilinearGaBP, 16 × 8 × 26, 16 points, 16 blocks", bilinear_step, 3),
    ):
        jobs = {backend: step(backend=backend) for backend in backends}
        interleaved(jobs, 1)
        tensor, fused = interleaved(jobs, rounds).values()
        yield [name, 1e3 * tensor, 1e3 * fused, tensor / fused, ""]


def compilation() -> Rows:
    for name, step, target in (
        ("GaBP, 32×32 QPSK, 256 vectors", partial(detector_step, 32, 256), 2),
        ("The default link, 256 blocks", partial(link_step, 256), ""),
    ):
        torch.compiler.reset()  # or a second system gets slower code, for any shape
        jobs = {"eager": step(backend="tensor"), "compiled": step(compile=True)}
        first = seconds(jobs["compiled"])
        interleaved(jobs, 2)
        eager, compiled = interleaved(jobs, 9).values()
        yield [name, 1e3 * eager, 1e3 * compiled, eager / compiled, target, first]


def memory() -> Rows:
    link = default_link()
    evaluation(link, 2**14)()
    for blocks in (2**16, 10 * 2**16):
        yield [f"The default link, {blocks:,} blocks", peak_memory(evaluation(link, blocks))]
    massive = ICCLink(300, 200, 10, receiver=BlockReceiver(GaBP(iterations=2)))
    for blocks in (64, 640):
        job = partial(evaluation(massive, blocks), batch_size=16)
        yield [
            f"200 antennas, 300 users, 10 slots, {blocks} blocks, 16 at a time",
            peak_memory(job),
        ]


@torch.no_grad()
def growth() -> Rows:
    detector, points, jobs, edges = GaBP(qam(4)), DirtyPaper().points(), {}, {}
    for size, slots in ((32, 1), (64, 1), (104, 1), (200, 1), (32, 4), (32, 40), (104, 4)):
        count = 2 * max(1, 2**20 // (size * size * slots) // (1 if slots == 1 else 4))
        y, h, noise_var = problems(count, size, size, slots)
        name = f"{'QPSK' if slots == 1 else 'Block of 16 points'}, {size} × {size} × {slots}"
        block = partial(detector.block, y.mT, h[:, 0], noise_var, points)
        jobs[name] = partial(detector, y, h, noise_var) if slots == 1 else block
        edges[name] = count, size * size * slots
    interleaved(jobs, 1)
    for name, time in interleaved(jobs, 5).items():
        count, size = edges[name]
        yield [name, f"{size:,}", 1e6 * time / count, 1e9 * time / (count * size)]


def checkpointing() -> Rows:
    jobs = {
        name: detector_step(128, 32, **switches)
        for name, switches in {
            "Tensor path": {"backend": "tensor"},
            "With checkpointing": {"backend": "tensor", "checkpointing": True},
            "Kernels": {},
        }.items()
    }
    interleaved(jobs, 1)
    for name, time in interleaved(jobs, 3).items():
        yield [name, peak_memory(jobs[name]), 1e3 * time]


PARTS = {
    kernels: (
        "Evaluation of the default link, draws included",
        ["Tensor path, µs per block", "Kernels, µs per block", "Speed-up", "Target"],
    ),
    calls: ("One call of a link, without gradients", ["Link", "8 blocks, ms", "256 blocks, ms"]),
    steps: ("A training step", ["System", "Tensor path, ms", "Kernels, ms", "Speed-up", "Target"]),
    memory: ("Peak memory of a simulation", ["Run", "Peak MB"]),
    growth: (
        "GaBP's time, 10 iterations",
        ["N × K × T", "Edges", "µs per problem", "ns per edge"],
    ),
    checkpointing: (
        "A training step of GaBP, 128×128 QPSK, 32 vectors",
        ["Path", "Peak MB", "ms"],
    ),
    compilation: (
        "A training step on the tensor path",
        ["System", "Eager, ms", "Compiled, ms", "Speed-up", "Target", "First step, s"],
    ),
}


def main() -> None:
    names = [part.__name__ for part in PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    only = parse(parser).only
    for part, (title, header) in PARTS.items():
        if part.__name__ in only:
            table(title, header, part())


if __name__ == "__main__":
    main()
