"""Training one link on fresh draws, and what TensorBoard shows of it."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypedDict

import lightning
import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.systems.building import LinkModule
from torchicc.experiments.training.losses import BalancedLoss, TargetController
from torchicc.links import Outcome
from torchicc.parameters import Bounded, learned_values
from torchicc.results.verdict import as_error
from torchicc.streams import default_stream, stream, uniform

_SHOWN_VALUES = 32


class _HistoryState(TypedDict):
    weights: dict[int, dict[str, Tensor]]
    skipped: int


class History(nn.Module):
    """A link's weights after some steps, the start included, and a count of skipped steps.

    As extra state, it is part of each snapshot and comes back from spawned ranks.
    """

    def __init__(self, link: nn.Module) -> None:
        super().__init__()
        self.weights: dict[int, dict[str, Tensor]] = {}
        self.skipped = 0
        self.keep(link, 0)

    def keep(self, link: nn.Module, step: int) -> None:
        """Copy the weights that `link` has after `step` steps."""
        self.weights[step] = copy.deepcopy(link.state_dict())

    def get_extra_state(self) -> _HistoryState:
        return {"weights": self.weights, "skipped": self.skipped}

    def set_extra_state(self, state: _HistoryState) -> None:
        self.weights = state["weights"]
        self.skipped = state["skipped"]


class LinkTraining(lightning.LightningModule):
    """Adam with a cosine schedule on a link's losses. Each step and rank has its own draws.

    `required_db` is the SNR at which the link meets the targets, if training is to lower that.
    The names `link`, `aim`, `loss` and `history` are keys in stored snapshots.
    """

    def __init__(
        self,
        link: LinkModule,
        config: RunConfig,
        losses: Sequence[str] = (),
        required_db: float | None = None,
    ) -> None:
        super().__init__()
        self.link = link
        self.settings = config.training
        self.seed = config.seed
        self.threads = config.threads
        self.aim: TargetController | None = None
        function_weight = self.settings.fixed_function_weight
        if required_db is not None:
            self.aim = TargetController(config.targets, required_db)
            function_weight = self.aim.function_weight
        floor = self.settings.floor
        for metric, level in config.targets.items():
            floor = min(floor, as_error(metric, level) / 10)
        self.loss = BalancedLoss(self.settings.snr_bins, function_weight, floor, losses)
        self.is_double = config.precision == "double"
        if self.is_double:
            self.loss.double()
        self.history = History(link)
        self.strict_loading = False
        # Tables are the same in every rank, and some are of types that DDP cannot send.
        state = link.state_dict()
        self._ddp_params_and_buffers_to_ignore = [
            f"link.{name}"
            for name, buffer in link.named_buffers(remove_duplicate=False)
            if name not in state or not buffer.is_floating_point()
        ]

    def on_fit_start(self) -> None:
        if self.threads is not None:  # Lightning has made its own choice in a spawned rank
            torch.set_num_threads(self.threads)

    def draw(self, index: int) -> tuple[Tensor, ...]:
        """The blocks of batch `index`, with SNRs spread evenly over the training range."""
        generator = stream(self.seed, "train", self.global_rank, index)
        bins = self.settings.snr_bins
        low, high = self.settings.snr_range if self.aim is None else self.aim.range
        blocks = bins * math.ceil(self.settings.batch_size / bins)
        position = torch.arange(blocks) + uniform((blocks,), torch.empty(0), generator=generator)
        snr_db = low + (high - low) * position / blocks
        if self.is_double:  # a user's link may take the precision of its draws from the SNRs
            snr_db = snr_db.double()
        return self.link.draw(snr_db, generator=generator, split="train")

    def training_step(self, _: object, batch_idx: int) -> Tensor:
        batches = self.trainer.accumulate_grad_batches
        index = self.global_step * batches + batch_idx % batches
        with default_stream(self.seed, "modules", self.global_rank, index):  # as for dropout
            outcome = self.link(self.draw(index))
        if self.aim is not None:
            self.loss.function_weight = self.aim.function_weight
            self.aim.observe(outcome.metrics)
        loss: Tensor = self.loss(outcome.losses)
        if self._logs() and batch_idx % batches == 0:
            scalars = _step_scalars(self.link, outcome, self.aim)
            _write_scalars(self.loggers[0], scalars, self.global_step)
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(p.sum().real for p in self.link.parameters() if p.requires_grad)
        return loss

    def on_before_optimizer_step(self, *_: object) -> None:
        if self._logs() and isinstance(self.logger, TensorBoardLogger):
            _write_weights(self.logger.experiment, self.link, self.global_step)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Skip a step whose gradient is not finite, and clip the others."""
        weights = [p for p in optimizer.param_groups[0]["params"] if p.grad is not None]
        norm = nn.utils.get_total_norm([p.grad for p in weights])
        size = float(norm)
        if not math.isfinite(size):
            self.history.skipped += 1
            optimizer.zero_grad()  # Adam passes over a weight that has no gradient
        elif gradient_clip_algorithm == "value":
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        elif gradient_clip_val is not None and 0 < gradient_clip_val < size:
            nn.utils.clip_grads_with_norm_(weights, gradient_clip_val, norm)

    def _logs(self) -> bool:
        due = self.global_step % self.settings.log_every == 0
        return due and self.trainer.is_global_zero and self.logger is not None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trainable = [p for p in self.link.parameters() if p.requires_grad]
        fused = all(p.is_floating_point() and p.is_contiguous() for p in trainable)
        rate = self.settings.learning_rate
        optimizer = torch.optim.Adam(trainable, rate, foreach=not fused, fused=fused)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _step_scalars(
    link: nn.Module, outcome: Outcome, controller: TargetController | None
) -> dict[str, float]:
    """The mean losses and metrics of a step, and the learned settings in their natural units."""
    scalars = {}
    for name, loss in outcome.losses.items():
        scalars[f"training/{name}_loss"] = loss.mean().item()
    for name, metric in outcome.metrics.items():
        scalars[f"training/{name}"] = metric.double().mean().item()
    for name, values in learned_values(link).items():
        for index, value in enumerate(values[:_SHOWN_VALUES]):
            scalars[f"{name}/{index:02}"] = value
    if controller is not None:
        scalars["aim/snr_db"] = float(controller.snr_db)
        scalars["aim/function_weight"] = controller.function_weight
    return scalars


