"""How fast and how right importance sampling is: python benchmarks/sampling.py [PART ...].

deep      pretrained("dirty_paper") at 24 dB, timed (the default)
exact     QAM with L-branch Rayleigh diversity against its closed form
plain     GaBP, EP and the ICC link against plain Monte Carlo
coverage  the share of intervals that hold the closed form, over many seeds
verdict   the same for the interval of a required SNR, with and without estimate_error
marks     how often a mean is marked as dominated, on links with light and heavy tails
"""

import argparse
import math
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any

from measure import seconds, table
from scipy.optimize import brentq

import torchicc
from torchicc.aircomp import FullPower, TruncatedInversion, UniformForcing
from torchicc.detection import EP, LMMSE, GaBP, MaximumLikelihood
from torchicc.experiments import compose
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.tuning.required_snr import decide, read_decibels
from torchicc.links import AnalogLink, Link, MIMOLink
from torchicc.links.aircomp import AirCompLink
from torchicc.modulation import qam
from torchicc.results import Point
from torchicc.simulation import simulate

Rows = Iterator[list[object]]
# The BER of Gray-labelled QAM is a sum of terms c·Q(m·d/2σ), with the least distance d.
TERMS = {4: [(1.0, 1)], 16: [(0.75, 1), (0.5, 3), (-0.25, 5)]}
DIVERSITY = [(4, 1, 97), (4, 2, 50), (4, 4, 26), (4, 8, 14), (16, 2, 56), (16, 4, 32), (16, 8, 20)]
VERDICT_BRANCHES = 16
VERDICT_BER = 1e-11


def closed_form(order: int, branches: int, snr_db: float) -> float:
    """The BER of maximum-ratio combining of independent Rayleigh branches."""
    total = 0.0
    for factor, multiple in TERMS[order]:
        snr = 10 ** (snr_db / 10) * multiple**2 * 1.5 / (order - 1)
        p = 0.5 / (1 + snr) / (1 + math.sqrt(snr / (1 + snr)))
        ways = sum(math.comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches))
        total += factor * p**branches * ways
    return total


def combining(order: int, branches: int) -> Link:
    """One user and L antennas."""
    return MIMOLink(1, branches, detector=MaximumLikelihood(qam(order))).double()


def run(link: Link, snr_db: float, sampling: str = "importance", **budget: Any) -> list[Point]:
    """The points of one link at one SNR."""
    return simulate({"link": link}, [snr_db], sampling=sampling, progress=False, **budget)


def shown(point: Point) -> str:
    """A value with the longer side of its interval."""
    if not point.value:
        return f"below {point.ci_high:.1e}"
    reach = max(point.ci_high - point.value, point.value - point.ci_low) / point.value
    return f"{point.value:.2e} ±{reach:.0%}" + " ?" * point.doubtful


def deep(seed: int) -> Rows:
    """The time includes the pilot run. That of loading or compiling the kernels stands apart."""
    link = torchicc.pretrained("dirty_paper")
    first = seconds(lambda: run(link, 24, "plain", max_blocks=64))
    wall, cpu = time.perf_counter(), time.process_time()
    ber, mse = run(link, 24, seed=seed, min_errors=1000, max_blocks=2**17)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    yield [shown(ber), shown(mse), ber.blocks, wall, cpu, first]


def exact(seed: int) -> Rows:
    """Each row is near a BER of 1e-10."""
    for order, branches, snr_db in DIVERSITY:
        ber = run(combining(order, branches), snr_db, seed=seed, min_errors=2000)[0]
        truth = closed_form(order, branches, snr_db)
        yield [order, branches, snr_db, f"{truth:.2e}", shown(ber), ber.blocks]


def plain(seed: int) -> Rows:
    """At the highest SNRs that plain draws reach in some seconds."""
    icc = torchicc.pretrained("dirty_paper")
    cases = {
        "GaBP, 8 × 2": (MIMOLink(2, 8, detector=GaBP(qam(4))), 8),
        "EP, 4 × 4": (MIMOLink(4, 4, detector=EP(qam(4))), 20),
        "EP, 8 × 8": (MIMOLink(8, 8, detector=EP(qam(4))), 19),
        "EP, 4 × 2, `estimate_error=0.01`": (
            MIMOLink(2, 4, detector=EP(qam(4)), estimate_error=0.01),
            18,
        ),
        '`pretrained("dirty_paper")`': (icc, 12),
    }
    for name, (link, snr_db) in cases.items():
        budget = {"seed": seed, "min_errors": 10**6}
        true = run(link, snr_db, "plain", max_blocks=2**21, **budget)
        for a, b in zip(true, run(link, snr_db, max_blocks=2**17, **budget), strict=True):
            if a.metric != "ser":
                yield [name, snr_db, a.metric, shown(a), shown(b)]


