"""Evaluating a property on a chain: taking the formula apart, and handing sets and vectors to the solver."""

import math
from dataclasses import dataclass

import numpy as np

from bluemoon.chains.chain import ExplicitChain, inputs_of
from bluemoon.chains.rewards import reward_rates, state_rewards
from bluemoon.compiler.layout import lexicographic_order
from bluemoon.errors import PropertyError
from bluemoon.model.expressions import Expression, Filter, Label, Measure, Operation, Reading, Type, walk
from bluemoon.model.operators import COMPARISONS, LAZY
from bluemoon.model.quantities import (
    LongRunReward,
    Next,
    Quantity,
    RewardAt,
    RewardUntil,
    RewardUpTo,
    Share,
    Until,
    opposite,
    quantity_of,
)
from bluemoon.model.questions import Requirement, complemented, requirement_of
from bluemoon.numerical.solution import MARGIN, QUALITATIVE, ROUNDING, SMALLEST_NORMAL, Solution
from bluemoon.numerical.solver import Solver
from bluemoon.support.monitor import Monitor
from bluemoon.values import Scalar

NO_GOAL = "no reachable state satisfies the goal"


@dataclass(frozen=True)
class Answer:
    """`error` is relative. `listing` holds the states and values that a `print` filter shows."""

    value: Scalar | tuple[float, float]
    error: float
    ceiling: float
    converged: bool
    underflow: bool
    decided: bool
    listing: tuple[np.ndarray, np.ndarray] | None


