"""The figures of docs/ldpc.md: speed, learned min-sum, long codes, and a curve against AFF3CT's.

Times are CPU times on one thread.
"""

import argparse
import re
import resource
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import sparse, stats
from torch import Tensor

import torchicc
from torchicc.coding import LDPC, BeliefPropagation, read_code, wifi_ldpc, write_alist
from torchicc.links.digital_aircomp import DigitalAirComp
from torchicc.simulation import simulate

FRAMES, ROUNDS, EB_N0_DB = 500, 4, 2.0
TERNARY_SNR_DB = 5.3  # where the ternary code has about the block error rate of the binary one
POINT_FRAMES = 10_000
LAYERED = {"iterations": 10, "schedule": "layered"}

Decoder = Callable[[Tensor], Tensor]
Frames = tuple[Tensor, Tensor]  # codewords, and their log probabilities


def bpsk(code: LDPC, count: int, eb_n0_db: float, generator: torch.Generator) -> Frames:
    """Random codewords, and their LLRs after BPSK in white noise."""
    word = code.encode(torch.randint(2, (count, code.k), generator=generator))
    x, variance = 2.0 * code.puncture(word) - 1, 10 ** (-eb_n0_db / 10) / (2 * code.rate)
    y = x + variance**0.5 * torch.randn(x.shape, generator=generator)
    return word, code.depuncture(2 * y / variance)


def binary_frames(code: LDPC, generator: torch.Generator) -> Frames:
    word, llr = bpsk(code, FRAMES, EB_N0_DB, generator)
    return word, torch.stack((torch.zeros_like(llr), llr), -1)


def ternary_frames(air: DigitalAirComp, generator: torch.Generator) -> Frames:
    """The sum of two users' codewords, from the unfolded demodulator."""
    k, variance = air.code.k, air.power * 10 ** (-TERNARY_SNR_DB / 10)
    words = air.code.encode(torch.randint(2, (2, FRAMES, k), generator=generator))
    parts = []
    for modem, symbols in zip((air.digit_modem, air.parity_modem), words.split(k, -1), strict=True):
        noise = variance**0.5 * torch.randn(symbols.shape[1:], generator=generator)
        parts.append(modem.demodulate(modem(symbols).sum(0) + noise, variance))
    return words.sum(0) % 3, torch.cat(parts, 1)


def sionna_decoder(code: LDPC) -> Decoder | None:
    """Sionna's decoder, fed 50 frames at a time so that its messages stay in the cache."""
    try:
        from sionna.phy.fec.ldpc import LDPCBPDecoder
    except ImportError:
        print("Sionna is not installed, so there is no ratio to it.\n")
        return None
    decoder = LDPCBPDecoder(code.parity_check.float().numpy(), num_iter=20, device="cpu")
    return lambda log_probs: torch.cat([decoder(llr) for llr in log_probs[..., 1].split(50)])


def compare_decoders() -> None:
    binary, air = wifi_ldpc(1296), DigitalAirComp()
    tensor = torchicc.configure(wifi_ldpc(1296), backend="tensor")
    contenders: dict[str, tuple[int, Decoder]] = {
        "kernel, flooding": (2, lambda x: binary.decode(x).symbols),
        "kernel, flooding, no early stop": (2, lambda x: binary.decode(x, early_stop=False)[0]),
        "kernel, layered": (2, lambda x: binary.decode(x, schedule="layered").symbols),
        "kernel, 10 layered": (2, lambda x: binary.decode(x, **LAYERED).symbols),
        "min-sum, 10 layered": (2, lambda x: binary.decode(x, rule="min_sum", **LAYERED).symbols),
        "min-sum, offset 0.4, 10 layered": (
            2,
            lambda x: binary.decode(x, rule="min_sum", offset=0.4, **LAYERED).symbols,
        ),
        "kernel, flooding, one word a call": (
            2,
            lambda x: torch.stack([binary.decode(word).symbols for word in x]),
        ),
        "tensor ops, flooding": (2, lambda x: tensor.decode(x).symbols),
        "kernel, flooding, AirComp sum": (3, lambda x: air.code.decode(x).symbols),
    }
    if rival := sionna_decoder(binary):
        contenders = {"Sionna": (2, rival)} | contenders
    seconds, errors = dict.fromkeys(contenders, 0.0), dict.fromkeys(contenders, 0)
    for step in range(ROUNDS):
        generator = torchicc.stream(0, "benchmark", step=step)
        frames = {2: binary_frames(binary, generator), 3: ternary_frames(air, generator)}
        for name, (q, decode) in contenders.items():
            word, log_probs = frames[q]
            if step == 0:
                decode(log_probs[:100])
            start = time.process_time()
            found = decode(log_probs)
            seconds[name] += time.process_time() - start
            errors[name] += int((found != word).any(1).sum())
    count = FRAMES * ROUNDS
    print(
        f"802.11n, n = 1296, at most 20 iterations. "
        f"q = 2 at Eb/N0 = {EB_N0_DB:g} dB, q = 3 at an SNR of {TERNARY_SNR_DB:g} dB.\n"
    )
    print(f"| Decoder | q | µs per word | Errors in {count} words | Times as fast as Sionna |")
    print("|---|---|---|---|---|")
    for name, (q, _) in contenders.items():
        ratio = f"{seconds['Sionna'] / seconds[name]:.1f}" if rival else ""
        print(f"| {name} | {q} | {1e6 * seconds[name] / count:.0f} | {errors[name]} | {ratio} |")
    gain = seconds["kernel, 10 layered"] / seconds["min-sum, 10 layered"]
    print(f"\nMin-sum is {gain:.1f} times as fast as sum-product, with 10 layered iterations.")


