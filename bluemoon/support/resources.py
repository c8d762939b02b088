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

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS_ROOT = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Return the bytes that this process may still take.

    That is the least that the free memory, the control groups, `ulimit -v` and BLUEMOON_MEMORY (in MiB) allow.
    """
    limits = [_free_memory()]
    for group in _control_groups("memory"):
        # Versions 2 and 1 of control groups name their files differently.
        limit = _number_in(group / "memory.max") or _number_in(group / "memory.limit_in_bytes")
        if limit:
            resident = _number_in("/proc/self/status", "VmRSS:") * 1024
            limits.append(limit - resident)
    if sys.platform != "win32":
        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            mapped = _number_in("/proc/self/status", "VmSize:") * 1024
            limits.append(address_space - mapped)
    chosen = os.environ.get("BLUEMOON_MEMORY", "")
    if chosen.isdecimal():
        limits.append(int(chosen) * 2**20)
    return max(min(limits), 0)


def limits_file_size() -> bool:
    """Tell whether `ulimit -f` limits the size of the files that this process writes."""
    if sys.platform == "win32":
        return False
    file_size, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    return file_size != resource.RLIM_INFINITY


def available_cores() -> int:
    """Count the cores that the process may run on, or fewer if a control group's quota of time is worth fewer."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    for group in _control_groups("cpu"):
        # Version 2 of control groups has both numbers in one file, and version 1 has a file for each.
        quota = _number_in(group / "cpu.max") or _number_in(group / "cpu.cfs_quota_us")
        period = _number_in(group / "cpu.max", position=1) or _number_in(group / "cpu.cfs_period_us")
        if quota > 0 and period:
            cores = min(cores, math.ceil(quota / period))
    return cores


def _free_memory() -> int:
    """Return the bytes that the machine has free or, if Linux does not tell that, all that it has."""
    if sys.platform == "linux":
        free = _number_in("/proc/meminfo", "MemAvailable:") * 1024
        return free or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return int(psutil.virtual_memory().available)


def _control_groups(controller: str) -> list[Path]:
    """List the folders of this process's control group and of all above it, any of which may set a limit."""
    folders = [_GROUPS_ROOT, _GROUPS_ROOT / controller]
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 lists none
                own = Path(path.lstrip("/"))
                folders += [_GROUPS_ROOT / controllers / group for group in (own, *own.parents)]
    return list(dict.fromkeys(folders))


def _number_in(path: str | Path, title: str = "", position: int = 0) -> int:
    """Read a number from the first line of a system file that starts with `title`, or return 0 if there is none.

    `position` counts the words after the title.
    """
    with contextlib.suppress(OSError, ValueError, IndexError):
        for line in Path(path).read_text().splitlines():
            if line.startswith(title):
                words = line.removeprefix(title).split()
                return int(words[position])
    return 0


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """Switch the garbage collector off for the block.

    Trees of millions of nodes hold no garbage, yet the collector would scan them again and again.
    """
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
