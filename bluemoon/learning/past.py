"""The past of particles: the plain runs that launched them, as records of the same kind as their own."""

import numpy as np

from bluemoon.learning.dynamics import Dynamics
from bluemoon.simulation.records import COMMON, LEVEL, PARENT, ROOT, TRIAL, Full, Records, Trace
from bluemoon.simulation.tilted import TIME, WEIGHT
from bluemoon.simulation.walker import END


def copy_runs(dynamics: Dynamics, steps: Trace, weight: float, records: Records) -> np.ndarray:
    """Add the start of each run, each of its `steps` after which it goes on, and each common gain that counts.

    Returns for each step the number of the record that leads up to it.
    """
    is_first = steps.parents == ROOT
    goes_on = steps.levels != END
    gains = steps.gains[:, 1] * (weight * dynamics.keeps_common)
    first_start = int(records.used[0])
    first_step = first_start + np.count_nonzero(is_first)
    first_gain = first_step + np.count_nonzero(goes_on)
    end = first_gain + np.count_nonzero(gains)
    if end > len(records.rows):
        raise Full
    records.used[0] = end
    rows = records.rows
    rows[first_start:end] = 0

    own_numbers = first_step + np.cumsum(goes_on) - 1
    before = np.where(is_first, first_start + np.cumsum(is_first) - 1, own_numbers[steps.parents])
    states, times = dynamics.plain.states_and_times(steps.trials)
    notes = TRIAL + dynamics.words
    rows[first_start:first_step, PARENT] = ROOT
    rows[first_start:first_step, TRIAL:notes] = dynamics.start
    rows[first_step:first_gain, PARENT] = before[goes_on]
    rows[first_step:first_gain, TRIAL:notes] = states[goes_on]
    rows[first_step:first_gain, notes + TIME] = times[goes_on].view(np.int64)

    gaining = gains > 0
    if dynamics.plain.gains_on_arrival:
        gained_in = states[gaining]
    else:
        gained_in = rows[before[gaining], TRIAL:notes]
    rows[first_gain:end, PARENT] = before[gaining]
    rows[first_gain:end, LEVEL] = END
    rows[first_gain:end, COMMON] = gains[gaining].view(np.int64)
    rows[first_gain:end, TRIAL:notes] = gained_in
    rows[first_start:end, notes + WEIGHT] = np.float64(weight).view(np.int64)
    return before
