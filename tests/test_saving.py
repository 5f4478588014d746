"""`torchicc.save` without a config, and what a checkpoint can and cannot make `load` do."""

import copy
import io
import math
import os
import pickle
import pkgutil
import random
from pathlib import Path

import pytest
import torch

import torchicc
from torchicc import aircomp, channels
from torchicc._core.recipes import _Writer
from torchicc.coding import wifi_ldpc
from torchicc.detection import GaBP
from torchicc.lattices import Cubic
from torchicc.links import AnalogLink, DirtyPaper, FreeTable, ICCLink, MIMOLink, Superposition
from torchicc.links.aircomp import AirCompLink
from torchicc.links.compute_forward import ComputeForwardLink, nazer_gastpar
from torchicc.links.digital_aircomp import DigitalAirComp
from torchicc.links.multicast import MulticastLink
from torchicc.modulation import Constellation, qam
from torchicc.streams import normal


@pytest.fixture
def path(tmp_path):
    torchicc.save(ICCLink(), tmp_path / "link.pt")
    return tmp_path / "link.pt"


class Network(torch.nn.Module):
    """A user's plain detector, which keeps none of its constructor's arguments."""

    def __init__(self, hidden):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(4, hidden), torch.nn.BatchNorm1d(hidden), torch.nn.Linear(hidden, 4)
        )
        self.gain, self.squash = 3.0, torch.tanh

    def forward(self, y, h, noise_var):
        matched = torch.view_as_real((h.mH @ y[..., None])[..., 0]).flatten(1)
        return self.gain * self.squash(self.layers(matched))


class Faint(channels.Channel):
    def __init__(self, loss):
        super().__init__()
        self.amplitude = 1 / loss

    def draw(self, shape, generator, split):
        return self.amplitude * normal(shape, self.like, generator=generator)


def cube(x):
    return x**3


def changed_afterwards():
    link = MIMOLink(2, 3, detector=GaBP(qam(16), 6))
    link.detector.iterations, link.num_antennas, link.channel = 3, 5, channels.Kronecker(0.2)
    link.channel.receive = 0.9
    link.detector.damping.requires_grad_(False)
    return link


def own_function():
    function = aircomp.Nomographic(cube, torch.sqrt, domain=(0, 9))
    return AnalogLink(2, 4, function=function, value_range=(1, 2))


SAVED = {
    "default": (ICCLink, []),
    "pretrained": (lambda: torchicc.pretrained("dirty_paper", num_users=3), []),
    "double": (lambda: AnalogLink(2, 4, function="mean").double(), []),
    "table": (lambda: ICCLink(transmitter=FreeTable(DirtyPaper(alpha=0.3), num_users=2)), []),
    "changed": (changed_afterwards, []),
    "network": (lambda: MIMOLink(2, 3, detector=Network(5)), [Network]),
    "channel": (lambda: MIMOLink(2, 3, channel=Faint(1.05)), [Faint]),
    "function": (own_function, [cube]),
    "digital": (lambda: DigitalAirComp(3, code=wifi_ldpc(648, 5, seed=1)), []),
    "multicast": (lambda: MulticastLink(5, 2, coarse=Cubic(3), trials=2, alpha=0.9), []),
    "relays": (lambda: ComputeForwardLink(code=nazer_gastpar(3, 2, 1)), []),
}


def outcome(link):
    with torch.no_grad():
        draw = link.eval().draw(torch.full((40,), 3.0), generator=torchicc.stream(0, "saved"))
        return link(draw).metrics


