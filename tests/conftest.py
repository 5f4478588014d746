import gc
import os
import signal

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the suite runs one worker per core
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # so idle threads must not spin

import pytest
import torch
from hypothesis import settings

gc.set_threshold(100_000, 50, 100)  # or collecting takes a tenth of the time
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# A script's `make test &` ignores Ctrl-C, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
