"""Elasticities from solutions at nearby values of each constant."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

from bluemoon.engines.backend import Backend
from bluemoon.engines.solving import expression_of
from bluemoon.errors import ModelError, Unbalanced
from bluemoon.explanation.differences import Solved, solved_sensitivity
from bluemoon.explanation.jumps import JUMPING, decides_on_values
from bluemoon.explanation.paths import Unexplainable
from bluemoon.explanation.sampled_sensitivity import UNBALANCED
from bluemoon.findings import Finding
from bluemoon.model.dependence import Nudge, constants_in
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Reward
from bluemoon.model.questions import Question, complemented, question_of
from bluemoon.support.monitor import Monitor
from bluemoon.values import Sensitivity

Solve = Callable[[Backend, Question | Expression], Finding]

_ROUNDING = 4e-15  # of a direct solution, as far as differences have shown
_STRAY = 0.2  # of the effect of 1%. A smooth value strays less from its tangent, so more than that is a jump
_INVALID = "the model is invalid on one side of its value"


class NearbySolver:
    """Finds elasticities by solving again with a little more and less of each constant.

    The constants `in_model` need a chain of their own for that. `unknown` gets those without an elasticity, and why.
    """

    def __init__(self, backend: Backend, in_model: Collection[str], solve: Solve, monitor: Monitor) -> None:
        self.unknown: dict[str, str] = {}
        self._backend = backend
        self._in_model = in_model
        self._solve = solve
        self._monitor = monitor

    def sensitivity(self, question: Question | Expression, names: Sequence[str]) -> list[Sensitivity]:
        """The elasticity of the question's value by each of the constants with these `names`."""
        expression = expression_of(question)
        centre = self._solved(self._backend, expression)
        scale = 1.0  # from the elasticity of the expression to that of the question
        if _is_one_probability(question) and centre.value > 0.5:  # which then has its digits in its opposite
            value = centre.value
            expression = complemented(expression) or operation("-", 1, expression)
            centre = self._solved(self._backend, expression, may_vanish=True)
            scale = -centre.value / value

        involved = {*self._in_model, *constants_in([expression])}
        found = []
        for name in names:
            if scale and name in involved:
                found.append(self._by_one_constant(name, expression, centre, scale))
            else:
                found.append(Sensitivity(name, 0.0))
        return found

    def _by_one_constant(self, name: str, expression: Expression, centre: Solved, scale: float) -> Sensitivity:
        nearby = partial(self._nudged, name, expression)
        try:
            found = solved_sensitivity(name, centre, nearby, scale)
            if decides_on_values(expression) and _strays(nearby, centre, (found.elasticity or 0.0) / scale):
                self.unknown[name] = JUMPING
            return found
        except Unbalanced:
            self.unknown[name] = UNBALANCED
        except ModelError:
            self.unknown[name] = _INVALID
        except Unexplainable:  # the value has jumped to 0
            self.unknown[name] = JUMPING
        return Sensitivity(name, None)

    def _nudged(self, name: str, expression: Expression, factor: float) -> Solved:
        """The value of the expression with one constant multiplied by the `factor`."""
        nudge = Nudge(name, factor)
        backend = self._backend
        if name in self._in_model:
            backend = Backend(nudge.model(backend.model))
        return self._solved(backend, nudge.expression(expression))

    def _solved(self, backend: Backend, expression: Expression, may_vanish: bool = False) -> Solved:
        """The value of the expression, which must have a logarithm unless it `may_vanish`."""
        found = self._solve(backend, question_of(expression, backend.model))
        self._monitor.tick("solving at nearby values")  # a solver that runs out of time returns what it has
        value = found.value
        if not (isinstance(value, int | float) and math.isfinite(value) and (value or may_vanish)):
            raise Unexplainable("the solver gives no value that is finite and not 0")
        low, high = found.interval or (0.0, 0.0)
        relative_error = (high - low) / 2 / (abs(value) or 1)
        return Solved(float(value), relative_error + _ROUNDING)


def _is_one_probability(question: Question | Expression) -> bool:
    """Whether it asks for just one probability or share, from the initial state."""
    if not isinstance(question, Question) or isinstance(question.quantity, Reward):
        return False
    return not (question.divisor or question.origin)


def _strays(nearby: Callable[[float], Solved], centre: Solved, elasticity: float) -> bool:
    """Whether 1% less or more of a constant changes the value far otherwise than its elasticity says."""
    is_off = []
    for step in (-0.01, 0.01):
        change = math.log(nearby(math.exp(step)).value / centre.value)
        foreseen = elasticity * step
        is_off.append(abs(change - foreseen) > _STRAY * abs(foreseen) + 4 * centre.error)
    return any(is_off)