@pytest.mark.slow
@pytest.mark.filterwarnings("error:link.*was changed")
@pytest.mark.parametrize(("make", "allow"), SAVED.values(), ids=SAVED)
def test_a_link_is_saved_without_a_config(make, allow, path):
    link = make()
    for parameter in link.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    torchicc.save(link, path)
    opened = torchicc.load(path, allow=allow)
    torch.testing.assert_close(outcome(opened), outcome(link), atol=0, rtol=0)
    flags = [[p.requires_grad for p in m.parameters()] for m in (opened, link)]
    assert flags[0] == flags[1] and repr(opened) == repr(link)
    if allow:
        with pytest.raises(ValueError, match=f"allow=.{allow[0].__name__}"):
            torchicc.load(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:link.*was changed")
def test_compiled_modules_are_saved_as_what_they_wrap(path):
    network = Network(5)
    torchicc.save(torch.compile(MIMOLink(2, 3, detector=torch.compile(network))), path)
    opened = torchicc.load(path, allow=[Network])
    torch.testing.assert_close(opened.detector.state_dict(), network.state_dict())


def test_a_saved_link_takes_other_sizes(path):
    assert torchicc.load(path, num_users=3).function.assignment == [0, 0, 0]


def test_what_cannot_be_saved_is_named_and_the_old_file_stays(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="link.function.pre cannot be saved"):
        torchicc.save(ICCLink(function=aircomp.Nomographic(lambda x: x)), path)
    with pytest.raises(ValueError, match="notes and config must be"):
        torchicc.save(ICCLink(), path, when=range(3))
    assert path.read_bytes() == before


def test_a_change_that_the_file_would_lose_is_named(path):
    link = MIMOLink(2, 3, channel=Faint(3))
    link.channel.amplitude = 5.0
    with pytest.warns(UserWarning, match="link.channel.amplitude was changed"):
        torchicc.save(link, path)


def bomb():
    value = [0.0]
    for _ in range(40):
        value = [value, value]
    return value


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"function": {"_target_": "numpy.savetxt", "fname": "x", "X": [1]}}, "not a stage"),
        ({"function": {"_function_": "os.getcwd"}}, "not a stage"),
        ({"function": {"_module_": "torch.nn.modules.module.os"}}, "not a stage"),
        ({"function": {"_target_": "torchicc.coding.read_alist", "path": "x"}}, "not a stage"),
        ({"function": {"_target_": "torchicc.links.nowhere.Thing"}}, "not a stage"),
        ({"function": {"_target_": 3}}, "dotted name"),
        ({"_assigned_": {"forward": {"_function_": "torch.exp"}}}, "no setting 'forward'"),
        ({"receiver": {"_target_": "torchicc.detection.GaBP", "iterations": 2e8}}, "at most 10000"),
        ({"num_users": 10**9}, "num_users must be at most"),
        ({"value_range": bomb}, "has over"),
        ({"value_range": lambda: torch.zeros(1).expand(10**10)}, "has over"),
        ({"colour": 1}, "colour"),
    ],
)
def test_a_config_can_only_build_a_link_of_sensible_size(path, config, message, monkeypatch):
    monkeypatch.chdir(path.parent)
    content = torch.load(path, weights_only=True)
    content["config"] |= {
        key: value() if callable(value) else value for key, value in config.items()
    }
    torch.save(content, path)
    with pytest.raises(ValueError, match=message):
        torchicc.load(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("key", ["config", "state_dict"])
def test_a_missing_part_is_named(path, key):
    torch.save({k: v for k, v in torch.load(path, weights_only=True).items() if k != key}, path)
    with pytest.raises(ValueError, match=f"has no {key}"):
        torchicc.load(path)


ODD = [None, -1, 0, 3, 10**30, 2e8, math.nan, math.inf, "", "x", True, [], [[]], {}, (1, 2), 1j]
ODD += [torch.ones(2), torch.ones(1, dtype=torch.complex64), {"_target_": "torchicc.lattices.E8"}]


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pretrained", "network", "multicast", "relays", "digital"])
def test_a_mutated_checkpoint_gives_a_link_or_a_value_error(name, path):
    (make, allow), rng, ends = SAVED[name], random.Random(name), set()
    torchicc.save(make(), path)
    valid = path.read_bytes()
    for case in range(int(os.environ.get("FUZZ_CASES", 50))):
        if case % 5:
            content = torch.load(io.BytesIO(valid), weights_only=True)
            holder, key = rng.choice(list(places(content)))
            holder[key] = rng.choice(ODD)
            torch.save(content, path)
        else:
            at = rng.randrange(len(valid))
            path.write_bytes(valid[:at] + rng.randbytes(2) + valid[at + 2 :])
        try:
            ends.add(isinstance(torchicc.load(path, allow=allow), torch.nn.Module))
        except ValueError as error:
            ends.add("checkpoint" in str(error) and "refused")
    assert ends == {True, "refused"}


def test_files_of_format_version_2_open_whole():
    link = torchicc.load(Path(__file__).parent / "released/v2/network.pt", allow=[Network])
    assert (link.num_antennas, link.detector.gain, link.channel.receive) == (4, 3.0, 0.5)
    weights = link.detector.layers[0].weight
    assert weights.dtype == torch.float64 and weights.flatten().tolist() == list(range(20))
    assert not weights.requires_grad and outcome(link)["ber"].shape == (40,)


def test_many_parts_share_one_budget(monkeypatch):
    monkeypatch.setattr(torchicc._core.recipes, "_MOST_BYTES", 2**20)
    cubic = {"_target_": "torchicc.lattices.Cubic", "n": 200}
    assert torchicc.checkpoints.build(cubic).dimension == 200
    with pytest.raises(ValueError, match="its stages take more than 1 MiB"):
        torchicc.checkpoints.build([cubic] * 9)


def test_a_stage_passed_to_load_gets_the_saved_weights_only_if_they_fit():
    with pytest.warns(UserWarning, match="gets the checkpoint's weights"):
        link = torchicc.pretrained("dirty_paper", transmitter=DirtyPaper(alpha=0.1))
    assert link.transmitter.alpha().item() > 0.2
    link = torchicc.pretrained("dirty_paper", transmitter=Superposition(split=0.7))
    assert link.transmitter.split().item() == pytest.approx(0.7)


class Shaped(channels.Channel):
    def __init__(self, gain, /, shape=abs):
        super().__init__()
        self.layer, self.gain = torch.nn.Linear(1, 1, dtype=torch.complex64), float(shape(gain))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"shape": lambda gain: -gain}])
