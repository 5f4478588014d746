"""One fit by Lightning's `Trainer`: its arguments checked, its snapshots and its progress bar."""

import contextlib
import dataclasses
import inspect
import logging
import math
import os
import signal
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, cast

import lightning
import torch
from lightning.fabric.utilities import move_data_to_device, rank_zero_only
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.trainer.connectors.signal_connector import _SignalConnector
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessException

from torchicc._core.checks import check_count, check_option
from torchicc._core.progress import tqdm
from torchicc._io.files import put_in_place
from torchicc.checkpoints import check_snapshot
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.tree import Config
from torchicc.experiments.runtime.process import (
    device_fault,
    environment_variables,
    on_sigterm,
    sigterm_is_ours,
    terminate,
)
from torchicc.experiments.systems.building import LinkModule
from torchicc.experiments.training.module import History, LinkTraining
from torchicc.simulation.ranks import Ranks, current_ranks

log = logging.getLogger("torchicc.experiments")

_PASSED = (
    "max_steps",
    "accelerator",
    "devices",
    "strategy",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "deterministic",
    "benchmark",
    "detect_anomaly",
    "profiler",
    "sync_batchnorm",
)
_STEPS = "training is trainer.max_steps steps on fresh draws, with no epochs"
_REFUSED = {
    "max_time": "it would cut the schedule short; lower trainer.max_steps, or stop and resume",
    "fast_dev_run": "it would give curves of an untrained link; use trainer.max_steps=1",
    "overfit_batches": _STEPS,
}
_INSTEAD = {
    "max_epochs": _STEPS,
    "min_epochs": _STEPS,
    "min_steps": _STEPS,
    "limit_train_batches": _STEPS,
    "log_every_n_steps": "use training.log_every",
    "enable_progress_bar": "use progress",
    "enable_checkpointing": "use training.save_every",
    "default_root_dir": "use hydra.run.dir",
}

# What Lightning and torch.distributed read of a launcher's variables.
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK")
_LAUNCH_VARIABLES = (
    "WORLD_SIZE",
    "NODE_RANK",
    "GROUP_RANK",
    "MASTER_ADDR",
    "MASTER_PORT",
    "TORCHELASTIC_USE_AGENT_STORE",
)


class _NoSignals(_SignalConnector):
    """Lightning's own handler ends a job with status 0, also one that submitit would requeue."""

    def register_signal_handlers(self) -> None:
        pass


class _Launched(LightningEnvironment):
    """Tells Lightning of ranks that have met already. Machines may have unequal numbers."""

    creates_processes_externally = True

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self.ranks = ranks

    def world_size(self) -> int:
        return self.ranks.size

    def global_rank(self) -> int:
        return self.ranks.rank

    def local_rank(self) -> int:
        return self.ranks.local_rank

    def node_rank(self) -> int:
        return self.ranks.nodes[self.ranks.rank]

    def teardown(self) -> None:
        """Leave `WORLD_SIZE` in the environment, for the next job of a sweep."""


def _processes(ranks: Ranks) -> Config:
    """The trainer's arguments that a launcher decides."""
    if ranks.size == 1:  # so that Lightning does not act on SLURM's variables by itself
        return {"plugins": [LightningEnvironment()]}
    return {
        "devices": ranks.local_size,
        "num_nodes": len(set(ranks.nodes)),
        "strategy": "ddp",
        "plugins": [_Launched(ranks)],
    }


