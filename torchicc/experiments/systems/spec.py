"""The `systems` of an experiment, as they are declared."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torch import Tensor, nn

from torchicc._core.checks import check_count, check_option
from torchicc.experiments.config.tree import Config, leaves, merge, nested
from torchicc.limits import TooLargeError
from torchicc.results.style import check_label

MOST_CANDIDATES = 4096
SYSTEM_KEYS = (
    "link",
    "tune",
    "families",
    "starts",
    "weights_from",
    "refine",
    "start_from",
    "batch_scale",
    "bound",
    "optional",
    "label",
    "featured",
)


@dataclass(frozen=True)
class SystemSpec:
    """One curve of an experiment. Methods take the experiment's `link` node as `shared`."""

    name: str
    link: Config
    """What the system lays over the experiment's shared `link`."""
    candidates: list[Config]
    """Further changes, of which the best on validation draws is kept."""
    learned: bool = False
    """Whether each candidate is trained first."""
    weights_from: str | None = None
    state: dict[str, Tensor] | None = None
    """Weights from a checkpoint. `link` is then the checkpoint's too, and is not trusted."""
    standalone: bool = False
    """Whether `link` describes the link by itself."""
    ranges: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    """The lists in `tune` that sample a continuous setting, by dotted key."""
    refine: bool = False
    source: "SystemSpec | None" = None
    """The fixed system over whose tuned settings the starts are laid."""
    batch_scale: int = 1
    """By how much its training batches are larger than the run's."""
    bound: bool = False
    """Whether it knows what no real receiver does, so that no system has to beat it."""
    optional: bool = False
    """Whether the run goes on without it, if the settings do not suit it."""
    label: str | None = None
    """What legends call it."""
    featured: bool = True
    """Whether it stays in the first figures of a run that has too many systems for one."""
    fit_prior: Callable[[nn.Module, Config], None] | None = None
    """Gives a new link of this description its fitted channel prior, if it has one."""
    families: "tuple[SystemSpec, ...]" = ()
    """Alternatives that are tuned apart. `candidates` then holds those of each in turn."""

    @property
    def searched(self) -> dict[str, list[float]]:
        """The `ranges` that tuning searches between and beyond."""
        return self.ranges if self.refine else {}

    @property
    def with_source(self) -> list["SystemSpec"]:
        """The system that this one starts from, if any, and then this one."""
        return [self] if self.source is None else [self.source, self]

    def with_only(self, candidate: Config) -> "SystemSpec":
        """This system with one candidate."""
        return dataclasses.replace(self, candidates=[candidate], families=())

    def starting_from(self, source: "SystemSpec", start: Config, shared: Config) -> "SystemSpec":
        """This system with `start` laid over the settings of the first candidate of `source`."""
        description = self.with_only({}).describe(shared)
        inherited = {}
        for key, value in leaves(source.candidates[0]):
            inherited[_inherited_key(description, key, value)] = value
        return self.with_only(merge(nested(inherited), start))

    def describe(self, shared: Config, candidate: int = 0) -> Config:
        """The whole description of the link."""
        base = self.link if self.standalone else merge(shared, self.link)
        return merge(base, self.candidates[candidate])

    def descriptions(self, shared: Config) -> list[Config]:
        """The description of each candidate."""
        return [self.describe(shared, index) for index in range(len(self.candidates))]


def _inherited_key(description: Config, key: str, value: object) -> str:
    """Where a source's setting goes in `description`.

    A stage that has a `start` of its own, as a table does, hands on to it what it does not know.
    """
    node = description
    path = []
    for part in key.split("."):
        is_foreign = part not in node or (part == "_target_" and node[part] != value)
        if is_foreign and isinstance(node.get("start"), dict):
            node = node["start"]
            path.append("start")
        path.append(part)
        child = node.get(part)
        node = child if isinstance(child, dict) else {}
    return ".".join(path)


def names_a_weight(key: str, weights: Iterable[str]) -> bool:
    """Whether the dotted `key` of a link is a setting that one of these weights holds."""
    return any(name == key or name.startswith(f"{key}.") for name in weights)


def grid(tune: object) -> list[object]:
    """Every choice of one value from each list at the leaves of `tune`."""
    if isinstance(tune, list):
        return tune
    if not isinstance(tune, dict):
        return [tune]
    choices = itertools.product(*map(grid, tune.values()))
    return [dict(zip(tune, choice, strict=True)) for choice in choices]


def declared(
    node: Config, only: Iterable[str] | str | None = None, added: Iterable[str] = ()
) -> dict[str, SystemSpec]:
    """The systems that an experiment's `systems` node declares, and that `only` keeps.

    `only` may also name the systems that will be `added` to them.
    """
    all_entries = {str(name): entry for name, entry in node.items()}
    entries = {name: entry for name, entry in all_entries.items() if entry is not None}
    if isinstance(only, str | int | float):
        only = [only]
    names = [*entries, *added]
    kept = {check_option("only", str(name), names) for name in only or entries}

    systems: dict[str, SystemSpec] = {}
    for name, entry in entries.items():
        system = _parse(name, entry)
        lender = system.weights_from
        if lender is not None:
            check_option(f"systems.{name}.weights_from", lender, systems)
            if name in kept and lender not in kept:
                raise ValueError(f"only must include {lender}, whose weights {name} uses")
        systems[name] = system
    for name in entries:
        source = _source(name, systems, all_entries)
        systems[name] = dataclasses.replace(systems[name], source=source)
    return {name: system for name, system in systems.items() if name in kept}


