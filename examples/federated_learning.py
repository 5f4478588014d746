"""Federated learning on scikit-learn's digits, with the gradients combined in Rayleigh fading.

In every round, 21 clients send their gradients at once: as amplitudes under power control, or as
signs for a majority vote. All schemes have the same power limit, and each its best learning rate.
"""

import argparse
from collections.abc import Callable, Sequence
from statistics import mean

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchicc import stream
from torchicc.aircomp import FullPower, JointMMSE, OptimalPower, TruncatedInversion
from torchicc.links.aircomp import AirCompLink, CoherentVote, NonCoherentVote

CLIENTS, IMAGES_EACH = 21, 57
SLOTS = 66  # for which a fade holds
SUM_RATES, VOTE_RATES = (0.0025, 0.01, 0.04, 0.16, 0.64, 2.56), (0.006, 0.02, 0.06, 0.18)

Images = tuple[Tensor, Tensor]  # pixels [..., 65], the last of them constant, and classes [...]
Combine = Callable[[Tensor, int], Tensor]  # from the gradients [K, 65, 10] and the round to a step


def load() -> tuple[Images, Images]:
    """The clients' images `[K, n, ...]`, dealt at random, and the test images."""
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    pixels = nn.functional.pad(pixels.float() / 8 - 0.6, (0, 1), value=1.0)
    order = torch.randperm(len(classes), generator=stream(0, "images"))
    train, test = order[: CLIENTS * IMAGES_EACH].view(CLIENTS, -1), order[CLIENTS * IMAGES_EACH :]
    return (pixels[train], classes[train]), (pixels[test], classes[test])


def federate(clients: Images, combine: Combine, rate: float, rounds: int) -> Tensor:
    """The weights of a linear classifier after gradient descent on the cross-entropy."""
    pixels, targets = clients[0], nn.functional.one_hot(clients[1], 10)
    weights = torch.zeros(65, 10)
    for step in range(rounds):
        gradients = pixels.mT @ ((pixels @ weights).softmax(-1) - targets) / IMAGES_EACH
        weights -= rate * (1 - step / rounds) * combine(gradients, step)
    return weights


def accuracy(weights: Tensor, images: Images) -> float:
    return ((images[0] @ weights).argmax(-1) == images[1]).float().mean().item()


def over_the_air(link: AirCompLink | NonCoherentVote, snr_db: float, seed: int) -> Combine:
    return lambda gradients, step: (
        link.send(gradients, snr_db, generator=stream(seed, "air", step=step)).function
    )


def schemes() -> dict[str, AirCompLink | NonCoherentVote]:
    inversion = TruncatedInversion(criterion="correlation")  # the learning rate sets the scale
    return {
        "full power": AirCompLink(CLIENTS, 1, SLOTS, precoder=FullPower()),
        "inversion": AirCompLink(CLIENTS, 1, SLOTS, precoder=inversion),
        "optimal power": AirCompLink(CLIENTS, 1, SLOTS, precoder=OptimalPower()),
        "joint MMSE, 8 antennas": AirCompLink(CLIENTS, 8, SLOTS, precoder=JointMMSE()),
        "coherent vote": CoherentVote(CLIENTS, 1, SLOTS),
        "non-coherent vote": NonCoherentVote(CLIENTS, 1, SLOTS),
    }


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> dict[tuple[str, float | None], float]:
    """Print and return the test accuracy of each scheme at each SNR."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a trial of a few seconds")
    short = parser.parse_args(arguments).short
    snrs, rounds, seeds = ([-40, 10], 8, 1) if short else ([-30, -20, -10, 0], 30, 3)
    clients, test = load()

    def tuned(name: str, combine: Combine) -> float:
        """The learning rate that does best on the clients' own images."""
        rates = VOTE_RATES if "vote" in name else SUM_RATES
        if short:
            return rates[len(rates) // 2]
        return max(rates, key=lambda r: accuracy(federate(clients, combine, r, rounds), clients))

    exact: dict[str, Combine] = {
        "exact sum": lambda gradients, _: gradients.sum(0),
        "exact vote": lambda gradients, _: gradients.sign().sum(0).sign(),
    }
    found: dict[tuple[str, float | None], float] = {}
    for name, combine in exact.items():
        found[name, None] = accuracy(federate(clients, combine, tuned(name, combine), rounds), test)
        print(f"Test accuracy after {rounds} rounds with the {name}: {found[name, None]:.3f}")
    print("\nIn fading: mean ± half the range over the seeds\n")
    print(f"| Scheme | {' | '.join(f'{snr} dB' for snr in snrs)} |\n{'|---' * (len(snrs) + 1)}|")
    for name, link in schemes().items():
        cells = [name]
        for snr in snrs:
            rate = tuned(name, over_the_air(link, snr, seed=seeds))
            runs = (over_the_air(link, snr, seed) for seed in range(seeds))
            scores = [accuracy(federate(clients, run, rate, rounds), test) for run in runs]
            found[name, snr] = mean(scores)
            cells.append(f"{mean(scores):.3f} ± {(max(scores) - min(scores)) / 2:.3f}")
        print(f"| {' | '.join(cells)} |", flush=True)
    return found


if __name__ == "__main__":
    main()
