"""What a finished run shows: plots, TensorBoard curves and a printed summary."""

import contextlib
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from torch import Tensor, nn

from torchicc._io.files import file_name
from torchicc.experiments.config.schema import RunConfig
from torchicc.experiments.config.tree import leaves
from torchicc.experiments.output.boards import boards_of
from torchicc.experiments.output.folder import RunFolder
from torchicc.experiments.tuning.required_snr import SystemVerdict, Verdict, read_decibels
from torchicc.links import Transmitter
from torchicc.parameters import learned_values
from torchicc.results import Point, plot_curves
from torchicc.results.code_plot import has_map, plot_function_code
from torchicc.results.metrics import describe_metric
from torchicc.results.plots import plot_constellations, save_figure
from torchicc.results.points import curve, format_table, marked
from torchicc.results.verdict import Decibels

_MOST_CURVES = 8
_SHOWN_VALUES = 12
_SHOWN_SLOTS = 5
_HYPERPARAMETERS = ("name", "seed", "link", "signal", "training", "trainer")


def write_plots(
    folder: RunFolder, points: list[Point], title: str, featured: Collection[str]
) -> None:
    """One plot per metric. A crowded one keeps the `featured` systems, and METRIC_all has all."""
    axes = {}
    labels = {}
    marks = {}
    for name, system in folder.record["systems"].items():
        axes[name] = system["snr_axis"]
        declaration = folder.record["config"]["systems"].get(name) or {}
        if declaration.get("label"):
            labels[name] = declaration["label"]
        if system["threshold_db"] is not None:
            marks[name] = system["threshold_db"]

    def write(stem: str, metric: str, shown: list[Point]) -> None:
        names = {point.system for point in shown}
        known = {name: label for name, label in labels.items() if name in names}
        figure = plot_curves(shown, metric, snr_axis=axes, title=title, marks=marks, labels=known)
        save_figure(figure, folder.path / stem)

    first = [point for point in points if point.system in featured]
    others = [point for point in points if point.system not in featured]
    is_crowded = len({point.system for point in points}) > _MOST_CURVES
    for metric in dict.fromkeys(point.metric for point in points):
        if is_crowded and others and any(point.metric == metric for point in first):
            write(metric, metric, first)
            write(f"{metric}_all", metric, first + others)  # in this order they keep their styles
        else:
            write(metric, metric, points)


def write_constellations(
    folder: Path, before: Mapping[str, nn.Module], after: Mapping[str, nn.Module]
) -> None:
    """The first user's transmit points, before and after training, in up to five slots."""
    panels = {}
    for name in before:
        start = _transmit_points(before[name])
        trained = _transmit_points(after[name])
        if start is None or trained is None:
            continue
        panels[f"{name}, at its start"] = start[0]
        if len(trained) == 1:
            panels[name] = trained[0]
            continue
        num_slots = min(len(trained), _SHOWN_SLOTS)
        if num_slots % 2 == 0:  # with the start, panels come in pairs
            num_slots -= 1
        for slot in range(num_slots):
            panels[f"{name}, slot {slot + 1} of {len(trained)}"] = trained[slot]
    if panels:
        save_figure(plot_constellations(panels), folder / "constellation")


