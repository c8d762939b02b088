"""What plain runs and a few stencils say of a problem, before anything is learnt."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.routine import OPERATIONS_PER_CHAIN_STEP
from bluemoon.learning.derivatives import Equations, make_stencils
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.launches import roam
from bluemoon.learning.simulator import NO_RECORDS, Workspace, particles_at
from bluemoon.learning.stencils import Stencils
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Pause
from bluemoon.support.randomness import stream

_STEPS, _MOST_RUNS = 20_000, 4096  # a millisecond or so
_KEPT_SHARE, _MOST_KEPT = 1 / 16, 1000  # of the states, since those in a row are nearly the same
_MOST_ROWS = 200_000  # of some stencils. A fit passes over them twenty times, at about 30 ns each
_CHANGES_PER_ROW = 8  # on average at most, which is 130 bytes
# A climb takes a few times as long as forgetting. If that takes this share of the time, several climbs fit into a run.
_EARLY = 1 / 8
_FORGOTTEN = 0.7  # of the variance, as after about one relaxation time
# What a particle's step costs, in steps on a chain: always, under a deadline, for each move, and for each change.
_STEP_COST, _TIME_COST, _MOVE_COST, _CHANGE_COST = 15, 15, 1.5, 0.8
_GLIDE_COST, _GLIDE_MOVE_COST = 16, 0.7  # the same for a step of a glide: always, and for each move
_LONE_TILT = 2  # times the cost of one in a stencil, where the processor works on several at once


class Census(NamedTuple):
    """Particles in some `usual` states, and the mean length of a plain run."""

    usual: np.ndarray
    steps_per_run: float


class StepCosts(NamedTuple):
    """Those of a particle's `full` step, of one in a `glide`, and of working out a `tilt`, in steps on a chain."""

    full: float
    glide: float
    tilt: float

    def mean(self, steps: float, new_tilts: float = 0.0) -> float:
        """Over so many steps, of which the first is full. Beginning the glide costs about two of its steps."""
        return (self.full + (steps + 1) * self.glide + new_tilts * self.tilt) / steps


def census_of(dynamics: Dynamics, key: object, spend: Pause) -> Census:
    walker = dynamics.plain.walker()
    found = []
    runs = steps = 0
    while steps < _STEPS and runs < _MOST_RUNS:
        more = max(runs, 1)
        arrivals = roam(
            walker=walker,
            start=dynamics.plain.start,
            runs=more,
            share=_KEPT_SHARE,
            counter=stream(key, runs),
            pause=spend,
            records=NO_RECORDS,
        )
        found.append(particles_at(dynamics, arrivals))
        runs += more
        steps += arrivals.steps
    usual = np.concatenate(found)
    if not len(usual):  # every run ended before its window
        usual = np.pad(dynamics.start, (0, usual.shape[1] - dynamics.words))[None]
    return Census(usual[:: len(usual) // _MOST_KEPT + 1].copy(), steps / runs)


def forgets_early(census: Census, dynamics: Dynamics, workspace: Workspace) -> bool:
    """Whether plain runs forget their distance from the goal in a small part of the time up to the deadline."""
    end = dynamics.horizon.closes
    times = census.usual[:, dynamics.words + TIME].view(np.float64)
    runs = np.cumsum(np.diff(times, prepend=0.0) < 0)
    moments = 2 * end * runs + times
    later = np.searchsorted(moments, moments + _EARLY * end).clip(max=len(times) - 1)
    lags = (times[later] - times) / (_EARLY * end)
    is_pair = (runs[later] == runs) & (lags >= 1) & (lags < 2)
    distances = workspace.distances(census.usual)
    changes = (distances[later] - distances)[is_pair]
    return bool(is_pair.any() and np.mean(changes**2) / 2 > _FORGOTTEN * distances.var())


def equations_at(dynamics: Dynamics, workspace: Workspace, particles: np.ndarray) -> Equations:
    """Those of as many of the particles' states as are affordable, from the first on."""
    maker = workspace.maker
    most_changes = dynamics.most_changes(maker)
    rows = _MOST_ROWS + len(maker.rows)
    stencils = Stencils.with_room(len(particles), rows, _CHANGES_PER_ROW * _MOST_ROWS + most_changes)
    count = make_stencils(maker, np.ascontiguousarray(particles), stencils, most_changes)
    return Equations(stencils, count, maker.horizon, maker.rules.bounds.discrete, np.empty(rows))


def step_costs_of(dynamics: Dynamics, equations: Equations) -> StepCosts:
    """Those in such states."""
    rows = equations.stencils.first_rows[equations.count_of_states]
    moves = rows / max(equations.count_of_states, 1)
    changes = equations.stencils.first_changes[rows] / max(equations.count_of_states, 1)
    probes = moves if dynamics.sight == math.inf else 1
    cost = _STEP_COST + _TIME_COST * bool(equations.horizon.scale) + _MOVE_COST * moves + _CHANGE_COST * changes
    probe_cost = dynamics.probe.operations / OPERATIONS_PER_CHAIN_STEP
    return StepCosts(
        full=float(cost + probes * probe_cost),
        glide=float(_GLIDE_COST + _GLIDE_MOVE_COST * moves + probe_cost),
        tilt=float(_LONE_TILT * (_MOVE_COST + _CHANGE_COST * changes / max(moves, 1) + probe_cost)),
    )
