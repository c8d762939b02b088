"""The sketch of a model: an aggregated chain that behaves about like it, from one start to the ends of a run.

If the runs keep to a few thousand states, each is a node, and the sketch is exact. Otherwise the nodes are cells. What
the scout left unvisited is one more node, the frontier.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import with_short_indices
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.importance.gain_table import LONGEST_SOJOURN, GainTable
from bluemoon.model.quantities import Window
from bluemoon.scouting.lumping import FIRST_CELL, FRONTIER, START, STUCK, Lumps, lumped
from bluemoon.scouting.scout import Report
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, STOP, TERMINAL_REWARD
from bluemoon.simulation.successor_generator import EXACT, Cells, GeneratorRecipe
from bluemoon.support.monitor import Monitor


@dataclass(eq=False)
class Sketch:
    """A small chain of nodes. The arrays hold the mean of each node's states.

    Under a `window`, `rare` and `common` are rates. Otherwise they are what one sojourn in the node gains.
    """

    chain: ExplicitChain
    cells: Cells
    window: Window | None
    terminal: np.ndarray
    stops: np.ndarray  # the value of a run's `stop`, which tells the ends apart
    terminal_reward: np.ndarray
    rare: np.ndarray
    common: np.ndarray
    stuck_rare: np.ndarray  # the chance of being stuck for good, times the rare rate there
    exit_rates: np.ndarray  # of single states, so that they count the moves within a node too
    top_rates: tuple[float, float]  # the highest rare and common rates of any state
    longest_sojourn: float  # what stands in for "for ever"
    moves_per_step: float
    steps: int = 0  # of all the scouting that led to it
    tables: dict[int, GainTable] = field(default_factory=dict, init=False)  # those made so far, by column
    _frontier_chance: float | None = field(default=None, init=False)

    @property
    def is_merged(self) -> bool:
        """Whether its nodes are cells, and not single states."""
        return self.cells.resolution != EXACT

    @property
    def is_whole(self) -> bool:
        """Whether every state that a run can reach is a node."""
        return not (self.is_merged or self.has_frontier)

    def has_joint(self, features: int) -> bool:
        """Whether it tells so many of the first features apart in all their combinations."""
        return not self.is_merged or self.cells.joint >= features

    @property
    def has_frontier(self) -> bool:
        return FRONTIER in self.chain.matrix.indices

    @property
    def border(self) -> str:
        """Says where the frontier is, for a warning."""
        into_frontier = self.chain.jumps @ self.chain.mask_of(FRONTIER)
        state = self.passage.describe(int(np.argmax(into_frontier)))
        return f"runs can go on from {state} into more states than could be scouted"

    @cached_property
    def passage(self) -> FirstPassage:
        """The problem that was scouted, on this chain."""
        if self.window:
            return self.gaining(self.terminal_reward, rates=self.rare)
        return self.gaining(self.terminal_reward + self.rare, self.common)

    def gaining(
        self, rare: np.ndarray, common: np.ndarray | None = None, rates: np.ndarray | None = None
    ) -> FirstPassage:
        """The same runs with other gains: on entering each node and, under a window, at some `rates`."""
        passage = FirstPassage.of(self.chain, START, self.terminal, rare, common)
        passage.gains[passage.start] = passage.gains[START]
        if self.window:
            return passage.timed(self.window, rates)
        return passage

    def table(self, column: int, monitor: Monitor) -> GainTable:
        """The values of all nodes, for one column of the passage's gains."""
        if column not in self.tables:
            self.tables[column] = GainTable(self.passage, self.passage.gains[:, column], monitor)
        return self.tables[column]

    def frontier_chance(self, monitor: Monitor) -> float:
        """The chance that a run gets to where the scout has not been."""
        if not self.has_frontier:
            return 0.0
        if self._frontier_chance is None:
            passage = FirstPassage.of(self.chain, START, self.terminal, self.chain.mask_of(FRONTIER))
            if self.window:
                passage = passage.timed(Window(0, self.window.end))
            self._frontier_chance = GainTable(passage, passage.gains[:, 0], monitor).value
        return self._frontier_chance

    @property
    def most_gains(self) -> tuple[float, float]:
        """What a run may gain beyond the frontier in each column, going by what the scout has seen."""
        time = self.window.end - self.window.start if self.window else self.longest_sojourn
        rare, common = (rate * time if rate else 0.0 for rate in self.top_rates)
        rare += float(self.terminal_reward.max())
        return rare or 1.0, common

    def frontier_share(self, monitor: Monitor) -> float:
        """The most that the frontier could add to a run's gains, as a share of them."""
        chance = self.frontier_chance(monitor)
        if not chance:
            return 0.0
        shares = []
        for column, most in enumerate(self.most_gains):
            if most:
                value = self.table(column, monitor).value
                shares.append(chance * most / value if value else math.inf)
        return max(shares)