def test_a_users_stage_is_copied_pickled_and_saved_whatever_it_was_given(options, path):
    stage = Shaped(-3 * torch.ones(()), **options).double()
    torchicc.save(pickle.loads(pickle.dumps(copy.deepcopy(stage))), path)
    opened = torchicc.load(path, allow=[Shaped])
    assert opened.gain == 3 and opened.layer.weight.requires_grad
    assert torch.equal(opened.layer.weight, stage.layer.weight)


def test_learned_points_can_be_copied_and_a_parametrised_layer_is_refused(path):
    learned = Constellation(2 * torch.randn(4, 2, requires_grad=True))
    assert torch.equal(copy.deepcopy(learned).points, learned.points)
    network = Network(3)
    torch.nn.utils.parametrizations.weight_norm(network.layers[0])
    with pytest.raises(ValueError, match="remove_parametrizations"):
        torchicc.save(network, path)


def test_every_exported_stage_is_stored_under_the_name_that_the_release_stored():
    released = (Path(__file__).parent / "released/3e5489c.targets.txt").read_text("utf-8").split()
    assert [_Writer().name(pkgutil.resolve_name(name)) for name in released] == released


def test_an_export_from_an_outer_package_does_not_change_what_is_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(torchicc.links, "AirCompLink", AirCompLink, raising=False)
    monkeypatch.setattr(torchicc.links, "__all__", [*torchicc.links.__all__, "AirCompLink"])
    torchicc.save(AirCompLink(), tmp_path / "link.pt")
    config = torch.load(tmp_path / "link.pt", weights_only=True)["config"]
    assert config["_target_"] == "torchicc.links.aircomp.AirCompLink"
    assert type(torchicc.load(tmp_path / "link.pt")) is AirCompLink
