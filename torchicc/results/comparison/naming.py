"""Naming the curves of a comparison by what differs between them."""

import json
from collections.abc import Iterable, Iterator, Sequence

from torchicc.results.merging import Settings, Variant

_TARGET = "_target_"
_TRAINING = ("training.", "trainer.")
_LEAST_TELLING = {"checkpoint": 1, "seed": 2}  # they come after all other settings


def distinctions(variants: Sequence[Variant]) -> list[dict[str, object]]:
    """For each variant, the settings that its label shows.

    These are the link and training settings that differ. Tuned values, other settings, the
    checkpoint and the seed follow only as far as two labels would otherwise be equal.
    """
    runs = [run for variant in variants for run in variant.runs]
    shared_keys = differing(run.shared for run in runs if run.seed is not None)
    several_releases = len({variant.identity.release for variant in variants} - {""}) > 1
    several_paths = len({run.path for run in runs}) > 1
    shown: dict[Variant, dict[str, object]] = {}
    for name in dict.fromkeys(variant.identity.name for variant in variants):
        family = [variant for variant in variants if variant.identity.name == name]
        link_keys = shared_keys + _differing_link_keys(name, family)
        origins = {variant: _origin(variant) for variant in family}
        origin_keys = differing(origins.values(), absent=False)
        training_keys = [key for key in origin_keys if key.startswith(_TRAINING)]
        for variant in family:
            identity = variant.identity
            settings = select(identity.link, link_keys) | select(origins[variant], training_keys)
            if several_releases and identity.release:
                settings["torchicc"] = identity.release
            if several_paths and identity.file:
                settings["file"] = identity.file
            shown[variant] = settings
        for details in _details(family):
            _separate(family, details, shown)
    return [shown[variant] for variant in variants]


def select(settings: Settings, keys: Iterable[str]) -> dict[str, object]:
    """Those of `keys` that `settings` has, with their values."""
    return {key: settings[key] for key in keys if key in settings}


def _differing_link_keys(name: str, family: Sequence[Variant]) -> list[str]:
    """The link settings that differ among the variants of one system, but for tuned ones."""
    tuned: set[str] = set()
    for variant in family:
        for run in variant.runs:
            tuned.update(run.systems[name].tuned)
    links = [variant.identity.link for variant in family if not variant.identity.file]
    return [key for key in differing(links) if key not in tuned]


def differing(configs: Iterable[Settings], *, absent: bool = True) -> list[str]:
    """The keys whose values differ. If `absent`, so does a key that only some of a class set."""
    configs = list(configs)
    keys = []
    for key in dict.fromkeys(key for config in configs for key in config):
        values = {as_typed(config[key], exact=True) for config in configs if key in config}
        if len(values) > 1 or (absent and _is_set_by_some(key, configs)):
            keys.append(key)
    return keys


def _is_set_by_some(key: str, configs: Sequence[Settings]) -> bool:
    """Whether a config lacks `key`, though it has the same class there as one that sets it."""
    class_key = key.rpartition(".")[0] + "." + _TARGET
    without = [config for config in configs if key not in config]
    if key == class_key:
        return bool(without)
    classes = {config.get(class_key) for config in configs if key in config}
    return any(config.get(class_key) in classes for config in without)


def _agreed(configs: Iterable[Settings]) -> dict[str, object]:
    """The settings on which no two of `configs` disagree."""
    configs = list(configs)
    disputed = differing(configs, absent=False)
    merged: dict[str, object] = {}
    for config in configs:
        merged.update(config)
    return {key: value for key, value in merged.items() if key not in disputed}


def _origin(variant: Variant) -> dict[str, object]:
    """How a learned system came by its weights, as far as its runs agree."""
    return _agreed(run.origins.get(variant.identity.name, {}) for run in variant.runs)


def _details(family: Sequence[Variant]) -> Iterator[dict[Variant, Settings]]:
    """Further ways to tell variants apart, the most telling first."""
    yield {variant: variant.identity.link for variant in family}
    yield {variant: {"channel_file": variant.identity.recording[:6]} for variant in family}
    settings = {}
    for variant in family:
        of_runs = _agreed(run.settings for run in variant.runs)
        seed = _agreed({"seed": run.seed} for run in variant.runs)
        settings[variant] = of_runs | seed | _origin(variant)
    keys = differing(settings.values(), absent=False)
    for key in sorted(keys, key=lambda key: (_LEAST_TELLING.get(key, 0), key.count("."))):
        yield {variant: select(settings[variant], [key]) for variant in family}
    yield {variant: {"weights": variant.identity.weights[:6]} for variant in family}
    yield {variant: {"run": str(variant.runs[0].path)} for variant in family}


def _separate(
    family: Sequence[Variant],
    details: dict[Variant, Settings],
    shown: dict[Variant, dict[str, object]],
) -> None:
    """Add to equal labels those of `details` that differ among them."""
    twins: dict[str, list[Variant]] = {}
    for variant in family:
        label = variant.identity.snr_axis + as_typed(shown[variant], exact=True)
        twins.setdefault(label, []).append(variant)
    for group in twins.values():
        keys = differing(details[variant] for variant in group)
        for variant in group:
            shown[variant] |= select(details[variant], keys)


def describe(parts: Settings, beside: Settings) -> str:
    """`key=value, ...`, each key cut to an ending that names no other value in `beside`."""
    others = {key.removesuffix("." + _TARGET): value for key, value in {**beside, **parts}.items()}
    pieces = []
    for key, value in parts.items():
        name = _shortest_ending(key.removesuffix("." + _TARGET), value, others)
        text = class_name(value) if key.endswith(_TARGET) else as_typed(value)
        pieces.append(f"{name}={text}")
    return ", ".join(dict.fromkeys(pieces))


def _shortest_ending(key: str, value: object, others: Settings) -> str:
    """The shortest ending of a dotted key under which `others` has no other value."""
    path = key.split(".")
    for length in range(1, len(path)):
        ending = ".".join(path[-length:])
        if all(others[other] == value for other in others if ends(other, ending)):
            return ending
    return key


def class_name(target: object) -> str:
    """The last part of a `_target_`."""
    return str(target).rpartition(".")[2]


def ends(key: str, ending: str) -> bool:
    """Whether a dotted key is `ending`, or ends with it after a dot."""
    return f".{key}".endswith(f".{ending}")


def as_typed(value: object, *, exact: bool = False) -> str:
    """A value as it is typed on the command line. 1 and 1.0 read the same."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        entries = {key: as_typed(entry, exact=True) for key, entry in sorted(value.items())}
        return json.dumps(entries)
    if isinstance(value, list):
        return "[" + ",".join(as_typed(entry, exact=exact) for entry in value) + "]"
    if isinstance(value, float):
        text = repr(value) if exact else f"{value:.6g}"
        return text.removesuffix(".0")
    return json.dumps(value)
