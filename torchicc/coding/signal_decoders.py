"""Tree searches that undo the filter of a signal code.

Both look for the symbols b, with b[t] in spacing[t]·Z[i], that minimise Σ |y[t] - (f * b)[t]|².
Neither assumes a bound on b, so an integer combination of codewords decodes like a codeword.
"""

import math

import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number
from torchicc.execution import chunks
from torchicc.limits import TooLargeError, check_memory
from torchicc.stage import Stage

_MOST_STEPS, _MOST_SURVIVORS = 2**24, 2**16
_NOISE_RANGE = 0.02, 1 / (math.pi * math.e)  # above it no lattice of unit volume can be decoded


class StackDecoder(Stage):
    """Best-first search with the Fano metric, on a heap. It runs on the CPU, without gradient.

    Args:
        effort: The search gives up after this many steps per symbol of the word, and says so.
            Each thread holds about 200 bytes per allowed step, whatever the batch.
        bias: What each symbol takes off a path's squared distance, on the scale where symbols
            are Gaussian integers. By default it is σ²·ln(1/(πσ²)) for the noise variance σ².
            More makes the search quicker and greedier. At 0 it is exact unless it gives up.
    """

    def __init__(self, effort: int = 100, *, bias: float | None = None) -> None:
        super().__init__()
        self.effort = check_count("effort", effort, 1, _MOST_STEPS)
        self.bias = None if bias is None else check_number("bias", bias, 0.0)

    def forward(
        self, y: Tensor, taps: Tensor, spacing: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The symbols `[B, n]` for `y [B, n]` and `noise_var [B]`, and where it gave up, `[B]`."""
        from torchicc.kernels.coding.stack_decoder import decode
        from torchicc.kernels.runtime import run_parallel

        budget = self.effort * y.shape[1]
        if budget > _MOST_STEPS:
            raise TooLargeError(
                f"effort times the word's length must be at most 2^24, "
                f"got {self.effort} × {y.shape[1]}"
            )
        check_memory("the stack decoder's heap", 200 * budget, "use a lower effort")
        noise_var = noise_var.clamp(*_NOISE_RANGE)
        fano = -noise_var * (math.pi * noise_var).log()
        bias = fano if self.bias is None else torch.full_like(fano, self.bias)
        inputs = [part.cpu().contiguous().numpy() for part in (y, taps, spacing, bias)]
        symbols = torch.empty(y.shape, dtype=y.dtype, device="cpu")
        gave_up = torch.empty(len(y), dtype=torch.bool, device="cpu")
        run_parallel(decode, len(y), *inputs, budget, symbols.numpy(), gave_up.numpy(), grain=4)
        return symbols.to(y.device), gave_up.to(y.device)


class MAlgorithm(Stage):
    """Breadth-first search that keeps the best `survivors` paths, in tensor ops.

    Each path is extended by its 3 × 3 nearest symbols. The work is fixed and it never gives up.
    """

    def __init__(self, survivors: int = 16) -> None:
        super().__init__()
        self.survivors = check_count("survivors", survivors, 1, _MOST_SURVIVORS)

    def forward(
        self, y: Tensor, taps: Tensor, spacing: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The symbols `[B, n]` for `y [B, n]`, and `[B]` times False."""
        check_memory("the paths", 24 * self.survivors * y.shape[1], "use fewer survivors")
        parts = chunks(len(y), self.survivors * max(9, y.shape[1] // 4), y.device)
        symbols = torch.cat([self._search(y[part], taps, spacing) for part in parts])
        return symbols, torch.zeros(len(y), dtype=torch.bool, device=y.device)

    def _search(self, y: Tensor, taps: Tensor, spacing: Tensor) -> Tensor:
        steps = torch.arange(-1, 2, dtype=y.real.dtype, device=y.device)
        around = torch.complex(steps[:, None], steps).flatten()
        cost, history = y.real.new_zeros(len(y), 1), []
        recent = [y.new_zeros(len(y), 1) for _ in taps[1:]]  # each path's last symbols, [B, paths]
        for column, unit in zip(y.T, spacing, strict=True):
            interference = sum(tap * past for tap, past in zip(taps[1:], recent, strict=True))
            target = ((column[:, None] - interference) / unit).expand_as(cost)
            nearest = torch.complex(target.real.round(), target.imag.round())
            error, weight = target - nearest, unit.abs().square()
            across = cost[..., None] + weight * (error.real[..., None] - steps).square()
            up = weight * (error.imag[..., None] - steps).square()
            costs = (across[..., None] + up[..., None, :]).flatten(1)
            cost, kept = costs.topk(min(self.survivors, costs.shape[1]), largest=False)
            parent = kept // 9
            symbol = unit * (nearest.gather(1, parent) + around[kept - 9 * parent])
            recent = [symbol, *(past.gather(1, parent) for past in recent[:-1])][: len(recent)]
            history.append((symbol, parent))
        path, symbols = torch.zeros_like(kept[:, :1]), []
        for symbol, parent in reversed(history):
            symbols.append(symbol.gather(1, path))
            path = parent.gather(1, path)
        return torch.cat(symbols[::-1], 1)
