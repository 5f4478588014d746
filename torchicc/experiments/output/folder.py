"""A run's folder, whose `run.json` lets the run be replayed, resumed and merged."""

import dataclasses
import hashlib
import json
import os
import platform
import shlex
import shutil
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

import torchicc
from torchicc._io.files import atomic
from torchicc.experiments.config.overrides import path_override
from torchicc.experiments.config.schema import with_later_keys
from torchicc.experiments.config.tree import Config, differences, leaves
from torchicc.experiments.systems.building import canonical
from torchicc.results import Point, ebn0_offset, write_results
from torchicc.results.records import FORMAT_VERSION, read_record, recorded_points

_NO_EFFECT = ("progress", "threads", "checkpointing", "training.save_every", "trainer.num_nodes")


def fingerprint(weights: Mapping[str, torch.Tensor]) -> str:
    """A digest of a link's weights. Only runs with equal weights simulate the same system."""
    digest = hashlib.sha256()
    for key, value in sorted(weights.items()):
        digest.update(key.encode() + value.cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()[:16]


def _energy(link: Any) -> dict[str, float]:
    """The rate, and Eb/N0 minus SNR, of a link that has them."""
    try:
        return {"ebn0_offset_db": ebn0_offset(link), "rate": float(link.rate)}
    except (ValueError, TypeError):
        return {}


def _file_digest(path: str | None) -> str | None:
    """A digest of a file's size and of its first and last 16 MiB."""
    if path is None:
        return None
    with Path(path).expanduser().open("rb") as file:
        head = file.read(2**24)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 2**24))
        return hashlib.sha256(head + file.read() + str(size).encode()).hexdigest()[:16]


def identity(config: Config) -> Config:
    """What decides a run's results, apart from its checkpoints."""
    return {key: value for key, value in leaves(config) if key not in _NO_EFFECT} | {
        "the digest of channel.path": _file_digest(config["channel"].get("path")),
        "the version of torchicc": torchicc.__version__,
        "the version of torch": torch.__version__.partition("+")[0],
    }


class RunFolder:
    """The files of one run. A folder that holds the same run is resumed, and another refused."""

    def __init__(self, path: Path, config: Config, overrides: Sequence[str] = ()) -> None:
        self.path, self.snapshots = path, path / "snapshots"
        self.record: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "seed": config["seed"],
            "command": shlex.join([f"torchicc-{config['action']}", *overrides]),
            "versions": {"python": platform.python_version(), "torchicc": torchicc.__version__}
            | {
                name: metadata.version(name)
                for name in ("torch", "numpy", "numba", "lightning", "hydra-core")
            },
            "threads": torch.get_num_threads(),
            "channel_file": _file_digest(config["channel"].get("path")),
            "complete": False,
            "config": config,
            "choices": {},
            "systems": {},
            "points": [],
        }
        self.resumed = (path / "run.json").exists()
        if self.resumed:
            earlier = read_record(path)
            for key, (old, new) in differences(with_later_keys(earlier["config"]), config).items():
                if key not in _NO_EFFECT and not key.endswith(".bound"):  # it changes no point
                    raise ValueError(
                        f"{path} holds a run with {key}={old}, not {new}; "
                        "repeat its settings to resume it, or choose another hydra.run.dir"
                    )
            if earlier["channel_file"] != self.record["channel_file"]:
                raise ValueError(f"channel.path has changed since the run in {path} began")
            if (release := earlier["versions"]["torchicc"]) != torchicc.__version__:
                raise ValueError(f"{path} holds a run of torchicc {release}; resume it with that")
            self.record = earlier | {"format_version": FORMAT_VERSION}
        elif (path / "results.csv").exists():
            raise ValueError(f"{path} already holds a results.csv; choose another hydra.run.dir")
        with atomic(path / "config.yaml") as partial:
            partial.write_text(OmegaConf.to_yaml(config), encoding="utf-8")
        self._write()

    @property
    def resume_command(self) -> str:
        """The command line that goes on with this run."""
        folder = shlex.quote(path_override("hydra.run.dir", str(self.path)))
        return f"{self.record['command']} {folder}"

    @property
    def choices(self) -> dict[str, Any]:
        """For each tuned or trained system, the candidate that won and all their objectives."""
        return self.record["choices"]

    @property
    def points(self) -> list[Point]:
        """The finished points."""
        return recorded_points(self.record)

    def train_on(self, ranks: int, learned: Iterable[str]) -> None:
        """Record the number of ranks, which may not change while the `learned` are trained."""
        trained = [name in self.choices for name in learned]
        if all(trained):
            return
        begun = any(trained) or any(self.snapshots.glob("*.ckpt"))
        if begun and (earlier := self.record.get("training_ranks", 1)) != ranks:
            raise ValueError(
                f"the training in {self.path} began on {earlier} rank{'s' * (earlier != 1)}, each "
                f"with draws of its own; resume it on as many, not on {ranks}"
            )
        self.record["training_ranks"] = ranks
        self._write()

    def files_to_resume(self) -> dict[str, bytes]:
        """All that another folder needs to go on from here, by relative path."""
        weights = [path for path in self.path.glob("*.pt") if path.stem in self.choices]
        paths = [self.path / "run.json", *weights, *self.snapshots.glob("*.ckpt")]
        return {path.relative_to(self.path).as_posix(): path.read_bytes() for path in paths}

    def candidate(self, system: str) -> int:
        """The candidate of `system` that won, or its only one."""
        return self.choices[system]["candidate"] if system in self.choices else 0

    def choose(self, system: str, choice: Mapping[str, Any]) -> None:
        """Record which candidate of `system` won."""
        self.choices[system] = choice
        self._write()

    def describe(self, links: Mapping[str, Any], descriptions: Mapping[str, Config]) -> None:
        """Record what identifies each system, and refuse to go on with another one."""
        for name, link in links.items():
            entry = {
                "link": canonical(descriptions[name]),
                "snr_axis": link.snr_axis,
                "threshold_db": getattr(link, "threshold_db", None),
                "weights": fingerprint(link.state_dict()),
                **_energy(link),
            }
            if self.record["systems"].setdefault(name, entry)["weights"] != entry["weights"]:
                raise ValueError(f"{self.path} holds points of {name} with other weights")
        self._write()

    def keep(self, points: list[Point]) -> None:
        """Save the points so far."""
        self.record["points"] = [
            {"system": p.system, "snr_db": p.snr_db, "metric": p.metric}
            | dataclasses.asdict(p.tally)
            for p in points
            if p.tally is not None
        ]
        self._write()
        write_results(self.path / "results.csv", points)

    def finish(self, verdict: Mapping[str, Any] | None, remarks: Sequence[str]) -> None:
        """Mark the run complete, and drop what only served to resume it."""
        self.record |= {"complete": True, "verdict": verdict, "remarks": list(remarks)}
        self._write()
        shutil.rmtree(self.snapshots, ignore_errors=True)

    def _write(self) -> None:
        with atomic(self.path / "run.json") as partial:
            partial.write_text(json.dumps(self.record, indent=1) + "\n", encoding="utf-8")
