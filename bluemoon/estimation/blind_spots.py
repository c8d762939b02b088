"""Finding the part of an answer that no sample has shown.

Samples cannot reveal a route that none of them took. The chain can. Sweeps give a lower bound on what a trial will
still gain from each state, and that times the trial's weight is what one move there adds to the sum of all samples. If
moves that each add a noticeable part of that sum carry much of the answer, then too few of them have been sampled.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.chains.graph import reachable, sources_of, with_weights
from bluemoon.chains.sweeps import sweep
from bluemoon.chains.walks import Walk
from bluemoon.importance.sweeps import SWEEPS, backward_order
from bluemoon.monitor import Monitor
from bluemoon.numerical.solution import SCALE

_SWEEP_BUDGET = 30_000_000  # transitions
_MOST_SWEEPS = 1000
_SETTLED = 1.002
_UNLIKELY = 1e-4
_TRAP_PROBES = 4


class Lookahead:
    """Lower bounds on one column of gains, in units of `unit / SCALE`."""

    def __init__(self, excursion: Excursion, column: int, exactly: bool, monitor: Monitor) -> None:
        self._excursion, self._exactly, self.column = excursion, exactly, column
        self.unit = float(excursion.gains[:, column].max()) or 1.0
        self._gains = excursion.gains[:, column] / self.unit * SCALE
        ahead = backward_order(excursion)
        self._order = np.concatenate([ahead, np.setdiff1d(np.arange(len(self._gains), dtype=np.int32), ahead)])
        self._sweeps = min(max(_SWEEP_BUDGET // excursion.jumps.nnz, SWEEPS), _MOST_SWEEPS)
        self.values = self._accumulated(self._gains, None, monitor)

    def missed(self, weights: np.ndarray, mean: float, heavy: float, monitor: Monitor) -> tuple[float, str]:
        """The share of `mean` that passes through heavy moves, and a description of the foremost of those."""
        excursion, jumps, start = self._excursion, self._excursion.jumps, self._excursion.start
        scaled_mean = mean / self.unit * SCALE
        is_heavy = weights[self._sources] * self.values[jumps.indices] > heavy * max(scaled_mean, self.values[start])
        if not is_heavy.any():
            return 0.0, ""
        carried = self._accumulated(with_weights(jumps, jumps.data * is_heavy) @ self.values, ~is_heavy, monitor)
        if not carried[start]:
            return 0.0, ""
        # Sweeps fall short of the whole and of the part alike, so their quotient is better than either.
        share = min(carried[start] / self.values[start], 1.0)
        missed = max(share / max(1 - share, 0.01), carried[start] / scaled_mean if scaled_mean else math.inf)
        flows = jumps.data * np.where(is_heavy, self.values[jumps.indices], carried[jumps.indices])
        return float(missed), _describe(excursion, self._foremost(flows, is_heavy), self._sources)

    @cached_property
    def _sources(self) -> np.ndarray:
        return sources_of(self._excursion.jumps)

    def _accumulated(self, gains: np.ndarray, kept: np.ndarray | None, monitor: Monitor) -> np.ndarray:
        jumps, start = self._excursion.jumps, self._excursion.start
        if self._exactly:
            return self._solved(gains, kept, monitor)
        jumps = jumps if kept is None else with_weights(jumps, jumps.data * kept)
        values, previous = np.zeros(len(gains)), 0.0
        for done in range(1, self._sweeps + 1):
            monitor.tick()
            sweep(jumps, self._order, gains, values)
            if done % SWEEPS == 0:
                if values[start] <= previous * _SETTLED:
                    break
                previous = values[start]
        return values

    def _solved(self, gains: np.ndarray, kept: np.ndarray | None, monitor: Monitor) -> np.ndarray:
        from bluemoon.numerical.linear import solve

        jumps = self._excursion.jumps.copy()
        if kept is not None:
            jumps.indices[~kept] = self._excursion.start - 1  # the sink
        return solve(jumps, ~self._excursion.terminal, gains, 1e-3, monitor).values

    def _foremost(self, flows: np.ndarray, is_heavy: np.ndarray) -> list[int]:
        """The entries along a route that follows the greatest flows up to a heavy move."""
        jumps, route, state = self._excursion.jumps, list[int](), self._excursion.start
        passed = np.zeros(len(self.values), np.bool_)
        while len(route) < 2000:
            passed[state] = True
            entries = np.arange(jumps.indptr[state], jumps.indptr[state + 1])
            open_flows = flows[entries] * (is_heavy[entries] | ~passed[jumps.indices[entries]])
            if not open_flows.any():
                break
            route.append(int(entries[np.argmax(open_flows)]))
            if is_heavy[route[-1]]:
                break
            state = jumps.indices[route[-1]]
        return route


def _describe(excursion: Excursion, route: list[int], sources: np.ndarray) -> str:
    if not route:
        return "the simulation has seldom or never taken a route that matters"
    entry = min(route[-3:], key=lambda entry: excursion.jumps.data[entry])
    chance, source = excursion.jumps.data[entry], excursion.describe(int(sources[entry]))
    if chance > _UNLIKELY:
        return f"the simulation has seldom or never taken a route that matters, through {source}"
    return (
        f"much of the answer comes from a single unlikely transition, from {source} to"
        f" {excursion.describe(int(excursion.jumps.indices[entry]))} with probability {chance:.2g},"
        " which no splitting can shorten"
    )


def has_trap(excursion: Excursion, monitor: Monitor) -> tuple[bool, int]:
    """Whether some region holds a run for so long that sweeps cannot tell its worth, and the steps spent to see."""
    jumps, size = excursion.jumps, len(excursion.terminal)
    order, staying = np.arange(size, dtype=np.int32), (~excursion.terminal).astype(np.float64)
    for _ in range(SWEEPS):
        sweep(jumps, np.concatenate([order, order[::-1]]), np.zeros(size), staying)
    staying *= reachable(jumps, order == excursion.start)
    suspects, steps = np.flatnonzero(staying > max(0.99, staying.max() - 1e-6)), 0
    for suspect in (
        np.unique(suspects[np.linspace(0, len(suspects) - 1, _TRAP_PROBES).astype(int)]) if len(suspects) else ()
    ):
        walk = Walk(jumps, int(suspect), "trap", monitor)
        while not walk.visits(walk.steps + 1000)[excursion.terminal].any():
            if walk.steps > 100_000 + 20 * size:
                return True, steps + walk.steps
        steps += walk.steps
    return False, steps
