"""Tuning, training and the verdict, against a link whose best settings are known."""

import dataclasses
import json
import math
from pathlib import Path

import pytest
from omegaconf import open_dict

from torchicc.experiments import compose, train
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output import report
from torchicc.experiments.tuning import required_snr as snr_search
from torchicc.experiments.tuning.required_snr import decide, first_passing
from torchicc.experiments.tuning.search import Axis, search
from torchicc.results import Point, read_results
from torchicc.results.verdict import Decibels, gain, required_snr
from torchicc.simulation import simulate

pytestmark = pytest.mark.slow

TUNED = {"tune": {"split": [0.1, 0.2, 0.3]}, "refine": True}


@pytest.fixture
def known(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    for name in ("write_plots", "write_constellations", "write_boards"):
        monkeypatch.setattr(report, name, lambda *_: None)
    import two_services

    return two_services


@pytest.fixture
def run(known, tmp_path):
    def go(systems, *overrides, **link):
        budget = ["training.validation_blocks=8192", "evaluation.max_blocks=4096"]
        budget += ["evaluation.sampling=plain", "trainer.max_steps=10", "training.search_steps=12"]
        cfg = compose("progress=false", *budget, *overrides)
        with open_dict(cfg):
            cfg.link, cfg.title = {"_target_": "two_services.TwoServices", **link}, ""
            cfg.systems, cfg.targets = systems, cfg.targets and known.TARGETS
        train(cfg, tmp_path)
        return json.loads((tmp_path / "run.json").read_text())

    return go


def verdict_config(targets, **budget):
    words = [f"evaluation.{key}={value}" for key, value in budget.items()]
    return dataclasses.replace(resolve(compose("progress=false", *words)), targets=targets)


def point(snr_db, metric, value, spread=2.0):
    return Point("a", snr_db, metric, value, value / spread, value * spread, 50, 1000)


def test_the_target_that_is_met_last_decides():
    points = [point(s, "ber", 10 ** (-s / 2)) for s in range(12)]
    points += [point(s, "mse", 10 ** (-s / 4)) for s in range(12)]
    width = 4 * math.log10(2)
    found = required_snr(points, "a", {"ber": 1e-3, "mse": 10**-1.6})
    assert found == pytest.approx((6.4, 6 - width / 2, 6.4 + width))
    assert required_snr(points, "a", {"ber": 1e-9}).value == math.inf
    assert gain(found, Decibels(math.inf, 9.0, math.inf)) is None
    rising = [Point("a", s, "accuracy", 1 - 10**-s, 0, 1, 5, 9) for s in (1, 3)]
    assert required_snr(rising, "a", {"accuracy": 0.99}).value == pytest.approx(2)


@pytest.mark.parametrize("edge", [-150, -3, 0, 1, 2, 77, 183])
def test_the_search_finds_any_snr(edge):
    assert first_passing(lambda snr: snr >= edge, 0) == edge


def test_the_simplex_leaves_its_lists_but_not_its_bounds():
    def score(values):
        assert 0 <= values["a"] <= 1
        return (values["a"] - 0.9) ** 2 + math.log(values["b"] / 40) ** 2 / 50

    lists, axes = {"a": [0.1, 0.3], "b": [1, 2]}, {"a": Axis(0, 1), "b": Axis(0, math.inf)}
    found = search(score, {"a": 0.3, "b": 2}, lists, axes, 80)
    assert found == pytest.approx({"a": 0.9, "b": 40}, rel=0.05)


def test_the_intervals_of_the_verdict_cover_the_truth(known):
    links = {"a": known.TwoServices(0.4), "b": known.TwoServices(known.BEST_SPLIT)}
    truth = {"a": known.required(0.4), "b": known.required(known.BEST_SPLIT)}
    budget = {"verdict_blocks": 999, "min_errors": 999, "batch_size": 999, "sampling": "plain"}
    config = verdict_config(known.TARGETS, **budget)
    curves, hits, widths = simulate(links, [8, 16], max_blocks=250, progress=False), [], []
    for seed in range(30):
        found = decide(
            links, {"a": "fixed", "b": "learned"}, curves, dataclasses.replace(config, seed=seed)
        )
        figures = {truth[name]: entry["snr_db"] for name, entry in found["systems"].items()}
        figures[truth["a"] - truth["b"]] = found["systems"]["b"]["gain_db"]
        hits += [low <= true <= high for true, (_, low, high) in figures.items()]
        widths += [high - low for _, low, high in figures.values()]
    assert sum(hits) >= 0.93 * len(hits) and sum(widths) / len(widths) < 1.3


def test_tuning_goes_beyond_its_list_to_the_best_setting(run, known, capsys, tmp_path):
    systems = {"tuned": TUNED, "grid": TUNED | {"refine": False}}
    systems["genie"] = {"link": {"loss_db": 80}, "bound": True}
    record = run(systems, loss_db=90)
    split, verdict = record["choices"]["tuned"]["settings"]["split"], record["verdict"]
    assert split == pytest.approx(known.BEST_SPLIT, abs=0.03) and verdict["best_fixed"] == "tuned"
    _, low, high = verdict["systems"]["tuned"]["snr_db"]
    assert low <= known.required(split, 90) <= high < low + 0.6
    assert verdict["systems"]["grid"]["limited_by"] == "mse"
    printed = capsys.readouterr().out
    assert f"[{low:.2f}, {high:.2f}]" in printed and "grid is best at the edge" in printed
    assert {p.snr_db for p in read_results(tmp_path / "results.csv")} == set(range(0, 17, 2))
    assert run(systems, loss_db=90) == record  # a finished folder is taken up again


@pytest.mark.parametrize("start", [0.4, 0.85])
def test_training_balances_the_targets(start, run, known):
    systems = {"fixed": {}, "learned": {"starts": [{"split": start}], "batch_scale": 2}}
    record = run(systems, "trainer.max_steps=300")
    best, entry = known.required(known.BEST_SPLIT), record["verdict"]["systems"]["learned"]
    assert entry["snr_db"][0] == pytest.approx(best, abs=0.3)
    assert entry["gain_db"][0] == pytest.approx(known.required(0.5) - best, abs=0.35)
    assert not record["remarks"]


def test_training_that_harms_ends_at_the_tuned_start(run):
    learned = {"start_from": "tuned", "starts": [{"split": 0.2}], "link": {"misleading": True}}
    record = run({"tuned": TUNED, "learned": learned}, "only=learned", "training.validations=3")
    tuned, choice = record["choices"]["tuned"], record["choices"]["learned"]
    assert choice["settings"] == tuned["settings"] and choice["kept_step"] == 0
    assert "keeps its start (the settings of tuned)" in record["remarks"][0]


@pytest.mark.parametrize("targets", [[], ["targets=null"]])
def test_a_learned_system_that_lost_is_named(targets, run):
    systems = {"fixed": {}, "genie": {"link": {"loss_db": -9}, "bound": True}}
    systems["learned"] = {"starts": [{}], "link": {"loss_db": 3}}
    remarks = run(systems, *targets, "trainer.max_steps=0")["remarks"]
    assert [remark.partition(":")[0] for remark in remarks] == ["learned lost to fixed"]


def test_a_floor_is_named_and_never_meets_the_targets(run):
    record = run({"good": {}, "floored": {"link": {"floor": 0.1}}}, "evaluation.snr_db=[10,20,30]")
    assert record["verdict"]["systems"]["floored"]["snr_db"] is None
    (remark,) = record["remarks"]
    assert "has a floor in floored (" in remark and "; good has" in remark


def test_steps_that_are_not_finite_are_skipped_and_counted(run):
    record = run({"learned": {"starts": [{"split": 0.2}]}}, broken=[1, 4, 5])
    choice = record["choices"]["learned"]
    assert (choice["skipped_steps"], choice["kept_step"]) == (3, 10)
    assert "skipped 3 of 10 steps" in record["remarks"][0]


def test_a_metric_without_a_target_does_not_count(run):
    systems = {"tuned": {"tune": {"split": [0.1, 0.8]}}}  # other_nmse is the split itself
    record = run(systems, "training.snr_db=[8,10]", "training.function_weight=1")
    first, second = record["choices"]["tuned"]["objectives"]
    assert first - second == pytest.approx(math.log10(8), abs=0.01)
    assert "did not use the targets" in record["remarks"][0]


def test_a_folder_gives_numbers_and_no_calls(run, tmp_path):
    record = run({"tuned": TUNED})
    record["choices"]["tuned"]["refined"]["split"] = {"_target_": "os.getcwd"}
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(TypeError, match="split must be a number"):
        run({"tuned": TUNED})


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("targets.ber=0", "must lie inside"),
        ("targets.ber=2", "targets.ber must be"),
        ("+targets.psnr_db=30", "which way is better"),
        ("+targets.ser=0.1", "no metric of learned_ep"),
        ("systems.learned_ep.start_from=learned", "must name a fixed system"),
        ("systems.learned_ep.start_from=ep", "start_from must be one of"),
        ("+systems.learned_ep.refine=true", "is for a fixed system"),
        ("evaluation.sampling=clever", "plain, importance"),
    ],
)
def test_bad_settings_are_refused_before_any_work(override, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        train(compose("only=learned_ep", override), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_target_that_always_holds_is_not_called_never(short, tmp_path, capsys):
    given = ["only=superposition", "targets.ber=null", "targets.mse=50", "backend=tensor"]
    train(compose(*short, *given), tmp_path)
    printed = capsys.readouterr().out
    assert "at every SNR" in printed and "No system meets" not in printed


def test_a_target_that_is_too_rare_for_the_blocks_is_named(run, known, monkeypatch):
    monkeypatch.setattr(known, "TARGETS", {"ber": 1e-9})
    record = run({"tuned": TUNED | {"refine": False}})
    value, _, high = record["verdict"]["systems"]["tuned"]["snr_db"]
    assert value < 20 * math.log10(6) - 1 and high is None  # Q(6) is 1e-9
    said = " ".join(record["remarks"])
    assert "raise training.validation_blocks" in said and "raise evaluation.verdict_blocks" in said


def test_only_the_curves_and_the_verdict_see_test_draws(run, known, monkeypatch):
    draw = known.TwoServices.draw

    def weaker_in_tests(link, snr_db, *, generator=None, split="test"):
        return draw(link, snr_db - 20 * (split == "test"), generator=generator)

    monkeypatch.setattr(known.TwoServices, "draw", weaker_in_tests)
    systems = {"tuned": {"tune": {"split": [0.3, 0.5]}}, "learned": {"start_from": "tuned"}}
    record = run(systems, "trainer.max_steps=0")
    for name in systems:
        chosen = min(record["choices"][name]["objectives"])
        assert chosen == pytest.approx(known.required(0.5), abs=0.5)
        tested = record["verdict"]["systems"][name]["snr_db"][0]
        assert tested == pytest.approx(known.required(0.5, 20), abs=0.5)


def exact(monkeypatch, ber):
    """Has every search read `ber(link, snr)` in place of a simulation."""

    def measure(link, snrs, *_, **__):
        values = {snr: ber(link, snr) for snr in snrs}
        return [Point(snr_search.NAME, s, "ber", v, v, v, 99, 999) for s, v in values.items()]

    monkeypatch.setattr(snr_search, "measure", measure)


def test_a_full_point_of_the_curve_is_not_simulated_again(known, monkeypatch):
    links, roles = {"a": known.TwoServices(0.4)}, {"a": "fixed"}
    budget = {"max_blocks": 200, "min_errors": 999, "batch_size": 100, "sampling": "plain"}
    config = verdict_config(known.TARGETS, **budget)
    curves = simulate(links, range(30), progress=False, **budget)
    unusable = [dataclasses.replace(p, blocks=199) for p in curves]
    afresh = decide(links, roles, unusable, config)
    monkeypatch.setattr(snr_search, "measure", None)
    assert decide(links, roles, curves, config) == afresh and afresh["systems"]["a"]["snr_db"]


def test_the_verdict_closes_in_on_a_cliff(monkeypatch):
    exact(monkeypatch, lambda _, snr: 0.1 / (1 + 10 ** min(10 * (snr - 3.6), 99)))
    budget = {"verdict_blocks": 9, "min_errors": 9, "sampling": "plain"}
    config = verdict_config({"ber": 1e-3}, **budget)
    found = decide({"a": None}, {"a": "fixed"}, [point(0, "ber", 0.1)], config)
    assert found["systems"]["a"]["snr_db"][0] == pytest.approx(3.6 + math.log10(99) / 10, abs=0.01)


def test_a_grid_is_scored_again_where_its_winner_meets_the_targets(run, known, monkeypatch):
    lines = {0.2: (12, 0.4), 0.5: (20, 0.1), 0.8: (10, 0.2)}  # the crossing, and decades per dB

    def ber(link, snr):
        crossing, slope = lines[round(link.split().item(), 1)]
        return min(0.5, 1e-3 * 10 ** (slope * (crossing - snr)))

    exact(monkeypatch, ber)
    monkeypatch.setattr(known, "TARGETS", {"ber": 1e-3})
    record = run({"tuned": {"tune": {"split": list(lines)}}}, "evaluation.snr_db=8")
    assert record["choices"]["tuned"]["settings"] == {"split": 0.8}  # at 20 dB, 0.2 is ahead
