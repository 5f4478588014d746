"""How far above capacity the multicast codes of length 8, 16 and 24 reach a BLER of 1e-2."""

import argparse
import itertools
from pathlib import Path

import numpy as np

from torchicc.lattices import E8, Cubic, Lattice, Leech, Product
from torchicc.links.multicast import MulticastLink
from torchicc.results.plots import new_figure, styles
from torchicc.simulation import Point, simulate

TARGET = 1e-2


def sweep(link: MulticastLink, errors: int) -> list[Point]:
    """Points in steps of 0.5 dB above capacity, until the whole interval is below the target."""
    points: list[Point] = []
    for step in itertools.count(4):
        snr_db = [(link.threshold_db or 0.0) + step / 2]
        points += simulate(
            {"": link},
            snr_db,
            min_errors=errors,
            max_blocks=100 * errors,
            batch_size=2048,
            progress=False,
        )
        if points[-1].ci_high < TARGET:
            break
    return points


def crossing(gaps: list[float], rates: list[float]) -> float:
    """Where the curve through these points meets the target, on a logarithmic axis."""
    return float(np.interp(-np.log(TARGET), -np.log(np.maximum(rates, 1e-9)), gaps))


def main(short: bool, plot: Path | None) -> dict[str, list[float]]:
    shapes: dict[str, Lattice] = {"n = 8, cubic": Cubic(8), "n = 8, E8": E8()}
    if not short:
        shapes |= {"n = 16, E8 × E8": Product([E8(), E8()]), "n = 24, Leech": Leech()}
    errors, trials = (30, 200) if short else (600, None)
    curves, result = {}, {}
    print("dB above capacity [95% interval] for ranks 0, 1, 2 and 3")
    for name, coarse in shapes.items():
        found = []
        for rank in range(4):
            length = coarse.dimension // 8
            link = MulticastLink(17, 4, length, coarse=coarse, receiver=rank, trials=trials)
            points = sweep(link, errors)
            gaps = [p.snr_db - (link.threshold_db or 0.0) for p in points]
            columns = np.array([(p.value, p.ci_low, p.ci_high) for p in points]).T
            curves[name, rank] = gaps, columns
            found.append([crossing(gaps, column) for column in columns])
        print(f"{name:<16}", *("{:.2f} [{:.2f}, {:.2f}]".format(*gap) for gap in found), sep="  ")
        result[name] = [gap[0] for gap in found]

    if plot is not None:
        figure = new_figure(8.0, 2.9)
        for rank, axes in enumerate(figure.subplots(1, 4, sharex=True, sharey=True)):
            for name, style in zip(shapes, styles(), strict=False):
                gaps, (value, low, high) = curves[name, rank]
                bars = value - low, high - value
                axes.errorbar(gaps, value, bars, label=name, markersize=3, linewidth=1, **style)
            axes.axhline(TARGET, color="grey", linestyle=":", linewidth=1)
            axes.set(yscale="log", title=f"rank {rank}", xlabel="dB above capacity")
            axes.grid(linewidth=0.5, alpha=0.5)
        figure.axes[0].set_ylabel("Block error rate")
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(plot, dpi=110)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="n = 8 only, with fewer blocks")
    parser.add_argument("--plot", type=Path, help="write the curves to this image file")
    arguments = parser.parse_args()
    if arguments.plot is not None and not arguments.plot.parent.is_dir():
        parser.error(f"--plot must lie in an existing folder, got {arguments.plot}")
    result = main(arguments.short, arguments.plot)
