"""The picture of a function code: what a user sends, and what the receiver gets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from torchicc._core.checks import check_number, uncompiled
from torchicc.aircomp import Levels, MapCode, Task
from torchicc.aircomp.codes.task import knots, moments
from torchicc.results.style import check_axes_object, figure_of, new_figure, plain
from torchicc.streams import normal, stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from matplotlib.figure import Figure

_SHOWN_SLOTS = 4
_NUM_SUMS = 3000


def has_map(link: nn.Module) -> bool:
    """Whether `plot_function_code` can draw this link."""
    return isinstance(getattr(uncompiled(link), "function_code", None), MapCode)


@torch.no_grad()
def plot_function_code(
    link: nn.Module, snr_db: float = 20.0, *, ax: "Sequence[Axes] | np.ndarray | None" = None
) -> "Figure":
    """A link's map, and the sums that an aligned channel makes of it at this SNR.

    Each of the first four slots has a row: the first user's symbol against its value, the same
    in the complex plane, and 3,000 received sums in the colour of their first function.
    `ax` gives axes to draw into, in place of a new figure: three for each of the first slots.
    """
    if not has_map(link):
        raise TypeError('link must have a MapCode, as AirCompLink(function="max") does')
    noise_var = 10 ** (-check_number("snr_db", snr_db, -300, 300) / 10)
    code: MapCode = uncompiled(link).get_submodule("function_code")  # type: ignore[assignment]
    task: Task = uncompiled(link).task  # type: ignore[assignment]
    generator, like = stream(0, "plot"), task.tensor(0.0)
    values = task.source((_NUM_SUMS, task.num_users), like, generator=generator)
    sums = code.encode(task, values[..., None], like + noise_var).sum(1)
    sums = (sums + noise_var**0.5 * normal(sums.shape, like, generator=generator)).cpu()
    function = task.function(values)[:, 0].cpu()
    table, grid = code.table(task)[0].cpu(), knots(task).values.cpu()

    panels = _panels(task.num_slots, ax)
    figure = figure_of(panels[0, 0])
    line = "o:" if isinstance(task.source, Levels) else "-"
    for slot, (against_value, sent, received) in enumerate(panels):
        symbols = table[:, slot]
        against_value.plot(grid, symbols.real, line, markersize=4, label="In-phase")
        against_value.plot(grid, symbols.imag, line, markersize=4, label="Quadrature")
        against_value.set(xlabel="Value", ylabel=f"Symbol in slot {slot + 1}")
        against_value.grid(linewidth=0.5, alpha=0.5)
        sent.plot(symbols.real, symbols.imag, line[-1], color="0.6", linewidth=0.8)
        by_value = _scatter(sent, symbols, grid, size=24)
        by_function = _scatter(received, sums[:, slot], function, size=3)
    figure.colorbar(by_value, ax=panels[:, 1], label="Value")
    figure.colorbar(by_function, ax=panels[:, 2], label=plain(moments(task).names[0]))
    power, peak = float(code.power(task)[0]), float(code.peak(task)[0])
    panels[0, 0].legend(fontsize=8)
    panels[0, 0].set_title("The map", fontsize=10)
    panels[0, 1].set_title(f"Mean power {power:.3g}, peak {peak:.3g}", fontsize=10)
    panels[0, 2].set_title(f"Sums of {task.num_users} users at {snr_db:g} dB", fontsize=10)
    return figure


def _panels(num_slots: int, ax: "Sequence[Axes] | np.ndarray | None") -> np.ndarray:
    """The axes `[rows, 3]`: the caller's, or those of a new figure."""
    if ax is None:
        rows = min(num_slots, _SHOWN_SLOTS)
        return new_figure(10.5, 2.9 * rows + 0.5).subplots(rows, 3, squeeze=False)
    panels = np.array(ax, dtype=object).ravel()
    for panel in panels:
        check_axes_object("each of ax", panel)
    rows, rest = divmod(len(panels), 3)
    if rest or not 1 <= rows <= num_slots:
        raise ValueError(
            f"ax must hold three axes for each of up to {num_slots} slots, got {len(panels)}"
        )
    return panels.reshape(-1, 3)


def _scatter(axes: "Axes", points: Tensor, colours: Tensor, size: float) -> "PathCollection":
    """Complex `points` in their plane."""
    axes.set(xlabel="In-phase", ylabel="Quadrature")
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(linewidth=0.5, alpha=0.5)
    return axes.scatter(points.real, points.imag, size, colours, linewidths=0, zorder=2)
