"""Reading `run.json`, which holds a run's settings and raw counts beside its `results.csv`."""

import json
from pathlib import Path
from typing import Any

from torchicc.results.intervals import Tally
from torchicc.results.points import Point

FORMAT_VERSION = 1


def read_record(folder: Path) -> dict[str, Any]:
    """The content of the `run.json` in `folder`."""
    path = folder / "run.json"
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads {FORMAT_VERSION}"
        )
    return record


def recorded_points(record: dict[str, Any]) -> list[Point]:
    """The points of a record, with their raw counts."""
    return [
        Point.of(
            p["system"],
            p["snr_db"],
            p["metric"],
            Tally(p["blocks"], p["errors"], p["total"], p["squares"], p["miss"]),
        )
        for p in record["points"]
    ]
