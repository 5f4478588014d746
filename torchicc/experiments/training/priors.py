"""The step of a run that fits its channel priors, each once, on the training split."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torch import Tensor, nn

from torchicc import checkpoints
from torchicc.detection.mixture_prior import NOT_FITTED
from torchicc.detection.priors import NUM_VECTORS, PriorFit, fit_to, fittable_prior, link_vectors
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.tree import Config
from torchicc.experiments.systems.building import build_link, canonical
from torchicc.experiments.systems.dry_run import DryRun
from torchicc.experiments.systems.spec import SystemSpec
from torchicc.simulation.ranks import current_ranks
from torchicc.streams import stream

log = logging.getLogger("torchicc.experiments")

_SCENARIO = ("channel", "num_antennas", "num_users")


class _Fitted(NamedTuple):
    state: dict[str, Tensor]
    report: PriorFit


@contextlib.contextmanager
def before_fitting() -> Iterator[None]:
    """Let links run whose priors the run is yet to fit."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NOT_FITTED)
        yield


class FittedPriors:
    """The priors of a run. Each is kept as a file in `folder`, from which the run resumes."""

    def __init__(self, folder: Path, config: RunConfig) -> None:
        self.folder = folder
        self.config = config
        self.remarks: list[str] = []
        self._fitted: dict[str, _Fitted] = {}
        self._vectors: dict[str, Tensor] = {}  # by scenario, since some channels are slow to draw

    def prepare(self, dry_run: DryRun) -> DryRun:
        """Fit the system's priors, and return it such that `build_link` gives them to its links."""
        system = dry_run.spec
        if system.state is not None:  # a checkpoint brings its prior
            return dry_run
        source = None
        if dry_run.source is not None:
            source = self.prepare(dry_run.source)
            system = dataclasses.replace(system, source=source.spec)
        for index, description in enumerate(system.descriptions(self.config.link)):
            if description.get("estimator") is not None:
                self._fit_on_first_rank(system, index)
        system = dataclasses.replace(system, fit_prior=self._give)
        return dataclasses.replace(dry_run, spec=system, source=source)

    def _fit_on_first_rank(self, system: SystemSpec, candidate: int) -> None:
        link = build_link(system, self.config, candidate)
        prior = fittable_prior(link)
        if prior is None:
            return
        description = system.describe(self.config.link, candidate)
        key = _key(description)
        if key not in self._fitted:
            ranks = current_ranks()
            fitted = _Fitted({}, PriorFit(""))
            if ranks.rank == 0:
                fitted = self._read_or_fit(link, prior, description)
                log.info("The prior of %s: %s", system.name, fitted.report.summary)
            self._fitted[key] = ranks.first(fitted)
        summary, doubt = self._fitted[key].report
        remark = f"The prior of {system.name} has {summary}. {doubt}."
        if doubt and remark not in self.remarks:
            self.remarks.append(remark)

    def _give(self, link: nn.Module, description: Config) -> None:
        prior = fittable_prior(link)
        if prior is None:
            return
        key = _key(description)
        if key not in self._fitted:  # a search has moved one of its settings
            self._fitted[key] = self._read_or_fit(link, prior, description)
        checkpoints.restore(prior, self._fitted[key].state, f"the prior in {self.folder}")

    def _read_or_fit(self, link: nn.Module, prior: nn.Module, description: Config) -> _Fitted:
        path = self.folder / f"{_key(description)}.pt"
        if not path.exists():
            scenario = _digest(_scenario(description))
            if scenario not in self._vectors:
                generator = stream(self.config.seed, "prior")
                self._vectors[scenario] = link_vectors(link, NUM_VECTORS, generator)
            report = fit_to(prior, self._vectors[scenario].clone())
            target = f"{type(prior).__module__}.{type(prior).__name__}"
            checkpoints.save(path, prior, {"_target_": target}, **report._asdict())
        content = checkpoints.read(path)
        notes = content["notes"]
        return _Fitted(
            content["state_dict"], PriorFit(notes.get("summary", ""), notes.get("remark"))
        )


def _key(description: Config) -> str:
    """A digest of what decides the fit of a link's prior."""
    facts = description
    estimator = description.get("estimator")
    if isinstance(estimator, dict) and "prior" in estimator:
        facts = _scenario(description) | {"prior": estimator["prior"]}
    return _digest(facts)


def _scenario(description: Config) -> Config:
    return {name: description.get(name) for name in _SCENARIO}


def _digest(facts: Config) -> str:
    return hashlib.sha256(json.dumps(canonical(facts), sort_keys=True).encode()).hexdigest()[:16]
