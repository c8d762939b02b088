"""The same batches on a Dask cluster."""

from __future__ import annotations

import functools
import hashlib
import itertools
import pickle
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from bluemoon.batches.sampler import Batch, Sampler
from bluemoon.errors import ClusterError
from bluemoon.simulation.walker import Simulator, WalkFailed
from bluemoon.support.monitor import Monitor
from bluemoon.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

Scheduler: TypeAlias = "Client | str"

_SECONDS_TO_CONNECT = 4  # a mistyped address should fail soon
_SECONDS_FOR_WORKERS_TO_ANSWER = 20  # they may have to import bluemoon first
_SECONDS_PER_TASK = 0.25  # Dask spends a few milliseconds on each
_MOST_SECONDS_PER_TASK = 60  # a running task cannot be cancelled, so it must not be endless
_SECONDS_BETWEEN_POLLS = 0.01  # small beside a task
_TASKS_PER_THREAD = 2  # one runs while the other travels
# It travels as text, since bytecode can crash another Python, and it also runs where bluemoon is missing.
_VERSIONS = """(
    "{}.{}".format(*__import__("sys").version_info),
    __import__("importlib.util").util.find_spec("bluemoon") and __import__("bluemoon").__version__,
)"""


class _Overdue(Exception):
    pass


@contextmanager
def connected(scheduler: Scheduler | None) -> Iterator[Client | None]:
    """A checked client, from an address or a client. One that is opened here is closed again."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise ClusterError("running on a cluster needs Dask: install bluemoon with its extra 'cluster'") from None
    if isinstance(scheduler, distributed.Client):
        yield _checked(scheduler)
        return
    try:
        with warnings.catch_warnings(action="ignore"):  # about the versions of other packages
            client = distributed.Client(str(scheduler), timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"cannot reach a Dask scheduler at {scheduler}: {str(error) or 'no answer'}") from None
    with client:
        yield _checked(client)


def _checked(client: Client) -> Client:
    try:
        client.wait_for_workers(1, timeout=_SECONDS_TO_CONNECT)
        reports = client.run(eval, _VERSIONS, on_error="ignore", callback_timeout=_SECONDS_FOR_WORKERS_TO_ANSWER)
    except TimeoutError:
        raise ClusterError("the Dask cluster has no worker that answers") from None
    except (OSError, RuntimeError, AttributeError) as error:
        raise ClusterError(f"the Dask client is not connected: {error}") from None
    ours = "{}.{}".format(*sys.version_info)
    for worker, (theirs, found) in reports.items():
        if theirs != ours:
            raise ClusterError(f"the worker {worker} runs Python {theirs}, but this is {ours}; use the same on all")
        if found != __version__:
            raise ClusterError(_mismatch(f"the worker {worker}", found, __version__))
    return client


def _mismatch(worker: str, found: str | None, wanted: str) -> str:
    return (
        f"{worker} has {f'bluemoon {found}' if found else 'no bluemoon'}, but this is {wanted}; install the same on all"
    )


@functools.lru_cache(maxsize=4)
def _unpacked(parcel: bytes) -> Simulator:
    return pickle.loads(parcel)


def _work(
    parcel: bytes, sampler: Sampler, version: str, key: object, indices: range, size: int, most_steps: float
) -> tuple[list[Batch], float]:
    """As many of the batches as go well, and the seconds that they took."""
    if version != __version__:
        raise ClusterError(_mismatch("a worker", __version__, version))
    sampler = replace(sampler, simulator=_unpacked(parcel))
    started = time.monotonic()
    done = []

    def tick(steps: int) -> None:
        if time.monotonic() > started + _MOST_SECONDS_PER_TASK:
            raise _Overdue

    try:
        for index in indices:
            done.append(sampler.batch((key, index), size, most_steps, tick))
    except (_Overdue, WalkFailed):
        pass
    return done, time.monotonic() - started


def cluster_batches(
    sampler: Sampler,
    key: object,
    size: int,
    most_steps: float,
    tick: Callable[[], None],
    client: Client,
    monitor: Monitor,
) -> Generator[Batch, None, None]:
    """The series of `thread_batches`. Tasks hold several batches each, which changes no result."""
    parcel = pickle.dumps(sampler.simulator.portable)
    with warnings.catch_warnings(action="ignore"):  # about its size
        # As the result of a task, rather than scattered data, it is made again if the workers that hold it die.
        shipped = client.submit(bytes, parcel, key=f"bluemoon-model-{hashlib.sha256(parcel).hexdigest()[:32]}")
    vars(client)["_bluemoon_model"] = shipped  # keeps it on the workers for the next repetition
    hollow, pending, first, group, threads = replace(sampler, simulator=None), deque[tuple[range, "Future"]](), 0, 1, 1  # type: ignore[arg-type]
    try:
        for turn in itertools.count():
            if turn % (8 * threads) == 0:
                threads = max(sum(client.nthreads().values()), 1)
            else:
                threads = threads
            while len(pending) < _TASKS_PER_THREAD * threads:
                indices = range(first, first + group)
                first = first + group
                arguments = shipped, hollow, __version__, key, indices, size, most_steps
                pending.append((indices, client.submit(_work, *arguments, pure=False, priority=-first)))
            indices, future = pending[0]
            done, seconds = _awaited(future, client, monitor, tick)
            pending.popleft()
            group = max(min(int(_SECONDS_PER_TASK / max(seconds, 1e-6) * len(done)), 2 * group), 1)
            yield from done
            # What went wrong there is repeated here, where it can be explained or interrupted.
            for index in indices[len(done) :]:
                yield sampler.batch((key, index), size, most_steps, lambda steps: tick())
    except (OSError, CancelledError) as error:
        raise ClusterError(f"the connection to the Dask cluster was lost: {error}") from None
    finally:
        pending.clear()  # Dask cancels the tasks that nobody waits for


def _awaited(future: Future, client: Client, monitor: Monitor, tick: Callable[[], None]) -> tuple[list[Batch], float]:
    from distributed import KilledWorker

    # Dask's own waiting with a timeout can fail when the result arrives just as the time is up.
    for waited in itertools.count(1):
        if future.done():
            break
        time.sleep(_SECONDS_BETWEEN_POLLS)
        tick()
        if waited % 500 == 0 and not client.nthreads():
            monitor.warn("the Dask cluster has lost all its workers; waiting for new ones")
    try:
        done, seconds = future.result()
    except KilledWorker:
        raise ClusterError("several Dask workers died on the same batch; they may be short of memory") from None
    return done, seconds
