"""A whole run: check, fit priors, tune and train, simulate, report."""

import contextlib
import dataclasses
import logging
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig, OmegaConf

from torchicc._io.files import atomic, despite_open_files
from torchicc.experiments.config import suggestions, unused_keys
from torchicc.experiments.config.overrides import arguments_of
from torchicc.experiments.config.schema import RunConfig, resolve
from torchicc.experiments.output import diagnostics, report
from torchicc.experiments.output.folder import RunFolder, fingerprint, identity
from torchicc.experiments.runtime.distributed import check_agreement, joined_ranks, rank_device
from torchicc.experiments.runtime.process import (
    any_text_printable,
    collected_warnings,
    importable,
    on_sigterm,
    terminate,
    threads,
)
from torchicc.experiments.settings import compose_run
from torchicc.experiments.systems.building import LinkModule, build_link, calls
from torchicc.experiments.systems.dry_run import DryRun, runnable
from torchicc.experiments.systems.loading import systems_of
from torchicc.experiments.systems.spec import SystemSpec
from torchicc.experiments.training.priors import FittedPriors, before_fitting
from torchicc.experiments.tuning.required_snr import Role, decide, required_snrs
from torchicc.experiments.tuning.scoring import Validator, curve_range
from torchicc.experiments.tuning.selection import select, tune_all
from torchicc.results import Point
from torchicc.results.verdict import Decibels
from torchicc.simulation import simulate
from torchicc.simulation.ranks import current_ranks

log = logging.getLogger("torchicc.experiments")


class CheckedRun(NamedTuple):
    """A run that has passed its checks, and whose priors are fitted."""

    dry_runs: dict[str, DryRun]
    config: RunConfig
    folder: RunFolder
    warnings: list[str]
    prior_remarks: list[str]


class ExperimentResults(list[Point]):
    """The points of a run's `results.csv`, as a list that also holds what else the run found.

    Attributes:
        folder: Where the run's files are.
        links: The link of each system, tuned or trained, in evaluation mode.
        required_snr: The SNR that each system needs to meet the experiment's targets, and nothing
            if it has none. It is +inf if the system never meets them, and −inf if it always does.
    """

    def __init__(
        self,
        points: Iterable[Point],
        folder: Path,
        links: Mapping[str, LinkModule],
        required_snr: Mapping[str, Decibels],
    ) -> None:
        super().__init__(points)
        self.folder = folder
        self.links = dict(links)
        self.required_snr = dict(required_snr)


def run_experiment(
    experiment: str | os.PathLike[str],
    *overrides: str,
    folder: str | os.PathLike[str] | None = None,
) -> ExperimentResults:
    """Run an experiment as `torchicc-train` does, print its summary, and return its points.

    Args:
        experiment: The name of one of ours, or the path of a `.yaml` file of yours. That file may
            build on ours by `defaults`, and may name your classes, a notebook's as `__main__.NAME`.
        overrides: Settings as on the command line, such as `"link.num_users=4"`.
        folder: For the run's files; by default a new one under `outputs/`. A folder that holds
            the same run is resumed, even if your classes have changed since.
    """
    composed = compose_run(f"experiment={os.fspath(experiment)}", *overrides)
    if folder is None:
        folder = composed.folder
    elif any(word.lstrip("+").startswith("hydra.run.dir=") for word in overrides):
        raise ValueError("give either folder or hydra.run.dir")
    with _started(composed.cfg, "train", Path(folder)) as run:
        links = _complete(run)
    for link in links.values():
        link.eval()
    required = required_snrs(run.folder.record["verdict"])
    return ExperimentResults(run.folder.points, run.folder.path, links, required)


def train(cfg: DictConfig, folder: str | os.PathLike[str]) -> float:
    """Train the learned systems, evaluate all systems, and write the files into `folder`.

    Returns the validation score of the first learned system, or of the last system if none
    is learned. Lower is better, and test draws play no part in it.
    """
    with _started(cfg, "train", Path(folder)) as run:
        links = _complete(run)
        learned = _learned(run.dry_runs)
        if learned:
            return min(run.folder.choices[learned[0]]["objectives"])
        last = list(links)[-1]
        return Validator(run.dry_runs[last], run.config).score(links[last])


