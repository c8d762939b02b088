"""A first-passage problem on an explicit chain, as the estimator sees it. It keeps what all seeds can share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.approximate_values import ApproximateValues
from bluemoon.estimation.context import Context
from bluemoon.estimation.entries import entries_on_chain
from bluemoon.estimation.posed import Earned
from bluemoon.estimation.problem import Weighting
from bluemoon.importance.bounding import TooSlow
from bluemoon.importance.deadline import best_decay
from bluemoon.importance.derived import Importance, adhoc, derive
from bluemoon.importance.gain_table import GainTable, work_of_table
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import reward_rate, state_reward
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Reward, RewardAt, Window
from bluemoon.simulation.alias import AliasTable, alias_table
from bluemoon.simulation.chain_walkers import ChainSimulator
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.move_listers import chain_lister
from bluemoon.simulation.tilted import TiltedSimulator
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
    """What a column of gains stands for: a `reward` or else a plain number, gained `in_time` or else on arrival."""

    in_time: bool = False
    reward: Reward | None = None

    def formula(self, chain: ExplicitChain) -> Expression | None:
        """The reward as an expression over the variables, if it is one and the chain was built from commands."""
        reward = self.reward
        if not (reward and reward.rewards.items and chain.successors):
            return None
        place = reward.rewards.items[0].place
        if isinstance(reward, RewardAt):
            return state_reward(reward.rewards, place)
        return reward_rate(reward.rewards, chain.model, place)


class Sojourn(NamedTuple):
    """What one sojourn in a state gains, which needs no sample."""

    state: int
    earning: Earning


class ChainProblem:
    """A `Problem` on a chain. That protocol explains its methods.

    `ifun` is the user's importance function, as an expression or with a value for each state. `earnings` says what each
    column of gains stands for. The `known` tables of values need not be made again.
    """

    automatic: tuple[str, ...] = ("bfs", "sweeps", "likely")
    is_hard_to_learn = False
    has_barriers = False

    def __init__(
        self,
        passage: FirstPassage,
        form: Form,
        ifun: Expression | np.ndarray | None,
        *,
        ceiling: float = math.inf,
        steps_per_run: float = 0.0,
        earnings: Sequence[Earning] = (Earning(),),
        known: Sequence[GainTable] = (),
        can_learn: bool = True,
    ) -> None:
        self.passage = passage
        self.form = form
        self.ceiling = ceiling
        self.steps_per_run = steps_per_run
        self.earnings = earnings
        self.can_learn = can_learn
        self.even_gains = bool(((passage.gains[:, 0] > 0) == passage.goal).all())
        self._ifun = ifun
        self._known = known

        # The rest is worked out when it is first needed.
        self._simulators: dict[str, ChainSimulator] = {}
        self._decay: float | None = None
        self._approximation: ApproximateValues | None = None
        self._least_gain = 0.0
        self._is_quick: bool | None = None
        self._dynamics: Dynamics | None = None

    @property
    def chain(self) -> ExplicitChain:
        return self.passage.chain

    @property
    def model(self) -> CheckedModel:
        return self.chain.model

    @property
    def layout(self) -> Layout:
        return self.chain.layout

    @property
    def function(self) -> SuccessorFunction | None:
        return self.chain.successors

    @property
    def window(self) -> Window | None:
        timing = self.passage.timing
        return timing.window if timing else None

    @property
    def plain(self) -> ChainSimulator:
        return self._simulator_under(Importance(np.zeros(len(self.passage.terminal))))

    @property
    def first_sojourn_gain(self) -> float:
        return float(self.passage.gains[self.passage.origin, 1])

    def earned(self, column: int) -> Earned:
        earning = self.earnings[column]
        return Earned(earning.in_time, earning.formula(self.chain))

    def entries_of(self, trials: np.ndarray, simulator: TiltedSimulator | None) -> np.ndarray:
        return entries_on_chain(self.passage, trials, simulator)

    def simulator(self, strategy: str, context: Context) -> ChainSimulator:
        depends_on_seed = strategy == "reverse"
        if depends_on_seed or strategy not in self._simulators:
            self._simulators[strategy] = self._simulator_under(self._importance(strategy, context))
        simulator = self._simulators[strategy]
        context.steps += simulator.importance.steps
        return simulator

    def is_quick_to_approximate(self, monitor: Monitor) -> bool:
        if self._is_quick is None:
            may_be_quick = work_of_table(self.passage, monitor) < _QUICK_TABLE
            self._is_quick = may_be_quick and self._tried_briefly(monitor)
        return self._is_quick

    def least_gain(self, monitor: Monitor) -> float:
        if self.is_quick_to_approximate(monitor):
            return self.approximated(monitor).tables[0].least_value
        return self._least_gain

    def approximation(self, context: Context) -> ApproximateValues:
        return self.approximated(context.monitor)

    def approximated(self, monitor: Monitor) -> ApproximateValues:
        self.is_quick_to_approximate(monitor)  # which leaves the values behind, if it is
        if not self._approximation:
            with monitor.stage("importance"):
                self._approximation = ApproximateValues(self.passage, self.form, monitor)
        return self._approximation

    def weighted(self, context: Context) -> Weighting:
        passage = self.passage
        approximation = self.approximation(context)
        table = approximation.importance_table
        moves = np.diff(passage.jumps.indptr)
        simulator = WeightedSimulator(
            moves=chain_lister(passage),
            rules=rules_for(self.model, self.window)._replace(may_be_cut=True),
            importance_table=table,
            start=np.array([passage.start]),
            node=passage.start,
            most_moves=int(moves.max()),
            step_cost=_WEIGHTED_STEP_COST + int(moves.mean()),
            rough=not approximation.is_sharp,
        )
        shown = self._simulator_under(Importance(np.log(table.entering[0]).clip(0).round(2)))
        return Weighting(simulator, shown, strategy="values")

    def corrected(self, simulator: WeightedSimulator, rehearsal: Tally, context: Context) -> None:
        """The values of a chain need no correction."""
        return None

    def dynamics(self, by_branches: bool, monitor: Monitor) -> list[Dynamics]:
        from bluemoon.learning.on_chain import dynamics_of_chain

        if not self._dynamics:
            dynamics = dynamics_of_chain(self.passage, self.plain.portable)
            self._dynamics = replace(dynamics, keeps_common=self.form.is_ratio)
        return [self._dynamics]

    def splitting_by(self, learnt: ParticleSimulator) -> ChainSimulator:
        values = learnt.values_of(learnt.dynamics.states)
        above_start = values - values[self.passage.start]
        return self._simulator_under(Importance(above_start.clip(0).round(2)))

    def showing(self, learnt: ParticleSimulator) -> ChainSimulator:
        return self.splitting_by(learnt)

    def blind_spot(self, sampler: Sampler, tally: Tally, heavy: float, context: Context) -> BlindSpot:
        if not isinstance(sampler.simulator, ChainSimulator):
            return BlindSpot()  # a tilted simulator looks at every move, and makes no heavy ones
        importance = sampler.simulator.importance

        def importance_at(time: float) -> np.ndarray:
            return importance.values - importance.decay * time

        return self.approximation(context).blind_spot(sampler, importance_at, tally.means, heavy, context.monitor)

    @cached_property
    def _alias_table(self) -> AliasTable:
        return alias_table(self.passage.jumps)

    def _simulator_under(self, importance: Importance) -> ChainSimulator:
        return ChainSimulator(self.passage, self._alias_table, importance)

    def _importance(self, strategy: str, context: Context) -> Importance:
        """The user's importance function, or the one that this strategy derives from the chain."""
        if strategy in ("adhoc", "comp") and self._ifun is not None:
            return adhoc(self._ifun, self.passage)
        decay = 0.0 if strategy in ("bfs", "nosplit") else self._best_decay(context)
        return derive(strategy, self.passage, decay, (context.seed, "reverse"), context.monitor)

    def _best_decay(self, context: Context) -> float:
        """How fast the importance should fall as the deadline comes nearer."""
        if self._decay is None:
            self._decay = best_decay(self.passage, context.monitor)
        return self._decay

    def _tried_briefly(self, monitor: Monitor) -> bool:
        """Works out the values unless that takes long and particles can do without. Returns whether it has them."""
        # Particles head for the largest gains, and could miss those that are far smaller or far larger than the usual.
        may_give_up = self.even_gains and self.can_learn
        try:
            with monitor.stage("importance"):
                self._approximation = ApproximateValues(
                    self.passage, self.form, monitor, known=self._known, is_brief=may_give_up
                )
        except TooSlow as cause:
            self._least_gain = cause.least
        return self._approximation is not None
