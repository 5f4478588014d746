"""A whole run: check, tune and train, simulate, report."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from torchicc._io.files import atomic
from torchicc.experiments.config import unused_keys
from torchicc.experiments.config.overrides import given
from torchicc.experiments.config.schema import AUTO, resolve
from torchicc.experiments.config.tree import Config
from torchicc.experiments.output import diagnostics, report
from torchicc.experiments.output.folder import RunFolder, fingerprint, identity
from torchicc.experiments.runtime.distributed import check_agreement, joined, own_device
from torchicc.experiments.runtime.process import (
    collected_warnings,
    importable,
    on_sigterm,
    terminate,
    threads,
)
from torchicc.experiments.systems.building import calls
from torchicc.experiments.systems.dry_run import runnable
from torchicc.experiments.systems.loading import with_checkpoints
from torchicc.experiments.systems.spec import System, declared
from torchicc.experiments.tuning.required_snr import decide
from torchicc.experiments.tuning.scoring import Validator, curve_range
from torchicc.experiments.tuning.selection import select, tune_all
from torchicc.results import Point
from torchicc.simulation import simulate
from torchicc.simulation.ranks import current_ranks

log = logging.getLogger("torchicc.experiments")

_NOT_FOR_CURVES = ("device", "verdict_blocks")


class Run(NamedTuple):
    """A run that has passed its checks."""

    systems: dict[str, System]
    config: Config
    folder: RunFolder
    warnings: list[str]


def train(cfg: DictConfig, folder: str | os.PathLike[str]) -> float:
    """Train the learned systems, evaluate all systems, and write the files into `folder`.

    Returns the validation score of the first learned system, or of the last system if none
    is learned. Lower is better, and test draws play no part in it.
    """
    with _started(cfg, "train", Path(folder)) as run:
        links = _complete(*run)
        learned = [name for name in links if run.systems[name].learned]
        if learned:
            return min(run.folder.choices[learned[0]]["objectives"])
        *_, last = links
        return Validator(run.systems[last], run.config).score(links[last])


def evaluate(cfg: DictConfig, folder: str | os.PathLike[str]) -> None:
    """Evaluate the fixed systems, and the learned ones that `cfg.checkpoint` has weights for."""
    with _started(cfg, "evaluate", Path(folder)) as run:
        _complete(*run)


@contextlib.contextmanager
def _started(cfg: DictConfig, action: str, path: Path) -> Iterator[Run]:
    """Set the process up for a run and open its folder. If it is stopped, say how to resume."""
    with (
        collected_warnings(log) as warnings,
        joined(OmegaConf.select(cfg, "trainer.num_nodes")) as ranks,
        on_sigterm(terminate),
    ):
        config: Config = resolve(cfg) | {"action": action}
        config["progress"] &= ranks.rank == 0
        with (
            threads(config["threads"]),
            own_device(config["evaluation"]["device"]),
            importable(node["_target_"] for node in calls(config)),
        ):
            systems = _checked_systems(cfg, config)
            with _opened(path.resolve(), systems, config, given(cfg)) as folder:
                try:
                    yield Run(systems, config, folder, warnings)
                except (KeyboardInterrupt, SystemExit):
                    where = f" on {ranks.size} ranks" * (ranks.size > 1)
                    log.warning("Stopped. To resume%s: %s", where, folder.resume_command)
                    raise


@contextlib.contextmanager
def _opened(
    path: Path, systems: dict[str, System], config: Config, overrides: list[str]
) -> Iterator[RunFolder]:
    """The run's folder. Only rank 0 touches it; each other rank works in a passing copy."""
    ranks = current_ranks()
    if ranks.size > 1:
        weights = {name: fingerprint(s.state) for name, s in systems.items() if s.state}
        check_agreement(identity(config) | {"systems": list(systems), "weights": weights})
    if ranks.rank == 0:
        try:
            folder = RunFolder(path, config, overrides)
            folder.train_on(ranks.size, [name for name, s in systems.items() if s.learned])
        except (ValueError, OSError) as error:
            ranks.first(str(error))
            raise
        shared = f", for {ranks.size} ranks" * (ranks.size > 1)
        log.info("%s %s%s", "Resuming" if folder.resumed else "Writing to", folder.path, shared)
        ranks.first(folder.files_to_resume() if ranks.size > 1 else {})
        yield folder
        return
    files: dict[str, bytes] | str = {}
    if isinstance(files := ranks.first(files), str):
        raise ValueError(f"on rank 0, {files}")
    with tempfile.TemporaryDirectory(prefix="torchicc-") as copy:
        for name, content in files.items():
            with atomic(Path(copy, name)) as partial:
                partial.write_bytes(content)
        yield RunFolder(Path(copy), config, overrides)