def evaluate(cfg: DictConfig, folder: str | os.PathLike[str]) -> None:
    """Evaluate the fixed systems, and the learned ones that `cfg.checkpoint` has weights for."""
    with _started(cfg, "evaluate", Path(folder)) as run:
        _complete(run)


@contextlib.contextmanager
def _started(cfg: DictConfig, action: str, path: Path) -> Iterator[CheckedRun]:
    """Set the process up for a run and open its folder. If it is stopped, say how to resume."""
    with (
        any_text_printable(),
        suggestions.as_overrides(cfg),
        collected_warnings(log) as warnings,
        despite_open_files(log.warning),
        joined_ranks(OmegaConf.select(cfg, "trainer.num_nodes")) as ranks,
        on_sigterm(terminate),
        # Before `resolve`, which tries the device.
        rank_device(OmegaConf.select(cfg, "evaluation.device", throw_on_resolution_failure=False)),
    ):
        config = resolve(cfg, action)
        if ranks.rank > 0:
            config = dataclasses.replace(config, progress=False)
        targets = [node["_target_"] for node in calls(config.as_dict())]
        with threads(config.threads), importable([*targets, *config.allow]):
            dry_runs = _checked_systems(cfg, config)
            _check_ranks_agree(dry_runs, config)
            with _opened(path.resolve(), dry_runs, config, arguments_of(cfg)) as folder:
                try:
                    priors = FittedPriors(folder.path / "priors", config)
                    dry_runs = {name: priors.prepare(entry) for name, entry in dry_runs.items()}
                    yield CheckedRun(dry_runs, config, folder, warnings, priors.remarks)
                except (KeyboardInterrupt, SystemExit):
                    where = f" on {ranks.size} ranks" if ranks.size > 1 else ""
                    log.warning("Stopped. To resume%s: %s", where, folder.resume_command)
                    raise


def _checked_systems(cfg: DictConfig, config: RunConfig) -> dict[str, DryRun]:
    """The systems to run, once all that can be refused without work has been."""
    unused_keys.warn_of_misspelt_systems(cfg)
    systems = systems_of(config)
    readers = unused_keys.readers(cfg)
    if config.action == "evaluate":
        untrained = [name for name, system in systems.items() if system.learned]
        for name in untrained:
            log.info("Leaving out %s: it needs checkpoint=PATH", name)
            del systems[name]
    with before_fitting():
        dry_runs = runnable(systems, config)
    if _learned(dry_runs):
        # Lightning takes seconds to import.
        from torchicc.experiments.training.trainer import check_trainer

        check_trainer(config)
    unused_keys.warn_of_unused(cfg, config, readers, dry_runs)
    return dry_runs


def _learned(dry_runs: dict[str, DryRun]) -> list[str]:
    return [name for name, dry_run in dry_runs.items() if dry_run.spec.learned]


def _check_ranks_agree(dry_runs: dict[str, DryRun], config: RunConfig) -> None:
    if current_ranks().size == 1:
        return
    weights = {}
    for name, dry_run in dry_runs.items():
        if dry_run.spec.state:
            weights[name] = fingerprint(dry_run.spec.state)
    check_agreement(identity(config) | {"systems": list(dry_runs), "weights": weights})


@contextlib.contextmanager
def _opened(
    path: Path, dry_runs: dict[str, DryRun], config: RunConfig, arguments: list[str]
) -> Iterator[RunFolder]:
    """The run's folder. Only rank 0 touches it; each other rank works in a temporary copy."""
    ranks = current_ranks()
    if ranks.rank == 0:
        yield _open_on_first_rank(path, dry_runs, config, arguments)
        return
    files_or_error: dict[str, bytes] | str = ranks.first({})
    if isinstance(files_or_error, str):
        raise ValueError(f"on rank 0, {files_or_error}")
    with tempfile.TemporaryDirectory(prefix="torchicc-", ignore_cleanup_errors=True) as copy:
        for name, content in files_or_error.items():
            with atomic(Path(copy, name)) as partial:
                partial.write_bytes(content)
        yield RunFolder(Path(copy), config, arguments)


