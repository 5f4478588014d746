"""Every key of a run's configuration: its type, its range, and what it affects.

A new key is a line in conf/config.yaml, which holds its default, and a field here. Checking,
resuming, merging and the warnings about unused keys all follow from the field. If a key affects
resuming, its default must give the behaviour of the runs that were made without it.
"""

# ruff: noqa: RUF009  (`key` returns a `dataclasses.field`, and no shared default)

import dataclasses
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Literal, TypeVar

from omegaconf import DictConfig, OmegaConf

from torchicc._core.checks import check_option
from torchicc.execution import BACKENDS
from torchicc.experiments.config.overrides import overrides_of
from torchicc.experiments.config.tree import Config, join_key, to_dict
from torchicc.experiments.config.values import (
    AUTO,
    MOST_POINTS,
    Check,
    boolean,
    check_base_60,
    count,
    dotted_names,
    number,
    one_of,
    or_auto,
    or_null,
    snr_interval,
    snr_points,
    stopping_levels,
    target_levels,
    text,
    unchecked,
    usable_device,
)
from torchicc.experiments.settings import CONF
from torchicc.simulation.engine import SAMPLINGS, Levels

Auto = Literal["auto"]

_PRECISIONS = ("single", "double")
_LIGHTNING_PRECISIONS = {"32": "single", "32-true": "single", "64": "double", "64-true": "double"}
_EQUAL_WEIGHT = 0.5


@dataclass(frozen=True)
class Key:
    """The range and the effects of one key. The defaults are the cautious choice."""

    check: Check = unchecked
    affects_resume: bool = True
    """Whether a folder that was begun with another value is refused."""
    affects_merge: bool = True
    """False if it decides how much is simulated or how fast, but never what."""
    training_only: bool = False
    """Whether it has no effect in a run that trains nothing."""
    same_on_ranks: bool = False
    """Whether the ranks of a run must agree on it even though it does not affect resuming."""


def key(
    check: Check = unchecked,
    *,
    affects_resume: bool = True,
    affects_merge: bool = True,
    training_only: bool = False,
) -> Any:
    """The field of a key. See `Key` for the arguments."""
    facts = Key(check, affects_resume, affects_merge, training_only)
    return dataclasses.field(metadata={"key": facts})


@dataclass(frozen=True)
class TrainingConfig:
    """The keys under `training`, which serve tuning too."""

    snr_db: list[float] | Auto = key(or_auto(snr_interval))
    snr_bins: int = key(count(1, 4096), training_only=True)
    batch_size: int = key(count(1, 2**30), training_only=True)
    learning_rate: float = key(number(0.0), training_only=True)
    function_weight: float | Auto = key(or_auto(number(0.0, 1.0)))
    floor: float = key(number(1e-30))
    validation_points: int = key(count(1, MOST_POINTS))
    validation_blocks: int = key(count(1))
    validations: int = key(count(1, 1000), training_only=True)
    search_steps: int = key(count(0, 10_000))
    log_every: int = key(count(1), affects_merge=False, training_only=True)
    save_every: int = key(count(1), affects_resume=False, affects_merge=False, training_only=True)

    @property
    def snr_range(self) -> tuple[float, float]:
        """The lowest and the highest SNR, once numbers have taken the place of `auto`."""
        if isinstance(self.snr_db, str):
            raise ValueError("training.snr_db is auto, and no range has been chosen yet")
        low, high = self.snr_db
        return low, high

    @property
    def fixed_function_weight(self) -> float:
        """The weight of the function's loss where no targets steer it."""
        if isinstance(self.function_weight, str):
            return _EQUAL_WEIGHT
        return self.function_weight


@dataclass(frozen=True)
class EvaluationConfig:
    """The keys under `evaluation`."""

    snr_db: list[float] | Auto = key(or_auto(snr_points), affects_merge=False)
    min_errors: int = key(count(1), affects_merge=False)
    min_blocks: int = key(count(1), affects_merge=False)
    max_blocks: int = key(count(1), affects_merge=False)
    verdict_blocks: int | None = key(or_null(count(1)), affects_merge=False)
    sampling: str = key(one_of(SAMPLINGS), affects_merge=False)
    stop_below: Levels = key(stopping_levels, affects_merge=False)
    batch_size: int = key(count(1), affects_merge=False)
    device: str = key(usable_device, affects_merge=False)


