"""An excursion on an explicit chain, as a problem for the estimator. It keeps what all seeds can share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.excursion import Excursion
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.context import Context
from bluemoon.estimation.forecast import Forecast
from bluemoon.importance.bounding import TooSlow
from bluemoon.importance.deadline import best_decay
from bluemoon.importance.derived import Importance, adhoc, derive
from bluemoon.importance.gain_table import GainTable, work_of_table
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Reward, Window
from bluemoon.monitor import Monitor
from bluemoon.simulation.alias import AliasTable, alias_table
from bluemoon.simulation.chain_walkers import ChainSimulator
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.move_listers import chain_lister
from bluemoon.simulation.walker import Simulator
from bluemoon.simulation.weighted import WeightedSimulator
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.intervals import Form
from bluemoon.statistics.tally import Tally

if TYPE_CHECKING:
    from bluemoon.learning.dynamics import Dynamics
    from bluemoon.learning.simulator import ParticleSimulator

_QUICK_TABLE = 5e8  # transitions followed, which is half a second. The checks of RESTART take several such passes
_WEIGHTED_STEP_COST = 6  # in steps of RESTART, and one more for each move


class Earning(NamedTuple):
    """What a column of gains stands for: a `reward` or else a plain number, on arrival or `in_time` during a stay."""

    in_time: bool = False
    reward: Reward | None = None


class Stay(NamedTuple):
    """What one stay in a state gains, which needs no sample."""

    state: int
    earning: Earning


class ChainProblem:
    automatic: tuple[str, ...] = ("bfs", "sweeps", "likely")
    is_hard_to_learn = False

    def __init__(
        self,
        excursion: Excursion,
        form: Form,
        ifun: Expression | np.ndarray | None,
        ceiling: float = math.inf,
        steps_per_run: float = 0.0,
        earnings: Sequence[Earning] = (Earning(),),
        known: Sequence[GainTable] = (),
        can_learn: bool = True,
    ) -> None:
        """The `known` tables need not be made again."""
        self.steps_per_run, self.earnings = steps_per_run, earnings
        self.excursion, self.form, self.ceiling, self._ifun = excursion, form, ceiling, ifun
        self.even_gains = bool(((excursion.gains[:, 0] > 0) == excursion.goal).all())
        self._simulators: dict[str, ChainSimulator] = {}
        self._decay: float | None = None
        self._forecast: Forecast | None = None
        self._known = known
        self.can_learn = can_learn
        self._least_gain = 0.0
        self._is_quick: bool | None = None
        self._dynamics: Dynamics | None = None

    @property
    def model(self) -> CheckedModel:
        return self.excursion.chain.model

    @property
    def layout(self) -> Layout:
        return self.excursion.chain.layout

    @property
    def function(self) -> SuccessorFunction | None:
        """None for a chain that was not built from commands."""
        return self.excursion.chain.successors

    @property
    def window(self) -> Window | None:
        """None unless its runs are timed."""
        return self.excursion.timing.window if self.excursion.timing else None

    @cached_property
    def _table(self) -> AliasTable:
        return alias_table(self.excursion.jumps)

    @property
    def plain(self) -> ChainSimulator:
        """One with no importance."""
        return ChainSimulator(self.excursion, self._table, Importance(np.zeros(len(self.excursion.terminal))))

    def simulator(self, strategy: str, context: Context) -> ChainSimulator:
        if strategy not in self._simulators or strategy == "reverse":  # the only one that depends on the seed
            if strategy in ("adhoc", "comp") and self._ifun is not None:
                importance = adhoc(self._ifun, self.excursion)
            else:
                decay = 0.0 if strategy in ("bfs", "nosplit") else self._best_decay(context)
                importance = derive(strategy, self.excursion, decay, (context.seed, "reverse"), context.monitor)
            self._simulators[strategy] = ChainSimulator(self.excursion, self._table, importance)
        context.steps += self._simulators[strategy].importance.steps
        return self._simulators[strategy]

    def is_quick_to_foresee(self, monitor: Monitor) -> bool:
        if self._is_quick is None:
            self._is_quick = work_of_table(self.excursion, monitor) < _QUICK_TABLE and self._tried_briefly(monitor)
        return self._is_quick

    def _tried_briefly(self, monitor: Monitor) -> bool:
        # Particles head for the largest gains, and could miss those that are far smaller or far larger than the usual.
        is_brief = self.even_gains and self.can_learn
        try:
            with monitor.stage("importance"):
                self._forecast = Forecast(self.excursion, self.form, monitor, known=self._known, is_brief=is_brief)
        except TooSlow as cause:
            self._least_gain = cause.least
        return self._forecast is not None

    def least_gain(self, monitor: Monitor) -> float:
        return self.foreseen(monitor).tables[0].least_value if self.is_quick_to_foresee(monitor) else self._least_gain

    def forecast(self, context: Context) -> Forecast:
        return self.foreseen(context.monitor)

    def foreseen(self, monitor: Monitor) -> Forecast:
        """However long that takes."""
        self.is_quick_to_foresee(monitor)
        if not self._forecast:
            with monitor.stage("importance"):
                self._forecast = Forecast(self.excursion, self.form, monitor)
        return self._forecast

    def weighted(self, context: Context) -> tuple[WeightedSimulator, Simulator, str]:
        excursion, timing, forecast = self.excursion, self.excursion.timing, self.forecast(context)
        promises = forecast.promises
        moves = np.diff(excursion.jumps.indptr)
        rules = rules_for(excursion.chain.model, timing.window if timing else None)._replace(may_be_cut=True)
        start, cost = excursion.start, _WEIGHTED_STEP_COST + int(moves.mean())
        lister, rough = chain_lister(excursion), not forecast.is_sharp
        simulator = WeightedSimulator(lister, rules, promises, np.array([start]), start, int(moves.max()), cost, rough)
        importance = Importance(np.log(promises.entering[0]).clip(0).round(2))
        return simulator, ChainSimulator(excursion, self._table, importance), "values"

    def corrected(self, simulator: WeightedSimulator, rehearsal: Tally, context: Context) -> None:
        return None

    def dynamics(self, by_branches: bool, monitor: Monitor) -> list[Dynamics]:
        from bluemoon.learning.on_chain import dynamics_of_chain

        if not self._dynamics:
            dynamics = dynamics_of_chain(self.excursion, self.plain.portable)
            self._dynamics = replace(dynamics, keeps_common=self.form.is_ratio)
        return [self._dynamics]

    def splitting_by(self, learnt: ParticleSimulator) -> ChainSimulator:
        values = learnt.values_of(learnt.dynamics.states)
        importance = (values - values[self.excursion.start]).clip(0).round(2)
        return ChainSimulator(self.excursion, self._table, Importance(importance))

    showing = splitting_by

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, context: Context) -> BlindSpot:
        if not isinstance(sampler.simulator, ChainSimulator):
            return BlindSpot()  # a tilted simulator looks at every move, and makes no heavy ones
        values, decay = sampler.simulator.importance.values, sampler.simulator.importance.decay
        forecast = self.forecast(context)
        return forecast.blind_spot(sampler, lambda time: values - decay * time, tally.means, heavy, context.monitor)

    def _best_decay(self, context: Context) -> float:
        if self._decay is None:
            self._decay = best_decay(self.excursion, context.monitor)
        return self._decay