def _open_on_first_rank(
    path: Path, dry_runs: dict[str, DryRun], config: RunConfig, arguments: list[str]
) -> RunFolder:
    """Open the folder, and send the other ranks its files or the reason why it was refused."""
    ranks = current_ranks()
    try:
        folder = RunFolder(path, config, arguments)
        folder.train_on(ranks.size, _learned(dry_runs))
    except (ValueError, OSError) as error:
        ranks.first(str(error))
        raise
    verb = "Resuming" if folder.resumed else "Writing to"
    if ranks.size == 1:
        log.info("%s %s", verb, folder.path)
    else:
        log.info("%s %s, for %d ranks", verb, folder.path, ranks.size)
        ranks.first(folder.files_to_resume())
    return folder


def _complete(run: CheckedRun) -> dict[str, LinkModule]:
    """Do what is left of the run, and return its links."""
    dry_runs, config, folder, warnings, prior_remarks = run
    tune_all(dry_runs.values(), config, folder)
    systems: dict[str, SystemSpec] = {}  # each with its best candidate alone
    links: dict[str, LinkModule] = {}
    for name, dry_run in dry_runs.items():
        systems[name], links[name] = select(dry_run, config, folder)
        lender = dry_run.spec.weights_from
        if lender is not None:
            links[name].load_state_dict(links[lender].state_dict(), strict=False)
    folder.describe(links, {name: system.describe(config.link) for name, system in systems.items()})

    points = _simulate_curves(run, links)
    roles = {name: _role(system, systems) for name, system in systems.items()}
    verdict = None
    if config.targets:
        verdict = decide(links, roles, points, config)

    remarks = list(diagnostics.on_ranges(dry_runs, links, points, config, folder.choices))
    remarks += prior_remarks
    remarks += diagnostics.on_choices(dry_runs, folder.choices)
    if verdict is not None:
        remarks += diagnostics.on_verdict(verdict)
    remarks += diagnostics.on_losses(points, roles, verdict)
    remarks += diagnostics.on_floors(points, roles, links)
    if current_ranks().rank > 0:
        return links

    featured = [name for name, system in systems.items() if system.featured]
    report.write_plots(folder, points, config.title, featured)
    trained = {name: links[name] for name in _learned(dry_runs)}
    untrained = {name: build_link(systems[name], config) for name in trained}
    report.write_constellations(folder.path, untrained, trained)
    report.write_maps(folder.path, trained, points)
    report.write_boards(folder.path, points, config)
    folder.finish(verdict, remarks)
    print(report.summary(folder, points, trained, warnings))
    return links


def _simulate_curves(run: CheckedRun, links: dict[str, LinkModule]) -> list[Point]:
    """The points of `results.csv`, on test draws."""
    evaluation = run.config.evaluation
    snr_db = evaluation.snr_db
    if isinstance(snr_db, str):  # auto
        snr_db = curve_range(run.dry_runs, links, run.config)
    points = simulate(
        links,
        snr_db,
        seed=run.config.seed,
        min_errors=evaluation.min_errors,
        min_blocks=evaluation.min_blocks,
        max_blocks=evaluation.max_blocks,
        batch_size=evaluation.batch_size,
        sampling=evaluation.sampling,
        stop_below=evaluation.stop_below,
        progress=run.config.progress,
        finished=run.folder.points,
        on_point=run.folder.keep,
    )
    run.folder.keep(points)
    return points


def _role(system: SystemSpec, systems: dict[str, SystemSpec]) -> Role:
    """Weights from a checkpoint, or from a learned system, count as learned."""
    if system.bound:
        return "bound"
    if system.learned or system.state is not None:
        return "learned"
    if system.weights_from and _role(systems[system.weights_from], systems) == "learned":
        return "learned"
    return "fixed"
