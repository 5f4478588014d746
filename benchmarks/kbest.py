"""Our K-best beside Sionna's at 8×8 16-QAM: time, errors and soft output, on the same vectors."""

import argparse
import contextlib
import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from measure import parse, seconds, table
from torch import Tensor

import torchicc
from torchicc.channels import Rayleigh, add_noise
from torchicc.detection import KBest
from torchicc.modulation import qam

Detect = Callable[[Tensor, Tensor, float], Tensor]  # from y, h and the noise variance to LLRs
USERS, POINTS = 8, qam(16)
OURS, BATCHES = "KBest", (32, 128, 512, 2048)


class Vectors(NamedTuple):
    bits: Tensor
    y: Tensor
    h: Tensor
    noise_var: float


def draw(count: int, snr_db: float) -> Vectors:
    """Rayleigh gains, with noise_var = K/SNR."""
    generator = torchicc.stream(0, "benchmark", step=int(snr_db))
    bits = torch.randint(2, (count, USERS, POINTS.num_bits), generator=generator)
    h = Rayleigh()((count, USERS, USERS), generator=generator)
    noise_var = USERS / 10 ** (snr_db / 10)
    y = add_noise((h @ POINTS(bits)[..., None])[..., 0], noise_var, generator=generator)
    return Vectors(bits, y, h, noise_var)


def contenders(k: int) -> dict[str, Detect]:
    detector = KBest(POINTS, k=k)
    found = {OURS: lambda y, h, noise_var: detector(y, h, noise_var).llr}
    try:
        from sionna.phy.mimo import KBestDetector
    except ImportError:
        print("Sionna is not installed, so nothing is compared: pip install 'torchicc[sionna]'")
        return found
    identity = torch.eye(USERS, dtype=torch.complex64)
    rival = KBestDetector("bit", USERS, k, "qam", POINTS.num_bits)
    return found | {"Sionna": lambda y, h, noise_var: rival(y, h, noise_var * identity)}


class Setting(NamedTuple):
    threads: int
    compiled: bool  # whether what a detector has under `torch.compile` is compiled
    batch: int


@contextlib.contextmanager
def running(setting: Setting) -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(setting.threads)
    try:
        with torch.compiler.set_stance("default" if setting.compiled else "force_eager"):
            yield
    finally:
        torch.set_num_threads(threads)


def per_vector(detect: Detect, setting: Setting, vectors: Vectors) -> float:
    """The microseconds per vector of one call."""
    y, h = vectors.y[: setting.batch], vectors.h[: setting.batch]
    with running(setting):
        return 1e6 * seconds(lambda: detect(y, h, vectors.noise_var)) / setting.batch


def best_setting(detect: Detect, threads: int, compiles: bool, vectors: Vectors) -> Setting:
    """The fastest setting on so many threads. Batches stop growing where that does not help.

    Sionna compiles the search of its list. For several threads, that code can start a parallel
    region inside its loops, and is then far slower than without compilation.
    """
    times: dict[Setting, float] = {}
    for compiled in (False, True)[: 1 + compiles]:
        for batch in BATCHES:
            setting = Setting(threads, compiled, batch)
            torch.compiler.reset()  # or a second batch size gets slower code, for any shape
            per_vector(detect, setting, vectors)
            times[setting] = min(per_vector(detect, setting, vectors) for _ in range(4))
            if times[setting] > 3 * min(times.values()):
                break
    return min(times, key=times.__getitem__)


def speeds(detectors: dict[str, Detect], chosen: dict[str, Setting]) -> Iterator[list[object]]:
    """Each detector on one thread and on all. Its fastest setting is put in `chosen`."""
    vectors, fastest = draw(max(BATCHES), 20), dict.fromkeys(detectors, math.inf)
    for threads in sorted({1, torch.get_num_threads()}):
        best = {n: best_setting(d, threads, n != OURS, vectors) for n, d in detectors.items()}
        torch.compiler.reset()
        repetitions = [
            [per_vector(detectors[n], best[n], vectors) for n in best] for _ in range(21)
        ]
        medians = map(statistics.median, zip(*repetitions[1:], strict=True))
        times = dict(zip(best, medians, strict=True))
        for name, time in times.items():
            if time < fastest[name]:
                fastest[name], chosen[name] = time, best[name]
            yield [name, *best[name], time, time / times[OURS]]
    for name, time in fastest.items():
        yield [f"{name}, at its best", *chosen[name], time, time / fastest[OURS]]


def with_interval(values: Tensor) -> str:
    """The mean and half of its 95% interval, taken over vectors."""
    return f"{values.mean():.2e} ± {1.96 * values.std() / math.sqrt(len(values)):.1e}"


def accuracy(
    detectors: dict[str, Detect], chosen: dict[str, Setting], count: int
) -> Iterator[list[object]]:
    for snr_db in 17, 20:
        (bits, y, h, noise_var), errors = draw(count, snr_db), {}
        for name, detect in detectors.items():
            batches = zip(y.split(chosen[name].batch), h.split(chosen[name].batch), strict=True)
            with running(chosen[name]):
                llr = torch.cat([detect(*batch, noise_var) for batch in batches])
            errors[name] = ((llr > 0) != bits).double().mean((1, 2))
            more = "" if name == OURS else with_interval(errors[name] - errors[OURS])
            loss = torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.float())
            yield [snr_db, name, with_interval(errors[name]), more, float(loss) / math.log(2)]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", type=int, default=64, help="the length of the list")
    parser.add_argument("--vectors", type=int, default=8192, help="counted at each SNR")
    options = parse(parser)
    detectors, chosen = contenders(options.k), dict[str, Setting]()
    header = ["Detector", "Threads", "Compiled", "Batch", "µs per vector", "Over ours"]
    table(f"Time, with k = {options.k}", header, speeds(detectors, chosen))
    header = ["SNR (dB)", "Detector", "BER", "BER - ours", "Cross-entropy (bits)"]
    table("Accuracy", header, accuracy(detectors, chosen, options.vectors))


if __name__ == "__main__":
    main()
