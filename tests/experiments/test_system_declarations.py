"""A system is what its name and its keys say, or the run tells where it is not."""

import pytest
import torch
from omegaconf import OmegaConf, open_dict

from torchicc import checkpoints, limits
from torchicc.experiments import compose
from torchicc.experiments.config import unused_keys
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.output import diagnostics
from torchicc.experiments.settings import CONF
from torchicc.experiments.systems.dry_run import DryRun, runnable
from torchicc.experiments.systems.loading import systems_of
from torchicc.experiments.systems.spec import SystemSpec, declared
from torchicc.links import Outcome
from torchicc.results import Point

GABP = "systems.gabp_fixed.link.receiver"


def warnings_of(cfg, caplog):
    config = resolve(cfg)
    dry_runs = {name: DryRun(spec) for name, spec in declared(config.systems, config.only).items()}
    unused_keys.warn_of_unused(cfg, config, unused_keys.readers(cfg), dry_runs)
    return caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "override", [f"++{GABP}.detector.iterations=20", f"{GABP}={{detector:{{iterations:20}}}}"]
)
def test_a_key_inside_a_reference_changes_that_key_alone(override):
    config = resolve(compose("experiment=pilots", override, "stages.gabp.detector.damping=0.5"))
    stage = config.as_dict()["stages"]["gabp"]
    assert stage["detector"]["iterations"] == 12 and stage["detector"]["damping"] == 0.5
    found = declared(config.systems, config.only)["gabp_fixed"].describe(config.link)["receiver"]
    assert found == stage | {"detector": stage["detector"] | {"iterations": 20}}


@pytest.mark.slow
def test_a_target_inside_a_reference_begins_a_new_stage():
    config = resolve(compose("experiment=pilots", f"++{GABP}.detector._target_=mine.Detector"))
    assert config.systems["gabp_fixed"]["link"]["receiver"] == {
        "_target_": "torchicc.links.BlockReceiver",
        "detector": {"_target_": "mine.Detector"},
    }


@pytest.mark.slow
def test_a_setting_that_a_tuned_start_replaces_is_named(caplog):
    cfg = compose("stages.ep.detector.damping=0.9")
    assert "learned_ep starts from a tuned value" in warnings_of(cfg, caplog)
    caplog.clear()
    cfg.systems.learned_ep.start_from = None
    assert not warnings_of(cfg, caplog)


@pytest.mark.slow
def test_keys_of_a_file_that_do_nothing_are_named(caplog):
    cfg = compose("experiment=compute_forward")
    assert not warnings_of(cfg, caplog)
    with open_dict(cfg):
        cfg.target, cfg.num_users = {"throughput": 0.5}, 3
        cfg.systems.qam.update(refine=True, batch_scale=2, tune={"offers": [1, 2]})
    said = warnings_of(cfg, caplog)
    assert "did you mean targets?" in said and "did you mean link.num_users?" in said
    assert "qam.refine has no effect" in said and "qam.batch_scale has no effect" in said


def test_a_file_needs_no_title_and_may_name_with_numbers():
    cfg = compose("experiment=multicast", "~title", "~seed", "name=7", "only=2")
    with open_dict(cfg):
        cfg.systems = {2: {}, 3: {}}
    config = resolve(cfg)
    assert (config.name, config.title, config.seed) == ("7", "", 0)
    assert list(declared(config.systems, config.only)) == ["2"]


@pytest.mark.slow
def test_no_shipped_bound_competes_as_a_fixed_system():
    genies = {"ideal", "known_channel", "known_data", "known_interference"}
    marked = {}
    for path in (CONF / "experiment").glob("*.yaml"):
        systems = OmegaConf.to_container(OmegaConf.load(path)).get("systems", {})
        for name, entry in systems.items():
            link = (entry or {}).get("link")
            if isinstance(link, dict) and any(link.get(key) for key in genies):
                marked[path.stem, name] = entry.get("bound")
    assert len(marked) >= 9 and [key for key, bound in marked.items() if not bound] == []


