"""What `checkpoint=` builds, and what it refuses."""

from pathlib import Path

import pytest
import torch

import torchicc
from torchicc import checkpoints
from torchicc.coding import LDPC, write_alist
from torchicc.experiments import compare, compose, evaluate, train
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.systems.loading import systems_of
from torchicc.links import ICCLink
from torchicc.simulation import read_results, simulate


def tampered(folder, change):
    content = checkpoints.read(checkpoints.pretrained_path("dirty_paper"))
    change(content)
    torch.save(content, folder / "shared.pt")
    return f"checkpoint={folder}/shared.pt"


@pytest.mark.slow
@pytest.mark.parametrize("key", ["function", "channel", "receiver"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_checkpoint_calls_no_function(key, nested, tmp_path):
    call = {"_target_": "numpy.savetxt", "fname": str(tmp_path / "written"), "X": [1]}
    node = {"_target_": "torchicc.channels.Rician", "k_factor": [call]} if nested else call
    given = tampered(tmp_path, lambda content: content["notes"]["own"].update({key: node}))
    with pytest.raises(ValueError, match="numpy.savetxt, which is not a stage"):
        evaluate(compose(given, "only=learned"), tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["shared.pt"]


@pytest.mark.slow
def test_a_function_of_the_run_is_not_called_with_a_checkpoints_arguments(tmp_path):
    call = {"_target_": "numpy.savetxt", "fname": str(tmp_path / "written"), "X": [1]}
    given = tampered(tmp_path, lambda content: content["notes"]["own"].update(function=call))
    with pytest.raises(ValueError, match="not a stage"):
        evaluate(compose(given, "only=learned", "+tool._target_=numpy.savetxt"), tmp_path / "run")
    assert not (tmp_path / "written").exists()


def test_a_checkpoints_text_is_not_interpolated(tmp_path, monkeypatch):
    monkeypatch.setenv("LATTICE", "square")
    change = {"lattice": "${oc.env:LATTICE}"}
    given = tampered(tmp_path, lambda c: c["notes"]["own"]["transmitter"].update(change))
    with pytest.raises(ValueError, match="oc.env:LATTICE"):
        evaluate(compose(given, "only=learned"), tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.pop("config"), "no config"),
        (lambda c: c["notes"].pop("own"), "notes.own"),
        (lambda c: c["notes"].pop("signal"), "notes.signal"),
        (lambda c: c["notes"].update(system=["learned"]), "notes.system"),
        (lambda c: c["notes"]["signal"].update(order=torch.ones(3)), "signal.order"),
        (lambda c: c["notes"]["own"].update(_partial_=True), "_partial_"),
        (lambda c: c["notes"]["own"]["receiver"]["detector"].update(iterations=2e8), "at most"),
    ],
)
def test_a_damaged_checkpoint_is_refused(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        evaluate(compose(tampered(tmp_path, change), "only=learned"), tmp_path / "run")


@pytest.mark.slow
def test_a_checkpoint_of_a_users_own_class_serves_other_sizes(tiny, tmp_path):
    train(tiny(), tmp_path)
    given = f"checkpoint={tmp_path}/learned.pt"
    evaluate(tiny(given), tmp_path / "same")
    assert (tmp_path / "same/results.csv").read_text() == (tmp_path / "results.csv").read_text()
    evaluate(tiny(given, "link.num_antennas=6", "iterations=3"), tmp_path / "other")
    assert (tmp_path / "other/results.csv").read_text() != (tmp_path / "results.csv").read_text()


@pytest.mark.slow
def test_a_saved_link_is_a_further_system_at_the_runs_sizes(tiny, short, tmp_path):
    torchicc.save(torchicc.pretrained("dirty_paper"), tmp_path / "mine.pt")
    options = [*short, "only=dirty_paper", "link.num_antennas=2", f"checkpoint={tmp_path}/mine.pt"]
    evaluate(compose(*options), tmp_path)
    link = torchicc.pretrained("dirty_paper", num_antennas=2)
    expected = simulate({"mine": link}, [2, 8], max_blocks=16, progress=False)
    found = [p.value for p in read_results(tmp_path / "results.csv") if p.system == "mine"]
    assert found == pytest.approx([p.value for p in expected])
    with pytest.raises(ValueError, match="not the link of experiment=mimo"):
        evaluate(tiny(f"checkpoint={tmp_path}/mine.pt"), tmp_path / "other")


@pytest.mark.slow
def test_a_saved_link_of_a_users_class_is_allowed_chosen_and_compared(
    short, tmp_path, monkeypatch, caplog
):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    from own_link import Turned

    torchicc.save(ICCLink(transmitter=Turned()), tmp_path / "mine.pt")
    options = [*short, "only=mine", "targets=null", f"checkpoint={tmp_path}/mine.pt"]
    refusals = {"null": "allow=MODULE.CLASS", "os.getcwd": "no class", "own_link.No": "cannot be"}
    for allow, message in (refusals | {"Turned": "with their module"}).items():
        with pytest.raises(ValueError, match=message):
            evaluate(compose(*options, f"allow={allow}"), tmp_path / "run")
    evaluate(compose(*options, "allow=own_link.Turned"), tmp_path / "run")
    assert "allow" not in caplog.text
    run = compare._read_run(tmp_path / "run")
    assert {point.system for point in run.points} == {"mine"}


@pytest.mark.parametrize(
    "overrides",
    [
        "checkpoint=pretrained:dirty_paper_table only=learned_table",
        "checkpoint=pretrained:mimo only=learned experiment=mimo",
    ],
)
def test_shipped_weights_overrule_nothing_in_their_experiment(overrides, caplog):
    config = resolve(compose(*overrides.split()))
    (system,) = systems_of(config).values()
    assert system.state and "from its checkpoint" not in caplog.text


@pytest.mark.slow
def test_a_saved_link_with_another_alphabet_is_refused(short, tmp_path):
    torchicc.save(torchicc.pretrained("mimo_16qam_ep"), tmp_path / "mine.pt")
    cfg = compose("experiment=mimo", *short, "only=lmmse", f"checkpoint={tmp_path}/mine.pt")
    with pytest.raises(ValueError, match="mine has 16 symbols, but the run has signal.order=4"):
        evaluate(cfg, tmp_path / "run")


@pytest.mark.slow
def test_a_code_from_a_file_stays_in_the_checkpoint(short, tmp_path):
    code = LDPC([[1, 1, 0, 1, 0, 0], [0, 1, 1, 0, 1, 0], [1, 0, 1, 0, 0, 1]])
    write_alist(file := tmp_path / "code.alist", code)
    given = [*short, "experiment=digital_aircomp_learned", "only=learned", f"link.code={file}"]
    given += ["+link.digits=3", "backend=tensor"]
    train(compose(*given), tmp_path / "a")
    evaluate(compose(*given, f"checkpoint={tmp_path}/a/learned.pt"), tmp_path / "b")
    assert read_results(tmp_path / "a/results.csv") == read_results(tmp_path / "b/results.csv")
    file.unlink()
    assert torchicc.load(tmp_path / "a/learned.pt").code.n == 6
