"""The schema against conf/config.yaml, and what follows from it for resuming and merging."""

import json
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from torchicc.experiments import compare, compose
from torchicc.experiments.config import schema
from torchicc.experiments.config.schema import describe_key, keys_of, resolve
from torchicc.experiments.config.tree import leaves
from torchicc.experiments.output.folder import RunFolder, identity
from torchicc.experiments.settings import CONF


@pytest.fixture(scope="module")
def config():
    return resolve(compose("experiment=multicast"))


def test_the_file_and_the_schema_have_the_same_keys():
    written = OmegaConf.load(CONF / "config.yaml")
    assert list(written.training) == list(keys_of(schema.TrainingConfig))
    assert list(written.evaluation) == list(keys_of(schema.EvaluationConfig))
    from_elsewhere = {"action", "name", "title", "link", "systems", "channel", "trainer"}
    assert set(written) - {"defaults", "hydra"} == set(keys_of(schema.RunConfig)) - from_elsewhere


@pytest.mark.slow
def test_the_released_keys_keep_their_effects(config):
    """Stored runs resume and merge by these."""
    keys = {key: describe_key(key) for key, _ in leaves(config.as_dict())}
    speed = {"progress", "threads", "checkpointing", "training.save_every", "trainer.num_nodes"}
    speed |= {"allow"}  # it decides only whether a checkpoint opens
    free = {key for key, facts in keys.items() if not facts.affects_resume}
    assert {key for key in free if not key.startswith("systems.")} == speed
    effort = speed | {"action", "backend", "checkpoint", "compile", "only", "title"}
    effort |= {"training.log_every", *(key for key in keys if key.startswith("evaluation."))}
    assert {key for key, facts in keys.items() if not facts.affects_merge} == effort
    training = ["batch_size", "learning_rate", "snr_bins", "log_every", "save_every", "validations"]
    trainer = ["max_steps", "accelerator", "devices", "gradient_clip_val"]
    assert {key for key, facts in keys.items() if facts.training_only} == {
        "checkpointing",
        *(f"training.{name}" for name in training),
        *(f"trainer.{name}" for name in trainer),
    }


@pytest.mark.slow
def test_a_bound_may_change_on_resuming_but_not_between_ranks(tmp_path):
    plain, marked = (
        resolve(compose("experiment=mimo", f"++systems.lmmse.bound={flag}"))
        for flag in ("false", "true")
    )
    RunFolder(tmp_path, plain)
    assert RunFolder(tmp_path, marked).resumed
    assert identity(plain) != identity(marked)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["link.bound", "systems.lmmse.link.bound"])
def test_a_links_own_argument_named_bound_may_not_change_on_resuming(key, tmp_path):
    first, second = (resolve(compose("experiment=mimo", f"++{key}={value}")) for value in (1, 2))
    RunFolder(tmp_path, first)
    with pytest.raises(ValueError, match="bound"):
        RunFolder(tmp_path, second)


def test_an_evaluation_key_that_affects_merging_keeps_runs_apart(monkeypatch):
    run = Path(__file__).parents[1] / "released" / "v2" / "run.json"
    first, second = (json.loads(run.read_text(encoding="utf-8")) for _ in range(2))
    second["config"]["evaluation"]["batch_size"] += 1
    name = next(iter(first["systems"]))
    assert compare._identity(name, first) == compare._identity(name, second)
    monkeypatch.setitem(schema._KEYS, "evaluation.batch_size", schema.Key())
    assert compare._identity(name, first) != compare._identity(name, second)


@pytest.mark.slow
def test_a_run_from_before_a_key_resumes_at_its_default_alone(config, tmp_path):
    record = RunFolder(tmp_path, config).record
    del record["config"]["compile"], record["config"]["training"]["search_steps"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert RunFolder(tmp_path, resolve(compose("experiment=multicast"))).resumed
    with pytest.raises(ValueError, match="training.search_steps=8, not 3"):
        RunFolder(tmp_path, config.with_training(search_steps=3))
