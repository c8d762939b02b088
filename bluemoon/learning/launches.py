"""Plain runs, from which particles are launched.

Most of a long run is spent in usual states, where nothing is to be gained by tilting it. So the run is cut into
*passages*: on entering a state, it is *marked* with some probability, and each mark begins a new passage. What a
run gains is then the sum of what its passages gain. Plain runs tell where passages begin, and particles tell what
each gains before the next mark. That holds for any probabilities of marks. They are chosen in inverse proportion to the
value, so that all usual states launch about the same mass, and unusual ones, which plain runs would miss, no more.
"""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import beyond, copy_words
from bluemoon.simulation.records import ROOT, Full, Records, append
from bluemoon.simulation.walker import END, Pause, Walker, require_no_fault, step, steps_per_call, width
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, uniform


class Arrivals(NamedTuple):
    """The `trials` at a random share of the steps of some plain runs, each with the number of its record.

    The runs took so many `steps`, and made this `common` gain.
    """

    trials: np.ndarray
    records: np.ndarray
    steps: int
    common: float


class _Work(NamedTuple):
    """`trial` has the number of its last record as a further word. Each row of `kept` is such a trial."""

    start: np.ndarray
    trial: np.ndarray
    kept: np.ndarray
    common: np.ndarray
    share: float


@kernel
def _roam(
    walker: Walker, work: _Work, records: Records, runs: int, kept: int, counter: np.uint64, most_steps: int
) -> tuple[int, int, np.uint64, int]:
    """Simulate while there is room. Returns the runs that are left, the trials kept, the counter and the steps."""
    words = width(walker)
    trial = work.trial
    steps = 0
    while runs and steps < most_steps and kept < len(work.kept) and not 0 < len(records.rows) <= records.used[0]:
        counter += STRIDE + STRIDE
        level, _, common = step(walker, trial, np.uint64(0), scramble(counter))
        work.common[0] += common
        steps += 1
        if len(records.rows):
            trial[words] = append(records, trial[words], level, 0.0, common, beyond(trial, 0))
        if level != END and uniform(scramble(counter - STRIDE)) < work.share:
            copy_words(beyond(trial, 0), beyond(work.kept, kept * (words + 1)), words + 1)
            kept += 1
        if level == END:
            copy_words(beyond(work.start, 0), beyond(trial, 0), words + 1)
            runs -= 1
    return runs, kept, counter, steps


def roam(
    walker: Walker, start: np.ndarray, runs: int, share: float, counter: np.uint64, pause: Pause, records: Records
) -> Arrivals:
    """Make so many plain runs, and keep this share of their arrivals."""
    first = np.append(start, ROOT)
    work = _Work(first, first.copy(), np.empty((256, len(first)), np.int64), np.zeros(1), share)
    kept = 0
    all_steps = 0
    while runs:
        runs, kept, counter, steps = _roam(
            walker, work, records, runs, kept, np.uint64(counter), steps_per_call(walker)
        )
        require_no_fault(walker)
        pause(steps)
        all_steps += steps
        if runs and 0 < len(records.rows) <= records.used[0]:
            raise Full
        if kept == len(work.kept):
            work = work._replace(kept=np.resize(work.kept, (4 * kept, len(first))))
    return Arrivals(work.kept[:kept, :-1], work.kept[:kept, -1], all_steps, float(work.common[0]))
