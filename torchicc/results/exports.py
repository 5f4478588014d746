"""Points in the forms that MATLAB and pgfplots read."""

import math
import os
import re
from collections.abc import Iterable

import numpy as np

from torchicc._io.files import atomic
from torchicc.results.points import WEIGHTED_COLUMNS, Point, curve, needs_marks, of_metric

FORMAT_VERSION = 2  # without weighted or doubtful points a file has version 1
_NUMBERS = ("snr_db", "value", "ci_low", "ci_high", "errors", "blocks")
_FIELD_OF_SUFFIX = {"": "value", "_low": "ci_low", "_high": "ci_high"}


def write_mat(path: str | os.PathLike[str], points: Iterable[Point]) -> None:
    """Write a MATLAB file with the struct array `curves`, one entry per system and metric.

    Its fields are the columns of `results.csv`, with the numbers as rows by rising SNR.
    """
    from scipy.io import savemat

    points = list(points)
    columns: tuple[str, ...] = _NUMBERS
    version = 1
    if needs_marks(points):
        columns += WEIGHTED_COLUMNS
        version = FORMAT_VERSION
    keys = dict.fromkeys((point.system, point.metric) for point in points)
    curves = np.empty(len(keys), [(field, object) for field in ("system", "metric", *columns)])
    for index, (system, metric) in enumerate(keys):
        curve_points = curve(points, system, metric)
        rows = [np.array(_column(curve_points, column), float) for column in columns]
        curves[index] = system, metric, *rows
    with atomic(path) as partial, partial.open("wb") as file:
        savemat(file, {"curves": curves, "format_version": float(version)})


def _column(points: Iterable[Point], name: str) -> list[float]:
    """One field of each point. A plain point has NaN for what only weighted ones have."""
    return [getattr(point, name, math.nan) for point in points]


def write_pgfplots(path: str | os.PathLike[str], points: Iterable[Point], metric: str) -> None:
    """Write one metric as a wide table: `snr_db`, then `NAME NAME_low NAME_high` per system.

    A point that was not simulated is `nan`. Names are cut down to what TeX takes as a column;
    comments below the table give the system of each name that changed. With weighted or doubtful
    points, each system also has `NAME_doubtful`.
    """
    points = of_metric(points, metric)
    fields = dict(_FIELD_OF_SUFFIX)
    if needs_marks(points):
        fields["_doubtful"] = "doubtful"
    names = _column_names(dict.fromkeys(point.system for point in points), list(fields))
    cells = {(point.system, point.snr_db): point for point in points}

    rows = [["snr_db", *(name + suffix for name in names.values() for suffix in fields)]]
    for snr in sorted({point.snr_db for point in points}):
        row = [f"{snr:.12g}"]
        for system in names:
            point = cells.get((system, snr))
            if point is None:
                row += ["nan"] * len(fields)
            else:
                row += [f"{getattr(point, field):.9g}" for field in fields.values()]
        rows.append(row)
    for system, name in names.items():
        if name != system:
            rows.append(["#", f"{name}:", *system.split()])
    with atomic(path) as partial:
        partial.write_text("".join(" ".join(row) + "\n" for row in rows), encoding="utf-8")


def _column_names(systems: Iterable[str], suffixes: list[str]) -> dict[str, str]:
    """A name for each system, so that no two columns are equal with their suffixes."""
    names = {}
    taken = {"snr_db"}
    for system in systems:
        stem = _tex_name(system)
        name = stem
        copies = 1
        while any(name + suffix in taken for suffix in suffixes):
            copies += 1
            name = f"{stem}_{copies}"
        names[system] = name
        taken |= {name + suffix for suffix in suffixes}
    return names


def _tex_name(system: str) -> str:
    """Letters, digits and underscores, starting with a letter. A value's minus sign becomes m."""
    signed = re.sub(r"(?<==)-(?=\d)", "m", system)
    name = "_".join(re.findall(r"[A-Za-z0-9]+", signed))
    if name[:1].isalpha():
        return name
    return f"system_{name}".rstrip("_")