def write_maps(folder: Path, links: Mapping[str, nn.Module], points: list[Point]) -> None:
    """The map and the sums of each learned function code, at the middle SNR of the curves."""
    snrs = sorted({point.snr_db for point in points if math.isfinite(point.snr_db)})
    for name, link in links.items():
        if has_map(link) and snrs:
            save_figure(plot_function_code(link, snrs[len(snrs) // 2]), folder / f"{name}_map")


def _transmit_points(link: nn.Module) -> Tensor | None:
    """The first user's table in each slot, if the link has one."""
    transmitter = getattr(link, "transmitter", None)
    if not (hasattr(link, "values") and isinstance(transmitter, Transmitter)):
        return None
    dither = None
    if transmitter.dithered:
        dither = transmitter.grid.new_zeros(1, 1, 2)
    return transmitter.points(dither)[0]


def write_boards(folder: Path, points: list[Point], config: RunConfig) -> None:
    """One TensorBoard run per system, with the same tags so that they overlay.

    A step is an SNR in dB, or in hundredths of a dB if some SNR is not an integer.
    """
    from torch.utils.tensorboard import SummaryWriter

    if all(float(point.snr_db).is_integer() for point in points):
        steps_per_db, group = 1, "against_snr_db"
    else:
        steps_per_db, group = 100, "against_snr_centi_db"
    settings = _hyperparameters(config)
    metrics = dict.fromkeys(point.metric for point in points)
    systems = dict.fromkeys(point.system for point in points)
    for system in systems:
        directory = boards_of(folder) / file_name(system, [*config.systems, *systems])
        for stale in directory.glob("events.out.tfevents.*"):  # from before a resume
            with contextlib.suppress(PermissionError):  # on Windows, TensorBoard holds it
                stale.unlink()
        with SummaryWriter(str(directory)) as writer:
            final = {}
            for metric in metrics:
                has_doubtful = any(point.doubtful for point in points if point.metric == metric)
                for point in curve(points, system, metric):
                    step = round(steps_per_db * point.snr_db)
                    writer.add_scalar(f"{group}/{metric}", point.value, step)
                    if point.value > 0 and describe_metric(metric).logarithmic:
                        writer.add_scalar(f"{group}/log10_{metric}", math.log10(point.value), step)
                    if has_doubtful:
                        writer.add_scalar(f"{group}/doubtful_{metric}", point.doubtful, step)
                    final[f"final/{metric}_at_{point.snr_db:g}_db"] = point.value
            writer.add_hparams(settings | {"system": system}, final, run_name=".")


def _hyperparameters(config: RunConfig) -> dict[str, float | str]:
    """The run's settings by dotted key, as the numbers and text that TensorBoard takes."""
    plain = config.as_dict()
    settings = {}
    for section in _HYPERPARAMETERS:
        for key, value in leaves(plain[section], section):
            settings[key] = value if isinstance(value, int | float | str) else str(value)
    return settings


def summary(
    folder: RunFolder,
    points: list[Point],
    trained: Mapping[str, nn.Module],
    warnings: Sequence[str],
) -> str:
    """The required SNRs, the points, the tuned and learned values, diagnostics and files."""
    lines = []
    if folder.record["verdict"]:
        lines.append(format_verdict(folder.record["verdict"]) + "\n")
    lines.append(format_table(points))
    for name, choice in folder.choices.items():
        if name not in trained and not choice.get("tied"):
            lines += [f"{name}: tuned {key} = {value}" for key, value in choice["settings"].items()]
    for name, link in trained.items():
        lines += _learned_lines(name, link, folder.choices[name].get("start_from"))
    if folder.record["remarks"]:
        lines.append("\nDiagnostics:")
        lines += [f"  {remark}" for remark in folder.record["remarks"]]
    if warnings:
        lines.append("\nWarnings:")
        lines += [f"  {warning}" for warning in dict.fromkeys(warnings)]
    lines.append(f"\nFiles in {folder.path}:")
    lines.append("  " + " ".join(_file_names(folder.path)))
    return "\n".join(lines)


def _learned_lines(name: str, link: nn.Module, source: str | None) -> list[str]:
    values = learned_values(link)
    if not values:
        return []
    heading = f"{name}, from {source}" if source else name
    lines = [f"\n{heading}:"]
    width = max(map(len, values))
    for key, numbers in values.items():
        shown = " ".join(f"{number:.3g}" for number in numbers[:_SHOWN_VALUES])
        if len(numbers) > _SHOWN_VALUES:
            shown += " ..."
        lines.append(f"  {key:<{width}}  {shown}")
    return lines


def _file_names(folder: Path) -> list[str]:
    names = []
    for path in folder.iterdir():
        if not path.name.startswith("."):
            names.append(f"{path.name}/" if path.is_dir() else path.name)
    return sorted(names)


def format_decibels(figure: Decibels, sign: str = "") -> str:
    """A figure with its interval."""
    value, low, high = (f"{number:{sign}.2f}" for number in figure)
    return marked(f"{value} dB [{low}, {high}]", figure.doubtful)


def format_verdict(verdict: Verdict) -> str:
    """A table of the systems, the best first."""
    targets = " and ".join(f"{metric} {level:g}" for metric, level in verdict["targets"].items())
    systems = verdict["systems"]
    width = max(map(len, systems))
    lines = [f"The SNR for {targets}, with its 95% interval:"]
    for name in sorted(systems, key=lambda name: _required_db(systems[name])):
        entry = systems[name]
        figure = _format_required_snr(entry)
        if len(verdict["targets"]) > 1 and entry["limited_by"]:
            figure = f"{figure:<24}  limited by {entry['limited_by']}"
        note = _note(entry, is_best_fixed=name == verdict["best_fixed"])
        lines.append(f"  {name:<{width}}  {figure:<24}  {note}".rstrip())
    if any(entry.get("doubtful") for entry in systems.values()):
        lines.append("? from a doubtful point, so the true SNR may lie outside the interval")
    return "\n".join(lines)


def _required_db(entry: SystemVerdict) -> float:
    if entry["snr_db"] is None:
        return math.inf
    return read_decibels(entry["snr_db"]).value


def _format_required_snr(entry: SystemVerdict) -> str:
    doubtful = entry.get("doubtful", False)
    if entry["snr_db"] is not None:
        return format_decibels(read_decibels(entry["snr_db"], doubtful))
    return marked("at every SNR" if entry["always"] else "never", doubtful)


def _note(entry: SystemVerdict, is_best_fixed: bool) -> str:
    gain = entry.get("gain_db")
    if gain:
        figure = read_decibels(gain, entry.get("gain_doubtful", False))
        return f"gain {format_decibels(figure, '+')}"
    if is_best_fixed:
        return "the best fixed system"
    if entry["role"] == "bound":
        return "a bound"
    return ""
