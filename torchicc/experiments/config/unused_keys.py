"""Finding overridden keys that nothing reads: change each, and see whether any system changes."""

import copy
import logging
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchicc._core.spelling import closest, did_you_mean, letter_similarity
from torchicc.experiments.config.overrides import overrides_of
from torchicc.experiments.config.schema import RunConfig, RunSettings, describe_key, keys_of
from torchicc.experiments.config.suggestions import Word, arguments_of_target, corrected, respelt
from torchicc.experiments.config.tree import Config, is_under, leaves, to_dict
from torchicc.experiments.config.values import AUTO
from torchicc.experiments.systems.dry_run import DryRun
from torchicc.experiments.systems.spec import SystemSpec, declared

log = logging.getLogger("torchicc.experiments")

_SETTINGS = tuple(keys_of(RunSettings))
_RUN = ""  # stands for the run's settings among the names of systems
_ALONE = " alone"  # follows the name of a system, as it is if it cannot start from its source
_SIMILARITY = 0.85  # from which on a key counts as a misspelling of another


class _Override(NamedTuple):
    key: str
    is_added: bool


class _Unused(NamedTuple):
    key: str
    cause: str


def readers(cfg: DictConfig) -> dict[str, set[str]]:
    """The systems that read each overridden key, apart from the run's own settings.

    A key that nothing reads is refused, unless it was added as a mere label.
    """
    keys = {}
    for key, is_added in _overridden_keys(cfg):
        if not is_under(key, *_SETTINGS, "name", "title"):
            keys[key] = is_added
    if not keys:
        return {}
    plain = to_dict(cfg, resolve=True)
    inputs = _inputs(plain)
    readers_by_key = {}
    for key, is_added in keys.items():
        readers_by_key[key] = _changed_by(key, cfg, inputs)
        if readers_by_key[key]:
            continue
        if not is_added and _is_in_spare_stage(key, cfg):
            continue
        cause = _why_unread(key, is_added, cfg, plain)
        if cause:
            raise ValueError(f"no system of experiment={plain['name']} reads {key}: {cause}")
    return readers_by_key


def _is_in_spare_stage(key: str, cfg: DictConfig) -> bool:
    """Whether the key belongs to a stage that the experiment offers, and no system refers to."""
    parts = key.split(".")
    if parts[0] != "stages" or len(parts) < 3:
        return False
    reference = re.compile(rf"\$\{{stages\.{re.escape(parts[1])}\b")
    return not any(reference.search(str(value)) for _, value in leaves(to_dict(cfg)))


def warn_of_unused(
    cfg: DictConfig,
    config: RunConfig,
    readers_by_key: Mapping[str, set[str]],
    dry_runs: Mapping[str, DryRun],
) -> None:
    """Name the keys that have no effect on the systems that will run."""
    systems = {name: dry_run.spec for name, dry_run in dry_runs.items()}
    _warn(_unread_overrides(cfg, readers_by_key, systems))
    _warn(_unused_in_systems(systems))
    _warn(_unreferenced(cfg, config))

    keys = list(dict.fromkeys(override.key for override in _overridden_keys(cfg)))
    for_training = _needing_training(keys, config, systems.values())
    if for_training:
        listed = ", ".join(for_training)
        log.warning("This run trains nothing, so there is no effect of %s", listed)
    remaining = set(keys) - set(for_training)
    idle = _idle_settings(config, dry_runs.values())
    _warn(unused for unused in idle if unused.key in remaining)

    evaluation = config.evaluation
    if "evaluation.min_blocks" in keys and evaluation.min_blocks > evaluation.max_blocks:
        log.warning(
            "evaluation.min_blocks=%s is not reached; raise evaluation.max_blocks=%s too",
            evaluation.min_blocks,
            evaluation.max_blocks,
        )


def _warn(unused: Iterator[_Unused]) -> None:
    for key, cause in unused:
        log.warning("%s has no effect: %s", key, cause)


def _needing_training(
    keys: list[str], config: RunConfig, systems: Collection[SystemSpec]
) -> list[str]:
    """Those of `keys` that serve a training or a validation which this run does not have."""
    trains = any(system.learned for system in systems)
    tunes = any(len(system.candidates) > 1 for system in systems)
    validates = config.action == "train" or tunes or config.evaluation.snr_db == AUTO
    unused = []
    for key in keys:
        lacks_training = describe_key(key).training_only and not trains
        lacks_validation = is_under(key, "training") and not validates
        if lacks_training or lacks_validation:
            unused.append(key)
    return unused


