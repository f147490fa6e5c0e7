"""Free memory under control groups, and on systems without /proc."""

import sys
import types

import pytest

from gpudca._arrays import HOST, cgroups, memory

V2 = "30 1 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1 = "31 1 0:27 / {top}/cpu rw - cgroup cgroup rw,cpu\n"
V1 += "32 1 0:28 {root} {top} rw - cgroup cgroup rw,memory\n"


def version_2(limit, use, cached=0):
    statistics = f"anon 1\ninactive_file {cached}\n"
    return {"memory.max": limit, "memory.current": use, "memory.stat": statistics}


def version_1(limit, use, cached=0):
    statistics = f"inactive_file 1\ntotal_inactive_file {cached}\n"
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": use, "memory.stat": statistics}


@pytest.mark.parametrize(
    ("mount", "root", "membership", "groups", "free"),
    [
        (V2, "/", "0::/", {"": version_2(900, 300, 50)}, 650),
        (
            V2,
            "/",
            "0::/job/step",
            {"job": version_2(900, 800), "job/step": version_2("max", 5)},
            100,
        ),
        (V2, "/", "0::/job/step", {"job": version_2(900, 9), "job/step": version_2(70, 5)}, 65),
        (V2, "/", "0::/job", {"job": version_2("max", 9)}, None),
        (V1, "/", "5:cpu:/a\n4:memory:/slurm/7", {"slurm/7": version_1(900, 500, 20)}, 420),
        (V1, "/docker/ab", "4:memory:/docker/ab", {"": version_1(900, 500)}, 400),
    ],
    ids=["container", "parent", "own", "unlimited", "slurm on version 1", "docker on version 1"],
)
def test_the_tightest_group_counts(mount, root, membership, groups, free, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(membership + "\n")
    (tmp_path / "mountinfo").write_text(mount.format(root=root, top=tmp_path / "fs"))
    for path, files in groups.items():
        (folder := tmp_path / "fs" / path).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_text(f"{content}".strip() + "\n")
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    assert cgroups.free_bytes() == free
    assert free is None or memory.free_bytes(HOST) == free


@pytest.mark.parametrize("system", ["win32", "darwin"])
def test_other_systems_ask_psutil(system, monkeypatch):
    psutil = pytest.importorskip("psutil")
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: types.SimpleNamespace(available=2 * 10**6)
    )
    monkeypatch.setattr(psutil, "swap_memory", lambda: types.SimpleNamespace(free=10**6))
    monkeypatch.setattr(sys, "platform", system)
    with pytest.raises(MemoryError, match="needs 4 MB, and 3 MB is free"):
        memory.require(HOST, 4 * 10**6)
