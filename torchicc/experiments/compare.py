"""`torchicc-compare`: finding runs, and reading from their settings what each one simulated."""

import argparse
import datetime
import functools
import logging
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import torchicc
from torchicc._core.allowance import within_allowance
from torchicc._core.checks import check_number
from torchicc._core.spelling import closest, did_you_mean
from torchicc._io.files import despite_open_files
from torchicc._io.spreadsheets import MissingColumnsError
from torchicc.experiments.config.schema import default_values, describe_key
from torchicc.experiments.config.tree import Config, leaves
from torchicc.experiments.output.folder import RunRecord
from torchicc.experiments.runtime.process import any_text_printable
from torchicc.experiments.systems.spec import SystemSpec, declared
from torchicc.results import Point, Published, read_published, read_results
from torchicc.results.comparison.curves import INDEX, Comparison, DescribedRun
from torchicc.results.comparison.sweeps import SweepPlot
from torchicc.results.merging import Identity, Run
from torchicc.results.points import format_table
from torchicc.results.published import AXES
from torchicc.results.records import read_record, recorded_points
from torchicc.results.style import WIDTHS

log = logging.getLogger(__name__)


def find_runs(paths: Sequence[Path]) -> list[Run]:
    """The runs in these run folders, folders of runs and results files."""
    return [run for path in paths for run in _find(path)]


def _find(path: Path) -> Iterator[Run]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file():
        if path.name == "run.json":
            yield _read_run(path.parent)
        else:
            yield _read_file(path)
        return
    records = sorted(path.rglob("run.json"), key=_natural)
    if records:
        for job in sorted(path.rglob(".hydra"), key=_natural):
            if not (job.parent / "run.json").exists():
                log.warning("Leaving out %s, which failed or has not started", job.parent)
        for record in records:
            yield _read_run(record.parent)
        return
    tables = sorted(path.rglob("results.csv"), key=_natural)
    if not tables:
        raise FileNotFoundError(f"{path} holds no run.json and no results.csv")
    for table in tables:
        yield _read_file(table)


