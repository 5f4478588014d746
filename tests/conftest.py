import copy
import functools
import gc
import os
import signal
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the suite runs one worker per core
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # so idle threads must not spin

import hydra
import pytest
import torch
from hypothesis import settings
from omegaconf import OmegaConf

SHIPPED = (str(Path(__file__).parents[1] / "conf"), str(Path(hydra.__file__).parent))

gc.set_threshold(100_000, 50, 100)  # or collecting takes a tenth of the time
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# A script's `make test &` ignores Ctrl-C, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so no collection need look at it


@pytest.fixture(autouse=True)
def seeded():
    torch.default_generator.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def yaml_parsed_once():
    """Hydra parses a dozen files for each configuration, and a copy takes a fraction of that."""
    load = OmegaConf.load
    parsed = functools.cache(load)

    def load_once(file):
        name = str(getattr(file, "name", file))
        if not name.startswith(SHIPPED):
            return load(file)
        return copy.deepcopy(parsed(name))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OmegaConf, "load", load_once)
        yield