@contextlib.contextmanager
def _environment_of_this_run() -> Iterator[None]:
    """Hide the launcher from Lightning, if this process makes a run by itself.

    Lightning would take it for a later rank, which writes nothing. The ranks of `trainer=ddp`
    would look for each other at the launcher's address.
    """
    # Lightning leaves its port in the environment, where the next job would find it taken.
    variables = {"MASTER_PORT": os.environ.get("MASTER_PORT")}
    is_launched = any(name in os.environ for name in _RANK_VARIABLES)
    if is_launched and current_ranks().size == 1:
        variables = dict.fromkeys((*_RANK_VARIABLES, *_LAUNCH_VARIABLES))
    # After a caller's `seed_everything`, each fit would set the global generators back.
    variables["PL_GLOBAL_SEED"] = None
    # Lightning has stored the launcher's rank on this function when it was imported.
    stored = vars(rank_zero_only)
    rank_before = stored["rank"]
    stored["rank"] = current_ranks().rank
    try:
        with environment_variables(**variables):
            yield
    finally:
        stored["rank"] = rank_before


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide Lightning's banners, and its advice about data loaders, of which there is none."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before.*")
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            warnings.filterwarnings("ignore", ".*`srun` command is available.*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def make_trainer(
    config: RunConfig,
    logger: TensorBoardLogger | Literal[False],
    callbacks: list[lightning.Callback] | None = None,
    root: Path | None = None,
) -> lightning.Trainer:
    """A trainer for one fit. `accelerator=auto` passes over a device that cannot run a link."""
    arguments = {key: value for key, value in config.trainer.items() if key in _PASSED}
    arguments.update(_processes(current_ranks()))
    trainer = lightning.Trainer(
        **arguments,
        logger=logger,
        callbacks=callbacks,
        default_root_dir=root,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        use_distributed_sampler=False,
    )
    device = trainer.strategy.root_device
    fault = None
    if device.type not in ("cpu", "cuda"):
        fault = device_fault(device)
    if fault:
        if config.trainer.get("accelerator", "auto") != "auto":
            raise ValueError(f"{device.type} cannot run a link ({fault}); use accelerator=cpu")
        on_cpu = dataclasses.replace(config, trainer=config.trainer | {"accelerator": "cpu"})
        return make_trainer(on_cpu, logger, callbacks, root)
    trainer._signal_connector = _NoSignals(trainer)
    return trainer


def check_trainer(config: RunConfig) -> None:
    """Refuse `trainer` settings that a run cannot work with, and name those without effect."""
    known = inspect.signature(lightning.Trainer).parameters
    for key, value in config.trainer.items():
        if key not in known:
            check_option("trainer: a key", key, _PASSED)
        if key in (*_PASSED, "num_nodes") or value == known[key].default:
            continue
        if key in _REFUSED:
            raise ValueError(f"trainer.{key} is not supported: {_REFUSED[key]}")
        hint = _INSTEAD.get(key, "a run does its own validation, logging and saving")
        log.warning("trainer.%s has no effect: %s", key, hint)
    devices = config.trainer.get("devices")
    if isinstance(devices, int):
        check_count("trainer.devices", devices, -1, 256)
    try:
        with quiet(), _environment_of_this_run():
            launcher = make_trainer(config, logger=False).strategy.launcher
    except (ValueError, TypeError, RuntimeError, ImportError, MisconfigurationException) as error:
        raise ValueError(f"trainer: {error}") from error
    if current_ranks().size > 1:
        _check_launched(config.trainer, current_ranks())
    elif type(launcher).__name__ == "_SubprocessScriptLauncher":
        raise ValueError(
            "trainer.strategy would start the whole run again in each process; "
            "use trainer=ddp, or start the command with torchrun"
        )


def _check_launched(trainer: Config, ranks: Ranks) -> None:
    """Name the settings that the launcher overrules."""
    devices = trainer.get("devices", 1)
    if devices not in (1, -1, "auto", ranks.local_size):
        log.warning(
            "trainer.devices=%s has no effect: the launcher has started %d on this machine",
            devices,
            ranks.local_size,
        )
    strategy = trainer.get("strategy", "auto")
    if strategy not in ("auto", "ddp", "ddp_spawn"):
        log.warning("trainer.strategy=%s has no effect: the ranks of a launcher use ddp", strategy)


class WeightHistory(lightning.Callback):
    """Adds the weights to the `History`, `count` times in `steps` steps and last at their end."""

    def __init__(self, steps: int, count: int) -> None:
        self.steps = {math.ceil(steps * (index + 1) / count) for index in range(count)}

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object
    ) -> None:
        training = cast(LinkTraining, module)
        step = trainer.global_step
        if step in self.steps and step not in training.history.weights:
            training.history.keep(training.link, step)


