"""Threads, worker processes and the disk cache."""

import _thread
import errno
import functools
import operator
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest
import torch

import torchicc
from torchicc.detection import EP, LMMSE, GaBP, MaximumLikelihood
from torchicc.kernels import openmp, pool, runtime
from torchicc.kernels.detection import gabp
from torchicc.modulation import qam

WORKERS = """
import multiprocessing, os, signal, torch, torchicc
from torchicc.detection import GaBP
from torchicc.modulation import qam

@torch.no_grad()
def detect(_=None):
    torch.manual_seed(0)
    torch.set_num_threads(2)
    torch.ones(10**6).exp()  # on both threads, which hangs after a fork unless they were released
    y, h = torch.randn(40, 3).cfloat(), torch.randn(40, 3, 2).cfloat()
    return torchicc.configure(GaBP(qam(4)), backend="kernel")(y, h, 0.5).llr.tolist()

def from_disk(_):
    from torchicc.kernels.detection.gabp import _propagate
    return bool(_propagate.stats.cache_hits) and not _propagate.stats.cache_misses

if __name__ == "__main__":
    if hasattr(os, "fork"):  # with torch's threads started, and before the first kernel
        from torchicc.kernels.runtime import run_parallel

        torch.set_num_threads(2)
        torch.ones(10**6).exp()
        if not (child := os.fork()):
            signal.alarm(60)
            run_parallel(max, 2)
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
    expected = detect()
    for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
        with multiprocessing.get_context(method).Pool(1) as pool:
            assert pool.apply_async(detect).get(200) == expected, method
            assert method == "fork" or pool.apply(from_disk, [0])
    assert torch.get_num_threads() == 2 and detect() == expected
"""
READ_ONLY = """
import os, torch, torchicc
from torchicc.kernels.lattices.checkerboard import nearest
from torchicc.lattices import D

assert torchicc.__file__.startswith(os.getcwd())
assert D(4).quantize(torch.tensor([0.9, 0.4, 0.0, 2.1])).tolist() == [1, 1, 0, 2]
assert nearest.signatures and nearest.stats.cache_path is None
"""


@pytest.fixture(params=["torch's threads", "Python's threads"])
def set_threads(request, monkeypatch):
    if request.param.startswith("Python"):
        monkeypatch.setattr(openmp, "_runtime", lambda: None)
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("threads", [1, 2, 3])
@torch.no_grad()
def test_a_kernel_runs_on_torchs_number_of_threads(threads, set_threads, monkeypatch):
    seen, together, launch = set(), threading.Barrier(threads, timeout=60), gabp.launch

    def spy(*arguments):
        together.wait()
        seen.add(threading.get_ident())
        launch(*arguments)

    monkeypatch.setattr(gabp, "launch", spy)
    set_threads(threads)
    GaBP(qam(4))(torch.randn(99, 3).cfloat(), torch.randn(99, 3, 2).cfloat(), 0.5)
    assert len(seen) == threads


@pytest.mark.parametrize(
    "detector",
    [GaBP(front_end="qr"), EP(), LMMSE(), MaximumLikelihood()],
    ids=lambda d: type(d).__name__,
)
def test_threads_and_concurrent_callers_change_no_bit(detector, set_threads, monkeypatch):
    monkeypatch.setattr(gabp.Layout, "grain", lambda layout, entries: layout.problems)
    y, h, points = (
        torch.randn(75, *x, dtype=torch.complex64) for x in [(4, 3), (4, 2), (2, 3, 2, 4)]
    )

    @torch.no_grad()
    def detect(_=None):
        return detector.block(y, h, 0.5, points)

    set_threads(1)
    alone = detect()
    set_threads(3)
    with ThreadPoolExecutor(3) as callers:
        for result in [detect(), *callers.map(detect, range(3))]:
            torch.testing.assert_close(result, alone, atol=0, rtol=0)


