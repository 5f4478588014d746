"""How a sum and a learned code for the maximum suffer from offsets, and what training recovers."""

import argparse
import copy
import math
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize

from torchicc import stream
from torchicc.aircomp import Annealed, Bumps, LearnedMap, MapCode, OptimalPower, Spiral
from torchicc.channels import AWGN
from torchicc.hardware import FrequencyOffset
from torchicc.links import AirCompLink, Assumptions
from torchicc.results.plots import new_figure, styles
from torchicc.simulation import simulate

USERS, SNR_DB = 4, 20.0
Curves = dict[str, list[list[float]]]
"""For each system and each offset, the NMSE and the ends of its 95% interval."""


def out_of_step(
    degrees: float, assumptions: Assumptions | None = None, code: MapCode | None = None
) -> AirCompLink:
    """A link whose users' carriers have drifted by this deviation when they send."""
    return AirCompLink(
        USERS,
        channel=AWGN(),
        precoder=OptimalPower(trainable=False),
        function=None if code is None else "max",
        num_levels=None if code is None else 8,
        function_code=code,
        transmit_chain=FrequencyOffset(degrees / 360),
        assumptions=assumptions,
    )


def trained(code: MapCode, degrees: float, steps: int) -> MapCode:
    """A copy of `code`, trained further with these offsets."""
    code = copy.deepcopy(code)
    link = out_of_step(degrees, code=code)
    optimizer = torch.optim.Adam(link.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        draw = link.draw(torch.full((1024,), SNR_DB), generator=stream(0, "train", step=step))
        optimizer.zero_grad()
        link(draw).losses["function"].mean().backward()
        optimizer.step()
        schedule.step()
    return code


def nmse(link: AirCompLink, blocks: int, purpose: str = "test") -> list[float]:
    options = {"min_blocks": blocks, "max_blocks": blocks, "purpose": purpose}
    points = {p.metric: p for p in simulate({"": link}, [SNR_DB], progress=False, **options)}
    point = points.get("nmse", points["mse"])
    variance = USERS if point.metric == "mse" else 1
    return [value / variance for value in (point.value, point.ci_low, point.ci_high)]


def tuned(code: MapCode, degrees: float, blocks: int) -> AirCompLink:
    """With the noise variance that serves the decoder best, on validation draws."""
    links = [
        out_of_step(degrees, Assumptions(radios, noise_offset_db=offset), code)
        for radios, offsets in (("exact", (0,)), ("ideal", range(0, 25, 4)))
        for offset in offsets
    ]
    return min(links, key=lambda link: nmse(link, blocks, "validation")[0])


def tuned_family(
    family: type[Bumps | Spiral], start: list[float], degrees: float, blocks: int, trials: int
) -> AirCompLink:
    """A fixed map whose constants, and its decoder's noise variance, suit these offsets."""

    def build(logarithms: np.ndarray) -> AirCompLink:
        *constants, noise_factor = np.exp(logarithms).tolist()
        assumptions = Assumptions("ideal", noise_offset_db=10 * math.log10(noise_factor))
        return out_of_step(degrees, assumptions, MapCode(family(*constants)))

    def score(logarithms: np.ndarray) -> float:
        return nmse(build(logarithms), blocks, "validation")[0]

    phase_noise = USERS * math.radians(degrees) ** 2 * 10 ** (SNR_DB / 10)  # over thermal noise
    origin = np.log([*start, 1 + phase_noise / 2])
    first_steps = np.diag([0.1] * len(start) + [-0.7])
    options = {"initial_simplex": np.vstack([origin, origin + first_steps]), "maxfev": trials}
    return build(minimize(score, origin, method="Nelder-Mead", options=options).x)


def best_fixed(degrees: float, blocks: int, trials: int) -> AirCompLink:
    """The better of two families, each tuned from its best constants for users in step."""
    links = [
        tuned_family(Bumps, [0.84, 0.53, 0.53], degrees, blocks, trials),
        tuned_family(Spiral, [4.0, 1.0], degrees, blocks, trials),
    ]
    return min(links, key=lambda link: nmse(link, blocks, "validation")[0])


def draw(offsets: list[float], curves: Curves, path: Path) -> None:
    figure = new_figure()
    axes = figure.subplots()
    for (name, rows), style in zip(curves.items(), styles(), strict=False):
        value, low, high = np.array(rows).T
        axes.errorbar(offsets, value, (value - low, high - value), label=name, capsize=2, **style)
    axes.set(xlabel="Deviation of each user's phase, in degrees", yscale="log")
    axes.set(ylabel=f"NMSE at {SNR_DB:g} dB", title=f"{USERS} users, one slot")
    axes.grid(linewidth=0.5, alpha=0.5)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main(short: bool, plot: Path | None) -> Curves:
    """Print and return the NMSE of each system."""
    offsets = [15.0] if short else [0.0, 2.5, 5.0, 10.0, 20.0, 30.0]
    steps, blocks, trials = (40, 2048, 5) if short else (150, 32768, 45)
    start = Annealed(starts=2, steps=40) if short else Annealed()
    in_step = trained(MapCode(LearnedMap(start)), 0.0, steps)
    curves: Curves = {}
    code = in_step
    for degrees in offsets:
        code = trained(code, degrees, steps)  # from the code for the last, smaller offsets
        links = {
            "Sum, offsets ignored": out_of_step(degrees, Assumptions("ideal")),
            "Sum, best scale": out_of_step(degrees),
            "Maximum, offsets ignored": out_of_step(degrees, Assumptions("ideal"), in_step),
            "Maximum, decoder tuned": tuned(in_step, degrees, blocks // 8),
            "Maximum, fixed map tuned": best_fixed(degrees, blocks // 4, trials),
            "Maximum, trained with offsets": tuned(code, degrees, blocks // 8),
        }
        print(f"NMSE at {degrees:g} degrees [95% interval]:")
        for name, link in links.items():
            curves.setdefault(name, []).append(nmse(link, blocks))
            print("  {:<30} {:.2e} [{:.2e}, {:.2e}]".format(name, *curves[name][-1]), flush=True)
    if plot is not None:
        draw(offsets, curves, plot)
    return curves


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one offset, and little training")
    parser.add_argument("--plot", type=Path, help="write the curves to this image file")
    arguments = parser.parse_args()
    if arguments.plot is not None and not arguments.plot.parent.is_dir():
        parser.error(f"--plot must lie in an existing folder, got {arguments.plot}")
    result = main(arguments.short, arguments.plot)
