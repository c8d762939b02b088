"""Evaluating a property on a chain: taking the formula apart, and handing sets and vectors to the solver."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bluemoon.chains.chain import ExplicitChain, inputs_of
from bluemoon.chains.rewards import has_losses, reward_rates, state_rewards
from bluemoon.compiler.layout import lexicographic_order
from bluemoon.errors import PropertyError
from bluemoon.model.derived import gains_and_losses
from bluemoon.model.expressions import Expression, Filter, Label, Measure, Operation, Reading, Type, walk
from bluemoon.model.ltl import negated
from bluemoon.model.operators import COMPARISONS, LAZY
from bluemoon.model.quantities import (
    CoSafeReward,
    LongRunReward,
    Next,
    PathFormula,
    Quantity,
    Reward,
    RewardAt,
    RewardUntil,
    RewardUpTo,
    Share,
    Until,
    opposite,
    quantity_of,
)
from bluemoon.model.questions import Requirement, complemented, requirement_of
from bluemoon.numerical.solution import EPSILON, MARGIN, QUALITATIVE, ROUNDING, SMALLEST_NORMAL, Solution, kept_positive
from bluemoon.numerical.solver import Solver
from bluemoon.support.monitor import Monitor
from bluemoon.support.resources import LateModule
from bluemoon.values import Scalar

if TYPE_CHECKING:
    from bluemoon.numerical import ltl
else:
    ltl = LateModule("numerical.ltl")

NO_GOAL = "no reachable state satisfies the goal"


class Listing(NamedTuple):
    """The states that a `print` filter shows, and their values."""

    states: np.ndarray
    values: np.ndarray


class _Difference(NamedTuple):
    """The absolute error of gains less losses in each state, and the relative `error` of either by itself."""

    margins: np.ndarray
    error: float


@dataclass(frozen=True)
class Answer:
    """The value of a property in the initial states, and how far it can be trusted."""

    value: Scalar | tuple[float, float]  # or the least and the greatest, for several initial states or a `range` filter
    error: float  # relative
    margin: float | None  # the absolute error of gains less losses, which may cancel entirely
    ceiling: float  # the most that such a value can be
    converged: bool  # whether the solver reached the tolerance in every operator
    underflow: bool  # whether the value is too small for a double, or hangs on one that is
    decided: bool  # whether no comparison hangs on an error above the tolerance
    listing: Listing | None


class Checker:
    """Evaluates expressions with P, S and R operators and filters on a chain, to a relative `tolerance`."""

    def __init__(self, chain: ExplicitChain, tolerance: float, monitor: Monitor) -> None:
        self.chain = chain
        self.tolerance = tolerance
        self.monitor = monitor
        self.solver = Solver(chain, tolerance / MARGIN, monitor)
        self._everywhere = np.ones(chain.size, np.bool_)
        self._complete: dict[Expression, Solution] = {}  # the solutions that are right in all states
        self._differences: dict[Expression, _Difference] = {}  # for the operators whose rewards have both signs
        # Any part of an expression may change these, which go into the answer.
        self._converged = True
        self._underflow = False
        self._decided = True
        self._listing: Listing | None = None

    def answer(self, expression: Expression) -> Answer:
        """Evaluate a whole property."""
        initial = self.chain.mask_of(self.chain.initial)
        if self.chain.chances is not None and _varies(expression):
            values, error = self._from_random_start(expression, initial)
        else:
            values, error = self.evaluate(expression, initial)
        if isinstance(expression, Filter) and expression.operator == "range":
            found = self._operand_of(expression, self._states_of(expression)).values
            is_range = True
        else:
            found = values[initial]
            is_range = len(found) > 1 and _varies(expression) and self.chain.chances is None

        value: Scalar | tuple[float, float] = _typed(found.min(), expression.type)
        if is_range and expression.type is not Type.BOOL:
            value = _typed(found.min(), expression.type), _typed(found.max(), expression.type)
        difference = self._differences.get(expression) if expression.type is Type.DOUBLE else None
        is_probability = isinstance(expression, Measure) and expression.operator != "R"
        return Answer(
            value=value,
            error=error,
            margin=float(difference.margins[initial].max()) if difference else None,
            ceiling=1.0 if is_probability else math.inf,
            converged=self._converged,
            underflow=self._underflow or bool(_is_subnormal(found).any()),
            decided=self._decided,
            listing=self._listing,
        )

    def _from_random_start(self, expression: Expression, initial: np.ndarray) -> Solution:
        """Evaluate a property with each outermost operator as its mean over the initial states."""
        start = self.chain.start[initial]
        for node in inputs_of(expression):
            if isinstance(node, Measure) and node.operator in ("P", "S", "R"):
                values, error = self._measure(node, initial, self.solver, negated=False)
                self._converged &= error <= self.tolerance
                mean = kept_positive(start @ values[initial], values[initial].min() >= 0 and values[initial].any())
                self._complete[node] = self._compared_if_asked(node, Solution(np.full(self.chain.size, mean), error))
        solution = self._arithmetic(expression, initial)
        if np.ptp(solution.values[initial].clip(-1e308, 1e308)):
            raise PropertyError("this depends on the initial state, which chance picks; use P or a filter")
        return solution

    def _compared_if_asked(self, measure: Measure, mean: Solution) -> Solution:
        requirement = requirement_of(measure)
        if not requirement:
            return mean
        value = mean.values[0]
        slack = mean.error + ROUNDING if 0 < value < 1 or measure.operator == "R" else 0.0
        verdict = requirement.verdict((value * (1 - slack), value * (1 + slack)))
        self._decided &= verdict is not None
        return Solution(np.full(self.chain.size, float(bool(verdict))))

    def states(self, formula: Expression) -> np.ndarray:
        """Return the mask of the states in which the formula holds."""
        return self.evaluate(formula, self._everywhere).values != 0

    def goal_states(self, formula: Expression, asked: Quantity) -> np.ndarray:
        """Return the states of a goal, with a warning if there are none, unless what is `asked` is to avoid them."""
        states = self.states(formula)
        is_avoided = isinstance(asked, Until) and asked.negated
        if not states.any() and not is_avoided:
            self.monitor.warn(NO_GOAL)
        return states

    def evaluate(self, expression: Expression, wanted: np.ndarray) -> Solution:
        """Return the expression's value in all states, of which only the `wanted` ones need be right."""
        if expression in self._complete:
            return self._complete[expression]
        subtracted = complemented(expression)
        if isinstance(expression, Measure):
            requirement = requirement_of(expression)
            if expression.operator in ("E", "A"):
                solution = self._quantified(expression, wanted)
            elif requirement:
                solution = self._verdicts(expression, requirement, wanted)
            else:
                solution = self._measure(expression, wanted, self.solver, negated=False)
        elif subtracted:
            solution = self._measure(subtracted, wanted, self.solver, negated=True)
        elif isinstance(expression, Filter):
            solution = self._filter(expression)
        else:
            solution = self._arithmetic(expression, wanted)

        is_from_solver = isinstance(expression, Measure) or subtracted is not None
        if is_from_solver:
            difference = self._differences.get(expression)
            self._converged &= (difference or solution).error <= self.tolerance
        if wanted.all():
            self._complete[expression] = solution
        return solution

    def _arithmetic(self, expression: Expression, wanted: np.ndarray) -> Solution:
        """Evaluate an ordinary expression, whose inputs may be operators or filters, and carry their errors through."""
        inputs = {node: self.evaluate(node, wanted) for node in inputs_of(expression) if not isinstance(node, Label)}
        known = {node: solution.values for node, solution in inputs.items()}
        states = np.flatnonzero(wanted)
        values = np.zeros(self.chain.size)
        values[states] = self.chain.values(expression, known, states)
        is_double = expression.type is Type.DOUBLE

        error = 0.0
        for node, solution in inputs.items():
            may_matter = node.type is Type.DOUBLE and (solution.error or is_double)
            if not may_matter:
                continue
            # Move each input by its own error, and see how far the result moves.
            moved = self.chain.values(expression, known | {node: _moved_by_error(solution)}, states)
            change = _largest_relative_change(values[states], moved)
            is_large = change > self.tolerance
            if is_large and _is_subnormal(solution.values[states]).any():
                self._underflow = True
            if is_double:
                if solution.error or is_large:  # mere rounding counts only where digits cancel
                    error += change
            elif change:
                self._too_close("a computed value", solution.error)

        if inputs and is_double:
            zeros = states[values[states] == 0]
            values[self._vanished(expression, known, zeros)] = math.ulp(0.0)
        return Solution(values, error)

    def _vanished(self, expression: Expression, known: dict[Expression, np.ndarray], zeros: np.ndarray) -> np.ndarray:
        """Return those states of `zeros` in which a product, quotient or power is 0 only because it underflows."""
        if not len(zeros):
            return zeros

        def always_needed(node: Expression) -> tuple[Expression, ...]:
            if isinstance(node, Operation) and node.operator not in LAZY:
                return node.operands
            return ()

        vanished = np.zeros(len(zeros), np.bool_)
        for node in walk(expression, always_needed):
            if isinstance(node, Operation) and node.operator in ("*", "/", "pow") and node.type is Type.DOUBLE:
                result = self.chain.values(node, known, zeros)
                operands = [self.chain.values(operand, known, zeros) for operand in node.operands]
                are_ordinary = np.all(operands, axis=0) & np.isfinite(operands).all(axis=0)
                vanished |= (result == 0) & are_ordinary
        return zeros[vanished]

    def _measure(self, measure: Measure, wanted: np.ndarray, solver: Solver, *, negated: bool) -> Solution:
        """Solve for the value of a P, S or R operator or, if `negated`, for the probability of the opposite."""
        written = quantity_of(measure, self.chain.model)
        quantity = opposite(written) if negated else written
        if isinstance(quantity, Reward) and has_losses(self.chain, quantity.rewards, self.monitor):
            return self._gains_less_losses(measure, quantity, wanted)
        return self._solved(quantity, written, wanted, solver)

    def _solved(self, quantity: Quantity, written: Quantity, wanted: np.ndarray, solver: Solver) -> Solution:
        """Solve for a quantity that has no negative reward. The user has `written` it, or its opposite."""
        chain = self.chain
        monitor = self.monitor
        match quantity:
            case Until(safe, goal, window, is_negated):
                return solver.until(self.states(safe), self.goal_states(goal, written), window, is_negated, wanted)
            case Next(goal):
                return solver.next(self.goal_states(goal, written))
            case PathFormula(formula, is_negated):
                asked = negated(formula) if is_negated else formula
                return ltl.LtlSolver(solver, self.states, wanted).probability(asked)
            case CoSafeReward(rewards, formula):
                return ltl.LtlSolver(solver, self.states, wanted).reward(reward_rates(chain, rewards, monitor), formula)
            case Share(states, span):
                rates = self.goal_states(states, written).astype(np.float64)
                if span:
                    return solver.window_average(rates, span, wanted)
                return solver.long_run(rates)
            case LongRunReward(rewards):
                return solver.long_run(reward_rates(chain, rewards, monitor))
            case RewardUntil(rewards, goal):
                return solver.reward_until(reward_rates(chain, rewards, monitor), self.goal_states(goal, written))
            case RewardUpTo(rewards, time):
                return solver.cumulative_reward(reward_rates(chain, rewards, monitor), time, wanted)
            case RewardAt(rewards, time):
                return solver.instant_reward(state_rewards(chain, rewards), time, wanted)

    def _gains_less_losses(self, measure: Measure, reward: Reward, wanted: np.ndarray) -> Solution:
        """Solve for the two sides of a reward apart, since the solver never subtracts, and then subtract."""
        sides = [replace(reward, rewards=side) for side in gains_and_losses(reward.rewards)]
        gains, losses = (self._solved(side, reward, wanted, self.solver) for side in sides)
        are_both_infinite = np.isinf(gains.values) & np.isinf(losses.values)
        if isinstance(reward, RewardUpTo) and are_both_infinite[wanted].any():
            raise PropertyError("the total reward has no value, since gains and losses are infinite", measure.place)
        values = gains.values - np.where(are_both_infinite, 0.0, losses.values)  # infinite for a goal that is missed

        error = max(gains.error, losses.error)
        turnover = np.where(np.isfinite(values), gains.values + losses.values, 0.0)
        margins = (error + ROUNDING) * turnover
        self._differences[measure] = _Difference(margins, error)
        is_inexact = wanted & (margins > 0)
        with np.errstate(divide="ignore"):
            return Solution(values, float((margins[is_inexact] / abs(values[is_inexact])).max(initial=0.0)))

    def _quantified(self, measure: Measure, wanted: np.ndarray) -> Solution:
        """Return 1 where some path satisfies the formula of an `E`, or where all satisfy that of an `A`."""
        quantity = quantity_of(measure, self.chain.model)
        assert isinstance(quantity, PathFormula)
        solver = ltl.LtlSolver(self.solver, self.states, wanted)
        if measure.operator == "E":
            return Solution(1.0 * solver.can_hold(quantity.formula))
        return Solution(1.0 * ~solver.can_hold(negated(quantity.formula)))

    def _verdicts(self, measure: Measure, requirement: Requirement, wanted: np.ndarray) -> Solution:
        """Return 1 where an operator meets its requirement, and 0 elsewhere."""
        negated = measure.operator != "R" and requirement.is_near_one
        relation, threshold = requirement.mirrored if negated else requirement
        solver = self.solver
        if threshold == 0:
            solver = Solver(self.chain, QUALITATIVE, self.monitor)
        values, error = self._measure(measure, wanted, solver, negated=negated)

        difference = self._differences.get(measure)
        if difference or 0 < threshold < math.inf:
            error = difference.error if difference else min(error, 1e300)
            margin = difference.margins if difference else (error + ROUNDING) * threshold
            if negated:
                margin += EPSILON / 4  # by which the threshold was rounded, as a double just below 1
            is_close = wanted & (np.abs(values - threshold) <= margin)
            is_nearly_equal = is_close & (values != threshold)
            if is_nearly_equal.any() or (error > self.tolerance and is_close.any()):
                self._too_close(f"the value of {measure.operator}{measure.relation}{requirement.threshold:g}", error)
            values = np.where(is_close, threshold, values)
        return Solution(np.asarray(COMPARISONS[relation](values, threshold), np.float64))

    def _too_close(self, what: str, error: float) -> None:
        """Warn of a comparison that an `error` may have turned. If that is above the tolerance, nothing is decided."""
        self._decided &= error <= self.tolerance
        self.monitor.warn(f"{what} cannot be told apart from what it is compared with, and is taken to be equal")

    def _states_of(self, node: Filter) -> np.ndarray:
        """Return the mask of the states that a filter ranges over."""
        _, condition = node.operands
        chosen = self.states(condition)
        if not chosen.any():
            raise PropertyError("no reachable state satisfies the filter", condition.place)
        return chosen

    def _operand_of(self, node: Filter, chosen: np.ndarray) -> Solution:
        """Return the values of a filter's operand in the `chosen` states alone."""
        operand, _ = node.operands
        wanted = self._everywhere if _prints(node) else chosen
        values, error = self.evaluate(operand, wanted)
        return Solution(values[chosen], error)

    def _filter(self, node: Filter) -> Solution:
        chosen = self._states_of(node)
        states = np.flatnonzero(chosen)
        values, error = self._operand_of(node, chosen)
        if node.operator in ("argmin", "argmax"):
            best = values.min() if node.operator == "argmin" else values.max()
            is_tied = np.isclose(values, best, rtol=2 * min(error, 1) + ROUNDING, atol=0)
            return Solution(self.chain.mask_of(states[is_tied]).astype(np.float64))
        if _prints(node):
            if node.operator == "printall":
                self._listing = Listing(states, values)
            elif node.operator == "print":
                self._listing = Listing(states[values != 0], values[values != 0])
            operand, _ = node.operands
            return self.evaluate(operand, self._everywhere)
        return Solution(np.full(self.chain.size, self._reduced(node, states, values)), error)

    def _reduced(self, node: Filter, states: np.ndarray, values: np.ndarray) -> float:
        """Return the one number that a filter makes of the values in its states."""
        match node.operator:
            case "state" if len(states) != 1:
                raise PropertyError(f"the filter needs exactly one state, but {len(states):,} satisfy it", node.place)
            case "first" | "state":
                first = lexicographic_order(self.chain.packed[states])[0]
                return values[first]
            case "min" | "forall" | "range":
                return values.min()
            case "max" | "exists":
                return values.max()
            case _:
                with np.errstate(over="ignore", invalid="ignore"):
                    return values.mean() if node.operator == "avg" else values.sum()


