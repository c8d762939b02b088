"""What tells an exploration which states matter."""

from collections.abc import Sequence

from bluemoon.errors import Error
from bluemoon.guided.region import Guidance
from bluemoon.importance.compositional import Composer
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, literal, negation
from bluemoon.model.operators import evaluate
from bluemoon.model.quantities import Until
from bluemoon.support.monitor import Monitor


def guidance_for(
    model: CheckedModel,
    path: Until,
    start: Sequence[int],
    ifun: Expression | None,
    guide: CheckedModel | None,
    monitor: Monitor,
) -> Guidance:
    """Levels rise from the start, by `ifun` or else towards the states that decide the event."""
    if ifun:
        at_start = evaluate(ifun, valuation_of(model.variables, start))
        return Guidance(operation("-", operation("*", ifun, 1.0), at_start), guide)
    try:
        aim = negation(path.safe) if path.negated else path.goal
        return Guidance(Composer(model, start, monitor).importance(aim, None, None), guide)
    except Error:  # a distance can be undefined where the goal is not
        return Guidance(literal(0.0, path.goal.place), guide)
