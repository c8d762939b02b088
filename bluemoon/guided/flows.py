"""Where the probability goes on a truncated chain: into the event, against it, or out of the region."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.chains.graph import jump_chain, reachable
from bluemoon.guided.code import HIT, LOST
from bluemoon.guided.truncation import Truncation
from bluemoon.model.quantities import Window
from bluemoon.numerical.choice import Patience
from bluemoon.numerical.linear import absorption
from bluemoon.numerical.solution import SCALE
from bluemoon.numerical.transient import Evolution
from bluemoon.support.monitor import Monitor


class Flows(NamedTuple):
    """Where the mass, of which there is SCALE in all, has gone. The first five fields are those of a `Round`."""

    kept: float
    lost: float
    error: float
    doubt: float
    work: float
    departures: np.ndarray  # how often each state is left
    remaining: np.ndarray  # what each holds at the end, if the event is the opposite of reaching the goal in time


def flows_of(
    truncation: Truncation,
    starts: np.ndarray,
    goals: np.ndarray,
    window: Window,
    negated: bool,
    tolerance: float,
    patience: Patience,
    monitor: Monitor,
) -> Flows:
    """Follow the mass from the `starts`, for the event of reaching a goal within the window or for its opposite.

    `starts` and `goals` are positions in the region, which has goal states only if the window opens late.
    """
    flow = _Flow(truncation, starts, tolerance, monitor)
    everywhere = np.ones(len(flow.mass), np.bool_)
    nowhere = ~everywhere
    hit_state = truncation.state_of(HIT)
    lost_state = truncation.state_of(LOST)
    is_hit = nowhere.copy()
    is_hit[goals] = True
    is_hit[hit_state] = True
    is_lost = nowhere.copy()
    is_lost[lost_state] = True
    is_in_event = ~is_hit & ~is_lost if negated else is_hit
    length = window.end - window.start

    too_early = 0.0
    if window.start > 0:
        wanted_ends = everywhere if negated else is_lost
        if truncation.discrete:
            flow.run(window.start - 1, wanted_ends, everywhere)
        elif length == 0:
            flow.run(window.start, wanted_ends, is_in_event)
        else:
            flow.run(window.start, wanted_ends, everywhere)
        # What has reached an unsafe goal state by now came too early. In a DTMC's next step it is in time.
        too_early = flow.mass[hit_state]
        flow.mass[hit_state] = 0.0
        if truncation.discrete:
            flow.run(1, everywhere, everywhere)

    flow.ended |= is_hit
    if length == math.inf:
        flow.run_out(is_hit | is_lost, patience)
    else:
        flow.run(length, wanted_ends=is_in_event | is_lost, wanted_others=everywhere if negated else nowhere)

    kept = flow.mass[is_in_event].sum()
    if negated:
        kept += too_early
    return Flows(
        kept=float(kept),
        lost=float(flow.mass[lost_state]),
        error=flow.error,
        doubt=flow.doubt,
        work=flow.work,
        departures=flow.departures,
        remaining=flow.mass,
    )


class _Flow:
    """A distribution over the states of a truncated chain, on its way through time. Mass stays in `ended` states."""

    def __init__(self, truncation: Truncation, starts: np.ndarray, tolerance: float, monitor: Monitor) -> None:
        self._truncation = truncation
        self._tolerance = tolerance
        self._monitor = monitor
        self.ended = truncation.absorbing()
        self.mass = np.zeros(len(self.ended))
        self.mass[starts] = SCALE / len(starts)
        self.departures = np.zeros(len(self.ended))
        self.error = 0.0
        self.doubt = 0.0
        self.work = 0.0

    def run(self, time: float, wanted_ends: np.ndarray, wanted_others: np.ndarray) -> None:
        """Let so much time pass. The mass is then right in the wanted states, among the ended ones and the others."""
        if time == 0:
            return
        truncation = self._truncation
        evolution = Evolution(truncation.matrix, self.ended, discrete=truncation.discrete, forwards=True)
        moving = self.mass * ~self.ended

        # An ended state gains all that flows into it, which depends on the time spent in the states before it.
        feeds_wanted_end = (truncation.matrix @ (self.ended & wanted_ends) > 0) & ~self.ended
        steps, inflows = evolution.inflows(moving, time, feeds_wanted_end, self._tolerance, self._monitor)
        self.departures += steps.values * (truncation.exit_rates / evolution.steps_per_time)
        self.error += steps.error

        still_moving = np.zeros_like(moving)
        if wanted_others.any():
            later = evolution.values(moving, time, ~self.ended & wanted_others, self._tolerance, self._monitor)
            still_moving = later.values * wanted_others
            self.error += later.error
        self.mass = np.where(self.ended, self.mass + inflows, still_moving)
        self.work += evolution.work

    def run_out(self, aims: np.ndarray, patience: Patience) -> None:
        """Let time pass until all mass has ended, or is where it can reach none of the `aims`."""
        matrix = self._truncation.matrix
        matrix.sum_duplicates()
        jumps, _ = jump_chain(matrix)
        passed = reachable(jumps.tocsc(), aims, ~self.ended) & ~self.ended
        absorbed = absorption(jumps, passed, self.mass, self._tolerance, self._monitor, patience)
        self.mass = absorbed.arrives
        self.doubt = absorbed.doubt
        self.departures += absorbed.visits
        self.error += absorbed.error
