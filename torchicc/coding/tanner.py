"""A Tanner graph, laid out in groups of checks that are updated together."""

import numpy as np
import torch
from torch import Tensor

from torchicc.coding.elimination import neighbours
from torchicc.coding.matrices import Sparse, reciprocals
from torchicc.limits import TooLargeError
from torchicc.stage import Stage

SCHEDULES = ("flooding", "layered")
_MOST_MARKS = 2**30  # layers times symbols


class TannerGraph(Stage):
    """The edges of a parity-check matrix in the order of one schedule.

    A group is `width` checks of one `degree`; in the layered schedule they share no symbol.
    Beliefs are a flat table `[q·n]` with value x of symbol i at x·n + i. A group's part of
    `index`, `[degree, q, width]`, points at the value x for which h·x = a, where h is the edge's
    matrix entry and a the position on the q axis. Gathering thus multiplies by h, and every
    check becomes "the terms add up to zero".
    """

    index: Tensor

    def __init__(self, parity_check: Sparse, q: int, schedule: str) -> None:
        super().__init__()
        self.layered, length = schedule == "layered", parity_check.shape[1]
        self.shapes: list[tuple[int, int, int]] = []
        starts, inverses, parts = parity_check.indptr, reciprocals(parity_check.data, q), []
        for rows in _groups(parity_check, self.layered):
            degree = int(starts[rows[0] + 1] - starts[rows[0]])
            edges = starts[rows] + np.arange(degree)[:, None, None]
            values = inverses[edges] * np.arange(q)[:, None] % q
            parts.append((values * length + parity_check.indices[edges]).astype(np.int32).ravel())
            self.shapes.append((degree, q, len(rows)))
        self.register_buffer("index", torch.from_numpy(np.concatenate(parts)), persistent=False)

    def groups(self) -> list[Tensor]:
        """Each group's index, `[degree, q, width]`."""
        parts = self.index.long().split([degree * q * width for degree, q, width in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]


def _groups(parity_check: Sparse, disjoint: bool) -> list[list[int]]:
    """Put each check into the first group that fits. A quasi-cyclic code gets its block rows."""
    groups: list[list[int]] = []
    of_degree: dict[int, int] = {}  # sets of groups, as the bits of an integer
    of_symbol = [0] * parity_check.shape[1]
    for row, symbols in enumerate(neighbours(parity_check)):
        if not symbols:
            continue
        fitting = of_degree.get(len(symbols), 0)
        for symbol in symbols if disjoint else ():
            fitting &= ~of_symbol[symbol]
        if not fitting:
            fitting = 1 << len(groups)
            of_degree[len(symbols)] = of_degree.get(len(symbols), 0) | fitting
            groups.append([])
            if len(groups) * len(of_symbol) > _MOST_MARKS:
                raise TooLargeError(
                    f"the checks overlap so much that they need over {len(groups) - 1} layers; "
                    "use a sparser parity-check matrix"
                )
        first = fitting & -fitting
        groups[first.bit_length() - 1].append(row)
        for symbol in symbols if disjoint else ():
            of_symbol[symbol] |= first
    return groups
