"""A passage on an explicit chain, as a problem for the estimator. It keeps what all seeds can share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.approximate_values import ApproximateValues
from bluemoon.estimation.context import Context
from bluemoon.importance.bounding import TooSlow
from bluemoon.importance.deadline import best_decay
from bluemoon.importance.derived import Importance, adhoc, derive
from bluemoon.importance.gain_table import GainTable, work_of_table
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Reward, Window
from bluemoon.simulation.alias import AliasTable, alias_table
from bluemoon.simulation.chain_walkers import ChainSimulator
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.move_listers import chain_lister
from bluemoon.simulation.walker import Simulator
from bluemoon.simulation.weighted import WeightedSimulator
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.intervals import Form
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import Monitor

if TYPE_CHECKING:
    from bluemoon.learning.dynamics import Dynamics
    from bluemoon.learning.simulator import ParticleSimulator

_QUICK_TABLE = 5e8  # transitions followed, which is half a second. The checks of RESTART take several such passes
_WEIGHTED_STEP_COST = 6  # in steps of RESTART, and one more for each move


class Earning(NamedTuple):
    """What a column of gains stands for: a `reward` or else a plain number, on arrival or `in_time` during a sojourn."""

    in_time: bool = False
    reward: Reward | None = None


class Sojourn(NamedTuple):
    """What one sojourn in a state gains, which needs no sample."""

    state: int
    earning: Earning


class ChainProblem:
    automatic: tuple[str, ...] = ("bfs", "sweeps", "likely")
    is_hard_to_learn = False

    def __init__(
        self,
        passage: FirstPassage,
        form: Form,
        ifun: Expression | np.ndarray | None,
        ceiling: float = math.inf,
        steps_per_run: float = 0.0,
        earnings: Sequence[Earning] = (Earning(),),
        known: Sequence[GainTable] = (),
        can_learn: bool = True,
    ) -> None:
        """The `known` tables need not be made again."""
        self.steps_per_run = steps_per_run
        self.earnings = earnings
        self.passage = passage
        self.form = form
        self.ceiling = ceiling
        self._ifun = ifun
        self.even_gains = bool(((passage.gains[:, 0] > 0) == passage.goal).all())
        self._simulators: dict[str, ChainSimulator] = {}
        self._decay: float | None = None
        self._approximation: ApproximateValues | None = None
        self._known = known
        self.can_learn = can_learn
        self._least_gain = 0.0
        self._is_quick: bool | None = None
        self._dynamics: Dynamics | None = None

    @property
    def model(self) -> CheckedModel:
        return self.passage.chain.model

    @property
    def layout(self) -> Layout:
        return self.passage.chain.layout

    @property
    def function(self) -> SuccessorFunction | None:
        """None for a chain that was not built from commands."""
        return self.passage.chain.successors

    @property
    def window(self) -> Window | None:
        """None unless its runs are timed."""
        if self.passage.timing:
            return self.passage.timing.window
        return None

    @cached_property
    def _table(self) -> AliasTable:
        return alias_table(self.passage.jumps)

    @property
    def plain(self) -> ChainSimulator:
        """One with no importance."""
        return ChainSimulator(self.passage, self._table, Importance(np.zeros(len(self.passage.terminal))))

    def simulator(self, strategy: str, context: Context) -> ChainSimulator:
        if strategy not in self._simulators or strategy == "reverse":  # the only one that depends on the seed
            if strategy in ("adhoc", "comp") and self._ifun is not None:
                importance = adhoc(self._ifun, self.passage)
            else:
                decay = 0.0 if strategy in ("bfs", "nosplit") else self._best_decay(context)
                importance = derive(strategy, self.passage, decay, (context.seed, "reverse"), context.monitor)
            self._simulators[strategy] = ChainSimulator(self.passage, self._table, importance)
        context.steps += self._simulators[strategy].importance.steps
        return self._simulators[strategy]

    def is_quick_to_approximate(self, monitor: Monitor) -> bool:
        if self._is_quick is None:
            self._is_quick = work_of_table(self.passage, monitor) < _QUICK_TABLE and self._tried_briefly(monitor)
        return self._is_quick

    def _tried_briefly(self, monitor: Monitor) -> bool:
        # Particles head for the largest gains, and could miss those that are far smaller or far larger than the usual.
        is_brief = self.even_gains and self.can_learn
        try:
            with monitor.stage("importance"):
                self._approximation = ApproximateValues(
                    self.passage, self.form, monitor, known=self._known, is_brief=is_brief
                )
        except TooSlow as cause:
            self._least_gain = cause.least
        return self._approximation is not None

    def least_gain(self, monitor: Monitor) -> float:
        if self.is_quick_to_approximate(monitor):
            return self.approximated(monitor).tables[0].least_value
        return self._least_gain

    def approximation(self, context: Context) -> ApproximateValues:
        return self.approximated(context.monitor)

    def approximated(self, monitor: Monitor) -> ApproximateValues:
        """However long that takes."""
        self.is_quick_to_approximate(monitor)
        if not self._approximation:
            with monitor.stage("importance"):
                self._approximation = ApproximateValues(self.passage, self.form, monitor)
        return self._approximation

    def weighted(self, context: Context) -> tuple[WeightedSimulator, Simulator, str]:
        passage = self.passage
        timing = self.passage.timing
        approximation = self.approximation(context)
        importance_table = approximation.importance_table
        moves = np.diff(passage.jumps.indptr)
        rules = rules_for(passage.chain.model, timing.window if timing else None)._replace(may_be_cut=True)
        start = passage.start
        cost = _WEIGHTED_STEP_COST + int(moves.mean())
        lister = chain_lister(passage)
        rough = not approximation.is_sharp
        simulator = WeightedSimulator(
            moves=lister,
            rules=rules,
            importance_table=importance_table,
            start=np.array([start]),
            node=start,
            most_moves=int(moves.max()),
            step_cost=cost,
            rough=rough,
        )
        importance = Importance(np.log(importance_table.entering[0]).clip(0).round(2))
        return simulator, ChainSimulator(passage, self._table, importance), "values"

    def corrected(self, simulator: WeightedSimulator, rehearsal: Tally, context: Context) -> None:
        return None

    def dynamics(self, by_branches: bool, monitor: Monitor) -> list[Dynamics]:
        from bluemoon.learning.on_chain import dynamics_of_chain

        if not self._dynamics:
            dynamics = dynamics_of_chain(self.passage, self.plain.portable)
            self._dynamics = replace(dynamics, keeps_common=self.form.is_ratio)
        return [self._dynamics]

    def splitting_by(self, learnt: ParticleSimulator) -> ChainSimulator:
        values = learnt.values_of(learnt.dynamics.states)
        importance = (values - values[self.passage.start]).clip(0).round(2)
        return ChainSimulator(self.passage, self._table, Importance(importance))

    showing = splitting_by

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, context: Context) -> BlindSpot:
        if not isinstance(sampler.simulator, ChainSimulator):
            return BlindSpot()  # a tilted simulator looks at every move, and makes no heavy ones
        values = sampler.simulator.importance.values
        decay = sampler.simulator.importance.decay
        approximation = self.approximation(context)
        return approximation.blind_spot(
            sampler, lambda time: values - decay * time, tally.means, heavy, context.monitor
        )

    def _best_decay(self, context: Context) -> float:
        if self._decay is None:
            self._decay = best_decay(self.passage, context.monitor)
        return self._decay
