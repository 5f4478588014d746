"""`torchicc-compare`: finding runs, and reading from their settings what each one simulated."""

import argparse
import datetime
import logging
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torchicc._core.checks import check_number
from torchicc.experiments.config.tree import Config, leaves
from torchicc.experiments.systems.spec import System, declared
from torchicc.results import Point, Published, read_published, read_results
from torchicc.results.comparison.curves import INDEX, Comparison, DescribedRun
from torchicc.results.comparison.sweeps import SweepPlot
from torchicc.results.merging import Identity, Run
from torchicc.results.points import format_table
from torchicc.results.published import AXES
from torchicc.results.records import read_record, recorded_points
from torchicc.results.style import WIDTHS

log = logging.getLogger(__name__)

# Settings that decide how much is simulated and how fast, but never what.
_EFFORT = (
    "action",
    "backend",
    "checkpoint",  # its effect is in the digest of the weights
    "checkpointing",
    "compile",
    "evaluation.",
    "only",
    "progress",
    "threads",
    "title",
    "trainer.num_nodes",
    "training.log_every",
    "training.save_every",
)


def find_runs(paths: Sequence[Path]) -> list[Run]:
    """The runs in these run folders, folders of runs and results files."""
    return [run for path in paths for run in _find(path)]


def _find(path: Path) -> Iterator[Run]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file():
        yield _read_run(path.parent) if path.name == "run.json" else _read_file(path)
    elif records := sorted(path.rglob("run.json"), key=_natural):
        for job in sorted(path.rglob(".hydra"), key=_natural):
            if not (job.parent / "run.json").exists():
                log.warning("Leaving out %s, which failed or has not started", job.parent)
        yield from (_read_run(record.parent) for record in records)
    elif tables := sorted(path.rglob("results.csv"), key=_natural):
        yield from map(_read_file, tables)
    else:
        raise FileNotFoundError(f"{path} holds no run.json and no results.csv")


