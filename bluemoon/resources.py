"""The memory and the cores that this process may use."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_ASSUMED_MEMORY = 8 * 2**30


def available_memory() -> int:
    """In bytes: the least of the free memory, a container's limit, `ulimit -v` and BLUEMOON_MEMORY (in MiB)."""
    limits = [_field("/proc/meminfo", "MemAvailable:") * 1024 or _installed_memory()]
    for limit_file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if limit := _field(limit_file, ""):
            limits.append(limit - _field("/proc/self/status", "VmRSS:") * 1024)
    if sys.platform != "win32":
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(address_space - _field("/proc/self/status", "VmSize:") * 1024)
    if (chosen := os.environ.get("BLUEMOON_MEMORY", "")).isdecimal():
        limits.append(int(chosen) * 2**20)
    return max(min(limits), 0)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _installed_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_MEMORY


def _field(path: str, title: str) -> int:
    """The number after `title` in a system file, or 0 if there is none."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        for line in Path(path).read_text().splitlines():
            if line.startswith(title):
                return int(line.removeprefix(title).split()[0])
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
