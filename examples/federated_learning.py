"""Federated learning on scikit-learn's digits, with the gradients summed over the air.

Four clients each hold images of only a few classes. In every round they send their gradients at
once, by analog or by digital AirComp, on the same channel uses. In both, the strongest client has
the stated power.
"""

import argparse
from collections.abc import Sequence
from statistics import mean

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchicc import stream
from torchicc.links.digital_aircomp import AnalogAirComp, DigitalAirComp

CLIENTS = 4
TRAINING_IMAGES = 1200

Images = tuple[Tensor, Tensor]  # pixels [B, 65], the last of them constant, and classes [B]


def load() -> tuple[list[Images], Images]:
    """Each client's images, and the test images."""
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    pixels = nn.functional.pad(pixels.float() / 8 - 0.6, (0, 1), value=1.0)
    order = torch.randperm(len(classes), generator=stream(0, "images"))
    train, test = order[:TRAINING_IMAGES], order[TRAINING_IMAGES:]
    shards = train[classes[train].argsort(stable=True)].chunk(CLIENTS)
    return [(pixels[shard], classes[shard]) for shard in shards], (pixels[test], classes[test])


def loss(weights: Tensor, images: Images) -> Tensor:
    """The cross-entropy of a linear classifier."""
    return nn.functional.cross_entropy(images[0] @ weights, images[1])


def federate(
    data: tuple[list[Images], Images],
    rounds: int,
    air: AnalogAirComp | DigitalAirComp | None = None,
    snr_db: float = 0.0,
    seed: int = 0,
) -> tuple[float, float]:
    """Train by gradient descent. Returns the test accuracy, and the sum's mean relative error."""
    clients, (pixels, classes) = data
    weights, errors = torch.zeros(65, 10, requires_grad=True), []
    for step in range(rounds):
        gradients = [torch.autograd.grad(loss(weights, own), weights)[0] for own in clients]
        total = exact = torch.stack(gradients).sum(0)
        if air is not None:
            total = air.send(gradients, snr_db, generator=stream(seed, "air", step=step)).function
        errors.append(((total - exact).norm() / exact.norm()).item())
        with torch.no_grad():
            weights -= total / CLIENTS
    return ((pixels @ weights).argmax(1) == classes).float().mean().item(), mean(errors)


def main(arguments: Sequence[str] | None = None) -> dict[tuple[str, float | None], float]:
    """Print and return the accuracy of each scheme at each SNR."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a trial of a few seconds")
    short = parser.parse_args(arguments).short
    snrs, rounds, seeds = ([-30, 20], 5, 1) if short else ([-30, -20, -10, 0, 10, 15, 20], 40, 3)

    data = load()
    digital = DigitalAirComp(CLIENTS, digits=8, center=True, stochastic=True)
    analog = AnalogAirComp(
        CLIENTS, values_per_block=digital.values_per_block, block_length=digital.block_length
    )
    noiseless, _ = federate(data, rounds)
    accuracies: dict[tuple[str, float | None], float] = {("noiseless", None): noiseless}
    print(f"Test accuracy after {rounds} rounds: mean [lowest, highest] over the noise seeds\n")
    print("| SNR in dB | noiseless | analog | error of its sum | digital | error of its sum |")
    print("|---" * 6 + "|")
    for snr in snrs:
        cells = [f"{snr}", f"{noiseless:.3f}"]
        for name, air in (("analog", analog), ("digital", digital)):
            runs = [federate(data, rounds, air, snr, seed) for seed in range(seeds)]
            scores, errors = zip(*runs, strict=True)
            accuracies[name, snr] = mean(scores)
            cells.append(f"{mean(scores):.3f} [{min(scores):.3f}, {max(scores):.3f}]")
            cells.append(f"{mean(errors):.3f}")
        print(f"| {' | '.join(cells)} |", flush=True)
    return accuracies


if __name__ == "__main__":
    main()
