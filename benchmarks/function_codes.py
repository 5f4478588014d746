"""Function codes: the cost of a block against the number of users."""

import argparse
from functools import partial

import torch
from measure import interleaved, parse, seconds, table

import torchicc
from torchicc.aircomp import Bumps
from torchicc.channels import AWGN
from torchicc.links import AirCompLink

USERS, BLOCKS, SNR_DB = (10, 100, 1000), 2048, 15.0


@torch.no_grad()
def nmse(link: AirCompLink) -> float:
    draw = link.draw(torch.full((BLOCKS,), SNR_DB), generator=torchicc.stream(0, "test"))
    return float(link(draw).metrics["nmse"].mean())


def main() -> None:
    parse(argparse.ArgumentParser(description=__doc__))
    jobs = {}
    for users in USERS:
        code = Bumps(centre=0.7, span=0.7)
        link = AirCompLink(users, 1, 2, channel=AWGN(), function="max", function_code=code)
        jobs[str(users)] = partial(nmse, link)
    first = {users: seconds(job) for users, job in jobs.items()}
    times = interleaved(jobs, 3)
    table(
        f"The maximum of continuous values in two slots at {SNR_DB:g} dB, with the same Bumps",
        ["Users", "First call, s", "A block, µs", "NMSE"],
        [[users, first[users], 1e6 * times[users] / BLOCKS, job()] for users, job in jobs.items()],
    )


if __name__ == "__main__":
    main()
