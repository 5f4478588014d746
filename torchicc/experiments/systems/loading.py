"""Systems from `checkpoint=`. What a file describes is built by the checkpoint loader alone."""

import logging
from pathlib import Path

import torch

from torchicc import checkpoints
from torchicc._core.recipes import overridden
from torchicc.experiments.config.tree import Config, differences, leaves, merge
from torchicc.experiments.systems.building import canonical
from torchicc.experiments.systems.spec import System, names_a_weight

log = logging.getLogger("torchicc.experiments")

_NOTES = {"own": dict, "signal": dict, "system": str, "experiment": str}
# What the systems of one plot must share. A saved link takes these from the run.
_SCENARIO = (
    *("num_users", "num_antennas", "num_slots", "num_relays", "num_pilots"),
    *("channel", "estimate_error", "function", "value_range"),
)


def with_checkpoints(systems: dict[str, System], config: Config) -> dict[str, System]:
    """Give the learned systems the weights that `checkpoint` names, and add the saved links."""
    named = config["checkpoint"] or []
    systems, seen = dict(systems), set()
    for path in map(str, named if isinstance(named, list) else [named]):
        kind, _, rest = path.partition(":")
        file = checkpoints.pretrained_path(rest) if kind == "pretrained" else Path(path)
        content = checkpoints.read(file.expanduser())
        _check_link(path, content, config)
        from_run = "own" in content["notes"] or content["notes"].keys() >= {"system", "experiment"}
        system = (_trained if from_run else _saved)(path, content, config)
        if system.name in seen or (from_run and system.name not in systems):
            reason = "another checkpoint has too" if system.name in seen else "this run leaves out"
            raise ValueError(f"checkpoint {path} holds the system {system.name}, which {reason}")
        seen.add(system.name)
        _name_differences(system, systems.get(system.name), content, config)
        system.bound = system.name in systems and systems[system.name].bound
        systems[system.name] = system
    return systems


def _check_link(path: str, content: checkpoints.Content, config: Config) -> None:
    held = str(content["config"].get("_target_") or content["config"].get("_module_"))
    if held.rpartition(".")[2] != config["link"]["_target_"].rpartition(".")[2]:
        source = content["notes"].get("experiment")
        origin = f"is from experiment={source}, and " if isinstance(source, str) else ""
        raise ValueError(
            f"checkpoint {path} {origin}holds a {held:.100}, "
            f"which is not the link of experiment={config['name']}"
        )


def _trained(path: str, content: checkpoints.Content, config: Config) -> System:
    """The system that a training run saved, if it was trained for this signal."""
    notes = content["notes"]
    for field, kind in _NOTES.items():
        if not isinstance(notes.get(field), kind):
            raise ValueError(f"checkpoint {path} is damaged: notes.{field} is no {kind.__name__}")
    for key, (old, new) in differences(canonical(notes["signal"]), config["signal"]).items():
        if key in dict(leaves(notes["signal"])).keys() & dict(leaves(config["signal"])):
            raise ValueError(f"checkpoint {path} has signal.{key}={old}, not {new}")
    return System(notes["system"], notes["own"], [{}], state=content["state_dict"])


def _saved(path: str, content: checkpoints.Content, config: Config) -> System:
    """A link from `torchicc.save`, named after its file, with the run's sizes and channel."""
    name = Path(path).stem
    if config["systems"].get(name) is not None or name.startswith("."):
        raise ValueError(f"checkpoint {path} cannot add a system named {name}; rename the file")
    if "_target_" not in content["config"]:
        raise ValueError(f"checkpoint {path} does not record its link's arguments; use a Stage")
    own = overridden(content["config"], {k: v for k, v in config["link"].items() if k in _SCENARIO})
    return System(name, own, [{}], state=content["state_dict"], whole=True)


def _grew(old: object, new: object) -> bool:
    return isinstance(old, int | float) and isinstance(new, int | float) and new > old


def _name_differences(
    system: System, replaced: System | None, content: checkpoints.Content, config: Config
) -> None:
    """Say where the run overrules the file, and where the file overrules the run."""
    name, saved = system.name, canonical(content["config"])
    for key, (old, new) in differences(saved, canonical(system.describe(config))).items():
        if key.endswith("test_fraction") and _grew(old, new):
            log.warning(
                "%s was trained with link.%s=%s; with %s, the test draws of the same file "
                "include channels that it was trained on",
                *(name, key, old, new),
            )
        elif isinstance(new, int | float) and names_a_weight(key, content["state_dict"]):
            log.warning("%s keeps the trained link.%s of its checkpoint, not %s", name, key, new)
        elif old is not None or not system.whole:  # a saved link leaves out its defaults
            log.info("%s was trained with link.%s=%s and is evaluated with %s", name, key, old, new)
    weights = content["state_dict"].values()
    if config["precision"] == "single" and any(w.dtype == torch.float64 for w in weights):
        log.warning("%s has weights in double precision; precision=double keeps them so", name)
    if replaced is not None:
        starts = list(replaced.candidates)
        if replaced.source is not None:
            starts += replaced.starting_from(replaced.source, {}, config).candidates
        started = {key for start in starts for key, _ in leaves(start)}
        asked = merge(config["link"], replaced.own)
        for key, (new, kept) in differences(asked, canonical(system.describe(config))).items():
            if key not in started and not key.endswith("gradient_clip"):  # it changes no output
                log.warning("%s keeps link.%s=%s from its checkpoint, not %s", name, key, kept, new)
