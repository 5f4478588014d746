"""Programs and files made for a release keep working. tests/released/record.py writes a record."""

import ast
import importlib
import json
import pickle
import pkgutil
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import scipy.io
import torch

import torchicc
from torchicc.experiments.compare import compare_command
from torchicc.results import Point, Tally, read_results

RELEASED = Path(__file__).parent / "released"
today = SimpleNamespace(**runpy.run_path(str(RELEASED / "record.py")))
seeded = SimpleNamespace(**runpy.run_path(str(RELEASED / "outputs.py")))
OUTPUTS = torch.load(RELEASED / "3e5489c.pt", weights_only=True)
# The release sent filler that its receiver got wrong, and real values on one axis.
# tests/links/test_send_accuracy.py holds this link's `send` to its own curve instead.
CORRECTED_SENDS = ("AnalogLink",)


@pytest.fixture(params=sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def record(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def parse(signature):
    """The positional names, the names that can be keywords, each name's default, and * and **."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [a.arg for a in found.posonlyargs + found.args]
    given = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    names = positional + [a.arg for a in found.kwonlyargs]
    defaults = {name: d and ast.unparse(d) for name, d in zip(names, given, strict=True)}
    return positional, set(names[len(found.posonlyargs) :]), defaults, found.vararg, found.kwarg


def keeps(old, new):
    """Whether every use of what was described as `old` means the same for `new`."""
    if new is None or not (old.startswith("(") and new.startswith("(")):
        return old == new
    order, keywords, defaults, star, stars = parse(old)
    new_order, new_keywords, new_defaults, new_star, new_stars = parse(new)
    return bool(
        (new_order == order and new_star if star else new_order[: len(order)] == order)
        and (new_stars or not stars)
        and keywords <= new_keywords
        and all(new_defaults[name] for name in new_defaults.keys() - defaults.keys())
        and all(
            new_defaults[name] if default == "..." else new_defaults[name] == default
            for name, default in defaults.items()
            if default
        )
    )


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("(a, b=1, *, c=..., **more)", True),
        ("(a=0, b=1, c=None, d=2, *, e=3, **others)", True),
        (None, False),
        ("value", False),
        ("(x, b=1, *, c=..., **more)", False),
        ("(a, d=0, b=1, *, c=..., **more)", False),
        ("(a, *, b=1, c=..., **more)", False),
        ("(a, /, b=1, *, c=..., **more)", False),
        ("(a, b=2, *, c=..., **more)", False),
        ("(a, b=1, *, c, **more)", False),
        ("(a, b=1, **more)", False),
        ("(a, b=1, *, c=..., d, **more)", False),
        ("(a, b=1, *, c=...)", False),
    ],
)
def test_a_break_is_told_from_an_extension(new, kept):
    assert keeps("(a, b=1, *, c=..., **more)", new) == kept


def test_names_and_arguments_are_kept(record):
    found = today.names({key.partition(":")[0] for key in record["names"]})
    broken = [
        f"{key}: was {old}, is {found.get(key, 'gone')}"
        for key, old in record["names"].items()
        if not keeps(old, found.get(key))
    ]
    assert not broken, "\n".join(broken)


def test_a_public_name_is_found_where_a_pickle_looks_for_it(record):
    for name, home in record.get("homes", {}).items():
        assert pkgutil.resolve_name(home) is pkgutil.resolve_name(name), name


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTPUTS)
def test_a_link_gives_the_released_outputs_at_the_same_seeds(name):
    released, found = dict(OUTPUTS[name]), seeded.outputs(*seeded.cases()[name])
    assert found.pop("keys") == released.pop("keys")
    if name.startswith(CORRECTED_SENDS):
        sent, before = found.pop("send"), released.pop("send")
        assert {k: v.shape for k, v in sent.items()} == {k: v.shape for k, v in before.items()}
    torch.testing.assert_close(found, released, rtol=1e-5, atol=1e-6)


def test_commands_and_their_options_are_kept(record):
    found = today.commands()
    for name, options in record["commands"].items():
        assert set(options.split()) <= set(found[name].split()), name


@pytest.mark.slow
def test_pretrained_links_are_kept(record):
    for name in record["pretrained"]:
        assert torchicc.pretrained(name).snr_axis


@pytest.mark.slow
def test_config_keys_are_kept(record):
    shared, gone = record["configs"].pop("experiment=*").split(), []
    for choice, own in record["configs"].items():
        promised = {*own.split(), *(shared if choice.startswith("experiment=") else ())}
        gone += [f"{choice}: {key}" for key in sorted(promised - today.config_keys(choice))]
    assert not gone, "\n".join(gone)


def test_the_imports_of_the_docs_and_examples_resolve(record):
    for path, names in record["imports"].items():
        module = __import__(path, fromlist=names.split() or ["__name__"])
        assert [name for name in names.split() if not hasattr(module, name)] == [], path


@pytest.mark.parametrize(
    ("old", "name"),
    [
        ("comparison", "Comparison"),
        ("engine", "simulate"),
        ("exports", "write_mat"),
        ("fronts", "Trade"),
        ("intervals", "Tally"),
        ("labels", "describe"),
        ("merging", "Run"),
        ("plots", "save_figure"),
        ("records", "read_record"),
        ("results", "format_table"),
        ("spreadsheets", "read_rows"),
    ],
)
def test_the_modules_of_simulation_keep_their_paths(old, name):
    module = importlib.import_module(f"torchicc.simulation.{old}")
    assert module is getattr(torchicc.simulation, old) and callable(getattr(module, name))


def test_the_sum_product_decoder_keeps_the_path_that_its_docs_gave():
    module = importlib.import_module("torchicc.coding.propagation")
    assert module.propagate is importlib.import_module("torchicc.coding.sum_product").propagate


def test_a_pickled_point_of_the_first_release_opens():
    point = pickle.loads((RELEASED / "v1" / "point.pickle").read_bytes())
    assert point == Point("a", 4.0, "ber", 0.25, 0.1, 0.5, 3, 8, Tally(8, 3, 2.0, 1.5))


@pytest.mark.slow
def test_version_1_of_a_comparison_opens_and_is_still_what_is_written(tmp_path):
    compare_command([str(RELEASED / "v1" / "run.json"), "--out", str(tmp_path)])
    folders = RELEASED / "v1", tmp_path
    old, new = (json.loads((f / "curves.json").read_text(encoding="utf-8")) for f in folders)
    old["curves"]["learned"]["runs"][0]["path"] = str(folders[0].resolve())
    assert old == new
    for folder in folders:
        content = scipy.io.loadmat(folder / "results.mat", simplify_cells=True)
        assert content["format_version"] == 1
        points = read_results(folders[0] / "results.csv")
        for curve, point in zip(content["curves"], points, strict=True):
            assert curve | {"tally": None} == pytest.approx(vars(point))