def test_an_error_in_another_thread_reaches_the_caller(set_threads):
    set_threads(2)
    with pytest.raises(ZeroDivisionError):
        runtime.run_parallel(lambda start, stop: 1 / (start - 1), 2)


LATE_THREAD = """
import threading, torch

def late():
    threading.main_thread().join()
    from torchicc.kernels import openmp, runtime

    openmp._runtime = lambda: None
    torch.set_num_threads(2)
    parts = []
    runtime.run_parallel(lambda start, stop: parts.append(start), 2)
    print(sorted(parts))

threading.Thread(target=late).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    done = subprocess.run([sys.executable, "-c", LATE_THREAD], capture_output=True, text=True)
    assert done.stdout == "[0, 1]\n", done.stderr


def test_each_job_runs_once_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    pool._pool.cache_clear()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    finished = []
    pool.run_on_pool([functools.partial(finished.append, index) for index in range(3)])
    assert finished == [0, 1, 2]


def test_ctrl_c_just_before_the_team_starts_reaches_the_caller(monkeypatch):
    def start(callback, *_):  # no line of Python runs between the signal and the callback
        call = functools.partial(callback, None)
        list(map(operator.methodcaller("__call__"), [_thread.interrupt_main, call]))

    monkeypatch.setattr(openmp, "_runtime", lambda: SimpleNamespace(GOMP_parallel=start))
    with pytest.raises(KeyboardInterrupt):
        openmp.run_on_team([int])


@pytest.mark.slow
def test_forked_and_spawned_workers(tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    python(tmp_path / "workers.py")


@pytest.mark.slow
def test_an_install_in_which_no_cache_can_be_written(tmp_path):
    package = Path(torchicc.__file__).parent
    shutil.copytree(package, tmp_path / "torchicc", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops root too, which permissions would not.
    blocked = tmp_path / "torchicc/kernels/lattices/__pycache__"
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "home"))
    python("-c", READ_ONLY, cwd=tmp_path, env=os.environ | homes)


def test_the_cache_notices_an_edit_to_a_file_that_a_kernel_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "__file__", str(tmp_path / "runtime.py"))
    (tmp_path / "middle.py").write_text("from torchicc.kernels.inner import step\n")
    (tmp_path / "outer.py").write_text("from torchicc.kernels.middle import step\n")
    code = compile("def one(): return 1", str(tmp_path / "outer.py"), "exec")

    def compiled_anew(inner):
        (tmp_path / "inner.py").write_text(inner)
        runtime._fingerprint.cache_clear()
        namespace = {"__name__": "torchicc.kernels"}
        exec(code, namespace)
        one = runtime.kernel()(namespace["one"])
        return one() == 1 and not one.stats.cache_hits

    assert [compiled_anew(x) for x in ("step = 1", "step = 1", "step = 2")] == [True, False, True]


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Gives a tiny kernel as a new process would see it, with its cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    source = tmp_path / "tiny.py"
    source.write_text("def double(x): return 2 * x")

    def define():
        namespace = {"__name__": "torchicc.kernels"}
        exec(compile(source.read_text(), str(source), "exec"), namespace)
        return runtime.kernel()(namespace["double"])

    return define


def zeros_inside(content):
    start = len(content) // 4
    return content[:start] + bytes(64) + content[start + 64 :]


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros inside": zeros_inside,
}


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_compiled_again_and_mended(files, damage, new_process, tmp_path):
    new_process()(1)
    (path,) = tmp_path.rglob(files)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for from_disk in (False, True):
        double = new_process()
        assert double(21) == 42
        assert bool(double.stats.cache_hits) == from_disk


def test_a_cache_file_of_another_variant_is_not_taken(new_process, tmp_path):
    double = new_process()
    assert (double(1), double(1.0)) == (2, 2.0)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert new_process()(0.25) == 0.5


def test_a_kernel_runs_on_a_full_disk(new_process, tmp_path, monkeypatch):
    def full(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert new_process()(21) == 42
    assert not list(tmp_path.rglob("*.nb*"))
