"""What a run will still gain when there is no deadline: solved for if that is quick, and else bounded by sweeps."""

import numpy as np
from scipy import sparse

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import sources_of, with_weights
from bluemoon.importance.bounding import (
    LONG_SWEEPING,
    TOLERANCE,
    Bounds,
    TooSlow,
    bounds_of,
    is_narrow,
    is_small,
    swept,
)
from bluemoon.numerical.linear import solve
from bluemoon.support.monitor import Monitor

BRIEF_SWEEPING = 1.5e8  # transitions, which is half a second, and a fraction of what learning a value function takes


class UntimedValues:
    """Finds the values on a passage without timing. `whole` comes first, and settles how their parts are found.

    Bounds that are `given` are taken as they are. If it `is_brief`, it raises TooSlow rather than work for long.
    """

    def __init__(self, passage: FirstPassage, given: Bounds | None, *, is_brief: bool) -> None:
        self.passage = passage
        self.endless = passage.closed_classes >= 0  # the states in which a run never ends
        self._given = given
        self._is_brief = is_brief
        # These three change if the values turn out to be upper bounds.
        self.sweeps = 0  # that give most of the start's value
        self.sure_share = 1.0  # the start's lower bound, as a share of its value
        self.is_sharp = True  # whether that is nearly all

    def whole(self, gains: np.ndarray, monitor: Monitor) -> np.ndarray:
        """Return what a run gains from entering each state on, or upper bounds on that."""
        bounds = self._given or self._bounded(gains, monitor)
        if not bounds:
            return self._solved(self.passage.jumps.copy(), gains, monitor)
        lower = bounds.lower[self.passage.start, 0]
        upper = bounds.upper[self.passage.start, 0]
        self.sweeps = bounds.sweeps
        self.sure_share = float(lower / (upper or 1.0))
        self.is_sharp = self.sure_share >= 1 - TOLERANCE or not upper
        return bounds.upper[:, 0]

    def through_heavy_moves(self, whole: np.ndarray, is_heavy: np.ndarray, monitor: Monitor) -> np.ndarray:
        """Return the part of the `whole` values that comes through the moves that the mask `is_heavy` marks."""
        if not is_heavy.any():
            return np.zeros(len(whole))
        # A heavy move gains its target's whole value at once, and ends the run.
        jumps = self.passage.jumps
        gains = with_weights(jumps, jumps.data * is_heavy) @ whole
        if self.sweeps:
            # So many sweeps fall short of the part about as they did of the whole.
            lower = swept(self._moves(kept=~is_heavy), gains, self.sweeps, monitor)
            return lower / (self.sure_share or 1.0)
        redirected = jumps.copy()
        redirected.indices[is_heavy] = self.passage.sink
        return self._solved(redirected, gains, monitor)

    def _solved(self, jumps: sparse.csr_array, gains: np.ndarray, monitor: Monitor) -> np.ndarray:
        unknown = ~self.passage.terminal & ~self.endless
        return solve(jumps, unknown, gains, TOLERANCE / 10, monitor).values

    def _bounded(self, gains: np.ndarray, monitor: Monitor) -> Bounds | None:
        """Sweep for bounds on the values, or return None if it is better to solve for them."""
        jumps = self.passage.jumps
        if is_small(jumps):
            return None
        is_start = np.arange(len(gains)) == self.passage.start
        starts = sparse.csr_array(is_start[None].astype(np.float64))
        solving_is_quick = is_narrow(jumps, is_start)
        if solving_is_quick or self._is_brief:
            most_work = BRIEF_SWEEPING
        else:
            most_work = LONG_SWEEPING
        try:
            return bounds_of(self._moves(), gains[:, None], starts, most_work, monitor)
        except TooSlow:
            if self._is_brief and not solving_is_quick:
                raise
            return None

    def _moves(self, kept: np.ndarray | None = None) -> sparse.csr_array:
        """Return the moves that a run can make while it may still end; of those only the `kept` ones, if given."""
        jumps = self.passage.jumps
        is_passed = self.passage.reached & ~self.endless
        is_made = is_passed[sources_of(jumps)]
        if kept is not None:
            is_made &= kept
        return with_weights(jumps, jumps.data * is_made)
