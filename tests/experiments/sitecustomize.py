"""Python runs this in each process that a test starts, to make it start and end sooner."""

import atexit
import gc
import sys
from types import ModuleType

gc.set_threshold(100_000, 50, 100)  # it is too short to need collecting
atexit.register(gc.freeze)

# Lightning imports TorchMetrics, which spends a second on importing this only to give it a name.
signal = sys.modules["scipy.signal"] = ModuleType("scipy.signal")
signal.hamming = None
