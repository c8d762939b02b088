"""An excursion on an explicit chain, as a problem for the estimator. It keeps what all seeds can share."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.estimation.blind_spots import Lookahead, has_trap
from bluemoon.estimation.intervals import Form
from bluemoon.estimation.problem import BlindSpot, Run
from bluemoon.estimation.tally import Tally
from bluemoon.importance.deadline import best_decay
from bluemoon.importance.derived import adhoc, derive
from bluemoon.language.expressions import Expression
from bluemoon.simulation.alias import AliasTable, alias_table
from bluemoon.simulation.chain_walkers import ChainCourse
from bluemoon.simulation.restart import Splitting
from bluemoon.simulation.walker import Course


class ChainProblem:
    automatic: tuple[str, ...] = ("bfs", "sweeps", "likely")

    def __init__(self, excursion: Excursion, form: Form, ifun: Expression | None, ceiling: float = math.inf) -> None:
        self.excursion, self.form, self.ceiling, self._ifun = excursion, form, ceiling, ifun
        self.even_gains = bool(((excursion.gains[:, 0] > 0) == excursion.goal).all())
        self._courses: dict[str, ChainCourse] = {}
        self._decay: float | None = None
        self._lookaheads: list[Lookahead] = []
        self._probing_steps = 0

    @cached_property
    def _table(self) -> AliasTable:
        return alias_table(self.excursion.jumps)

    def course(self, strategy: str, run: Run) -> ChainCourse:
        if strategy not in self._courses or strategy == "reverse":  # the only one that depends on the seed
            if strategy in ("adhoc", "comp") and self._ifun:
                importance = adhoc(self._ifun, self.excursion)
            else:
                decay = 0.0 if strategy in ("bfs", "nosplit") else self._best_decay(run)
                importance = derive(strategy, self.excursion, decay, (run.seed, "reverse"), run.monitor)
            self._courses[strategy] = ChainCourse(self.excursion, self._table, importance)
        run.steps += self._courses[strategy].importance.steps
        return self._courses[strategy]

    def blind_spot(self, course: Course, splitting: Splitting, tally: Tally, heavy: float, run: Run) -> BlindSpot:
        assert isinstance(course, ChainCourse)
        timing, importance = self.excursion.timing, course.importance
        if not self._lookaheads:
            excursion = self.excursion.until_first_goal(self._best_decay(run)) if timing else self.excursion
            trapped, self._probing_steps = has_trap(excursion, run.monitor)
            columns = [column for column in (0, 1) if excursion.gains[:, column].any()]
            self._lookaheads = [Lookahead(excursion, column, trapped, run.monitor) for column in columns]
        run.charge_once(self, self._probing_steps)
        # Importance is lowest, and so weights are highest, at the deadline.
        values = importance.values - (importance.decay * timing.window.end if timing and importance.decay else 0)
        weights = splitting.weights[np.searchsorted(splitting.thresholds, values, side="right")]
        means = np.full(2, tally.means.sum()) if self.form is Form.SUM else tally.means
        found = [(0.0, ""), (0.0, "")]
        for lookahead in self._lookaheads:
            found[lookahead.column] = lookahead.missed(weights, float(means[lookahead.column]), heavy, run.monitor)
        return BlindSpot(found[0][0], found[1][0], max(found)[1])

    def _best_decay(self, run: Run) -> float:
        if self._decay is None:
            self._decay = best_decay(self.excursion, run.monitor)
        return self._decay