def _parse(name: str, entry: object) -> SystemSpec:
    if not isinstance(entry, dict):
        raise ValueError(f"systems.{name} must hold keys or be null, got {entry!r:.60}")
    for key, value in entry.items():
        check_option(f"a key of systems.{name}", key, SYSTEM_KEYS)
        if key in ("refine", "bound", "optional", "featured") and not isinstance(value, bool):
            raise TypeError(f"systems.{name}.{key} must be true or false, got {value!r:.60}")
        if key == "link" and not isinstance(value, dict | None):
            raise ValueError(f"systems.{name}.link must hold keys, got {value!r:.60}")
    entry = dict(entry)
    entry["tune"] = _handed_to_start(entry.get("tune"))
    if entry.get("families") is not None:
        return _parse_families(name, entry)
    lists = {key: values for key, values in leaves(entry.get("tune")) if isinstance(values, list)}
    candidates = _candidates(name, entry, math.prod(map(len, lists.values())))
    learned = bool(entry.get("starts") or entry.get("start_from"))
    if learned and entry.get("refine"):
        raise ValueError(f"systems.{name}.refine is for a fixed system, and this one is trained")
    batch_scale = check_count(f"systems.{name}.batch_scale", entry.get("batch_scale", 1), 1, 4096)
    label = entry.get("label")
    if label is not None:
        label = check_label(f"systems.{name}", label)
    return SystemSpec(
        name,
        link=entry.get("link") or {},
        candidates=candidates,
        learned=learned,
        weights_from=entry.get("weights_from"),
        ranges={key: values for key, values in lists.items() if _is_continuous(values)},
        refine=entry.get("refine", False),
        batch_scale=batch_scale,
        bound=entry.get("bound", False),
        optional=entry.get("optional", False),
        label=label,
        featured=entry.get("featured", True),
    )


def _handed_to_start(tune: object) -> object:
    """`tune`, in which a stage with a `start` has handed on to it the lists of its settings.

    There, an empty list leaves the setting as it is.
    """
    if not isinstance(tune, dict):
        return tune
    node = {key: _handed_to_start(value) for key, value in tune.items()}
    start = node.get("start")
    if isinstance(start, dict):
        node = {key: value for key, value in node.items() if value != []}
        for key in start:
            if isinstance(node.get(key), list):
                start[key] = node.pop(key)
    return node


def _parse_families(name: str, entry: Config) -> SystemSpec:
    """A system with several grids, each of which is laid over its `tune`."""
    grids = []
    if isinstance(entry["families"], dict):
        grids = [tune for tune in entry["families"].values() if tune is not None]
    if not grids:
        raise ValueError(f"systems.{name}.families must give a name and a grid for each family")
    families = []
    for tune in grids:
        merged = merge(entry.get("tune") or {}, tune)
        families.append(_parse(name, entry | {"families": None, "tune": merged}))
    if families[0].learned:
        raise ValueError(f"systems.{name}.families is for a fixed system, and this one is trained")
    return dataclasses.replace(
        families[0],
        candidates=[candidate for family in families for candidate in family.candidates],
        ranges={key: values for family in families for key, values in family.ranges.items()},
        families=tuple(families),
    )


def _candidates(name: str, entry: Config, grid_size: int) -> list[Config]:
    """Each start with each point of the grid in `tune`."""
    starts = entry.get("starts") or [{}]
    if not isinstance(starts, list) or not all(isinstance(start, dict) for start in starts):
        raise ValueError(f"systems.{name}.starts must be a list such as [{{}}], got {starts}")
    count = len(starts) * grid_size
    if count > MOST_CANDIDATES:
        raise TooLargeError(
            f"systems.{name} has {count} candidates, and the most is {MOST_CANDIDATES}; "
            "shorten the lists in tune, or search with Optuna"
        )
    points = grid(entry.get("tune") or {})
    candidates = [merge(start, point) for start in starts for point in points]
    if not candidates:
        raise ValueError(f"systems.{name}.tune must not hold an empty list")
    if not all(isinstance(candidate, dict) for candidate in candidates):
        raise ValueError(f"systems.{name}.tune must hold the link's keys, with lists as values")
    return candidates


def _is_continuous(values: list[object]) -> bool:
    """Whole numbers alone may be counts."""
    kinds = set(map(type, values))
    return float in kinds and kinds <= {int, float} and len(set(values)) > 1


def _source(name: str, systems: dict[str, SystemSpec], entries: Config) -> SystemSpec | None:
    """The system under `start_from`, unless the experiment sets it to null."""
    source_name = entries[name].get("start_from")
    if source_name is None:
        return None
    key = f"systems.{name}.start_from"
    source = systems.get(check_option(key, source_name, entries))
    if source is not None and (source.learned or source.weights_from):
        raise ValueError(f"{key} must name a fixed system, got {source_name}; see weights_from")
    return source
