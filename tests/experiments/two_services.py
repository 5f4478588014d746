"""A link whose curves are known in closed form: BPSK and one real value share the power."""

import math

import torch
from scipy.stats import norm

from torchicc.links import Outcome
from torchicc.parameters import Bounded
from torchicc.streams import normal

TARGETS = {"ber": 1e-2, "mse": 0.1}
DATA, FUNCTION = norm.isf(TARGETS["ber"]) ** 2, 1 / TARGETS["mse"]  # the SNR that each needs
BEST_SPLIT = FUNCTION / (DATA + FUNCTION)


def required(split, loss_db=0.0):
    return 10 * math.log10(max(DATA / (1 - split), FUNCTION / split)) + loss_db


class TwoServices(torch.nn.Module):
    snr_axis = "power / noise variance"

    def __init__(self, split=0.5, loss_db=0.0, floor=0.0, misleading=False, broken=()):
        super().__init__()
        self.split = Bounded("split", split, high=1.0)
        self.loss_db, self.floor, self.misleading = loss_db, floor, misleading
        self.broken, self.steps = broken, 0

    def draw(self, snr_db, *, generator=None, split="test"):
        noise = normal((len(snr_db), 9), snr_db, generator=generator, real=True)
        return noise * (10 ** ((self.loss_db - snr_db[:, None]) / 10) + self.floor).sqrt()

    def forward(self, noise):
        margin = 1 + noise[:, 1:] / (1 - self.split()).sqrt()
        error = noise[:, 0].square() / self.split()
        losses = {"data": torch.sigmoid(-8 * margin).mean(1), "function": error}
        if self.misleading:
            losses = {"data": self.split().expand(len(noise))}
        if self.training and len(noise) >= 8:  # not a trial
            self.steps += 1
            losses["data"] = losses["data"] * (math.nan if self.steps in self.broken else 1)
        metrics = {"ber": (margin < 0).float().mean(1), "mse": error.detach()}
        return Outcome(metrics | {"other_nmse": self.split().detach().expand(len(noise))}, losses)
