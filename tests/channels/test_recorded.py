import copy
import pickle
import random
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from torchicc import stream
from torchicc._io import arrays
from torchicc.channels import (
    PathLoss,
    Recorded,
    RecordedSequence,
    TimeVarying,
    dataset,
    recorded,
)
from torchicc.limits import TooLargeError
from torchicc.links import ICCLink
from torchicc.simulation import simulate

NUMBERED = np.arange(10)[:, None, None] * np.ones((3, 2)) + 1j
# Values that single precision holds exactly, so that every file has the same channels.
H = (np.random.default_rng(0).normal(size=(40, 5, 2, 2)) @ [1, 1j] / 2**0.5).astype(np.complex64)
LAST = {"axes": ["antenna", "user", "count"]}


def write(path, save, *args, **named):
    with path.open("wb") as file:
        save(file, *args, **named)


def npy(path, h):
    write(path, np.save, h)


def npz(path, **named):
    write(path, np.savez, **named)


def mat5(path, **named):
    write(path, scipy.io.savemat, named, do_compression=True)


def hdf5(path, options=None, **named):
    with h5py.File(path, "w") as file:
        for name, array in named.items():
            file.create_dataset(name, data=array, **(options or {}))


def records(h, names=("real", "imag")):
    return np.rec.fromarrays([h.real, h.imag], names=names)


def mat73(path, options=None, **named):
    """As MATLAB does: a 512-byte header, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in named.items():
            data = records(array.T) if np.iscomplexobj(array) else array.T
            file.create_dataset(name, data=data, **(options or {}))
        file["#refs#/a"] = np.ones((2, 2))
        file["note"] = np.full((9, 2), 65, np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def cells(*entries, shape=(1, -1)):
    array = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        array[index] = entry
    return array.reshape(shape)


def mat73_cell(path, array):
    mat73(path)
    with h5py.File(path, "r+") as file:
        stored = [
            file.create_dataset(f"#refs#/{i}", data=records(h.T))
            for i, h in enumerate(array.T.flat)
        ]
        refs = np.array([entry.ref for entry in stored], h5py.ref_dtype)
        file["H"] = refs.reshape(array.T.shape)


def octave(path, **named):
    """As Octave's save -hdf5 does: a group with `type` and `value`, and reversed axes."""

    def put(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, dict):
            kind, members = "scalar struct", value
        elif isinstance(value, str):
            kind, members = "sq_string", {}
            group["value"] = np.full((9, 2), 65, np.int8)
        elif value.dtype == object:
            kind, members = "cell", {f"_{i:02}": entry for i, entry in enumerate(value.T.flat)}
            group["value/dims"] = value.shape[::-1]
        else:
            kind, members = "complex " * np.iscomplexobj(value) + "matrix", {}
            group["value"] = records(value.T) if np.iscomplexobj(value) else value.T
        group["type"] = np.bytes_(kind)
        for key, member in members.items():
            put(group.require_group("value"), key, member)

    with h5py.File(path, "w") as file:
        for name, value in named.items():
            put(file, name, value)


def pt(path, content, **options):
    write(path, lambda file: torch.save(content, file, **options))


