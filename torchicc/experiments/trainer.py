"""Lightning's `Trainer` as a run needs it: its arguments checked, and no signals of its own."""

import contextlib
import inspect
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.trainer.connectors.signal_connector import _SignalConnector
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchicc._core.checks import check_count, check_option
from torchicc.experiments.environment import device_fault
from torchicc.experiments.settings import Config
from torchicc.simulation.ranks import Ranks, current_ranks

log = logging.getLogger("torchicc.experiments")

_PASSED = (
    *("max_steps", "accelerator", "devices", "strategy", "accumulate_grad_batches"),
    *("gradient_clip_val", "gradient_clip_algorithm", "deterministic", "benchmark"),
    *("detect_anomaly", "profiler", "sync_batchnorm"),
)
_STEPS = "training is trainer.max_steps steps on fresh draws, with no epochs"
_REFUSED = {
    "max_time": "it would cut the schedule short; lower trainer.max_steps, or stop and resume",
    "fast_dev_run": "it would give curves of an untrained link; use trainer.max_steps=1",
    "overfit_batches": _STEPS,
}
_INSTEAD = dict.fromkeys(("max_epochs", "min_epochs", "min_steps", "limit_train_batches"), _STEPS)
_INSTEAD |= {
    "log_every_n_steps": "use training.log_every",
    "enable_progress_bar": "use progress",
    "enable_checkpointing": "use training.save_every",
    "default_root_dir": "use hydra.run.dir",
}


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
    layout = {"devices": ranks.local_size, "num_nodes": len(set(ranks.nodes))}
    return layout | {"strategy": "ddp", "plugins": [_Launched(ranks)]}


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


def make_trainer(config: Config, **own: Any) -> lightning.Trainer:
    """A trainer for one fit. `accelerator=auto` passes over a device that cannot run a link."""
    given = {key: value for key, value in config["trainer"].items() if key in _PASSED}
    trainer = lightning.Trainer(
        **given | _processes(current_ranks()),
        **own,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        use_distributed_sampler=False,
    )
    device = trainer.strategy.root_device
    if device.type not in ("cpu", "cuda") and (fault := device_fault(device)):
        if config["trainer"].get("accelerator", "auto") != "auto":
            raise ValueError(f"{device.type} cannot run a link ({fault}); use accelerator=cpu")
        return make_trainer(config | {"trainer": config["trainer"] | {"accelerator": "cpu"}}, **own)
    trainer._signal_connector = _NoSignals(trainer)
    return trainer


def check_trainer(config: Config) -> None:
    """Refuse `trainer` settings that a run cannot work with, and name those without effect."""
    known = inspect.signature(lightning.Trainer).parameters
    for key, value in config["trainer"].items():
        if key not in known:
            check_option("trainer: a key", key, _PASSED)
        if key in (*_PASSED, "num_nodes") or value == known[key].default:
            continue
        if key in _REFUSED:
            raise ValueError(f"trainer.{key} is not supported: {_REFUSED[key]}")
        cure = _INSTEAD.get(key, "a run does its own validation, logging and saving")
        log.warning("trainer.%s has no effect: %s", key, cure)
    if isinstance(devices := config["trainer"].get("devices"), int):
        check_count("trainer.devices", devices, -1, 256)
    try:
        with quiet():
            launcher = make_trainer(config, logger=False).strategy.launcher
    except (ValueError, TypeError, RuntimeError, ImportError, MisconfigurationException) as error:
        raise ValueError(f"trainer: {error}") from error
    if current_ranks().size > 1:
        _check_launched(config["trainer"], current_ranks())
    elif type(launcher).__name__ == "_SubprocessScriptLauncher":
        raise ValueError(
            "trainer.strategy would start the whole run again in each process; "
            "use trainer=ddp, or start the command with torchrun"
        )


def _check_launched(trainer: Config, ranks: Ranks) -> None:
    """Name the settings that the launcher overrules."""
    if (devices := trainer.get("devices", 1)) not in (1, -1, "auto", ranks.local_size):
        log.warning(
            "trainer.devices=%s has no effect: the launcher has started %d on this machine",
            *(devices, ranks.local_size),
        )
    if (strategy := trainer.get("strategy", "auto")) not in ("auto", "ddp", "ddp_spawn"):
        log.warning("trainer.strategy=%s has no effect: the ranks of a launcher use ddp", strategy)
