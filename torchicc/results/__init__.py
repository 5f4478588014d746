"""Points with their intervals: reading, writing, merging and drawing them."""

from torchicc.results.exports import write_mat, write_pgfplots
from torchicc.results.intervals import Tally
from torchicc.results.metrics import Metric, describe_metric
from torchicc.results.plots import plot_curves
from torchicc.results.points import Point, crossing, read_results, write_results

__all__ = [
    "Metric",
    "Point",
    "Tally",
    "crossing",
    "describe_metric",
    "plot_curves",
    "read_results",
    "write_mat",
    "write_pgfplots",
    "write_results",
]
