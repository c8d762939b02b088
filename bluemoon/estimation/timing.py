"""Correcting the sketch of an automaton by what its real clocks do.

In a sketch, each clock ages at a random speed of its own. So it allows races to go ways that they never do, as when a
timeout fires before a far shorter delay is over, and its values can be far too high. Weighted trees then die out before
they reach the goal. Here the moves that they are offered replace those of the sketch, node by node, so that each
round of trees gets further than the last.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import with_short_indices
from bluemoon.estimation.approximate_values import ApproximateValues
from bluemoon.estimation.context import Context
from bluemoon.simulation.walker import Abandoned
from bluemoon.simulation.weighted import LOST, WON, Log, WeightedSimulator
from bluemoon.support.randomness import stream

_MOST_ROUNDS = 24  # each of which mends two or three orders of magnitude
_TREES = 4000  # of a round, unless its log is full sooner
_ENTRIES = 2**19  # of that log, which takes some tens of milliseconds to fill
_LEAST_LOOKS = 8  # from a node, whose moves would otherwise too often lack one
_SETTLED = 1.5  # the factor by which a round may still change the value


def corrected(
    simulator: WeightedSimulator,
    approximation: ApproximateValues,
    approximate: Callable[[FirstPassage], ApproximateValues],
    context: Context,
) -> WeightedSimulator:
    """The simulator with an importance that follows the real clocks.

    It was made from this `approximation`, and `approximate` works out the same for other jumps between the nodes.
    """
    seen = _SeenMoves(approximation.passage)
    for turn in range(_MOST_ROUNDS):
        seen.add(_logged_round(simulator, turn, context))
        earlier = approximation
        approximation = approximate(seen.passage())
        context.monitor.note(f"with the clocks' real timing, the sketch's value is {approximation.value:.2g}")
        if not approximation.sees_gain:
            break
        simulator = replace(simulator, importance_table=approximation.importance_table)
        if 1 / _SETTLED < earlier.value / approximation.value < _SETTLED:
            break
    return simulator


class _SeenMoves:
    """The moves between the nodes of a sketch that real trees have been offered."""

    def __init__(self, sketched: FirstPassage) -> None:
        self._sketched = sketched
        self._size = len(sketched.terminal)
        self._flows = sparse.csr_array((self._size, self._size))
        self._looks = np.zeros(self._size)  # how often a trial has listed its moves in each node
        ends = np.flatnonzero(sketched.terminal)
        ends_by_gain = ends[np.argsort(sketched.gains[ends].sum(axis=1), kind="stable")]
        self._worst_end = ends_by_gain[0]
        self._best_end = ends_by_gain[-1]

    def add(self, log: Log) -> None:
        """Counts the moves in the log of one round, in which a negative weight marks a look."""
        size = self._size
        sources, targets = log.nodes[: log.size[0]].T
        weights = log.weights[: log.size[0]]
        targets = np.where(targets == WON, self._best_end, np.where(targets == LOST, self._worst_end, targets))
        looks = np.bincount(sources[weights < 0], minlength=size)

        is_move = (weights > 0) & (targets >= 0) & (targets != sources)
        sources = sources[is_move]
        targets = targets[is_move]
        weights = weights[is_move]
        # Each round counts by its looks at a node, since the weights of rounds do not compare.
        shares = weights / np.bincount(sources, weights, size)[sources]
        self._flows = self._flows + sparse.csr_array((shares * looks[sources], (sources, targets)), (size, size))
        self._looks = self._looks + looks

    def passage(self) -> FirstPassage:
        """The sketched passage, with the jumps that were seen from each node that is known well enough."""
        sketched = self._sketched
        totals = self._flows @ np.ones(self._size)
        is_known = (self._looks >= _LEAST_LOOKS) & (totals > 0) & ~sketched.terminal
        seen = sparse.diags_array(is_known / np.where(is_known, totals, 1)) @ self._flows
        assumed = sparse.diags_array(1.0 * ~is_known) @ sketched.jumps
        jumps = seen + assumed
        jumps.eliminate_zeros()
        return replace(sketched, jumps=with_short_indices(sparse.csr_array(jumps)))


def _logged_round(simulator: WeightedSimulator, turn: int, context: Context) -> Log:
    """Grows some trees, and returns the log of the moves that they were offered."""
    log = Log.with_room(_ENTRIES)

    def pause(steps: int) -> None:
        context.spend(steps)
        if log.size[0] + simulator.most_moves >= _ENTRIES:
            raise Abandoned

    with contextlib.suppress(Abandoned):
        simulator.grow_trees(_TREES, stream(context.seed, "timing", turn), pause, log)
    return log
