"""From the `systems` of an experiment to links."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch

from torchicc import checkpoints
from torchicc._core.checks import check_count, check_option
from torchicc.execution import configure
from torchicc.experiments.config.tree import Config, leaves, merge, nested
from torchicc.experiments.systems.building import from_checkpoint, from_config
from torchicc.limits import TooLargeError
from torchicc.results.style import check_label

MOST_CANDIDATES = 4096
_KEYS = (
    "link",
    "tune",
    "starts",
    "weights_from",
    "refine",
    "start_from",
    "batch_scale",
    "bound",
    "label",
)


@dataclass
class System:
    """One curve of an experiment."""

    name: str
    own: Config
    """What the system lays over the experiment's shared `link`."""
    candidates: list[Config]
    """Further changes, of which the best on validation draws is kept."""
    learned: bool = False
    """Whether each candidate is trained first."""
    weights_from: str | None = None
    state: dict[str, torch.Tensor] | None = None
    """Weights from a checkpoint. `own` is then the checkpoint's too, and is not trusted."""
    whole: bool = False
    """Whether `own` describes the link by itself."""
    losses: tuple[str, ...] = ()
    """The names of a learned link's losses, once a trial has shown them."""
    has_trade_off: bool = False
    """Whether that trial showed both data and a function."""
    metrics: tuple[str, ...] = ()
    """The names of the metrics that it showed."""
    ranges: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    """The lists in `tune` that sample a continuous setting, by dotted key."""
    refine: bool = False
    source: "System | None" = None
    """The fixed system over whose tuned settings the starts are laid."""
    batch_scale: int = 1
    """By how much its training batches are larger than the run's."""
    bound: bool = False
    """Whether it knows what no real receiver does, so that no system has to beat it."""
    label: str | None = None
    """What legends call it."""

    @property
    def searched(self) -> dict[str, list[float]]:
        """The `ranges` that tuning searches between and beyond."""
        return self.ranges if self.refine else {}

    def with_only(self, candidate: Config) -> "System":
        """This system with one candidate."""
        return dataclasses.replace(self, candidates=[candidate])

    @property
    def with_source(self) -> list["System"]:
        """The system that this one starts from, if any, and then this one."""
        return [self] if self.source is None else [self.source, self]

    def starting_from(self, source: "System", start: Config, config: Config) -> "System":
        """This system with `start` laid over the settings of the first candidate of `source`.

        A stage that has a `start` of its own, as a table does, hands those on to it.
        """
        own, change = self.with_only({}).describe(config), {}
        for key, value in leaves(source.candidates[0]):
            node, path = own, list[str]()
            for part in key.split("."):
                foreign = part not in node or (part == "_target_" and node[part] != value)
                if foreign and isinstance(node.get("start"), dict):
                    node, path = node["start"], [*path, "start"]
                node, path = node[part] if isinstance(node.get(part), dict) else {}, [*path, part]
            change[".".join(path)] = value
        return self.with_only(merge(nested(change), start))

    def describe(self, config: Config, candidate: int = 0) -> Config:
        """The whole description of the link."""
        shared = {} if self.whole else config["link"]
        return merge(merge(shared, self.own), self.candidates[candidate])

    def descriptions(self, config: Config) -> list[Config]:
        """The description of each candidate."""
        return [self.describe(config, index) for index in range(len(self.candidates))]

    def build(self, config: Config, candidate: int = 0) -> Any:
        """A new link, set to run as `config` says."""
        description = self.describe(config, candidate)
        with torch.random.fork_rng([]):  # a user's own module may draw its first weights
            torch.manual_seed(config["seed"])
            if self.state is None:
                link = from_config(description, self.name)
            else:
                own = [s.descriptions(config) for s in declared(config | {"only": None}).values()]
                link = from_checkpoint(description, self.name, [config, own])
        if not (isinstance(link, torch.nn.Module) and hasattr(link, "draw")):
            raise ValueError(f"system {self.name} is a {type(link).__name__}, which is no link")
        if config.get("precision") == "double":
            link.double()
        if self.state is not None:
            checkpoints.restore(link, self.state, "checkpoint")
        switches = {key: config[key] for key in ("backend", "compile", "checkpointing")}
        return configure(link, **switches).to(config["evaluation"]["device"])