def _write_scalars(logger: Logger, values: Mapping[str, float], step: int) -> None:
    """TensorBoard gets one event for all `values`, since it opens its file for each event."""
    if not isinstance(logger, TensorBoardLogger):
        logger.log_metrics(dict(values), step)
        return
    from tensorboard.compat.proto.summary_pb2 import Summary

    entries = [Summary.Value(tag=name, simple_value=value) for name, value in values.items()]
    logger.experiment.file_writer.add_summary(Summary(value=entries), step)


def write_scores(board: Path, scores: Mapping[int, float]) -> None:
    """The validation scores of a training, by step."""
    with SummaryWriter(str(board), filename_suffix=".validation") as writer:
        for step, score in scores.items():
            writer.add_scalar("validation/score", score, step)


def _write_weights(writer: SummaryWriter, link: nn.Module, step: int) -> None:
    """A histogram and the norm of each trainable tensor outside a `Bounded`, and its gradient's."""
    settings = {id(module.raw) for module in link.modules() if isinstance(module, Bounded)}
    for name, parameter in link.named_parameters():
        if not parameter.requires_grad or id(parameter) in settings:
            continue
        for kind, tensor in (("weight", parameter), ("gradient", parameter.grad)):
            if tensor is None:
                continue
            values = tensor.detach().to_dense().resolve_conj()
            if values.is_complex():
                values = torch.view_as_real(values)
            writer.add_scalar(f"{kind}_norms/{name}", values.norm().item(), step)
            finite = values[values.isfinite()]
            if finite.numel() > 0:
                writer.add_histogram(f"{kind}s/{name}", finite, step)
