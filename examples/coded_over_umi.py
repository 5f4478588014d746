"""Coded messages and a model's gradients at once, over a 3GPP urban microcell, from pilots.

Four devices train a linear model together. In each round they send a text under the 802.11n code,
with their gradients superposed. The base station knows no channel: it estimates it from the pilots
and the decoded text, cancels the text, and is left with the sum of the gradients.
It needs the `sionna` extra.
"""

import argparse
from collections.abc import Sequence

import torch
from torch import Tensor

from torchicc import stream
from torchicc.channels import UMi
from torchicc.detection import EP, DataAidedEstimator
from torchicc.links import (
    AnalogLink,
    Pilots,
    Superposition,
    Turbo,
    TwoStageReceiver,
    to_bits,
    to_bytes,
)
from torchicc.modulation import qam

DEVICES, ANTENNAS, FEATURES, SAMPLES = 4, 8, 8, 32
SUBCARRIERS, SYMBOLS = 12, 29  # the first and the last OFDM symbol hold the pilots


def build() -> AnalogLink:
    """One block is one word of 648 bits from each device, and one complex value."""
    return AnalogLink(
        DEVICES,
        ANTENNAS,
        SUBCARRIERS * (SYMBOLS - 2),
        channel=UMi(num_subcarriers=SUBCARRIERS, speed=1.0),
        transmitter=Superposition(split=0.1),
        receiver=TwoStageReceiver(EP(qam(4), 3, damping=0.5)),
        num_pilots=2 * SUBCARRIERS,
        pilots=Pilots(boost=2, groups=2),
        estimator=DataAidedEstimator(0),
        code=648,
        turbo=Turbo(2),
    )


def regression_task() -> tuple[Tensor, Tensor]:
    """Each device's inputs `[K, n, features]` and noisy targets `[K, n]`."""
    generator = stream(0, "task")
    inputs = torch.randn(DEVICES, SAMPLES, FEATURES, generator=generator)
    noise = 0.1 * torch.randn(DEVICES, SAMPLES, generator=generator)
    return inputs, inputs @ torch.randn(FEATURES, generator=generator) + noise


def gradients(weights: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
    """Of each device's half mean squared error, `[K, features]`."""
    return ((inputs @ weights - targets)[..., None] * inputs).mean(1)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> dict[str, float]:
    """Print each round, and return the final losses and the share of texts that arrived whole."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a trial of a few seconds")
    parser.add_argument("--snr-db", type=float, default=10.0, help="of one device, with its pilots")
    options = parser.parse_args(arguments)
    link, (inputs, targets), rounds = build(), regression_task(), 2 if options.short else 10
    print(f"Each device sends {link.rate:.2f} information bits per channel use.\n")
    print(
        "| Round | Texts intact | Error of the sum | Loss | Loss with exact sums |\n"
        + "|---" * 5
        + "|"
    )
    weights, exact, intact = torch.zeros(FEATURES), torch.zeros(FEATURES), 0
    for step in range(rounds):
        texts = [f"Device {k} reports round {step}.".ljust(160).encode() for k in range(DEVICES)]
        own = gradients(weights, inputs, targets)
        pairs = torch.view_as_complex(own.view(DEVICES, -1, 2))  # two entries in each value
        out = link.send(
            to_bits(texts), pairs, options.snr_db, generator=stream(0, "air", step=step)
        )
        total = torch.view_as_real(out.function).flatten()
        arrived = sum(a == b for a, b in zip(to_bytes(out.llr > 0), texts, strict=True))
        weights -= 0.6 * total / DEVICES
        exact -= 0.6 * gradients(exact, inputs, targets).mean(0)
        intact, error = intact + arrived, (total - own.sum(0)).norm() / own.norm()
        loss, best = ((inputs @ w - targets).square().mean().item() for w in (weights, exact))
        print(f"| {step + 1} | {arrived} of {DEVICES} | {error:.1%} | {loss:.4f} | {best:.4f} |")
    return {"loss": loss, "exact loss": best, "intact": intact / (rounds * DEVICES)}


if __name__ == "__main__":
    main()
