"""The console scripts."""

import argparse
import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast
from unittest import mock

import hydra
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchicc.experiments.config.overrides import legible, path_override, remember
from torchicc.experiments.config.values import AUTO
from torchicc.experiments.run import evaluate, train
from torchicc.experiments.runtime.distributed import launch
from torchicc.experiments.runtime.process import (
    any_text_printable,
    environment_variables,
    log_in_utf8,
)
from torchicc.experiments.settings import CONF

_BAD_INPUT = (
    ValueError,
    TypeError,
    OSError,
    FloatingPointError,
    HydraException,
    OmegaConfBaseException,
)
_NO_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")
_QUOTES = """quote text twice, as in "channel.path='a,b.mat'", and give a list as 'key=[1,2]'"""


def _job(action: Callable[[DictConfig, str], float | None], cfg: DictConfig) -> float | None:
    """Run `action` in Hydra's folder, on the job's share of the cores."""
    job = HydraConfig.get()
    log_in_utf8()
    # joblib divides the cores among its workers by itself; submitit does not.
    if cfg.threads is None and job.mode == RunMode.MULTIRUN and "cpus_per_task" in job.launcher:
        cfg.threads = job.launcher.cpus_per_task or 1
    # The overrides as they were typed, with ${...} left as it is.
    overrides = cast(list[str], OmegaConf.to_container(job.overrides.task))
    started = launch()
    if started is not None and started.launcher == "torchrun":
        key = "trainer.num_nodes"
        is_typed = any(f"{key}=" in word for word in overrides)
        if OmegaConf.select(cfg, key) is None and not is_typed:
            OmegaConf.update(cfg, key, AUTO, force_add=True)
    remember(cfg, overrides, hydra_arguments=_hydra_arguments(job))
    return action(cfg, job.runtime.output_dir)


def _hydra_arguments(job: HydraConf) -> list[str]:
    """The flags and overrides for Hydra itself on which the job's configuration depends."""
    arguments = []
    for source in job.runtime.config_sources:
        folder = source.path if source.schema == "file" else f"{source.schema}://{source.path}"
        if source.provider == "command-line":
            arguments += ["--config-dir", folder]
        if source.provider == "main" and Path(folder) != CONF:
            arguments += ["--config-path", folder]
    if job.job.config_name != "config":
        arguments += ["--config-name", str(job.job.config_name)]
    for word in cast(list[str], OmegaConf.to_container(job.overrides.hydra)):
        if word.lstrip("+").startswith(("hydra.searchpath", "hydra.job.")):
            arguments.append(word)
    return arguments


@hydra.main(str(CONF), "config", version_base="1.3")
def _train(cfg: DictConfig) -> float | None:
    return _job(train, cfg)


@hydra.main(str(CONF), "config", version_base="1.3")
def _evaluate(cfg: DictConfig) -> None:
    _job(evaluate, cfg)


@contextlib.contextmanager
def _short_errors() -> Iterator[None]:
    """End on bad input with one line. `HYDRA_FULL_ERROR=1` gives the traceback."""
    full = os.environ.get("HYDRA_FULL_ERROR") == "1"
    try:
        with environment_variables(
            HYDRA_FULL_ERROR="1"
        ):  # so that Hydra raises, in place of printing
            yield
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if full or not (_lacks_memory(error) or isinstance(error, _BAD_INPUT)):
            raise
        sys.exit(f"error: {_one_line(error)}")


def _lacks_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or any(text in str(error) for text in _NO_MEMORY)


def _one_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).strip().splitlines()]
    first, *rest = lines or [repr(error)]
    if _lacks_memory(error):
        return (
            f"out of memory ({first[-160:]}); lower the link's sizes, training.batch_size or "
            "evaluation.batch_size, or set backend=tensor checkpointing=true"
        )
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override} ({first}); {_QUOTES}"
    if first.startswith("Ambiguous value"):
        return f"{first}; sweep with -m, or {_QUOTES}"
    options = getattr(error, "options", None)
    if options:
        return f"{first}; the options are {', '.join(options)}"
    if first.startswith("Could not override"):
        return (
            f"{first} There is no such key; --cfg job lists the keys, "
            "and ++key=value sets one inside a ${...} reference."
        )
    key = getattr(error, "full_key", None)
    if rest and first.endswith(":"):  # the cause is on the next lines
        first = " ".join([first, *rest])
    if key and rest and key not in first:
        return f"{key}: {first}"
    return first


@contextlib.contextmanager
def _as_a_rank(words: list[str]) -> Iterator[list[str]]:
    """The arguments for this process. Where ranks share a run, Hydra writes for the first alone."""
    settings = dict(word.lstrip("+").split("=", 1) for word in words if "=" in word)
    nodes = settings.get("trainer.num_nodes", "")
    started = launch(nodes.isdecimal() and int(nodes) > 1)
    if started is None or nodes == "null" or (started.launcher == "srun" and not nodes):
        yield words
        return
    launcher = settings.get("hydra/launcher", "basic")
    if launcher != "basic":
        raise ValueError(
            f"hydra/launcher={launcher} cannot run under {started.launcher}, whose ranks share "
            "one job after another; use one of the two"
        )
    if started.rank == 0:
        yield words
        return
    # Windows cannot remove Hydra's log, which is still open at the end.
    with tempfile.TemporaryDirectory(prefix="torchicc-", ignore_cleanup_errors=True) as folder:
        silent = [
            path_override("hydra.run.dir", folder),
            path_override("hydra.sweep.dir", folder),
            "++hydra.hydra_logging.root={level:ERROR}",
        ]
        # Hydra takes the overrides as one unbroken row, and the last value of a key.
        end = 0
        for position, word in enumerate(words, 1):
            if "=" in word and not word.startswith("-"):
                end = position
        yield [*words[:end], *silent, *words[end:]]


class _HydraParser(argparse.ArgumentParser):
    """The parser that Hydra fills with its flags."""

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        """One of Hydra's help texts is no string, which Python 3.14 refuses if it is given here."""
        text = options.pop("help", None)
        action = super().add_argument(*names, **options)
        action.help = text
        return action

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Overrides may stand on both sides of a flag, as when a folder is added to resume."""
        return self.parse_intermixed_args(args, namespace)


def _command(main: Callable[[], object]) -> None:
    words = sys.argv
    sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(words))
    hydras_argparse = SimpleNamespace(ArgumentParser=_HydraParser)
    try:
        with (
            any_text_printable(),
            _short_errors(),
            mock.patch("hydra._internal.utils.argparse", hydras_argparse),
        ):
            overrides = [legible(word, sweep) for word in words[1:]]
            with _as_a_rank(overrides) as arguments:
                sys.argv = [words[0], *arguments]
                main()
    finally:
        sys.argv = words


def train_command() -> None:
    """Train the experiment's learned systems, and evaluate them beside the fixed ones."""
    _command(_train)


def evaluate_command() -> None:
    """Evaluate the experiment's fixed systems, and learned ones from checkpoints."""
    _command(_evaluate)
