"""A block code for the computing symbol, made by permuting the rows of each slot's table."""

import torch
from torch import Tensor

from torchicc.streams import stream

_TRIALS = 32  # permutations for each slot
_PERIOD = 64  # slots after which the permutations repeat


def relabelled(tables: Tensor) -> Tensor:
    """`tables [K, T, S, V, 2]` with the S rows of each slot permuted, the same way for all users.

    Slot after slot, it takes the one of some seeded permutations that gives the least union bound
    Σ 1/d⁸ over the distances d between the symbols' blocks so far. For QPSK that is the simplex
    code, in which all symbols are equally far apart after every three slots.
    """
    if tables.is_meta:
        return tables
    slots, order = tables.shape[1:3]
    generator = stream(0, "relabel")
    chosen: list[Tensor] = []
    with torch.device("cpu"):
        total = torch.full((order, order), 1e-9, dtype=torch.float64).fill_diagonal_(torch.inf)
        for table in tables[:, :_PERIOD].cpu().double().unbind(1):
            rows = table.transpose(0, 1).flatten(1)
            squares = torch.cdist(rows, rows).square()
            trials = torch.rand(_TRIALS, order, generator=generator).argsort(1)
            trials[0] = torch.arange(order)
            bounds = torch.stack([(total + squares[p][:, p]).pow(-4).sum() for p in trials])
            # Rounding must not decide among equally good ones.
            best = trials[(bounds <= bounds.min() * (1 + 1e-4)).int().argmax()]
            total, chosen = total + squares[best][:, best], [*chosen, best]
        index = torch.stack(chosen)[torch.arange(slots) % len(chosen)]
    return tables.take_along_dim(index.to(tables.device)[None, :, :, None, None], 2)
