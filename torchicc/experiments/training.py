"""Training one link on fresh draws."""

import copy
import itertools
import math
import signal
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.multiprocessing.spawn import ProcessException

from torchicc.experiments import traces
from torchicc.experiments.environment import variables
from torchicc.experiments.losses import Aim, BalancedLoss
from torchicc.experiments.settings import Config
from torchicc.experiments.stopping import on_sigterm, sigterm_is_ours, terminate
from torchicc.experiments.trainer import make_trainer, quiet
from torchicc.results.verdict import as_error
from torchicc.streams import stream, uniform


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
        self.aim = None if aim_db is None else Aim(config["targets"], aim_db)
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
        with torch.random.fork_rng([]):  # for a user's own modules, such as dropout
            own = stream(self.seed, "modules", self.global_rank, index)
            torch.set_rng_state(own.get_state())
            outcome = self.link(self.draw(index))
        if self.aim is not None:
            self.loss.function_weight = self.aim.function_weight
            self.aim.observe(outcome.metrics)
        loss: Tensor = self.loss(outcome.losses)
        if self._logs() and batch_idx % batches == 0:
            shown = traces.scalars(self.link, outcome, self.aim)
            self.loggers[0].log_metrics(shown, self.global_step)
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter
            loss = loss + 0 * sum(p.sum().real for p in self.link.parameters() if p.requires_grad)
        return loss

    def on_before_optimizer_step(self, *_: Any) -> None:
        if self._logs() and isinstance(self.logger, TensorBoardLogger):
            traces.write_weights(self.logger.experiment, self.link, self.global_step)
        gradients = [p.grad for p in self.link.parameters() if p.grad is not None]
        if not nn.utils.get_total_norm(gradients).isfinite():
            self.history.skipped += 1
            self.link.zero_grad()  # Adam passes over a weight that has no gradient

    def _logs(self) -> bool:
        due = self.global_step % self.settings["log_every"] == 0
        return due and self.trainer.is_global_zero and self.logger is not None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def configure_optimizers(self) -> Any:
        trainable = [p for p in self.link.parameters() if p.requires_grad]
        optimizer = torch.optim.Adam(trainable, self.settings["learning_rate"], foreach=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Keep(lightning.Callback):
    """Adds the weights to the `History`, `count` times in `steps` steps and last at their end."""

    def __init__(self, steps: int, count: int) -> None:
        self.steps = {math.ceil(steps * (index + 1) / count) for index in range(count)}

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step in self.steps - module.history.weights.keys():
            module.history.keep(module.link, trainer.global_step)


class Snapshot(lightning.Callback):
    """Saves the state of training atomically: every so many steps, at the end, and on SIGTERM.

    A request to stop is a file, so that the job's process and any rank can make it for all.
    """

    def __init__(self, path: Path, every: int) -> None:
        self.path, self.every, self.request = path, every, path.with_suffix(".stop")
        self.stoppable, self.signalled = sigterm_is_ours(), False

    def ask_to_stop(self, *_: Any) -> None:
        """Have training end after this step."""
        self.signalled = True
        self.request.touch()

    def setup(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.strategy.launcher is not None:  # a scheduler signals the ranks too
            signal.signal(signal.SIGTERM, self.ask_to_stop if self.stoppable else signal.SIG_IGN)

    def on_train_batch_end(self, trainer: lightning.Trainer, *arguments: Any) -> None:
        if (arguments[-1] + 1) % trainer.accumulate_grad_batches:  # within a step
            return
        stop = trainer.strategy.reduce_boolean_decision(self.request.exists(), all=False)
        step = trainer.global_step
        if stop or step % self.every == 0 or step == trainer.max_steps:
            partial = self.path.with_suffix(".partial")
            trainer.save_checkpoint(partial, weights_only=False)
            if trainer.is_global_zero:
                partial.replace(self.path)
        trainer.should_stop = stop


class Progress(lightning.Callback):
    """A progress bar over the steps, which leaves nothing behind."""

    def __init__(self, label: str) -> None:
        self.label = label

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        from tqdm.auto import tqdm

        self.bar = tqdm(
            desc=self.label,
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            mininterval=0.5,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()


def fit(
    link: Any,
    config: Config,
    label: str,
    snapshot: Path,
    board: Path,
    losses: Sequence[str] = (),
    aim_db: float | None = None,
) -> History:
    """Train `link` in place. If `snapshot` exists, go on from there."""
    if config["trainer"]["max_steps"] == 0:
        return History(link)
    saver = Snapshot(snapshot, config["training"]["save_every"])
    keep = Keep(config["trainer"]["max_steps"], config["training"]["validations"])
    callbacks = [keep, saver, Progress(label)] if config["progress"] else [keep, saver]
    logger = TensorBoardLogger(board, name="", version="", default_hp_metric=False)
    module = LinkTraining(link.train(), config, losses, aim_db)
    snapshot.parent.mkdir(parents=True, exist_ok=True)
    saver.request.unlink(missing_ok=True)
    # Lightning leaves its port in the environment, where the next job would find it taken.
    with quiet(), variables(MASTER_PORT=None), on_sigterm(saver.ask_to_stop):
        # Under SLURM, Lightning loads any hpc_ckpt_*.ckpt that it finds in its root folder.
        trainer = make_trainer(
            config, callbacks=callbacks, logger=logger, default_root_dir=snapshot.parent
        )
        try:
            start = snapshot if snapshot.exists() else None
            trainer.fit(module, ckpt_path=start, weights_only=True)
        except SystemExit as error:  # which Lightning makes of Ctrl-C
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        except ProcessException as error:
            if not saver.signalled:  # or else the signal met a rank that was still starting
                cause = str(error).strip().splitlines()[-1]
                raise ChildProcessError(f"rank {error.error_index} failed: {cause}") from error
    if saver.request.exists():
        saver.request.unlink()
        terminate()
    link.to(config["evaluation"]["device"])
    return module.history
