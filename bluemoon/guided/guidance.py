"""What tells an exploration which states matter."""

from collections.abc import Sequence
from dataclasses import dataclass

from bluemoon.errors import Error
from bluemoon.importance.compositional import Composer
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, literal, negation
from bluemoon.model.operators import evaluate
from bluemoon.model.quantities import Until
from bluemoon.support.monitor import Monitor


@dataclass(frozen=True)
class Guidance:
    """What an exploration steers by.

    `importance` is 0 at the start, and gives the levels that `code.py` defines. `guide` is the model under a change of
    measure, whose own mass needs no levels.
    """

    importance: Expression
    guide: CheckedModel | None = None


def guidance_for(
    model: CheckedModel,
    path: Until,
    start: Sequence[int],
    ifun: Expression | None,
    guide: CheckedModel | None,
    monitor: Monitor,
) -> Guidance:
    """Choose an importance that rises from the start: by the user's `ifun`, or towards what decides the event."""
    if ifun:
        at_start = evaluate(ifun, valuation_of(model.variables, start))
        as_double = operation("*", ifun, 1.0)
        return Guidance(operation("-", as_double, at_start), guide)
    try:
        deciding = negation(path.safe) if path.negated else path.goal
        importance = Composer(model, start, monitor).importance(deciding, compose=None, post=None)
    except Error:  # a distance can be undefined where the goal is not
        importance = literal(0.0, path.goal.place)
    return Guidance(importance, guide)
