"""A run's folder, whose `run.json` lets the run be replayed, resumed and merged."""

import dataclasses
import hashlib
import json
import os
import platform
import shutil
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import torch
from omegaconf import OmegaConf

import torchicc
from torchicc._io.files import atomic, file_name
from torchicc.experiments.config.overrides import path_override, shell_word
from torchicc.experiments.config.schema import RunConfig, describe_key, with_defaults
from torchicc.experiments.config.tree import Config, differences, leaves
from torchicc.experiments.systems.building import LinkModule, canonical
from torchicc.experiments.tuning.required_snr import Verdict
from torchicc.results import Point, ebn0_offset, write_results
from torchicc.results.records import FORMAT_VERSION, read_record, recorded_points

_LIBRARIES = ("torch", "numpy", "numba", "lightning", "hydra-core")


class Choice(TypedDict, total=False):
    """Which candidate of a system won. Tuning and training each fill in their own keys."""

    candidate: int
    settings: Config
    """The winner's, by dotted key."""
    objectives: list[float]
    """The validation score of each candidate."""
    # Of tuning:
    tied: bool
    refined: dict[str, float]
    # Of training:
    start_from: str | None
    snr_db: list[float] | None
    kept_step: int
    steps: int
    skipped_steps: int


class SystemRecord(TypedDict):
    """What identifies a simulated system."""

    link: Config
    snr_axis: str
    threshold_db: float | None
    weights: str
    ebn0_offset_db: NotRequired[float]
    rate: NotRequired[float]


class RunRecord(TypedDict):
    """The content of `run.json`."""

    format_version: int
    seed: int
    command: str
    versions: dict[str, str]
    threads: int
    channel_file: str | None
    complete: bool
    config: Config
    choices: dict[str, Choice]
    systems: dict[str, SystemRecord]
    points: list[dict[str, object]]
    training_ranks: NotRequired[int]
    verdict: NotRequired[Verdict | None]
    remarks: NotRequired[list[str]]


def fingerprint(weights: Mapping[str, torch.Tensor]) -> str:
    """A digest of a link's weights. Only runs with equal weights simulate the same system."""
    digest = hashlib.sha256()
    for key, value in sorted(weights.items()):
        digest.update(key.encode() + value.cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()[:16]


def _system_record(link: LinkModule, description: Config) -> SystemRecord:
    record = SystemRecord(
        link=canonical(description),
        snr_axis=link.snr_axis,
        threshold_db=getattr(link, "threshold_db", None),
        weights=fingerprint(link.state_dict()),
    )
    try:
        offset_db = ebn0_offset(link)
        rate = float(cast(float, link.rate))
    except (ValueError, TypeError):  # the link has no rate
        return record
    record["ebn0_offset_db"] = offset_db
    record["rate"] = rate
    return record


def _file_digest(path: str | None) -> str | None:
    """A digest of a file's size and of its first and last 16 MiB."""
    if path is None:
        return None
    with Path(path).expanduser().open("rb") as file:
        head = file.read(2**24)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 2**24))
        return hashlib.sha256(head + file.read() + str(size).encode()).hexdigest()[:16]


def identity(config: RunConfig) -> Config:
    """What decides a run's results, apart from its checkpoints. Its ranks must agree on this."""
    facts = {}
    for key, value in leaves(config.as_dict()):
        effects = describe_key(key)
        if effects.affects_resume or effects.same_on_ranks:
            facts[key] = value
    facts["the digest of channel.path"] = _file_digest(config.channel.get("path"))
    facts["the version of torchicc"] = torchicc.__version__
    facts["the version of torch"] = torch.__version__.partition("+")[0]
    return facts


def _new_record(config: RunConfig, arguments: Sequence[str]) -> RunRecord:
    versions = {"python": platform.python_version(), "torchicc": torchicc.__version__}
    for library in _LIBRARIES:
        versions[library] = metadata.version(library)
    return RunRecord(
        format_version=FORMAT_VERSION,
        seed=config.seed,
        command=" ".join(map(shell_word, [f"torchicc-{config.action}", *arguments])),
        versions=versions,
        threads=torch.get_num_threads(),
        channel_file=_file_digest(config.channel.get("path")),
        complete=False,
        config=config.as_dict(),
        choices={},
        systems={},
        points=[],
    )


def _added_systems(earlier: RunRecord, record: RunRecord) -> Config:
    """Those that the `earlier` run lacks. They may join it, since they change no other's points."""
    known = earlier["config"]["systems"]
    return {name: entry for name, entry in record["config"]["systems"].items() if name not in known}


def _check_same_run(path: Path, earlier: RunRecord, record: RunRecord) -> None:
    """Refuse to resume the `earlier` run in `path` as the one that `record` describes."""
    settings = with_defaults(earlier["config"])
    settings["systems"] = settings["systems"] | _added_systems(earlier, record)
    changes = differences(settings, record["config"])
    for key, (old, new) in changes.items():
        if describe_key(key).affects_resume:
            raise ValueError(
                f"{path} holds a run with {key}={old}, not {new}; "
                "repeat its settings to resume it, or choose another hydra.run.dir"
            )
    if earlier["channel_file"] != record["channel_file"]:
        raise ValueError(f"channel.path has changed since the run in {path} began")
    release = earlier["versions"]["torchicc"]
    if release != torchicc.__version__:
        raise ValueError(f"{path} holds a run of torchicc {release}; resume it with that")


