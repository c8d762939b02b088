"""Correcting the sketch of an automaton by what its real clocks do.

In a sketch, each clock ages at a random pace of its own. So it allows races to go ways that they never do, as when a
timeout fires before a far shorter delay is over, and it can promise far too much. Weighted trees then die out before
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
_TREES, _ENTRIES = 4000, 2**19  # of a round, at most
_LEAST_LOOKS = 8  # from a node, whose moves would otherwise too often lack one
_SETTLED = 1.5  # the factor by which a round may still change the value


def corrected(
    simulator: WeightedSimulator,
    approximation: ApproximateValues,
    foresee: Callable[[FirstPassage], ApproximateValues],
    context: Context,
) -> WeightedSimulator:
    """`foresee` makes the approximation of the same problem for another passage."""
    sketched = approximation.passage
    size = len(approximation.passage.terminal)
    flows = sparse.csr_array((size, size))
    looks = np.zeros(size)
    ends = np.flatnonzero(sketched.terminal)
    worst, best = ends[np.argsort(sketched.gains[ends].sum(axis=1), kind="stable")[[0, -1]]]
    for turn in range(_MOST_ROUNDS):
        (sources, targets), weights = _offered(simulator, turn, context)
        targets = np.where(targets == WON, best, np.where(targets == LOST, worst, targets))
        looked = np.bincount(sources[weights < 0], minlength=size)
        moved = (weights > 0) & (targets >= 0) & (targets != sources)
        sources = sources[moved]
        targets = targets[moved]
        weights = weights[moved]
        # Each round counts by its looks at a node, since the weights of rounds do not compare.
        weights = weights / np.bincount(sources, weights, size)[sources] * looked[sources]
        flows = flows + sparse.csr_array((weights, (sources, targets)), (size, size))
        looks = looks + looked
        totals = flows @ np.ones(size)
        is_known = (looks >= _LEAST_LOOKS) & (totals > 0) & ~sketched.terminal
        jumps = (
            sparse.diags_array(is_known / np.where(is_known, totals, 1)) @ flows
            + sparse.diags_array(1.0 * ~is_known) @ sketched.jumps
        )
        jumps.eliminate_zeros()
        earlier = approximation
        approximation = foresee(replace(sketched, jumps=with_short_indices(sparse.csr_array(jumps))))
        context.monitor.note(f"with the clocks' real timing, the sketch's value is {approximation.value:.2g}")
        if not approximation.sees_gain:
            break
        simulator = replace(simulator, importance_table=approximation.importance_table)
        if 1 / _SETTLED < earlier.value / approximation.value < _SETTLED:
            break
    return simulator


def _offered(simulator: WeightedSimulator, turn: int, context: Context) -> tuple[np.ndarray, np.ndarray]:
    log = Log.with_room(_ENTRIES)

    def pause(steps: int) -> None:
        context.spend(steps)
        if log.size[0] + simulator.most_moves >= _ENTRIES:
            raise Abandoned

    with contextlib.suppress(Abandoned):
        simulator.grow_trees(_TREES, stream(context.seed, "timing", turn), pause, log)
    return log.nodes[: log.size[0]].T, log.weights[: log.size[0]]