def _natural(path: Path) -> str:
    """A key by which job 10 follows job 9."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))


def _read_file(path: Path) -> Run:
    """A results file stands for the run beside it, unless it has been edited."""
    try:
        points = read_results(path)
    except MissingColumnsError as error:
        raise ValueError(f"{error}; give a curve without counts as --published") from None
    if path.with_name("run.json").exists():
        run = _read_run(path.parent)
        if len(points) == len(run.points) and all(map(_same, points, run.points)):
            return run
    name = path
    if path.name == "results.csv" and path.parent.name:
        name = path.parent
    return Run(path, points, {p.system: Identity(p.system, file=str(name)) for p in points})


def _same(a: Point, b: Point) -> bool:
    """Whether two points agree, up to the rounding of a spreadsheet."""
    same_curve = a.system == b.system and a.metric == b.metric
    same_snr = f"{a.snr_db:g}" == f"{b.snr_db:g}"
    same_counts = a.errors == b.errors and a.blocks == b.blocks
    return same_curve and same_snr and same_counts and math.isclose(a.value, b.value, rel_tol=0.01)


def _read_run(folder: Path) -> Run:
    record = read_record(folder)
    if not record.get("complete", True):
        log.warning("%s is unfinished; its finished points are used", folder)
    try:
        size = (folder / "run.json").stat().st_size
        return within_allowance(lambda: _interpret(folder, cast(RunRecord, record)), size)
    except (LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{folder / 'run.json'} is damaged: {error!r}") from error
    except ValueError as error:
        raise ValueError(f"{folder / 'run.json'}: {error}") from error


def _interpret(folder: Path, record: RunRecord) -> Run:
    config = record["config"]
    simulated = record["systems"]
    labels = {}
    for name, declaration in config["systems"].items():
        if declaration and declaration.get("label") is not None:
            labels[name] = declaration["label"]

    ignored = {"seed", *(f"systems.{name}.label" for name in config["systems"])}
    settings = {}
    effort = {}
    for key, value in leaves(config):
        if key in ignored:
            continue
        if describe_key(key).affects_merge:
            settings[key] = value
        else:
            effort[key] = value

    offsets = {}
    thresholds = {}
    for name, system in simulated.items():
        if system["threshold_db"] is not None:
            thresholds[name] = system["threshold_db"]
        if system.get("ebn0_offset_db") is not None:
            offsets[name] = check_number("ebn0_offset_db", system["ebn0_offset_db"])
    systems = declared(config["systems"])
    return DescribedRun(
        folder,
        recorded_points(dict(record)),
        {name: _identity(name, record) for name in simulated},
        seed=record["seed"],
        title=str(config["title"]),
        shared=_link_settings(config, config["link"]),
        settings=settings,
        effort=effort,
        origins={name: _origin(name, systems, settings, record) for name in simulated},
        thresholds=thresholds,
        sweep=_sweep_of(folder),
        labels=labels,
        offsets=offsets,
    )


def _sweep_of(folder: Path) -> Path | None:
    for parent in folder.resolve().parents:
        if (parent / "multirun.yaml").exists():
            return parent
    return None


def _link_settings(config: Config, description: Config) -> Config:
    return {"experiment": config["name"]} | dict(leaves(description, "link"))


def _evaluation_settings(config: Config) -> Config:
    """Those that affect merging. The keys of training show in the weights and in the link."""
    evaluation = default_values()["evaluation"] | config["evaluation"]
    settings = leaves(evaluation, "evaluation")
    return {key: value for key, value in settings if describe_key(key).affects_merge}


def _identity(name: str, record: RunRecord) -> Identity:
    system = record["systems"][name]
    tuned: tuple[str, ...] = ()
    if name in record["choices"]:
        tuned = tuple(f"link.{key}" for key in record["choices"][name]["settings"])
    return Identity(
        name,
        _link_settings(record["config"], system["link"]) | _evaluation_settings(record["config"]),
        system["weights"],
        system["snr_axis"],
        record["versions"]["torchicc"],
        "",
        tuned,
        record["channel_file"] or "",
    )


def _origin(
    name: str, systems: dict[str, SystemSpec], settings: Config, record: RunRecord
) -> Config:
    """How a learned system, or one that borrows its weights, came by them."""
    if name not in systems:  # a saved link that the run added
        return {"checkpoint": record["config"]["checkpoint"]}
    system = systems[name]
    while system.weights_from:
        system = systems[system.weights_from]
    if not system.learned:
        return {}
    if system.name not in record["choices"]:
        return {"checkpoint": record["config"]["checkpoint"]}
    origin = {}
    for key, value in settings.items():
        if key.startswith(("training.", "trainer.")):
            origin[key] = value
    origin["training_ranks"] = record.get("training_ranks", 1)
    origin["seed"] = record["seed"]
    return origin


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
    add_list = functools.partial(add, nargs="+", action="extend", default=[])
    add_list("--target", metavar="METRIC=LEVEL", help="with --against: the SNR it needs")
    add_list("--label", metavar="NAME=TEXT", help="a legend's text, with TeX between $")
    add("--width", choices=WIDTHS, help="the size and fonts of an IEEE column or page")
    add("--ebn0", action="store_true", help="plot against Eb/N0 per antenna, with code and pilots")
    add_list("--rate", metavar="NAME=BITS", help="for --ebn0, if a run records no rate")
    add_list("--published", type=Path, metavar="FILE", help="a table of someone else's curves")
    add_list("--published-columns", metavar="NAME", help="the curves to take, by name or number")
    add_list("--published-x", metavar="NAME", help="the column with the dB, by name or number")
    add("--published-metric", metavar="METRIC", help="the metric to take, or that of a bare table")
    add("--published-axis", choices=AXES, help="the axis to take, or that of a bare table")
    add("--version", action="version", version=f"torchicc {torchicc.__version__}")
    return parser


def _check_options(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    """Refuse an option that would have no effect."""
    has_at = options.at is not None
    has_front = options.front is not None
    shapes_front = options.along or options.x != "mse" or options.y != "ber"
    if shapes_front and not has_front:
        parser.error("--x, --y and --along need --front SNR_DB")
    if options.against and not (has_at or options.target):
        parser.error("--against needs --at or --target")
    if (has_at or options.target) and not options.against:
        parser.error("--at and --target need --against KEY")
    if options.ebn0 and (has_at or has_front):
        parser.error("--at and --front take one SNR; run them without --ebn0")
    if options.rate and not options.ebn0:
        parser.error("--rate needs --ebn0")
    if (options.published_columns or options.published_x) and not options.published:
        parser.error("--published-columns and --published-x need --published FILE")
    if (options.published_metric or options.published_axis) and not options.published:
        parser.error("--published-metric and --published-axis need --published FILE")


def _pairs(option: str, words: Sequence[str]) -> dict[str, str]:
    """NAME=VALUE, where a curve's name may hold settings in brackets."""
    pairs = {}
    for word in words:
        match = re.fullmatch(r"((?:[^=(]|\([^)]*\))+)=(.*)", word, re.DOTALL)
        if match is None:
            raise ValueError(f"{option} takes NAME=VALUE, got {word!r}")
        name, value = match.groups()
        pairs[name] = value
    return pairs


