"""A Tanner graph, laid out in groups of checks that are updated together."""

import torch
from torch import Tensor

from torchicc.algebra import PrimeField
from torchicc.stage import Stage

SCHEDULES = ("flooding", "layered")


class TannerGraph(Stage):
    """The edges of a parity-check matrix in the order of one schedule.

    A group is `width` checks of one `degree`; in the layered schedule they share no symbol.
    Beliefs are a flat table `[q·n]` with value x of symbol i at x·n + i. A group's part of
    `index`, `[degree, q, width]`, points at the value x for which h·x = a, where h is the edge's
    matrix entry and a the position on the q axis. Gathering thus multiplies by h, and every
    check becomes "the terms add up to zero".
    """

    index: Tensor

    def __init__(self, parity_check: Tensor, q: int, schedule: str) -> None:
        super().__init__()
        self.layered, length = schedule == "layered", parity_check.shape[1]
        self.shapes: list[tuple[int, int, int]] = []
        parts = []
        for rows in _groups(parity_check, self.layered):
            block = parity_check[rows]
            symbols = block.nonzero()[:, 1].view(len(rows), -1)
            inverse = PrimeField(q).reciprocal(block.gather(1, symbols).long())
            values = inverse.T[:, None] * torch.arange(q)[:, None] % q
            parts.append((values * length + symbols.T[:, None]).flatten())
            self.shapes.append((symbols.shape[1], q, len(rows)))
        self.register_buffer("index", torch.cat(parts).int(), persistent=False)

    def groups(self) -> list[Tensor]:
        """Each group's index, `[degree, q, width]`."""
        parts = self.index.long().split([degree * q * width for degree, q, width in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]


def _groups(parity_check: Tensor, disjoint: bool) -> list[list[int]]:
    """Put each check into the first group that fits. A quasi-cyclic code gets its block rows."""
    groups: list[tuple[int, list[int], set[int]]] = []
    for row, entries in enumerate(parity_check.numpy()):
        symbols = entries.nonzero()[0].tolist()
        for degree, rows, used in groups:
            if degree == len(symbols) and (not disjoint or used.isdisjoint(symbols)):
                rows.append(row)
                used.update(symbols)
                break
        else:
            groups.append((len(symbols), [row], set(symbols)))
    return [rows for degree, rows, _ in groups if degree]
