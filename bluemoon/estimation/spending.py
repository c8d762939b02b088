"""Drawing a known number of batches, and counting their steps."""

from collections.abc import Iterator
from contextlib import closing

from bluemoon.batches.sampler import Batch, Sampler
from bluemoon.batches.threads import thread_batches
from bluemoon.simulation.walker import Pause


def spent_batches(
    sampler: Sampler, key: object, *, size: int, count: int, most_steps: float, spend: Pause, jobs: int
) -> Iterator[Batch]:
    """Yields `count` batches of this `size`, and tells `spend` of their steps.

    Several batches are drawn on `jobs` threads, and are the same on any number of them.
    """
    if count == 1:
        yield sampler.batch(key, size, most_steps, spend)
        return
    series = thread_batches(sampler, key, size, most_steps, lambda: spend(0), jobs, count)
    with closing(series):
        for batch in series:
            spend(batch.steps)
            yield batch
