"""Where an event takes place: its start, its goal, what plain runs do there, and the ways between states."""

import math
from functools import cached_property

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import distances
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.errors import ModelError, PropertyError
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.plain_runs import runs_on_chain, runs_on_model
from bluemoon.explanation.changes import Test
from bluemoon.explanation.paths import ENTERED, AnyProblem, Paths, Unexplainable, entries_of, starts_of
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import over_variables
from bluemoon.model.expressions import Expression, literal, negation
from bluemoon.model.quantities import Until, deadline_of
from bluemoon.model.questions import Question
from bluemoon.numerical.checker import Checker
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.plans.planner import goal_of
from bluemoon.simulation.limited import LimitedSimulator
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import END, WalkFailed
from bluemoon.support.monitor import Monitor


class Setting:
    """`ground` is the chain, or any problem on the `model`.

    If the estimate is `flipped`, its rare side is the event.
    """

    def __init__(
        self,
        ground: ExplicitChain | AnyProblem,
        model: CheckedModel,
        question: Question,
        flipped: bool,
        monitor: Monitor,
    ) -> None:
        quantity = question.quantity
        self._model = model
        self._monitor = monitor
        if isinstance(ground, ChainProblem):
            self.chain = ground.passage.chain
        elif isinstance(ground, ExplicitChain):
            self.chain = ground
        else:
            self.chain = None
        self._checker = Checker(self.chain, DEFAULT_TOLERANCE, monitor) if self.chain else None
        self.horizon = deadline_of(quantity)
        self._runs: AnyProblem
        if isinstance(ground, ModelProblem):
            origin = initial_states(model, Layout(model.variables), monitor, question.origin)[0]
            self._runs = runs_on_model(ground.function, origin, self.horizon)
            self.start = self._runs.origin
        else:
            assert self.chain and self._checker
            if question.origin:
                origins = np.flatnonzero(self._checker.states(question.origin))
            else:
                origins = self.chain.initial
            self._runs, self.start = (
                runs_on_chain(self.chain, int(origins[0]), self.horizon),
                self.chain.packed[origins[0]],
            )
        self.layout = self._runs.layout
        self._goal = goal_of(quantity, question.place)
        if flipped and not isinstance(quantity, Until):
            self._goal = negation(self._goal)
        else:
            self._goal = self._goal
        if isinstance(quantity, Until):
            self._safe = quantity.safe
        else:
            self._safe = literal(True, question.place)
        self.is_avoidance = isinstance(quantity, Until) and quantity.negated != flipped
        self.goal, self.safe = self._test(self._goal), self._test(self._safe)

    def _test(self, formula: Expression) -> Test:
        """It is false where the formula has no value, and in states that the chain lacks if it needs the chain."""
        try:
            evaluator = Evaluator(over_variables(formula, self.chain.model if self.chain else self._model), self.layout)
        except PropertyError:
            assert self._checker
            holds = np.append(self._checker.states(formula), False)
            return lambda states: holds[self._numbers(states)]

        def test(states: np.ndarray) -> np.ndarray:
            try:
                return np.asarray(evaluator(states) != 0)
            except ModelError:
                halves = np.array_split(states, 2)
                if len(states) > 1:
                    return np.concatenate([test(half) for half in halves])
                return np.zeros(1, np.bool_)

        return test

    def _numbers(self, states: np.ndarray) -> np.ndarray:
        """In the chain, or else -1."""
        keys, order = self._index
        found = np.searchsorted(keys, wanted := as_keys(states)).clip(max=len(keys) - 1)
        return np.where(keys[found] == wanted, order[found], -1)

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.chain
        order = np.argsort(keys := as_keys(self.chain.packed))
        return keys[order], order

    def onwards(self, state: np.ndarray) -> np.ndarray | None:
        """The states of a shortest way on to the goal, where a chain tells one."""
        if not self.chain or self._distances[number := int(self._numbers(state[None])[0])] < 0:
            return None
        way = []
        jumps = self.chain.jumps
        while self._distances[number]:
            row = slice(jumps.indptr[number], jumps.indptr[number + 1])
            nearer = self._distances[jumps.indices[row]] == self._distances[number] - 1
            way.append(number := int(jumps.indices[row][np.argmax(jumps.data[row] * nearer)]))
        return self.chain.packed[way]

    @cached_property
    def _distances(self) -> np.ndarray:
        assert self.chain and self._checker
        return distances(self.chain.by_column, self._checker.states(self._goal), self._checker.states(self._safe))

    def plain_runs(self, runs: int, steps: int) -> tuple[Paths, np.ndarray]:
        """Also how long each entry lasts. A run's last entry lasts to the horizon, unless the steps have run out."""
        problem = self._runs
        simulator = problem.plain if isinstance(problem, ChainProblem) else problem.compiled
        try:
            traced = trace(LimitedSimulator(simulator, steps), NO_SPLITTING, runs, runs * steps + 1, ("usual", steps))
        except WalkFailed:
            raise Unexplainable("plain runs come to a state in which the model has a fault") from None
        trees = np.unique(traced.roots_and_depths()[0], return_inverse=True)[1]
        moving = np.flatnonzero(traced.levels != END)
        trials = np.vstack([np.tile(simulator.start, (runs, 1)), traced.trials[moving, :-1]])
        owners = np.append(np.arange(runs), trees[moving])
        entries = np.ascontiguousarray(entries_of(problem, trials[np.argsort(owners, kind="stable")], None))
        paths = Paths(entries, self.layout.words, starts_of(np.bincount(owners)), np.ones(runs))
        sojourns = np.diff(paths.times[:, ENTERED], append=0.0)
        is_over = (paths.lengths < steps) & (self.horizon < math.inf)
        sojourns[paths.lasts] = np.where(is_over, self.horizon - paths.times[paths.lasts, ENTERED], 0.0)
        return paths, sojourns


def as_keys(states: np.ndarray) -> np.ndarray:
    """One item for each state, to sort and compare."""
    if states.shape[1] == 1:
        return states[:, 0]
    return np.ascontiguousarray(states).view(f"V{8 * states.shape[1]}").ravel()
