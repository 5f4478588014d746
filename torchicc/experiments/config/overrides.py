"""The overrides that a user gave: reading them as they were meant, and remembering them."""

import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from torchicc.experiments.config.tree import Config, join_key, to_dict

_CACHE = "torchicc.overrides"


class _ReplacedReference(NamedTuple):
    """A key that was a reference, until an override made a node of it."""

    key: str
    referent: str
    node: Config


def remember(
    cfg: DictConfig,
    overrides: Iterable[str],
    primary: str | None = None,
    hydra_arguments: Iterable[str] = (),
) -> DictConfig:
    """Keep the overrides with `cfg`, outside its keys. Copies of it keep them too.

    Those that reach inside a reference are first laid over it. `primary` names the file that
    `cfg` was composed from, if no command did so. `hydra_arguments` are those that told Hydra
    where to find the files.
    """
    words = list(overrides)
    restore_references(cfg, words, primary)
    OmegaConf.get_cache(cfg)[_CACHE] = {"words": words, "hydra_arguments": list(hydra_arguments)}
    return cfg


def overrides_of(cfg: DictConfig) -> list[str]:
    """The overrides that made `cfg`, if it came from a command or from `compose`."""
    return list(OmegaConf.get_cache(cfg).get(_CACHE, {}).get("words", []))


def arguments_of(cfg: DictConfig) -> list[str]:
    """The arguments of a command that gives `cfg` again."""
    hydra_arguments = OmegaConf.get_cache(cfg).get(_CACHE, {}).get("hydra_arguments", [])
    return [*hydra_arguments, *overrides_of(cfg)]


def legible(word: str, sweep: bool = False) -> str:
    """`key=value` in Hydra's grammar: 1e6 as an integer, and a file's name in quotes."""
    match = re.fullmatch(r"(\+{0,2}\w[\w.]*)=(.+)", word, re.DOTALL)
    if match is None:
        return word
    key, value = match.groups()
    if key.endswith(("path", "checkpoint")) and os.path.isfile(os.path.expanduser(value)):
        is_plain_name = re.fullmatch(r"[A-Za-z/][\w/-]*\.\w+", value, re.ASCII)
        return word if is_plain_name else _quoted(key, value)
    if re.fullmatch(r"\d{1,9}(\.\d+)?[eE]\+?\d", value) and Decimal(value) % 1 == 0:
        return f"{key}={int(Decimal(value))}"
    if _parses(word) or value[0] in "{'\"":
        return word
    flat_list = re.fullmatch(r"\[([^][{}'\"]*)\]", value)
    if flat_list:
        return f"{key}=[{_entries(flat_list[1])}]"
    if value[0] == "[":
        return word
    if sweep:
        return f"{key}={_entries(value)}"
    return _quoted(key, value)


def path_override(key: str, path: str) -> str:
    """`key=path`, in quotes unless the path is plain."""
    if re.fullmatch(r"/[\w/.-]+", path, re.ASCII):
        return f"{key}={path}"
    return _quoted(key, path)


def shell_word(word: str) -> str:
    """`word` in the quotes of this system's shell. Windows' knows only double ones."""
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w+=/-]+", word):
        return word
    return '"' + word.replace('"', '\\"') + '"'


def _entries(text: str) -> str:
    """Values between commas, each in quotes if it needs them."""
    entries = []
    for part in text.split(","):
        entry = part.strip()
        if not _parses(f"key={entry}"):
            entry = quote(entry)
        entries.append(entry)
    return ",".join(entries)


def _quoted(key: str, value: str) -> str:
    return f"{key}={quote(value)}"


def quote(text: str) -> str:
    """`text` as one value in the grammar of overrides."""
    return QuotedString(text, Quote.single).with_quotes()


def _parses(word: str) -> bool:
    return parsed(word) is not None


def parsed(word: str) -> Override | None:
    """`word` as Hydra reads it, or None if it is no override."""
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException:
        return None


def swept_keys(words: Iterable[str]) -> list[str]:
    """The keys to which `words` give several values."""
    overrides = filter(None, map(parsed, words))
    return [override.key_or_group for override in overrides if override.is_sweep_override()]


def restore_references(cfg: DictConfig, overrides: Sequence[str], primary: str | None) -> None:
    """Lay `overrides` over the references that they replaced. Hydra must be initialised.

    An override inside a reference such as `receiver: ${stages.ep}` is to change only that copy.
    Hydra drops the reference and keeps the given keys alone. What is left would be laid over the
    shared link, so that a system would run with another stage than its own.
    """
    all_overrides = OverridesParser.create().parse_overrides(list(overrides))
    inner = [override for override in all_overrides if _reaches_inside(override)]
    if not any(map(_can_add_keys, inner)):
        return
    outer = [str(override.input_line) for override in all_overrides if override not in inner]
    before = to_dict(_composed(outer, primary))
    for key, referent, change in _replaced_references(before, to_dict(cfg)):
        OmegaConf.update(cfg, key, _reference(referent), merge=False)
        node = _laid_over(referent, OmegaConf.select(cfg, key), change)
        OmegaConf.update(cfg, key, node, merge=False)


def _reaches_inside(override: Override) -> bool:
    if override.is_hydra_override():
        return False
    return "." in override.key_or_group or isinstance(override.value(), dict)


def _can_add_keys(override: Override) -> bool:
    return override.is_add() or override.is_force_add() or isinstance(override.value(), dict)


def _reference(key: str) -> str:
    return "${" + key + "}"


def _composed(overrides: list[str], primary: str | None) -> DictConfig:
    """The configuration of these overrides alone, from the file `primary` or else the job's."""
    if primary is not None or not HydraConfig.initialized():
        return hydra.compose(primary or "config", overrides)
    job = HydraConfig.get()
    folders = [word for word in job.overrides.hydra if word.startswith("hydra.searchpath=")]
    return hydra.compose(job.job.config_name, [*folders, *overrides])


def _replaced_references(
    before: object, after: object, key: str = ""
) -> Iterator[_ReplacedReference]:
    if not isinstance(after, dict):
        return
    if isinstance(before, dict):
        for name, value in before.items():
            yield from _replaced_references(value, after.get(name), join_key(key, name))
    elif isinstance(before, str):
        reference = re.fullmatch(r"\$\{(\w[^:]*)\}", before)
        if reference:
            yield _ReplacedReference(key, reference[1], after)


def _laid_over(path: str, node: object, change: object) -> object:
    """`change`, with references to the other keys of `node`. A `_target_` begins a new stage."""
    if not (isinstance(node, DictConfig) and isinstance(change, dict)) or "_target_" in change:
        return change
    merged: dict[object, object] = {key: _reference(join_key(path, key)) for key in node}
    for key, value in change.items():
        merged[key] = _laid_over(join_key(path, key), node.get(key), value)
    return merged
