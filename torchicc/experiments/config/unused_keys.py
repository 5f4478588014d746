"""Finding given keys that nothing reads: change each one, and see whether any system changes."""

import contextlib
import copy
import difflib
import inspect
import logging
import re
from collections.abc import Iterator, Mapping
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchicc.experiments.config.overrides import given
from torchicc.experiments.config.schema import AUTO, is_aimed
from torchicc.experiments.config.tree import Config, leaves
from torchicc.experiments.systems.spec import System, declared

log = logging.getLogger("torchicc.experiments")

_LABELS = ("name", "title")
_SETTINGS = (
    *("action", "seed", "only", "checkpoint", "compile", "backend", "checkpointing"),
    *("precision", "threads", "progress", "training", "trainer", "evaluation", "targets"),
)
_FOR_TRAINING = (
    *("trainer", "checkpointing", "training.batch_size", "training.learning_rate"),
    *("training.snr_bins", "training.log_every", "training.save_every", "training.validations"),
)
_FOR_ALL = ("trainer.precision", "trainer.num_nodes")
_RUN = ""  # stands for the run's settings among the names of systems
_ALONE = " alone"  # follows the name of a system, as it is if it cannot start from its source


def readers(cfg: DictConfig) -> dict[str, set[str]]:
    """The systems that read each given key, apart from the run's own settings.

    A key that nothing reads is refused, unless it was added as a mere label.
    """
    keys = {key: added for key, added in _keys(cfg) if not _under(key, *_SETTINGS, *_LABELS)}
    if not keys:
        return {}
    config: Any = OmegaConf.to_container(cfg, resolve=True)
    before = _reading(config)
    found = {}
    for key, added in keys.items():
        found[key] = _changed_by(key, cfg, before)
        if not found[key] and (cause := _why_unread(key, added, config)):
            raise ValueError(f"no system of experiment={config['name']} reads {key}: {cause}")
    return found


def warn_of_unused(
    cfg: DictConfig, config: Config, read: Mapping[str, set[str]], systems: Mapping[str, System]
) -> None:
    """Name the given keys that have no effect on `systems`, which are those that will run."""
    for key, why in [*_idle_keys(read, systems), *_idle_in_files(cfg, config, systems)]:
        log.warning("%s has no effect: %s", key, why)
    keys = dict(_keys(cfg))
    learned = any(system.learned for system in systems.values())
    tuned = any(len(system.candidates) > 1 for system in systems.values())
    idle: tuple[str, ...] = () if learned else _FOR_TRAINING
    if config["action"] == "evaluate" and not tuned and config["evaluation"]["snr_db"] != AUTO:
        idle = (*idle, "training")
    if unused := [key for key in keys if _under(key, *idle) and key not in _FOR_ALL]:
        log.warning("This run trains nothing, so there is no effect of %s", ", ".join(unused))
    if "training.function_weight" in set(keys) - set(unused) and not any(
        system.has_trade_off for system in systems.values()
    ):
        log.warning("training.function_weight has no effect: no link has both data and a function")
    searches = any(s.searched for system in systems.values() for s in system.with_source)
    for key, cause in {
        "training.search_steps": not searches and "no system has refine=true",
        "training.validation_points": is_aimed(config) and "the run aims at its targets",
        "evaluation.verdict_blocks": not config["targets"] and "the run has no targets",
    }.items():
        if cause and key in set(keys) - set(unused):
            log.warning("%s has no effect: %s", key, cause)
    budget = config["evaluation"]
    if "evaluation.min_blocks" in keys and budget["min_blocks"] > budget["max_blocks"]:
        log.warning(
            "evaluation.min_blocks=%s is not reached; raise evaluation.max_blocks=%s too",
            *(budget[key] for key in ("min_blocks", "max_blocks")),
        )


def _idle_keys(
    read: Mapping[str, set[str]], systems: Mapping[str, System]
) -> Iterator[tuple[str, str]]:
    """The given keys that none of `systems` reads, each with the cause."""
    alone = [name + _ALONE for name, system in systems.items() if system.source is None]
    for key, names in read.items():
        if names & {_RUN, *systems, *alone}:
            continue
        if started := [name for name in systems if name + _ALONE in names]:
            cure = f"systems.{started[0]}.start_from=null"
            yield key, f"{started[0]} starts from a tuned value in its place, unless {cure}"
        elif names:
            left_out = ", ".join(sorted({name.removesuffix(_ALONE) for name in names}))
            yield key, f"it is for {left_out}, which this run leaves out"
        else:
            yield key, "nothing reads it, and it only labels the run"


