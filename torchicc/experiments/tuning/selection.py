"""Choosing among a system's candidates on validation draws: tuning, and training from starts."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torchicc import checkpoints
from torchicc._core.checks import check_count, check_number
from torchicc._io.files import file_name
from torchicc.execution import configure
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.tree import Config, leaves, merge, nested
from torchicc.experiments.output.boards import boards_of
from torchicc.experiments.output.folder import Choice, RunFolder
from torchicc.experiments.systems.building import LinkModule, build_link
from torchicc.experiments.systems.dry_run import DryRun
from torchicc.experiments.systems.spec import SystemSpec
from torchicc.experiments.tuning.scoring import Validator
from torchicc.experiments.tuning.search import tune
from torchicc.simulation.ranks import current_ranks


class Selected(NamedTuple):
    """A system with its best candidate alone, and its link, trained if the system is learned."""

    spec: SystemSpec
    link: LinkModule


class Trained(NamedTuple):
    """The best weights of one training."""

    link: LinkModule
    score: float
    step: int
    """The step after which the link had them; 0 is the start."""
    skipped: int
    """The steps whose loss or gradient was not finite."""


def tune_all(dry_runs: Iterable[DryRun], config: RunConfig, folder: RunFolder) -> None:
    """Tune the fixed systems and those that learned ones start from, unless the folder has them."""
    fixed = {}
    for dry_run in dry_runs:
        for system in dry_run.with_source:
            if not system.spec.learned:
                fixed[system.spec.name] = system
    untuned = []
    for name, system in fixed.items():
        if len(system.spec.candidates) > 1 and name not in folder.choices:
            untuned.append(system)

    def tune_one(system: DryRun) -> Choice:
        return tune(system.spec, Validator(system, config))

    for system, choice in current_ranks().map(tune_one, untuned, divisible=True):
        choice["settings"] = dict(leaves(_chosen_settings(system.spec, choice)))
        folder.choose(system.spec.name, choice)


def select(dry_run: DryRun, config: RunConfig, folder: RunFolder) -> Selected:
    """The best of a system's candidates. A learned one is trained, unless the folder has it."""
    system = dry_run.spec
    if not system.learned:
        best = _tuned(system, folder)
        return Selected(best, build_link(best, config))
    if system.name not in folder.choices:
        return _learn(dry_run, config, folder)
    best = _with_start(system, folder.choices[system.name]["candidate"], config, folder)
    link = build_link(best, config)
    path = folder.weights_of(system.name)
    checkpoints.restore(link, checkpoints.read(path)["state_dict"], str(path))
    return Selected(best, link)


def _tuned(system: SystemSpec, folder: RunFolder) -> SystemSpec:
    """A fixed system with the best settings, which `tune_all` has left in the folder."""
    if len(system.candidates) == 1:
        return system
    return system.with_only(_chosen_settings(system, folder.choices[system.name]))


def _chosen_settings(system: SystemSpec, choice: Choice) -> Config:
    index = check_count("candidate", choice["candidate"], 0, len(system.candidates) - 1)
    # Only numbers, and only under the run's own keys, are taken from a file.
    recorded = choice.get("refined", {})
    refined = {key: check_number(key, recorded[key]) for key in system.searched if key in recorded}
    return merge(system.candidates[index], nested(refined))


def _starts(system: SystemSpec) -> list[Config]:
    """The system's starts and then, as a fallback, the bare settings of its source."""
    starts = list(system.candidates)
    if system.source is not None and {} not in starts:
        starts.append({})
    return starts


def _with_start(system: SystemSpec, index: int, config: RunConfig, folder: RunFolder) -> SystemSpec:
    """The system with one of its starts alone."""
    starts = _starts(system)
    start = starts[check_count("candidate", index, 0, len(starts) - 1)]
    if system.source is None:
        return system.with_only(start)
    return system.starting_from(_tuned(system.source, folder), start, config.link)


def _learn(dry_run: DryRun, config: RunConfig, folder: RunFolder) -> Selected:
    """Train from each start, and from the fallback if it is better than all of the results."""
    system = dry_run.spec
    validator = Validator(dry_run, config)
    starts = _starts(system)
    results: dict[int, Trained] = {}
    for index in range(len(starts)):
        link = build_link(_with_start(system, index, config, folder), config)
        is_declared = index < len(system.candidates)
        if is_declared or validator.score(link) < min(map(_comparable_score, results.values())):
            results[index] = _train(link, dry_run, index, validator, folder)

    winner = min(results, key=lambda index: _comparable_score(results[index]))
    best = _with_start(system, winner, config, folder)
    link = results[winner].link
    checkpoints.save(
        folder.weights_of(system.name),
        link,
        best.describe(config.link),
        experiment=config.name,
        system=system.name,
        own=merge(system.link, best.candidates[0]),
        signal=config.signal,
        command=folder.record["command"],
    )
    start_from = None
    if system.source is not None and not starts[winner]:
        start_from = system.source.name
    training_range = None
    if not validator.aims_at_targets:
        training_range = list(validator.config.training.snr_range)
    choice = Choice(
        candidate=winner,
        settings=dict(leaves(best.candidates[0])),
        objectives=[result.score for result in results.values()],
        start_from=start_from,
        snr_db=training_range,
        kept_step=results[winner].step,
        steps=len(results) * config.max_steps,
        skipped_steps=sum(result.skipped for result in results.values()),
    )
    folder.choose(system.name, choice)
    return Selected(best, link)


def _comparable_score(result: Trained) -> float:
    return math.inf if math.isnan(result.score) else result.score


def _train(
    link: LinkModule, dry_run: DryRun, index: int, validator: Validator, folder: RunFolder
) -> Trained:
    """Train `link` from the start `index`, with its files in the run's folder."""
    name = dry_run.spec.name
    label = f"training {name}, start {index + 1}"
    boards = boards_of(folder.path) / file_name(name, validator.config.systems)
    snapshot = folder.snapshot_of(name, index)
    return train_and_validate(
        link, dry_run, validator, label, snapshot, boards / f"start_{index + 1}"
    )


def train_and_validate(
    link: LinkModule, dry_run: DryRun, validator: Validator, label: str, snapshot: Path, board: Path
) -> Trained:
    """Train `link`, and leave it with the best weights that it had, those of the start included."""
    from torchicc.experiments.training.module import write_scores
    from torchicc.experiments.training.trainer import fit  # Lightning takes seconds to import

    batch_size = validator.config.training.batch_size * dry_run.spec.batch_scale
    config = validator.config.with_training(batch_size=batch_size)

    scores: dict[int, float] = {}  # by step
    required_db = None
    if validator.aims_at_targets:
        required = validator.required_snr(link)
        scores[0] = required.score
        required_db = required.snr_db
    if config.backend == "kernel":
        configure(link, backend="auto")
    history = fit(link, config, label, snapshot, board, dry_run.losses, required_db)
    if config.backend == "kernel":
        configure(link, backend="kernel")

    def score(step: int) -> float:
        link.load_state_dict(history.weights[step])
        return validator.score(link)

    unscored = [step for step in history.weights if step not in scores]
    scores.update(current_ranks().map(score, unscored, divisible=True))
    write_scores(board, scores)
    # A tie goes to the later weights, since the loss sees more than a count of errors does.
    best = min(sorted(scores, reverse=True), key=lambda step: scores[step])
    link.load_state_dict(history.weights[best])
    return Trained(link, scores[best], best, history.skipped)
