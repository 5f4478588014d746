"""What training minimises: losses that are balanced over the SNRs, and steered to the targets."""

import math
from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor, nn

from torchicc.results.metrics import describe_metric
from torchicc.results.verdict import as_error

LOSSES = ("data", "function")
_MEMORY = 0.98


class BalancedLoss(nn.Module):
    """The weighted sum of the data and function losses, each relative to its level in each SNR bin.

    A loss is divided by its running mean in the bin plus `floor`. The gradient is then that of
    the mean logarithm, so that halving an error counts the same at every SNR, down to `floor`.
    A loss under any of the further `names` has the weight of the data.
    """

    level: Tensor
    steps: Tensor

    def __init__(
        self, bins: int, function_weight: float, floor: float, names: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.names, self.floor = list(dict.fromkeys([*LOSSES, *names])), floor
        self.function_weight = function_weight
        self.register_buffer("level", torch.zeros(len(self.names), bins))
        self.register_buffer("steps", torch.zeros(()))

    def forward(self, losses: dict[str, Tensor]) -> Tensor:
        """`losses` hold blocks `[B]` in the order of their bins."""
        self.steps += 1
        rows, bins = [self.names.index(name) for name in losses], self.level.shape[1]
        means = torch.stack([loss.reshape(bins, -1).mean(1) for loss in losses.values()])
        means, level = means.to(self.level.dtype), self.level[rows]
        seen = means.detach().where(means.isfinite(), level)  # a NaN would stay for ever
        self.level[rows] = level.lerp_(seen, max(1 / float(self.steps), 1 - _MEMORY))
        weights = level.new_tensor([[self._weight(name, losses) / bins] for name in losses])
        return (means * (weights / (level + self.floor))).sum()

    def _weight(self, name: str, names: Collection[str]) -> float:
        if len(names) < 2 or "function" not in names:
            return 1.0
        return self.function_weight if name == "function" else 1 - self.function_weight


class TargetController(nn.Module):
    """Steers training to the least SNR at which all `targets` are met, by dual ascent.

    The training range follows the SNR at which the worst error equals its target, from `snr_db`.
    The function gains weight while its error is the further from its target, and else the data.
    """

    BELOW, ABOVE = 3.0, 1.0  # dB around that SNR; errors are more frequent below it
    MEMORY, STRIDE, RATE, DAMPING, LIMIT = 0.9, 0.06, 0.03, 1.0, 3.0

    snr_db: Tensor
    logit: Tensor
    ratios: Tensor

    def __init__(self, targets: Mapping[str, float], snr_db: float) -> None:
        super().__init__()
        self.targets, self.highest = dict(targets), snr_db + self.ABOVE
        self.of_function = [describe_metric(name).kind == "squared_error" for name in targets]
        self.register_buffer("snr_db", torch.tensor(float(snr_db)))
        self.register_buffer("logit", torch.zeros(()))
        self.register_buffer("ratios", torch.ones(len(targets)))

    @property
    def range(self) -> tuple[float, float]:
        """The lowest and the highest SNR of the next step."""
        return float(self.snr_db) - self.BELOW, float(self.snr_db) + self.ABOVE

    @property
    def function_weight(self) -> float:
        """The weight of the function's loss. A service without a target has none."""
        if len(set(self.of_function)) == 1:
            return float(self.of_function[0])
        # Without the part that is proportional to the gap, the weight would swing.
        return float((self.logit + self.DAMPING * self._gap()).sigmoid())

    @torch.no_grad()
    def observe(self, metrics: Mapping[str, Tensor]) -> None:
        """Take in the `metrics [B]` of a step, whose SNRs rise evenly through `range`."""
        share = 2 * self.ABOVE / (self.BELOW + self.ABOVE)  # those centred on `snr_db`
        seen = []
        for name, level in self.targets.items():
            near = metrics[name][-math.ceil(share * len(metrics[name])) :]
            seen.append(as_error(name, float(near.double().mean())) / as_error(name, level))
        if not all(map(math.isfinite, seen)):
            return
        self.ratios.lerp_(self.ratios.new_tensor(seen), 1 - self.MEMORY)
        worst = float(self.ratios.max().clamp_min(1e-9).log())
        self.snr_db.add_(self.STRIDE * _clipped(worst)).clamp_(max=self.highest)
        self.logit.add_(self.RATE * self._gap()).clamp_(-self.LIMIT, self.LIMIT)

    def _gap(self) -> float:
        """By how much the function is further from its target than the data, in nepers."""
        pairs = list(zip(self.ratios.clamp_min(1e-9).log().tolist(), self.of_function, strict=True))
        function, data = ([log for log, kind in pairs if kind == side] for side in (True, False))
        return _clipped(max(function) - max(data)) if function and data else 0.0


def _clipped(value: float) -> float:
    return min(max(value, -1.0), 1.0)