def names_a_weight(key: str, weights: Iterable[str]) -> bool:
    """Whether the dotted `key` of a link is a setting that one of these weights holds."""
    return any(name == key or name.startswith(f"{key}.") for name in weights)


def grid(tune: Any) -> list[Any]:
    """Every choice of one value from each list at the leaves of `tune`."""
    if not isinstance(tune, dict):
        return tune if isinstance(tune, list) else [tune]
    choices = itertools.product(*map(grid, tune.values()))
    return [dict(zip(tune, choice, strict=True)) for choice in choices]


def declared(config: Config) -> dict[str, System]:
    """The systems that the experiment declares and `only` keeps."""
    named = {str(name): entry for name, entry in config["systems"].items()}
    entries = {name: entry for name, entry in named.items() if entry is not None}
    only = [config["only"]] if isinstance(config["only"], str | int | float) else config["only"]
    kept = {check_option("only", str(name), entries) for name in only or entries}
    systems: dict[str, System] = {}
    for name, entry in entries.items():
        systems[name] = _system(name, entry)
        if (source := systems[name].weights_from) is not None:
            check_option(f"systems.{name}.weights_from", source, list(systems)[:-1])
            if name in kept and source not in kept:
                raise ValueError(f"only must include {source}, whose weights {name} uses")
    for name, system in systems.items():
        system.source = _source(name, systems, named)
    return {name: system for name, system in systems.items() if name in kept}


def _system(name: str, entry: Any) -> System:
    if not isinstance(entry, dict):
        raise ValueError(f"systems.{name} must hold keys or be null, got {entry!r:.60}")
    for key, value in entry.items():
        check_option(f"a key of systems.{name}", key, _KEYS)
        if key in ("refine", "bound") and not isinstance(value, bool):
            raise TypeError(f"systems.{name}.{key} must be true or false, got {value!r:.60}")
        if key == "link" and not isinstance(value, dict | None):
            raise ValueError(f"systems.{name}.link must hold keys, got {value!r:.60}")
    starts = entry.get("starts")
    if not isinstance(starts or [], list) or not all(isinstance(s, dict) for s in starts or []):
        raise ValueError(f"systems.{name}.starts must be a list such as [{{}}], got {starts}")
    lists = {key: values for key, values in leaves(entry.get("tune")) if isinstance(values, list)}
    if (count := len(starts or [{}]) * math.prod(map(len, lists.values()))) > MOST_CANDIDATES:
        raise TooLargeError(
            f"systems.{name} has {count} candidates, and the most is {MOST_CANDIDATES}; "
            "shorten the lists in tune, or search with Optuna"
        )
    candidates = [merge(a, b) for a in starts or [{}] for b in grid(entry.get("tune") or {})]
    if not candidates:
        raise ValueError(f"systems.{name}.tune must not hold an empty list")
    if not all(isinstance(candidate, dict) for candidate in candidates):
        raise ValueError(f"systems.{name}.tune must hold the link's keys, with lists as values")
    learned = bool(starts or entry.get("start_from"))
    if learned and entry.get("refine"):
        raise ValueError(f"systems.{name}.refine is for a fixed system, and this one is trained")
    label = entry.get("label")
    return System(
        name,
        entry.get("link") or {},
        candidates,
        learned,
        entry.get("weights_from"),
        ranges={key: values for key, values in lists.items() if _is_continuous(values)},
        refine=entry.get("refine", False),
        batch_scale=check_count(
            f"systems.{name}.batch_scale", entry.get("batch_scale", 1), 1, 4096
        ),
        bound=entry.get("bound", False),
        label=None if label is None else check_label(f"systems.{name}", label),
    )


def _is_continuous(values: list[Any]) -> bool:
    """Whole numbers alone may be counts."""
    kinds = set(map(type, values))
    return float in kinds and kinds <= {int, float} and len(set(values)) > 1


def _source(name: str, systems: dict[str, System], entries: Config) -> System | None:
    """The system under `start_from`, unless the experiment sets it to null."""
    key, named = f"systems.{name}.start_from", entries[name].get("start_from")
    source = None if named is None else systems.get(check_option(key, named, entries))
    if source is not None and (source.learned or source.weights_from):
        raise ValueError(f"{key} must name a fixed system, got {named}; see weights_from")
    return source
