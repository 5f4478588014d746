"""Systems from `checkpoint=`. What a file describes is built by the checkpoint loader alone."""

import dataclasses
import logging
from pathlib import Path
from typing import NamedTuple

import torch

from torchicc import checkpoints
from torchicc._core.recipes import overridden
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.tree import Config, differences, leaves, merge
from torchicc.experiments.config.values import as_list
from torchicc.experiments.systems.building import canonical, class_name
from torchicc.experiments.systems.spec import SystemSpec, declared, names_a_weight

log = logging.getLogger("torchicc.experiments")

_NOTES = {"own": dict, "signal": dict, "system": str, "experiment": str}
# What the systems of one plot must share. A saved link takes these from the run.
_SCENARIO = (
    "num_users",
    "num_antennas",
    "num_slots",
    "num_relays",
    "num_pilots",
    "channel",
    "estimate_error",
    "function",
    "value_range",
    "num_levels",
    "source",
    "peak_power",
)


class _Checkpoint(NamedTuple):
    path: str
    """As the user wrote it."""
    link: Config
    state: dict[str, torch.Tensor]
    notes: Config

    @property
    def is_from_run(self) -> bool:
        """Whether a training run wrote it, and not `torchicc.save`."""
        return "own" in self.notes or self.notes.keys() >= {"system", "experiment"}


def systems_of(config: RunConfig) -> dict[str, SystemSpec]:
    """The systems that `only` keeps, with the weights of `checkpoint`, and its saved links."""
    files = [_read(str(path)) for path in as_list(config.checkpoint or [])]
    saved_names = [Path(file.path).stem for file in files if not file.is_from_run]
    systems = declared(config.systems, config.only, saved_names)
    loaded = set()
    for checkpoint in files:
        _check_link(checkpoint, config)
        if checkpoint.is_from_run:
            system = _trained_system(checkpoint, config)
        else:
            system = _saved_system(checkpoint, config)
        replaced = systems.get(system.name)
        holds = f"checkpoint {checkpoint.path} holds the system {system.name}"
        if system.name in loaded:
            raise ValueError(f"{holds}, which another checkpoint has too")
        if checkpoint.is_from_run and replaced is None:
            raise ValueError(f"{holds}, which this run leaves out")
        loaded.add(system.name)
        _log_changes_by_run(system, checkpoint, config)
        if replaced is not None:
            _log_changes_by_checkpoint(system, replaced, config)
            system = dataclasses.replace(system, bound=replaced.bound)
        systems[system.name] = system
    return systems


def _read(path: str) -> _Checkpoint:
    kind, _, name = path.partition(":")
    file = Path(path)
    if kind == "pretrained":
        file = checkpoints.pretrained_path(name)
    content = checkpoints.read(file.expanduser())
    return _Checkpoint(path, content["config"], content["state_dict"], content["notes"])


def _check_link(checkpoint: _Checkpoint, config: RunConfig) -> None:
    target = str(checkpoint.link.get("_target_") or checkpoint.link.get("_module_"))
    if class_name(target) == class_name(config.link["_target_"]):
        return
    experiment = checkpoint.notes.get("experiment")
    origin = ""
    if isinstance(experiment, str):
        origin = f"is from experiment={experiment}, and "
    raise ValueError(
        f"checkpoint {checkpoint.path} {origin}holds a {target:.100}, "
        f"which is not the link of experiment={config.name}"
    )


def _trained_system(checkpoint: _Checkpoint, config: RunConfig) -> SystemSpec:
    """The system that a training run saved, if it was trained for this signal."""
    path, notes = checkpoint.path, checkpoint.notes
    for field, kind in _NOTES.items():
        if not isinstance(notes.get(field), kind):
            raise ValueError(f"checkpoint {path} is damaged: notes.{field} is no {kind.__name__}")
    common_keys = dict(leaves(notes["signal"])).keys() & dict(leaves(config.signal))
    for key, (old, new) in differences(canonical(notes["signal"]), config.signal).items():
        if key in common_keys:
            raise ValueError(f"checkpoint {path} has signal.{key}={old}, not {new}")
    return SystemSpec(notes["system"], notes["own"], [{}], state=checkpoint.state)


def _saved_system(checkpoint: _Checkpoint, config: RunConfig) -> SystemSpec:
    """A link from `torchicc.save`, named after its file, with the run's sizes and channel."""
    path = checkpoint.path
    name = Path(path).stem
    if config.systems.get(name) is not None or name.startswith("."):
        raise ValueError(f"checkpoint {path} cannot add a system named {name}; rename the file")
    if "_target_" not in checkpoint.link:
        raise ValueError(f"checkpoint {path} does not record its link's arguments; use a Stage")
    scenario = {key: value for key, value in config.link.items() if key in _SCENARIO}
    link = overridden(checkpoint.link, scenario)
    return SystemSpec(name, link, [{}], state=checkpoint.state, standalone=True)


def _grew(old: object, new: object) -> bool:
    return isinstance(old, int | float) and isinstance(new, int | float) and new > old


def _log_changes_by_run(system: SystemSpec, checkpoint: _Checkpoint, config: RunConfig) -> None:
    """Say where the run overrules the file, or tries to."""
    name = system.name
    description = canonical(system.describe(config.link))
    for key, (old, new) in differences(canonical(checkpoint.link), description).items():
        if key.endswith("test_fraction") and _grew(old, new):
            message = (
                "%s was trained with link.%s=%s; with %s, the test draws of the same file "
                "include channels that it was trained on"
            )
            log.warning(message, name, key, old, new)
        elif isinstance(new, int | float) and names_a_weight(key, checkpoint.state):
            log.warning("%s keeps the trained link.%s of its checkpoint, not %s", name, key, new)
        elif old is not None or not system.standalone:  # a saved link leaves out its defaults
            log.info("%s was trained with link.%s=%s and is evaluated with %s", name, key, old, new)
    is_double = any(weight.dtype == torch.float64 for weight in checkpoint.state.values())
    if is_double and config.precision == "single":
        log.warning("%s has weights in double precision; precision=double keeps them so", name)


def _log_changes_by_checkpoint(system: SystemSpec, replaced: SystemSpec, config: RunConfig) -> None:
    """Say where the file overrules the run, apart from the settings that training starts from."""
    starts = list(replaced.candidates)
    if replaced.source is not None:
        starts += replaced.starting_from(replaced.source, {}, config.link).candidates
    start_keys = {key for start in starts for key, _ in leaves(start)}
    requested = merge(config.link, replaced.link)
    description = canonical(system.describe(config.link))
    for key, (wanted, kept) in differences(requested, description).items():
        if key in start_keys or key.endswith("gradient_clip"):  # which changes no output
            continue
        message = "%s keeps link.%s=%s from its checkpoint, not %s"
        log.warning(message, system.name, key, kept, wanted)