def _check_training(name: str, node: Any) -> TrainingConfig:
    return TrainingConfig(**_checked_section(TrainingConfig, name, node))


def _check_evaluation(name: str, node: Any) -> EvaluationConfig:
    return EvaluationConfig(**_checked_section(EvaluationConfig, name, node))


def _check_trainer(name: str, node: Any) -> Config:
    """Check the counts that the run reads itself. Lightning checks the other arguments."""
    trainer = {"max_steps": None} | node
    checked = dict(node)
    for argument, value in trainer.items():
        dotted = f"{name}.{argument}"
        checked[argument] = _INNER_KEYS.get(dotted, Key()).check(dotted, value)
    return checked


@dataclass(frozen=True)
class RunSettings:
    """The top-level keys that say how to run, whatever the experiment."""

    action: str = key(affects_merge=False)
    """`train` or `evaluate`. The command sets it, and no file does."""
    seed: int = key(count(0))
    only: list[str] | str | None = key(affects_merge=False)
    checkpoint: list[str] | str | None = key(affects_merge=False)
    """Its effect on merging is in the digest of the weights."""
    allow: tuple[str, ...] = key(dotted_names, affects_resume=False, affects_merge=False)
    """The user's classes that a checkpoint may hold."""
    compile: bool = key(boolean, affects_merge=False)
    backend: str = key(one_of(BACKENDS), affects_merge=False)
    checkpointing: bool = key(
        boolean, affects_resume=False, affects_merge=False, training_only=True
    )
    precision: str = key(one_of(_PRECISIONS))
    threads: int | None = key(or_null(count(1, 1024)), affects_resume=False, affects_merge=False)
    progress: bool = key(boolean, affects_resume=False, affects_merge=False)
    training: TrainingConfig = key(_check_training)
    trainer: Config = key(_check_trainer, training_only=True)
    """Arguments of `lightning.Trainer`."""
    evaluation: EvaluationConfig = key(_check_evaluation, affects_merge=False)
    targets: dict[str, float] = key(target_levels)


@dataclass(frozen=True)
class RunConfig(RunSettings):
    """A run's checked configuration: its settings, and the experiment that it runs."""

    name: str = key(text)
    title: str = key(text, affects_merge=False)
    link: Config = key()
    systems: Config = key()
    signal: Config = key()
    channel: Config = key()
    as_written: Config = dataclasses.field(repr=False, kw_only=True)
    """All keys in the user's order, also those that only references read, such as `stages`."""

    @property
    def max_steps(self) -> int:
        """The number of steps of one training."""
        return self.trainer["max_steps"]

    @property
    def aims_at_targets(self) -> bool:
        """Whether tuning and training seek the least SNR at which the targets are met."""
        is_free = self.training.snr_db == AUTO and self.training.function_weight == AUTO
        return is_free and bool(self.targets)

    def with_training(self, **changes: Any) -> "RunConfig":
        """This configuration with other values under `training`."""
        return dataclasses.replace(self, training=dataclasses.replace(self.training, **changes))

    def as_dict(self) -> Config:
        """The plain values that `run.json` and the run's `config.yaml` store."""
        values = {name: getattr(self, name) for name in keys_of(RunConfig)}
        values["training"] = dataclasses.asdict(self.training)
        values["evaluation"] = dataclasses.asdict(self.evaluation)
        return self.as_written | values


Section = TypeVar("Section", bound=RunSettings | TrainingConfig | EvaluationConfig)


def keys_of(section: type[Section], prefix: str = "") -> dict[str, Key]:
    """The keys that the fields of `section` declare, by name."""
    fields = [field for field in dataclasses.fields(section) if "key" in field.metadata]
    return {join_key(prefix, field.name): field.metadata["key"] for field in fields}


# Keys inside the nodes that stay dicts, where they differ from their node. A * matches one name.
_INNER_KEYS = {
    "trainer.max_steps": Key(count(0, 10**9), training_only=True),
    "trainer.accumulate_grad_batches": Key(count(1, 2**16), training_only=True),
    "trainer.num_nodes": Key(affects_resume=False, affects_merge=False),
    "trainer.precision": Key(),
    "systems.*.bound": Key(affects_resume=False, same_on_ranks=True),  # it changes no point
    "systems.*.featured": Key(affects_resume=False),
    "systems.*.optional": Key(affects_resume=False),
}
_KEYS = (
    keys_of(RunConfig)
    | keys_of(TrainingConfig, "training")
    | keys_of(EvaluationConfig, "evaluation")
)


