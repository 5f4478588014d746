"""Choosing among a system's candidates on validation draws: tuning, and training from starts."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from torchicc import checkpoints
from torchicc._core.checks import check_count, check_number
from torchicc.execution import configure
from torchicc.experiments.config.tree import Config, leaves, merge, nested
from torchicc.experiments.output.folder import RunFolder
from torchicc.experiments.systems.spec import System
from torchicc.experiments.tuning.scoring import Validator
from torchicc.experiments.tuning.search import tune
from torchicc.simulation.ranks import current_ranks


class Trained(NamedTuple):
    """The best weights of one training."""

    link: Any
    score: float
    step: int
    """The step after which the link had them; 0 is the start."""
    skipped: int
    """The steps whose loss or gradient was not finite."""


def tune_all(systems: Iterable[System], config: Config, folder: RunFolder) -> None:
    """Tune the fixed systems and those that learned ones start from, unless the folder has them."""
    kin = {s.name: s for system in systems for s in system.with_source if not s.learned}
    untuned = [s for name, s in kin.items() if len(s.candidates) > 1 and name not in folder.choices]

    def tuned(system: System) -> Config:
        return tune(system, Validator(system, config))

    for system, choice in current_ranks().map(tuned, untuned, divisible=True):
        folder.choose(system.name, choice | {"settings": dict(leaves(_settings(system, choice)))})


def select(system: System, config: Config, folder: RunFolder) -> tuple[System, Any]:
    """The system with its best candidate alone, and its link, trained if the system is learned."""
    if not system.learned:
        best = _tuned(system, folder)
        return best, best.build(config)
    path = folder.path / f"{system.name}.pt"
    if system.name not in folder.choices:
        return _learn(system, config, folder)
    best = _start(system, folder.candidate(system.name), config, folder)
    link = best.build(config)
    checkpoints.restore(link, checkpoints.read(path)["state_dict"], str(path))
    return best, link


def _tuned(system: System, folder: RunFolder) -> System:
    """A fixed system with the best settings, which `tune_all` has left in the folder."""
    if len(system.candidates) == 1:
        return system
    return system.with_only(_settings(system, folder.choices[system.name]))


def _settings(system: System, choice: Config) -> Config:
    index = check_count("candidate", choice["candidate"], 0, len(system.candidates) - 1)
    # Only numbers, and only under the run's own keys, are taken from a file.
    found = choice.get("refined", {})
    refined = {key: check_number(key, found[key]) for key in system.searched if key in found}
    return merge(system.candidates[index], nested(refined))


def _starts(system: System) -> list[Config]:
    """The system's starts and then, as a floor under them, the bare settings of its source."""
    floor = system.source is not None and {} not in system.candidates
    return [*system.candidates, *[Config()] * floor]


def _start(system: System, index: int, config: Config, folder: RunFolder) -> System:
    """The system with one of its starts alone."""
    starts = _starts(system)
    start = starts[check_count("candidate", index, 0, len(starts) - 1)]
    if system.source is None:
        return system.with_only(start)
    return system.starting_from(_tuned(system.source, folder), start, config)


def _learn(system: System, config: Config, folder: RunFolder) -> tuple[System, Any]:
    """Train from each start, and from the floor if it is better than all of the results."""
    validator, own = Validator(system, config), len(system.candidates)
    results: dict[int, Trained] = {}
    for index in range(len(_starts(system))):
        link = _start(system, index, config, folder).build(config)
        if index < own or validator.score(link) < min(map(_rank, results.values())):
            results[index] = _train(link, system, index, validator, folder)
    index = min(results, key=lambda key: _rank(results[key]))
    best, link = _start(system, index, config, folder), results[index].link
    checkpoints.save(
        folder.path / f"{system.name}.pt",
        link,
        best.describe(config),
        experiment=config["name"],
        system=system.name,
        own=merge(system.own, best.candidates[0]),
        signal=config["signal"],
        command=folder.record["command"],
    )
    choice = {
        "candidate": index,
        "settings": dict(leaves(best.candidates[0])),
        "objectives": [result.score for result in results.values()],
        "start_from": system.source.name if system.source and not _starts(system)[index] else None,
        "snr_db": None if validator.aimed else validator.config["training"]["snr_db"],
        "kept_step": results[index].step,
        "steps": len(results) * config["trainer"]["max_steps"],
        "skipped_steps": sum(result.skipped for result in results.values()),
    }
    folder.choose(system.name, choice)
    return best, link


def _rank(result: Trained) -> float:
    return math.inf if math.isnan(result.score) else result.score


def _train(
    link: Any, system: System, index: int, validator: Validator, folder: RunFolder
) -> Trained:
    """Train `link`, and leave it with the best weights that it had, those of the start included."""
    from torchicc.experiments.training.module import write_scores
    from torchicc.experiments.training.trainer import fit  # Lightning takes seconds to import

    training, number = validator.config["training"], index + 1
    batch = {"batch_size": training["batch_size"] * system.batch_scale}
    config = validator.config | {"training": training | batch}
    board = folder.path / "tensorboard" / system.name / f"start_{number}"
    snapshot = folder.snapshots / f"{system.name}_{index}.ckpt"
    place = validator.place(link) if validator.aimed else None
    if config["backend"] == "kernel":
        configure(link, backend="auto")
    label, aim_db = f"training {system.name}, start {number}", place and place.snr_db
    history = fit(link, config, label, snapshot, board, system.losses, aim_db)
    configure(link, backend=config["backend"])

    def score(step: int) -> float:
        link.load_state_dict(history.weights[step])
        return validator.score(link)

    scores = {0: place.score} if place else {}
    steps = [step for step in history.weights if step not in scores]
    scores |= current_ranks().map(score, steps, divisible=True)
    write_scores(board, scores)
    # A tie goes to the later weights, since the loss sees more than a count of errors does.
    best = min(sorted(scores, reverse=True), key=lambda step: scores[step])
    link.load_state_dict(history.weights[best])
    return Trained(link, scores[best], best, history.skipped)
