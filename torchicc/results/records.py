"""Reading `run.json`, which holds a run's settings and raw counts beside its `results.csv`."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from types import UnionType
from typing import Any

from torchicc._core.checks import check_count, check_number
from torchicc.results.intervals import Tally, largest_of
from torchicc.results.metrics import check_metric, describe_metric
from torchicc.results.points import Point

Record = dict[str, Any]
"""A JSON object of the file."""
_Kinds = Mapping[str, type | UnionType]

FORMAT_VERSION = 2
_RECORD: _Kinds = {
    "seed": int,
    "command": str,
    "versions": dict,
    "channel_file": str | None,
    "config": dict,
    "choices": dict,
    "systems": dict,
    "points": list,
}
_SYSTEM: _Kinds = {
    "link": dict,
    "snr_axis": str,
    "weights": str,
    "threshold_db": int | float | None,
}
_CHOICE: _Kinds = {"candidate": int, "settings": dict}
_SLACK = 1 + 1e-5  # for sums of single-precision values
_UNDERFLOW = 1e-140  # an error whose square may have been lost


def read_record(folder: Path) -> Record:
    """The content of the `run.json` in `folder`, if it has every part and its counts agree."""
    path = folder / "run.json"
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version!r:.40}, "
            f"and this release reads 1 to {FORMAT_VERSION}"
        )
    try:
        _check_record(record)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return record


def recorded_points(record: Record) -> list[Point]:
    """The points of a record, with their raw counts."""
    return [_point(entry) for entry in record["points"]]


def _check_record(record: Record) -> None:
    _check_keys("the run", record, _RECORD)
    _check_keys("versions", record["versions"], {"torchicc": str})
    for part, kinds in (("systems", _SYSTEM), ("choices", _CHOICE)):
        for name, entry in record[part].items():
            _check_keys(f"{part}.{name}", entry, kinds)
    keys = set()
    for point in recorded_points(record):
        if point.system not in record["systems"]:
            raise ValueError(f"a point's system, {point.system!r:.60}, is not among systems")
        key = point.system, point.snr_db, point.metric
        if key in keys:
            raise ValueError(f"{point.system} has a second {point.metric} at {point.snr_db:g} dB")
        keys.add(key)


def _check_keys(name: str, entry: object, kinds: _Kinds) -> None:
    for key, kind in kinds.items():
        if not isinstance(entry, dict) or key not in entry:
            raise ValueError(f"{name} has no {key}")
        if not isinstance(entry[key], kind):
            raise ValueError(f"{key} of {name} cannot be {entry[key]!r:.60}")


def _point(entry: Record) -> Point:
    _check_keys("a point", entry, {"system": str, "metric": str})
    metric = check_metric(entry["metric"])
    snr_db = check_number("snr_db", entry.get("snr_db"))
    blocks = check_count("blocks", entry.get("blocks"), 1, 2**63)
    errors = check_count("errors", entry.get("errors"), 0, 2**63)
    least, most = describe_metric(metric).bounds
    max_weight = check_number("max_weight", entry.get("max_weight", 1.0), 1.0, 1e12)
    plain_squares = check_number("plain_squares", entry.get("plain_squares", 0.0), 0.0)
    total = check_number("total", entry.get("total"), least, most * max_weight * blocks * _SLACK)
    squares = check_number("squares", entry.get("squares"), 0.0)
    miss = check_number("miss", entry.get("miss"), 0.0)
    sizes = entry.get("largest")
    if sizes is None:
        sizes = []
    if not isinstance(sizes, list | tuple):
        raise ValueError(f"largest must be a list of numbers, got {sizes!r:.60}")
    largest = largest_of(check_number("largest", size, 0.0) for size in sizes)
    tally = Tally(blocks, errors, total, squares, miss, max_weight, plain_squares, largest)
    if not _is_possible(tally, signed=least < 0):
        raise ValueError(f"the counts of {entry['system']}'s {metric} at {snr_db:g} dB disagree")
    return Point.of(entry["system"], snr_db, metric, tally)


def _is_possible(tally: Tally, *, signed: bool) -> bool:
    """Whether some blocks have these sums. Their errors may be negative if `signed`."""
    if tally.errors > tally.blocks or (tally.squares > 0 and tally.errors == 0):
        return False
    norm = math.sqrt(tally.squares)
    if abs(tally.total) > math.sqrt(tally.errors) * norm * _SLACK + _UNDERFLOW:  # Cauchy-Schwarz
        return False
    return signed or norm <= tally.total * _SLACK + _UNDERFLOW
