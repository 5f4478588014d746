"""Points with their intervals: reading, writing, merging and drawing them."""

from torchicc.results.energy import ebn0_offset
from torchicc.results.exports import write_mat, write_pgfplots
from torchicc.results.intervals import Tally
from torchicc.results.merging import merge_tallies
from torchicc.results.metrics import Metric, describe_metric
from torchicc.results.plots import plot_curves
from torchicc.results.points import Point, WeightedPoint, crossing, read_results, write_results
from torchicc.results.published import Published, read_published

__all__ = [
    "Metric",
    "Point",
    "Published",
    "Tally",
    "WeightedPoint",
    "crossing",
    "describe_metric",
    "ebn0_offset",
    "merge_tallies",
    "plot_curves",
    "read_published",
    "read_results",
    "write_mat",
    "write_pgfplots",
    "write_results",
]