def time_points() -> None:
    print(f"\n| Digital AirComp, q = 3 | SNR in dB | BLER | Seconds for {POINT_FRAMES} frames |")
    print("|---|---|---|---|")
    link = DigitalAirComp()
    for label, snr_db in (("in the waterfall", 5.0), ("every word takes 20 iterations", 3.0)):
        start = time.process_time()
        (point,) = simulate(
            {label: link},
            [snr_db],
            min_blocks=POINT_FRAMES,
            max_blocks=POINT_FRAMES,
            progress=False,
        )
        print(f"| {label} | {snr_db:g} | {point.value:.3g} | {time.process_time() - start:.1f} |")


def interval(errors: int, words: int) -> tuple[float, float]:
    return tuple(stats.binomtest(errors, words).proportion_ci())


def rate(errors: int, words: int) -> str:
    return "{:.2e} [{:.2e}, {:.2e}]".format(errors / words, *interval(errors, words))


def count_errors(
    code: LDPC, decoders: list[BeliefPropagation], eb_n0_db: float, enough: int, most: int
) -> tuple[list[int], int]:
    """Each decoder's wrong messages on the same words, until all have `enough`, and the words."""
    errors, words, generator = [0] * len(decoders), 0, torchicc.stream(0, f"test {eb_n0_db}")
    while min(errors) < enough and words < most:
        word, llr = bpsk(code, FRAMES, eb_n0_db, generator)
        for i, decoder in enumerate(decoders):
            errors[i] += int((decoder(code, llr=llr).symbols != word)[:, : code.k].any(1).sum())
        words += FRAMES
    return errors, words


@torch.enable_grad()
def train(code: LDPC, steps: int = 60) -> BeliefPropagation:
    """Min-sum with tied factors, learned through 3 iterations at 2 dB and then used for 10."""
    short, full = (
        BeliefPropagation(count, rule="min_sum", schedule="layered", tied=True) for count in (3, 10)
    )
    optimizer = torch.optim.Adam(short.parameters(), 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        word, llr = bpsk(code, 32, 2.0, torchicc.stream(0, "train", step=step))
        posterior = short(code, llr=llr, early_stop=False).llr
        optimizer.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(posterior, word.float()).backward()
        torch.nn.utils.clip_grad_norm_(short.parameters(), 0.01)
        optimizer.step()
        schedule.step()
    full.load_state_dict(short.state_dict())
    return full


def learn_min_sum() -> None:
    code, points = wifi_ldpc(1296), (1.75, 2.0, 2.25)
    min_sum = partial(BeliefPropagation, rule="min_sum", **LAYERED)
    decoders = {
        "sum-product": BeliefPropagation(**LAYERED),
        "min-sum": min_sum(),
        "min-sum, weight 0.85": min_sum(weight=0.85),
        "min-sum, offset 0.4": min_sum(offset=0.4),
        "min-sum, learned": train(code),
    }
    print("\nLearned:", decoders["min-sum, learned"])
    counts = [count_errors(code, [*decoders.values()], db, 300, 50_000) for db in points]
    print("\n| Decoder |", *(f"{db} dB |" for db in points), "dB at 1e-2 | dB at 1e-3 |")
    print("|---" * (len(points) + 3) + "|")
    for i, name in enumerate(decoders):
        curves = np.log([(e[i] / words, *interval(e[i], words)) for e, words in counts]).T
        crossings = [
            "{:.2f} [{:.2f}, {:.2f}] |".format(
                *(np.interp(-np.log(target), -curve, points, np.nan, np.nan) for curve in curves)
            )
            for target in (1e-2, 1e-3)
        ]
        print(f"| {name} |", *(f"{rate(e[i], words)} |" for e, words in counts), *crossings)


def staircase(n: int) -> LDPC:
    """A random code of DVB-S2's form: rate 1/2, weights 8 and 3, and a bidiagonal parity part."""
    k, draw = n // 2, np.random.default_rng(n)
    columns = np.repeat(np.arange(k), np.where(np.arange(k) < 0.4 * k, 8, 3))
    rows = draw.permutation(np.arange(len(columns)) % k)
    message = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)))
    return LDPC(sparse.hstack((message, sparse.eye(k) + sparse.eye(k, k=-1))))