def _checked_systems(cfg: DictConfig, config: Config) -> dict[str, System]:
    """The systems to run, once all that can be refused without work has been."""
    systems = declared(config)
    readers = unused_keys.readers(cfg)
    systems = with_checkpoints(systems, config)
    learned = [name for name, system in systems.items() if system.learned]
    for name in learned if config["action"] == "evaluate" else ():
        log.info("Leaving out %s: it needs checkpoint=PATH", name)
        del systems[name]
    systems = runnable(systems, config)
    if any(system.learned for system in systems.values()):
        from torchicc.experiments.training.trainer import (
            check_trainer,  # Lightning is slow to import
        )

        check_trainer(config)
    unused_keys.warn_of_unused(cfg, config, readers, systems)
    return systems


def _complete(
    systems: dict[str, System], config: Config, folder: RunFolder, warnings: list[str]
) -> dict[str, Any]:
    """Do what is left of the run, and return its links."""
    links: dict[str, Any] = {}
    chosen: dict[str, System] = {}
    tune_all(systems.values(), config, folder)
    for name, system in systems.items():
        chosen[name], links[name] = select(system, config, folder)
        if system.weights_from is not None:
            links[name].load_state_dict(links[system.weights_from].state_dict(), strict=False)
    folder.describe(links, {name: system.describe(config) for name, system in chosen.items()})
    points = _curves(systems, links, config, folder)
    roles = {name: _role(system, systems) for name, system in systems.items()}
    verdict = decide(links, roles, points, config) if config["targets"] else None
    said = [
        *diagnostics.on_ranges(systems, links, points, config, folder.choices),
        *diagnostics.on_choices(systems, folder),
        *(diagnostics.on_verdict(verdict) if verdict else ()),
        *diagnostics.on_losses(points, roles, verdict),
        *diagnostics.on_floors(points, roles, links),
    ]
    if current_ranks().rank > 0:
        return links
    trained = {name: links[name] for name, system in systems.items() if system.learned}
    report.write_plots(folder, points, config["title"])
    before = {name: chosen[name].build(config) for name in trained}
    report.write_constellations(folder.path, before, trained)
    report.write_boards(folder.path, points, config)
    folder.finish(verdict, said)
    print(report.summary(folder, points, trained, warnings))
    return links


def _curves(
    systems: dict[str, System], links: dict[str, Any], config: Config, folder: RunFolder
) -> list[Point]:
    """The points of `results.csv`, on test draws."""
    budget = {k: v for k, v in config["evaluation"].items() if k not in _NOT_FOR_CURVES}
    if budget["snr_db"] == AUTO:
        budget["snr_db"] = curve_range(systems, links, config)
    points = simulate(
        links,
        seed=config["seed"],
        progress=config["progress"],
        finished=folder.points,
        on_point=folder.keep,
        **budget,
    )
    folder.keep(points)
    return points


def _role(system: System, systems: dict[str, System]) -> str:
    """`bound`, `learned` or `fixed`. Weights from a checkpoint count as learned."""
    if system.bound:
        return "bound"
    if system.learned or system.state is not None:
        return "learned"
    lender = system.weights_from
    return "learned" if lender and _role(systems[lender], systems) == "learned" else "fixed"
