"""Finding and composing a run's configuration."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.plugins.config_source import ConfigSource
from hydra.version import VersionBase
from omegaconf import DictConfig, open_dict

from torchicc.experiments.config.overrides import legible, quote, remember
from torchicc.experiments.config.suggestions import while_composing

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

Key = TypeVar("Key")
Value = TypeVar("Value")


class Composed(NamedTuple):
    """A run's configuration, and the folder that the command would give it."""

    cfg: DictConfig
    folder: Path


def compose(*overrides: str) -> DictConfig:
    """The configuration that these command-line overrides give, for use from Python.

    `experiment=` takes the path of a `.yaml` file as well as a name.
    """
    words = _words(overrides)
    with _our_hydra(), while_composing(words):
        return remember(hydra.compose("config", words), words, "config")


def compose_run(*overrides: str) -> Composed:
    """As `compose`, with the value of `hydra.run.dir`."""
    words = _words(overrides)
    with _our_hydra(), while_composing(words):
        cfg = remember(hydra.compose("config", words, return_hydra_config=True), words, "config")
    if "name" not in cfg:
        raise ValueError("the experiment has no name; add one to its file, as in name: mine")
    folder = Path(cfg.hydra.run.dir)
    with open_dict(cfg):
        del cfg["hydra"]
    return Composed(cfg, folder)


@contextlib.contextmanager
def _our_hydra() -> Iterator[None]:
    """Have Hydra read our files. The state of a caller's own Hydra app is set aside meanwhile."""
    with contextlib.ExitStack() as stack:
        for kind in (GlobalHydra, JobRuntime, VersionBase):
            stack.enter_context(_set_aside(Singleton._instances, kind))
        # Hydra would check each file of ours against a caller's schema of the same name.
        for file in CONF.rglob("*.yaml"):
            schemas = ConfigStore.instance().repo
            for group in file.relative_to(CONF).parent.parts:
                schemas = schemas.get(group, {})
            stack.enter_context(_set_aside(schemas, file.name))
        stack.enter_context(hydra.initialize_config_dir(str(CONF), version_base="1.3"))
        yield


@contextlib.contextmanager
def _set_aside(entries: dict[Key, Value], key: Key) -> Iterator[None]:
    """Meanwhile `entries` lacks the value that it has under `key`, if it has one."""
    value = entries.pop(key, None)
    try:
        yield
    finally:
        if value is not None:
            entries[key] = value


def _words(overrides: Sequence[str]) -> list[str]:
    for word in overrides:
        if not isinstance(word, str):
            raise TypeError(f"each override must be text such as 'seed=1', got {word!r:.60}")
    return [legible(word) for word in with_experiment_file(overrides)]


def with_experiment_file(overrides: Sequence[str]) -> list[str]:
    """The overrides, with `experiment=FILE.yaml` in the form in which Hydra finds that file."""
    words = []
    for word in overrides:
        key, _, value = word.partition("=")
        if key != "experiment" or not value.endswith((".yaml", ".yml")):
            words.append(word)
            continue
        file = Path(value).expanduser().resolve()
        if not file.exists() and (CONF / "experiment" / value).is_file():
            words.append(word)
            continue
        if any(other.startswith("hydra.searchpath=") for other in overrides):
            raise ValueError(f"with hydra.searchpath, give the experiment's name and not {value}")
        words += _overrides_for(file)
    return words


def _overrides_for(file: Path) -> list[str]:
    """Hydra looks for `experiment/NAME.yaml` in our folder, and then in those of its search path.

    A file in a folder `experiment` is found in that way, and so are those beside it that it builds
    on. Any other, and one whose name we have too, is reached as `experiment/../NAME.yaml`.
    """
    _check_experiment_file(file)
    if file.parent.name == "experiment" and not (CONF / "experiment" / file.name).exists():
        folder, name = file.parents[1], file.stem
    else:
        folder, name = file.parent, f"../{file.stem}"
    if name == "../config":
        raise ValueError(f"rename {file}, since config.yaml is the name of a run's own settings")
    return [f"hydra.searchpath=[{quote(f'file://{folder}')}]", f"experiment={name}"]


def _check_experiment_file(file: Path) -> None:
    if not file.is_file():
        raise FileNotFoundError(f"the experiment {file} is not a file")
    if file.suffix != ".yaml":
        raise ValueError(f"the name of {file} must end in .yaml")
    header = ConfigSource._get_header_dict(file.read_text(encoding="utf-8"))
    if header["package"] != "_global_":
        raise ValueError(f"{file} must begin with the line '# @package _global_'")
