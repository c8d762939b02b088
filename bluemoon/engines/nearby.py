"""Elasticities from solutions at nearby values of each constant."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

from bluemoon.engines.backend import Backend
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
    """The constants `in_model` need a chain of their own. `unknown` gets those without an elasticity, and why."""

    def __init__(self, backend: Backend, in_model: Collection[str], solve: Solve, monitor: Monitor) -> None:
        self._backend = backend
        self._in_model = in_model
        self._solve = solve
        self._monitor = monitor
        self.unknown: dict[str, str] = {}

    def sensitivity(self, question: Question | Expression, names: Sequence[str]) -> list[Sensitivity]:
        expression = question.expression if isinstance(question, Question) else question
        centre = self._solved(self._backend, expression)
        scale = 1.0
        if (
            isinstance(question, Question)
            and not isinstance(question.quantity, Reward)
            and not (question.divisor or question.origin)
            and centre.value > 0.5
        ):
            # A probability near 1 has its digits in its opposite.
            expression = complemented(expression) or operation("-", 1, expression)
            value = centre.value
            centre = self._solved(self._backend, expression, may_vanish=True)
            scale = -centre.value / value
        involved = {*self._in_model, *constants_in([expression])} if scale else ()
        return [
            self._one(name, expression, centre, scale) if name in involved else Sensitivity(name, 0.0) for name in names
        ]

    def _one(self, name: str, expression: Expression, centre: Solved, scale: float) -> Sensitivity:
        nearby = partial(self._nudged, name, expression)
        try:
            found = solved_sensitivity(name, centre, nearby, scale)
            for step in (-0.01, 0.01) if decides_on_values(expression) else ():
                foreseen = (found.elasticity or 0.0) / scale * step
                if (
                    abs(math.log(nearby(math.exp(step)).value / centre.value) - foreseen)
                    > _STRAY * abs(foreseen) + 4 * centre.error
                ):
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
        nudge = Nudge(name, factor)
        backend = self._backend
        return self._solved(
            Backend(nudge.model(backend.model)) if name in self._in_model else backend, nudge.expression(expression)
        )

    def _solved(self, backend: Backend, expression: Expression, may_vanish: bool = False) -> Solved:
        found = self._solve(backend, question_of(expression, backend.model))
        self._monitor.tick("solving at nearby values")  # a solver that runs out of time returns what it has
        if (
            not isinstance(found.value, int | float)
            or not (found.value or may_vanish)
            or not math.isfinite(found.value)
        ):
            raise Unexplainable("the solver gives no value that is finite and not 0")
        low, high = found.interval or (0.0, 0.0)
        return Solved(float(found.value), (high - low) / 2 / (abs(found.value) or 1) + _ROUNDING)
