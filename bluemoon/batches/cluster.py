"""The same batches on a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import functools
import hashlib
import itertools
import pickle
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

from bluemoon.batches.sampler import Batch, Sampler
from bluemoon.errors import ClusterError
from bluemoon.simulation.walker import Simulator, WalkFailed
from bluemoon.support.monitor import Monitor
from bluemoon.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

Scheduler: TypeAlias = "Client | str"
Answer = TypeVar("Answer")

_SECONDS_TO_CONNECT = 4  # a mistyped address should fail soon
_SECONDS_FOR_WORKERS_TO_ANSWER = 20  # they may have to import bluemoon first
_SECONDS_PER_TASK = 0.25  # Dask spends a few milliseconds on each
_MOST_SECONDS_PER_TASK = 60  # a running task cannot be cancelled, so it must not be endless
_SECONDS_BETWEEN_POLLS = 0.01  # small beside a task
_TASKS_PER_THREAD = 2  # one runs while the other travels
# An expression for a worker's versions of Python and of bluemoon. It travels as text, since bytecode can crash another
# Python, and it also runs where bluemoon is missing.
_VERSIONS = """(
    "{}.{}".format(*__import__("sys").version_info),
    __import__("importlib.util").util.find_spec("bluemoon") and __import__("bluemoon").__version__,
)"""


class _Overdue(Exception):
    """A task has run for too long."""


class _Task(NamedTuple):
    """Some batches that were sent to the cluster, by their places in the series."""

    indices: range
    future: Future


class _Delivery(NamedTuple):
    """What a task returns: as many of its batches as went well, and the seconds that they took."""

    batches: list[Batch]
    seconds: float


@contextmanager
def connected(scheduler: Scheduler | None) -> Iterator[Client | None]:
    """Yield a checked client for an address or a client, or None for None. One that is opened here is closed again."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise ClusterError("running on a cluster needs Dask: install bluemoon with its extra 'cluster'") from None
    if isinstance(scheduler, distributed.Client):
        _require_like_workers(scheduler)
        yield scheduler
        return
    try:
        with warnings.catch_warnings(action="ignore"):  # about the versions of other packages
            client = distributed.Client(str(scheduler), timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        reason = str(error) or "no answer"
        raise ClusterError(f"cannot reach a Dask scheduler at {scheduler}: {reason}") from None
    with client:
        _require_like_workers(client)
        yield client


def _require_like_workers(client: Client) -> None:
    """Raise a ClusterError unless there are workers, and they have our versions of Python and of bluemoon."""
    try:
        client.wait_for_workers(1, timeout=_SECONDS_TO_CONNECT)
        versions = _within(_SECONDS_FOR_WORKERS_TO_ANSWER, lambda: client.run(eval, _VERSIONS, on_error="ignore"))
    except TimeoutError:
        raise ClusterError("the Dask cluster has no worker that answers") from None
    except (OSError, RuntimeError, AttributeError) as error:
        raise ClusterError(f"the Dask client is not connected: {error}") from None
    our_python = "{}.{}".format(*sys.version_info)
    for worker, (their_python, their_bluemoon) in versions.items():
        if their_python != our_python:
            raise ClusterError(
                f"the worker {worker} runs Python {their_python}, but this is {our_python}; use the same on all"
            )
        if their_bluemoon != __version__:
            raise _version_error(f"the worker {worker}", found=their_bluemoon, wanted=__version__)


def _within(seconds: float, ask: Callable[[], Answer]) -> Answer:
    """Return what `ask` returns, or raise a TimeoutError after so many seconds. `Client.run` has no limit of its own.

    The call cannot be broken off. It is left on a daemon thread, since that of an executor would delay Python's exit.
    """
    answer = concurrent.futures.Future[Answer]()

    def ask_and_pass_on() -> None:
        try:
            answer.set_result(ask())
        except BaseException as error:  # the caller raises it
            answer.set_exception(error)

    threading.Thread(target=ask_and_pass_on, name="bluemoon", daemon=True).start()
    return answer.result(timeout=seconds)


def _version_error(worker: str, found: str | None, wanted: str) -> ClusterError:
    installed = f"bluemoon {found}" if found else "no bluemoon"
    return ClusterError(f"{worker} has {installed}, but this is {wanted}; install the same on all")


@functools.lru_cache(maxsize=4)
def _unpickled(pickled_simulator: bytes) -> Simulator:
    """Unpickle a simulator once for all the tasks on a worker, since that may compile its code."""
    return pickle.loads(pickled_simulator)


def _work(
    pickled_simulator: bytes, sampler: Sampler, version: str, key: object, indices: range, size: int, most_steps: float
) -> _Delivery:
    """Draw some batches of a series on a worker, up to the first that fails or is overdue.

    `sampler` comes without its simulator. `version` is that of the client's bluemoon.
    """
    if version != __version__:
        raise _version_error("a worker", found=__version__, wanted=version)
    sampler = replace(sampler, simulator=_unpickled(pickled_simulator))
    started = time.monotonic()

    def stop_if_overdue(steps: int) -> None:
        if time.monotonic() > started + _MOST_SECONDS_PER_TASK:
            raise _Overdue

    batches = []
    try:
        for index in indices:
            batch = sampler.batch((key, index), size, most_steps, stop_if_overdue)
            batches.append(batch._replace(rows=None))  # which would be far more to send than their tally
    except (_Overdue, WalkFailed):
        pass
    return _Delivery(batches, seconds=time.monotonic() - started)


def _shipped_simulator(sampler: Sampler, client: Client) -> Future:
    """Send the sampler's simulator to the cluster, pickled, so that tasks need only refer to it."""
    pickled = pickle.dumps(sampler.simulator.portable)
    digest = hashlib.sha256(pickled).hexdigest()[:32]
    with warnings.catch_warnings(action="ignore"):  # about its size
        # As the result of a task, rather than scattered data, it is made again if the workers that hold it die.
        shipped = client.submit(bytes, pickled, key=f"bluemoon-model-{digest}")
    vars(client)["_bluemoon_model"] = shipped  # keeps it on the workers for the next repetition
    return shipped


def _next_task_size(delivery: _Delivery, last_size: int) -> int:
    """How many batches a task should hold to take _SECONDS_PER_TASK. The number at most doubles."""
    fitting = int(_SECONDS_PER_TASK / max(delivery.seconds, 1e-6) * len(delivery.batches))
    return max(min(fitting, 2 * last_size), 1)


def cluster_batches(
    sampler: Sampler,
    key: object,
    size: int,
    most_steps: float,
    tick: Callable[[], None],
    client: Client,
    monitor: Monitor,
) -> Generator[Batch, None, None]:
    """Draw the series of `thread_batches` on a cluster. Tasks hold several batches each, which changes no result."""
    simulator = _shipped_simulator(sampler, client)
    bare_sampler = replace(sampler, simulator=None)  # type: ignore[arg-type]

    def submit(indices: range) -> _Task:
        arguments = (simulator, bare_sampler, __version__, key, indices, size, most_steps)
        future = client.submit(_work, *arguments, pure=False, priority=-indices.stop)  # the earliest goes first
        return _Task(indices, future)

    pending = deque[_Task]()
    next_index = 0
    task_size = 1
    threads = 1
    try:
        for turn in itertools.count():
            if turn % (8 * threads) == 0:  # workers may come and go
                threads = max(sum(client.nthreads().values()), 1)
            while len(pending) < _TASKS_PER_THREAD * threads:
                pending.append(submit(range(next_index, next_index + task_size)))
                next_index += task_size
            task = pending[0]
            delivery = _awaited(task.future, client, monitor, tick)
            pending.popleft()
            task_size = _next_task_size(delivery, task_size)
            yield from delivery.batches
            # What went wrong there is repeated here, where it can be explained or interrupted.
            for index in task.indices[len(delivery.batches) :]:
                yield sampler.batch((key, index), size, most_steps, lambda steps: tick())
    except (OSError, concurrent.futures.CancelledError) as error:
        raise ClusterError(f"the connection to the Dask cluster was lost: {error}") from None
    finally:
        pending.clear()  # Dask cancels the tasks that nobody waits for


def _awaited(future: Future, client: Client, monitor: Monitor, tick: Callable[[], None]) -> _Delivery:
    """Wait for a task's result, and call `tick` meanwhile."""
    from distributed import KilledWorker

    # Dask's own waiting with a timeout can fail when the result arrives just as the time is up.
    polls = 0
    while not future.done():
        time.sleep(_SECONDS_BETWEEN_POLLS)
        tick()
        polls += 1
        if polls % 500 == 0 and not client.nthreads():
            monitor.warn("the Dask cluster has lost all its workers; waiting for new ones")
    try:
        return future.result()
    except KilledWorker:
        raise ClusterError("several Dask workers died on the same batch; they may be short of memory") from None
