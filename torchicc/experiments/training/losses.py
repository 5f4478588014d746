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
        self.names = list(dict.fromkeys([*LOSSES, *names]))
        self.floor = floor
        self.function_weight = function_weight
        self.register_buffer("level", torch.zeros(len(self.names), bins))
        self.register_buffer("steps", torch.zeros(()))

    def forward(self, losses: dict[str, Tensor]) -> Tensor:
        """`losses` hold blocks `[B]` in the order of their bins."""
        self.steps += 1
        rows = [self.names.index(name) for name in losses]
        bins = self.level.shape[1]
        means = torch.stack([loss.reshape(bins, -1).mean(1) for loss in losses.values()])
        means = means.to(self.level.dtype)
        level = self.level[rows]
        finite_means = means.detach().where(means.isfinite(), level)  # a NaN would stay for ever
        level.lerp_(finite_means, max(1 / float(self.steps), 1 - _MEMORY))
        self.level[rows] = level
        weights = level.new_tensor([[self._weight(name, losses) / bins] for name in losses])
        return (means * (weights / (level + self.floor))).sum()

    def _weight(self, name: str, names: Collection[str]) -> float:
        if len(names) < 2 or "function" not in names:
            return 1.0
        if name == "function":
            return self.function_weight
        return 1 - self.function_weight


class TargetController(nn.Module):
    """Steers training to the least SNR at which all `targets` are met, by dual ascent.

    The training range follows the SNR at which the worst error equals its target, from `snr_db`.
    The function gains weight while its error is the further from its target, and else the data.
    """

    BELOW, ABOVE = 3.0, 1.0  # dB around that SNR; errors are more frequent below it
    MEMORY = 0.9  # of the running mean of each error
    STRIDE = 0.06  # the most dB by which a step moves the SNR
    RATE = 0.03  # the most by which a step moves the logit of the function's weight
    DAMPING = 1.0  # the weight of the present imbalance beside that logit
    LIMIT = 3.0  # of the logit

    snr_db: Tensor
    logit: Tensor
    ratios: Tensor

    def __init__(self, targets: Mapping[str, float], snr_db: float) -> None:
        super().__init__()
        self.targets = dict(targets)
        self.highest = snr_db + self.ABOVE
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
        # Without the part that is proportional to the imbalance, the weight would swing.
        return float((self.logit + self.DAMPING * self._imbalance()).sigmoid())

    @torch.no_grad()
    def observe(self, metrics: Mapping[str, Tensor]) -> None:
        """Take in the `metrics [B]` of a step, whose SNRs rise evenly through `range`."""
        share = 2 * self.ABOVE / (self.BELOW + self.ABOVE)  # those centred on `snr_db`
        ratios = []
        for name, level in self.targets.items():
            blocks = math.ceil(share * len(metrics[name]))
            mean = float(metrics[name][-blocks:].double().mean())
            ratios.append(as_error(name, mean) / as_error(name, level))
        if not all(map(math.isfinite, ratios)):
            return
        self.ratios.lerp_(self.ratios.new_tensor(ratios), 1 - self.MEMORY)
        worst = float(self.ratios.max().clamp_min(1e-9).log())
        self.snr_db.add_(self.STRIDE * _clipped(worst)).clamp_(max=self.highest)
        self.logit.add_(self.RATE * self._imbalance()).clamp_(-self.LIMIT, self.LIMIT)

    def _imbalance(self) -> float:
        """By how much the function is further from its target than the data, in nepers."""
        function_gaps = []
        data_gaps = []
        gaps = self.ratios.clamp_min(1e-9).log().tolist()
        for gap, of_function in zip(gaps, self.of_function, strict=True):
            if of_function:
                function_gaps.append(gap)
            else:
                data_gaps.append(gap)
        if not (function_gaps and data_gaps):
            return 0.0
        return _clipped(max(function_gaps) - max(data_gaps))


def _clipped(value: float) -> float:
    return min(max(value, -1.0), 1.0)
