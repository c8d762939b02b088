"""The sketch of a model: a small chain that behaves about like it, on the way from one start to the ends of a run.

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
from bluemoon.scouting.lumping import FIRST_CELL, FRONTIER, START, STUCK, lumped
from bluemoon.scouting.scout import Report
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, STOP, TERMINAL_REWARD
from bluemoon.simulation.successor_generator import EXACT, Cells, GeneratorRecipe
from bluemoon.support.monitor import Monitor


@dataclass(eq=False)
class Sketch:
    """The arrays hold each node's mean. Without a deadline, the gains are those of one sojourn in it.

    `stops` tells the ends apart by the number that the probe gives them. `exit_rates` counts a node's inner moves too.
    """

    chain: ExplicitChain
    cells: Cells
    window: Window | None
    terminal: np.ndarray
    stops: np.ndarray
    terminal_reward: np.ndarray
    rare: np.ndarray
    common: np.ndarray
    stuck_rare: np.ndarray  # the chance of being stuck for good, times the rare rate there
    exit_rates: np.ndarray
    top_rates: tuple[float, float]
    longest_sojourn: float
    moves_per_step: float
    steps: int = 0  # of all the scouting that led to it
    tables: dict[int, GainTable] = field(default_factory=dict, init=False)  # those made so far, by column

    @property
    def is_merged(self) -> bool:
        return self.cells.resolution != EXACT

    @property
    def is_whole(self) -> bool:
        """Whether every state that a run can reach is a node."""
        return not (self.is_merged or self.has_frontier)

    @property
    def has_frontier(self) -> bool:
        return FRONTIER in self.chain.matrix.indices

    @property
    def border(self) -> str:
        """Says where the frontier is."""
        state = self.passage.describe(int(np.argmax(self.chain.jumps @ self.chain.mask_of(FRONTIER))))
        return f"runs can go on from {state} into more states than could be scouted"

    @cached_property
    def passage(self) -> FirstPassage:
        if self.window:
            return self.gaining(self.terminal_reward, rates=self.rare)
        return self.gaining(self.terminal_reward + self.rare, self.common)

    def gaining(
        self, rare: np.ndarray, common: np.ndarray | None = None, rates: np.ndarray | None = None
    ) -> FirstPassage:
        passage = FirstPassage.of(self.chain, START, self.terminal, rare, common)
        passage.gains[passage.start] = passage.gains[START]
        if self.window:
            return passage.timed(self.window, rates)
        return passage

    def table(self, column: int, monitor: Monitor) -> GainTable:
        if column not in self.tables:
            self.tables[column] = GainTable(self.passage, self.passage.gains[:, column], monitor)
        return self.tables[column]

    def frontier_chance(self, monitor: Monitor) -> float:
        """That of a run's getting to where the scout has not been."""
        if "chance" not in self._memo:
            passage = FirstPassage.of(self.chain, START, self.terminal, self.chain.mask_of(FRONTIER))
            passage = passage.timed(Window(0, self.window.end)) if self.window else passage
            if self.has_frontier:
                self._memo["chance"] = GainTable(passage, passage.gains[:, 0], monitor).value
            else:
                self._memo["chance"] = 0.0
        return self._memo["chance"]

    @property
    def most_gains(self) -> tuple[float, float]:
        """What a run may gain beyond the frontier in each column, going by what the scout has seen."""
        if self.window:
            sojourn = self.window.end - self.window.start
        else:
            sojourn = self.longest_sojourn
        rare, common = (rate * sojourn if rate else 0.0 for rate in self.top_rates)
        return rare + float(self.terminal_reward.max()) or 1.0, common

    def frontier_share(self, monitor: Monitor) -> float:
        """The most that the frontier could add to a run's gains, as a share of them."""
        chance = self.frontier_chance(monitor)
        if not chance:
            return 0.0
        values = [(self.table(column, monitor).value, most) for column, most in enumerate(self.most_gains) if most]
        return max(chance * most / value if value else math.inf for value, most in values)

    @cached_property
    def _memo(self) -> dict[str, float]:
        return {}


def sketch_from(
    function: SuccessorFunction | Clockwork, recipe: GeneratorRecipe, report: Report, monitor: Monitor
) -> Sketch:
    """This gives the survey's cells their nodes."""
    lumps = lumped(recipe.generator(), report, monitor)
    rules = recipe.rules
    window = recipe.rules.window
    count = lumps.rates.shape[1]
    faulty = np.isnan(lumps.leaving)
    stuck = (lumps.leaving == 0) & ~lumps.ends & (not window)
    leaving = np.where(faulty | stuck | lumps.ends, 1.0, lumps.leaving)
    if window:
        if window.end < math.inf:
            horizon = window.end
        else:
            horizon = window.start
    else:
        horizon = math.inf
    # A node's rates are the means over the time that runs spend in its states.
    heaviest = np.zeros(count)
    np.maximum.at(heaviest, lumps.nodes, report.weights)
    times = report.weights / heaviest[lumps.nodes] / (leaving + 1 / horizon)
    times /= np.bincount(lumps.nodes, times, count)[lumps.nodes]
    means = sparse.csr_array((times, (lumps.nodes, np.arange(len(times)))), (count, len(times)))
    odd = np.flatnonzero(faulty | stuck)
    exits = sparse.csr_array((np.ones(len(odd)), (odd, np.where(faulty[odd], FRONTIER, STUCK))), lumps.rates.shape)
    matrix = means @ (lumps.rates + exits)
    if rules.bounds.discrete:
        matrix += sparse.diags_array(means @ np.maximum(1 - leaving, 0))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()

    typical = np.zeros(count, np.int64)
    order = np.argsort(times, kind="stable")
    typical[lumps.nodes[order]] = order
    chain = ExplicitChain(
        model=function.model,
        layout=function.layout,
        matrix=with_short_indices(matrix),
        packed=report.states[typical],
        initial=np.array([START]),
        deadlocks=np.zeros(count, np.bool_),
    )
    terminal = means @ lumps.ends > 0
    exit_rates = means @ leaving
    terminal[FRONTIER:FIRST_CELL] = True
    if window:
        sojourns = np.ones(count)
    else:
        sojourns = 1 / np.where(chain.leaving > 0, chain.leaving, np.where(exit_rates > 0, exit_rates, 1))
    terminal_reward, rare, common = (lumps.notes[:, column] for column in (TERMINAL_REWARD, RARE_RATE, COMMON_RATE))
    moving = ~lumps.ends & ~stuck
    return Sketch(
        chain=chain,
        cells=recipe.cells,
        window=window,
        terminal=terminal,
        stops=np.where(terminal & (np.arange(count) >= FIRST_CELL), lumps.notes[typical, STOP], 0).astype(np.int64),
        terminal_reward=means @ terminal_reward
        if window
        else means @ (terminal_reward * lumps.ends) + sojourns * (means @ (terminal_reward * stuck)),
        rare=sojourns * (means @ (rare * moving)),
        common=sojourns * (means @ (common * moving)),
        stuck_rare=sojourns * (means @ (rare * stuck)),
        exit_rates=exit_rates,
        top_rates=(float(rare.max()), float(common.max())),
        longest_sojourn=max(1 / lumps.slowest, LONGEST_SOJOURN / float(leaving.max() or 1)),
        moves_per_step=report.moves / report.steps,
    )
