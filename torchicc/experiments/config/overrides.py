"""The overrides that a user gave: reading them as they were meant, and remembering them."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

_CACHE = "torchicc.overrides"


def remember(cfg: DictConfig, overrides: Iterable[str], primary: str | None = None) -> DictConfig:
    """Keep the overrides with `cfg`, outside its keys. Copies of it keep them too.

    Those that reach inside a reference are first laid over it. `primary` names the file that
    `cfg` was composed from, if no command did so.
    """
    words = list(overrides)
    restore_references(cfg, words, primary)
    OmegaConf.get_cache(cfg)[_CACHE] = {"given": words}
    return cfg


def given(cfg: DictConfig) -> list[str]:
    """The overrides that made `cfg`, if it came from a command or from `compose`."""
    return list(OmegaConf.get_cache(cfg).get(_CACHE, {}).get("given", []))


def legible(word: str, sweep: bool = False) -> str:
    """`key=value` in Hydra's grammar: 1e6 as an integer, and a file's name in quotes."""
    match = re.fullmatch(r"(\+{0,2}\w[\w.]*)=(.+)", word, re.DOTALL)
    if match is None:
        return word
    key, value = match.groups()
    if key.endswith(("path", "checkpoint")) and os.path.isfile(os.path.expanduser(value)):
        return word if re.fullmatch(r"[A-Za-z/][\w/-]*\.\w+", value, re.A) else _quoted(key, value)
    if re.fullmatch(r"\d{1,9}(\.\d+)?[eE]\+?\d", value) and Decimal(value) % 1 == 0:
        return f"{key}={int(Decimal(value))}"
    if _parses(word) or value[0] in "{'\"":
        return word
    if listed := re.fullmatch(r"\[([^][{}'\"]*)\]", value):
        return f"{key}=[{_entries(listed[1])}]"
    if value[0] == "[":
        return word
    return f"{key}={_entries(value)}" if sweep else _quoted(key, value)


def path_override(key: str, path: str) -> str:
    """`key=path`, in quotes unless the path is plain."""
    return f"{key}={path}" if re.fullmatch(r"/[\w/.-]+", path, re.A) else _quoted(key, path)


def _entries(text: str) -> str:
    """Values between commas, each in quotes if it needs them."""
    entries = [entry.strip() for entry in text.split(",")]
    return ",".join(entry if _parses(f"key={entry}") else _quote(entry) for entry in entries)


def _quoted(key: str, value: str) -> str:
    return f"{key}={_quote(value)}"


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parses(word: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([word])
    except HydraException:
        return False
    return True


def restore_references(cfg: DictConfig, overrides: Sequence[str], primary: str | None) -> None:
    """Lay `overrides` over the references that they replaced. Hydra must be initialised."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    inner = [o for o in parsed if "." in o.key_or_group or isinstance(o.value(), dict)]
    inner = [o for o in inner if not o.is_hydra_override()]
    if not any(o.is_add() or o.is_force_add() or isinstance(o.value(), dict) for o in inner):
        return
    before = _composed([str(o.input_line) for o in parsed if o not in inner], primary)
    replaced = _replaced(OmegaConf.to_container(before), OmegaConf.to_container(cfg))
    for key, path, change in replaced:
        OmegaConf.update(cfg, key, f"${{{path}}}", merge=False)
        node = _laid_over(path, OmegaConf.select(cfg, key), change)
        OmegaConf.update(cfg, key, node, merge=False)


def _composed(overrides: list[str], primary: str | None) -> DictConfig:
    """The configuration of these overrides alone, from the file `primary` or else the job's."""
    if primary is not None or not HydraConfig.initialized():
        return hydra.compose(primary or "config", overrides)
    job: Any = HydraConfig.get()
    folders = [word for word in job.overrides.hydra if word.startswith("hydra.searchpath=")]
    return hydra.compose(job.job.config_name, [*folders, *overrides])


def _replaced(before: Any, after: Any, key: str = "") -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each key whose reference has become a node, with what it referred to and that node."""
    if not isinstance(after, dict):
        return
    if isinstance(before, dict):
        for name, value in before.items():
            yield from _replaced(value, after.get(name), f"{key}.{name}" if key else name)
    elif isinstance(before, str) and (match := re.fullmatch(r"\$\{(\w[^:]*)\}", before)):
        yield key, match[1], after


def _laid_over(path: str, node: Any, change: Any) -> Any:
    """`change`, with references to the other keys of `node`. A `_target_` begins a new stage."""
    if not (isinstance(node, DictConfig) and isinstance(change, dict)) or "_target_" in change:
        return change
    kept = {key: f"${{{path}.{key!s}}}" for key in node}
    return kept | {k: _laid_over(f"{path}.{k}", node.get(k), value) for k, value in change.items()}