class RunFolder:
    """The files of one run. A folder that holds the same run is resumed, and another refused."""

    def __init__(self, path: Path, config: RunConfig, arguments: Sequence[str] = ()) -> None:
        self.path = path
        self.snapshots = path / "snapshots"
        self.record = _new_record(config, arguments)
        self.resumed = (path / "run.json").exists()
        if self.resumed:
            earlier = cast(RunRecord, read_record(path))
            _check_same_run(path, earlier, self.record)
            added = _added_systems(earlier, self.record)
            if added:  # the earlier command may lack them, and could then not resume the run
                earlier["config"]["systems"] |= added
                earlier["command"] = self.record["command"]
                earlier["complete"] = False
            self.record = earlier
            self.record["format_version"] = FORMAT_VERSION
        elif (path / "results.csv").exists():
            raise ValueError(f"{path} already holds a results.csv; choose another hydra.run.dir")
        with atomic(path / "config.yaml") as partial:
            partial.write_text(OmegaConf.to_yaml(config.as_dict()), encoding="utf-8")
        self._write()

    @property
    def resume_command(self) -> str:
        """The command line that goes on with this run."""
        folder = shell_word(path_override("hydra.run.dir", str(self.path)))
        return f"{self.record['command']} {folder}"

    @property
    def choices(self) -> dict[str, Choice]:
        """For each tuned or trained system, the candidate that won and all their objectives."""
        return self.record["choices"]

    @property
    def points(self) -> list[Point]:
        """The finished points."""
        return recorded_points(dict(self.record))

    def weights_of(self, system: str) -> Path:
        """The checkpoint of a learned system."""
        return self._file_of(system, self.path, ".pt")

    def snapshot_of(self, system: str, start: int) -> Path:
        """The state of a system's training from one of its starts."""
        return self._file_of(system, self.snapshots, f"_{start}.ckpt")

    def _file_of(self, system: str, folder: Path, ending: str) -> Path:
        """A file that lies in `folder` under the system's very name is kept, however odd that."""
        if folder.is_dir() and system + ending in os.listdir(folder):
            return folder / (system + ending)
        return folder / (file_name(system, self.record["config"]["systems"]) + ending)

    def train_on(self, ranks: int, learned: Iterable[str]) -> None:
        """Record the number of ranks, which may not change while the `learned` are trained."""
        trained = [name in self.choices for name in learned]
        if all(trained):
            return
        begun = any(trained) or any(self.snapshots.glob("*.ckpt"))
        earlier = self.record.get("training_ranks", 1)
        if begun and earlier != ranks:
            noun = "rank" if earlier == 1 else "ranks"
            raise ValueError(
                f"the training in {self.path} began on {earlier} {noun}, each "
                f"with draws of its own; resume it on as many, not on {ranks}"
            )
        self.record["training_ranks"] = ranks
        self._write()

    def files_to_resume(self) -> dict[str, bytes]:
        """All that another folder needs to go on from here, by relative path."""
        weights = [path for path in map(self.weights_of, self.choices) if path.exists()]
        paths = [self.path / "run.json", *weights, *self.snapshots.glob("*.ckpt")]
        return {path.relative_to(self.path).as_posix(): path.read_bytes() for path in paths}

    def choose(self, system: str, choice: Choice) -> None:
        """Record which candidate of `system` won."""
        self.choices[system] = choice
        self._write()

    def describe(self, links: Mapping[str, LinkModule], descriptions: Mapping[str, Config]) -> None:
        """Record what identifies each system, and refuse to go on with another one."""
        for name, link in links.items():
            system = _system_record(link, descriptions[name])
            recorded = self.record["systems"].setdefault(name, system)
            if recorded["weights"] != system["weights"]:
                raise ValueError(f"{self.path} holds points of {name} with other weights")
        self._write()

    def keep(self, points: list[Point]) -> None:
        """Save the points so far."""
        entries = []
        for point in points:
            if point.tally is not None:
                place = {"system": point.system, "snr_db": point.snr_db, "metric": point.metric}
                entries.append(place | dataclasses.asdict(point.tally))
        self.record["points"] = entries
        self._write()
        write_results(self.path / "results.csv", points)

    def finish(self, verdict: Verdict | None, remarks: Sequence[str]) -> None:
        """Mark the run complete, and drop what only served to resume it."""
        self.record["complete"] = True
        self.record["verdict"] = verdict
        self.record["remarks"] = list(remarks)
        self._write()
        shutil.rmtree(self.snapshots, ignore_errors=True)

    def _write(self) -> None:
        with atomic(self.path / "run.json") as partial:
            partial.write_text(json.dumps(self.record, indent=1) + "\n", encoding="utf-8")
