"""Learn a multicast receiver's scale from its soft output, and compare it with the MMSE scale."""

import argparse

import torch

from torchicc import stream
from torchicc.links.multicast import MulticastLink
from torchicc.parameters import learned_values
from torchicc.simulation import simulate


def main(short: bool) -> dict[int, tuple[float, float]]:
    steps, blocks, trials = (40, 2000, 50) if short else (200, 100_000, None)
    cases = {3: 5.0} if short else {0: 15.0, 1: 12.0, 2: 8.0, 3: 5.0}
    print("rank  SNR dB  learned a  MMSE a  block error rate [95%]: learned, MMSE, a = 1")
    scales = {}
    for rank, snr_db in cases.items():
        systems = {
            name: MulticastLink(receiver=rank, alpha=alpha, trials=trials)
            for name, alpha in (("learned", 1.0), ("mmse", None), ("unscaled", 1.0))
        }
        link = systems["learned"]
        optimizer = torch.optim.Adam(link.parameters(), 0.03)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for step in range(steps):
            draw = link.draw(torch.full((256,), snr_db), generator=stream(0, "train", step=step))
            optimizer.zero_grad()
            link(draw).losses["data"].mean().backward()
            optimizer.step()
            schedule.step()

        noise_var = 10 ** (-snr_db / 10)
        learned, mmse = learned_values(link)["receivers.0.alpha"][0], 1 / (1 + noise_var)
        points = simulate(systems, [snr_db], min_blocks=blocks, max_blocks=blocks, progress=False)
        cells = [f"{p.value:.4f} [{p.ci_low:.4f}, {p.ci_high:.4f}]" for p in points]
        print(f"{rank:4}  {snr_db:6.1f}  {learned:9.3f}  {mmse:6.3f}  " + "  ".join(cells))
        scales[rank] = learned, mmse
    return scales


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one receiver and fewer steps")
    result = main(parser.parse_args().short)
