"""Compiling kernels in other processes before they are needed, since numba compiles only one at a time.

`kernels.jsonl` lists the kernels in the order in which runs usually need them, each with the jobs that do. While a run
works through that list from the front, *helpers* fill the cache from the back. The list only steers: a kernel that it
lacks is compiled on first use, and one that is not needed after all costs only a helper's time.
"""

import contextlib
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import NamedTuple

from bluemoon.support.cache_folders import PACKAGE, cache_roots
from bluemoon.support.monitor import COMPILING, SECONDS_BETWEEN_REPORTS, Progress

LIST_OF_KERNELS = PACKAGE / "support" / "kernels.jsonl"
STORED = "stored\n"  # a helper's answer, if a kernel is now in the cache
_MOST_HELPERS = 3  # beside a run. Each takes 300 MB, and with more the largest kernel alone decides the time


class Specialisation(NamedTuple):
    """A kernel's full name, and the text of the types that it is compiled for."""

    kernel: str
    signature: str


def listed_for(job: str | None) -> list[Specialisation]:
    """The kernels that a kind of job usually needs or, without one, all."""
    try:
        rows = [json.loads(line) for line in LIST_OF_KERNELS.read_text(encoding="utf-8").splitlines()]
    except OSError:
        return []
    wanted = [row for row in rows if job is None or job in row["jobs"]]
    return [Specialisation(row["kernel"], json.dumps(row["signature"])) for row in wanted]


class Helpers:
    """Some processes that compile the `expected` kernels, the last first. A thread hands each its tasks."""

    def __init__(self, expected: list[Specialisation], count: int) -> None:
        self.expected = expected
        self.stored = set[Specialisation]()
        self._pending = list(expected)
        self._taken: dict[Specialisation, threading.Event] = {}  # each with the sign that its helper is done with it
        self._lock = threading.Lock()
        self._processes: list[subprocess.Popen[str]] = []
        self._threads: list[threading.Thread] = []
        with contextlib.suppress(OSError, RuntimeError):  # without processes or threads, the run does all the work
            for _ in range(count if expected and cache_roots().writable else 0):
                self._start_one()

    @property
    def are_busy(self) -> bool:
        return any(thread.is_alive() for thread in self._threads)

    def withdraw(self, specialisation: Specialisation) -> threading.Event | None:
        """Keep the helpers from taking up a kernel. If one has done so already, return the sign that it is done."""
        with self._lock:
            if specialisation in self._pending:
                self._pending.remove(specialisation)
            return self._taken.get(specialisation)

    def dismiss(self) -> None:
        for process in self._processes:
            process.kill()
        for thread in self._threads:
            thread.join()

    def _start_one(self) -> None:
        search_path = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "bluemoon.support.compile_helper"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
        )
        self._processes.append(process)
        thread = threading.Thread(target=self._keep_busy, args=(process,), daemon=True)
        thread.start()
        self._threads.append(thread)

    def _keep_busy(self, process: "subprocess.Popen[str]") -> None:
        """Hand out tasks until there are none left, or the helper has gone."""
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError), process:
            answer = process.stdout.readline()  # which says that it has started
            while answer:
                task = self._take()
                if not task:
                    return
                try:
                    process.stdin.write(json.dumps(task) + "\n")
                    process.stdin.flush()
                    answer = process.stdout.readline()
                    if answer == STORED:
                        self.stored.add(task)
                finally:
                    self._taken[task].set()

    def _take(self) -> Specialisation | None:
        with self._lock:
            if not self._pending:
                return None
            task = self._pending.pop()
            self._taken[task] = threading.Event()
            return task


class _Ahead:
    """What this process expects to compile, and what it has `ready`, in the order of first use."""

    def __init__(self) -> None:
        self.ready: dict[Specialisation, None] = {}
        self._job: str | None = None
        self._spare_cores = 0
        self._helpers: Helpers | None = None

    @contextlib.contextmanager
    def expecting(self, job: str, cores: int) -> Iterator[None]:
        """Within this block, helpers prepare the kernels of a `job`, as soon as one turns out to be missing."""
        if self._job:  # another thread has a block open
            yield
            return
        self._job = job
        self._spare_cores = min(cores - 1, _MOST_HELPERS)
        try:
            if not self.ready and cache_roots().are_empty:  # then they start while this process still imports numba
                self._started()
            yield
        finally:
            helpers = self._helpers
            self._job = None
            self._helpers = None
            if helpers:
                helpers.dismiss()

    def was_left_to_a_helper(self, missing: Specialisation) -> bool:
        """Wait for a kernel if a helper is working on it. Otherwise the caller is to compile it."""
        helpers = self._started()
        done = helpers.withdraw(missing) if helpers else None
        self._tell_progress()
        if not done:
            return False
        try:
            COMPILING.start()
            while not done.wait(SECONDS_BETWEEN_REPORTS):
                self._tell_progress()
                COMPILING.announce()
        finally:
            COMPILING.stop()
        return True

    def note_ready(self, specialisation: Specialisation) -> None:
        self.ready[specialisation] = None
        helpers = self._helpers
        if helpers:
            helpers.withdraw(specialisation)

    def _started(self) -> Helpers | None:
        if self._job and not self._helpers:
            lacking = [one for one in listed_for(self._job) if one not in self.ready]
            self._helpers = Helpers(lacking, self._spare_cores)
        return self._helpers

    def _tell_progress(self) -> None:
        helpers = self._helpers
        finished = 0
        total = 1
        if helpers:
            finished = sum(one in self.ready or one in helpers.stored for one in helpers.expected)
            total = max(len(helpers.expected), finished + 1)
        detail = f"{finished} of about {total} parts, on first use only"
        COMPILING.progress = Progress("compile", detail, fraction=finished / total)


AHEAD = _Ahead()
