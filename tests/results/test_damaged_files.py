"""What a writer writes, its reader reads, and a damaged file gives a result or a ValueError."""

import copy
import dataclasses
import json
import math
import random
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from torchicc.experiments.compare import find_runs
from torchicc.results import Point, Tally, read_results, write_mat, write_pgfplots, write_results
from torchicc.results.comparison.curves import Comparison
from torchicc.results.points import curve, format_table
from torchicc.results.records import read_record, recorded_points

V1 = Path(__file__).parents[1] / "released" / "v1"
RECORD = json.loads((V1 / "run.json").read_text(encoding="utf-8"))
METRICS = ["ber", "throughput", "accuracy", "mse", "h_nmse", "-Gain, 'dB'", "'größe"]
PIECES = [*"=+-@'\",;|\t\r\n #%$\\.é中😀\xa0", "system", "1,5", "nan", "_low"]
VALUES = [None, True, -1, 0, 7, 0.5, 1e308, 10**400, math.nan, math.inf, "", "../x", [], [[]], {}]
VALUES += [{"a": 1}, "learned", "mse", "gain", 1e-320]
CELLS = [*(piece.encode() for piece in PIECES), b"\0", b"\xff\xfe", b"inf", b"1e999", b"9" * 400]


def random_points(rng):
    names = {"".join(rng.choices(PIECES, k=rng.randint(1, 4))) for _ in range(3)}
    points = []
    for name in sorted(names):
        for metric in rng.sample(METRICS, 3):
            for snr in rng.sample([-1e3, -2.5, 0.0, 1e-7, 1.234, 12.125, 1000.0], 2):
                blocks, rate = rng.choice([1, 2, 50]), metric in METRICS[:3]
                scale = 10.0 ** rng.choice([0, -30] if rate else [-100, -9, 0, 3, 100])
                values = torch.rand(blocks).double() - (metric in METRICS[5:]) * 0.7
                values = rng.choice([values, values.round(), 0 * values, 0 * values + 1]) * scale
                tally = Tally.of(metric, values, rng.choice([0.0, 2.0]))
                for _ in range(rng.choice([0, 30])):
                    tally += tally
                points.append(Point.of(name, snr, metric, tally))
    return points


@pytest.mark.parametrize("seed", range(25))
def test_what_is_written_is_read(seed, tmp_path):
    torch.manual_seed(seed)
    points = random_points(random.Random(seed))
    write_results(tmp_path / "results.csv", points)
    for read, point in zip(read_results(tmp_path / "results.csv"), points, strict=True):
        rounded = {
            key: float(f"{getattr(point, key):.8e}") for key in ("value", "ci_low", "ci_high")
        }
        assert read == dataclasses.replace(point, tally=None, **rounded)

    entries = [vars(p) | dataclasses.asdict(p.tally) | {"tally": None} for p in points]
    systems = {p.system: RECORD["systems"]["learned"] for p in points}
    (tmp_path / "run.json").write_text(json.dumps(RECORD | {"points": entries, "systems": systems}))
    assert recorded_points(read_record(tmp_path)) == points

    write_mat(tmp_path / "results.mat", points)
    curves = scipy.io.loadmat(tmp_path / "results.mat", simplify_cells=True)["curves"]
    assert 2 * len(curves) == len(points)
    for entry in curves:
        own = curve(points, entry["system"], entry["metric"])
        assert entry["ci_low"].tolist() == [point.ci_low for point in own]

    first = points[0]
    write_pgfplots(tmp_path / "a.dat", points, first.metric)
    table = np.loadtxt(tmp_path / "a.dat", skiprows=1, encoding="utf-8")
    expected = [first.snr_db, first.value, first.ci_low, first.ci_high]
    assert table[table[:, 0] == first.snr_db][0, :4] == pytest.approx(expected, rel=1e-8, abs=0)


def outcome(*paths):
    """Whether the files are compared. If so, the points make sense."""
    try:
        points = Comparison(find_runs(paths)).points
    except ValueError:
        return False
    format_table(points)
    for p in points:
        assert math.isfinite(p.value) and 0 <= p.errors <= p.blocks > 0
        assert p.ci_low - 0.02 * abs(p.value) <= p.value <= p.ci_high + 0.02 * abs(p.value)
    return True


def mutated_bytes(content, rng):
    for _ in range(rng.randint(1, 2)):
        start = rng.randrange(len(content) + 1)
        new = rng.choice([b"", b"0", rng.randbytes(1), rng.choice(CELLS), content[start:][:60]])
        content = content[:start] + new + content[start + rng.choice([0, 1, 1, 5]) :]
    return content


def mutated_record(rng):
    record = copy.deepcopy(RECORD)
    node, key = record, rng.choice([*record, "points", "points", "systems", "config"])
    while isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
        node = node[key]
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if rng.random() < 0.2:
        del node[key]
    else:
        node[key] = rng.choice(VALUES)
    return json.dumps(record).encode()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mutate"),
    [
        ("results.csv", lambda rng: mutated_bytes((V1 / "results.csv").read_bytes(), rng)),
        ("run.json", lambda rng: mutated_bytes((V1 / "run.json").read_bytes(), rng)),
        ("run.json", mutated_record),
    ],
)
def test_a_damaged_file_gives_a_result_or_a_value_error(name, mutate, tmp_path):
    rng, outcomes = random.Random(0), set()
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "run.json").write_text(json.dumps(RECORD | {"seed": 99}))
    for _ in range(150):
        (tmp_path / name).write_bytes(mutate(rng))
        outcomes.add(outcome(tmp_path / name, tmp_path / "other"))
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"errors": 5000}, "disagree"),
        ({"squares": 0.0}, "disagree"),
        ({"total": -1.0}, "total"),
        ({"blocks": 0}, "blocks"),
        ({"metric": "../../elsewhere"}, "a name that a file can have"),
        ({"metric": "mse"}, "a second mse"),
        ({"system": "other"}, "not among systems"),
    ],
)
def test_impossible_counts_are_refused(change, message, tmp_path):
    points = [RECORD["points"][0] | change, *RECORD["points"][1:]]
    (tmp_path / "run.json").write_text(json.dumps(RECORD | {"points": points}))
    with pytest.raises(ValueError, match=f"run.json is damaged: .*{message}"):
        read_record(tmp_path)


def test_endless_nesting_is_refused(tmp_path):
    (tmp_path / "run.json").write_text("[" * 100_000)
    with pytest.raises(ValueError, match="not valid JSON"):
        read_record(tmp_path)