def coverage(seed: int) -> Rows:
    """Each seed has its own pilot. The ICC link has no closed form, so the mean stands for it."""
    for order, branches, snr_db in DIVERSITY[1::2]:
        link, truth = combining(order, branches), closed_form(order, branches, snr_db)
        budget = {"min_errors": 100, "max_blocks": 2**14, "batch_size": 2048}
        points = [run(link, snr_db, seed=seed + s, **budget)[0] for s in range(100)]
        yield [f"{order}-QAM, L = {branches}", snr_db, "ber", *held(points, truth)]
    icc = torchicc.pretrained("dirty_paper")
    runs = [run(icc, 16, seed=seed + s, min_errors=1000, max_blocks=2**15) for s in range(40)]
    for own in zip(*runs, strict=True):
        mean = statistics.mean(point.value for point in own)
        yield ['`pretrained("dirty_paper")`', 16, own[0].metric, *held(own, mean)]


def held(points: Sequence[Point], truth: float) -> list[str]:
    """How many intervals hold `truth`, how many points are doubtful, and their mean."""
    count = sum(point.ci_low <= truth <= point.ci_high for point in points)
    mean = statistics.mean(point.value for point in points)
    doubtful = sum(point.doubtful for point in points)
    return [f"{count} of {len(points)}", str(doubtful), f"{mean:.3e}", f"{truth:.3e}"]


def true_verdict(error: float) -> float:
    """The SNR in dB for `VERDICT_BER` with QPSK. The estimate's error adds to the noise."""

    def gap(snr_db: float) -> float:
        noise_var = 10 ** (-snr_db / 10)
        effective_db = 10 * math.log10((1 - error) / (error + noise_var))
        return math.log(closed_form(4, VERDICT_BRANCHES, effective_db) / VERDICT_BER)

    return float(brentq(gap, 0, 30))


def verdict(seed: int) -> Rows:
    """The search starts from the whole number of dB below the truth, which only saves time."""
    settings = ["experiment=mimo", f"+targets.ber={VERDICT_BER}", "evaluation.sampling=importance"]
    settings += ["evaluation.verdict_blocks=8192", "evaluation.batch_size=8192", "progress=false"]
    for error in (0.0, 0.1):
        link = MIMOLink(1, VERDICT_BRANCHES, detector=LMMSE(qam(4)), estimate_error=error)
        truth = true_verdict(error)
        curve = run(link, math.floor(truth), "plain", max_blocks=1)
        figures = []
        for offset in range(40):
            config = resolve(compose(*settings, f"seed={seed + offset}"))
            entry = decide({"link": link}, {"link": "fixed"}, curve, config)["systems"]["link"]
            figures.append(read_decibels(entry["snr_db"], entry["doubtful"]))
        holding = [figure.low <= truth <= figure.high for figure in figures]
        doubtful = [figure.doubtful for figure in figures]
        either = sum(map(max, holding, doubtful))
        mean = statistics.mean(figure.value for figure in figures)
        width = statistics.median(figure.high - figure.low for figure in figures)
        decibels = [f"{number:.2f}" for number in (truth, mean, width)]
        yield [str(error), sum(holding), sum(doubtful), either, *decibels]


def marks(seed: int) -> Rows:
    """Of 40 seeds. Only the mean of `UniformForcing` is infinite."""
    cases = {
        "`FullPower`": (AirCompLink(precoder=FullPower()), 20),
        "`OptimalPower`": (AirCompLink(), 20),
        "`TruncatedInversion`": (AirCompLink(precoder=TruncatedInversion()), 30),
        "`AnalogLink(2, 5)`": (AnalogLink(2, 5), 20),
        "`UniformForcing`": (AirCompLink(precoder=UniformForcing()), 20),
    }
    for name, (link, snr_db) in cases.items():
        counts = []
        for blocks in (1000, 100_000):
            runs = [run(link, snr_db, "plain", seed=seed + s, max_blocks=blocks) for s in range(40)]
            counts.append(sum(any(point.doubtful for point in points) for points in runs))
        yield [name, snr_db, *counts]


PARTS = {
    "deep": (deep, ["BER", "MSE", "Blocks", "Seconds", "CPU seconds", "First call, seconds"]),
    "exact": (exact, ["M", "L", "SNR in dB", "Closed form", "Weighted", "Blocks"]),
    "plain": (plain, ["Link", "SNR in dB", "Metric", "Plain, 2^21 blocks", "Weighted, 2^17"]),
    "coverage": (coverage, ["Link", "SNR in dB", "Metric", "Held", "Doubtful", "Mean", "Truth"]),
    "verdict": (
        verdict,
        ["`estimate_error`", "Held", "Marked", "Either", "Truth", "Mean", "Width"],
    ),
    "marks": (marks, ["Link", "SNR in dB", "Marked, 1,000 blocks", "Marked, default budget"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.parts) - PARTS.keys():
        parser.error(f"PART must be one of {', '.join(PARTS)}, got {unknown.pop()}")
    for part in given.parts or ["deep"]:
        rows, header = PARTS[part]
        table(part, header, rows(given.seed))
