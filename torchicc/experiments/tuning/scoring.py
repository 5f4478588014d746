"""Scoring a system's candidates on common validation draws. Lower is better."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.values import AUTO
from torchicc.experiments.systems.building import build_link
from torchicc.experiments.systems.dry_run import DryRun
from torchicc.experiments.tuning.required_snr import FAILED, Budget, Probe, RequiredSNR, measure
from torchicc.links import Link
from torchicc.results import Point
from torchicc.results.metrics import describe_metric
from torchicc.results.verdict import as_error

_DEFAULT_ERROR = 1e-3  # marks the useful SNRs, where no target is stated
_FLATTEST = 0.05  # decades per dB; a flatter curve is not extrapolated as such
_BELOW, _ABOVE = 4, 2  # dB around the required SNR, for a training range


def range_points(link: Link, config: RunConfig) -> list[Point]:
    """The link's points across the training range."""
    training = config.training
    low, high = training.snr_range
    snrs = np.linspace(low, high, training.validation_points).tolist()
    return measure(link, snrs, config, Budget(training.validation_blocks))


def objective(link: Link, config: RunConfig) -> float:
    """The mean log10(error + floor) over the training SNRs, weighted as the loss is.

    Where targets are stated, only their metrics count. A metric whose name does not tell which
    way is better plays no part, and with no other the result is NaN.
    """
    function_weight = config.training.fixed_function_weight
    try:
        points = range_points(link, config)
    except FloatingPointError:
        return FAILED
    logs = []
    weights = []
    for point in points:
        metric = describe_metric(point.metric)
        if metric.higher_is_better is None:
            continue
        if config.targets and point.metric not in config.targets:
            continue
        logs.append(math.log10(as_error(point.metric, point.value) + config.training.floor))
        if metric.kind == "squared_error":
            weights.append(function_weight)
        else:
            weights.append(1 - function_weight)
    if not logs:
        return math.nan
    if not any(weights):
        return float(np.average(logs))
    return float(np.average(logs, weights=weights))


def default_targets(dry_run: DryRun) -> dict[str, float]:
    """For a run without targets: an error of 1e-3 in the first rate, or else squared error."""
    ranked = dry_run.ranked_metrics
    if not ranked:
        return {}
    rates = [name for name in ranked if describe_metric(name).kind == "rate"]
    metric = (rates or ranked)[0]
    return {metric: as_error(metric, _DEFAULT_ERROR)}


def rough_required_snr(links: Iterable[tuple[Link, DryRun]], config: RunConfig) -> RequiredSNR:
    """Where the best of some links meets the run's targets or the default ones, roughly."""
    budget = Budget(math.ceil(config.training.validation_blocks / 4))
    best = None
    for link, dry_run in links:
        probe = Probe(link, config.targets or default_targets(dry_run), config, budget)
        if best is None or not best.is_met:
            required = probe.search(0.0)
        elif probe.gap(math.floor(best.snr_db)) <= 0:
            required = probe.search(best.snr_db)
        else:
            continue
        if best is None or required.score < best.score:
            best = required
    return best or RequiredSNR(0.0)


def training_range(required: RequiredSNR) -> list[float]:
    """The SNRs around the required one, at which errors are neither rare nor certain."""
    middle = round(required.snr_db)
    return [float(middle - _BELOW), float(middle + _ABOVE)]


def curve_range(
    dry_runs: Mapping[str, DryRun], links: Mapping[str, Link], config: RunConfig
) -> list[float]:
    """Nine SNRs, 2 dB apart, around the SNR at which the best system becomes useful."""
    names = [name for name in reversed(list(links)) if not dry_runs[name].spec.bound]
    if not names:
        names = list(links)
    required = rough_required_snr([(links[name], dry_runs[name]) for name in names], config)
    middle = 2 * math.ceil(required.snr_db / 2)
    return [float(snr) for snr in range(middle - 8, middle + 9, 2)]


class Validator:
    """Scores the links of one system.

    Where the run trains for targets, a score is the SNR at which a link meets them, and otherwise
    it is the `objective`. `config` is the run's, with a training range in place of `auto`.
    That range is found for `link`, or else for links that are built from the system's declaration.
    """

    def __init__(self, dry_run: DryRun, config: RunConfig, link: Link | None = None) -> None:
        self.aims_at_targets = config.aims_at_targets
        self.config = config
        self.snr_db = 0.0
        self.slopes = [1.0] * len(config.targets)  # of each error, in decades per dB
        if config.training.snr_db != AUTO:
            return
        links: list[tuple[Link, DryRun]] = []
        if link is not None:
            links.append((link, dry_run))
        else:
            for system in dry_run.with_source:
                middle_candidate = len(system.spec.candidates) // 2
                links.append((build_link(system.spec, config, middle_candidate), system))
        self._move_to(rough_required_snr(links, config))

    def score(self, link: Link) -> float:
        """What decides among candidates, and among the weights that a training passed through."""
        if self.aims_at_targets:
            return self.required_snr(link).score
        return objective(link, self.config)

    def required_snr(self, link: Link) -> RequiredSNR:
        """Where `link` meets the targets."""
        return self._probe(link).search(self.snr_db)

    def quick_score(self, link: Link, share: float = 1.0) -> float:
        """A cheaper score. With targets it is extrapolated from a `share` of one SNR's blocks."""
        if not self.aims_at_targets:
            return objective(link, self.config)
        gaps = self._probe(link, share).gaps(self.snr_db)
        missing_db = max(gap / slope for gap, slope in zip(gaps, self.slopes, strict=True))
        return max(-FAILED, min(self.snr_db + missing_db, FAILED))

    def follow(self, link: Link) -> float:
        """Move the SNR of `quick_score` to where `link` meets the targets; return the distance."""
        if not self.aims_at_targets:
            return 0.0
        before = self.snr_db
        probe = self._probe(link)
        required = probe.search(before)
        self._move_to(required)
        if required.is_met:
            met = math.ceil(required.snr_db)
            self.slopes = list(map(_slope, probe.gaps(met - 1), probe.gaps(met)))
        return abs(self.snr_db - before)

    def _move_to(self, required: RequiredSNR) -> None:
        self.snr_db = round(required.snr_db, 1)
        self.config = self.config.with_training(snr_db=training_range(required))

    def _probe(self, link: Link, share: float = 1.0) -> Probe:
        budget = Budget(math.ceil(share * self.config.training.validation_blocks))
        return Probe(link, self.config.targets, self.config, budget)


def _slope(gap_below: float, gap: float) -> float:
    """Decades per dB, from two gaps that are a decibel apart."""
    fall = gap_below - gap
    if not math.isfinite(fall):
        return 1.0
    return max(fall, _FLATTEST)
