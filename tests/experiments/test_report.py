"""What a finished run shows first."""

from types import SimpleNamespace

import pytest

from torchicc.experiments import compose
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output import report
from torchicc.experiments.systems.spec import declared
from torchicc.results import Point, Tally

NAMES = [f"s{number}" for number in range(9)]


def points_of(names):
    return [Point.of(name, 0, "ber", Tally(100, 5, 5, 5)) for name in names]


@pytest.mark.parametrize(
    ("names", "featured", "expected"),
    [
        (NAMES, NAMES[7:], {"ber": NAMES[7:], "ber_all": NAMES[7:] + NAMES[:7]}),
        (NAMES[1:], NAMES[7:], {"ber": NAMES[1:]}),
        (NAMES, NAMES, {"ber": NAMES}),
        (NAMES, [], {"ber": NAMES}),
    ],
)
def test_only_a_crowded_figure_leaves_systems_to_a_second(
    names, featured, expected, tmp_path, monkeypatch
):
    legends = {}

    def keep_legend(figure, stem):
        legends[stem.name] = [text.get_text() for text in figure.axes[0].get_legend().texts]

    monkeypatch.setattr(report, "save_figure", keep_legend)
    systems = {name: {"snr_axis": "", "threshold_db": None} for name in names}
    declarations = {name: {"label": name} for name in names}
    record = {"systems": systems, "config": {"systems": declarations}}
    report.write_plots(
        SimpleNamespace(path=tmp_path, record=record), points_of(names), "", featured
    )
    assert legends == expected


def test_the_default_run_features_five_systems_and_a_users_own():
    systems = declared(resolve(compose("+systems.mine={link:{}}")).systems)
    featured = [name for name, system in systems.items() if system.featured]
    assert len(featured) == 6 and {"learned_slots", "hierarchical_tuned", "mine"} < set(featured)


def test_the_summary_opens_with_the_required_snr(tmp_path):
    entry = {"role": "fixed", "snr_db": [7.0, 6.9, 7.1], "limited_by": "ber"}
    verdict = {"targets": {"ber": 0.1}, "best_fixed": "a", "systems": {"a": entry}}
    folder = SimpleNamespace(path=tmp_path, choices={}, record={"verdict": verdict, "remarks": []})
    first, second, *_ = report.summary(folder, points_of("a"), {}, []).splitlines()
    assert first.startswith("The SNR for ber 0.1") and "7.00 dB [6.90, 7.10]" in second
