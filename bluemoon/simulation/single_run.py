"""One plain run with a record of every step. RESTART's kernel could make it, but takes far longer to compile."""

import numpy as np

from bluemoon.compiler.calls import beyond
from bluemoon.simulation.records import ROOT, Records, Trace, append
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import END, Simulator, Walker, renew, require_no_fault, step, steps_per_call
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, stream


@kernel
def _run(walker: Walker, trial: np.ndarray, records: Records, most_records: int, first_counter: np.uint64) -> bool:
    """Let the trial step on until there are `most_records`. Returns whether its run has ended before that."""
    counter = first_counter + STRIDE * np.uint64(records.used[0] + 1)
    if not records.used[0]:
        renew(walker, trial, np.uint64(0), scramble(counter))
    while records.used[0] < most_records:
        counter += STRIDE
        level, rare, second = step(walker, trial, np.uint64(0), scramble(counter))
        parent = ROOT + records.used[0]  # the record before, if there is one
        append(records, parent, level, rare, second, beyond(trial, 0))
        if level == END:
            return True
    return False


class PlainRunner:
    """Makes runs of one simulator without splitting."""

    def __init__(self, simulator: Simulator) -> None:
        self._start = simulator.start
        self._walker = simulator.walker(NO_SPLITTING.thresholds)

    def run(self, steps: int, key: object) -> Trace:
        """The records of a run of at most so many steps. They are `complete` if it has ended by then."""
        trial = self._start.copy()
        records = Records.with_room(steps, len(trial))
        counter = stream(key)
        has_ended = False
        while not has_ended and records.used[0] < steps:
            most_records = min(int(records.used[0]) + steps_per_call(self._walker), steps)
            has_ended = _run(self._walker, trial, records, most_records, counter)
            require_no_fault(self._walker)
        return Trace(records.rows[: records.used[0]], complete=has_ended)
