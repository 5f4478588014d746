import importlib.util
import runpy
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="Sionna is not installed")
def test_texts_and_gradients_cross_umi_from_pilots(capsys):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/coded_over_umi.py"))
    found = example["main"](["--short"])
    assert found["intact"] == 1 and "4 of 4" in capsys.readouterr().out
    assert found["loss"] == pytest.approx(found["exact loss"], rel=0.2)
