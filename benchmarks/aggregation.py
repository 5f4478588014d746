"""What `send` and `aggregate` cost against a plain sum, and their accuracy on real values."""

import argparse
import math
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from measure import interleaved, parse, peak_memory, seconds, table
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchicc
from torchicc import stream
from torchicc.links import AirCompLink, AnalogLink

Rows = Iterator[list[object]]

CLIENTS, SLOTS = 30, 1024
RESNET_18 = [9408, *[36864] * 4, 73728, *[147456] * 3, 294912, *[589824] * 3, 1179648]
RESNET_18 += [*[2359296] * 3, 8192, 32768, 131072, 512000, *[64, 128, 256, 512] * 20]


@torch.no_grad()
def speed() -> Rows:
    link = AirCompLink(CLIENTS, 1, SLOTS)
    for count in (2**18, 2**20, 2**22):
        values = torch.randn(CLIENTS, count)
        jobs = {
            "plain": lambda x=values: x.sum(0) + 0.1 * torch.randn(x.shape[1]),
            "send": partial(link.send, values, 20.0),
        }
        interleaved(jobs, 1)
        plain, sent = interleaved(jobs, 9).values()
        yield [f"{count:,}", 1e3 * plain, 1e3 * sent, sent / plain]


@torch.no_grad()
def analog() -> Rows:
    link, count = torchicc.pretrained("analog"), 2**14
    values, bits = torch.randn(8, count), torch.randint(2, (8, 4 * count))
    jobs = {
        "Real values": partial(link.send, None, values, 20.0),
        "Real values, with 4 bits for each": partial(link.send, bits, values, 20.0),
    }
    interleaved(jobs, 1)
    for name, time in interleaved(jobs, 3).items():
        yield [name, 1e6 * time / count]


@torch.no_grad()
def models() -> Rows:
    link = AirCompLink(CLIENTS, 1, SLOTS)
    for divisor in (10, 1):
        clients = [[torch.randn(size // divisor) for size in RESNET_18] for _ in range(CLIENTS)]
        count, job = sum(map(len, clients[0])), partial(torchicc.aggregate, link, clients, 20.0)
        memory = peak_memory(job) - 4 * count / 2**20
        time = seconds(job)
        yield [f"{count:,}", time, 1e9 * time / count, memory]


def payloads() -> dict[str, Tensor]:
    """Values of 8 users. The gradients are those of a network for scikit-learn's digits."""
    torch.manual_seed(0)
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    network = nn.Sequential(nn.Linear(64, 160), nn.ReLU(), nn.Linear(160, 10))

    def gradient(images: Tensor) -> Tensor:
        loss = nn.functional.cross_entropy(network(pixels[images].float() / 16), classes[images])
        return nn.utils.parameters_to_vector(torch.autograd.grad(loss, list(network.parameters())))

    alike = torch.stack([gradient(part) for part in torch.randperm(len(classes)).tensor_split(8)])
    return {
        "Gaussian": torch.randn(alike.shape),
        "Laplace": torch.distributions.Laplace(0, 1).sample(alike.shape),
        "Student-t, 3": torch.distributions.StudentT(3.0).sample(alike.shape),
        "1% sparse": torch.randn(alike.shape) * (torch.rand(alike.shape) < 0.01),
        "Gradients, like data": alike,
        "Gradients, unlike data": torch.stack(
            [gradient(p) for p in classes.argsort().tensor_split(8)]
        ),
    }


def accuracy(values: dict[str, Tensor]) -> Rows:
    bits = torch.randint(2, (8, 1000))
    links = {"`analog`": torchicc.pretrained("analog"), "`AirCompLink(8)`": AirCompLink(8)}
    for name, link in links.items():
        data = [bits] if isinstance(link, AnalogLink) else []
        for snr_db in (10, 20, 30):
            draw = link.draw(torch.full((16384,), float(snr_db)), generator=stream(0, "test"))
            own = link(draw).metrics["mse"].mean()
            row: list[object] = [name, snr_db, float(own)]
            for x in values.values():
                error = link.send(*data, x, snr_db, generator=stream(0, "send")).function - x.sum(0)
                row.append(float(error.square().mean() / x.var(1).max() / own))
            yield row
    for name, link in {"`analog`": links["`analog`"], "`AnalogLink()`": AnalogLink()}.items():
        errors = [link.send(None, x, math.inf).function - x.sum(0) for x in values.values()]
        sizes = [x.sum(0).norm() for x in values.values()]
        relative = [float(error.norm() / size) for error, size in zip(errors, sizes, strict=True)]
        yield [name, "no noise, no bits", "relative error:", *relative]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "analog", "models", "accuracy"])
    only = parse(parser).only
    warnings.filterwarnings("ignore", "this link's error floor")
    if only in (None, "speed"):
        title = f"AirCompLink.send: {CLIENTS} users, one antenna, blocks of {SLOTS} slots"
        table(title, ["Entries", "Plain sum, ms", "send, ms", "Ratio"], speed())
    if only in (None, "analog"):
        table("AnalogLink.send of the shipped link", ["Payload", "µs per value"], analog())
    if only in (None, "models"):
        header = ["Parameters", "s", "ns per parameter", "MB beyond inputs and result"]
        table(f"aggregate: {CLIENTS} clients with the layers of ResNet-18", header, models())
    if only in (None, "accuracy"):
        values = payloads()
        title = "The MSE of send, in units of the strongest user's variance, over the link's own"
        with torch.no_grad():
            table(title, ["Link", "SNR, dB", "Own MSE", *values], accuracy(values))


if __name__ == "__main__":
    main()
