"""The flags of `torchicc-train` and `torchicc-evaluate`: Hydra's, and those that we answer."""

import argparse
import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn
from unittest import mock

from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra

import torchicc
from torchicc._core.spelling import closest, did_you_mean, similarity
from torchicc.experiments.config import catalogue, suggestions
from torchicc.experiments.settings import CONF

_PURPOSES = {
    "train": """\
Tunes an experiment's fixed systems, trains its learned ones, and simulates them all. It prints the
results, and writes them with plots and checkpoints to outputs/EXPERIMENT/DATE.""",
    "evaluate": """\
Simulates an experiment's fixed systems after tuning them, and its learned ones from checkpoints.
It trains nothing. It prints the results, and writes them with plots to outputs/EXPERIMENT/DATE.""",
}
_SCENARIO = """\
  experiment=mimo             the systems to compare, by default dirty_paper; or your own FILE.yaml
  'only=[lmmse,learned]'      run only these systems
  link.num_users=4            the sizes: also link.num_antennas and link.num_slots
  channel=rician              the channel model, whose arguments are keys: channel.k_factor=5
  evaluation.snr_db=0:2:16    the SNRs of the curves in dB, as a range, a list or auto
  evaluation.min_errors=1000  a point ends at this many errors,
  evaluation.max_blocks=1e6   or at this many blocks
  seed=1                      decides every random draw
  hydra.run.dir=outputs/mine  the run's folder; a run that was stopped there resumes"""
_KEYS = {
    "train": """\
  'training.snr_db=[4,10]'    the range of SNRs for tuning and training, or auto
  trainer.max_steps=1000      the number of training steps""",
    "evaluate": """\
  checkpoint=learned.pt       weights for learned systems: a file, pretrained:NAME, or a list""",
}
_EXAMPLES = {
    "train": """\
  torchicc-train
  torchicc-train experiment=mimo link.num_users=16 'only=[lmmse,learned]'
  torchicc-train -m link.num_antennas=4,6,8 only=learned_ep""",
    "evaluate": """\
  torchicc-evaluate only=dirty_paper channel=rician
  torchicc-evaluate experiment=mimo checkpoint=pretrained:mimo 'evaluation.snr_db=[8,10,12]'
  torchicc-evaluate -m link.num_antennas=4,6,8 only=dirty_paper""",
}
_HELP = """\
usage: torchicc-{action} [KEY=VALUE ...] [FLAG ...]

{purpose}

Common keys (+KEY=VALUE adds a key that the experiment does not list):
{scenario}
{keys}

Flags:
  --list                      list the experiments, channels and chains
  --cfg job                   print all keys with their values, and run nothing
  -m, --multirun              sweep over values that are separated by commas
  --config-dir FOLDER         also take experiments from FOLDER/experiment/
  --version                   print the version of torchicc
  -h, --help                  print this; --hydra-help shows Hydra's further flags

Examples:
{examples}

torchicc-compare draws several runs, or a sweep, in one plot."""


class _HydraParser(argparse.ArgumentParser):
    """The parser that Hydra fills with its flags."""

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        """One of Hydra's help texts is no string, which Python 3.14 refuses if it is given here."""
        text = options.pop("help", None)
        if "--version" in names:
            options["version"] = f"torchicc {torchicc.__version__}"
            text = "Show torchicc's version and exit"
        action = super().add_argument(*names, **options)
        action.help = text
        return action

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Overrides may stand on both sides of a flag, as when a folder is added to resume."""
        return self.parse_intermixed_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise argparse.ArgumentError(None, message)


@contextlib.contextmanager
def our_parser() -> Iterator[None]:
    """Meanwhile, Hydra reads the command line with `_HydraParser`."""
    hydras_argparse = SimpleNamespace(ArgumentParser=_HydraParser)
    with mock.patch("hydra._internal.utils.argparse", hydras_argparse):
        yield


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The flags and the `overrides` among `words`. An unknown flag is a `ValueError`."""
    with our_parser():
        parser = get_args_parser()
    parser.add_argument("--list", action="store_true")
    flags = list(parser._option_string_actions)
    unknown = [word for word in words if re.match(r"-+[^\W\d]", word)]
    unknown = [word for word in unknown if word.partition("=")[0] not in flags]
    for word in unknown:
        # argparse would take --experiment as short for --experimental-rerun.
        if "--experiment".startswith(word.partition("=")[0]):
            raise ValueError(_unknown_flag(word, words, flags))
    try:
        return parser.parse_args(words)
    except argparse.ArgumentError as error:
        if unknown:
            raise ValueError(_unknown_flag(unknown[0], words, flags)) from None
        raise ValueError(f"{error}; see --help") from None


def _unknown_flag(word: str, words: Sequence[str], flags: list[str]) -> str:
    """The message for a mistyped flag, or for a key that was typed as a flag."""
    flag, _, value = word.partition("=")
    following = words[words.index(word) + 1 :]
    if not value and following and not re.match(r"-+[^\W\d]|.*=", following[0]):
        value = following[0]
    long_flags = [name for name in flags if len(name) > 3 and name != "--experimental-rerun"]
    meant = closest(flag, long_flags)
    if not meant or similarity(flag, meant[0]) < 0.8:
        overrides = [text for text in words if not text.startswith("-")]
        with searching(argparse.Namespace(config_path=None, config_dir=None)):
            meant = suggestions.meant_by_flag(flag, value, overrides, "config") or meant
    return f"there is no flag {flag}" + (did_you_mean(meant) or "; see --help")


def answer(action: str, options: argparse.Namespace) -> str | None:
    """What `--help` or `--list` prints, or None if the command is to go on."""
    if options.help:
        return _HELP.format(
            action=action,
            purpose=_PURPOSES[action],
            scenario=_SCENARIO,
            keys=_KEYS[action],
            examples=_EXAMPLES[action],
        )
    if options.list:
        folders = _folders(options)
        for folder in folders:
            if not folder.is_dir():
                raise ValueError(f"the configuration folder {folder} does not exist")
        return catalogue.listing(folders)
    return None


def _folders(options: argparse.Namespace) -> list[Path]:
    """Where Hydra looks for files, in its order. A relative --config-path starts at cli.py."""
    folders = [CONF]
    if options.config_path is not None:
        folders = [Path(__file__).parents[1] / options.config_path]
    if options.config_dir is not None:
        folders.append(Path(options.config_dir))
    return folders


@contextlib.contextmanager
def searching(options: argparse.Namespace) -> Iterator[None]:
    """Meanwhile, Hydra is initialised with the folders of this command."""
    main, *others = map(os.path.abspath, _folders(options))
    search_path = create_config_search_path(main)
    for folder in others:
        search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    Hydra.create_main_hydra2("cli", search_path)
    try:
        yield
    finally:
        GlobalHydra.instance().clear()
