"""The past of particles: the plain runs that launched them, as records of the same kind as their own."""

import numpy as np

from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.particle import COMMON_GAIN
from bluemoon.simulation.records import COMMON, LEVEL, PARENT, ROOT, TRIAL, Full, Records, Trace
from bluemoon.simulation.tilted import TIME, WEIGHT
from bluemoon.simulation.walker import END


def copy_runs(dynamics: Dynamics, steps: Trace, weight: float, records: Records) -> np.ndarray:
    """Add plain runs to the records of particles, each run with this `weight`.

    Three blocks of records are added: the start of each run, each of the `steps` after which its run goes on, and each
    common gain that counts. Returns for each step the number of the record that leads up to it.
    """
    is_first = steps.parents == ROOT
    goes_on = steps.levels != END
    weight_of_gains = weight if dynamics.keeps_common else 0.0
    gains = steps.gains[:, COMMON_GAIN] * weight_of_gains

    first_start = int(records.used[0])
    first_step = first_start + np.count_nonzero(is_first)
    first_gain = first_step + np.count_nonzero(goes_on)
    end = first_gain + np.count_nonzero(gains)
    if end > len(records.rows):
        raise Full
    records.used[0] = end

    state = slice(TRIAL, TRIAL + dynamics.words)
    notes = state.stop
    added = records.rows[first_start:end]
    added[:] = 0
    added[:, notes + WEIGHT] = np.float64(weight).view(np.int64)

    start_rows = records.rows[first_start:first_step]
    start_rows[:, PARENT] = ROOT
    start_rows[:, state] = dynamics.start

    records_of_starts = first_start + np.cumsum(is_first) - 1
    records_of_steps = first_step + np.cumsum(goes_on) - 1
    records_before = np.where(is_first, records_of_starts, records_of_steps[steps.parents])
    states, times = dynamics.plain.states_and_times(steps.trials)
    step_rows = records.rows[first_step:first_gain]
    step_rows[:, PARENT] = records_before[goes_on]
    step_rows[:, state] = states[goes_on]
    step_rows[:, notes + TIME] = times[goes_on].view(np.int64)

    has_gain = gains > 0
    gain_rows = records.rows[first_gain:end]
    gain_rows[:, PARENT] = records_before[has_gain]
    gain_rows[:, LEVEL] = END
    gain_rows[:, COMMON] = gains[has_gain].view(np.int64)
    if dynamics.plain.gains_on_arrival:
        gain_rows[:, state] = states[has_gain]
    else:
        gain_rows[:, state] = records.rows[records_before[has_gain], state]
    return records_before
