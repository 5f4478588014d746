"""Points in the forms that MATLAB and pgfplots read."""

import math
import os
import re
from collections.abc import Iterable

import numpy as np

from torchicc._io.files import atomic
from torchicc.results.points import WEIGHTED_COLUMNS, Point, any_weighted, curve, of_metric

FORMAT_VERSION = 2  # without weighted points a file has version 1
_NUMBERS = ("snr_db", "value", "ci_low", "ci_high", "errors", "blocks")
_SUFFIXES = {"": "value", "_low": "ci_low", "_high": "ci_high"}


def write_mat(path: str | os.PathLike[str], points: Iterable[Point]) -> None:
    """Write a MATLAB file with the struct array `curves`, one entry per system and metric.

    Its fields are the columns of `results.csv`, with the numbers as rows by rising SNR.
    """
    from scipy.io import savemat

    points = list(points)
    keys = dict.fromkeys((point.system, point.metric) for point in points)
    weighted = any_weighted(points)
    numbers, version = _NUMBERS + WEIGHTED_COLUMNS * weighted, FORMAT_VERSION if weighted else 1
    curves = np.empty(len(keys), [(field, object) for field in ("system", "metric", *numbers)])
    for index, key in enumerate(keys):
        own = curve(points, *key)
        rows = (np.array([getattr(p, n, math.nan) for p in own], float) for n in numbers)
        curves[index] = *key, *rows
    with atomic(path) as partial, partial.open("wb") as file:
        savemat(file, {"curves": curves, "format_version": float(version)})


def write_pgfplots(path: str | os.PathLike[str], points: Iterable[Point], metric: str) -> None:
    """Write one metric as a wide table: `snr_db`, then `NAME NAME_low NAME_high` per system.

    A point that was not simulated is `nan`. Names are cut down to what TeX takes as a column;
    comments below the table give the system of each name that changed. With weighted points,
    each system also has `NAME_doubtful`.
    """
    points = of_metric(points, metric)
    suffixes = _SUFFIXES | ({"_doubtful": "doubtful"} if any_weighted(points) else {})
    names = _column_names(dict.fromkeys(point.system for point in points), list(suffixes))
    cells = {(point.system, point.snr_db): point for point in points}
    rows = [["snr_db", *(name + suffix for name in names.values() for suffix in suffixes)]]
    for snr in sorted({point.snr_db for point in points}):
        own = (cells.get((system, snr)) for system in names)
        numbers = (getattr(p, field) if p else math.nan for p in own for field in suffixes.values())
        rows.append([f"{snr:.12g}", *(f"{number:.9g}" for number in numbers)])
    rows += [["#", f"{name}:", *system.split()] for system, name in names.items() if name != system]
    with atomic(path) as partial:
        partial.write_text("".join(" ".join(row) + "\n" for row in rows), encoding="utf-8")


def _column_names(systems: Iterable[str], suffixes: list[str]) -> dict[str, str]:
    names, taken = {}, {"snr_db"}
    for system in systems:
        plain = "_".join(re.findall(r"[A-Za-z0-9]+", re.sub(r"(?<==)-(?=\d)", "m", system)))
        name = stem = plain if plain[:1].isalpha() else f"system_{plain}".rstrip("_")
        copies = 1
        while any(name + suffix in taken for suffix in suffixes):
            copies += 1
            name = f"{stem}_{copies}"
        names[system] = name
        taken |= {name + suffix for suffix in suffixes}
    return names
