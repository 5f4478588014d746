import logging
import sys
from pathlib import Path

import pytest

from torchicc.experiments import cli, compose
from torchicc.experiments.output import report


@pytest.fixture(scope="session")
def short():
    """Overrides that shrink any experiment to a moment."""
    return [
        "progress=false",
        "trainer.max_steps=2",
        "training.batch_size=8",
        "training.validation_blocks=4",
        "training.validation_points=1",
        "evaluation.snr_db=[2,8]",
        "evaluation.max_blocks=16",
        "evaluation.sampling=plain",
    ]


@pytest.fixture
def tiny(short, monkeypatch):
    """Composes a run of a small link with a user's own network, and without the slow plots."""
    monkeypatch.syspath_prepend(Path(__file__).parent)
    for name in ("write_plots", "write_constellations"):
        monkeypatch.setattr(report, name, lambda *_: None)
    link = ["link._target_=own_link.Own", "link.num_users=2", "link.num_antennas=2"]
    base = [*short, "experiment=mimo", *link, "iterations=2", "backend=tensor", "only=learned"]
    base += ["systems.learned.start_from=null"]
    return lambda *overrides: compose(*base, *overrides)


@pytest.fixture
def command(short, tmp_path, monkeypatch):
    """Runs `torchicc-evaluate` in this process and in `tmp_path`, without the slow plots."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "write_plots", lambda *_: None)
    root = logging.getLogger()
    monkeypatch.setattr(root, "handlers", [])  # Hydra sets its own
    level = root.level

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["torchicc-evaluate", *words])
        cli.evaluate_command()

    call.small = [*short, "only=lmmse", "backend=tensor", "link.num_users=2", "link.num_antennas=2"]
    yield call
    for handler in root.handlers:
        if isinstance(handler, logging.FileHandler):
            handler.close()
    root.setLevel(level)
