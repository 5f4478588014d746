"""A small file cannot take much time or memory, by whichever route it is loaded."""

import codecs
import collections
import io
import itertools
import json
import threading
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torchicc
from torchicc import checkpoints
from torchicc._core import allowance
from torchicc._io.pickles import load_tensors
from torchicc.channels import Recorded
from torchicc.experiments.compare import find_runs
from torchicc.links import MulticastLink
from torchicc.links.multicast import selection
from torchicc.stage import Stage


class Call:
    """Pickles as a call that `weights_only` lets through."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def checkpoint(path, config, **notes):
    checkpoints.save(path, torch.nn.Module(), config)
    torch.save(torch.load(path, weights_only=True) | {"notes": notes}, path)
    return path


def shared_key(depth):
    key = (0,)
    for _ in range(depth):
        key = (key, key)
    return Call(collections.OrderedDict, [(key, 0)])


def cycle():
    value = []
    value.append(value)
    return value


# Each is small enough to do no harm, should it be built.
TRICKS = {
    "bytearray": lambda: Call(bytearray, 10**6),
    "shared key": lambda: shared_key(23),
    "shared text": lambda: ["x" * 2**15] * 2**12,
    "codec": lambda: Call(codecs.encode, b"a", "hex"),
    "tensor": lambda: Call(torch.Tensor, 10**6),
    "storage": lambda: Call(torch.UntypedStorage, 10**6),
    "loop": lambda: Call(set, torch.zeros(1).expand(1000)),
    "indirect": lambda: Call(torch._tensor._rebuild_from_type_v2, bytearray, set, (10**6,), {}),
    "cycle": cycle,
}
ROUTES = {
    "checkpoint": torchicc.load,
    "snapshot": checkpoints.check_snapshot,
    "channel": lambda path: Recorded(path)((1, 2, 2)),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("trick", TRICKS)
def test_a_pickle_is_refused_before_anything_is_built(trick, route, tmp_path, monkeypatch):
    path = checkpoint(tmp_path / "a.pt", {"_target_": "torchicc.lattices.E8"}, a=TRICKS[trick]())
    loads = []
    monkeypatch.setattr(torch, "load", lambda *arguments, **_: loads.append(arguments))
    with pytest.raises(ValueError, match="a.pt.*(plain values|pickled|repeated values)"):
        ROUTES[route](path)
    assert not loads


@pytest.mark.parametrize("old", [False, True])
def test_what_torch_saves_is_loaded_in_either_format(old, tmp_path):
    plain = [b"\xff", bytearray(b"a"), {1}, 1j, torch.Size([2]), torch.device("cpu"), 2**70]
    plain += [collections.Counter("aa"), torch.float64, [[0.5] * 100] * 100]
    marked = torch.ones(2)
    marked.unit = "V"
    tensors = [marked, torch.nn.Parameter(torch.ones(2)), torch.ones(2).to_sparse()]
    state = torch.nn.Linear(1, 1).state_dict()
    torch.save([plain, tensors, state], tmp_path / "a.pt", _use_new_zipfile_serialization=not old)
    loaded = load_tensors(tmp_path / "a.pt")
    assert loaded[0] == plain and loaded[2] == state
    assert [tensor.to_dense().tolist() for tensor in loaded[1]] == [[1, 1]] * 3
    torch.save(Call(bytearray, 10), tmp_path / "a.pt", _use_new_zipfile_serialization=not old)
    with pytest.raises(ValueError, match="pickled"):
        Recorded(tmp_path / "a.pt")((1, 2, 2))


def test_a_deep_key_is_refused(tmp_path):
    buffer = io.BytesIO()
    torch.save({}, buffer)
    with zipfile.ZipFile(buffer) as source, zipfile.ZipFile(tmp_path / "a.pt", "w") as target:
        for name in source.namelist():
            deep = b"\x80\x02})" + b"\x85" * 500 + b"Ns."
            target.writestr(name, deep if name.endswith("data.pkl") else source.read(name))
    with pytest.raises(ValueError, match="plain values") as refusal:
        torchicc.load(tmp_path / "a.pt")
    assert "nested more than" in str(refusal.value.__cause__)


class Costly(Stage):
    """A stage that knows nothing of the allowance, and swallows errors."""

    def __init__(self, steps=0, size=1):
        super().__init__()
        self.total = (torch.ones(size, 1) * torch.ones(size)).sum()
        try:
            for _ in range(steps):
                pass
        except Exception:
            self.total = None


@pytest.fixture
def small_allowance(monkeypatch):
    monkeypatch.setattr(allowance, "_SECONDS", 0.1)
    monkeypatch.setattr(allowance, "_SECONDS_PER_BYTE", 0)


def test_any_constructor_is_stopped(tmp_path, small_allowance):
    threads = threading.active_count()
    path = checkpoint(tmp_path / "a.pt", {"_target_": "lab.Costly", "steps": 10**9})
    with pytest.raises(ValueError, match="a.pt: loading takes over 0.1 s.*TORCHICC_LOAD_ALLOWANCE"):
        torchicc.load(path, allow=[Costly])
    assert threading.active_count() == threads
    assert torch._C._len_torch_dispatch_stack() == 0


def test_a_large_tensor_is_refused_unless_the_user_trusts_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(allowance, "_BYTES", 2**20)
    with pytest.warns(UserWarning, match="torchicc.load may refuse"):
        torchicc.save(Costly(size=1024), tmp_path / "a.pt")
    with pytest.raises(ValueError, match="a tensor would take about 4 MiB"):
        torchicc.load(tmp_path / "a.pt", allow=[Costly])
    monkeypatch.setenv("TORCHICC_LOAD_ALLOWANCE", "inf")
    assert torchicc.load(tmp_path / "a.pt", allow=[Costly]).total == 2**20


def test_growing_memory_is_stopped(tmp_path, monkeypatch):
    peaks = itertools.count(0, 2**28)
    monkeypatch.setattr(allowance, "_usage", lambda: np.array([0, 0, next(peaks)]))
    config = {"_target_": "lab.Costly", "steps": 10**9}
    with pytest.raises(ValueError, match="loading takes over 512 MiB"):
        checkpoints.build(config, [Costly])


@pytest.mark.slow
def test_a_file_may_hold_one_long_search_but_not_many(tmp_path, monkeypatch):
    searches = []
    search = selection._search

    def short_search(p, shaping, subspaces, trials, seed):
        searches.append(trials)
        return search(p, shaping, subspaces, 1, seed)

    monkeypatch.setattr(selection, "_search", short_search)
    code = {"_target_": "torchicc.links.multicast.MulticastCode", "p": 17, "num_messages": 4}
    codes = [code | {"trials": 2**20, "seed": seed} for seed in range(2)]
    path = checkpoint(tmp_path / "a.pt", {"_target_": "torchicc.links.ICCLink", "channel": codes})
    with pytest.raises(ValueError, match="search among 1048576 multicast codes would take"):
        torchicc.load(path)
    assert not searches
    link = MulticastLink(trials=2**20)
    torchicc.save(link, path)
    assert torch.equal(torchicc.load(path).code.matrix, link.code.matrix)
    assert searches == [2**20] * 3


@pytest.mark.slow
def test_a_run_json_with_a_huge_grid_is_stopped(tmp_path, small_allowance):
    record = json.loads((Path(__file__).parent / "released/v2/run.json").read_bytes())
    tune = {"a": {name: list(range(12)) for name in "abcdef"}, "b": []}
    record["config"]["systems"]["odd"] = {"tune": tune}
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="run.json: loading takes over"):
        find_runs([tmp_path])


def test_cells_that_share_their_entries_are_stopped(tmp_path, small_allowance):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        item = file.create_dataset("#refs#/0", data=[1.0])
        for depth in range(1, 16):
            item = file.create_dataset(f"#refs#/{depth}", data=[item.ref] * 2, dtype=h5py.ref_dtype)
        file["H"] = item
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3")
    with pytest.raises(ValueError, match="a.mat: loading takes over"):
        Recorded(tmp_path / "a.mat")((1, 2, 2))