def timed(function: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of some calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def measure_file(name: str, path: Path, lift: int | None) -> None:
    load = partial(read_code, path, lift=lift)
    seconds = timed(load, 2)
    tracemalloc.start()
    code = load()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    count = 8 * max(1, 2**18 // code.n)  # about as many symbols for each code
    word, llr = bpsk(code, count, 2.5 if code.rate < 0.6 else 5.0, torchicc.stream(0, "benchmark"))
    decode = partial(code.decode, llr=llr, **LAYERED)
    calls = [partial(code.encode, word[:, : code.k])]
    calls += [partial(decode, rule=rule, early_stop=False) for rule in ("sum_product", "min_sum")]
    right = (decode(iterations=50).symbols == word).all(1).sum()
    cells = [name, code.n, code.k, code.num_sent, f"{seconds:.2f}", f"{peak / 1e6:.0f}"]
    cells += [f"{1e3 * timed(call, 2) / count:.3g}" for call in calls]
    print("|", " | ".join(map(str, cells)), f"| {right} of {count} |")


def measure_files(files: list[str]) -> None:
    print("\n| Code | n | k | Sent | Load, s | Load, MB |", end=" ")
    print("Encode, ms | Sum-product, ms | Min-sum, ms | Decoded |\n" + "|---" * 10 + "|")
    for file in files:
        path, _, lift = file.partition("@")
        measure_file(Path(file).name, Path(path), int(lift) if lift else None)
    with tempfile.TemporaryDirectory() as folder:
        for n in () if files else (6_480, 16_200, 64_800):
            write_alist(path := Path(folder, "code.alist"), staircase(n))
            measure_file("DVB-S2's form", path, None)
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    print(f"\nThe process peaked at {resource.getrusage(resource.RUSAGE_SELF)[2] / unit:.2f} GB.")


def compare_curve(code_file: str, reference: str) -> None:
    """Layered sum-product with 10 iterations, against the table of an AFF3CT run."""
    code, decoder = read_code(code_file), BeliefPropagation(**LAYERED)
    print("\n| Eb/N0 in dB | torchicc | Words | AFF3CT | p |\n|---|---|---|---|---|")
    for line in Path(reference).read_text(encoding="utf-8").splitlines():
        if re.match(r"\s*-?[0-9.]+ \|", line):
            _, db, frames, _, wrong = map(float, line.split("|")[:5])
            (errors,), words = count_errors(code, [decoder], db, 200, 250_000)
            p = stats.fisher_exact([[errors, words - errors], [wrong, frames - wrong]]).pvalue
            theirs = rate(int(wrong), int(frames))
            print(f"| {db:.2f} | {rate(errors, words)} | {words:,} | {theirs} | {p:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="codes to time, as FILE or FILE@LIFT")
    parser.add_argument("--curve", nargs=2, metavar=("CODE", "AFF3CT_OUTPUT"))
    parser.add_argument("--only", choices=("speed", "aircomp", "learn", "scale"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    parts = {"speed": compare_decoders, "aircomp": time_points, "learn": learn_min_sum}
    parts["scale"] = partial(measure_files, [])
    if arguments.files:
        measure_files(arguments.files)
    if arguments.curve:
        compare_curve(*arguments.curve)
    for name, part in parts.items():
        if arguments.only == name or not (arguments.only or arguments.files or arguments.curve):
            part()


if __name__ == "__main__":
    with torch.no_grad():
        main()
