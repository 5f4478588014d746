"""Example 1 of Natarajan, Hong and Viterbo: a relay multicasts two messages to four users.

In an earlier phase, taken as free of errors, U1 decoded w1, U2 decoded w2, and U3 decoded the sum
w1 + 3·w2. U4 heard nothing, but is nearer to the relay. One codeword now serves all four.
"""

import argparse

import torch

from torchicc import stream
from torchicc.links.multicast import MulticastLink
from torchicc.simulation import simulate

KNOWN = {"U1": [[1, 0]], "U2": [[0, 1]], "U3": [[1, 3]], "U4": []}
GAIN_DB = [-6.5, -6.5, -6.5, 0.0]
SNR_DB = 17.0


def main(short: bool) -> dict[str, tuple[float, float]]:
    blocks, trials = (2000, 200) if short else (200_000, None)

    def link(known: list[list[list[int]]], user: int) -> MulticastLink:
        return MulticastLink(
            17, 2, 2, side_information=known, gain_db=GAIN_DB, receiver=user, trials=trials
        )

    print("Block error rate, with its 95% interval")
    print(f"user  SNR dB  {'with side information':<29}  without, on a code chosen for that")
    rates = {}
    for user, name in enumerate(KNOWN):
        systems = {"with": link(list(KNOWN.values()), user), "without": link([[]] * 4, user)}
        points = simulate(systems, [SNR_DB], min_errors=1000, max_blocks=blocks, progress=False)
        cells = [f"{p.value:.2e} [{p.ci_low:.2e}, {p.ci_high:.2e}]" for p in points]
        print(f"{name:<4}  {SNR_DB + GAIN_DB[user]:6.1f}  " + "  ".join(cells))
        rates[name] = points[0].value, points[1].value

    everyone = MulticastLink(
        17, 2, 2, side_information=list(KNOWN.values()), gain_db=GAIN_DB, trials=trials
    )
    generator = stream(0, "files")
    files = torch.randint(2, (2, 8000), generator=generator)
    out = everyone.send(files, SNR_DB, generator=generator)
    wrong = dict(zip(KNOWN, (out.data != files).sum((1, 2)).tolist(), strict=True))
    print(f"Two files of 1 kB take {out.channel_uses} channel uses. Wrong bits: {wrong}")
    return rates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer blocks and a shorter search")
    result = main(parser.parse_args().short)
