"""One long random walk on a jump chain, for counting visits."""

import numpy as np
from scipy import sparse

from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

_STEPS_PER_CALL = 2**20
_ENOUGH_VISITS = 100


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
    for _ in range(steps):
        counter += STRIDE
        left = uniform(scramble(counter))
        entry = indptr[state]
        last = indptr[state + 1] - 1
        while entry <= last and left >= chances[entry]:
            left -= chances[entry]
            entry += 1
        state = indices[entry] if entry <= last else start
        visits[state] += 1
    return state


class Walk:
    """Where a row sums to less than 1, the rest leads back to `start`."""

    def __init__(self, jumps: sparse.csr_array, start: int, key: object, monitor: Monitor) -> None:
        self.steps = 0
        self._jumps = jumps
        self._start = start
        self._state = start
        self._key = key
        self._monitor = monitor

    def visits(self, steps: int) -> np.ndarray:
        """Walk on, and count the visits to each state."""
        jumps = self._jumps
        visits = np.zeros(self._jumps.shape[0], np.int64)
        for done in range(0, steps, _STEPS_PER_CALL):
            self._monitor.tick()
            counter = stream(self._key, self.steps)
            stretch = min(_STEPS_PER_CALL, steps - done)
            self._state = _walk(
                jumps.indptr, jumps.indices, jumps.data, self._state, self._start, stretch, counter, visits
            )
            self.steps += stretch
        return visits


def busiest_state(jumps: sparse.csr_array, start: int, monitor: Monitor) -> tuple[int, int]:
    """A state that is visited often from `start` on, and the steps it took to find. Always the same one."""
    walk = Walk(jumps, start, "busiest state", monitor)
    steps = 2**11
    previous = walk.visits(steps)
    while True:
        steps *= 2
        visits = walk.visits(steps)
        # A state that the walk lingers in only while it drifts by is not busy in two rounds running.
        lasting = np.minimum(visits, 2 * previous)
        if lasting.max() >= _ENOUGH_VISITS or steps >= 2**22:
            return int(np.argmax(lasting if lasting.any() else visits)), walk.steps
        previous = visits
