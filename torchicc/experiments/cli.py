"""The console scripts. PyTorch is imported only once a command has work to do."""

import argparse
import contextlib
import io
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import cast

import hydra
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torchicc
from torchicc.experiments.config import flags, suggestions
from torchicc.experiments.config.overrides import legible, path_override, remember, swept_keys
from torchicc.experiments.runtime.process import (
    any_text_printable,
    environment_variables,
    log_in_utf8,
)
from torchicc.experiments.settings import CONF, with_experiment_file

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


def _job(action: str, cfg: DictConfig, typed: Sequence[str]) -> float | None:
    """Train or evaluate in Hydra's folder, on the job's share of the cores.

    `typed` are the overrides of the whole command, which may be a sweep.
    """
    from torchicc.experiments import run
    from torchicc.experiments.config.values import AUTO
    from torchicc.experiments.output.boards import name_boards
    from torchicc.experiments.runtime.distributed import launch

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
    name_boards(Path(job.runtime.output_dir), _swept_settings(job, overrides, typed))
    if action == "train":
        return run.train(cfg, job.runtime.output_dir)
    run.evaluate(cfg, job.runtime.output_dir)
    return None


def _swept_settings(job: HydraConf, overrides: list[str], typed: Sequence[str]) -> dict[str, str]:
    """This job's value of each key that the command, or the sweeper's own settings, sweep."""
    if job.mode != RunMode.MULTIRUN:
        return {}
    in_file = OmegaConf.to_container(job.sweeper, resolve=False)
    params = cast(dict[str, dict[str, object] | None], in_file).get("params") or {}
    swept = swept_keys([*typed, *(f"{key}={values}" for key, values in params.items())])
    words = map(suggestions.Word.of, overrides)
    return {word.key: word.value for word in words if word.key.partition("@")[0] in swept}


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
    if isinstance(error, OverrideParseException) and "=" in error.override:
        return f"cannot read {error.override} ({first}); {_QUOTES}"
    if first.startswith("Ambiguous value"):
        return f"{first}; sweep with -m, or {_QUOTES}"
    options = getattr(error, "options", None)
    if options and not first.startswith("there is no"):
        return f"{first}; the options are {', '.join(options)}"
    key = getattr(error, "full_key", None)
    if rest and first.endswith(":"):  # the cause is on the next lines
        first = " ".join([first, *rest])
    if key and rest and key not in first:
        return f"{key}: {first}"
    return first


@contextlib.contextmanager
def _as_a_rank(words: list[str]) -> Iterator[list[str]]:
    """The arguments for this process. Where ranks share a run, Hydra writes for the first alone."""
    from torchicc.experiments.runtime.distributed import launch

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


def _run_jobs(action: str) -> None:
    """Answer a flag, or have Hydra run the job or the sweep that `sys.argv` describes."""
    command, *words = sys.argv
    options = flags.parse(words)
    answer = flags.answer(action, options)
    if answer is not None:
        print(answer, flush=True)
        sys.exit(0)
    sweep = options.multirun or "hydra.mode=MULTIRUN" in options.overrides
    typed = options.overrides
    arguments = words
    if _names_a_file(options):
        typed = with_experiment_file(typed)
        arguments = with_experiment_file(arguments)
    typed = [legible(word, sweep) for word in typed]
    arguments = [legible(word, sweep) for word in arguments]

    after_failure = contextlib.ExitStack()

    @hydra.main(str(CONF), "config", version_base="1.3")
    def main(cfg: DictConfig) -> float | None:
        try:
            return _job(action, cfg, typed)
        except Exception:
            # Hydra now prints the failed job's overrides, which is news only in a sweep.
            if HydraConfig.get().mode == RunMode.RUN:
                after_failure.enter_context(contextlib.redirect_stderr(io.StringIO()))
            raise

    try:
        with after_failure, flags.our_parser(), _as_a_rank(arguments) as for_this_rank:
            sys.argv = [command, *for_this_rank]
            main()
    except HydraException as error:
        with flags.searching(options):
            suggestions.explain(error, typed, options.config_name or "config")
        raise
    finally:
        sys.argv = [command, *words]


def _names_a_file(options: argparse.Namespace) -> bool:
    """Whether `experiment=` gives a path. With a folder to search, NAME.yaml is a name in it."""
    settings = dict(word.split("=", 1) for word in options.overrides if "=" in word)
    if options.config_dir or options.config_path or "hydra.searchpath" in settings:
        return False
    return os.path.isfile(os.path.expanduser(settings.get("experiment", "")))


def _command(main: Callable[[], object]) -> None:
    with any_text_printable(), _short_errors():
        main()


def train_command() -> None:
    """Train the experiment's learned systems, and evaluate them beside the fixed ones."""
    _command(lambda: _run_jobs("train"))


def evaluate_command() -> None:
    """Evaluate the experiment's fixed systems, and learned ones from checkpoints."""
    _command(lambda: _run_jobs("evaluate"))


def compare_command(arguments: Sequence[str] | None = None) -> None:
    """Gather runs into one table and one plot per metric."""
    if "--version" in (sys.argv[1:] if arguments is None else arguments):
        print(f"torchicc {torchicc.__version__}")
        return
    from torchicc.experiments import compare

    compare.compare_command(arguments)
