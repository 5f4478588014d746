"""Our K-best beside Sionna's at 8×8 16-QAM: time, errors and soft output, on the same vectors."""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from measure import interleaved, table
from torch import Tensor

import torchicc
from torchicc.channels import Rayleigh, add_noise
from torchicc.detection import KBest
from torchicc.modulation import qam

Detect = Callable[[Tensor, Tensor, float], Tensor]  # from y, h and the noise variance to LLRs
USERS, POINTS = 8, qam(16)
OURS, BATCHES = "KBest", (128, 512, 2048)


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


def speeds(detectors: dict[str, Detect]) -> Iterator[list[object]]:
    """Each detector at the batch size that suits it best."""
    _, y, h, noise_var = draw(max(BATCHES), 20)
    spent: dict[tuple[str, int], list[float]] = {}

    def run(name: str, batch: int) -> None:
        start = time.process_time()
        detectors[name](y[:batch], h[:batch], noise_var)
        spent.setdefault((name, batch), []).append(1e6 * (time.process_time() - start) / batch)

    best = {}
    for name in detectors:
        for batch in 2 * BATCHES:
            run(name, batch)
        best[name] = min(BATCHES, key=lambda batch, name=name: min(spent.pop((name, batch))))
    wall = interleaved({name: partial(run, name, batch) for name, batch in best.items()}, 5)
    wall = {name: 1e6 * wall[name] / batch for name, batch in best.items()}
    cpu = {name: statistics.median(spent[name, batch]) for name, batch in best.items()}
    for name, batch in best.items():
        yield [name, batch, wall[name], wall[name] / wall[OURS], cpu[name], cpu[name] / cpu[OURS]]


def with_interval(values: Tensor) -> str:
    """The mean and half of its 95% interval, taken over vectors."""
    return f"{values.mean():.2e} ± {1.96 * values.std() / math.sqrt(len(values)):.1e}"


def accuracy(detectors: dict[str, Detect], count: int) -> Iterator[list[object]]:
    for snr_db in 17, 20:
        (bits, y, h, noise_var), errors = draw(count, snr_db), {}
        for name, detect in detectors.items():
            batches = zip(y.split(512), h.split(512), strict=True)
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
    options = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, k = {options.k}")
    detectors = contenders(options.k)
    header = ["Detector", "Batch", "µs per vector", "Over ours", "CPU µs per vector", "Over ours"]
    table("Time", header, speeds(detectors))
    header = ["SNR (dB)", "Detector", "BER", "BER − ours", "Cross-entropy (bits)"]
    table("Accuracy", header, accuracy(detectors, options.vectors))


if __name__ == "__main__":
    main()
