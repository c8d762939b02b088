"""Following plain runs of a model to see what becomes of them.

A long-lived mode, or metastable set, is a place where the model's drift comes to rest. A run that starts beyond the
barrier before it finds such a place, however high that barrier is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.chains.modes import LONG_RUN
from bluemoon.compiler.closure import Box
from bluemoon.compiler.layout import Layout
from bluemoon.plans.cores import Core
from bluemoon.plans.settling import Spend, ever_longer_runs, run_from
from bluemoon.simulation.model_walker import STOP, TERMINAL_REWARD, ModelSimulator
from bluemoon.simulation.records import Trace
from bluemoon.simulation.walker import WalkFailed

_FIRST_STRETCH = 256  # steps of a run, within which most are over. Each later stretch is four times as long
_LONGEST_STRETCH = 2**16  # which takes 10 ms
_DOUBTFUL_STRETCH = 2**12  # after which it is worth asking whether the run can still gain anything
_LOOKS = 64  # at a stretch of a run
_LEAST_RETURNS = 10  # to a regeneration state, in each of several stretches; a run that is only drifting by makes fewer
_BRIEF_CYCLE = 400  # steps. Where particles can do without regeneration, they are quicker than longer cycles
_AT_REST = 0.25  # of a stretch, that lies in the core of the one before. That is about a third of what a mode gives
_FOLLOWED_STEPS = 2 * _LONGEST_STRETCH  # of a run that is not at rest, by which it has shown where it is heading
# For a mode without a regeneration state, which must last far longer than it takes to forget how it began.
_LASTING_STEPS = 2**19


class Mode(NamedTuple):
    """A long-lived mode. Its `state` is a regeneration state, unless it has a `core`, and then just a usual one."""

    state: np.ndarray
    core: Core | None = None


class Arrival(NamedTuple):
    """The run has come to a `stop` with this number, or has `hit` the goal."""

    stop: int
    hit: bool = False


class Stuck(NamedTuple):
    """The run has come to a state with no way out."""

    state: np.ndarray


class Dead(NamedTuple):
    """The run can gain nothing more, and neither can any other in this box."""

    box: Box


class Adrift(NamedTuple):
    """The run neither ends, nor comes to rest, nor gets any nearer to where runs start."""

    state: np.ndarray


Fate = Mode | Arrival | Stuck | Dead | Adrift | None  # the last is that of a run which is home, or on its way there


class Returns(NamedTuple):
    """The `state` that every unfinished run keeps visiting, if there is one; and whether `all_ended` instead."""

    state: np.ndarray | None = None
    all_ended: bool = False


def usual_regeneration_state(simulator: ModelSimulator, is_brief: bool, spend: Spend) -> Returns:
    """Looks for a state that plain runs from the start keep returning to. It prefers the start.

    A search that `is_brief` leaves long cycles to methods that need none.
    """
    for series in ever_longer_runs(simulator, 4, spend):
        runs = list(series)
        late_halves = [run.trials[len(run.trials) // 2 :] for run in runs if not run.complete]
        if not late_halves:
            return Returns(all_ended=True)
        state = _regeneration_state_of(simulator, late_halves, _LEAST_RETURNS, preferred=simulator.start)
        if state is not None:
            return Returns(state)
        none_has_ended = len(late_halves) == len(runs)
        are_cycles_long = len(late_halves[0]) >= _LEAST_RETURNS * _BRIEF_CYCLE
        if is_brief and none_has_ended and are_cycles_long:
            break
    return Returns()


def _regeneration_state_of(
    simulator: ModelSimulator, stretches: Sequence[np.ndarray], least_returns: float, preferred: np.ndarray
) -> np.ndarray | None:
    """The state with the most returns in all the stretches, unless the `preferred` one has a third as many.

    It is None if no state has the `least_returns` in each of them.
    """
    words = simulator.words
    visited = np.concatenate([preferred[None, :words], *(stretch[:, :words] for stretch in stretches)])
    # Numbers sort many times faster than rows. Should two states share one, the choice is at worst a poor one.
    odd_factors = np.random.default_rng(0).integers(2**63, size=words) | 1
    hashes = (visited ^ visited >> 32) @ odd_factors
    distinct, numbers = np.unique(hashes, return_inverse=True)
    states = np.empty((len(distinct), words), np.int64)
    states[numbers] = visited

    ends = np.cumsum([len(stretch) for stretch in stretches])
    visits = [np.bincount(part, minlength=len(states)) for part in np.split(numbers[1:], ends[:-1])]
    returns = np.min(visits, axis=0) * simulator.starts_afresh(states)
    if returns.max() < least_returns:
        return None
    preferred_number = numbers[0]
    if 3 * returns[preferred_number] >= returns.max():
        return np.array(states[preferred_number])
    return np.array(states[returns.argmax()])


@dataclass(frozen=True)
class Follower:
    """Follows plain runs of a `simulator`, stretch by stretch, until it is clear what becomes of them."""

    simulator: ModelSimulator
    layout: Layout | None  # without one, a mode must have a regeneration state
    origin: np.ndarray
    spend: Spend
    home: Core | None = None  # where runs need not be followed any further
    dead_box: Callable[[np.ndarray], Box | None] = lambda state: None  # proves, if it can, that a run gains nothing
    longest_sojourn: float = math.inf  # a state that holds a run for longer is a mode by itself
    is_brief: bool = False  # whether to take no regeneration state whose cycles are long
    lasting_steps: int = _LASTING_STEPS
    adrift_steps: int = _FOLLOWED_STEPS  # after which a run that has got no nearer is given up

    def fate_of(self, state: np.ndarray, tries: int = 1) -> Fate:
        """The fate of a run from this state. Of several `tries`, the first counts that does not simply arrive."""
        for attempt in range(tries):
            try:
                fate = self._followed(state, attempt)
            except WalkFailed:  # for a real run to report, if any gets there
                return Arrival(0)
            if not isinstance(fate, Arrival):
                break
        return fate

    def _followed(self, first_state: np.ndarray, attempt: int) -> Fate:
        """The fate of one run."""
        state = first_state
        long_stretch: Trace | None = None  # the one before this, if that was long enough to tell a mode
        steps = _FIRST_STRETCH
        taken = 0
        while True:
            key = "fate", taken, first_state.tobytes(), attempt
            stretch = run_from(self.simulator, state, steps, key, self.spend)
            taken += len(stretch.trials)
            fate = self._long_sojourn(state, stretch) or self._end_of(stretch)
            if fate:
                return fate
            state = stretch.trials[-1, : self.simulator.words]
            if self.home and self.home.holds(_looks_at(stretch)).any():
                return None
            box = self.dead_box(state) if steps == _DOUBTFUL_STRETCH else None
            if box:
                return Dead(box)
            if long_stretch:
                mode = self._mode_of(long_stretch, stretch)
                if mode and (not mode.core or taken >= self.lasting_steps):
                    return mode
                if not mode and taken >= _FOLLOWED_STEPS:
                    if self._is_nearer(state, than=first_state):
                        return None
                    if taken >= self.adrift_steps:
                        return Adrift(state)
            # Two stretches of a long run come before a verdict, and longer ones only after that.
            longest = _LONGEST_STRETCH if long_stretch else LONG_RUN
            long_stretch = stretch if steps >= LONG_RUN else None
            steps = min(4 * steps, longest)

    def _end_of(self, stretch: Trace) -> Arrival | Stuck | None:
        """How the run has ended in this stretch, if it has."""
        if not stretch.complete:
            return None
        state, notes = np.split(stretch.trials[-1], [self.simulator.words])
        stop, terminal_reward = notes[[STOP, TERMINAL_REWARD]].view(np.float64)
        if stop or terminal_reward:
            return Arrival(int(stop), hit=bool(terminal_reward))
        return Stuck(state)

    def _long_sojourn(self, start: np.ndarray, stretch: Trace) -> Mode | None:
        """The state in which a stretch from this `start` stayed for very long, if any.

        That is never where the simulator's runs begin, which may be a regeneration state already.
        """
        if self.longest_sojourn == math.inf or len(stretch.trials) < 2:
            return None
        times = self.simulator.times_of(stretch.trials)
        sojourns = np.diff(times)
        states = stretch.trials[:-1, : self.simulator.words]
        if not np.array_equal(start, self.simulator.start[: len(start)]):
            sojourns = np.append(times[0], sojourns)
            states = np.vstack([start, states])
        sojourns = np.where(np.isfinite(sojourns), sojourns, 0.0)
        if sojourns.max() > self.longest_sojourn:
            return Mode(states[sojourns.argmax()].copy())
        return None

    def _mode_of(self, earlier: Trace, later: Trace) -> Mode | None:
        """The mode in which the run has been at rest throughout two stretches, if any."""
        stretches = [earlier.trials, later.trials]
        shortest = min(map(len, stretches))
        least_returns = shortest / _BRIEF_CYCLE if self.is_brief else _LEAST_RETURNS
        state = _regeneration_state_of(self.simulator, stretches, least_returns, preferred=self.simulator.start)
        if state is not None:
            return Mode(state)
        if not self.layout:
            return None
        looks = _looks_at(later)
        earlier_core = Core.of(self.layout, earlier.trials, self.origin)
        if earlier_core.holds(looks).mean() < _AT_REST:
            return None
        core = Core.of(self.layout, np.vstack(stretches), self.origin)
        first_in_core = core.holds(looks).argmax()
        return Mode(looks[first_in_core, : self.simulator.words].copy(), core)

    def _is_nearer(self, state: np.ndarray, than: np.ndarray) -> bool:
        """Whether one state is nearer than another to where the simulator's runs start."""
        if not self.layout:
            return False
        now, before, start = self.layout.unpack(np.array([state, than, self.simulator.start[: len(state)]]))
        return bool(np.abs(now - start).sum() < np.abs(before - start).sum())


def _looks_at(stretch: Trace) -> np.ndarray:
    """A few of its trials, evenly spaced."""
    return stretch.trials[:: len(stretch.trials) // _LOOKS + 1]
