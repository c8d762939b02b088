"""The limits of nested control groups, as SLURM and systemd make them."""

import pytest

from bluemoon.support import resources
from bluemoon.support.cache_folders import with_long_prefix

VERSION_2 = "0::/job/step", {"job/memory.max": 2**30, "job/step/memory.max": "max", "job/cpu.max": "50000 100000"}
VERSION_1 = (
    "3:cpu,cpuacct:/job/step\n2:memory:/job/step",
    {
        "memory/job/memory.limit_in_bytes": 2**30,
        "cpu,cpuacct/job/step/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/job/step/cpu.cfs_period_us": 100000,
    },
)


@pytest.mark.parametrize(("groups", "files"), [VERSION_1, VERSION_2])
def test_a_group_above_this_one_sets_the_limits(groups, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_GROUPS_ROOT", tmp_path)
    assert resources.available_memory() < 2**30
    assert resources.available_cores() == 1


def test_other_systems_are_asked_for_their_free_memory(monkeypatch):
    free = pytest.importorskip("psutil").virtual_memory().available
    monkeypatch.setattr(resources.sys, "platform", "win32")
    assert resources.available_memory() == pytest.approx(free, rel=0.5)


def test_the_prefix_that_lets_windows_take_long_paths():
    assert with_long_prefix(r"C:\cache") == with_long_prefix(r"\\?\C:\cache") == r"\\?\C:\cache"
    assert with_long_prefix(r"\\host\share") == r"\\?\UNC\host\share"
