"""Naming the curves of a comparison by what differs between them."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torchicc.results.merging import Settings, Variant

_TARGET = "_target_"
_TRAINING = ("training.", "trainer.")


def distinctions(variants: Sequence[Variant]) -> list[dict[str, Any]]:
    """For each variant, the settings that its label shows.

    These are the link and training settings that differ. Tuned values, other settings, the
    checkpoint and the seed follow only as far as two labels would otherwise be equal.
    """
    runs = [run for variant in variants for run in variant.runs if run.seed is not None]
    shared = differing([run.shared for run in runs])
    releases = {variant.identity.release for variant in variants} - {""}
    several = len({run.path for variant in variants for run in variant.runs}) > 1
    shown: dict[Variant, dict[str, Any]] = {}
    for name in dict.fromkeys(variant.identity.name for variant in variants):
        family = [variant for variant in variants if variant.identity.name == name]
        tuned = {key for v in family for run in v.runs for key in run.systems[name].tuned}
        links = differing(v.identity.link for v in family if not v.identity.file)
        links = [key for key in links if key not in tuned]
        origins = {v: _origin(v) for v in family}
        training = [k for k in differing(origins.values(), absent=False) if k.startswith(_TRAINING)]
        for variant in family:
            own = variant.identity
            parts = {key: own.link[key] for key in (*shared, *links) if key in own.link}
            parts |= {key: origins[variant][key] for key in training if key in origins[variant]}
            if len(releases) > 1 and own.release:
                parts["torchicc"] = own.release
            shown[variant] = parts | ({"file": own.file} if own.file and several else {})
        for details in _details(family):
            _separate(family, details, shown)
    return [shown[variant] for variant in variants]


def differing(configs: Iterable[Settings], *, absent: bool = True) -> list[str]:
    """The keys whose values differ. If `absent`, so does a key that only some of a class set."""
    configs = list(configs)
    keys = []
    for key in dict.fromkeys(key for config in configs for key in config):
        owner = key.rpartition(".")[0] + "." + _TARGET
        classes = {config.get(owner) for config in configs if key in config}
        lacking = any(
            key not in config and (key == owner or config.get(owner) in classes)
            for config in configs
        )
        if len({as_typed(c[key], exact=True) for c in configs if key in c}) > 1 or (
            absent and lacking
        ):
            keys.append(key)
    return keys


def _agreed(configs: Iterable[Settings]) -> dict[str, Any]:
    """The settings on which no two of `configs` disagree."""
    configs = list(configs)
    disputed = differing(configs, absent=False)
    return {key: value for c in configs for key, value in c.items() if key not in disputed}


def _origin(variant: Variant) -> dict[str, Any]:
    return _agreed(run.origins.get(variant.identity.name, {}) for run in variant.runs)


def _details(family: Sequence[Variant]) -> Iterator[dict[Variant, Settings]]:
    """Further ways to tell variants apart, the most telling first."""
    yield {variant: variant.identity.link for variant in family}
    yield {variant: {"channel_file": variant.identity.recording[:6]} for variant in family}
    known = {
        v: _agreed(run.settings for run in v.runs)
        | _agreed({"seed": run.seed} for run in v.runs)
        | _origin(v)
        for v in family
    }
    last = {"checkpoint": 1, "seed": 2}
    keys = differing(known.values(), absent=False)
    for key in sorted(keys, key=lambda key: (last.get(key, 0), key.count("."))):
        yield {v: {key: known[v][key]} if key in known[v] else {} for v in family}
    yield {variant: {"weights": variant.identity.weights[:6]} for variant in family}
    yield {variant: {"run": str(variant.runs[0].path)} for variant in family}


def _separate(
    family: Sequence[Variant],
    details: dict[Variant, Settings],
    shown: dict[Variant, dict[str, Any]],
) -> None:
    """Add to equal labels those of `details` that differ among them."""
    twins: dict[str, list[Variant]] = {}
    for variant in family:
        label = variant.identity.snr_axis + as_typed(shown[variant], exact=True)
        twins.setdefault(label, []).append(variant)
    for group in twins.values():
        keys = differing(details[variant] for variant in group)
        for variant in group:
            shown[variant] |= {
                key: details[variant][key] for key in keys if key in details[variant]
            }


def describe(parts: Settings, beside: Settings) -> str:
    """`key=value, ...`, each key cut to an ending that names no other value in `beside`."""
    others = {key.removesuffix("." + _TARGET): value for key, value in {**beside, **parts}.items()}
    pieces = []
    for key, value in parts.items():
        path = key.removesuffix("." + _TARGET).split(".")
        endings = [".".join(path[-length:]) for length in range(1, len(path) + 1)]
        clear = (e for e in endings if all(v == value for k, v in others.items() if ends(k, e)))
        text = str(value).rpartition(".")[2] if key.endswith(_TARGET) else as_typed(value)
        pieces.append(f"{next(clear, endings[-1])}={text}")
    return ", ".join(dict.fromkeys(pieces))


def ends(key: str, ending: str) -> bool:
    """Whether a dotted key is `ending`, or ends with it after a dot."""
    return f".{key}".endswith(f".{ending}")


def as_typed(value: Any, *, exact: bool = False) -> str:
    """A value as it is typed on the command line. 1 and 1.0 read the same."""
    if isinstance(value, dict):
        return json.dumps(
            {key: as_typed(entry, exact=True) for key, entry in sorted(value.items())}
        )
    if isinstance(value, list):
        return f"[{','.join(as_typed(entry, exact=exact) for entry in value)}]"
    if isinstance(value, float):
        return (repr(value) if exact else f"{value:.6g}").removesuffix(".0")
    return value if isinstance(value, str) else json.dumps(value)
