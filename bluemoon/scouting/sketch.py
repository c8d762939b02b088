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
from bluemoon.chains.excursion import Excursion
from bluemoon.chains.graph import with_short_indices
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.importance.gain_table import LONGEST_STAY, GainTable
from bluemoon.model.quantities import Window
from bluemoon.monitor import Monitor
from bluemoon.scouting.lumping import FIRST_CELL, FRONTIER, START, STUCK, lumped
from bluemoon.scouting.scout import Report
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, STOP, WORTH
from bluemoon.simulation.survey import EXACT, Cells, Survey


@dataclass(eq=False)
class Sketch:
    """The arrays hold each node's mean. Without a deadline, the gains are those of one stay in it.

    `stops` tells the ends apart by the number that the probe gives them. `paces` counts a node's inner moves too.
    """

    chain: ExplicitChain
    cells: Cells
    window: Window | None
    terminal: np.ndarray
    stops: np.ndarray
    worth: np.ndarray
    rare: np.ndarray
    common: np.ndarray
    stuck_rare: np.ndarray  # the chance of being stuck for good, times the rare rate there
    paces: np.ndarray
    top_rates: tuple[float, float]
    longest_stay: float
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
        state = self.excursion.describe(int(np.argmax(self.chain.jumps @ self.chain.mask_of(FRONTIER))))
        return f"runs can go on from {state} into more states than could be scouted"

    @cached_property
    def excursion(self) -> Excursion:
        if self.window:
            return self.gaining(self.worth, rates=self.rare)
        return self.gaining(self.worth + self.rare, self.common)

    def gaining(self, rare: np.ndarray, common: np.ndarray | None = None, rates: np.ndarray | None = None) -> Excursion:
        excursion = Excursion.of(self.chain, START, self.terminal, rare, common)
        excursion.gains[excursion.start] = excursion.gains[START]
        return excursion.timed(self.window, rates) if self.window else excursion

    def table(self, column: int, monitor: Monitor) -> GainTable:
        if column not in self.tables:
            self.tables[column] = GainTable(self.excursion, self.excursion.gains[:, column], monitor)
        return self.tables[column]

    def frontier_chance(self, monitor: Monitor) -> float:
        """That of a run's getting to where the scout has not been."""
        if "chance" not in self._memo:
            excursion = Excursion.of(self.chain, START, self.terminal, self.chain.mask_of(FRONTIER))
            excursion = excursion.timed(Window(0, self.window.end)) if self.window else excursion
            self._memo["chance"] = (
                GainTable(excursion, excursion.gains[:, 0], monitor).value if self.has_frontier else 0.0
            )
        return self._memo["chance"]

    @property
    def most_gains(self) -> tuple[float, float]:
        """What a run may gain beyond the frontier in each column, going by what the scout has seen."""
        stay = self.window.end - self.window.start if self.window else self.longest_stay
        rare, common = (rate * stay if rate else 0.0 for rate in self.top_rates)
        return rare + float(self.worth.max()) or 1.0, common

    def frontier_share(self, monitor: Monitor) -> float:
        """The most that the frontier could add to a run's gains, as a share of them."""
        if not (chance := self.frontier_chance(monitor)):
            return 0.0
        values = [(self.table(column, monitor).value, most) for column, most in enumerate(self.most_gains) if most]
        return max(chance * most / value if value else math.inf for value, most in values)

    @cached_property
    def _memo(self) -> dict[str, float]:
        return {}


def sketch_from(function: SuccessorFunction | Clockwork, survey: Survey, report: Report, monitor: Monitor) -> Sketch:
    """This gives the survey's cells their nodes."""
    lumps = lumped(survey.surveyor(), report, monitor)
    rules, window, count = survey.rules, survey.rules.window, lumps.rates.shape[1]
    faulty, stuck = np.isnan(lumps.leaving), (lumps.leaving == 0) & ~lumps.ends & (not window)
    leaving = np.where(faulty | stuck | lumps.ends, 1.0, lumps.leaving)
    horizon = (window.end if window.end < math.inf else window.start) if window else math.inf
    # A node's rates are the means over the time that runs spend in its states.
    heaviest = np.zeros(count)
    np.maximum.at(heaviest, lumps.nodes, report.weights)
    times = report.weights / heaviest[lumps.nodes] / (leaving + 1 / horizon)
    times /= np.bincount(lumps.nodes, times, count)[lumps.nodes]
    means = sparse.csr_array((times, (lumps.nodes, np.arange(len(times)))), (count, len(times)))
    odd = np.flatnonzero(faulty | stuck)
    exits = sparse.csr_array((np.ones(len(odd)), (odd, np.where(faulty[odd], FRONTIER, STUCK))), lumps.rates.shape)
    matrix = means @ (lumps.rates + exits)
    if rules.clock.discrete:
        matrix += sparse.diags_array(means @ np.maximum(1 - leaving, 0))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()

    typical = np.zeros(count, np.int64)
    order = np.argsort(times, kind="stable")
    typical[lumps.nodes[order]] = order
    chain = ExplicitChain(
        function.model, function.layout, with_short_indices(matrix), report.states[typical], np.array([START]),
        np.zeros(count, np.bool_),
    )  # fmt: skip
    terminal, paces = means @ lumps.ends > 0, means @ leaving
    terminal[FRONTIER:FIRST_CELL] = True
    stays = np.ones(count) if window else 1 / np.where(chain.leaving > 0, chain.leaving, np.where(paces > 0, paces, 1))
    worth, rare, common = (lumps.notes[:, column] for column in (WORTH, RARE_RATE, COMMON_RATE))
    moving = ~lumps.ends & ~stuck
    return Sketch(
        chain,
        survey.cells,
        window,
        terminal,
        np.where(terminal & (np.arange(count) >= FIRST_CELL), lumps.notes[typical, STOP], 0).astype(np.int64),
        means @ worth if window else means @ (worth * lumps.ends) + stays * (means @ (worth * stuck)),
        stays * (means @ (rare * moving)),
        stays * (means @ (common * moving)),
        stays * (means @ (rare * stuck)),
        paces,
        (float(rare.max()), float(common.max())),
        max(1 / lumps.slowest, LONGEST_STAY / float(leaving.max() or 1)),
        report.moves / report.steps,
    )