class Snapshot(lightning.Callback):
    """Saves the state of training atomically: every so many steps, at the end, and on SIGTERM.

    A request to stop is a file, so that the job's process and any rank can make it for all.
    """

    def __init__(self, path: Path, every: int) -> None:
        self.path = path
        self.every = every
        self.request = path.with_suffix(".stop")
        self.stoppable = sigterm_is_ours()
        self.signalled = False

    def ask_to_stop(self, *_: object) -> None:
        """Have training end after this step."""
        self.signalled = True
        self.request.touch()

    def setup(self, trainer: lightning.Trainer, *_: object, **__: object) -> None:
        spawned = trainer.strategy.launcher is not None and current_ranks().size == 1
        if spawned:  # a scheduler signals the ranks too
            signal.signal(signal.SIGTERM, self.ask_to_stop if self.stoppable else signal.SIG_IGN)

    def on_train_batch_end(
        self,
        trainer: lightning.Trainer,
        module: lightning.LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
    ) -> None:
        if (batch_idx + 1) % trainer.accumulate_grad_batches:  # within a step
            return
        stop = trainer.strategy.reduce_boolean_decision(self.request.exists(), all=False)
        step = trainer.global_step
        if stop or step % self.every == 0 or step == trainer.max_steps:
            partial = self.path.with_suffix(".partial")
            trainer.save_checkpoint(partial, weights_only=False)
            if trainer.is_global_zero:
                put_in_place(partial, self.path)
        if stop:  # on other machines too
            self.request.touch()
        trainer.should_stop = stop


class Progress(lightning.Callback):
    """A progress bar over the steps, which leaves nothing behind."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.bar: tqdm | None = None

    def on_train_start(self, trainer: lightning.Trainer, *_: object) -> None:
        self.bar = tqdm(
            desc=self.label,
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            mininterval=0.5,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: object) -> None:
        if self.bar is not None:
            self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: object) -> None:
        self.on_train_end()


def _if_intact(snapshot: Path) -> Path | None:
    """The snapshot to go on from. Without one, training takes longer to the same result."""
    if not snapshot.exists():
        return None
    damage = (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError)
    is_intact = False
    with contextlib.suppress(*damage), zipfile.ZipFile(snapshot) as archive:
        # torch.save does not compress, so testing it takes a time in proportion to the file.
        size = sum(member.file_size for member in archive.infolist())
        is_intact = size <= snapshot.stat().st_size and archive.testzip() is None
    if is_intact:
        check_snapshot(snapshot)
        return snapshot
    log.warning("%s is damaged, so its training starts again", snapshot)
    return None


def fit(
    link: LinkModule,
    config: RunConfig,
    label: str,
    snapshot: Path,
    board: Path,
    losses: Sequence[str] = (),
    required_db: float | None = None,
) -> History:
    """Train `link` in place. If `snapshot` exists, go on from there."""
    if config.max_steps == 0:
        return History(link)
    saver = Snapshot(snapshot, config.training.save_every)
    callbacks = [WeightHistory(config.max_steps, config.training.validations), saver]
    if config.progress:
        callbacks.append(Progress(label))
    logger = TensorBoardLogger(board, name="", version="", default_hp_metric=False)
    module = LinkTraining(link.train(), config, losses, required_db)
    snapshot.parent.mkdir(parents=True, exist_ok=True)
    saver.request.unlink(missing_ok=True)
    with quiet(), _environment_of_this_run(), on_sigterm(saver.ask_to_stop):
        # Under SLURM, Lightning loads any hpc_ckpt_*.ckpt that it finds in its root folder.
        trainer = make_trainer(config, logger, callbacks, root=snapshot.parent)
        try:
            trainer.fit(module, ckpt_path=_if_intact(snapshot), weights_only=True)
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
    link.to(config.evaluation.device)
    if current_ranks().size > 1:  # running statistics, as of batch normalisation, differ by rank
        state = move_data_to_device(module.history.get_extra_state(), torch.device("cpu"))
        module.history.set_extra_state(current_ranks().first(state))
    return module.history
