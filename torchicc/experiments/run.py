"""A whole run: check, tune and train, simulate, report."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig

from torchicc.experiments import report, unread
from torchicc.experiments.building import calls
from torchicc.experiments.environment import collected_warnings, importable, threads
from torchicc.experiments.folder import RunFolder
from torchicc.experiments.overrides import given
from torchicc.experiments.restoring import with_checkpoints
from torchicc.experiments.selection import objective, select
from torchicc.experiments.settings import Config, resolve
from torchicc.experiments.stopping import on_sigterm, terminate
from torchicc.experiments.systems import System, declared
from torchicc.experiments.trial import runnable
from torchicc.simulation import simulate

log = logging.getLogger("torchicc.experiments")


class Run(NamedTuple):
    """A run that has passed its checks."""

    systems: dict[str, System]
    config: Config
    folder: RunFolder
    warnings: list[str]


def train(cfg: DictConfig, folder: str | os.PathLike[str]) -> float:
    """Train the learned systems, evaluate all systems, and write the files into `folder`.

    Returns the validation objective of the first learned system, or of the last system if none
    is learned. Lower is better, and test draws play no part in it.
    """
    with _started(cfg, "train", Path(folder)) as run:
        links = _complete(*run)
        learned = [name for name in links if run.systems[name].learned]
        if learned:
            return min(run.folder.choices[learned[0]]["objectives"])
        return objective(list(links.values())[-1], run.config)


def evaluate(cfg: DictConfig, folder: str | os.PathLike[str]) -> None:
    """Evaluate the fixed systems, and the learned ones that `cfg.checkpoint` has weights for."""
    with _started(cfg, "evaluate", Path(folder)) as run:
        _complete(*run)


@contextlib.contextmanager
def _started(cfg: DictConfig, action: str, path: Path) -> Iterator[Run]:
    """Set the process up for a run and open its folder. If it is stopped, say how to resume."""
    with collected_warnings(log) as warnings, on_sigterm(terminate):
        config: Config = resolve(cfg) | {"action": action}
        with threads(config["threads"]), importable(node["_target_"] for node in calls(config)):
            systems = _checked_systems(cfg, config)
            folder = RunFolder(path.resolve(), config, given(cfg))
            log.info("%s %s", "Resuming" if folder.resumed else "Writing to", folder.path)
            try:
                yield Run(systems, config, folder, warnings)
            except (KeyboardInterrupt, SystemExit):
                log.warning("Stopped. To resume: %s", folder.resume_command)
                raise


def _checked_systems(cfg: DictConfig, config: Config) -> dict[str, System]:
    """The systems to run, once all that can be refused without work has been."""
    systems = declared(config)
    readers = unread.readers(cfg)
    systems = with_checkpoints(systems, config)
    learned = [name for name, system in systems.items() if system.learned]
    for name in learned if config["action"] == "evaluate" else ():
        log.info("Leaving out %s: it needs checkpoint=PATH", name)
        del systems[name]
    systems = runnable(systems, config)
    if any(system.learned for system in systems.values()):
        from torchicc.experiments.trainer import check_trainer  # Lightning is slow to import

        check_trainer(config)
    unread.warn_of_unused(cfg, config, readers, systems)
    return systems


def _complete(
    systems: dict[str, System], config: Config, folder: RunFolder, warnings: list[str]
) -> dict[str, Any]:
    """Do what is left of the run, and return its links."""
    links: dict[str, Any] = {}
    for name, system in systems.items():
        links[name] = select(system, config, folder)
        if system.weights_from is not None:
            links[name].load_state_dict(links[system.weights_from].state_dict(), strict=False)
    folder.describe(links, {n: s.describe(config, folder.candidate(n)) for n, s in systems.items()})
    budget = {key: value for key, value in config["evaluation"].items() if key != "device"}
    points = simulate(
        links,
        seed=config["seed"],
        progress=config["progress"],
        finished=folder.points,
        on_point=folder.keep,
        **budget,
    )
    folder.keep(points)
    trained = {name: links[name] for name, system in systems.items() if system.learned}
    report.write_plots(folder, points, config["title"])
    before = {name: systems[name].build(config, folder.candidate(name)) for name in trained}
    report.write_constellations(folder.path, before, trained)
    report.write_boards(folder.path, points, config)
    folder.finish()
    print(report.summary(folder, points, trained, warnings))
    return links
