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
_MOVED = {
    "comparison": "results.comparison.curves",
    "exports": "results.exports",
    "fronts": "results.comparison.tradeoff",
    "intervals": "results.intervals",
    "labels": "results.comparison.naming",
    "merging": "results.merging",
    "plots": "results.plots",
    "records": "results.records",
    "results": "results.points",
    "spreadsheets": "_io.spreadsheets",
}
for _old, _new in _MOVED.items():
    _module = importlib.import_module(f"torchicc.{_new}")
    globals()[_old] = _module
    sys.modules[f"{__name__}.{_old}"] = _module
