"""Following plain runs of a model to see what becomes of them.

A long-lived mode is a place where the model's drift comes to rest. A run that starts beyond the barrier before it finds
such a place, however high that barrier is.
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

_FIRST_STEPS, _LONGEST_STRETCH = 256, 2**16  # of a run. Most are over within the first, and the last takes 10 ms
_DOUBTFUL_STEPS = 2**12  # after which it is worth asking whether the run can still gain anything
_LOOKS = 64  # at a stretch of a run
_LEAST_RETURNS = 10  # to a regeneration state, in each of several stretches; a run that is only drifting by makes fewer
_BRIEF_CYCLE = 400  # steps. Where particles can do without a regeneration state, they are quicker than longer cycles
_AT_REST = 0.25  # of a stretch, that lies in the core of the one before. That is about a third of what a mode gives
_FOLLOWED_STEPS = 2**17  # of a run that is not at rest, by which it has shown where it is heading
_LASTING_STEPS = (
    2**19
)  # for a mode without a regeneration state, which must last far longer than it takes to forget how it began


class Mode(NamedTuple):
    """Its `state` is a regeneration state, unless it has a `core`."""

    state: np.ndarray
    core: Core | None = None


class Arrival(NamedTuple):
    """The run has come to a stop with this number, or has `hit` the goal."""

    stop: int
    hit: bool = False


class Stuck(NamedTuple):
    state: np.ndarray


class Dead(NamedTuple):
    """The run can gain nothing more, and neither can any other in this box."""

    box: Box


class Adrift(NamedTuple):
    """The run neither ends, nor comes to rest, nor gets any nearer to where runs start."""

    state: np.ndarray


Fate = Mode | Arrival | Stuck | Dead | Adrift | None  # the last is that of a run which is home, or on its way there


def usual_regeneration_state(simulator: ModelSimulator, is_brief: bool, spend: Spend) -> tuple[np.ndarray | None, bool]:
    """A state that every unfinished run keeps visiting, the start if that will do; and whether all runs finished.

    A search that `is_brief` leaves long cycles to methods that need none.
    """
    for series in ever_longer_runs(simulator, 4, spend):
        runs = list(series)
        late = [run.trials[len(run.trials) // 2 :] for run in runs if not run.complete]
        if not late:
            return None, True
        regeneration_state = _regeneration_state_of(simulator, late, _LEAST_RETURNS, preferred=simulator.start)
        if regeneration_state is not None:
            return regeneration_state, False
        if is_brief and len(late) == len(runs) and len(late[0]) >= _LEAST_RETURNS * _BRIEF_CYCLE:
            break
    return None, False


def _regeneration_state_of(
    simulator: ModelSimulator, stretches: Sequence[np.ndarray], least_returns: float, preferred: np.ndarray
) -> np.ndarray | None:
    """The state with the most returns in all the stretches, unless the `preferred` one has a third as many."""
    words = simulator.words
    visited = np.concatenate([preferred[None, :words], *(stretch[:, :words] for stretch in stretches)])
    # Numbers sort many times faster than rows. Should two states share one, the regeneration state is at worst a poor one.
    keys = (visited ^ visited >> 32) @ (np.random.default_rng(0).integers(2**63, size=words) | 1)
    distinct, numbers = np.unique(keys, return_inverse=True)
    states = np.empty((len(distinct), words), np.int64)
    states[numbers] = visited
    parts = np.split(numbers[1:], np.cumsum([len(stretch) for stretch in stretches])[:-1])
    returns = np.min([np.bincount(part, minlength=len(states)) for part in parts], axis=0)
    returns *= simulator.starts_afresh(states)
    if returns.max() < least_returns:
        return None
    if 3 * returns[numbers[0]] >= returns.max():
        regeneration_state = numbers[0]
    else:
        regeneration_state = returns.argmax()
    return np.array(states[regeneration_state])


@dataclass(frozen=True)
class Follower:
    """Runs are `home` in that core, if there is one. Without a `layout`, a mode must have a regeneration state.

    `dead_box` proves, if it can, that a run from a state gains nothing. A state is a mode by itself if one sojourn in it
    is longer than `longest_sojourn`. A search that `is_brief` takes no regeneration state whose cycles are long.
    """

    simulator: ModelSimulator
    layout: Layout | None
    origin: np.ndarray
    spend: Spend
    home: Core | None = None
    dead_box: Callable[[np.ndarray], Box | None] = lambda state: None
    longest_sojourn: float = math.inf
    is_brief: bool = False
    lasting_steps: int = _LASTING_STEPS

    def fate_of(self, state: np.ndarray, tries: int = 1) -> Fate:
        """That of the first of so many runs which does not simply arrive."""
        for attempt in range(tries):
            try:
                fate = self._followed(state, attempt)
            except WalkFailed:  # for a real run to report, if any gets there
                return Arrival(0)
            if not isinstance(fate, Arrival):
                break
        return fate

    def _followed(self, state: np.ndarray, attempt: int) -> Fate:
        first = state
        earlier: Trace | None = None
        steps = _FIRST_STEPS
        taken = 0
        while True:
            run = run_from(self.simulator, state, steps, ("fate", taken, first.tobytes(), attempt), self.spend)
            taken += len(run.trials)
            fate = self._long_sojourn(state, run) or self._end_of(run)
            if fate:
                return fate
            state = run.trials[-1, : self.simulator.words]
            if self.home and self.home.holds(_looks_at(run)).any():
                return None
            if steps == _DOUBTFUL_STEPS and (box := self.dead_box(state)):
                return Dead(box)
            if earlier:
                mode = self._mode_of(earlier, run)
                if mode and (not mode.core or taken >= self.lasting_steps):
                    return mode
                if not mode and taken >= _FOLLOWED_STEPS:
                    if self._is_nearer(state, first):
                        return None
                    return Adrift(state)
            # Two stretches of a long run come before a verdict, and longer ones only after that.
            is_long = steps >= LONG_RUN
            steps = min(4 * steps, _LONGEST_STRETCH if earlier else LONG_RUN)
            earlier = run if is_long else None

    def _end_of(self, run: Trace) -> Arrival | Stuck | None:
        if not run.complete:
            return None
        state, notes = np.split(run.trials[-1], [self.simulator.words])
        stop, terminal_reward = notes[[STOP, TERMINAL_REWARD]].view(np.float64)
        if stop or terminal_reward:
            return Arrival(int(stop), bool(terminal_reward))
        return Stuck(state)

    def _long_sojourn(self, start: np.ndarray, run: Trace) -> Mode | None:
        """Not in the state where the run began, which may be a regeneration state already."""
        if self.longest_sojourn == math.inf or len(run.trials) < 2:
            return None
        sojourns = np.diff(self.simulator.times_of(run.trials))
        states = run.trials[:-1, : self.simulator.words]
        if not np.array_equal(start, self.simulator.start[: len(start)]):
            sojourns = np.append(self.simulator.times_of(run.trials)[0], sojourns)
            states = np.vstack([start, states])
        sojourns = np.where(np.isfinite(sojourns), sojourns, 0.0)
        if sojourns.max() > self.longest_sojourn:
            return Mode(states[sojourns.argmax()].copy())
        return None

    def _mode_of(self, earlier: Trace, later: Trace) -> Mode | None:
        """The one in which the run has been at rest throughout, if any."""
        length = min(len(earlier.trials), len(later.trials))
        least_returns = length / _BRIEF_CYCLE if self.is_brief else _LEAST_RETURNS
        regeneration_state = _regeneration_state_of(
            self.simulator, [earlier.trials, later.trials], least_returns, preferred=self.simulator.start
        )
        if regeneration_state is not None:
            return Mode(regeneration_state)
        looks = _looks_at(later)
        if not self.layout or Core.of(self.layout, earlier.trials, self.origin).holds(looks).mean() < _AT_REST:
            return None
        core = Core.of(self.layout, np.vstack([earlier.trials, later.trials]), self.origin)
        return Mode(looks[core.holds(looks).argmax(), : self.simulator.words].copy(), core)

    def _is_nearer(self, state: np.ndarray, first: np.ndarray) -> bool:
        """Than at first, to where the simulator's runs start."""
        if not self.layout:
            return False
        now, at_first, start = self.layout.unpack(np.array([state, first, self.simulator.start[: len(state)]]))
        return bool(np.abs(now - start).sum() < np.abs(at_first - start).sum())


def _looks_at(run: Trace) -> np.ndarray:
    return run.trials[:: len(run.trials) // _LOOKS + 1]
