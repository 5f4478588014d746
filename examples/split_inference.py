"""Split inference on scikit-learn's digits, trained end to end through an ICC link.

Four devices each see a quarter of an image and encode it into a few complex features. They send
them at once, on top of their own QPSK data. The base station detects the data, estimates the sum
of the features and classifies it. The gradient reaches the encoders through the receiver.

The rival is trained apart, on the exact sum, and is then put on the link that was trained end to
end, with its split of power and its detector.
"""

import argparse
from collections.abc import Sequence

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchicc import stream
from torchicc.detection import GaBP
from torchicc.links import AnalogLink, Outcome, Superposition, TwoStageReceiver
from torchicc.links.scoring import score_llr
from torchicc.modulation import qam
from torchicc.simulation import Tally

DEVICES, ANTENNAS, SLOTS = 4, 8, 2
FEATURES = 6  # each takes one block, with a channel of its own
TRAINING_IMAGES, BATCH = 1200, 64
SNRS_DB = (-4.0, 0.0, 4.0, 8.0)
DATA_WEIGHT = 3.0  # of the data's cross-entropy, against the classifier's

Images = tuple[Tensor, Tensor]  # quarters [B, DEVICES, 16] and classes [B]


def load() -> tuple[Images, Images]:
    """The training and the test images."""
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    quarters = (pixels.float() / 8 - 0.6).view(-1, 2, 4, 2, 4).transpose(2, 3).reshape(-1, 4, 16)
    order = torch.randperm(len(classes), generator=stream(0, "images"))
    train, test = order[:TRAINING_IMAGES], order[TRAINING_IMAGES:]
    return (quarters[train], classes[train]), (quarters[test], classes[test])


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, outputs))


class SplitClassifier(nn.Module):
    """Encoders, link and classifier. Without an SNR, the sum of the features is exact."""

    def __init__(self) -> None:
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.encoders = nn.ModuleList(network(16, 2 * FEATURES) for _ in range(DEVICES))
            self.classifier = network(2 * FEATURES, 10)
        self.link = AnalogLink(
            DEVICES,
            ANTENNAS,
            SLOTS,
            transmitter=Superposition(split=0.1),
            receiver=TwoStageReceiver(GaBP(qam(4), iterations=5)),
        )

    def encode(self, quarters: Tensor) -> Tensor:
        """Complex features `[DEVICES, B, FEATURES]`, at one power, so that each uses all it has."""
        parts = torch.stack([net(quarters[:, k]) for k, net in enumerate(self.encoders)])
        power = 2 * parts.square().mean((1, 2), keepdim=True)
        return torch.complex(*parts.chunk(2, -1)) / power.sqrt()

    def forward(
        self, quarters: Tensor, snr_db: float | None, generator: torch.Generator, split: str
    ) -> tuple[Tensor, Outcome | None]:
        """The classes' logits `[B, 10]`, and what became of the data."""
        features = self.encode(quarters)
        total, data = features.sum(0), None
        if snr_db is not None:
            shape = DEVICES, len(quarters), FEATURES * self.link.bits_per_block
            bits = torch.randint(2, shape, generator=generator)
            llr, total, _ = self.link.send(bits, features, snr_db, generator=generator, split=split)
            data = score_llr(llr.transpose(0, 1), bits.transpose(0, 1), self.training)
        return self.classifier(torch.view_as_real(total).flatten(1)), data


def train(images: Images, steps: int, *, through_link: bool) -> SplitClassifier:
    """Train all parts together, or the encoders and the classifier on the exact sum."""
    model = SplitClassifier()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        generator = stream(0, "train", step=step)
        batch = torch.randint(TRAINING_IMAGES, (BATCH,), generator=generator)
        snr_db = SNRS_DB[step % len(SNRS_DB)] if through_link else None
        logits, data = model(images[0][batch], snr_db, generator, "train")
        loss = nn.functional.cross_entropy(logits, images[1][batch])
        if data is not None:
            loss = loss + DATA_WEIGHT * data.losses["data"].mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def score(
    model: SplitClassifier, images: Images, snr: float | None, repeats: int
) -> list[tuple[float, float, float]]:
    """The error rate of the classes, and over a link of the data bits, with 95% intervals."""
    logits, data = model(images[0].repeat(repeats, 1, 1), snr, stream(0, "test"), "test")
    wrong = (logits.argmax(1).view(repeats, -1) != images[1]).float().mean(0)
    errors = [wrong] if data is None else [wrong, data.metrics["ber"]]
    return [Tally.of("ber", error).estimate("ber") for error in errors]


def main(arguments: Sequence[str] | None = None) -> dict[tuple[str, float], list[float]]:
    """Print and return the error rates of classes and bits, for each training and SNR."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a trial of a few seconds")
    steps, repeats = (30, 1) if parser.parse_args(arguments).short else (800, 8)

    training, test = load()
    models = {
        "end to end": train(training, steps, through_link=True),
        "trained apart": train(training, steps, through_link=False),
    }
    # The baseline gets the learned split and detector: only encoders and classifier differ.
    models["trained apart"].link = models["end to end"].link

    def cell(estimate: tuple[float, float, float]) -> str:
        return "{:.4f} [{:.4f}, {:.4f}]".format(*estimate)

    share = models["end to end"].link.transmitter.split().item()
    print(f"The features get {share:.2f} of the power. Error rates with 95% intervals:")
    print(f"classes from the exact sum: {cell(*score(models['trained apart'], test, None, 1))}\n")
    print("| SNR in dB | training | wrong classes | wrong data bits |\n" + "|---" * 4 + "|")
    rates = {}
    for snr in SNRS_DB:
        for name, model in models.items():
            estimates = score(model, test, snr, repeats)
            rates[name, snr] = [estimate[0] for estimate in estimates]
            print(f"| {snr:g} | {name} | {' | '.join(map(cell, estimates))} |")
    return rates


if __name__ == "__main__":
    main()
