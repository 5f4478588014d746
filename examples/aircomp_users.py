"""The SNR that digital AirComp needs for a block error rate of 1e-2, for 2 to 64 users."""

import argparse
from pathlib import Path

import numpy as np

from torchicc.links.digital_aircomp import DigitalAirComp
from torchicc.results.plots import new_figure, styles
from torchicc.simulation import Point, simulate

SYSTEMS = {
    "equal spacing": {},
    "uncoded, centred": {"coded": False, "center": True},
    "own scale": {"digit_scale": "auto"},
}
BLOCKS = {2: 3072, 4: 1536, 8: 768, 16: 576, 32: 576, 64: 384}  # a block costs as K²


def measure(link: DigitalAirComp, snr_db: float, errors: int, blocks: int) -> Point:
    options = {"min_errors": errors, "max_blocks": blocks, "batch_size": 32 if link.coded else 256}
    return simulate({"": link}, [snr_db], progress=False, **options)[0]


def needed_snr(link: DigitalAirComp, target: float, blocks: int) -> list[float]:
    """Where the curve meets `target`, and where its lower and its upper 95% limits do."""
    snr_db, step = 0.0, 0.5 if link.num_users > 32 else 0.25
    for jump in (j for j in (16, 8, 4, 2, 1, 0.5, 0.25) if j >= step):  # bisect for the waterfall
        snr_db += jump * (measure(link, snr_db + jump, 16, 16).value > max(0.25, 3 * target))
    points: list[Point] = []
    while not points or points[-1].ci_high >= target:
        points.append(measure(link, snr_db, round(2 * target * blocks), blocks))
        snr_db += step
    curves = np.array([(p.value, p.ci_low, p.ci_high) for p in points]).T.clip(0.1 / blocks)
    snrs = [p.snr_db for p in points]
    falling = np.maximum.accumulate(-np.log(curves), 1)
    return [float(np.interp(-np.log(target), curve, snrs)) for curve in falling]


def draw(users: list[int], found: dict[str, list[list[float]]], target: float, path: Path) -> None:
    figure = new_figure()
    axes = figure.subplots()
    for (name, rows), style in zip(found.items(), styles(), strict=False):
        snr, low, high = np.array(rows).T
        axes.errorbar(users, snr, (snr - low, high - snr), label=name, capsize=2, **style)
        if not SYSTEMS[name].get("coded", True):  # two copies halve the noise
            label = "uncoded, sent twice: equal energy"
            axes.plot(users, snr - 10 * np.log10(2), "--", color=style["color"], label=label)
    axes.set_xscale("log", base=2)
    axes.set_xticks(users, map(str, users))
    axes.set(xlabel="Users K", ylabel=f"SNR in dB for a block error rate of {target:g}", ylim=0)
    axes.grid(linewidth=0.5, alpha=0.5)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main(short: bool, plot: Path | None) -> dict[str, list[list[float]]]:
    """Print and return the SNRs of each system, with their intervals."""
    users, target, length = ([8], 0.2, 648) if short else (list(BLOCKS), 1e-2, 1296)
    found: dict[str, list[list[float]]] = {name: [] for name in SYSTEMS}
    print(f"dB for a block error rate of {target:g} [95% interval]:", "; ".join(SYSTEMS))
    for count in users:
        for name, options in SYSTEMS.items():
            link = DigitalAirComp(count, code=length, **options)
            blocks = 32 if short else BLOCKS[count] if link.coded else 2048
            found[name].append(needed_snr(link, target, blocks))
        cells = ("{:5.2f} [{:.2f}, {:.2f}]".format(*rows[-1]) for rows in found.values())
        print(f"K = {count:<3}", *cells, sep="  ", flush=True)
    if plot is not None:
        draw(users, found, target, plot)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="8 users, a short code, few blocks")
    parser.add_argument("--plot", type=Path, help="write the curves to this image file")
    arguments = parser.parse_args()
    if arguments.plot is not None and not arguments.plot.parent.is_dir():
        parser.error(f"--plot must lie in an existing folder, got {arguments.plot}")
    result = main(arguments.short, arguments.plot)