class Checker:
    def __init__(self, chain: ExplicitChain, tolerance: float, monitor: Monitor) -> None:
        self.chain = chain
        self.tolerance = tolerance
        self.monitor = monitor
        self.solver = Solver(chain, tolerance / MARGIN, monitor)
        self._everywhere = np.ones(chain.size, np.bool_)
        self._complete: dict[Expression, Solution] = {}
        self._converged = True
        self._underflow = False
        self._decided = True
        self._listing: tuple[np.ndarray, np.ndarray] | None = None

    def answer(self, expression: Expression) -> Answer:
        initial = self.chain.mask_of(self.chain.initial)
        values, error = self.evaluate(expression, initial)
        found = values[initial]
        value: Scalar | tuple[float, float] = typed(found.min(), expression.type)
        if isinstance(expression, Filter) and expression.operator == "range":
            found = self._filtered(expression)[0].values
        if expression.type is not Type.BOOL and ((len(found) > 1 and _varies(expression)) or _is_range(expression)):
            value = typed(found.min(), expression.type), typed(found.max(), expression.type)
        underflow = self._underflow or bool(_subnormal(found).any())
        if isinstance(expression, Measure) and expression.operator != "R":
            ceiling = 1.0
        else:
            ceiling = math.inf
        return Answer(
            value=value,
            error=error,
            ceiling=ceiling,
            converged=self._converged,
            underflow=underflow,
            decided=self._decided,
            listing=self._listing,
        )

    def states(self, formula: Expression) -> np.ndarray:
        return self.evaluate(formula, self._everywhere).values != 0

    def goal_states(self, formula: Expression, asked: Quantity) -> np.ndarray:
        states = self.states(formula)
        if not states.any() and not (isinstance(asked, Until) and asked.negated):
            self.monitor.warn(NO_GOAL)
        return states

    def evaluate(self, expression: Expression, wanted: np.ndarray) -> Solution:
        """An array over all states, of which only the `wanted` ones need be right."""
        if expression in self._complete:
            return self._complete[expression]
        if isinstance(expression, Measure):
            requirement = requirement_of(expression)
            if requirement:
                solution = self._held(expression, requirement, wanted)
            else:
                solution = self._measure(expression, wanted)
        elif isinstance(expression, Filter):
            solution = self._filter(expression)
        elif subtracted := complemented(expression):
            solution = self._measure(subtracted, wanted, negated=True)
        else:
            solution = self._arithmetic(expression, wanted)
        self._converged &= solution.error <= self.tolerance or not (
            isinstance(expression, Measure) or complemented(expression)
        )
        if wanted.all():
            self._complete[expression] = solution
        return solution

    def _arithmetic(self, expression: Expression, wanted: np.ndarray) -> Solution:
        inner = {node: self.evaluate(node, wanted) for node in inputs_of(expression) if not isinstance(node, Label)}
        known = {node: solution.values for node, solution in inner.items()}
        states = np.flatnonzero(wanted)
        values = np.zeros(self.chain.size)
        error = 0.0
        values[states] = self.chain.values(expression, known, states)
        for node, solution in inner.items():
            if node.type is Type.DOUBLE and (solution.error or expression.type is Type.DOUBLE):
                # Move each input by its own error, and see how far the result moves.
                tiny = _subnormal(solution.values)
                shift = min(solution.error, 1) + ROUNDING
                moved = self.chain.values(
                    expression, known | {node: solution.values * (1 - shift) + tiny * SMALLEST_NORMAL}, states
                )
                with np.errstate(all="ignore"):
                    change = float(np.nan_to_num(np.abs(moved / values[states] - 1), posinf=math.inf).max())
                self._underflow |= change > self.tolerance and bool(tiny[states].any())
                if expression.type is Type.DOUBLE:
                    error += change if solution.error or change > self.tolerance else 0.0
                elif change:
                    self._too_close("a computed value", solution.error)
        if inner and expression.type is Type.DOUBLE:
            values[self._vanished(expression, known, states[values[states] == 0])] = math.ulp(0.0)
        return Solution(values, error)

    def _vanished(self, expression: Expression, known: dict[Expression, np.ndarray], zeros: np.ndarray) -> np.ndarray:
        """Those of `zeros` in which a product, quotient or power is 0 only because it underflows."""

        def always_needed(node: Expression) -> tuple[Expression, ...]:
            if isinstance(node, Operation) and node.operator not in LAZY:
                return node.operands
            return ()

        vanished = np.zeros(len(zeros), np.bool_)
        for node in walk(expression, always_needed) if len(zeros) else ():
            if isinstance(node, Operation) and node.operator in ("*", "/", "pow") and node.type is Type.DOUBLE:
                result, *operands = (self.chain.values(part, known, zeros) for part in (node, *node.operands))
                vanished |= (result == 0) & np.all(operands, axis=0) & np.isfinite(operands).all(axis=0)
        return zeros[vanished]

    def _measure(
        self, measure: Measure, wanted: np.ndarray, negated: bool = False, solver: Solver | None = None
    ) -> Solution:
        solver = solver or self.solver
        chain = self.chain
        monitor = self.monitor
        quantity = quantity_of(measure, chain.model)
        match opposite(quantity) if negated else quantity:
            case Until(safe, goal, window, is_negated):
                return solver.until(self.states(safe), self.goal_states(goal, quantity), window, is_negated, wanted)
            case Next(goal):
                return solver.next(self.goal_states(goal, quantity))
            case Share(states, span):
                rates = self.goal_states(states, quantity).astype(np.float64)
                if span:
                    return solver.window_average(rates, span, wanted)
                return solver.long_run(rates)
            case LongRunReward(rewards):
                return solver.long_run(reward_rates(chain, rewards, monitor))
            case RewardUntil(rewards, goal):
                return solver.reward_until(reward_rates(chain, rewards, monitor), self.goal_states(goal, quantity))
            case RewardUpTo(rewards, time):
                return solver.cumulative_reward(reward_rates(chain, rewards, monitor), time, wanted)
            case RewardAt(rewards, time):
                return solver.instant_reward(state_rewards(chain, rewards), time, wanted)

    def _held(self, measure: Measure, requirement: Requirement, wanted: np.ndarray) -> Solution:
        negated = measure.operator != "R" and requirement.is_near_one
        relation, threshold = requirement.mirrored if negated else requirement
        if threshold:
            solver = self.solver
        else:
            solver = Solver(self.chain, QUALITATIVE, self.monitor)
        values, error = self._measure(measure, wanted, negated, solver)
        if 0 < threshold < math.inf:
            error = min(error, 1e300)
            close = wanted & (np.abs(values - threshold) <= (error + ROUNDING) * threshold + negated * 2.0**-54)
            if (close & (values != threshold)).any() or (error > self.tolerance and close.any()):
                self._too_close(f"the value of {measure.operator}{measure.relation}{requirement.threshold:g}", error)
            values = np.where(close, threshold, values)
        return Solution(np.asarray(COMPARISONS[relation](values, threshold), np.float64))

    def _too_close(self, what: str, error: float) -> None:
        self._decided &= error <= self.tolerance
        self.monitor.warn(f"{what} cannot be told apart from what it is compared with, and is taken to be equal")

    def _filtered(self, node: Filter) -> tuple[Solution, np.ndarray]:
        """The operand's values in the filter's states, and those states."""
        operand, where = node.operands
        chosen = self.states(where)
        if not chosen.any():
            raise PropertyError("no reachable state satisfies the filter", where.place)
        values, error = self.evaluate(operand, self._everywhere if node.operator.startswith("print") else chosen)
        return Solution(values[chosen], error), np.flatnonzero(chosen)

    def _filter(self, node: Filter) -> Solution:
        (values, error), states = self._filtered(node)
        match node.operator:
            case "argmin" | "argmax":
                best = values.min() if node.operator == "argmin" else values.max()
                ties = np.isclose(values, best, rtol=2 * min(error, 1) + ROUNDING, atol=0)
                return Solution(self.chain.mask_of(states[ties]).astype(np.float64))
            case "print" | "printall":
                shown = (values != 0) | (node.operator == "printall")
                self._listing = states[shown], values[shown]
                return self.evaluate(node.operands[0], self._everywhere)
            case "state" if len(states) != 1:
                raise PropertyError(f"the filter needs exactly one state, but {len(states):,} satisfy it", node.place)
            case "first" | "state":
                result = values[lexicographic_order(self.chain.packed[states])[0]]
            case "min" | "forall" | "range":
                result = values.min()
            case "max" | "exists":
                result = values.max()
            case _:
                with np.errstate(over="ignore", invalid="ignore"):
                    result = values.mean() if node.operator == "avg" else values.sum()
        return Solution(np.full(self.chain.size, result), error)


def typed(number: float, kind: Type | None) -> Scalar:
    if kind is Type.BOOL:
        return bool(number)
    if kind is Type.INT:
        return int(number)
    return float(number)


def _subnormal(values: np.ndarray) -> np.ndarray:
    return (values != 0) & (np.abs(values) < SMALLEST_NORMAL)


def _is_range(expression: Expression) -> bool:
    return isinstance(expression, Filter) and expression.operator == "range"


def _varies(expression: Expression) -> bool:
    """Whether the value can differ between states."""

    def below(node: Expression) -> tuple[Expression, ...]:
        if isinstance(node, Filter):
            return node.operands[: node.operator.startswith("print")]
        return node.operands

    return any(isinstance(node, Reading | Label | Measure) for node in walk(expression, below))