def _typed(number: float, kind: Type | None) -> Scalar:
    if kind is Type.BOOL:
        return bool(number)
    if kind is Type.INT:
        return int(number)
    return float(number)


def _is_subnormal(values: np.ndarray) -> np.ndarray:
    return (values != 0) & (np.abs(values) < SMALLEST_NORMAL)


def _moved_by_error(solution: Solution) -> np.ndarray:
    """Return values that are as far from the solution's as the true ones may be. A subnormal one has no sure digit."""
    shift = min(solution.error, 1) + ROUNDING
    return solution.values * (1 - shift) + _is_subnormal(solution.values) * SMALLEST_NORMAL


def _largest_relative_change(before: np.ndarray, after: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        changes = np.abs(after / before - 1)
        return float(np.nan_to_num(changes, posinf=math.inf).max())


def _prints(node: Filter) -> bool:
    """Tell whether the filter at most lists values, and has those of its operand itself."""
    return node.operator in ("print", "printall", "store")


def _varies(expression: Expression) -> bool:
    """Tell whether the value can differ between states."""

    def below(node: Expression) -> tuple[Expression, ...]:
        if not isinstance(node, Filter):
            return node.operands
        if _prints(node):
            operand, _ = node.operands
            return (operand,)
        return ()

    return any(isinstance(node, Reading | Label | Measure) for node in walk(expression, below))
