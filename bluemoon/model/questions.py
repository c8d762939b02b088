"""A property, resolved once into the typed question that every engine takes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from bluemoon.errors import Place, PropertyError
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, Filter, Literal, Measure, Operation, Temporal, Type, walk
from bluemoon.model.operators import COMPARISONS, MIRRORED, evaluate
from bluemoon.model.quantities import OverLtl, Quantity, opposite, quantity_of


class Requirement(NamedTuple):
    """A comparison that a quantity is held to, such as the `<1e-6` of `P<1e-6 [...]`."""

    relation: str
    threshold: float

    @property
    def mirrored(self) -> Requirement:
        """The same requirement, put to the probability of the opposite event."""
        return Requirement(MIRRORED[self.relation], 1 - self.threshold)

    @property
    def is_near_one(self) -> bool:
        """Whether a probability is compared with so nearly 1 that the digits which decide are its opposite's."""
        return self.threshold > 0.999

    def verdict(self, ends: tuple[float, float]) -> bool | None:
        """Whether a value between these ends meets the requirement, or None if the two ends disagree."""
        compare = COMPARISONS[self.relation]
        low, high = ends
        holds_at_low = bool(compare(low, self.threshold))
        holds_at_high = bool(compare(high, self.threshold))
        if holds_at_low != holds_at_high:
            return None
        return holds_at_low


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
        """Whether an operator or a filter stands inside the formula, or inside the divisor's."""
        formula = self.measure.operands[0]
        if any(isinstance(node, Measure | Filter) for node in walk(formula)):
            return True
        return self.divisor is not None and self.divisor.is_nested

    @property
    def needs_monitor(self) -> bool:
        """Whether it or its divisor is about an LTL formula."""
        return isinstance(self.quantity, OverLtl) or (self.divisor is not None and self.divisor.needs_monitor)

    def without_requirement(self) -> Question:
        """The question for the number itself, as `P=? [...]` is to `P<1e-6 [...]`."""
        measure = replace(self.measure, type=Type.DOUBLE, relation=None, threshold=None)
        expression: Expression = measure
        if self.origin:
            expression = Filter(self.place, Type.DOUBLE, (measure, self.origin), "state")
        return replace(self, expression=expression, measure=measure, requirement=None)


class _Parts(NamedTuple):
    """The pieces of a property that has the form of a question."""

    measure: Measure
    origin: Expression | None  # the formula of the state that the property is asked in
    divisor: Measure | None = None
    is_complement: bool = False  # whether the measure is subtracted from 1


def question_of(expression: Expression, model: CheckedModel) -> Question | Expression:
    """The property as a question, or as it is if it has another form.

    This also refuses what no engine can evaluate, before any work is spent on it.
    """
    requirements = {}
    quantities = {}
    for node in walk(expression):
        if isinstance(node, Measure):
            requirements[node] = requirement_of(node)
            quantities[node] = quantity_of(node, model)
    parts = _taken_apart(expression)
    if not parts:
        return expression
    quantity = quantities[parts.measure]
    if parts.is_complement:
        quantity = opposite(quantity)
    divisor = None
    if parts.divisor:
        divisor = Question(
            expression=parts.divisor,
            measure=parts.divisor,
            quantity=quantities[parts.divisor],
            requirement=None,
            divisor=None,
            origin=parts.origin,
        )
    return Question(
        expression=expression,
        measure=parts.measure,
        quantity=quantity,
        requirement=requirements[parts.measure],
        divisor=divisor,
        origin=parts.origin,
    )


def kind_of(expression: Expression) -> str | None:
    """Whether `estimate` takes a property as transient (`tr`), as steady-state (`ss`) or not at all (None).

    The property need not be valid.
    """
    parts = _taken_apart(expression)
    if not parts:
        return None
    measure = parts.measure
    path = measure.operands[0]
    is_long_run_reward = measure.operator == "R" and isinstance(path, Temporal) and path.operator == "S"
    if measure.operator == "S" or is_long_run_reward:
        return "ss"
    return "tr"


def _taken_apart(expression: Expression) -> _Parts | None:
    """The pieces of one operator, of 1 minus one, or of a ratio of two. Any other property gives None."""
    origin = None
    formula = expression
    if isinstance(expression, Filter) and expression.operator in ("state", "forall"):
        formula, origin = expression.operands
    if isinstance(formula, Measure) and formula.operator in ("P", "S", "R"):
        return _Parts(formula, origin)
    subtracted = complemented(formula)
    if subtracted:
        return _Parts(subtracted, origin, is_complement=True)
    if isinstance(formula, Operation) and formula.operator == "/":
        dividend, divisor = formula.operands
        if isinstance(dividend, Measure) and isinstance(divisor, Measure) and dividend.type is Type.DOUBLE:
            return _Parts(dividend, origin, divisor=divisor)
    return None


def complemented(expression: Expression) -> Measure | None:
    """The operator in `1 - P=? [...]` or `1 - S=? [...]`, or None if the expression has another form."""
    if isinstance(expression, Operation) and expression.operator == "-":
        left, right = expression.operands
        is_from_one = isinstance(left, Literal) and left.value == 1
        if is_from_one and isinstance(right, Measure) and right.operator != "R":
            return right
    return None


def requirement_of(measure: Measure) -> Requirement | None:
    """The comparison that an operator makes, once its threshold is known to be valid. `=?` makes none."""
    if not measure.threshold:
        return None
    threshold = float(evaluate(measure.threshold))
    if measure.operator == "R":
        is_valid = not math.isnan(threshold)
        rule = "must be a number"
    else:
        is_valid = 0 <= threshold <= 1
        rule = "must lie between 0 and 1"
    if not is_valid:
        raise PropertyError(f"invalid threshold {threshold:g}: it {rule}", measure.threshold.place)
    return Requirement(str(measure.relation), threshold)


def query_from_labels(model: CheckedModel, kind: str) -> str:
    """The property of this kind, `tr` or `ss`, that the labels "goal", "stop", "running" and "reference" stand for."""
    labels = model.labels
    if "goal" not in labels:
        raise PropertyError('there is nothing to estimate: give a property, or define the label "goal" in the model')
    if kind == "ss":
        if "reference" in labels:
            return 'S=? [ "goal" ] / S=? [ "reference" ]'
        return 'S=? [ "goal" ]'
    conditions = []
    if "stop" in labels:
        conditions.append('!"stop"')
    if "running" in labels:
        conditions.append('"running"')
    if not conditions:
        raise PropertyError('a transient estimate needs a property, or the label "stop" or "running" beside "goal"')
    safe = " & ".join(conditions)
    return f'P=? [ {safe} U "goal" ]'
