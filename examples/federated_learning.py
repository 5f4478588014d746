"""Federated averaging of a convolutional network on scikit-learn's digits, in Rayleigh fading.

Ten clients with different digits train for one epoch each, and then send their updates at once.
The digits of each class are shared out by a Dirichlet law, and a fade holds for 66 slots.
All schemes have the same power limit, the same clients and the same start.
"""

import argparse
import copy
from collections.abc import Callable, Sequence
from statistics import mean

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchicc
from torchicc.aircomp import JointMMSE
from torchicc.links import AirCompLink

CLIENTS, TRAINING_IMAGES, BATCH = 10, 1200, 32
SLOTS = 66  # for which a fade holds

Images = tuple[Tensor, Tensor]  # pixels [n, 1, 8, 8] and classes [n]
State = dict[str, Tensor]
Average = Callable[[list[State], list[int], torch.Generator], State]
"""From the clients' updates and their numbers of images to the weighted mean."""


def load(seed: int) -> tuple[list[Images], Images]:
    """The clients' images and the test images. Each client has mostly two or three digits."""
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    pixels = pixels.float().view(-1, 1, 8, 8) / 16
    random = np.random.default_rng(seed)
    train, test = torch.tensor(random.permutation(len(classes))).tensor_split([TRAINING_IMAGES])
    shares = random.dirichlet([0.3] * CLIENTS, size=10)  # of each digit, among the clients
    owners = torch.tensor([random.choice(CLIENTS, p=shares[digit]) for digit in classes[train]])
    clients = [train[owners == client] for client in range(CLIENTS)]
    return [(pixels[own], classes[own]) for own in clients], (pixels[test], classes[test])


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(64, 10)),
    )


def local_update(model: nn.Module, images: Images) -> State:
    """What one epoch on a client's images changes, in the weights and the running statistics."""
    local = copy.deepcopy(model).train()
    optimizer = torch.optim.SGD(local.parameters(), lr=0.1)
    for pixels, classes in zip(*(part.split(BATCH) for part in images), strict=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(local(pixels), classes).backward()
        optimizer.step()
    before = model.state_dict()
    return {name: value - before[name] for name, value in local.state_dict().items()}


def federate(average: Average, rounds: int, seed: int) -> float:
    """The test accuracy of the shared model after these rounds."""
    clients, (pixels, classes) = load(seed)
    sizes = [len(labels) for _, labels in clients]
    torch.manual_seed(seed)
    model = network()
    for step in range(rounds):
        updates = [local_update(model, images) for images in clients]
        with torch.no_grad():
            update = average(updates, sizes, torchicc.stream(seed, "air", step=step))
        for name, value in model.state_dict().items():
            value += update[name].to(value.dtype)
            if name.endswith("running_var"):  # noise may take a variance below zero
                value.clamp_(min=1e-3)
    return (model.eval()(pixels).argmax(-1) == classes).float().mean().item()


def exactly(updates: list[State], sizes: list[int], generator: torch.Generator) -> State:
    shares = torch.tensor(sizes) / sum(sizes)
    return {
        name: torch.stack([u[name] for u in updates], -1).float() @ shares for name in updates[0]
    }


def by_tensor(link: AirCompLink, snr_db: float) -> Average:
    def average(updates: list[State], sizes: list[int], generator: torch.Generator) -> State:
        return torchicc.aggregate(link, updates, snr_db, sizes, generator=generator)

    return average


def flattened(link: AirCompLink, snr_db: float) -> Average:
    """The rival: all real tensors in one vector, with one scale."""

    def average(updates: list[State], sizes: list[int], generator: torch.Generator) -> State:
        result = exactly(updates, sizes, generator)
        names = [name for name, value in updates[0].items() if value.is_floating_point()]
        vectors = [torch.cat([update[name].flatten() for name in names]) for update in updates]
        total = torchicc.aggregate(link, vectors, snr_db, sizes, generator=generator)
        for name, part in zip(names, total.split([result[n].numel() for n in names]), strict=True):
            result[name] = part.view_as(result[name])
        return result

    return average


def main(arguments: Sequence[str] | None = None) -> dict[tuple[str, float | None], float]:
    """Print and return the test accuracy of each scheme at each SNR."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a trial of a few seconds")
    short = parser.parse_args(arguments).short
    snrs, rounds, seeds = ([-40, 10], 5, 1) if short else ([-20, -10, 0], 12, 3)
    one_antenna = AirCompLink(CLIENTS, 1, SLOTS)
    schemes = {"1 antenna": (by_tensor, one_antenna)}
    if not short:
        schemes["1 antenna, flattened"] = flattened, one_antenna
        schemes["8 antennas"] = by_tensor, AirCompLink(CLIENTS, 8, SLOTS, precoder=JointMMSE())
    accuracy: dict[tuple[str, float | None], float] = {}

    def measure(name: str, snr_db: float | None, average: Average) -> str:
        scores = [federate(average, rounds, seed) for seed in range(seeds)]
        accuracy[name, snr_db] = mean(scores)
        return f"{mean(scores):.3f} ± {(max(scores) - min(scores)) / 2:.3f}"

    print(f"Test accuracy after {rounds} rounds: mean ± half the range over the seeds")
    print(f"With no channel: {measure('exact', None, exactly)}\n")
    print(f"| Scheme | {' | '.join(f'{snr} dB' for snr in snrs)} |\n{'|---' * (len(snrs) + 1)}|")
    for name, (scheme, link) in schemes.items():
        cells = [measure(name, snr, scheme(link, snr)) for snr in snrs]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return accuracy


if __name__ == "__main__":
    main()
