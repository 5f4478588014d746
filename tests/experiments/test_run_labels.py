import json
import math

import pytest

from torchicc.experiments import compose, evaluate
from torchicc.experiments.compare import find_runs
from torchicc.experiments.output import report
from torchicc.results.comparison.curves import Comparison

pytestmark = pytest.mark.slow


def test_a_run_hands_its_labels_and_its_rate_to_the_figures(short, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(report, "save_figure", lambda figure, _: figures.append(figure))
    monkeypatch.setattr(report, "write_boards", lambda *_: None)
    link = "experiment=mimo", "only=lmmse", "link.num_users=2", "link.num_antennas=2"
    evaluate(compose(*short, *link, "+systems.lmmse.label='Linear, $K=2$'"), tmp_path)
    assert figures[0].axes[0].get_legend().texts[0].get_text() == "Linear, $K=2$"
    assert json.loads((tmp_path / "run.json").read_text())["systems"]["lmmse"]["rate"] == 2
    compared = Comparison(find_runs([tmp_path]), ebn0=True)
    assert compared.offsets == {"lmmse": pytest.approx(-10 * math.log10(2 * 2))}
    assert compared.system_label("lmmse") == "Linear, $K=2$"
    with pytest.raises(ValueError, match="not valid mathematics"):
        evaluate(compose(*short, *link, "+systems.lmmse.label='$x^$'"), tmp_path / "bad")