def _idle_settings(config: RunConfig, dry_runs: Collection[DryRun]) -> Iterator[_Unused]:
    """The settings that belong to a feature which this run does not use."""
    if not any(dry_run.has_trade_off for dry_run in dry_runs):
        yield _Unused("training.function_weight", "no link has both data and a function")
    if not any(spec.searched for dry_run in dry_runs for spec in dry_run.spec.with_source):
        yield _Unused("training.search_steps", "no system has refine=true")
    if config.aims_at_targets:
        yield _Unused("training.validation_points", "the run trains for its targets")
    if not config.targets:
        yield _Unused("evaluation.verdict_blocks", "the run has no targets")


def _unread_overrides(
    cfg: DictConfig, readers_by_key: Mapping[str, set[str]], systems: Mapping[str, SystemSpec]
) -> Iterator[_Unused]:
    """The overridden keys that none of `systems` reads."""
    alone = [name + _ALONE for name, system in systems.items() if system.source is None]
    running = {_RUN, *systems, *alone}
    for key, names in readers_by_key.items():
        if names & running:
            continue
        with_source = [name for name in systems if name + _ALONE in names]
        if with_source:
            name = with_source[0]
            hint = f"systems.{name}.start_from=null"
            yield _Unused(key, f"{name} starts from a tuned value in its place, unless {hint}")
        elif names:
            left_out = ", ".join(sorted({name.removesuffix(_ALONE) for name in names}))
            yield _Unused(key, f"it is for {left_out}, which this run leaves out")
        elif is_under(key, "stages"):
            yield _Unused(key, "no system uses this stage")
        else:
            hint = did_you_mean(_typed_instead(key, cfg))
            yield _Unused(key, f"nothing reads it, and it only labels the run{hint}")


def _unused_in_systems(systems: Mapping[str, SystemSpec]) -> Iterator[_Unused]:
    for name, system in systems.items():
        if system.refine and not system.ranges:
            cause = "no list in its tune has two numbers, one a decimal"
            yield _Unused(f"systems.{name}.refine", cause)
        if system.batch_scale != 1 and not system.learned:
            yield _Unused(f"systems.{name}.batch_scale", "it has no starts, and so is not trained")


def _unreferenced(cfg: DictConfig, config: RunConfig) -> Iterator[_Unused]:
    """The top-level keys of an experiment's file that are not ours, and that nothing refers to."""
    if "action" in cfg:  # a run's own config.yaml, whose references are resolved
        return
    references = [str(value) for _, value in leaves(to_dict(cfg)) if "${" in str(value)]
    known = {*keys_of(RunConfig), "hydra"}
    known.update(override.key.partition(".")[0] for override in _overridden_keys(cfg))
    known.update(re.findall(r"[{:,]\s*\.*([\w-]+)", " ".join(references)))
    for key in cfg:
        if key in known:
            continue
        name = str(key)
        meant = _closest(name, _SETTINGS) or _resembled(name, config.as_dict())
        cause = "nothing refers to it"
        if meant:
            cause += did_you_mean([meant])
        yield _Unused(name, cause)


def _overridden_keys(cfg: DictConfig) -> Iterator[_Override]:
    """The keys of the overrides that `cfg` holds, and so no choice of a group's file."""
    present = [key for key, _ in leaves(to_dict(cfg))]
    for override in OverridesParser.create().parse_overrides(overrides_of(cfg)):
        if override.is_delete():
            continue
        is_added = override.is_add() or override.is_force_add()
        for key, _ in leaves(override.value(), override.package or override.key_or_group):
            if any(is_under(leaf, key) or is_under(key, leaf) for leaf in present):
                yield _Override(key, is_added)


def _inputs(plain: Config) -> dict[str, object]:
    """All that each system of the experiment, and the run itself, takes from `plain`."""
    shared = plain["link"]
    inputs: dict[str, object] = {_RUN: [plain.get(key) for key in _SETTINGS]}
    for name, system in declared(plain["systems"]).items():
        options = [
            system.searched,
            system.batch_scale,
            system.learned,
            system.weights_from,
            system.bound,
            system.optional,
            system.label,
        ]
        unstarted = [system.descriptions(shared), options, None]
        source = system.source
        if source is None:
            inputs[name] = unstarted
            continue
        links = source.descriptions(shared)
        for start in [*system.candidates, {}]:
            links += system.starting_from(source, start, shared).descriptions(shared)
        inputs[name + _ALONE] = unstarted
        inputs[name] = [links, options, source.searched]
    return inputs


