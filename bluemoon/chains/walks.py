"""One long random walk on a jump chain, for counting visits."""

import numpy as np
from scipy import sparse

from bluemoon.support.jit import kernel
from bluemoon.support.limits import STEPS_PER_CALL
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

_ENOUGH_VISITS = 100  # a count of so many is known to about a tenth


@kernel
def _walk(
    indptr: np.ndarray,
    indices: np.ndarray,
    chances: np.ndarray,
    state: int,
    start: int,
    steps: int,
    counter: np.uint64,
    visits: np.ndarray,
) -> int:
    """Take so many steps from `state`, and add them to the `visits`. Returns the last state."""
    for _ in range(steps):
        counter += STRIDE
        mark = uniform(scramble(counter))
        entry = indptr[state]
        last = indptr[state + 1] - 1
        while entry <= last and mark >= chances[entry]:
            mark -= chances[entry]
            entry += 1
        state = indices[entry] if entry <= last else start
        visits[state] += 1
    return state


class Walk:
    """A random walk that can be continued. Where a row of `jumps` sums to less than 1, the rest leads back to `start`.

    `key` names its stream of random numbers, and `steps` counts those taken so far.
    """

    def __init__(self, jumps: sparse.csr_array, start: int, key: object, monitor: Monitor) -> None:
        self.steps = 0
        self._jumps = jumps
        self._start = start
        self._state = start
        self._key = key
        self._monitor = monitor

    def visits(self, steps: int) -> np.ndarray:
        """Walk on for so many steps, and count the visits that they make to each state."""
        visits = np.zeros(self._jumps.shape[0], np.int64)
        for done in range(0, steps, STEPS_PER_CALL):
            self._monitor.tick()
            stretch = min(STEPS_PER_CALL, steps - done)
            self._state = _walk(
                indptr=self._jumps.indptr,
                indices=self._jumps.indices,
                chances=self._jumps.data,
                state=self._state,
                start=self._start,
                steps=stretch,
                counter=stream(self._key, self.steps),
                visits=visits,
            )
            self.steps += stretch
        return visits


def busiest_state(jumps: sparse.csr_array, start: int, monitor: Monitor) -> tuple[int, int]:
    """A state that is visited often from `start` on, and the steps that it took to find. It is always the same one.

    The walk goes on in rounds of doubling length, until one state stands out or it has become too long.
    """
    walk = Walk(jumps, start, "busiest state", monitor)
    steps = 2**11
    earlier_visits = walk.visits(steps)
    while True:
        steps *= 2
        visits = walk.visits(steps)
        # A state that the walk lingers in only while it drifts by is not busy in two rounds running.
        lasting_visits = np.minimum(visits, 2 * earlier_visits)
        is_last_round = steps >= 2**22
        if lasting_visits.max() >= _ENOUGH_VISITS or is_last_round:
            break
        earlier_visits = visits
    if lasting_visits.any():
        return int(np.argmax(lasting_visits)), walk.steps
    return int(np.argmax(visits)), walk.steps
