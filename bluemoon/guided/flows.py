"""Where the probability goes on a truncated chain: into the event, against it, or out of the region."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.chains.graph import jump_chain, reachable
from bluemoon.guided.code import FATES, HIT, LOST
from bluemoon.guided.truncation import Truncation
from bluemoon.model.quantities import Window
from bluemoon.numerical.linear import Patience, passage
from bluemoon.numerical.solution import SCALE
from bluemoon.numerical.transient import Evolution
from bluemoon.support.monitor import Monitor


class Flows(NamedTuple):
    """Masses, of which there is SCALE in all. Runs within the region put `kept` into the event, and `lost` leaves it.

    Both have the relative `error`, and underflow may move them by `doubt`. For each state, `departures` is how often it
    is left and, if the event is the opposite of reaching the goal in time, `remaining` is what it holds at the end.
    """

    kept: float
    lost: float
    error: float
    doubt: float
    work: float  # that the time bound took
    departures: np.ndarray
    remaining: np.ndarray


def flows_of(
    cut: Truncation,
    starts: np.ndarray,
    goals: np.ndarray,
    window: Window,
    negated: bool,
    tolerance: float,
    patience: Patience,
    monitor: Monitor,
) -> Flows:
    """`starts` and `goals` are positions in the region, which has goal states only if the window opens late."""
    flow = _Flow(cut, starts, tolerance, monitor)
    hits, lost = np.zeros((2, len(flow.mass)), np.bool_)
    hits[goals] = hits[HIT - FATES] = lost[LOST - FATES] = True
    counted = ~hits & ~lost if negated else hits
    length = window.end - window.start
    early = 0.0
    if window.start > 0:
        flow.run(window.start - cut.discrete, lost | negated, counted if length == 0 and not cut.discrete else True)
        # What has reached an unsafe goal state by now came too early.
        early = flow.mass[HIT - FATES]
        flow.mass[HIT - FATES] = 0.0
        if cut.discrete:
            flow.run(1, True, True)
    flow.ended |= hits
    if length == math.inf:
        flow.run_out(hits | lost, patience)
    else:
        flow.run(length, counted | lost, negated)
    kept = flow.mass[counted].sum() + negated * early
    return Flows(
        kept=float(kept),
        lost=float(flow.mass[lost][0]),
        error=flow.error,
        doubt=flow.doubt,
        work=flow.work,
        departures=flow.departures,
        remaining=flow.mass,
    )


class _Flow:
    """A distribution over the states of a truncated chain, on its way through time."""

    def __init__(self, cut: Truncation, starts: np.ndarray, tolerance: float, monitor: Monitor) -> None:
        self._cut = cut
        self._tolerance = tolerance
        self._monitor = monitor
        self.mass, self.departures = np.zeros((2, len(cut.leaving)))
        self.mass[starts] = SCALE / len(starts)
        self.ended = np.arange(len(self.mass)) >= len(self.mass) - FATES
        self.error = self.doubt = self.work = 0.0

    def run(self, time: float, wanted_ends: np.ndarray | bool, wanted_others: np.ndarray | bool) -> None:
        """Afterwards the mass is right in those states that are wanted, among the ended ones and among the others."""
        matrix = self._cut.matrix
        moving = self.mass * ~self.ended
        if time == 0:
            return
        evolution = Evolution(matrix, self._cut.discrete, self.ended, forwards=True)
        feeding = (matrix @ (self.ended & wanted_ends) > 0) & ~self.ended
        (steps, error), inflows = evolution.inflows(moving, time, feeding, self._tolerance, self._monitor)
        self.departures += steps * (self._cut.leaving / evolution.steps_per_time)
        self.mass += inflows
        self.error += error
        if np.any(wanted_others):
            wanted = ~self.ended & wanted_others
            moving, error = evolution.values(moving, time, False, wanted, self._tolerance, self._monitor)
            self.error += error
        self.mass = np.where(self.ended, self.mass, moving * wanted_others)
        self.work += evolution.work

    def run_out(self, aims: np.ndarray, patience: Patience) -> None:
        """Until all mass has ended, or is where it can reach none of the `aims`."""
        self._cut.matrix.sum_duplicates()
        jumps, _ = jump_chain(self._cut.matrix)
        passed = reachable(jumps.tocsc(), aims, ~self.ended) & ~self.ended
        found = passage(jumps, passed, self.mass, self._tolerance, self._monitor, patience)
        self.mass = found.arrives
        self.doubt = found.doubt
        self.departures += found.visits
        self.error += found.error