def _natural(path: Path) -> str:
    """A key by which job 10 follows job 9."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))


def _read_file(path: Path) -> Run:
    """A results file stands for the run beside it, unless it has been edited."""
    try:
        points = read_results(path)
    except ValueError as error:
        if "must be a CSV file with the columns" not in str(error):
            raise
        raise ValueError(f"{error}; give a curve without counts as --published") from None
    if path.with_name("run.json").exists():
        run = _read_run(path.parent)
        if len(points) == len(run.points) and all(map(_same, points, run.points)):
            return run
    name = path.parent if path.name == "results.csv" and path.parent.name else path
    return Run(path, points, {p.system: Identity(p.system, file=str(name)) for p in points})


def _same(a: Point, b: Point) -> bool:
    rows = ((p.system, p.metric, f"{p.snr_db:g}", p.errors, p.blocks) for p in (a, b))
    return len(set(rows)) == 1 and math.isclose(a.value, b.value, rel_tol=0.01)


def _read_run(folder: Path) -> Run:
    record = read_record(folder)
    if not record.get("complete", True):
        log.warning("%s is unfinished; its finished points are used", folder)
    try:
        return _interpret(folder, record)
    except (LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{folder / 'run.json'} is damaged: {error!r}") from error
    except ValueError as error:
        raise ValueError(f"{folder / 'run.json'}: {error}") from error


def _interpret(folder: Path, record: dict[str, Any]) -> Run:
    config, entries = record["config"], record["systems"]
    labels = {
        name: entry["label"]
        for name, entry in config["systems"].items()
        if entry and entry.get("label") is not None
    }
    ignored = {"seed", *(f"systems.{name}.label" for name in config["systems"])}
    flat = {key: value for key, value in leaves(config) if key not in ignored}
    effort = {key: value for key, value in flat.items() if _is_effort(key)}
    settings = {key: value for key, value in flat.items() if key not in effort}
    systems = declared(config)
    sweeps = (parent for parent in folder.resolve().parents if (parent / "multirun.yaml").exists())
    return DescribedRun(
        folder,
        recorded_points(record),
        {name: _identity(name, record) for name in entries},
        seed=record["seed"],
        title=str(config["title"]),
        shared=_link(config, config["link"]),
        settings=settings,
        effort=effort,
        origins={name: _origin(name, systems, settings, record) for name in entries},
        thresholds={name: entry["threshold_db"] for name, entry in entries.items()},
        sweep=next(sweeps, None),
        labels=labels,
        offsets={
            name: check_number("ebn0_offset_db", entry["ebn0_offset_db"])
            for name, entry in entries.items()
            if entry.get("ebn0_offset_db") is not None
        },
    )


def _is_effort(key: str) -> bool:
    return key in _EFFORT or key.partition(".")[0] + "." in _EFFORT


def _link(config: Config, description: Config) -> dict[str, Any]:
    return {"experiment": config["name"]} | dict(leaves(description, "link"))


def _identity(name: str, record: dict[str, Any]) -> Identity:
    entry, chosen = record["systems"][name], record["choices"].get(name, {"settings": {}})
    return Identity(
        name,
        _link(record["config"], entry["link"]),
        entry["weights"],
        entry["snr_axis"],
        record["versions"]["torchicc"],
        "",
        tuple(f"link.{key}" for key in chosen["settings"]),
        record["channel_file"] or "",
    )


def _origin(
    name: str, systems: dict[str, System], settings: Config, record: dict[str, Any]
) -> dict[str, Any]:
    """How a learned system, or one that borrows its weights, came by them."""
    while source := systems[name].weights_from:
        name = source
    if not systems[name].learned:
        return {}
    if name not in record["choices"]:
        return {"checkpoint": record["config"]["checkpoint"]}
    training = {k: v for k, v in settings.items() if k.startswith(("training.", "trainer."))}
    return training | {"training_ranks": record.get("training_ranks", 1), "seed": record["seed"]}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchicc-compare",
        description="Gather runs into one table and one plot per metric, labelled by what differs. "
        "Runs of one system with different seeds are merged by their raw counts.",
    )
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="PATH", help="run folder, sweep folder or CSV file")
    add("-o", "--out", type=Path, metavar="FOLDER", help="default: outputs/compare/DATE_TIME")
    add("--only", nargs="+", default=[], metavar="SYSTEM", help="the systems to show")
    add("--title", default="", help="the title of the plots")
    add("--front", type=float, metavar="SNR_DB", help="also draw one metric against another here")
    add("--x", metavar="METRIC", default="mse", help="the front's horizontal metric (mse)")
    add("--y", metavar="METRIC", default="ber", help="the front's vertical metric (ber)")
    add("--along", metavar="KEY", help="what varies along its lines (training.function_weight)")
    add("--against", metavar="KEY", help="also draw against this swept setting")
    add("--at", type=float, metavar="SNR_DB", help="with --against: each metric at this SNR")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--target", metavar="METRIC=LEVEL", help="with --against: the SNR it needs", **several)
    add("--label", metavar="NAME=TEXT", help="a legend's text, with TeX between $", **several)
    add("--width", choices=WIDTHS, help="the size and fonts of an IEEE column or page")
    add("--ebn0", action="store_true", help="plot against Eb/N0 per antenna, with code and pilots")
    add("--rate", metavar="NAME=BITS", help="for --ebn0, if a run records no rate", **several)
    add("--published", type=Path, metavar="FILE", help="two columns, or AFF3CT's table", **several)
    add("--published-metric", metavar="METRIC", help="what a file without a header holds")
    add("--published-axis", choices=AXES, help="the axis of a file without a header")
    return parser


def _check_options(parser: argparse.ArgumentParser, given: argparse.Namespace) -> None:
    """Refuse an option that would have no effect."""
    at, front = given.at is not None, given.front is not None
    for fault, message in (
        (
            not front and (given.along or (given.x, given.y) != ("mse", "ber")),
            "--x, --y and --along need --front SNR_DB",
        ),
        (given.against and not (at or given.target), "--against needs --at or --target"),
        (not given.against and (at or given.target), "--at and --target need --against KEY"),
        (given.ebn0 and (at or front), "--at and --front take one SNR; run them without --ebn0"),
        (given.rate and not given.ebn0, "--rate needs --ebn0"),
        (
            (given.published_metric or given.published_axis) and not given.published,
            "--published-metric and --published-axis need --published FILE",
        ),
    ):
        if fault:
            parser.error(message)


def _pairs(option: str, words: Sequence[str]) -> dict[str, str]:
    """NAME=VALUE, where a curve's name may hold settings in brackets."""
    found = {}
    for word in words:
        if not (match := re.fullmatch(r"((?:[^=(]|\([^)]*\))+)=(.*)", word, re.DOTALL)):
            raise ValueError(f"{option} takes NAME=VALUE, got {word!r}")
        found[match[1]] = match[2]
    return found


