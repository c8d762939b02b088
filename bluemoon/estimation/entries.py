"""One form for the steps of a path, whichever kernel recorded them.

An *entry* is a row of words: a packed state, and then the times below as doubles. Trials come in the order of their
paths, and those of importance sampling and of particles are *tilted*.
"""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.simulation import model_walker, tilted
from bluemoon.simulation.tilted import TiltedSimulator

# When the state was reached; the same once an automaton has moved the origin of time; and from there on, when each
# clock that has an age was set.
ARRIVED, ENTERED, SETTINGS = range(3)


def entries_on_chain(passage: FirstPassage, trials: np.ndarray, simulator: TiltedSimulator | None) -> np.ndarray:
    """The entries for trials that hold the number of a state. Times are 0 unless the passage is timed."""
    if simulator:
        number_column = simulator.state_words - 1
        time_column = simulator.state_words + tilted.TIME
    else:
        number_column = 0
        time_column = 1
    numbers = trials[:, number_column]
    numbers = np.where(numbers < passage.chain.size, numbers, passage.origin)  # the start is a copy of the origin
    if passage.timing:
        times = trials[:, time_column]
    else:
        times = np.zeros(len(trials), np.int64)
    return np.column_stack([passage.chain.packed.take(numbers, axis=0), times, times])


def entries_on_model(trials: np.ndarray, words: int, *, are_tilted: bool) -> np.ndarray:
    """The entries for trials that begin with a state of so many `words`."""
    time = words + (tilted.TIME if are_tilted else model_walker.TIME)
    return trials.take([*range(words), time, time], axis=1)


def entries_of_tilted_automaton(trials: np.ndarray, words: int, aged_clocks: int, *, is_timed: bool) -> np.ndarray:
    """The entries for tilted trials, in which the clocks' settings and a time of their own follow the state."""
    settings = range(words, words + aged_clocks)
    own_time = settings.stop
    arrived = own_time + 1 + tilted.TIME
    entered = arrived if is_timed else own_time
    return trials.take([*range(words), arrived, entered, *settings], axis=1)


def entries_of_automaton(trials: np.ndarray, words: int, aged_clocks: int) -> np.ndarray:
    """The entries for trials of RESTART, which end with a setting and an expiry for each clock."""
    time = words + model_walker.TIME
    first_setting = words + model_walker.EXTRA_WORDS
    settings = range(first_setting, first_setting + 2 * aged_clocks, 2)
    entries = trials.take([*range(words), time, time, *settings], axis=1)
    if aged_clocks:  # where the origin of time has moved, the settings tell how far
        times = entries[:, words:].view(np.float64)
        shifts = times[:-1, SETTINGS:] - times[1:, SETTINGS:]
        times[1:, ARRIVED] += shifts.max(axis=1).clip(0)
    return entries
