"""A run's verdict: the SNR at which each system meets the targets, measured on test draws."""

import math
from collections.abc import Mapping
from typing import Any

from tqdm.auto import tqdm

from torchicc.experiments.environment import muted
from torchicc.experiments.probing import NAME, Probe
from torchicc.experiments.settings import Config
from torchicc.results import Point
from torchicc.results.verdict import Decibels, gain, gaps_to_targets, required_snr
from torchicc.simulation.importance import mixture
from torchicc.simulation.ranks import current_ranks

_STEEP = 0.7  # decades between two points, beyond which a further one is put between them
_HALVINGS = 4
_REACH = 4  # further points on either side, a decibel apart, to close an interval


def decide(
    links: Mapping[str, Any], roles: Mapping[str, str], curves: list[Point], config: Config
) -> dict[str, Any]:
    """The verdict as `run.json` holds it. `roles` are `fixed`, `learned` or `bound`."""

    def measured(name: str) -> Config:
        own = [point for point in curves if point.system == name]
        with muted(mixture.log):  # the curves have said which links it cannot serve
            return {"role": roles[name]} | _measure(links[name], own, config)

    entries = current_ranks().map(measured, links, divisible=True)
    bar = tqdm(entries, "verdict", len(links), leave=False, disable=not config["progress"])
    systems = dict[str, Config](iter(bar))
    fixed = [n for n, e in systems.items() if roles[n] == "fixed" and e["snr_db"] is not None]
    best = min(fixed, key=lambda name: systems[name]["snr_db"][0], default=None)
    for name, entry in systems.items():
        if roles[name] == "learned" and best is not None and entry["snr_db"] is not None:
            entry["gain_db"] = _stored(gain(_read(entry["snr_db"]), _read(systems[best]["snr_db"])))
    return {"targets": config["targets"], "best_fixed": best, "systems": systems}


def _measure(link: Any, curve: list[Point], config: Config) -> dict[str, Any]:
    targets, budget = config["targets"], config["evaluation"]
    blocks = budget["verdict_blocks"] or budget["max_blocks"]
    stop = {"min_errors": 4 * budget["min_errors"], "min_blocks": 1}
    probe = Probe(
        link, targets, config, blocks, purpose="test", sampling=budget["sampling"], **stop
    )
    guess = required_snr(curve, curve[0].system, targets).value
    snrs = [point.snr_db for point in curve]
    place = probe.place(min(max(guess, min(snrs)), max(snrs)))
    probe.shortfall(math.ceil(place.snr_db))
    found = None if place.shortfall else _close_in(probe, math.ceil(place.snr_db))
    return {
        "snr_db": _stored(found),
        "always": found is not None and found.value == -math.inf,
        "limited_by": _limit(probe, found is not None),
        "points": [
            {key: _finite(getattr(p, key)) for key in ("snr_db", "value", "ci_low", "ci_high")}
            | {"metric": p.metric, "errors": p.errors, "blocks": p.blocks}
            for p in probe.points
            if p.metric in targets
        ],
    }


def _limit(probe: Probe, met: bool) -> str | None:
    """The target that is met last, or else the one that stays furthest away."""
    points, targets = probe.points, probe.targets
    if not points:
        return None
    if met:
        return max(targets, key=lambda m: required_snr(points, NAME, {m: targets[m]}).value)
    last = [point for point in points if point.snr_db == points[-1].snr_db]
    return max(zip(gaps_to_targets(last, targets), targets, strict=True))[1]


def _close_in(probe: Probe, met: int) -> Decibels:
    """Add points until those around the crossing are close, and its interval has both ends."""
    low, high = met - 1.0, float(met)
    for _ in range(_HALVINGS):
        if probe.shortfall(low) - probe.shortfall(high) > _STEEP:
            middle = (low + high) / 2
            low, high = (low, middle) if probe.shortfall(middle) <= 0 else (middle, high)
    for further in range(1, _REACH + 1):
        found = required_snr(probe.points, NAME, probe.targets)
        if not math.isfinite(found.low):
            probe.shortfall(met - 1 - further)
        if not math.isfinite(found.high):
            probe.shortfall(met + further)
    return required_snr(probe.points, NAME, probe.targets)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _stored(figure: Decibels | None) -> list[float | None] | None:
    """[value, low, high], with null for an open end, since JSON has no infinity."""
    if figure is None or not math.isfinite(figure.value):
        return None
    return [_finite(round(value, 4)) for value in figure]


def _read(stored: list[Any]) -> Decibels:
    value, low, high = stored
    return Decibels(value, -math.inf if low is None else low, math.inf if high is None else high)


def in_words(stored: list[Any], sign: str = "") -> str:
    """A stored figure with its interval."""
    value, low, high = (f"{number:{sign}.2f}" for number in _read(stored))
    return f"{value} dB [{low}, {high}]"


def format_verdict(verdict: Mapping[str, Any]) -> str:
    """A table of the systems, the best first."""
    wanted = " and ".join(f"{metric} {level:g}" for metric, level in verdict["targets"].items())
    systems, best = verdict["systems"], verdict["best_fixed"]
    width = max(map(len, systems))
    lines = [f"The SNR for {wanted}, with its 95% interval:"]
    for name in sorted(systems, key=lambda name: (systems[name]["snr_db"] or [math.inf])[0]):
        entry = systems[name]
        none = "at every SNR" if entry.get("always") else "never"
        figure = none if entry["snr_db"] is None else in_words(entry["snr_db"])
        if len(verdict["targets"]) > 1 and entry["limited_by"]:
            figure = f"{figure:<24}  limited by {entry['limited_by']}"
        note = "the best fixed system" if name == best else "a bound" * (entry["role"] == "bound")
        if entry.get("gain_db"):
            note = f"gain {in_words(entry['gain_db'], '+')}"
        lines.append(f"  {name:<{width}}  {figure:<24}  {note}".rstrip())
    return "\n".join(lines)
