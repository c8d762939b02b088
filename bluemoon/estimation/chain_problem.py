"""An excursion on an explicit chain, as a problem for the estimator. It keeps what all seeds can share."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.estimation.batches import Sampler
from bluemoon.estimation.foresight import BlindSpot, Foresight
from bluemoon.estimation.intervals import Form
from bluemoon.estimation.problem import Run
from bluemoon.estimation.tally import Tally
from bluemoon.estimation.traps import trap_in
from bluemoon.importance.deadline import best_decay
from bluemoon.importance.derived import Importance, adhoc, derive
from bluemoon.importance.outlook import LARGEST_SOLVED
from bluemoon.language.expressions import Expression
from bluemoon.monitor import Monitor
from bluemoon.simulation.alias import AliasTable, alias_table
from bluemoon.simulation.chain_walkers import ChainCourse
from bluemoon.simulation.lookouts import chain_lookout
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.walker import Course
from bluemoon.simulation.weighted import WeightedCourse

_WEIGHTED_STEP_COST = 6  # in steps of RESTART, and one more for each move


class ChainProblem:
    automatic: tuple[str, ...] = ("bfs", "sweeps", "likely")

    def __init__(self, excursion: Excursion, form: Form, ifun: Expression | None, ceiling: float = math.inf) -> None:
        self.excursion, self.form, self.ceiling, self._ifun = excursion, form, ceiling, ifun
        self.even_gains = bool(((excursion.gains[:, 0] > 0) == excursion.goal).all())
        self._courses: dict[str, ChainCourse] = {}
        self._decay: float | None = None
        self._foresight: Foresight | None = None
        self._solved: Foresight | None = None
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

    def foresight(self, run: Run) -> Foresight:
        foresight = self.foreseen(run.monitor)
        run.charge_once(self, self._probing_steps)
        return foresight

    def foreseen(self, monitor: Monitor) -> Foresight:
        if not self._foresight:
            excursion, exactly = self.excursion, len(self.excursion.terminal) <= LARGEST_SOLVED
            with monitor.stage("importance"):
                if not exactly and (not excursion.timing or excursion.timing.window.end == math.inf):
                    untimed = excursion.until_first_goal() if excursion.timing else excursion
                    exactly, _, self._probing_steps = trap_in(untimed, untimed.reached, monitor)
                self._foresight = Foresight(excursion, self.form, exactly, monitor)
        return self._foresight

    def weighted(self, run: Run) -> tuple[WeightedCourse, Course, str]:
        excursion, timing, foresight = self.excursion, self.excursion.timing, self.foresight(run)
        if not foresight.is_sharp and not timing:  # values that fall short would make heavy trees
            foresight = self._solved = self._solved or Foresight(excursion, self.form, True, run.monitor)
        promises = foresight.promises
        moves = np.diff(excursion.jumps.indptr)
        rules = rules_for(excursion.chain.model, timing.window if timing else None)._replace(may_be_cut=True)
        start, cost = excursion.start, _WEIGHTED_STEP_COST + int(moves.mean())
        lookout, rough = chain_lookout(excursion), not foresight.is_sharp
        course = WeightedCourse(lookout, rules, promises, np.array([start]), start, int(moves.max()), cost, rough)
        importance = Importance(np.log(promises.entering[0]).clip(0).round(2))
        return course, ChainCourse(excursion, self._table, importance), "values"

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, run: Run) -> BlindSpot:
        if not isinstance(sampler.course, ChainCourse):
            return BlindSpot()  # weighted sampling makes no heavy moves
        values, decay = sampler.course.importance.values, sampler.course.importance.decay
        foresight = self.foresight(run)
        return foresight.blind_spot(sampler, lambda time: values - decay * time, tally.means, heavy, run.monitor)

    def _best_decay(self, run: Run) -> float:
        if self._decay is None:
            self._decay = best_decay(self.excursion, run.monitor)
        return self._decay
