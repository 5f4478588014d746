"""What a finished run shows: plots, TensorBoard curves and a printed summary."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchicc.experiments.config.tree import Config, leaves
from torchicc.experiments.output.folder import RunFolder
from torchicc.experiments.tuning.required_snr import read_decibels
from torchicc.links import Transmitter
from torchicc.parameters import learned_values
from torchicc.results import Point, plot_curves
from torchicc.results.metrics import describe_metric
from torchicc.results.plots import plot_constellations, save_figure
from torchicc.results.points import curve, format_table

_SHOWN_VALUES = 12


def write_plots(folder: RunFolder, points: list[Point], title: str) -> None:
    """One plot per metric."""
    systems = folder.record["systems"]
    axes = {name: entry["snr_axis"] for name, entry in systems.items()}
    entries = folder.record["config"]["systems"]
    labels = {name: label for name in systems if (label := (entries.get(name) or {}).get("label"))}
    marks = {n: e["threshold_db"] for n, e in systems.items() if e["threshold_db"] is not None}
    for metric in dict.fromkeys(point.metric for point in points):
        figure = plot_curves(points, metric, snr_axis=axes, title=title, marks=marks, labels=labels)
        save_figure(figure, folder.path / metric)


def write_constellations(folder: Path, before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
    """The first user's transmit points, before and after training, in up to five slots."""
    tables = {}
    for name, link in before.items():
        if hasattr(link, "values") and isinstance(getattr(link, "transmitter", None), Transmitter):
            tables[f"{name}, at its start"] = _tables(link.transmitter)[0]
            slots = _tables(after[name].transmitter)
            for slot in range(min(len(slots) - 1, 4) // 2 * 2 + 1):  # panels come in pairs
                tables[name + f", slot {slot + 1}" * (len(slots) > 1)] = slots[slot]
    if tables:
        save_figure(plot_constellations(tables), folder / "constellation")


def _tables(transmitter: Transmitter) -> torch.Tensor:
    dither = transmitter.grid.new_zeros(1, 1, 2) if transmitter.dithered else None
    return transmitter.points(dither)[0]


def write_boards(folder: Path, points: list[Point], config: Config) -> None:
    """One TensorBoard run per system, with the same tags so that they overlay.

    A step is an SNR in dB, or in hundredths of a dB if some SNR is not an integer.
    """
    from torch.utils.tensorboard import SummaryWriter

    whole = all(float(point.snr_db).is_integer() for point in points)
    unit, group = (1, "against_snr_db") if whole else (100, "against_snr_centi_db")
    shared = {key: config[key] for key in ("name", "seed", "link", "signal", "training", "trainer")}
    settings = {key: v if isinstance(v, int | float | str) else str(v) for key, v in leaves(shared)}
    metrics = dict.fromkeys(point.metric for point in points)
    for system in dict.fromkeys(point.system for point in points):
        directory = folder / "tensorboard" / system
        for stale in directory.glob("events.out.tfevents.*"):  # from before a resume
            stale.unlink()
        with SummaryWriter(str(directory)) as writer:
            final = {}
            for metric in metrics:
                for point in curve(points, system, metric):
                    step = round(unit * point.snr_db)
                    writer.add_scalar(f"{group}/{metric}", point.value, step)
                    if point.value > 0 and describe_metric(metric).logarithmic:
                        writer.add_scalar(f"{group}/log10_{metric}", math.log10(point.value), step)
                    final[f"final/{metric}_at_{point.snr_db:g}_db"] = point.value
            writer.add_hparams(settings | {"system": system}, final, run_name=".")


def summary(
    folder: RunFolder, points: list[Point], trained: Mapping[str, Any], warnings: Sequence[str]
) -> str:
    """The results, the tuned and learned values, the verdict, remarks, warnings and files."""
    lines = [format_table(points)]
    for name, choice in folder.choices.items():
        if name not in trained and not choice.get("tied"):
            lines += [f"{name}: tuned {key} = {value}" for key, value in choice["settings"].items()]
    for name, link in trained.items():
        values = learned_values(link)
        width = max(map(len, values), default=0)
        source = folder.choices[name].get("start_from")
        if values:
            lines.append(f"\n{name}{f', from {source}' if source else ''}:")
        for key, numbers in values.items():
            shown = " ".join(f"{number:.3g}" for number in numbers[:_SHOWN_VALUES])
            lines.append(f"  {key:<{width}}  {shown}{' ...' * (len(numbers) > _SHOWN_VALUES)}")
    if verdict := folder.record["verdict"]:
        lines.append("\n" + format_verdict(verdict))
    if remarks := folder.record["remarks"]:
        lines += ["\nRemarks:", *(f"  {remark}" for remark in remarks)]
    if warnings:
        lines += ["\nWarnings:", *(f"  {warning}" for warning in dict.fromkeys(warnings))]
    names = sorted(p.name + "/" * p.is_dir() for p in folder.path.iterdir() if p.name[0] != ".")
    return "\n".join([*lines, f"\nFiles in {folder.path}:", "  " + " ".join(names)])


def in_words(stored: list[Any], sign: str = "") -> str:
    """A stored figure with its interval."""
    value, low, high = (f"{number:{sign}.2f}" for number in read_decibels(stored))
    return f"{value} dB [{low}, {high}]"


def format_verdict(verdict: Mapping[str, Any]) -> str:
    """A table of the systems, the best first."""
    wanted = " and ".join(f"{metric} {level:g}" for metric, level in verdict["targets"].items())
    systems, best = verdict["systems"], verdict["best_fixed"]
    width = max(map(len, systems))
    lines = [f"The SNR for {wanted}, with its 95% interval:"]
    for name in sorted(systems, key=lambda name: (systems[name]["snr_db"] or [math.inf])[0]):
        entry = systems[name]
        none = "at every SNR" if entry.get("always") else "never"
        figure = none if entry["snr_db"] is None else in_words(entry["snr_db"])
        if len(verdict["targets"]) > 1 and entry["limited_by"]:
            figure = f"{figure:<24}  limited by {entry['limited_by']}"
        note = "the best fixed system" if name == best else "a bound" * (entry["role"] == "bound")
        if entry.get("gain_db"):
            note = f"gain {in_words(entry['gain_db'], '+')}"
        lines.append(f"  {name:<{width}}  {figure:<24}  {note}".rstrip())
    return "\n".join(lines)