def sketch_from(
    function: SuccessorFunction | Clockwork, recipe: GeneratorRecipe, report: Report, monitor: Monitor
) -> Sketch:
    """Draws the sketch of what the scout has seen. This gives the recipe's cells their nodes."""
    lumps = lumped(recipe.generator(), report, monitor)
    window = recipe.rules.window
    node_count = lumps.rates.shape[1]
    # These arrays are over the scout's states. Those that have no moves are taken to be left at the rate 1.
    is_faulty = np.isnan(lumps.leaving)
    is_stuck = (lumps.leaving == 0) & ~lumps.ends & (not window)  # under a window, time ends such a run
    is_moving = ~lumps.ends & ~is_stuck
    leaving = np.where(is_faulty | ~is_moving, 1.0, lumps.leaving)
    shares = _shares_of_time(lumps, report.weights, leaving, window)
    means = sparse.csr_array((shares, (lumps.nodes, np.arange(len(shares)))), (node_count, len(shares)))

    matrix = means @ (lumps.rates + _exits(is_faulty, is_stuck, node_count))
    if recipe.rules.bounds.discrete:
        matrix += sparse.diags_array(means @ np.maximum(1 - leaving, 0))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    typical = np.zeros(node_count, np.int64)  # the state in which each node spends the most time
    by_share = np.argsort(shares, kind="stable")
    typical[lumps.nodes[by_share]] = by_share
    chain = ExplicitChain(
        model=function.model,
        layout=function.layout,
        matrix=with_short_indices(matrix),
        packed=report.states[typical],
        initial=np.array([START]),
        deadlocks=np.zeros(node_count, np.bool_),
    )

    terminal = means @ lumps.ends > 0
    terminal[FRONTIER:FIRST_CELL] = True
    is_stop = terminal & (np.arange(node_count) >= FIRST_CELL)
    exit_rates = means @ leaving
    rewards = lumps.notes[:, TERMINAL_REWARD]
    rare = lumps.notes[:, RARE_RATE]
    common = lumps.notes[:, COMMON_RATE]
    if window:
        sojourns = np.ones(node_count)
        terminal_reward = means @ rewards
    else:
        sojourns = 1 / np.where(chain.leaving > 0, chain.leaving, np.where(exit_rates > 0, exit_rates, 1))
        terminal_reward = means @ (rewards * lumps.ends) + sojourns * (means @ (rewards * is_stuck))
    return Sketch(
        chain=chain,
        cells=recipe.cells,
        window=window,
        terminal=terminal,
        stops=np.where(is_stop, lumps.notes[typical, STOP], 0).astype(np.int64),
        terminal_reward=terminal_reward,
        rare=sojourns * (means @ (rare * is_moving)),
        common=sojourns * (means @ (common * is_moving)),
        stuck_rare=sojourns * (means @ (rare * is_stuck)),
        exit_rates=exit_rates,
        top_rates=(float(rare.max()), float(common.max())),
        longest_sojourn=max(1 / lumps.slowest, LONGEST_SOJOURN / float(leaving.max() or 1)),
        moves_per_step=report.moves / report.steps,
    )


def _shares_of_time(lumps: Lumps, visits: np.ndarray, leaving: np.ndarray, window: Window | None) -> np.ndarray:
    """For each state, its share of the time that runs spend in its node. No sojourn outlasts the window."""
    if not window:
        horizon = math.inf
    elif window.end < math.inf:
        horizon = window.end
    else:
        horizon = window.start
    node_count = lumps.rates.shape[1]
    most_visits = np.zeros(node_count)  # by which those of a node are scaled, so that no time underflows
    np.maximum.at(most_visits, lumps.nodes, visits)
    times = visits / most_visits[lumps.nodes] / (leaving + 1 / horizon)
    return np.asarray(times / np.bincount(lumps.nodes, times, node_count)[lumps.nodes])


def _exits(is_faulty: np.ndarray, is_stuck: np.ndarray, node_count: int) -> sparse.csr_array:
    """Rates of 1 from each faulty state to the frontier, and from each stuck one to the node for those."""
    states = np.flatnonzero(is_faulty | is_stuck)
    nodes = np.where(is_faulty[states], FRONTIER, STUCK)
    return sparse.csr_array((np.ones(len(states)), (states, nodes)), (len(is_faulty), node_count))
