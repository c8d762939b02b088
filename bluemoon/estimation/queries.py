"""Which properties can be estimated, and as what."""

from __future__ import annotations

from dataclasses import dataclass

from bluemoon.errors import PropertyError
from bluemoon.language.checked import CheckedModel
from bluemoon.language.expressions import Expression, Filter, Measure, Operation, Temporal, Type
from bluemoon.language.measures import complemented


@dataclass(frozen=True)
class Query:
    """`measure`, or one minus it, or it divided by `divisor`; in the one state that `origin` names, if there is one."""

    measure: Measure
    divisor: Measure | None = None
    complement: bool = False
    origin: Expression | None = None

    @property
    def kind(self) -> str | None:
        """`tr` or `ss`; None for the rewards that only plain sampling estimates."""
        path = self.measure.operands[0]
        operator = (
            path.operator if isinstance(path, Temporal) and self.measure.operator == "R" else self.measure.operator
        )
        return "ss" if operator == "S" else None if operator in "CI" else "tr"


def query_of(expression: Expression) -> Query | None:
    origin = None
    if isinstance(expression, Filter) and expression.operator in ("state", "forall"):
        expression, origin = expression.operands
    if isinstance(expression, Measure) and expression.operator in "PSR":
        return Query(expression, origin=origin)
    if opposite := complemented(expression):
        return Query(opposite, complement=True, origin=origin)
    if isinstance(expression, Operation) and expression.operator == "/":
        top, bottom = expression.operands
        if isinstance(top, Measure) and isinstance(bottom, Measure) and top.type is Type.DOUBLE:
            return Query(top, bottom, origin=origin)
    return None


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
