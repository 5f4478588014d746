import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from torchicc.simulation import read_results

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_the_wheel_runs_outside_the_checkout(short, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()} == {"torchicc"}
    script = (
        "from importlib.metadata import entry_points\n"
        "from torchicc.experiments.settings import CONF\n"
        f"assert CONF.is_relative_to({str(tmp_path)!r})\n"
        "entry_points(group='console_scripts')['torchicc-evaluate'].load()()"
    )
    subprocess.run(
        [sys.executable, "-c", script, *short, "only=dirty_paper", "backend=tensor"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        check=True,
    )
    assert len(read_results(next(tmp_path.glob("outputs/dirty_paper/*/results.csv")))) == 4
