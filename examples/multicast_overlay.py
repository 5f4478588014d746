"""Example 2 of Natarajan, Hong and Viterbo: a wireless overlay for a wired network code.

A source has four messages, but its wires carry fewer to three of the four destinations. Each
destination takes what arrives by wire as side information for one shared wireless codeword.
"""

import argparse

import torch
from torch import Tensor

from torchicc import stream
from torchicc.channels import add_noise
from torchicc.links.multicast import MulticastCode, MulticastReceiver
from torchicc.results.intervals import Tally
from torchicc.simulation import Point

P, MESSAGES, SNR_DB = 17, 4, 11.0
# The tails of the wires into each node, in topological order. Each wire carries one symbol.
WIRES = {
    "a": ["source", "source"],
    "b": ["source"],
    "c": ["source"],
    "d": ["b", "c"],
    "v1": ["a", "a", "a"],  # three wires behind a cut of two: one is redundant
    "v2": ["a", "d"],
    "v3": ["a", "d", "c"],
    "v4": ["a", "a", "b", "d"],
}
DESTINATIONS = ("v1", "v2", "v3", "v4")


def wired(messages: Tensor) -> dict[str, Tensor]:
    """What each node receives, `[..., wires, ℓ]`, under one fixed random linear network code."""
    held, generator = {"source": messages}, stream(0, "network code")
    for node, tails in WIRES.items():
        mixes = [torch.randint(1, P, (1, held[t].shape[-2]), generator=generator) for t in tails]
        symbols = [mix @ held[tail] % P for mix, tail in zip(mixes, tails, strict=True)]
        held[node] = torch.cat(symbols, -2)
    return held


def main(short: bool) -> dict[str, tuple[int, float, float]]:
    blocks, trials = (2000, 200) if short else (200_000, None)
    # Sending the unit vectors through the network gives each destination's matrix.
    matrices = [wired(torch.eye(MESSAGES).long())[node] for node in DESTINATIONS]
    code = MulticastCode(P, MESSAGES, side_information=matrices, trials=trials)
    plain = MulticastCode(P, MESSAGES, trials=trials)

    generator, noise_var = stream(0, "test"), 10 ** (-SNR_DB / 10)
    messages = torch.randint(P, (blocks, MESSAGES, 1), generator=generator)
    dither, by_wire = code.dither(blocks, generator=generator), wired(messages)

    def score(receiver: MulticastReceiver, node: str, values: Tensor | None) -> Point:
        x = receiver.code.encode(messages, dither)
        y = add_noise(x, noise_var, generator=stream(0, f"noise at {node}"))
        wrong = (receiver(y, noise_var, values, dither) != messages).flatten(1).any(1)
        return Point.of(node, SNR_DB, "bler", Tally.of("bler", wrong.float(), 0.0))

    print(f"Block error rate at {SNR_DB:g} dB, with its 95% interval")
    print(f"node  wires  rank  {'wires and radio':<29}  radio alone")
    rates = {}
    for node, matrix in zip(DESTINATIONS, matrices, strict=True):
        receiver = MulticastReceiver(code, matrix)
        points = score(receiver, node, by_wire[node]), score(MulticastReceiver(plain), node, None)
        cells = [f"{p.value:.2e} [{p.ci_low:.2e}, {p.ci_high:.2e}]" for p in points]
        print(f"{node:<4}  {len(matrix):5}  {receiver.rank:4}  " + "  ".join(cells))
        rates[node] = receiver.rank, points[0].value, points[1].value
    print(f"By wire alone, a node of rank below {MESSAGES} can only guess.")
    return rates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer blocks and a shorter search")
    result = main(parser.parse_args().short)
