"""The flags that answer at once, and the words that are suggested for mistyped ones."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hydra.errors import ConfigCompositionException, HydraException, MissingConfigException

import torchicc
from torchicc._core.checks import check_option
from torchicc._core.spelling import closest
from torchicc.experiments import cli, compose, evaluate
from torchicc.experiments.config import catalogue, flags, unused_keys
from torchicc.experiments.config.schema import resolve
from torchicc.experiments.config.tree import leaves, to_dict
from torchicc.experiments.settings import CONF
from torchicc.experiments.systems.spec import declared

ROOT = Path(__file__).parents[2]
LISTED = [path for path in sorted(CONF.glob("*/*.yaml")) if path.parent.name != "trainer"]


@pytest.fixture
def printed(command, capsys):
    def call(*words):
        with pytest.raises(SystemExit) as ended:
            command(*words)
        assert ended.value.code == 0
        return capsys.readouterr().out

    return call


@pytest.fixture
def mine(tmp_path):
    """A user's folder of experiments."""
    (tmp_path / "mine/experiment/old").mkdir(parents=True)
    body = "defaults: [/experiment/mimo, _self_]\nknob: 3  # no description\n"
    for name, comment in {"bare": "", "old/told": "\n# ----\n# Θ, twice.\n", "mimo": ""}.items():
        path = tmp_path / f"mine/experiment/{name}.yaml"
        path.write_text(f"# @package _global_\n{comment}{body}", encoding="utf-8")
    return str(tmp_path / "mine")


def test_every_shipped_file_has_one_line_that_the_list_prints(printed):
    lines = printed("--list").splitlines()
    assert max(map(len, lines)) <= 100
    rows = [tuple(line.split(maxsplit=1)) for line in lines if line.startswith("  ")]
    assert sorted(rows) == sorted((path.stem, catalogue.description(path)) for path in LISTED)
    assert [name for name, text in rows if not text.endswith(".")] == []
    assert len({text for _, text in rows}) == len(rows)


def test_the_list_has_the_users_own_files(printed, command, mine):
    section = printed("--config-dir", mine, "--list").partition(f" in {mine}:\n")[2]
    rows = dict(line.split(maxsplit=1) for line in section.partition("\n\n")[0].splitlines())
    assert list(rows) == ["bare", "mimo", "old/told"]
    assert rows["old/told"] == "Θ, twice." and "no comment" in rows["bare"]
    assert "hidden" in rows["mimo"]
    with pytest.raises(SystemExit, match="nowhere does not exist"):
        command("--list", "--config-dir=nowhere")


@pytest.mark.slow
@pytest.mark.parametrize("action", ["train", "evaluate"])
def test_the_help_is_one_screen_of_keys_and_examples_that_exist(action):
    text = flags.answer(action, flags.parse(["-h"]))
    assert len(text.splitlines()) <= 40 and max(map(len, text.splitlines())) <= 100
    keys = text.partition("Common keys")[2].partition("\n")[2].partition("\n\n")[0]
    cfg = compose(*re.findall(r"[a-z][\w.]*=[^\s']+", keys))
    assert declared(resolve(cfg).systems, list(cfg.only))
    assert set(re.findall(r"link\.\w+", keys)) <= dict(leaves(to_dict(cfg))).keys()
    for flag in re.findall(r"(?<= )--?[a-z][a-z-]*", text):
        if flag != "--version":
            flags.parse([flag, "job"])
    examples = re.findall(rf"^  torchicc-{action}(.*)", text, re.MULTILINE)
    assert len(examples) == 3
    for example in examples:
        words = [word for word in shlex.split(example) if word != "-m"]
        config = resolve(compose(*(word if "[" in word else word.split(",")[0] for word in words)))
        assert declared(config.systems, config.only)


def test_all_commands_give_our_version(printed, capsys):
    assert printed("--version") == f"torchicc {torchicc.__version__}\n"
    cli.compare_command(["--version"])
    assert capsys.readouterr().out == f"torchicc {torchicc.__version__}\n"


