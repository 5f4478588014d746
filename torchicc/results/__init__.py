"""Points with their intervals: reading, writing, merging and drawing them."""

from typing import TYPE_CHECKING

from torchicc.results.exports import write_mat, write_pgfplots
from torchicc.results.intervals import Tally
from torchicc.results.merging import merge_tallies
from torchicc.results.metrics import Metric, describe_metric
from torchicc.results.plots import plot_curves
from torchicc.results.points import Point, WeightedPoint, crossing, read_results, write_results
from torchicc.results.published import Published, read_published

if TYPE_CHECKING:
    from torchicc.results.code_plot import plot_function_code
    from torchicc.results.energy import ebn0_offset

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
    "plot_function_code",
    "read_published",
    "read_results",
    "write_mat",
    "write_pgfplots",
    "write_results",
]


def __getattr__(name: str) -> object:
    """Import at first use what needs the links or their stages, which are slow to load."""
    if name == "ebn0_offset":
        from torchicc.results.energy import ebn0_offset

        return ebn0_offset
    if name == "plot_function_code":
        from torchicc.results.code_plot import plot_function_code

        return plot_function_code
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
