"""What plain runs say of a problem, before anything is learnt."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.launches import simulate_plain_runs
from bluemoon.learning.particle import EXTRA_WORDS, double_note
from bluemoon.learning.simulator import Workspace, particles_at
from bluemoon.simulation.records import NO_RECORDS
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Pause
from bluemoon.support.randomness import stream

_ENOUGH_STEPS = 20_000  # of plain runs, which take a millisecond or so
_ENOUGH_RUNS = 4096  # which end a census earlier if they are very short
_KEPT_SHARE = 1 / 16  # of the states, since those in a row are nearly the same
_MOST_HELD = 2**18  # states while a run goes on, which is some megabytes. A single run may take billions of steps
_MOST_KEPT = 1000  # states, whose values are worked out for each new network
# A climb takes a few times as long as forgetting. If that takes this share of the time, several climbs fit into a run.
_EARLY = 1 / 8
_FORGOTTEN = 0.7  # of the variance, as after about one relaxation time


class Census(NamedTuple):
    """A sample of the states that plain runs go through."""

    usual: np.ndarray  # particles in those states, in the order in which the runs met them
    steps_per_run: float  # on average


def census_of(dynamics: Dynamics, key: object, spend: Pause) -> Census:
    """Take a census, by doubling the number of plain runs until there are enough."""
    walker = dynamics.plain.walker()
    found = []
    runs = 0
    steps = 0
    while steps < _ENOUGH_STEPS and runs < _ENOUGH_RUNS:
        more_runs = max(runs, 1)
        arrivals = simulate_plain_runs(
            walker=walker,
            start=dynamics.plain.start,
            runs=more_runs,
            share=_KEPT_SHARE,
            counter=stream(key, runs),
            pause=spend,
            records=NO_RECORDS,
            most_kept=_MOST_HELD,
        )
        found.append(particles_at(dynamics, arrivals))
        runs += more_runs
        steps += arrivals.steps

    usual = np.concatenate(found)
    if not len(usual):  # every run ended before its window
        at_start = np.pad(dynamics.start, (0, EXTRA_WORDS))
        usual = at_start[None]
    return Census(usual=thinned(usual, _MOST_KEPT).copy(), steps_per_run=steps / runs)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Return evenly spaced ones of the rows, and no more than `most`."""
    stride = len(rows) // most + 1
    return rows[::stride]


def forgets_early(census: Census, dynamics: Dynamics, workspace: Workspace) -> bool:
    """Tell whether plain runs forget their distance from the goal in a small part of the time up to the deadline.

    It pairs each state with a later one of the same run, and compares their variogram with the variance.
    """
    deadline = dynamics.horizon.closes
    lag = _EARLY * deadline
    times = double_note(census.usual, TIME)
    run_numbers = np.cumsum(np.diff(times, prepend=0.0) < 0)  # where the time falls, a new run has begun

    # The runs are laid end to end on one axis, so that one search finds the partners of all states.
    positions = 2 * deadline * run_numbers + times
    partners = np.searchsorted(positions, positions + lag).clip(max=len(times) - 1)
    lags_apart = (times[partners] - times) / lag
    is_pair = (run_numbers[partners] == run_numbers) & (lags_apart >= 1) & (lags_apart < 2)

    distances = workspace.distances(census.usual)
    changes = (distances[partners] - distances)[is_pair]
    if not len(changes):
        return False
    variogram = np.mean(changes**2) / 2
    return bool(variogram > _FORGOTTEN * distances.var())
