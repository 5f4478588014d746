"""The CPU time of EP with a converter's true likelihood, beside plain EP on the same vectors."""

import statistics
import time

import torch

from torchicc import stream
from torchicc.detection import EP
from torchicc.hardware import ADC
from torchicc.links import MIMOLink
from torchicc.modulation import qam

USERS, ANTENNAS, VECTORS, SNR_DB = 10, 32, 8192, 10.0


@torch.no_grad()
def main() -> None:
    adc = ADC(bits=2)
    link = MIMOLink(USERS, ANTENNAS, receive_chain=adc)
    draw = link.draw(torch.full((VECTORS,), SNR_DB), generator=stream(0, "test"))
    y, h, noise_var = link.propagate(link.transmit(link.bits_of(draw)), draw.propagation)
    y, h = link.capture(y, noise_var)[..., 0], h[:, 0]
    power = USERS + noise_var[:, None]
    default, short = EP(qam(4)), EP(qam(4), 3, damping=0.8, min_precision=0.1)
    calls = {
        "plain, 10 iterations": lambda: default(y, h, noise_var),
        "plain, 3 iterations": lambda: short(y, h, noise_var),
        "true likelihood, 3 iterations": lambda: short(y, h, noise_var, cells=adc.cells(y, power)),
    }
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(7):
        for name, call in calls.items():
            start = time.process_time()
            call()
            seconds[name].append(time.process_time() - start)
    for name, times in seconds.items():
        print(f"{name:<30} {1e6 * statistics.median(times) / VECTORS:5.1f} us for each vector")


if __name__ == "__main__":
    main()
