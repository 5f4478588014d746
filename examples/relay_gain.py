"""The gain of compute-and-forward with the signal code over uncoded relays and time sharing."""

import argparse

import numpy as np

from torchicc.coding import SignalCode
from torchicc.links.compute_forward import ComputeForwardLink, TimeSharingLink
from torchicc.simulation import Point, simulate

TARGETS = {  # offers per relay, and the throughput to reach
    "no coordination, throughput 0.81": (1, 0.81),
    "the destination selects, throughput 0.9": (3, 0.9),
}


def systems(offers: int) -> dict[str, ComputeForwardLink]:
    qam = SignalCode(taps=[1])
    return {
        "signal code": ComputeForwardLink(offers=offers),
        "9-QAM": ComputeForwardLink(code=qam, offers=offers),
        "nearest pair": ComputeForwardLink(code=qam, offers=offers, decision="nearest"),
        "adaptive": ComputeForwardLink(code=qam, offers=offers, decision="adaptive"),
        "time sharing": TimeSharingLink(select=offers > 1),
    }


def needed_snr(link: ComputeForwardLink, level: float, rounds: int) -> list[float]:
    """Where the curve reaches `level`, and where its upper and its lower 95% limits do."""

    def measure(snr_db: int, count: int) -> Point:
        return simulate({"": link}, [snr_db], min_blocks=count, max_blocks=count, progress=False)[0]

    start = 20
    for jump in (8, 4, 2, 1):
        start += jump * (measure(start + jump, min(rounds, 512)).value < level)
    points = {start: measure(start, rounds)}
    while points[lowest := min(points)].ci_high > level:
        points[lowest - 1] = measure(lowest - 1, rounds)
    while points[highest := max(points)].ci_low < level:
        points[highest + 1] = measure(highest + 1, rounds)
    snrs = sorted(points)
    curves = np.array([(points[s].value, points[s].ci_high, points[s].ci_low) for s in snrs]).T
    return [float(np.interp(level, curve, snrs)) for curve in np.maximum.accumulate(curves, 1)]


def main(short: bool) -> dict[tuple[str, str], float]:
    """Print the SNR that each system needs, and return the signal code's gains in dB."""
    gains = {}
    for target, (offers, level) in list(TARGETS.items())[: 1 if short else None]:
        print(target)
        links = list(systems(offers).items())[: 2 if short else None]
        needed = {name: needed_snr(link, level, 800 if short else 4096) for name, link in links}
        (_, coded), *rivals = needed.items()
        print("  {:<14}{:5.1f} dB ({:.1f} to {:.1f})".format("signal code", *coded))
        for name, (snr, low, high) in rivals:
            gains[target, name] = gain = snr - coded[0]
            print(f"  {name:<14}{snr:5.1f} dB ({low:.1f} to {high:.1f}), gain {gain:.1f} dB")
    return gains


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="against 9-QAM, on few rounds")
    result = main(parser.parse_args().short)