def _numbers(option: str, words: Sequence[str]) -> dict[str, float]:
    """NAME=NUMBER, where a number may be a fraction such as 1/2."""
    numbers = {}
    for name, text in _pairs(option, words).items():
        numerator, bar, denominator = text.partition("/")
        try:
            numbers[name] = float(numerator)
            if bar:
                numbers[name] /= float(denominator)
        except (ValueError, ZeroDivisionError):
            raise ValueError(f"{option} takes NAME=NUMBER, got {' '.join(words)!r}") from None
    return numbers


def _published(
    options: argparse.Namespace, runs: Sequence[Run]
) -> tuple[list[Published], dict[str, str]]:
    """The published curves, and all labels. A file's only curve is labelled by the file's name."""
    taken = {name for run in runs for name in run.systems}
    curves: list[Published] = []
    labels = _pairs("--label", options.label)
    for path in options.published:
        in_file = read_published(
            path,
            metric=options.published_metric,
            axis=options.published_axis,
            columns=options.published_columns or None,
            x=options.published_x or None,
        )
        names = {curve.name: curve.name for curve in in_file}
        for name in names:
            choices = [name, f"{path.stem}: {name}", f"{path}: {name}"]
            if len(names) == 1:
                choices = [name, path.name, str(path)]
            names[name] = next((choice for choice in choices if choice not in taken), choices[-1])
            taken.add(names[name])
        if len(names) == 1:
            for key in {str(path), path.name} & labels.keys():
                labels[names[in_file[0].name]] = labels.pop(key)
        curves += [curve._replace(name=names[curve.name]) for curve in in_file]
    return curves, labels


def _compare(options: argparse.Namespace, folder: Path) -> list[str]:
    """Write the files, and return what is to be printed."""
    runs = find_runs(options.paths)
    _check_out(folder, runs)
    published, labels = _published(options, runs)
    comparison = Comparison(
        runs,
        options.only,
        options.title,
        labels=labels,
        width=options.width,
        ebn0=options.ebn0,
        rates=_numbers("--rate", options.rate),
        published=published,
    )
    lines = [format_table(comparison.points), *comparison.notes()]
    front = None
    if options.front is not None:
        front = comparison.front(options.x, options.y, options.front, options.along)
    if options.against:
        against = SweepPlot(comparison, options.against)
        trends = []
        if options.at is not None:
            trends += against.at(options.at)
        if options.target:
            trends.append(against.required(_numbers("--target", options.target)))
            lines.append(against.format(trends[-1]))
        for trend in trends:
            against.write(folder, trend)
    if front:
        comparison.write_front(folder, front)
    comparison.write(folder)
    return lines


def _check_out(folder: Path, runs: Sequence[Run]) -> None:
    table = folder / "results.csv"
    is_run = (folder / "run.json").exists()
    has_foreign_table = table.exists() and not (folder / INDEX).exists()
    is_input = any(run.path.resolve() == table.resolve() for run in runs)
    if is_run or has_foreign_table or is_input:
        raise ValueError(f"{folder} holds results that would be overwritten; choose another --out")


@any_text_printable()
def compare_command(arguments: Sequence[str] | None = None) -> None:
    """Compare runs. Bad input ends it with one line, before anything is written."""
    parser = _parser()
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        meant = closest(unknown[0].partition("=")[0], parser._option_string_actions)
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{did_you_mean(meant)}")
    _check_options(parser, options)
    folder = options.out or Path(f"outputs/compare/{datetime.datetime.now():%Y-%m-%d_%H-%M-%S_%f}")
    try:
        earlier = _files(folder)
        with despite_open_files(lambda message: print(f"warning: {message}", file=sys.stderr)):
            lines = _compare(options, folder)
    except (ValueError, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"error: {error}")
    files = _files(folder)
    written = sorted(name for name, _ in files - earlier)
    kept = sorted(name for name, _ in files & earlier)
    print(*lines, f"\nFiles in {folder.resolve()}:\n  {' '.join(written)}", sep="\n")
    if kept:
        print(f"Already there, and not from this comparison:\n  {' '.join(kept)}")


def _files(folder: Path) -> set[tuple[str, int]]:
    """Each file's name, and when it was written."""
    return {(path.name, path.stat().st_mtime_ns) for path in folder.glob("*") if path.is_file()}