def _idle_in_files(
    cfg: DictConfig, config: Config, systems: Mapping[str, System]
) -> Iterator[tuple[str, str]]:
    """The keys without effect that an experiment's file can hold too, each with the cause."""
    for name, system in systems.items():
        if system.refine and not system.ranges:
            yield f"systems.{name}.refine", "no list in its tune has two numbers, one a decimal"
        if system.batch_scale != 1 and not system.learned:
            yield f"systems.{name}.batch_scale", "it has no starts, and so is not trained"
    if "action" in cfg:  # a run's own config.yaml, whose references are resolved
        return
    known = {*_SETTINGS, *_LABELS, "link", "systems", "signal", "channel", "hydra"}
    known |= {key.partition(".")[0] for key, _ in _keys(cfg)}
    known |= set(re.findall(r"[{:,]\s*\.*([\w-]+)", " ".join(_references(cfg))))
    for key in (str(key) for key in cfg if key not in known):
        close = difflib.get_close_matches(key, _SETTINGS, 1, 0.85)
        meant = close[0] if close else _resembled(key, config)
        yield key, "nothing refers to it" + f"; did you mean {meant}?" * bool(meant)


def _references(cfg: DictConfig) -> list[str]:
    """The values that hold an interpolation."""
    return [str(value) for _, value in leaves(OmegaConf.to_container(cfg)) if "${" in str(value)]


def _keys(cfg: DictConfig) -> Iterator[tuple[str, bool]]:
    """The given keys that `cfg` holds, each with whether it was added."""
    raw = [key for key, _ in leaves(OmegaConf.to_container(cfg))]
    for override in OverridesParser.create().parse_overrides(given(cfg)):
        name = override.package or override.key_or_group
        if override.is_delete():
            continue
        for key, _ in leaves(override.value(), name):
            if any(_under(leaf, key) or _under(key, leaf) for leaf in raw):
                yield key, override.is_add() or override.is_force_add()


def _under(key: str, *parents: str) -> bool:
    return any(key == parent or key.startswith(f"{parent}.") for parent in parents)


def _reading(config: Config) -> dict[str, Any]:
    """All that each system of the experiment, and the run itself, takes from `config`."""
    reading: dict[str, Any] = {_RUN: [config.get(key) for key in _SETTINGS]}
    for name, system in declared(config | {"only": None}).items():
        own = (system.searched, system.batch_scale, system.learned, system.weights_from)
        marks, links = (*own, system.bound, system.label), system.descriptions(config)
        if (source := system.source) is not None:
            reading[name + _ALONE] = (links, marks)
            starts = [system.starting_from(source, s, config) for s in (*system.candidates, {})]
            links = [link for s in (source, *starts) for link in s.descriptions(config)]
        reading[name] = (links, marks, source and source.searched)
    return reading


def _changed_by(key: str, cfg: DictConfig, before: dict[str, Any]) -> set[str]:
    changed = copy.deepcopy(cfg)
    try:
        OmegaConf.set_readonly(changed, False)
        OmegaConf.update(changed, key, "another value", merge=False)
        config: Any = OmegaConf.to_container(changed, resolve=True)
        after = _reading(config)
    except (OmegaConfBaseException, ValueError, TypeError, AttributeError):
        return set(before)  # it was read, and the new value made no sense there
    return {name for name in before if before[name] != after.get(name)}


def _why_unread(key: str, added: bool, config: Config) -> str | None:
    """The cause and the cure, or None for an added key that resembles no real one."""
    section, _, inner = key.partition(".")
    if section in ("link", "systems"):
        name = inner.partition(".link.")[2] if section == "systems" else inner
        for system in declared(config | {"only": None}).values():
            if any(_under(leaf, name) for c in system.candidates for leaf, _ in leaves(c)):
                return f"it is tuned or trained; see tune and starts of systems.{system.name}"
        return f"each system sets its own; change systems.NAME.link.{name}"
    if section == "channel":
        inside = config["link"].get("channel")
        if isinstance(inside, dict) and inside.get("_target_", "").endswith("AlignedChannel"):
            return "its link has a channel of its own; add '++link.channel.fading=${channel}'"
        return "its link does not use the channel group; --cfg job shows the keys under link"
    if added and (meant := _resembled(key, config)):
        return f"did you mean {meant}?"
    if added and section not in ("signal", "stages"):
        return None
    if section == "stages":
        return "the systems that use this stage set or tune it themselves; change it under systems"
    return "it reaches no link; --cfg job shows where each key is used"


def _resembled(key: str, config: Config) -> str | None:
    """A real key of which `key` is the end, or nearly so."""
    real = [leaf for leaf, _ in leaves(config) if not _under(leaf, key)]
    with contextlib.suppress(ImportError, KeyError, TypeError, ValueError):
        arguments = inspect.signature(get_object(config["link"]["_target_"])).parameters
        real += [f"+link.{name}" for name in arguments]
    depth = key.count(".") + 1
    endings = {".".join(leaf.split(".")[-depth:]): leaf for leaf in reversed(real)}
    close = difflib.get_close_matches(key, endings, 1, 0.85)
    return endings[close[0]] if close else None