@pytest.mark.slow
def test_settings_that_weights_overrule_are_named(caplog):
    given = ["experiment=analog", "checkpoint=pretrained:analog", "only=[learned,data_known]"]
    cfg = compose(*given, "link.transmitter.split=0.5", "backend=tensor")
    with open_dict(cfg):
        cfg.systems.learned.bound = True
        cfg.systems.data_known.tune = {"receiver": {"detector": {"damping": [0.1, 0.2]}}}
    config = resolve(cfg)
    assert runnable(systems_of(config), config)["learned"].spec.bound
    assert "learned keeps the trained link.transmitter.split" in caplog.text
    assert "receiver.detector.damping has no effect in data_known" in caplog.text
    assert "data_known is tuned or trained without the weights of learned" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "leaks"), [(0.5, True), (0.1, False)])
def test_test_channels_that_a_checkpoint_was_trained_on_are_named(
    fraction, leaks, tmp_path, caplog
):
    given = ["channel=recorded", "channel.path=h.npy", f"channel.test_fraction={fraction}"]
    config = resolve(compose(*given, "only=learned", f"checkpoint={tmp_path}/a.pt"))
    content = checkpoints.read(checkpoints.pretrained_path("dirty_paper"))
    content["config"]["channel"] = config.channel | {"test_fraction": 0.2}
    torch.save(content, config.checkpoint)
    systems_of(config)
    assert ("channels that it was trained on" in caplog.text) == leaks


@pytest.mark.slow
def test_the_memory_of_a_step_is_that_of_the_path_it_takes(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 4e9)
    cfg = compose("experiment=mimo", "only=learned", "systems.learned.start_from=null")

    def tried(batch_size, compile):
        cfg.training.batch_size, cfg.compile = batch_size, compile
        config = resolve(cfg)
        return runnable(declared(config.systems, config.only), config)

    assert "learned" in tried(20_000, False)
    with pytest.raises(ValueError, match="or set checkpointing=true"):
        tried(20_000, True)
    with pytest.raises(ValueError, match="batch_size; trainer.accumulate_grad_batches"):
        tried(10**8, False)


@pytest.mark.slow
def test_a_level_to_stop_at_needs_its_metric(tiny):
    config = resolve(tiny("only=lmmse", "evaluation.stop_below={bler:1e-3}"))
    with pytest.raises(ValueError, match="stop_below.bler is no metric of lmmse"):
        runnable(declared(config.systems, config.only), config)


def test_only_an_open_upper_end_puts_a_figure_in_doubt():
    figures = {"a": [3.0, None, 4.0], "b": [5.0, 4.0, None], "c": None}
    systems = {name: {"role": "fixed", "snr_db": figure} for name, figure in figures.items()}
    (remark,) = diagnostics.on_verdict({"best_fixed": "a", "systems": systems})
    assert "to show that b can meet" in remark


def test_a_system_ahead_of_every_bound_is_named():
    values = {"real": 0.01, "loose": 0.1, "tight": 0.009}
    points = [Point(n, 4.0, "mse", v, 0.8 * v, 1.2 * v, 99, 999) for n, v in values.items()]
    roles = {"real": "fixed", "loose": "bound", "tight": "bound"}
    assert not list(diagnostics.on_losses(points, roles, None))
    (remark,) = diagnostics.on_losses(points[:2], roles, None)
    assert remark.startswith("loose is no bound for real")


@pytest.mark.slow
def test_a_system_with_another_alphabet_is_named(caplog):
    qpsk = "{_target_:torchicc.modulation.qam,order:4}"
    own = f"{{_target_:torchicc.detection.LMMSE,constellation:{qpsk}}}"
    words = ["experiment=mimo", "signal.order=16", "backend=tensor", "only=[lmmse,mine]"]
    config = resolve(compose(*words, f"+systems.mine={{link:{{detector:{own}}}}}"))
    runnable(declared(config.systems, config.only), config)
    assert [r.getMessage().partition(",")[0] for r in caplog.records] == ["mine has 4 symbols"]


@pytest.mark.slow
def test_no_range_is_advised_for_a_link_that_only_guesses():
    class Guess(torch.nn.Module):
        def draw(self, snr_db, **_):
            return (snr_db,)

        def forward(self, draw):
            return Outcome({"ber": torch.full_like(draw[0], 0.5)}, {})

    config = resolve(compose("training.snr_db=[10,13]", "targets=null"))
    systems = {"guess": DryRun(SystemSpec("guess", {}, [{}]), metrics=("ber",))}
    (said,) = diagnostics.on_ranges(systems, {"guess": Guess()}, [], config, ["guess"])
    assert "only errors" in said and "A higher SNR does not help" in said
