"""Plain runs, from which particles are launched.

Most of a long run is spent in usual states, where nothing is to be gained by tilting it. So the run is cut into
stretches: on entering a state, it is *marked* with some probability, and each mark begins a new stretch. What a run
gains is then the sum of what its stretches gain. Plain runs tell where stretches begin, and particles tell what each
gains before the next mark. That holds for any probabilities of marks. They are chosen in inverse proportion to the
value, so that all usual states launch about the same mass, and unusual ones, which plain runs would miss, no more.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import beyond, copy_words
from bluemoon.simulation.records import ROOT, Full, Records, append
from bluemoon.simulation.walker import END, Pause, Walker, require_no_fault, step, steps_per_call, width
from bluemoon.support.jit import kernel
from bluemoon.support.randomness import STRIDE, scramble, uniform


class Arrivals(NamedTuple):
    """Where some plain runs were just after a random share of their steps."""

    trials: np.ndarray  # a row for each arrival, as the walker has it
    records: np.ndarray  # the number of each arrival's record
    steps: int  # of all the runs
    common: float  # the common gain of all the runs


class _Runs(NamedTuple):
    """The workspace of plain runs. Each trial in it has the number of its last record as a further word."""

    start: np.ndarray  # the trial that each run begins as
    trial: np.ndarray  # the run that is under way
    kept: np.ndarray  # room for the arrivals
    common: np.ndarray  # one number, which is the common gain so far
    share: float  # of the arrivals that are kept


@kernel
def _simulate(
    walker: Walker, workspace: _Runs, records: Records, runs: int, kept: int, counter: np.uint64, most_steps: int
) -> tuple[int, int, np.uint64, int]:
    """Go on with so many `runs` while there is room, after `kept` arrivals have been kept.

    Returns the runs that are left, the arrivals kept by now, the counter of the random stream, and the steps taken.
    """
    words = width(walker)
    trial = workspace.trial
    steps = 0
    while runs and steps < most_steps and kept < len(workspace.kept):
        are_records_full = 0 < len(records.rows) <= records.used[0]
        if are_records_full:
            break
        counter += STRIDE + STRIDE  # one random number for the step, and one for keeping it
        level, _, common = step(walker, trial, np.uint64(0), scramble(counter))
        workspace.common[0] += common
        steps += 1
        if len(records.rows):
            trial[words] = append(records, trial[words], level, 0.0, common, beyond(trial, 0))
        if level == END:
            copy_words(beyond(workspace.start, 0), beyond(trial, 0), words + 1)
            runs -= 1
        elif uniform(scramble(counter - STRIDE)) < workspace.share:
            copy_words(beyond(trial, 0), beyond(workspace.kept, kept * (words + 1)), words + 1)
            kept += 1
    return runs, kept, counter, steps


def simulate_plain_runs(
    walker: Walker,
    start: np.ndarray,
    runs: int,
    share: float,
    counter: np.uint64,
    pause: Pause,
    records: Records,
    most_kept: float = math.inf,
) -> Arrivals:
    """Make so many plain runs from the trial `start`, and keep a random `share` of their arrivals.

    The share is halved whenever about `most_kept` have come together, so those can no longer be weighted by it.
    Raises `Full` if the steps are being recorded, and do not all fit.
    """
    first_trial = np.append(start, ROOT)
    workspace = _Runs(
        start=first_trial,
        trial=first_trial.copy(),
        kept=np.empty((256, len(first_trial)), np.int64),
        common=np.zeros(1),
        share=share,
    )
    most_steps = steps_per_call(walker)
    kept = 0
    all_steps = 0
    while runs:
        runs, kept, counter, steps = _simulate(walker, workspace, records, runs, kept, np.uint64(counter), most_steps)
        require_no_fault(walker)
        pause(steps)
        all_steps += steps
        are_records_full = 0 < len(records.rows) <= records.used[0]
        if runs and are_records_full:
            raise Full
        if kept == len(workspace.kept) and kept >= most_kept:
            kept //= 2
            workspace.kept[:kept] = workspace.kept[::2]
            workspace = workspace._replace(share=workspace.share / 2)
        elif kept == len(workspace.kept):
            more_room = np.resize(workspace.kept, (4 * kept, len(first_trial)))
            workspace = workspace._replace(kept=more_room)
    return Arrivals(
        trials=workspace.kept[:kept, :-1],
        records=workspace.kept[:kept, -1],
        steps=all_steps,
        common=float(workspace.common[0]),
    )