TENSOR = torch.from_numpy(H)
REAL_FORM = np.block([[H.real, -H.imag], [H.imag, H.real]])
SIONNA = H.reshape(10, 2, 2, 1, 5, 2, 1).transpose(0, 3, 4, 5, 6, 1, 2)
EXTRA = {"axes": ["count", "extra", "antenna", "user"]}
GZIP = {"compression": "gzip", "chunks": (3, 2, 2)}
GRID = H.reshape(10, 4, 5, 2).transpose(2, 1, 3, 0)
FILES = {
    "npy": (lambda p: npy(p, H), {}),
    "npy double big-endian": (lambda p: npy(p, H.astype(">c16")), {}),
    "npy fortran": (lambda p: npy(p, np.asfortranarray(H)), {}),
    "npy parts": (
        lambda p: npy(p, np.stack((H.real, H.imag), 1).swapaxes(2, 3)),
        {"axes": ["count", "part", "user", "antenna"]},
    ),
    "npz": (lambda p: npz(p, snr=np.arange(4), h=H), {}),
    "npz compressed": (lambda p: write(p, np.savez_compressed, a=2 * H, h=H), {"variable": "h"}),
    "npz pair": (lambda p: npz(p, H_im=H.imag, H_re=H.real), {}),
    "mat5": (lambda p: mat5(p, H=H, carrier=3.5e9, note="measured"), {}),
    "mat5 count last": (lambda p: mat5(p, H=H.transpose(1, 2, 0).astype(complex)), LAST),
    "mat5 struct": (lambda p: mat5(p, G=H[:2], data={"H": H}), {"variable": "data/H"}),
    "mat5 named pair": (lambda p: mat5(p, a=H.imag, b=H.real), {"variable": ["b", "a"]}),
    "mat73": (lambda p: mat73(p, H=H), {}),
    "mat73 gzip": (lambda p: mat73(p, GZIP, H=H.transpose(1, 2, 0)), LAST),
    "mat73 pair": (lambda p: mat73(p, Hr=H.real, Hi=H.imag), {}),
    "mat73 subcarriers": (
        lambda p: mat73(p, {"chunks": (3, 2, 3, 5)}, H=GRID),
        {"axes": ["antenna", "extra", "user", "count"]},
    ),
    "hdf5": (lambda p: hdf5(p, **{"site/h": H, "other": H[:3]}), {"variable": "/site/h"}),
    "hdf5 gzip": (lambda p: hdf5(p, GZIP, h=H.astype(complex)), {}),
    "hdf5 records": (lambda p: hdf5(p, h=records(H, ("Re", "Im"))), {}),
    "hdf5 iq records": (lambda p: hdf5(p, h=records(H, ("I", "Q"))), {}),
    "npz prefixed pair": (lambda p: npz(p, imag_h=H.imag, real_h=H.real), {}),
    "hdf5 pair": (lambda p: hdf5(p, **{"h/real": H.real, "h/imag": H.imag}), {}),
    "octave": (lambda p: octave(p, H=H.transpose(1, 2, 0), note="text"), LAST),
    "octave value": (lambda p: octave(p, H=H), {"variable": "H/value"}),
    "octave pair": (lambda p: octave(p, H_re=H.real, H_im=H.imag), {}),
    "octave struct": (lambda p: octave(p, G=H[:2], s={"H": H}), {"variable": "s/H"}),
    "octave cell": (lambda p: octave(p, H=cells(*H, shape=(10, 4))), EXTRA),
    "mat5 cell": (lambda p: mat5(p, H=cells(*H)), {}),
    "mat5 cell grid": (lambda p: mat5(p, H=cells(*H, shape=(10, 4))), EXTRA),
    "mat5 cell of structs": (lambda p: mat5(p, user=cells(*({"h": h, "d": 1.0} for h in H))), {}),
    "mat5 array beside a cell": (lambda p: mat5(p, H=H, others=cells(*H[:2])), {}),
    "mat73 cell grid": (lambda p: mat73_cell(p, cells(*H, shape=(10, 4))), EXTRA),
    "torch": (lambda p: pt(p, TENSOR.conj().resolve_conj().conj().requires_grad_()), {}),
    "torch dict": (
        lambda p: pt(p, {"a": {"h": TENSOR}, "b": TENSOR[:2], "c": 3}),
        {"variable": "a/h"},
    ),
    "torch list": (lambda p: pt(p, list(TENSOR)), {}),
    "torch old": (lambda p: pt(p, TENSOR, _use_new_zipfile_serialization=False), {}),
    "one per user": (
        lambda p: mat5(p, a=H[..., 1], b=H[..., 0]),
        {"variable": ["b", "a"], "variable_axis": "user"},
    ),
    "real form": (lambda p: npy(p, REAL_FORM), {"real_form": True}),
    "sionna": (
        lambda p: npy(p, SIONNA),
        {"axes": ["count", "antenna", "antenna", "user", "user", "extra", "extra"]},
    ),
    "first users and antennas": (
        lambda p: npy(p, np.pad(H, [(0, 0), (0, 2), (0, 3)], constant_values=9)),
        {"users": "first", "antennas": 5},
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "channels"  # no suffix: a format is known by its content


def drawn(channel, split, size=(3, 2)):
    return {round(gain.real) for gain in channel((500, *size), split=split).flatten().tolist()}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_saved_matrices(name, large, path, monkeypatch):
    if large:
        monkeypatch.setattr(arrays, "RESIDENT_BYTES", 0)
    save, options = FILES[name]
    save(path)
    gains = Recorded(path, **options)((4, 25, 5, 2), generator=stream(0, "a"), split="test")
    numbers = torch.randint(32, 40, (4, 25), generator=stream(0, "a"))
    assert torch.equal(gains, torch.from_numpy(H)[numbers])


@pytest.mark.slow
def test_every_format_gives_the_same_results(tmp_path):
    results = []
    for name, (save, options) in FILES.items():
        save(tmp_path / name)
        link = ICCLink(channel=Recorded(tmp_path / name, normalize="mean", **options))
        results.append(simulate({"a": link}, [4], max_blocks=64, progress=False))
    assert results[0][0].errors > 0
    assert all(result == results[0] for result in results)


def test_training_and_test_matrices_are_apart(path, caplog):
    npy(path, NUMBERED)
    channel = Recorded(path)
    assert (drawn(channel, "train"), drawn(channel, "test")) == (set(range(8)), {8, 9})
    assert drawn(Recorded(path, test_fraction=0.001), "test") == {9}
    assert drawn(Recorded(path, test_fraction=0.999), "train") == {0}
    assert "share" not in caplog.text


@pytest.mark.parametrize(
    ("array", "fraction", "expected"),
    [(NUMBERED, 0, range(10)), (NUMBERED, 1, range(10)), (NUMBERED[3], 0.2, [3])],
)
def test_shared_matrices_are_announced_once(array, fraction, expected, path, caplog):
    npy(path, array)
    channel = Recorded(path, test_fraction=fraction)
    assert drawn(channel, "train") == drawn(channel, "test") == set(expected)
    assert caplog.text.count("Training and test share") == 1


def test_matlab_may_drop_a_trailing_axis(path):
    mat5(path, H=NUMBERED[:, :, 0])
    channel = Recorded(path, axes=["count", "antenna", "user"])
    assert drawn(channel, "test", (3, 1)) == {8, 9}


def test_normalisation_is_explicit(path, caplog):
    npy(path, 1e-4 * H)
    kept, mean, each = (
        Recorded(path, normalize=option).double()((50, 5, 2), generator=stream(0, "a"))
        for option in ("none", "mean", "matrix")
    )
    power = np.mean(np.abs(1e-4 * H.astype(complex)) ** 2)
    assert caplog.text.count(f"the received SNR is {10 * np.log10(power):+.1f} dB off") == 1
    torch.testing.assert_close(mean, kept / power**0.5)
    torch.testing.assert_close(each, kept / kept.abs().square().mean((1, 2), True).sqrt())


@pytest.mark.parametrize(
    ("array", "message"),
    [(H, None), (H * 2**0.5, "dB off"), (H.real, "are real"), (np.r_[H, 0 * H[:1]], "1 of 41")],
)
def test_doubtful_gains_get_a_warning(array, message, path, caplog):
    npy(path, array)
    Recorded(path)((1, 5, 2))
    assert message in caplog.text if message else not caplog.text


def with_nan():
    h = H.copy()
    h[6, 1, 1] = np.nan
    return h


@pytest.mark.parametrize(
    ("save", "options", "message"),
    [
        (lambda p: npz(p, a=H, b=H[:3]), {}, r"variable=NAME.*a \[40, 5, 2\] complex, b \[3, 5"),
        (lambda p: mat5(p, H=H, f=1.0), {"variable": "G"}, r"got 'G'.*H \[40, 5, 2\].*f \[1, 1\]"),
        (lambda p: npz(p, a=H.real, b=H.imag), {}, r"variable=\[REAL,IMAG\]"),
        (lambda p: npz(p, a=H.real, b=H), {"variable": ["a", "b"]}, "two real arrays"),
        (lambda p: mat73(p, H=H.transpose(1, 2, 0)), {}, r"axes=\[antenna,user,count\] would fit"),
        (lambda p: npy(p, H[:, :4]), {}, "num_antennas=5.*4 antennas and 2 users$"),
        (lambda p: npy(p, GRID), {}, r"each of the 4 axes.*\[5, 4, 2, 10\]"),
        (lambda p: npy(p, GRID), {"axes": ["antenna", "part", "user", "count"]}, "size 2"),
        (lambda p: npy(p, with_nan()), {}, "NaN or infinite gain in matrix 7 of 40"),
        (lambda p: npy(p, 0 * H), {"normalize": "mean"}, "are zero"),
        (lambda p: npy(p, H[:0]), {}, "no numeric array"),
        (lambda p: npy(p, cells(*H[:2])), {}, "pickled"),
        (lambda p: npz(p, h=cells(*H[:2])), {"variable": "h"}, "pickled"),
        (lambda p: p.write_bytes(pickle.dumps(H)), {}, "pickled"),
        (lambda p: write(p, lambda file: torch.save(H, file)), {}, "pickled"),
        (lambda p: mat5(p, H=cells(H[0], H[1, :4])), {}, r"unequal shapes, \[5, 2\] and \[4, 2\]"),
        (lambda p: p.write_text("# Created by Octave 7.3.0"), {}, "save -v7"),
        (lambda p: npy(p, 1e-30 * H.astype(complex)), {}, "not fit torch.float32; set normalize"),
        (lambda p: npy(p, 1e200 * H.astype(complex)), {"normalize": "mean"}, "too large to square"),
        (lambda p: npy(p, np.tile(H.real, (2, 2))), {"real_form": True}, "not of that form"),
        (lambda p: npy(p, H), {"real_form": True}, "needs real matrices"),
        (lambda p: npy(p, H), {"antennas": 6}, "at most the 5"),
        (lambda p: npy(p, np.tile(H, 2)), {}, "users=random or users=first takes 2"),
        (lambda p: npy(p, np.tile(H, (2, 1))), {}, "antennas=5 keeps"),
        (lambda p: npy(p, H[..., 0]), {}, "users=positions"),
        (lambda p: npy(p, H), {"users": "positions"}, "one vector per position"),
        (lambda p: npy(p, H[:5, :, :1]), {"users": "positions"}, "needs 2 positions"),
        (lambda p: npy(p, REAL_FORM), {}, "real_form=true"),
        (lambda p: npy(p, SIONNA), {}, "Sionna"),
        (lambda p: mat5(p, H=np.ones((5, 5, 9)) * 1j), {"users": "random"}, "both may fit"),
        (lambda p: npz(p, a=H[..., 0], b=H[..., 1]), {}, "variable_axis=user"),
        (lambda p: p.write_text("1,2\n3,4\n"), {}, "another format"),
    ],
)
def test_a_file_that_cannot_be_used_names_the_cause(save, options, message, path):
    save(path)
    with pytest.raises(ValueError, match=message):
        Recorded(path, **options)((1, 5, 2), split="test")


def test_matlab_axes_that_fit_both_ways_must_be_named(path):
    mat5(path, H=H[:2, :2])
    with pytest.raises(ValueError, match=r"both fit.*H \[2, 2, 2\]"):
        Recorded(path)((1, 2, 2))


@pytest.mark.parametrize("name", ["npy", "npz", "mat5", "mat73", "hdf5 gzip"])
def test_a_truncated_file_is_refused(name, path):
    FILES[name][0](path)
    whole = path.read_bytes()
    for length in (0, 7, 100, len(whole) // 2):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            Recorded(path)((1, 5, 2))


@pytest.mark.parametrize(
    "options",
    [
        {"axes": "NKB"},
        {"axes": ["count", "count", "user"]},
        {"axes": ["extra", "antenna", "user"]},
        {"axes": ["rx", "tx"]},
        {"variable": ["a", "a"]},
        {"variable": 3},
        {"variable": ["a", "b", "c"]},
        {"users": "some"},
        {"antennas": 0},
        {"normalize": True},
    ],
)
def test_bad_options_fail_without_the_file(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        Recorded("absent.npy", **options)


def test_a_copy_carries_no_gains_and_opens_the_file_again(path, monkeypatch):
    monkeypatch.setattr(arrays, "RESIDENT_BYTES", 0)
    channel = Recorded(path)
    unopened = pickle.dumps(channel)
    with pytest.raises(FileNotFoundError, match="channels does not exist"):
        channel((1, 5, 2))
    hdf5(path, GZIP, h=H)
    gains = channel((9, 5, 2), generator=stream(0, "a"))
    assert pickle.dumps(channel) == unopened and not channel.state_dict()
    assert torch.equal(copy.deepcopy(channel)((9, 5, 2), generator=stream(0, "a")), gains)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["npy", "hdf5"])
def test_a_large_file_is_not_read_whole(kind, path):
    shape = 2**22, 5, 2  # 320 MiB that take no room on the disk
    if kind == "npy":
        np.lib.format.open_memmap(path, "w+", np.complex64, shape)[-1] = np.nan
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("h", shape, np.complex64, chunks=(512, 5, 2))[-1] = np.nan
    tracemalloc.start()
    try:
        assert not Recorded(path)((64, 5, 2), split="train").any()
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
    with pytest.raises(ValueError, match="NaN"):  # what is drawn is still checked
        Recorded(path, test_fraction=1e-9)((1, 5, 2), split="test")


def test_a_square_octave_matrix_is_not_transposed(path):
    octave(path, A=np.array([[1, 2 + 1j], [3, 4]]))
    assert Recorded(path)((2, 2)).tolist() == [[1, 2 + 1j], [3, 4]]


def test_repeated_axes_merge_with_the_last_running_fastest(path):
    h = np.arange(36).reshape(6, 6) + 1j
    npy(path, h.reshape(2, 3, 3, 2).transpose(0, 2, 1, 3))
    assert Recorded(path, axes=["antenna", "user"] * 2)((6, 6)).tolist() == h.tolist()


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "name",
    ["z/h", "//z//h", "./z/./h", "hard", "soft", "z/up/z/h", "outside", "#a b=ä[0]", "\udcff"],
)
def test_an_hdf5_variable_is_found_under_any_of_its_names(name, large, path, monkeypatch):
    monkeypatch.setattr(arrays, "RESIDENT_BYTES", 0 if large else 2**28)
    hdf5(path.with_name("other"), h=H[0])
    hdf5(path, **{"a": H[1], "z/h": H[0]})
    with h5py.File(path, "r+") as file:
        file["hard"] = file["#a b=ä[0]"] = file[b"\xff"] = file["z/h"]
        file["soft"], file["z/up"] = h5py.SoftLink("/z/h"), h5py.SoftLink("/")
        file["outside"] = h5py.ExternalLink("other", "h")
    assert Recorded(path, variable=name)((5, 2)).tolist() == H[0].tolist()


def test_further_names_and_broken_links_are_no_rivals(path):
    hdf5(path, h=H[0])
    with h5py.File(path, "r+") as file:
        file["hard"], file["root"], file[b"\xff"] = file["h"], file["/"], file["h"]
        for name, target in {"a": "/h", "lost": "/nowhere", "loop": "/loop"}.items():
            file[name] = h5py.SoftLink(target)
    assert Recorded(path)((5, 2)).tolist() == H[0].tolist()


@pytest.mark.parametrize(("offset", "value"), [(176, 0), (176, 14), (177, 99), (145, 8)])
def test_a_damaged_matlab_tag_does_not_crash_the_process(offset, value, path):
    write(path, scipy.io.savemat, {"H": H[0].real, "G": H[1]})
    data = bytearray(path.read_bytes())
    data[offset] = value  # the type of the numbers, or the flag that announces an imaginary part
    path.write_bytes(data)
    with pytest.raises(ValueError, match="no valid data"):
        Recorded(path, variable="H")((5, 2))


def test_a_torch_file_runs_no_code(path):
    class Trap:
        def __reduce__(self):
            return open, (str(path.with_name("sprung")), "w")

    pt(path, {"h": TENSOR, "trap": Trap()})
    with pytest.raises(ValueError, match="pickled"):
        Recorded(path)((5, 2))
    assert not path.with_name("sprung").exists()


@pytest.mark.parametrize("held", [4, 12])  # few and many users are chosen in different ways
def test_random_users_are_distinct_uniform_and_of_one_matrix(held, path):
    npy(path, np.arange(10)[:, None, None] + 1j * np.arange(held) * np.ones((2, 1)))
    h = Recorded(path, users="random")((6000, 2, 3), generator=stream(0, "a"))[:, 0]
    assert (h.real == h.real[:, :1]).all() and set(h.real[:, 0].tolist()) == {8, 9}
    assert (h.imag.sort().values.diff() > 0).all()
    for column in h.imag.long().T:
        assert (column.bincount() / 6000).tolist() == pytest.approx([1 / held] * held, rel=0.2)


def test_positions_are_distinct_and_not_shared_between_splits(path):
    position, antenna, subcarrier = np.ogrid[:20, :2, :4]
    npy(path, position + 1j * (subcarrier + 10 * antenna))
    channel = Recorded(path, axes=["count", "antenna", "extra"], users="positions")
    for split, expected in {"train": range(16), "test": range(16, 20)}.items():
        h = channel((500, 2, 3), split=split, generator=stream(0, "a"))
        assert set(h.real.flatten().tolist()) == set(expected)
        assert (h.real.sort().values.diff() > 0).all() and (h[:, 1] - h[:, 0] == 10j).all()
        assert not h.imag.diff().any() and set(h.imag[:, 0, 0].tolist()) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("users", "normalize", "expected"),
    [
        ("first", "none", [1, 9]),
        ("first", "mean", [0.2, 1.8]),
        ("first", "matrix", [0.2, 1.8]),
        ("random", "none", [110 / 3] * 2),
        ("random", "mean", [1, 1]),
        ("random", "matrix", [1, 1]),
    ],
)
def test_mean_gain_is_that_of_the_chosen_users(users, normalize, expected, path):
    npy(path, np.full((10, 2, 1), 1j) * [1, 3, 10])
    channel = Recorded(path, users=users, normalize=normalize)
    power = channel((20_000, 2, 2), generator=stream(0, "a")).abs().square().mean((0, 1))
    assert channel.mean_gain(2).tolist() == pytest.approx(expected)
    assert power.tolist() == pytest.approx(expected, rel=0.04)


def test_a_weak_test_split_is_announced(path, caplog):
    npy(path, np.ones((10, 3, 2)) * np.array([1j] * 8 + [0.1] * 2)[:, None, None])
    Recorded(path, normalize="mean")((1, 3, 2))
    assert f"have {10 * np.log10(0.01 / 0.802):+.1f} dB of the whole" in caplog.text


def test_a_setting_assigned_after_a_draw_takes_effect(path):
    npz(path, a=H[0], b=H[1])
    channel = Recorded(path, variable="a")
    channel((5, 2))
    channel.variable = "b"
    assert channel((5, 2)).tolist() == H[1].tolist()


def test_the_default_device_does_not_matter(path):
    pt(path, TENSOR)
    channel = Recorded(path, users="random")
    with torch.device("meta"):
        h, gain = channel((3, 5, 1), generator=stream(0, "a")), channel.mean_gain(1)
        assert Recorded(path)((3, 5, 2)).is_meta
    assert torch.equal(h, channel((3, 5, 1), generator=stream(0, "a"))) and not gain.is_meta


@pytest.mark.parametrize("shape", [(2, 2**20, 2**20), (2**40, 5, 2)])
def test_an_absurd_file_is_refused_at_once(shape, path):
    with h5py.File(path, "w") as file:
        file.create_dataset("h", shape, np.complex64, chunks=(1, 5, 2))
    with pytest.raises(TooLargeError):
        Recorded(path, normalize="mean", users="first", antennas=5)((5, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the libraries warn of what they find in damaged files
@pytest.mark.parametrize("name", ["npy", "npz", "mat5 cell", "hdf5 gzip", "octave", "torch dict"])
def test_a_mutated_file_gives_gains_or_a_value_error(name, path):
    save, options = FILES[name]
    save(path)
    whole, rng, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(40):
        data = bytearray(whole)
        for _ in range(rng.choice([1, 2, 8])):
            data[rng.randrange(rng.choice([128, len(data)]))] = rng.randrange(256)
        path.write_bytes(data)
        try:
            assert Recorded(path, **options)((4, 5, 2)).isfinite().all()
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused


@pytest.mark.parametrize("wrap", [TimeVarying, lambda inner: PathLoss([0], inner)])
def test_a_wrapper_keeps_the_splits_apart(wrap, path):
    npy(path, NUMBERED)
    assert drawn(wrap(Recorded(path)), "train") == set(range(8))


def test_a_large_file_is_normalised_by_all_of_its_gains(path, monkeypatch):
    monkeypatch.setattr(arrays, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(dataset, "_SLAB", 64)
    h = np.ones((64, 3, 2), complex)
    h[1] = 65**0.5  # between the sampled matrices; it doubles the mean power
    npy(path, h)
    assert Recorded(path, normalize="mean")((3, 2))[0, 0].item() == pytest.approx(0.5**0.5)


def test_a_shared_file_is_read_again_once_it_has_changed(path, monkeypatch):
    monkeypatch.setattr(recorded, "_SHARED_BYTES", 0)
    for count, expected in {10: {8, 9}, 5: {4}}.items():
        npy(path, NUMBERED[:count])
        assert drawn(Recorded(path), "test") == expected


def test_an_axis_that_matlab_dropped_keeps_its_meaning(path, caplog):
    mat5(path, H=NUMBERED.transpose(1, 2, 0))
    one_position = Recorded(path, axes=["antenna", "user", "extra", "count"])
    assert drawn(one_position, "test") == set(range(10))
    assert "Training and test share" in caplog.text
    one_recording = RecordedSequence(path, axes=["antenna", "user", "slot", "count"])
    assert one_recording((10, 3, 2))[:, 0, 0].real.tolist() == list(range(10))
    with pytest.raises(ValueError, match="a sequence has only 1 "):
        RecordedSequence(path, axes=["antenna", "user", "count", "slot"])((2, 3, 2))


@pytest.mark.parametrize("variable", [None, "H", "H/value"])
def test_what_octave_left_unfinished_is_not_read_transposed(variable, path):
    octave(path, H=H[0, :2])
    with h5py.File(path, "r+") as file:  # as Octave 7.3 leaves a single complex matrix
        del file["H"].attrs["OCTAVE_NEW_FORMAT"], file["H/type"]
        file["H/type"] = np.bytes_("float complex matrix")
    with pytest.raises(ValueError, match=r"unfinished.*save -v7"):
        Recorded(path, variable=variable)((2, 2))


def test_a_plain_group_with_a_type_and_a_value_is_not_octaves(path):
    hdf5(path, **{"h/type": np.bytes_("uplink"), "h/value": H[0]})
    assert Recorded(path)((5, 2)).tolist() == H[0].tolist()


def test_an_octave_scalar_is_a_matrix_of_one_gain(path):
    octave(path, h=cells(*np.arange(10) + 1j))
    assert drawn(Recorded(path), "test", (1, 1)) == {8, 9}


def test_a_tensor_that_numpy_cannot_hold_does_not_hide_the_gains(path):
    pt(path, {"h": TENSOR[0], "weights": torch.ones(2, 2).to(torch.float8_e4m3fn)})
    assert Recorded(path)((5, 2)).tolist() == H[0].tolist()


@pytest.mark.parametrize(
    ("users", "shape", "expected"),
    [("random", (50, 1, 4), 5 / 6), ("positions", (200, 1, 1), 0.75)],
)
def test_blocked_users_are_announced_and_count_in_the_mean_gain(
    users, shape, expected, path, caplog
):
    npy(path, np.resize([0, 3j], shape))
    channel = Recorded(path, users=users, normalize="matrix")
    h = channel((4000, 1, 2), generator=stream(0, "a"), split="train")
    assert channel.mean_gain(2).tolist() == pytest.approx([expected] * 2)
    assert h.abs().square().mean().item() == pytest.approx(expected, abs=0.03)
    assert "all zero" in caplog.text


PERM = np.arange(6.0).reshape(3, 2)
STREAMS = [h[:, : 1 + index % 2] for index, h in enumerate(H)]


def ragged_hdf5(path):
    hdf5(path, perm=PERM)
    with h5py.File(path, "a") as file:
        file.create_dataset("csi", (2,), h5py.vlen_dtype(float))[0] = [1.0, 2.0]


def ragged_torch(path):
    torch.save({"csi": [torch.tensor(h) for h in STREAMS], "perm": torch.tensor(PERM)}, path)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda p: mat5(p, csi=cells(*STREAMS), perm=PERM), "csi .ragged"),
        (lambda p: mat5(p, csi=cells(*STREAMS), pilots=PERM + 1j), "csi .ragged"),
        (lambda p: mat5(p, a=cells(*({"csi": h, "perm": PERM[:, 0]} for h in STREAMS))), "ragged"),
        (lambda p: mat5(p, csi=cells(H[0], np.empty((0, 0))), perm=PERM), "csi .ragged"),
        (lambda p: mat5(p, csi=cells(*H), perm=PERM), r"csi \[40, 5, 2\] complex"),
        (lambda p: npz(p, csi=cells(*STREAMS), perm=PERM), "csi .pickled"),
        (ragged_hdf5, "csi .ragged"),
        (ragged_torch, "csi .ragged"),
    ],
)
def test_a_small_array_is_not_taken_for_the_gains_beside_it(save, message, tmp_path):
    save(tmp_path / "capture")
    with pytest.raises(ValueError, match=f"the gains seem to be .*{message}"):
        Recorded(tmp_path / "capture")((1, 3, 2))
