"""A property, resolved once into the typed question that every engine takes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from bluemoon.errors import Place, PropertyError
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, Filter, Literal, Measure, Operation, Temporal, Type, walk
from bluemoon.model.operators import COMPARISONS, MIRRORED, evaluate
from bluemoon.model.quantities import Quantity, opposite, quantity_of


class Requirement(NamedTuple):
    """The `<1e-6` of `P<1e-6 [...]`."""

    relation: str
    threshold: float

    @property
    def mirrored(self) -> Requirement:
        """The same for the opposite event."""
        return Requirement(MIRRORED[self.relation], 1 - self.threshold)

    @property
    def is_near_one(self) -> bool:
        """For a probability: whether the digits that decide are the opposite's."""
        return self.threshold > 0.999

    def verdict(self, ends: tuple[float, float]) -> bool | None:
        """None if the comparison comes out differently at the two ends."""
        low, high = (bool(COMPARISONS[self.relation](end, self.threshold)) for end in ends)
        return low if low == high else None


@dataclass(frozen=True, eq=False)
class Question:
    """A `quantity`, perhaps divided by another or held to a requirement, in the state that `origin` names, if any.

    Any other formula is no Question but a plain Expression, which only the solver can take apart.
    """

    expression: Expression  # the whole property
    measure: Measure
    quantity: Quantity
    requirement: Requirement | None
    divisor: Question | None
    origin: Expression | None

    @property
    def place(self) -> Place:
        return self.measure.place

    @property
    def is_nested(self) -> bool:
        inner = any(isinstance(node, Measure | Filter) for node in walk(self.measure.operands[0]))
        return inner or bool(self.divisor and self.divisor.is_nested)

    def without_requirement(self) -> Question:
        measure = replace(self.measure, type=Type.DOUBLE, relation=None, threshold=None)
        if self.origin:
            expression = Filter(self.place, Type.DOUBLE, (measure, self.origin), "state")
        else:
            expression = measure
        return replace(self, expression=expression, measure=measure, requirement=None)


def question_of(expression: Expression, model: CheckedModel) -> Question | Expression:
    """This also refuses what no engine can evaluate, before any work is spent on it."""
    measures = [node for node in walk(expression) if isinstance(node, Measure)]
    resolved = {node: (requirement_of(node), quantity_of(node, model)) for node in measures}
    parts = _taken_apart(expression)
    if not parts:
        return expression
    measure, divisor, is_complement, origin = parts
    requirement, quantity = resolved[measure]
    if divisor:
        below = Question(
            expression=divisor,
            measure=divisor,
            quantity=resolved[divisor][1],
            requirement=None,
            divisor=None,
            origin=origin,
        )
    else:
        below = None
    return Question(
        expression=expression,
        measure=measure,
        quantity=opposite(quantity) if is_complement else quantity,
        requirement=requirement,
        divisor=below,
        origin=origin,
    )


def kind_of(expression: Expression) -> str | None:
    """`tr` or `ss`, for a property that `estimate` takes as transient or steady-state. It need not be valid."""
    parts = _taken_apart(expression)
    if not parts:
        return None
    operator = parts[0].operator
    path = parts[0].operands[0]
    if isinstance(path, Temporal) and operator == "R":
        operator = path.operator
    else:
        operator = operator
    return "ss" if operator == "S" else "tr"


def _taken_apart(expression: Expression) -> tuple[Measure, Measure | None, bool, Expression | None] | None:
    """The operator, its divisor, whether it is subtracted from 1, and the formula of the origin."""
    origin = None
    if isinstance(expression, Filter) and expression.operator in ("state", "forall"):
        expression, origin = expression.operands
    if isinstance(expression, Measure) and expression.operator in "PSR":
        return expression, None, False, origin
    subtracted = complemented(expression)
    if subtracted:
        return subtracted, None, True, origin
    if isinstance(expression, Operation) and expression.operator == "/":
        top, bottom = expression.operands
        if isinstance(top, Measure) and isinstance(bottom, Measure) and top.type is Type.DOUBLE:
            return top, bottom, False, origin
    return None


def complemented(expression: Expression) -> Measure | None:
    """The operator in `1 - P=? [...]` or `1 - S=? [...]`."""
    if isinstance(expression, Operation) and expression.operator == "-":
        one, other = expression.operands
        if isinstance(one, Literal) and one.value == 1 and isinstance(other, Measure) and other.operator != "R":
            return other
    return None


def requirement_of(measure: Measure) -> Requirement | None:
    if not measure.threshold:
        return None
    threshold = float(evaluate(measure.threshold))
    if not 0 <= threshold <= (math.inf if measure.operator == "R" else 1):
        if measure.operator == "R":
            allowed = "must not be negative"
        else:
            allowed = "must lie between 0 and 1"
        raise PropertyError(f"invalid threshold {threshold:g}: it {allowed}", measure.threshold.place)
    return Requirement(str(measure.relation), threshold)


def query_from_labels(model: CheckedModel, kind: str) -> str:
    """The property that the labels "goal", "stop", "running" and "reference" stand for."""
    labels = model.labels
    if "goal" not in labels:
        raise PropertyError('there is nothing to estimate: give a property, or define the label "goal" in the model')
    if kind == "ss":
        return 'S=? [ "goal" ]' + (' / S=? [ "reference" ]' if "reference" in labels else "")
    if "stop" not in labels and "running" not in labels:
        raise PropertyError('a transient estimate needs a property, or the label "stop" or "running" beside "goal"')
    safe = " & ".join(text for label, text in (("stop", '!"stop"'), ("running", '"running"')) if label in labels)
    return f'P=? [ {safe} U "goal" ]'