def _changed_by(key: str, cfg: DictConfig, before: dict[str, object]) -> set[str]:
    """The names whose `_inputs` change with `key`."""
    changed = copy.deepcopy(cfg)
    try:
        OmegaConf.set_readonly(changed, False)
        OmegaConf.update(changed, key, "another value", merge=False)
        after = _inputs(to_dict(changed, resolve=True))
    except (OmegaConfBaseException, ValueError, TypeError, AttributeError):
        return set(before)  # it was read, and the new value made no sense there
    return {name for name in before if before[name] != after.get(name)}


def _why_unread(key: str, is_added: bool, cfg: DictConfig, plain: Config) -> str | None:
    """The cause and a hint, or None for an added key that resembles no real one."""
    section, _, inner = key.partition(".")
    if section == "link":
        return _why_overruled(inner, plain)
    if section == "systems":
        return _why_overruled(inner.partition(".link.")[2], plain)
    if section == "channel":
        channel = plain["link"].get("channel")
        if isinstance(channel, dict) and channel.get("_target_", "").endswith("AlignedChannel"):
            return "its link has a channel of its own; add '++link.channel.fading=${channel}'"
        return "its link does not use the channel group; --cfg job shows the keys under link"
    if is_added:
        meant = _resembled(key, plain)
        if meant:
            return did_you_mean(_typed_instead(key, cfg) or [meant]).removeprefix("; ")
        if section not in ("signal", "stages"):
            return None
    if section == "stages":
        return "the systems that use this stage set or tune it themselves; change it under systems"
    return "it reaches no link; --cfg job shows where each key is used"


def _why_overruled(link_key: str, plain: Config) -> str:
    for name, system in declared(plain["systems"]).items():
        for candidate in system.candidates:
            if any(is_under(leaf, link_key) for leaf, _ in leaves(candidate)):
                return f"it is tuned or trained; see tune and starts of systems.{name}"
    return f"each system sets its own; change systems.NAME.link.{link_key}"


def _resembled(key: str, plain: Config) -> str | None:
    """A real key of which `key` is the end, or nearly so."""
    real = [leaf for leaf, _ in leaves(plain) if not is_under(leaf, key)]
    real += [f"+link.{name}" for name in arguments_of_target(plain["link"].get("_target_"))]
    depth = key.count(".") + 1
    by_ending: dict[str, str] = {}
    for leaf in real:
        ending = ".".join(leaf.split(".")[-depth:])
        by_ending.setdefault(ending, leaf)
    ending_meant = _closest(key, by_ending)
    return None if ending_meant is None else by_ending[ending_meant]


def _closest(word: str, words: Collection[str]) -> str | None:
    """Stricter than a suggestion, since a key that merely labels a run must not be refused."""
    matches = closest(
        word, [name for name in words if letter_similarity(word, name) >= _SIMILARITY]
    )
    return matches[0] if matches else None


def _typed_instead(key: str, cfg: DictConfig) -> list[str]:
    """The overrides that may have been meant by the one that added `key`."""
    words = [word for word in map(Word.of, overrides_of(cfg)) if word.key == key]
    return corrected(words[-1], cfg) if words else []


def warn_of_misspelt_systems(cfg: DictConfig) -> None:
    """Name a system that overrides have added, if they seem meant to change a similar one."""
    added = [override.key for override in _overridden_keys(cfg) if override.is_added]
    systems = to_dict(cfg)["systems"]
    if not isinstance(systems, dict):
        return
    new = {}
    for name, entry in systems.items():
        settings = dict(leaves(entry, f"systems.{name}"))
        if settings and all(is_under(key, *added) for key in settings):
            new[str(name)] = settings
    for name, settings in new.items():
        has_own_stage = any(
            key.endswith("._target_") or "${" in str(value) for key, value in settings.items()
        )
        meant = closest(name, [other for other in map(str, systems) if other not in new])
        if meant and not has_own_stage:
            hint = did_you_mean(respelt(cfg, name, meant))
            log.warning("systems.%s is not one of the experiment's systems%s", name, hint)
