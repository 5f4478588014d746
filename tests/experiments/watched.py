"""A link for tests that run in another process: it notes its draws, and can stop its process."""

import os
import signal
import sys
from pathlib import Path

import torch

from torchicc.experiments.output import report
from torchicc.links import ICCLink

if "pytest" not in sys.modules:  # in a process of its own, whose figures no test looks at
    report.write_plots = report.write_constellations = lambda *_: None


class Watched(ICCLink):
    calls = 0

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        # DDP can send no int16, and waits for the gradient of a parameter that is not used.
        self.register_buffer("table", torch.zeros(3, dtype=torch.int16), persistent=False)
        self.unused = torch.nn.Parameter(torch.zeros(1))

    def draw(self, snr_db, *, generator=None, split="test"):
        self.phase = "training" if self.training else {"test": "evaluation"}.get(split)
        return super().draw(snr_db, generator=generator, split=split)

    def forward(self, draw):
        if self.training and len(draw.data) < 8:  # the trial before the work
            return super().forward(draw)
        if self.training and "WATCH_FOLDER" in os.environ:
            with Path(os.environ["WATCH_FOLDER"], f"{os.getpid()}.draws").open("a") as file:
                print(f"{draw.ties}:{torch.get_num_threads()}", file=file)
        mode, count, name = os.environ.get("WATCH_STOP", "never 0 SIGKILL").split()
        if mode == self.phase:
            Watched.calls += 1
            if Watched.calls == int(count):
                # A shell starts its background jobs with Ctrl-C ignored.
                signal.signal(signal.SIGINT, signal.default_int_handler)
                for process in [os.getpid(), *[os.getppid()] * ("LOCAL_RANK" in os.environ)]:
                    os.kill(process, getattr(signal, name))  # a scheduler signals the whole job
        return super().forward(draw)
