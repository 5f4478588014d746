"""Monte Carlo simulation. The names of `torchicc.results` can be imported from here too."""

import importlib
import sys

from torchicc.results import (
    Point,
    Tally,
    crossing,
    plot_curves,
    read_results,
    write_mat,
    write_pgfplots,
    write_results,
)
from torchicc.simulation.engine import simulate

__all__ = [
    "Point",
    "Tally",
    "crossing",
    "plot_curves",
    "read_results",
    "simulate",
    "write_mat",
    "write_pgfplots",
    "write_results",
]

# Released programs import these modules under this package's name.
_MOVED = "comparison exports fronts intervals labels merging plots records spreadsheets"
for _old, _new in ({name: name for name in _MOVED.split()} | {"results": "points"}).items():
    _module = importlib.import_module(f"torchicc.results.{_new}")
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = _module
