import json
from types import SimpleNamespace

import pytest
from torch import nn

from torchicc.experiments import compose, evaluate
from torchicc.experiments.output import report
from torchicc.experiments.systems.spec import declared
from torchicc.experiments.tuning import search

ENCODER = "{{function_code:{{encoder:{{_target_:torchicc.aircomp.{}}}}}}}"


def test_each_family_keeps_its_own_settings_over_the_shared_grid():
    families = {"a": {"x": [1.0, 2.0]}, "b": {"y": [3.0, 4.0]}, "dropped": None}
    system = declared({"s": {"tune": {"z": 0}, "families": families}})["s"]
    assert system.candidates == [{"z": 0, k: v} for k, v in zip("xxyy", [1, 2, 3, 4], strict=True)]
    assert [family.ranges for family in system.families] == [families["a"], families["b"]]


@pytest.mark.parametrize(
    ("entry", "message"),
    [({"families": [{}]}, "a name and a grid"), ({"families": {"a": {}}, "starts": [{}]}, "fixed")],
)
def test_families_that_cannot_be_tuned_are_refused(entry, message):
    with pytest.raises(ValueError, match=message):
        declared({"s": entry})


def test_a_family_is_refined_from_more_than_its_best_grid_point(monkeypatch):
    """The deeper of two valleys is so narrow that its grid point is only the second best."""

    def error(settings):
        return min(1 + abs(settings["x"] - 1), 10 * abs(settings["x"] - 3.15))

    families = {"valleys": {"x": [1.0, 1.6, 2.2, 3.0]}, "far": {"x": 8.0}}
    system = declared({"s": {"families": families, "refine": True}})["s"]
    config = SimpleNamespace(progress=False, training=SimpleNamespace(search_steps=20))
    validator = SimpleNamespace(
        config=config,
        quick_score=lambda link, share=1.0: error(link.settings),
        follow=lambda link: 0.0,
    )

    def build_link(system, config, index=0):
        link = nn.Module()
        link.settings = system.candidates[index]
        return link

    monkeypatch.setattr(search, "build_link", build_link)
    choice = search.tune(system, validator)
    assert min(choice["objectives"]) == choice["objectives"][0]
    assert choice["refined"]["x"] == pytest.approx(3.15, abs=0.05)


@pytest.mark.slow
def test_a_family_that_trails_on_its_grid_wins_once_refined(tmp_path, monkeypatch):
    """For a mean in strong noise, the best map is a straight line: a spiral that does not turn."""
    monkeypatch.setattr(report, "write_plots", lambda *_: None)
    cosines, spiral = ENCODER.format("Cosines"), ENCODER.format("Spiral,turns:[0.75,0.9]")
    cfg = compose(
        "experiment=functions",
        "only=tuned",
        "targets=null",
        "link.function=mean",
        "progress=false",
        "training={snr_db:[0,0],validation_points:1,validation_blocks:512}",
        "evaluation={snr_db:[0],max_blocks:8}",
        "evaluation.verdict_blocks=null",
        "~systems.tuned.families",
        f"+systems.tuned.families={{cosines:{cosines},spiral:{spiral}}}",
    )
    evaluate(cfg, tmp_path)
    choice = json.loads((tmp_path / "run.json").read_text())["choices"]["tuned"]
    assert choice["objectives"][0] < min(choice["objectives"][1:])
    assert choice["settings"]["function_code.encoder._target_"].endswith("Spiral")
    assert choice["settings"]["function_code.encoder.turns"] < 0.3
