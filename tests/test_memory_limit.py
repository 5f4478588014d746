"""The memory that a process can have, under SLURM, in a container and on Windows."""

import ctypes
import os
import struct
import sys
from types import SimpleNamespace

import pytest

from torchicc import limits

MB = 2**20
STEP = "system.slice/slurmstepd.scope/job_7/step_0"
OLD_JOB = "slurm/uid_1/job_7"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            f"0::/{STEP}/user/task_0\n",
            {
                f"{STEP}/user/task_0/memory.max": "max",
                f"{STEP}/memory.max": 5 * MB,
                "system.slice/memory.max": 9 * MB,
                "system.slice/slurmstepd.scope/job_8/memory.max": MB,
            },
        ),
        (
            f"5:cpu,cpuacct:/\n4:memory:/{OLD_JOB}/step_0\n0::/\n",
            {
                f"memory/{OLD_JOB}/step_0/memory.limit_in_bytes": 2**63 - 4096,
                f"memory/{OLD_JOB}/memory.limit_in_bytes": 5 * MB,
            },
        ),
        ("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": 5 * MB}),
        ("0::/\n", {"memory.max": 5 * MB}),
    ],
    ids=["SLURM", "SLURM on version 1", "Docker on version 1", "Docker"],
)
def test_the_least_limit_above_this_process_counts(groups, files, tmp_path, monkeypatch):
    for name, content in (files | {"list": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_CGROUP_LIST", tmp_path / "list")
    assert limits.memory() == 5 * MB


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(pointer):  # MEMORYSTATUSEX has 64 bytes, and starts with that number
        assert struct.unpack("I60x", ctypes.string_at(pointer, 64)) == (64,)
        ctypes.memmove(pointer, struct.pack("II7Q", 64, 50, 5 * MB, *[MB] * 6), 64)
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setitem(sys.modules, "resource", None)
    assert limits.memory() == 5 * MB