@pytest.mark.slow
def test_the_flags_do_not_wait_for_pytorch():
    script = """
import contextlib, sys
from torchicc.experiments import cli
for sys.argv[1:] in (["--help"], ["--list"], ["--version"]):
    for command in (cli.train_command, cli.evaluate_command):
        with contextlib.suppress(SystemExit):
            command()
cli.compare_command()
assert "torch" not in sys.modules
"""
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Examples:") == done.stdout.count("Channels (") == 2


@pytest.mark.slow
def test_hydras_own_flags_work(command, printed, capsys, mine):
    assert "--shell-completion" in printed("--hydra-help")
    command("experiment=bare", "--cfg", "job", "knob=4", "-cd", mine, "--pack", "knob")
    assert capsys.readouterr().out.split()[0] == "4"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--experiment mimo", "experiment=mimo"),
        ("--num-users=4", "link.num_users=4"),
        ("--mutlirun seed=1,2", "--multirun"),
        ("mimo", "experiment=mimo"),
        ("-m experiment=mimo,analog link.num_user=2,3", "link.num_users=2,3"),
        ("-m hydra.launcher=joblib", "hydra/launcher=joblib"),
        ("--config-dir mine experiment=bare nob=4", "knob=4"),
        ("experiment=mine/experiment/mimo.yaml nob=4", "knob=4"),
        ("--config-dir mine experiment=baer", "experiment=bare"),
    ],
)
def test_a_command_suggests_the_words_to_type(typed, meant, command, mine):
    with pytest.raises(SystemExit, match=rf"\Aerror: .*; did you mean {re.escape(meant)}\?\Z"):
        command(*typed.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("chanel=rician", "channel=rician"),
        ("channel=raleigh", "channel=rayleigh"),
        ("channel.k_factor=3", "channel=rician channel.k_factor=3"),
        ("+transmit_chain=adc", "+receive_chain=adc"),
        ("+seed=3", "seed=3"),
        ("training.max_steps=3", "trainer.max_steps=3"),
        ("link.num_pilot=3", "+link.num_pilots=3"),
        ("systems.lmse=null", "systems.lmmse=null"),
        ("systems.ep_tuned.detector.iterations=3", "++systems.ep_tuned.link.detector.iterations=3"),
    ],
)
def test_compose_suggests_words_that_it_takes(typed, meant):
    with pytest.raises(HydraException, match=rf"did you mean {re.escape(meant)}\?\Z"):
        compose("experiment=mimo", typed)
    compose("experiment=mimo", *meant.split())


@pytest.mark.slow
def test_a_word_like_no_other_gets_no_guess_and_keeps_hydras_error():
    with pytest.raises(MissingConfigException, match="'xyz'; --list"):
        compose("experiment=xyz")
    with pytest.raises(ConfigCompositionException, match="'epochs'; --cfg job prints the keys$"):
        compose("epochs=3")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("only=lmse", "only=lmmse"),
        ("+link.num_user=2", "link.num_users=2"),
        ("+systems.lmmse.lable=x", "+systems.lmmse.label=x"),
        ("+systems.ep_fixed.link.detector.dampng=1", "+systems.ep_fixed.link.detector.damping=1"),
        ("channel._target_=torchicc.channels.Rice_an", "channel._target_=torchicc.channels.Rician"),
    ],
)
def test_a_run_suggests_the_whole_override(typed, meant, tmp_path):
    with pytest.raises(ValueError, match=rf"did you mean {re.escape(meant)}\?\Z"):
        evaluate(compose("experiment=mimo", "only=ep_fixed", typed), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_new_system_is_questioned_only_if_it_has_no_stage_of_its_own(caplog):
    added = ["+systems.lerned.label=x", "+systems.lmmse2.link=${systems.lmmse.link}"]
    unused_keys.warn_of_misspelt_systems(compose("experiment=mimo", *added))
    (message,) = caplog.messages
    assert message.endswith("did you mean +systems.learned.label=x?")


def test_compare_suggests_a_flag(capsys):
    with pytest.raises(SystemExit):
        cli.compare_command(["run", "--agianst", "seed"])
    assert capsys.readouterr().err.endswith("did you mean --against?\n")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Learning-Rate", ["learning_rate"]),
        ("lr", ["learning_rate"]),
        ("users", ["num_users"]),
        ("bre", ["ber"]),
        ("ep", ["ep_fixed", "ep_tuned"]),
        ("zf", []),
        ("", []),
    ],
)
def test_the_closest_names(typed, meant):
    names = ["learning_rate", "num_users", "num_slots", "ber", "ep_fixed", "ep_tuned"]
    assert closest(typed, names) == meant
    with pytest.raises(ValueError) as refused:
        check_option("name", typed, names)
    assert str(refused.value).partition("did you mean ")[2].rstrip("?") == " or ".join(meant)


@pytest.mark.parametrize("sweep", [[], ["-m"]])
def test_only_a_sweep_names_the_job_that_failed(command, capsys, sweep):
    with pytest.raises(SystemExit, match="error: only must be one of"):
        command(*sweep, "only=nothing")
    print("afterwards", file=sys.stderr)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 1 + len(sweep) and lines[-1] == "afterwards"
