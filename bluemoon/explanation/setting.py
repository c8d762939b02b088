"""Where an event takes place: its start, its goal, what plain runs do there, and the ways between states."""

import contextlib
import math
import sys
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import distances
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import ModelError, Place, PropertyError
from bluemoon.estimation.entries import ENTERED
from bluemoon.estimation.plain_runs import runs_on_chain, runs_on_model
from bluemoon.estimation.posed import Posed
from bluemoon.explanation.changes import Test
from bluemoon.explanation.paths import Paths, Unexplainable, starts_of
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import over_variables, reward_rate, state_reward
from bluemoon.model.expressions import Expression, literal, negation
from bluemoon.model.quantities import LongRunReward, Quantity, RewardAt, RewardUpTo, Until, deadline_of
from bluemoon.model.questions import Question
from bluemoon.numerical.checker import Checker
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.plans.planner import goal_of
from bluemoon.simulation.single_run import PlainRunner
from bluemoon.simulation.walker import END, WalkFailed
from bluemoon.support.monitor import Monitor


class PlainRuns(NamedTuple):
    """Some runs without splitting, and the time that each of their entries lasts or its share of the time."""

    paths: Paths
    sojourns: np.ndarray


class Setting:
    """The context of the event that a `question` asks about, on a `chain` or else with a model's `function`.

    If the estimate is `flipped`, its rare side is the event. `goal` and `safe` test states, and the event
    `is_avoidance` if it consists in not reaching the goal. Where a reward is earned, the goal is to earn any.
    """

    def __init__(
        self,
        chain: ExplicitChain | None,
        function: SuccessorFunction | Clockwork | None,
        model: CheckedModel,
        question: Question,
        flipped: bool,
        monitor: Monitor,
    ) -> None:
        quantity = question.quantity
        self.chain = chain
        self.horizon = deadline_of(quantity)
        self._model = model
        self._checker = Checker(chain, DEFAULT_TOLERANCE, monitor) if chain else None
        self._runs: Posed
        if chain:
            origin = self._origin_in(chain, question)
            self._runs = runs_on_chain(chain, origin, self.horizon)
            self.start = chain.packed[origin]
        else:
            assert function
            starts = initial_states(model, Layout(model.variables), monitor, question.origin)
            self._runs = on_the_fly = runs_on_model(function, starts[0], self.horizon)
            self.start = on_the_fly.origin
        self.layout = self._runs.layout

        self._goal = goal_of(quantity, question.place)
        if isinstance(quantity, Until):
            self._safe = quantity.safe
            self.is_avoidance = quantity.negated != flipped
        else:
            self._safe = literal(True, question.place)
            self.is_avoidance = False
            if flipped:
                self._goal = negation(self._goal)
        self.goal = self._test(self._goal)
        self.safe = self._test(self._safe)
        self._reward = self._reward_of(quantity, question.place)

    def worth(self, states: np.ndarray) -> np.ndarray:
        """What each state earns, if the question is one of rewards, and otherwise 1 in the goal and 0 outside."""
        worths = self.goal(states).astype(np.float64)
        if self._reward:
            with contextlib.suppress(ModelError):  # a state that was made up may have no reward
                worths *= np.maximum(self._reward(states), sys.float_info.min)
        return worths

    def _reward_of(self, quantity: Quantity, place: Place) -> Evaluator | None:
        """The rate at which states earn, if the value is made of that."""
        model = self.chain.model if self.chain else self._model
        if isinstance(quantity, RewardAt):
            return Evaluator(state_reward(quantity.rewards, place), self.layout)
        if isinstance(quantity, LongRunReward | RewardUpTo):
            return Evaluator(reward_rate(quantity.rewards, model, place), self.layout)
        return None

    def onwards(self, state: np.ndarray) -> np.ndarray | None:
        """The states of a shortest way on to the goal, where a chain tells one. It takes the likeliest such moves."""
        if not self.chain:
            return None
        number = int(self._numbers(state[None])[0])
        if self._distances[number] < 0:
            return None
        jumps = self.chain.jumps
        way = []
        while self._distances[number]:
            row = slice(jumps.indptr[number], jumps.indptr[number + 1])
            targets = jumps.indices[row]
            is_nearer = self._distances[targets] == self._distances[number] - 1
            number = int(targets[np.argmax(jumps.data[row] * is_nearer)])
            way.append(number)
        return self.chain.packed[way]

    def plain_runs(self, runs: int, steps: int) -> PlainRuns:
        """So many runs from the start. A run's last entry lasts to the horizon, unless its `steps` have run out."""
        simulator = self._runs.plain
        runner = PlainRunner(simulator)
        try:
            traces = [runner.run(steps - 1, ("usual", steps, number)) for number in range(runs)]
        except WalkFailed:
            raise Unexplainable("plain runs come to a state in which the model has a fault") from None
        trials = [np.vstack([simulator.start, trace.trials[trace.levels != END]]) for trace in traces]
        entries = self._runs.entries_of(np.concatenate(trials), None)
        starts = starts_of(np.array([len(of_run) for of_run in trials]))
        paths = Paths(np.ascontiguousarray(entries), self.layout.words, starts, np.ones(runs))

        entered = paths.times[:, ENTERED]
        sojourns = np.diff(entered, append=0.0)
        has_met_horizon = (paths.lengths < steps) & (self.horizon < math.inf)
        sojourns[paths.lasts] = np.where(has_met_horizon, self.horizon - entered[paths.lasts], 0.0)
        return PlainRuns(paths, sojourns)

    def _origin_in(self, chain: ExplicitChain, question: Question) -> int:
        """The number of the state that the question starts from."""
        if not question.origin:
            return int(chain.initial[0])
        assert self._checker
        return int(np.argmax(self._checker.states(question.origin)))

    def _test(self, formula: Expression) -> Test:
        """A test of the formula. It is false where that has no value, or needs the chain and the state is not in it."""
        model = self.chain.model if self.chain else self._model
        try:
            evaluator = Evaluator(over_variables(formula, model), self.layout)
        except PropertyError:
            assert self._checker
            holds = np.append(self._checker.states(formula), False)
            return lambda states: holds[self._numbers(states)]

        def test(states: np.ndarray) -> np.ndarray:
            try:
                return np.asarray(evaluator(states) != 0)
            except ModelError:  # so halve the states, until those without a value stand alone
                if len(states) > 1:
                    return np.concatenate([test(half) for half in np.array_split(states, 2)])
                return np.zeros(1, np.bool_)

        return test

    def _numbers(self, states: np.ndarray) -> np.ndarray:
        """The number of each state in the chain, or else -1."""
        sorted_keys, numbers = self._index
        wanted = as_keys(states)
        positions = np.searchsorted(sorted_keys, wanted).clip(max=len(sorted_keys) - 1)
        return np.where(sorted_keys[positions] == wanted, numbers[positions], -1)

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys of the chain's states in order, and the number of each."""
        assert self.chain
        keys = as_keys(self.chain.packed)
        order = np.argsort(keys)
        return keys[order], order

    @cached_property
    def _distances(self) -> np.ndarray:
        """The fewest steps from each state of the chain to the goal, or -1."""
        assert self.chain and self._checker
        return distances(self.chain.by_column, self._checker.states(self._goal), self._checker.states(self._safe))


def as_keys(states: np.ndarray) -> np.ndarray:
    """One item for each state, to sort and compare."""
    if states.shape[1] == 1:
        return states[:, 0]
    return np.ascontiguousarray(states).view(f"V{8 * states.shape[1]}").ravel()
