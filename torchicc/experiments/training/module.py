"""Training one link on fresh draws, and what TensorBoard shows of it."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchicc.experiments.config.tree import Config
from torchicc.experiments.training.losses import BalancedLoss, TargetController
from torchicc.parameters import Bounded, learned_values
from torchicc.results.verdict import as_error
from torchicc.streams import default_stream, stream, uniform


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

    def get_extra_state(self) -> dict[str, Any]:
        return {"weights": self.weights, "skipped": self.skipped}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.weights, self.skipped = state["weights"], state["skipped"]


class LinkTraining(lightning.LightningModule):
    """Adam with a cosine schedule on a link's losses. Each step and rank has its own draws.

    `aim_db` is the SNR at which the link meets the targets, if training is to lower that.
    """

    def __init__(
        self, link: Any, config: Config, losses: Sequence[str] = (), aim_db: float | None = None
    ) -> None:
        super().__init__()
        training = config["training"]
        self.link, self.settings = link, training
        self.seed, self.threads = config["seed"], config["threads"]
        self.aim = None if aim_db is None else TargetController(config["targets"], aim_db)
        weight = training["function_weight"] if self.aim is None else self.aim.function_weight
        floor = min([training["floor"], *(as_error(*t) / 10 for t in config["targets"].items())])
        self.loss = BalancedLoss(training["snr_bins"], weight, floor, losses)
        self.history, self.strict_loading = History(link), False
        if config["precision"] == "double":
            self.loss.double()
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

    def draw(self, index: int) -> Any:
        """The blocks of batch `index`, with SNRs spread evenly over the training range."""
        generator = stream(self.seed, "train", self.global_rank, index)
        bins = self.settings["snr_bins"]
        low, high = self.settings["snr_db"] if self.aim is None else self.aim.range
        blocks = bins * math.ceil(self.settings["batch_size"] / bins)
        position = torch.arange(blocks) + uniform((blocks,), torch.empty(0), generator=generator)
        snr_db = low + (high - low) * position / blocks
        return self.link.draw(snr_db, generator=generator, split="train")

    def training_step(self, _: Any, batch_idx: int) -> Tensor:
        batches = self.trainer.accumulate_grad_batches
        index = self.global_step * batches + batch_idx % batches
        with default_stream(self.seed, "modules", self.global_rank, index):  # as for dropout
            outcome = self.link(self.draw(index))
        if self.aim is not None:
            self.loss.function_weight = self.aim.function_weight
            self.aim.observe(outcome.metrics)
        loss: Tensor = self.loss(outcome.losses)
        if self._logs() and batch_idx % batches == 0:
            shown = scalars(self.link, outcome, self.aim)
            write_scalars(self.loggers[0], shown, self.global_step)
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(p.sum().real for p in self.link.parameters() if p.requires_grad)
        return loss

    def on_before_optimizer_step(self, *_: Any) -> None:
        if self._logs() and isinstance(self.logger, TensorBoardLogger):
            write_weights(self.logger.experiment, self.link, self.global_step)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Skip a step whose gradient is not finite, and clip the others."""
        weights = [p for p in optimizer.param_groups[0]["params"] if p.grad is not None]
        norm = nn.utils.get_total_norm([p.grad for p in weights])
        if not math.isfinite(size := float(norm)):
            self.history.skipped += 1
            optimizer.zero_grad()  # Adam passes over a weight that has no gradient
        elif gradient_clip_algorithm == "value":
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        elif gradient_clip_val is not None and 0 < gradient_clip_val < size:
            nn.utils.clip_grads_with_norm_(weights, gradient_clip_val, norm)

    def _logs(self) -> bool:
        due = self.global_step % self.settings["log_every"] == 0
        return due and self.trainer.is_global_zero and self.logger is not None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def configure_optimizers(self) -> Any:
        trainable = [p for p in self.link.parameters() if p.requires_grad]
        fused = all(p.is_floating_point() and p.is_contiguous() for p in trainable)
        rate = self.settings["learning_rate"]
        optimizer = torch.optim.Adam(trainable, rate, foreach=not fused, fused=fused)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


_SHOWN_VALUES = 32


def scalars(link: nn.Module, outcome: Any, aim: TargetController | None = None) -> dict[str, float]:
    """The mean losses and metrics of a step, and the learned settings in their natural units."""
    trace = {f"training/{k}_loss": v.mean().item() for k, v in outcome.losses.items()}
    trace |= {f"training/{k}": v.double().mean().item() for k, v in outcome.metrics.items()}
    for name, values in learned_values(link).items():
        trace |= {f"{name}/{i:02}": value for i, value in enumerate(values[:_SHOWN_VALUES])}
    if aim is not None:
        trace |= {"aim/snr_db": float(aim.snr_db), "aim/function_weight": aim.function_weight}
    return trace


def write_scalars(logger: Logger, values: Mapping[str, float], step: int) -> None:
    """TensorBoard gets one event for all `values`, since it opens its file for each event."""
    if not isinstance(logger, TensorBoardLogger):
        return logger.log_metrics(dict(values), step)
    from tensorboard.compat.proto.summary_pb2 import Summary

    entries = [Summary.Value(tag=name, simple_value=value) for name, value in values.items()]
    logger.experiment.file_writer.add_summary(Summary(value=entries), step)


def write_scores(board: Path, scores: Mapping[int, float]) -> None:
    """The validation scores of a training, by step."""
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(board), filename_suffix=".validation") as writer:
        for step, score in scores.items():
            writer.add_scalar("validation/score", score, step)


def write_weights(writer: Any, link: nn.Module, step: int) -> None:
    """A histogram and the norm of each trainable tensor outside a `Bounded`, and its gradient's."""
    settings = {id(module.raw) for module in link.modules() if isinstance(module, Bounded)}
    for name, parameter in link.named_parameters():
        if not parameter.requires_grad or id(parameter) in settings:
            continue
        for kind, tensor in (("weight", parameter), ("gradient", parameter.grad)):
            if tensor is None:
                continue
            values = tensor.detach().to_dense().resolve_conj()
            values = torch.view_as_real(values) if values.is_complex() else values
            writer.add_scalar(f"{kind}_norms/{name}", values.norm().item(), step)
            if (finite := values[values.isfinite()]).numel():
                writer.add_histogram(f"{kind}s/{name}", finite, step)
