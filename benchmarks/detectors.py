"""Our detectors beside Sionna's: time, error rate and peak memory, on the same inputs.

Two detectors are compared by their paired difference, with 95% intervals over the vectors. Our
call also returns each symbol's logits and moments, and our training step also finds the gradients
of the settings. Peak memory is the growth of the resident memory during one call, on Linux only.

Sionna's EP starts from twice the constellation's variance for QPSK, and from 4/3 of it for 16-QAM.
Ours starts from that variance itself, and so makes more errors in large square systems.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from measure import interleaved, parse, peak_memory, seconds, table
from torch import Tensor

import torchicc
from torchicc.channels import Rayleigh, add_noise
from torchicc.detection import EP, LMMSE, GaBP
from torchicc.modulation import qam

Detect = Callable[[Tensor, Tensor], Tensor]  # from y and h to LLRs
NAMES = {4: "QPSK", 16: "16-QAM"}
# (antennas, users): the vectors whose errors are counted, and the receive SNR of each modulation
SIZES = {
    (5, 2): (32768, {4: 4, 16: 11}),
    (8, 8): (4096, {4: 10, 16: 19}),
    (32, 32): (2048, {4: 10, 16: 19}),
    (64, 32): (1024, {4: 4, 16: 11}),
    (128, 128): (64, {4: 8}),
    (200, 200): (16, {4: 8, 16: 17}),
}
TARGETS = [
    ("GaBP", "Sionna EP", "32×32 QPSK", 30),
    ("GaBP", "Sionna EP", "128×128 QPSK", 60),
    ("EP", "Sionna EP", "32×32 QPSK", 5),
    ("EP", "Sionna EP", "32×32 16-QAM", 5),
    ("tuned EP", "Sionna EP", "32×32 QPSK", 5),
    ("tuned EP", "Sionna EP", "32×32 16-QAM", 5),
    ("LMMSE", "Sionna LMMSE", "32×32 QPSK", 3),
    ("LMMSE", "Sionna LMMSE", "32×32 16-QAM", 3),
]
TRAINING_TARGETS = {("GaBP", "32×32 QPSK"): 15, ("EP", "32×32 QPSK"): 6}
RIVALS = {"GaBP": "Sionna EP", "EP": "Sionna EP", "tuned EP": "Sionna EP", "LMMSE": "Sionna LMMSE"}
GAINS = 2**23  # in the largest batch


class Case(NamedTuple):
    name: str
    order: int
    bits: Tensor
    y: Tensor
    h: Tensor
    noise_var: float
    counted: int


class Result(NamedTuple):
    batch: int
    microseconds: float  # per vector
    megabytes: float
    errors: Tensor  # the share of wrong bits in each vector; empty for a training step


def draw(antennas: int, users: int, order: int, share: float) -> Case:
    """Rayleigh gains, with noise_var = K/SNR."""
    (counted, snr_db), generator = SIZES[antennas, users], torchicc.stream(0, "benchmark")
    count, c = min(2**16, GAINS // (antennas * users)), qam(order)
    bits = torch.randint(2, (count, users, c.num_bits), generator=generator)
    h = Rayleigh()((count, antennas, users), generator=generator)
    noise_var = users / 10 ** (snr_db[order] / 10)
    y = add_noise((h @ c(bits)[..., None])[..., 0], noise_var, generator=generator)
    name = f"{antennas}×{users} {NAMES[order]}"
    return Case(name, order, bits, y, h, noise_var, math.ceil(share * counted))


def ours(case: Case) -> dict[str, list[Detect]]:
    """The textbook settings, and one set for EP that was chosen on other 32×32 draws."""
    c, cooling = qam(case.order), torch.linspace(2, 1, 10).tolist()
    detectors = {
        "GaBP": GaBP(c),
        "EP": EP(c),
        "tuned EP": EP(c, damping=0.3, variance_scale=cooling, min_precision=0.5),
        "LMMSE": LMMSE(c),
    }
    return {name: [lambda y, h, d=d: d(y, h, case.noise_var).llr] for name, d in detectors.items()}


def sionna(case: Case, compiled: bool) -> dict[str, list[Detect]]:
    """Each detector in every form that is tried. All vectors share one covariance matrix."""
    try:
        from sionna.phy import mimo
    except ImportError:
        return {}
    _, users, bits = case.bits.shape
    s = case.noise_var * torch.eye(case.y.shape[1], dtype=case.y.dtype)
    unwhitened = partial(mimo.lmmse_equalizer, whiten_interference=False)
    forms = {
        "Sionna EP": [mimo.EPDetector("bit", bits, l=10)],
        "Sionna LMMSE": [
            mimo.LinearDetector(equalizer, "bit", "maxlog", "qam", bits)
            for equalizer in ("lmmse", unwhitened)
        ],
        "Sionna K-best": [
            mimo.KBestDetector("bit", users, min(64, case.order**users), "qam", bits)
        ],
    }
    # Its K-best compiles a part of itself, which on several threads can be the slower way.
    eager = torch.compiler.set_stance("force_eager")
    forms["Sionna K-best"].append(eager(forms["Sionna K-best"][0].__call__))
    if compiled:
        torch.compiler.reset()
        for name in ("Sionna EP", "Sionna LMMSE"):
            forms[name] += [torch.compile(form, dynamic=True) for form in forms[name]]
    return {name: [lambda y, h, d=d: d(y, h, s) for d in ds] for name, ds in forms.items()}


@torch.no_grad()
def infer(detect: Detect, case: Case, batch: int, start: int = 0) -> Tensor:
    return detect(case.y[start : start + batch], case.h[start : start + batch])


def train(detect: Detect, case: Case, batch: int) -> None:
    """Cross-entropy, and its gradient back to y, as for a learned transmitter."""
    llr = detect(case.y[:batch].clone().requires_grad_(), case.h[:batch])
    torch.nn.functional.binary_cross_entropy_with_logits(llr, case.bits[:batch].float()).backward()


def fastest(
    step: Callable[..., object], forms: list[Detect], case: Case, patience: float
) -> tuple[Detect, int]:
    """The form and the batch size with the least time per vector.

    Batches grow fourfold, at least to eight vectors a thread. Once a call takes `patience` seconds
    they grow only while each step gains a fifth, and never past calls of eight times as long.
    """
    tried = []
    for detect in forms:
        batch, before = max(2, len(case.y) // 512), math.inf
        step(detect, case, batch)
        while True:
            spent = min(seconds(partial(step, detect, case, batch)) for _ in range(2))
            tried.append((spent / batch, detect, batch))
            gained = spent / batch < 0.8 * before
            slow = spent > patience * (8 if gained else 1)
            if (slow and batch >= 8 * torch.get_num_threads()) or batch == len(case.y):
                break
            batch, before = min(4 * batch, len(case.y)), spent / batch
    return min(tried, key=lambda entry: entry[0])[1:]


def race(case: Case, training: bool, options: argparse.Namespace) -> dict[str, Result]:
    step, contenders = train if training else infer, ours(case) | sionna(case, options.compile)
    if training:  # a search is not meant to be trained through, and tuning changes no cost
        contenders = {k: v for k, v in contenders.items() if k not in ("Sionna K-best", "tuned EP")}
    patience = 0.015 if options.quick else 0.05
    best = {name: fastest(step, forms, case, patience) for name, forms in contenders.items()}
    jobs = {name: partial(step, detect, case, batch) for name, (detect, batch) in best.items()}
    times, results = interleaved(jobs, 3), {}
    for name, (detect, batch) in best.items():
        errors = torch.empty(0)
        if not training:
            starts = range(0, case.counted, batch)
            llr = torch.cat([infer(detect, case, min(batch, case.counted - i), i) for i in starts])
            errors = ((llr > 0) != case.bits[: case.counted]).double().mean((1, 2))
        results[name] = Result(batch, 1e6 * times[name] / batch, peak_memory(jobs[name]), errors)
    return results


def interval(errors: Tensor) -> float:
    """Half the 95% interval of the mean, taken over vectors."""
    return float(1.96 * errors.std() / math.sqrt(len(errors)))


def speedup(results: dict[str, Result], name: str, rival: str) -> float:
    return results[rival].microseconds / results[name].microseconds


def rows(
    training: bool, options: argparse.Namespace, found: dict[str, dict[str, Result]]
) -> Iterator[list[object]]:
    """Run the cases, keep their results in `found`, and yield a row for each contender."""
    for size, (_, snr_db) in SIZES.items():
        if "{}x{}".format(*size) not in options.sizes or (training and size == (128, 128)):
            continue
        for order in snr_db:
            case = draw(*size, order, 0.125 if options.quick else 1)
            found[case.name] = results = race(case, training, options)
            for name, (batch, time, memory, errors) in results.items():
                ratio = speedup(results, name, RIVALS[name]) if RIVALS.get(name) in results else ""
                rate = [] if training else [f"{errors.mean():.2e} ± {interval(errors):.0e}"]
                yield [f"{case.name}, {snr_db[order]} dB", name, batch, time, ratio, *rate, memory]


def excess(results: dict[str, Result], name: str, rival: str) -> Tensor:
    return results[name].errors - results[rival].errors


def targets(found: dict[str, dict[str, Result]]) -> Iterator[list[object]]:
    for name, rival, case, target in TARGETS:
        if rival in found.get(case, ()):
            more = excess(found[case], name, rival)
            paired = f"{more.mean():+.1e} ± {interval(more):.1e}"
            yield [
                f"{name} against {rival}",
                case,
                speedup(found[case], name, rival),
                target,
                paired,
            ]


def training_targets(found: dict[str, dict[str, Result]]) -> Iterator[list[object]]:
    for (name, case), target in TRAINING_TARGETS.items():
        if RIVALS[name] in found.get(case, ()):
            ratio = speedup(found[case], name, RIVALS[name])
            yield [f"{name} against {RIVALS[name]}, training", case, ratio, target, ""]


def losses(task: str, found: dict[str, dict[str, Result]]) -> Iterator[list[object]]:
    """Where Sionna is faster, or has fewer errors beyond the paired interval."""
    pairs = [pair for pair in RIVALS.items() if pair[0] != "GaBP"] + [("tuned EP", "Sionna K-best")]
    for case, results in found.items():
        for name, rival in RIVALS.items():
            if name in results and (ratio := speedup(results, name, rival)) < 1:
                yield [case, task, f"{rival} is {1 / ratio:.2f} times as fast as {name}"]
        for name, rival in pairs if task == "inference" else []:
            more = excess(results, name, rival)
            if more.mean() > interval(more):
                share = results[rival].errors.mean() / results[name].errors.mean()
                cost = f"in {speedup(results, name, rival):.0f} times its time"
                yield [case, task, f"{rival} makes {share:.2f} of {name}'s errors, {cost}"]


def plot(found: dict[str, dict[str, Result]], path: Path) -> None:
    columns = min(4, len(found))
    lines = math.ceil(len(found) / columns)
    figure = Figure(figsize=(max(6, 3 * columns), 2.5 * lines + 1), layout="constrained")
    styles = {"GaBP": "oC0", "EP": "sC1", "tuned EP": "PC4", "LMMSE": "^C2", "K-best": "DC3"}
    for index, (case, results) in enumerate(found.items(), 1):
        axes = figure.add_subplot(lines, columns, index, title=case, xscale="log", yscale="log")
        axes.grid(alpha=0.3)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        for name, (_, time, _, errors) in results.items():
            style, fill = styles[name.removeprefix("Sionna ")], "full" if name in RIVALS else "none"
            rate = float(errors.mean()) or math.nan
            axes.errorbar(time, rate, interval(errors), fmt=style, fillstyle=fill, label=name)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("time per vector (µs)")
    figure.supylabel("bit error rate")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


def main() -> None:
    sizes = ["{}x{}".format(*size) for size in SIZES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=sizes, default=sizes, help="antennas x users")
    parser.add_argument("--quick", action="store_true", help="smaller batches, fewer vectors")
    parser.add_argument("--compile", action="store_true", help="also try Sionna compiled (slow)")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmarks"), help="for the plot")
    parser.add_argument("--only", choices=["inference", "training"], help="one of the two tables")
    options = parse(parser)
    inference, training = {}, {}
    header = ["Case", "Detector", "Batch", "µs per vector", "Speed-up"]
    if options.only != "training":
        title = "Inference. GaBP and EP are compared with Sionna's EP, and LMMSE with its LMMSE"
        table(title, [*header, "BER", "Peak MB"], rows(False, options, inference))
        plot(inference, options.out / "detectors.png")
    if options.only != "inference":
        table("A training step", [*header, "Peak MB"], rows(True, options, training))
    if not any("Sionna EP" in results for results in (inference | training).values()):
        print("\nSionna is not installed, so nothing was compared: pip install 'torchicc[sionna]'")
        return
    header = ["Comparison", "Case", "Speed-up", "Target", "Our BER - Sionna's"]
    table("Targets", header, [*targets(inference), *training_targets(training)])
    won = [*losses("inference", inference), *losses("training", training)]
    table("Where Sionna wins", ["Case", "Task", "How"], won)


if __name__ == "__main__":
    main()