def _numbers(option: str, words: Sequence[str]) -> dict[str, float]:
    pairs = _pairs(option, words)
    try:
        ratios = {name: text.partition("/") for name, text in pairs.items()}
        return {name: float(a) / float(b if bar else 1) for name, (a, bar, b) in ratios.items()}
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{option} takes NAME=NUMBER, got {' '.join(words)!r}") from None


def _published(
    given: argparse.Namespace, runs: Sequence[Run]
) -> tuple[list[Published], dict[str, str]]:
    """The published curves, and all labels. A published curve's label goes by its file's name."""
    taken = {name for run in runs for name in run.systems}
    curves: list[Published] = []
    labels = _pairs("--label", given.label)
    for path in given.published:
        found = read_published(path, metric=given.published_metric, axis=given.published_axis)
        names = found[0].name, path.name, str(path)
        taken.add(name := next((name for name in names if name not in taken), names[-1]))
        for key in {str(path), path.name} & labels.keys():
            labels[name] = labels.pop(key)
        curves += [curve._replace(name=name) for curve in found]
    return curves, labels


def _compare(given: argparse.Namespace, folder: Path) -> list[str]:
    """Write the files, and return what is to be printed."""
    runs = find_runs(given.paths)
    _check_out(folder, runs)
    published, labels = _published(given, runs)
    comparison = Comparison(
        runs,
        given.only,
        given.title,
        labels=labels,
        width=given.width,
        ebn0=given.ebn0,
        rates=_numbers("--rate", given.rate),
        published=published,
    )
    lines, front = [format_table(comparison.points), *comparison.notes()], None
    if given.front is not None:
        front = comparison.front(given.x, given.y, given.front, given.along)
    if given.against:
        against = SweepPlot(comparison, given.against)
        trends = [] if given.at is None else against.at(given.at)
        if given.target:
            trends.append(against.required(_numbers("--target", given.target)))
            lines.append(against.format(trends[-1]))
        for trend in trends:
            against.write(folder, trend)
    if front:
        comparison.write_front(folder, front)
    comparison.write(folder)
    return lines


def _check_out(folder: Path, runs: Sequence[Run]) -> None:
    table = folder / "results.csv"
    foreign = (folder / "run.json").exists() or (table.exists() and not (folder / INDEX).exists())
    if foreign or any(run.path.resolve() == table.resolve() for run in runs):
        raise ValueError(f"{folder} holds results that would be overwritten; choose another --out")


def compare_command(arguments: Sequence[str] | None = None) -> None:
    """Compare runs. Bad input ends it with one line, before anything is written."""
    parser = _parser()
    given = parser.parse_args(arguments)
    _check_options(parser, given)
    folder = given.out or Path(f"outputs/compare/{datetime.datetime.now():%Y-%m-%d_%H-%M-%S_%f}")
    try:
        earlier = _files(folder)
        lines = _compare(given, folder)
    except (ValueError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"error: {error}")
    files = _files(folder)
    written, kept = (
        sorted(name for name, _ in part) for part in (files - earlier, files & earlier)
    )
    print(*lines, f"\nFiles in {folder.resolve()}:\n  {' '.join(written)}", sep="\n")
    if kept:
        print(f"Already there, and not from this comparison:\n  {' '.join(kept)}")


def _files(folder: Path) -> set[tuple[str, int]]:
    """Each file's name, and when it was written."""
    return {(path.name, path.stat().st_mtime_ns) for path in folder.glob("*") if path.is_file()}