def describe_key(dotted: str) -> Key:
    """The facts about a dotted key. One that is not declared has those of the node above it.

    >>> describe_key("threads").affects_resume, describe_key("link.num_users").affects_resume
    (False, True)
    """
    for pattern, facts in _INNER_KEYS.items():
        if fnmatchcase(dotted, pattern) and dotted.count(".") == pattern.count("."):
            return facts
    while dotted and dotted not in _KEYS:
        dotted = dotted.rpartition(".")[0]
    return _KEYS.get(dotted, Key())


def resolve(cfg: DictConfig, action: str = "train") -> RunConfig:
    """Resolve the references of `cfg`, and check the settings of the run itself."""
    plain = to_dict(cfg, resolve=True, throw_on_missing=True)
    overrides = overrides_of(cfg)
    for name in ("training", "evaluation", "trainer", "link", "systems", "channel", "signal"):
        if not isinstance(plain.get(name), dict):
            raise ValueError(f"{name} must hold keys, got {plain.get(name)!r:.60}")
    plain = with_defaults(plain)
    if "precision=single" in overrides and plain["precision"] == "double":
        raise ValueError("trainer.precision contradicts precision=single; give precision alone")
    if plain.get("name") is None:
        raise ValueError("the experiment has no name; add one to its file, as in name: mine")
    plain.setdefault("title", None)
    plain["systems"] = {str(name): entry for name, entry in plain["systems"].items()}
    plain["action"] = action
    for name in ("training", "evaluation"):
        is_typed = any(word.lstrip("+").startswith(f"{name}.snr_db=") for word in overrides)
        if not is_typed:
            check_base_60(f"{name}.snr_db", plain[name]["snr_db"])

    config = RunConfig(**_checked(RunConfig, "", plain), as_written=plain)
    if config.aims_at_targets:
        return config
    return config.with_training(function_weight=config.training.fixed_function_weight)


def _checked(section: type[Section], prefix: str, node: Config) -> Config:
    """The checked value in `node` of each key of `section`."""
    values = {}
    for name, facts in keys_of(section).items():
        values[name] = facts.check(join_key(prefix, name), node[name])
    return values


def _checked_section(section: type[Section], prefix: str, node: Config) -> Config:
    """As `_checked`, for a node that may hold no other keys."""
    for name in node:
        check_option(f"a key of {prefix}", name, keys_of(section))
    return _checked(section, prefix, node)


def default_values() -> Config:
    """The keys of conf/config.yaml, without those that are for Hydra."""
    defaults = to_dict(DictConfig(OmegaConf.load(CONF / "config.yaml")))
    del defaults["defaults"], defaults["hydra"]
    return defaults


def with_defaults(plain: Config) -> Config:
    """`plain` with the keys that it lacks, as a run of an earlier release does."""
    defaults = default_values()
    filled = dict(plain)
    for name in ("training", "evaluation"):
        filled[name] = defaults[name] | plain[name]
    filled.setdefault("targets", None)
    filled = _with_precision(filled)
    for name, default in defaults.items():
        filled.setdefault(name, default)
    return filled


def _with_precision(plain: Config) -> Config:
    """`plain` with `precision`, which takes the place of Lightning's `trainer.precision`."""
    precision = check_option("precision", plain.get("precision", "single"), _PRECISIONS)
    trainer = dict(plain["trainer"])
    requested = trainer.pop("precision", None)
    if requested is not None:
        if str(requested) not in _LIGHTNING_PRECISIONS:
            raise ValueError(
                f"trainer.precision={requested} is not supported, since complex tensors have no "
                "such form; use precision=single or precision=double"
            )
        trainer_precision = _LIGHTNING_PRECISIONS[str(requested)]
        if precision == "double" and trainer_precision != "double":
            raise ValueError("trainer.precision contradicts precision=double; give precision alone")
        precision = trainer_precision
    return plain | {"trainer": trainer, "precision": precision}
