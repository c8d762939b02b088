"""The memory and the cores that this process may use, and ways to spare its time."""

import contextlib
import gc
import importlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import resource

_OWN_GROUPS, _GROUPS_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_memory() -> int:
    """In bytes: the least of the free memory, the control groups' limits, `ulimit -v` and BLUEMOON_MEMORY (in MiB)."""
    limits = [_free_memory()]
    for group in _control_groups("memory"):
        limit = _field(group / "memory.max", "") or _field(group / "memory.limit_in_bytes", "")
        if limit:
            limits.append(limit - _field("/proc/self/status", "VmRSS:") * 1024)
    if (
        sys.platform != "win32"
        and (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY
    ):
        limits.append(address_space - _field("/proc/self/status", "VmSize:") * 1024)
    chosen = os.environ.get("BLUEMOON_MEMORY", "")
    if chosen.isdecimal():
        limits.append(int(chosen) * 2**20)
    return max(min(limits), 0)


def limits_file_size() -> bool:
    return sys.platform != "win32" and resource.getrlimit(resource.RLIMIT_FSIZE)[0] != resource.RLIM_INFINITY


def available_cores() -> int:
    """Those that the process may run on, unless a control group's quota of time is worth fewer."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        quota = _field(group / "cpu.max", "") or _field(group / "cpu.cfs_quota_us", "")
        period = _field(group / "cpu.max", "", 1) or _field(group / "cpu.cfs_period_us", "")
        counts += [math.ceil(quota / period)] if quota > 0 and period else []
    return min(counts)


def _free_memory() -> int:
    if sys.platform == "linux":
        return _field("/proc/meminfo", "MemAvailable:") * 1024 or os.sysconf("SC_PHYS_PAGES") * os.sysconf(
            "SC_PAGE_SIZE"
        )
    import psutil

    return int(psutil.virtual_memory().available)


def _control_groups(controller: str) -> list[Path]:
    """The folders of this process's group and of all above it, any of which may set a limit."""
    folders = [_GROUPS_ROOT, _GROUPS_ROOT / controller]
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            if not controllers or controller in controllers.split(","):  # version 2 lists none
                own = Path(path.lstrip("/"))
                folders += [_GROUPS_ROOT / controllers / group for group in (own, *own.parents)]
    return list(dict.fromkeys(folders))


def _field(path: str | Path, title: str, position: int = 0) -> int:
    """A number after `title` in a system file, or 0 if there is none."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        for line in Path(path).read_text().splitlines():
            if line.startswith(title):
                return int(line.removeprefix(title).split()[position])
    return 0


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """Trees of millions of nodes hold no garbage, yet the collector would scan them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class LateModule:
    """A module of this package that is imported only when it is used, since most runs do without it."""

    def __init__(self, name: str) -> None:
        self._name = f"bluemoon.{name}"

    def __getattr__(self, item: str) -> object:
        return getattr(importlib.import_module(self._name), item)
