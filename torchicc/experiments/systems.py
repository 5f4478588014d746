"""From the `systems` of an experiment to links."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch

from torchicc import checkpoints
from torchicc.checks import check_option
from torchicc.execution import configure
from torchicc.experiments.building import from_checkpoint, from_config
from torchicc.experiments.settings import Config, leaves, merge
from torchicc.limits import TooLargeError

MOST_CANDIDATES = 4096
_KEYS = ("link", "tune", "starts", "weights_from")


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


def grid(tune: Any) -> list[Any]:
    """Every choice of one value from each list at the leaves of `tune`."""
    if not isinstance(tune, dict):
        return tune if isinstance(tune, list) else [tune]
    choices = itertools.product(*map(grid, tune.values()))
    return [dict(zip(tune, choice, strict=True)) for choice in choices]


def declared(config: Config) -> dict[str, System]:
    """The systems that the experiment declares and `only` keeps."""
    entries = {name: entry for name, entry in config["systems"].items() if entry is not None}
    only = [config["only"]] if isinstance(config["only"], str) else config["only"] or entries
    kept = {check_option("only", name, entries) for name in only}
    systems = {}
    for name, entry in entries.items():
        if not isinstance(entry, dict):
            raise ValueError(f"systems.{name} must hold keys or be null, got {entry!r:.60}")
        for key in entry:
            check_option(f"a key of systems.{name}", key, _KEYS)
        source = entry.get("weights_from")
        if source is not None:
            check_option(
                f"systems.{name}.weights_from", source, list(entries)[: list(entries).index(name)]
            )
            if name in kept and source not in kept:
                raise ValueError(f"only must include {source}, whose weights {name} uses")
        starts = entry.get("starts")
        if not isinstance(starts or [], list) or not all(isinstance(s, dict) for s in starts or []):
            raise ValueError(f"systems.{name}.starts must be a list such as [{{}}], got {starts}")
        lists = [values for _, values in leaves(entry.get("tune")) if isinstance(values, list)]
        if (count := len(starts or [{}]) * math.prod(map(len, lists))) > MOST_CANDIDATES:
            raise TooLargeError(
                f"systems.{name} has {count} candidates, and the most is {MOST_CANDIDATES}; "
                "shorten the lists in tune, or search with Optuna"
            )
        candidates = [merge(a, b) for a in starts or [{}] for b in grid(entry.get("tune") or {})]
        if not candidates:
            raise ValueError(f"systems.{name}.tune must not hold an empty list")
        if name in kept:
            systems[name] = System(name, entry.get("link") or {}, candidates, bool(starts), source)
    return systems
