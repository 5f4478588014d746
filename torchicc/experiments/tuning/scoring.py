"""Scoring a system's candidates on common validation draws. Lower is better."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchicc.experiments.config.schema import AUTO, is_aimed
from torchicc.experiments.config.tree import Config
from torchicc.experiments.systems.spec import System
from torchicc.experiments.tuning.required_snr import FAILED, Probe, RequiredSNR, measure
from torchicc.results import Point
from torchicc.results.metrics import describe_metric
from torchicc.results.verdict import as_error

_LANDMARK = 1e-3  # the error that marks the useful SNRs, where no target is stated
_FLATTEST = 0.05  # decades per dB; a flatter curve is not extrapolated as such
_BELOW, _ABOVE = 4, 2  # dB around that place, for a training range


def range_points(link: Any, config: Config) -> list[Point]:
    """The link's points across the training range."""
    training = config["training"]
    low, high = training["snr_db"]
    snrs = np.linspace(low, high, training["validation_points"]).tolist()
    return measure(link, snrs, config, training["validation_blocks"])


def objective(link: Any, config: Config) -> float:
    """The mean log10(error + floor) over the training SNRs, weighted as the loss is.

    Where targets are stated, only their metrics count. A metric whose name does not tell which
    way is better plays no part, and with no other the result is NaN.
    """
    training, targets = config["training"], config["targets"]
    weight = training["function_weight"]
    try:
        points = range_points(link, config)
    except FloatingPointError:
        return FAILED
    logs, weights = [], []
    for point in points:
        metric = describe_metric(point.metric)
        if metric.higher_is_better is not None and (point.metric in targets or not targets):
            logs.append(math.log10(as_error(point.metric, point.value) + training["floor"]))
            weights.append(weight if metric.kind == "squared_error" else 1 - weight)
    if not logs:
        return math.nan
    return float(np.average(logs, weights=weights if any(weights) else None))


def default_targets(metrics: Sequence[str], config: Config) -> dict[str, float]:
    """The run's targets. Without any, an error of 1e-3 in the first rate or squared error."""
    ranked = [name for name in metrics if describe_metric(name).higher_is_better is not None]
    first = sorted(ranked, key=lambda name: describe_metric(name).kind != "rate")[:1]
    return config["targets"] or {name: as_error(name, _LANDMARK) for name in first}


def rough_required_snr(links: Iterable[tuple[Any, Sequence[str]]], config: Config) -> RequiredSNR:
    """Where the best of some links, each with its metrics, meets the `default_targets`, roughly."""
    blocks, best = math.ceil(config["training"]["validation_blocks"] / 4), None
    for link, metrics in links:
        probe = Probe(link, default_targets(metrics, config), config, blocks)
        if best is None or best.shortfall:
            place = probe.place(0.0)
        elif probe.shortfall(math.floor(best.snr_db)) <= 0:
            place = probe.place(best.snr_db)
        else:
            continue
        best = place if best is None or place.score < best.score else best
    return best or RequiredSNR(0.0)


def training_range(place: RequiredSNR) -> list[float]:
    """The SNRs around `place` at which errors are neither rare nor certain."""
    return [float(round(place.snr_db) - _BELOW), float(round(place.snr_db) + _ABOVE)]


def curve_range(
    systems: Mapping[str, System], links: Mapping[str, Any], config: Config
) -> list[float]:
    """Nine SNRs, 2 dB apart, around the place where the best system becomes useful."""
    names = [name for name in reversed(list(links)) if not systems[name].bound] or list(links)
    place = rough_required_snr([(links[name], systems[name].metrics) for name in names], config)
    middle = 2 * math.ceil(place.snr_db / 2)
    return [float(snr) for snr in range(middle - 8, middle + 9, 2)]


class Validator:
    """The judge of one system. `config` is the run's, with a training range in place of `auto`.

    Where the run aims at targets, a score is the SNR at which a link meets them, and otherwise
    it is the `objective`.
    """

    def __init__(self, system: System, config: Config) -> None:
        self.aimed, self.config, self.snr_db = is_aimed(config), config, 0.0
        self.slopes = [1.0] * len(config["targets"])  # of each error, in decades per dB
        if config["training"]["snr_db"] == AUTO:
            kin = system.with_source
            links = [(s.build(config, len(s.candidates) // 2), s.metrics) for s in kin]
            self._move(rough_required_snr(links, config))

    def score(self, link: Any) -> float:
        """What decides among candidates, and among the weights that a training passed through."""
        return self.place(link).score if self.aimed else objective(link, self.config)

    def place(self, link: Any) -> RequiredSNR:
        """Where `link` meets the targets."""
        return self._probe(link).place(self.snr_db)

    def quick_score(self, link: Any, share: float = 1.0) -> float:
        """A cheaper score. With targets it is extrapolated from a `share` of one SNR's blocks."""
        if not self.aimed:
            return objective(link, self.config)
        missing = self._probe(link, share).shortfalls(self.snr_db)
        further = max(gap / slope for gap, slope in zip(missing, self.slopes, strict=True))
        return max(-FAILED, min(self.snr_db + further, FAILED))

    def follow(self, link: Any) -> float:
        """Move the SNR of `quick_score` to where `link` meets the targets; return the distance."""
        if not self.aimed:
            return 0.0
        before, probe = self.snr_db, self._probe(link)
        place = probe.place(before)
        self._move(place)
        if not place.shortfall:
            low, high = (probe.shortfalls(math.ceil(place.snr_db) - step) for step in (1, 0))
            falls = [a - b for a, b in zip(low, high, strict=True)]
            self.slopes = [max(fall, _FLATTEST) if math.isfinite(fall) else 1.0 for fall in falls]
        return abs(self.snr_db - before)

    def _move(self, place: RequiredSNR) -> None:
        self.snr_db = round(place.snr_db, 1)
        training = self.config["training"] | {"snr_db": training_range(place)}
        self.config = self.config | {"training": training}

    def _probe(self, link: Any, share: float = 1.0) -> Probe:
        blocks = math.ceil(share * self.config["training"]["validation_blocks"])
        return Probe(link, self.config["targets"], self.config, blocks)
