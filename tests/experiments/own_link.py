"""A user's link with a network, losses and metrics of its own. It notes what it trains on."""

import os
import signal

import torch

from torchicc.links import MIMOLink, Outcome, Superposition

seen = []
stop = {}  # the call, in training (True) or evaluation (False), at which SIGTERM arrives


class Own(MIMOLink):
    def __init__(self, detector, **options):
        super().__init__(detector=detector, **options)
        self.net = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Dropout(0.5))

    def forward(self, draw):
        outcome = super().forward(draw)
        ber = outcome.metrics["ber"]
        if self.training and len(ber) >= 8:  # not a trial
            seen.append(outcome.losses["data"].sum().item())
        if self.training in stop and len(ber) >= 4:
            stop[self.training] -= 1
            if stop[self.training] == 0:
                os.kill(os.getpid(), signal.SIGTERM)
        extra = (self.net(ber[:, None]) - 1).square().mean(1)
        metrics = {"accuracy": 1 - ber, "net_nmse": extra.detach(), "level_db": ber - 5}
        return Outcome(metrics, outcome.losses | {"net": extra})


class Turned(Superposition):
    def unscaled(self, dither):
        return 1j * super().unscaled(dither)
