"""Reading `run.json`, which holds a run's settings and raw counts beside its `results.csv`."""

import json
import math
from pathlib import Path
from typing import Any

from torchicc._core.checks import check_count, check_number
from torchicc.results.intervals import Tally
from torchicc.results.metrics import check_metric, describe_metric
from torchicc.results.points import Point

FORMAT_VERSION = 2
_RECORD = {
    "seed": int,
    "command": str,
    "versions": dict,
    "channel_file": str | None,
    "config": dict,
    "choices": dict,
    "systems": dict,
    "points": list,
}
_SYSTEM = {"link": dict, "snr_axis": str, "weights": str, "threshold_db": int | float | None}
_CHOICE = {"candidate": int, "settings": dict}
_SLACK = 1 + 1e-5  # for sums of single-precision values


def read_record(folder: Path) -> dict[str, Any]:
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


def recorded_points(record: dict[str, Any]) -> list[Point]:
    """The points of a record, with their raw counts."""
    return [_point(entry) for entry in record["points"]]


def _check_record(record: dict[str, Any]) -> None:
    _check_keys("the run", record, _RECORD)
    _check_keys("versions", record["versions"], {"torchicc": str})
    for part, kinds in (("systems", _SYSTEM), ("choices", _CHOICE)):
        for name, entry in record[part].items():
            _check_keys(f"{part}.{name}", entry, kinds)
    places = set()
    for point in recorded_points(record):
        if point.system not in record["systems"]:
            raise ValueError(f"a point's system, {point.system!r:.60}, is not among systems")
        if (place := (point.system, point.snr_db, point.metric)) in places:
            raise ValueError(f"{point.system} has a second {point.metric} at {point.snr_db:g} dB")
        places.add(place)


def _check_keys(name: str, entry: Any, kinds: dict[str, Any]) -> None:
    for key, kind in kinds.items():
        if not isinstance(entry, dict) or key not in entry:
            raise ValueError(f"{name} has no {key}")
        if not isinstance(entry[key], kind):
            raise ValueError(f"{key} of {name} cannot be {entry[key]!r:.60}")


def _point(entry: Any) -> Point:
    _check_keys("a point", entry, {"system": str, "metric": str})
    metric, snr_db = check_metric(entry["metric"]), check_number("snr_db", entry.get("snr_db"))
    blocks = check_count("blocks", entry.get("blocks"), 1, 2**63)
    errors = check_count("errors", entry.get("errors"), 0, 2**63)
    least, most = describe_metric(metric).bounds
    weight = check_number("max_weight", entry.get("max_weight", 1.0), 1.0, 1e12)
    plain = check_number("plain_squares", entry.get("plain_squares", 0.0), 0.0)
    total = check_number("total", entry.get("total"), least, most * weight * blocks * _SLACK)
    squares, miss = (check_number(key, entry.get(key), 0.0) for key in ("squares", "miss"))
    # By Cauchy and Schwarz, with room for squares that underflow.
    largest = math.sqrt(errors) * math.sqrt(squares) * _SLACK + 1e-140
    too_spread = least == 0 and math.sqrt(squares) > total * _SLACK + 1e-140
    if errors > blocks or abs(total) > largest or too_spread or (squares > 0 and errors == 0):
        raise ValueError(f"the counts of {entry['system']}'s {metric} at {snr_db:g} dB disagree")
    tally = Tally(blocks, errors, total, squares, miss, weight, plain)
    return Point.of(entry["system"], snr_db, metric, tally)
