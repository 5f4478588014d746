"""Points with their intervals: reading, writing, merging and drawing them."""

from torchicc.results.exports import write_mat, write_pgfplots
from torchicc.results.intervals import Tally
from torchicc.results.merging import merge_tallies
from torchicc.results.metrics import Metric, describe_metric
from torchicc.results.plots import plot_curves
from torchicc.results.points import Point, WeightedPoint, crossing, read_results, write_results

__all__ = [
    "Metric",
    "Point",
    "Tally",
    "WeightedPoint",
    "crossing",
    "describe_metric",
    "merge_tallies",
    "plot_curves",
    "read_results",
    "write_mat",
    "write_pgfplots",
    "write_results",
]
